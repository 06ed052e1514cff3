//! Measures for how long the delivery thread is kept from its other work.

use std::cell::Cell;
use std::convert::Infallible;
use std::time::Duration;

use tokio::time::{Instant, sleep_until};

use crate::clock;
use crate::core::time::Tick;

/// A stall can be shown too short by this much. Shorter, and an idle process would wake more often.
const PROBE_INTERVAL: Duration = Duration::from_millis(10);
/// A stall is shown for one or two of these, so that a scrape does not miss it.
const PERIOD: Tick = 60_000;

/// How late a timer on the delivery thread has been at most.
#[derive(Default)]
pub struct Stalls {
    period: Cell<Tick>,
    /// In that period, and in the one before.
    longest: Cell<[Duration; 2]>,
}

impl Stalls {
    pub fn longest(&self) -> Duration {
        self.longest.get().into_iter().max().unwrap_or_default()
    }

    pub async fn watch(&self) -> Infallible {
        loop {
            let due = Instant::now() + PROBE_INTERVAL;
            sleep_until(due).await;
            self.note(due.elapsed(), clock::now().tick);
        }
    }

    fn note(&self, stall: Duration, now: Tick) {
        let [longest, before] = self.longest.get();
        let is_new = self.period.replace(now / PERIOD) != now / PERIOD;
        self.longest.set(if is_new { [stall, longest] } else { [longest.max(stall), before] });
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_stall_is_shown_for_a_minute_at_least_and_then_forgotten() {
        let stalls = Stalls::default();
        let shown =
            [(300, PERIOD - 1), (2, PERIOD), (1, 2 * PERIOD - 1), (1, 2 * PERIOD)].map(|(millis, now)| {
                stalls.note(Duration::from_millis(millis), now);
                stalls.longest().as_millis()
            });
        assert_eq!(shown, [300, 300, 300, 2]);
    }
}
