//! Between the tables of `v1.sql` and jobs.

use std::collections::HashSet;

use rusqlite::{Connection, Result, Row, params};
use serde_json::{Map, Value as Json};

use crate::core::job::Progress;
use crate::core::message::{Field, Message, Value};
use crate::core::store::{Entry, Epitaph, Fate, State, Wait};
use crate::core::text::clip;
use crate::core::time::Time;
use crate::store::read_provenance;

const MAX_ERROR: usize = 1024;
pub const JOB: &str =
    "SELECT key, fields, source, payload, attempts, error, since, due, replayed, late FROM jobs";
pub const DEAD: &str = "SELECT key, fields, source, payload, attempts, error, id, reason, died FROM dead";

pub struct Found<T> {
    pub key: i64,
    pub message: Message,
    /// Set if the row is damaged.
    pub flaw: Option<String>,
    pub state: T,
}

pub fn insert(sql: &Connection, Entry { message, state }: &Entry, now: Time) -> Result<()> {
    let (fields, payload) = (write_fields(&message.fields), &message.payload[..]);
    let source = message.provenance.as_ref().and_then(|provenance| serde_json::to_string(provenance).ok());
    match state {
        // Every job here has an id of its own.
        State::Job(Progress { attempts, since, due, replayed, late, last_error, webhook_id: _ }) => sql
            .prepare_cached("INSERT INTO jobs VALUES (NULL, ?, ?, ?, ?, ?, ?, ?, ?, ?, ?)")?
            .execute(params![
                now.0,
                attempts,
                millis(*since),
                millis(*due),
                replayed,
                late,
                last_error,
                fields,
                source,
                payload
            ]),
        State::Dead(Epitaph { id, reason, attempts, error, died }) => {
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

pub fn settle(sql: &Connection, key: i64, fate: &Fate, now: Time) -> Result<()> {
    match fate {
        Fate::Wait(Wait { until, progress, .. }) => {
            let error = progress.last_error.as_deref().map(|error| clip(error, MAX_ERROR));
            let values = params![
                until.0,
                progress.attempts,
                millis(progress.since),
                millis(progress.due),
                progress.late,
                error,
                key
            ];
            let update = "UPDATE jobs SET ready = ?, attempts = ?, since = ?, due = ?, late = ?, error = ? WHERE key = ?";
            return sql.prepare_cached(update)?.execute(values).map(drop);
        }
        Fate::Dead(letter) => {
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
        Fate::Delivered => {}
    }
    sql.prepare_cached("DELETE FROM jobs WHERE key = ?")?.execute([key]).map(drop)
}

/// The first `count` jobs that are ready by then, and not held.
pub fn ready(sql: &Connection, by: Time, held: &HashSet<i64>, count: usize) -> Result<Vec<Found<Progress>>> {
    // The index alone answers this, so skipping the held ones is cheap, and handing out writes nothing.
    let mut keys = sql.prepare_cached("SELECT key FROM jobs WHERE ready <= ? ORDER BY ready, key")?;
    let mut one = sql.prepare_cached(&format!("{JOB} WHERE key = ?"))?;
    let keys = keys.query_map([by.0], |row| row.get::<_, i64>(0))?;
    let free = keys.filter(|key| !key.as_ref().is_ok_and(|key| held.contains(key))).take(count);
    free.map(|key| one.query_row([key?], job)).collect()
}

/// When the newest job came, if it has not waited since.
pub fn last_admitted(sql: &Connection) -> Result<Time> {
    let newest =
        "SELECT ifnull(max(ready), 0) FROM jobs WHERE key = (SELECT max(key) FROM jobs) AND due IS NULL";
    sql.query_row(newest, [], |row| row.get(0).map(Time))
}

/// Makes ready now what was ready at a later time, unless the job has a time of its own.
pub fn pull_back(sql: &Connection, from: Time, now: Time) -> Result<()> {
    sql.execute(
        "UPDATE jobs SET ready = ?1 WHERE ready > ?1 AND ready <= ?2 AND due IS NULL",
        [now.0, from.0],
    )
    .map(drop)
}

pub fn job(row: &Row) -> Result<Found<Progress>> {
    let time = |column| row.get::<_, Option<i64>>(column).map(|millis| millis.map(Time));
    found(
        row,
        Progress {
            attempts: attempts(row),
            last_error: row.get(5)?,
            since: time(6)?,
            due: time(7)?,
            replayed: row.get(8)?,
            late: row.get(9)?,
            webhook_id: None,
        },
    )
}

pub fn dead(row: &Row) -> Result<Found<Epitaph>> {
    found(
        row,
        Epitaph {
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

fn found<T>(row: &Row, state: T) -> Result<Found<T>> {
    let text = |column| {
        row.get_ref(column).map(|value| value.as_bytes_or_null().ok().flatten().map(String::from_utf8_lossy))
    };
    let fields = read_fields(&text(1)?.unwrap_or_default());
    let provenance = text(2)?.map(|note| read_provenance(&note)).transpose();
    let flaw = fields.as_ref().err().or(provenance.as_ref().err()).cloned();
    let message = Message {
        payload: row.get::<_, Vec<u8>>(3)?.into(),
        fields: fields.unwrap_or_default(),
        provenance: provenance.unwrap_or_default(),
        ..Message::default()
    };
    Ok(Found { key: row.get(0)?, message, flaw, state })
}

fn millis(time: Option<Time>) -> Option<i64> {
    time.map(|time| time.0)
}

fn write_fields(fields: &[(Field, Value)]) -> String {
    let json = |value: &Value| match value {
        Value::Text(text) => Json::from(text.as_str()),
        Value::Integer(number) => Json::from(*number),
        Value::Float(number) => Json::from(*number),
        Value::Other => Json::Null,
    };
    fields.iter().map(|(field, value)| (field.name(), json(value))).collect::<Json>().to_string()
}

fn read_fields(text: &str) -> Result<Vec<(Field, Value)>, String> {
    let fields: Map<_, _> = serde_json::from_str(text).map_err(|_| "The stored fields are damaged")?;
    let value = |json| match json {
        Json::String(text) => Value::Text(text),
        json => json.as_i64().map(Value::Integer).or(json.as_f64().map(Value::Float)).unwrap_or(Value::Other),
    };
    Ok(fields.into_iter().filter_map(|(name, json)| Some((Field::named(&name)?, value(json)))).collect())
}
