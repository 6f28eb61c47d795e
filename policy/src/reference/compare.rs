use std::collections::BTreeMap;

use keyvouch_evidence::{platform, tpm};
use keyvouch_protocol::{
    Timestamp,
    appraisal::Facts,
    audit::Check,
    reference::{Expectation, Reference},
};

/// The claims, or their prefixes, of the comparisons that have a refusal of their own.
pub(crate) const TCB: &str = "tcb.";
pub(crate) const CREDENTIAL: &str = "credential";
pub(crate) const REVOCATION: &str = "revocation_checked";
const ABSENT: &str = "absent";

/// The value that a reference is indexed by, or that Evidence looks references up by.
pub fn anchor<'a>(platform: &str, measurements: &'a BTreeMap<String, String>) -> &'a str {
    let first = platform::named(platform).ok().and_then(|platform| platform.measurements.first());
    first.and_then(|field| measurements.get(field.name)).map_or(Expectation::ANY, String::as_str)
}

/// Compares every expectation of one reference. It matches only if all of them pass.
///
/// `credential` is the id of the reference that the guest's enrolment credential was made for.
pub fn compare(reference: &Reference, facts: &Facts, credential: Option<&str>, now: Timestamp) -> Vec<Check> {
    let (gate, expects) = (format!("reference {}", reference.name.local()), &reference.expects);
    let state = reference.revoked.map_or_else(|| "active".into(), |at| format!("revoked at {at}"));
    let mut checks = vec![Check::new(&gate, "state", "active", state, reference.revoked.is_none())];
    if let Some(from) = expects.not_before {
        checks.push(Check::new(&gate, "time", format!("from {from}"), now, from <= now));
    }
    if let Some(until) = expects.not_after {
        checks.push(Check::new(&gate, "time", format!("until {until}"), now, now <= until));
    }
    checks.extend(measured(&gate, "", &expects.platform, &expects.measurements, facts));
    // One by one: a packed TCB value can grow while one of its counters falls.
    for (name, floor) in expects.floors_at(now) {
        let seen = facts.tcb.get(&name);
        let (shown, passed) =
            (seen.map_or_else(|| ABSENT.into(), u64::to_string), seen.copied().unwrap_or(0) >= floor);
        checks.push(Check::new(&gate, &format!("{TCB}{name}"), format!("at least {floor}"), shown, passed));
    }
    if let Some(gpus) = &expects.gpus {
        let seen = facts.devices.len();
        checks.push(Check::new(&gate, "gpus", format!("at least {}", gpus.count), seen, seen >= gpus.count));
        for (index, gpu) in facts.devices.iter().enumerate() {
            checks.extend(measured(&gate, &format!("gpu{index}."), &gpus.platform, &gpus.measurements, gpu));
        }
    }
    if expects.require_revocation_check {
        checks.push(Check::new(&gate, REVOCATION, true, facts.revocation_checked, facts.revocation_checked));
    }
    if expects.require_credential {
        let passed = credential == Some(&reference.id);
        let seen = credential
            .map_or("none", |_| if passed { "for this reference" } else { "for another reference" });
        checks.push(Check::new(&gate, CREDENTIAL, "for this reference", seen, passed));
    }
    checks
}

/// The comparisons that did not pass.
pub fn failures(checks: &[Check]) -> impl Iterator<Item = &Check> {
    checks.iter().filter(|check| !check.passed)
}

fn measured(
    gate: &str,
    prefix: &str,
    platform: &str,
    expected: &BTreeMap<String, String>,
    facts: &Facts,
) -> Vec<Check> {
    let mut checks = vec![Check::new(
        gate,
        &format!("{prefix}platform"),
        platform,
        &facts.platform,
        platform == facts.platform,
    )];
    for (name, expected) in expected {
        let own_key =
            facts.measurements.get(tpm::KEY_DIGEST).filter(|key| name == "ak_anchor" && *key == expected);
        let seen = own_key.or(facts.measurements.get(name));
        let passed = expected == Expectation::ANY
            || seen.is_some_and(|seen| seen == expected || under_mask(expected, seen));
        checks.push(Check::new(
            gate,
            &format!("{prefix}{name}"),
            expected,
            seen.map_or(ABSENT, String::as_str),
            passed,
        ));
    }
    checks
}

/// Whether `expected` is bits and a mask, and `seen` has those bits under that mask.
fn under_mask(expected: &str, seen: &str) -> bool {
    let number = |text: &str| u64::from_str_radix(text.strip_prefix("0x")?, 16).ok();
    let compared = expected
        .split_once('/')
        .and_then(|(bits, mask)| Some(number(seen)? & number(mask)? == number(bits)?));
    compared == Some(true)
}

#[cfg(test)]
mod tests {
    use keyvouch_protocol::appraisal::Basis;

    use super::*;

    fn matches(name: &str, expected: &str) -> bool {
        let mut facts = Facts::new("tpm", Basis::Hardware);
        let seen = [("ak_anchor", "root"), ("ak", "key"), ("policy", "0x30")];
        facts.measurements = seen.map(|(name, value)| (name.into(), value.into())).into();
        assert_eq!(anchor("tpm", &facts.measurements), "root");
        failures(&measured("", "", "tpm", &[(name.into(), expected.into())].into(), &facts)).next().is_none()
    }

    #[test]
    fn a_tpms_own_key_stands_in_for_its_anchor_and_for_nothing_else() {
        assert!(matches("ak_anchor", "root") && matches("ak_anchor", "key"));
        assert!(!matches("ak_anchor", "other") && !matches("policy", "key"));
    }

    #[test]
    fn a_mask_pins_only_its_bits() {
        assert!(matches("policy", "0x10/0x18") && matches("policy", "0x0/0x8"));
        assert!(!matches("policy", "0x0/0x10") && !matches("policy", "0x8/0x8"));
    }
}
