//! Trustee's JSON for each platform.

use keyvouch_protocol::{
    Code, Error, Result, challenge::Evidence, crypto::from_any_base64, ensure, json, limits,
};
use serde::Deserialize;
use serde_json::Value;

use crate::{azure, encoding, nvidia, sample, snp, tdx, tpm};

pub(super) fn cpu(platform: &str, form: &Value) -> Result<Evidence> {
    let evidence = Evidence::new(platform);
    match platform {
        "snp" => super::snp::evidence(form),
        "tdx" => {
            let evidence = evidence.with(tdx::QUOTE, base64(form, "quote")?);
            let has_log = form["cc_eventlog"].as_str().is_some_and(|log| !log.is_empty());
            Ok(if has_log { evidence.with(tdx::CCEL, base64(form, "cc_eventlog")?) } else { evidence })
        }
        "azure-snp" | "azure-tdx" => on_azure(evidence, form),
        "tpm" => with_quote(evidence.with(tpm::AK, base64(form, "ak_public")?), &form["tpm_quote"], base64),
        _ => Ok(evidence.with(sample::REPORT, json::encode(form).into_bytes())),
    }
}

pub(super) fn devices(kind: &str, form: &Value) -> Result<Vec<Evidence>> {
    if kind == sample::DEVICE.name {
        return Ok(vec![cpu(kind, form)?]);
    }
    ensure!(kind == nvidia::PLATFORM.name, EvidenceUnsupported, "the device {kind:.30?} is not nvidia");
    let list = form["device_evidence_list"].as_array().ok_or_else(|| lacks("device_evidence_list"))?;
    ensure!(list.len() <= limits::DEVICES, LimitExceeded, "more than {} devices", limits::DEVICES);
    let gpu = |form: &Value| {
        let arch = form["arch"].as_str().unwrap_or_default();
        ensure!(
            arch.eq_ignore_ascii_case("hopper"),
            EvidenceUnsupported,
            "the GPU is {arch:.30?}, not Hopper"
        );
        let report = encoding::binary(form["evidence"].as_str().ok_or_else(|| lacks("evidence"))?.into());
        Ok(Evidence::new(kind).with(nvidia::REPORT, report).with(nvidia::CHAIN, base64(form, "certificate")?))
    };
    list.iter().map(gpu).collect()
}

/// Version 0 has no `version`, other names for two members, and lists of numbers for bytes.
fn on_azure(evidence: Evidence, form: &Value) -> Result<Evidence> {
    let version = &form["version"];
    ensure!(
        version.is_null() || *version == 1 || *version == 2,
        EvidenceUnsupported,
        "Azure Evidence version {:.20} is not 0 to 2",
        version.to_string()
    );
    let named = |current, earlier| if form.get(current).is_some() { current } else { earlier };
    let evidence = evidence.with(azure::HCL_REPORT, base64(form, named("hcl_report", "report"))?);
    let evidence = match form["vcek"].as_str() {
        _ if evidence.platform == azure::TDX.name => {
            evidence.with(azure::TD_QUOTE, base64(form, "td_quote")?)
        }
        Some(pem) if pem.starts_with("-----") => evidence.with(snp::VCEK, pem.as_bytes()),
        _ => evidence.with(snp::VCEK, base64(form, "vcek")?),
    };
    with_quote(evidence, &form[named("tpm_quote", "quote")], |form, name| {
        hex_or_list(&form[name]).ok_or_else(|| lacks(name))
    })
}

fn with_quote(
    evidence: Evidence,
    quote: &Value,
    read: fn(&Value, &str) -> Result<Vec<u8>>,
) -> Result<Evidence> {
    let pcrs =
        quote["pcrs"].as_array().and_then(|pcrs| pcrs.iter().map(hex_or_list).collect::<Option<Vec<_>>>());
    Ok(evidence
        .with(tpm::MESSAGE, read(quote, "message")?)
        .with(tpm::SIGNATURE, read(quote, "signature")?)
        .with(tpm::PCRS, pcrs.ok_or_else(|| lacks("pcrs"))?.concat()))
}

/// A member in base64 of either alphabet, or as a list of numbers.
fn base64(form: &Value, name: &str) -> Result<Vec<u8>> {
    let bytes = form[name].as_str().map_or_else(|| Vec::deserialize(&form[name]).ok(), from_any_base64);
    bytes.ok_or_else(|| lacks(name))
}

fn hex_or_list(value: &Value) -> Option<Vec<u8>> {
    value.as_str().map_or_else(|| Vec::deserialize(value).ok(), |digits| hex::decode(digits).ok())
}

pub(super) fn lacks(member: &str) -> Error {
    Code::EvidenceMalformed.because(format!("the Evidence has no readable {member}"))
}
