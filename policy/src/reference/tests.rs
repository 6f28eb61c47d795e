use keyvouch_protocol::{
    Code, Timestamp,
    appraisal::{Basis, Facts},
    reference::{Expectation, Reference},
};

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

#[test]
fn floors_only_rise_and_the_old_ones_end_with_their_grace() {
    let good = facts("a", "b");
    let raise = |expects, floor, until: Option<u64>, now| {
        raise_floors(expects, &[("snp".into(), floor)].into(), until.map(Timestamp), Timestamp(now))
            .map_err(|error| error.code)
    };
    let first = from_facts(&good).unwrap();
    assert_eq!(raise(first.clone(), 4, None, 0), Err(Code::ReferenceInvalid));
    assert_eq!(mismatches(raise(first.clone(), 6, None, 0).unwrap(), &good), ["tcb.snp"]);
    assert_eq!(mismatches(raise(first.clone(), 6, Some(99), 0).unwrap(), &good), ["tcb.snp"]);
    let graceful = raise(first, 6, Some(100), 0).unwrap();
    assert!(mismatches(graceful.clone(), &good).is_empty());
    // A second grace period brings back nothing that the first has shut out.
    assert_eq!(raise(graceful, 7, Some(200), 101).unwrap().floors_at(Timestamp(101))["snp"], 6);
}
