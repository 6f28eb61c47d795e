//! Reading an EAR: a JWT or a COSE_Sign1, with the current claim names or the older dotted ones.

use std::collections::BTreeMap;

use serde::{Deserialize, Deserializer, de::Error as _};
use serde_json::Value;

use super::labels;
use crate::{
    Code, Result, Timestamp,
    appraisal::{Tier, Vector},
    cbor, crypto, ensure,
    foreign::{ForeignEnvelope, ForeignKey},
    json,
    jws::Jws,
    limits,
};

/// The claims of an EAR. A claim under both its names is refused, and an unknown one is ignored.
#[derive(Debug, Deserialize)]
pub struct Ear {
    /// Which revision of the format it follows.
    #[serde(rename = "eat_profile")]
    pub profile: String,
    /// Who made it, by its own account.
    #[serde(rename = "ear_verifier_id", alias = "ear.verifier-id")]
    pub verifier: BTreeMap<String, Value>,
    /// Seconds since 1970, which EAT forbids to write as a float.
    pub iat: u64,
    /// Likewise.
    pub nbf: Option<u64>,
    /// Likewise.
    pub exp: Option<u64>,
    /// The attester, if the issuer names it.
    pub sub: Option<String>,
    /// The Relying Parties that it is for. EAR itself has no such claim.
    #[serde(default, deserialize_with = "one_or_many")]
    pub aud: Vec<String>,
    /// The key whose holder may present it, as RFC 7800 writes that.
    pub cnf: Option<Value>,
    /// The verdict on the whole.
    #[serde(default, rename = "ear_status", alias = "ear.status")]
    status: Option<Status>,
    /// An appraisal for each part of the attester. Never empty.
    pub submods: BTreeMap<String, Submod>,
}

/// One appraisal.
#[derive(Debug, Deserialize)]
pub struct Submod {
    #[serde(rename = "ear_status", alias = "ear.status")]
    status: Status,
    /// The AR4SI claims. A value of 0 says nothing.
    #[serde(default, rename = "ear_trustworthiness_vector", alias = "ear.trustworthiness-vector")]
    pub vector: Vector,
    /// The policies that the issuer applied.
    #[serde(default, rename = "ear_appraisal_policy_ids", alias = "ear.appraisal-policy-id")]
    #[serde(deserialize_with = "one_or_many")]
    pub policy_ids: Vec<String>,
    /// The nonces in the Evidence, as the issuer wrote them. The one at the top of an EAR is only the requester's.
    #[serde(default, rename = "eat_nonce", deserialize_with = "one_or_many")]
    pub nonces: Vec<String>,
    /// What the Evidence said.
    #[serde(default, rename = "ear_attester_claims", alias = "ear.veraison.annotated-evidence")]
    pub attester_claims: Value,
    /// What the issuer adds.
    #[serde(default, rename = "ear_verifier_claims", alias = "ear.veraison.policy-claims")]
    pub verifier_claims: Value,
    ear_verified_attester_key: Option<String>,
    #[serde(default, rename = "ear.veraison.key-attestation")]
    key_attestation: Value,
}

#[derive(Clone, Copy, Debug)]
struct Status(Tier);

/// An EAR that a configured key signed. It may still be expired, or affirm nothing.
#[derive(Debug)]
pub struct SignedEar(Ear);

impl SignedEar {
    /// Checks that one of `keys` signed a JWT or a COSE_Sign1. No key is ever taken from the token.
    pub fn verify(token: &[u8], keys: &[ForeignKey]) -> Result<Self> {
        let foreign = || Code::ResultInvalid.because("the EAR is not signed by a trusted key");
        let read = || match str::from_utf8(token) {
            Ok(text) => Ear::from_json(Jws::parse(text.trim())?.payload_signed_by(keys).ok_or_else(foreign)?),
            Err(_) => {
                Ear::from_cbor(ForeignEnvelope::parse(token)?.payload_signed_by(keys).ok_or_else(foreign)?)
            }
        };
        read().map(Self).map_err(|error| error.as_code(Code::ResultInvalid))
    }

    /// What the issuer said.
    pub fn claims(&self) -> &Ear {
        &self.0
    }
}

impl Ear {
    /// Reads unsigned claims in JSON.
    pub fn from_json(bytes: &[u8]) -> Result<Self> {
        let ear: Self = json::decode(bytes).map_err(|error| error.about("the EAR"))?;
        ensure!(!ear.submods.is_empty(), Malformed, "the EAR has no appraisal");
        Ok(ear)
    }

    /// Reads unsigned claims in CBOR.
    pub fn from_cbor(bytes: &[u8]) -> Result<Self> {
        Self::from_json(json::encode(&labels::to_json(&cbor::decode(bytes)?)?).as_bytes())
    }

    /// Refuses an EAR outside its validity. One without `exp` never expires, so freshness has to come from a nonce.
    pub fn check_current(&self, now: Timestamp) -> Result<()> {
        let from = Timestamp(self.iat.max(self.nbf.unwrap_or(0)));
        ensure!(
            from.minus(limits::CLOCK_SKEW) <= now,
            ResultExpired,
            "the EAR is valid from {from}, and it is {now}"
        );
        let until = self.exp.map_or(Timestamp(u64::MAX), Timestamp);
        ensure!(now < until, ResultExpired, "the EAR expired at {until}");
        Ok(())
    }

    /// The worst verdict anywhere in it.
    pub fn status(&self) -> Tier {
        self.submods
            .values()
            .map(Submod::status)
            .chain(self.status.map(|status| status.0))
            .max()
            .unwrap_or(Tier::None)
    }
}

impl Submod {
    /// Its status, or its vector's worst claim if that is worse.
    pub fn status(&self) -> Tier {
        self.vector
            .values()
            .filter(|value| **value != 0)
            .copied()
            .map(Tier::of)
            .fold(self.status.0, Tier::max)
    }

    /// The key that the attester proved, as a SubjectPublicKeyInfo or a certificate in DER.
    pub fn attester_key(&self) -> Option<Vec<u8>> {
        match &self.ear_verified_attester_key {
            Some(text) => pem::parse(text).ok().map(pem::Pem::into_contents),
            None => crypto::from_any_base64(self.key_attestation["akpub"].as_str()?),
        }
    }

    /// Whether the Evidence carried `nonce`.
    pub fn echoes(&self, nonce: &[u8]) -> bool {
        self.nonces.iter().any(|text| crypto::from_any_base64(text).as_deref() == Some(nonce))
    }
}

impl<'de> Deserialize<'de> for Status {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        let written = Value::deserialize(deserializer)?;
        let tiers = [
            ("affirming", 2, Tier::Affirming),
            ("none", 0, Tier::None),
            ("incomplete", 127, Tier::None),
            ("warning", 32, Tier::Warning),
            ("contraindicated", 96, Tier::Contraindicated),
        ];
        let found = tiers.into_iter().find(|(name, number, _)| written == *name || written == *number);
        found.map(|(.., tier)| Self(tier)).ok_or_else(|| D::Error::custom("unknown status"))
    }
}

fn one_or_many<'de, D: Deserializer<'de>>(deserializer: D) -> Result<Vec<String>, D::Error> {
    match Value::deserialize(deserializer)? {
        Value::String(one) => Ok(vec![one]),
        many => Vec::deserialize(many).map_err(D::Error::custom),
    }
}
