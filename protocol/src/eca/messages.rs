//! The bootstrap's three artifacts, and the requests and replies that carry them.

use serde::{Deserialize, Serialize};

use super::EnrolmentId;
use crate::{Bytes, Result, Timestamp, cbor::Labelled, ensure};

pub(super) const HPKE_INFO: &[u8] = b"ECA/v1/hpke";
pub(super) const ENC_LEN: usize = 32;
const PROFILE: &str = "urn:ietf:params:eat:profile:eca-v1";
const INTENDED_USE: &str = "attestation";

/// The body of `POST /v1/bootstrap/phase1`.
#[derive(Clone, Debug, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct Phase1 {
    /// The enrolment.
    pub id: EnrolmentId,
    /// ECA's Phase 1 payload.
    pub payload: Bytes,
    /// Its MAC under BF and IF.
    pub mac: Bytes,
}

/// The reply to Phase 1. ECA leaves Phase 2 unauthenticated; the signed reply around it closes that gap.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Phase2Reply {
    /// ECA's Phase 2 artifact.
    pub phase2: Bytes,
}

/// The body of `POST /v1/bootstrap/phase3`.
#[derive(Clone, Debug, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct Phase3 {
    /// The enrolment.
    pub id: EnrolmentId,
    /// ECA's signed Evidence.
    pub evidence: Bytes,
}

/// The reply to Phase 3 and to a renewal.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct ResultReply {
    /// The Attestation Result.
    pub result: Bytes,
}

#[derive(Serialize, Deserialize)]
pub(super) struct Phase2Payload {
    #[serde(rename = "C")]
    pub(super) ciphertext: String,
    pub(super) vnonce: String,
}

/// The claims of Phase 3. ECA gives several of these labels other types than RFC 9711 does.
pub(super) struct Eat {
    pub(super) id: String,
    pub(super) expires: Timestamp,
    pub(super) not_before: Timestamp,
    pub(super) issued_at: Timestamp,
    pub(super) vnonce: String,
    pub(super) identity: String,
    pub(super) ihb: String,
    pub(super) proof: String,
}

impl Eat {
    pub(super) fn encode(&self) -> Vec<u8> {
        Labelled::default()
            .with(2, &self.id)
            .with(4, &self.expires)
            .with(5, &self.not_before)
            .with(6, &self.issued_at)
            .with(10, &self.vnonce)
            .with(256, &self.identity)
            .with(265, &PROFILE)
            .with(273, &self.ihb)
            .with(274, &self.proof)
            .with(275, &INTENDED_USE)
            .encode()
    }

    /// `exp`, `nbf` and `iat`, which are judged before the rest is read.
    pub(super) fn times(claims: &Labelled) -> Result<[Timestamp; 3]> {
        Ok([claims.required(4)?, claims.required(5)?, claims.required(6)?])
    }

    pub(super) fn decode(claims: &Labelled) -> Result<Self> {
        ensure!(claims.required::<String>(265)? == PROFILE, Malformed, "claim 265 names another profile");
        ensure!(!claims.required::<String>(275)?.is_empty(), Malformed, "claim 275 is empty");
        let encoded = |label: i64, len: usize, alphabet: fn(&u8) -> bool| -> Result<String> {
            let text: String = claims.required(label)?;
            let fits = text.len() == len && text.as_bytes().iter().all(alphabet);
            ensure!(fits, Malformed, "claim {label} has the wrong length or encoding");
            Ok(text)
        };
        let hex = |byte: &u8| matches!(byte, b'0'..=b'9' | b'a'..=b'f');
        let b64u = |byte: &u8| byte.is_ascii_alphanumeric() || b"-_".contains(byte);
        let [expires, not_before, issued_at] = Self::times(claims)?;
        Ok(Self {
            id: claims.required(2)?,
            expires,
            not_before,
            issued_at,
            vnonce: encoded(10, 22, b64u)?,
            identity: encoded(256, 64, hex)?,
            ihb: encoded(273, 64, hex)?,
            proof: encoded(274, 43, b64u)?,
        })
    }
}
