//! The key-binding claim, which ties a public key to one session and one use.

use serde::{Deserialize, Serialize};

use crate::{Bytes, Code, Digest, Result, ensure, hpke};

/// `kb-key-type` of a raw public key, given as a COSE_Key.
pub const RAW_PUBLIC_KEY: u8 = 1;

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

    /// The key, as one that secrets can be sealed to.
    pub fn recipient(&self) -> Result<hpke::PublicKey> {
        ensure!(
            self.key_type == RAW_PUBLIC_KEY,
            KeyClaimInvalid,
            "kb-key-type {} is not supported",
            self.key_type
        );
        let missing = || Code::KeyValueRequired.because("the claim has only the key's hash");
        hpke::PublicKey::from_cose(self.value.as_ref().ok_or_else(missing)?)
            .map_err(|error| error.as_code(Code::KeyClaimInvalid))
    }
}
