//! The keys that sign results, replies and credentials, and make sessions. They rotate under an unchanged pin.
//!
//! A new generation is believed at once but signs only after a delay, and a replica looks for one
//! each second that it serves. So no replica meets a signature by a key that it has not loaded.

use std::sync::{
    Arc, PoisonError, RwLock,
    atomic::{AtomicU64, Ordering},
};

use keyvouch_protocol::{
    Code, Result, Timestamp, crypto::VerifyingKey, ensure, kbs::SignedHandshake, session::OpenSession,
};
use keyvouch_storage::{Generation, Store, Validity};

use crate::{release::Custody, verifier::StateKey};

/// Oldest first.
type Generations = Arc<[(Validity, Arc<Generation>)]>;

pub(crate) struct WorkingKeys {
    pub(crate) state: StateKey,
    /// Never empty.
    generations: RwLock<Generations>,
    /// The second in which those were last compared with the database.
    checked: AtomicU64,
}

impl WorkingKeys {
    pub(crate) async fn load(
        state: StateKey,
        store: &Store,
        custody: &Custody,
        now: Timestamp,
    ) -> Result<Self> {
        let generations = read(store, custody, &[], now).await?;
        Ok(Self { state, generations: generations.into(), checked: now.0.into() })
    }

    /// A replica that cannot load a new generation has an outage, and must not refuse what that signed.
    pub(crate) async fn refresh(&self, store: &Store, custody: &Custody, now: Timestamp) -> Result<()> {
        if self.checked.load(Ordering::Acquire) != now.0 {
            let generations = read(store, custody, &self.all(), now).await?;
            *self.generations.write().unwrap_or_else(PoisonError::into_inner) = generations;
            self.checked.store(now.0, Ordering::Release);
        }
        Ok(())
    }

    /// The generation that signs.
    pub(crate) fn signing(&self, now: Timestamp) -> Arc<Generation> {
        let all = self.all();
        let started = all.iter().rposition(|(validity, _)| validity.starts <= now);
        Arc::clone(&all[started.unwrap_or(0)].1)
    }

    /// The oldest generation that is believed until `expires`. So after a routine rotation, those who
    /// keep a copy of the trust bundle have until the old keys are nearly retired to fetch it again.
    pub(crate) fn issuing(&self, expires: Timestamp) -> Arc<Generation> {
        let all = self.all();
        let lasting = all.iter().position(|(validity, _)| validity.expires.is_none_or(|end| expires <= end));
        Arc::clone(&all[lasting.unwrap_or(all.len() - 1)].1)
    }

    /// Something of each generation that is believed.
    pub(crate) fn each<T, C: FromIterator<T>>(&self, part: impl Fn(&Generation) -> T) -> C {
        self.all().iter().map(|(_, keys)| part(keys)).collect()
    }

    /// The serial of the newest generation.
    pub(crate) fn serial(&self) -> u64 {
        self.all().last().map_or(0, |(validity, _)| validity.serial)
    }

    pub(crate) fn result_keys(&self) -> Vec<VerifyingKey> {
        self.all().iter().map(|(_, keys)| keys.result.public()).collect()
    }

    pub(crate) fn reply_keys(&self) -> Vec<VerifyingKey> {
        self.all().iter().map(|(_, keys)| keys.reply.public()).collect()
    }

    /// Recognises a session from any generation.
    pub(crate) fn open_session(&self, id: &[u8], now: Timestamp) -> Result<OpenSession> {
        let is_foreign =
            |outcome: &Result<_>| outcome.as_ref().is_err_and(|error| error.code == Code::SessionInvalid);
        let all = self.all();
        let newer = all[1..]
            .iter()
            .rev()
            .map(|(_, keys)| keys.session.open(id, now))
            .find(|outcome| !is_foreign(outcome));
        newer.unwrap_or_else(|| all[0].1.session.open(id, now))
    }

    /// Recognises a stored handshake from any generation.
    pub(crate) fn open_handshake(&self, stored: &[u8]) -> Result<SignedHandshake> {
        SignedHandshake::verify(stored, self.all().iter().map(|(_, keys)| &keys.session))
    }

    fn all(&self) -> Generations {
        Arc::clone(&self.generations.read().unwrap_or_else(PoisonError::into_inner))
    }
}

async fn read(
    store: &Store,
    custody: &Custody,
    loaded: &[(Validity, Arc<Generation>)],
    now: Timestamp,
) -> Result<Generations> {
    let mut generations = Vec::new();
    for validity in store.database().generations(now).await? {
        let keys = match loaded.iter().find(|(known, _)| known.serial == validity.serial) {
            Some((_, keys)) => Arc::clone(keys),
            None => custody.generation(store, validity.serial).await?.into(),
        };
        generations.push((validity, keys));
    }
    ensure!(!generations.is_empty(), Unavailable, "the broker's working keys are gone from its database");
    Ok(generations.into())
}
