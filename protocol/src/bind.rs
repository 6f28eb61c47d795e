//! The Relying Party's duties: from a signed result to the one key that a reply may be sealed to.

use crate::{
    Code, Namespace, Result, Timestamp,
    appraisal::Appraisal,
    audit::{self, Record},
    ensure, hpke,
    key_binding::Usage,
    release::{Operation, ReceivedRequest, ReleaseRequest},
    result::{Outcome, Renewed, SignedResult},
    session::OpenSession,
    wimse,
};

/// A request from the holder of a current, renewed result. Only [`authenticate`] makes one.
#[derive(Debug)]
pub struct Holder {
    identity: String,
    renewed: Box<Renewed>,
    request: ReleaseRequest,
}

/// A key that an appraised guest bound to this session, with what it asks for. Only [`bind`] makes one.
#[derive(Debug)]
pub struct BoundKey {
    holder: Holder,
    session: OpenSession,
    key: hpke::PublicKey,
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
    Ok(Holder { identity: result.subject, renewed, request: received.request })
}

/// Checks that the result was made for this Relying Party, this session and the key that is named.
pub fn bind(holder: Holder, session: OpenSession, audience: &str) -> Result<BoundKey> {
    let (renewed, current) = (&holder.renewed, session.get());
    ensure!(renewed.audience == audience, AudienceMismatch, "the result is for another Relying Party");

    // Key diversion: a key that the hardware did not vouch for, or vouched for to another end.
    let mut claims = Vec::new();
    for claim in &renewed.key_bindings {
        if claim.key_hash()? == holder.request.recipient {
            claims.push(claim);
        }
    }
    ensure!(!claims.is_empty(), KeyMismatch, "the result does not bind the key that the request names");
    let claim = claims.into_iter().find(|claim| claim.usage == Usage::DISTRIBUTION);
    let claim =
        claim.ok_or_else(|| Code::UsageMismatch.because("the key is not bound for key distribution"))?;

    // Replay: a good result from another time.
    ensure!(
        claim.session_id == current.id && holder.request.session_id == current.id,
        SessionMismatch,
        "the key is bound to another session"
    );
    ensure!(renewed.nonce == current.nonce, NonceMismatch, "the result does not echo this session's nonce");

    wimse::check_attested(&holder.request.operations, &renewed.key_bindings, &current.id)?;
    let key = claim.recipient()?;
    Ok(BoundKey { holder, session, key })
}

impl Holder {
    /// The guest's ECA identity.
    pub fn identity(&self) -> &str {
        &self.identity
    }

    /// The namespace that it belongs to.
    pub fn namespace(&self) -> &Namespace {
        &self.renewed.namespace
    }

    /// What the Verifier found.
    pub fn appraisal(&self) -> &Appraisal {
        &self.renewed.appraisal
    }

    /// What it asks for.
    pub fn operations(&self) -> &[Operation] {
        &self.request.operations
    }

    /// The audit record of releasing one of its operations.
    pub fn record(&self, operation: &Operation, now: Timestamp) -> Record {
        let actor = format!("identity:{}", self.identity);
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
    pub fn into_parts(self) -> (hpke::PublicKey, OpenSession) {
        (self.key, self.session)
    }
}
