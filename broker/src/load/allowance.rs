use std::{convert::Infallible, hash::Hash, sync::Arc};

use governor::{DefaultDirectRateLimiter, Quota, RateLimiter};
use quick_cache::sync::Cache;

/// Those who are counted at once. A busy one is the last to be forgotten.
const TRACKED: usize = 8192;

/// A rate and a burst for each of many.
pub(super) struct Allowances<K>(Cache<K, Arc<DefaultDirectRateLimiter>>);

impl<K: Clone + Eq + Hash> Allowances<K> {
    pub(super) fn new() -> Self {
        Self(Cache::new(TRACKED))
    }

    /// Takes one, if `who` has one left.
    pub(super) fn spend(&self, who: &K, quota: Quota) -> bool {
        let Ok(limiter) =
            self.0.get_or_insert_with(who, || Ok::<_, Infallible>(RateLimiter::direct(quota).into()));
        limiter.check().is_ok()
    }
}
