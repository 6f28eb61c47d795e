//! Trustee's guests send an SNP report parsed. A rebuilt one that differs in any byte fails its signature.

use std::ops::Range;

use keyvouch_protocol::{Result, challenge::Evidence};
use serde::Deserialize;
use serde_json::Value;

use super::forms::lacks;
use crate::snp::{
    self,
    report::{LEN, Product, at},
};

/// Those marked `true` are null or absent in earlier versions.
const NUMBERS: [(&str, Range<usize>, bool); 12] = [
    ("version", at::VERSION, false),
    ("guest_svn", at::GUEST_SVN, false),
    ("policy", at::POLICY, false),
    ("vmpl", at::VMPL, false),
    ("sig_algo", at::SIGNATURE_ALGORITHM, false),
    ("plat_info", at::PLATFORM_INFO, false),
    ("key_info", at::KEY_INFO, false),
    ("cpuid_fam_id", byte(at::CPUID, 0), true),
    ("cpuid_mod_id", byte(at::CPUID, 1), true),
    ("cpuid_step", byte(at::CPUID, 2), true),
    ("launch_mit_vector", at::LAUNCH_MITIGATIONS, true),
    ("current_mit_vector", at::CURRENT_MITIGATIONS, true),
];
const BYTES: [(&str, Range<usize>); 12] = [
    ("/family_id", at::FAMILY_ID),
    ("/image_id", at::IMAGE_ID),
    ("/report_data", at::REPORT_DATA),
    ("/measurement", at::MEASUREMENT),
    ("/host_data", at::HOST_DATA),
    ("/id_key_digest", at::ID_KEY_DIGEST),
    ("/author_key_digest", at::AUTHOR_KEY_DIGEST),
    ("/report_id", at::REPORT_ID),
    ("/report_id_ma", at::REPORT_ID_MA),
    ("/chip_id", at::CHIP_ID),
    ("/signature/r", at::SIGNATURE_R),
    ("/signature/s", at::SIGNATURE_S),
];
const TCBS: [(&str, Range<usize>); 4] = [
    ("current_tcb", at::CURRENT_TCB),
    ("reported_tcb", at::REPORTED_TCB),
    ("committed_tcb", at::COMMITTED_TCB),
    ("launch_tcb", at::LAUNCH_TCB),
];

pub(super) fn evidence(form: &Value) -> Result<Evidence> {
    let mut evidence =
        Evidence::new(snp::PLATFORM.name).with(snp::REPORT, report(&form["attestation_report"])?);
    let mut issuers = Vec::new();
    for entry in form["cert_chain"].as_array().into_iter().flatten() {
        let data = Vec::<u8>::deserialize(&entry["data"]).map_err(|_| lacks("cert_chain"))?;
        match entry["cert_type"].as_str() {
            Some("VCEK") => evidence = evidence.with(snp::VCEK, data),
            Some("VLEK") => evidence = evidence.with(snp::VLEK, data),
            Some("CRL") => evidence = evidence.with(snp::CRL, data),
            Some("ASK") => issuers.insert(0, data),
            Some("ARK") => issuers.push(data),
            _ => {}
        }
    }
    if issuers.is_empty() {
        return Ok(evidence);
    }
    Ok(evidence.with(snp::CHAIN, snp::chain_file(issuers.iter().map(Vec::as_slice))))
}

fn report(parsed: &Value) -> Result<Vec<u8>> {
    let mut report = vec![0; LEN];
    let mut number = |name: &str, value: &Value, field: Range<usize>| {
        let bytes = value.as_u64().ok_or_else(|| lacks(name))?.to_le_bytes();
        let (low, high) = bytes.split_at(field.len());
        report[field].copy_from_slice(low);
        if crate::reader::all_zero(high) { Ok(()) } else { Err(lacks(name)) }
    };
    for (name, field, optional) in NUMBERS {
        if !(optional && parsed[name].is_null()) {
            number(name, &parsed[name], field)?;
        }
    }
    for (name, field) in TCBS {
        let product = if parsed[name]["fmc"].is_null() { Product::Milan } else { Product::Turin };
        for (component, offset, _) in product.tcb_layout() {
            number(name, &parsed[name][component], byte(field.clone(), *offset))?;
        }
    }
    for (name, field) in [("current", at::FIRMWARE), ("committed", at::COMMITTED_FIRMWARE)] {
        for (offset, part) in ["build", "minor", "major"].into_iter().enumerate() {
            number(name, &parsed[name][part], byte(field.clone(), offset))?;
        }
    }
    for (path, field) in BYTES {
        let bytes = parsed.pointer(path).and_then(|list| Vec::<u8>::deserialize(list).ok());
        let bytes = bytes.filter(|bytes| bytes.len() == field.len()).ok_or_else(|| lacks(&path[1..]))?;
        report[field].copy_from_slice(&bytes);
    }
    Ok(report)
}

const fn byte(field: Range<usize>, offset: usize) -> Range<usize> {
    field.start + offset..field.start + offset + 1
}
