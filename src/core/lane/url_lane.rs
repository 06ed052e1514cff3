//! The jobs for one URL or named destination of a host, and the trouble that it is in.

use std::collections::VecDeque;
use std::rc::Rc;

use super::AttemptReport;
use super::activity::Activity;
use super::backlog::Backlog;
use super::records::TrackRecord;
use super::returns::Returns;
use crate::core::attempt::Verdict;
use crate::core::breaker::Breaker;
use crate::core::destination::{Destination, NamedDestination};
use crate::core::rate::RateLimiter;
use crate::core::store::{LeasedJob, LeasedJobs};
use crate::core::text::clip;
use crate::core::time::{Now, Tick, Time, ticks};
use crate::core::{mask, url::Url};

/// The longest that one `Retry-After` holds a URL's other jobs.
pub const LONGEST_THROTTLE: Tick = 3_600_000;
const MAX_LABEL: usize = 300;

/// A hash of a URL's path or a destination's name, which tells it from the others. Its last bit says which it is.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, PartialOrd, Ord)]
pub struct UrlKey(pub u64);

/// One URL's queue and breaker. It exists only while it has jobs or is in trouble.
pub struct UrlLane {
    /// Each job with the time that it joined.
    queue: VecDeque<(Tick, Box<LeasedJob>)>,
    queued_bytes: usize,
    pub activity: Activity,
    pub breaker: Breaker,
    /// Until when its `Retry-After` lasts.
    throttled_until: Tick,
    /// A retry by the operator ends its waits only if it is later than this.
    heeded: Time,
    /// Its jobs that are set aside, unless they are among the host's.
    pub backlog: Option<Box<Backlog>>,
    /// Set if it is the lane of a named destination, which has limits of its own.
    pub named: Option<Rc<NamedDestination>>,
    pub limiter: RateLimiter,
    /// A named destination's share of its host's `Returns`.
    pub returns: Option<Box<Returns>>,
    /// The size of the last split batch's halves, until an attempt has ended otherwise. A job that is set
    /// aside forgets its part, and must not end up in the same batch again.
    pub split_size: Option<usize>,
    /// Its URL with any secret masked, once it has been in trouble.
    label: Option<Box<str>>,
}

impl UrlKey {
    pub fn new(hash: u64, is_name: bool) -> Self {
        Self(hash << 1 | u64::from(is_name))
    }

    pub fn is_name(self) -> bool {
        self.0 & 1 == 1
    }
}

fn label(url: &Url) -> Box<str> {
    let masked = mask::url(url);
    clip(masked.split('?').next().unwrap_or_default(), MAX_LABEL).into()
}

impl UrlLane {
    pub fn new(record: TrackRecord) -> Self {
        Self {
            queue: VecDeque::new(),
            queued_bytes: 0,
            activity: Activity { record, ..Activity::default() },
            breaker: Breaker::HEALTHY,
            throttled_until: 0,
            heeded: Time(0),
            backlog: None,
            named: None,
            limiter: RateLimiter::default(),
            returns: None,
            split_size: None,
            label: None,
        }
    }

    pub fn queued(&self) -> usize {
        self.queue.len()
    }

    pub fn queued_bytes(&self) -> usize {
        self.queued_bytes
    }

    pub fn oldest(&self) -> Option<(Tick, &LeasedJob)> {
        self.queue.front().map(|(joined, leased)| (*joined, &**leased))
    }

    pub fn is_idle(&self) -> bool {
        self.queue.is_empty() && self.activity.in_flight == 0
    }

    /// Whether there is nothing to remember of it.
    pub fn is_blank(&self, now: Tick) -> bool {
        self.is_idle()
            && !self.breaker.has_failed()
            && self.opens_at() <= now
            && self.backlog.is_none()
            && self.next_return(now).is_none()
    }

    pub fn next_return(&self, now: Tick) -> Option<Tick> {
        self.returns.as_ref()?.next(now)
    }

    pub fn is_throttled(&self, now: Tick) -> bool {
        now < self.throttled_until
    }

    /// When time alone no longer keeps its jobs from going.
    pub fn opens_at(&self) -> Tick {
        self.throttled_until.max(self.breaker.next_probe_at()).max(self.limiter.opens_at())
    }

    /// Until when no attempt can begin, if that is so. For ever stands for a pause, or for the end of an attempt.
    pub fn rests_until(&self, now: Tick) -> Option<Tick> {
        let in_flight = self.activity.in_flight;
        let is_shut = self.is_paused()
            || !self.breaker.admits(in_flight, Tick::MAX)
            || in_flight >= self.slots(usize::MAX);
        Some(if is_shut { Tick::MAX } else { self.opens_at() }).filter(|&until| now < until)
    }

    pub fn own_settings(&self) -> Option<&Destination> {
        self.named.as_ref().map(|named| &*named.settings)
    }

    pub fn is_paused(&self) -> bool {
        self.own_settings().is_some_and(|own| own.paused)
    }

    /// How many of its host's `slots` it may take.
    pub fn slots(&self, slots: usize) -> usize {
        self.own_settings().map_or(slots, |own| own.concurrency.min(slots))
    }

    /// The ticks between attempts that its own rate allows each of so many copies.
    pub fn rate_interval(&self, copies: u32) -> f64 {
        self.own_settings().and_then(|own| own.rate_share(copies)).map_or(0.0, |rate| rate.ticks())
    }

    /// Whether nobody can tell when its jobs will go.
    pub fn is_down(&self, now: Tick) -> bool {
        self.is_paused()
            || self.is_throttled(now)
            || !self.breaker.is_closed()
            || self.activity.is_stalled(now)
    }

    /// Takes on a named destination's new settings. What was learnt of it may no longer hold.
    pub fn reconfigure(&mut self, new: &Rc<NamedDestination>) {
        let Some(old) = self.named.replace(Rc::clone(new)) else { return };
        if old.settings.rate != new.settings.rate {
            self.limiter = RateLimiter::default();
        }
        if old.settings.batch != new.settings.batch {
            self.activity.batch_gain = 0;
        }
        if old.url != new.url {
            (self.breaker, self.throttled_until, self.label) = (Breaker::HEALTHY, 0, Some(label(&new.url)));
            self.activity.record = TrackRecord::default();
        }
        self.breaker.probe_now();
        self.backlog.iter_mut().for_each(|backlog| backlog.calendar = Default::default());
    }

    /// Until when its state is worth remembering once it is idle.
    pub fn matters_until(&self) -> Tick {
        let back_by = self.backlog.as_ref().map_or(0, |backlog| backlog.back_by());
        self.opens_at().max(self.activity.last_motion).max(back_by)
    }

    pub fn label(&self) -> Option<Box<str>> {
        self.label.clone().or_else(|| Some(label(&self.oldest()?.1.job.request.url)))
    }

    pub fn keep_label(&mut self, url: &Url) {
        self.label.get_or_insert_with(|| label(url));
    }

    pub fn push(&mut self, leased: Box<LeasedJob>, now: Tick) {
        if self.queue.is_empty() {
            self.named.clone_from(&leased.job.named);
            self.limiter.resume(now);
        }
        self.queued_bytes += leased.receipt.size();
        self.queue.push_back((now, leased));
    }

    pub fn push_front(&mut self, leased: Box<LeasedJob>, now: Tick) {
        self.push(leased, now);
        self.queue.rotate_right(1);
    }

    /// Takes up to `count` of the jobs that `is_taken` says to, the oldest first.
    pub fn take_some(&mut self, count: usize, mut is_taken: impl FnMut(&LeasedJob) -> bool) -> LeasedJobs {
        let (mut taken, mut index) = (Vec::with_capacity(count.min(self.queue.len())), 0);
        while let Some((_, leased)) = self.queue.get(index).filter(|_| taken.len() < count) {
            if is_taken(leased) { taken.extend(self.remove(index)) } else { index += 1 }
        }
        taken
    }

    pub fn take_all(&mut self, is_taken: impl Fn(&LeasedJob) -> bool, mut take: impl FnMut(Box<LeasedJob>)) {
        for index in (0..self.queue.len()).rev() {
            if is_taken(&self.queue[index].1) {
                self.remove(index).into_iter().for_each(&mut take);
            }
        }
    }

    pub fn take_oldest(&mut self) -> Option<Box<LeasedJob>> {
        self.remove(0)
    }

    pub fn take_newest(&mut self) -> Option<Box<LeasedJob>> {
        self.remove(self.queue.len().checked_sub(1)?)
    }

    /// Takes the job that has failed least, since one that always fails must not keep a breaker open.
    pub fn take_probe(&mut self) -> Option<Box<LeasedJob>> {
        let newest_first = self.queue.iter().enumerate().rev();
        self.remove(newest_first.min_by_key(|(_, (_, leased))| leased.job.progress.attempts)?.0)
    }

    fn remove(&mut self, index: usize) -> Option<Box<LeasedJob>> {
        let (_, leased) = self.queue.remove(index)?;
        self.queued_bytes -= leased.receipt.size();
        if self.queue.is_empty() && self.queue.capacity() > 64 {
            self.queue.shrink_to(4);
        }
        Some(leased)
    }

    /// Ends its waits for a retry that the operator asked for `at` that time.
    pub fn heed_retry(&mut self, at: Time) {
        if at > self.heeded {
            (self.heeded, self.throttled_until, self.returns) = (at, 0, None);
            self.breaker.probe_now();
        }
    }

    pub fn end(&mut self, report: &AttemptReport, break_after: u32, now: Now) {
        self.activity.in_flight -= 1;
        self.activity.batched -= report.ticket.batched;
        self.split_size = None;
        if report.verdict == Verdict::Blocked {
            return self.breaker.cancel(report.ticket.probes_url, now.tick);
        }
        self.activity.observe(report, now.tick);
        if report.verdict != Verdict::Failed {
            return self.breaker.succeed(self.activity.in_flight);
        }
        let break_after = self.own_settings().map_or(break_after, |own| own.break_after);
        self.breaker.fail(report.ticket.probes_url, break_after, now.tick);
        if let Some(asked) = report.retry_after.filter(|asked| !asked.is_zero()) {
            let until = now.tick + 1 + ticks(asked).min(LONGEST_THROTTLE);
            (self.throttled_until, self.heeded) =
                (self.throttled_until.max(until), self.heeded.max(now.time));
            self.breaker.ramp_up();
        }
        if self.is_throttled(now.tick) || !self.breaker.is_closed() {
            self.activity.answers = 0;
            self.keep_label(report.url);
        }
    }
}
