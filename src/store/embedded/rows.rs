//! Between the tables and jobs.

use std::collections::HashMap;

use rusqlite::{Connection, Result, Row, params};
use serde_json::{Map, Value as Json};

use super::order::{self, BEHIND, OrderedRow};
use crate::core::hold::HoldKey;
use crate::core::job::Progress;
use crate::core::message::{Field, FieldValue, Message};
use crate::core::order::Order;
use crate::core::scheduler::LONGEST_STORED_WAIT;
use crate::core::store::{DeadLetterMeta, Disposition, Entry, EntryState, Wait};
use crate::core::text::clip;
use crate::core::time::Time;
use crate::store::read_source_info;

const MAX_ERROR: usize = 1024;
/// The `ready` of a job that goes ahead of those in line.
const FIRST: i64 = 0;
pub const JOB: &str = "SELECT key, fields, source, payload, attempts, error, since, due, replayed, late, held, retried, generation, \
    destination, ordering_key, joined, latest, superseded FROM jobs";
pub const DEAD: &str = "SELECT key, fields, source, payload, attempts, error, id, reason, died FROM dead";

/// A row of either table. `T` is a job's progress, or what is known of a dead letter.
pub struct DecodedRow<T> {
    pub key: i64,
    pub message: Message,
    /// Set if the row is damaged.
    pub decode_error: Option<String>,
    pub state: T,
    pub ordered: Option<Box<OrderedRow>>,
    /// For a job that `Recall::All` has brought: how many more have its hold key.
    pub held_behind: usize,
}

/// The rows that it supersedes are added to `superseded`.
pub fn insert(sql: &Connection, entry: &Entry, now: Time, superseded: &mut Vec<i64>) -> Result<()> {
    let (Entry { message, state, .. }, placement) = (entry, entry.placement.as_deref());
    let in_line = if entry.goes_first { FIRST } else { now.0 };
    let ready =
        placement.map_or(Ok(in_line), |placement| order::prepare_join(sql, placement, now, superseded))?;
    let (fields, payload) = (write_fields(&message.fields), &entry.payload()[..]);
    let source = message.source_info.as_ref().and_then(|source_info| serde_json::to_string(source_info).ok());
    match state {
        // Every job here has an id of its own.
        EntryState::Job(Progress {
            attempts,
            since,
            due,
            replayed,
            late,
            last_error,
            held,
            retried,
            generation,
            webhook_id: _,
        }) => sql
            .prepare_cached(
                "INSERT INTO jobs VALUES (NULL, ?, ?, ?, ?, ?, ?, ?, ?, ?, ?, ?, ?, ?, ?, ?, ?, ?, NULL, ?)",
            )?
            .execute(params![
                ready,
                attempts,
                millis(*since),
                millis(*due),
                replayed,
                late,
                last_error,
                fields,
                source,
                payload,
                held.map(|held| held.0),
                millis(*retried),
                millis(*generation),
                placement.map(|placement| &placement.key.destination),
                placement.map(|placement| &placement.key.key),
                placement.map(|_| now.0),
                placement.map(|placement| placement.order == Order::Latest),
                placement.map(|_| message.id())
            ]),
        EntryState::Dead(DeadLetterMeta { id, reason, attempts, error, died }) => {
            sql.prepare_cached("INSERT INTO dead VALUES (NULL, ?, ?, ?, ?, ?, ?, ?, ?)")?.execute(params![
                died.unwrap_or(now).0,
                id,
                reason,
                attempts,
                clip(error, MAX_ERROR),
                fields,
                source,
                payload
            ])
        }
    }
    .map(drop)
}

pub fn settle(
    sql: &Connection,
    key: i64,
    disposition: &Disposition,
    now: Time,
    superseded: &mut Vec<i64>,
) -> Result<()> {
    match disposition {
        Disposition::ChangeKey(change) => return order::change_key(sql, key, change, now, superseded),
        Disposition::Wait(Wait { until, progress, .. }) => {
            let error = progress.last_error.as_deref().map(|error| clip(error, MAX_ERROR));
            let values = params![
                (now + LONGEST_STORED_WAIT).min(*until).0,
                progress.attempts,
                millis(progress.since),
                millis(progress.due),
                progress.late,
                error,
                progress.held.map(|held| held.0),
                millis(progress.generation),
                key
            ];
            let update = "UPDATE jobs SET ready = iif(superseded, ready, ?), attempts = ?, since = ?, due = ?, late = ?, \
                          error = ?, held = ?, generation = ? WHERE key = ?";
            return sql.prepare_cached(update)?.execute(values).map(drop);
        }
        Disposition::Dead(letter) => {
            let values = params![
                now.0,
                letter.id,
                letter.reason.name(),
                letter.attempts,
                clip(&letter.error, MAX_ERROR),
                key
            ];
            let bury = "INSERT INTO dead SELECT NULL, ?, ?, ?, ?, ?, fields, source, payload FROM jobs WHERE key = ?";
            sql.prepare_cached(bury)?.execute(values)?;
        }
        Disposition::Delivered | Disposition::Cancelled | Disposition::Superseded => {}
    }
    sql.prepare_cached("DELETE FROM jobs WHERE key = ?")?.execute([key]).map(drop)
}

/// The first jobs that are ready by then and not leased: `count` at most, and none once they have `bytes`.
pub fn ready(
    sql: &Connection,
    by: Time,
    leased: &HashMap<i64, usize>,
    count: usize,
    bytes: usize,
) -> Result<Vec<DecodedRow<Progress>>> {
    // The index alone answers this, so skipping the leased ones is cheap, and handing out writes nothing.
    let mut keys = sql.prepare_cached("SELECT key FROM jobs WHERE ready <= ? ORDER BY ready, key")?;
    read_free(sql, keys.query_map([by.0], |row| row.get(0))?, leased, count, bytes)
}

/// The same for the jobs in these rows.
pub fn read_free(
    sql: &Connection,
    keys: impl Iterator<Item = Result<i64>>,
    leased: &HashMap<i64, usize>,
    count: usize,
    mut bytes: usize,
) -> Result<Vec<DecodedRow<Progress>>> {
    let mut one = sql.prepare_cached(&format!("{JOB} WHERE key = ?"))?;
    let free = keys.filter(|key| !key.as_ref().is_ok_and(|key| leased.contains_key(key))).take(count);
    let mut jobs = Vec::new();
    for key in free {
        if bytes == 0 {
            break;
        }
        let found = one.query_row([key?], job)?;
        bytes = bytes.saturating_sub(found.message.payload.len());
        jobs.push(found);
    }
    Ok(jobs)
}

/// When the newest job came, if it has not waited since.
pub fn last_admitted(sql: &Connection) -> Result<Time> {
    let newest = "SELECT ifnull(max(iif(ready = ?, joined, ready)), 0) FROM jobs \
                  WHERE key = (SELECT key FROM jobs WHERE +ready > ? ORDER BY key DESC LIMIT 1) AND due IS NULL";
    sql.query_row(newest, [BEHIND, FIRST], |row| row.get(0).map(Time))
}

/// Makes ready now what was ready at a later time, unless the job has a time of its own.
pub fn pull_back(sql: &Connection, from: Time, now: Time) -> Result<()> {
    sql.execute(
        "UPDATE jobs SET ready = ?1 WHERE ready > ?1 AND ready <= ?2 AND due IS NULL",
        [now.0, from.0],
    )
    .map(drop)
}

pub fn job(row: &Row) -> Result<DecodedRow<Progress>> {
    let time = |column| row.get::<_, Option<i64>>(column).map(|millis| millis.map(Time));
    let progress = Progress {
        attempts: attempts(row),
        last_error: row.get(5)?,
        since: time(6)?,
        due: time(7)?,
        replayed: row.get(8)?,
        late: row.get(9)?,
        held: row.get::<_, Option<i64>>(10)?.map(HoldKey),
        retried: time(11)?,
        generation: time(12)?,
        webhook_id: None,
    };
    Ok(DecodedRow { ordered: order::read(row, 13)?, ..found(row, progress)? })
}

pub fn dead(row: &Row) -> Result<DecodedRow<DeadLetterMeta>> {
    found(
        row,
        DeadLetterMeta {
            attempts: attempts(row),
            error: row.get(5)?,
            id: row.get(6)?,
            reason: row.get(7)?,
            died: Some(Time(row.get(8)?)),
        },
    )
}

fn attempts(row: &Row) -> u32 {
    row.get(4).unwrap_or(0)
}

fn found<T>(row: &Row, state: T) -> Result<DecodedRow<T>> {
    let text = |column| {
        row.get_ref(column).map(|value| value.as_bytes_or_null().ok().flatten().map(String::from_utf8_lossy))
    };
    let fields = read_fields(&text(1)?.unwrap_or_default());
    let source_info = text(2)?.map(|note| read_source_info(&note)).transpose();
    let decode_error = fields.as_ref().err().or(source_info.as_ref().err()).cloned();
    let message = Message {
        payload: row.get::<_, Vec<u8>>(3)?.into(),
        fields: fields.unwrap_or_default(),
        source_info: source_info.unwrap_or_default(),
        ..Message::default()
    };
    Ok(DecodedRow { key: row.get(0)?, message, decode_error, state, ordered: None, held_behind: 0 })
}

fn millis(time: Option<Time>) -> Option<i64> {
    time.map(|time| time.0)
}

fn write_fields(fields: &[(Field, FieldValue)]) -> String {
    let json = |value: &FieldValue| match value {
        FieldValue::Text(text) => Json::from(text.as_str()),
        FieldValue::Integer(number) => Json::from(*number),
        FieldValue::Float(number) => Json::from(*number),
        FieldValue::Other => Json::Null,
    };
    fields.iter().map(|(field, value)| (field.name(), json(value))).collect::<Json>().to_string()
}

fn read_fields(text: &str) -> Result<Vec<(Field, FieldValue)>, String> {
    let fields: Map<_, _> = serde_json::from_str(text).map_err(|_| "The stored fields are damaged")?;
    let value = |json| match json {
        Json::String(text) => FieldValue::Text(text),
        json => json
            .as_i64()
            .map(FieldValue::Integer)
            .or(json.as_f64().map(FieldValue::Float))
            .unwrap_or(FieldValue::Other),
    };
    Ok(fields.into_iter().filter_map(|(name, json)| Some((Field::named(&name)?, value(json)))).collect())
}
