//! The thread that talks to the history's database, and reconnects to it.

use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use tokio::sync::{mpsc, oneshot};
use tokio::time::{Instant, timeout, timeout_at};

use super::postgres::Postgres;
use super::record::{self, JobRecord, Note};
use super::sqlite::Sqlite;
use super::{Database, Health, PATIENCE, Query, Settings};
use crate::clock;
use crate::core::text::describe;
use crate::core::time::ticks;

/// How much of a job's attempts is kept, the latest last.
pub const MAX_ATTEMPTS_TEXT: usize = 32_000;
const PAUSE: Duration = Duration::from_secs(2);
const LONGEST_BETWEEN_EXPIRIES: Duration = Duration::from_secs(10);

pub type Failure = Box<dyn std::error::Error>;

pub enum Order {
    Write(Vec<Note>),
    Find(Query, oneshot::Sender<Result<Vec<JobRecord>, String>>),
}

enum Open {
    Sqlite(Sqlite),
    Postgres(Postgres),
}

pub struct Writer {
    settings: Settings,
    health: Arc<Health>,
    open: Option<Open>,
    /// The last failure, and when to try again.
    outage: Option<(String, Instant)>,
}

pub fn newer(version: i64) -> Failure {
    format!("it was written by a newer Harepost (format {version})").into()
}

impl Writer {
    pub fn spawn(settings: Settings, health: Arc<Health>, orders: mpsc::Receiver<Order>) {
        let run = move || {
            let writer = Self { settings, health, open: None, outage: None };
            tokio::runtime::Builder::new_current_thread()
                .enable_all()
                .build()
                .map(|runtime| runtime.block_on(writer.run(orders)))
        };
        // Without the thread, every event is counted as skipped.
        if let Err(error) = std::thread::Builder::new().name("history".into()).spawn(run) {
            tracing::error!("History cannot start: {error}");
        }
    }

    async fn run(mut self, mut orders: mpsc::Receiver<Order>) {
        let mut expire_at = Instant::now();
        loop {
            if expire_at <= Instant::now() {
                let before = clock::time().0.saturating_sub_unsigned(ticks(self.settings.keep));
                let expired = self.with(async |open| match open {
                    Open::Sqlite(sqlite) => sqlite.expire(before),
                    Open::Postgres(postgres) => postgres.expire(before).await,
                });
                let is_behind = expired.await.is_ok_and(|count| count > 1000);
                let usual = (self.settings.keep / 2).clamp(PAUSE / 2, LONGEST_BETWEEN_EXPIRIES);
                expire_at = Instant::now() + if is_behind { Duration::from_millis(50) } else { usual };
            }
            // With no job to note, nothing else would show that an outage is over.
            if self.open.is_some() && orders.is_empty() && self.health.is_down.load(Relaxed) {
                self.write(Vec::new()).await;
            }
            match timeout_at(expire_at, orders.recv()).await {
                Ok(Some(Order::Write(notes))) => self.write(notes).await,
                Ok(Some(Order::Find(query, answer))) if !answer.is_closed() => {
                    let (statement, parameters) = query.sql();
                    let found = self.with(async |open| match open {
                        Open::Sqlite(sqlite) => sqlite.find(&statement, parameters),
                        Open::Postgres(postgres) => postgres.find(&statement, parameters).await,
                    });
                    let _ =
                        answer.send(found.await.map(|rows| rows.into_iter().map(JobRecord::from).collect()));
                }
                Ok(None) => return,
                Ok(Some(Order::Find(..))) | Err(_) => {}
            }
        }
    }

    async fn write(&mut self, notes: Vec<Note>) {
        let (count, rows) = (notes.len() as u64, record::merge(notes));
        let written = self.with(async |open| match open {
            Open::Sqlite(sqlite) => sqlite.write(&rows),
            Open::Postgres(postgres) => postgres.write(&rows).await,
        });
        if written.await.is_err() {
            self.health.skipped.fetch_add(count, Relaxed);
        } else if self.health.is_down.swap(false, Relaxed) {
            tracing::info!("History works again");
        }
    }

    async fn with<T>(
        &mut self,
        work: impl AsyncFnOnce(&mut Open) -> Result<T, Failure>,
    ) -> Result<T, String> {
        if let Some((cause, _)) = self.outage.as_ref().filter(|(_, until)| Instant::now() < *until) {
            return Err(cause.clone());
        }
        let attempt = async {
            let mut open = match (self.open.take(), &self.settings.database) {
                (Some(open), _) => open,
                (None, Database::Sqlite(path)) => Open::Sqlite(Sqlite::open(path)?),
                (None, Database::Postgres(url, trust)) => Open::Postgres(Postgres::open(url, trust).await?),
            };
            work(&mut open).await.inspect(|_| self.open = Some(open))
        };
        let done = timeout(PATIENCE, attempt).await.unwrap_or_else(|_| Err("it does not answer".into()));
        done.map_err(|error| {
            let cause = describe(&*error);
            if !self.health.is_down.swap(true, Relaxed) {
                tracing::error!("History is skipping events, and deliveries go on: {cause}");
            }
            self.outage = Some((cause.clone(), Instant::now() + PAUSE));
            cause
        })
    }
}
