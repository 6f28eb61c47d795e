//! The reference `sample`, which a dev deployment has in each namespace that asks for it.

use keyvouch_evidence::sample::{LAUNCH_DIGEST, PLATFORM};
use keyvouch_protocol::{
    Code, Name, Namespace, Result,
    audit::{Outcome, Record},
    reference::Expectation,
};
use keyvouch_storage::Batch;

use super::references::new_reference;
use crate::broker::Broker;

pub(crate) const NAME: &str = "sample";

/// One that was revoked stays revoked.
pub(crate) async fn provide(broker: &Broker, namespace: &Namespace) -> Result<()> {
    let (name, now) = (Name::new(namespace.clone(), NAME)?, broker.clock.now());
    if !broker.config.dev || broker.store.reference(&name).await?.is_some() {
        return Ok(());
    }
    let mut expects = Expectation::new(PLATFORM.name);
    expects.measurements.insert("launch_digest".into(), LAUNCH_DIGEST.into());
    let mut record = Record::new(now, Some(namespace), "broker", "reference-add", Outcome::Changed);
    record.references = vec![NAME.into()];
    match broker.store.commit(new_reference(Batch::default(), name, expects, now).0.record(record)).await {
        Err(lost) if lost.code == Code::AlreadyExists => Ok(()),
        outcome => outcome,
    }
}
