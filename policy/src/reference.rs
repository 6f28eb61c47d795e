//! References: making them, validating them, and matching them as a whole.

use keyvouch_evidence::platform::{self, Form, Platform};
use keyvouch_protocol::{
    Code, Result, Timestamp,
    appraisal::{Facts, SOFTWARE},
    audit::Check,
    ensure,
    reference::{Expectation, Reference},
};

/// The prefix of the comparisons that concern a TCB floor.
pub(crate) const TCB: &str = "tcb.";
pub(crate) const CREDENTIAL: &str = "credential";
const ABSENT: &str = "absent";

/// Pins all that identifies the workload in `facts`, and takes their TCB as the floor.
pub fn from_facts(facts: &Facts) -> Result<Expectation> {
    ensure!(
        facts.platform != SOFTWARE,
        ReferenceInvalid,
        "a guest without hardware has no measurements to pin"
    );
    let identifying = platform::named(&facts.platform)?.measurements.iter().filter(|field| field.identifies);
    let mut expects = Expectation::new(&facts.platform);
    for field in identifying {
        let seen = facts.measurements.get(field.name).map_or(Expectation::ANY, String::as_str);
        expects.measurements.insert(field.name.into(), seen.into());
    }
    expects.tcb = facts.tcb.clone();
    validate(expects)
}

/// Refuses a reference that leaves anything unsaid, and writes each value as Evidence does.
pub fn validate(mut expects: Expectation) -> Result<Expectation> {
    let version = expects.version;
    ensure!(
        version == Expectation::current_version(),
        UnsupportedVersion,
        "the reference has version {version}"
    );
    let ordered = expects.not_before.zip(expects.not_after).is_none_or(|(from, until)| from <= until);
    ensure!(ordered, ReferenceInvalid, "not_after is before not_before");
    expects.platform = expects.platform.trim().to_ascii_lowercase();
    if expects.platform == SOFTWARE {
        let bare =
            expects.measurements.is_empty() && expects.tcb.is_empty() && !expects.require_revocation_check;
        ensure!(
            bare,
            ReferenceInvalid,
            "a software reference is only a name: it has no measurements, TCB or certificates"
        );
        expects.require_credential = true;
        return Ok(expects);
    }
    let platform =
        platform::named(&expects.platform).map_err(|error| error.as_code(Code::ReferenceInvalid))?;

    for (name, value) in &mut expects.measurements {
        let field = platform.measurements.iter().find(|field| field.name == name);
        let field = field.ok_or_else(|| {
            unknown(platform, "measurement", name, platform.measurements.iter().map(|f| f.name))
        })?;
        *value = canonical(field.form, value).map_err(|wanted| {
            Code::ReferenceInvalid.because(format!("{name} must be {wanted}, or \"any\" to leave it open"))
        })?;
    }
    for field in platform.measurements.iter().filter(|field| field.identifies) {
        let stated = expects.measurements.contains_key(field.name);
        ensure!(
            stated,
            ReferenceInvalid,
            "[measurements] has no {}; give its value, or \"any\" to leave it open",
            field.name
        );
    }
    if let Some(name) = expects.tcb.keys().find(|name| platform.tcb.iter().all(|(known, _)| known != name)) {
        return Err(unknown(platform, "TCB component", name, platform.tcb.iter().map(|(known, _)| *known)));
    }
    for (name, _) in platform.tcb.iter().filter(|(_, required)| *required) {
        ensure!(
            expects.tcb.contains_key(*name),
            ReferenceInvalid,
            "[tcb] has no floor for {name}; 0 allows any version"
        );
    }
    Ok(expects)
}

/// The value that a reference is indexed by, or that Evidence looks references up by.
pub fn anchor<'a>(platform: &str, measurements: &'a std::collections::BTreeMap<String, String>) -> &'a str {
    let first = platform::named(platform).ok().and_then(|platform| platform.measurements.first());
    first.and_then(|field| measurements.get(field.name)).map_or(Expectation::ANY, String::as_str)
}

/// Compares every expectation of one reference. It matches only if all of them pass.
///
/// `credential` is the id of the reference that the guest's enrolment credential was made for.
pub fn compare(reference: &Reference, facts: &Facts, credential: Option<&str>, now: Timestamp) -> Vec<Check> {
    let (gate, expects) = (format!("reference {}", reference.name.local()), &reference.expects);
    let state = reference.revoked.map_or_else(|| "active".into(), |at| format!("revoked at {at}"));
    let mut checks = vec![
        Check::new(&gate, "state", "active", state, reference.revoked.is_none()),
        Check::new(&gate, "platform", &expects.platform, &facts.platform, expects.platform == facts.platform),
    ];
    if let Some(from) = expects.not_before {
        checks.push(Check::new(&gate, "time", format!("from {from}"), now, from <= now));
    }
    if let Some(until) = expects.not_after {
        checks.push(Check::new(&gate, "time", format!("until {until}"), now, now <= until));
    }
    for (name, expected) in &expects.measurements {
        let seen = facts.measurements.get(name);
        let passed = expected == Expectation::ANY || seen == Some(expected);
        checks.push(Check::new(&gate, name, expected, seen.map_or(ABSENT, String::as_str), passed));
    }
    // One by one: a packed TCB value can grow while one of its counters falls.
    for (name, floor) in &expects.tcb {
        let seen = facts.tcb.get(name);
        let shown = seen.map_or_else(|| ABSENT.into(), u64::to_string);
        let passed = seen.copied().unwrap_or(0) >= *floor;
        checks.push(Check::new(&gate, &format!("{TCB}{name}"), format!("at least {floor}"), shown, passed));
    }
    if expects.require_revocation_check {
        checks.push(Check::new(
            &gate,
            "revocation_checked",
            true,
            facts.revocation_checked,
            facts.revocation_checked,
        ));
    }
    if expects.require_credential {
        let passed = credential == Some(&reference.id);
        let seen = credential
            .map_or("none", |_| if passed { "for this reference" } else { "for another reference" });
        checks.push(Check::new(&gate, CREDENTIAL, "for this reference", seen, passed));
    }
    checks
}

pub(crate) fn failures(checks: &[Check]) -> impl Iterator<Item = &Check> {
    checks.iter().filter(|check| !check.passed)
}

/// The value as Evidence writes it, or a description of what it should have been.
fn canonical(form: Form, written: &str) -> Result<String, String> {
    let text = written.trim().to_ascii_lowercase();
    if text == Expectation::ANY {
        return Ok(text);
    }
    let number = match text.strip_prefix("0x") {
        Some(digits) => u64::from_str_radix(digits, 16),
        None => text.parse(),
    };
    match form {
        Form::Hex(lengths) => {
            let digits: String = text.trim_start_matches("0x").split([' ', ':', '\n']).collect();
            let fits = hex::decode(&digits).is_ok_and(|bytes| lengths.contains(&bytes.len()));
            let lengths: Vec<_> = lengths.iter().map(|length| (2 * length).to_string()).collect();
            if fits { Ok(digits) } else { Err(format!("{} hexadecimal digits", lengths.join(" or "))) }
        }
        Form::Number => number.map(|number| number.to_string()).map_err(|_| "a number".into()),
        Form::Bits => {
            number.map(|number| format!("{number:#x}")).map_err(|_| "a number, such as 0x30000".into())
        }
        Form::OneOf(words) => {
            let word = words.iter().find(|word| word.eq_ignore_ascii_case(&text));
            word.map(|word| (*word).into()).ok_or_else(|| format!("one of {}", words.join(", ")))
        }
    }
}

fn unknown<'a>(
    platform: &Platform,
    what: &str,
    name: &str,
    known: impl Iterator<Item = &'a str>,
) -> keyvouch_protocol::Error {
    let known: Vec<_> = known.collect();
    Code::ReferenceInvalid.because(format!(
        "{} has no {what} {name:.40?}; it has {}",
        platform.name,
        known.join(", ")
    ))
}

#[cfg(test)]
mod tests {
    use keyvouch_protocol::appraisal::Basis;

    use super::*;

    fn facts(image: &str, host_data: &str) -> Facts {
        let mut facts = Facts::new("snp", Basis::Hardware);
        let (image, host_data) = (image.repeat(96), host_data.repeat(64));
        let values = [
            ("measurement", &*image),
            ("host_data", &host_data),
            ("vmpl", "0"),
            ("policy", "0x30000"),
            ("product", "Milan"),
        ];
        facts.measurements = values.map(|(name, value)| (name.into(), value.into())).into();
        facts.tcb = ["bootloader", "tee", "snp", "microcode"].map(|name| (name.into(), 5)).into();
        facts
    }

    fn mismatches(expects: Expectation, facts: &Facts) -> Vec<String> {
        let reference = Reference::builder()
            .id("1".into())
            .name("r".parse().unwrap())
            .expects(expects)
            .created(Timestamp(0))
            .build();
        failures(&compare(&reference, facts, None, Timestamp(100))).map(|check| check.claim.clone()).collect()
    }

    #[test]
    fn each_pinned_value_and_each_floor_counts_alone() {
        let good = facts("a", "b");
        let expects = from_facts(&good).unwrap();
        assert!(mismatches(expects.clone(), &good).is_empty());
        for name in good.measurements.keys() {
            let mut other = good.clone();
            other.measurements.insert(name.clone(), "1".into());
            assert_eq!(mismatches(expects.clone(), &other), [name.as_str()]);
        }
        for name in good.tcb.keys() {
            let mut other = good.clone();
            other.tcb.values_mut().for_each(|version| *version = 200);
            other.tcb.insert(name.clone(), 4);
            assert_eq!(mismatches(expects.clone(), &other), [format!("tcb.{name}")]);
        }
    }

    #[test]
    fn further_demands_count() {
        let good = facts("a", "b");
        let with = |change: fn(&mut Expectation)| {
            let mut expects = from_facts(&good).unwrap();
            change(&mut expects);
            mismatches(expects, &good)
        };
        assert_eq!(with(|expects| expects.not_before = Some(Timestamp(101))), ["time"]);
        assert_eq!(with(|expects| expects.not_after = Some(Timestamp(99))), ["time"]);
        assert_eq!(with(|expects| expects.platform = "tdx".into()), ["platform"]);
        assert_eq!(with(|expects| expects.require_credential = true), ["credential"]);
        assert_eq!(with(|expects| expects.require_revocation_check = true), ["revocation_checked"]);
    }

    #[test]
    fn any_has_to_be_written_out() {
        let written = |value: Option<&str>| {
            let mut expects = from_facts(&facts("a", "b")).unwrap();
            expects.measurements.remove("host_data");
            expects.measurements.extend(value.map(|value| ("host_data".into(), value.into())));
            validate(expects).map_err(|error| error.code)
        };
        assert!(mismatches(written(Some("any")).unwrap(), &facts("a", "c")).is_empty());
        assert!(mismatches(written(Some(&"C".repeat(64))).unwrap(), &facts("a", "c")).is_empty());
        for bad in [None, Some(""), Some("*"), Some("cc")] {
            assert_eq!(written(bad).unwrap_err(), Code::ReferenceInvalid);
        }
    }

    #[test]
    fn a_misspelt_name_is_an_error_that_names_it() {
        let mut expects = from_facts(&facts("a", "b")).unwrap();
        expects.tcb.insert("micorcode".into(), 1);
        assert!(validate(expects).unwrap_err().detail.contains("\"micorcode\""));
    }
}
