//! The Relying Party's duties: from a signed result to the one key that a reply may be sealed to.

mod kbs;
mod outside;

use std::fmt;

pub use kbs::bind_kbs;
pub use outside::{authenticate_ear, authenticate_issued};

use crate::{
    Bytes, Code, Digest, Namespace, Result, Timestamp,
    appraisal::Appraisal,
    audit::{self, Record},
    ensure,
    key_binding::{KeyBinding, Usage},
    recipient::Recipient,
    release::{Operation, ReceivedRequest},
    result::{Outcome, SignedResult},
    session::OpenSession,
    wimse,
};

/// Who vouches for a guest. Only the first needs no `--accept` on a key.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Origin {
    /// This deployment's Verifier, in an ECA renewal.
    Renewal,
    /// This deployment's Verifier, in Trustee's handshake.
    Kbs,
    /// The outside Verifier that is configured under this name.
    Issuer(String),
}

/// A request from the holder of a current result. Only this module makes one.
#[derive(Debug)]
pub struct Holder {
    origin: Origin,
    identity: String,
    namespace: Namespace,
    appraisal: Appraisal,
    operations: Vec<Operation>,
    vouched: Vouched,
    /// The session and the key that the request names.
    named: (Bytes, Digest),
}

/// What the result says of the transaction.
#[derive(Debug, Default)]
struct Vouched {
    /// `None` if the result's format has no audience.
    audiences: Option<Vec<String>>,
    nonces: Vec<Bytes>,
    key_bindings: Vec<KeyBinding>,
}

/// A key that an appraised guest bound to this session, with what it asks for. Only this module makes one.
#[derive(Debug)]
pub struct BoundKey {
    holder: Holder,
    /// `None` if the handshake that bound the key has spent it.
    session: Option<OpenSession>,
    key: Recipient,
}

/// Establishes who is asking. Until this passes, the sender may be anyone who saw the result go by.
pub fn authenticate(received: ReceivedRequest, result: SignedResult, now: Timestamp) -> Result<Holder> {
    let result = result.into_claims();
    result.check_current(now)?;
    let Outcome::Renewed(renewed) = result.outcome else {
        return Err(Code::RenewalRequired.because("a bootstrap result binds no key"));
    };
    ensure!(
        received.signed_by(&renewed.cnf),
        PossessionInvalid,
        "the request is not signed by the result's cnf key"
    );
    let request = received.request;
    Ok(Holder {
        origin: Origin::Renewal,
        identity: result.subject,
        namespace: renewed.namespace,
        appraisal: renewed.appraisal,
        operations: request.operations,
        vouched: Vouched {
            audiences: Some(vec![renewed.audience]),
            nonces: vec![renewed.nonce],
            key_bindings: renewed.key_bindings,
        },
        named: (request.session_id, request.recipient),
    })
}

/// Checks that the result was made for this Relying Party, this session and the key that is named.
///
/// `remembered` is the value of that key from an earlier exchange, for a claim that has only its hash.
pub fn bind(
    holder: Holder,
    session: OpenSession,
    audience: &str,
    remembered: Option<&[u8]>,
) -> Result<BoundKey> {
    let (vouched, (session_id, recipient), current) = (&holder.vouched, &holder.named, session.get());
    let is_for_us = vouched.audiences.as_ref().is_none_or(|named| named.iter().any(|name| name == audience));
    ensure!(is_for_us, AudienceMismatch, "the result is for another Relying Party");

    // Key diversion: a key that the hardware did not vouch for, or vouched for to another end.
    let mut claims = Vec::new();
    for claim in &vouched.key_bindings {
        if claim.key_hash()? == *recipient {
            claims.push(claim);
        }
    }
    ensure!(!claims.is_empty(), KeyMismatch, "the result does not bind the key that the request names");
    claims.retain(|claim| claim.usage == Usage::DISTRIBUTION);
    ensure!(!claims.is_empty(), UsageMismatch, "the key is not bound for key distribution");

    // Replay: a good result from another time.
    let claim = claims.into_iter().find(|claim| claim.session_id == current.id && *session_id == current.id);
    let claim = claim.ok_or_else(|| Code::SessionMismatch.because("the key is bound to another session"))?;
    ensure!(
        vouched.nonces.contains(&current.nonce),
        NonceMismatch,
        "the result does not echo this session's nonce"
    );

    wimse::check_attested(&holder.operations, &vouched.key_bindings, &current.id)?;
    let key = claim.recipient(remembered)?;
    Ok(BoundKey { holder, session: Some(session), key })
}

impl Origin {
    /// How the audit log names the guest with this identity.
    pub fn actor(&self, identity: &str) -> String {
        match self {
            Self::Renewal => format!("identity:{identity}"),
            other => format!("{other}:{identity}"),
        }
    }
}

impl fmt::Display for Origin {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Renewal => f.write_str("renewal"),
            Self::Kbs => f.write_str("kbs"),
            Self::Issuer(name) => write!(f, "issuer:{name}"),
        }
    }
}

impl Holder {
    /// Who vouches for it.
    pub fn origin(&self) -> &Origin {
        &self.origin
    }

    /// The hash of the key that its request names, with the key's value if the result has that.
    pub fn named_key(&self) -> (Digest, Option<&Bytes>) {
        let mut values = self.vouched.key_bindings.iter().filter_map(|claim| claim.value.as_ref());
        (self.named.1, values.find(|value| Digest::of(value) == self.named.1))
    }

    /// The guest's ECA identity, or whatever else its origin knows it by.
    pub fn identity(&self) -> &str {
        &self.identity
    }

    /// The namespace that it belongs to.
    pub fn namespace(&self) -> &Namespace {
        &self.namespace
    }

    /// What the Verifier found.
    pub fn appraisal(&self) -> &Appraisal {
        &self.appraisal
    }

    /// What it asks for.
    pub fn operations(&self) -> &[Operation] {
        &self.operations
    }

    /// The audit record of releasing one of its operations.
    pub fn record(&self, operation: &Operation, now: Timestamp) -> Record {
        let actor = self.origin.actor(&self.identity);
        let mut record =
            Record::new(now, Some(self.namespace()), &actor, operation.label(), audit::Outcome::Released);
        (record.key, record.version) =
            operation.target().map_or((None, None), |(key, version)| (Some(key), version));
        record.context = operation.particulars();
        record.appraised(self.appraisal())
    }
}

impl BoundKey {
    /// Who bound the key.
    pub fn holder(&self) -> &Holder {
        &self.holder
    }

    /// `pk_attester`, and the session that a release to it will spend.
    pub fn into_parts(self) -> (Recipient, Option<OpenSession>) {
        (self.key, self.session)
    }
}
