//! The table of duplicate keys, which both stores keep in SQLite.

use rusqlite::{Connection, OptionalExtension, Result};

use crate::core::duplicate::{DuplicateKey, KeptAnswer, KeyHash};
use crate::core::store::WriteError;
use crate::core::time::Time;
use crate::warnings::Skip;

pub const SCHEMA: &str = include_str!("keys.sql");
pub const MAX_KEYS: i64 = 10_000_000;
const EXPIRY_STEP: i64 = 100_000;

/// What a write with this key is told, if the key is known.
pub fn find(sql: &Connection, hash: &KeyHash, now: Time) -> Result<Option<WriteError>> {
    let mut query = sql.prepare_cached("SELECT request, answer FROM keys WHERE hash = ? AND until > ?")?;
    let found = query
        .query_row((hash, now.0), |row| <(Option<KeyHash>, Option<Vec<u8>>)>::try_from(row))
        .optional()?;
    Ok(found.map(|(request, answer)| match request.zip(answer) {
        Some((request, body)) => WriteError::Repeated(KeptAnswer { request, body: body.into() }),
        None => WriteError::Duplicate,
    }))
}

pub fn record(sql: &Connection, DuplicateKey { hash, until, answer }: &DuplicateKey) -> Result<()> {
    let (request, body) = answer.as_ref().map(|answer| (answer.request, &answer.body[..])).unzip();
    sql.prepare_cached("INSERT OR REPLACE INTO keys VALUES (NULL, ?, ?, ?, ?)")?
        .execute((hash, until.0, request, body))
        .map(drop)
}

/// Forgets the keys whose time is over, and any that `most` newer ones have followed.
pub fn expire(sql: &Connection, now: Time, most: i64) -> Result<()> {
    let expired = "DELETE FROM keys WHERE number IN (SELECT number FROM keys WHERE until <= ? LIMIT ?)";
    sql.prepare_cached(expired)?.execute([now.0, EXPIRY_STEP])?;
    let early = sql
        .prepare_cached("DELETE FROM keys WHERE number <= (SELECT max(number) FROM keys) - ?")?
        .execute([most])?;
    let text =
        format_args!("Only the last {most} duplicate keys are kept, so some are forgotten before their time");
    Skip::DuplicateKey.record(early, text);
    Ok(())
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn keys_are_forgotten_at_their_time_or_beyond_the_bound() {
        let sql = Connection::open_in_memory().unwrap();
        sql.execute_batch(SCHEMA).unwrap();
        for (number, until) in [(0, 9), (1, 5), (2, 9), (3, 9)] {
            record(&sql, &DuplicateKey { hash: [number; 16], until: Time(until), answer: None }).unwrap();
        }
        let known = || [0, 1, 2, 3, 4].map(|number| find(&sql, &[number; 16], Time(5)).unwrap().is_some());
        assert_eq!(known(), [true, false, true, true, false]);
        expire(&sql, Time(5), 3).unwrap();
        assert_eq!(known(), [false, false, true, true, false]);
    }
}
