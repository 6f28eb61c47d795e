//! Rotation and destruction that come due.

use keyvouch_protocol::{
    Name, Result, Timestamp,
    admin::{KeyInfo, KeyType, KeyVersion},
    audit::{Outcome, Record},
    ensure,
    limits::CLOCK_SKEW,
};
use keyvouch_storage::Batch;

use super::state::is_not_doomed;
use crate::broker::Broker;

const SHORTEST_PERIOD: u64 = 60;
const LONGEST_PERIOD: u64 = 3660 * 86_400;

/// Sets the seconds between rotations, counted from now. 0 ends them.
pub(super) fn set(key: &mut KeyInfo, period: u64, now: Timestamp) -> Result<()> {
    is_rotatable(key)?;
    ensure!(
        period == 0 || (SHORTEST_PERIOD..=LONGEST_PERIOD).contains(&period),
        BadInput,
        "the time between rotations is from a minute to ten years, or 0 for none"
    );
    key.rotate_every = Some(period).filter(|period| *period > 0);
    key.rotate_at = key.rotate_every.map(|period| now.plus(period));
    Ok(())
}

/// Moves a key on to its next version, whose material is still to be stored.
pub(super) fn rotate(key: &mut KeyInfo, now: Timestamp) -> Result<()> {
    is_rotatable(key)?;
    key.version += 1;
    key.rotate_at = key.rotate_every.map(|period| now.plus(period));
    Ok(())
}

/// One key's failure holds up no other. The last is returned.
pub(crate) async fn rotate_due(broker: &Broker, now: Timestamp) -> Result<()> {
    let (store, mut outcome) = (&broker.store, Ok(()));
    for mut key in store.keys_to_rotate(now).await? {
        let rotated = async {
            rotate(&mut key, now)?;
            key.revision += 1;
            let version =
                broker.custody.add_version(store, &KeyVersion::of(&key, key.version), None, now).await?;
            let record = record(&key.name, key.version, "key-rotate", now);
            store.commit(Batch::default().update_key(&key).and(version).record(record)).await
        };
        outcome = rotated.await.and(outcome);
    }
    outcome
}

pub(crate) async fn destroy_due(broker: &Broker, now: Timestamp) -> Result<()> {
    // A little late, so that a replica whose clock is behind can no longer accept a cancellation.
    let (store, due, mut outcome) = (&broker.store, now.minus(CLOCK_SKEW), Ok(()));
    for version in store.versions_to_destroy(due).await? {
        let destroyed = async {
            // Elsewhere first: after a crash between the two, the row still says what is left to do.
            broker.custody.destroy(store, &version, now).await?;
            let record = record(&version.key, version.version, "key-destroy", now);
            store.commit(Batch::default().destroy_version(&version, due).record(record)).await?;
            store.database().scrub().await
        };
        outcome = destroyed.await.and(outcome);
    }
    outcome
}

fn is_rotatable(key: &KeyInfo) -> Result<()> {
    ensure!(
        key.kind != KeyType::Secret,
        BadInput,
        "{} is a secret: `keyvouch secret put` rotates it",
        key.name
    );
    is_not_doomed(key)
}

fn record(key: &Name, version: u32, action: &str, now: Timestamp) -> Record {
    let mut record = Record::new(now, Some(key.namespace()), "broker", action, Outcome::Changed);
    (record.key, record.version) = (Some(key.clone()), Some(version));
    record
}
