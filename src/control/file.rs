//! The control state in a local SQLite file, which is made when the first change comes.
//!
//! The table `changes` holds what an earlier release knows, in the form that it reads. `revisions` holds
//! the revision of each of those, and the whole entry for the other kinds.

use std::fs::File;
use std::os::unix::fs::{MetadataExt, OpenOptionsExt};
use std::path::{Path, PathBuf};
use std::time::Duration;

use base64::prelude::{BASE64_STANDARD, Engine};
use rusqlite::Connection;

use super::Error;
use super::seal::Sealer;
use crate::core::control::{Change, ControlState, KEEP_CANCELLATIONS, SavedCopy, StateEntry, StateSave};
use crate::core::time::Time;
use crate::{disk, sqlite};

const VERSION: u32 = 1;
const SCHEMA: &str = "
    CREATE TABLE IF NOT EXISTS changes (subject TEXT PRIMARY KEY, until INTEGER NOT NULL, change TEXT NOT NULL)
        STRICT, WITHOUT ROWID;
    CREATE INDEX IF NOT EXISTS changes_by_until ON changes (until);
    CREATE TABLE IF NOT EXISTS revisions
        (subject TEXT PRIMARY KEY, revision INTEGER NOT NULL, change TEXT, is_deletion INTEGER NOT NULL)
        STRICT, WITHOUT ROWID;
    CREATE TABLE IF NOT EXISTS file (id INTEGER NOT NULL, writes INTEGER NOT NULL, had_peers INTEGER NOT NULL) STRICT;
    INSERT INTO file SELECT random(), 0, 0 WHERE NOT EXISTS (SELECT * FROM file);
    PRAGMA user_version = 1;";
const ENTRIES: &str = "
    SELECT changes.change, ifnull(revision, 1) FROM changes LEFT JOIN revisions USING (subject)
    UNION ALL
    SELECT change, revision FROM revisions WHERE change IS NOT NULL AND subject NOT IN (SELECT subject FROM changes)";

type FileError = Box<dyn std::error::Error + Send + Sync>;

/// The file, and its connection once it exists. Every method waits for the disk.
pub struct ControlFile {
    path: PathBuf,
    /// For a copy of the stream, whose destinations are sealed as they are there.
    sealer: Option<Sealer>,
    sql: Option<Connection>,
    /// The file's id and count of writes, and its metadata, as this process last left them.
    left: Option<((i64, i64), FileStamp)>,
    /// The id and the count of the file that this one is to take the place of.
    before: Option<(i64, i64)>,
}

/// The inode, size and time of the file, and the inode of its log.
type FileStamp = (Option<(u64, u64, i64, i64)>, Option<u64>);

fn is_damage(cause: &FileError) -> bool {
    cause.downcast_ref().is_some_and(sqlite::is_damage) || cause.is::<DamagedRow>()
}

impl ControlFile {
    pub fn new(path: &Path, sealer: Option<Sealer>) -> Self {
        Self { path: path.into(), sealer, sql: None, left: None, before: None }
    }

    pub fn path(&self) -> &Path {
        &self.path
    }

    fn unusable(&self, cause: FileError) -> Error {
        let cure = if is_damage(&cause) { ". Stop Harepost, and run `harepost repair`" } else { "" };
        Error::File(format!("{} cannot be used: {cause}{cure}", self.path.display()))
    }

    fn connect(&mut self) -> Result<Connection, FileError> {
        if let Some(sql) = self.sql.take() {
            return Ok(sql);
        }
        // It holds secrets, so it is for its owner alone. Closing a file would end SQLite's locks on it.
        if !self.path.exists() {
            disk::make_folder(self.path.parent().unwrap_or(&self.path))?;
            File::options().create(true).append(true).mode(0o600).open(&self.path)?;
        }
        let sql = sqlite::open(&self.path)?;
        sql.busy_timeout(Duration::from_secs(10))?;
        if sql.pragma_query_value(None, "user_version", |row| row.get::<_, u32>(0))? > VERSION {
            return Err("a newer Harepost wrote it".into());
        }
        sql.execute_batch("PRAGMA journal_mode = WAL; PRAGMA synchronous = FULL")?;
        if !sql.table_exists(None, "file")? {
            sql.execute_batch(&format!("BEGIN IMMEDIATE; {SCHEMA} COMMIT"))?;
        }
        Ok(sql)
    }

    fn stamp(&self) -> FileStamp {
        let file =
            self.path.metadata().ok().map(|file| (file.ino(), file.len(), file.mtime(), file.mtime_nsec()));
        (file, sqlite::log_of(&self.path).metadata().ok().map(|log| log.ino()))
    }

    /// Keeps the connection, and gives whether the file says that there were peers.
    fn keep(&mut self, sql: Connection) -> Result<bool, FileError> {
        let (id, writes, had_peers) =
            sql.query_row("SELECT * FROM file", [], |row| <(i64, i64, bool)>::try_from(row))?;
        (self.left, self.sql) = (Some(((id, writes), self.stamp())), Some(sql));
        Ok(had_peers)
    }

    /// Empty if there is no such file. Also says whether it needs a secret that is on its way out.
    pub fn read(&mut self) -> Result<(SavedCopy, bool), Error> {
        let (mut copy, mut needs_old_secret) = (SavedCopy::default(), false);
        if !self.path.exists() {
            return Ok((copy, false));
        }
        let mut read = || {
            let sql = self.connect()?;
            self.each_entry(&sql, |entry, is_under_first| {
                copy.state.load(&entry);
                needs_old_secret |= !is_under_first;
            })?;
            self.keep(sql).map(|had_peers| copy.had_peers = had_peers)
        };
        read().map(|()| (copy, needs_old_secret)).map_err(|cause| self.unusable(cause))
    }

    fn each_entry(&self, sql: &Connection, mut each: impl FnMut(StateEntry, bool)) -> Result<(), FileError> {
        let mut query = sql.prepare(ENTRIES)?;
        let mut rows = query.query([])?;
        while let Some(row) = rows.next()? {
            let (change, is_under_first) =
                self.open_row(row.get_ref(0)?.as_bytes().unwrap_or_default()).ok_or(DamagedRow)?;
            each(change.at(row.get(1)?), is_under_first);
        }
        Ok(())
    }

    fn open_row(&self, text: &[u8]) -> Option<(Change, bool)> {
        let read = |text: &[u8]| Change::read(str::from_utf8(text).ok()?);
        let Some(sealer) = self.sealer.as_ref().filter(|_| !text.starts_with(b"{")) else {
            return Some((read(text)?, true));
        };
        let mut sealed = BASE64_STANDARD.decode(text).ok()?;
        sealer.open(&mut sealed).ok().and_then(|(text, is_under_first)| Some((read(text)?, is_under_first)))
    }

    pub fn write(&mut self, save: &StateSave) -> Result<(), Error> {
        let mut write = || {
            let mut sql = self.connect()?;
            let transaction = sql.transaction_with_behavior(rusqlite::TransactionBehavior::Immediate)?;
            if save.is_whole {
                transaction.execute_batch("DELETE FROM changes; DELETE FROM revisions")?;
            }
            save.entries.iter().try_for_each(|entry| self.write_entry(&transaction, entry, save.is_whole))?;
            self.before
                .take()
                .map(|before| transaction.execute("UPDATE file SET id = ?, writes = ?", before))
                .transpose()?;
            transaction
                .prepare_cached("UPDATE file SET writes = writes + 1, had_peers = ?")?
                .execute([save.had_peers])?;
            transaction.commit()?;
            self.keep(sql)
        };
        write().map(drop).map_err(|cause| self.unusable(cause))
    }

    fn write_entry(&self, sql: &Connection, entry: &StateEntry, is_whole: bool) -> Result<(), FileError> {
        let (StateEntry { change, revision }, subject) = (entry, entry.change.subject());
        let kept_until = |at| (Time(at) + KEEP_CANCELLATIONS).0;
        let mut insert = sql.prepare_cached("INSERT OR REPLACE INTO changes VALUES (?, ?, ?)")?;
        let text = match (change, &self.sealer) {
            (&Change::Cancel(hash, at, _), _) => {
                insert.execute((subject, kept_until(at), Change::Cancel(hash, at, None).to_json()))?;
                return Ok(());
            }
            (Change::Destination(_, Some(_)) | Change::Unknown(_), Some(sealer)) => BASE64_STANDARD
                .encode(sealer.seal(change.to_json().into(), false).map_err(|_| "sealing failed")?),
            _ => change.to_json(),
        };
        let is_live_setting = change.is_setting() && !change.is_deletion();
        sql.prepare_cached("INSERT OR REPLACE INTO revisions VALUES (?, ?, ?, ?)")?.execute((
            &subject,
            revision,
            (!is_live_setting).then_some(&text),
            change.is_deletion(),
        ))?;
        match *change {
            _ if is_live_setting => insert.execute((subject, i64::MAX, text))?,
            _ if is_whole => 0,
            Change::ForgetCancellations(at) => {
                sql.execute("DELETE FROM changes WHERE until <= ?", [kept_until(at)])?
            }
            Change::ForgetDeletions(at) => {
                sql.execute("DELETE FROM revisions WHERE is_deletion AND revision <= ?", [at])?
            }
            _ => sql.prepare_cached("DELETE FROM changes WHERE subject = ?")?.execute([subject])?,
        };
        Ok(())
    }

    /// Whether the file still has all that was written to it. If not, it must be written whole.
    pub fn is_intact(&mut self) -> bool {
        let Some(((id, writes), stamp)) = self.left.filter(|(_, stamp)| *stamp != self.stamp()) else {
            return true;
        };
        let now = self.stamp();
        let is_same_file = now.1 == stamp.1 && now.0.map(|file| file.0) == stamp.0.map(|file| file.0);
        self.sql.take_if(|_| !is_same_file);
        let found = self.path.exists().then(|| self.connect().and_then(|sql| self.keep(sql)));
        // Another Harepost may have written to it, or written it anew. Whatever else has changed it in place
        // can hide behind the log, which has the count too.
        let least = writes + i64::from(is_same_file);
        let is_same = |((found_id, found_writes), _)| found_id == id && found_writes >= least;
        let is_intact = matches!(found, Some(Ok(_))) && self.left.is_some_and(is_same);
        if !is_intact {
            self.left = Some(((id, writes), stamp));
        }
        is_intact
    }

    /// Moves what is in the file's place out of the way, and gives its new name.
    pub fn set_aside(&mut self, ending: &str) -> Result<Option<PathBuf>, Error> {
        (self.sql, self.before) = (None, self.left.take().map(|(identity, _)| identity).or(self.before));
        sqlite::set_aside(&self.path, ending).map_err(|cause| self.unusable(cause.into()))
    }

    /// Puts what can be read of a damaged file in a new one, which says that more is lost. Gives how many things
    /// are saved, and where the old file is. Nothing if the file is sound.
    pub fn repair(&mut self, now: Time) -> Result<Option<(usize, PathBuf)>, Error> {
        let check = |file: &mut Self| {
            let sql = file.connect()?;
            let verdict: String = sql.query_row("PRAGMA integrity_check(1)", [], |row| row.get(0))?;
            file.each_entry(&sql, |_, _| ()).and(if verdict == "ok" {
                Ok(())
            } else {
                Err(DamagedRow.into())
            })
        };
        match self.path.exists().then(|| check(self)) {
            Some(Err(cause)) if is_damage(&cause) => {}
            checked => return checked.transpose().map(|_| None).map_err(|cause| self.unusable(cause)),
        }
        let mut state = ControlState::default();
        // From both ends, since each reading stops at the damage.
        for order in ["ASC", "DESC"] {
            let mut read = || {
                let sql = sqlite::open(&self.path)?;
                let mut query =
                    sql.prepare(&format!("SELECT change FROM changes ORDER BY subject {order}"))?;
                let mut rows = query.query([])?;
                while let Some(row) = rows.next()? {
                    let change = self.open_row(row.get_ref(0)?.as_bytes().unwrap_or_default());
                    change.into_iter().for_each(|(change, _)| state.load(&change.at(1)));
                }
                Ok::<_, rusqlite::Error>(())
            };
            let _ = read();
        }
        state.load(&Change::Lost(Some(now.0)).at(now.0));
        let old = self.set_aside("damaged")?.unwrap_or_default();
        self.write(&StateSave { entries: state.entries().collect(), is_whole: true, had_peers: false })?;
        Ok(Some((state.size(), old)))
    }

    pub fn remove(mut self) -> Result<(), Error> {
        self.sql = None;
        sqlite::remove(&self.path).map_err(|cause| self.unusable(cause.into()))
    }
}

/// A row that holds no change. The parser's own message can quote a secret.
#[derive(Debug, thiserror::Error)]
#[error("a row is damaged, or was sealed under another SharedSecret")]
struct DamagedRow;
