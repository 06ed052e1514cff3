//! One destination's queue and limits.

use std::collections::VecDeque;
use std::rc::Rc;

use super::answer::Verdict;
use super::breaker::Breaker;
use super::destination::Destination;
use super::rate::Limiter;
use super::scheduler::Held;
use super::time::Tick;

mod backlog;

use backlog::Backlog;
pub use backlog::Return;

/// How long jobs stand in a lane before it is judged, and how often it is judged again.
pub const PATIENCE: Tick = 250;
/// The longest that a job stands in a lane: far below the broker's consumer time-out.
pub const MAX_HOLD: Tick = 30_000;
/// A lane that would work off the whole window within this holds up nobody.
const FAST: f64 = 500.0;

pub struct Lane {
    pub destination: Rc<Destination>,
    /// Each job with the time that it joined.
    queue: VecDeque<(Tick, Box<Held>)>,
    pub in_flight: usize,
    breaker: Breaker,
    limiter: Limiter,
    backlog: Backlog,
    /// A moving average of an attempt's duration, in ticks.
    latency: Option<f64>,
    /// When an attempt last ended, or began in an empty lane.
    last_motion: Tick,
    /// Whether the last attempt to end went without any response.
    silent: bool,
    /// The scheduler's marks: in its ring, counted as slow, and the next review in its wheel.
    pub in_ring: bool,
    pub slow: bool,
    pub review_at: Option<Tick>,
}

/// What a lane learns from an attempt.
pub struct Report {
    pub took: Tick,
    pub probe: bool,
    pub responded: bool,
    pub verdict: Verdict,
}

impl Lane {
    pub fn new(destination: Rc<Destination>) -> Self {
        Self {
            destination,
            queue: VecDeque::new(),
            in_flight: 0,
            breaker: Breaker::HEALTHY,
            limiter: Limiter::default(),
            backlog: Backlog::default(),
            latency: None,
            last_motion: 0,
            silent: false,
            in_ring: false,
            slow: false,
            review_at: None,
        }
    }

    pub fn reconfigure(&mut self, destination: Rc<Destination>) {
        if destination.rate != self.destination.rate {
            self.limiter = Limiter::default();
            self.backlog = Backlog::default();
        }
        if destination.paused != self.destination.paused {
            self.backlog.recover();
        }
        if destination.break_after == 0 {
            self.breaker = Breaker::HEALTHY;
        }
        self.destination = destination;
    }

    pub fn queued(&self) -> usize {
        self.queue.len()
    }

    pub fn is_idle(&self) -> bool {
        self.queue.is_empty() && self.in_flight == 0
    }

    pub fn is_broken(&self) -> bool {
        !self.breaker.is_closed()
    }

    pub fn breaker(&self) -> &'static str {
        match self.breaker {
            Breaker::Closed { .. } => "closed",
            Breaker::Open { .. } => "open",
            Breaker::Probing { .. } => "probing",
        }
    }

    pub fn push(&mut self, held: Box<Held>, now: Tick) {
        if self.queue.is_empty() {
            self.limiter.resume(now);
        }
        self.queue.push_back((now, held));
    }

    pub fn retain(&mut self, keep: impl Fn(&Held) -> bool) {
        self.queue.retain(|(_, held)| keep(held));
    }

    /// Whether the lane's own limits let an attempt begin.
    pub fn is_open(&self, now: Tick) -> bool {
        !self.destination.paused
            && self.in_flight < self.destination.concurrency
            && self.breaker.admits(self.in_flight, now)
            && self.limiter.opens_at() <= now
    }

    /// When time alone no longer keeps the lane shut.
    pub fn opens_at(&self) -> Tick {
        self.limiter.opens_at().max(self.breaker.opens_at())
    }

    /// Until when the lane's state is worth remembering once it is idle.
    pub fn matters_until(&self) -> Tick {
        self.opens_at().max(self.last_motion).max(self.backlog.back_by())
    }

    pub fn take_next(&mut self) -> Option<Box<Held>> {
        let mut index = 0;
        if self.is_broken() {
            // One job that always fails must not keep the breaker open for the rest.
            let newest_first = self.queue.iter().enumerate().rev();
            index = newest_first.min_by_key(|(_, (_, held))| held.job.progress.attempts)?.0;
        }
        self.queue.remove(index).map(|(_, held)| held)
    }

    pub fn take_newest(&mut self) -> Option<Box<Held>> {
        self.queue.pop_back().map(|(_, held)| held)
    }

    /// Takes the oldest job if it has stood too long or is of no more use.
    pub fn take_stale(&mut self, now: Tick, expired: impl Fn(&Held) -> bool) -> Option<Box<Held>> {
        let (joined, held) = self.queue.front()?;
        if now - joined < MAX_HOLD && !expired(held) {
            return None;
        }
        self.queue.pop_front().map(|(_, held)| held)
    }

    /// Notes that an attempt begins, and says whether it is a probe.
    pub fn begin(&mut self, now: Tick) -> bool {
        if self.in_flight == 0 {
            self.last_motion = now;
        }
        self.in_flight += 1;
        if let Some(rate) = self.destination.rate {
            self.limiter.spend(rate, now);
        }
        self.breaker.begin()
    }

    pub fn end(&mut self, report: &Report, now: Tick) {
        self.in_flight -= 1;
        // One source's blocked jobs must not open or close the breaker for another's.
        if report.verdict == Verdict::Blocked {
            return self.breaker.call_off(report.probe, now);
        }
        self.last_motion = now;
        let took = report.took as f64;
        // Time-outs say nothing about a destination that responds again.
        let history = self.latency.filter(|_| !(self.silent && report.responded));
        self.latency = Some(history.map_or(took, |average| average + (took - average) / 8.0));
        self.silent = !report.responded;
        if report.verdict == Verdict::Failed {
            self.breaker.fail(report.probe, self.destination.break_after, now);
        } else {
            self.breaker.succeed();
            self.backlog.recover();
        }
        if self.is_idle() {
            self.queue.shrink_to(4);
        }
    }

    /// Whether it has shown that it gives back the request slots that it takes.
    pub fn is_proven(&self, now: Tick) -> bool {
        self.latency.is_some() && self.is_working(now)
    }

    /// Whether its jobs would hold up those behind them in a window of this size.
    pub fn is_slow(&self, window: usize, now: Tick) -> bool {
        let stood = self.queue.front().is_some_and(|(joined, _)| now - joined >= PATIENCE);
        let suspect = stood || self.backlog.is_recent(now);
        self.is_broken() || (suspect && self.pace(now) * window as f64 > FAST)
    }

    /// The most jobs that it can expect to begin well within `MAX_HOLD`.
    pub fn reach(&self, now: Tick) -> usize {
        if self.is_working(now) {
            ((MAX_HOLD / 2) as f64 / self.pace(now)).max(1.0) as usize
        } else {
            usize::MAX
        }
    }

    /// Chooses when a job that is being set aside should come back, if `kept` jobs stay.
    pub fn plan_return(&mut self, kept: usize, now: Tick) -> Return {
        if !self.is_working(now) {
            return self.backlog.park(now);
        }
        let pace = self.pace(now);
        // Jobs should start to come back while the queue is still half full.
        let room_at = self.opens_at().max(now) as f64 + kept as f64 * pace / 2.0;
        self.backlog.book(room_at, pace, pace <= self.rate_interval(), now)
    }

    fn stalled_for(&self, now: Tick) -> f64 {
        if self.in_flight == 0 { 0.0 } else { (now - self.last_motion) as f64 }
    }

    fn is_working(&self, now: Tick) -> bool {
        let usual = (2.0 * self.latency.unwrap_or(0.0)).max(PATIENCE as f64);
        !self.destination.paused && !self.is_broken() && !self.silent && self.stalled_for(now) < usual
    }

    fn rate_interval(&self) -> f64 {
        self.destination.rate.map_or(0.0, |rate| rate.interval.as_secs_f64() * 1000.0)
    }

    /// The expected ticks from one attempt to the next.
    fn pace(&self, now: Tick) -> f64 {
        let latency = self.latency.unwrap_or(0.0).max(self.stalled_for(now));
        // An open lane with a queue is short of request slots, and has only those it holds.
        let slots = if self.is_open(now) { self.in_flight.max(1) } else { self.destination.concurrency };
        (latency / slots as f64).max(self.rate_interval())
    }
}
