//! The envelope's times and limits.

use std::time::Duration;

use super::{EnvelopeError, Fields, bad};
use crate::core::field::MILLIS_FROM;
use crate::core::job::JobOptions;
use crate::core::message::{Field, FieldValue};
use crate::core::time::{MAX_DELAY, Time, parse_duration};

/// Twenty years. A time further back is a date or a duration that was read as Unix seconds.
const OLDEST: Duration = Duration::from_secs(20 * 365 * 86_400);
/// The end of the year 9999. Beyond it lie microseconds and nanoseconds given by mistake.
const LAST_MILLI: f64 = 253_402_300_799_999.0;
const A_TIME: &str =
    "must be Unix seconds or milliseconds, or an RFC 3339 time with an offset, such as 2030-01-31T12:00:00Z";

pub fn read(fields: Fields, now: Time) -> Result<JobOptions, EnvelopeError> {
    let options = JobOptions {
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
        (Field::DeliverAfter, options.deliver_after),
        (Field::DeliverAt, options.deliver_at.map(|at| at.since(now))),
    ] {
        if delay > Some(MAX_DELAY) {
            return Err(bad(field.name(), "is more than a year ahead"));
        }
    }
    Ok(options)
}

/// Refuses the times of a new job that lie decades back. A job that is stored already keeps them.
pub fn check_times(options: &JobOptions, now: Time) -> Result<(), EnvelopeError> {
    // Zero, and Go's zero time, stand for no delay.
    let deliver_at = options.deliver_at.filter(|time| time.0 > 0);
    for (field, time, instead) in [
        (Field::DeliverAt, deliver_at, "For a delay, give deliver_after"),
        (Field::Expiration, options.expiration, "It is a time, not a duration"),
    ] {
        if let Some(time) = time.filter(|&time| now.since(time) > OLDEST) {
            return Err(bad(field.name(), format!("is {time}, decades ago: it {A_TIME}. {instead}")));
        }
    }
    Ok(())
}

fn one<T>(
    fields: Fields,
    field: Field,
    read: fn(&FieldValue) -> Option<T>,
    hint: &str,
) -> Result<Option<T>, EnvelopeError> {
    fields.get(field).map(|value| read(value).ok_or_else(|| bad(field.name(), hint))).transpose()
}

/// A number that is not negative, also as digits in a string.
fn number(value: &FieldValue) -> Option<f64> {
    let number = match value {
        FieldValue::Integer(number) => *number as f64,
        FieldValue::Float(number) => *number,
        FieldValue::Text(text) if text.trim().bytes().all(|b| b.is_ascii_digit() || b == b'.') => {
            text.trim().parse().ok()?
        }
        _ => return None,
    };
    (number >= 0.0).then_some(number)
}

fn time(value: &FieldValue) -> Option<Time> {
    match (number(value), value) {
        (Some(number), _) => {
            let millis = if number < MILLIS_FROM as f64 { number * 1000.0 } else { number };
            (millis <= LAST_MILLI).then_some(Time(millis.ceil() as i64))
        }
        (None, FieldValue::Text(text)) => Time::from_rfc3339(text.trim()),
        _ => None,
    }
}

fn duration(value: &FieldValue) -> Option<Duration> {
    match (number(value), value) {
        (Some(seconds), _) => Some(Duration::try_from_secs_f64(seconds).unwrap_or(Duration::MAX)),
        (None, FieldValue::Text(text)) => parse_duration(text),
        _ => None,
    }
}

fn count(value: &FieldValue) -> Option<u32> {
    number(value).filter(|number| number.fract() == 0.0).map(|number| number as u32)
}
