//! Renewal: ECA's five gates, in one round trip.
//!
//! Gate 3 has two halves. Whether the Evidence is genuine is asked in its place; whether it matches a
//! reference is asked last, because a report that is stale or unbound says nothing about this guest
//! and must neither revoke it nor be offered to an operator for approval.

use keyvouch_evidence::{Claims, platform};
use keyvouch_policy::Witness;
use keyvouch_protocol::{
    Class, Code, Digest, Result, Timestamp,
    appraisal::{Facts, SOFTWARE},
    audit::{self, Record},
    cbor,
    chain::HOST,
    challenge::Challenge,
    crypto, ear,
    eca::{
        ResultReply,
        renewal::{Format, Proof, ReceivedRenewal, RenewRequest, Renewal},
    },
    ensure,
    limits::CLOCK_SKEW,
    reference::Reference,
    result::{Outcome, Renewed, SignedResult},
};
use keyvouch_storage::{Batch, Identity};

use super::{barred, chain, match_references, result, verify_bound, workload};
use crate::{broker::Broker, load::Source};

/// A renewal that passed. Its result counts only once `batch` is committed.
pub(crate) struct Passed {
    pub(crate) result: SignedResult,
    pub(crate) batch: Batch,
    pub(crate) identity: Identity,
    /// The references that were just read for it.
    pub(crate) references: Vec<Reference>,
}

/// `POST /v1/renew`.
pub(crate) async fn renew(broker: &Broker, body: &[u8], now: Timestamp) -> Result<ResultReply> {
    answer(broker, cbor::decode(body)?, now).await
}

/// Runs the gates, commits, and gives the result in the form that was asked for.
pub(super) async fn answer(broker: &Broker, request: RenewRequest, now: Timestamp) -> Result<ResultReply> {
    let Passed { result, batch, identity, .. } =
        check_renewal(broker, &request.evidence, &Batch::default(), now).await?;
    let mut record = record(&identity, now);
    (record.facts, record.references) = (Some(identity.info.facts), identity.info.references);
    broker.store.commit(batch.record(record)).await?;
    let result = match (request.format, &result.claims().outcome) {
        (Format::Ear, Outcome::Renewed(renewed)) => {
            ear::sign(result.claims(), renewed, &broker.keys.signing(now).result).into_bytes().into()
        }
        _ => result.bytes().clone(),
    };
    Ok(ResultReply { result })
}

/// Runs the gates. A denial is committed here, together with `spend_on_denial`.
pub(crate) async fn check_renewal(
    broker: &Broker,
    evidence: &[u8],
    spend_on_denial: &Batch,
    now: Timestamp,
) -> Result<Passed> {
    let received = ReceivedRenewal::parse(evidence)?;
    let factor = credential_is_valid(broker, &received.renewal, now)?;
    let mut identity = identity_continues(broker, &received, &factor.claims().subject).await?;
    let Renewal { terms, proof, .. } = &received.renewal;

    // The sender holds the identity's key, so from here on denials are recorded.
    // Gate 4, second half: committing `accept_once` fails for a replay, whatever else was found.
    let challenge = terms.challenge(&broker.pin);
    let procedure_id = challenge.procedure_id(match proof {
        Proof::Hardware(evidence) => &evidence.devices,
        Proof::Software(_) => &[],
    });
    let accept_once = Batch::default().spend_procedure(&procedure_id, factor.claims().expires);
    let mut source = Some(Source::of_identity(&identity));
    let on_denial = || spend_on_denial.clone().and(accept_once.clone());

    let checked = async {
        let claims =
            state_is_fresh(broker, &identity, &received.renewal, &challenge, &procedure_id, now).await?;
        workload::key_is_confirmed(broker, terms, now)?;
        chain::hosts(broker, &identity.info.id, terms, now).await.map(|hosts| (claims, hosts))
    };
    let (claims, hosts) = match checked.await {
        Err(cause) if cause.code.class() == Class::Refused => {
            return Err(broker.deny(source, on_denial(), record(&identity, now).denied(&cause), cause).await);
        }
        outcome => outcome?,
    };

    // Gate 3, second half.
    let witness = claims.as_ref().map_or(Witness::Software, Witness::Hardware);
    let matched =
        match_references(broker, &terms.namespace, witness, identity.credential.as_deref(), now).await?;
    let (appraised, references) = match matched {
        Ok(matched) => matched,
        Err(denial) => {
            let (mut batch, mut cause) = (on_denial(), denial.public.clone());
            // Neither of these is mended by approving what was seen.
            if !matches!(cause.code, Code::TcbOutOfDate | Code::DebugEnabled) {
                cause.code = Code::MeasurementRejected;
            }
            let facts = witness.facts();
            if workload_changed(&identity.info.facts, &facts) {
                (batch, source) = (batch.revoke_identity(&identity.info.id, now), None);
                cause.detail.push_str("; its measurements have changed, so its identity is revoked");
            }
            let mut record = denial.explain(record(&identity, now)).denied(&cause);
            record.facts = Some(facts);
            return Err(broker.deny(source, batch, record, cause).await);
        }
    };

    let (mut appraisal, mut extensions) = (appraised.get().clone(), terms.extensions.clone());
    appraisal.facts.hosts = hosts;
    extensions.remove(HOST);
    let renewed = Renewed {
        namespace: terms.namespace.clone(),
        audience: terms.audience.clone(),
        nonce: terms.nonce.clone(),
        cnf: terms.cnf,
        appraisal: appraisal.clone(),
        key_bindings: terms.key_bindings.clone(),
        extensions,
    };
    let result =
        result(broker, &identity.info.id, procedure_id.to_string(), Outcome::Renewed(renewed.into()), now);
    identity.instance = claims.map_or(identity.instance, |claims| claims.instance());
    identity.info.facts = appraisal.facts.clone();
    identity.info.references = appraisal.references.iter().map(|matched| matched.name.clone()).collect();
    identity.info.expires = identity.info.expires.max(result.expires);
    let batch = accept_once.renew_identity(&identity, &terms.cnf);
    Ok(Passed { result: result.sign(&broker.keys.signing(now).result), batch, identity, references })
}

/// Gate 1: the Renewal Factor is a current, successful result of ours.
fn credential_is_valid(broker: &Broker, renewal: &Renewal, now: Timestamp) -> Result<SignedResult> {
    SignedResult::verify(&renewal.terms.renewal_factor, &broker.keys.result_keys())
        .and_then(|factor| factor.claims().check_current(now).map(|()| factor))
        .map_err(|error| error.as_code(Code::CredentialInvalid).about("the Renewal Factor"))
}

/// Gate 2: a result is public, so the sender has to hold the key that the identity is pinned to.
async fn identity_continues(broker: &Broker, received: &ReceivedRenewal, subject: &str) -> Result<Identity> {
    let Renewal { terms, handover, .. } = &received.renewal;
    ensure!(received.signed_by_cnf(), IdentityMismatch, "the Evidence is not signed by its cnf key");
    let identity = broker.store.identity(subject).await?;
    let identity = identity.ok_or_else(|| Code::IdentityMismatch.because("the identity is not on record"))?;
    let speaks_for_it = match &identity.cnf {
        Some(pinned) => *pinned == terms.cnf,
        None => handover.as_ref().is_some_and(|handover| handover.names(subject, &terms.cnf)),
    };
    ensure!(speaks_for_it, IdentityMismatch, "the cnf key is not this identity's");
    ensure!(
        identity.binding_factor == terms.binding_factor,
        IdentityMismatch,
        "the Binding Factor is not this identity's"
    );
    ensure!(
        identity.info.namespace == terms.namespace,
        IdentityMismatch,
        "the identity belongs to another namespace"
    );
    Ok(identity)
}

/// Revocation, then gates 3 (genuine), 4 (bound) and 5 (timely). A guest without hardware has no claims.
async fn state_is_fresh(
    broker: &Broker,
    identity: &Identity,
    renewal: &Renewal,
    challenge: &Challenge,
    procedure_id: &Digest,
    now: Timestamp,
) -> Result<Option<Claims>> {
    let info = &identity.info;
    ensure!(
        info.revoked.is_none(),
        IdentityRevoked,
        "the identity was revoked at {}",
        info.revoked.unwrap_or_default()
    );
    let claims = match (&renewal.proof, &identity.wrapped) {
        (Proof::Hardware(evidence), None) => {
            Some(verify_bound(broker, &info.namespace, evidence, challenge, now).await?)
        }
        (Proof::Software(mac), Some(wrapped)) if info.facts.platform == SOFTWARE => {
            let (factors, _) = broker.keys.state.unwrap(&info.namespace, &info.id, wrapped)?;
            ensure!(
                crypto::same(&factors.prove(procedure_id), mac),
                BindingInvalid,
                "the MAC does not prove the IF"
            );
            None
        }
        _ => {
            return Err(Code::MeasurementRejected
                .because(format!("the identity enrolled as {}", info.facts.platform)));
        }
    };
    let sent = renewal.timestamp;
    ensure!(sent.is_within(CLOCK_SKEW, now), TimeExpired, "the Evidence is dated {sent}, and it is {now}");
    // Barring revokes the identities that an instance had; this stops it from taking over another.
    let instance = claims.as_ref().map_or(identity.instance, Claims::instance);
    if (identity.cnf.is_none() || instance != identity.instance)
        && broker.store.is_barred(&info.namespace, instance).await?
    {
        return Err(barred());
    }
    Ok(claims)
}

/// Whether the guest itself changed. A new floor, a revoked reference or a patched host is no such change.
fn workload_changed(accepted: &Facts, seen: &Facts) -> bool {
    let fields = platform::named(&seen.platform).map_or(&[][..], |platform| platform.measurements);
    let differs = |name| accepted.measurements.get(name) != seen.measurements.get(name);
    fields.iter().any(|field| field.identifies && differs(field.name))
}

fn record(identity: &Identity, now: Timestamp) -> Record {
    let info = &identity.info;
    Record::new(
        now,
        Some(&info.namespace),
        &format!("identity:{}", info.id),
        "renew",
        audit::Outcome::Attested,
    )
}
