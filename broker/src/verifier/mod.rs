//! The Verifier: Evidence in, Attestation Result out.

mod bootstrap;
mod enrol;
mod renew;
mod state_key;

pub(crate) use bootstrap::{Refusal, phase1, phase3};
pub(crate) use enrol::enrol;
use keyvouch_evidence::{Claims, Endorsements};
use keyvouch_policy::{Appraised, Denial, Witness, appraise, reference};
use keyvouch_protocol::{
    Code, Error, Namespace, Result, Timestamp,
    challenge::{Challenge, Evidence},
    ensure,
    reference::Reference,
    result::{AttestationResult, Outcome},
};
pub(crate) use renew::{check_renewal, renew};
pub(crate) use state_key::StateKey;

use crate::broker::Broker;

/// Is it genuine?
pub(crate) async fn verify(broker: &Broker, evidence: &Evidence, now: Timestamp) -> Result<Claims> {
    broker.verifier.verify(evidence, &Endorsements::new(), now)
}

/// Is it genuine, and made for this very procedure?
async fn verify_bound(
    broker: &Broker,
    evidence: &Evidence,
    challenge: &Challenge,
    now: Timestamp,
) -> Result<Claims> {
    let claims = verify(broker, evidence, now).await?;
    ensure!(
        claims.binds(&challenge.report_data(&evidence.devices)),
        BindingInvalid,
        "the report is authentic, but it was not made for this session and these keys"
    );
    Ok(claims)
}

/// Do we accept it? The outer error is an outage; the inner one is the answer.
async fn match_references(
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
        Witness::Hardware(claims) => {
            let (platform, measurements) = (&claims.facts().platform, &claims.facts().measurements);
            let alike =
                store.references_for(namespace, platform, reference::anchor(platform, measurements)).await?;
            if alike.is_empty() { store.newest_references(namespace, platform).await? } else { alike }
        }
    };
    Ok(appraise(witness, &references, credential, now).map(|appraised| (appraised, references)))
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
