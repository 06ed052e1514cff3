//! What became of each numbered job.

use std::sync::{Mutex, MutexGuard};
use std::time::Duration;

use super::Report;
use super::publishers::Way;

pub struct Tally {
    random: Mutex<fastrand::Rng>,
    /// By number.
    jobs: Mutex<Vec<Job>>,
}

#[derive(Clone, Copy, PartialEq)]
pub enum Kind {
    Plain,
    Delayed,
    FailsOnce,
    Rejected,
}

struct Job {
    way: Way,
    kind: Kind,
    is_acknowledged: bool,
    has_failed: bool,
    deliveries: usize,
    is_dead: bool,
}

impl Tally {
    pub fn new(seed: u64) -> Self {
        Self { random: Mutex::new(fastrand::Rng::with_seed(seed)), jobs: Mutex::default() }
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
            _ => Kind::Plain,
        };
        jobs.push(Job {
            way,
            kind,
            is_acknowledged: false,
            has_failed: false,
            deliveries: 0,
            is_dead: false,
        });
        (jobs.len() - 1, kind)
    }

    pub fn sent(&self) -> usize {
        self.jobs().len()
    }

    pub fn acknowledge(&self, number: usize) {
        self.jobs()[number].is_acknowledged = true;
    }

    /// The status to answer with. Only a 200 counts as a delivery.
    pub fn receive(&self, number: usize) -> u16 {
        let job = &mut self.jobs()[number];
        match job.kind {
            Kind::Rejected => 404,
            Kind::FailsOnce if !std::mem::replace(&mut job.has_failed, true) => 500,
            _ => {
                job.deliveries += 1;
                200
            }
        }
    }

    pub fn keep(&self, dead: Vec<usize>) {
        let mut jobs = self.jobs();
        dead.into_iter().for_each(|number| jobs[number].is_dead = true);
    }

    pub fn has_delivered(&self, way: Way, from_number: usize) -> bool {
        self.jobs()[from_number..].iter().any(|job| job.way == way && job.deliveries > 0)
    }

    pub fn missing(&self) -> Vec<usize> {
        let is_missing = |job: &Job| job.is_acknowledged && job.deliveries == 0 && !job.is_dead;
        self.jobs().iter().enumerate().filter(|(_, job)| is_missing(job)).map(|(number, _)| number).collect()
    }

    pub fn report(&self, lost: Vec<usize>, recoveries: Vec<(String, Duration)>) -> Report {
        let jobs = self.jobs();
        let wrongly_dead = jobs.iter().filter(|job| job.is_dead && job.kind != Kind::Rejected).count();
        assert_eq!(wrongly_dead, 0, "jobs that could have been delivered became dead letters");
        Report {
            acknowledged: jobs.iter().filter(|job| job.is_acknowledged).count(),
            dead: jobs.iter().filter(|job| job.is_dead).count(),
            repeats: jobs.iter().map(|job| job.deliveries.saturating_sub(1)).sum(),
            lost: lost.into_iter().map(|number| (number, jobs[number].way)).collect(),
            recoveries,
        }
    }
}
