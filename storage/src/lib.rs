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
mod references;
mod remote;
mod root;
mod spent;
mod sql;
mod tokens;
mod versions;

use std::sync::Arc;

pub use backup::BackupSummary;
pub use commit::Batch;
pub use database::Database;
pub use deployment::{Deployment, Generation, ServiceKey, Validity};
pub use enrolments::{Answer, Enrolment, Origin, State};
pub use identities::Identity;
use keyvouch_protocol::{Result, crypto::SigningKey};
pub use remote::Remote;
pub use root::{Keeper, Root, Roots, Wrapped};

/// An open database with its writer.
pub struct Store {
    database: Database,
    writer: commit::Writer,
    deployment: Arc<SigningKey>,
}

impl Store {
    /// Starts writing. Audit records go to the chain named `replica`, whose head `deployment` signs.
    pub fn start(database: Database, replica: &str, deployment: Arc<SigningKey>) -> Self {
        let writer =
            commit::Writer::start(database.clone(), audit::Appender::new(replica, Arc::clone(&deployment)));
        Self { database, writer, deployment }
    }

    /// The database itself.
    pub fn database(&self) -> &Database {
        &self.database
    }

    /// Applies all of `batch` or none of it. When this returns `Ok`, it is on disk.
    pub async fn commit(&self, batch: Batch) -> Result<()> {
        self.writer.commit(batch).await
    }

    /// Closes the connections, after the commits that are under way.
    pub async fn close(&self) {
        self.database.close().await;
    }
}

#[cfg(test)]
mod tests;
