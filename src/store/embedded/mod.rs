//! The store in a local SQLite file, for one copy of Harepost with no broker.
//!
//! One thread, the `Worker`, owns the database while the service runs. The delivery thread sends it new
//! jobs and settlements as a `WorkerCommand`, and gets the jobs that are due as a `WorkerEvent`. All
//! that gathers during one commit shares the next.
//!
//! A source is answered once its jobs are synced to the disk. Handing out a job writes nothing: the
//! worker only remembers its key, so after a crash every job that was not settled is handed out again.
//!
//! Commands, and the API's counts and dead letters, open the file by themselves. The lock file keeps out
//! only a second service.

use std::path::PathBuf;
use std::time::Duration;

use crate::clock;
use crate::core::control::IdHash;
use crate::core::store::Entry;
use crate::core::time::Time;

mod cancelled;
mod dead;
mod file;
mod keeper;
pub(super) mod marks;
mod order;
mod pages;
mod recaller;
mod repair;
mod retry;
mod rows;
mod serve;
mod worker;

pub use dead::EmbeddedDeadReader;
pub(super) use dead::Table;
pub(super) use file::{Db, Lock};
pub use repair::repair_if_damaged;
pub(super) use retry::retry;
pub use serve::OpenEmbeddedStore;

/// The folder and limits of the embedded store.
#[derive(Clone, Debug, PartialEq)]
pub struct Settings {
    /// A folder.
    pub path: PathBuf,
    /// The most jobs handed out unsettled.
    pub window: usize,
    /// No further job is handed out while the unsettled ones have this many bytes.
    pub window_bytes: usize,
    pub keep_dead: Duration,
}

/// A failure of the embedded store, with its folder.
#[derive(Debug, thiserror::Error)]
#[error("The store in {} {problem}", .path.display())]
pub struct Error {
    path: PathBuf,
    problem: ErrorKind,
}

#[derive(Debug, thiserror::Error)]
enum ErrorKind {
    #[error("is in use by another Harepost. Stop that one, or give this one its own [Store] Path")]
    InUse,
    #[error("was written by a newer Harepost (format {0}), and is left untouched")]
    Newer(u32),
    #[error("is not Harepost's, and is left untouched")]
    Foreign,
    #[error("does not exist")]
    Missing,
    #[error("has a file that was emptied")]
    Emptied,
    #[error(
        "has a file in which no job can be found, and is left untouched. `harepost repair` puts an empty one in its place"
    )]
    Unreadable,
    #[error("has had its file replaced just now, so the job may not be stored")]
    Replaced,
    #[error("is on a disk that is nearly full")]
    Full,
    #[error("cannot be used: {0}")]
    Io(#[from] std::io::Error),
    #[error("cannot be used: {0}{cure}", cure = if crate::sqlite::is_damage(.0) { ". Stop Harepost, and run `harepost repair`" } else { "" })]
    Sql(#[from] rusqlite::Error),
}

impl Error {
    /// Whether only a repair can help.
    fn is_damage(&self) -> bool {
        match &self.problem {
            ErrorKind::Sql(error) => crate::sqlite::is_damage(error),
            other => matches!(other, ErrorKind::Emptied),
        }
    }
}

pub fn admit(settings: &Settings, entries: &[Entry]) -> Result<(), Error> {
    let db = Db::open(&settings.path)?;
    db.check_space(file::space_for(entries))?;
    db.commit(true, |sql| {
        entries.iter().try_for_each(|entry| rows::insert(sql, entry, clock::time(), &mut Vec::new()))
    })?;
    if db.is_in_place()? { Ok(()) } else { Err(db.error(ErrorKind::Replaced)) }
}

pub fn count(settings: &Settings) -> Result<super::Depths, Error> {
    let db = Db::open(&settings.path)?;
    let query = "SELECT (SELECT count(*) FROM jobs WHERE ready <= ?), (SELECT count(*) FROM jobs), (SELECT count(*) FROM dead)";
    let counts = db.sql.query_row(query, [clock::time().0], |row| <(i64, i64, i64)>::try_from(row));
    let (due, all, dead) = counts.map_err(|error| db.error(error))?;
    Ok(super::Depths { backlog: due as u64, waiting: (all - due) as u64, dead: dead as u64 })
}

/// Has the cancelled jobs handed out now. Gives the time up to which no cancellation has a job left, if any has.
pub async fn wake_cancelled(
    settings: &Settings,
    cancellations: foldhash::HashMap<IdHash, Time>,
    now: Time,
) -> Result<Option<Time>, Error> {
    in_background(settings, move |db| cancelled::wake_cancelled(db, &cancellations, now)).await
}

/// Does some work on a connection and a thread of its own.
pub(super) async fn in_background<T: Send + 'static>(
    settings: &Settings,
    work: impl FnOnce(&Db) -> Result<T, Error> + Send + 'static,
) -> Result<T, Error> {
    let path = settings.path.clone();
    crate::disk::on_disk(move || work(&Db::open(&path)?)).await
}
