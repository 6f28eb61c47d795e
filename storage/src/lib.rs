//! Everything that Keyvouch keeps: the database, the audit log, and the root key that protects them.
//!
//! Reads are methods of [`Store`]. Writes are added to a [`Batch`], which [`Store::commit`] makes
//! durable as a whole, together with its audit records. Each subject's module has both.
//! The SQL is what SQLite and PostgreSQL have in common.
//!
//! This crate is a part of Keyvouch, not an interface to it.

mod approvals;
mod audit;
mod backup;
mod commit;
mod database;
mod deployment;
mod endorsements;
mod enrolments;
mod identities;
mod kbs;
mod keys;
mod recall;
mod references;
mod remote;
mod root;
mod spent;
mod sql;
mod tokens;
mod versions;

use std::{
    sync::Arc,
    time::{Duration, Instant},
};

pub use backup::BackupSummary;
pub use commit::Batch;
pub use database::Database;
pub use deployment::{Deployment, Generation, ServiceKey, Validity};
pub use enrolments::{Answer, Enrolment, Origin, State};
pub use identities::Identity;
use keyvouch_protocol::{Code, Result, audit::Outcome, crypto::SigningKey};
pub use recall::as_of_now;
pub use remote::Remote;
pub use root::{Keeper, Root, Roots, Wrapped};

/// An open database with its writer.
pub struct Store {
    database: Database,
    writer: commit::Writer,
    recall: recall::Recall,
    deployment: Arc<SigningKey>,
    observer: Option<Arc<dyn Observer>>,
}

/// Watches commits, for metrics and traces.
pub trait Observer: Send + Sync {
    /// The id of the request that the calling task serves.
    fn request_id(&self) -> Option<String>;
    /// A commit that the calling task waited for is durable, with records of these outcomes and codes.
    fn committed(&self, records: &[(Outcome, Option<Code>)], waited: Duration);
}

impl Store {
    /// Starts writing. Audit records go to the chain named `replica`, whose head `deployment` signs.
    pub fn start(database: Database, replica: &str, deployment: Arc<SigningKey>) -> Self {
        let writer =
            commit::Writer::start(database.clone(), audit::Appender::new(replica, Arc::clone(&deployment)));
        Self { database, writer, recall: recall::Recall::new(), deployment, observer: None }
    }

    /// From now on, tells `observer` of each commit.
    #[must_use]
    pub fn observed_by(self, observer: Arc<dyn Observer>) -> Self {
        Self { observer: Some(observer), ..self }
    }

    /// The database itself.
    pub fn database(&self) -> &Database {
        &self.database
    }

    /// Applies all of `batch` or none of it. When this returns `Ok`, it is on disk.
    pub async fn commit(&self, mut batch: Batch) -> Result<()> {
        let Some(observer) = &self.observer else { return self.writer.commit(batch).await };
        let (started, request_id) = (Instant::now(), observer.request_id());
        batch.records.iter_mut().for_each(|record| record.request_id.clone_from(&request_id));
        let records: Vec<_> = batch.records.iter().map(|record| (record.outcome, record.code)).collect();
        self.writer.commit(batch).await.inspect(|()| observer.committed(&records, started.elapsed()))
    }

    /// Closes the connections, after the commits that are under way.
    pub async fn close(&self) {
        self.database.close().await;
    }
}

#[cfg(test)]
mod tests;
