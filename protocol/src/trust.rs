//! The set of working keys, signed by the deployment key whose hash guests pin.

use serde::{Deserialize, Serialize};

use crate::{
    Bytes, Code, Digest, Result, Timestamp, cbor,
    cose::{self, Envelope},
    crypto::{SigningKey, VerifyingKey},
    ensure,
    wimse::TrustDomain,
};

const CONTEXT: &[u8] = b"keyvouch/v1/trust";

/// Seconds for which a client may keep a key set.
pub const LIFETIME: u64 = 3600;

/// How results name a deployment, as their issuer or their audience.
pub fn deployment_name(pin: &Digest) -> String {
    format!("urn:keyvouch:{pin}")
}

/// What a deployment says about itself.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct KeySet {
    /// Grows whenever the keys change.
    pub serial: u64,
    /// From this time on the set must be fetched again.
    pub expires: Timestamp,
    /// The client's nonce, so that an old set cannot be replayed.
    pub nonce: Bytes,
    /// Whether the deployment counts simulated Evidence as hardware.
    pub dev: bool,
    /// Keys that sign Attestation Results and nothing else.
    pub result_keys: Vec<VerifyingKey>,
    /// Keys that sign replies and refusals.
    pub reply_keys: Vec<VerifyingKey>,
    /// The authority in its workloads' names.
    pub trust_domain: TrustDomain,
    /// Keys that sign their tokens, as DER SubjectPublicKeyInfos.
    pub token_keys: Vec<Bytes>,
    /// The COSE_Key to seal a service-account token to, if the deployment takes those.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub enrolment_key: Option<Bytes>,
}

impl KeySet {
    /// The broker's time when it signed.
    pub fn signed_at(&self) -> Timestamp {
        self.expires.minus(LIFETIME)
    }

    /// Signs the set. The envelope's key id is the deployment key itself.
    pub fn sign(&self, deployment: &SigningKey) -> Vec<u8> {
        cose::sign(deployment, &deployment.public().0, CONTEXT, cbor::encode(self))
    }
}

/// A key set that is fresh and signed under a pin.
#[derive(Clone, Debug)]
pub struct Trust {
    pin: Digest,
    keys: KeySet,
}

impl Trust {
    /// Checks a reply to `GET /v1/trust`.
    pub fn verify(bytes: &[u8], pins: &[Digest], nonce: &[u8], now: Timestamp) -> Result<Self> {
        let invalid = |_| Code::TrustInvalid.because("the answer is not a Keyvouch key set");
        let envelope = Envelope::parse(bytes).map_err(invalid)?;
        let pin = Digest::of(envelope.kid());
        ensure!(pins.contains(&pin), PinMismatch, "the broker's deployment key matches no configured pin");
        let signed =
            envelope.kid().try_into().is_ok_and(|key| envelope.signed_by(&VerifyingKey(key), CONTEXT));
        ensure!(signed, TrustInvalid, "the key set is not signed by the pinned key");
        let keys: KeySet = cbor::decode(envelope.unverified_payload()).map_err(invalid)?;
        ensure!(
            *keys.nonce == *nonce,
            TrustInvalid,
            "the key set answers another request, so it is a replay"
        );
        ensure!(now < keys.expires, ClockSkew, "it is {now} here, and {} at the broker", keys.signed_at());
        Ok(Self { pin, keys })
    }

    /// The pin that matched.
    pub fn pin(&self) -> Digest {
        self.pin
    }

    /// The working keys.
    pub fn keys(&self) -> &KeySet {
        &self.keys
    }
}
