//! The control state in a local SQLite file, which is made when the first change comes.

use std::fs::{DirBuilder, File};
use std::os::unix::fs::{DirBuilderExt, OpenOptionsExt};
use std::path::{Path, PathBuf};
use std::time::Duration;

use rusqlite::Connection;

use super::Error;
use super::state::{Change, ControlState};
use crate::clock;

const VERSION: u32 = 1;
const SCHEMA: &str = "
    CREATE TABLE IF NOT EXISTS changes (subject TEXT PRIMARY KEY, until INTEGER NOT NULL, change TEXT NOT NULL)
        STRICT, WITHOUT ROWID;
    CREATE INDEX IF NOT EXISTS changes_by_until ON changes (until);
    PRAGMA user_version = 1;";

type FileError = Box<dyn std::error::Error + Send + Sync>;

/// The file, and its connection once it has been written to.
pub struct ControlFile {
    path: PathBuf,
    sql: Option<Connection>,
}

fn unusable(path: &Path, cause: impl std::fmt::Display) -> Error {
    Error::File(format!("{} cannot be used: {cause}", path.display()))
}

fn connect(path: &Path) -> Result<Connection, FileError> {
    let sql = Connection::open(path)?;
    sql.busy_timeout(Duration::from_secs(10))?;
    if sql.pragma_query_value(None, "user_version", |row| row.get::<_, u32>(0))? > VERSION {
        return Err("a newer Harepost wrote it".into());
    }
    sql.execute_batch(&format!("PRAGMA journal_mode = WAL; PRAGMA synchronous = FULL; {SCHEMA}"))?;
    Ok(sql)
}

impl ControlFile {
    pub fn new(path: &Path) -> Self {
        Self { path: path.into(), sql: None }
    }

    /// Nothing if there is no such file.
    pub fn read(&self) -> Result<Option<ControlState>, Error> {
        let read = || {
            let (sql, mut state) = (connect(&self.path)?, ControlState::default());
            let mut query = sql.prepare("SELECT change FROM changes WHERE +until > ?")?;
            let mut rows = query.query([clock::time().0])?;
            while let Some(row) = rows.next()? {
                // The parser's own message can quote a secret.
                state.apply(serde_json::from_str(row.get_ref(0)?.as_str()?).map_err(|_| "a row is damaged")?);
            }
            Ok::<_, FileError>(state)
        };
        self.path.exists().then(read).transpose().map_err(|cause| unusable(&self.path, cause))
    }

    /// Writes on another thread, since syncing can take long.
    pub async fn write(&mut self, changes: &[Change]) -> Result<(), Error> {
        let row = |change: &Change| {
            let stored = match change {
                Change::Cancel(hash, at, _) => serde_json::to_string(&Change::Cancel(*hash, *at, None)),
                _ => serde_json::to_string(change),
            };
            (change.subject(), change.kept_until().map_or(0, |until| until.0), stored.unwrap_or_default())
        };
        let (rows, path, kept): (Vec<_>, _, _) =
            (changes.iter().map(row).collect(), self.path.clone(), self.sql.take());
        let write = move || {
            let mut sql = kept.map_or_else(|| create(&path), Ok)?;
            let transaction = sql.transaction()?;
            for row in rows {
                transaction
                    .prepare_cached("INSERT OR REPLACE INTO changes VALUES (?, ?, ?)")?
                    .execute(row)?;
            }
            transaction.prepare_cached("DELETE FROM changes WHERE until <= ?")?.execute([clock::time().0])?;
            transaction.commit()?;
            Ok::<_, FileError>(sql)
        };
        let written = tokio::task::spawn_blocking(write).await.unwrap_or_else(|error| Err(error.into()));
        self.sql = Some(written.map_err(|cause| unusable(&self.path, cause))?);
        Ok(())
    }

    pub fn remove(self) -> Result<(), Error> {
        std::fs::remove_file(&self.path).map_err(|cause| unusable(&self.path, cause))
    }
}

/// It holds secrets, so it is for its owner alone.
fn create(path: &Path) -> Result<Connection, FileError> {
    DirBuilder::new().recursive(true).mode(0o700).create(path.parent().unwrap_or(path))?;
    File::options().create(true).append(true).mode(0o600).open(path)?;
    connect(path)
}
