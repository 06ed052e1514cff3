//! Finds the jobs that have been cancelled, so that they end now and their cancellations can be forgotten.

use foldhash::HashMap;

use super::order::BEHIND;
use super::{Db, Error};
use crate::core::control::IdHash;
use crate::core::time::Time;

const IDS: &str =
    "SELECT key, iif(json_valid(fields), CAST(fields ->> 'message_id' AS TEXT), NULL) FROM jobs";
/// So many jobs are made ready in one commit, since the service's writes wait meanwhile.
const WAKE_STEP: usize = 200;

/// Makes the cancelled jobs ready. Gives the time up to which no cancellation has a job left, if any has.
pub fn wake_cancelled(
    db: &Db,
    cancellations: &HashMap<IdHash, Time>,
    now: Time,
) -> Result<Option<Time>, Error> {
    let (mut cancelled, mut earliest) = (Vec::new(), None::<Time>);
    let mut find = || {
        let (mut ids, mut generation) =
            (db.sql.prepare(IDS)?, db.sql.prepare("SELECT generation FROM jobs WHERE key = ?")?);
        let mut rows = ids.query([])?;
        while let Some(row) = rows.next()? {
            // A row with no id is damaged, and ends as a dead letter.
            let (key, id): (i64, _) = (row.get(0)?, row.get_ref(1)?.as_str().ok());
            let Some(&at) = id.and_then(|id| cancellations.get(&IdHash::of(id))) else { continue };
            if generation.query_row([key], |row| row.get::<_, Option<i64>>(0))? < Some(at.0) {
                cancelled.push(key);
                earliest = Some(earliest.map_or(at, |earliest| earliest.min(at)));
            }
        }
        Ok::<_, rusqlite::Error>(())
    };
    find().map_err(|error| db.error(error))?;
    for keys in cancelled.chunks(WAKE_STEP) {
        db.commit(false, |sql| {
            let mut wake = sql
                .prepare_cached("UPDATE jobs SET ready = ?1 WHERE key = ?2 AND ready > ?1 AND ready < ?3")?;
            keys.iter().try_for_each(|key| wake.execute((now.0, key, BEHIND)).map(drop))
        })?;
    }
    Ok(earliest.map(|earliest| Time(earliest.0 - 1)))
}
