//! The scheduler between a simulated store and simulated receivers, on simulated time.

use std::cell::RefCell;
use std::collections::{BTreeMap, HashMap, VecDeque};

use super::*;
use crate::core::breaker::BreakerState;
use crate::core::event::Event;
use crate::core::hold::HoldKey;
use crate::core::job::{JobId, JobOptions, Progress, Request};
use crate::core::url::Url;

pub const EPOCH: Time = Time(1_800_000_000_000);

/// Given the host and any path, the job's failed attempts and the time: the answer and how long it takes.
type ReceiverFn = Box<dyn FnMut(&str, u32, Tick) -> (Tick, AttemptResult)>;

/// A scheduler with a simulated store, receiver and clock.
pub struct Rig {
    pub scheduler: Scheduler,
    pub cancelled: Rc<CancelledIds>,
    receiver: ReceiverFn,
    pub now: Tick,
    ready: VecDeque<Job>,
    waiting: BTreeMap<(Tick, usize), Job>,
    /// Whether the store can hold jobs.
    pub can_hold: bool,
    /// The held jobs, in a few queues as on RabbitMQ, each with when it comes back unasked.
    hold_queues: [VecDeque<(Tick, Job)>; 2],
    recalls: VecDeque<(Tick, PendingRecall)>,
    under_way: BTreeMap<(Tick, usize), (Attempt, AttemptResult)>,
    /// When each unsettled job was handed out.
    handed_out: HashMap<String, Tick>,
    revoked: usize,
    held_bytes: usize,
    /// The size of each job, by host. The default is none.
    pub sizes: HashMap<String, usize>,
    submitted: usize,
    /// Start time and job number, by host and any path.
    pub attempts: HashMap<String, Vec<(Tick, usize)>>,
    begun: usize,
    /// The job numbers in each batch, and those for which the receiver refuses one.
    pub batches: Vec<Vec<usize>>,
    pub refused: Vec<usize>,
    /// By job number: when it ended, and the dead letter if it was not delivered.
    pub outcomes: BTreeMap<usize, (Tick, Option<DeadLetterCause>)>,
    pub publishes: usize,
    pub breaker_changes: BreakerChanges,
    pub longest_hold: Tick,
    in_flight: HashMap<String, usize>,
    pub most_in_flight: HashMap<String, usize>,
    pub most_in_flight_overall: usize,
}

/// The states that breakers were reported to be in, in order: those of hosts, and those of URLs.
#[derive(Default)]
pub struct BreakerChanges(pub RefCell<Vec<BreakerState>>, pub RefCell<Vec<BreakerState>>);

impl Observer for BreakerChanges {
    fn observe(&self, event: Event<'_>) {
        match event {
            Event::Breaker { state, .. } => self.0.borrow_mut().push(state),
            Event::UrlBreaker { state, .. } => self.1.borrow_mut().push(state),
            _ => {}
        }
    }
}

/// The last cancellation of each job number.
#[derive(Default)]
pub struct CancelledIds(pub RefCell<HashMap<usize, Time>>);

impl Cancellations for CancelledIds {
    fn generation(&self, id: &str) -> Option<Time> {
        self.0.borrow().get(&id.parse().unwrap()).copied()
    }
}

/// Knows only the size of its job, and whether it can be held.
struct NoReceipt(usize, bool);

impl Receipt for NoReceipt {
    fn settle(self: Box<Self>, _: Disposition) {}

    fn is_live(&self) -> bool {
        true
    }

    fn size(&self) -> usize {
        self.0
    }

    fn can_hold(&self) -> bool {
        self.1
    }
}

impl Rig {
    pub fn new(
        settings: Settings,
        receiver: impl FnMut(&str, u32, Tick) -> (Tick, AttemptResult) + 'static,
    ) -> Self {
        let cancelled = Rc::<CancelledIds>::default();
        Self {
            scheduler: Scheduler::new(settings, cancelled.clone(), 7),
            cancelled,
            receiver: Box::new(receiver),
            now: 0,
            ready: VecDeque::new(),
            waiting: BTreeMap::new(),
            can_hold: true,
            hold_queues: Default::default(),
            recalls: VecDeque::new(),
            under_way: BTreeMap::new(),
            handed_out: HashMap::new(),
            revoked: 0,
            held_bytes: 0,
            sizes: HashMap::new(),
            submitted: 0,
            attempts: HashMap::new(),
            begun: 0,
            batches: Vec::new(),
            refused: Vec::new(),
            outcomes: BTreeMap::new(),
            publishes: 0,
            breaker_changes: BreakerChanges::default(),
            longest_hold: 0,
            in_flight: HashMap::new(),
            most_in_flight: HashMap::new(),
            most_in_flight_overall: 0,
        }
    }

    pub fn submit(&mut self, host: &str, count: usize) {
        (0..count).for_each(|_| self.submit_with(host, JobOptions::default(), Progress::default()));
    }

    pub fn submit_named(&mut self, name: &str, count: usize) {
        self.submit("unused", count);
        self.last_submitted(count).for_each(|job| job.destination = Some(name.into()));
    }

    pub fn last_submitted(&mut self, count: usize) -> impl Iterator<Item = &mut Job> {
        self.ready.iter_mut().rev().take(count)
    }

    pub fn submit_with(&mut self, host: &str, options: JobOptions, progress: Progress) {
        self.ready.push_back(Job { options, progress, ..job(host, self.submitted) });
        self.submitted += 1;
    }

    pub fn attempt_times(&self, host: &str) -> Vec<Tick> {
        self.attempts.get(host).into_iter().flatten().map(|&(at, _)| at).collect()
    }

    pub fn delivered(&self) -> usize {
        self.outcomes.values().filter(|(_, letter)| letter.is_none()).count()
    }

    pub fn run_until_idle(&mut self) {
        self.run_until(Tick::MAX);
        assert_eq!(self.outcomes.len() + self.revoked, self.submitted, "a job was left without an outcome");
    }

    pub fn run_until(&mut self, end: Tick) {
        self.advance(end);
        // A total that drifts would, in time, take room from every destination.
        let ((jobs, bytes), in_wheel) =
            (self.scheduler.lanes.checked_totals(self.clock()), self.scheduler.in_wheel);
        assert_eq!(jobs + in_wheel, self.handed_out.len());
        assert!(bytes == self.held_bytes || (in_wheel > 0 && bytes < self.held_bytes));
    }

    fn advance(&mut self, end: Tick) {
        loop {
            while self.step() {}
            let (waiting, under_way) = (self.waiting.keys().next(), self.under_way.keys().next());
            let stored = waiting.into_iter().chain(under_way).map(|&(at, _)| at);
            let heads = self.hold_queues.iter().filter_map(|queue| Some(queue.front()?.0));
            let stored = stored.chain(heads).chain(self.recalls.front().map(|(at, _)| *at));
            let Some(next) = stored.chain(self.scheduler.next_wake()).min() else { return };
            assert!(next > self.now, "the scheduler asked to be woken in the past");
            self.now = next.min(end);
            if next > end {
                return;
            }
        }
    }

    pub fn clock(&self) -> Now {
        Now { time: Time(EPOCH.0 + self.now as i64), tick: self.now }
    }

    /// As after a crash with no attempt under way, on a store that is not swept at the start.
    pub fn restart(&mut self) {
        self.scheduler = Scheduler::new(self.scheduler.settings.clone(), self.cancelled.clone(), 7);
        assert!(self.handed_out.is_empty());
    }

    /// As a store that takes back, for another instance, every job that is not under way.
    pub fn revoke(&mut self) {
        self.run_until(self.now);
        self.scheduler.retain(|_| false, self.clock());
        let attempts = || self.under_way.values().map(|(attempt, _)| attempt);
        let kept = || attempts().flat_map(|attempt| attempt.others.iter().chain([&attempt.leased]));
        self.revoked += self.handed_out.len() - kept().count();
        self.handed_out.retain(|id, _| kept().any(|leased| leased.job.id.as_str() == id));
        self.held_bytes = kept().map(|leased| leased.receipt.size()).sum();
    }

    fn hold_queue(&mut self, key: HoldKey) -> &mut VecDeque<(Tick, Job)> {
        &mut self.hold_queues[key.0 as usize % 2]
    }

    fn recall(&mut self, recall: Recall) -> RecallResult {
        let mut result = RecallResult::default();
        let Recall::Key { key, limit, max_passed } = recall else {
            self.ready
                .extend(self.hold_queues.iter_mut().flat_map(|queue| queue.drain(..)).map(|(_, job)| job));
            return result;
        };
        let depth = self.hold_queue(key).len();
        while result.moved + result.passed < depth && result.moved < limit && result.passed < max_passed {
            let (until, mut job) = self.hold_queue(key).pop_front().unwrap();
            self.publishes += 1;
            if job.progress.held.take_if(|held| *held == key).is_some() {
                result.moved += 1;
                self.ready.push_back(job);
            } else {
                result.passed += 1;
                self.hold_queue(key).push_back((until, job));
            }
        }
        RecallResult { is_exhausted: result.moved + result.passed == depth, ..result }
    }

    /// Does all that can be done at this instant, and says whether there was anything.
    fn step(&mut self) -> bool {
        let now = self.clock();
        while self.recalls.front().is_some_and(|(at, _)| *at <= now.tick) {
            let (_, pending) = self.recalls.pop_front().unwrap();
            let result = self.recall(pending.recall);
            self.scheduler.end_recall(pending, result, now);
        }
        for queue in &mut self.hold_queues {
            let due = queue.iter().take_while(|(until, _)| *until <= now.tick).count();
            self.ready.extend(queue.drain(..due).map(|(_, job)| job));
        }
        while let Some(entry) = self.waiting.first_entry().filter(|entry| entry.key().0 <= now.tick) {
            self.ready.push_back(entry.remove());
        }
        while let Some(entry) = self.under_way.first_entry().filter(|entry| entry.key().0 <= now.tick) {
            let (attempt, result) = entry.remove();
            *self.in_flight.get_mut(&host(&attempt.leased.job)).unwrap() -= 1;
            self.scheduler.finish(attempt, &result, now, &self.breaker_changes);
        }
        while self.handed_out.len() < self.scheduler.settings.window
            && self.held_bytes < self.scheduler.settings.window_bytes
        {
            let Some(job) = self.ready.pop_front() else { break };
            self.handed_out.insert(job.id.as_str().to_owned(), now.tick);
            let size = self.sizes.get(&host(&job)).copied().unwrap_or(0);
            self.held_bytes += size;
            self.scheduler
                .accept(Box::new(LeasedJob { job, receipt: Box::new(NoReceipt(size, self.can_hold)) }), now);
        }
        let mut acted = false;
        while let Some(action) = self.scheduler.next_action(now) {
            acted = true;
            match action {
                Action::Attempt(attempt) => self.begin(attempt),
                Action::Recall(pending) => self.recalls.push_back((self.now + 20, pending)),
                Action::Settle(leased, disposition) => {
                    assert!(leased.job.progress.hold_key().is_none() || leased.receipt.can_hold());
                    self.held_bytes -= leased.receipt.size();
                    self.settle(leased.job, disposition, now);
                }
            }
        }
        acted
    }

    fn begin(&mut self, attempt: Attempt) {
        let job = &attempt.leased.job;
        let (took, mut result) = (self.receiver)(&target(job), job.progress.attempts, self.now);
        if let Some(joined) = attempt.joined() {
            let numbers: Vec<usize> = serde_json::from_slice(&joined.request.body).unwrap();
            if numbers.iter().any(|number| self.refused.contains(number)) {
                result = AttemptResult::status(422, None);
            }
            self.batches.push(numbers);
        }
        self.attempts.entry(target(job)).or_default().push((self.now, number(job)));
        let in_flight = self.in_flight.entry(host(job)).or_default();
        *in_flight += 1;
        let most = self.most_in_flight.entry(host(job)).or_default();
        *most = (*most).max(*in_flight);
        self.begun += 1;
        self.under_way.insert((self.now + took, self.begun), (attempt, result));
        self.most_in_flight_overall = self.most_in_flight_overall.max(self.under_way.len());
    }

    fn settle(&mut self, mut job: Job, disposition: Disposition, now: Now) {
        let handed_out = self.handed_out.remove(job.id.as_str()).expect("settled twice");
        self.longest_hold = self.longest_hold.max(self.now - handed_out);
        let letter = match disposition {
            Disposition::Delivered => None,
            Disposition::Superseded | Disposition::ChangeKey(_) => {
                unreachable!("no destination here has Order")
            }
            Disposition::Cancelled => {
                let (id, error) = (job.id.as_str().into(), "cancelled".into());
                Some(DeadLetterCause { id, reason: Reason::Invalid, attempts: job.progress.attempts, error })
            }
            Disposition::Dead(letter) => Some(letter),
            Disposition::Wait(wait) => {
                // A store that times only powers of two, and so is mostly early.
                let rest = ticks(wait.until.since(now.time));
                let rung = (rest / 250).checked_ilog2().map_or(0, |power| 250 << power);
                job.progress = wait.progress;
                self.publishes += 1;
                let until = self.now + rest;
                match job.progress.hold_key() {
                    Some(key) => self.hold_queue(key).push_back((until, job)),
                    None => _ = self.waiting.insert((self.now + rung, self.publishes), job),
                }
                return;
            }
        };
        assert!(self.outcomes.insert(number(&job), (self.now, letter)).is_none(), "two outcomes");
    }
}

/// Its number is its id and its body.
pub fn job(host: &str, number: usize) -> Job {
    let request = Request {
        method: http::Method::POST,
        url: Url::parse(&format!("http://{host}")).unwrap(),
        spellings: Vec::new(),
        headers: Default::default(),
        body: number.to_string().into(),
    };
    Job::new(JobId::Own(number.to_string()), request)
}

fn host(job: &Job) -> String {
    job.request.url.origin.without_dot().host.to_string()
}

fn target(job: &Job) -> String {
    host(job) + job.request.url.path.path().trim_end_matches('/')
}

pub fn number(job: &Job) -> usize {
    job.id.as_str().parse().unwrap()
}
