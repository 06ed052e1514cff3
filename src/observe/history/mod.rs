//! Each job's state and attempts, written on a thread of its own. When that is down or behind,
//! events are skipped and counted.

use std::cell::RefCell;
use std::collections::BTreeMap;
use std::path::PathBuf;
use std::rc::{Rc, Weak};
use std::sync::Arc;
use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use tokio::sync::{mpsc, oneshot};

use crate::clock;
use crate::core::attempt::Verdict;
use crate::core::event::{Event, Observer, Subject};
use crate::core::filter::JobFilter;
use crate::core::store::{Disposition, WaitCause};
use crate::core::time::Time;
use crate::tls::Trust;

mod details;
mod postgres;
mod postgres_url;
mod query;
mod record;
mod sqlite;
mod writer;

use details::RequestJson;
pub use details::WaitReason;
pub use query::Query;
pub use record::JobRecord;
use record::{AttemptRecord, HistoryCancel, HistoryEvent};
use writer::{HistoryCommand, HistoryWriter};

const FLUSH_EVERY: Duration = Duration::from_millis(200);
/// The most events in one batch.
const MAX_BATCH_EVENTS: usize = 4096;
/// The most batches that wait for the history's thread.
const MAX_BATCHES: usize = 16;
const DATABASE_TIMEOUT: Duration = Duration::from_secs(10);

/// The keys of `[History]`.
#[derive(Clone, PartialEq)]
pub struct Settings {
    pub database: Database,
    pub keep: Duration,
    /// How many bytes of each request's body are kept.
    pub keep_body: usize,
}

/// Where the history is kept.
#[derive(Clone, PartialEq)]
pub enum Database {
    Sqlite(PathBuf),
    Postgres(String, Trust),
}

/// The observer that records each job's state and attempts, while it is on.
#[derive(Default)]
pub struct History {
    recorder: RefCell<Option<Rc<Recorder>>>,
    pub health: Arc<HistoryHealth>,
}

/// Whether the history works, shared with its thread.
#[derive(Default)]
pub struct HistoryHealth {
    pub skipped: AtomicU64,
    pub is_down: std::sync::atomic::AtomicBool,
}

/// Gathers events into batches for the history's thread.
struct Recorder {
    settings: Settings,
    events: RefCell<Vec<HistoryEvent>>,
    cancels: RefCell<Vec<HistoryCancel>>,
    commands: mpsc::Sender<HistoryCommand>,
    health: Arc<HistoryHealth>,
}

/// Why the history cannot be read.
pub enum ReadError {
    Off,
    Down(String),
}

impl Database {
    /// Reads `Url`, and gives nothing for `off`. The error never quotes the URL.
    pub fn parse(text: &str) -> Result<Option<Self>, String> {
        match text.split_once("://") {
            Some(("sqlite", path)) if !path.is_empty() => Ok(Some(Self::Sqlite(path.into()))),
            Some(("postgres" | "postgresql", _)) => {
                postgres_url::parse(text).map(|_| Some(Self::Postgres(text.into(), Trust::default())))
            }
            _ if text.eq_ignore_ascii_case("off") => Ok(None),
            _ => Err("must be sqlite://PATH, postgres://user:password@host/database or off".into()),
        }
    }
}

impl History {
    pub fn reconfigure(&self, settings: Option<&Settings>) {
        if self.recorder.borrow().as_ref().map(|recorder| &recorder.settings) != settings {
            self.recorder.replace(settings.map(|settings| Recorder::start(settings, &self.health)));
        }
    }

    pub fn is_on(&self) -> bool {
        self.recorder.borrow().is_some()
    }

    /// Searches the history, including all that has happened in this copy so far.
    pub async fn find(&self, query: Query) -> Result<Vec<JobRecord>, ReadError> {
        self.ask(|result| HistoryCommand::Find(query, result)).await
    }

    /// Counts the jobs that pass a filter and wait, by why they do.
    pub async fn count_waiting(&self, filter: JobFilter) -> Result<BTreeMap<WaitReason, i64>, ReadError> {
        let query =
            Query { filter: JobFilter { outcome: Some("waiting".into()), ..filter }, ..Query::default() };
        let counts = self.ask(|result| HistoryCommand::Count(query, result)).await?;
        Ok(counts.iter().map(|(column, count)| (WaitReason::of_column(column), *count)).collect())
    }

    async fn ask<T>(
        &self,
        command: impl FnOnce(oneshot::Sender<Result<T, String>>) -> HistoryCommand,
    ) -> Result<T, ReadError> {
        let recorder = self.recorder.borrow().clone().ok_or(ReadError::Off)?;
        recorder.flush();
        let (result, answered) = oneshot::channel();
        let ask = async {
            recorder.commands.send(command(result)).await.ok()?;
            answered.await.ok()
        };
        let found = tokio::time::timeout(DATABASE_TIMEOUT, ask).await.ok().flatten();
        found.unwrap_or_else(|| Err("it does not answer".into())).map_err(ReadError::Down)
    }

    /// Waits a moment for the last events to be written.
    pub async fn close(&self) {
        let _ = tokio::time::timeout(Duration::from_secs(2), self.find(Query::by_id(""))).await;
        self.recorder.take();
    }
}

impl Recorder {
    fn start(settings: &Settings, health: &Arc<HistoryHealth>) -> Rc<Self> {
        let (commands, taken) = mpsc::channel(MAX_BATCHES);
        HistoryWriter::spawn(settings.clone(), Arc::clone(health), taken);
        let recorder = Rc::new(Self {
            settings: settings.clone(),
            events: RefCell::default(),
            cancels: RefCell::default(),
            commands,
            health: Arc::clone(health),
        });
        tokio::task::spawn_local(flush_while_used(Rc::downgrade(&recorder)));
        recorder
    }

    fn flush(&self) {
        let (events, cancels) = (self.events.take(), self.cancels.take());
        let count = (events.len() + cancels.len()) as u64;
        if count > 0 && self.commands.try_send(HistoryCommand::Write(events, cancels)).is_err() {
            self.health.skipped.fetch_add(count, Relaxed);
        }
    }
}

impl Drop for Recorder {
    fn drop(&mut self) {
        self.flush();
    }
}

async fn flush_while_used(recorder: Weak<Recorder>) {
    while recorder.upgrade().inspect(|recorder| recorder.flush()).is_some() {
        tokio::time::sleep(FLUSH_EVERY).await;
    }
}

impl Observer for History {
    fn observe(&self, event: Event<'_>) {
        let Some(recorder) = &*self.recorder.borrow() else { return };
        let event = match event {
            // Older than anything that the dispatcher notes, whichever is heard first.
            Event::Stored { subject, entry, at } => {
                let mut event = HistoryEvent::new(subject, Time(at.0 - 1), "waiting");
                event.destination = entry.destination.as_deref().map(Into::into);
                entry.placement.iter().for_each(|placement| event.join_key(placement));
                event
            }
            Event::Breaker { .. } | Event::BatchEnded { .. } | Event::UrlBreaker { .. } => return,
            Event::Settled { subject, disposition: Disposition::ChangeKey(change) } => {
                let mut event = HistoryEvent::brief(subject, clock::time(), "waiting");
                change.placement.iter().for_each(|placement| event.join_key(placement));
                event
            }
            Event::Cancelled { id, generation } => {
                let (id, spared) = (record::storable(id.into()), record::key(id.into(), Some(generation)));
                return recorder.cancels.borrow_mut().push(HistoryCancel { id, spared, at: clock::time() });
            }
            Event::Accepted(subject) => HistoryEvent {
                request: subject.job.map(|job| RequestJson::of(job, recorder.settings.keep_body).into()),
                ..HistoryEvent::new(subject, clock::time(), "waiting")
            },
            Event::Began { job } => HistoryEvent::brief(Subject::of(job), clock::time(), "sending"),
            Event::Ended { job, result, redirects, verdict, took } => {
                let attempt = AttemptRecord::new(result, redirects, verdict == Verdict::Delivered, took);
                HistoryEvent {
                    attempt: Some(Box::new(attempt)),
                    ..HistoryEvent::new(Subject::of(job), clock::time(), "sending")
                }
            }
            // A long wait is made of several, and only the first knows its cause.
            Event::Settled { disposition: Disposition::Wait(wait), .. }
                if wait.cause == WaitCause::NotDue && wait.progress.since.is_some() =>
            {
                return;
            }
            Event::Settled { subject, disposition: Disposition::Wait(wait) } => HistoryEvent {
                wait: Some(details::wait_column(wait)),
                ..HistoryEvent::brief(subject, clock::time(), "waiting")
            },
            Event::Settled { subject, disposition: disposition @ Disposition::Dead(letter) } => {
                HistoryEvent {
                    error: Some(letter.error.clone()),
                    ..HistoryEvent::new(subject, clock::time(), disposition.name())
                }
            }
            Event::Settled { subject, disposition } => {
                HistoryEvent::brief(subject, clock::time(), disposition.name())
            }
        };
        recorder.events.borrow_mut().push(event);
        if recorder.events.borrow().len() >= MAX_BATCH_EVENTS {
            recorder.flush();
        }
    }
}
