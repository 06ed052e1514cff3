//! History in a local file.

use std::os::unix::fs::OpenOptionsExt;
use std::path::{Path, PathBuf};
use std::time::Duration;

use rusqlite::{Connection, params, params_from_iter};

use super::query::{self, ADD_DETAILS, CANCEL, EXPIRE, HAS_DETAILS, READ_VERSION, SCHEMA, VERSION};
use super::record::{HistoryCancel, HistoryRow};
use super::writer::{DatabaseError, MAX_ATTEMPTS_TEXT, newer};

/// More than the embedded store leaves, so that history never crowds out jobs.
const RESERVE: u64 = 256 << 20;

/// An open connection to the history in SQLite.
pub struct Sqlite {
    sql: Connection,
    path: PathBuf,
    upsert: String,
}

impl Sqlite {
    pub fn open(path: &Path) -> Result<Self, DatabaseError> {
        if let Some(folder) = path.parent() {
            crate::disk::make_folder(folder)?;
        }
        // It holds requests, and its folder may be open to others.
        if !path.exists() {
            std::fs::File::options().create(true).append(true).mode(0o600).open(path)?;
        }
        let sql = crate::sqlite::open(path)?;
        sql.busy_timeout(Duration::from_secs(2))?;
        match sql.query_row(READ_VERSION, [], |row| row.get(0)) {
            Ok(version) if version > VERSION => return Err(newer(version)),
            _ => sql.execute_batch("PRAGMA auto_vacuum = INCREMENTAL; PRAGMA journal_mode = WAL")?,
        }
        sql.execute_batch("PRAGMA synchronous = NORMAL; PRAGMA wal_autocheckpoint = 4000; PRAGMA journal_size_limit = 33554432")?;
        sql.execute_batch(&format!("BEGIN IMMEDIATE; {SCHEMA}"))?;
        let missing = if sql.prepare(HAS_DETAILS).is_ok() { "" } else { ADD_DETAILS };
        sql.execute_batch(&format!("{missing} COMMIT"))?;
        let upsert = query::upsert("VALUES (?, ?, ?, ?, ?, ?, ?, ?, ?, ?, ?, ?, ?)", |text| {
            format!("substr({text}, -{MAX_ATTEMPTS_TEXT})")
        });
        Ok(Self { sql, path: path.into(), upsert })
    }

    pub fn write(&mut self, rows: &[HistoryRow], cancels: &[HistoryCancel]) -> Result<(), DatabaseError> {
        let disk = rustix::fs::statvfs(&self.path)?;
        if disk.f_bavail.saturating_mul(disk.f_frsize)
            < RESERVE.min(disk.f_blocks.saturating_mul(disk.f_frsize) / 2)
        {
            return Err("its disk is nearly full".into());
        }
        let transaction = self.sql.transaction_with_behavior(rusqlite::TransactionBehavior::Immediate)?;
        let mut upsert = transaction.prepare_cached(&self.upsert)?;
        for row @ HistoryRow { id, source, host, state, error, updated, attempts, message_id, .. } in rows {
            let HistoryRow { destination, path, status, request, wait, .. } = row;
            upsert.execute((
                id,
                source,
                host,
                state,
                error,
                updated,
                attempts,
                message_id,
                destination,
                path,
                status,
                request,
                wait,
            ))?;
        }
        drop(upsert);
        for HistoryCancel { id, spared, at } in cancels {
            transaction.prepare_cached(CANCEL)?.execute(params![at.0, id, spared])?;
        }
        Ok(transaction.commit()?)
    }

    pub fn find(&self, statement: &str, parameters: Vec<String>) -> Result<Vec<HistoryRow>, DatabaseError> {
        let mut statement = self.sql.prepare(statement)?;
        let rows = statement.query_map(params_from_iter(parameters), |row| {
            let (
                id,
                source,
                host,
                state,
                error,
                updated,
                attempts,
                message_id,
                destination,
                path,
                status,
                request,
                wait,
            ) = row.try_into()?;
            Ok(HistoryRow {
                id,
                source,
                host,
                state,
                error,
                updated,
                attempts,
                message_id,
                destination,
                path,
                status,
                request,
                wait,
            })
        })?;
        Ok(rows.collect::<Result<_, _>>()?)
    }

    pub fn count(
        &self,
        statement: &str,
        parameters: Vec<String>,
    ) -> Result<Vec<(String, i64)>, DatabaseError> {
        let mut statement = self.sql.prepare(statement)?;
        let rows = statement.query_map(params_from_iter(parameters), |row| row.try_into())?;
        Ok(rows.collect::<Result<_, _>>()?)
    }

    pub fn expire(&self, before: i64) -> Result<u64, DatabaseError> {
        let count = self.sql.execute(EXPIRE, [before])?;
        if count > 0 {
            self.sql.pragma(None, "incremental_vacuum", 2000, |_| Ok(()))?;
        }
        Ok(count as u64)
    }
}
