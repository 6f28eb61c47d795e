//! Keys that guests have bound, so that a later claim can carry only the hash.
//!
//! It is a bounded cache in one replica's memory. On a miss the guest is asked for the value again.

use keyvouch_protocol::{Bytes, Digest, bind::Holder, limits};
use quick_cache::sync::Cache;

const CAPACITY: usize = 2048;

/// By guest as well as by hash, so that nobody can probe for another's key.
pub(crate) struct KnownKeys(Cache<(String, Digest), Bytes>);

impl Default for KnownKeys {
    fn default() -> Self {
        Self(Cache::new(CAPACITY))
    }
}

impl KnownKeys {
    /// Remembers the key that a request names if it has the value, and otherwise recalls it.
    pub(super) fn exchange(&self, holder: &Holder) -> Option<Bytes> {
        let (hash, value) = holder.named_key();
        let place = (holder.origin().actor(holder.identity()), hash);
        let Some(value) = value else { return self.0.get(&place) };
        if value.len() <= limits::REMEMBERED_KEY {
            self.0.insert(place, value.clone());
        }
        None
    }
}
