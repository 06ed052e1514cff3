//! A rate limit that spaces attempts evenly and allows no burst.

use std::time::Duration;

use super::time::Tick;

const NANOS_PER_TICK: u64 = 1_000_000;
/// Timers fire a little late. A waiting lane may make up this much, or it would fall short.
const CATCH_UP: u64 = 10 * NANOS_PER_TICK;

/// A limit on attempts per unit of time.
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Rate {
    /// The time from one attempt to the next.
    pub interval: Duration,
}

impl Rate {
    /// Each copy's share of it.
    pub fn shared_by(self, copies: u32) -> Self {
        Self { interval: self.interval.saturating_mul(copies) }
    }

    pub fn ticks(self) -> f64 {
        self.interval.as_secs_f64() * 1000.0
    }
}

/// One lane's use of its rate.
#[derive(Default)]
pub struct RateLimiter {
    /// When the next attempt may begin, in nanoseconds on the tick clock.
    next: u64,
}

impl RateLimiter {
    pub fn opens_at(&self) -> Tick {
        self.next.div_ceil(NANOS_PER_TICK)
    }

    /// Time in which no job was waiting earns nothing.
    pub fn resume(&mut self, now: Tick) {
        self.next = self.next.max(now * NANOS_PER_TICK);
    }

    pub fn spend(&mut self, rate: Rate, now: Tick) {
        let start = self.next.max((now * NANOS_PER_TICK).saturating_sub(CATCH_UP));
        self.next = start.saturating_add(u64::try_from(rate.interval.as_nanos()).unwrap_or(u64::MAX));
    }
}
