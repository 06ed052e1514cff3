//! Which of a lane's jobs go back to the store to make room for others, and which are recalled.
//!
//! A job is set aside if it would wait longer than the window has `Patience` for.

use super::backlog::{Backlog, FEW_BACKLOGS, Outlook};
use super::{Deferral, Lane, MAX_STAY, REVIEW_TICKS, UrlKey, UrlLane};
use crate::core::hold::{HoldKey, Recall, RecallResult};
use crate::core::job::Job;
use crate::core::share::{Capacity, Claim, Class, Demand, HANGING_AFTER};
use crate::core::store::LeasedJob;
use crate::core::time::Tick;

/// So many of a host's URLs can have a backlog of their own while they work.
const MAX_WORKING_BACKLOGS: usize = 16;
/// How often a lane is reviewed while it drains a backlog fast, and while it has nothing to recall.
const QUICK_REVIEW_TICKS: Tick = 20;
const IDLE_REVIEW_TICKS: Tick = 2000;

/// How long a job may be expected to wait in a lane, in ticks. That shrinks as the window fills.
#[derive(Clone, Copy)]
pub struct Patience(f64);

impl Patience {
    /// Well within `MAX_STAY`.
    const ROOMY: f64 = (MAX_STAY / 2) as f64;
    const HALF_FULL: f64 = 4000.0;
    /// A lane that works off the whole window within this holds up nobody.
    const FULL: f64 = 500.0;

    /// For a window of which this part is in use.
    pub fn at(used: f64) -> Self {
        let crowding = ((used - 0.5) / 0.375).min(1.0);
        Self(if used < 0.5 {
            Self::ROOMY
        } else {
            Self::HALF_FULL + (Self::FULL - Self::HALF_FULL) * crowding
        })
    }

    pub fn is_ample(self) -> bool {
        self.0 == Self::ROOMY
    }

    /// While the window has room, a queue's first job stays, and so does any whose wait nobody can tell.
    fn allows(self, wait: Option<f64>, is_first: bool) -> bool {
        wait.is_some_and(|wait| wait <= self.0) || (self.is_ample() && (is_first || wait.is_none()))
    }

    /// The longest that a job stays, in case its wait was misjudged.
    fn longest_stay(self) -> Tick {
        (2.0 * self.0 + Self::FULL).min(MAX_STAY as f64) as Tick
    }
}

impl Lane {
    pub fn has_backlog(&self) -> bool {
        self.backlog.is_some() || self.urls.with_backlog().len() > 0
    }

    /// How long the last job in a URL's queue will wait, if anybody can tell.
    fn wait_of(&self, key: UrlKey, url: &UrlLane, capacity: &Capacity, now: Tick) -> Option<f64> {
        if self.destination.paused || url.is_paused() {
            return None;
        } else if !capacity.isolates {
            return Some(0.0);
        }
        let (queued, activity, is_trusted) = (url.queued() as f64, &url.activity, self.trusts(key, url, now));
        let mut opens_at = self.limiter.opens_at().max(url.opens_at());
        if !is_trusted || url.is_down(now) {
            // Of a host's many URLs, those with a backlog are the likeliest to show that it is up.
            let is_likely =
                is_trusted || self.urls.pool.waiting() <= MAX_WORKING_BACKLOGS || url.backlog.is_some();
            // One job is enough for a probe.
            let is_spare =
                (url.is_down(now) || url.breaker.has_failed()) && url.queued() + activity.in_flight > 1;
            if is_spare || !is_likely {
                return None;
            }
            opens_at = opens_at.max(self.host.next_chance(!url.breaker.has_failed())?);
        }
        // A latency may be a hiccup, so it counts only once jobs have stood for a while.
        let has_stood = url.oldest().is_some_and(|(joined, _)| now - joined >= REVIEW_TICKS);
        let is_suspect = has_stood || url.backlog.is_some();
        let has_rate =
            self.destination.rate.is_some() || url.own_settings().is_some_and(|own| own.rate.is_some());
        let is_moving = activity.in_flight > 0 && now < activity.record.answered_at + REVIEW_TICKS;
        if is_moving && activity.record.is_known && is_trusted && !is_suspect && !has_rate {
            return Some(0.0);
        }
        // The URLs take turns, so each of this one's jobs waits for one of every other's.
        let others = (self.urls.pool.waiting().max(1) as f64).min(self.queued() as f64 / queued);
        let by_rate = url.rate_interval(self.copies).max(self.rate_interval() * others);
        let (claim, demand) = (self.urls.claim(url, now), self.demand(url, capacity, now));
        let round_time = |is_further: bool| {
            // Its own attempts are not all that can keep it from a reserve.
            let is_busy = |is_busy| is_further || (is_busy && activity.in_flight == 0);
            let claim = Claim { is_busy: is_busy(claim.is_busy), ..claim };
            let demand = Demand { is_busy: is_busy(demand.is_busy), ..demand };
            let at_host = || self.urls.pool.round_time(claim, 0, now);
            let at_all = || capacity.pool.round_time(capacity.claim(&demand), 0, now) * others;
            let is_admitted = capacity.admits(&demand, self.destination.concurrency, now);
            f64::max(
                if self.urls.pool.has_slot(claim, now) { 0.0 } else { at_host() },
                if is_admitted { 0.0 } else { at_all() },
            )
        };
        let latency = if is_suspect { activity.latency(now) } else { 0.0 };
        // With no slot for further attempts, each follows the end of the one before.
        let (first, slots) = (round_time(false), url.slots(self.destination.concurrency));
        let one_by_one = first + if activity.record.is_known { activity.latency(now) } else { f64::INFINITY };
        let by_slots = round_time(true).min(one_by_one).max(latency / slots as f64);
        Some(
            opens_at.saturating_sub(now) as f64
                + first
                + (queued - 1.0) * activity.per_job(by_rate.max(by_slots)),
        )
    }

    /// Whether the host's breaker says nothing against a URL.
    fn trusts(&self, key: UrlKey, url: &UrlLane, now: Tick) -> bool {
        !self.is_broken()
            || self.host.is_last_good(key)
            || (!url.breaker.has_failed() && self.urls.claim(url, now).class == Class::Answering)
    }

    /// How long a URL waits for each first attempt, among all that have jobs set aside.
    fn round_time(&self, url: &UrlLane, capacity: &Capacity, now: Tick) -> f64 {
        let claim = Claim { is_busy: false, ..self.urls.claim(url, now) };
        let demand = Demand { is_busy: false, jobs: 1, ..self.demand(url, capacity, now) };
        // A free slot is no sign that a shortage is over, since all that have waited would come back for it. But
        // the host's backlog is the only one of new URLs, and one that is answering has had its turns.
        let is_answering = claim.class == Class::Answering;
        let at_host = match (is_answering || url.backlog.is_none()) && self.urls.pool.has_slot(claim, now) {
            true => 0.0,
            false => self.urls.pool.round_time(claim, self.urls.with_backlog().len(), now),
        };
        match demand.class == Class::Answering && capacity.admits(&demand, self.destination.concurrency, now)
        {
            true => at_host,
            false => at_host.max(capacity.pool.round_time(
                capacity.claim(&demand),
                self.urls.common.backlogs(),
                now,
            )),
        }
    }

    /// Takes a job out of a URL's queue if the last one there would wait too long.
    pub fn make_room(
        &mut self,
        key: UrlKey,
        patience: Patience,
        capacity: &Capacity,
        now: Tick,
    ) -> Option<(Box<LeasedJob>, Deferral)> {
        let url = self.urls.get(key).filter(|url| url.queued() > 0)?;
        if patience.allows(self.wait_of(key, url, capacity, now), url.queued() == 1) {
            return None;
        }
        // A new URL on a host that seems down may be the one that works, so an older one makes room for it.
        let is_new =
            self.is_broken() && url.oldest().is_some_and(|(joined, _)| joined == now) && !url.is_down(now);
        let older = self.urls.in_turn().take(2 * MAX_WORKING_BACKLOGS).find(|(_, url)| url.backlog.is_none());
        let key = older.filter(|_| is_new && url.queued() == 1).map_or(key, |(older, _)| older);
        let leased = self.urls.change(key, now, UrlLane::take_newest)?;
        let deferral = self.defer(key, &leased, capacity, now);
        Some((leased, deferral))
    }

    /// Holds a new job at once if it would only overtake others that are held.
    pub fn hold_new(&mut self, leased: &LeasedJob, capacity: &Capacity, now: Tick) -> Option<Deferral> {
        if !self.has_backlog() || !leased.receipt.can_hold() {
            return None;
        }
        let key = self.urls.key(&leased.job);
        let owner = self.urls.get(key).filter(|url| url.backlog.is_some()).map(|_| key);
        // A URL that has had jobs before is not just one more path.
        if owner.is_none() && (self.urls.is_known(key) || self.urls.get(key).is_some()) {
            return None;
        }
        let outlook = self.outlook(owner, capacity, now);
        self.change_backlog(owner, now, |backlog| {
            let backlog = backlog.as_mut().filter(|backlog| backlog.is_ahead_of_new_jobs(&outlook, now))?;
            Some(backlog.hold(now))
        })
    }

    /// Takes out the jobs that would wait too long, have stood too long, or are over. Those come with no
    /// deferral. `take` gives the patience after each.
    pub fn review_queues(
        &mut self,
        is_over: impl Fn(&LeasedJob) -> bool,
        (mut patience, capacity): (Patience, &Capacity),
        now: Tick,
        mut take: impl FnMut(Box<LeasedJob>, Option<Deferral>) -> Patience,
    ) {
        for key in self.urls.with_queue().collect::<Vec<_>>() {
            while let Some((leased, deferral)) = self.make_room(key, patience, capacity, now) {
                patience = take(leased, Some(deferral));
            }
            while let Some(leased) = self.urls.change(key, now, |url| {
                let longest = if capacity.isolates { patience.longest_stay() } else { MAX_STAY };
                url.oldest().filter(|&(joined, leased)| now - joined >= longest || is_over(leased))?;
                url.take_oldest()
            }) {
                let deferral = (!is_over(&leased)).then(|| self.defer(key, &leased, capacity, now));
                patience = take(leased, deferral);
            }
        }
    }

    /// Begins the recalls that are due, and says how soon to look again. A recall for a probe needs
    /// `may_probe`, and uses it up.
    pub fn review_backlogs(
        &mut self,
        may_probe: &mut bool,
        capacity: &Capacity,
        now: Tick,
        mut begin: impl FnMut(Option<UrlKey>, Recall),
    ) -> Tick {
        let owners = self.urls.with_backlog().map(Some).chain(self.backlog.iter().map(|_| None));
        let is_idle = self.queued() == 0 && self.urls.common.backlogs() > FEW_BACKLOGS;
        let (mut draining, mut next_review) = (0, if is_idle { IDLE_REVIEW_TICKS } else { REVIEW_TICKS });
        // One that is slower than its share of the host's rate leaves the rest to the others.
        let share = self.rate_interval() * self.draining.max(1) as f64;
        for owner in owners.collect::<Vec<_>>() {
            let outlook = self.outlook(owner, capacity, now);
            // A probe of the host can be any of its jobs.
            let needs_probe = *may_probe && !(self.is_broken() && self.urls.pool.waiting() > 0);
            let recall = self.change_backlog(owner, now, |backlog| {
                backlog.take_if(|backlog| backlog.is_over(now));
                let backlog = backlog.as_mut()?;
                let is_draining = outlook.has_pace() && backlog.may_hold_jobs();
                let has_turns = backlog.calendar.last_turn > now as f64;
                draining += usize::from((is_draining || has_turns) && outlook.interval <= share);
                if is_draining {
                    let soon = if outlook.interval < 5.0 { QUICK_REVIEW_TICKS } else { REVIEW_TICKS };
                    next_review = next_review.min(soon);
                }
                backlog.begin_recall(&outlook, needs_probe, capacity.window, now)
            });
            if let Some(recall) = recall {
                *may_probe &= outlook.has_pace();
                begin(owner, recall);
            }
        }
        self.draining = draining;
        next_review
    }

    pub fn end_recall(&mut self, owner: Option<UrlKey>, result: RecallResult, now: Tick) {
        self.change_backlog(owner, now, |backlog| {
            backlog.iter_mut().for_each(|backlog| backlog.end_recall(result, now))
        });
    }

    /// Notes a held job that has come back unasked, with so many `behind` it. Says whether its key is this lane's.
    pub fn note_return(&mut self, job: &Job, held: HoldKey, behind: usize, now: Tick) -> bool {
        let key = self.urls.key(job);
        let known = self.urls.get(key).and_then(|url| url.backlog.as_ref()).map(|backlog| backlog.key);
        let owner = if known == Some(held) {
            Some(key)
        } else if held == HoldKey::of(&self.origin, "") {
            None
        } else if Some(held) == self.own_hold_key(job) {
            self.give_backlog(key, job, held, now);
            Some(key)
        } else {
            return false;
        };
        let common = self.urls.common.clone();
        self.change_backlog(owner, now, |backlog| {
            backlog.get_or_insert_with(|| Backlog::new(held, &common)).note_return(behind, now)
        });
        true
    }

    pub(super) fn change_backlogs(&mut self, now: Tick, change: impl Fn(&mut Backlog)) {
        for owner in self.urls.with_backlog().map(Some).chain([None]).collect::<Vec<_>>() {
            self.change_backlog(owner, now, |backlog| backlog.iter_mut().for_each(|backlog| change(backlog)));
        }
    }

    /// Changes a URL's backlog, or with no `owner` the host's.
    fn change_backlog<T>(
        &mut self,
        owner: Option<UrlKey>,
        now: Tick,
        change: impl FnOnce(&mut Option<Box<Backlog>>) -> T,
    ) -> T {
        match owner {
            Some(key) => self.urls.change(key, now, |url| change(&mut url.backlog)),
            None => change(&mut self.backlog),
        }
    }

    /// Chooses the backlog of a job that has left its URL's queue, and how it comes back.
    fn defer(&mut self, key: UrlKey, leased: &LeasedJob, capacity: &Capacity, now: Tick) -> Deferral {
        let (job, lane) = (&leased.job, self.urls.get(key).filter(|lane| self.urls.is_apart(lane)));
        let mut has_own = lane.is_some_and(|lane| lane.backlog.is_some());
        // Only a URL that nothing is known of goes at its host's pace.
        let is_special =
            job.named.is_some() || self.urls.is_known(key) || lane.is_some_and(|lane| lane.is_down(now));
        let is_long = lane.is_some_and(|lane| lane.queued() > 0);
        if !has_own
            && (is_special || (is_long && self.urls.with_backlog().len() < MAX_WORKING_BACKLOGS))
            && let Some(held) = self.own_hold_key(job)
        {
            self.give_backlog(key, job, held, now);
            has_own = true;
        }
        let owner = has_own.then_some(key);
        let (outlook, origin) = (self.outlook(owner, capacity, now), self.origin.clone());
        let common = self.urls.common.clone();
        let deferral = self.change_backlog(owner, now, |backlog| {
            let backlog = backlog.get_or_insert_with(|| Backlog::new(HoldKey::of(&origin, ""), &common));
            backlog.plan(&outlook, leased.receipt.can_hold(), now)
        });
        if let Deferral::Turn(wait) | Deferral::Approximate(wait) = deferral {
            self.note_wait(job, wait, now);
        }
        deferral
    }

    fn own_hold_key(&self, job: &Job) -> Option<HoldKey> {
        let by_path = || self.urls.isolates.then(|| HoldKey::of(&self.origin, job.request.url.path.path()));
        job.destination.as_deref().map(HoldKey::of_named).or_else(by_path)
    }

    fn give_backlog(&mut self, key: UrlKey, job: &Job, held: HoldKey, now: Tick) {
        let backlog = Backlog::new(held, &self.urls.common);
        self.urls.change(key, now, |lane| {
            lane.keep_label(&job.request.url);
            (lane.backlog, lane.named) = (Some(backlog), job.named.clone());
        });
    }

    /// Of a URL's backlog, or with no `owner` of the host's, whose jobs are taken for those of new URLs.
    fn outlook(&self, owner: Option<UrlKey>, capacity: &Capacity, now: Tick) -> Outlook {
        let (url, unknown) = (owner.and_then(|key| self.urls.get(key)), UrlLane::new(Default::default()));
        let (lane, activity) = url.map_or((&unknown, &self.activity), |url| (url, &url.activity));
        let queued = url.map_or(self.urls.totals.common, UrlLane::queued);
        let is_paused = self.destination.paused || lane.is_paused();
        let is_trusted = owner.map_or(!self.is_broken(), |key| self.trusts(key, lane, now));
        let opens_at =
            lane.opens_at().max(if is_trusted { self.limiter.opens_at() } else { self.opens_at() });
        // With a queue it has just the slots that it holds, unless a rate is what stops it.
        let is_short = queued > 0 && opens_at <= now;
        let free = if is_short { 0 } else { self.destination.concurrency.saturating_sub(self.in_flight()) };
        let by_slots = activity.latency(now) / lane.slots(activity.in_flight + free).max(1) as f64;
        let round_time = self.round_time(lane, capacity, now);
        let observed = round_time.max(by_slots);
        let by_rate = lane.rate_interval(self.copies).max(self.rate_interval() * self.draining.max(1) as f64);
        Outlook {
            is_paused,
            lacks_slots: round_time >= HANGING_AFTER as f64,
            is_working: is_trusted && !is_paused && !lane.is_down(now) && activity.is_answering(now),
            opens_at,
            interval: activity.per_job(observed.max(by_rate)),
            is_certain: observed <= by_rate,
            queued,
            answers: activity.answers,
        }
    }

    fn rate_interval(&self) -> f64 {
        self.rate_share().map_or(0.0, |rate| rate.ticks())
    }
}
