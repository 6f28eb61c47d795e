//! How an administrator's change is committed, and the second person whom a namespace may demand.
//!
//! A change that needs approval is refused and noted. Once approved, its author repeats it. So no
//! request is stored, and a token or credential that it yields never passes through the approver.

use std::collections::BTreeSet;

use keyvouch_protocol::{
    Code, Namespace, Result,
    admin::{Approval, NamespaceSettings},
    audit::Record,
    cbor, ensure,
};
use keyvouch_storage::Batch;

use super::Admin;

/// Seconds in which a change has to be approved and repeated.
const LIFETIME: u64 = 86_400;

impl Admin {
    /// Commits a change that widens access or destroys, with approval wherever that is demanded.
    ///
    /// The approver is shown the record, so its detail must not vary between two runs of one request.
    pub(crate) async fn widen(&self, batch: Batch, mut record: Record) -> Result<()> {
        let approvals = self.approvals_for(&mut record, None).await?;
        self.broker.store.commit(approvals.and(batch).record(record)).await
    }

    /// Commits a change that gives nobody anything. It never waits, so that one person can stop an attack.
    pub(crate) async fn narrow(&self, batch: Batch, record: Record) -> Result<()> {
        self.broker.store.commit(batch.record(record)).await
    }

    /// The batch that uses up the approvals of the change in `record`, which gains the approvers' names.
    pub(crate) async fn approvals_for(&self, record: &mut Record, policy: Option<&str>) -> Result<Batch> {
        let (store, change) = (&self.broker.store, describe(record, policy));
        let mut guarded = BTreeSet::new();
        for scope in &self.scopes {
            guarded.extend(store.guarded(scope.as_ref()).await?);
        }
        let (mut spend, mut missing) = (Batch::default(), Vec::new());
        for namespace in guarded {
            // Keyed, because the request may hold a secret that could be guessed.
            let terms = cbor::encode(&(&namespace, &self.caller.actor, self.request, &change));
            let id = hex::encode(&self.broker.keys.state.fingerprint(&terms)[..16]);
            match store.approval(&id, self.now).await? {
                Some(Approval { approver: Some(approver), .. }) => {
                    record.approvers.push(approver);
                    spend = spend.end_approval(&id);
                    continue;
                }
                Some(_) => {}
                None => self.request_approval(&id, &namespace, &change).await?,
            }
            missing.push(format!("{id} in {namespace}"));
        }
        ensure!(
            missing.is_empty(),
            ApprovalRequired,
            "a second person must approve {}",
            missing.join(" and ")
        );
        Ok(spend)
    }

    async fn request_approval(&self, id: &str, namespace: &Namespace, change: &str) -> Result<()> {
        let approval = Approval::builder()
            .id(id.into())
            .namespace(namespace.clone())
            .change(change.into())
            .actor(self.caller.actor.clone())
            .person(self.caller.person.clone())
            .expires(self.now.plus(LIFETIME))
            .build();
        self.narrow(Batch::default().request_approval(&approval), self.about(&approval, "approval-request"))
            .await
    }

    pub(crate) async fn approval(&self, id: &str) -> Result<Approval> {
        let approval = self.broker.store.approval(id, self.now).await?;
        approval.ok_or_else(|| Code::NotFound.because(format!("no change waits under the id {id:.40?}")))
    }

    pub(crate) async fn approve(&self, id: &str) -> Result<Approval> {
        let mut approval = self.approval(id).await?;
        ensure!(
            approval.person != self.caller.person,
            SelfApproval,
            "the request and this credential both belong to {}",
            approval.person
        );
        let batch = Batch::default().approve(id, &self.caller.actor);
        self.broker.store.commit(batch.record(self.about(&approval, "approval-grant"))).await?;
        approval.approver = Some(self.caller.actor.clone());
        Ok(approval)
    }

    pub(crate) async fn reject(&self, id: &str) -> Result<Approval> {
        let approval = self.approval(id).await?;
        self.narrow(Batch::default().end_approval(id), self.about(&approval, "approval-reject")).await?;
        Ok(approval)
    }

    pub(crate) async fn namespace(&self, namespace: &Namespace) -> Result<NamespaceSettings> {
        let guarded = self.broker.store.guarded(Some(namespace)).await?;
        Ok(NamespaceSettings::builder().require_approval(!guarded.is_empty()).build())
    }

    pub(crate) async fn set_namespace(
        &self,
        namespace: &Namespace,
        settings: NamespaceSettings,
    ) -> Result<NamespaceSettings> {
        let on = settings.require_approval;
        let batch = Batch::default().guard(namespace, on);
        let record = self.record(namespace, "namespace-update").detailed(format!("require approval: {on}"));
        if on { self.narrow(batch, record).await } else { self.widen(batch, record).await }?;
        Ok(settings)
    }

    fn about(&self, approval: &Approval, action: &str) -> Record {
        let headline = approval.change.lines().next().unwrap_or_default();
        self.record(&approval.namespace, action).detailed(format!("{}: {headline}", approval.id))
    }
}

fn describe(record: &Record, policy: Option<&str>) -> String {
    let subjects = record.key.iter().map(ToString::to_string).chain(record.references.iter().cloned());
    let subjects: String = subjects.map(|subject| format!(" {subject}")).collect();
    let policy = policy.map(|source| format!("\n\n{source}")).unwrap_or_default();
    format!("{}{subjects}: {}{policy}", record.action, record.detail.as_deref().unwrap_or_default())
}
