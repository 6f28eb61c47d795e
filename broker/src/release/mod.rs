//! The Relying Party. Each step takes the value that only the step before it can make:
//!
//! | Step | Yields | Where |
//! |---|---|---|
//! | verify, or renew | `SignedResult` | `protocol/src/result.rs`, `verifier/renew.rs` |
//! | `authenticate` | `Holder` | `protocol/src/bind.rs` |
//! | `bind` | `BoundKey` | `protocol/src/bind.rs` |
//! | `authorize` | `Grant` | `policy/src/authorize.rs` |
//! | `release` | the sealed keys | `deliver.rs` |
//!
//! `custody.rs` holds the root keys, and unwraps a key version for `release` alone.
//! `issue.rs` signs workloads' credentials, also for `release` alone.

mod custody;
mod decide;
mod deliver;
mod issue;

pub(crate) use custody::Custody;
pub(crate) use decide::{Policies, add_versions};
pub(crate) use deliver::release;
pub(crate) use issue::trust_bundle;
use keyvouch_protocol::{
    Class, Result, Timestamp,
    audit::Record,
    bind::{authenticate, bind},
    release::{Attestation, ReceivedRequest, ReleaseReply},
    reply::Exchange,
    result::SignedResult,
};
use keyvouch_storage::Batch;

use crate::{broker::Broker, verifier};

/// `POST /v1/release`.
pub(crate) async fn request(
    broker: &Broker,
    exchange: &Exchange,
    body: &[u8],
    now: Timestamp,
) -> Result<ReleaseReply> {
    let received = ReceivedRequest::parse(body)?;
    let session = broker.keys.open_session(&received.request.session_id, now)?;
    let (spend, info) = (Batch::default().spend_session(&session), exchange.hpke_info(&session.get().id));

    let (result, renewal, known) = match &received.request.attestation {
        Attestation::Result(result) => {
            (SignedResult::verify(result, &broker.keys.result_keys())?, Batch::default(), None)
        }
        Attestation::Evidence(evidence) => {
            let passed = verifier::check_renewal(broker, evidence, &spend, now).await?;
            (passed.result, passed.batch, Some((passed.identity, passed.references)))
        }
    };
    let next_factor = known.is_some().then(|| result.bytes().clone());
    let holder = authenticate(received, result, now)?;

    // The sender is known now, so a refusal spends the session and is recorded.
    let mut records: Vec<Record> =
        holder.operations().iter().map(|operation| holder.record(operation, now)).collect();
    let (record, public) = match bind(holder, session, &broker.name) {
        Err(cause) => (records.swap_remove(0).denied(&cause), cause),
        Ok(bound) => match decide::decide(broker, bound, known, now).await? {
            Err(denial) => (denial.explain(records.swap_remove(denial.operation)), denial.public),
            Ok(grant) => match release(broker, grant, &info, renewal.clone()).await {
                Ok(delivery) => {
                    return Ok(ReleaseReply {
                        delivery,
                        result: next_factor,
                        next_session: broker.new_session(now),
                    });
                }
                Err((Some(operation), cause)) if cause.code.class() == Class::Refused => {
                    (records.swap_remove(operation).denied(&cause), cause)
                }
                Err((_, error)) => return Err(error),
            },
        },
    };
    Err(broker.deny(spend.and(renewal), record, public).await)
}
