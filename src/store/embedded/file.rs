//! The database file: opening it, its schema, and its space on the disk.

use std::fs::{File, TryLockError};
use std::os::unix::fs::{FileExt, MetadataExt};
use std::path::{Path, PathBuf};
use std::time::Duration;

use rusqlite::{Connection, OpenFlags, Transaction, TransactionBehavior};

use super::{Error, ErrorKind};
use crate::core::store::Entry;
use crate::disk::make_folder;
use crate::sqlite;

pub(super) const FILE: &str = "jobs.db";
const APPLICATION_ID: u32 = u32::from_be_bytes(*b"Hare");
/// Each takes the schema to the next version. What a release wrote must stay readable, so
/// these are only ever added to.
const MIGRATIONS: [&str; 2] =
    [include_str!("v1.sql"), concat!(include_str!("v2.sql"), include_str!("../keys.sql"))];

/// How long to wait for another process's write.
const BUSY_TIMEOUT: Duration = Duration::from_secs(10);
const PAGE: u64 = super::pages::PAGE as u64;
/// How long a command waits for a service that is putting the file in place.
const INSTALL_WAIT: Duration = Duration::from_secs(2);
/// New jobs leave this much of the disk, since finishing the old ones needs space too. Their
/// callbacks may use half of it.
const RESERVE: u64 = 32 << 20;
/// Free pages up to this are kept for the next jobs.
const SPARE_PAGES: u32 = 256;
/// Each page that is given back passes through the log first, so a larger step may not fit on a full disk.
const RECLAIM_STEP: u32 = 128;
/// The most pages that are given back at a time, since writes wait meanwhile.
const MAX_RECLAIMED: u32 = 4096;

/// An open connection to the store's SQLite file.
pub struct Db {
    pub(super) sql: Connection,
    path: PathBuf,
    /// The inodes of the file and of its log, when it was opened.
    inodes: [Option<u64>; 2],
}

/// The lock file that the one process which hands out jobs holds. The system lets go of it however that
/// ends. It has the id of the store that was last served from its folder.
pub struct Lock(File);

/// The bytes of the disk that each kind of write may still take.
#[derive(Default)]
pub(super) struct FreeSpace {
    pub for_jobs: u64,
    pub for_callbacks: u64,
    pub for_settlements: u64,
}

/// Each byte of a row is written to the log first, and then to the file.
pub(super) fn space_for_row(size: usize) -> u64 {
    2 * (size as u64 + 512)
}

pub(super) fn space_for(entries: &[Entry]) -> u64 {
    entries.iter().map(|entry| space_for_row(entry.size())).sum()
}

fn inodes(folder: &Path) -> [Option<u64>; 2] {
    let file = folder.join(FILE);
    [&file, &sqlite::log_of(&file)].map(|path| path.metadata().ok().map(|found| found.ino()))
}

/// Opens the file, which is made or brought up to date if need be.
pub(super) fn create(file: &Path) -> Result<Connection, ErrorKind> {
    let mut sql = sqlite::open(file)?;
    migrate(&mut sql, &MIGRATIONS)?;
    Ok(sql)
}

impl Lock {
    pub fn is_taken(path: &Path) -> Option<bool> {
        match File::open(path.join("lock")).map(|file| file.try_lock_shared()) {
            Ok(Ok(())) => Some(false),
            Ok(Err(TryLockError::WouldBlock)) => Some(true),
            Err(error) if error.kind() == std::io::ErrorKind::NotFound => Some(false),
            _ => None,
        }
    }

    pub fn take(path: &Path) -> Result<Self, Error> {
        let take = || {
            make_folder(path)?;
            let file = File::options()
                .create(true)
                .read(true)
                .write(true)
                .truncate(false)
                .open(path.join("lock"))?;
            // `is_taken` holds it for a moment.
            let try_again = |_| {
                std::thread::sleep(Duration::from_millis(100));
                file.try_lock()
            };
            match file.try_lock().or_else(try_again) {
                Ok(()) => Ok(Self(file)),
                Err(TryLockError::WouldBlock) => Err(ErrorKind::InUse),
                Err(TryLockError::Error(error)) => Err(error.into()),
            }
        };
        take().map_err(|problem| Error { path: path.into(), problem })
    }

    /// Takes the lock anew if its file has been deleted.
    pub(super) fn renew(&mut self, path: &Path) -> Result<(), Error> {
        let inode = |file: std::io::Result<std::fs::Metadata>| file.ok().map(|file| file.ino());
        if inode(self.0.metadata()) != inode(path.join("lock").metadata()) {
            *self = Self::take(path)?;
        }
        Ok(())
    }

    /// Gives the id that it had before.
    pub(super) fn replace_store_id(&self, id: u32) -> std::io::Result<Option<u32>> {
        let mut text = [0; 8];
        let before = self.0.read_exact_at(&mut text, 0).ok();
        let before = before.and_then(|()| u32::from_str_radix(str::from_utf8(&text).ok()?, 16).ok());
        if before != Some(id) {
            self.0.write_all_at(format!("{id:08x}\n").as_bytes(), 0)?;
            self.0.sync_all()?;
        }
        Ok(before)
    }
}

impl Db {
    /// For all but the service. It makes no file in the place of one that a service has open.
    pub fn open(path: &Path) -> Result<Self, Error> {
        let began = std::time::Instant::now();
        while !path.join(FILE).exists() && Lock::is_taken(path) == Some(true) {
            if began.elapsed() > INSTALL_WAIT {
                return Err(Error { path: path.into(), problem: ErrorKind::Missing });
            }
            std::thread::sleep(Duration::from_millis(10));
        }
        Self::open_locked(path)
    }

    pub(super) fn open_locked(path: &Path) -> Result<Self, Error> {
        let open = || {
            make_folder(path)?;
            sqlite::choose_temporary_folder(path);
            let file = path.join(FILE);
            if file.exists() {
                // Read-only, since even closing a writable connection can change the file.
                version(&Connection::open_with_flags(&file, OpenFlags::SQLITE_OPEN_READ_ONLY)?)?;
            } else {
                super::repair::finish_install(path)?;
            }
            let sql = create(&file)?;
            // A new file gets its log when it is first read.
            version(&sql)?;
            Ok(Self { sql, path: path.into(), inodes: inodes(path) })
        };
        open().map_err(|problem| Error { path: path.into(), problem })
    }

    pub(super) fn folder(&self) -> &Path {
        &self.path
    }

    pub(super) fn file(&self) -> PathBuf {
        self.path.join(FILE)
    }

    /// Whether the folder still has the file that is open, and its log.
    pub(super) fn is_in_place(&self) -> Result<bool, Error> {
        let is_in_place = inodes(&self.path) == self.inodes;
        match is_in_place && self.file().metadata().is_ok_and(|file| file.len() < PAGE) {
            true => Err(self.error(ErrorKind::Emptied)),
            false => Ok(is_in_place),
        }
    }

    /// Takes the connection, and leaves one on which all fails.
    pub(super) fn take(&mut self) -> Option<Self> {
        let sql = std::mem::replace(&mut self.sql, Connection::open_in_memory().ok()?);
        Some(Self { sql, path: self.path.clone(), inodes: self.inodes })
    }

    pub fn require(path: &Path) -> Result<(), Error> {
        if path.join(FILE).exists() {
            Ok(())
        } else {
            Err(Error { path: path.into(), problem: ErrorKind::Missing })
        }
    }

    pub(super) fn error(&self, problem: impl Into<ErrorKind>) -> Error {
        Error { path: self.path.clone(), problem: problem.into() }
    }

    /// Does some work in one transaction. Unless it is `durable`, a power cut can undo it, though never
    /// a part of it.
    pub(super) fn commit(
        &self,
        durable: bool,
        work: impl FnOnce(&Connection) -> rusqlite::Result<()>,
    ) -> Result<(), Error> {
        let commit = || {
            self.sql.pragma_update(None, "synchronous", if durable { "FULL" } else { "NORMAL" })?;
            let transaction = Transaction::new_unchecked(&self.sql, TransactionBehavior::Immediate)?;
            work(&transaction)?;
            transaction.commit()
        };
        commit().map_err(|error| self.error(error))
    }

    pub(super) fn space(&self) -> Result<FreeSpace, Error> {
        let disk =
            rustix::fs::statvfs(&self.path).map_err(|error| self.error(std::io::Error::from(error)))?;
        let (free, total) =
            (disk.f_bavail.saturating_mul(disk.f_frsize), disk.f_blocks.saturating_mul(disk.f_frsize));
        let reserve = RESERVE.min(total / 3);
        // Some file systems do not tell their size.
        let beyond = |kept| if total == 0 { u64::MAX } else { free.saturating_sub(kept) };
        Ok(FreeSpace {
            for_jobs: beyond(reserve),
            for_callbacks: beyond(reserve / 2),
            for_settlements: beyond(0),
        })
    }

    /// The bytes by which the file must grow to take in what is in the log. If the log takes those too,
    /// it can never be emptied.
    pub(super) fn pending_growth(&self) -> Result<u64, Error> {
        let pages = self.sql.pragma_query_value(None, "page_count", |row| row.get::<_, u32>(0));
        let file = std::fs::metadata(self.path.join(FILE)).map_err(|error| self.error(error))?;
        Ok((u64::from(pages.map_err(|error| self.error(error))?) * PAGE).saturating_sub(file.len()))
    }

    pub(super) fn check_space(&self, needed: u64) -> Result<(), Error> {
        if needed > self.space()?.for_jobs { Err(self.error(ErrorKind::Full)) } else { Ok(()) }
    }

    /// Gives some free pages back to the disk. `urgent` also gives back the log's.
    pub(super) fn reclaim(&self, urgent: bool) -> Result<(), Error> {
        let checkpoint = |mode| self.sql.pragma(None, "wal_checkpoint", mode, |_| Ok(()));
        // Before each step too, since a write that failed has left the log as large as the disk allowed.
        let make_room = || if urgent { checkpoint("TRUNCATE") } else { Ok(()) };
        let reclaim = || {
            let free: u32 = self.sql.pragma_query_value(None, "freelist_count", |row| row.get(0))?;
            let surplus = free.saturating_sub(if urgent { 0 } else { SPARE_PAGES }).min(MAX_RECLAIMED);
            make_room()?;
            for done in (0..surplus).step_by(RECLAIM_STEP as usize) {
                // It frees one page for each row that is read.
                self.sql.pragma(None, "incremental_vacuum", RECLAIM_STEP.min(surplus - done), |_| Ok(()))?;
                make_room()?;
            }
            if surplus > 0 && !urgent { checkpoint("PASSIVE") } else { Ok(()) }
        };
        reclaim().map_err(|error: rusqlite::Error| self.error(error))
    }
}

fn version(sql: &Connection) -> Result<usize, ErrorKind> {
    sql.busy_timeout(BUSY_TIMEOUT)?;
    let query =
        "SELECT *, (SELECT count(*) FROM sqlite_schema) FROM pragma_application_id, pragma_user_version";
    match sql.query_row(query, [], |row| <(u32, u32, u32)>::try_from(row))? {
        (0, 0, 0) => Ok(0),
        (APPLICATION_ID, version, _) if version as usize > MIGRATIONS.len() => Err(ErrorKind::Newer(version)),
        (APPLICATION_ID, version, _) => Ok(version as usize),
        _ => Err(ErrorKind::Foreign),
    }
}

fn migrate(sql: &mut Connection, migrations: &[&str]) -> Result<(), ErrorKind> {
    if version(sql)? < migrations.len() {
        sql.execute_batch(&format!("PRAGMA page_size = {PAGE}; PRAGMA auto_vacuum = INCREMENTAL"))?;
        let transaction = sql.transaction_with_behavior(TransactionBehavior::Immediate)?;
        // Another process may have been quicker.
        for migration in &migrations[version(&transaction)?..] {
            transaction.execute_batch(migration)?;
        }
        transaction.pragma_update(None, "application_id", APPLICATION_ID)?;
        transaction.pragma_update(None, "user_version", migrations.len() as u32)?;
        transaction.commit()?;
    }
    // Switching to the log does not wait for others as a write does.
    let began = std::time::Instant::now();
    while let Err(error) = sql.pragma_update(None, "journal_mode", "WAL") {
        if error.sqlite_error_code() != Some(rusqlite::ErrorCode::DatabaseBusy)
            || began.elapsed() > BUSY_TIMEOUT
        {
            return Err(error.into());
        }
        std::thread::sleep(Duration::from_millis(5));
    }
    // On macOS a plain fsync leaves the data in the drive's cache.
    Ok(sql.execute_batch("PRAGMA journal_size_limit = 8388608; PRAGMA fullfsync = ON")?)
}

#[cfg(test)]
mod tests {
    use super::*;

    fn with_a_job() -> Connection {
        let mut sql = Connection::open_in_memory().unwrap();
        migrate(&mut sql, &MIGRATIONS).unwrap();
        sql.execute("INSERT INTO jobs (ready, fields, payload) VALUES (1, '{}', x'00')", []).unwrap();
        sql
    }

    #[test]
    fn a_later_migration_runs_alone_and_keeps_the_jobs() {
        let mut sql = with_a_job();
        migrate(&mut sql, &[&MIGRATIONS[..], &["ALTER TABLE jobs ADD later INTEGER DEFAULT 7"]].concat())
            .unwrap();
        assert_eq!(sql.query_row("SELECT later FROM jobs", [], |row| row.get(0)), Ok(7));
        assert!(matches!(version(&sql), Err(ErrorKind::Newer(_))));
    }

    #[test]
    fn a_migration_that_fails_changes_nothing() {
        let mut sql = with_a_job();
        assert!(migrate(&mut sql, &[&MIGRATIONS[..], &["DELETE FROM jobs; nonsense"]].concat()).is_err());
        assert_eq!(sql.query_row("SELECT count(*) FROM jobs", [], |row| row.get(0)), Ok(1));
        assert_eq!(version(&sql).unwrap(), MIGRATIONS.len());
    }
}
