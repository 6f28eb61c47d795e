//! The Verifier: Evidence in, Attestation Result out.

mod bootstrap;
mod chain;
mod enrol;
mod kubernetes;
mod renew;
mod state_key;
mod workload;

pub(crate) use bootstrap::{Refusal, phase1, phase3};
pub(crate) use enrol::enrol;
use keyvouch_evidence::{Claims, Endorsements, platform, tpm};
use keyvouch_policy::{Appraised, Denial, Witness, appraise, reference};
use keyvouch_protocol::{
    Class, Code, Error, Namespace, Result, Timestamp,
    appraisal::Facts,
    challenge::{Challenge, Evidence},
    ensure,
    reference::{Expectation, Reference},
    result::{AttestationResult, Outcome},
};
pub(crate) use kubernetes::enrol_pod;
pub(crate) use renew::{check_renewal, renew};
pub(crate) use state_key::StateKey;
pub(crate) use workload::appraise_caller;

use crate::{
    broker::Broker,
    endorsements::{self, Lists},
};

/// Is it genuine, as an administrator presents it? A lone TPM key is taken as pinned, since they vouch for it.
pub(crate) async fn verify_presented(broker: &Broker, evidence: &Evidence, now: Timestamp) -> Result<Claims> {
    let pinned = tpm::lone_key(evidence).map(|key| (tpm::AK.into(), key));
    endorsements::verify(broker, evidence, pinned.into_iter().collect(), Lists::OnlyIfHeld, now).await
}

/// Is it genuine, and made for this very procedure?
async fn verify_bound(
    broker: &Broker,
    namespace: &Namespace,
    evidence: &Evidence,
    challenge: &Challenge,
    now: Timestamp,
) -> Result<Claims> {
    ensure!(
        !platform::named(&evidence.platform)?.is_device,
        EvidenceUnsupported,
        "a GPU attests only beside a CPU"
    );
    let claims = endorsements::verify(
        broker,
        evidence,
        pinned_key(broker, namespace, evidence).await?,
        Lists::Fetch,
        now,
    )
    .await?;
    ensure!(
        claims.binds(&challenge.report_data(&evidence.devices))
            && claims.devices_bind(&challenge.device_nonce()),
        BindingInvalid,
        "the report is authentic, but it was not made for this session and these keys"
    );
    Ok(claims)
}

/// A TPM's attestation key, if a reference of this namespace names that very key.
async fn pinned_key(broker: &Broker, namespace: &Namespace, evidence: &Evidence) -> Result<Endorsements> {
    let Some((anchor, key)) = tpm::pinnable_key(evidence) else { return Ok(Endorsements::new()) };
    let names_it = |candidate: &Reference| {
        reference::anchor(&evidence.platform, &candidate.expects.measurements) == anchor
    };
    let pinned =
        broker.store.references_for(namespace, &evidence.platform, &anchor).await?.iter().any(names_it);
    Ok(pinned.then(|| (tpm::AK.into(), key)).into_iter().collect())
}

/// Do we accept it? The outer error is an outage; the inner one is the answer.
pub(crate) async fn match_references(
    broker: &Broker,
    namespace: &Namespace,
    witness: Witness<'_>,
    credential: Option<&str>,
    now: Timestamp,
) -> Result<Result<(Appraised, Vec<Reference>), Box<Denial>>> {
    let store = &broker.store;
    let references = match witness {
        Witness::Software => {
            store.reference_by_id(namespace, credential.unwrap_or_default()).await?.into_iter().collect()
        }
        Witness::Hardware(claims) => candidates(broker, namespace, claims.facts()).await?,
        Witness::Handshake(handshake) => {
            let facts = &handshake.get().facts;
            let mut references = candidates(broker, namespace, facts).await?;
            // Nothing endorses such a guest's TPM key, and it may be another namespace that has pinned it.
            let is_pin = |found: &Reference| {
                reference::anchor(&facts.platform, &found.expects.measurements) != Expectation::ANY
            };
            references.retain(|found| facts.platform != tpm::PLATFORM.name || is_pin(found));
            references
        }
    };
    match appraise(witness, &references, credential, now) {
        Err(denial) if denial.public.code.class() == Class::Unavailable => Err(denial.public),
        answer => Ok(answer.map(|appraised| (appraised, references))),
    }
}

/// The references that a guest could match, or if there are none, some to show beside it.
async fn candidates(broker: &Broker, namespace: &Namespace, facts: &Facts) -> Result<Vec<Reference>> {
    let (store, platform) = (&broker.store, &facts.platform);
    let mut alike =
        store.references_for(namespace, platform, reference::anchor(platform, &facts.measurements)).await?;
    let anchor = reference::anchor(platform, &facts.measurements);
    if let Some(key) = facts.measurements.get(tpm::KEY_DIGEST).filter(|key| *key != anchor) {
        let pins = store.references_for(namespace, platform, key).await?.into_iter();
        alike.extend(pins.filter(|pin| reference::anchor(platform, &pin.expects.measurements) == key));
    }
    if alike.is_empty() { store.newest_references(namespace, platform).await } else { Ok(alike) }
}

fn result(
    broker: &Broker,
    subject: &str,
    procedure_id: String,
    outcome: Outcome,
    now: Timestamp,
) -> AttestationResult {
    AttestationResult {
        issuer: broker.name.clone(),
        subject: subject.into(),
        issued_at: now,
        expires: now.plus(broker.config.result_ttl),
        procedure_id,
        outcome,
    }
}

fn barred() -> Error {
    Code::IdentityRevoked.because("an operator revoked this running instance")
}
