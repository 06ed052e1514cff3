//! A model of both stores. It hands jobs out first in, first out, at a limited speed, and counts its writes.

use std::collections::{BTreeMap, BTreeSet, HashMap, VecDeque};

use crate::core::hold::{HoldKey, Recall, RecallResult};
use crate::core::job::Progress;
use crate::core::time::Tick;

/// What the store can do in one tick. Handing a job out counts as one, and so does a write.
const OPERATIONS_PER_TICK: usize = 20;
/// RabbitMQ's wait queues, as far as the simulation gets.
const RUNGS: [Tick; 14] = [
    250, 500, 1000, 2000, 5000, 10_000, 20_000, 30_000, 60_000, 120_000, 300_000, 600_000, 1_800_000,
    3_600_000,
];
const RUNG_LATENESS: Tick = 20;
const SHARED_QUEUES: i64 = 8;

/// A job's number, and its progress.
pub type StoredJob = (usize, Progress);
/// The jobs of one hold queue, each with when it comes back unasked.
type HoldQueue = VecDeque<(Tick, StoredJob)>;

/// Which store is modelled.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum StoreKind {
    Rabbit,
    Embedded,
}

/// A recall under way, with the number by which its result is reported.
struct ModelSearch {
    number: usize,
    limit: usize,
    max_passed: usize,
    unread: usize,
    result: RecallResult,
}

/// Every job that no instance has been handed.
pub struct ModelStore {
    kind: StoreKind,
    ready: VecDeque<StoredJob>,
    /// The jobs of quiet publishers.
    first: VecDeque<StoredJob>,
    /// Recalled jobs that need not stand in line with those, each with how many are known to be held behind it.
    direct: VecDeque<(StoredJob, usize)>,
    /// The backlogs that have a queue of their own. The embedded store's index is like one for each.
    apart: BTreeMap<HoldKey, HoldQueue>,
    /// The recalls that go on in those, after the shared queue.
    searched: BTreeSet<HoldKey>,
    /// By when they are back, and then in the order of their writes.
    waiting: BTreeMap<(Tick, usize), StoredJob>,
    /// RabbitMQ's shared hold queues, by their numbers.
    held: BTreeMap<i64, HoldQueue>,
    /// For each hold queue, the searches by their keys. The one with no key takes every job.
    searches: BTreeMap<i64, HashMap<Option<HoldKey>, ModelSearch>>,
    next_expiry: Tick,
    /// The results of the recalls whose jobs are `direct`. They end when those have been handed out.
    direct_results: Vec<(usize, RecallResult)>,
    pub ended_recalls: Vec<(usize, RecallResult)>,
    /// The operations that are left in this tick. Writes can overdraw it.
    budget: isize,
    pub stalled_until: Tick,
    /// By job number, the writes after the first.
    pub writes: Vec<usize>,
    written: usize,
}

impl ModelStore {
    pub fn new(kind: StoreKind) -> Self {
        Self {
            kind,
            ready: VecDeque::new(),
            first: VecDeque::new(),
            direct: VecDeque::new(),
            apart: BTreeMap::new(),
            searched: BTreeSet::new(),
            waiting: BTreeMap::new(),
            held: BTreeMap::new(),
            searches: BTreeMap::new(),
            next_expiry: Tick::MAX,
            direct_results: Vec::new(),
            ended_recalls: Vec::new(),
            budget: 0,
            stalled_until: 0,
            writes: Vec::new(),
            written: 0,
        }
    }

    pub fn add(&mut self, number: usize, is_quiet: bool) {
        if is_quiet { &mut self.first } else { &mut self.ready }.push_back((number, Progress::default()));
    }

    pub fn give_back(&mut self, job: StoredJob) {
        self.ready.push_front(job);
    }

    /// A job, and how many are known to be held behind it.
    pub fn take(&mut self) -> Option<(StoredJob, usize)> {
        if self.budget <= 0 {
            return None;
        }
        let is_empty = self.first.is_empty() && self.ready.is_empty();
        let direct = if is_empty || self.budget % 2 == 0 { self.direct.pop_front() } else { None };
        let in_line = || Some((self.first.pop_front().or_else(|| self.ready.pop_front())?, 0));
        direct.or_else(in_line).inspect(|_| self.budget -= 1)
    }

    pub fn wait(&mut self, job: StoredJob, rest: Tick, is_large: bool, now: Tick) {
        self.count_write(job.0);
        if let Some(key) = job.1.hold_key() {
            self.next_expiry = self.next_expiry.min(now + rest);
            let queue = match self.kind == StoreKind::Embedded || is_large || self.apart.contains_key(&key) {
                true => self.apart.entry(key).or_default(),
                false => self.held.entry(key.0 % SHARED_QUEUES).or_default(),
            };
            return queue.push_back((now + rest, job));
        }
        let rung = || RUNGS.into_iter().rfind(|&rung| rung <= rest + 10).unwrap_or(0) + RUNG_LATENESS;
        let wait = if self.kind == StoreKind::Rabbit { rung() } else { rest.saturating_sub(150) };
        self.waiting.insert((now + wait, self.written), job);
    }

    fn count_write(&mut self, number: usize) {
        self.writes[number] += 1;
        self.written += 1;
        self.budget -= 1;
    }

    /// Its result comes in `ended_recalls`, unless it is of all jobs.
    pub fn recall(&mut self, number: usize, recall: Recall) {
        let first_of = |queue: &mut HoldQueue| queue.pop_front().map(|(_, job)| (job, queue.len()));
        let (queues, key, limit, max_passed) = match recall {
            Recall::Key { key, limit, .. }
                if self.kind == StoreKind::Embedded || self.searched.contains(&key) =>
            {
                let queue = self.apart.entry(key).or_default();
                let moved = limit.min(queue.len());
                let jobs = queue
                    .drain(..moved)
                    .map(|(_, (job, progress))| (job, Progress { held: None, ..progress }));
                self.direct.extend(jobs.map(|job| (job, 0)));
                if moved < limit {
                    self.apart.remove(&key);
                    self.searched.remove(&key);
                }
                let result = RecallResult { moved, passed: 0, is_exhausted: moved < limit };
                return self.direct_results.push((number, result));
            }
            Recall::Key { key, limit, max_passed } => {
                (vec![key.0 % SHARED_QUEUES], Some(key), limit, max_passed)
            }
            Recall::All => {
                self.direct.extend(self.apart.values_mut().filter_map(first_of));
                (self.held.keys().copied().collect(), None, usize::MAX, usize::MAX)
            }
        };
        for queue in queues {
            let unread = self.held.get(&queue).map_or(0, VecDeque::len);
            let search = ModelSearch { number, limit, max_passed, unread, result: RecallResult::default() };
            let replaced = self.searches.entry(queue).or_default().insert(key, search);
            self.ended_recalls.extend(replaced.map(|search| (search.number, search.result)));
        }
    }

    /// When it next has something to do, if some instance `has_room` for a job.
    pub fn next_wake(&self, has_room: bool, now: Tick) -> Tick {
        let has_jobs =
            self.first.len() + self.ready.len() + self.direct.len() + self.direct_results.len() > 0;
        let is_busy = (has_room && has_jobs) || !self.searches.is_empty() || self.budget < 0;
        let waiting = self.waiting.first_key_value().map_or(Tick::MAX, |(&(at, _), _)| at);
        if is_busy { now + 1 } else { waiting.min(self.next_expiry) }.max(self.stalled_until)
    }

    /// Begins a tick.
    pub fn advance(&mut self, now: Tick) {
        if now < self.stalled_until {
            return self.budget = self.budget.min(0);
        }
        self.budget = self.budget.min(0) + OPERATIONS_PER_TICK as isize;
        while let Some(first) = self.waiting.first_entry().filter(|first| first.key().0 <= now) {
            self.ready.push_back(first.remove());
        }
        if self.direct.is_empty() {
            self.ended_recalls.append(&mut self.direct_results);
        }
        if self.next_expiry <= now {
            self.expire_held(now);
        }
        let mut left = OPERATIONS_PER_TICK / 2;
        let queues: Vec<_> = self.searches.keys().copied().take(left).collect();
        for (place, &queue) in queues.iter().enumerate() {
            let steps = left / (queues.len() - place);
            left -= steps;
            self.search(queue, steps);
        }
    }

    fn expire_held(&mut self, now: Tick) {
        let mut next = None;
        for queue in self.held.values_mut().chain(self.apart.values_mut()) {
            let due = queue.iter().take_while(|(until, _)| *until <= now).count();
            self.ready.extend(queue.drain(..due).map(|(_, job)| job));
            next = next.into_iter().chain(queue.front().map(|(until, _)| *until)).min();
        }
        // In steps, since looking at every queue is slow.
        self.next_expiry = next.map_or(Tick::MAX, |next| next.max(now + 100));
    }

    /// Reads so many jobs of one hold queue, for all its searches at once.
    fn search(&mut self, queue: i64, steps: usize) {
        let mut searches = self.searches.remove(&queue).unwrap();
        let (mut read, mut passed) = (0, 0);
        let most = searches.values().map(|search| search.unread).max().unwrap_or(0);
        let mut wanted =
            searches.values().map(|search| search.limit - search.result.moved).fold(0, usize::saturating_add);
        while read < steps.min(most)
            && wanted > 0
            && let Some((until, mut job)) = self.held.get_mut(&queue).and_then(VecDeque::pop_front)
        {
            read += 1;
            let takes_all = searches.contains_key(&None);
            match searches.get_mut(&job.1.held).filter(|search| search.result.moved < search.limit) {
                Some(search) => {
                    (search.result.moved, job.1.held, wanted) = (search.result.moved + 1, None, wanted - 1)
                }
                None if takes_all => {}
                None => {
                    passed += 1;
                    self.count_write(job.0);
                    // A job of a large backlog is moved only once, unless its own search still has to find it.
                    let apart = job.1.held.filter(|key| !searches.contains_key(&Some(*key)));
                    let apart = apart.and_then(|key| self.apart.get_mut(&key));
                    apart.unwrap_or_else(|| self.held.entry(queue).or_default()).push_back((until, job));
                    continue;
                }
            }
            self.count_write(job.0);
            self.ready.push_back(job);
        }
        let mut ended = Vec::from_iter(searches.extract_if(|_, search| {
            search.unread = if read == 0 { 0 } else { search.unread.saturating_sub(read) };
            let ModelSearch { limit, max_passed, unread, ref mut result, .. } = *search;
            result.passed += passed;
            result.is_exhausted = unread == 0 && result.moved < limit;
            unread == 0 || result.moved == limit || result.passed >= max_passed
        }));
        ended.sort_by_key(|(_, search)| search.number);
        for (key, ModelSearch { number, limit, max_passed, mut result, .. }) in ended {
            if let Some(key) = key.filter(|key| result.is_exhausted && self.apart.contains_key(key)) {
                self.searched.insert(key);
                if result.moved == 0 || limit == usize::MAX {
                    self.recall(number, Recall::Key { key, limit, max_passed });
                    continue;
                }
                result.is_exhausted = false;
            }
            self.ended_recalls.push((number, result));
        }
        if !searches.is_empty() {
            self.searches.insert(queue, searches);
        }
    }
}
