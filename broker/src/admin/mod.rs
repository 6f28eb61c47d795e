//! What administrators do, apart from the lifecycle of keys.
//!
//! `access.rs` decides who gets in. A handler commits with `widen` or `narrow`, in `approvals.rs`.

pub(crate) mod access;
mod approvals;
mod endorsements;
mod floors;
mod identities;
pub(crate) mod oidc;
mod references;
pub(crate) mod roots;
pub(crate) mod sample;
pub(crate) mod tokens;
mod trustee;

pub(crate) use access::Admin;
use access::Need;
use keyvouch_protocol::{
    Code, Namespace, Result,
    admin::Status,
    audit::{Outcome, Record},
};

impl Admin {
    /// The caller, as the audit log names it.
    pub(crate) fn actor(&self) -> &str {
        &self.caller.actor
    }

    /// The record of a change.
    pub(crate) fn record(&self, namespace: &Namespace, action: &str) -> Record {
        Record::new(self.now, Some(namespace), self.actor(), action, Outcome::Changed)
    }

    /// Another tenant's record reads as a missing one.
    pub(crate) async fn audit_record(&self, id: &str) -> Result<Record> {
        let record = self.broker.store.audit_record(&id.trim().to_ascii_lowercase()).await?;
        let record = record.filter(|record| self.caller.may(Need::Auditor, record.namespace.as_ref()));
        record.ok_or_else(|| Code::NotFound.because(format!("no audit record has the id {id:.40?}")))
    }

    pub(crate) fn status(&self) -> Status {
        let counters = self.caller.may(Need::Auditor, None).then(|| self.broker.unrecorded_refusals());
        Status::builder()
            .actor(self.actor().into())
            .roles(self.caller.roles.clone())
            .version(env!("CARGO_PKG_VERSION").into())
            .pin(self.broker.pin)
            .dev(self.broker.config.dev)
            .unrecorded_refusals(counters.unwrap_or_default())
            .build()
    }
}
