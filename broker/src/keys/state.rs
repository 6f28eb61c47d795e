//! Enabling, disabling and marking for destruction, of a whole key or of one version.

use keyvouch_protocol::{
    Code, Result, Timestamp,
    admin::{KeyInfo, UpdateKey, VersionInfo},
    ensure,
};

use super::Change;
use crate::admin::Admin;

const LONGEST_WAIT: u64 = 366 * 86_400;

impl Admin {
    pub(super) async fn change_state(&self, change: &mut Change, request: &UpdateKey) -> Result<()> {
        let asked = [request.enabled.is_some(), request.destroy_after.is_some(), request.cancel_destroy];
        let count = asked.into_iter().filter(|asked| *asked).count();
        ensure!(
            count <= 1,
            BadInput,
            "enabling or disabling, destroying and cancelling go in separate requests"
        );
        if count == 0 {
            ensure!(
                request.version.is_none(),
                BadInput,
                "a version can only be enabled, disabled or destroyed"
            );
            return Ok(());
        }
        let (name, batch) = (change.key.name.clone(), std::mem::take(&mut change.batch));
        if let Some(number) = request.version {
            is_not_doomed(&change.key)?;
            let mut version = self.version(&change.key, number).await?;
            change.action = self.apply(request, &mut version.enabled, &mut version.destroy_at)?;
            ensure!(!version.destroyed, BadInput, "version {number} of {name} has been destroyed");
            change.notes.push(format!("version {number} is {}", version.state()));
            change.batch = batch.update_version(&name, &version);
        } else {
            change.action = self.apply(request, &mut change.key.enabled, &mut change.key.destroy_at)?;
            change.batch = match request.destroy_after {
                Some(wait) => batch.doom_versions(&name, self.now.plus(wait)),
                None if request.cancel_destroy => batch.spare_versions(&name, self.now),
                None => batch,
            };
        }
        change
            .notes
            .extend(request.destroy_after.map(|wait| format!("to be destroyed after {wait} seconds")));
        Ok(())
    }

    pub(super) async fn version(&self, key: &KeyInfo, version: u32) -> Result<VersionInfo> {
        let found = self.broker.store.key_version(&key.name, version).await?;
        found.ok_or_else(|| Code::NotFound.because(format!("{} has no version {version}", key.name)))
    }

    /// The state machine that keys and versions share. It returns the audit log's name for the step.
    fn apply(
        &self,
        request: &UpdateKey,
        enabled: &mut bool,
        destroy_at: &mut Option<Timestamp>,
    ) -> Result<&'static str> {
        if request.cancel_destroy {
            let at = destroy_at
                .take()
                .ok_or_else(|| Code::BadInput.because("it is not marked for destruction"))?;
            ensure!(self.now < at, BadInput, "its waiting period ended at {at}");
            return Ok("key-cancel-destroy");
        }
        if let Some(at) = destroy_at.filter(|_| request.enabled != Some(false)) {
            return Err(doomed("it", at));
        }
        *enabled = request.enabled == Some(true);
        let Some(wait) = request.destroy_after else {
            return Ok(if *enabled { "key-enable" } else { "key-disable" });
        };
        let shortest = self.broker.config.min_waiting_period;
        ensure!(
            (shortest..=LONGEST_WAIT).contains(&wait),
            BadInput,
            "the waiting period is from {shortest} seconds to 366 days"
        );
        *destroy_at = Some(self.now.plus(wait));
        Ok("key-destroy-schedule")
    }
}

pub(super) fn is_not_doomed(key: &KeyInfo) -> Result<()> {
    key.destroy_at.map_or(Ok(()), |at| Err(doomed(&key.name.to_string(), at)))
}

fn doomed(what: &str, at: Timestamp) -> keyvouch_protocol::Error {
    Code::BadInput.because(format!(
        "{what} was marked for destruction at {at}; until then `keyvouch key cancel-destroy` undoes that"
    ))
}
