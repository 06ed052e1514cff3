//! Each job's state and attempts, written on a thread of its own. When that is down or behind,
//! events are skipped and counted.

use std::cell::RefCell;
use std::path::PathBuf;
use std::rc::{Rc, Weak};
use std::sync::Arc;
use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use tokio::sync::{mpsc, oneshot};

use crate::clock;
use crate::core::answer::Verdict;
use crate::core::event::{Event, Observer, Subject};
use crate::core::store::{Fate, WaitCause};
use crate::core::time::Time;
use crate::tls::Trust;

mod postgres;
mod query;
mod record;
mod sqlite;
mod writer;

pub use query::Query;
pub use record::JobRecord;
use record::{Ending, Note};
use writer::{Order, Writer};

const FLUSH_EVERY: Duration = Duration::from_millis(200);
/// In one batch, of which so many may wait for the writer.
const MAX_NOTES: usize = 4096;
const MAX_BATCHES: usize = 16;
const PATIENCE: Duration = Duration::from_secs(10);

#[derive(Clone, PartialEq)]
pub struct Settings {
    pub database: Database,
    pub keep: Duration,
}

#[derive(Clone, PartialEq)]
pub enum Database {
    Sqlite(PathBuf),
    Postgres(String, Trust),
}

#[derive(Default)]
pub struct History {
    recorder: RefCell<Option<Rc<Recorder>>>,
    pub health: Arc<Health>,
}

#[derive(Default)]
pub struct Health {
    pub skipped: AtomicU64,
    pub is_down: std::sync::atomic::AtomicBool,
}

struct Recorder {
    settings: Settings,
    notes: RefCell<Vec<Note>>,
    orders: mpsc::Sender<Order>,
    health: Arc<Health>,
}

pub enum ReadError {
    Off,
    Down(String),
}

impl Database {
    /// The error never quotes the URL. Nothing means `off`.
    pub fn parse(text: &str) -> Result<Option<Self>, String> {
        match text.split_once("://") {
            Some(("sqlite", path)) if !path.is_empty() => Ok(Some(Self::Sqlite(path.into()))),
            Some(("postgres" | "postgresql", _)) => {
                postgres::config(text).map(|_| Some(Self::Postgres(text.into(), Trust::default())))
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

    /// Sees all that has happened in this copy so far.
    pub async fn find(&self, query: Query) -> Result<Vec<JobRecord>, ReadError> {
        let recorder = self.recorder.borrow().clone().ok_or(ReadError::Off)?;
        recorder.flush();
        let (answer, answered) = oneshot::channel();
        let ask = async {
            recorder.orders.send(Order::Find(query, answer)).await.ok()?;
            answered.await.ok()
        };
        let found = tokio::time::timeout(PATIENCE, ask).await.ok().flatten();
        found.unwrap_or_else(|| Err("it does not answer".into())).map_err(ReadError::Down)
    }

    /// Waits a moment for the last events to be written.
    pub async fn close(&self) {
        let _ = tokio::time::timeout(Duration::from_secs(2), self.find(Query::by_id(""))).await;
        self.recorder.take();
    }
}

impl Recorder {
    fn start(settings: &Settings, health: &Arc<Health>) -> Rc<Self> {
        let (orders, taken) = mpsc::channel(MAX_BATCHES);
        Writer::spawn(settings.clone(), Arc::clone(health), taken);
        let recorder = Rc::new(Self {
            settings: settings.clone(),
            notes: RefCell::default(),
            orders,
            health: Arc::clone(health),
        });
        tokio::task::spawn_local(flush_while_used(Rc::downgrade(&recorder)));
        recorder
    }

    fn flush(&self) {
        let notes = self.notes.take();
        let count = notes.len() as u64;
        if count > 0 && self.orders.try_send(Order::Write(notes)).is_err() {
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
        let note = match event {
            // Older than anything that the dispatcher notes, whichever is heard first.
            Event::Stored { subject, at } => Note::new(subject, Time(at.0 - 1), "waiting"),
            Event::Accepted(subject) => Note::new(subject, clock::time(), "waiting"),
            Event::Began { job } => Note::brief(job.id.as_str(), clock::time(), "sending"),
            Event::Ended { job, answer, verdict, took } => {
                let ending = Ending::new(answer, verdict == Verdict::Delivered, took);
                Note {
                    ending: Some(Box::new(ending)),
                    ..Note::new(Subject::of(job), clock::time(), "sending")
                }
            }
            Event::Settled { fate: Fate::Wait(wait), .. }
                if matches!(wait.cause, WaitCause::NotDue | WaitCause::SetAside) =>
            {
                return;
            }
            Event::Settled { subject, fate: fate @ Fate::Dead(letter) } => {
                Note { error: Some(letter.error.clone()), ..Note::new(subject, clock::time(), fate.name()) }
            }
            Event::Settled { subject, fate } => Note::brief(subject.id, clock::time(), fate.name()),
        };
        recorder.notes.borrow_mut().push(note);
        if recorder.notes.borrow().len() >= MAX_NOTES {
            recorder.flush();
        }
    }
}
