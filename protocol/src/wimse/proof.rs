//! Proof that the sender of a request holds its WIT's key.

use super::{Message, Wit, field, signature, wpt};
use crate::{Code, Result, Timestamp, ensure, limits};

/// Seconds for which our own proofs hold: long enough for a backend whose clock is ahead.
pub(super) const LIFETIME: u64 = 2 * limits::CLOCK_SKEW;
/// The most seconds by which an accepted proof's expiry, or a result's, lies ahead.
pub const PROOF_WINDOW: u64 = 300 + limits::CLOCK_SKEW;

/// How a request proves possession.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
pub enum ProofKind {
    /// A WPT in `Workload-Proof-Token`, as in wpt-01. It covers neither the method, the query nor the body.
    #[default]
    Wpt,
    /// The same in `Authorization: WPT`, as in wpt-02.
    Authorization,
    /// An RFC 9421 signature, which covers all three.
    Signature,
}

impl ProofKind {
    /// The kind that a request is held to.
    pub fn of(request: &Message) -> Self {
        match request.authorization(wpt::SCHEME) {
            Ok(Some(_)) => Self::Authorization,
            _ if !request.has(field::WPT) && request.has(field::SIGNATURE_INPUT) => Self::Signature,
            _ => Self::Wpt,
        }
    }
}

impl std::str::FromStr for ProofKind {
    type Err = crate::Error;

    fn from_str(text: &str) -> Result<Self> {
        match text {
            "wpt" => Ok(Self::Wpt),
            "authorization" => Ok(Self::Authorization),
            "signature" => Ok(Self::Signature),
            _ => Err(Code::BadInput.because("the proofs are wpt, authorization and signature")),
        }
    }
}

/// A request from the holder of a WIT's key. Only [`prove`] makes one.
#[derive(Debug)]
pub struct Proven {
    wit: Wit,
    id: String,
}

/// Checks the request's one proof, which has to cover any attestation field.
///
/// After a signature, [`signature::check_body`] is still due.
pub fn prove(request: &Message, wit: Wit, origin: &str, now: Timestamp) -> Result<Proven> {
    let id = match ProofKind::of(request) {
        ProofKind::Wpt | ProofKind::Authorization => wpt::verify(request, &wit, origin, now),
        ProofKind::Signature => signature::verify(request, wit.key(), origin, now),
    };
    let id = id.map_err(|error| match error.code {
        Code::AttestationInvalid => error,
        _ => error.as_code(Code::ProofInvalid).about("the proof"),
    })?;
    ensure!((1..=limits::OPAQUE).contains(&id.len()), ProofInvalid, "the proof's id is empty or too long");
    Ok(Proven { wit, id })
}

impl Proven {
    /// The WIT.
    pub fn wit(&self) -> &Wit {
        &self.wit
    }

    /// The WPT's `jti`, or the signature's `nonce`.
    pub fn id(&self) -> &str {
        &self.id
    }
}

/// A proof that lasted longer would outlive the memory of its id.
pub(super) fn check_expiry(expires: Timestamp, now: Timestamp) -> Result<()> {
    ensure!(now < expires, ProofInvalid, "it expired at {expires}");
    ensure!(expires <= now.plus(PROOF_WINDOW), ProofInvalid, "it lasts until {expires}, which is too long");
    Ok(())
}
