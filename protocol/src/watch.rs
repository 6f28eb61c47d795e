//! A guest's wait for news of the keys that it holds. The broker answers when it has some, or when the wait is over.

use serde::{Deserialize, Serialize};

use crate::{
    Bytes, Result, Timestamp, cbor,
    cose::{self, Envelope},
    crypto::{SigningKey, VerifyingKey},
    ensure, limits,
};

const CONTEXT: &[u8] = b"keyvouch/v1/watch";
/// Seconds that the broker holds a request at most, which is less than a proxy's patience.
pub const LONGEST_WAIT: u64 = 10;

/// The payload of `POST /v1/watch`.
#[derive(Clone, Debug, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct WatchRequest {
    /// The guest's latest result.
    pub result: Bytes,
    /// The `id` and `revision` of each item that it holds. It can so watch only what it was given.
    pub held: Vec<(String, u32)>,
    /// Seconds to wait.
    pub wait: u64,
    /// When it was sent.
    pub timestamp: Timestamp,
    /// Random, so that the signed reply cannot be a replay.
    pub nonce: Bytes,
}

/// The reply.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "kebab-case")]
pub enum Notice {
    /// Nothing has changed.
    Quiet,
    /// A key was rotated, or its state or rules changed. Ask for it again.
    KeyChanged,
    /// The result is half spent, or its identity or a reference no longer stands. Attest again.
    #[serde(other)]
    Attest,
}

impl WatchRequest {
    /// Signs the request with the `cnf` key.
    pub fn sign(&self, cnf: &SigningKey) -> Vec<u8> {
        cose::sign(cnf, &cnf.public().0, CONTEXT, cbor::encode(self))
    }

    /// A recent request within its limits, and the key that signed it. Nobody has vouched for that key yet.
    pub fn parse(bytes: &[u8], now: Timestamp) -> Result<(Self, VerifyingKey)> {
        let envelope = Envelope::parse(bytes)?;
        let request: Self = cbor::decode(envelope.unverified_payload())?;
        ensure!(
            request.held.len() <= limits::BATCH,
            LimitExceeded,
            "a guest watches at most {} keys",
            limits::BATCH
        );
        let sent = request.timestamp;
        ensure!(
            sent.is_within(limits::CLOCK_SKEW, now),
            TimeExpired,
            "the request is dated {sent}, and it is {now}"
        );
        let signer =
            envelope.kid().try_into().ok().map(VerifyingKey).filter(|key| envelope.signed_by(key, CONTEXT));
        Ok((
            request,
            signer
                .ok_or_else(|| crate::Code::PossessionInvalid.because("the request's signature is wrong"))?,
        ))
    }
}
