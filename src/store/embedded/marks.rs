//! The table `marks`, by which the loss of the control state shows. An earlier release passes it over.

use rusqlite::OptionalExtension;

use super::{Db, Error};
use crate::core::control::{Revision, StateId};

const SCHEMA: &str = "CREATE TABLE IF NOT EXISTS marks (name TEXT PRIMARY KEY, id INTEGER NOT NULL, revision INTEGER NOT NULL) STRICT";

pub fn state_mark(db: &Db) -> Result<Option<(StateId, Revision)>, Error> {
    let read = || match db.sql.table_exists(None, "marks")? {
        true => {
            let query = "SELECT id, revision FROM marks WHERE name = 'state'";
            db.sql.query_row(query, [], |row| <(StateId, Revision)>::try_from(row)).optional()
        }
        false => Ok(None),
    };
    read().map_err(|error| db.error(error))
}

pub fn mark_state(db: &Db, id: StateId, latest: Revision) -> Result<(), Error> {
    db.commit(true, |sql| {
        sql.execute_batch(SCHEMA)?;
        sql.execute("INSERT OR REPLACE INTO marks VALUES ('state', ?, ?)", (id, latest)).map(drop)
    })
}

pub fn clear_state_mark(db: &Db) -> Result<(), Error> {
    db.commit(true, |sql| sql.execute_batch(&format!("{SCHEMA}; DELETE FROM marks WHERE name = 'state'")))
}
