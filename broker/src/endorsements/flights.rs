//! Requests to vendors: one at a time for each item, few at a time in all, and none while told to wait.
//!
//! Anyone with a session can name a chip that does not exist, so all that is kept here is bounded.

use std::{
    collections::HashMap,
    sync::{Mutex, MutexGuard, PoisonError},
    time::Duration,
};

use futures_util::{StreamExt, stream};
use keyvouch_client::vendors::Miss;
use keyvouch_evidence::endorsements::{Vendor, Wanted};
use keyvouch_protocol::Timestamp;
use quick_cache::unsync::Cache;
use tokio::{
    sync::{mpsc, watch},
    time::Instant,
};

use crate::broker::Broker;

/// How long after a fetch starts guests still wait for it. After that they are told to retry, and it goes on.
const PATIENCE: Duration = Duration::from_secs(2);
const MOST_IN_FLIGHT: usize = 16;
const REMEMBERED_MISSES: usize = 4096;
/// Seconds before a failed fetch is tried again. It doubles with each failure, up to the second figure.
const FIRST_BACKOFF: u64 = 2;
const LONGEST_BACKOFF: u64 = 600;

pub(crate) struct Flights {
    state: Mutex<State>,
    /// To [`Flights::run`], so that a fetch outlives the request that started it.
    queue: (mpsc::UnboundedSender<Job>, tokio::sync::Mutex<mpsc::UnboundedReceiver<Job>>),
}

type Job = (Wanted, watch::Sender<bool>);

struct State {
    in_flight: HashMap<String, Flight>,
    /// For each item that could not be had: when to try again, and the backoff that led there.
    missed: Cache<String, (Timestamp, u64)>,
    paused: HashMap<Vendor, Timestamp>,
}

#[derive(Clone)]
pub(super) struct Flight {
    /// Turns true if the item gets stored, and closes when the fetch ends.
    stored: watch::Receiver<bool>,
    patience: Instant,
    is_retry: bool,
}

impl Flights {
    pub(crate) fn new() -> Self {
        let state = State {
            in_flight: HashMap::new(),
            missed: Cache::new(REMEMBERED_MISSES),
            paused: HashMap::new(),
        };
        let (sender, receiver) = mpsc::unbounded_channel();
        Self { state: Mutex::new(state), queue: (sender, receiver.into()) }
    }

    /// Carries out the fetches that are started, for as long as the broker runs.
    pub(super) async fn run(&self, broker: &Broker) {
        let mut queue = self.queue.1.lock().await;
        let fly = |(wanted, stored): Job| async move {
            let outcome = fetch(broker, &wanted).await;
            stored.send_replace(self.land(&wanted, outcome, broker.clock.now()));
        };
        stream::poll_fn(|context| queue.poll_recv(context)).for_each_concurrent(None, fly).await;
    }

    /// Whether one of the alternatives was stored in time. For what is not `required`, a guest waits only on the first fetch.
    pub(super) async fn wait_for(&self, broker: &Broker, alternatives: &[Wanted], required: bool) -> bool {
        let deadline = Instant::now() + PATIENCE;
        for wanted in alternatives {
            let Some(mut flight) = self.start(broker, wanted).filter(|flight| required || !flight.is_retry)
            else {
                continue;
            };
            let stored = flight.stored.wait_for(|stored| *stored);
            if let Ok(Ok(_)) = tokio::time::timeout_at(flight.patience.min(deadline), stored).await {
                return true;
            }
        }
        false
    }

    /// The fetch of this item, started now unless it is under way or has to wait.
    pub(super) fn start(&self, broker: &Broker, wanted: &Wanted) -> Option<Flight> {
        let (id, now, mut state) = (wanted.id(), broker.clock.now(), self.state());
        if let Some(flight) = state.in_flight.get(&id) {
            return Some(flight.clone());
        }
        let missed = state.missed.get(&id).copied();
        let waits = [missed.map(|(until, _)| until), state.paused.get(&wanted.vendor()).copied()]
            .into_iter()
            .flatten();
        if !broker.config.vendors.serve(wanted)
            || waits.max() > Some(now)
            || state.in_flight.len() >= MOST_IN_FLIGHT
        {
            state.missed.insert(id, missed.unwrap_or_default());
            return None;
        }
        let (sender, stored) = watch::channel(false);
        self.queue.0.send((wanted.clone(), sender)).ok()?;
        let flight = Flight {
            stored,
            patience: Instant::now() + PATIENCE,
            is_retry: missed.is_some_and(|(_, backoff)| backoff > 0),
        };
        state.in_flight.insert(id, flight.clone());
        Some(flight)
    }

    /// The ids of what guests have needed and the broker could not get.
    pub(crate) fn missed(&self) -> Vec<String> {
        self.state().missed.iter().map(|(id, _)| id.clone()).collect()
    }

    fn land(&self, wanted: &Wanted, outcome: Result<(), Miss>, now: Timestamp) -> bool {
        let (id, mut state) = (wanted.id(), self.state());
        state.in_flight.remove(&id);
        let earlier = state.missed.remove(&id).map_or(0, |(_, (_, backoff))| backoff);
        let Err(miss) = outcome else { return true };
        tracing::warn!(cause = ?miss.error.detail, "an endorsement could not be fetched");
        // Told how long to wait, it waits that long; otherwise it backs off.
        let backoff = (earlier * 2).clamp(FIRST_BACKOFF, LONGEST_BACKOFF);
        state.missed.insert(id, (now.plus(miss.pause.unwrap_or(backoff)), backoff));
        state.paused.extend(miss.pause.map(|pause| (wanted.vendor(), now.plus(pause))));
        false
    }

    fn state(&self) -> MutexGuard<'_, State> {
        self.state.lock().unwrap_or_else(PoisonError::into_inner)
    }
}

async fn fetch(broker: &Broker, wanted: &Wanted) -> Result<(), Miss> {
    let now = broker.clock.now();
    // Another request or replica may have stored it since the asker looked.
    if broker
        .store
        .endorsement(&wanted.id())
        .await?
        .is_some_and(|(held, refresh)| now < refresh && now <= held.expires)
    {
        return Ok(());
    }
    let endorsement = broker.config.vendors.fetch(wanted, &broker.verifier, now).await?;
    Ok(broker.store.commit(super::put(wanted, &endorsement, now)).await?)
}
