//! Trustee's protocol, version 0.4.0: its handshake, and what we keep of one.

mod init_data;

use aws_lc_rs::digest::{SHA384, digest};
pub use init_data::InitData;
use serde::{Deserialize, Serialize};
use serde_json::Value;

use crate::{
    Code, Digest, Result, Timestamp,
    appraisal::Facts,
    crypto, ensure, json,
    recipient::{Jwk, Recipient},
    session::SessionKey,
};

/// Where its routes are.
pub const PREFIX: &str = "/kbs/v0";
/// The cookie that names a session.
pub const COOKIE: &str = "kbs-session-id";
/// Seconds that a cookie and a token last, as with Trustee.
pub const LIFETIME: u64 = 300;
const VERSION: &str = "0.4.0";
/// The first byte of a stored handshake. Its JSON follows, and then a MAC over both.
const STORED_VERSION: u8 = 1;

/// The body of `/auth`.
#[derive(Debug, Deserialize)]
pub struct Request {
    version: String,
    /// The kind of TEE, by Trustee's name for it.
    pub tee: String,
}

impl Request {
    /// Parses it, and refuses another version of the protocol.
    pub fn parse(body: &[u8]) -> Result<Self> {
        let request: Self = json::decode(body)?;
        let version = &request.version;
        ensure!(
            version == VERSION,
            Malformed,
            "the protocol version is {version:.20?}, and only {VERSION} is served"
        );
        Ok(request)
    }
}

/// The body of `/attest`.
#[derive(Debug, Deserialize)]
#[serde(rename_all = "kebab-case")]
pub struct Attestation {
    /// What the guest says that it was launched with.
    #[serde(default)]
    pub init_data: Option<InitData>,
    /// What the Evidence has to bind.
    pub runtime_data: RuntimeData,
    /// The Evidence.
    pub tee_evidence: TeeEvidence,
}

/// The nonce and the key. These fields, and those of the key, stand in canonical order (RFC 8785).
#[derive(Clone, Debug, Serialize, Deserialize)]
#[serde(rename_all = "kebab-case")]
pub struct RuntimeData {
    /// The devices' Evidence, which only the CPU's binds.
    #[serde(skip_deserializing, skip_serializing_if = "Option::is_none")]
    additional_evidence: Option<String>,
    /// The challenge.
    pub nonce: String,
    /// What resources are sealed to.
    pub tee_pubkey: Jwk,
}

/// Evidence in Trustee's forms.
#[derive(Debug, Deserialize)]
pub struct TeeEvidence {
    /// The CPU's.
    pub primary_evidence: Value,
    /// Nothing, or the JSON text of an object with each kind of device's.
    #[serde(default)]
    pub additional_evidence: String,
}

impl Attestation {
    /// What the CPU's report binds. A device's binds `runtime_data` alone.
    pub fn primary_runtime_data(&self) -> RuntimeData {
        let additional_evidence = Some(self.tee_evidence.additional_evidence.clone());
        RuntimeData { additional_evidence, ..self.runtime_data.clone() }
    }
}

impl RuntimeData {
    /// What the guest puts in its report.
    pub fn digest(&self) -> Vec<u8> {
        digest(&SHA384, json::encode(self).as_bytes()).as_ref().into()
    }
}

/// What a handshake proved. It is kept in the database, so that any replica can serve its cookie and its token.
#[derive(Debug, Serialize, Deserialize)]
pub struct Handshake {
    /// The hash of its session's id.
    pub id: Digest,
    /// When the Evidence was verified.
    pub issued_at: Timestamp,
    /// From this time on it is worthless.
    pub expires: Timestamp,
    /// What the Evidence showed.
    pub facts: Facts,
    /// The running instance, which an operator may have barred.
    pub instance: Option<Digest>,
    /// The key that the Evidence bound.
    pub key: Jwk,
    /// The claims under Trustee's names: the CPU's, and then each GPU's.
    pub annotated: Vec<Value>,
}

/// A handshake that this deployment's Verifier signed. It may have expired.
#[derive(Debug)]
pub struct SignedHandshake(Handshake, Recipient);

impl Handshake {
    /// Signs it for storage, which refuses a key that no JWE can be sealed to.
    ///
    /// Only this deployment's replicas read it back, so a MAC will do.
    pub fn sign(self, key: &SessionKey) -> Result<(SignedHandshake, Vec<u8>)> {
        let body = [&[STORED_VERSION], json::encode(&self).as_bytes()].concat();
        Ok((SignedHandshake::new(self)?, [&body[..], &key.handshake_tag(&body)].concat()))
    }

    /// These guests have no identity, so the audit log names the handshake.
    pub fn identity(&self) -> String {
        hex::encode(&self.id.0[..16])
    }
}

impl SignedHandshake {
    /// Checks that one of `keys` signed `bytes`.
    pub fn verify<'a>(bytes: &[u8], keys: impl IntoIterator<Item = &'a SessionKey>) -> Result<Self> {
        let foreign = || Code::ResultInvalid.because("the attestation is not this deployment's");
        let (body, tag) = bytes.split_last_chunk::<32>().ok_or_else(foreign)?;
        let is_ours = keys.into_iter().any(|key| crypto::same(&key.handshake_tag(body), tag));
        let (version, text) = body.split_first().filter(|_| is_ours).ok_or_else(foreign)?;
        // During an upgrade, the guest's next try may reach a replica that can read it.
        ensure!(*version == STORED_VERSION, Unavailable, "a newer replica stored the attestation");
        Self::new(serde_json::from_slice(text).map_err(|_| foreign())?)
    }

    fn new(handshake: Handshake) -> Result<Self> {
        let recipient = handshake.key.recipient()?;
        ensure!(matches!(recipient, Recipient::Jwe(_)), KeyClaimInvalid, "tee-pubkey names no algorithm");
        Ok(Self(handshake, recipient))
    }

    /// What it proved.
    pub fn get(&self) -> &Handshake {
        &self.0
    }

    pub(crate) fn recipient(&self) -> &Recipient {
        &self.1
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::Secret;

    #[test]
    fn a_newer_replicas_handshake_is_an_outage_and_no_denial() {
        let (key, body) = (SessionKey(Secret::random(32)), [STORED_VERSION + 1]);
        let stored = [&body[..], &key.handshake_tag(&body)].concat();
        assert_eq!(SignedHandshake::verify(&stored, [&key]).unwrap_err().code, Code::Unavailable);
    }
}
