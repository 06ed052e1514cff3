//! What became of each numbered job.

use std::collections::VecDeque;
use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::SeqCst;
use std::sync::{Mutex, MutexGuard};
use std::time::{Duration, Instant};

use super::gaps::{Flow, GapMeter};
use super::operators::{CANCEL_DELAY, MOVING, PAUSING};
use super::publishers::Way;
use super::{Order, Outage, Report};

/// One dead letter in so many is not replayed.
const KEEP_DEAD_EVERY: usize = 4;

pub struct Tally {
    random: Mutex<fastrand::Rng>,
    /// By number.
    jobs: Mutex<Vec<Job>>,
    to_cancel: Mutex<VecDeque<usize>>,
    answers: Mutex<Answers>,
    gaps: Mutex<GapMeter>,
    is_clock_ahead: AtomicBool,
    pub order: Order,
    /// Whether a broker may have had two consumers at once, between which it keeps no order.
    has_shared_queues: AtomicBool,
}

/// What the operators were told, as far as it bears on jobs.
#[derive(Default)]
struct Answers {
    count: usize,
    /// The number in the moving destination's URL.
    moves: usize,
    /// While a pause is in force: the first job that was sent after its answer.
    paused_from: Option<usize>,
    to_replay: Vec<usize>,
    /// The jobs of each replay, and how many it has said that it replayed.
    replays: Vec<(Vec<usize>, usize)>,
    /// What has shown an answer to be untrue.
    broken: Vec<String>,
}

#[derive(Clone, Copy, PartialEq)]
pub enum Kind {
    Plain,
    Delayed,
    FailsOnce,
    Rejected,
    ToCancel,
}

struct Job {
    way: Way,
    kind: Kind,
    is_acknowledged: bool,
    has_failed: bool,
    has_key: bool,
    /// The acknowledged job before it under its ordering key, and whether that had not ended when it came.
    previous: Option<usize>,
    has_overtaken: bool,
    has_arrived: bool,
    sent: Instant,
    /// Whether a cancel was asked for.
    may_be_cancelled: bool,
    may_be_early: bool,
    /// How long after it was sent its cancel was answered, and it was first delivered.
    cancelled_after: Option<Duration>,
    delivered_after: Option<Duration>,
    /// The moves that had been answered when it was sent.
    moves: usize,
    may_be_replayed: bool,
    deliveries: usize,
    /// In the last listing, or in the last before the dead letters were deleted on purpose.
    is_dead: bool,
    was_deleted: bool,
    has_called_back: bool,
    has_notified: bool,
}

impl Job {
    /// Whether its cancel was answered a second before the job was due.
    fn is_cancelled(&self) -> bool {
        self.cancelled_after.is_some_and(|after| after + Duration::from_secs(1) <= CANCEL_DELAY)
    }
}

/// For a job that is cancelled, only the callback shows that it has ended.
pub fn wants_callback(number: usize, kind: Kind) -> bool {
    number.is_multiple_of(5) || kind == Kind::ToCancel
}

/// Where a job with no ordering key goes, unless it has a URL.
pub fn named_destination(number: usize) -> Option<&'static str> {
    [MOVING, PAUSING].get(number % 11).copied()
}

impl Tally {
    pub fn new(seed: u64, order: Order) -> Self {
        Self {
            random: Mutex::new(fastrand::Rng::with_seed(seed)),
            jobs: Mutex::default(),
            to_cancel: Mutex::default(),
            answers: Mutex::default(),
            gaps: Mutex::default(),
            is_clock_ahead: false.into(),
            order,
            has_shared_queues: false.into(),
        }
    }

    fn jobs(&self) -> MutexGuard<'_, Vec<Job>> {
        self.jobs.lock().unwrap()
    }

    /// Never locked before the jobs.
    fn answers(&self) -> MutexGuard<'_, Answers> {
        self.answers.lock().unwrap()
    }

    pub fn gaps(&self) -> MutexGuard<'_, GapMeter> {
        self.gaps.lock().unwrap()
    }

    pub fn add(&self, way: Way) -> (usize, Kind) {
        let mut jobs = self.jobs();
        let kind = match self.random.lock().unwrap().u8(..100) {
            0 => Kind::Rejected,
            1..10 => Kind::FailsOnce,
            10..20 => Kind::Delayed,
            // What a broker has acknowledged is accepted only once Harepost has stored it in its own form.
            20..24 if way.is_direct() => Kind::ToCancel,
            _ => Kind::Plain,
        };
        jobs.push(Job {
            way,
            kind,
            is_acknowledged: false,
            has_failed: false,
            has_key: false,
            previous: None,
            has_overtaken: false,
            has_arrived: false,
            sent: Instant::now(),
            may_be_cancelled: false,
            may_be_early: false,
            cancelled_after: None,
            delivered_after: None,
            moves: self.answers().moves,
            may_be_replayed: false,
            deliveries: 0,
            is_dead: false,
            was_deleted: false,
            has_called_back: false,
            has_notified: false,
        });
        (jobs.len() - 1, kind)
    }

    /// Says whether the job is to have its publisher's ordering key, whose last job is `previous`.
    pub fn give_key(&self, number: usize, previous: Option<usize>) -> bool {
        let job = &mut self.jobs()[number];
        let has_key = self.order != Order::Unused
            && number.is_multiple_of(3)
            && ![Kind::Delayed, Kind::ToCancel].contains(&job.kind);
        (job.has_key, job.previous) = (has_key, previous.filter(|_| has_key));
        has_key
    }

    pub fn note_shared_queues(&self) {
        self.has_shared_queues.store(true, SeqCst);
    }

    pub fn sent(&self) -> usize {
        self.jobs().len()
    }

    pub fn acknowledge(&self, number: usize) {
        let job = &mut self.jobs()[number];
        job.is_acknowledged = true;
        self.gaps().note(Flow::Intake(job.way));
        self.to_cancel.lock().unwrap().extend((job.kind == Kind::ToCancel).then_some(number));
    }

    /// The newest first, since the others may be too late already.
    pub fn next_to_cancel(&self) -> Option<usize> {
        let number = self.to_cancel.lock().unwrap().pop_back()?;
        self.jobs()[number].may_be_cancelled = true;
        Some(number)
    }

    pub fn cancel(&self, number: usize) {
        let job = &mut self.jobs()[number];
        job.cancelled_after = Some(job.sent.elapsed());
    }

    pub fn count_answer(&self) {
        self.answers().count += 1;
    }

    pub fn note_broken_answer(&self, evidence: String) {
        self.answers().broken.push(evidence);
    }

    pub fn note_move(&self, moves: usize) {
        self.answers().moves = moves;
    }

    /// From a pause's answer until its end is asked for.
    pub fn set_paused(&self, is_paused: bool) {
        let sent = self.sent();
        self.answers().paused_from = is_paused.then_some(sent);
    }

    /// Their receiver takes them from now on.
    pub fn next_to_replay(&self) -> Vec<usize> {
        let mut jobs = self.jobs();
        let mut numbers = std::mem::take(&mut self.answers().to_replay);
        numbers.retain(|&number| !std::mem::replace(&mut jobs[number].may_be_replayed, true));
        numbers
    }

    pub fn note_replay(&self, numbers: Vec<usize>, replayed: usize) {
        self.answers().replays.push((numbers, replayed));
    }

    /// The replays of which fewer jobs have arrived than the answer said.
    pub fn short_replays(&self) -> Vec<String> {
        let (jobs, answers) = (self.jobs(), self.answers());
        let arrived =
            |numbers: &[usize]| numbers.iter().map(|&number| jobs[number].deliveries).sum::<usize>();
        let short = answers.replays.iter().filter(|(numbers, replayed)| arrived(numbers) < *replayed);
        short
            .map(|(numbers, replayed)| format!("{replayed} of {numbers:?} were replayed, and fewer came"))
            .collect()
    }

    pub fn set_clock_ahead(&self, is_ahead: bool) {
        self.is_clock_ahead.store(is_ahead, SeqCst);
    }

    /// The status to answer with. Only a 200 counts as a delivery. `moves` is the number in the URL.
    pub fn receive(&self, number: usize, moves: Option<usize>) -> u16 {
        let mut jobs = self.jobs();
        let has_ended = |job: &Job| job.deliveries > 0 || (job.kind == Kind::Rejected && job.has_arrived);
        let is_early = jobs[number].previous.is_some_and(|previous| !has_ended(&jobs[previous]));
        let job = &mut jobs[number];
        job.has_overtaken |= is_early && (job.way.is_direct() || !self.has_shared_queues.load(SeqCst));
        job.has_arrived = true;
        let mut answers = self.answers();
        match named_destination(number).filter(|_| !job.has_key) {
            Some(MOVING) if moves < Some(job.moves) => {
                answers.broken.push(format!("job {number} came to URL {moves:?} after move {}", job.moves))
            }
            Some(PAUSING) if answers.paused_from.is_some_and(|first| number >= first) => {
                answers.broken.push(format!("job {number} came during a pause"))
            }
            _ => {}
        }
        self.gaps().note(if job.has_key { Flow::OrderedDelivery } else { Flow::Delivery(job.way) });
        match job.kind {
            Kind::Rejected if !job.may_be_replayed => 404,
            Kind::FailsOnce if !std::mem::replace(&mut job.has_failed, true) => 500,
            _ => {
                job.deliveries += 1;
                job.delivered_after.get_or_insert(job.sent.elapsed());
                job.may_be_early |= self.is_clock_ahead.load(SeqCst);
                200
            }
        }
    }

    pub fn receive_callback(&self, number: usize) -> u16 {
        self.jobs()[number].has_called_back = true;
        200
    }

    pub fn receive_notification(&self, number: usize) -> u16 {
        self.jobs()[number].has_notified = true;
        self.answers().to_replay.extend((!number.is_multiple_of(KEEP_DEAD_EVERY)).then_some(number));
        200
    }

    pub fn excuse_dead_letters(&self) {
        self.jobs().iter_mut().for_each(|job| job.was_deleted = job.is_dead);
    }

    /// A dead letter that is no longer listed counts as lost.
    pub fn keep(&self, dead: Vec<usize>) {
        let mut jobs = self.jobs();
        jobs.iter_mut().for_each(|job| job.is_dead = job.was_deleted);
        dead.into_iter().for_each(|number| jobs[number].is_dead = true);
    }

    /// Whether a job from this one on has been delivered: one of a way in, or else an ordered one.
    pub fn has_delivered(&self, way: Option<Way>, from_number: usize) -> bool {
        let is_chosen = |job: &Job| way.map_or(job.has_key, |way| job.way == way);
        self.jobs()[from_number..].iter().any(|job| is_chosen(job) && job.deliveries > 0)
    }

    /// Whether a job has been cancelled, one replayed, and one is a dead letter that will not be.
    pub fn has_each_end(&self) -> bool {
        let jobs = self.jobs();
        jobs.iter().any(|job| job.is_cancelled() && job.sent.elapsed() < CANCEL_DELAY)
            && jobs.iter().step_by(KEEP_DEAD_EVERY).any(|job| job.has_notified)
            && self.answers().replays.iter().any(|(_, replayed)| *replayed > 0)
    }

    pub fn answered(&self) -> usize {
        self.answers().count
    }

    /// Those that have no outcome, or whose publisher or operator has not been told it.
    pub fn missing(&self) -> Vec<usize> {
        let is_complete = |number, job: &Job| {
            (job.deliveries > 0 || job.may_be_cancelled || (job.is_dead && job.has_notified))
                && (job.has_called_back || !wants_callback(number, job.kind))
        };
        let jobs = self.jobs();
        (0..jobs.len())
            .filter(|&number| jobs[number].is_acknowledged && !is_complete(number, &jobs[number]))
            .collect()
    }

    pub fn report(&self, lost: Vec<usize>, outages: Vec<Outage>) -> Report {
        let mut broken_answers = self.short_replays();
        let (jobs, mut answers) = (self.jobs(), self.answers());
        broken_answers.append(&mut answers.broken);
        let wrongly_dead = jobs.iter().filter(|job| job.is_dead && job.kind != Kind::Rejected).count();
        assert_eq!(wrongly_dead, 0, "jobs that could have been delivered became dead letters");
        let cancelled = || jobs.iter().enumerate().filter(|(_, job)| job.is_cancelled() && !job.may_be_early);
        broken_answers.extend(cancelled().filter_map(|(number, job)| {
            let (way, cancelled, came) = (job.way, job.cancelled_after?, job.delivered_after?);
            Some(format!(
                "job {number} of {way:?} was cancelled after {cancelled:.1?}, and came after {came:.1?}"
            ))
        }));
        Report {
            answers: answers.count,
            replayed: answers.replays.iter().map(|(_, replayed)| replayed).sum(),
            broken_answers,
            cancelled: cancelled().count(),
            ordered: jobs.iter().filter(|job| job.previous.is_some() && job.has_arrived).count(),
            out_of_order: jobs
                .iter()
                .enumerate()
                .filter(|(_, job)| job.has_overtaken)
                .map(|(number, job)| (number, job.way))
                .collect(),
            acknowledged: jobs.iter().filter(|job| job.is_acknowledged).count(),
            dead: jobs.iter().filter(|job| job.is_dead).count(),
            repeats: jobs.iter().map(|job| job.deliveries.saturating_sub(1)).sum(),
            lost: lost.into_iter().map(|number| (number, jobs[number].way)).collect(),
            outages,
        }
    }
}
