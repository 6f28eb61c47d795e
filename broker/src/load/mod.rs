//! Limits on what clients and guests can make a replica do. Each replica keeps its own count, in bounded memory.

mod allowance;
mod clients;
mod connections;
mod guests;

use std::sync::atomic::{AtomicUsize, Ordering};

pub(crate) use clients::Clients;
pub(crate) use guests::{Guests, Source};
use keyvouch_protocol::{Code, Result};

/// Bytes of request bodies that are arriving or being worked on.
const BODIES: usize = 32 << 20;
/// Guests that wait to hear of a change.
const WATCHES: usize = 16_384;

pub(crate) struct Load {
    pub(crate) clients: Clients,
    pub(crate) guests: Guests,
    /// Guests' requests that have arrived whole, and are being worked on.
    pub(crate) requests: Capacity,
    pub(crate) watches: Capacity,
    pub(crate) bodies: Capacity,
}

impl Load {
    pub(crate) fn new(clients: Clients, max_requests: usize) -> Self {
        let [requests, watches, bodies] = [max_requests, WATCHES, BODIES].map(|most| Capacity(most.into()));
        Self { clients, guests: Guests::new(), requests, watches, bodies }
    }
}

/// What is left of something. Nobody waits for it, since a queue would only grow.
pub(crate) struct Capacity(AtomicUsize);

/// Goes back when it drops.
pub(crate) struct Share<'a>(&'a Capacity, usize);

impl Capacity {
    pub(crate) fn take(&self, amount: usize) -> Result<Share<'_>> {
        let mut share = Share(self, 0);
        share.grow(amount).map(|()| share)
    }
}

impl Share<'_> {
    pub(crate) fn grow(&mut self, amount: usize) -> Result<()> {
        let taken =
            self.0.0.fetch_update(Ordering::Relaxed, Ordering::Relaxed, |left| left.checked_sub(amount));
        taken
            .map(|_| self.1 += amount)
            .map_err(|_| Code::Overloaded.because("the broker has all that it can take"))
    }
}

impl Drop for Share<'_> {
    fn drop(&mut self) {
        self.0.0.fetch_add(self.1, Ordering::Relaxed);
    }
}
