//! The fault runner. It sends numbered jobs through every source while things go wrong, and
//! compares what was acknowledged with what was received or kept.
//!
//! The seed fixes the order and length of the faults, and what each job asks for.

use std::fmt;
use std::sync::Arc;
use std::thread::sleep;
use std::time::{Duration, Instant};

mod fault;
mod publishers;
mod receivers;
mod stage;
mod steering;
mod tally;

pub use fault::Fault;
pub use publishers::Way;
pub use receivers::Mood;
pub use stage::{Layout, Length, Stage};
use tally::Tally;

/// RabbitMQ takes three minutes to repeat a move between queues that a crash interrupted, and up
/// to six to take back what an AMQP 1.0 connection held when it fell silent.
const PATIENCE: Duration = Duration::from_secs(420);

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
    _steering: steering::Steering,
    recoveries: Vec<(String, Duration)>,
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
    /// From each fault's end until a new job had come through every source.
    pub recoveries: Vec<(String, Duration)>,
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
        let _steering = steering::Steering::start(&stage, &tally);
        let publishers = publishers::Publishers::start(&stage, &tally, per_second);
        let random = fastrand::Rng::with_seed(seed);
        let mut run =
            Self { stage, patience: PATIENCE, random, tally, publishers, _steering, recoveries: Vec::new() };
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
            self.settle();
        }
        if faults.contains(&Fault::QueuesDeleted) {
            self.tally.excuse_dead_letters();
        } else {
            self.publishers.pause(false);
        }
        for fault in faults {
            fault.begin(&mut self.stage, &mut self.random);
            self.publishers.pause(false);
            sleep(Duration::from_millis(self.random.u64(500..2000)));
        }
        faults.iter().rev().for_each(|fault| fault.end(&mut self.stage));
        self.tally.set_clock_ahead(false);
        let name = faults.iter().map(|fault| format!("{fault:?}")).collect::<Vec<_>>().join(" + ");
        let took = self.recover(&name);
        self.recoveries.push((name, took));
        sleep(Duration::from_millis(self.random.u64(300..1000)));
    }

    pub fn finish(mut self) -> Report {
        self.publishers.pause(true);
        let (began, lost) = (Instant::now(), self.settle());
        self.recoveries.push(("the wait for the last jobs".into(), began.elapsed()));
        self.stage.stop();
        self.tally.report(lost, self.recoveries)
    }

    fn recover(&mut self, from: &str) -> Duration {
        let (began, first) = (Instant::now(), self.tally.sent());
        while let Some(way) = self.publishers.ways.iter().find(|&&way| !self.tally.has_delivered(way, first))
        {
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
            if (missing.is_empty() && self.publishers.are_idle()) || since.elapsed() > self.patience {
                return missing;
            }
        }
    }
}

impl fmt::Display for Report {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let Self { acknowledged, dead, cancelled, lost, ordered, out_of_order, repeats, recoveries } = self;
        let mut longest = std::collections::BTreeMap::new();
        for (name, took) in recoveries {
            let (count, most) = longest.entry(name).or_insert((0, *took));
            (*count, *most) = (*count + 1, *took.max(most));
        }
        for (name, (count, took)) in longest {
            writeln!(f, "{name:36}{count:>3} times, recovered within {:5.1} s", took.as_secs_f64())?;
        }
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
