//! The table `marks`, by which the loss of the control state, or of the store itself, shows. An earlier release passes it over.

use rusqlite::OptionalExtension;

use super::{Db, Error};
use crate::core::control::{Revision, StateId};

pub(super) const SCHEMA: &str = "CREATE TABLE IF NOT EXISTS marks (name TEXT PRIMARY KEY, id INTEGER NOT NULL, revision INTEGER NOT NULL) STRICT";

/// The random number that tells this store from any other. It is drawn when it is first asked for.
pub(super) fn store_id(db: &Db) -> Result<u32, Error> {
    if let Some((id, _)) = read(db, "store")? {
        return Ok(id);
    }
    let id = fastrand::u32(..);
    write(db, "store", id, 0).map(|()| id)
}

pub fn state_mark(db: &Db) -> Result<Option<(StateId, Revision)>, Error> {
    read(db, "state")
}

pub fn mark_state(db: &Db, id: StateId, latest: Revision) -> Result<(), Error> {
    write(db, "state", id, latest)
}

fn read(db: &Db, name: &str) -> Result<Option<(u32, Revision)>, Error> {
    let read = || match db.sql.table_exists(None, "marks")? {
        true => {
            let query = "SELECT id, revision FROM marks WHERE name = ?";
            db.sql.query_row(query, [name], |row| <(u32, Revision)>::try_from(row)).optional()
        }
        false => Ok(None),
    };
    read().map_err(|error| db.error(error))
}

fn write(db: &Db, name: &str, id: u32, revision: Revision) -> Result<(), Error> {
    db.commit(true, |sql| {
        sql.execute_batch(SCHEMA)?;
        sql.execute("INSERT OR REPLACE INTO marks VALUES (?, ?, ?)", (name, id, revision)).map(drop)
    })
}

pub fn clear_state_mark(db: &Db) -> Result<(), Error> {
    db.commit(true, |sql| sql.execute_batch(&format!("{SCHEMA}; DELETE FROM marks WHERE name = 'state'")))
}
