//! AMD SEV-SNP: Milan, Genoa and Turin, report versions 2 to 5, VCEK and VLEK.

mod chain;
mod products;
pub(crate) mod report;

use aws_lc_rs::signature::{ECDSA_P384_SHA384_FIXED, UnparsedPublicKey};
pub(crate) use chain::{Roots, oid};
use keyvouch_protocol::{Digest, Result, Timestamp, appraisal::Facts, challenge::Evidence, ensure};
pub use products::{product_of, unpack_tcb};
use report::{Report, SigningKey, at};
use serde_json::{Map, Value, json};

use crate::{
    Claims, Endorsements,
    platform::{Form, Measurement, Platform},
    x509,
};

/// The attestation report.
pub const REPORT: &str = "report.bin";
/// The chip's own certificate.
pub const VCEK: &str = "vcek.der";
/// A cloud provider's certificate, in place of the chip's.
pub const VLEK: &str = "vlek.der";
/// The ASK or ASVK, and optionally the ARK.
pub const CHAIN: &str = "chain.pem";
/// The ARK's revocation list.
pub const CRL: &str = "crl.der";

/// The platform's description.
pub const PLATFORM: Platform = Platform {
    name: "snp",
    marked_by: &[&[REPORT]],
    files: &[REPORT, VCEK, VLEK, CHAIN, CRL],
    measurements: &[
        Measurement::identifying("measurement", Form::Hex(&[48])),
        Measurement::identifying("host_data", Form::Hex(&[32])),
        Measurement::identifying("vmpl", Form::Number),
        Measurement::identifying("policy", Form::Bits),
        // TCB numbers mean nothing from one product to the next, so a floor needs its product.
        Measurement::identifying("product", Form::OneOf(&["Milan", "Genoa", "Turin"])),
        Measurement::optional("family_id", Form::Hex(&[16])),
        Measurement::optional("image_id", Form::Hex(&[16])),
        Measurement::optional("id_key_digest", Form::Hex(&[48])),
        Measurement::optional("author_key_digest", Form::Hex(&[48])),
        Measurement::optional("platform_info", Form::Bits),
        Measurement::optional("signing_key", Form::OneOf(&["vcek", "vlek"])),
    ],
    tcb: &[
        ("bootloader", true),
        ("tee", true),
        ("snp", true),
        ("microcode", true),
        ("fmc", false),
        ("guest_svn", false),
    ],
    hides_memory: true,
    is_device: false,
};

/// The certificates of a host's table, as [`CHAIN`] holds them.
pub fn chain_file<'a>(certificates: impl IntoIterator<Item = &'a [u8]>) -> Vec<u8> {
    let as_pem = |bytes: &[u8]| {
        if bytes.starts_with(b"-----") { [bytes, b"\n"].concat() } else { x509::to_pem([bytes]) }
    };
    certificates.into_iter().flat_map(as_pem).collect()
}

pub(crate) fn report(evidence: &Evidence) -> Result<Report<'_>> {
    Report::parse(crate::part(evidence, REPORT)?)
}

/// `evidence` supplies the certificates. On Azure the report comes wrapped, so it is given apart.
pub(crate) fn verify(
    roots: &Roots,
    report: &Report<'_>,
    evidence: &Evidence,
    held: &Endorsements,
    now: Timestamp,
) -> Result<Claims> {
    let signer = roots.endorse(report.signing_key()?, evidence, held, now)?;

    let key = UnparsedPublicKey::new(&ECDSA_P384_SHA384_FIXED, &signer.public_key);
    let signed = report.signature().is_some_and(|signature| key.verify(report.signed(), &signature).is_ok());
    ensure!(
        signed,
        ReportSignature,
        "the report is not signed by the key in its {} certificate",
        signer.kind.name()
    );

    // A key leaked from old firmware still signs; only its certificate says which TCB it belongs to.
    let tcb = report.tcb(at::REPORTED_TCB, signer.product);
    ensure!(
        tcb == signer.tcb,
        CertMismatch,
        "the report has the TCB {tcb:?}, and its certificate {:?}",
        signer.tcb
    );
    if let Some(hardware_id) = &signer.hardware_id {
        ensure!(report.is_from_chip(hardware_id), CertMismatch, "the VCEK certificate is another chip's");
    }

    let mut facts = Facts::new(PLATFORM.name, signer.basis);
    facts.debug = report.u64(at::POLICY) & report::POLICY_DEBUG != 0;
    facts.revocation_checked = signer.revocation_checked(now);
    facts.tcb = tcb;
    facts.tcb.insert("guest_svn".into(), report.u32(at::GUEST_SVN).into());
    let hex = |field| hex::encode(report.bytes(field));
    let measurements = [
        ("measurement", hex(at::MEASUREMENT)),
        ("host_data", hex(at::HOST_DATA)),
        ("vmpl", report.u32(at::VMPL).to_string()),
        ("policy", format!("{:#x}", report.u64(at::POLICY))),
        ("product", signer.product.name().into()),
        ("family_id", hex(at::FAMILY_ID)),
        ("image_id", hex(at::IMAGE_ID)),
        ("id_key_digest", hex(at::ID_KEY_DIGEST)),
        ("author_key_digest", hex(at::AUTHOR_KEY_DIGEST)),
        ("platform_info", format!("{:#x}", report.u64(at::PLATFORM_INFO))),
        ("signing_key", signer.kind.name().into()),
    ];
    facts.measurements = measurements.into_iter().map(|(name, value)| (name.into(), value)).collect();
    Ok(Claims {
        details: details(report, &signer, &facts),
        facts,
        report_data: report.bytes(at::REPORT_DATA).to_vec(),
        instance: Some(Digest::of(report.bytes(at::REPORT_ID))),
        devices: Vec::new(),
    })
}

fn details(report: &Report<'_>, signer: &chain::Signer, facts: &Facts) -> Map<String, Value> {
    let mut details: Map<_, _> =
        facts.measurements.iter().map(|(name, value)| (name.clone(), json!(value))).collect();
    let mut add = |name: &str, value| details.insert(name.into(), value);
    let version = report.u32(at::VERSION);
    add("report_version", json!(version));
    add("vmpl", json!(report.u32(at::VMPL)));
    add("guest_svn", json!(report.u32(at::GUEST_SVN)));
    add("migrate_ma", json!(report.u64(at::POLICY) & report::POLICY_MIGRATE_MA != 0));
    for (name, field) in
        [("report_data", at::REPORT_DATA), ("report_id", at::REPORT_ID), ("chip_id", at::CHIP_ID)]
    {
        add(name, json!(hex::encode(report.bytes(field))));
    }
    for (name, field) in [
        ("reported_tcb", at::REPORTED_TCB),
        ("current_tcb", at::CURRENT_TCB),
        ("committed_tcb", at::COMMITTED_TCB),
        ("launch_tcb", at::LAUNCH_TCB),
    ] {
        add(name, json!(report.tcb(field, signer.product)));
    }
    let [build, minor, major, _] = report.u32(at::FIRMWARE).to_le_bytes();
    add("firmware", json!(format!("{major}.{minor}.{build}")));
    if version >= 3 {
        let [family, model, stepping, _] = report.u32(at::CPUID).to_le_bytes();
        add("cpuid", json!({ "family": family, "model": model, "stepping": stepping }));
    }
    if version >= 5 {
        add("launch_mit_vector", json!(format!("{:#x}", report.u64(at::LAUNCH_MITIGATIONS))));
        add("current_mit_vector", json!(format!("{:#x}", report.u64(at::CURRENT_MITIGATIONS))));
    }
    add("cert_product_name", json!(signer.product_name));
    if signer.kind == SigningKey::Vlek {
        add("csp_id", json!(signer.provider));
    }
    details
}

#[cfg(test)]
mod tests;
