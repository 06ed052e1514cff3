//! The jobs that a lane has set aside for a time. It holds no jobs itself, and gives each its turn.

use crate::core::hold::HoldKey;
use crate::core::time::Tick;

/// In an outage jobs come back this far apart, which bounds the broker's work for a dead destination.
pub const OUTAGE_SPACING: Tick = 3;
/// Outages longer than this no longer lengthen the wait; only a larger backlog does.
pub const LONGEST_OUTAGE: Tick = 300_000;
pub const LONGEST_WAIT: Tick = 3_600_000;
/// The waits of a job that is to probe a destination, as the outage gets older. Each is one wait queue's.
const PROBE_WAITS: [Tick; 4] = [2000, 5000, 10_000, LONGEST_PROBE_WAIT];
pub const LONGEST_PROBE_WAIT: Tick = 30_000;
/// Only the probes of more backlogs than this are enough work for the store to get the longest wait.
const MANY_BACKLOGS: usize = 500;
/// A job comes back so long before its turn, give or take half a second.
const LEAD: f64 = 250.0;
/// A backlog is over this long after its last job was due back.
const BACKLOG_MEMORY: Tick = 5000;

/// How long a job that is set aside should stay in the store, in ticks.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Deferral {
    /// The lane expects to have room about then. It is whole seconds, which few wait queues add up to.
    Turn(Tick),
    /// Sooner will do, if that is cheaper.
    Approximate(Tick),
    /// The lane will recall it. The time is for the case that it does not, as after a crash.
    Held { key: HoldKey, wait: Tick, is_large: bool },
}

/// The turns that have been given to the jobs of one backlog.
#[derive(Default)]
pub struct Calendar {
    pub back_by: Option<Tick>,
    first_turn: f64,
    pub last_turn: f64,
    /// The pace at which the last turn was given.
    interval: f64,
    /// The start of the present outage, and when the last job that was set aside in it is back.
    outage: Option<(Tick, Tick)>,
}

fn in_whole_seconds(wait: f64) -> Deferral {
    match ((wait - LEAD) / 1000.0).round() as Tick {
        0 => Deferral::Approximate(0),
        seconds => Deferral::Turn(seconds * 1000),
    }
}

impl Calendar {
    pub fn is_recent(&self, now: Tick) -> bool {
        self.back_by.is_some_and(|back_by| now < back_by + BACKLOG_MEMORY)
    }

    pub fn recover(&mut self) {
        self.outage = None;
    }

    /// Turns that were given at a much slower pace leave the lane idle between them, so they no longer count.
    pub fn note_pace(&mut self, interval: f64) {
        if interval < self.interval / 2.0 {
            (self.first_turn, self.last_turn) = (0.0, 0.0);
        }
    }

    /// Gives a job the turn that it would have had in its queue, or else the next that is free. Nothing if that
    /// is over `horizon` ahead.
    pub fn give_turn(&mut self, own_turn: f64, interval: f64, horizon: f64, now: Tick) -> Option<Deferral> {
        self.note_pace(interval);
        let is_ahead = own_turn + interval / 2.0 < self.first_turn;
        let turn = if is_ahead { own_turn } else { own_turn.max(self.last_turn + interval) };
        if turn > now as f64 + horizon {
            return None;
        }
        // The jobs in the queue fill the time up to this turn, and may be set aside too.
        if is_ahead || own_turn >= self.last_turn + interval {
            self.first_turn = turn;
        }
        (self.last_turn, self.interval) = (self.last_turn.max(turn), interval);
        self.back_by = self.back_by.max(Some(turn as Tick));
        Some(in_whole_seconds(turn - now as f64))
    }

    /// Has a job come back to probe a destination that is down, unless one is on its way.
    pub fn give_probe(&mut self, opens_at: Tick, backlogs: usize, now: Tick) -> Option<Deferral> {
        let (start, back_at) = self.outage.get_or_insert((now, now));
        if *back_at > now + PROBE_WAITS[0] / 2 {
            return None;
        }
        let is_fit =
            |&wait: &Tick| *start + wait <= now && (wait < LONGEST_PROBE_WAIT || backlogs > MANY_BACKLOGS);
        let wait = PROBE_WAITS.into_iter().rfind(is_fit).unwrap_or(PROBE_WAITS[0]);
        let wait = wait.max(opens_at.saturating_sub(now).next_multiple_of(1000));
        *back_at = now + wait;
        self.back_by = self.back_by.max(Some(now + wait));
        Some(Deferral::Turn(wait))
    }

    /// For a store that cannot hold jobs: a wait that grows with the outage and with the backlog.
    pub fn give_outage_wait(&mut self, now: Tick) -> Deferral {
        let (start, turn) = self.outage.get_or_insert((now, now));
        *turn = (*turn + OUTAGE_SPACING).clamp(now, now + LONGEST_WAIT);
        let wait = (now - *start).clamp(PROBE_WAITS[0], LONGEST_OUTAGE).max(*turn - now);
        self.back_by = self.back_by.max(Some(now + wait));
        Deferral::Approximate(wait)
    }
}
