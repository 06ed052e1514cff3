//! Stops attempts on a destination that keeps failing, probes it, and ramps up again.

use super::named::named;
use super::time::Tick;

const FIRST_PAUSE: Tick = 1000;
const LONGEST_PAUSE: Tick = 10_000;

/// The circuit breaker of one host, or of one URL.
#[derive(Debug, PartialEq)]
pub enum Breaker {
    /// `limit` starts low after a recovery and grows by one for each success, so it
    /// doubles with each round trip.
    Closed {
        failures: u32,
        limit: usize,
    },
    Open {
        until: Tick,
        pause: Tick,
    },
    /// One attempt is out to see whether the destination is back.
    Probing {
        pause: Tick,
    },
}

named! {
    /// A breaker's state as the operator sees it.
    BreakerState {
        Closed = "closed",
        Open = "open",
        Probing = "probing",
    }
}

impl Breaker {
    pub const HEALTHY: Self = Self::Closed { failures: 0, limit: usize::MAX };

    pub fn is_closed(&self) -> bool {
        matches!(self, Self::Closed { .. })
    }

    /// Whether the last attempt to end was a failure.
    pub fn has_failed(&self) -> bool {
        !matches!(self, Self::Closed { failures: 0, .. })
    }

    pub fn state(&self) -> BreakerState {
        match self {
            Self::Closed { .. } => BreakerState::Closed,
            Self::Open { .. } => BreakerState::Open,
            Self::Probing { .. } => BreakerState::Probing,
        }
    }

    pub fn admits(&self, in_flight: usize, now: Tick) -> bool {
        match *self {
            Self::Closed { limit, .. } => in_flight < limit,
            Self::Open { until, .. } => until <= now,
            Self::Probing { .. } => false,
        }
    }

    pub fn next_probe_at(&self) -> Tick {
        match *self {
            Self::Open { until, .. } => until,
            _ => 0,
        }
    }

    /// Notes that an attempt begins, and says whether it is a probe.
    pub fn begin(&mut self) -> bool {
        let Self::Open { pause, .. } = *self else { return false };
        *self = Self::Probing { pause };
        true
    }

    /// Ends an attempt that said nothing about the destination.
    pub fn cancel(&mut self, probe: bool, now: Tick) {
        if let (Self::Probing { pause }, true) = (&*self, probe) {
            *self = Self::Open { until: now, pause: *pause };
        }
    }

    /// Ends the pause before the next probe.
    pub fn probe_now(&mut self) {
        if let Self::Open { until, .. } = self {
            *until = 0;
        }
    }

    /// Lets one attempt go at a time, until there is a success.
    pub fn ramp_up(&mut self) {
        if let Self::Closed { limit, .. } = self {
            *limit = 1;
        }
    }

    /// Attempts that are still `in_flight` may hang, so they do not count against a new ramp.
    pub fn succeed(&mut self, in_flight: usize) {
        let limit = match *self {
            Self::Closed { limit, .. } => limit.saturating_add(1),
            _ => in_flight + 2,
        };
        *self = Self::Closed { failures: 0, limit };
    }

    pub fn fail(&mut self, probe: bool, break_after: u32, now: Tick) {
        let pause = match self {
            Self::Closed { failures, .. } => {
                *failures = failures.saturating_add(1);
                if break_after == 0 || *failures < break_after {
                    return;
                }
                FIRST_PAUSE
            }
            Self::Probing { pause } if probe => (*pause * 2).min(LONGEST_PAUSE),
            // An attempt from before the breaker opened says nothing new.
            _ => return,
        };
        *self = Self::Open { until: now + pause, pause };
    }
}
