//! The one stream of job events that logs and every other observer read.

use std::time::Duration;

use super::answer::{Answer, Verdict};
use super::job::Job;
use super::message::{MAIN_NAME, Provenance};
use super::store::Fate;
use super::time::Time;
use super::url::Origin;

#[derive(Clone, Copy)]
pub enum Event<'a> {
    /// A source's job, which arrived `at` that time, is in the store. It may be under way already.
    Stored {
        subject: Subject<'a>,
        at: Time,
    },
    /// A message is seen for the first time.
    Accepted(Subject<'a>),
    Began {
        job: &'a Job,
    },
    Ended {
        job: &'a Job,
        answer: &'a Answer,
        verdict: Verdict,
        took: Duration,
    },
    /// The job goes back to the store.
    Settled {
        subject: Subject<'a>,
        fate: &'a Fate,
    },
}

/// What is known of any message, even one that is no job.
#[derive(Clone, Copy)]
pub struct Subject<'a> {
    pub id: &'a str,
    pub source: &'a str,
    pub origin: Option<&'a Origin>,
}

/// Called on the delivery thread, so it must never block.
pub trait Observer {
    fn observe(&self, event: Event<'_>);
}

impl<'a> Subject<'a> {
    pub fn new(id: &'a str, provenance: Option<&'a Provenance>) -> Self {
        let source = provenance.map(|from| from.source.as_str()).filter(|name| !name.is_empty());
        Self { id, source: source.unwrap_or(MAIN_NAME), origin: None }
    }

    pub fn of(job: &'a Job) -> Self {
        Self {
            origin: Some(&job.request.url.origin),
            ..Self::new(job.id.as_str(), job.provenance.as_deref())
        }
    }
}
