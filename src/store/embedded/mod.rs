//! The store in a local SQLite file, for one copy of Harepost with no broker.

use std::path::PathBuf;
use std::time::Duration;

use crate::clock;
use crate::core::store::Entry;

mod dead;
mod file;
mod rows;
mod serve;
mod worker;

pub use dead::DeadLetters;
pub(super) use dead::Table;
pub(super) use file::{Db, Lock};
pub use serve::Opened;

#[derive(Clone, Debug, PartialEq)]
pub struct Settings {
    /// A folder.
    pub path: PathBuf,
    /// The most jobs handed out unsettled.
    pub window: usize,
    pub keep_dead: Duration,
}

#[derive(Debug, thiserror::Error)]
#[error("The store in {} {problem}", .path.display())]
pub struct Error {
    path: PathBuf,
    problem: Problem,
}

#[derive(Debug, thiserror::Error)]
enum Problem {
    #[error("is in use by another Harepost. Stop that one, or give this one its own [Store] Path")]
    InUse,
    #[error("was written by a newer Harepost (format {0}), and is left untouched")]
    Newer(u32),
    #[error("is not Harepost's, and is left untouched")]
    Foreign,
    #[error("does not exist")]
    Missing,
    #[error("is on a disk that is nearly full")]
    Full,
    #[error("cannot be used: {0}")]
    Io(#[from] std::io::Error),
    #[error("cannot be used: {0}")]
    Sql(#[from] rusqlite::Error),
}

pub fn admit(settings: &Settings, entries: &[Entry]) -> Result<(), Error> {
    let db = Db::open(&settings.path)?;
    db.make_room(entries)?;
    db.commit(true, |sql| entries.iter().try_for_each(|entry| rows::insert(sql, entry, clock::time())))
}

pub fn count(settings: &Settings) -> Result<super::Counts, Error> {
    let db = Db::open(&settings.path)?;
    let query = "SELECT (SELECT count(*) FROM jobs WHERE ready <= ?), (SELECT count(*) FROM jobs), (SELECT count(*) FROM dead)";
    let counts = db.sql.query_row(query, [clock::time().0], |row| <(i64, i64, i64)>::try_from(row));
    let (due, all, dead) = counts.map_err(|error| db.error(error))?;
    Ok(super::Counts { backlog: due as u64, waiting: (all - due) as u64, dead: dead as u64 })
}
