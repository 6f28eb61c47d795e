//! What administrators do, apart from the lifecycle of keys.

mod identities;
mod references;
pub(crate) mod tokens;

use std::sync::Arc;

use keyvouch_protocol::{
    Code, Namespace, Result, Timestamp,
    admin::Status,
    audit::{Outcome, Record},
};

use crate::broker::Broker;

/// One request by an authenticated administrator. Only [`tokens::authenticate`] makes one.
#[derive(Clone)]
pub(crate) struct Admin {
    pub(crate) broker: Arc<Broker>,
    pub(crate) actor: String,
    pub(crate) now: Timestamp,
    _authenticated: (),
}

impl Admin {
    /// The record of a change.
    pub(crate) fn record(&self, namespace: &Namespace, action: &str) -> Record {
        Record::new(self.now, Some(namespace), &self.actor, action, Outcome::Changed)
    }

    pub(crate) async fn audit_record(&self, id: &str) -> Result<Record> {
        let record = self.broker.store.audit_record(&id.trim().to_ascii_lowercase()).await?;
        record.ok_or_else(|| Code::NotFound.because(format!("no audit record has the id {id:.40?}")))
    }

    pub(crate) fn status(&self) -> Status {
        Status::builder()
            .version(env!("CARGO_PKG_VERSION").into())
            .pin(self.broker.pin)
            .dev(self.broker.config.dev)
            .unrecorded_refusals(self.broker.unrecorded_refusals())
            .build()
    }
}
