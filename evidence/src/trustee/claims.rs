//! Authentic claims under the names, and in the types, that policies written for Trustee expect.

use base64::{Engine, engine::general_purpose::STANDARD};
use keyvouch_protocol::{Result, appraisal::Facts, challenge::Evidence};
use serde_json::{Map, Value, json};

use super::events;
use crate::{Claims, azure, part, tdx, tpm};

/// The fields of a TD quote's header and body, with their lengths.
const HEADER: [(&str, usize); 6] = [
    ("version", 2),
    ("att_key_type", 2),
    ("tee_type", 4),
    ("reserved", 4),
    ("vendor_id", 16),
    ("user_data", 20),
];
const BODY: [(&str, usize); 17] = [
    ("tcb_svn", 16),
    ("mr_seam", 48),
    ("mrsigner_seam", 48),
    ("seam_attributes", 8),
    ("td_attributes", 8),
    ("xfam", 8),
    ("mr_td", 48),
    ("mr_config_id", 48),
    ("mr_owner", 48),
    ("mr_owner_config", 48),
    ("rtmr_0", 48),
    ("rtmr_1", 48),
    ("rtmr_2", 48),
    ("rtmr_3", 48),
    ("report_data", 64),
    // TDX 1.5
    ("tee_tcb_svn2", 16),
    ("mr_servicetd", 48),
];

pub(super) fn of(claims: &Claims, evidence: &Evidence) -> Result<Value> {
    let (facts, details) = (&claims.facts, &claims.details);
    let svn = facts.tcb.get("svn").map(u64::to_string);
    Ok(match facts.platform.as_str() {
        "snp" => {
            with(snp(facts), json!({ "measurement": details["measurement"], "chip_id": details["chip_id"] }))
        }
        "azure-snp" => {
            let as_text =
                snp(facts).into_iter().map(|(name, value)| (name, value.to_string().into())).collect();
            let measurement = base64(&hex::decode(&facts.measurements["measurement"]).unwrap_or_default());
            with(as_text, json!({ "measurement": measurement, "tpm": pcrs(facts) }))
        }
        "tdx" => {
            let log = evidence.part(tdx::CCEL).map(events::describe).transpose()?;
            with(
                td(claims, part(evidence, tdx::QUOTE)?),
                log.map(|log| json!({ "uefi_event_logs": log })).into(),
            )
        }
        "azure-tdx" => with(td(claims, part(evidence, azure::TD_QUOTE)?), json!({ "tpm": pcrs(facts) })),
        "tpm" => with(pcrs(facts), json!({ "ak_public": base64(part(evidence, tpm::AK)?) })),
        "nvidia" => json!({
            "arch": "Hopper",
            "measurements": details["measurements"],
            "config": { "driver_version": details["driver_version"], "vbios_version": details["vbios_version"], "fwid": details["fwid"] },
        }),
        "sampledevice" => json!({ "svn": svn }),
        _ => json!({
            "svn": svn,
            "launch_digest": details.get("launch_digest"),
            "platform_version": { "major": facts.tcb.get("major_version"), "minor": facts.tcb.get("minor_version") },
            "debug": facts.debug,
        }),
    })
}

fn snp(facts: &Facts) -> Map<String, Value> {
    let bits = |name: &str| u64::from_str_radix(&facts.measurements[name][2..], 16).unwrap_or_default();
    let (policy, platform) = (bits("policy"), bits("platform_info"));
    let flags = [
        ("policy_smt_allowed", policy, 16),
        ("policy_migrate_ma", policy, 18),
        ("policy_debug_allowed", policy, 19),
        ("policy_single_socket", policy, 20),
        ("platform_smt_enabled", platform, 0),
        ("platform_tsme_enabled", platform, 1),
    ];
    let flags = flags.map(|(name, word, bit)| (name.into(), json!(word >> bit & 1 == 1)));
    let abi = [("policy_abi_major", policy >> 8), ("policy_abi_minor", policy)]
        .map(|(name, byte)| (name.into(), json!(byte & 0xFF)));
    let tcb = ["bootloader", "tee", "snp", "microcode"]
        .map(|name| (format!("reported_tcb_{name}"), json!(facts.tcb[name])));
    flags.into_iter().chain(abi).chain(tcb).collect()
}

fn td(claims: &Claims, mut quote: &[u8]) -> Map<String, Value> {
    let mut fields = |layout: &[(&str, usize)]| -> Map<_, _> {
        let mut next = |len: usize| hex::encode(quote.split_off(..len).unwrap_or_default());
        layout.iter().map(|(name, len)| ((*name).into(), next(*len).into())).collect()
    };
    let (facts, details) = (&claims.facts, &claims.details);
    let header = fields(&HEADER);
    let descriptor = fields(if details["quote_version"] == 5 { &[("type", 2), ("size", 4)] } else { &[] });
    let body = fields(if details.contains_key("tee_tcb_svn2") { &BODY } else { &BODY[..15] });
    let attributes =
        u64::from_str_radix(&facts.measurements["td_attributes"], 16).unwrap_or_default().swap_bytes();
    let flags =
        [("debug", 0), ("septve_disable", 28), ("protection_keys", 30), ("key_locker", 31), ("perfmon", 63)];
    let flags: Map<_, _> =
        flags.into_iter().map(|(name, bit)| (name.into(), json!(attributes >> bit & 1 == 1))).collect();
    let members = [
        ("quote", with(descriptor, json!({ "header": header, "body": body }))),
        ("td_attributes", flags.into()),
        ("tcb_status", json!(facts.tcb_status)),
        ("advisory_ids", json!(facts.advisories)),
        ("tcb_eval_num", json!(facts.tcb["evaluation"])),
        // Expired collateral is refused before this.
        ("collateral_expiration_status", json!("0")),
    ];
    members.into_iter().map(|(name, value)| (name.into(), value)).collect()
}

fn pcrs(facts: &Facts) -> Map<String, Value> {
    let value = |(index, name): (usize, &&str)| {
        Some((format!("pcr{index:02}"), facts.measurements.get(*name)?.as_str().into()))
    };
    tpm::PCR_NAMES.iter().enumerate().filter_map(value).collect()
}

fn with(mut members: Map<String, Value>, more: Value) -> Value {
    if let Value::Object(more) = more {
        members.extend(more);
    }
    members.into()
}

pub(super) fn base64(bytes: &[u8]) -> String {
    STANDARD.encode(bytes)
}
