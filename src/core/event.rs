//! The one stream of job events that logs and every other observer read.

use std::time::Duration;

use super::attempt::{AttemptResult, Redirect, Verdict};
use super::breaker::BreakerState;
use super::job::Job;
use super::message::{MAIN_NAME, SourceInfo};
use super::store::{Disposition, Entry};
use super::time::Time;
use super::url::Origin;

/// Something that has happened to a job or a destination.
#[derive(Clone, Copy)]
pub enum Event<'a> {
    /// A source's job, which arrived `at` that time, is in the store. It may be under way already.
    Stored {
        subject: Subject<'a>,
        entry: &'a Entry,
        at: Time,
    },
    /// A message is seen for the first time.
    Accepted(Subject<'a>),
    Began {
        job: &'a Job,
    },
    Ended {
        job: &'a Job,
        result: &'a AttemptResult,
        redirects: &'a [Redirect],
        verdict: Verdict,
        took: Duration,
    },
    /// A request with a batch of so many jobs has ended. Each job has an `Ended` of its own.
    BatchEnded {
        jobs: usize,
        is_split: bool,
    },
    /// The job goes back to the store.
    Settled {
        subject: Subject<'a>,
        disposition: &'a Disposition,
    },
    /// The jobs that were accepted under an id before this `generation` are not to be sent.
    Cancelled {
        id: &'a str,
        generation: Time,
    },
    /// A destination's breaker has opened or closed.
    Breaker {
        origin: &'a Origin,
        state: BreakerState,
    },
    /// That of one of its URLs has, while its own is closed.
    UrlBreaker {
        origin: &'a Origin,
        state: BreakerState,
    },
}

/// What is known of any message, even one that is no job.
#[derive(Clone, Copy)]
pub struct Subject<'a> {
    pub id: &'a str,
    pub source: &'a str,
    pub origin: Option<&'a Origin>,
    /// Tells jobs apart that have one id, but a cancellation between them.
    pub generation: Option<Time>,
    /// Set once it has been read as a job.
    pub job: Option<&'a Job>,
}

/// Something that is told of every event. It is called on the delivery thread, so it must never block.
pub trait Observer {
    fn observe(&self, event: Event<'_>);
}

impl<'a> Subject<'a> {
    pub fn new(id: &'a str, source_info: Option<&'a SourceInfo>) -> Self {
        let source = source_info.map(|from| from.source.as_str()).filter(|name| !name.is_empty());
        Self { id, source: source.unwrap_or(MAIN_NAME), origin: None, generation: None, job: None }
    }

    pub fn of(job: &'a Job) -> Self {
        Self {
            origin: job.request.url.is_known().then_some(&job.request.url.origin),
            generation: job.progress.generation,
            job: Some(job),
            ..Self::new(job.id.as_str(), job.source_info.as_deref())
        }
    }
}
