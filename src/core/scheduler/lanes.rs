//! All lanes: their turns for what they share, and their reviews.
//!
//! `core::share` has the rule by which attempts begin, and `lane::set_aside` the one by which jobs leave the
//! window. A lane with a queue or a backlog is reviewed now and then, so that jobs are set aside and recalled
//! even when no attempt ends.

use std::collections::{HashMap, VecDeque};
use std::rc::Rc;
use std::sync::Arc;

use foldhash::fast::FixedState;

use super::{Attempt, PendingRecall, Settings};
use crate::core::attempt::Verdict;
use crate::core::destination::{HostPattern, NamedDestination};
use crate::core::event::Observer;
use crate::core::hold::{HoldKey, Recall, RecallResult};
use crate::core::job::Job;
use crate::core::lane::{
    AttemptReport, AttemptTicket, Common, Deferral, Lane, LaneState, Patience, REVIEW_TICKS, Shortage, Turn,
    UrlKey,
};
use crate::core::share::{Capacity, Claim, Class, Demand};
use crate::core::store::{LeasedJob, LeasedJobs};
use crate::core::time::{Now, Tick};
use crate::core::url::{Origin, Url};
use crate::core::wheel::Wheel;

#[cfg(test)]
mod accounts;

/// So many idle lanes are kept for their backlogs, breakers and rate limits, and so many URLs over all lanes.
pub(super) const MAX_IDLE: usize = 16_384;
/// Of those, so many may have nothing that they wait for.
pub(super) const MAX_RESTED: usize = 4096;
const SWEEP_SPACING: usize = MAX_RESTED / 2;
const JUDGING_SPACING: Tick = 20;
/// Jobs for probes are recalled no more often than this, however many destinations are down.
const PROBE_RECALL_SPACING: Tick = 50;
/// And each job that a recall has gone through for nothing puts off the next by this.
const PASSING_COST: Tick = 10;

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
    lanes: HashMap<Arc<Origin>, Box<Lane>, FixedState>,
    common: Rc<Common>,
    capacity: Capacity,
    queued: Queued,
    /// Every lane with a queue or a backlog has a review here.
    reviews: Wheel<(Tick, Arc<Origin>)>,
    /// Steps that are decided, for jobs that have left their lanes.
    steps: VecDeque<LaneStep>,
    next_probe_recall: Tick,
    /// The number of lanes at which idle ones are next swept.
    sweep_at: usize,
    /// What may have left a URL in trouble since those were last swept.
    troubles: usize,
    /// By when the jobs are back that lanes had set aside when they were swept.
    forgotten_until: Tick,
}

/// The jobs that stand in lanes.
#[derive(Default)]
struct Queued {
    jobs: usize,
    bytes: usize,
}

impl Queued {
    fn add(&mut self, leased: &LeasedJob) {
        (self.jobs, self.bytes) = (self.jobs + 1, self.bytes + leased.receipt.size());
    }

    fn remove(&mut self, leased: &LeasedJob) {
        (self.jobs, self.bytes) = (self.jobs - 1, self.bytes - leased.receipt.size());
    }

    /// `elsewhere` counts the jobs that take up the window outside any lane.
    fn patience(&self, capacity: &Capacity, elsewhere: usize) -> Patience {
        let jobs = (self.jobs + capacity.jobs.total() + elsewhere) as f64 / capacity.window as f64;
        Patience::at(jobs.max((self.bytes + capacity.bytes.total()) as f64 / capacity.window_bytes as f64))
    }
}

impl Lanes {
    pub fn new(settings: &Settings, seed: u64) -> Self {
        let common = Common::new(seed);
        let mut lanes = Self {
            lanes: HashMap::with_hasher(common.hasher.clone()),
            common,
            capacity: Capacity::new(),
            queued: Queued::default(),
            reviews: Wheel::new(),
            steps: VecDeque::new(),
            next_probe_recall: 0,
            sweep_at: MAX_RESTED,
            troubles: 0,
            forgotten_until: 0,
        };
        lanes.reconfigure(settings, 0);
        lanes
    }

    pub fn busy(&self, now: Now) -> Vec<LaneState> {
        self.lanes.values().filter_map(|lane| lane.state(now)).collect()
    }

    pub fn shortage(&self, now: Tick) -> Option<Shortage> {
        self.common.shortage(now)
    }

    pub fn next_wake(&self) -> Option<Tick> {
        self.reviews.next_wake()
    }

    pub fn reconfigure(&mut self, settings: &Settings, now: Tick) {
        self.capacity.resize(settings.concurrency, settings.window, settings.window_bytes);
        self.capacity.isolates = settings.set_aside;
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
                        self.queued.remove(&leased);
                        let problem = objection(&leased.job).unwrap_or_default();
                        self.steps.push_back(LaneStep::Invalid(leased, problem));
                    },
                );
            }
            if lane.queued() > 0 || lane.has_backlog() {
                schedule_review(&mut self.reviews, lane, origin, now);
            }
        }
        if std::mem::take(&mut self.forgotten_until) > now {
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
        let lane = self.lanes.get_mut(&origin);
        if now < self.forgotten_until && !lane.as_ref().is_some_and(|lane| lane.has_backlog_of(&old.name)) {
            self.steps.push_back(recall_whole(HoldKey::of_named(&old.name)));
        }
        let Some(lane) = lane else { return VecDeque::new() };
        let (jobs, held) =
            lane.change_named(&old.name, new.filter(|new| new.url.origin.without_dot() == origin), now);
        schedule_review(&mut self.reviews, lane, &origin, now);
        jobs.iter().for_each(|leased| self.queued.remove(leased));
        self.steps.extend(held.map(recall_whole));
        jobs
    }

    pub fn recall_whole(&mut self, key: HoldKey) {
        self.steps.push_back(recall_whole(key));
    }

    pub fn retry(&mut self, hosts: &HostPattern, now: Now) {
        for (origin, lane) in self.lanes.iter_mut().filter(|(origin, _)| hosts.matches(origin)) {
            lane.retry(now);
            schedule_review(&mut self.reviews, lane, origin, now.tick);
        }
    }

    pub fn retain(&mut self, keep: impl Fn(&LeasedJob) -> bool, now: Tick) {
        for lane in self.lanes.values_mut().filter(|lane| lane.queued() > 0) {
            lane.take_all(|leased| !keep(leased), now, |leased| self.queued.remove(&leased));
        }
    }

    pub fn end_all(&mut self, is_over: IsOver, now: Tick) {
        for lane in self.lanes.values_mut().filter(|lane| lane.queued() > 0) {
            lane.take_all(is_over, now, |leased| {
                self.queued.remove(&leased);
                self.steps.push_back(LaneStep::End(leased));
            });
        }
    }

    /// A job that `is_new` has never been due before.
    pub fn push(
        &mut self,
        leased: Box<LeasedJob>,
        is_new: bool,
        settings: &Settings,
        elsewhere: usize,
        now: Tick,
    ) {
        let origin = self.open(&leased.job.request.url, settings, now);
        let Some(lane) = self.lanes.get_mut(&origin) else { return };
        if let Some(problem) = lane.batch_of(&leased.job).and_then(|batch| batch.objection(&leased.job)) {
            return self.steps.push_back(LaneStep::Invalid(leased, problem));
        }
        if is_new && let Some(deferral) = lane.hold_new(&leased, &self.capacity, now) {
            return self.steps.push_back(LaneStep::SetAside(leased, deferral));
        }
        self.queued.add(&leased);
        self.capacity.pool.note_job(&origin, true, now);
        let ((key, is_news), patience) =
            (lane.push(leased, now), self.queued.patience(&self.capacity, elsewhere));
        let removed =
            if patience.is_ample() { None } else { lane.make_room(key, patience, &self.capacity, now) };
        if is_news {
            ask_for_turn(&mut self.capacity, &mut self.reviews, lane, &origin, now);
        }
        if let Some((leased, deferral)) = removed {
            self.queued.remove(&leased);
            self.steps.push_back(LaneStep::SetAside(leased, deferral));
            self.note_trouble(now);
        }
    }

    /// Takes back the jobs of a batch that was split, after `end`.
    pub fn put_back(&mut self, jobs: LeasedJobs, ticket: AttemptTicket, settings: &Settings, now: Tick) {
        let Some(origin) = jobs.first().map(|first| self.open(&first.job.request.url, settings, now)) else {
            return;
        };
        let Some(lane) = self.lanes.get_mut(&origin) else { return };
        jobs.iter().for_each(|leased| self.queued.add(leased));
        lane.put_back(jobs, ticket, now);
        ask_for_turn(&mut self.capacity, &mut self.reviews, lane, &origin, now);
    }

    /// Notes a held job that has come back unasked, with so many `behind` it in the store.
    pub fn note_return(&mut self, job: &Job, held: HoldKey, behind: usize, settings: &Settings, now: Tick) {
        let origin = job.request.url.is_known().then(|| self.open(&job.request.url, settings, now));
        let lane = origin.and_then(|origin| self.lanes.get_mut(&origin));
        if !lane.is_some_and(|lane| lane.note_return(job, held, behind, now)) && behind > 0 {
            self.steps.push_back(recall_whole(held));
        }
        self.note_trouble(now);
    }

    /// Notes a job that waits in the store for so long after a failure.
    pub fn note_wait(&mut self, job: &Job, wait: Tick, now: Tick) {
        let lane = self.lanes.get_mut(&job.request.url.origin.without_dot());
        lane.into_iter().for_each(|lane| lane.note_wait(job, wait, now));
    }

    /// Makes sure that a URL's host has a lane that is reviewed, and gives its key.
    fn open(&mut self, url: &Url, settings: &Settings, now: Tick) -> Arc<Origin> {
        if self.lanes.len() >= self.sweep_at {
            self.sweep(now);
        }
        let origin = url.origin.without_dot();
        let lane = self.lanes.entry(Arc::clone(&origin)).or_insert_with(|| {
            let (destination, common) = (settings.destinations.of(&origin), Rc::clone(&self.common));
            Box::new(Lane::new(Arc::clone(&origin), destination, settings.set_aside, settings.copies, common))
        });
        schedule_review(&mut self.reviews, lane, &origin, now + REVIEW_TICKS);
        origin
    }

    pub fn end(&mut self, report: &AttemptReport, now: Now, observer: &dyn Observer) {
        self.capacity.end_attempt(
            report.ticket.class,
            (report.size, 1 + report.ticket.batched),
            report.took,
            now.tick,
        );
        let origin = report.url.origin.without_dot();
        let Some(lane) = self.lanes.get_mut(&origin) else { return };
        if lane.end(report, now, observer) && lane.has_backlog() {
            schedule_review(&mut self.reviews, lane, &origin, now.tick);
        }
        // With no other lane to get ahead of, any claim will do until `serve` looks at the lane.
        let usual = Claim { class: Class::Answering, is_busy: true, is_large: false };
        if lane.claim.is_none()
            && report.ticket.class == usual.class
            && lane.queued() > 0
            && self.capacity.pool.waiting() == 0
        {
            wait_as(&mut self.capacity, lane, &origin, Some(usual));
        } else {
            ask_for_turn(&mut self.capacity, &mut self.reviews, lane, &origin, now.tick);
        }
        if report.verdict == Verdict::Failed {
            self.note_trouble(now.tick);
        }
    }

    pub fn end_recall(&mut self, recall: PendingRecall, result: RecallResult, now: Tick) {
        let Some((origin, url)) = recall.owner else { return };
        if matches!(recall.recall, Recall::Key { max_passed, .. } if max_passed < usize::MAX) {
            self.next_probe_recall += result.passed as Tick * PASSING_COST;
        }
        self.lanes.get_mut(&origin).into_iter().for_each(|lane| lane.end_recall(url, result, now));
    }

    /// The next thing to do, if any. `elsewhere` counts the jobs that take up the window outside any lane.
    pub fn next(&mut self, is_over: IsOver, elsewhere: usize, now: Now) -> Option<LaneStep> {
        while self.steps.is_empty()
            && let Some((at, origin)) = self.reviews.pop(now.tick)
        {
            self.review(&origin, at, is_over, elsewhere, now.tick);
        }
        self.steps.pop_front().or_else(|| self.serve(is_over, now.tick))
    }

    fn review(&mut self, origin: &Arc<Origin>, at: Tick, is_over: IsOver, elsewhere: usize, now: Tick) {
        let Some(lane) = self.lanes.get_mut(origin).filter(|lane| lane.review_at == Some(at)) else { return };
        lane.review_at = None;
        // A rate limit can ask for a review in every tick.
        if lane.judged_until <= now {
            lane.judged_until = now + JUDGING_SPACING;
            let (capacity, queued) = (&self.capacity, self.queued.jobs);
            let patience = self.queued.patience(capacity, elsewhere);
            lane.review_queues(is_over, (patience, capacity), now, |leased, deferral| {
                self.queued.remove(&leased);
                self.steps.push_back(match deferral {
                    Some(deferral) => LaneStep::SetAside(leased, deferral),
                    None => LaneStep::End(leased),
                });
                self.queued.patience(capacity, elsewhere)
            });
            self.troubles += queued - self.queued.jobs;
            let could_probe = self.next_probe_recall <= now;
            let mut may_probe = could_probe;
            let interval = lane.review_backlogs(&mut may_probe, capacity, now, |url, recall| {
                let owner = Some((Arc::clone(origin), url));
                self.steps.push_back(LaneStep::Recall(PendingRecall { recall, owner }));
            });
            if may_probe != could_probe {
                self.next_probe_recall = now + PROBE_RECALL_SPACING;
            }
            if lane.queued() > 0 || lane.has_backlog() {
                schedule_review(&mut self.reviews, lane, origin, now + interval);
            }
        } else {
            schedule_review(&mut self.reviews, lane, origin, lane.judged_until);
        }
        ask_for_turn(&mut self.capacity, &mut self.reviews, lane, origin, now);
    }

    /// Takes a job of the next lane in turn whose claim has room.
    fn serve(&mut self, is_over: IsOver, now: Tick) -> Option<LaneStep> {
        let mut place = 0;
        loop {
            let (claim, head) = self.capacity.pool.head(place)?;
            let Some(origin) = head.cloned() else {
                place += 1;
                continue;
            };
            let lane = self.lanes.get_mut(&origin)?;
            match lane.next_turn(&self.capacity, now) {
                Turn::Begin(url, demand) => return self.begin(&origin, url, demand, is_over, now),
                Turn::Wait(same) if same == claim => {
                    if self.capacity.pool.refuse(claim, now) {
                        self.common.note_shortage(claim.class, None, now);
                    }
                    place += 1;
                }
                _ => ask_for_turn(&mut self.capacity, &mut self.reviews, lane, &origin, now),
            }
        }
    }

    fn begin(
        &mut self,
        origin: &Arc<Origin>,
        url: UrlKey,
        demand: Demand,
        is_over: IsOver,
        now: Tick,
    ) -> Option<LaneStep> {
        let (lane, capacity, class) = (self.lanes.get_mut(origin)?, &mut self.capacity, demand.class);
        let (leased, ticket) = lane.begin((url, class), is_over, now)?;
        self.queued.remove(&leased);
        let Some(mut ticket) = ticket else { return Some(LaneStep::End(leased)) };
        capacity.begin_attempt(&demand, leased.receipt.size(), now);
        let batch = lane.batch_of(&leased.job);
        let fill = |batch| lane.fill_batch((&leased, &mut ticket), batch, capacity, is_over, now);
        let others = batch.map(fill).unwrap_or_default();
        for other in &others {
            self.queued.remove(other);
            capacity.add_job(class, true, other.receipt.size());
        }
        let destination =
            Arc::clone(leased.job.named.as_ref().map_or(&lane.destination, |named| &named.settings));
        wait_as(capacity, lane, origin, None);
        ask_for_turn(capacity, &mut self.reviews, lane, origin, now);
        Some(LaneStep::Attempt(Attempt { leased, others, batch, destination, began: now, ticket }))
    }

    /// Forgets the idle lanes that matter least.
    fn sweep(&mut self, now: Tick) {
        let forgettable = |lane: &Lane| lane.is_idle() && lane.claim.is_none();
        let idle = self.lanes.values().filter(|lane| forgettable(lane));
        if let Some(cutoff) = cutoff(idle.map(|lane| lane.matters_until()), now) {
            for (_, mut lane) in
                self.lanes.extract_if(|_, lane| forgettable(lane) && lane.matters_until() <= cutoff)
            {
                self.forgotten_until = self.forgotten_until.max(lane.forget());
            }
        }
        self.sweep_at = self.lanes.len() + SWEEP_SPACING;
    }

    /// Now and then forgets the idle URLs that matter least.
    fn note_trouble(&mut self, now: Tick) {
        self.troubles += 1;
        if self.troubles < SWEEP_SPACING {
            return;
        }
        self.troubles = 0;
        if let Some(cutoff) = cutoff(self.lanes.values().flat_map(|lane| lane.idle_urls()), now) {
            let back_by = self.lanes.values_mut().map(|lane| lane.forget_urls(cutoff));
            self.forgotten_until = back_by.fold(self.forgotten_until, Tick::max);
        }
    }
}

/// Given until when each idle thing matters: the time up to which they must go, to stay within the bounds
/// until the next sweep.
fn cutoff(matters_until: impl Iterator<Item = Tick>, now: Tick) -> Option<Tick> {
    let mut times: Vec<_> = matters_until.collect();
    let mut keeping = |most: usize| {
        let excess = times.len().checked_sub(most - SWEEP_SPACING + 1)?;
        Some(*times.select_nth_unstable(excess).1)
    };
    keeping(MAX_RESTED).map(|cutoff| cutoff.min(now)).max(keeping(MAX_IDLE))
}

/// A recall of all of a key's jobs, for no lane.
fn recall_whole(key: HoldKey) -> LaneStep {
    let recall = Recall::Key { key, limit: usize::MAX, max_passed: usize::MAX };
    LaneStep::Recall(PendingRecall { recall, owner: None })
}

/// Has a lane wait in the pool as what it needs now, or for the time at which it next needs anything.
fn ask_for_turn(
    capacity: &mut Capacity,
    reviews: &mut Wheel<(Tick, Arc<Origin>)>,
    lane: &mut Lane,
    origin: &Arc<Origin>,
    now: Tick,
) {
    let claim = match lane.next_turn(capacity, now) {
        Turn::Begin(_, demand) => Some(capacity.claim(&demand)),
        Turn::Wait(claim) => Some(claim),
        Turn::Pass => None,
    };
    wait_as(capacity, lane, origin, claim);
    if let Some(at) = lane.next_wake(now).filter(|_| lane.queued() > 0) {
        schedule_review(reviews, lane, origin, at);
    }
}

fn wait_as(capacity: &mut Capacity, lane: &mut Lane, origin: &Arc<Origin>, claim: Option<Claim>) {
    if lane.claim != claim {
        std::mem::replace(&mut lane.claim, claim)
            .into_iter()
            .for_each(|old| capacity.pool.leave(origin, old));
        claim.into_iter().for_each(|new| capacity.pool.join(Arc::clone(origin), new));
    }
}

fn schedule_review(
    reviews: &mut Wheel<(Tick, Arc<Origin>)>,
    lane: &mut Lane,
    origin: &Arc<Origin>,
    at: Tick,
) {
    if lane.review_at.is_none_or(|scheduled| at < scheduled) {
        lane.review_at = Some(at);
        reviews.insert(at, (at, Arc::clone(origin)));
    }
}
