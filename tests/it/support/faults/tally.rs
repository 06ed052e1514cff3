//! What became of each numbered job.

use std::collections::VecDeque;
use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::SeqCst;
use std::sync::{Mutex, MutexGuard};
use std::time::{Duration, Instant};

use super::publishers::Way;
use super::steering::CANCEL_DELAY;
use super::{Order, Report};

pub struct Tally {
    random: Mutex<fastrand::Rng>,
    /// By number.
    jobs: Mutex<Vec<Job>>,
    to_cancel: Mutex<VecDeque<usize>>,
    is_clock_ahead: AtomicBool,
    pub order: Order,
    /// Whether a broker may have had two consumers at once, between which it keeps no order.
    has_shared_queues: AtomicBool,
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
    /// The acknowledged job before it under its ordering key, and whether that had not ended when it came.
    previous: Option<usize>,
    has_overtaken: bool,
    has_arrived: bool,
    sent: Instant,
    /// Whether a cancel was asked for, and whether it was answered a second before the job was due.
    may_be_cancelled: bool,
    is_cancelled: bool,
    may_be_early: bool,
    deliveries: usize,
    /// In the last listing, or in the last before the dead letters were deleted on purpose.
    is_dead: bool,
    was_deleted: bool,
    has_called_back: bool,
    has_notified: bool,
}

/// For a job that is cancelled, only the callback shows that it has ended.
pub fn wants_callback(number: usize, kind: Kind) -> bool {
    number.is_multiple_of(5) || kind == Kind::ToCancel
}

impl Tally {
    pub fn new(seed: u64, order: Order) -> Self {
        Self {
            random: Mutex::new(fastrand::Rng::with_seed(seed)),
            jobs: Mutex::default(),
            to_cancel: Mutex::default(),
            is_clock_ahead: false.into(),
            order,
            has_shared_queues: false.into(),
        }
    }

    fn jobs(&self) -> MutexGuard<'_, Vec<Job>> {
        self.jobs.lock().unwrap()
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
            previous: None,
            has_overtaken: false,
            has_arrived: false,
            sent: Instant::now(),
            may_be_cancelled: false,
            is_cancelled: false,
            may_be_early: false,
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
        job.previous = previous.filter(|_| has_key);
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
        job.is_cancelled = job.sent.elapsed() + Duration::from_secs(1) <= CANCEL_DELAY;
    }

    pub fn set_clock_ahead(&self, is_ahead: bool) {
        self.is_clock_ahead.store(is_ahead, SeqCst);
    }

    /// The status to answer with. Only a 200 counts as a delivery.
    pub fn receive(&self, number: usize) -> u16 {
        let mut jobs = self.jobs();
        let has_ended = |job: &Job| job.deliveries > 0 || (job.kind == Kind::Rejected && job.has_arrived);
        let is_early = jobs[number].previous.is_some_and(|previous| !has_ended(&jobs[previous]));
        let job = &mut jobs[number];
        job.has_overtaken |= is_early && (job.way.is_direct() || !self.has_shared_queues.load(SeqCst));
        job.has_arrived = true;
        match job.kind {
            Kind::Rejected => 404,
            Kind::FailsOnce if !std::mem::replace(&mut job.has_failed, true) => 500,
            _ => {
                job.deliveries += 1;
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

    pub fn has_delivered(&self, way: Way, from_number: usize) -> bool {
        self.jobs()[from_number..].iter().any(|job| job.way == way && job.deliveries > 0)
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

    pub fn report(&self, lost: Vec<usize>, recoveries: Vec<(String, Duration)>) -> Report {
        let jobs = self.jobs();
        let wrongly_dead = jobs.iter().filter(|job| job.is_dead && job.kind != Kind::Rejected).count();
        assert_eq!(wrongly_dead, 0, "jobs that could have been delivered became dead letters");
        let cancelled = || jobs.iter().enumerate().filter(|(_, job)| job.is_cancelled && !job.may_be_early);
        let sent: Vec<_> = cancelled()
            .filter(|(_, job)| job.deliveries > 0)
            .map(|(number, job)| (number, job.way))
            .collect();
        assert_eq!(sent, [], "jobs were sent although their cancel had been answered");
        Report {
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
            recoveries,
        }
    }
}
