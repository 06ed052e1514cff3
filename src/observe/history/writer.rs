//! The thread that talks to the history's database, and reconnects to it.

use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use tokio::sync::{mpsc, oneshot};
use tokio::time::{Instant, timeout, timeout_at};

use super::postgres::Postgres;
use super::record::{self, HistoryCancel, HistoryEvent, JobRecord};
use super::sqlite::Sqlite;
use super::{DATABASE_TIMEOUT, Database, HistoryHealth, Query, Settings};
use crate::clock;
use crate::core::time::ticks;
use crate::tls::describe;

/// How much of a job's attempts is kept, the latest last.
pub const MAX_ATTEMPTS_TEXT: usize = 32_000;
const RECONNECT_PAUSE: Duration = Duration::from_secs(2);
const LONGEST_BETWEEN_EXPIRIES: Duration = Duration::from_secs(10);

/// An error from either database.
pub type DatabaseError = Box<dyn std::error::Error>;

/// What the history's thread is asked to do.
pub enum HistoryCommand {
    Write(Vec<HistoryEvent>, Vec<HistoryCancel>),
    Find(Query, oneshot::Sender<Result<Vec<JobRecord>, String>>),
    Count(Query, oneshot::Sender<Result<Vec<(String, i64)>, String>>),
}

enum OpenDatabase {
    Sqlite(Sqlite),
    Postgres(Postgres),
}

/// The state of the history's thread.
pub struct HistoryWriter {
    settings: Settings,
    health: Arc<HistoryHealth>,
    open: Option<OpenDatabase>,
    /// The last failure, and when to try again.
    outage: Option<(String, Instant)>,
}

pub fn newer(version: i64) -> DatabaseError {
    format!("it was written by a newer Harepost (format {version})").into()
}

impl HistoryWriter {
    pub fn spawn(settings: Settings, health: Arc<HistoryHealth>, commands: mpsc::Receiver<HistoryCommand>) {
        let run = move || {
            let writer = Self { settings, health, open: None, outage: None };
            tokio::runtime::Builder::new_current_thread()
                .enable_all()
                .build()
                .map(|runtime| runtime.block_on(writer.run(commands)))
        };
        // Without the thread, every event is counted as skipped.
        if let Err(error) = std::thread::Builder::new().name("history".into()).spawn(run) {
            tracing::error!("History cannot start: {error}");
        }
    }

    async fn run(mut self, mut commands: mpsc::Receiver<HistoryCommand>) {
        let mut expire_at = Instant::now();
        loop {
            if expire_at <= Instant::now() {
                let before = clock::time().0.saturating_sub_unsigned(ticks(self.settings.keep));
                let expired = self.with(async |open| match open {
                    OpenDatabase::Sqlite(sqlite) => sqlite.expire(before),
                    OpenDatabase::Postgres(postgres) => postgres.expire(before).await,
                });
                let is_behind = expired.await.is_ok_and(|count| count > 1000);
                let usual = (self.settings.keep / 2).clamp(RECONNECT_PAUSE / 2, LONGEST_BETWEEN_EXPIRIES);
                expire_at = Instant::now() + if is_behind { Duration::from_millis(50) } else { usual };
            }
            // With no job to note, nothing else would show that an outage is over.
            if self.open.is_some() && commands.is_empty() && self.health.is_down.load(Relaxed) {
                self.write(Vec::new(), Vec::new()).await;
            }
            match timeout_at(expire_at, commands.recv()).await {
                Ok(Some(HistoryCommand::Write(events, cancels))) => self.write(events, cancels).await,
                Ok(Some(HistoryCommand::Find(query, result))) if !result.is_closed() => {
                    let (statement, parameters) = query.sql();
                    let found = self.with(async |open| match open {
                        OpenDatabase::Sqlite(sqlite) => sqlite.find(&statement, parameters),
                        OpenDatabase::Postgres(postgres) => postgres.find(&statement, parameters).await,
                    });
                    let _ =
                        result.send(found.await.map(|rows| rows.into_iter().map(JobRecord::from).collect()));
                }
                Ok(Some(HistoryCommand::Count(query, result))) if !result.is_closed() => {
                    let (statement, parameters) = query.count_sql();
                    let counted = self.with(async |open| match open {
                        OpenDatabase::Sqlite(sqlite) => sqlite.count(&statement, parameters),
                        OpenDatabase::Postgres(postgres) => postgres.count(&statement, parameters).await,
                    });
                    let _ = result.send(counted.await);
                }
                Ok(None) => return,
                Ok(Some(HistoryCommand::Find(..) | HistoryCommand::Count(..))) | Err(_) => {}
            }
        }
    }

    async fn write(&mut self, events: Vec<HistoryEvent>, cancels: Vec<HistoryCancel>) {
        let (count, rows) = ((events.len() + cancels.len()) as u64, record::merge(events));
        let written = self.with(async |open| match open {
            OpenDatabase::Sqlite(sqlite) => sqlite.write(&rows, &cancels),
            OpenDatabase::Postgres(postgres) => postgres.write(&rows, &cancels).await,
        });
        if written.await.is_err() {
            self.health.skipped.fetch_add(count, Relaxed);
        } else if self.health.is_down.swap(false, Relaxed) {
            tracing::info!("History works again");
        }
    }

    async fn with<T>(
        &mut self,
        work: impl AsyncFnOnce(&mut OpenDatabase) -> Result<T, DatabaseError>,
    ) -> Result<T, String> {
        if let Some((cause, _)) = self.outage.as_ref().filter(|(_, until)| Instant::now() < *until) {
            return Err(cause.clone());
        }
        let attempt = async {
            let mut open = match (self.open.take(), &self.settings.database) {
                (Some(open), _) => open,
                (None, Database::Sqlite(path)) => OpenDatabase::Sqlite(Sqlite::open(path)?),
                (None, Database::Postgres(url, trust)) => {
                    OpenDatabase::Postgres(Postgres::open(url, trust).await?)
                }
            };
            work(&mut open).await.inspect(|_| self.open = Some(open))
        };
        let done =
            timeout(DATABASE_TIMEOUT, attempt).await.unwrap_or_else(|_| Err("it does not answer".into()));
        done.map_err(|error| {
            let cause = describe(&*error);
            if !self.health.is_down.swap(true, Relaxed) {
                tracing::error!("History is skipping events, and deliveries go on: {cause}");
            }
            self.outage = Some((cause.clone(), Instant::now() + RECONNECT_PAUSE));
            cause
        })
    }
}
