//! All lanes, served in turn, and the two things that they share: request slots and the window.
//!
//! These rules keep one destination from stalling another:
//!
//! - Lanes take turns in a ring, one job for each turn.
//! - The last request slots are a reserve, of which each lane gets only a few. For a lane that has not
//!   answered lately, the reserve is half of all slots. See `may_take_slot`.
//! - Large jobs under way are limited by their bytes in the same manner. See `bytes_allowed`.
//! - Batches take further jobs only while under five eighths of the window is under way. They then
//!   leave less of it for request slots and for slow lanes.
//! - A lane is slow if it is paused, broken, or would need long for a window of jobs, and in part if one
//!   of its URLs is. While the window is crowded, the slow lanes share a quarter of it, and their other
//!   jobs are set aside in the store.
//! - No job stands in a lane for longer than `MAX_STAY`.
//!
//! A lane with a queue or a backlog is reviewed every `REVIEW_TICKS`, so these rules apply, and held jobs
//! are recalled, even when no attempt ends.

use std::collections::VecDeque;
use std::rc::Rc;

use foldhash::HashMap;

use super::{Attempt, PendingRecall, Settings};
use crate::core::attempt::Verdict;
use crate::core::destination::{HostPattern, NamedDestination};
use crate::core::event::Observer;
use crate::core::hold::{HoldKey, Recall, RecallResult};
use crate::core::job::Job;
use crate::core::lane::{AttemptReport, AttemptTicket, Deferral, Lane, LaneState, REVIEW_TICKS, Room};
use crate::core::store::{LeasedJob, LeasedJobs};
use crate::core::time::{Now, Tick};
use crate::core::url::{Origin, Url};
use crate::core::wheel::Wheel;

#[cfg(test)]
mod accounts;

/// Idle lanes are remembered for their breakers and rate limits, but only so many.
pub(super) const MAX_IDLE: usize = 4096;
/// The same for URLs that are in trouble, over all lanes.
pub(super) const MAX_IDLE_URLS: usize = 16_384;
const JUDGING_SPACING: Tick = 20;
/// Jobs for probes are recalled no more often than this, however many destinations are down.
const PROBE_RECALL_SPACING: Tick = 50;

/// Says whether a job has expired, or is cancelled or superseded.
type IsOver<'a> = &'a dyn Fn(&LeasedJob) -> bool;

/// What is to be done next for a lane.
pub enum LaneStep {
    Attempt(Attempt),
    /// It has expired, or is cancelled or superseded.
    End(Box<LeasedJob>),
    /// Its body cannot go in its destination's batches, for this reason.
    Invalid(Box<LeasedJob>, String),
    SetAside(Box<LeasedJob>, Deferral),
    Recall(PendingRecall),
}

/// Every lane, and the totals over all of them.
pub struct Lanes {
    lanes: HashMap<Rc<Origin>, Box<Lane>>,
    /// Lanes that may have an attempt to begin.
    ring: VecDeque<Rc<Origin>>,
    /// Every lane with a queue or a backlog has a review here, at most `REVIEW_TICKS` ahead.
    reviews: Wheel<(Tick, Rc<Origin>)>,
    /// Steps that are decided, for jobs that have left their lanes.
    steps: VecDeque<LaneStep>,
    in_flight: usize,
    /// The jobs beyond the first in each batch under way.
    batched: usize,
    queued: usize,
    /// Of the attempts under way, and of those together with the queued jobs.
    in_flight_bytes: usize,
    bytes: usize,
    slow: usize,
    /// Outlasts a crowded moment, so that every slow lane is reviewed under it.
    crowded_until: Tick,
    next_probe_recall: Tick,
    /// The number of lanes at which idle ones are next swept.
    sweep_at: usize,
    /// What may have left a URL in trouble since those were last swept.
    troubles: usize,
    /// Whether a lane was swept that had jobs set aside.
    has_forgotten_jobs: bool,
}

impl Lanes {
    pub fn new() -> Self {
        Self {
            lanes: HashMap::default(),
            ring: VecDeque::new(),
            reviews: Wheel::new(),
            steps: VecDeque::new(),
            in_flight: 0,
            batched: 0,
            queued: 0,
            in_flight_bytes: 0,
            bytes: 0,
            slow: 0,
            crowded_until: 0,
            next_probe_recall: 0,
            sweep_at: MAX_IDLE,
            troubles: 0,
            has_forgotten_jobs: false,
        }
    }

    pub fn busy(&self, now: Now) -> Vec<LaneState> {
        self.lanes.values().filter_map(|lane| lane.state(now)).collect()
    }

    pub fn next_wake(&self) -> Option<Tick> {
        self.reviews.next_wake()
    }

    pub fn reconfigure(&mut self, settings: &Settings, now: Tick) {
        for (origin, lane) in &mut self.lanes {
            let destination = settings.destinations.of(origin);
            let new_batch = destination.batch.filter(|_| destination.batch != lane.destination.batch);
            lane.reconfigure(destination, settings.set_aside, settings.copies, now);
            if let Some(batch) = new_batch {
                let objection = |job: &Job| batch.objection(job).filter(|_| job.named.is_none());
                lane.take_all(
                    |leased| objection(&leased.job).is_some(),
                    now,
                    |leased| {
                        self.queued -= 1;
                        self.bytes -= leased.receipt.size();
                        let problem = objection(&leased.job).unwrap_or_default();
                        self.steps.push_back(LaneStep::Invalid(leased, problem));
                    },
                );
            }
            schedule_review(&mut self.reviews, lane, origin, now);
        }
        if std::mem::take(&mut self.has_forgotten_jobs) {
            self.steps.push_back(LaneStep::Recall(PendingRecall { recall: Recall::All, owner: None }));
        }
    }

    /// Takes out the jobs of a named destination that has changed or gone.
    pub fn change_named(
        &mut self,
        old: &NamedDestination,
        new: Option<&Rc<NamedDestination>>,
        now: Tick,
    ) -> VecDeque<Box<LeasedJob>> {
        let origin = old.url.origin.without_dot();
        let Some(lane) = self.lanes.get_mut(&origin) else { return VecDeque::new() };
        let (jobs, held) =
            lane.change_named(&old.name, new.filter(|new| new.url.origin.without_dot() == origin), now);
        schedule_review(&mut self.reviews, lane, &origin, now);
        self.queued -= jobs.len();
        self.bytes -= jobs.iter().map(|leased| leased.receipt.size()).sum::<usize>();
        let all = held.map(|key| Recall::Key { key, limit: usize::MAX, max_passed: usize::MAX });
        self.steps.extend(all.map(|recall| LaneStep::Recall(PendingRecall { recall, owner: None })));
        jobs
    }

    pub fn retry(&mut self, hosts: &HostPattern, now: Now) {
        for (origin, lane) in self.lanes.iter_mut().filter(|(origin, _)| hosts.matches(origin)) {
            lane.retry(now);
            schedule_review(&mut self.reviews, lane, origin, now.tick);
        }
    }

    pub fn retain(&mut self, keep: impl Fn(&LeasedJob) -> bool, now: Tick) {
        self.lanes.values_mut().for_each(|lane| lane.retain(&keep, now));
        self.queued = self.lanes.values().map(|lane| lane.queued()).sum();
        self.bytes =
            self.in_flight_bytes + self.lanes.values().map(|lane| lane.queued_bytes()).sum::<usize>();
    }

    pub fn end_all(&mut self, is_over: IsOver, now: Tick) {
        for lane in self.lanes.values_mut().filter(|lane| lane.queued() > 0) {
            lane.take_all(is_over, now, |leased| {
                self.queued -= 1;
                self.bytes -= leased.receipt.size();
                self.steps.push_back(LaneStep::End(leased));
            });
        }
    }

    /// A job that `is_new` has never been due before.
    pub fn push(&mut self, leased: Box<LeasedJob>, is_new: bool, settings: &Settings, now: Tick) {
        let origin = self.open(&leased.job.request.url, settings, now);
        let Some(lane) = self.lanes.get_mut(&origin) else { return };
        if let Some(problem) = lane.batch_of(&leased.job).and_then(|batch| batch.objection(&leased.job)) {
            return self.steps.push_back(LaneStep::Invalid(leased, problem));
        }
        if is_new && let Some(deferral) = lane.hold_new(&leased, now) {
            return self.steps.push_back(LaneStep::SetAside(leased, deferral));
        }
        self.bytes += leased.receipt.size();
        self.queued += 1;
        lane.push(leased, now);
        join_ring(&mut self.ring, lane, &origin);
    }

    /// Takes back the jobs of a batch that was split, after `end`.
    pub fn put_back(&mut self, jobs: LeasedJobs, ticket: AttemptTicket, settings: &Settings, now: Tick) {
        let Some(origin) = jobs.first().map(|first| self.open(&first.job.request.url, settings, now)) else {
            return;
        };
        let Some(lane) = self.lanes.get_mut(&origin) else { return };
        self.queued += jobs.len();
        self.bytes += jobs.iter().map(|leased| leased.receipt.size()).sum::<usize>();
        lane.put_back(jobs, ticket, now);
        join_ring(&mut self.ring, lane, &origin);
    }

    /// Notes a held job that has come back unasked.
    pub fn note_return(&mut self, job: &Job, held: HoldKey, settings: &Settings, now: Tick) {
        let origin = self.open(&job.request.url, settings, now);
        self.lanes.get_mut(&origin).into_iter().for_each(|lane| lane.note_return(job, held, now));
        self.note_trouble();
    }

    /// Notes a job that waits in the store for so long after a failure.
    pub fn note_wait(&mut self, job: &Job, wait: Tick, now: Tick) {
        let lane = self.lanes.get_mut(&job.request.url.origin.without_dot());
        lane.into_iter().for_each(|lane| lane.note_wait(job, wait, now));
    }

    /// Makes sure that a URL's host has a lane that is reviewed, and gives its key.
    fn open(&mut self, url: &Url, settings: &Settings, now: Tick) -> Rc<Origin> {
        if self.lanes.len() >= self.sweep_at {
            self.sweep();
        }
        let origin = url.origin.without_dot();
        let lane = self.lanes.entry(Rc::clone(&origin)).or_insert_with(|| {
            Box::new(Lane::new(
                Rc::clone(&origin),
                settings.destinations.of(&origin),
                settings.set_aside,
                settings.copies,
            ))
        });
        schedule_review(&mut self.reviews, lane, &origin, now + REVIEW_TICKS);
        origin
    }

    pub fn end(&mut self, report: &AttemptReport, now: Now, observer: &dyn Observer) {
        self.in_flight -= 1;
        self.batched -= report.ticket.batched;
        self.in_flight_bytes -= report.size;
        self.bytes -= report.size;
        let origin = report.url.origin.without_dot();
        let Some(lane) = self.lanes.get_mut(&origin) else { return };
        if lane.end(report, now, observer) && lane.has_backlog() {
            schedule_review(&mut self.reviews, lane, &origin, now.tick);
        }
        if lane.queued() > 0 {
            join_ring(&mut self.ring, lane, &origin);
        }
        if report.verdict == Verdict::Failed {
            self.note_trouble();
        }
    }

    pub fn end_recall(&mut self, recall: PendingRecall, result: RecallResult, now: Tick) {
        let Some((origin, url)) = recall.owner else { return };
        self.lanes.get_mut(&origin).into_iter().for_each(|lane| lane.end_recall(url, result, now));
    }

    /// The next thing to do, if any. `elsewhere` counts the jobs that take up the window outside any lane.
    pub fn next(
        &mut self,
        settings: &Settings,
        is_over: IsOver,
        elsewhere: usize,
        now: Now,
    ) -> Option<LaneStep> {
        while self.steps.is_empty()
            && let Some((at, origin)) = self.reviews.pop(now.tick)
        {
            self.review(&origin, at, is_over, now);
        }
        if let Some(step) = self.steps.pop_front() {
            return Some(step);
        }
        // With no slot free, lanes keep their place in the ring.
        while self.in_flight < settings.concurrency.min(settings.window) {
            let origin = self.ring.pop_front()?;
            if let Some(step) = self.serve(&origin, settings, is_over, elsewhere, now) {
                self.queued -= 1;
                if let LaneStep::End(leased) | LaneStep::SetAside(leased, _) = &step {
                    self.bytes -= leased.receipt.size();
                    self.note_trouble();
                }
                self.ring.push_back(origin);
                return Some(step);
            }
        }
        None
    }

    fn review(&mut self, origin: &Rc<Origin>, at: Tick, is_over: IsOver, now: Now) {
        let Some(lane) = self.lanes.get_mut(origin).filter(|lane| lane.review_at == Some(at)) else { return };
        lane.review_at = None;
        // A rate limit can ask for a review in every tick.
        if now.tick < lane.judged_until {
            schedule_review(&mut self.reviews, lane, origin, lane.judged_until);
            return join_ring(&mut self.ring, lane, origin);
        }
        lane.judged_until = now.tick + JUDGING_SPACING;
        lane.review_queues(is_over, now.tick, |leased, deferral| {
            self.queued -= 1;
            self.bytes -= leased.receipt.size();
            self.steps.push_back(match deferral {
                Some(deferral) => LaneStep::SetAside(leased, deferral),
                None => LaneStep::End(leased),
            });
        });
        let could_probe = self.next_probe_recall <= now.tick;
        let mut may_probe = could_probe;
        let interval = lane.review_backlogs(&mut may_probe, now.tick, |url, recall| {
            self.steps
                .push_back(LaneStep::Recall(PendingRecall { recall, owner: Some((Rc::clone(origin), url)) }));
        });
        if may_probe != could_probe {
            self.next_probe_recall = now.tick + PROBE_RECALL_SPACING;
        }
        if lane.queued() > 0 {
            join_ring(&mut self.ring, lane, origin);
        } else {
            self.slow -= usize::from(std::mem::take(&mut lane.slow));
        }
        if lane.queued() > 0 || lane.has_backlog() {
            schedule_review(&mut self.reviews, lane, origin, now.tick + interval);
        }
    }

    /// Takes one job out of a lane, or takes the lane out of the ring.
    fn serve(
        &mut self,
        origin: &Rc<Origin>,
        settings: &Settings,
        is_over: IsOver,
        elsewhere: usize,
        now: Now,
    ) -> Option<LaneStep> {
        let lane = self.lanes.get_mut(origin)?;
        if lane.queued() == 0 {
            lane.in_ring = false;
            return None;
        }
        if lane.is_within_limits(now.tick)
            && let room =
                room_for(lane, settings, (self.in_flight, self.batched), self.in_flight_bytes, now.tick)
            && let Some(url) = lane.next_url(room, now.tick)
        {
            let (leased, ticket) = lane.begin(url, is_over, now.tick)?;
            let Some(mut ticket) = ticket else { return Some(LaneStep::End(leased)) };
            let batch = lane.batch_of(&leased.job);
            let fill = |batch| lane.fill_batch((&leased, &mut ticket), batch, room, is_over, now.tick);
            let others = batch.map(fill).unwrap_or_default();
            let destination =
                Rc::clone(leased.job.named.as_ref().map_or(&lane.destination, |named| &named.settings));
            let attempt = Attempt { leased, others, batch, destination, began: now.tick, ticket };
            self.in_flight += 1;
            self.in_flight_bytes += attempt.size();
            (self.batched, self.queued) = (self.batched + ticket.batched, self.queued - ticket.batched);
            return Some(LaneStep::Attempt(attempt));
        }

        // How many of this lane's jobs the window holds.
        let by_size = settings.window_bytes / (lane.queued_bytes() / lane.queued()).max(1);
        let window = settings.window.min(by_size.max(1));
        let is_all_slow = lane.destination.paused || (settings.set_aside && lane.is_slow(window, now.tick));
        let slow_jobs = if is_all_slow { lane.queued() } else { lane.slow_queued() };
        self.slow = self.slow - usize::from(lane.slow) + usize::from(slow_jobs > 0);
        lane.slow = slow_jobs > 0;
        if lane.slow {
            // Slow lanes may use a window that nobody needs. Else they share a quarter of its
            // jobs, and an eighth of its bytes, since their attempts take a large part of those.
            if self.in_flight + self.batched + self.queued + elsewhere > settings.window * 3 / 4
                || self.bytes >= settings.window_bytes / 2
            {
                self.crowded_until = now.tick + 2 * REVIEW_TICKS;
            }
            let share = if now.tick < self.crowded_until {
                let beside_batches = settings.window.saturating_sub(self.in_flight + self.batched) / 2;
                let most = if self.batched == 0 {
                    settings.window / 4
                } else {
                    beside_batches.min(settings.window / 4)
                };
                most.min(by_size / 8) / self.slow
            } else {
                usize::MAX
            };
            let kept = if is_all_slow { share.min(lane.max_queued(now.tick)) } else { share };
            if slow_jobs > kept
                && let Some((leased, deferral)) = lane.set_aside(!is_all_slow, kept, now.tick)
            {
                return Some(LaneStep::SetAside(leased, deferral));
            }
        }
        if let Some(at) = lane.next_wake(now.tick) {
            schedule_review(&mut self.reviews, lane, origin, at);
        }
        lane.in_ring = false;
        None
    }

    /// Forgets the idle lanes that matter least, keeping half of `MAX_IDLE`.
    fn sweep(&mut self) {
        let forgettable = |lane: &Lane| lane.is_idle() && !lane.in_ring;
        let idle = self.lanes.values().filter(|lane| forgettable(lane));
        if let Some(cutoff) = cutoff(idle.map(|lane| lane.matters_until()), MAX_IDLE / 2) {
            self.lanes.retain(|_, lane| {
                let is_kept = !forgettable(lane) || lane.matters_until() > cutoff;
                self.has_forgotten_jobs |= !is_kept && lane.has_backlog();
                is_kept
            });
            self.slow = self.lanes.values().filter(|lane| lane.slow).count();
        }
        self.sweep_at = self.lanes.len() + MAX_IDLE / 2;
    }

    /// Now and then forgets the idle URLs that matter least, keeping half of `MAX_IDLE_URLS`.
    fn note_trouble(&mut self) {
        self.troubles += 1;
        if self.troubles < MAX_IDLE_URLS / 2 {
            return;
        }
        self.troubles = 0;
        if let Some(cutoff) = cutoff(self.lanes.values().flat_map(|lane| lane.idle_urls()), MAX_IDLE_URLS / 2)
        {
            self.lanes.values_mut().for_each(|lane| lane.forget_urls(cutoff));
        }
    }
}

/// The worth up to which things must go, if no more than `kept` may stay.
fn cutoff(worth: impl Iterator<Item = Tick>, kept: usize) -> Option<Tick> {
    let mut worth: Vec<_> = worth.collect();
    let excess = worth.len().checked_sub(kept + 1)?;
    Some(*worth.select_nth_unstable(excess).1)
}

/// What a lane may take of the request slots and the window's bytes, given how many of each are `taken`.
fn room_for(
    lane: &Lane,
    settings: &Settings,
    (taken, batched): (usize, usize),
    taken_bytes: usize,
    now: Tick,
) -> Room {
    // With batches under way, further attempts must still leave an eighth of the window.
    let in_window =
        if batched == 0 { settings.window } else { (settings.window * 7 / 8).saturating_sub(batched) };
    let (slots, is_responsive) = (settings.concurrency.min(in_window).max(taken), lane.is_responsive(now));
    // A destination that is allowed every slot was meant to have them.
    let has_every_slot = lane.destination.concurrency >= settings.concurrency.min(settings.window);
    // Such jobs reach the window's count before its bytes.
    let small = settings.window_bytes / settings.window;
    let of_all = (settings.window_bytes / 4 * 3).saturating_sub(taken_bytes);
    Room {
        usual: (has_every_slot || may_take_slot(lane, slots, slots - taken, is_responsive))
            .then(|| bytes_allowed(lane, settings, of_all, is_responsive).max(small)),
        for_newcomer: (slots - taken > slots / 16).then_some(of_all.max(small)),
        batch_jobs: (settings.window * 5 / 8).saturating_sub(taken + batched),
    }
}

/// Keeps hosts that hang from taking every slot between them. The last slots are a reserve,
/// of which a lane gets at most eight, and fewer as it runs out.
fn may_take_slot(lane: &Lane, slots: usize, free: usize, is_responsive: bool) -> bool {
    let reserve = if is_responsive { slots / 16 } else { slots / 2 };
    // Within the reserve a lane may hold 8 * free / reserve slots: eight as it begins, and one at its end.
    free > reserve || lane.in_flight() * reserve < free * 8
}

/// Keeps large jobs for hosts that hang from filling the window with attempts. A lane that is
/// answering gets half of its bytes. The others get a quarter each, out of what is left `of_all`.
fn bytes_allowed(lane: &Lane, settings: &Settings, of_all: usize, is_responsive: bool) -> usize {
    let quarter = settings.window_bytes / 4;
    match is_responsive {
        _ if lane.in_flight() == 0 || !settings.set_aside => usize::MAX,
        true => (2 * quarter).saturating_sub(lane.in_flight_bytes),
        false => quarter.saturating_sub(lane.in_flight_bytes).min(of_all),
    }
}

fn join_ring(ring: &mut VecDeque<Rc<Origin>>, lane: &mut Lane, origin: &Rc<Origin>) {
    if !std::mem::replace(&mut lane.in_ring, true) {
        ring.push_back(Rc::clone(origin));
    }
}

fn schedule_review(reviews: &mut Wheel<(Tick, Rc<Origin>)>, lane: &mut Lane, origin: &Rc<Origin>, at: Tick) {
    if lane.review_at.is_none_or(|scheduled| at < scheduled) {
        lane.review_at = Some(at);
        reviews.insert(at, (at, Rc::clone(origin)));
    }
}
