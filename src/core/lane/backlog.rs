//! The jobs of one host or URL that are set aside: where each goes, and when they are recalled.
//!
//! A job whose turn is near waits for that time. Any other is held, if the store can do that. Held jobs
//! are recalled in portions, each a few seconds of work, so that they neither crowd out other destinations'
//! jobs nor have to be set aside again.

use super::deferral::{Deferral, DeferralPlanner, LONGEST_OUTAGE, LONGEST_WAIT, OUTAGE_SPACING};
use crate::core::hold::{HoldKey, Recall, RecallResult};
use crate::core::time::Tick;

/// The work in one portion, in ticks.
const PORTION_TIME: f64 = 4000.0;
/// The next portion is recalled when the work at hand falls below this.
const LOW_STOCK: f64 = 2000.0;
/// After trouble, portions start at this size and grow with each answer.
const FIRST_PORTION: usize = 32;
const LARGEST_PORTION: usize = 5000;
/// After so many answers, a recovery is believed.
const STEADY_ANSWERS: usize = 8;
/// A destination that is down needs only a few jobs, for its probes. They are not worth a long search.
const PROBE_PORTION: usize = 4;
const PROBE_MAX_PASSED: usize = 64;
const PROBE_SPACING: Tick = 2000;
/// How long a job can take to get into the store, or out of it.
const TRANSIT_TIME: Tick = 1000;

/// What one host or URL can be expected to do with more jobs.
#[derive(Clone, Copy)]
pub struct Outlook {
    /// Whether its pace is known: it is not paused, backed off or hanging.
    pub is_working: bool,
    /// When time alone no longer keeps it from an attempt.
    pub opens_at: Tick,
    /// The ticks from one job to the next.
    pub interval: f64,
    /// Whether a rate limit sets that pace.
    pub is_certain: bool,
    pub queued: usize,
    /// Its responses since it was last in trouble.
    pub answers: usize,
}

/// What is known of the jobs that one host or URL has set aside.
pub struct Backlog {
    pub key: HoldKey,
    pub planner: DeferralPlanner,
    /// The held jobs, by this copy's count. Other copies add to them and take from them too.
    held: usize,
    /// By when the last held job is back unasked. Nothing once the store is known to hold none.
    held_until: Option<Tick>,
    is_recalling: bool,
    /// The last recall's result, and when it came.
    last_recall: Option<(RecallResult, Tick)>,
}

impl Outlook {
    /// When the jobs in its queue will all have begun.
    fn busy_until(&self, now: Tick) -> f64 {
        self.opens_at.max(now) as f64 + self.queued as f64 * self.interval
    }
}

impl Backlog {
    pub fn new(key: HoldKey) -> Box<Self> {
        let planner = DeferralPlanner::default();
        Box::new(Self { key, planner, held: 0, held_until: None, is_recalling: false, last_recall: None })
    }

    pub fn held(&self) -> usize {
        self.held
    }

    pub fn may_hold_jobs(&self) -> bool {
        self.held_until.is_some()
    }

    pub fn back_by(&self) -> Tick {
        self.planner.back_by().max(self.held_until.unwrap_or(0))
    }

    pub fn is_over(&self, now: Tick) -> bool {
        let is_all_back = self.held_until.is_none_or(|until| until + LONGEST_OUTAGE < now);
        is_all_back && !self.is_recalling && !self.planner.is_recent(now)
    }

    /// Whether a new job would overtake held ones, although the lane has enough to do without it.
    pub fn is_ahead_of_new_jobs(&self, outlook: &Outlook, now: Tick) -> bool {
        self.held > 0 && outlook.is_working && outlook.busy_until(now) >= now as f64 + LOW_STOCK / 2.0
    }

    /// Chooses how a job that is being set aside comes back.
    pub fn plan(&mut self, outlook: &Outlook, can_hold: bool, now: Tick) -> Deferral {
        let &Outlook { opens_at, interval, is_certain, queued, .. } = outlook;
        if !outlook.is_working {
            return if can_hold { self.hold(now) } else { self.planner.plan_outage(now) };
        }
        // Jobs should start to come back while the queue is still half full.
        let room_at = opens_at.max(now) as f64 + queued as f64 * interval / 2.0;
        // What was costly to recall is not held again.
        let portion = self.last_recall.filter(|(last, _)| last.passed > 0).map_or(0, |(last, _)| last.moved);
        let horizon = PORTION_TIME.max(LOW_STOCK + portion as f64 * interval);
        if can_hold && room_at.max(self.planner.last_turn()) > now as f64 + horizon {
            return self.hold(now);
        }
        self.planner.plan_turn(room_at, interval, is_certain, now)
    }

    pub fn hold(&mut self, now: Tick) -> Deferral {
        self.held += 1;
        let wait = (self.held as Tick * OUTAGE_SPACING).clamp(LONGEST_OUTAGE, LONGEST_WAIT);
        self.held_until = self.held_until.max(Some(now + wait));
        self.last_recall.iter_mut().for_each(|(last, _)| last.is_exhausted = false);
        Deferral::Held(self.key, wait)
    }

    /// Notes a held job that has come back unasked. There may be more, from a copy that is gone.
    pub fn note_return(&mut self, now: Tick) {
        self.held = self.held.saturating_sub(1);
        self.held_until = self.held_until.max(Some(now));
    }

    /// The recall that is due now, if any. Its result must be passed to `end_recall`.
    pub fn begin_recall(&mut self, outlook: &Outlook, may_probe: bool, now: Tick) -> Option<Recall> {
        if self.is_recalling || !self.may_hold_jobs() {
            return None;
        }
        let (limit, max_passed) = match outlook.is_working {
            true => (self.portion(outlook, now)?, usize::MAX),
            false if may_probe && self.lacks_probes(outlook, now) => (PROBE_PORTION, PROBE_MAX_PASSED),
            false => return None,
        };
        self.is_recalling = true;
        Some(Recall::Key { key: self.key, limit, max_passed })
    }

    fn lacks_probes(&self, outlook: &Outlook, now: Tick) -> bool {
        outlook.queued == 0
            && outlook.opens_at <= now + TRANSIT_TIME
            && self.last_recall.is_none_or(|(_, at)| at + PROBE_SPACING <= now)
    }

    fn portion(&self, outlook: &Outlook, now: Tick) -> Option<usize> {
        let (last, at) = self.last_recall.unwrap_or_default();
        let is_steady = outlook.answers >= STEADY_ANSWERS;
        let by_pace = (PORTION_TIME / outlook.interval) as usize;
        let portion = by_pace.min(FIRST_PORTION + 2 * outlook.answers).clamp(1, LARGEST_PORTION);

        // The last portion may still be on its way, or may have gone to other copies.
        let work_time = (last.moved as f64 * outlook.interval / 2.0) as Tick;
        let mut rest = if outlook.queued == 0 { work_time.min(TRANSIT_TIME) } else { work_time };
        if self.last_recall.is_some() && (last.is_exhausted || last.moved == 0) {
            rest = TRANSIT_TIME;
        }
        // One that keeps falling back into trouble must not keep the store searching.
        if !is_steady {
            rest = rest.max(last.passed as Tick * OUTAGE_SPACING);
        }
        let busy_until = outlook.busy_until(now).max(self.planner.last_turn());
        let is_due = at + rest <= now && busy_until < now as f64 + LOW_STOCK && outlook.queued < portion;
        // A long search should bring enough to be worth it.
        is_due.then(|| if is_steady { portion.max(last.passed / 4) } else { portion })
    }

    pub fn end_recall(&mut self, result: RecallResult, now: Tick) {
        self.is_recalling = false;
        self.held = self.held.saturating_sub(result.moved);
        // Jobs that are missing may have been on their way into the store, so it is asked once more.
        let is_confirmed = self.held == 0 || self.last_recall.is_some_and(|(last, _)| last.is_exhausted);
        if result.is_exhausted && is_confirmed {
            (self.held, self.held_until) = (0, None);
        }
        self.last_recall = Some((result, now));
    }
}
