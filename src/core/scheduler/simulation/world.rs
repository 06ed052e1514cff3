//! Instances of the scheduler, between one model store and many receivers, on simulated time.

use std::collections::{BTreeMap, HashMap, VecDeque};
use std::rc::Rc;

use super::receivers::{Behaviour, Limited, Receiver, Usages};
use super::store::{ModelStore, StoreKind, StoredJob};
use crate::core::attempt::AttemptResult;
use crate::core::destination::{Destination, HostPattern, NamedDestination};
use crate::core::hold::Recall;
use crate::core::job::{Job, JobId, Request};
use crate::core::lane::MAX_STAY;
use crate::core::order::{KeyMembership, Order, OrderKey, Placement};
use crate::core::quiet::QuietFlows;
use crate::core::scheduler::rig::{BreakerChanges, CancelledIds, EPOCH, number};
use crate::core::scheduler::{Action, Attempt, PendingRecall, Scheduler, Settings, Shortage};
use crate::core::store::{Disposition, LeasedJob, Receipt, WaitCause};
use crate::core::time::{Now, Tick, Time, ticks};
use crate::core::url::Url;

/// How long a job that is written anew keeps its place in the window.
const CONFIRM_TIME: Tick = 10;

/// One job, and what has become of it.
pub struct ModelJobRecord {
    pub receiver: usize,
    size: usize,
    key: Option<usize>,
    pub submitted: Tick,
    pub first_attempt: Option<Tick>,
    /// When it ended, and as what.
    pub outcome: Option<(Tick, &'static str)>,
}

struct Instance {
    scheduler: Scheduler,
    /// The jobs that it has been handed, as they are stored and with when that was.
    leased: BTreeMap<usize, (StoredJob, Tick)>,
    leased_bytes: usize,
    /// When each job that is being written leaves the window, with its size.
    unconfirmed: VecDeque<(Tick, usize)>,
    under_way: BTreeMap<(Tick, usize), (Attempt, AttemptResult)>,
    recalls: HashMap<usize, PendingRecall>,
    usages: Usages,
}

/// Everything in one simulation.
pub struct World {
    pub now: Tick,
    settings: Settings,
    pub store: ModelStore,
    /// The ordered jobs that the store has let go. The first instance serves them all.
    ordered: std::collections::VecDeque<(StoredJob, usize)>,
    instances: Vec<Instance>,
    pub receivers: Vec<Receiver>,
    pub jobs: Vec<ModelJobRecord>,
    pub unfinished: usize,
    /// The jobs of each receiver's ordering keys that have not ended. The store hands out only the first.
    keys: HashMap<(usize, usize), VecDeque<usize>>,
    cancelled: Rc<CancelledIds>,
    /// Set if jobs come through a source, and not straight to the main queue.
    pub flows: Option<QuietFlows>,
    /// Numbers attempts and recalls, and seeds schedulers.
    counter: usize,
}

struct ModelReceipt {
    size: usize,
    held_behind: usize,
    membership: Option<KeyMembership>,
}

impl Receipt for ModelReceipt {
    fn settle(self: Box<Self>, _: Disposition) {}

    fn is_live(&self) -> bool {
        true
    }

    fn size(&self) -> usize {
        self.size
    }

    fn can_hold(&self) -> bool {
        true
    }

    fn held_behind(&self) -> usize {
        self.held_behind
    }

    fn membership(&self) -> Option<&KeyMembership> {
        self.membership.as_ref()
    }
}

impl Instance {
    fn has_room(&self, settings: &Settings) -> bool {
        self.leased.len() + self.unconfirmed.len() < settings.window
            && self.leased_bytes < settings.window_bytes
    }

    fn next_wake(&self) -> Tick {
        let ends = self.under_way.keys().next().map(|&(at, _)| at);
        let confirmed = self.unconfirmed.front().map(|&(at, _)| at);
        [ends, confirmed, self.scheduler.next_wake()].into_iter().flatten().min().unwrap_or(Tick::MAX)
    }
}

impl World {
    pub fn new(kind: StoreKind, instances: usize, settings: Settings) -> Self {
        let mut world = Self {
            now: 0,
            settings: Settings { copies: instances as u32, ..settings },
            store: ModelStore::new(kind),
            ordered: Default::default(),
            instances: Vec::new(),
            receivers: Vec::new(),
            jobs: Vec::new(),
            unfinished: 0,
            keys: HashMap::new(),
            cancelled: Rc::default(),
            flows: None,
            counter: 0,
        };
        (0..instances).for_each(|_| world.start_instance());
        world
    }

    fn clock(&self) -> Now {
        Now { time: Time(EPOCH.0 + self.now as i64), tick: self.now }
    }

    fn next_number(&mut self) -> usize {
        self.counter += 1;
        self.counter
    }

    fn start_instance(&mut self) {
        let seed = self.next_number();
        let mut scheduler = Scheduler::new(self.settings.clone(), self.cancelled.clone(), seed as u64);
        for named in self.receivers.iter().filter_map(|receiver| receiver.named.as_ref()) {
            scheduler.set_named(named.name.clone(), Some(named.clone()), self.clock());
        }
        self.store.recall(seed, Recall::All);
        self.instances.push(Instance {
            scheduler,
            leased: BTreeMap::new(),
            leased_bytes: 0,
            unconfirmed: VecDeque::new(),
            under_way: BTreeMap::new(),
            recalls: HashMap::new(),
            usages: Usages::default(),
        });
    }

    /// Kills the oldest instance, and starts another.
    pub fn restart(&mut self) {
        let leased = self.instances.remove(0).leased;
        leased.into_values().rev().for_each(|(job, _)| self.store.give_back(job));
        self.start_instance();
    }

    fn on_each_instance(&mut self, change: impl Fn(&mut Instance, Now)) {
        let now = self.clock();
        self.instances.iter_mut().for_each(|instance| change(instance, now));
    }

    /// Adds a destination, which is a named one if it has `settings`. Gives its number.
    pub fn add(&mut self, host: usize, settings: Option<Destination>, behaviour: Behaviour) -> usize {
        let receiver = self.receivers.len();
        let url = Url::parse(&format!("http://h{host}/{receiver}")).unwrap();
        self.receivers.push(Receiver { host, url, named: None, behaviour, busy_until: 0 });
        settings.into_iter().for_each(|settings| self.edit(receiver, settings));
        receiver
    }

    pub fn edit(&mut self, receiver: usize, settings: Destination) {
        let named = Rc::new(NamedDestination {
            name: format!("d{receiver}").into(),
            url: self.receivers[receiver].url.clone(),
            settings: settings.into(),
            disable_after: None,
            api_rules: None,
            credentials: None,
        });
        self.receivers[receiver].named = Some(named.clone());
        self.on_each_instance(|instance, now| {
            instance.scheduler.set_named(named.name.clone(), Some(named.clone()), now);
            instance.usages.forget_rate(Limited::Named(receiver));
        });
    }

    /// Pauses the hosts that match these, and no others.
    pub fn pause(&mut self, patterns: &[&str]) {
        let hosts = Vec::from_iter(patterns.iter().map(|pattern| HostPattern::parse(pattern).unwrap()));
        self.on_each_instance(|instance, now| instance.scheduler.pause(hosts.clone(), now));
        self.settings.destinations.pause(hosts);
    }

    pub fn reload(&mut self) {
        let settings = self.settings.clone();
        self.on_each_instance(|instance, now| instance.scheduler.reconfigure(settings.clone(), now));
    }

    pub fn retry(&mut self, pattern: &str) {
        let hosts = HostPattern::parse(pattern).unwrap();
        self.on_each_instance(|instance, now| instance.scheduler.retry(&hosts, now));
    }

    pub fn cancel(&mut self, job: usize) {
        self.cancelled.0.borrow_mut().insert(job, self.clock().time);
        self.on_each_instance(|instance, now| instance.scheduler.end_withdrawn(now));
    }

    pub fn shortage(&self) -> Option<Shortage> {
        self.instances.iter().find_map(|instance| instance.scheduler.shortage(self.clock()))
    }

    pub fn submit(&mut self, receiver: usize, count: usize, size: usize) {
        self.submit_list(&vec![receiver; count], size);
    }

    /// Hands in one write, with a job of `size` bytes for each of these receivers.
    pub fn submit_list(&mut self, receivers: &[usize], size: usize) {
        let flows = receivers.iter().map(|&receiver| receiver as u64);
        let is_quiet = self.flows.as_mut().is_some_and(|known| known.is_quiet(flows, self.now));
        for (job, &receiver) in (self.jobs.len()..).zip(receivers) {
            let named = self.receivers[receiver].named.as_ref();
            let is_ordered = named.is_some_and(|named| named.settings.order.is_some());
            let (key, submitted) = (is_ordered.then_some(job % 5), self.now);
            self.jobs.push(ModelJobRecord {
                receiver,
                size,
                key,
                submitted,
                first_attempt: None,
                outcome: None,
            });
            self.store.writes.push(0);
            self.unfinished += 1;
            let is_first = key.is_none_or(|key| {
                let jobs = self.keys.entry((receiver, key)).or_default();
                jobs.push_back(job);
                jobs.len() == 1
            });
            if is_first {
                self.store.add(job, is_quiet && !is_ordered);
            }
        }
    }

    pub fn run_for(&mut self, time: Tick) {
        let end = self.now + time;
        while self.now < end {
            self.step();
            let has_room = self.instances.iter().any(|instance| instance.has_room(&self.settings));
            let has_ordered = !self.ordered.is_empty() && self.instances[0].has_room(&self.settings);
            let wakes = self.instances.iter().map(Instance::next_wake).chain(has_ordered.then_some(0));
            self.now =
                wakes.fold(self.store.next_wake(has_room, self.now), Tick::min).clamp(self.now + 1, end);
        }
    }

    /// Runs until every job has an outcome, which must take no longer than this.
    pub fn finish_within(&mut self, time: Tick) {
        let end = self.now + time;
        while self.unfinished > 0 {
            assert!(self.now < end, "{} jobs have no outcome", self.unfinished);
            self.run_for(100);
        }
        self.check_memory();
    }

    /// Checks what each instance keeps against its budgets, and its totals against their parts.
    pub fn check_memory(&self) {
        for Instance { scheduler, leased, leased_bytes, .. } in &self.instances {
            let (jobs, bytes) = scheduler.lanes.checked_totals(self.clock());
            assert_eq!(jobs + scheduler.in_wheel + scheduler.lanes.decided(), leased.len());
            assert!(bytes <= *leased_bytes);
            scheduler.lanes.check_bounds(self.settings.window);
        }
    }

    fn step(&mut self) {
        let now = self.clock();
        self.store.advance(now.tick);
        for (number, result) in std::mem::take(&mut self.store.ended_recalls) {
            for instance in &mut self.instances {
                let pending = instance.recalls.remove(&number);
                pending.into_iter().for_each(|pending| instance.scheduler.end_recall(pending, result, now));
            }
        }
        for index in 0..self.instances.len() {
            self.end_attempts(index);
        }
        while self.instances[0].has_room(&self.settings)
            && let Some(job) = self.ordered.pop_front()
        {
            self.hand_out(0, job);
        }
        let mut turn = self.next_number();
        let count = self.instances.len();
        while let Some(index) =
            (turn..turn + count).find(|index| self.instances[index % count].has_room(&self.settings))
            && let Some(job) = self.store.take()
        {
            match self.jobs[job.0.0].key {
                Some(_) if index % count > 0 => self.ordered.push_back(job),
                _ => self.hand_out(index % count, job),
            }
            turn = index + 1;
        }
        for index in 0..count {
            while let Some(action) = self.instances[index].scheduler.next_action(now) {
                match action {
                    Action::Attempt(attempt) => self.begin(index, attempt),
                    Action::Settle(leased, disposition) => self.settle(index, &leased.job, disposition),
                    Action::Recall(pending) => {
                        let number = self.next_number();
                        self.store.recall(number, pending.recall);
                        self.instances[index].recalls.insert(number, pending);
                    }
                }
            }
        }
    }

    fn end_attempts(&mut self, index: usize) {
        let (now, instance) = (self.clock(), &mut self.instances[index]);
        let confirmed = instance.unconfirmed.partition_point(|&(at, _)| at <= now.tick);
        instance.leased_bytes -= instance.unconfirmed.drain(..confirmed).map(|(_, size)| size).sum::<usize>();
        while let Some(first) = instance.under_way.first_entry().filter(|first| first.key().0 <= now.tick) {
            let (attempt, result) = first.remove();
            let receiver = self.jobs[number(&attempt.leased.job)].receiver;
            instance.usages.end(Limited::Host(self.receivers[receiver].host));
            if attempt.leased.job.named.is_some() {
                instance.usages.end(Limited::Named(receiver));
            }
            instance.scheduler.finish(attempt, &result, now, &BreakerChanges::default());
        }
    }

    fn hand_out(&mut self, index: usize, ((number, progress), held_behind): (StoredJob, usize)) {
        let ModelJobRecord { receiver, size, key, submitted, .. } = self.jobs[number];
        let Receiver { url, named, .. } = &self.receivers[receiver];
        let request = Request {
            method: http::Method::POST,
            url: url.clone(),
            spellings: Vec::new(),
            headers: Default::default(),
            body: bytes::Bytes::from_static(b"0"),
        };
        let job = Job {
            destination: named.as_ref().map(|named| (*named.name).into()),
            ordering_key: key.map(|key| key.to_string().into()),
            progress: progress.clone(),
            ..Job::new(JobId::Own(number.to_string()), request)
        };
        let membership = job.destination.as_deref().zip(job.ordering_key.as_deref()).map(|(name, key)| {
            let key = OrderKey { destination: name.into(), key: key.into() };
            let joined = Time(EPOCH.0 + submitted as i64);
            KeyMembership { placement: Placement { key, order: Order::Fifo }, joined }
        });
        let (now, instance) = (self.clock(), &mut self.instances[index]);
        instance.leased.insert(number, ((number, progress), now.tick));
        instance.leased_bytes += size;
        let receipt = Box::new(ModelReceipt { size, held_behind, membership });
        instance.scheduler.accept(Box::new(LeasedJob { job, receipt }), now);
    }

    fn begin(&mut self, index: usize, mut attempt: Attempt) {
        let (order, now, copies) = (self.next_number(), self.clock(), self.instances.len());
        let receiver = self.jobs[number(&attempt.leased.job)].receiver;
        for job in attempt.jobs() {
            let (number, record) = (number(job), &mut self.jobs[number(job)]);
            record.first_attempt.get_or_insert(now.tick);
            assert!(record.outcome.is_none() && record.receiver == receiver);
            assert!(job.progress.due <= Some(now.time), "job {number} is early");
            assert!(!self.cancelled.0.borrow().contains_key(&number), "job {number} is cancelled");
            let first_of_key = record.key.map_or(number, |key| self.keys[&(receiver, key)][0]);
            assert_eq!(first_of_key, number, "a job is ahead of an earlier one of its key");
        }
        let Receiver { host, url, named, behaviour, busy_until } = &mut self.receivers[receiver];
        let instance = &mut self.instances[index];
        let of_host = self.settings.destinations.of(&url.origin);
        instance.usages.begin(Limited::Host(*host), &of_host, copies, now.tick);
        if let Some(named) = named {
            assert!(index == 0 || named.settings.order.is_none());
            let copies = if named.settings.order.is_some() { 1 } else { copies };
            instance.usages.begin(Limited::Named(receiver), &named.settings, copies, now.tick);
        }
        let (took, result) = behaviour.answer(ticks(attempt.destination.timeout));
        *busy_until = (now.tick + took).max(*busy_until);
        instance.under_way.insert((now.tick + took, order), (attempt, result));
        assert!(instance.under_way.len() <= self.settings.concurrency, "too many attempts are under way");
    }

    fn settle(&mut self, index: usize, job: &Job, disposition: Disposition) {
        let (number, now, instance) = (number(job), self.clock(), &mut self.instances[index]);
        let (_, since) = instance.leased.remove(&number).expect("a job is settled twice");
        let longest = 2 * MAX_STAY + ticks(Destination::default().timeout) + 1500;
        assert!(now.tick - since <= longest, "job {number} has been kept for {} ms", now.tick - since);
        let record = &mut self.jobs[number];
        if let Disposition::Wait(wait) = disposition {
            instance.unconfirmed.push_back((now.tick + CONFIRM_TIME, record.size));
            let (rest, is_large) =
                (wait.until.since(now.time), wait.cause == WaitCause::SetAside { is_large: true });
            return self.store.wait((number, wait.progress), ticks(rest), is_large, now.tick);
        }
        assert!(!matches!(disposition, Disposition::ChangeKey(_)), "job {number} has left its key");
        instance.leased_bytes -= record.size;
        assert!(record.outcome.replace((now.tick, disposition.name())).is_none(), "two outcomes");
        self.unfinished -= 1;
        if let Some(jobs) = record.key.and_then(|key| self.keys.get_mut(&(record.receiver, key))) {
            jobs.pop_front();
            jobs.front().into_iter().for_each(|&next| self.store.add(next, false));
        }
    }
}
