//! From what a request presents to a `Holder`: in both RATS models, with our Verifier or an issuer.

use keyvouch_protocol::{
    Bytes, Result, Timestamp,
    bind::{self, Holder, Origin},
    eca::renewal::{Format, ReceivedRenewal},
    ensure,
    release::{Attestation, ReceivedRequest},
    result::SignedResult,
};
use keyvouch_storage::Batch;

use super::Known;
use crate::{ServiceRole, broker::Broker, verifier};

pub(super) struct Presented {
    pub(super) holder: Holder,
    /// What our Verifier has to commit for its result to count.
    pub(super) renewal: Batch,
    pub(super) known: Option<Known>,
    /// The result that the broker obtained for the guest.
    pub(super) next_factor: Option<Bytes>,
}

/// If our Verifier refuses the Evidence, it commits that denial together with `spend`.
pub(super) async fn authenticate(
    broker: &Broker,
    received: ReceivedRequest,
    spend: &Batch,
    now: Timestamp,
) -> Result<Presented> {
    let (issuers, mut renewal, mut known) = (&broker.config.issuers, Batch::default(), None);
    let (origin, result) = match &received.request.attestation {
        Attestation::Ear(token) => {
            let (issuer, ear) = issuers.verify_ear(token)?;
            let holder = bind::authenticate_ear(received, issuer, &ear, now)?;
            return Ok(Presented { holder, renewal, known, next_factor: None });
        }
        Attestation::Result(result) => verify_result(broker, result).await?,
        Attestation::Evidence(evidence) => {
            let factor = || Some(ReceivedRenewal::parse(evidence).ok()?.renewal.terms.renewal_factor);
            match (!issuers.is_empty()).then(factor).flatten().and_then(|factor| issuers.claimed_by(&factor))
            {
                Some(issuer) => {
                    verify_result(broker, &issuer.verifier.submit(evidence, Format::Cwt).await?).await?
                }
                None => {
                    is_verifier(broker)?;
                    let passed = verifier::check_renewal(broker, evidence, spend, now).await?;
                    (renewal, known) =
                        (passed.batch, Some(Known::of(Some(passed.identity), passed.references)));
                    (Origin::Renewal, passed.result)
                }
            }
        }
    };
    let was_obtained = matches!(received.request.attestation, Attestation::Evidence(_));
    let next_factor = was_obtained.then(|| result.bytes().clone());
    let holder = match origin {
        Origin::Issuer(issuer) => bind::authenticate_issued(received, &issuer, result, now),
        _ => bind::authenticate(received, result, now),
    }?;
    Ok(Presented { holder, renewal, known, next_factor })
}

/// A result that our Verifier or an issuer signed, and which of them did.
pub(crate) async fn verify_result(broker: &Broker, result: &[u8]) -> Result<(Origin, SignedResult)> {
    match broker.config.issuers.claimed_by(result) {
        Some(issuer) => Ok((Origin::Issuer(issuer.name.clone()), issuer.verifier.verify(result).await?)),
        None => is_verifier(broker)
            .and_then(|()| Ok((Origin::Renewal, SignedResult::verify(result, &broker.keys.result_keys())?))),
    }
}

fn is_verifier(broker: &Broker) -> Result<()> {
    ensure!(
        broker.config.role != ServiceRole::Broker,
        ResultInvalid,
        "the guest's Verifier is not one of this broker's issuers"
    );
    Ok(())
}
