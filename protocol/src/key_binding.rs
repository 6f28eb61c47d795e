//! The key-binding claim, which ties a public key to one session and one use.

use serde::{Deserialize, Serialize};

use crate::{Bytes, Code, Digest, Result, ensure, hpke, recipient::Recipient};

/// `kb-key-type` of a raw public key, given as a COSE_Key, a JWK or a SubjectPublicKeyInfo.
pub const RAW_PUBLIC_KEY: u8 = 1;
/// `kb-key-type` of an X.509 certificate in DER.
pub const X509_CERTIFICATE: u8 = 2;
/// `kb-key-type` of a C509 certificate.
pub const C509_CERTIFICATE: u8 = 3;

/// What a bound key may be used for.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Usage(pub u8);

impl Usage {
    /// Keys are sealed to it.
    pub const DISTRIBUTION: Self = Self(1);
    /// It is one side of a key agreement.
    pub const AGREEMENT: Self = Self(2);
    /// It proves a workload's identity. This number is from the private range.
    pub const WORKLOAD_IDENTITY: Self = Self(128);
    /// It signs inference receipts. This number is from the private range.
    pub const RECEIPT: Self = Self(129);
}

/// One claim, as it stands in renewal Evidence and in the result.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct KeyBinding {
    /// How the key is encoded.
    #[serde(rename = "kb-key-type")]
    pub key_type: u8,
    /// The encoded key.
    #[serde(rename = "kb-key-value", default, skip_serializing_if = "Option::is_none")]
    pub value: Option<Bytes>,
    /// The SHA-256 of the encoded key.
    #[serde(rename = "kb-key-hash", default, skip_serializing_if = "Option::is_none")]
    pub hash: Option<Digest>,
    /// The Relying Party's session.
    #[serde(rename = "kb-session-id")]
    pub session_id: Bytes,
    /// What the key is for.
    #[serde(rename = "kb-usage")]
    pub usage: Usage,
}

impl KeyBinding {
    /// Binds `key` for key distribution in one session.
    pub fn for_distribution(key: &hpke::PublicKey, session_id: &Bytes) -> Self {
        Self::raw(key.to_cose(), session_id, Usage::DISTRIBUTION)
    }

    /// Binds a key, given as a COSE_Key, for one use in one session.
    pub fn raw(value: Bytes, session_id: &Bytes, usage: Usage) -> Self {
        let hash = Some(Digest::of(&value));
        Self { key_type: RAW_PUBLIC_KEY, hash, value: Some(value), session_id: session_id.clone(), usage }
    }

    /// The hash that names the key. The claim needs a value or a hash, and they must agree.
    pub fn key_hash(&self) -> Result<Digest> {
        let computed = self.value.as_deref().map(Digest::of);
        let agree = computed.zip(self.hash).is_none_or(|(computed, claimed)| computed == claimed);
        ensure!(agree, KeyClaimInvalid, "kb-key-hash is not the hash of kb-key-value");
        computed
            .or(self.hash)
            .ok_or_else(|| Code::KeyClaimInvalid.because("the claim has neither a value nor a hash"))
    }

    /// The key, as one that secrets can be sealed to. `remembered` stands in for a value that was left out.
    pub fn recipient(&self, remembered: Option<&[u8]>) -> Result<Recipient> {
        let remembered = remembered.filter(|value| Some(Digest::of(value)) == self.hash);
        let missing =
            || Code::KeyValueRequired.because("the claim has only the hash of a key that is not known here");
        let value = self.value.as_deref().or(remembered).ok_or_else(missing)?;
        let key = match self.key_type {
            RAW_PUBLIC_KEY => Recipient::from_raw(value),
            X509_CERTIFICATE => Recipient::from_x509(value),
            C509_CERTIFICATE => Recipient::from_c509(value),
            other => Err(Code::KeyClaimInvalid.because(format!("kb-key-type {other} is not supported"))),
        };
        key.map_err(|error| {
            if error.code == Code::UsageMismatch { error } else { error.as_code(Code::KeyClaimInvalid) }
        })
    }
}
