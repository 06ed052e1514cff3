//! The scheduler between a simulated store and simulated receivers, on simulated time.

use std::collections::{BTreeMap, HashMap, VecDeque};

use super::*;
use crate::core::job::{JobId, Progress, Request, Terms};
use crate::core::url::Url;

pub const EPOCH: Time = Time(1_800_000_000_000);

/// Given the host, the job's failed attempts and the time: the answer and how long it takes.
type Receiver = Box<dyn FnMut(&str, u32, Tick) -> (Tick, Answer)>;

pub struct Rig {
    pub scheduler: Scheduler,
    receiver: Receiver,
    pub now: Tick,
    ready: VecDeque<Job>,
    waiting: BTreeMap<(Tick, usize), Job>,
    under_way: BTreeMap<(Tick, usize), (Attempt, Answer)>,
    /// When each unsettled job was handed out.
    handed_out: HashMap<String, Tick>,
    submitted: usize,
    /// Start time and job number, by host.
    pub attempts: HashMap<String, Vec<(Tick, usize)>>,
    begun: usize,
    /// By job number: when it ended, and the dead letter if it was not delivered.
    pub outcomes: BTreeMap<usize, (Tick, Option<DeadLetter>)>,
    pub publishes: usize,
    pub longest_hold: Tick,
    in_flight: HashMap<String, usize>,
    pub most_in_flight: HashMap<String, usize>,
    pub most_in_flight_overall: usize,
}

struct NoReceipt;

impl Receipt for NoReceipt {
    fn settle(self: Box<Self>, _: Fate) {}

    fn is_live(&self) -> bool {
        false
    }
}

impl Rig {
    pub fn new(
        settings: Settings,
        receiver: impl FnMut(&str, u32, Tick) -> (Tick, Answer) + 'static,
    ) -> Self {
        Self {
            scheduler: Scheduler::new(settings, 7),
            receiver: Box::new(receiver),
            now: 0,
            ready: VecDeque::new(),
            waiting: BTreeMap::new(),
            under_way: BTreeMap::new(),
            handed_out: HashMap::new(),
            submitted: 0,
            attempts: HashMap::new(),
            begun: 0,
            outcomes: BTreeMap::new(),
            publishes: 0,
            longest_hold: 0,
            in_flight: HashMap::new(),
            most_in_flight: HashMap::new(),
            most_in_flight_overall: 0,
        }
    }

    pub fn submit(&mut self, host: &str, count: usize) {
        (0..count).for_each(|_| self.submit_with(host, Terms::default(), Progress::default()));
    }

    pub fn submit_with(&mut self, host: &str, terms: Terms, progress: Progress) {
        let url = Url::parse(&format!("http://{host}/")).unwrap();
        let request = Request {
            method: http::Method::POST,
            url,
            headers: Default::default(),
            body: Default::default(),
        };
        self.ready.push_back(Job {
            terms,
            progress,
            ..Job::new(JobId::Own(self.submitted.to_string()), request)
        });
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
        assert_eq!(self.outcomes.len(), self.submitted, "a job was left without an outcome");
    }

    pub fn run_until(&mut self, end: Tick) {
        loop {
            while self.step() {}
            let (waiting, under_way) = (self.waiting.keys().next(), self.under_way.keys().next());
            let stored = waiting.into_iter().chain(under_way).map(|&(at, _)| at);
            let Some(next) = stored.chain(self.scheduler.next_wake()).min() else { return };
            assert!(next > self.now, "the scheduler asked to be woken in the past");
            self.now = next.min(end);
            if next > end {
                return;
            }
        }
    }

    /// Does all that can be done at this instant, and says whether there was anything.
    fn step(&mut self) -> bool {
        let now = Now { time: Time(EPOCH.0 + self.now as i64), tick: self.now };
        while let Some(entry) = self.waiting.first_entry().filter(|entry| entry.key().0 <= now.tick) {
            self.ready.push_back(entry.remove());
        }
        while let Some(entry) = self.under_way.first_entry().filter(|entry| entry.key().0 <= now.tick) {
            let (attempt, answer) = entry.remove();
            *self.in_flight.get_mut(&host(&attempt.held.job)).unwrap() -= 1;
            self.scheduler.finish(attempt, &answer, now);
        }
        while self.handed_out.len() < self.scheduler.settings.window {
            let Some(job) = self.ready.pop_front() else { break };
            self.handed_out.insert(job.id.as_str().to_owned(), now.tick);
            self.scheduler.accept(Box::new(Held { job, receipt: Box::new(NoReceipt) }), now);
        }
        let mut acted = false;
        while let Some(action) = self.scheduler.next_action(now) {
            acted = true;
            match action {
                Action::Attempt(attempt) => self.begin(attempt),
                Action::Settle(held, fate) => self.settle(held.job, fate, now),
            }
        }
        acted
    }

    fn begin(&mut self, attempt: Attempt) {
        let job = &attempt.held.job;
        let (took, answer) = (self.receiver)(&host(job), job.progress.attempts, self.now);
        self.attempts.entry(host(job)).or_default().push((self.now, number(job)));
        let in_flight = self.in_flight.entry(host(job)).or_default();
        *in_flight += 1;
        let most = self.most_in_flight.entry(host(job)).or_default();
        *most = (*most).max(*in_flight);
        self.begun += 1;
        self.under_way.insert((self.now + took, self.begun), (attempt, answer));
        self.most_in_flight_overall = self.most_in_flight_overall.max(self.under_way.len());
    }

    fn settle(&mut self, mut job: Job, fate: Fate, now: Now) {
        let handed_out = self.handed_out.remove(job.id.as_str()).expect("settled twice");
        self.longest_hold = self.longest_hold.max(self.now - handed_out);
        let letter = match fate {
            Fate::Delivered => None,
            Fate::Dead(letter) => Some(letter),
            Fate::Wait(wait) => {
                // A store that times only powers of two, and so is mostly early.
                let rest = ticks(wait.until.since(now.time));
                let rung = (rest / 250).checked_ilog2().map_or(0, |power| 250 << power);
                job.progress = wait.progress;
                self.publishes += 1;
                self.waiting.insert((self.now + rung, self.publishes), job);
                return;
            }
        };
        assert!(self.outcomes.insert(number(&job), (self.now, letter)).is_none(), "two outcomes");
    }
}

fn host(job: &Job) -> String {
    job.request.url.origin.host.to_string()
}

fn number(job: &Job) -> usize {
    job.id.as_str().parse().unwrap()
}
