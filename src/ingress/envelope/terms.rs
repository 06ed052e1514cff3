//! The envelope's times and limits.

use std::time::Duration;

use super::{Cause, Fields, bad};
use crate::core::job::Terms;
use crate::core::message::{Field, Value};
use crate::core::time::{MAX_DELAY, Time, parse_duration};

/// As seconds this is the year 5138; as milliseconds, 1973.
const MILLIS_FROM: f64 = 1e11;
/// The end of the year 9999. Beyond it lie microseconds and nanoseconds given by mistake.
const LAST_MILLI: f64 = 253_402_300_799_999.0;
const A_TIME: &str = "must be Unix seconds or milliseconds, or an RFC 3339 time such as 2030-01-31T12:00:00Z";

pub fn read(fields: Fields, now: Time) -> Result<Terms, Cause> {
    let terms = Terms {
        expiration: one(fields, Field::Expiration, time, A_TIME)?,
        deliver_at: one(fields, Field::DeliverAt, time, A_TIME)?,
        deliver_after: one(
            fields,
            Field::DeliverAfter,
            duration,
            "must be a number of seconds, or a duration such as 2h 30m",
        )?,
        max_attempts: one(fields, Field::MaxAttempts, count, "must be a whole number, 0 or more")?,
    };
    for (field, delay) in [
        (Field::DeliverAfter, terms.deliver_after),
        (Field::DeliverAt, terms.deliver_at.map(|at| at.since(now))),
    ] {
        if delay > Some(MAX_DELAY) {
            return Err(bad(field.name(), "is more than a year ahead"));
        }
    }
    Ok(terms)
}

fn one<T>(
    fields: Fields,
    field: Field,
    read: fn(&Value) -> Option<T>,
    hint: &str,
) -> Result<Option<T>, Cause> {
    fields.get(field).map(|value| read(value).ok_or_else(|| bad(field.name(), hint))).transpose()
}

/// A number that is not negative, also as digits in a string.
fn number(value: &Value) -> Option<f64> {
    let number = match value {
        Value::Integer(number) => *number as f64,
        Value::Float(number) => *number,
        Value::Text(text) if text.trim().bytes().all(|b| b.is_ascii_digit() || b == b'.') => {
            text.trim().parse().ok()?
        }
        _ => return None,
    };
    (number >= 0.0).then_some(number)
}

fn time(value: &Value) -> Option<Time> {
    match (number(value), value) {
        (Some(number), _) => {
            let millis = if number < MILLIS_FROM { number * 1000.0 } else { number };
            (millis <= LAST_MILLI).then_some(Time(millis.ceil() as i64))
        }
        (None, Value::Text(text)) => Time::from_rfc3339(text.trim()),
        _ => None,
    }
}

fn duration(value: &Value) -> Option<Duration> {
    match (number(value), value) {
        (Some(seconds), _) => Some(Duration::try_from_secs_f64(seconds).unwrap_or(Duration::MAX)),
        (None, Value::Text(text)) => parse_duration(text),
        _ => None,
    }
}

fn count(value: &Value) -> Option<u32> {
    number(value).filter(|number| number.fract() == 0.0).map(|number| number as u32)
}
