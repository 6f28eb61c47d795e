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
//! An issuer's result enters at `authenticate`, and a handshake of Trustee's at `bind`. Both go on through [`serve`].
//! `custody.rs` holds the root keys, and unwraps a key version for `release` alone.
//! `issue.rs` signs workloads' credentials, also for `release` alone.

mod custody;
mod decide;
mod deliver;
mod issue;
mod known_keys;
mod present;

pub(crate) use custody::Custody;
pub(crate) use decide::{Known, Policies, add_versions};
pub(crate) use deliver::release;
pub(crate) use issue::trust_bundle;
use keyvouch_protocol::{
    Class, Code, Error, Result, Timestamp,
    audit::Record,
    bind::{BoundKey, Holder, bind},
    release::{Delivery, ReceivedRequest, ReleaseReply},
    reply::Exchange,
};
use keyvouch_storage::Batch;
pub(crate) use known_keys::KnownKeys;
use present::Presented;
pub(crate) use present::verify_result;

use crate::{broker::Broker, load::Source, telemetry::step};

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
    let Presented { holder, renewal, known, next_factor } =
        step("attest", present::authenticate(broker, received, &spend, now)).await?;

    // The sender is known now, so a refusal spends the session and is recorded.
    let (first, remembered) = (record(&holder, 0, now), broker.known_keys.exchange(&holder));
    let sender = holder.identity().to_owned();
    let (record, public) = match bind(holder, session, &broker.name, remembered.as_deref()) {
        // That is no refusal: the guest is asked for the key, and may use the session again.
        Err(miss) if miss.code == Code::KeyValueRequired => return Err(miss),
        Err(cause) => (first.denied(&cause), cause),
        Ok(bound) => match serve(broker, bound, known, &info, renewal.clone(), now).await? {
            Ok(delivery) => {
                return Ok(ReleaseReply {
                    delivery,
                    result: next_factor,
                    next_session: broker.new_session(now),
                });
            }
            Err(refusal) => *refusal,
        },
    };
    let identity = broker.store.identity(&sender).await?;
    let source = identity.as_ref().map_or_else(|| Source::named(&sender), Source::of_identity);
    Err(broker.deny(Some(source), spend.and(renewal), record, public).await)
}

/// Authorizes and releases. The inner error is a refusal: its record, still to be committed, and what to tell the caller.
pub(crate) async fn serve(
    broker: &Broker,
    bound: BoundKey,
    known: Option<Known>,
    info: &[u8],
    alongside: Batch,
    now: Timestamp,
) -> Result<Result<Delivery, Box<(Record, Error)>>> {
    let holder = bound.holder();
    let mut records: Vec<_> =
        (0..holder.operations().len()).map(|index| record(holder, index, now)).collect();
    let refusal = match step("authorize", decide::decide(broker, bound, known, now)).await? {
        Err(denial) => (denial.explain(records.swap_remove(denial.operation)), denial.public),
        Ok(grant) => match step("release", release(broker, grant, info, alongside)).await {
            Ok(delivery) => return Ok(Ok(delivery)),
            Err((Some(operation), cause)) if cause.code.class() == Class::Refused => {
                (records.swap_remove(operation).denied(&cause), cause)
            }
            Err((_, error)) => return Err(error),
        },
    };
    Ok(Err(refusal.into()))
}

/// A request has at least one operation.
fn record(holder: &Holder, operation: usize, now: Timestamp) -> Record {
    holder.record(&holder.operations()[operation], now)
}
