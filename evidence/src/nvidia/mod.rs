//! NVIDIA Hopper GPUs: a signed SPDM report, and the device's chain to NVIDIA's root.

pub(crate) mod report;

use std::collections::BTreeMap;

use aws_lc_rs::signature::{ECDSA_P384_SHA384_FIXED, UnparsedPublicKey};
use keyvouch_protocol::{Code, Digest, Result, Timestamp, appraisal::Facts, challenge::Evidence, ensure};
use report::{Report, field};
use serde_json::json;
use x509_cert::der::asn1::ObjectIdentifier;

use crate::{
    Claims, part,
    platform::{Form, Measurement, Platform},
    reader::all_zero,
    x509::Anchors,
};

/// The SPDM request and response.
pub const REPORT: &str = "report.bin";
/// The device's certificates, leaf first.
pub const CHAIN: &str = "chain.pem";

/// TCG's DICE extension. On Hopper it ends with the digest of the firmware that holds the key.
pub(crate) const DICE: ObjectIdentifier = ObjectIdentifier::new_unwrap("2.23.133.5.4.1");
/// The same root certifies switches and later GPUs, whose reports mean something else.
pub(crate) const HOPPER: &str = "GH100";

/// The platform's description.
pub const PLATFORM: Platform = Platform {
    name: "nvidia",
    marked_by: &[&[REPORT], &[CHAIN]],
    files: &[REPORT, CHAIN],
    measurements: &[
        Measurement::identifying("firmware", Form::Hex(&[32])),
        Measurement::identifying("driver_version", Form::Number),
        Measurement::identifying("vbios_version", Form::Hex(&[5])),
    ],
    tcb: &[],
    hides_memory: true,
    is_device: true,
};

/// Whether a [`REPORT`] is a GPU's, since an SEV-SNP report has the same file name.
pub fn is_report(bytes: &[u8]) -> bool {
    bytes.get(1) == Some(&report::GET_MEASUREMENTS)
}

pub(crate) fn anchors() -> Anchors {
    Anchors::built_in("NVIDIA", &[include_bytes!("../../roots/nvidia-device-identity.pem")])
}

pub(crate) fn verify(anchors: &Anchors, evidence: &Evidence, now: Timestamp) -> Result<Claims> {
    let report = Report::parse(part(evidence, REPORT)?)?;
    let path = anchors.verify(CHAIN, &[part(evidence, CHAIN)?], now)?;
    let (leaf, name) = (path.leaf(), path.leaf().name());
    ensure!(
        name.starts_with(HOPPER) && leaf.signs_data(),
        EvidenceUnsupported,
        "{name} is not a Hopper GPU's attestation key"
    );
    let key = UnparsedPublicKey::new(&ECDSA_P384_SHA384_FIXED, leaf.public_key());
    ensure!(
        key.verify(report.signed, report.signature).is_ok(),
        ReportSignature,
        "the report is not signed by the GPU in {CHAIN}"
    );
    // Early drivers leave it out.
    let fwid = report.opaque.get(&field::FWID);
    let certified =
        |fwid: &&[u8]| fwid.len() == 48 && leaf.extension(&DICE).is_some_and(|dice| dice.ends_with(fwid));
    ensure!(
        fwid.is_none_or(certified),
        CertMismatch,
        "the report and its certificate name different firmware"
    );

    let unreadable =
        |what| Code::EvidenceMalformed.because(format!("{REPORT} has no readable {what} version"));
    let value = |id| report.opaque.get(&id).copied().unwrap_or_default();
    let (driver, driver_number) =
        driver_version(value(field::DRIVER_VERSION)).ok_or_else(|| unreadable("driver"))?;
    let vbios = vbios_version(value(field::VBIOS_VERSION)).ok_or_else(|| unreadable("VBIOS"))?;
    let mut facts = Facts::new(PLATFORM.name, path.basis);
    let measurements = [
        ("firmware", Digest::of(report.record).to_string()),
        ("driver_version", driver_number.to_string()),
        ("vbios_version", hex::encode(vbios)),
    ];
    facts.measurements = measurements.map(|(name, value)| (name.into(), value)).into();
    let mut claims = Claims::new(facts, report.nonce);
    // The leaf's key changes with the firmware. Its issuer's is the chip's own.
    claims.instance = Some(Digest::of(path.issuer().public_key()));
    let used = report.blocks.iter().filter(|(_, value)| !all_zero(value));
    claims.add_details(json!({
        "spdm_version": format!("{:#x}", report::VERSION),
        "nonce": hex::encode(report.nonce),
        "leaf_cn": name,
        "driver_version": driver,
        "vbios_version": vbios.map(|byte| format!("{byte:02X}")).join("."),
        "fwid": fwid.map(hex::encode),
        "fwid_matches_leaf": fwid.is_some(),
        "measurement_blocks": report.blocks.len(),
        "measurement_record_sha256": Digest::of(report.record),
        "measurements": used.map(|(index, value)| (*index, hex::encode(value))).collect::<BTreeMap<_, _>>(),
        "opaque_field_ids": report.opaque.keys().collect::<Vec<_>>(),
        "trailing_bytes": report.padding,
    }));
    Ok(claims)
}

/// The text, and a number with three digits for each of its parts: 580.95.05 is 580095005.
fn driver_version(field: &[u8]) -> Option<(&str, u32)> {
    let text = str::from_utf8(field).ok()?.trim_end_matches('\0');
    let parts = text.split('.').map(|part| part.parse::<u32>().ok().filter(|part| *part < 1000));
    match parts.collect::<Option<Vec<_>>>()?[..] {
        [major, minor] => Some((text, major * 1_000_000 + minor * 1000)),
        [major, minor, patch] => Some((text, major * 1_000_000 + minor * 1000 + patch)),
        _ => None,
    }
}

/// In the order that `nvidia-smi` prints: a little-endian word, then the board maker's byte.
fn vbios_version(field: &[u8]) -> Option<[u8; 5]> {
    let &[d, c, b, a, maker] = field.first_chunk()?;
    Some([a, b, c, d, maker])
}

#[cfg(test)]
mod tests;
