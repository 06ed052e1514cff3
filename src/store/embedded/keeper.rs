//! Keeps the running store's file in place and sound: writes it out again if it is deleted, and repairs it
//! if it is damaged.

use std::path::Path;
use std::time::{Duration, Instant};

use super::file::Lock;
use super::repair::{self, RepairReport};
use super::{Db, Error, marks};
use crate::warnings::{Skip, WarningKind, Warnings};

/// A repair reads the whole file, so one that has not helped is not tried again at once.
const REPAIR_PAUSE: Duration = Duration::from_secs(30);
const RESCUE_PAUSE: Duration = Duration::from_secs(1);
/// So many lost jobs are named in the log.
const MAX_LOGGED: usize = 1000;

/// Holds the folder's lock, and the warnings about the file. Those stand until the next start.
pub struct FileKeeper {
    lock: Lock,
    not_before: Instant,
    warnings: Warnings,
}

impl FileKeeper {
    /// Opens the store for the service, and does some `first` work on it.
    pub fn open<T>(folder: &Path, first: impl Fn(&Db) -> Result<T, Error>) -> Result<(Self, Db, T), Error> {
        let keeper =
            Self { lock: Lock::take(folder)?, not_before: Instant::now(), warnings: Warnings::default() };
        let open = || {
            let db = Db::open_locked(folder)?;
            let (id, done) = (marks::store_id(&db)?, first(&db)?);
            Ok::<_, Error>((db, id, done))
        };
        let (opened, is_repaired) = match open() {
            Err(error) if error.is_damage() => {
                keeper.report(&error, &repair::repair(folder, None, false)?);
                (open(), true)
            }
            opened => (opened, false),
        };
        let (db, id, done) = opened?;
        if keeper.lock.replace_store_id(id).map_err(|error| db.error(error))?.is_some_and(|last| last != id)
            && !is_repaired
        {
            let detail = format!(
                "{} is not the file that was here at the last start: that was deleted, emptied or replaced, and its \
                 jobs and dead letters are not delivered. If it can be found, stop Harepost and put it back",
                db.file().display()
            );
            keeper.warnings.raise(WarningKind::StoreLost, "jobs.db", detail);
        }
        Ok((keeper, db, done))
    }

    /// Makes sure that all that is committed will be found at the next start.
    pub fn keep_in_place(&mut self, db: &mut Db) -> Result<(), Error> {
        if db.is_in_place()? {
            return Ok(());
        }
        if self.has_failed() {
            return Err(db.error(super::ErrorKind::Missing));
        }
        let folder = db.folder().to_owned();
        let rescued = self.lock.renew(&folder).and_then(|()| repair::rescue(db));
        self.not_before = Instant::now() + if rescued.is_ok() { Duration::ZERO } else { RESCUE_PAUSE };
        let found = rescued?.map(|found| format!(". What was in its place is now {}", found.display()));
        self.reopen(db, &folder)?;
        let detail = format!(
            "{} was deleted or replaced while Harepost ran, and has been written out again with all its jobs. Find \
             what has done that{}",
            db.file().display(),
            found.unwrap_or_default()
        );
        crate::warnings::report_restored("jobs.db", detail);
        Ok(())
    }

    /// Repairs the file after this error. Says whether it has.
    pub fn repair(&mut self, db: &mut Db, error: &Error) -> bool {
        if !error.is_damage() || self.has_failed() {
            return false;
        }
        let folder = db.folder().to_owned();
        let repaired = repair::repair(&folder, db.take(), true);
        let reopened = self.reopen(db, &folder);
        match repaired.inspect(|report| self.report(error, report)).and(reopened) {
            Ok(()) => true,
            Err(failure) => {
                self.not_before = Instant::now() + REPAIR_PAUSE;
                tracing::error!(
                    "The repair has failed, and will be tried again. It needs room for a second file. {failure}"
                );
                false
            }
        }
    }

    /// Whether a repair or a rescue has failed, and is yet to be tried again.
    pub fn has_failed(&self) -> bool {
        Instant::now() < self.not_before
    }

    fn reopen(&mut self, db: &mut Db, folder: &Path) -> Result<(), Error> {
        drop(db.take());
        *db = Db::open_locked(folder)?;
        self.lock.replace_store_id(marks::store_id(db)?).map(drop).map_err(|error| db.error(error))
    }

    fn report(&self, error: &Error, report: &RepairReport) {
        Skip::DamagedJob.count(report.lost.len());
        report.losses().take(MAX_LOGGED).for_each(|line| tracing::error!("{line}"));
        self.warnings.clear(WarningKind::StoreLost, "damage");
        self.warnings.raise(
            WarningKind::StoreLost,
            "damage",
            format_args!(
                "The store in {} was damaged, so check its disk. It has been repaired: {report}",
                error.path.display()
            ),
        );
    }
}
