//! Decides which job is attempted next, and what becomes of it afterwards.
//!
//! It is told the time and returns what to do:
//!
//! ```text
//! scheduler.accept(held, now);
//! while let Some(action) = scheduler.next_action(now) { ... }
//! ```

use std::collections::VecDeque;
use std::num::NonZeroU64;
use std::rc::Rc;
use std::sync::Arc;
use std::time::Duration;

use foldhash::HashMap;

use super::attempt::{AttemptResult, Verdict};
use super::batch::{Batch, SPLIT_STATUSES};
use super::destination::{Destination, HostPattern, NamedDestination};
use super::event::{Event, Observer};
use super::hold::{HoldKey, Recall, RecallResult};
use super::job::{Job, Reason};
use super::lane::{AttemptReport, AttemptTicket, Deferral, UrlKey};
pub use super::lane::{LaneState, NamedState, Shortage, UrlCondition, UrlState};
use super::message::JobKind;
use super::order::{KeyChange, Placement};
use super::retry::Retry;
pub use super::share::Class;
use super::store::{DeadLetterCause, Disposition, Receipt, Wait, WaitCause};
use super::store::{LeasedJob, LeasedJobs};
use super::time::{MAX_DELAY, Now, Tick, Time, ticks};
use super::url::{Origin, Url};
use super::wheel::Wheel;

#[cfg(test)]
mod batch_tests;
#[cfg(test)]
mod isolation_tests;
mod lanes;
#[cfg(test)]
mod limit_tests;
#[cfg(test)]
mod named_tests;
#[cfg(test)]
mod operator_tests;
#[cfg(test)]
mod outcome_tests;
#[cfg(test)]
mod rig;
mod settings;
#[cfg(test)]
mod simulation;
#[cfg(test)]
mod tests;

use lanes::Lanes;
pub use settings::Settings;

/// A rest this short is always spent in the wheel, so no store has to time one.
pub const SHORTEST_STORED_WAIT: Duration = Duration::from_millis(250);
/// While the wheel has room it takes rests up to this long, which absorbs the store's lateness.
const LONGEST_WHEEL_WAIT: Duration = Duration::from_secs(1);
/// A job that waits for its turn is due so long after that. Each wait queue makes it a little late, and it
/// should still take the next one in whole seconds.
const TURN_SLACK: Duration = Duration::from_millis(750);
/// "Later" costs no attempt, so nothing else would slow a receiver that always says "now".
const SHORTEST_POSTPONEMENT: Duration = Duration::from_secs(1);
/// A job that a lost control state may have cancelled is looked at again after this long.
const LOSS_WAIT: Duration = Duration::from_secs(10);
/// Every waiting job is seen this often, so that a cancellation need not be kept for much longer.
pub const LONGEST_STORED_WAIT: Duration = Duration::from_secs(30 * 86_400);

/// Knows which ids have been cancelled.
pub trait Cancellations {
    /// The last cancellation of an id. It ends the jobs whose `generation` is earlier.
    fn generation(&self, id: &str) -> Option<Time>;

    /// Since when it is known that earlier cancellations and destinations are lost.
    fn lost_since(&self) -> Option<Time> {
        None
    }

    fn ends(&self, job: &Job) -> bool {
        self.generation(job.id.as_str()) > job.progress.generation
    }
}

/// What the scheduler asks its caller to do next.
pub enum Action {
    /// Send it, then pass it to [`Scheduler::finish`].
    Attempt(Attempt),
    Settle(Box<LeasedJob>, Disposition),
    /// Have the store do it, then pass it to [`Scheduler::end_recall`].
    Recall(PendingRecall),
}

/// A recall that the scheduler has asked for.
pub struct PendingRecall {
    pub recall: Recall,
    /// The lane that asks, and its URL unless the jobs are the whole host's.
    owner: Option<(Arc<Origin>, Option<UrlKey>)>,
}

/// One request, for one job or a batch. It holds a request slot until it is passed to [`Scheduler::finish`].
pub struct Attempt {
    pub leased: Box<LeasedJob>,
    /// The rest of its batch.
    others: LeasedJobs,
    pub batch: Option<Batch>,
    pub destination: Arc<Destination>,
    began: Tick,
    ticket: AttemptTicket,
}

impl Attempt {
    pub fn verdict(&self, result: &AttemptResult) -> Verdict {
        let status = result.response().map_or(0, |response| response.status.as_u16());
        match self.leased.job.kind() {
            _ if !self.others.is_empty() && SPLIT_STATUSES.contains(&status) => Verdict::Split,
            JobKind::Hub => result.hub_verdict(),
            _ => result.verdict(&self.destination.retry.also_retry),
        }
    }

    pub fn jobs(&mut self) -> impl Iterator<Item = &mut Job> {
        [&mut self.leased].into_iter().chain(&mut self.others).map(|leased| &mut leased.job)
    }

    /// What is to be sent in place of its job, if it is a batch.
    pub fn joined(&self) -> Option<Box<Job>> {
        Some(Box::new(self.batch?.join(&self.leased.job, self.others.iter().map(|other| &other.job))))
    }

    fn size(&self) -> usize {
        self.others.iter().chain([&self.leased]).map(|leased| leased.receipt.size()).sum()
    }
}

/// Holds the jobs that the store has handed out, and decides when each is attempted.
pub struct Scheduler {
    settings: Settings,
    named: HashMap<Rc<str>, Rc<NamedDestination>>,
    cancellations: Rc<dyn Cancellations>,
    wheel: Wheel<Box<LeasedJob>>,
    in_wheel: usize,
    lanes: Lanes,
    settled: VecDeque<(Box<LeasedJob>, Disposition)>,
    random: fastrand::Rng,
}

impl Scheduler {
    pub fn new(settings: Settings, cancellations: Rc<dyn Cancellations>, seed: u64) -> Self {
        Self {
            lanes: Lanes::new(&settings, seed),
            settings,
            named: HashMap::default(),
            cancellations,
            wheel: Wheel::new(),
            in_wheel: 0,
            settled: VecDeque::new(),
            random: fastrand::Rng::with_seed(seed),
        }
    }

    pub fn reconfigure(&mut self, settings: Settings, now: Now) {
        self.settings = settings;
        self.lanes.reconfigure(&self.settings, now.tick);
    }

    /// Pauses these hosts, and no others.
    pub fn pause(&mut self, hosts: Vec<HostPattern>, now: Now) {
        self.settings.destinations.pause(hosts);
        self.lanes.reconfigure(&self.settings, now.tick);
    }

    pub fn share_rates(&mut self, copies: u32, now: Now) {
        if std::mem::replace(&mut self.settings.copies, copies) != copies {
            self.lanes.reconfigure(&self.settings, now.tick);
        }
    }

    /// Adds, changes or removes a named destination. Only attempts under way still use the old one.
    pub fn set_named(&mut self, name: Rc<str>, new: Option<Rc<NamedDestination>>, now: Now) {
        let old = match &new {
            Some(new) => self.named.insert(name, Rc::clone(new)),
            None => self.named.remove(&name),
        };
        let jobs = old.map(|old| self.lanes.change_named(&old, new.as_ref(), now.tick));
        jobs.into_iter().flatten().for_each(|leased| self.accept(leased, now));
    }

    /// Gives a job the URL that its destination's name stands for now.
    pub fn look_up(&self, job: &mut Job) {
        let Some(name) = &job.destination else { return };
        job.named = self.named.get(&**name).cloned();
        job.request.url = job.named.as_ref().map_or_else(Url::unknown, |named| named.url.clone());
    }

    /// Ends the pauses of these hosts' breakers, and any `Retry-After`.
    pub fn retry(&mut self, hosts: &HostPattern, now: Now) {
        self.lanes.retry(hosts, now);
    }

    /// Whether the same hosts have `Order` under other settings.
    pub fn has_same_orders(&self, other: &Settings) -> bool {
        self.settings.destinations.has_same_orders(&other.destinations)
    }

    /// The key that a job belongs in, once its name is looked up.
    pub fn placement(&self, job: &Job) -> Option<Placement> {
        Placement::of(job, &self.settings.destinations)
    }

    /// Ends the queued jobs that are cancelled or superseded. One that the store is given back unchanged
    /// might pass for new.
    pub fn end_withdrawn(&mut self, now: Now) {
        self.lanes.end_all(&|leased| is_withdrawn(&*self.cancellations, leased), now.tick);
    }

    /// Has all jobs of a key handed out, if no lane can be told of them.
    pub fn recall_whole(&mut self, key: HoldKey) {
        self.lanes.recall_whole(key);
    }

    pub fn end_recall(&mut self, recall: PendingRecall, result: RecallResult, now: Now) {
        self.lanes.end_recall(recall, result, now.tick);
    }

    pub fn accept(&mut self, mut leased: Box<LeasedJob>, now: Now) {
        let (behind, job) = (leased.receipt.held_behind(), &mut leased.job);
        self.look_up(job);
        match job.progress.held {
            Some(HoldKey::TURN) if job.progress.due >= Some(now.time + LONGEST_WHEEL_WAIT) => {}
            Some(HoldKey::TURN) => (job.progress.held, job.progress.due) = (None, None),
            Some(held) => {
                job.progress.held = None;
                self.lanes.note_return(job, held, behind, &self.settings, now.tick);
            }
            None => {}
        }
        if is_withdrawn(&*self.cancellations, &leased) {
            return self.expire(leased);
        }
        let (job, membership) = (&mut leased.job, leased.receipt.membership());
        let placement = Placement::of(job, &self.settings.destinations);
        let is_misplaced = job.request.url.is_known()
            && placement.as_ref().map(|placement| &placement.key)
                != membership.map(|held| &held.placement.key);
        let Some(due) = job.due(now.time).filter(|&due| due > now.time) else {
            let is_new = job.progress.since.is_none();
            job.progress.since.get_or_insert(membership.map_or(now.time, |held| held.joined.min(now.time)));
            if self.settings.is_expired(job, now.time) {
                return self.expire(leased);
            }
            let (lost, unknown) =
                (self.cancellations.lost_since(), job.destination.as_ref().filter(|_| job.named.is_none()));
            if lost.is_some() && (unknown.is_some() || (job.progress.generation < lost && !is_misplaced)) {
                return self.wait(leased, now.time + LOSS_WAIT, WaitCause::SetAside { is_large: false });
            }
            if let Some(name) = unknown {
                job.progress.last_error = Some(format!("There is no destination \"{name}\""));
                return self.bury(leased, Reason::Unrouted);
            }
            if is_misplaced {
                return self.change_key(leased, placement);
            }
            return self.lanes.push(leased, is_new, &self.settings, self.in_wheel, now.tick);
        };
        if is_misplaced && membership.is_some() {
            return self.change_key(leased, None);
        }
        if self.settings.is_expired(job, due) {
            return self.expire(leased);
        }
        let rest = due.since(now.time);
        let has_room = self.in_wheel < self.settings.window / 8;
        if rest < SHORTEST_STORED_WAIT || (has_room && rest <= LONGEST_WHEEL_WAIT) {
            self.in_wheel += 1;
            self.wheel.insert(now.tick + ticks(rest), leased);
        } else {
            self.wait(leased, due, WaitCause::NotDue);
        }
    }

    /// Takes the result of an attempt. An event that it causes, such as a breaker opening, goes to `observer`.
    pub fn finish(&mut self, attempt: Attempt, result: &AttemptResult, now: Now, observer: &dyn Observer) {
        let (verdict, size) = (attempt.verdict(result), attempt.size());
        let Attempt { leased, mut others, batch, destination, began, ticket } = attempt;
        let responded = matches!(result, AttemptResult::Response(_));
        // A 4XX that is retried only because this is a hub job still shows that the destination is up.
        let health =
            if verdict == Verdict::Failed { result.verdict(&destination.retry.also_retry) } else { verdict };
        let report = AttemptReport {
            took: now.tick - began,
            size,
            ticket,
            url: &leased.job.request.url,
            responded,
            verdict: health,
            // A hub subscriber's "later" is about one event.
            retry_after: result
                .retry_after()
                .filter(|_| destination.retry.heed_retry_after && verdict == Verdict::Failed),
        };
        self.lanes.end(&report, now, observer);
        if batch.is_some() {
            observer
                .observe(Event::BatchEnded { jobs: 1 + others.len(), is_split: verdict == Verdict::Split });
        }
        if verdict == Verdict::Split {
            others.insert(0, leased);
            return self.split(others, ticket, &destination, now);
        }
        // The same for a whole batch, so that its jobs come back together.
        let chance = self.random.f64();
        for leased in [leased].into_iter().chain(others) {
            self.conclude(leased, (verdict, result), &destination.retry, chance, now);
        }
    }

    /// Has each half of a batch sent by itself, at no cost in attempts.
    fn split(
        &mut self,
        mut jobs: LeasedJobs,
        ticket: AttemptTicket,
        sent_under: &Arc<Destination>,
        now: Now,
    ) {
        let half = jobs.len().div_ceil(2);
        for part in jobs.chunks_mut(half) {
            let number = NonZeroU64::new(self.random.u64(1..));
            part.iter_mut().for_each(|leased| leased.job.batch_part = number);
        }
        let is_unchanged = jobs.first().is_some_and(|first| match &first.job.named {
            Some(named) => self.named.get(&named.name).is_some_and(|now| Rc::ptr_eq(now, named)),
            None => self.settings.destinations.of(&first.job.request.url.origin).batch == sent_under.batch,
        });
        // One that the store has taken back will come again.
        jobs.retain(|leased| leased.receipt.is_live());
        match is_unchanged {
            true => self.lanes.put_back(jobs, ticket, &self.settings, now.tick),
            false => jobs.into_iter().for_each(|leased| self.accept(leased, now)),
        }
    }

    /// Decides what becomes of one job after its attempt. `chance` is from 0 to 1, for the jitter.
    fn conclude(
        &mut self,
        mut leased: Box<LeasedJob>,
        (verdict, result): (Verdict, &AttemptResult),
        retry: &Retry,
        chance: f64,
        now: Now,
    ) {
        if verdict == Verdict::Delivered {
            return self.settle(leased, Disposition::Delivered);
        }
        let job = &mut leased.job;
        job.progress.last_error = Some(result.to_string());
        if verdict == Verdict::Later {
            let usual = || retry.delay(job.progress.attempts, chance);
            let delay = result.retry_after().map_or_else(usual, |asked| asked.max(SHORTEST_POSTPONEMENT));
            return self.try_again(leased, delay, WaitCause::Later, now);
        }
        job.progress.attempts = job.progress.attempts.saturating_add(1);
        match verdict {
            Verdict::Rejected => return self.bury(leased, Reason::Rejected),
            Verdict::Blocked => return self.bury(leased, Reason::Blocked),
            _ => {}
        }
        if (1..=job.progress.attempts).contains(&job.options.max_attempts.unwrap_or(retry.max_attempts)) {
            return self.bury(leased, Reason::Exhausted);
        }
        let asked = result.retry_after().filter(|_| retry.heed_retry_after);
        let delay = retry.delay(job.progress.attempts, chance).max(asked.unwrap_or_default());
        self.try_again(leased, delay, WaitCause::Retry(delay), now);
    }

    fn try_again(&mut self, mut leased: Box<LeasedJob>, delay: Duration, cause: WaitCause, now: Now) {
        // The clock is rounded down, and firing early would break the receiver's Retry-After.
        let due = Time(now.time.0 + 1) + delay;
        if due > leased.job.deadline(self.settings.default_ttl) || delay > MAX_DELAY {
            return self.expire(leased);
        }
        // Even a short delay goes through the store, so that a crash cannot forget the attempt.
        leased.job.progress.due = Some(due);
        self.lanes.note_wait(&leased.job, ticks(delay), now.tick);
        self.wait(leased, due, cause);
    }

    pub fn next_action(&mut self, now: Now) -> Option<Action> {
        loop {
            if let Some((leased, disposition)) = self.settled.pop_front() {
                return Some(Action::Settle(leased, disposition));
            }
            if let Some(leased) = self.wheel.pop(now.tick) {
                self.in_wheel -= 1;
                // Accepted anew, since the wall clock may have stepped meanwhile.
                self.accept(leased, now);
                continue;
            }
            let is_over = |leased: &LeasedJob| {
                self.settings.is_expired(&leased.job, now.time) || is_withdrawn(&*self.cancellations, leased)
            };
            match self.lanes.next(&is_over, self.in_wheel, now)? {
                lanes::LaneStep::Attempt(attempt) => return Some(Action::Attempt(attempt)),
                lanes::LaneStep::End(leased) => self.expire(leased),
                lanes::LaneStep::Invalid(mut leased, problem) => {
                    leased.job.progress.last_error = Some(problem);
                    self.bury(leased, Reason::Invalid);
                }
                lanes::LaneStep::SetAside(leased, back) => self.set_aside(leased, back, now.time),
                lanes::LaneStep::Recall(recall) => return Some(Action::Recall(recall)),
            }
        }
    }

    /// The lanes that have jobs, or are in trouble.
    pub fn busy_lanes(&self, now: Now) -> Vec<LaneState> {
        self.lanes.busy(now)
    }

    pub fn shortage(&self, now: Now) -> Option<Shortage> {
        self.lanes.shortage(now.tick)
    }

    /// When to call `next_action` again if nothing else happens.
    pub fn next_wake(&self) -> Option<Tick> {
        self.wheel.next_wake().into_iter().chain(self.lanes.next_wake()).min()
    }

    /// Drops the queued jobs for which `keep` is false, for the store to hand out again. Attempts under
    /// way go on.
    pub fn retain(&mut self, keep: fn(&dyn Receipt) -> bool, now: Now) {
        self.wheel.retain(|leased| {
            let kept = keep(&*leased.receipt);
            self.in_wheel -= usize::from(!kept);
            kept
        });
        self.lanes.retain(|leased| keep(&*leased.receipt), now.tick);
    }

    fn set_aside(&mut self, mut leased: Box<LeasedJob>, back: Deferral, now: Time) {
        let (Deferral::Turn(wait) | Deferral::Approximate(wait) | Deferral::Held { wait, .. }) = back;
        // It must be seen by its deadline: to have a last try at the lane, or to expire on time.
        let left = leased.job.deadline(self.settings.default_ttl).since(now);
        let wait = Duration::from_millis(wait);
        let until = now + wait.min(left).max(2 * SHORTEST_STORED_WAIT);
        if left.is_zero() {
            return self.expire(leased);
        }
        let progress = &mut leased.job.progress;
        match back {
            Deferral::Turn(_) if until.since(now) + TURN_SLACK < left => {
                (progress.held, progress.due) = (Some(HoldKey::TURN), Some(until + TURN_SLACK))
            }
            Deferral::Held { key, .. } => progress.held = Some(key),
            _ => {}
        }
        let is_large = matches!(back, Deferral::Held { is_large: true, .. });
        self.wait(leased, until, WaitCause::SetAside { is_large });
    }

    fn wait(&mut self, leased: Box<LeasedJob>, until: Time, cause: WaitCause) {
        let progress = leased.job.progress.clone();
        self.settle(leased, Disposition::Wait(Wait { until, cause, progress }));
    }

    fn change_key(&mut self, leased: Box<LeasedJob>, placement: Option<Placement>) {
        let (id, progress) = (leased.job.id.as_str().to_owned(), leased.job.progress.clone());
        self.settle(leased, Disposition::ChangeKey(Box::new(KeyChange { placement, id, progress })));
    }

    /// A job that is cancelled ends so, whatever else but a delivery would have become of it. So does one
    /// that is superseded, unless its attempt has just ended it.
    fn settle(&mut self, leased: Box<LeasedJob>, disposition: Disposition) {
        let disposition = match disposition {
            Disposition::Delivered => disposition,
            _ if self.cancellations.ends(&leased.job) => Disposition::Cancelled,
            Disposition::Dead(ref letter) if letter.reason != Reason::Expired => disposition,
            _ if leased.receipt.is_superseded() => Disposition::Superseded,
            _ => disposition,
        };
        self.settled.push_back((leased, disposition));
    }

    fn expire(&mut self, leased: Box<LeasedJob>) {
        self.bury(leased, Reason::Expired);
    }

    fn bury(&mut self, mut leased: Box<LeasedJob>, reason: Reason) {
        let Job { id, progress, .. } = &mut leased.job;
        let error = progress.last_error.take();
        let letter = DeadLetterCause {
            id: id.as_str().to_owned(),
            reason,
            attempts: progress.attempts,
            error: error.unwrap_or_else(|| "the deadline came before the next attempt could begin".into()),
        };
        self.settle(leased, Disposition::Dead(letter));
    }
}

fn is_withdrawn(cancellations: &dyn Cancellations, leased: &LeasedJob) -> bool {
    cancellations.ends(&leased.job) || leased.receipt.is_superseded()
}
