//! One host's jobs and limits.
//!
//! The limits are the host's, but its URLs take turns, and each is blamed for its own failures: many
//! customers can share one host. A URL's query is left out of that, and a host with a path for each
//! job is spared by its own breaker.

use std::collections::VecDeque;
use std::rc::Rc;
use std::time::Duration;

use super::attempt::Verdict;
use super::breaker::{Breaker, BreakerState};
use super::destination::{Destination, NamedDestination};
use super::event::{Event, Observer};
use super::hold::HoldKey;
use super::job::Job;
use super::rate::RateLimiter;
use super::store::LeasedJob;
use super::time::{Now, Tick, Time};
use super::url::{Origin, Url};

mod activity;
mod backlog;
mod batches;
mod deferral;
mod host_breaker;
mod returns;
mod set_aside;
mod state;
mod url_lane;
mod url_lanes;

use activity::Activity;
use backlog::Backlog;
pub use deferral::Deferral;
use host_breaker::HostBreaker;
use returns::Returns;
pub use state::{LaneState, NamedState, UrlCondition, UrlState};
pub use url_lane::UrlKey;
use url_lane::UrlLane;
use url_lanes::UrlLanes;

/// How long jobs stand in a lane before it is judged, and how often it is judged again.
pub const REVIEW_TICKS: Tick = 250;
/// The longest that a job stands in a lane: far below the broker's consumer time-out.
pub const MAX_STAY: Tick = 30_000;
/// A lane that would work off the whole window within this holds up nobody.
const FAST: f64 = 500.0;
/// While fewer of a host's URLs than this have attempts under way, another counts as a newcomer.
const FEW_BUSY_URLS: usize = 4;

/// The jobs that are due for one origin, and the limits on starting them.
pub struct Lane {
    origin: Rc<Origin>,
    pub destination: Rc<Destination>,
    urls: UrlLanes,
    activity: Activity,
    pub in_flight_bytes: usize,
    host: HostBreaker,
    limiter: RateLimiter,
    /// How many copies share each rate.
    copies: u32,
    /// The jobs that are set aside, of the URLs that have no backlog of their own.
    backlog: Option<Box<Backlog>>,
    /// How many backlogs shared the host's rate at the last review.
    draining: usize,
    returns: Returns,
    /// The time of the operator's last retry.
    heeded: Time,
    /// Whether it is in the ring of `Lanes`, which keeps these four fields. It is there once at most.
    pub in_ring: bool,
    /// Whether it is counted among the slow lanes.
    pub slow: bool,
    /// The time of its next review. Any other entry for it in the wheel of reviews is stale.
    pub review_at: Option<Tick>,
    /// Before this a review only lets attempts begin.
    pub judged_until: Tick,
}

/// The size of the largest job that what all lanes share has room for, if it has a request slot.
#[derive(Clone, Copy)]
pub struct Room {
    pub usual: Option<usize>,
    /// For the one attempt of a URL whose neighbours have used up the lane's share.
    pub for_newcomer: Option<usize>,
    /// How many more jobs the batches of all lanes may take.
    pub batch_jobs: usize,
}

/// What a lane needs to know of an attempt when it ends.
#[derive(Clone, Copy)]
pub struct AttemptTicket {
    url: UrlKey,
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
    pub fn new(origin: Rc<Origin>, destination: Rc<Destination>, isolates: bool, copies: u32) -> Self {
        let mut urls = UrlLanes::default();
        urls.reconfigure(destination.concurrency, isolates);
        Self {
            origin,
            destination,
            urls,
            activity: Activity::default(),
            in_flight_bytes: 0,
            host: HostBreaker::HEALTHY,
            limiter: RateLimiter::default(),
            copies,
            backlog: None,
            draining: 0,
            returns: Returns::default(),
            heeded: Time(0),
            in_ring: false,
            slow: false,
            review_at: None,
            judged_until: 0,
        }
    }

    pub fn reconfigure(&mut self, destination: Rc<Destination>, isolates: bool, copies: u32, now: Tick) {
        self.copies = copies;
        let old = std::mem::replace(&mut self.destination, Rc::clone(&destination));
        self.urls.reconfigure(destination.concurrency, isolates);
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
            self.change_backlogs(now, |backlog| backlog.planner = Default::default());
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
        self.urls.change(self.urls.key_of(name), now, |url| {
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

    /// Whether it has shown that it gives back the request slots that it takes.
    pub fn is_responsive(&self, now: Tick) -> bool {
        !self.is_broken() && self.activity.has_answered(now)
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

    pub fn forget_urls(&mut self, cutoff: Tick) {
        self.urls.forget(cutoff);
    }

    pub fn push(&mut self, leased: Box<LeasedJob>, now: Tick) {
        let (key, retried) = (self.urls.key(&leased.job), leased.job.progress.retried);
        if self.urls.in_turn().next().is_none() {
            self.limiter.resume(now);
        }
        retried.into_iter().for_each(|at| self.heed_retry(at));
        self.urls.note_push(key, now);
        self.urls.change(key, now, |url| {
            retried.into_iter().for_each(|at| url.heed_retry(at));
            url.push(leased, now);
        });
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

    pub fn retain(&mut self, keep: impl Fn(&LeasedJob) -> bool, now: Tick) {
        self.change_urls(now, |url| url.retain(&keep));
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

    /// Whether the host's own limits, apart from its breaker, let an attempt begin.
    pub fn is_within_limits(&self, now: Tick) -> bool {
        !self.destination.paused
            && self.in_flight() < self.destination.concurrency
            && self.limiter.opens_at() <= now
    }

    /// The URL whose turn it is, of those that may begin an attempt.
    pub fn next_url(&mut self, room: Room, now: Tick) -> Option<UrlKey> {
        let for_newcomer = room.for_newcomer.filter(|_| self.urls.totals.busy < FEW_BUSY_URLS);
        let is_admitted = self.host.breaker.admits(self.in_flight(), now);
        room.usual.or(for_newcomer)?;
        self.urls.wake(now);
        let (slots, in_flight) = (self.destination.concurrency, self.in_flight());
        let (isolates, is_shared) = (self.urls.isolates(), self.urls.is_shared(now));
        let batch = self.destination.batch;
        let may_go = |url: &UrlLane| {
            let (own, size) = (url.activity.in_flight, url.oldest().map(|(_, job)| job.receipt.size()));
            let fits = size <= room.usual || (own == 0 && size <= for_newcomer);
            fits && url.breaker.admits(own, now)
                && own < url.slots(slots)
                && batches::may_begin(url, url.own_settings().map_or(batch, |own| own.batch), room)
                && (!isolates || may_take_slot(url, slots, slots - in_flight, is_shared, now))
        };
        let can_check = |url: &UrlLane| {
            url.queued() > 0
                && url.rests_until(now).is_none()
                && (is_admitted || url.activity.in_flight == 0)
                && may_go(url)
        };
        if let Some(key) = self.host.url_to_check().filter(|&key| self.urls.get(key).is_some_and(can_check)) {
            return Some(key);
        }
        if !is_admitted && !self.host.admits_trial(now) {
            return None;
        }
        if !self.is_broken() {
            return self.urls.next_turn(may_go);
        }
        // The likeliest to succeed has not failed yet, and has succeeded before or has many jobs.
        let untried = self.urls.in_turn().filter(|(_, url)| {
            isolates && url.activity.in_flight == 0 && !url.breaker.has_failed() && may_go(url)
        });
        let likeliest = untried
            .max_by_key(|&(key, url)| (self.host.is_last_good(key), url.backlog.is_some(), url.queued()));
        match likeliest.map(|(key, _)| key) {
            None if is_admitted => self.urls.next_turn(may_go),
            key => key.inspect(|&key| self.urls.use_turn(key)),
        }
    }

    /// Takes a URL's next job. Unless that `is_over`, its attempt begins and it comes with a ticket.
    pub fn begin(
        &mut self,
        key: UrlKey,
        is_over: impl Fn(&LeasedJob) -> bool,
        now: Tick,
    ) -> Option<(Box<LeasedJob>, Option<AttemptTicket>)> {
        let (is_broken, copies) = (self.is_broken(), self.copies);
        let (leased, probes_url) = self.urls.change(key, now, |url| {
            let leased =
                if is_broken || !url.breaker.is_closed() { url.take_probe() } else { url.take_oldest() }?;
            if is_over(&leased) {
                return Some((leased, None));
            }
            url.activity.begin(now);
            if let Some(rate) = url.own_settings().and_then(|own| own.rate) {
                url.limiter.spend(rate.shared_by(copies), now);
            }
            Some((leased, Some(url.breaker.begin())))
        })?;
        let Some(probes_url) = probes_url else { return Some((leased, None)) };
        self.activity.begin(now);
        self.in_flight_bytes += leased.receipt.size();
        if let Some(rate) = self.destination.rate {
            self.limiter.spend(rate.shared_by(copies), now);
        }
        Some((
            leased,
            Some(AttemptTicket { url: key, probes_host: self.host.begin(now), probes_url, batched: 0 }),
        ))
    }

    /// Notes the end of an attempt, and says whether the host or its URL has just begun to work.
    pub fn end(&mut self, report: &AttemptReport, now: Now, observer: &dyn Observer) -> bool {
        self.activity.in_flight -= 1;
        self.activity.batched -= report.ticket.batched;
        self.in_flight_bytes -= report.size;
        let (break_after, was_broken) = (self.destination.break_after, self.is_broken());
        let url_break_after = if self.urls.isolates() { break_after } else { 0 };
        let (had_failed, url_was, url_is) = self.urls.change(report.ticket.url, now.tick, |url| {
            let before = (url.breaker.has_failed(), url.breaker.state());
            url.end(report, url_break_after, now);
            if report.verdict != Verdict::Failed {
                url.backlog.iter_mut().for_each(|backlog| backlog.planner.recover());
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
                self.backlog.iter_mut().for_each(|backlog| backlog.planner.recover());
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
        report.verdict != Verdict::Failed && (was_broken || had_failed)
    }
}

/// Keeps a URL that hangs from taking all of its host's slots. One that has not answered lately leaves a
/// quarter of them, and of those takes half at most. On a shared host, any leaves a sixteenth.
fn may_take_slot(url: &UrlLane, slots: usize, free: usize, is_shared: bool, now: Tick) -> bool {
    let own = url.activity.in_flight;
    if url.activity.has_answered(now) {
        own == 0 || !is_shared || own < slots - slots.div_ceil(16)
    } else {
        free > slots.div_ceil(4) || own < free
    }
}
