//! Makes a new file of what can be read of a damaged one, or of one that was deleted while it was open.

use std::collections::BTreeSet;
use std::fmt;
use std::path::{Path, PathBuf};

use rusqlite::types::Value;
use rusqlite::{Connection, OpenFlags, params_from_iter};

use super::file::{self, Db, FILE};
use super::pages::{FoundRow, PageFile};
use super::{Error, ErrorKind, Lock, Settings};
use crate::core::message::Field;
use crate::core::text::Escaped;
use crate::{disk, sqlite};

/// The file that is being made, until it takes the store's place.
const NEW_FILE: &str = "jobs.db.new";
/// A page does not say which table it belongs to, but each has a number of columns of its own. A job from
/// the first version of the format has fewer than the table.
const TABLES: [(&str, &[usize], usize); 4] =
    [("jobs", &[11, 20], 20), ("dead", &[9], 9), ("keys", &[5], 5), ("marks", &[3], 3)];
/// The tables of jobs and dead letters, each with an index of all its rows and its column `fields`.
const LISTED: [(&str, &str, usize); 2] = [("jobs", "jobs_by_ready", 8), ("dead", "dead_by_died", 6)];

/// What a repair has saved, and what it could not read.
#[derive(Default)]
pub struct RepairReport {
    /// The jobs, and the dead letters.
    pub saved: [usize; 2],
    /// Whether each is a dead letter, its row, and its id if that could be read.
    pub lost: Vec<(bool, i64, Option<String>)>,
    /// Whether more may be lost than is listed.
    pub is_unsure: bool,
    pub damaged_pages: BTreeSet<u32>,
    /// Where the old file is now, unless it was empty.
    pub old_file: Option<PathBuf>,
}

/// For `harepost repair`. Nothing if the store is sound.
pub fn repair_if_damaged(settings: &Settings) -> Result<Option<RepairReport>, Error> {
    Db::require(&settings.path)?;
    let _lock = Lock::take(&settings.path)?;
    let check = |db: Db| {
        let verdict = db.sql.query_row("PRAGMA integrity_check(1)", [], |row| row.get::<_, String>(0));
        verdict.map(|verdict| verdict == "ok").map_err(|error| db.error(error))
    };
    match Db::open_locked(&settings.path).and_then(check) {
        Ok(true) => Ok(None),
        Err(error) if !error.is_damage() => Err(error),
        _ => repair(&settings.path, None, true).map(Some),
    }
}

/// Puts a sound file in the place of a damaged one, whose connection it closes. Unless it is `sure` that this
/// is a store, it leaves alone a file in which it finds nothing. The caller holds the folder's lock.
pub fn repair(folder: &Path, open: Option<Db>, is_sure: bool) -> Result<RepairReport, Error> {
    let (path, new) = (folder.join(FILE), folder.join(NEW_FILE));
    let repair = || {
        // Keeps a command from adding a job to the old file meanwhile.
        open.as_ref().map(|db| db.sql.execute_batch("BEGIN IMMEDIATE"));
        let (pages, mut report) = (PageFile::open(&path)?, RepairReport::default());
        sqlite::remove(&new)?;
        let mut sql = file::create(&new)?;
        let transaction = sql.transaction()?;
        transaction.execute_batch(super::marks::SCHEMA)?;
        report.damaged_pages = pages.scan(|row| report.copy(row, &transaction))?;
        report.list_missing(&path, &transaction);
        transaction.commit()?;
        sql.close().map_err(|(_, error)| error)?;
        if !is_sure && report.saved == [0, 0] && report.lost.is_empty() && report.is_unsure {
            return Err(ErrorKind::Unreadable);
        }
        report.old_file = install(folder, "damaged")?;
        drop((open, pages));
        Ok(report)
    };
    let repaired = repair().inspect_err(|_| _ = sqlite::remove(&new));
    repaired.map_err(|problem| Error { path: folder.into(), problem })
}

/// Writes out a database whose file has lost its name, and gives where anything that had taken its place is now.
pub fn rescue(db: &Db) -> Result<Option<PathBuf>, Error> {
    let new = db.folder().join(NEW_FILE);
    let rescue = || {
        disk::make_folder(db.folder())?;
        sqlite::remove(&new)?;
        db.sql.execute("VACUUM INTO CAST(? AS TEXT)", [new.as_os_str().as_encoded_bytes()])?;
        install(db.folder(), "replaced")
    };
    rescue().inspect_err(|_| _ = sqlite::remove(&new)).map_err(|problem| db.error(problem))
}

fn install(folder: &Path, ending_of_old: &str) -> Result<Option<PathBuf>, ErrorKind> {
    let (path, new) = (folder.join(FILE), folder.join(NEW_FILE));
    std::fs::File::open(&new)?.sync_all()?;
    let old = sqlite::set_aside(&path, ending_of_old)?;
    std::fs::rename(new, &path)?;
    disk::sync_folder_of(&path)?;
    Ok(old)
}

/// For a folder with no store: completes an `install` that a crash has cut short.
pub fn finish_install(folder: &Path) -> std::io::Result<()> {
    let (path, new) = (folder.join(FILE), folder.join(NEW_FILE));
    if new.exists() { sqlite::remove(&path).and_then(|()| std::fs::rename(new, path)) } else { Ok(()) }
}

impl RepairReport {
    /// Says whether it was a row of the store, be it whole or not.
    fn copy(
        &mut self,
        FoundRow { key, columns, mut values, is_whole }: FoundRow,
        sql: &Connection,
    ) -> Result<bool, ErrorKind> {
        let table = TABLES.iter().find(|(_, counts, _)| counts.contains(&columns));
        // The first column of the others is the row's key, which a record leaves empty.
        let has_key = values.first() == Some(&Value::Null);
        let Some(&(table, _, width)) = table.filter(|(table, ..)| has_key != (*table == "marks")) else {
            return keep_sequence(&values, sql).map(|()| is_whole && [2, 5].contains(&columns));
        };
        let listed = LISTED.iter().position(|(name, ..)| *name == table);
        let id = listed.and_then(|listed| id_in(values.get(LISTED[listed].2)?));
        values.resize(width, Value::Null);
        values[0] = if has_key { Value::Integer(key) } else { values[0].clone() };
        let mut insert =
            sql.prepare_cached(&format!("INSERT INTO {table} VALUES ({})", vec!["?"; width].join(", ")))?;
        match (is_whole.then(|| insert.execute(params_from_iter(values))), listed) {
            (Some(Err(error)), _)
                if error.sqlite_error_code() != Some(rusqlite::ErrorCode::ConstraintViolation) =>
            {
                return Err(error.into());
            }
            (Some(Ok(_)), Some(listed)) => self.saved[listed] += 1,
            (_, Some(listed)) => self.lost.push((listed == 1, key, id)),
            (_, None) => {}
        }
        Ok(true)
    }

    /// Lists the rows of which nothing was found, as far as the old file's indexes know them.
    fn list_missing(&mut self, old: &Path, new: &Connection) {
        let old = Connection::open_with_flags(old, OpenFlags::SQLITE_OPEN_READ_ONLY);
        for (number, (table, index, _)) in LISTED.into_iter().enumerate() {
            let known = BTreeSet::from_iter(
                self.lost.iter().filter(|lost| lost.0 == (number == 1)).map(|lost| lost.1),
            );
            let mut list = |old: &Connection| {
                let mut has = new.prepare(&format!("SELECT 1 FROM {table} WHERE key = ?"))?;
                for key in old
                    .prepare(&format!("SELECT key FROM {table} INDEXED BY {index}"))?
                    .query_map([], |row| row.get(0))?
                {
                    let key: i64 = key?;
                    self.lost.extend((!known.contains(&key) && !has.exists([key])?).then_some((
                        number == 1,
                        key,
                        None,
                    )));
                }
                Ok::<_, rusqlite::Error>(())
            };
            let is_listed = old.as_ref().is_ok_and(|old| list(old).is_ok());
            self.is_unsure |= !is_listed;
        }
    }

    /// One line for each job and dead letter that is lost.
    pub fn losses(&self) -> impl Iterator<Item = String> {
        self.lost.iter().map(|(is_dead, row, id)| {
            let kind = if *is_dead { "dead letter" } else { "job" };
            match id {
                Some(id) => format!("Lost: the {kind} {} in row {row}", Escaped(id)),
                None => format!("Lost: the {kind} in row {row}, whose id cannot be read"),
            }
        })
    }
}

/// A dead letter's key is never used twice, not even that of one which is lost.
fn keep_sequence(values: &[Value], sql: &Connection) -> Result<(), ErrorKind> {
    if let [Value::Text(table), Value::Integer(last)] = values
        && table == "dead"
    {
        sql.execute("UPDATE sqlite_sequence SET seq = max(seq, ?) WHERE name = 'dead'", [last])?;
        sql.execute("INSERT INTO sqlite_sequence SELECT 'dead', ? WHERE changes() = 0", [last])?;
    }
    Ok(())
}

fn id_in(fields: &Value) -> Option<String> {
    let Value::Text(fields) = fields else { return None };
    Some(serde_json::from_str::<serde_json::Value>(fields).ok()?[Field::MessageId.name()].as_str()?.into())
}

impl fmt::Display for RepairReport {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let ([jobs, dead], pages) = (self.saved, self.damaged_pages.len());
        write!(f, "{jobs} jobs and {dead} dead letters are saved")?;
        match (self.lost.len(), self.is_unsure) {
            (0, true) => write!(f, ". The damage hides how many are lost.")?,
            (lost, true) => {
                write!(f, ", and {lost} are lost. The damage also hides whether there were more.")?
            }
            (lost, false) => write!(f, ", and {lost} are lost.")?,
        }
        if let Some(first) = self.damaged_pages.first() {
            write!(f, " Damaged pages: {pages}, from page {first} on.")?;
        }
        self.old_file.iter().try_for_each(|old| write!(f, " The old file is kept as {}", old.display()))
    }
}

#[cfg(test)]
mod tests {
    use std::os::unix::fs::FileExt;

    use super::super::pages::PAGE;
    use super::*;

    const ROWS: &str = "SELECT key, length(payload) || fields FROM jobs UNION SELECT -key, length(payload) || fields FROM dead";

    fn rows(db: &Db) -> BTreeSet<(i64, String)> {
        db.sql
            .prepare(ROWS)
            .unwrap()
            .query_map([], |row| row.try_into())
            .unwrap()
            .map(Result::unwrap)
            .collect()
    }

    /// A store with small and large jobs and dead letters, and with free pages that still hold deleted ones.
    fn filled(folder: &Path, jobs: usize) -> Db {
        let db = Db::open_locked(folder).unwrap();
        let fill = format!(
            "WITH RECURSIVE n(i) AS (SELECT 1 UNION ALL SELECT i + 1 FROM n WHERE i < {jobs})
             INSERT INTO jobs (ready, fields, payload)
                 SELECT i, json_object('message_id', 'j' || i), randomblob(iif(i % 40, 300 + i % 7, 20000)) FROM n;
             INSERT INTO dead SELECT NULL, -key, 'id', 'expired', 1, '', fields, source, payload FROM jobs WHERE key % 5 = 0;
             DELETE FROM jobs WHERE key BETWEEN 100 AND 200"
        );
        db.sql.execute_batch(&fill).unwrap();
        super::super::marks::store_id(&db).unwrap();
        db
    }

    #[test]
    fn whichever_page_is_damaged_only_its_rows_are_lost_and_each_is_listed() {
        let folder = tempfile::tempdir().unwrap();
        let (path, before) = (folder.path().join(FILE), rows(&filled(folder.path(), 400)));
        let (sound, mut random) = (std::fs::read(&path).unwrap(), fastrand::Rng::with_seed(1));
        let settings = Settings {
            path: folder.path().into(),
            window: 1,
            window_bytes: 1,
            keep_dead: Default::default(),
        };
        assert!(repair_if_damaged(&settings).unwrap().is_none());
        for page in 0..sound.len() / PAGE {
            let mut damaged = sound.clone();
            match page % 3 {
                0 => random.fill(&mut damaged[page * PAGE..][..PAGE]),
                kind => damaged[page * PAGE..][..PAGE].fill(0xa5 * (kind as u8 - 1)),
            }
            std::fs::write(&path, &damaged).unwrap();
            let report = repair(folder.path(), None, false).unwrap();
            assert!(std::fs::read(report.old_file.as_ref().unwrap()).unwrap() == damaged);
            sqlite::remove(report.old_file.as_ref().unwrap()).unwrap();
            assert!(repair_if_damaged(&settings).unwrap().is_none());
            let after = rows(&Db::open_locked(folder.path()).unwrap());
            let lost = BTreeSet::from_iter(before.difference(&after).map(|(key, _)| *key));
            let listed = BTreeSet::from_iter(
                report.lost.iter().map(|&(is_dead, key, _)| if is_dead { -key } else { key }),
            );
            assert!(
                after.is_subset(&before) && lost.len() <= PAGE / 300 && lost == listed,
                "page {page}: {report}"
            );
        }
    }

    #[test]
    fn what_is_only_in_the_log_is_saved_and_so_is_what_lies_beyond_a_damaged_map() {
        let folder = tempfile::tempdir().unwrap();
        let db = filled(folder.path(), 6000);
        db.sql.execute_batch("PRAGMA wal_checkpoint(TRUNCATE); DELETE FROM dead WHERE key > 1190").unwrap();
        let (before, file) =
            (rows(&db), std::fs::File::options().write(true).open(folder.path().join(FILE)).unwrap());
        [1, 821].into_iter().for_each(|page| file.write_all_at(&[0xa5; PAGE], page * PAGE as u64).unwrap());
        assert_eq!(repair(folder.path(), Some(db), true).unwrap().lost, []);
        let db = Db::open_locked(folder.path()).unwrap();
        assert!(rows(&db) == before);
        assert_eq!(db.sql.query_row("SELECT seq FROM sqlite_sequence", [], |row| row.get(0)), Ok(1200));
    }

    #[test]
    fn no_bytes_make_the_reader_panic() {
        let folder = tempfile::tempdir().unwrap();
        drop(filled(folder.path(), 60));
        let (path, mut random) = (folder.path().join(FILE), fastrand::Rng::with_seed(2));
        let sound = std::fs::read(&path).unwrap();
        for _ in 0..300 {
            let mut damaged = sound.clone();
            (0..300)
                .for_each(|_| damaged[random.usize(..sound.len())] = random.u8(..) | (0x80 * random.u8(..2)));
            std::fs::write(&path, &damaged).unwrap();
            let mut found = 0;
            PageFile::open(&path)
                .unwrap()
                .scan(|_| Ok::<_, ()>(std::mem::replace(&mut found, 1) < 2))
                .unwrap();
            assert_eq!(found, 1);
        }
    }
}
