//! Telling a guest that a key has changed, or that it should attest again.
//!
//! A notice releases nothing and decides nothing: it only makes the guest ask again.

use std::time::Duration;

use keyvouch_protocol::{
    Name, Result, Timestamp,
    bind::Origin,
    ensure,
    result::{AttestationResult, Outcome, Renewed},
    watch::{LONGEST_WAIT, Notice, WatchRequest},
};
use keyvouch_storage::Store;
use tokio::{sync::watch, time::Instant};

use crate::{broker::Broker, release::verify_result};

/// The guests that wait at this replica. One query finds out for all of them whether anything has changed.
pub(crate) struct Watchers(watch::Sender<Option<u64>>);

impl Default for Watchers {
    fn default() -> Self {
        Self(watch::Sender::new(Some(0)))
    }
}

impl Watchers {
    pub(crate) async fn poll(&self, store: &Store) -> Result<()> {
        if self.0.receiver_count() > 0 {
            let changes = store.deployment().await?.changes;
            self.0.send_if_modified(|seen| {
                seen.as_mut().is_some_and(|seen| std::mem::replace(seen, changes) != changes)
            });
        }
        Ok(())
    }

    /// Ends every wait, so that the service can stop.
    pub(crate) fn dismiss(&self) {
        self.0.send_replace(None);
    }
}

/// `POST /v1/watch`.
pub(crate) async fn request(broker: &Broker, body: &[u8], now: Timestamp) -> Result<Notice> {
    let (request, signer) = WatchRequest::parse(body, now)?;
    let Ok((origin, result)) = verify_result(broker, &request.result).await else {
        return Ok(Notice::Attest);
    };
    let result = result.claims();
    let Outcome::Renewed(renewed) = &result.outcome else { return Ok(Notice::Attest) };
    ensure!(signer == renewed.cnf, PossessionInvalid, "the request is not signed by the result's cnf key");

    // Only a key that this identity was given, so that watching reveals nothing about any other.
    let (actor, mut held) = (origin.actor(&result.subject), Vec::new());
    for (id, revision) in &request.held {
        let record = broker
            .store
            .audit_record(id)
            .await?
            .filter(|record| record.actor == actor && record.code.is_none());
        let Some(key) = record.and_then(|record| record.key) else { return Ok(Notice::Attest) };
        held.push((key, *revision));
    }

    let deadline = Instant::now() + Duration::from_secs(request.wait.min(LONGEST_WAIT));
    let mut changes = broker.watchers.0.subscribe();
    loop {
        let stopping = changes.borrow_and_update().is_none();
        let notice = news(broker, &origin, result, renewed, &held).await?;
        if notice != Notice::Quiet
            || stopping
            || tokio::time::timeout_at(deadline, changes.changed()).await.is_err()
        {
            return Ok(notice);
        }
    }
}

async fn news(
    broker: &Broker,
    origin: &Origin,
    result: &AttestationResult,
    renewed: &Renewed,
    held: &[(Name, u32)],
) -> Result<Notice> {
    let (store, now) = (&broker.store, broker.clock.now());
    let is_half_spent = now.0 > result.issued_at.0.midpoint(result.expires.0);
    // What an issuer revokes shows only at the guest's next renewal.
    if is_half_spent || *origin == Origin::Renewal && !stands(store, result, renewed, now).await? {
        return Ok(Notice::Attest);
    }
    for (name, revision) in held {
        if store.key(name).await?.is_none_or(|key| key.revision != *revision) {
            return Ok(Notice::KeyChanged);
        }
    }
    Ok(Notice::Quiet)
}

/// Whether the identity and every reference in its result still hold.
async fn stands(
    store: &Store,
    result: &AttestationResult,
    renewed: &Renewed,
    now: Timestamp,
) -> Result<bool> {
    for matched in &renewed.appraisal.references {
        let reference = store.reference_by_id(&renewed.namespace, &matched.id).await?;
        if !reference.is_some_and(|found| {
            found.revoked.is_none() && found.expects.not_after.is_none_or(|end| now <= end)
        }) {
            return Ok(false);
        }
    }
    Ok(store.identity(&result.subject).await?.is_some_and(|identity| identity.info.revoked.is_none()))
}
