//! Which of a lane's jobs go back to the store to make room for others, and which are recalled.

use super::backlog::{Backlog, Outlook};
use super::{Deferral, FAST, Lane, MAX_STAY, REVIEW_TICKS, UrlKey, UrlLane};
use crate::core::hold::{HoldKey, Recall, RecallResult};
use crate::core::job::Job;
use crate::core::store::LeasedJob;
use crate::core::time::Tick;

/// So many of a host's URLs can have a backlog of their own while they work, and so many in all.
const MAX_WORKING_BACKLOGS: usize = 16;
const MAX_BACKLOGS: usize = 4096;
/// How often a lane is reviewed while it drains a backlog at more than a job in each tick.
const QUICK_REVIEW_TICKS: Tick = 20;

impl Lane {
    /// Whether the host as a whole would hold up the jobs behind its own in a window of this size.
    pub fn is_slow(&self, window: usize, now: Tick) -> bool {
        let next = self.urls.in_turn().next().and_then(|(_, url)| url.oldest());
        let suspect = next.is_some_and(|(joined, _)| now - joined >= REVIEW_TICKS) || self.has_backlog();
        self.is_broken() || (suspect && self.service_interval(now) * window as f64 > FAST)
    }

    /// The jobs of its URLs that are slow by themselves.
    pub fn slow_queued(&self) -> usize {
        self.urls.totals.slow
    }

    /// The most jobs that it can expect to begin well within `MAX_STAY`.
    pub fn max_queued(&self, now: Tick) -> usize {
        if self.is_working(now) {
            ((MAX_STAY / 2) as f64 / self.service_interval(now)).max(1.0) as usize
        } else {
            usize::MAX
        }
    }

    pub fn has_backlog(&self) -> bool {
        self.backlog.is_some() || self.urls.with_backlog().len() > 0
    }

    /// Takes out the job that is most in the way, if the lane is to keep `kept`.
    pub fn set_aside(
        &mut self,
        only_slow: bool,
        kept: usize,
        now: Tick,
    ) -> Option<(Box<LeasedJob>, Deferral)> {
        // A new URL on a host that seems down may be the one that works.
        let key = self.urls.most_in_the_way(only_slow, self.is_broken(), now)?;
        let leased = self.urls.change(key, now, UrlLane::take_newest)?;
        let deferral = self.defer(key, &leased, kept, now);
        Some((leased, deferral))
    }

    /// Holds a new job at once if it would only overtake others that are held.
    pub fn hold_new(&mut self, leased: &LeasedJob, now: Tick) -> Option<Deferral> {
        if !self.has_backlog() || !leased.receipt.can_hold() {
            return None;
        }
        let key = self.urls.key(&leased.job);
        let owner = self.urls.get(key).filter(|url| url.backlog.is_some()).map(|_| key);
        // A URL that has jobs in the lane, or has failed, is not just one more path.
        let is_known =
            leased.job.named.is_some() || self.urls.get(key).is_some() || self.host.is_last_good(key);
        if owner.is_none() && is_known {
            return None;
        }
        let outlook = self.outlook(owner, now);
        self.change_backlog(owner, now, |backlog| {
            backlog
                .as_mut()
                .filter(|backlog| backlog.is_ahead_of_new_jobs(&outlook, now))
                .map(|backlog| backlog.hold(now))
        })
    }

    /// Judges each URL anew, and takes out the jobs that have stood too long or are over. Those
    /// come with no deferral.
    pub fn review_queues(
        &mut self,
        is_over: impl Fn(&LeasedJob) -> bool,
        now: Tick,
        mut take: impl FnMut(Box<LeasedJob>, Option<Deferral>),
    ) {
        let take_stale = |url: &mut UrlLane| {
            url.oldest().filter(|&(joined, leased)| now - joined >= MAX_STAY || is_over(leased))?;
            url.take_oldest()
        };
        for key in self.urls.with_queue().collect::<Vec<_>>() {
            while let Some(leased) = self.urls.change(key, now, take_stale) {
                let deferral =
                    (!is_over(&leased)).then(|| self.defer(key, &leased, self.max_queued(now), now));
                take(leased, deferral);
            }
        }
    }

    /// Begins the recalls that are due, and says how soon to look again. A recall for a probe needs
    /// `may_probe`, and uses it up.
    pub fn review_backlogs(
        &mut self,
        may_probe: &mut bool,
        now: Tick,
        mut begin: impl FnMut(Option<UrlKey>, Recall),
    ) -> Tick {
        let owners = self.urls.with_backlog().map(Some).chain(self.backlog.iter().map(|_| None));
        let (mut draining, mut next_review, is_paused) = (0, REVIEW_TICKS, self.destination.paused);
        // One that is slower than its share of the host's rate leaves the rest to the others.
        let share = self.rate_interval() * self.draining.max(1) as f64;
        for owner in owners.collect::<Vec<_>>() {
            let outlook = self.outlook(owner, now);
            // A probe of the host can be any of its jobs.
            let needs_probe = *may_probe && !(self.is_broken() && self.urls.in_turn().next().is_some());
            let is_paused =
                is_paused || owner.and_then(|key| self.urls.get(key)).is_some_and(UrlLane::is_paused);
            let recall = self.change_backlog(owner, now, |backlog| {
                backlog.take_if(|backlog| backlog.is_over(now));
                let backlog = backlog.as_mut().filter(|_| !is_paused)?;
                if outlook.is_working && backlog.may_hold_jobs() {
                    draining += usize::from(outlook.interval <= share);
                    next_review = if outlook.interval < 1.0 { QUICK_REVIEW_TICKS } else { next_review };
                }
                backlog.begin_recall(&outlook, needs_probe, now)
            });
            if let Some(recall) = recall {
                *may_probe &= outlook.is_working;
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

    /// Notes a held job that has come back unasked.
    pub fn note_return(&mut self, job: &Job, held: HoldKey, now: Tick) {
        let key = self.urls.key(job);
        let known = self.urls.get(key).and_then(|url| url.backlog.as_ref()).map(|backlog| backlog.key);
        let owner = if known == Some(held) {
            Some(key)
        } else if held == HoldKey::of(&self.origin, "") {
            None
        } else if self.urls.with_backlog().len() < MAX_BACKLOGS && Some(held) == self.own_hold_key(job) {
            self.give_backlog(key, job, held, now);
            Some(key)
        } else {
            return;
        };
        self.change_backlog(owner, now, |backlog| {
            backlog.get_or_insert_with(|| Backlog::new(held)).note_return(now)
        });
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
    fn defer(&mut self, key: UrlKey, leased: &LeasedJob, kept: usize, now: Tick) -> Deferral {
        let (job, backlogs) = (&leased.job, self.urls.with_backlog().len());
        let lane = self.urls.get(key).filter(|lane| self.urls.is_apart(lane));
        // A named destination's own limits cannot be judged from its host's.
        let is_special = job.named.is_some() || lane.is_some_and(|lane| lane.is_down(now));
        let mut has_own = lane.is_some_and(|lane| lane.backlog.is_some());
        let is_long = lane.is_some_and(|lane| lane.queued() > 0);
        if !has_own
            && ((is_special && backlogs < MAX_BACKLOGS) || (is_long && backlogs < MAX_WORKING_BACKLOGS))
            && let Some(held) = self.own_hold_key(job)
        {
            self.give_backlog(key, job, held, now);
            has_own = true;
        }
        let owner = has_own.then_some(key);
        let mut outlook = self.outlook(owner, now);
        outlook.queued = outlook.queued.min(kept);
        // Among the host's jobs it would be recalled at the host's pace, only to be held again.
        let is_misplaced = is_special && !has_own;
        outlook.is_working &= !is_misplaced;
        let origin = self.origin.clone();
        let deferral = self.change_backlog(owner, now, |backlog| {
            let backlog = backlog.get_or_insert_with(|| Backlog::new(HoldKey::of(&origin, "")));
            backlog.plan(&outlook, leased.receipt.can_hold() && !is_misplaced, now)
        });
        if let Deferral::Exact(wait) | Deferral::Approximate(wait) = deferral {
            self.note_wait(job, wait, now);
        }
        deferral
    }

    fn own_hold_key(&self, job: &Job) -> Option<HoldKey> {
        let by_path = || self.urls.isolates().then(|| HoldKey::of(&self.origin, job.request.url.path.path()));
        job.destination.as_deref().map(HoldKey::of_named).or_else(by_path)
    }

    fn give_backlog(&mut self, key: UrlKey, job: &Job, held: HoldKey, now: Tick) {
        self.urls.change(key, now, |lane| {
            lane.keep_label(&job.request.url);
            (lane.backlog, lane.named) = (Some(Backlog::new(held)), job.named.clone());
        });
    }

    fn outlook(&self, owner: Option<UrlKey>, now: Tick) -> Outlook {
        let own_rate =
            owner.and_then(|key| self.urls.get(key)).map_or(0.0, |url| url.rate_interval(self.copies));
        let rate_interval = own_rate.max(self.rate_interval() * self.draining.max(1) as f64);
        let (is_working, opens_at, interval, queued, answers) = match owner.and_then(|key| self.urls.get(key))
        {
            Some(url) => {
                let own = url.activity.in_flight;
                // With a queue it has just the slots that it holds, unless the rate is what stops it.
                let is_short = url.queued() > 0 && self.limiter.opens_at().max(url.opens_at()) <= now;
                let free =
                    if is_short { 0 } else { self.destination.concurrency.saturating_sub(self.in_flight()) };
                let is_trusted = !self.is_broken() || owner.is_some_and(|key| self.host.is_last_good(key));
                (
                    is_trusted
                        && !self.destination.paused
                        && !url.is_down(now)
                        && url.activity.is_answering(now),
                    url.opens_at().max(if is_trusted { self.limiter.opens_at() } else { self.opens_at() }),
                    url.activity.per_job(url.activity.latency(now) / url.slots(own + free).max(1) as f64),
                    url.queued(),
                    url.activity.answers,
                )
            }
            None => {
                let queued = self.urls.totals.common;
                (
                    self.is_working(now),
                    self.opens_at(),
                    self.service_interval(now),
                    queued,
                    self.activity.answers,
                )
            }
        };
        let activity = owner.and_then(|key| self.urls.get(key)).map_or(&self.activity, |url| &url.activity);
        let rate_interval = activity.per_job(rate_interval);
        let is_certain = interval <= rate_interval;
        Outlook { is_working, opens_at, interval: interval.max(rate_interval), is_certain, queued, answers }
    }

    fn is_working(&self, now: Tick) -> bool {
        !self.destination.paused && !self.is_broken() && self.activity.is_answering(now)
    }

    fn rate_interval(&self) -> f64 {
        self.destination.rate.map_or(0.0, |rate| rate.shared_by(self.copies).ticks())
    }

    /// The expected ticks from one job to the next.
    fn service_interval(&self, now: Tick) -> f64 {
        // An open lane with a queue is short of request slots, and has only those it holds.
        let is_short = self.urls.in_turn().next().is_some()
            && self.is_within_limits(now)
            && self.host.breaker.admits(self.in_flight(), now);
        let slots = if is_short { self.in_flight().max(1) } else { self.destination.concurrency };
        self.activity.per_job((self.activity.latency(now) / slots as f64).max(self.rate_interval()))
    }
}
