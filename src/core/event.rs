//! The one stream of job events that logs and every other observer read.

use std::time::Duration;

use super::answer::{Answer, Verdict};
use super::job::Job;
use super::store::Fate;

#[derive(Clone, Copy)]
pub enum Event<'a> {
    Began {
        job: &'a Job,
    },
    Ended {
        job: &'a Job,
        answer: &'a Answer,
        verdict: Verdict,
        took: Duration,
    },
    /// The job goes back to the store. An invalid one has only its id.
    Settled {
        id: &'a str,
        fate: &'a Fate,
    },
}

/// Called on the delivery thread, so it must never block.
pub trait Observer {
    fn observe(&self, event: Event<'_>);
}
