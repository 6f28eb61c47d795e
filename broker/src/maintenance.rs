//! What the broker does unasked. Every replica does all of it; where two race, one commit wins.

use std::{
    sync::Arc,
    time::{Duration, Instant},
};

use keyvouch_host::Steadiness;
use keyvouch_protocol::Result;
use keyvouch_storage::Batch;
use tokio::task::JoinSet;

use crate::{admin::roots, broker::Broker, endorsements, keys::schedule};

#[derive(Clone, Copy, Debug)]
enum Chore {
    WakeWatchers,
    TendRoots,
    Observe,
    Rotate,
    Destroy,
    Purge,
    ResumeMigration,
    PruneAudit,
}

/// Each chore, with the milliseconds before its first run and between runs.
const CHORES: [(Chore, u64, u64); 8] = [
    (Chore::WakeWatchers, 500, 500),
    (Chore::TendRoots, 5_000, 5_000),
    (Chore::Observe, 0, 10_000),
    (Chore::Rotate, 10_000, 10_000),
    (Chore::Destroy, 10_000, 10_000),
    (Chore::Purge, 60_000, 300_000),
    (Chore::ResumeMigration, 60_000, 60_000),
    // It reads the whole log.
    (Chore::PruneAudit, 60_000, 6 * 3_600_000),
];

/// A task for each chore, so that a Vault that hangs holds up no other.
pub(crate) fn start(broker: &Arc<Broker>) -> JoinSet<()> {
    let mut tasks = JoinSet::new();
    tasks.spawn(endorsements::run(Arc::clone(broker)));
    for (chore, mut pause, interval) in CHORES {
        let broker = Arc::clone(broker);
        tasks.spawn(async move {
            let mut clock = Steadiness::new(broker.clock.now(), Instant::now());
            loop {
                tokio::time::sleep(Duration::from_millis(std::mem::replace(&mut pause, interval))).await;
                if !chore.deletes() || clock.holds(broker.clock.now(), Instant::now()) {
                    chore.attempt(&broker).await;
                }
            }
        });
    }
    tasks
}

pub(crate) async fn all(broker: &Broker) {
    for (chore, ..) in CHORES {
        chore.attempt(broker).await;
    }
}

impl Chore {
    /// Under a clock that has jumped ahead, these would end a waiting period early, or forget a session that is still good.
    fn deletes(self) -> bool {
        matches!(self, Self::Destroy | Self::Purge | Self::PruneAudit)
    }

    /// The next run makes up for a failure.
    async fn attempt(self, broker: &Broker) {
        if let Err(cause) = self.run(broker).await {
            tracing::warn!(chore = ?self, %cause, "a chore failed");
        }
    }

    async fn run(self, broker: &Broker) -> Result<()> {
        let now = broker.clock.now();
        match self {
            Self::WakeWatchers => broker.watchers.poll(&broker.store).await?,
            Self::TendRoots => broker.custody.tend(now).await,
            Self::Observe => {
                let ready = broker.ready().await;
                for vendor in ["amd", "intel"] {
                    let first = broker.store.first_expiry(vendor, now).await?;
                    broker.telemetry.metrics.endorsements_expire(vendor, first);
                }
                ready?;
            }
            Self::Rotate => schedule::rotate_due(broker, now).await?,
            Self::Destroy => schedule::destroy_due(broker, now).await?,
            Self::Purge => broker.store.commit(Batch::default().purge(now)).await?,
            Self::ResumeMigration => while roots::step(broker, "broker").await? > 0 {},
            Self::PruneAudit => {
                if let Some(retention) = broker.config.audit_retention {
                    broker.store.prune_audit(now.minus(retention), now).await?;
                }
            }
        }
        Ok(())
    }
}
