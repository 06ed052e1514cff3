//! One host's jobs and limits.
//!
//! The limits are the host's, but its URLs take turns, and each is blamed for its own failures: many
//! customers can share one host. A URL's query is left out of that, and a host with a path for each
//! job is spared by its own breaker.

use std::collections::VecDeque;
use std::rc::Rc;
use std::sync::Arc;
use std::time::Duration;

use super::attempt::Verdict;
use super::breaker::{Breaker, BreakerState};
use super::destination::{Destination, NamedDestination};
use super::event::{Event, Observer};
use super::hold::HoldKey;
use super::job::Job;
use super::rate::{Rate, RateLimiter};
use super::share::{Claim, Class};
use super::store::LeasedJob;
use super::time::{Now, Tick, Time};
use super::url::{Origin, Url};

mod activity;
mod backlog;
mod batches;
mod common;
mod deferral;
mod host_breaker;
mod records;
mod returns;
mod set_aside;
mod state;
mod turns;
mod url_lane;
mod url_lanes;

use activity::Activity;
use backlog::Backlog;
pub use common::{Common, Shortage};
pub use deferral::Deferral;
use host_breaker::HostBreaker;
use returns::Returns;
pub use set_aside::Patience;
pub use state::{LaneState, NamedState, UrlCondition, UrlState};
pub use turns::Turn;
pub use url_lane::UrlKey;
use url_lane::UrlLane;
use url_lanes::UrlLanes;

/// How long jobs stand in a lane before it is judged, and how often it is judged again.
pub const REVIEW_TICKS: Tick = 250;
/// The longest that a job stands in a lane: far below the broker's consumer time-out.
pub const MAX_STAY: Tick = 30_000;
const SHARED_ATTEMPTS: u8 = 100;

/// The jobs that are due for one origin, and the limits on starting them.
pub struct Lane {
    origin: Arc<Origin>,
    pub destination: Arc<Destination>,
    urls: UrlLanes,
    activity: Activity,
    host: HostBreaker,
    limiter: RateLimiter,
    /// How many copies share each rate.
    copies: u32,
    /// For so many more attempts an ordered host is taken to get other jobs too, which any copy may send.
    shares_rate_for: u8,
    /// The jobs that are set aside, of the URLs that have no backlog of their own.
    backlog: Option<Box<Backlog>>,
    /// How many backlogs shared the host's rate at the last review.
    draining: usize,
    returns: Returns,
    /// The time of the operator's last retry.
    heeded: Time,
    /// What it waits as in the pool of `Lanes`, which keeps these three fields.
    pub claim: Option<Claim>,
    /// The time of its next review. Any other entry for it in the wheel of reviews is stale.
    pub review_at: Option<Tick>,
    /// Before this a review only lets attempts begin.
    pub judged_until: Tick,
}

/// What a lane needs to know of an attempt when it ends.
#[derive(Clone, Copy)]
pub struct AttemptTicket {
    url: UrlKey,
    /// The classes in which it holds a slot of all hosts', and one of its own host's.
    pub class: Class,
    class_at_host: Class,
    probes_host: bool,
    probes_url: bool,
    /// The jobs beyond the first, if it is a batch.
    pub batched: usize,
}

/// What a lane learns from an attempt.
pub struct AttemptReport<'a> {
    pub ticket: AttemptTicket,
    pub url: &'a Url,
    pub took: Tick,
    pub size: usize,
    pub responded: bool,
    pub verdict: Verdict,
    pub retry_after: Option<Duration>,
}

impl Lane {
    /// Unless it `isolates` them, the jobs of all URLs stand in one queue.
    pub fn new(
        origin: Arc<Origin>,
        destination: Arc<Destination>,
        isolates: bool,
        copies: u32,
        common: Rc<Common>,
    ) -> Self {
        let host_key = common.hash(&origin);
        let activity = Activity { record: common.records.get(host_key), ..Activity::default() };
        let mut urls = UrlLanes::new(common, host_key);
        (urls.pool.slots.capacity, urls.isolates) = (destination.concurrency, isolates);
        Self {
            origin,
            destination,
            urls,
            activity,
            host: HostBreaker::HEALTHY,
            limiter: RateLimiter::default(),
            copies,
            shares_rate_for: 0,
            backlog: None,
            draining: 0,
            returns: Returns::default(),
            heeded: Time(0),
            claim: None,
            review_at: None,
            judged_until: 0,
        }
    }

    pub fn reconfigure(&mut self, destination: Arc<Destination>, isolates: bool, copies: u32, now: Tick) {
        self.copies = copies;
        let old = std::mem::replace(&mut self.destination, Arc::clone(&destination));
        (self.urls.pool.slots.capacity, self.urls.isolates) = (destination.concurrency, isolates);
        if destination.batch != old.batch {
            self.activity.batch_gain = 0;
            self.change_urls(now, |url| url.activity.batch_gain = 0);
        }
        if destination.rate != old.rate {
            self.limiter = RateLimiter::default();
        }
        if (destination.rate, destination.concurrency, destination.paused)
            != (old.rate, old.concurrency, old.paused)
        {
            self.change_backlogs(now, |backlog| backlog.calendar = Default::default());
        }
        if destination.break_after == 0 && old.break_after > 0 {
            self.host = HostBreaker::HEALTHY;
            self.change_urls(now, |url| url.breaker = Breaker::HEALTHY);
        }
    }

    /// Takes out the jobs of a named destination that has changed, so that they are looked up again.
    /// Unless it `stays` on this host, its held jobs are left to the caller too.
    pub fn change_named(
        &mut self,
        name: &str,
        stays: Option<&Rc<NamedDestination>>,
        now: Tick,
    ) -> (VecDeque<Box<LeasedJob>>, Option<HoldKey>) {
        self.urls.change(self.urls.key_of_name(name), now, |url| {
            let jobs = std::iter::from_fn(|| url.take_oldest()).collect();
            stays.into_iter().for_each(|new| url.reconfigure(new));
            let backlog = url.backlog.take_if(|_| stays.is_none());
            if stays.is_none() {
                (url.breaker, url.named) = (Breaker::HEALTHY, None);
            }
            (jobs, backlog.map(|backlog| backlog.key))
        })
    }

    pub fn queued(&self) -> usize {
        self.urls.totals.queued
    }

    #[cfg(test)]
    pub fn queued_bytes(&self) -> usize {
        self.urls.totals.queued_bytes
    }

    pub fn in_flight(&self) -> usize {
        self.activity.in_flight
    }

    pub fn is_idle(&self) -> bool {
        self.queued() == 0 && self.in_flight() == 0
    }

    pub fn is_broken(&self) -> bool {
        !self.host.breaker.is_closed()
    }

    /// When time alone no longer keeps the lane shut.
    pub fn opens_at(&self) -> Tick {
        self.limiter.opens_at().max(self.host.breaker.next_probe_at())
    }

    /// When time alone may next let an attempt begin, if that lies ahead.
    pub fn next_wake(&self, now: Tick) -> Option<Tick> {
        [self.opens_at()].into_iter().chain(self.urls.next_wake()).filter(|&at| at > now).min()
    }

    /// Until when the lane's state is worth remembering once it is idle.
    pub fn matters_until(&self) -> Tick {
        let own = self.opens_at().max(self.activity.last_motion);
        let back_by = self.backlog.iter().map(|backlog| backlog.back_by());
        self.urls.all().map(|(_, url)| url.matters_until()).chain(back_by).fold(own, Tick::max)
    }

    /// Until when each of its idle URLs is worth remembering.
    pub fn idle_urls(&self) -> impl Iterator<Item = Tick> {
        self.urls.all().filter(|(_, url)| url.is_idle()).map(|(_, url)| url.matters_until())
    }

    #[cfg(test)]
    pub fn url_count(&self) -> usize {
        self.urls.all().count()
    }

    /// Says by when the jobs that the forgotten URLs have set aside are back.
    pub fn forget_urls(&mut self, cutoff: Tick) -> Tick {
        self.urls.forget(cutoff)
    }

    /// Keeps only the records of an idle lane. Says by when the jobs that it has set aside are back.
    pub fn forget(&mut self) -> Tick {
        self.urls.common.records.keep(self.urls.host_key, self.activity.record);
        self.urls.forget(Tick::MAX).max(self.backlog.as_ref().map_or(0, |backlog| backlog.back_by()))
    }

    /// Whether a named destination is known to have jobs set aside.
    pub fn has_backlog_of(&self, name: &str) -> bool {
        self.urls.get(self.urls.key_of_name(name)).is_some_and(|url| url.backlog.is_some())
    }

    /// Also says whether the job may change what the lane would do with a turn.
    pub fn push(&mut self, leased: Box<LeasedJob>, now: Tick) -> (UrlKey, bool) {
        let (key, retried) = (self.urls.key(&leased.job), leased.job.progress.retried);
        if self.urls.pool.waiting() == 0 {
            self.limiter.resume(now);
        }
        retried.into_iter().for_each(|at| self.heed_retry(at));
        let (is_known, is_first) = self.urls.change(key, now, |url| {
            retried.into_iter().for_each(|at| url.heed_retry(at));
            url.push(leased, now);
            (key.is_name() || url.activity.record.is_known, url.queued() == 1)
        });
        self.urls.pool.note_job(&key, is_known, now);
        (key, is_first || retried.is_some())
    }

    /// Ends the waits of the host and all its URLs, for the operator.
    pub fn retry(&mut self, now: Now) {
        self.heed_retry(now.time);
        self.change_urls(now.tick, |url| url.heed_retry(now.time));
    }

    fn heed_retry(&mut self, at: Time) {
        if at > self.heeded {
            (self.heeded, self.returns) = (at, Returns::default());
            self.host.breaker.probe_now();
        }
    }

    /// Notes a job that waits in the store for so long.
    pub fn note_wait(&mut self, job: &Job, wait: Tick, now: Tick) {
        self.returns.add(wait, now);
        if let Some(named) = &job.named {
            self.urls.change(self.urls.key(job), now, |url| {
                url.named.get_or_insert_with(|| Rc::clone(named));
                url.returns.get_or_insert_default().add(wait, now);
            });
        }
    }

    pub fn take_all(
        &mut self,
        is_taken: impl Fn(&LeasedJob) -> bool,
        now: Tick,
        mut take: impl FnMut(Box<LeasedJob>),
    ) {
        for key in self.urls.with_queue().collect::<Vec<_>>() {
            self.urls.change(key, now, |url| url.take_all(&is_taken, &mut take));
        }
    }

    fn change_urls(&mut self, now: Tick, mut change: impl FnMut(&mut UrlLane)) {
        for key in self.urls.all().map(|(key, _)| key).collect::<Vec<_>>() {
            self.urls.change(key, now, &mut change);
        }
    }

    /// The part of the host's rate that this copy has.
    fn rate_share(&self) -> Option<Rate> {
        match self.shares_rate_for {
            0 => self.destination.rate_share(self.copies),
            _ => Some(self.destination.rate?.shared_by(self.copies)),
        }
    }

    /// Takes a URL's next job. Unless that `is_over`, its attempt begins and it comes with a ticket.
    pub fn begin(
        &mut self,
        (key, class): (UrlKey, Class),
        is_over: impl Fn(&LeasedJob) -> bool,
        now: Tick,
    ) -> Option<(Box<LeasedJob>, Option<AttemptTicket>)> {
        let (is_broken, copies) = (self.is_broken(), self.copies);
        let Claim { class: class_at_host, is_busy, .. } = self.urls.claim(self.urls.get(key)?, now);
        self.urls.use_turn(key, now);
        let (leased, probes_url) = self.urls.change(key, now, |url| {
            let leased =
                if is_broken || !url.breaker.is_closed() { url.take_probe() } else { url.take_oldest() }?;
            if is_over(&leased) {
                return Some((leased, None));
            }
            url.activity.begin(now);
            if let Some(rate) = url.own_settings().and_then(|own| own.rate_share(copies)) {
                url.limiter.spend(rate, now);
            }
            Some((leased, Some(url.breaker.begin())))
        })?;
        let Some(probes_url) = probes_url else { return Some((leased, None)) };
        self.activity.begin(now);
        self.urls.pool.slots.take(class_at_host, is_busy, 1);
        let is_keyed = leased.job.named.is_none() && leased.receipt.membership().is_some();
        self.shares_rate_for =
            if is_keyed { self.shares_rate_for.saturating_sub(1) } else { SHARED_ATTEMPTS };
        if let Some(rate) = self.rate_share() {
            self.limiter.spend(rate, now);
        }
        let probes_host = self.host.begin(now);
        Some((
            leased,
            Some(AttemptTicket { url: key, class, class_at_host, probes_host, probes_url, batched: 0 }),
        ))
    }

    /// Notes the end of an attempt, and says whether the host or its URL may have just begun to work.
    pub fn end(&mut self, report: &AttemptReport, now: Now, observer: &dyn Observer) -> bool {
        self.activity.in_flight -= 1;
        self.activity.batched -= report.ticket.batched;
        self.urls.pool.give_back(report.ticket.class_at_host, report.took, now.tick);
        let (break_after, was_broken) = (self.destination.break_after, self.is_broken());
        let url_break_after = if self.urls.isolates { break_after } else { 0 };
        let (had_failed, url_was, url_is) = self.urls.change(report.ticket.url, now.tick, |url| {
            let before = (url.breaker.has_failed(), url.breaker.state());
            url.end(report, url_break_after, now);
            if report.verdict != Verdict::Failed {
                url.backlog.iter_mut().for_each(|backlog| backlog.calendar.recover());
            }
            (before.0, before.1, url.breaker.state())
        });
        match report.verdict {
            // One source's blocked jobs must not open or close the breaker for another's.
            Verdict::Blocked => {
                self.host.breaker.cancel(report.ticket.probes_host, now.tick);
                return false;
            }
            Verdict::Failed => self.host.fail(report, !had_failed, break_after, now.tick),
            _ => {
                self.host.succeed(report.ticket.url, self.activity.in_flight, now.tick);
                self.backlog.iter_mut().for_each(|backlog| backlog.calendar.recover());
            }
        }
        self.activity.observe(report, now.tick);
        if self.is_broken() {
            self.activity.answers = 0;
        }
        if self.is_idle() {
            self.urls.shrink();
        }

        let origin = &self.origin;
        if was_broken != self.is_broken() {
            observer.observe(Event::Breaker { origin, state: self.host.breaker.state() });
        } else if !was_broken && (url_was == BreakerState::Closed) != (url_is == BreakerState::Closed) {
            observer.observe(Event::UrlBreaker { origin, state: url_is });
        }
        report.verdict != Verdict::Failed
            && (was_broken || had_failed || report.ticket.class_at_host != Class::Answering)
    }
}
