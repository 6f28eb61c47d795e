//! Azure's confidential VMs, where a paravisor (the HCL) stands between the hardware and the guest.
//!
//! The hardware's report vouches for the paravisor's runtime data, that data names the vTPM's attestation key,
//! and the key signs a quote over the guest's PCRs. The report may be as old as the VM, so only the quote's
//! nonce binds: `user-data` would leave the PCRs open to replay.

use az_cvm_vtpm::hcl::{HclReport, ReportType};
use keyvouch_protocol::{Code, Digest, Error, Result, Timestamp, challenge::Evidence, crypto, ensure, json};
use serde::Deserialize;
use serde_json::json;

use crate::{
    Claims,
    platform::{self, Measurement, Platform},
    reader::{Reader, all_zero},
    snp::{self, report::Report},
    tdx,
    tpm::{self, AK_CHAIN, EVENT_LOG, Hash, Key, MESSAGE, PCRS, Quote, SIGNATURE},
    x509::Anchors,
};

/// The paravisor's report: a header, the hardware's report, and the runtime data.
pub const HCL_REPORT: &str = "hcl-report.bin";
/// The TDX quote over the hardware's report.
pub const TD_QUOTE: &str = "td-quote.bin";

const HARDWARE_REPORT_AT: usize = 32;
const REQUEST_DATA_AT: usize = HARDWARE_REPORT_AT + snp::report::LEN;
const TD_REPORT_LEN: usize = 1024;
const TD_REPORT_DATA: std::ops::Range<usize> = 128..192;

/// Azure measures the VM's own id into PCR 6, so pinning that would approve one VM and not a build.
const PCR_MEASUREMENTS: [Measurement; 25] =
    platform::joined(&[&[tpm::BANK], &tpm::pcrs(tpm::BOOT_PCRS & !(1 << 6), tpm::PCR_FORM)]);

/// Azure on SEV-SNP.
pub const SNP: Platform = Platform {
    name: "azure-snp",
    marked_by: &[&[HCL_REPORT]],
    files: &[
        HCL_REPORT,
        MESSAGE,
        SIGNATURE,
        PCRS,
        EVENT_LOG,
        AK_CHAIN,
        snp::VCEK,
        snp::VLEK,
        snp::CHAIN,
        snp::CRL,
    ],
    measurements: &platform::joined::<{ snp::PLATFORM.measurements.len() + PCR_MEASUREMENTS.len() }>(&[
        snp::PLATFORM.measurements,
        &PCR_MEASUREMENTS,
    ]),
    ..snp::PLATFORM
};

/// Azure on TDX.
pub const TDX: Platform = Platform {
    name: "azure-tdx",
    marked_by: &[&[HCL_REPORT], &[TD_QUOTE]],
    files: &[HCL_REPORT, MESSAGE, SIGNATURE, PCRS, EVENT_LOG, AK_CHAIN, TD_QUOTE, tdx::COLLATERAL],
    measurements: &platform::joined::<{ tdx::PLATFORM.measurements.len() + PCR_MEASUREMENTS.len() }>(&[
        tdx::PLATFORM.measurements,
        &PCR_MEASUREMENTS,
    ]),
    ..tdx::PLATFORM
};

/// A paravisor's report, which nothing has vouched for yet.
pub struct Hcl<'a> {
    parsed: HclReport,
    version: usize,
    report_type: usize,
    hash: Hash,
    hardware_report: &'a [u8],
}

#[derive(Deserialize)]
#[serde(rename_all = "kebab-case")]
struct RuntimeData {
    keys: Vec<WebKey>,
    #[serde(default)]
    vm_configuration: Configuration,
    user_data: Option<String>,
}

#[derive(Default, Deserialize)]
#[serde(rename_all = "kebab-case")]
struct Configuration {
    secure_boot: Option<bool>,
}

#[derive(Deserialize)]
struct WebKey {
    kid: Option<String>,
    n: Option<String>,
    e: Option<String>,
}

impl<'a> Hcl<'a> {
    /// Reads the report that the vTPM holds.
    pub fn parse(bytes: &'a [u8]) -> Result<Self> {
        let mut reader = Reader::new(HCL_REPORT, bytes);
        ensure!(reader.take(4)? == b"HCLA", EvidenceMalformed, "{HCL_REPORT} does not start with HCLA");
        let version = reader.le(4)?;
        ensure!(matches!(version, 1 | 2), EvidenceUnsupported, "HCL report version {version} is not 1 or 2");
        reader.take(HARDWARE_REPORT_AT - 8)?;
        let hardware_report = reader.take(REQUEST_DATA_AT - HARDWARE_REPORT_AT)?;
        let (_size, data_version, report_type, hash) =
            (reader.le(4)?, reader.le(4)?, reader.le(4)?, reader.le(4)?);
        ensure!(data_version == 1, EvidenceUnsupported, "HCL data version {data_version} is not 1");
        // az-cvm-vtpm's own digest panics on any hash but SHA-256.
        let hash = *hash
            .checked_sub(1)
            .and_then(|at| Hash::ALL.get(at))
            .ok_or_else(|| Code::EvidenceUnsupported.because(format!("HCL hash type {hash} is unknown")))?;
        Ok(Self {
            parsed: HclReport::new(bytes.into()).map_err(malformed)?,
            version,
            report_type,
            hash,
            hardware_report,
        })
    }

    /// On TDX, the report that Azure's quoting service turns into [`TD_QUOTE`].
    pub fn td_report(&self) -> Option<&'a [u8]> {
        (self.parsed.report_type() == ReportType::Tdx).then(|| &self.hardware_report[..TD_REPORT_LEN])
    }

    pub(crate) fn snp_report(&self) -> Result<Report<'a>> {
        ensure!(
            self.td_report().is_none(),
            EvidenceMalformed,
            "{HCL_REPORT} is from TDX, and there is no {TD_QUOTE}"
        );
        Report::parse(self.hardware_report)
    }
}

/// Carries the hardware's `claims` on through the paravisor to the guest.
pub(crate) fn verify(
    mut claims: Claims,
    anchors: &Anchors,
    hcl: &Hcl<'_>,
    evidence: &Evidence,
    now: Timestamp,
) -> Result<Claims> {
    if evidence.platform == TDX.name {
        let same = hcl.td_report().is_some_and(|report| report[TD_REPORT_DATA] == claims.report_data);
        ensure!(same, HclMismatch, "{TD_QUOTE} is not a quote of the report in {HCL_REPORT}");
    } else {
        // The guest runs at a lower level, and its own report could name a key that it holds in software.
        let level = claims.facts.measurements.get("vmpl");
        ensure!(
            level.is_some_and(|level| level == "0"),
            HclMismatch,
            "the report is not from VMPL 0, the paravisor's"
        );
    }
    let data = hcl.parsed.var_data();
    let vouched = claims.report_data.strip_prefix(&hcl.hash.of(data)[..]).is_some_and(all_zero);
    ensure!(
        vouched,
        HclMismatch,
        "the hardware's report does not vouch for the runtime data in {HCL_REPORT}"
    );

    let runtime: RuntimeData = json::decode(data).map_err(|error| malformed(error.detail))?;
    let key = attestation_key(&runtime.keys)
        .ok_or_else(|| malformed("its runtime data has no RSA key HCLAkPub"))?;
    Quote::verify(evidence, &key)?.add_to(&mut claims, evidence, &key)?;
    if tpm::certified(anchors, evidence, Some(&key), now)?.is_some() {
        claims.add_details(json!({ "ak_chain_valid": true }));
    }
    claims.facts.platform.clone_from(&evidence.platform);
    claims.add_details(json!({
        "hcl_version": hcl.version,
        "hcl_report_type": hcl.report_type,
        "runtime_data_sha256": Digest::of(data),
        "user_data": runtime.user_data.map(|digits| digits.to_ascii_lowercase()),
        "secure_boot": runtime.vm_configuration.secure_boot,
    }));
    Ok(claims)
}

fn attestation_key(keys: &[WebKey]) -> Option<Key> {
    let key = keys.iter().find(|key| key.kid.as_deref() == Some("HCLAkPub"))?;
    let number = |text: &Option<String>| crypto::from_b64u(text.as_ref()?.trim_end_matches('='));
    Some(Key::rsa(&number(&key.n)?, &number(&key.e)?))
}

fn malformed(cause: impl std::fmt::Display) -> Error {
    Code::EvidenceMalformed.because(format!("{HCL_REPORT}: {cause}"))
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::refused;

    #[test]
    fn a_report_must_be_the_paravisors_and_of_its_own_kind() {
        let report = |magic: &[u8], kind| {
            [
                magic,
                &[2],
                &[0; REQUEST_DATA_AT - 5],
                &[0, 1, kind, 1, 2].map(u32::to_le_bytes).concat(),
                b"{}",
            ]
            .concat()
        };
        refused(Hcl::parse(&report(b"HCLB", 2)), Code::EvidenceMalformed, "HCLA");
        refused(Hcl::parse(&report(b"HCLA", 4)).unwrap().snp_report(), Code::EvidenceMalformed, "from TDX");
    }
}
