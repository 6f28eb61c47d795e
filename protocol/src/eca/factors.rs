//! ECA's factors, and everything derived from them. Derived keys are wiped when they drop.

use std::{fmt, str::FromStr};

use serde::{Deserialize, Serialize};

use crate::{
    Code, Digest, Error, Result, Secret,
    crypto::{self, SigningKey, VerifyingKey},
    error::serde_as_text,
    hpke::{PrivateKey, Suite},
};

/// The id of one enrolment and its bootstrap: ECA's `eca_uuid`.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct EnrolmentId(pub [u8; 16]);

impl EnrolmentId {
    /// A random UUID.
    pub fn generate() -> Self {
        Self(uuid::Builder::from_random_bytes(crypto::random()).into_uuid().into_bytes())
    }
}

impl fmt::Display for EnrolmentId {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        uuid::Uuid::from_bytes(self.0).fmt(f)
    }
}

impl FromStr for EnrolmentId {
    type Err = Error;

    fn from_str(text: &str) -> Result<Self> {
        let id = uuid::Uuid::try_parse(text).map_err(|_| Code::Malformed.because("the id is not a UUID"))?;
        Ok(Self(id.into_bytes()))
    }
}

serde_as_text!(EnrolmentId);

/// BF: public. Its length is fixed, because ECA joins it to the other factors with no prefix.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct BindingFactor(#[serde(with = "serde_bytes")] pub [u8; 16]);

/// What enrolment gives to the Verifier and to one instance.
#[derive(Debug)]
pub struct Factors {
    /// The procedure's id.
    pub id: EnrolmentId,
    /// BF.
    pub binding: BindingFactor,
    /// IF. The public IHB lets anyone test guesses at it, so it has to be random.
    pub instance: Secret,
}

/// What the Verifier releases in Phase 2.
#[derive(Debug, PartialEq, Eq)]
pub struct ValidatorFactor {
    /// VF.
    pub value: Secret,
    /// `vnonce`.
    pub nonce: [u8; 16],
}

impl Factors {
    /// Fresh factors, with 256 random bits of IF.
    pub fn generate() -> Self {
        let (id, binding) = (EnrolmentId::generate(), BindingFactor(crypto::random()));
        Self { id, binding, instance: Secret::random(crypto::KEY_LEN) }
    }

    /// id, BF and IF, joined.
    pub fn to_secret(&self) -> Secret {
        Secret::joined(&[&self.id.0, &self.binding.0, self.instance.expose()])
    }

    /// The inverse of [`Factors::to_secret`].
    pub fn from_bytes(bytes: &[u8]) -> Option<Self> {
        let (id, rest) = bytes.split_first_chunk()?;
        let (binding, instance) =
            rest.split_first_chunk().filter(|(_, instance)| instance.len() == crypto::KEY_LEN)?;
        Some(Self {
            id: EnrolmentId(*id),
            binding: BindingFactor(*binding),
            instance: Secret::joined(&[instance]),
        })
    }

    /// Pattern C: mixes an artifact's digest into the IF, so that the credential alone is not enough.
    #[must_use]
    pub fn with_artifact(self, artifact: &Digest) -> Self {
        Self { instance: crypto::derive(&self.instance, &artifact.0, b"keyvouch/v1/artifact"), ..self }
    }

    /// Proves the IF for one enrolment or renewal.
    pub fn prove(&self, procedure_id: &Digest) -> [u8; 32] {
        crypto::mac(&self.derive("keyvouch-proof", &self.instance), &[&procedure_id.0])
    }

    /// The Integrity Hash Beacon.
    pub(super) fn ihb(&self) -> Digest {
        Digest::of_parts(&[&self.binding.0, self.instance.expose()])
    }

    pub(super) fn phase1_mac(&self, payload: &[u8]) -> [u8; 32] {
        crypto::mac(&self.derive("auth", &self.instance), &[payload])
    }

    pub(super) fn kem_key(&self) -> PrivateKey {
        PrivateKey::from_raw(Suite::X25519, self.derive("encryption", &self.instance))
            .expect("any 32 bytes are an X25519 key")
    }

    pub(super) fn identity_key(&self, validator: &ValidatorFactor) -> SigningKey {
        SigningKey::derived(self.derive("composite-identity", &validator.value))
    }

    pub(super) fn binding_proof(&self, validator: &ValidatorFactor, key: &VerifyingKey) -> [u8; 32] {
        let bound = [self.id.to_string().as_bytes(), &self.ihb().0, &key.0, &validator.nonce].concat();
        crypto::mac(&self.derive("binding", &validator.value), &[&bound])
    }

    fn derive(&self, label: &str, factor: &Secret) -> Secret {
        let (salt, info) = (format!("ECA:salt:{label}:v1{}", self.id), format!("ECA:info:{label}:v1"));
        crypto::derive(&Secret::joined(&[&self.binding.0, factor.expose()]), salt.as_bytes(), info.as_bytes())
    }
}

impl ValidatorFactor {
    /// A fresh VF, bound to the IF as ECA requires.
    pub(super) fn generate(factors: &Factors) -> Self {
        let seed = Secret::joined(&[Secret::random(crypto::KEY_LEN).expose(), factors.instance.expose()]);
        let value = crypto::derive(&seed, factors.id.to_string().as_bytes(), b"keyvouch/v1/vf");
        Self { value, nonce: crypto::random() }
    }

    /// VF and `vnonce`, joined: the plaintext of Phase 2.
    pub fn to_secret(&self) -> Secret {
        Secret::joined(&[self.value.expose(), &self.nonce])
    }

    /// The inverse of [`ValidatorFactor::to_secret`].
    pub fn from_bytes(bytes: &[u8]) -> Option<Self> {
        let (value, nonce) = bytes.split_last_chunk().filter(|(value, _)| value.len() >= 16)?;
        Some(Self { value: Secret::joined(&[value]), nonce: *nonce })
    }
}
