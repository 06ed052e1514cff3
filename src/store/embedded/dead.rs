//! Reading a table page by page: for dead letters, and for moving a store.

use rusqlite::Row;

use super::rows::{self, DecodedRow};
use super::{Db, Error, Settings};
use crate::clock;
use crate::core::store::{Entry, EntryState};
use crate::core::time::Time;
use crate::store::DeadLetter;

const PAGE_ROWS: usize = 500;
const PAGE_BYTES: usize = 16 << 20;

/// One of the two tables that hold messages.
#[derive(Clone, Copy)]
pub enum Table {
    Jobs,
    Dead,
}

/// Reads the dead letters of the embedded store, page by page.
pub struct EmbeddedDeadReader {
    db: Db,
    /// The keys that are still to be read: above the first, up to the second.
    range: (i64, i64),
    unread: u64,
}

impl Table {
    fn name(self) -> &'static str {
        if matches!(self, Self::Jobs) { "jobs" } else { "dead" }
    }
}

impl Db {
    /// The number of rows, and the last key.
    pub(in crate::store) fn size(&self, table: Table) -> Result<(u64, i64), Error> {
        let query = format!("SELECT count(*), ifnull(max(key), 0) FROM {}", table.name());
        let size = self.sql.query_row(&query, [], |row| Ok((row.get::<_, i64>(0)? as u64, row.get(1)?)));
        size.map_err(|error| self.error(error))
    }

    pub(super) fn page<T>(
        &self,
        select: &str,
        range: (i64, i64),
        read: fn(&Row) -> rusqlite::Result<DecodedRow<T>>,
    ) -> Result<Vec<DecodedRow<T>>, Error> {
        let page = || {
            let mut query =
                self.sql.prepare_cached(&format!("{select} WHERE key > ? AND key <= ? ORDER BY key"))?;
            let (mut page, mut bytes, mut rows) = (Vec::new(), 0, query.query(range)?);
            while let Some(row) = rows.next()?.filter(|_| page.len() < PAGE_ROWS && bytes < PAGE_BYTES) {
                let found = read(row)?;
                bytes += found.message.payload.len();
                page.push(found);
            }
            Ok(page)
        };
        page().map_err(|error: rusqlite::Error| self.error(error))
    }

    /// The next few rows after a key, each with its error if it is damaged.
    pub(in crate::store) fn entries(
        &self,
        table: Table,
        after: i64,
    ) -> Result<Vec<(i64, Entry, Option<String>)>, Error> {
        fn convert<T>(
            page: Vec<DecodedRow<T>>,
            state: fn(T) -> EntryState,
        ) -> Vec<(i64, Entry, Option<String>)> {
            let convert = |found: DecodedRow<T>| {
                let placement = found.ordered.map(|ordered| Box::new(ordered.membership.placement));
                (
                    found.key,
                    Entry { placement, ..Entry::new(found.message, state(found.state)) },
                    found.decode_error,
                )
            };
            page.into_iter().map(convert).collect()
        }
        Ok(match table {
            Table::Jobs => convert(self.page(rows::JOB, (after, i64::MAX), rows::job)?, EntryState::Job),
            Table::Dead => convert(self.page(rows::DEAD, (after, i64::MAX), rows::dead)?, EntryState::Dead),
        })
    }

    pub(in crate::store) fn delete(
        &self,
        table: Table,
        mut keys: impl Iterator<Item = i64>,
    ) -> Result<(), Error> {
        let delete = format!("DELETE FROM {} WHERE key = ?", table.name());
        self.commit(true, |sql| {
            keys.try_for_each(|key| sql.prepare_cached(&delete)?.execute([key]).map(drop))
        })?;
        self.reclaim(false)
    }
}

impl EmbeddedDeadReader {
    pub fn open(settings: &Settings) -> Result<Self, Error> {
        let db = Db::open(&settings.path)?;
        let (unread, last) = db.size(Table::Dead)?;
        Ok(Self { db, range: (0, last), unread })
    }

    pub fn unread(&self) -> u64 {
        self.unread
    }

    pub fn skip_to(&mut self, key: u64) {
        self.range.0 = key.try_into().unwrap_or(i64::MAX);
    }

    pub fn next_page(&mut self) -> Result<Vec<DeadLetter>, Error> {
        let page = self.db.page(rows::DEAD, self.range, rows::dead)?;
        self.range.0 = page.last().map_or(self.range.1, |last| last.key);
        self.unread = self.unread.saturating_sub(page.len() as u64);
        Ok(page
            .into_iter()
            .map(|found| DeadLetter {
                message: found.message,
                meta: found.state,
                key: found.key as u64,
                fingerprint: found.key as u64,
            })
            .collect())
    }

    pub fn remove(&self, letters: &[DeadLetter]) -> Result<(), Error> {
        self.db.delete(Table::Dead, letters.iter().map(|letter| letter.key as i64))
    }

    pub fn replace(&self, chosen: &[(DeadLetter, Entry)]) -> Result<(), Error> {
        self.db.commit(true, |sql| {
            for (letter, entry) in chosen {
                // Another reader may have been quicker.
                if sql.prepare_cached("DELETE FROM dead WHERE key = ?")?.execute([letter.key as i64])? > 0 {
                    rows::insert(sql, entry, clock::time(), &mut Vec::new())?;
                }
            }
            Ok(())
        })
    }

    pub fn replay(&self, letters: &[(DeadLetter, Option<Time>)]) -> Result<(), Error> {
        let revive = "INSERT INTO jobs (ready, generation, replayed, fields, source, payload) \
                      SELECT ?, ?, 1, fields, source, payload FROM dead WHERE key = ?";
        self.db.commit(true, |sql| {
            letters.iter().try_for_each(|(letter, generation)| {
                let key = letter.key as i64;
                sql.prepare_cached(revive)?.execute((clock::time().0, generation.map(|at| at.0), key))?;
                sql.prepare_cached("DELETE FROM dead WHERE key = ?")?.execute([key]).map(drop)
            })
        })
    }
}
