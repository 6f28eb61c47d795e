use std::time::{Duration, Instant};

use keyvouch_protocol::Timestamp;

/// Seconds by which the time of day may run ahead of the time that has passed.
const JUMP: u64 = 300;
/// How long a clock has to keep to its new time before it is believed.
const PROBATION: Duration = Duration::from_secs(24 * 3600);

/// Notices when the time of day jumps ahead.
#[derive(Debug)]
pub struct Steadiness {
    believed: (Timestamp, Instant),
    doubted_since: Option<Instant>,
}

impl Steadiness {
    /// Believes that it is `now` at `instant`.
    pub fn new(now: Timestamp, instant: Instant) -> Self {
        Self { believed: (now, instant), doubted_since: None }
    }

    /// Whether to believe that it is `now` at `instant`.
    pub fn holds(&mut self, now: Timestamp, instant: Instant) -> bool {
        let expected = self.believed.0.plus((instant - self.believed.1).as_secs());
        let holds =
            now <= expected.plus(JUMP) || instant - *self.doubted_since.get_or_insert(instant) >= PROBATION;
        if holds {
            // A clock that went back may come forward again.
            *self = Self::new(now.max(expected), instant);
        }
        holds
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_jump_ahead_is_doubted_until_it_is_undone_or_has_lasted() {
        let start = Instant::now();
        let mut clock = Steadiness::new(Timestamp(5000), start);
        let readings = [
            (10, 5010, true),
            (20, 900_000, false),
            (30, 5030, true),
            (40, 7, true),
            (50, 5050, true),
            (60, 900_000, false),
            (86_459, 986_399, false),
            (86_460, 986_400, true),
            (86_470, 986_410, true),
        ];
        for (passed, shown, believed) in readings {
            assert_eq!(
                clock.holds(Timestamp(shown), start + Duration::from_secs(passed)),
                believed,
                "{passed}"
            );
        }
    }
}
