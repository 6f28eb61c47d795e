//! Deterministic CBOR out, strict CBOR in.

use std::collections::BTreeSet;

pub use ciborium::Value;
use ciborium_ll::{Decoder, Header};
use serde::{Serialize, de::DeserializeOwned};

use crate::{Code, Error, Result, ensure, limits};

/// Encodes as RFC 8949 section 4.2.1 asks: shortest forms, definite lengths, sorted map keys.
pub fn encode(item: &impl Serialize) -> Vec<u8> {
    encode_value(value(item))
}

fn encode_value(mut value: Value) -> Vec<u8> {
    sort_maps(&mut value);
    write(&value)
}

/// Decodes exactly one item, after [`check`].
pub fn decode<T: DeserializeOwned>(bytes: &[u8]) -> Result<T> {
    check(bytes)?;
    ciborium::from_reader(bytes).map_err(|error| match error {
        ciborium::de::Error::Semantic(_, cause) => Code::Malformed.because(format!("{cause:.200}")),
        _ => not_cbor(),
    })
}

/// Refuses what ciborium would let through: trailing bytes, duplicate map keys and deep nesting.
///
/// Map keys must be integers or strings, which is what makes duplicates cheap to find.
pub fn check(bytes: &[u8]) -> Result<()> {
    let mut walk = Walk { rest: bytes };
    let head = walk.head()?;
    walk.item(head, limits::DEPTH)?;
    ensure!(walk.rest.is_empty(), Malformed, "{} trailing bytes follow the CBOR item", walk.rest.len());
    Ok(())
}

/// A map with integer keys, as in CWT and COSE.
#[derive(Default)]
pub(crate) struct Labelled(Vec<(Value, Value)>);

impl Labelled {
    pub(crate) fn decode(bytes: &[u8]) -> Result<Self> {
        match decode(bytes)? {
            Value::Map(entries) => Ok(Self(entries)),
            _ => Err(Code::Malformed.because("expected a CBOR map")),
        }
    }

    pub(crate) fn with(mut self, label: i64, item: &impl Serialize) -> Self {
        self.0.push((label.into(), value(item)));
        self
    }

    pub(crate) fn encode(self) -> Vec<u8> {
        encode_value(Value::Map(self.0))
    }

    pub(crate) fn optional<T: DeserializeOwned>(&self, label: i64) -> Result<Option<T>> {
        let label_value = Value::from(label);
        let found = self.0.iter().find(|(key, _)| *key == label_value);
        found
            .map(|(_, item)| item.deserialized())
            .transpose()
            .map_err(|_| Code::Malformed.because(format!("claim {label} has the wrong type")))
    }

    pub(crate) fn required<T: DeserializeOwned>(&self, label: i64) -> Result<T> {
        self.optional(label)?.ok_or_else(|| Code::Malformed.because(format!("claim {label} is missing")))
    }
}

pub(crate) fn value(item: &impl Serialize) -> Value {
    Value::serialized(item).expect("our wire types always serialise")
}

fn write(value: &Value) -> Vec<u8> {
    let mut out = Vec::with_capacity(64);
    ciborium::into_writer(value, &mut out).expect("writing to a vector cannot fail");
    out
}

fn sort_maps(value: &mut Value) {
    match value {
        Value::Array(items) => items.iter_mut().for_each(sort_maps),
        Value::Tag(_, item) => sort_maps(item),
        Value::Map(entries) => {
            entries.iter_mut().for_each(|(_, item)| sort_maps(item));
            entries.sort_by_cached_key(|(key, _)| write(key));
        }
        _ => {}
    }
}

fn not_cbor() -> Error {
    Code::Malformed.because("truncated or invalid CBOR")
}

#[derive(PartialEq, Eq, PartialOrd, Ord)]
enum Key<'a> {
    Positive(u64),
    Negative(u64),
    // Text and bytes are one kind here, because serde takes either as a field's name.
    String(&'a [u8]),
}

struct Walk<'a> {
    rest: &'a [u8],
}

impl<'a> Walk<'a> {
    fn item(&mut self, head: Header, depth: usize) -> Result<()> {
        let nests = matches!(head, Header::Array(_) | Header::Map(_) | Header::Tag(_));
        ensure!(depth > 0 || !nests, LimitExceeded, "CBOR is nested more than {} deep", limits::DEPTH);
        match head {
            Header::Positive(_) | Header::Negative(_) | Header::Float(_) | Header::Simple(_) => Ok(()),
            Header::Bytes(Some(len)) | Header::Text(Some(len)) => self.take(len).map(drop),
            Header::Bytes(None) | Header::Text(None) | Header::Break => Err(not_cbor()),
            Header::Tag(_) => self.each(Some(1), |walk, head| walk.item(head, depth - 1)),
            Header::Array(len) => self.each(len, |walk, head| walk.item(head, depth - 1)),
            Header::Map(len) => {
                let mut seen = BTreeSet::new();
                self.each(len, |walk, head| {
                    ensure!(seen.insert(walk.key(head)?), Malformed, "a CBOR map has a duplicate key");
                    let head = walk.head()?;
                    walk.item(head, depth - 1)
                })
            }
        }
    }

    fn each(
        &mut self,
        len: Option<usize>,
        mut visit: impl FnMut(&mut Self, Header) -> Result<()>,
    ) -> Result<()> {
        for _ in 0..len.unwrap_or(usize::MAX) {
            match self.head()? {
                Header::Break if len.is_none() => break,
                head => visit(self, head)?,
            }
        }
        Ok(())
    }

    fn key(&mut self, head: Header) -> Result<Key<'a>> {
        match head {
            Header::Positive(number) => Ok(Key::Positive(number)),
            Header::Negative(number) => Ok(Key::Negative(number)),
            Header::Bytes(Some(len)) | Header::Text(Some(len)) => self.take(len).map(Key::String),
            _ => Err(Code::Malformed.because("a CBOR map key is neither an integer nor a string")),
        }
    }

    fn head(&mut self) -> Result<Header> {
        Decoder::from(&mut self.rest).pull().map_err(|_| not_cbor())
    }

    fn take(&mut self, len: usize) -> Result<&'a [u8]> {
        self.rest.split_off(..len).ok_or_else(not_cbor)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn verdict(hex: &str) -> Result<(), Code> {
        check(&hex::decode(hex).unwrap()).map_err(|error| error.code)
    }

    #[test]
    fn sorts_keys_by_their_encoding() {
        let map = Labelled::default().with(-1, &0).with(256, &0).with(2, &0);
        assert_eq!(hex::encode(map.encode()), "a30200190100002000");
    }

    #[test]
    fn accepts_indefinite_maps_and_long_integers() {
        assert_eq!(verdict("bf011b0000000000000002ff"), Ok(()));
    }

    #[test]
    fn refuses_ambiguous_or_cut_input() {
        for bad in
            ["", "0000", "a201000100", "a20100180100", "81a2616100416100", "5b7fffffffffffffff", "9f", "ff"]
        {
            assert_eq!(verdict(bad), Err(Code::Malformed), "{bad}");
        }
    }

    #[test]
    fn bounds_nesting() {
        assert_eq!(verdict(&("81".repeat(limits::DEPTH) + "00")), Ok(()));
        assert_eq!(verdict(&("81".repeat(limits::DEPTH + 1) + "00")), Err(Code::LimitExceeded));
        assert_eq!(verdict(&"c1".repeat(100_000)), Err(Code::LimitExceeded));
    }
}
