//! The connections that each address holds open. Each can hold a request's unfinished head, so their number bounds that memory.

use std::{
    collections::{HashMap, hash_map::Entry},
    net::IpAddr,
    sync::{Arc, Mutex, PoisonError},
};

#[derive(Clone, Default)]
pub(super) struct Connections(Arc<Mutex<HashMap<IpAddr, u32>>>);

/// One connection, which is counted until this drops.
pub(crate) struct Seat(Connections, IpAddr);

impl Connections {
    /// `None` if `client` has `most` already. `most` is not 0.
    pub(super) fn take(&self, client: IpAddr, most: u32) -> Option<Seat> {
        let mut counts = self.0.lock().unwrap_or_else(PoisonError::into_inner);
        let count = counts.entry(client).or_default();
        (*count < most).then(|| {
            *count += 1;
            Seat(self.clone(), client)
        })
    }
}

impl Drop for Seat {
    fn drop(&mut self) {
        let mut counts = self.0.0.lock().unwrap_or_else(PoisonError::into_inner);
        match counts.entry(self.1) {
            Entry::Occupied(mut count) if *count.get() > 1 => *count.get_mut() -= 1,
            _ => drop(counts.remove(&self.1)),
        }
    }
}
