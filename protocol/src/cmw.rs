//! Conceptual Message Wrappers: Evidence or a result, with its type, in JSON or CBOR.

use std::collections::BTreeMap;

use serde_json::Value as Json;

use crate::{
    Code, Error, Result,
    cbor::{self, Value},
    crypto::from_b64u,
    ensure,
    foreign::{ForeignEnvelope, ForeignKey},
    json,
};

/// The bit of an indicator that says Evidence.
pub const EVIDENCE: u32 = 4;
/// The bit that says Attestation Results.
pub const RESULTS: u32 = 8;

const COLLECTION_TYPE: &str = "__cmwc_t";
const FIRST_TAG: u64 = 1_668_546_817;
const LAST_TAG: u64 = 1_668_612_095;

/// A wrapper. The decoders bound how deep collections nest.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Cmw {
    /// One message. A CBOR tag reads as a record with a Content-Format.
    Record(Record),
    /// Several.
    Collection {
        /// A URI or an OID that says what they make up.
        kind: Option<String>,
        /// Never empty.
        items: BTreeMap<Label, Cmw>,
    },
}

/// One message.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Record {
    /// A media type, or a CoAP Content-Format.
    pub kind: Label,
    /// The message.
    pub value: Vec<u8>,
    /// Which conceptual messages it holds, as bits.
    pub indicator: Option<u32>,
}

/// A type, or a name in a collection. Only CBOR has numbers.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Label {
    /// Text.
    Text(String),
    /// A number.
    Number(i64),
}

impl Cmw {
    /// Parses either serialisation, which the first byte tells apart.
    pub fn parse(bytes: &[u8]) -> Result<Self> {
        match bytes.first() {
            Some(b'[' | b'{') => Self::from_value(as_cbor(json::decode(bytes)?)?),
            _ => Self::from_value(cbor::decode(bytes)?),
        }
    }

    /// Parses the payload of a COSE_Sign1 that one of `keys` signed.
    pub fn verify(signed: &[u8], keys: &[ForeignKey]) -> Result<Self> {
        let envelope = ForeignEnvelope::parse(signed)?;
        let foreign = || Code::SigInvalid.because("the CMW is not signed by a trusted key");
        Self::from_value(cbor::decode(envelope.payload_signed_by(keys).ok_or_else(foreign)?)?)
    }

    /// A record in CBOR, which is the shorter form.
    pub fn encode_record(media_type: &str, value: &[u8], indicator: u32) -> Vec<u8> {
        cbor::encode(&(media_type, serde_bytes::Bytes::new(value), indicator))
    }

    /// Every record, however deep.
    pub fn records(&self) -> Vec<&Record> {
        match self {
            Self::Record(record) => vec![record],
            Self::Collection { items, .. } => items.values().flat_map(Self::records).collect(),
        }
    }

    /// The message of the one record that has this media type.
    pub fn only(&self, media_type: &str) -> Result<&[u8]> {
        let is_it = |record: &&Record| matches!(&record.kind, Label::Text(kind) if kind == media_type);
        match self.records().into_iter().filter(is_it).collect::<Vec<_>>()[..] {
            [record] => Ok(&record.value),
            _ => Err(Code::Malformed.because(format!("the CMW does not hold exactly one {media_type}"))),
        }
    }

    fn from_value(value: Value) -> Result<Self> {
        match value {
            Value::Array(fields) => record(&fields).map(Self::Record).ok_or_else(malformed),
            Value::Tag(tag @ FIRST_TAG..=LAST_TAG, value) => {
                let (high, low) = ((tag - FIRST_TAG) / 256, (tag - FIRST_TAG) % 256);
                ensure!(low != 255, Malformed, "the tag {tag} stands for no Content-Format");
                Self::from_value(Value::Array(vec![(high * 255 + low).into(), *value]))
            }
            Value::Map(entries) => {
                let (mut kind, mut items) = (None, BTreeMap::new());
                for (key, value) in entries {
                    match label(&key).ok_or_else(malformed)? {
                        Label::Text(name) if name == COLLECTION_TYPE => {
                            kind = Some(value.into_text().map_err(|_| malformed())?);
                        }
                        label => drop(items.insert(label, Self::from_value(value)?)),
                    }
                }
                ensure!(!items.is_empty(), Malformed, "a CMW collection is empty");
                Ok(Self::Collection { kind, items })
            }
            _ => Err(malformed()),
        }
    }
}

fn record(fields: &[Value]) -> Option<Record> {
    let (kind, value, indicator) = match fields {
        [kind, value] => (kind, value, None),
        [kind, value, bits] => {
            (kind, value, Some(bits.as_integer()?.try_into().ok().filter(|bits| *bits != 0)?))
        }
        _ => return None,
    };
    let kind = label(kind).filter(|kind| match kind {
        Label::Text(media_type) => media_type.contains('/'),
        Label::Number(format) => u16::try_from(*format).is_ok(),
    })?;
    Some(Record { kind, value: value.as_bytes()?.clone(), indicator })
}

fn label(value: &Value) -> Option<Label> {
    match value {
        Value::Text(text) => Some(Label::Text(text.clone())),
        _ => value.as_integer()?.try_into().ok().map(Label::Number),
    }
}

/// The CBOR form of a wrapper in JSON.
fn as_cbor(wrapper: Json) -> Result<Value> {
    match wrapper {
        Json::Array(fields) => {
            let [Json::String(kind), Json::String(value), rest @ ..] = &fields[..] else {
                return Err(malformed());
            };
            let value = from_b64u(value).filter(|value| !value.is_empty()).ok_or_else(malformed)?;
            Ok(Value::Array(
                [kind.as_str().into(), value.into()]
                    .into_iter()
                    .chain(rest.iter().map(cbor::value))
                    .collect(),
            ))
        }
        Json::Object(members) => {
            let entry = |(name, value): (String, Json)| Ok((name.into(), as_cbor(value)?));
            members.into_iter().map(entry).collect::<Result<_>>().map(Value::Map)
        }
        other => Ok(cbor::value(&other)),
    }
}

fn malformed() -> Error {
    Code::Malformed.because("not a CMW record, tag or collection")
}
