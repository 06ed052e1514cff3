//! The stored form: the publisher's bytes and headers, plus `x-harepost-*` headers.
//! `docs/stored-form.md` describes it; what a release wrote must stay readable.

use std::time::Duration;

use bytes::Bytes;
use lapin::BasicProperties;
use lapin::types::{AMQPValue, FieldTable};

use crate::amqp::message::{self, header, integer, text, text_value};
use crate::core::job::Progress;
use crate::core::message::{Field, Message};
use crate::core::store::{Entry, Epitaph, State};
use crate::core::text::clip;
use crate::core::time::{MAX_DELAY, Time, ticks};
use crate::store::read_provenance;

const CURRENT_VERSION: i64 = 1;
const PREFIX: &str = "x-harepost-";
const VERSION: &str = "x-harepost-version";
const ATTEMPTS: &str = "x-harepost-attempts";
const SINCE: &str = "x-harepost-since";
const DUE: &str = "x-harepost-due";
const REPLAYED: &str = "x-harepost-replayed";
const ERROR: &str = "x-harepost-error";
const WEBHOOK_ID: &str = "x-harepost-webhook-id";
const LATE: &str = "x-harepost-late";
const REASON: &str = "x-harepost-reason";
const ID: &str = "x-harepost-id";
const SOURCE: &str = "x-harepost-source";
const DIED: &str = "x-harepost-died";

const MAX_ERROR: usize = 1024;
/// How far another copy's clock, or the broker's, may be ahead of ours.
const SKEW: Duration = Duration::from_secs(60);

#[derive(Debug, Default, PartialEq)]
pub struct Record {
    pub progress: Progress,
    pub flaw: Option<String>,
    /// Something was ignored, so the message must be written anew before it waits again.
    pub damaged: bool,
}

/// Also says why the message cannot be used whatever its payload says, if so.
pub fn message(payload: Bytes, properties: &BasicProperties) -> (Message, Option<String>) {
    let (message, flaw) = message::read(payload, properties);
    let provenance = header(properties, SOURCE).map(|note| read_provenance(&text(note).unwrap_or_default()));
    match provenance.transpose() {
        Ok(provenance) => (Message { provenance, ..message }, flaw),
        Err(damage) => (message, Some(damage)),
    }
}

pub fn read(properties: &BasicProperties, main_queue: &str, now: Time) -> Record {
    let mut record = Record::default();
    if properties.headers().is_none() {
        return record;
    }
    if let Some(version) = header(properties, VERSION).and_then(integer).filter(|&v| v > CURRENT_VERSION) {
        record.flaw = Some(format!("Header '{VERSION}' is {version}: a newer Harepost stored this job"));
    }
    let mut checked = |value: Option<&AMQPValue>, max: i64| {
        let number = integer(value?).filter(|number| (0..=max).contains(number));
        record.damaged |= number.is_none();
        number
    };
    let (latest, max_count) = ((now + SKEW).0, i64::from(u32::MAX));
    let mut progress = Progress::default();
    if header(properties, REASON).is_some() {
        // A dead letter that someone moved back with other tools.
        progress.replayed = true;
    } else {
        progress.attempts = checked(header(properties, ATTEMPTS), max_count).unwrap_or(0) as u32;
        progress.since = checked(header(properties, SINCE), latest).map(Time);
        progress.due = checked(header(properties, DUE), (now + SKEW + MAX_DELAY).0).map(Time);
        progress.replayed = header(properties, REPLAYED) == Some(&AMQPValue::Boolean(true));
        progress.last_error = header(properties, ERROR).and_then(text);
        progress.webhook_id = header(properties, WEBHOOK_ID).and_then(text).filter(|id| !id.is_empty());
        progress.late = header(properties, LATE) == Some(&AMQPValue::Boolean(true));
    }
    // Rejections since the message was last written, by us or by rabbitmq-worker.
    let rejected = |death: &&FieldTable| {
        entry(death, "queue").as_deref() == Some(main_queue)
            && entry(death, "reason").is_none_or(|reason| reason == "rejected")
    };
    if let Some(death) = deaths(properties).find(rejected).map(FieldTable::inner) {
        let count = checked(death.get("count"), max_count).unwrap_or(0) as u32;
        progress.attempts = progress.attempts.saturating_add(count);
        let first = checked(death.get("time"), latest / 1000).map(Time::from_secs);
        progress.since = progress.since.or(first);
        record.damaged |= first.is_none();
    }
    Record { progress, ..record }
}

pub fn read_epitaph(properties: &BasicProperties) -> Epitaph {
    let text_of = |name| header(properties, name).and_then(text);
    let number_of = |name| header(properties, name).and_then(integer);
    let attempts = number_of(ATTEMPTS).and_then(|count| count.try_into().ok()).unwrap_or(0);
    if let Some(reason) = text_of(REASON) {
        let error = text_of(ERROR).unwrap_or_default();
        return Epitaph { id: text_of(ID), reason, attempts, error, died: number_of(DIED).map(Time) };
    }
    let death = deaths(properties).next();
    let cause = death.and_then(|death| entry(death, "reason")).unwrap_or_else(|| "unknown".into());
    Epitaph {
        id: None,
        reason: if cause == "expired" { "expired" } else { "rejected" }.into(),
        attempts,
        error: format!("not put here by Harepost; the broker's reason: {cause}"),
        died: death.and_then(|death| integer(death.inner().get("time")?)).map(Time::from_secs),
    }
}

pub fn waiting(original: &BasicProperties, progress: &Progress) -> BasicProperties {
    rewrite(
        original,
        |_| true,
        [
            (ATTEMPTS, Some(AMQPValue::LongLongInt(progress.attempts.into()))),
            (SINCE, progress.since.map(time_value)),
            (DUE, progress.due.map(time_value)),
            (REPLAYED, progress.replayed.then_some(AMQPValue::Boolean(true))),
            (ERROR, progress.last_error.as_deref().map(error_value)),
            (WEBHOOK_ID, progress.webhook_id.as_deref().map(text_value)),
            (LATE, progress.late.then_some(AMQPValue::Boolean(true))),
        ],
    )
}

/// Whether a rejection, which leaves the headers as they are, would forget something.
pub fn has_news(original: &BasicProperties, progress: &Progress) -> bool {
    let lacks = |name| header(original, name).is_none();
    (progress.webhook_id.is_some() && lacks(WEBHOOK_ID)) || (progress.late && lacks(LATE))
}

pub fn dead(original: &BasicProperties, epitaph: &Epitaph, now: Time, keep: Duration) -> BasicProperties {
    let died = epitaph.died.unwrap_or(now);
    let headers = [
        (REASON, Some(text_value(&epitaph.reason))),
        (ID, epitaph.id.as_deref().map(text_value)),
        (ATTEMPTS, Some(AMQPValue::LongLongInt(epitaph.attempts.into()))),
        (ERROR, Some(error_value(&epitaph.error))),
        (DIED, Some(time_value(died))),
    ];
    let left = keep.saturating_sub(now.since(died));
    rewrite(original, |_| true, headers).with_expiration(ticks(left).to_string().into())
}

/// For an entry that is new to this store. It has only the headers that Harepost gives it.
pub fn admitted(entry: &Entry, now: Time, keep: Duration) -> BasicProperties {
    let note =
        entry.message.provenance.as_ref().and_then(|provenance| serde_json::to_string(provenance).ok());
    let fresh = message::write(&entry.message, note.map(|note| (SOURCE, text_value(&note))));
    match &entry.state {
        State::Job(progress) if *progress == Progress::default() => fresh,
        State::Job(progress) => waiting(&fresh, progress),
        State::Dead(epitaph) => dead(&fresh, epitaph, now, keep),
    }
}

pub fn replayed(original: &BasicProperties) -> BasicProperties {
    // rabbitmq-worker would drop the job over its old deadline.
    let keep = |name: &str| Field::named(name) != Some(Field::Expiration);
    rewrite(original, keep, [(REPLAYED, Some(AMQPValue::Boolean(true)))])
}

fn rewrite<const N: usize>(
    original: &BasicProperties,
    keep: impl Fn(&str) -> bool,
    ours: [(&str, Option<AMQPValue>); N],
) -> BasicProperties {
    let mut headers = FieldTable::default();
    for (name, value) in original.headers().iter().flatten() {
        if name.as_str() == SOURCE || (keep(name.as_str()) && is_the_publishers(name.as_str())) {
            headers.insert(name.clone(), value.clone());
        }
    }
    headers.insert(VERSION.into(), AMQPValue::LongLongInt(CURRENT_VERSION));
    for (name, value) in ours {
        if let Some(value) = value {
            headers.insert(name.into(), value);
        }
    }
    message::copy(original, headers)
}

/// The broker acts on the others: it drops a message whose `x-death` looks like a cycle,
/// and routes a copy to every queue in `CC` and `BCC`.
fn is_the_publishers(name: &str) -> bool {
    !["x-death", "x-delivery-count", "x-acquired-count", "CC", "BCC"].contains(&name)
        && ![PREFIX, "x-first-death-", "x-last-death-"].iter().any(|prefix| name.starts_with(prefix))
}

fn deaths(properties: &BasicProperties) -> impl Iterator<Item = &FieldTable> {
    let list = header(properties, "x-death").and_then(AMQPValue::as_array);
    list.into_iter().flatten().filter_map(AMQPValue::as_field_table)
}

fn entry(death: &FieldTable, name: &str) -> Option<String> {
    text(death.inner().get(name)?)
}

fn time_value(time: Time) -> AMQPValue {
    AMQPValue::LongLongInt(time.0)
}

fn error_value(error: &str) -> AMQPValue {
    text_value(clip(error, MAX_ERROR))
}

#[cfg(test)]
mod tests {
    use super::*;

    const NOW: Time = Time(1_800_000_000_000);

    fn table(entries: &[(&str, AMQPValue)]) -> FieldTable {
        let mut table = FieldTable::default();
        for (name, value) in entries {
            table.insert((*name).into(), value.clone());
        }
        table
    }

    fn with(headers: &[(&str, AMQPValue)]) -> BasicProperties {
        BasicProperties::default().with_headers(table(headers))
    }

    fn x_death(queue: &str, count: i64, time: u64) -> (&'static str, AMQPValue) {
        let death = table(&[
            ("queue", text_value(queue)),
            ("reason", text_value("rejected")),
            ("count", AMQPValue::LongLongInt(count)),
            ("time", AMQPValue::Timestamp(time)),
        ]);
        ("x-death", AMQPValue::FieldArray(vec![AMQPValue::Void, AMQPValue::FieldTable(death)].into()))
    }

    #[test]
    fn version_1_reads_as_documented_and_is_what_is_written() {
        let stored = with(&[
            ("x-harepost-version", AMQPValue::LongLongInt(1)),
            ("x-harepost-attempts", AMQPValue::LongLongInt(3)),
            ("x-harepost-since", AMQPValue::LongLongInt(1_799_999_000_000)),
            ("x-harepost-due", AMQPValue::LongLongInt(1_800_000_060_000)),
            ("x-harepost-replayed", AMQPValue::Boolean(true)),
            ("x-harepost-error", text_value("503 Service Unavailable")),
            ("x-harepost-webhook-id", text_value("7")),
            ("x-harepost-late", AMQPValue::Boolean(true)),
        ]);
        let progress = Progress {
            attempts: 3,
            since: Some(Time(1_799_999_000_000)),
            due: Some(Time(1_800_000_060_000)),
            replayed: true,
            last_error: Some("503 Service Unavailable".into()),
            webhook_id: Some("7".into()),
            late: true,
        };
        assert_eq!(waiting(&BasicProperties::default(), &progress).headers(), stored.headers());
        assert_eq!(read(&stored, "q", NOW), Record { progress, ..Record::default() });
    }

    #[test]
    fn rejections_from_the_main_queue_add_to_the_count() {
        let record = read(&with(&[(ATTEMPTS, AMQPValue::LongInt(2)), x_death("q", 5, 1000)]), "q", NOW);
        assert_eq!((record.progress.attempts, record.progress.since), (7, Some(Time(1_000_000))));
        assert_eq!(read(&with(&[x_death("other", 5, 1000)]), "q", NOW), Record::default());
    }

    #[test]
    fn forged_values_are_ignored_and_marked() {
        for forged in [
            (ATTEMPTS, AMQPValue::LongLongInt(-1)),
            (ATTEMPTS, text_value("many")),
            (SINCE, AMQPValue::LongLongInt(i64::MAX)),
            (DUE, AMQPValue::Timestamp(u64::MAX)),
            (DUE, AMQPValue::LongLongInt(NOW.0 * 2)),
            x_death("q", i64::MIN, u64::MAX),
        ] {
            assert_eq!(read(&with(&[forged]), "q", NOW), Record { damaged: true, ..Record::default() });
        }
    }

    #[test]
    fn a_newer_version_is_not_guessed_at() {
        assert!(read(&with(&[(VERSION, AMQPValue::LongInt(2))]), "q", NOW).flaw.unwrap().contains(VERSION));
    }

    #[test]
    fn what_the_broker_acts_on_is_not_republished() {
        let original =
            with(&[x_death("q", 1, 1), ("CC", text_value("other")), ("x-request-id", text_value("7"))])
                .with_expiration("1".into())
                .with_user_id("someone".into())
                .with_timestamp(9);
        let copy = waiting(&original, &Progress::default());
        let names: Vec<_> = copy.headers().iter().flatten().map(|(name, _)| name.as_str()).collect();
        assert_eq!(names, [ATTEMPTS, VERSION, "x-request-id"]);
        assert_eq!((copy.expiration(), copy.user_id(), copy.timestamp()), (&None, &None, &Some(9)));
    }
}
