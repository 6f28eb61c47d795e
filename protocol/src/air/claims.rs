//! Layer 3: the eighteen claims, and no other.

use std::collections::BTreeMap;

use serde::{Deserialize, Serialize, de::DeserializeOwned};

use super::{Failure, Measurements, Platform, Reason, failure::require};
use crate::{
    Bytes, Digest, Timestamp,
    cbor::{self, Labelled, Value},
};

const PROFILE_URI: &str = "https://spec.cyntrisec.com/air/v1";
const TEXT_LIMIT: usize = 1024;
const REGISTER_LEN: usize = 48;
const MEASUREMENT_TYPE: &str = "measurement_type";

const ISSUER: i64 = 1;
const ISSUED_AT: i64 = 6;
const ID: i64 = 7;
const NONCE: i64 = 10;
const PROFILE: i64 = 265;
const MODEL_ID: i64 = -65_537;
const MODEL_VERSION: i64 = -65_538;
const MODEL_HASH: i64 = -65_539;
const REQUEST_HASH: i64 = -65_540;
const RESPONSE_HASH: i64 = -65_541;
const DOCUMENT_HASH: i64 = -65_542;
const MEASUREMENTS: i64 = -65_543;
const POLICY_VERSION: i64 = -65_544;
const SEQUENCE_NUMBER: i64 = -65_545;
const EXECUTION_TIME: i64 = -65_546;
const MEMORY_PEAK: i64 = -65_547;
const SECURITY_MODE: i64 = -65_548;
const HASH_SCHEME: i64 = -65_549;

/// What a receipt says about one inference. The profile is closed, so this will not grow.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Claims {
    /// `iss`.
    pub issuer: String,
    /// `iat`.
    pub issued_at: Timestamp,
    /// `cti`.
    pub id: [u8; 16],
    /// `eat_nonce`: 8 to 64 bytes that the client chose.
    pub nonce: Option<Bytes>,
    /// The model's name.
    pub model_id: String,
    /// The model's version.
    pub model_version: String,
    /// The SHA-256 of the model's weights.
    pub model_hash: Digest,
    /// The SHA-256 of the input.
    pub request_hash: Digest,
    /// The SHA-256 of the output.
    pub response_hash: Digest,
    /// The SHA-256 of the raw quote or Nitro document.
    pub attestation_doc_hash: Digest,
    /// `enclave_measurements`.
    pub measurements: Measurements,
    /// The workload's policy.
    pub policy_version: String,
    /// Counts up within a session. Informational.
    pub sequence_number: u64,
    /// Informational.
    pub execution_time_ms: u64,
    /// Informational.
    pub memory_peak_mb: u64,
    /// Whether the workload claims production protection.
    pub security_mode: SecurityMode,
    /// How `model_hash` was computed.
    pub model_hash_scheme: Option<HashScheme>,
}

/// `security_mode`.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "lowercase")]
pub enum SecurityMode {
    /// Real hardware, with debugging off.
    Production,
    /// Anything less.
    Evaluation,
}

/// `model_hash_scheme`.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum HashScheme {
    /// One file.
    #[serde(rename = "sha256-single")]
    Single,
    /// Files joined in the order of their names.
    #[serde(rename = "sha256-concat")]
    Concat,
    /// A manifest, whose format AIR leaves open.
    #[serde(rename = "sha256-manifest")]
    Manifest,
}

impl Claims {
    pub(super) fn encode(&self) -> Vec<u8> {
        let registers = self.measurements.registers.iter();
        let mut measurements: BTreeMap<_, _> =
            registers.map(|(name, value)| (&**name, cbor::value(value))).collect();
        measurements.insert(MEASUREMENT_TYPE, cbor::value(&self.measurements.platform));
        let mut claims = Labelled::default()
            .with(ISSUER, &self.issuer)
            .with(ISSUED_AT, &self.issued_at)
            .with(ID, &Bytes::from(&self.id[..]))
            .with(PROFILE, &PROFILE_URI)
            .with(MODEL_ID, &self.model_id)
            .with(MODEL_VERSION, &self.model_version)
            .with(MODEL_HASH, &self.model_hash)
            .with(REQUEST_HASH, &self.request_hash)
            .with(RESPONSE_HASH, &self.response_hash)
            .with(DOCUMENT_HASH, &self.attestation_doc_hash)
            .with(MEASUREMENTS, &measurements)
            .with(POLICY_VERSION, &self.policy_version)
            .with(SEQUENCE_NUMBER, &self.sequence_number)
            .with(EXECUTION_TIME, &self.execution_time_ms)
            .with(MEMORY_PEAK, &self.memory_peak_mb)
            .with(SECURITY_MODE, &self.security_mode);
        if let Some(nonce) = &self.nonce {
            claims = claims.with(NONCE, nonce);
        }
        if let Some(scheme) = &self.model_hash_scheme {
            claims = claims.with(HASH_SCHEME, scheme);
        }
        claims.encode()
    }

    pub(super) fn decode(payload: &[u8]) -> Result<Self, Failure> {
        let mut map = Unread::decode(payload)?;
        require!(map.text(PROFILE)? == PROFILE_URI, WrongProfile, "the profile is not {PROFILE_URI}");
        let short_id = |_| Reason::BadCtiLength.because("cti does not have 16 bytes");
        let claims = Self {
            issuer: map.text(ISSUER)?,
            issued_at: Timestamp(map.number(ISSUED_AT)?),
            id: map.bytes(ID)?.try_into().map_err(short_id)?,
            nonce: map.has(NONCE).then(|| map.bytes(NONCE)).transpose()?.map(Bytes),
            model_id: map.text(MODEL_ID)?,
            model_version: map.text(MODEL_VERSION)?,
            model_hash: map.digest(MODEL_HASH)?,
            request_hash: map.digest(REQUEST_HASH)?,
            response_hash: map.digest(RESPONSE_HASH)?,
            attestation_doc_hash: map.digest(DOCUMENT_HASH)?,
            measurements: measurements(Unread(
                map.take(MEASUREMENTS, "a map", |item| item.into_map().ok())?,
            ))?,
            policy_version: map.text(POLICY_VERSION)?,
            sequence_number: map.number(SEQUENCE_NUMBER)?,
            execution_time_ms: map.number(EXECUTION_TIME)?,
            memory_peak_mb: map.number(MEMORY_PEAK)?,
            security_mode: map.word(SECURITY_MODE, Reason::UnknownSecurityMode)?,
            model_hash_scheme: (map.has(HASH_SCHEME))
                .then(|| map.word(HASH_SCHEME, Reason::UnknownModelHashScheme))
                .transpose()?,
        };
        require!(claims.issued_at.0 > 0, WrongType, "iat is zero");
        let nonce_fits = claims.nonce.as_ref().is_none_or(|nonce| (8..=64).contains(&nonce.len()));
        require!(nonce_fits, WrongType, "eat_nonce does not have 8 to 64 bytes");
        require!(claims.model_hash != Digest::default(), ZeroModelHash, "model_hash is all zeros");
        map.finish()?;
        require!(claims.encode() == payload, NonCanonical, "the claims are not deterministic CBOR");
        Ok(claims)
    }
}

fn measurements(mut map: Unread) -> Result<Measurements, Failure> {
    let platform: Platform = map.word(MEASUREMENT_TYPE, Reason::UnknownMtype)?;
    let mut registers = BTreeMap::new();
    for (position, (name, _)) in platform.registers().iter().enumerate() {
        if position < Platform::REQUIRED_REGISTERS || map.has(*name) {
            let value = map.bytes(*name)?;
            require!(value.len() == REGISTER_LEN, BadMeasurementLength, "{name} has {} bytes", value.len());
            registers.insert((*name).into(), value.into());
        }
    }
    map.finish().map(|()| Measurements { platform, registers })
}

/// The entries of a map that nothing has read yet.
struct Unread(Vec<(Value, Value)>);

trait Label: Into<Value> + std::fmt::Display + Copy {}
impl Label for i64 {}
impl Label for &str {}

impl Unread {
    fn decode(payload: &[u8]) -> Result<Self, Failure> {
        let is_map = payload.first().is_some_and(|head| head >> 5 == 5);
        require!(is_map, PayloadNotMap, "the payload is not a CBOR map");
        let item: Value =
            cbor::decode(payload).map_err(|error| Reason::NonCanonical.because(error.detail))?;
        Ok(Self(item.into_map().unwrap_or_default()))
    }

    fn has(&self, label: impl Label) -> bool {
        self.0.iter().any(|(key, _)| *key == label.into())
    }

    fn take<T>(&mut self, label: impl Label, kind: &str, read: fn(Value) -> Option<T>) -> Result<T, Failure> {
        let position = self.0.iter().position(|(key, _)| *key == label.into());
        let position =
            position.ok_or_else(|| Reason::MissingClaim.because(format!("claim {label} is missing")))?;
        read(self.0.swap_remove(position).1)
            .ok_or_else(|| Reason::WrongType.because(format!("claim {label} is not {kind}")))
    }

    fn text(&mut self, label: impl Label) -> Result<String, Failure> {
        let read = |item: Value| item.into_text().ok().filter(|text| (1..=TEXT_LIMIT).contains(&text.len()));
        self.take(label, "text of 1 to 1024 bytes", read)
    }

    fn word<T: DeserializeOwned>(&mut self, label: impl Label, unknown: Reason) -> Result<T, Failure> {
        let word = self.text(label)?;
        Value::from(&*word)
            .deserialized()
            .map_err(|_| unknown.because(format!("{word:.40?} is not in AIR v1")))
    }

    fn number(&mut self, label: i64) -> Result<u64, Failure> {
        self.take(label, "an unsigned integer", |item| item.as_integer()?.try_into().ok())
    }

    fn bytes(&mut self, label: impl Label) -> Result<Vec<u8>, Failure> {
        self.take(label, "a byte string", |item| item.into_bytes().ok())
    }

    fn digest(&mut self, label: i64) -> Result<Digest, Failure> {
        let wrong = |_| Reason::BadHashLength.because(format!("claim {label} does not have 32 bytes"));
        self.bytes(label)?.try_into().map(Digest).map_err(wrong)
    }

    fn finish(self) -> Result<(), Failure> {
        let Some((label, _)) = self.0.first() else { return Ok(()) };
        Err(Reason::UnknownClaim.because(format!("{:.60} is not in AIR v1", format!("{label:?}"))))
    }
}
