use std::collections::BTreeMap;

use keyvouch_evidence::platform::{self, Form, Platform};
use keyvouch_protocol::{
    Code, Result, Timestamp,
    appraisal::{Facts, SOFTWARE},
    ensure, limits,
    reference::{Expectation, Gpus, Grace},
};

/// Pins all that identifies the workload in `facts`, and takes their TCB as the floor.
pub fn from_facts(facts: &Facts) -> Result<Expectation> {
    ensure!(
        facts.platform != SOFTWARE,
        ReferenceInvalid,
        "a guest without hardware has no measurements to pin"
    );
    let mut expects = Expectation::new(&facts.platform);
    (expects.measurements, expects.tcb) = (identifying(facts)?, facts.tcb.clone());
    if let Some(first) = facts.devices.first() {
        let measurements = identifying(first)?;
        let alike = facts.devices.iter().all(|device| identifying(device).as_ref() == Ok(&measurements));
        ensure!(
            alike,
            ReferenceInvalid,
            "the guest's GPUs differ in their firmware; write its reference in a file"
        );
        let gpus = Gpus::builder().platform(first.platform.clone()).count(facts.devices.len());
        expects.gpus = Some(gpus.measurements(measurements).build());
    }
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
    for (name, floor) in expects.grace.iter().flat_map(|grace| &grace.tcb) {
        let lower = expects.tcb.get(name).is_some_and(|current| floor <= current);
        ensure!(lower, ReferenceInvalid, "[grace.tcb] gives {name:.40?} no lower floor than [tcb] does");
    }
    expects.require_credential |= expects.service_account.is_some();
    if expects.platform.trim().eq_ignore_ascii_case(SOFTWARE) {
        let bare = expects.measurements.is_empty() && expects.tcb.is_empty() && expects.gpus.is_none();
        ensure!(
            bare && !expects.require_revocation_check,
            ReferenceInvalid,
            "a software reference is only a name: it has no measurements, TCB, GPUs or certificates"
        );
        (expects.platform, expects.require_credential) = (SOFTWARE.into(), true);
        return Ok(expects);
    }
    let platform = check_measurements(&mut expects.platform, &mut expects.measurements, "[measurements]")?;
    ensure!(
        !platform.is_device,
        ReferenceInvalid,
        "a GPU attests only beside a CPU: pin it under [gpus] in that reference"
    );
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
    if let Some(gpus) = &mut expects.gpus {
        let platform = check_measurements(&mut gpus.platform, &mut gpus.measurements, "[gpus.measurements]")?;
        ensure!(platform.is_device, ReferenceInvalid, "{} is not a GPU's platform", platform.name);
        let most = limits::DEVICES;
        ensure!(
            (1..=most).contains(&gpus.count),
            ReferenceInvalid,
            "the count of GPUs must be from 1 to {most}"
        );
    }
    Ok(expects)
}

/// Raises floors, which is the one change that a reference takes. It never admits a guest that was shut out.
pub fn raise_floors(
    mut expects: Expectation,
    floors: &BTreeMap<String, u64>,
    grace_until: Option<Timestamp>,
    now: Timestamp,
) -> Result<Expectation> {
    ensure!(!floors.is_empty(), ReferenceInvalid, "name at least one floor to raise");
    ensure!(
        grace_until.is_none_or(|until| now < until),
        ReferenceInvalid,
        "the grace period has ended already"
    );
    let mut earlier = expects.floors_at(now);
    for (name, floor) in floors {
        let current = expects.tcb.insert(name.clone(), *floor).unwrap_or(0);
        ensure!(
            *floor >= current,
            ReferenceInvalid,
            "the floor of {name} is {current}; for a lower one, add another reference"
        );
        earlier.entry(name.clone()).or_default();
    }
    earlier.retain(|name, floor| expects.tcb.get(name) != Some(floor));
    expects.grace = grace_until
        .filter(|_| !earlier.is_empty())
        .map(|until| Grace::builder().until(until).tcb(earlier).build());
    validate(expects)
}

/// One that the Evidence lacks is left out, for `validate` to refuse: nothing becomes "any" unasked.
fn identifying(facts: &Facts) -> Result<BTreeMap<String, String>> {
    let fields = platform::named(&facts.platform)?.measurements.iter().filter(|field| field.identifies);
    Ok(fields
        .filter_map(|field| Some((field.name.into(), facts.measurements.get(field.name)?.clone())))
        .collect())
}

fn check_measurements(
    name: &mut String,
    measurements: &mut BTreeMap<String, String>,
    table: &str,
) -> Result<&'static Platform> {
    *name = name.trim().to_ascii_lowercase();
    let platform = platform::named(name).map_err(|error| error.as_code(Code::ReferenceInvalid))?;
    for (name, value) in &mut *measurements {
        let field = platform.measurements.iter().find(|field| field.name == name);
        let field = field.ok_or_else(|| {
            unknown(platform, "measurement", name, platform.measurements.iter().map(|field| field.name))
        })?;
        *value = canonical(field.form, value).map_err(|wanted| {
            Code::ReferenceInvalid.because(format!("{name} must be {wanted}, or \"any\" to leave it open"))
        })?;
    }
    for field in platform.measurements.iter().filter(|field| field.identifies) {
        let stated = measurements.contains_key(field.name);
        ensure!(
            stated,
            ReferenceInvalid,
            "{table} has no {}; give its value, or \"any\" to leave it open",
            field.name
        );
    }
    Ok(platform)
}

/// The value as Evidence writes it, or a description of what it should have been.
fn canonical(form: Form, written: &str) -> Result<String, String> {
    let text = written.trim().to_ascii_lowercase();
    if text == Expectation::ANY {
        return Ok(text);
    }
    let number = |text: &str| match text.strip_prefix("0x") {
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
        Form::Number => number(&text).map(|number| number.to_string()).map_err(|_| "a number".into()),
        Form::Text if text.is_empty() => Err("some text".into()),
        Form::Text => Ok(written.trim().into()),
        Form::Bits => match text.split('/').map(number).collect::<Result<Vec<_>, _>>().as_deref() {
            Ok([bits]) => Ok(format!("{bits:#x}")),
            Ok([bits, mask]) if bits & !mask == 0 && *mask != 0 => Ok(format!("{bits:#x}/{mask:#x}")),
            _ => Err("a number such as 0x30000, or bits and their mask such as 0x0/0x40000".into()),
        },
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
