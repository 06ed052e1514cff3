//! Decides which job is attempted next, and what becomes of it afterwards.
//!
//! It is told the time and returns what to do:
//!
//! ```text
//! scheduler.accept(held, now);
//! while let Some(action) = scheduler.next_action(now) { ... }
//! ```

use std::collections::VecDeque;
use std::rc::Rc;
use std::time::Duration;

use super::answer::{Answer, Verdict};
use super::destination::{Destination, Destinations};
use super::job::{Job, Reason};
use super::lane::{Report, Return};
use super::message::Kind;
use super::store::{DeadLetter, Fate, Receipt, Wait, WaitCause};
use super::time::{MAX_DELAY, Now, Tick, Time, ticks};
use super::wheel::Wheel;

mod lanes;
#[cfg(test)]
mod rig;
#[cfg(test)]
mod tests;

pub use lanes::LaneState;
use lanes::Lanes;

/// A rest this short is always spent in the wheel, so no store has to time one.
pub const SHORTEST_STORED_WAIT: Duration = Duration::from_millis(250);
/// While the wheel has room it takes rests up to this long, which absorbs the store's lateness.
const LONGEST_WHEEL_WAIT: Duration = Duration::from_secs(1);
/// "Later" costs no attempt, so nothing else would slow a receiver that always says "now".
const SHORTEST_POSTPONEMENT: Duration = Duration::from_secs(1);

#[derive(Clone, Debug, PartialEq)]
pub struct Settings {
    /// The most jobs that the store hands out unsettled.
    pub window: usize,
    /// The most attempts under way at once.
    pub concurrency: usize,
    pub default_ttl: Duration,
    /// Whether a slow destination's jobs go back to the store to make room for others.
    pub set_aside: bool,
    /// Whether a job that returns after its default deadline still gets that attempt.
    pub last_chance: bool,
    pub destinations: Destinations,
}

impl Default for Settings {
    fn default() -> Self {
        Self {
            window: 1000,
            concurrency: 512,
            default_ttl: Duration::from_secs(86_400),
            set_aside: true,
            last_chance: false,
            destinations: Destinations::default(),
        }
    }
}

impl Settings {
    fn is_expired(&self, job: &Job, now: Time) -> bool {
        if self.last_chance {
            job.expiration().is_some_and(|deadline| deadline < now)
        } else {
            job.deadline(self.default_ttl) < now
        }
    }
}

/// A job that the store has handed out.
pub struct Held {
    pub job: Job,
    pub receipt: Box<dyn Receipt>,
}

pub enum Action {
    /// Send it, then pass it to [`Scheduler::finish`].
    Attempt(Attempt),
    Settle(Box<Held>, Fate),
}

pub struct Attempt {
    pub held: Box<Held>,
    pub destination: Rc<Destination>,
    began: Tick,
    probe: bool,
}

impl Attempt {
    pub fn verdict(&self, answer: &Answer) -> Verdict {
        match self.held.job.kind() {
            Kind::Hub => answer.hub_verdict(),
            _ => answer.verdict(&self.destination.retry.also_retry),
        }
    }
}

pub struct Scheduler {
    settings: Settings,
    wheel: Wheel<Box<Held>>,
    in_wheel: usize,
    lanes: Lanes,
    settled: VecDeque<(Box<Held>, Fate)>,
    random: fastrand::Rng,
}

impl Scheduler {
    pub fn new(settings: Settings, seed: u64) -> Self {
        Self {
            settings,
            wheel: Wheel::new(),
            in_wheel: 0,
            lanes: Lanes::new(),
            settled: VecDeque::new(),
            random: fastrand::Rng::with_seed(seed),
        }
    }

    pub fn reconfigure(&mut self, settings: Settings) {
        self.lanes.reconfigure(&settings.destinations);
        self.settings = settings;
    }

    pub fn accept(&mut self, mut held: Box<Held>, now: Now) {
        let job = &mut held.job;
        let Some(due) = job.due(now.time).filter(|&due| due > now.time) else {
            job.progress.since.get_or_insert(now.time);
            if self.settings.is_expired(job, now.time) {
                return self.expire(held);
            }
            return self.lanes.push(held, &self.settings.destinations, now.tick);
        };
        if self.settings.is_expired(job, due) {
            return self.expire(held);
        }
        let rest = due.since(now.time);
        let has_room = self.in_wheel < self.settings.window / 8;
        if rest < SHORTEST_STORED_WAIT || (has_room && rest <= LONGEST_WHEEL_WAIT) {
            self.in_wheel += 1;
            self.wheel.insert(now.tick + ticks(rest), held);
        } else {
            self.wait(held, due, WaitCause::NotDue);
        }
    }

    pub fn finish(&mut self, attempt: Attempt, answer: &Answer, now: Now) {
        let verdict = attempt.verdict(answer);
        let Attempt { mut held, destination, began, probe } = attempt;
        let responded = matches!(answer, Answer::Response(_));
        // A 4XX that is retried only because this is a hub job still shows that the destination is up.
        let health =
            if verdict == Verdict::Failed { answer.verdict(&destination.retry.also_retry) } else { verdict };
        let report = Report { took: now.tick - began, probe, responded, verdict: health };
        self.lanes.end(&held.job.request.url.origin, &report, now.tick);
        if verdict == Verdict::Delivered {
            return self.settled.push_back((held, Fate::Delivered));
        }

        let (job, retry) = (&mut held.job, &destination.retry);
        job.progress.last_error = Some(answer.to_string());
        if verdict == Verdict::Later {
            let usual = || retry.delay(job.progress.attempts, self.random.f64());
            let delay =
                answer.retry_after(now.time).map_or_else(usual, |asked| asked.max(SHORTEST_POSTPONEMENT));
            return self.try_again(held, delay, WaitCause::Later, now.time);
        }
        job.progress.attempts = job.progress.attempts.saturating_add(1);
        match verdict {
            Verdict::Rejected => return self.bury(held, Reason::Rejected),
            Verdict::Blocked => return self.bury(held, Reason::Blocked),
            _ => {}
        }
        if (1..=job.progress.attempts).contains(&job.terms.max_attempts.unwrap_or(retry.max_attempts)) {
            return self.bury(held, Reason::Exhausted);
        }
        let asked = answer.retry_after(now.time).filter(|_| retry.heed_retry_after);
        let delay = retry.delay(job.progress.attempts, self.random.f64()).max(asked.unwrap_or_default());
        self.try_again(held, delay, WaitCause::Retry(delay), now.time);
    }

    fn try_again(&mut self, mut held: Box<Held>, delay: Duration, cause: WaitCause, now: Time) {
        // The clock is rounded down, and firing early would break the receiver's Retry-After.
        let due = Time(now.0 + 1) + delay;
        if due > held.job.deadline(self.settings.default_ttl) || delay > MAX_DELAY {
            return self.expire(held);
        }
        // Even a short delay goes through the store, so that a crash cannot forget the attempt.
        held.job.progress.due = Some(due);
        self.wait(held, due, cause);
    }

    pub fn next_action(&mut self, now: Now) -> Option<Action> {
        loop {
            if let Some((held, fate)) = self.settled.pop_front() {
                return Some(Action::Settle(held, fate));
            }
            if let Some(held) = self.wheel.pop(now.tick) {
                self.in_wheel -= 1;
                // Accepted anew, since the wall clock may have stepped meanwhile.
                self.accept(held, now);
                continue;
            }
            match self.lanes.next(&self.settings, self.in_wheel, now)? {
                lanes::Step::Attempt(attempt) => return Some(Action::Attempt(attempt)),
                lanes::Step::Expire(held) => self.expire(held),
                lanes::Step::SetAside(held, back) => self.set_aside(held, back, now.time),
            }
        }
    }

    /// Those that hold a job, or whose breaker is not closed.
    pub fn busy_lanes(&self) -> Vec<LaneState> {
        self.lanes.busy()
    }

    /// When to call `next_action` again if nothing else happens.
    pub fn next_wake(&self) -> Option<Tick> {
        self.wheel.next_wake().into_iter().chain(self.lanes.next_wake()).min()
    }

    /// Lets go of the other waiting jobs, for the store to hand out again. Attempts under way go on.
    pub fn retain(&mut self, keep: fn(&dyn Receipt) -> bool) {
        self.wheel.retain(|held| {
            let kept = keep(&*held.receipt);
            self.in_wheel -= usize::from(!kept);
            kept
        });
        self.lanes.retain(|held| keep(&*held.receipt));
    }

    fn set_aside(&mut self, mut held: Box<Held>, back: Return, now: Time) {
        let (Return::Booked(wait) | Return::Roughly(wait)) = back;
        // It must be seen by its deadline: to have a last try at the lane, or to expire on time.
        let left = held.job.deadline(self.settings.default_ttl).since(now);
        let wait = Duration::from_millis(wait);
        let until = now + wait.min(left).max(2 * SHORTEST_STORED_WAIT);
        if left.is_zero() {
            return self.expire(held);
        }
        if matches!(back, Return::Booked(_)) && until.since(now) < left {
            held.job.progress.due = Some(until);
        }
        self.wait(held, until, WaitCause::SetAside);
    }

    fn wait(&mut self, held: Box<Held>, until: Time, cause: WaitCause) {
        let progress = held.job.progress.clone();
        self.settled.push_back((held, Fate::Wait(Wait { until, cause, progress })));
    }

    fn expire(&mut self, held: Box<Held>) {
        self.bury(held, Reason::Expired);
    }

    fn bury(&mut self, mut held: Box<Held>, reason: Reason) {
        let Job { id, progress, .. } = &mut held.job;
        let error = progress.last_error.take();
        let letter = DeadLetter {
            id: id.as_str().to_owned(),
            reason,
            attempts: progress.attempts,
            error: error.unwrap_or_else(|| "the deadline came before the next attempt could begin".into()),
        };
        self.settled.push_back((held, Fate::Dead(letter)));
    }
}
