//! The jobs of one host or URL that are set aside: where each goes, and when they are recalled.
//!
//! A job whose turn is near waits for that time. Any other is held, and is recalled in a portion that the
//! lane has room for. A recall may have to go through other destinations' jobs. So while there are many
//! backlogs, turns are given much further ahead, and a destination that is down has one job wait for its probe.

use std::rc::Rc;

use super::Common;
use super::deferral::{Calendar, Deferral, LONGEST_OUTAGE, LONGEST_PROBE_WAIT, LONGEST_WAIT, OUTAGE_SPACING};
use crate::core::hold::{HoldKey, LARGE_BACKLOG, Recall, RecallResult};
use crate::core::time::Tick;

/// Up to so many backlogs seldom stand in each other's way in the store.
pub const FEW_BACKLOGS: usize = 8;
/// How far ahead turns are given while there are few backlogs, in ticks. It is also the most work in a portion.
const HORIZON: f64 = 4000.0;
/// The next portion is recalled when the work at hand falls below this.
const LOW_STOCK: f64 = 2000.0;
/// A lane has room for so many ticks of work, however many jobs that is.
const QUICK_STOCK: f64 = 400.0;
/// After trouble, portions start at this size and grow with each answer.
const FIRST_PORTION: usize = 32;
const LARGEST_PORTION: usize = 20_000;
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
    pub is_paused: bool,
    /// Whether it waits long for each turn, among others that hold their slots for long.
    pub lacks_slots: bool,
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
    pub calendar: Calendar,
    /// The held jobs, by this copy's count. Other copies add to them and take from them too.
    held: usize,
    /// Whether more jobs have come back than were counted.
    is_miscounted: bool,
    /// By when the last held job is back unasked. Nothing once the store is known to hold none.
    held_until: Option<Tick>,
    is_recalling: bool,
    /// The last recall's result, and when it came.
    last_recall: Option<(RecallResult, Tick)>,
    token: Rc<()>,
}

impl Outlook {
    /// When the jobs in its queue will all have begun.
    fn busy_until(&self, now: Tick) -> f64 {
        self.opens_at.max(now) as f64 + self.queued as f64 * self.interval
    }

    /// A pace that a shortage of slots has slowed this much is as good as none.
    pub fn has_pace(&self) -> bool {
        self.is_working && (self.is_certain || self.interval < LONGEST_PROBE_WAIT as f64)
    }
}

impl Backlog {
    pub fn new(key: HoldKey, common: &Common) -> Box<Self> {
        let (calendar, token) = (Calendar::default(), Rc::clone(&common.backlog_token));
        Box::new(Self {
            key,
            calendar,
            held: 0,
            is_miscounted: false,
            held_until: None,
            is_recalling: false,
            last_recall: None,
            token,
        })
    }

    fn backlogs(&self) -> usize {
        Rc::strong_count(&self.token) - 1
    }

    pub fn held(&self) -> usize {
        self.held
    }

    pub fn may_hold_jobs(&self) -> bool {
        self.held_until.is_some()
    }

    pub fn back_by(&self) -> Tick {
        self.calendar.back_by.max(self.held_until).unwrap_or(0)
    }

    pub fn is_over(&self, now: Tick) -> bool {
        let is_all_back = self.held_until.is_none_or(|until| until + LONGEST_OUTAGE < now);
        is_all_back && !self.is_recalling && !self.calendar.is_recent(now)
    }

    /// Whether a new job would overtake held ones, although the lane has enough to do without it.
    pub fn is_ahead_of_new_jobs(&self, outlook: &Outlook, now: Tick) -> bool {
        self.held > 0 && outlook.has_pace() && outlook.busy_until(now) >= now as f64 + QUICK_STOCK
    }

    /// Chooses how a job that is being set aside comes back.
    pub fn plan(&mut self, outlook: &Outlook, can_hold: bool, now: Tick) -> Deferral {
        let is_one_of_many = self.backlogs() > FEW_BACKLOGS;
        let timed = if outlook.has_pace() {
            // A pace that was only observed is planned a little too fast: a lane that runs dry loses time for good.
            let interval = outlook.interval * if outlook.is_certain { 1.0 } else { 0.97 };
            // What was costly to recall is not held again.
            let costly = self
                .last_recall
                .filter(|(last, _)| last.passed > last.moved)
                .map_or(0, |(last, _)| last.moved);
            let ahead = match is_one_of_many {
                true if outlook.is_certain => LONGEST_OUTAGE as f64,
                true => LONGEST_PROBE_WAIT as f64,
                false => HORIZON,
            };
            let horizon = match can_hold {
                true => ahead.min(LARGE_BACKLOG as f64 * interval).max(LOW_STOCK + costly as f64 * interval),
                false => LONGEST_WAIT as f64,
            };
            self.calendar.give_turn(outlook.busy_until(now), interval, horizon, now)
        } else if can_hold && is_one_of_many && !outlook.is_paused {
            self.calendar.give_probe(outlook.opens_at, self.backlogs(), now)
        } else {
            None
        };
        timed.unwrap_or_else(|| if can_hold { self.hold(now) } else { self.calendar.give_outage_wait(now) })
    }

    pub fn hold(&mut self, now: Tick) -> Deferral {
        self.held += 1;
        self.held_until = self.held_until.max(Some(now + self.hold_time()));
        self.last_recall.iter_mut().for_each(|(last, _)| last.is_exhausted = false);
        Deferral::Held { key: self.key, wait: self.hold_time(), is_large: self.held > LARGE_BACKLOG }
    }

    fn hold_time(&self) -> Tick {
        (self.held as Tick * OUTAGE_SPACING).clamp(LONGEST_OUTAGE, LONGEST_WAIT)
    }

    /// Notes a held job that has come back unasked, and that so many are known to be `behind` it. There may be
    /// more, from a copy that is gone.
    pub fn note_return(&mut self, behind: usize, now: Tick) {
        self.held = self.held.saturating_sub(1).max(behind);
        self.held_until = self.held_until.max(Some(now + if behind > 0 { self.hold_time() } else { 0 }));
    }

    /// The recall that is due now, if any. Its result must be passed to `end_recall`.
    pub fn begin_recall(
        &mut self,
        outlook: &Outlook,
        may_probe: bool,
        window: usize,
        now: Tick,
    ) -> Option<Recall> {
        if self.is_recalling || !self.may_hold_jobs() || outlook.is_paused {
            return None;
        }
        self.calendar.note_pace(outlook.interval);
        let (limit, max_passed) = match outlook.has_pace() {
            true => (self.portion(outlook, window, now)?, usize::MAX),
            false if may_probe && self.lacks_probes(outlook, now) => (PROBE_PORTION, PROBE_MAX_PASSED),
            false => return None,
        };
        self.is_recalling = true;
        Some(Recall::Key { key: self.key, limit, max_passed })
    }

    fn lacks_probes(&self, outlook: &Outlook, now: Tick) -> bool {
        outlook.queued == 0
            && outlook.opens_at <= now + TRANSIT_TIME
            && self.calendar.back_by < Some(now)
            && !(outlook.lacks_slots && self.backlogs() > FEW_BACKLOGS)
            && self.last_recall.is_none_or(|(_, at)| at + PROBE_SPACING <= now)
    }

    fn portion(&self, outlook: &Outlook, window: usize, now: Tick) -> Option<usize> {
        let (last, at) = self.last_recall.unwrap_or_default();
        let is_steady = outlook.answers >= STEADY_ANSWERS;
        let by_room =
            (window / 2 / self.backlogs().min(FEW_BACKLOGS)).max((QUICK_STOCK / outlook.interval) as usize);
        let stock =
            by_room.min((HORIZON / outlook.interval) as usize).min(FIRST_PORTION + 2 * outlook.answers);
        let stock = stock.clamp(1, LARGEST_PORTION);

        // The last portion may still be on its way, or may have gone to other copies.
        let work_time = (last.moved.min(window / 2) as f64 * outlook.interval / 2.0) as Tick;
        let mut rest = if outlook.queued == 0 { work_time.min(TRANSIT_TIME) } else { work_time };
        if self.last_recall.is_some() && (last.is_exhausted || last.moved == 0) {
            rest = TRANSIT_TIME;
        }
        // One that keeps falling back into trouble must not keep the store searching.
        if !is_steady {
            rest = rest.max(last.passed as Tick * OUTAGE_SPACING);
        }
        let busy_until = outlook.busy_until(now).max(self.calendar.last_turn);
        let is_due = at + rest <= now && busy_until < now as f64 + LOW_STOCK && outlook.queued <= stock / 2;
        // A long search should bring enough to be worth it.
        is_due.then(|| (stock - outlook.queued).max(if is_steady { last.passed / 4 } else { 0 }))
    }

    pub fn end_recall(&mut self, result: RecallResult, now: Tick) {
        self.is_recalling = false;
        self.is_miscounted |= result.moved > self.held;
        self.held = self.held.saturating_sub(result.moved);
        // Jobs that are missing may have been on their way into the store, so it is asked once more.
        let is_confirmed = (self.held == 0 && !self.is_miscounted)
            || self.last_recall.is_some_and(|(last, _)| last.is_exhausted);
        if result.is_exhausted && is_confirmed {
            (self.held, self.held_until) = (0, None);
        }
        self.last_recall = Some((result, now));
    }
}
