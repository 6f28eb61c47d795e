//! A bound on quotes, which are slow and which any stranger can ask for.

use std::{
    sync::Mutex,
    time::{Duration, Instant},
};

use keyvouch_protocol::{Code, Result, ensure};
use tokio::sync::{Semaphore, SemaphorePermit};

use crate::lock;

/// Quotes that may be under way, for when the hardware is slower than the rate.
const AT_ONCE: usize = 32;
/// So much unused allowance is kept.
const BURST: Duration = Duration::from_secs(2);

#[derive(Debug)]
pub(super) struct Budget {
    cost: Duration,
    /// When all that has been spent will have been earned.
    settled: Mutex<Instant>,
    running: Semaphore,
}

impl Budget {
    pub(super) fn new(per_second: u32, now: Instant) -> Self {
        Self {
            cost: Duration::from_secs(1) / per_second,
            settled: now.into(),
            running: Semaphore::new(AT_ONCE),
        }
    }

    /// Allows one quote, or refuses at once.
    pub(super) fn spend(&self, now: Instant) -> Result<SemaphorePermit<'_>> {
        let permit = self
            .running
            .try_acquire()
            .map_err(|_| Code::Unavailable.because("too many quotes are under way"))?;
        let mut settled = lock(&self.settled);
        let after = now.max(*settled) + self.cost;
        ensure!(after <= now + BURST, Unavailable, "too many quotes were asked for");
        *settled = after;
        Ok(permit)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn bounds_the_rate_and_the_number_at_once() {
        let start = Instant::now();
        let budget = Budget::new(5, start);
        let granted =
            |after| (0..100).filter(|_| budget.spend(start + Duration::from_secs(after)).is_ok()).count();
        assert_eq!([0, 0, 1, 60].map(granted), [10, 0, 5, 10]);

        let budget = Budget::new(1000, start);
        let held: Vec<_> = (0..100).filter_map(|_| budget.spend(start).ok()).collect();
        assert_eq!(held.len(), AT_ONCE);
    }
}
