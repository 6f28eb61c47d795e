//! A reference from a CoRIM (draft-ietf-rats-corim). Whatever is not understood is refused, never skipped.

mod amd;

use keyvouch_protocol::{
    Code, Error, Result, Timestamp,
    admin::Corim,
    cbor::{self, Value},
    ensure,
    foreign::{ForeignEnvelope, ForeignKey},
    reference::Expectation,
};

const SIGNED: u64 = 18;
const CORIM: u64 = 501;
const COMID: u64 = 506;

/// The expectation of one build in a CoRIM. Its validity, and its signature's, become the reference's.
pub fn from_corim(source: &Corim, now: Timestamp) -> Result<Expectation> {
    let mut periods = Vec::new();
    let document = unwrap(source, &mut periods).map_err(|error| error.as_code(Code::ReferenceInvalid))?;
    check_current(&periods, now)?;
    let corim = Map::of(
        "the CoRIM",
        tagged(CORIM, &document).ok_or_else(|| invalid("this is not a CoRIM (tag 501 or 18)"))?,
    )?;
    let profile = corim.get(3).map(|profile| profile.as_tag().map_or(profile, |(_, inner)| inner));
    match profile.map(Value::as_text) {
        Some(Some(amd::PROFILE)) => {}
        Some(name) => {
            return Err(invalid(format!(
                "the profile {:.100?} is unknown; {} is known",
                name.unwrap_or("with that OID"),
                amd::PROFILE
            )));
        }
        None => {
            return Err(invalid(format!(
                "the CoRIM names no profile, so its values are of no platform; {} is known",
                amd::PROFILE
            )));
        }
    }
    // Its id, its tags, its profile, its validity, and who made it. Not the CoRIMs that it depends on.
    corim.only(&[0, 1, 3, 4, 5])?;
    periods.extend(corim.get(4).map(period).transpose()?);
    check_current(&periods, now)?;

    let (builds, roots) = triples(corim.list(1)?)?;
    let count = builds.len();
    let entry = source.entry.or((count == 1).then_some(1));
    let entry =
        entry.ok_or_else(|| invalid(format!("the CoRIM has {count} builds; choose one with --entry")))?;
    let build = builds
        .get(entry.wrapping_sub(1))
        .ok_or_else(|| invalid(format!("the CoRIM has {count} builds, so no entry {entry}")))?;
    let mut expects = amd::expectation(build, &roots, source)?;
    expects.not_before = periods.iter().filter_map(|period| period.0).max();
    expects.not_after = periods.iter().filter_map(|period| period.1).min();
    crate::reference::validate(expects)
}

type Period = (Option<Timestamp>, Option<Timestamp>);

/// A signer that is given has to have signed, so that nobody can strip the signature.
fn unwrap(source: &Corim, periods: &mut Vec<Period>) -> Result<Value> {
    let document = cbor::decode(&source.file)?;
    let Some(signer) = &source.signer else {
        ensure!(
            tagged(SIGNED, &document).is_none(),
            BadInput,
            "the CoRIM is signed; give its signer's public key with --signer"
        );
        return Ok(document);
    };
    ensure!(tagged(SIGNED, &document).is_some(), BadInput, "a signer was given, and the CoRIM is not signed");
    let envelope = ForeignEnvelope::parse(&source.file)?;
    let payload = envelope.payload_signed_by(&ForeignKey::parse_all(signer)?);
    let payload = payload.ok_or_else(|| invalid("the CoRIM is not signed by that key"))?;
    if let Some(meta) = envelope.parameter(8) {
        let meta =
            cbor::decode(meta.as_bytes().ok_or_else(|| invalid("the signer's metadata is malformed"))?)?;
        periods.extend(Map::of("the signer's metadata", &meta)?.get(1).map(period).transpose()?);
    }
    if let Some(claims) = envelope.parameter(15) {
        let claims = Map::of("the signer's claims", claims)?;
        periods.push((claims.get(5).map(time).transpose()?, claims.get(4).map(time).transpose()?));
    }
    cbor::decode(payload)
}

/// The reference triples, and the triples that carry a vendor's keys.
fn triples(tags: &[Value]) -> Result<(Vec<Value>, Vec<Value>)> {
    let (mut builds, mut roots) = (Vec::new(), Vec::new());
    for tag in tags {
        let bytes = tagged(COMID, tag)
            .and_then(Value::as_bytes)
            .ok_or_else(|| invalid("the CoRIM has a tag that is not a CoMID"))?;
        let comid = cbor::decode(bytes).map_err(|error| error.as_code(Code::ReferenceInvalid))?;
        // Its language, its id, who made it, and its triples. Not the tags that it replaces or adds to.
        let comid = Map::of("a CoMID", &comid)?.only(&[0, 1, 2, 4])?;
        let triples = Map::of("a CoMID's triples", comid.need(4)?)?.only(&[0, 3])?;
        for (key, found) in [(0, &mut builds), (3, &mut roots)] {
            if triples.get(key).is_some() {
                found.extend_from_slice(triples.list(key)?);
            }
        }
    }
    Ok((builds, roots))
}

fn period(value: &Value) -> Result<Period> {
    let validity = Map::of("a validity", value)?.only(&[0, 1])?;
    Ok((validity.get(0).map(time).transpose()?, Some(time(validity.need(1)?)?)))
}

fn time(value: &Value) -> Result<Timestamp> {
    number(tagged(1, value).unwrap_or(value))
        .map(Timestamp)
        .ok_or_else(|| invalid("a time is not a whole number"))
}

fn check_current(periods: &[Period], now: Timestamp) -> Result<()> {
    let ended = periods.iter().filter_map(|period| period.1).find(|until| *until < now);
    ended.map_or(Ok(()), |until| Err(invalid(format!("the CoRIM or its signature expired at {until}"))))
}

fn tagged(tag: u64, value: &Value) -> Option<&Value> {
    value.as_tag().and_then(|(found, inner)| (found == tag).then_some(inner))
}

fn number(value: &Value) -> Option<u64> {
    value.as_integer()?.try_into().ok()
}

fn invalid(detail: impl std::fmt::Display) -> Error {
    Code::ReferenceInvalid.because(detail)
}

/// A map with integer keys, and what to call it in an error.
#[derive(Clone, Copy)]
struct Map<'a>(&'static str, &'a [(Value, Value)]);

impl<'a> Map<'a> {
    fn of(what: &'static str, value: &'a Value) -> Result<Self> {
        value
            .as_map()
            .map(|entries| Self(what, entries))
            .ok_or_else(|| invalid(format!("{what} is not a map")))
    }

    fn only(self, known: &[i64]) -> Result<Self> {
        match self.1.iter().find(|(key, _)| known.iter().all(|known| *key != Value::from(*known))) {
            Some((Value::Integer(key), _)) => {
                Err(invalid(format!("{} has the unknown key {}", self.0, i128::from(*key))))
            }
            Some(_) => Err(invalid(format!("{} has a key that is not a number", self.0))),
            None => Ok(self),
        }
    }

    fn get(self, key: i64) -> Option<&'a Value> {
        self.1.iter().find(|(found, _)| *found == Value::from(key)).map(|(_, value)| value)
    }

    fn need(self, key: i64) -> Result<&'a Value> {
        self.get(key).ok_or_else(|| invalid(format!("{} lacks the key {key}", self.0)))
    }

    fn list(self, key: i64) -> Result<&'a [Value]> {
        self.need(key)?
            .as_array()
            .map(Vec::as_slice)
            .ok_or_else(|| invalid(format!("key {key} of {} is not a list", self.0)))
    }
}
