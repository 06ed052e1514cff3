//! The fault runner. It sends numbered jobs through every source while things go wrong, and
//! compares what was acknowledged with what was received or kept.
//!
//! The seed fixes the order and length of the faults, and what each job asks for.

use std::fmt;
use std::sync::Arc;
use std::thread::sleep;
use std::time::{Duration, Instant};

mod fault;
mod gaps;
mod operators;
mod publishers;
mod receivers;
mod settings;
mod stage;
mod tally;

pub use fault::Fault;
use gaps::{Flow, Gaps};
pub use publishers::Way;
pub use receivers::Mood;
pub use stage::{Layout, Length, Stage};
use tally::Tally;

/// RabbitMQ takes up to six minutes to repeat a move between queues that has failed, and as long to take
/// back what an AMQP 1.0 connection held when it fell silent.
const PATIENCE: Duration = Duration::from_secs(420);
/// How long a node gets to catch up, before another is lost.
const NODE_RECOVERY: Duration = Duration::from_secs(15);
/// How long a node stays lost in a long run: less and more than the other nodes take to give it up.
const NODE_OUTAGES: [Duration; 2] = [Duration::from_secs(45), Duration::from_secs(100)];

/// Whether a third of the jobs have an ordering key, and whether their destination has `Order`.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Order {
    Unused,
    Kept,
    LeftOff,
}

pub struct Run {
    pub stage: Stage,
    /// How long the end waits for one more job to arrive.
    pub patience: Duration,
    random: fastrand::Rng,
    tally: Arc<Tally>,
    publishers: publishers::Publishers,
    operators: operators::Operators,
    outages: Vec<Outage>,
}

/// What one fault, or several at once, did to the flow.
pub struct Outage {
    name: String,
    /// From its end until a new job had come through every source.
    recovery: Duration,
    gaps: Vec<(Flow, Duration)>,
}

pub struct Report {
    pub acknowledged: usize,
    pub dead: usize,
    /// Jobs whose cancel was answered in time. None of them was sent.
    pub cancelled: usize,
    pub lost: Vec<(usize, Way)>,
    /// Jobs that followed another under their ordering key, and those that came before it had ended.
    pub ordered: usize,
    pub out_of_order: Vec<(usize, Way)>,
    /// Deliveries beyond a job's first.
    pub repeats: usize,
    /// The operators' calls that were answered as done, and the dead letters that they replayed.
    pub answers: usize,
    pub replayed: usize,
    /// What has shown one of those answers to be untrue.
    pub broken_answers: Vec<String>,
    outages: Vec<Outage>,
}

impl Run {
    /// `source_keys` go into each broker source.
    pub fn start(layout: Layout, seed: u64, length: Length, order: Order, source_keys: &str) -> Self {
        let tally = Arc::new(Tally::new(seed, order));
        if layout == Layout::Cluster {
            tally.note_shared_queues();
        }
        let stage = Stage::start(layout, &tally, length, source_keys);
        let per_second = if length == Length::Short { 100 } else { 1000 };
        let operators = operators::Operators::start(&stage, &tally);
        let publishers = publishers::Publishers::start(&stage, &tally, per_second);
        let random = fastrand::Rng::with_seed(seed);
        let mut run =
            Self { stage, patience: PATIENCE, random, tally, publishers, operators, outages: Vec::new() };
        run.recover("the start");
        run
    }

    /// Each once, in the seed's order. With `overlap`, a third of them also meet a `kill -9`.
    pub fn suffer_each(&mut self, faults: &[Fault], overlap: bool) {
        let mut faults = faults.to_vec();
        self.random.shuffle(&mut faults);
        for fault in faults {
            match overlap && self.random.u8(..3) == 0 && fault.can_meet_a_kill() {
                true => self.suffer(&[fault, Fault::Kill]),
                false => self.suffer(&[fault]),
            }
        }
    }

    /// Each begins while those before it last.
    pub fn suffer(&mut self, faults: &[Fault]) {
        // A copy whose clock is ahead sends a job before its time.
        self.tally.set_clock_ahead(faults.contains(&Fault::ClockAhead));
        // The broker may take longer than Harepost to give up on a connection that has fallen silent.
        if faults.iter().any(|fault| [Fault::StoreStall, Fault::SourceStall, Fault::Freeze].contains(fault)) {
            self.tally.note_shared_queues();
        }
        // No one can save what is in a queue when it is deleted, nor what a quorum queue is still
        // trying to dead-letter when drop-head comes into force.
        if faults.contains(&Fault::QueuesDeleted) || faults.contains(&Fault::DropHead) {
            self.publishers.pause(true);
            self.operators.allow_replays(false);
            self.settle();
        }
        if faults.contains(&Fault::QueuesDeleted) {
            self.tally.excuse_dead_letters();
        } else {
            self.publishers.pause(false);
        }
        let name = faults.iter().map(|fault| format!("{fault:?}")).collect::<Vec<_>>().join(" + ");
        self.tally.gaps().take();
        for fault in faults {
            fault.begin(&mut self.stage, &mut self.random);
            self.publishers.pause(false);
            sleep(Duration::from_millis(self.random.u64(500..2000)));
        }
        let is_of_node = faults.iter().any(|fault| Fault::OF_NODES.contains(fault));
        match self.stage.length {
            _ if !is_of_node => {}
            // RabbitMQ keeps an order queue for its consumer on the lost node.
            Length::Short => {
                self.await_jobs(&format!("{name} began"), false);
                assert!(
                    faults.contains(&Fault::NodeKill) || self.stage.is_node_awaited(),
                    "no job came until RabbitMQ gave up"
                );
            }
            Length::Long => sleep(NODE_OUTAGES[self.random.usize(..NODE_OUTAGES.len())]),
        }
        faults.iter().rev().for_each(|fault| fault.end(&mut self.stage));
        self.tally.set_clock_ahead(false);
        self.operators.allow_replays(true);
        let recovery = self.recover(&name);
        sleep(Duration::from_millis(self.random.u64(300..1000)));
        let outage = Outage { name, recovery, gaps: self.tally.gaps().take() };
        if self.stage.length == Length::Long {
            println!("{outage}");
        }
        if self.stage.length == Length::Long && is_of_node {
            sleep(NODE_RECOVERY);
        }
        self.outages.push(outage);
    }

    pub fn finish(mut self) -> Report {
        super::until("a cancel, a replay and a dead letter that stays", || self.tally.has_each_end());
        super::until("enough answered changes to judge by", || self.tally.answered() > 50);
        self.publishers.pause(true);
        let settings = self.operators.stop();
        let (began, lost) = (Instant::now(), self.settle());
        let name = "the wait for the last jobs".into();
        self.outages.push(Outage { name, recovery: began.elapsed(), gaps: Vec::new() });
        self.operators.check(&settings);
        self.stage.stop();
        self.stage.copies.iter_mut().for_each(|copy| copy.start());
        self.operators.check(&settings);
        self.stage.stop();
        self.tally.report(lost, self.outages)
    }

    fn recover(&mut self, from: &str) -> Duration {
        self.await_jobs(from, self.tally.order == Order::Kept)
    }

    /// Waits for a new job through each way in, and for an ordered one too if asked.
    fn await_jobs(&mut self, from: &str, needs_ordered: bool) -> Duration {
        let (began, first) = (Instant::now(), self.tally.sent());
        let ways = self.publishers.ways.iter().copied().map(Some);
        let ways = Vec::from_iter(ways.chain(needs_ordered.then_some(None)));
        while let Some(way) = ways.iter().find(|&&way| !self.tally.has_delivered(way, first)) {
            self.stage.check();
            assert!(began.elapsed() < PATIENCE, "no job came through {way:?} after {from}");
            sleep(Duration::from_millis(20));
        }
        began.elapsed()
    }

    /// Gives the acknowledged jobs that have neither arrived nor been kept, once no more do.
    fn settle(&mut self) -> Vec<usize> {
        let (mut fewest, mut since, mut has_told) = (usize::MAX, Instant::now(), false);
        loop {
            sleep(Duration::from_secs(1));
            self.stage.check();
            self.tally.keep(self.stage.dead_ids());
            let missing = self.tally.missing();
            if missing.len() < fewest {
                (fewest, since) = (missing.len(), Instant::now());
            }
            // Tells a job that is held up from one that is gone.
            if !missing.is_empty()
                && since.elapsed() > self.patience / 8
                && !std::mem::replace(&mut has_told, true)
            {
                println!("Waiting for {} jobs. The broker has: {}", missing.len(), self.stage.held());
                print!("{}", self.stage.last_errors());
            }
            let is_settled = missing.is_empty() && self.tally.short_replays().is_empty();
            if (is_settled && self.publishers.are_idle()) || since.elapsed() > self.patience {
                return missing;
            }
        }
    }
}

impl Report {
    /// Whether every promise was kept.
    pub fn is_sound(&self) -> bool {
        self.lost.is_empty() && self.out_of_order.is_empty() && self.broken_answers.is_empty()
    }
}

impl fmt::Display for Outage {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let mut gaps = Gaps::default();
        gaps.add(&self.gaps);
        write!(f, "{:36}recovered in {:5.1} s; gaps: {gaps}", self.name, self.recovery.as_secs_f64())?;
        let deliveries = self.gaps.iter().filter(|(flow, _)| matches!(flow, Flow::Delivery(_)));
        deliveries.max_by_key(|(_, gap)| gap).map_or(Ok(()), |(flow, _)| write!(f, "; the worst: {flow:?}"))
    }
}

impl fmt::Display for Report {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let Self { acknowledged, dead, cancelled, lost, ordered, out_of_order, repeats, .. } = self;
        let mut longest = std::collections::BTreeMap::new();
        for Outage { name, recovery, gaps } in &self.outages {
            let (count, most, all): &mut (usize, Duration, Gaps) = longest.entry(name).or_default();
            (*count, *most) = (*count + 1, *recovery.max(most));
            all.add(gaps);
        }
        for (name, (count, took, gaps)) in longest {
            writeln!(
                f,
                "{name:36}{count:>3} times, recovered within {:5.1} s; gaps: {gaps}",
                took.as_secs_f64()
            )?;
        }
        let Self { answers, replayed, broken_answers: broken, .. } = self;
        let first = &broken[..broken.len().min(20)];
        writeln!(
            f,
            "{answers} changes answered, {replayed} dead letters replayed, {} answers broken {first:?}",
            broken.len()
        )?;
        write!(
            f,
            "{acknowledged} acknowledged, {} lost, {dead} kept as dead letters, {cancelled} cancelled, {repeats} repeats",
            lost.len()
        )?;
        if *ordered > 0 {
            let first = &out_of_order[..out_of_order.len().min(20)];
            write!(f, "\n{} of {ordered} ordered jobs came out of order {first:?}", out_of_order.len())?;
        }
        if lost.is_empty() {
            Ok(())
        } else {
            write!(f, "\nThe first lost: {:?}", &lost[..lost.len().min(20)])
        }
    }
}
