//! When the jobs that a lane has set aside should come back from the store.

use crate::core::time::Tick;

/// Parked jobs come back this far apart, which bounds the broker's work for a dead destination.
const PARK_SPACING: Tick = 3;
const SHORTEST_PARK: Tick = 2000;
/// Outages longer than this no longer lengthen the wait; only a larger backlog does.
const LONGEST_OUTAGE: Tick = 300_000;
/// A pace that was only observed is trusted this far ahead, or for as long as it has lasted.
const SHORTEST_TRUST: Tick = 60_000;
const LONGEST_WAIT: Tick = 3_600_000;
/// A backlog is over this long after its last job was due back.
const AFTERMATH: Tick = 5000;

/// A wait in ticks.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Return {
    /// The lane expects to have room just then.
    Booked(Tick),
    /// Nobody knows when there will be room, so sooner will do if that is cheaper.
    Roughly(Tick),
}

#[derive(Default)]
pub struct Backlog {
    since: Option<Tick>,
    back_by: Tick,
    /// The last turn given out by `book`.
    booked_to: f64,
    /// The start of the present outage, and the last turn given out by `park`.
    outage: Option<(Tick, Tick)>,
}

impl Backlog {
    pub fn back_by(&self) -> Tick {
        self.back_by
    }

    pub fn is_recent(&self, now: Tick) -> bool {
        self.since.is_some() && now < self.back_by + AFTERMATH
    }

    pub fn recover(&mut self) {
        self.outage = None;
    }

    /// For a working lane: the next free turn at its pace, which is `certain` under a rate limit.
    pub fn book(&mut self, room_at: f64, pace: f64, certain: bool, now: Tick) -> Return {
        let age = self.age(now);
        let trust = if certain { LONGEST_WAIT } else { age.clamp(SHORTEST_TRUST, LONGEST_WAIT) };
        // A little too close together: a lane that runs dry loses time for good.
        let turn = (self.booked_to + pace * 0.97).max(room_at);
        let wait = (turn as Tick).saturating_sub(now);
        self.back_by = self.back_by.max(now + wait.min(trust));
        if wait > trust {
            return Return::Roughly(trust);
        }
        self.booked_to = turn;
        Return::Booked(wait)
    }

    /// For a lane that is down: a wait that grows with the outage and with the backlog.
    pub fn park(&mut self, now: Tick) -> Return {
        self.age(now);
        let (start, turn) = self.outage.get_or_insert((now, now));
        *turn = (*turn + PARK_SPACING).clamp(now, now + LONGEST_WAIT);
        let wait = (now - *start).clamp(SHORTEST_PARK, LONGEST_OUTAGE).max(*turn - now);
        self.back_by = self.back_by.max(now + wait);
        Return::Roughly(wait)
    }

    /// How long jobs have been going aside, starting a new count after a quiet spell.
    fn age(&mut self, now: Tick) -> Tick {
        let since = self.since.filter(|_| self.is_recent(now)).unwrap_or(now);
        self.since = Some(since);
        now - since
    }
}
