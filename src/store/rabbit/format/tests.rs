//! What is written to a queue is read back.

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
        ..Progress::default()
    };
    assert_eq!(waiting(&BasicProperties::default(), &progress).headers(), stored.headers());
    assert_eq!(read(&stored, "q", NOW), StoredHeaders { progress, ..StoredHeaders::default() });
}

#[test]
fn rejections_from_the_main_queue_add_to_the_count() {
    let record = read(&with(&[(ATTEMPTS, AMQPValue::LongInt(2)), x_death("q", 5, 1000)]), "q", NOW);
    assert_eq!((record.progress.attempts, record.progress.since), (7, Some(Time(1_000_000))));
    assert_eq!(read(&with(&[x_death("other", 5, 1000)]), "q", NOW), StoredHeaders::default());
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
        assert_eq!(
            read(&with(&[forged]), "q", NOW),
            StoredHeaders { damaged: true, ..StoredHeaders::default() }
        );
    }
}

#[test]
fn a_newer_version_is_not_guessed_at() {
    assert!(
        read(&with(&[(VERSION, AMQPValue::LongInt(2))]), "q", NOW).decode_error.unwrap().contains(VERSION)
    );
}

#[test]
fn what_the_broker_acts_on_is_not_republished() {
    let original =
        with(&[x_death("q", 1, 1), ("CC", text_value("other")), ("x-request-id", text_value("7"))])
            .with_expiration("1".into())
            .with_user_id("someone".into())
            .with_priority(9)
            .with_timestamp(9);
    let copy = waiting(&original, &Progress::default());
    let names: Vec<_> = copy.headers().iter().flatten().map(|(name, _)| name.as_str()).collect();
    assert_eq!(names, [ATTEMPTS, VERSION, "x-request-id"]);
    assert_eq!((copy.expiration(), copy.user_id(), copy.timestamp()), (&None, &None, &Some(9)));
    assert_eq!(copy.priority(), &None);
}
