//! Endorsements, kept off the request path: from the Evidence, else the database, else the vendor.

mod flights;
mod settings;

use std::{sync::Arc, time::Duration};

pub(crate) use flights::Flights;
use futures_util::future::join_all;
use keyvouch_evidence::{Claims, Endorsements, endorsements::Wanted, snp};
use keyvouch_protocol::{Code, Error, Result, Timestamp, admin::Endorsement, challenge::Evidence};
use keyvouch_storage::{Batch, as_of_now};
pub use settings::EndorsementSettings;

use crate::broker::Broker;

const REFRESH_INTERVAL: Duration = Duration::from_secs(60);
/// Seconds between looks for a newer list. A vendor may issue one long before the last is due.
const LIST_REFRESH: u64 = 6 * 3600;
/// Seconds between looks, at the least, for something that is about to expire.
const SHORTEST_REFRESH: u64 = 600;

/// Whether a missing revocation list is worth asking the vendor for.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum Lists {
    Fetch,
    OnlyIfHeld,
}

/// Verifies `evidence` with `held` and whatever else it wants.
pub(crate) async fn verify(
    broker: &Broker,
    evidence: &Evidence,
    mut held: Endorsements,
    lists: Lists,
    now: Timestamp,
) -> Result<Claims> {
    evidence.check_limits()?;
    let wanted = broker.verifier.wanted(evidence)?;
    let (mut stale, mut lacking) = (Endorsements::new(), None);
    let current = |found: &Option<Endorsement>| found.as_ref().is_some_and(|found| now <= found.expires);
    // All at once, so that a vendor that hangs costs one wait.
    let groups = wanted.chunk_by(|left, right| left.file() == right.file());
    let looked_up = groups.map(|alternatives| async move {
        let (required, found) =
            (alternatives.iter().any(Wanted::required), stored(broker, alternatives, now).await?);
        let arrived = !current(&found)
            && (required || lists == Lists::Fetch)
            && broker.flights.wait_for(broker, alternatives, required).await;
        Ok::<_, Error>((
            alternatives,
            required,
            if arrived { as_of_now(stored(broker, alternatives, now)).await? } else { found },
        ))
    });
    for outcome in join_all(looked_up.collect::<Vec<_>>()).await {
        let (alternatives, required, found) = outcome?;
        let file = alternatives[0].file();
        if required && !current(&found) {
            // The rest is still looked for, so that one attempt notes all that is missing.
            lacking.get_or_insert_with(|| alternatives[0].id());
        }
        let shelf = if current(&found) { &mut held } else { &mut stale };
        shelf.extend(found.map(|found| (file.to_owned(), found.body)));
    }
    if let Some(id) = lacking {
        return Err(Code::EndorsementMissing.because(format!("the broker has no current {id}")));
    }
    // A list that has run out no longer counts as a check, but what it revoked stays revoked.
    if !stale.is_empty() {
        stale.extend(held.clone());
        if let Err(revoked) = broker.verifier.verify(evidence, &stale, now)
            && [Code::CertRevoked, Code::TcbRevoked].contains(&revoked.code)
        {
            return Err(revoked);
        }
    }
    broker.verifier.verify(evidence, &held, now)
}

/// The first alternative that is stored. If it is due, a refresh starts, which nobody waits for.
async fn stored(broker: &Broker, alternatives: &[Wanted], now: Timestamp) -> Result<Option<Endorsement>> {
    for wanted in alternatives {
        if let Some((endorsement, refresh)) = broker.store.endorsement(&wanted.id()).await? {
            if refresh <= now {
                broker.flights.start(broker, wanted);
            }
            return Ok(Some(endorsement));
        }
    }
    Ok(None)
}

/// The write that stores a checked endorsement, with a time to refresh it that is well ahead of its expiry.
pub(crate) fn put(wanted: &Wanted, endorsement: &Endorsement, now: Timestamp) -> Batch {
    let lifetime = endorsement.expires.0.saturating_sub(endorsement.issued.0);
    let ahead = endorsement.expires.minus(lifetime / 4);
    let is_certificate = [snp::VCEK, snp::CHAIN].contains(&wanted.file());
    let refresh =
        if is_certificate { ahead.max(now.plus(86_400)) } else { ahead.min(now.plus(LIST_REFRESH)) };
    Batch::default().put_endorsement(endorsement, refresh.max(now.plus(SHORTEST_REFRESH)))
}

/// Does all the asking of vendors, for as long as the broker runs.
pub(crate) async fn run(broker: Arc<Broker>) {
    tokio::join!(broker.flights.run(&broker), keep_fresh(&broker));
}

/// Keeps what is stored current, also while no guest asks for it.
async fn keep_fresh(broker: &Broker) {
    loop {
        // Storage logs a failure, and the next round makes up for it.
        let due = broker.store.endorsements_due(broker.clock.now()).await.unwrap_or_default();
        for wanted in due.iter().filter_map(|id| Wanted::from_id(id).ok()) {
            broker.flights.wait_for(broker, &[wanted], true).await;
        }
        tokio::time::sleep(REFRESH_INTERVAL).await;
    }
}
