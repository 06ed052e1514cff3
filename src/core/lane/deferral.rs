//! When the jobs that a lane has set aside should come back from the store.

use crate::core::hold::HoldKey;
use crate::core::time::Tick;

/// In an outage jobs come back this far apart, which bounds the broker's work for a dead destination.
pub const OUTAGE_SPACING: Tick = 3;
const SHORTEST_OUTAGE_WAIT: Tick = 2000;
/// Outages longer than this no longer lengthen the wait; only a larger backlog does.
pub const LONGEST_OUTAGE: Tick = 300_000;
/// A pace that was only observed is trusted this far ahead, or for as long as it has lasted.
const SHORTEST_HORIZON: Tick = 60_000;
pub const LONGEST_WAIT: Tick = 3_600_000;
/// A backlog is over this long after its last job was due back.
const BACKLOG_MEMORY: Tick = 5000;

/// How long a job that is set aside should stay in the store, in ticks.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Deferral {
    /// The lane expects to have room just then.
    Exact(Tick),
    /// Nobody knows when there will be room, so sooner will do if that is cheaper.
    Approximate(Tick),
    /// The lane will recall it. The time is for the case that it does not, as after a crash.
    Held(HoldKey, Tick),
}

/// Spreads out the returns of the jobs that are set aside for a time. It holds no jobs itself.
#[derive(Default)]
pub struct DeferralPlanner {
    since: Option<Tick>,
    back_by: Tick,
    /// The last turn given out by `plan_turn`.
    last_turn: f64,
    /// The start of the present outage, and the last turn given out by `plan_outage`.
    outage: Option<(Tick, Tick)>,
}

impl DeferralPlanner {
    pub fn back_by(&self) -> Tick {
        self.back_by
    }

    pub fn last_turn(&self) -> f64 {
        self.last_turn
    }

    pub fn is_recent(&self, now: Tick) -> bool {
        self.since.is_some() && now < self.back_by + BACKLOG_MEMORY
    }

    pub fn recover(&mut self) {
        self.outage = None;
    }

    /// Gives a working lane's next free turn at its pace, which is `certain` under a rate limit.
    pub fn plan_turn(&mut self, room_at: f64, service_interval: f64, certain: bool, now: Tick) -> Deferral {
        let age = self.age(now);
        let horizon = if certain { LONGEST_WAIT } else { age.clamp(SHORTEST_HORIZON, LONGEST_WAIT) };
        // A little too close together: a lane that runs dry loses time for good.
        let turn = (self.last_turn + service_interval * 0.97).max(room_at);
        let wait = (turn as Tick).saturating_sub(now);
        self.back_by = self.back_by.max(now + wait.min(horizon));
        if wait > horizon {
            return Deferral::Approximate(horizon);
        }
        self.last_turn = turn;
        Deferral::Exact(wait)
    }

    /// Gives the wait for a lane that is down. It grows with the outage and with the backlog.
    pub fn plan_outage(&mut self, now: Tick) -> Deferral {
        self.age(now);
        let (start, turn) = self.outage.get_or_insert((now, now));
        *turn = (*turn + OUTAGE_SPACING).clamp(now, now + LONGEST_WAIT);
        let wait = (now - *start).clamp(SHORTEST_OUTAGE_WAIT, LONGEST_OUTAGE).max(*turn - now);
        self.back_by = self.back_by.max(now + wait);
        Deferral::Approximate(wait)
    }

    /// How long jobs have been going aside, starting a new count after a quiet spell.
    fn age(&mut self, now: Tick) -> Tick {
        let since = self.since.filter(|_| self.is_recent(now)).unwrap_or(now);
        self.since = Some(since);
        now - since
    }
}
