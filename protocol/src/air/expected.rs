//! Layer 4: what this verifier expects.

use std::collections::BTreeSet;

use super::{Claims, Failure, Platform, SecurityMode, failure::require};
use crate::{Bytes, Digest, Timestamp, limits};

/// What a receipt has to say. As AIR has it, a check whose field is unset is skipped.
#[derive(Clone, Debug, Default)]
#[non_exhaustive]
pub struct Expected {
    /// Its greatest age, in seconds. This also refuses one from more than a minute in the future.
    pub max_age: Option<u64>,
    /// The client's nonce.
    pub nonce: Option<Bytes>,
    /// The hash of the model.
    pub model_hash: Option<Digest>,
    /// The name of the model.
    pub model_id: Option<String>,
    /// The platform.
    pub platform: Option<Platform>,
    /// The ids of receipts that were accepted before.
    pub seen: BTreeSet<[u8; 16]>,
    /// The hash of what was sent.
    pub request_hash: Option<Digest>,
    /// The hash of what came back.
    pub response_hash: Option<Digest>,
    /// The hash of the attestation document.
    pub attestation_doc_hash: Option<Digest>,
    /// Exactly this mode.
    pub security_mode: Option<SecurityMode>,
    /// Whether to refuse `evaluation`, as a production verifier does.
    pub production: bool,
}

macro_rules! same {
    ($expected:expr, $seen:expr, $reason:ident) => {
        if let Some(expected) = &$expected {
            require!(*expected == $seen, $reason, "expected {expected:?}, seen {:?}", $seen);
        }
    };
}

impl Expected {
    pub(super) fn check(&self, claims: &Claims, now: Timestamp) -> Result<(), Failure> {
        if let Some(max_age) = self.max_age {
            let issued = claims.issued_at;
            require!(now.minus(max_age) <= issued, TimestampStale, "it is from {issued}, and it is {now}");
            require!(
                issued <= now.plus(limits::CLOCK_SKEW),
                TimestampFuture,
                "it is from {issued}, and it is {now}"
            );
        }
        match &claims.nonce {
            Some(nonce) => same!(self.nonce, *nonce, NonceMismatch),
            None => require!(self.nonce.is_none(), NonceMissing, "it has no nonce"),
        }
        same!(self.model_hash, claims.model_hash, ModelHashMismatch);
        same!(self.model_id, claims.model_id, ModelIdMismatch);
        let named = |platform: Platform| crate::json::encode(&platform).replace('"', "");
        same!(self.platform.map(named), named(claims.measurements.platform), PlatformMismatch);
        require!(!self.seen.contains(&claims.id), ReplayCti, "it was presented before");
        same!(self.request_hash, claims.request_hash, RequestHashMismatch);
        same!(self.response_hash, claims.response_hash, ResponseHashMismatch);
        same!(self.attestation_doc_hash, claims.attestation_doc_hash, AttestationDocHashMismatch);
        same!(self.security_mode, claims.security_mode, SecurityModeMismatch);
        require!(
            !self.production || claims.security_mode == SecurityMode::Production,
            EvaluationModeRejected,
            "it is from a simulated or debug guest"
        );
        Ok(())
    }
}
