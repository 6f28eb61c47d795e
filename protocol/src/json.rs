//! Strict JSON in.

use std::{collections::BTreeSet, fmt};

use serde::de::{self, DeserializeOwned, DeserializeSeed, MapAccess, SeqAccess, Visitor};

use crate::{Code, Result, limits};

/// Decodes one document, refusing trailing bytes, duplicate members and deep nesting.
pub fn decode<T: DeserializeOwned>(bytes: &[u8]) -> Result<T> {
    let malformed = |error: serde_json::Error| Code::Malformed.because(format!("{:.200}", error.to_string()));
    let mut reader = serde_json::Deserializer::from_slice(bytes);
    Strict { depth: limits::DEPTH }.deserialize(&mut reader).map_err(malformed)?;
    serde_json::from_slice(bytes).map_err(malformed)
}

/// Encodes compactly.
pub fn encode(item: &impl serde::Serialize) -> String {
    serde_json::to_string(item).expect("our wire types always serialise")
}

#[derive(Clone, Copy)]
struct Strict {
    depth: usize,
}

impl Strict {
    fn deeper<E: de::Error>(self) -> Result<Self, E> {
        let depth = self.depth.checked_sub(1);
        depth
            .map(|depth| Self { depth })
            .ok_or_else(|| E::custom(format!("nested more than {} deep", limits::DEPTH)))
    }
}

impl<'de> DeserializeSeed<'de> for Strict {
    type Value = ();

    fn deserialize<D: de::Deserializer<'de>>(self, deserializer: D) -> Result<(), D::Error> {
        deserializer.deserialize_any(self)
    }
}

macro_rules! accept {
    ($($visit:ident($($type:ty)?)),+) => {$(
        fn $visit<E>(self $(, _: $type)?) -> Result<(), E> {
            Ok(())
        }
    )+};
}

impl<'de> Visitor<'de> for Strict {
    type Value = ();

    fn expecting(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("JSON")
    }

    accept!(visit_unit(), visit_bool(bool), visit_i64(i64), visit_u64(u64), visit_f64(f64), visit_str(&str));

    fn visit_seq<A: SeqAccess<'de>>(self, mut items: A) -> Result<(), A::Error> {
        let inner = self.deeper()?;
        while items.next_element_seed(inner)?.is_some() {}
        Ok(())
    }

    fn visit_map<A: MapAccess<'de>>(self, mut members: A) -> Result<(), A::Error> {
        let inner = self.deeper()?;
        let mut seen = BTreeSet::new();
        while let Some(name) = members.next_key::<String>()? {
            if let Some(name) = seen.replace(name) {
                return Err(de::Error::custom(format!("duplicate member {name:?}")));
            }
            members.next_value_seed(inner)?;
        }
        Ok(())
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn refuses_ambiguous_or_deep_input() {
        let nested = |depth| "[".repeat(depth) + &"]".repeat(depth);
        assert!(decode::<serde_json::Value>(nested(limits::DEPTH).as_bytes()).is_ok());
        for bad in [r#"{"a":{"b":1,"\u0062":2}}"#, "{} x", &nested(limits::DEPTH + 1)] {
            assert_eq!(
                decode::<serde_json::Value>(bad.as_bytes()).unwrap_err().code,
                Code::Malformed,
                "{bad}"
            );
        }
    }
}
