//! Rotating and replacing the root key, and rotating the working keys.

use keyvouch_protocol::{
    Result,
    admin::{MigrateRoot, RootStatus, RotateWorkingKeys},
    audit::{Outcome, Record},
    limits::CLOCK_SKEW,
};
use keyvouch_storage::Batch;

use super::Admin;
use crate::broker::Broker;

impl Admin {
    pub(crate) async fn root_status(&self) -> Result<RootStatus> {
        self.broker.store.root_status(self.now).await
    }

    /// Gives the root key a new version. The steps that follow put everything under it.
    pub(crate) async fn rotate_root(&self) -> Result<RootStatus> {
        let (store, custody) = (&self.broker.store, &self.broker.custody);
        let (_alone, root) = (custody.rotation.lock().await, store.deployment().await?.root);
        custody.prepare_root(store, &root.name, true).await?;
        // The intent comes first. Otherwise a crash could leave a new version that no key is under,
        // with nothing shown as pending, and the operator would delete the old one.
        let record = self.deployment_record("root-rotate").detailed(&root.name);
        self.narrow(Batch::default().begin_rotation(&root), record).await?;
        custody.rotate_root(&root.name).await?;
        store.commit(Batch::default().end_rotation()).await?;
        self.root_status().await
    }

    /// Makes `to` the root key. Repeated while that migration is unfinished, it changes nothing.
    pub(crate) async fn migrate_root(&self, MigrateRoot { to }: MigrateRoot) -> Result<RootStatus> {
        let (store, status) = (&self.broker.store, self.root_status().await?);
        if status.root == to && !status.pending.is_empty() {
            return Ok(status);
        }
        let root = store.deployment().await?.root;
        self.broker.custody.knows_root(&to)?;
        // Whoever controls the new root can open every key. Approval comes before that root is made.
        let mut record =
            self.deployment_record("root-migrate").detailed(format!("from {} to {to}", root.name));
        let approvals = self.approvals_for(&mut record, None).await?;
        self.broker.custody.prepare_root(store, &to, false).await?;
        store.commit(approvals.switch_root(&root, &to).record(record)).await?;
        self.root_status().await
    }

    pub(crate) async fn root_step(&self) -> Result<RootStatus> {
        step(&self.broker, self.actor()).await?;
        self.root_status().await
    }

    pub(crate) async fn rotate_working_keys(&self, request: RotateWorkingKeys) -> Result<RootStatus> {
        let (broker, serial) = (&self.broker, self.root_status().await?.working_keys + 1);
        // By then every replica has loaded the new keys, whatever its clock says.
        let starts = self.now.plus(CLOCK_SKEW);
        let last_use = broker.config.result_ttl.max(broker.config.session_ttl) + CLOCK_SKEW;
        let retire = starts.plus(if request.distrust_old { 0 } else { last_use });
        let batch = broker.custody.next_generation(&broker.store, serial, starts, retire).await?;
        let detail = format!("serial {serial} signs from {starts}; earlier ones are believed until {retire}");
        self.narrow(batch, self.deployment_record("working-keys-rotate").detailed(detail)).await?;
        self.root_status().await
    }

    fn deployment_record(&self, action: &str) -> Record {
        Record::new(self.now, None, self.actor(), action, Outcome::Changed)
    }
}

/// Puts some more keys under the present root, and returns how many.
pub(crate) async fn step(broker: &Broker, actor: &str) -> Result<usize> {
    let _alone = broker.custody.rotation.lock().await;
    if broker.store.deployment().await?.rotating {
        broker.store.commit(Batch::default().end_rotation()).await?;
    }
    let (batch, count) = broker.custody.rewrap_step(&broker.store).await?;
    if count > 0 {
        let record = Record::new(broker.clock.now(), None, actor, "root-rewrap", Outcome::Changed);
        broker.store.commit(batch.record(record.detailed(format!("{count} keys")))).await?;
    }
    Ok(count)
}
