//! The stored form: the publisher's bytes and headers, plus `x-harepost-*` headers.
//! `docs/architecture.md` describes it; what a release wrote must stay readable.

use std::time::Duration;

use bytes::Bytes;
use lapin::BasicProperties;
use lapin::types::{AMQPValue, FieldTable};

use super::queues::DEAD_BACKSTOP;
use crate::core::hold::HoldKey;
use crate::core::job::Progress;
use crate::core::message::{Field, Message};
use crate::core::order::{KeyMembership, Order, OrderKey, Placement};
use crate::core::store::{DeadLetterMeta, Entry, EntryState, Unstorable};
use crate::core::text::clip;
use crate::core::time::{MAX_DELAY, Time, ticks};
use crate::protocol::amqp091::MAX_HEADERS;
use crate::protocol::amqp091::message::{self, header, integer, text, text_value};
use crate::store::read_source_info;
use crate::warnings::Skip;

const CURRENT_VERSION: i64 = 1;
const PREFIX: &str = "x-harepost-";
const VERSION: &str = "x-harepost-version";
const ATTEMPTS: &str = "x-harepost-attempts";
const SINCE: &str = "x-harepost-since";
const DUE: &str = "x-harepost-due";
const EXPIRES: &str = "x-harepost-expires";
const REPLAYED: &str = "x-harepost-replayed";
const ERROR: &str = "x-harepost-error";
const WEBHOOK_ID: &str = "x-harepost-webhook-id";
const LATE: &str = "x-harepost-late";
const HELD: &str = "x-harepost-held";
const HELD_UNTIL: &str = "x-harepost-held-until";
const HELD_ALONE: &str = "x-harepost-held-alone";
const RETRIED: &str = "x-harepost-retried";
const DELETED: &str = "x-harepost-deleted";
const GENERATION: &str = "x-harepost-generation";
const ORDER: &str = "x-harepost-order";
const KEY: &str = "x-harepost-key";
const JOINED: &str = "x-harepost-joined";
const REASON: &str = "x-harepost-reason";
const ID: &str = "x-harepost-id";
const SOURCE: &str = "x-harepost-source";
const DIED: &str = "x-harepost-died";

const MAX_ERROR: usize = 1024;
/// What is kept of an error where headers are short of room.
const SHORT_ERROR: usize = 200;
/// How far another copy's clock, or the broker's, may be ahead of ours.
const MAX_CLOCK_SKEW: Duration = Duration::from_secs(60);

/// What a message's headers say of its job so far.
#[derive(Debug, Default, PartialEq)]
pub struct StoredHeaders {
    pub progress: Progress,
    pub decode_error: Option<String>,
    /// Something was ignored, so the message must be written anew before it waits again.
    pub damaged: bool,
}

/// Reads a stored message. Also gives the reason if it cannot be used whatever its payload says.
pub fn message(
    payload: Bytes,
    properties: &BasicProperties,
    delay_header: Option<&str>,
) -> (Message, Option<String>) {
    let (mut message, decode_error) = message::read(payload, properties, delay_header);
    message.app_id = properties.app_id().as_ref().map(|id| id.as_str().into());
    message.expire_by(header(properties, EXPIRES).and_then(integer).map(Time));
    let source_info =
        header(properties, SOURCE).map(|note| read_source_info(&text(note).unwrap_or_default()));
    match source_info.transpose() {
        Ok(source_info) => (Message { source_info, ..message }, decode_error),
        Err(damage) => (message, Some(damage)),
    }
}

/// Notes when a message's time to live ends, since the property itself cannot wait with it.
pub fn with_expiry_pinned(properties: BasicProperties, now: Time) -> BasicProperties {
    let Some(ttl) = message::ttl(&properties) else { return properties };
    let mut headers = properties.headers().clone().unwrap_or_default();
    headers.insert(EXPIRES.into(), time_value(now + ttl));
    properties.with_headers(headers)
}

pub fn read(properties: &BasicProperties, main_queue: &str, now: Time) -> StoredHeaders {
    let mut record = StoredHeaders::default();
    if properties.headers().is_none() {
        return record;
    }
    if let Some(version) = header(properties, VERSION).and_then(integer).filter(|&v| v > CURRENT_VERSION) {
        record.decode_error =
            Some(format!("Header '{VERSION}' is {version}: a newer Harepost stored this job"));
    }
    let mut checked = |value: Option<&AMQPValue>, max: i64| {
        let number = integer(value?).filter(|number| (0..=max).contains(number));
        record.damaged |= number.is_none();
        number
    };
    let (latest, max_count) = ((now + MAX_CLOCK_SKEW).0, i64::from(u32::MAX));
    let mut progress = Progress::default();
    if header(properties, REASON).is_some() {
        // A dead letter that someone moved back with other tools.
        progress.replayed = true;
    } else {
        progress.attempts = checked(header(properties, ATTEMPTS), max_count).unwrap_or(0) as u32;
        progress.since = checked(header(properties, SINCE), latest).map(Time);
        progress.due = checked(header(properties, DUE), (now + MAX_CLOCK_SKEW + MAX_DELAY).0).map(Time);
        progress.replayed = header(properties, REPLAYED) == Some(&AMQPValue::Boolean(true));
        progress.last_error = header(properties, ERROR).and_then(text);
        progress.webhook_id = header(properties, WEBHOOK_ID).and_then(text).filter(|id| !id.is_empty());
        progress.held = checked(header(properties, HELD), i64::MAX).map(HoldKey);
        progress.retried = checked(header(properties, RETRIED), latest).map(Time);
        progress.generation = checked(header(properties, GENERATION), i64::MAX).map(Time);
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
    StoredHeaders { progress, ..record }
}

pub fn read_meta(properties: &BasicProperties) -> DeadLetterMeta {
    let text_of = |name| header(properties, name).and_then(text);
    let number_of = |name| header(properties, name).and_then(integer);
    let attempts = number_of(ATTEMPTS).and_then(|count| count.try_into().ok()).unwrap_or(0);
    if let Some(reason) = text_of(REASON) {
        let error = text_of(ERROR).unwrap_or_default();
        return DeadLetterMeta { id: text_of(ID), reason, attempts, error, died: number_of(DIED).map(Time) };
    }
    let death = deaths(properties).next();
    let cause = death.and_then(|death| entry(death, "reason")).unwrap_or_else(|| "unknown".into());
    DeadLetterMeta {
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
            (HELD, progress.held.map(|key| AMQPValue::LongLongInt(key.0))),
            (GENERATION, progress.generation.map(time_value)),
            (RETRIED, progress.retried.map(time_value)),
        ],
    )
}

/// The properties of a job in a hold queue, which it leaves by itself at `until`. It `is_alone` if its backlog
/// has claimed one of the shared queues.
pub fn held(
    original: &BasicProperties,
    progress: &Progress,
    until: Time,
    is_alone: bool,
    now: Time,
) -> BasicProperties {
    let copy = waiting(original, progress);
    let mut headers = copy.headers().clone().unwrap_or_default();
    headers.insert(HELD_UNTIL.into(), time_value(until));
    if is_alone {
        headers.insert(HELD_ALONE.into(), AMQPValue::Boolean(true));
    }
    copy.with_headers(headers).with_expiration(ticks(until.since(now).min(MAX_DELAY)).to_string().into())
}

/// The properties of a copy that goes to the back of the hold queue that the message is from.
pub fn held_again(original: &BasicProperties, now: Time) -> BasicProperties {
    let until = header(original, HELD_UNTIL).and_then(integer).map_or(now, Time);
    unchanged(original).with_expiration(ticks(until.since(now).min(MAX_DELAY)).to_string().into())
}

/// Adds what an order queue's consumer needs to sort a job into its key.
pub fn joining(properties: BasicProperties, placement: &Placement, id: &str, now: Time) -> BasicProperties {
    let mut headers = properties.headers().clone().unwrap_or_default();
    headers.insert(ORDER.into(), text_value(placement.order.name()));
    headers.insert(KEY.into(), text_value(&placement.key.key));
    headers.insert(JOINED.into(), time_value(now));
    headers.insert(ID.into(), text_value(id));
    properties.with_headers(headers)
}

/// The key and the id of a job in this destination's order queue.
pub fn membership(
    properties: &BasicProperties,
    destination: &std::sync::Arc<str>,
) -> (KeyMembership, String) {
    let text_of = |name| {
        let text = header(properties, name).and_then(AMQPValue::as_long_string);
        text.map(|text| String::from_utf8_lossy(text.as_bytes())).unwrap_or_default()
    };
    let placement = Placement {
        key: OrderKey { destination: destination.clone(), key: text_of(KEY).into() },
        order: if text_of(ORDER) == Order::Latest.name() { Order::Latest } else { Order::Fifo },
    };
    let joined = Time(header(properties, JOINED).and_then(integer).unwrap_or(i64::MAX));
    (KeyMembership { placement, joined }, text_of(ID).into_owned())
}

/// Whether a publisher wrote it straight to the main queue, and it has not waited since.
pub fn is_from_publisher(properties: &BasicProperties) -> bool {
    header(properties, SOURCE).is_none() && header(properties, VERSION).is_none()
}

/// The properties of a record in the list of order queues.
pub fn listed(retry: Option<Time>) -> BasicProperties {
    rewrite(&BasicProperties::default(), |_| true, [(RETRIED, retry.map(time_value))])
}

pub fn listed_as_deleted(at: Time) -> BasicProperties {
    rewrite(&BasicProperties::default(), |_| true, [(DELETED, Some(time_value(at)))])
}

pub fn is_listed_as_deleted(properties: &BasicProperties) -> bool {
    header(properties, DELETED).is_some()
}

pub fn listed_retry(properties: &BasicProperties) -> Option<Time> {
    header(properties, RETRIED).and_then(integer).map(Time)
}

pub fn hold_key(properties: &BasicProperties) -> Option<HoldKey> {
    header(properties, HELD).and_then(integer).map(HoldKey)
}

pub fn is_held_alone(properties: &BasicProperties) -> bool {
    header(properties, HELD_ALONE).is_some()
}

/// The properties of a copy of a held job for the main queue. Other headers stay, whoever wrote them.
pub fn recalled(original: &BasicProperties, keeps_key: bool) -> BasicProperties {
    let mut headers = original.headers().clone().unwrap_or_default().inner().clone();
    headers.retain(|name, _| {
        ![HELD_UNTIL, HELD_ALONE].contains(&name.as_str()) && (keeps_key || name.as_str() != HELD)
    });
    message::copy(original, headers.into())
}

pub fn unchanged(original: &BasicProperties) -> BasicProperties {
    message::copy(original, original.headers().clone().unwrap_or_default())
}

/// The properties of a copy that takes a job's place on the main queue.
pub fn renewed(original: &BasicProperties, progress: &Progress) -> BasicProperties {
    let copy = waiting(original, progress);
    original.priority().iter().fold(copy, |copy, &priority| copy.with_priority(priority))
}

/// The properties of a copy that takes a dead letter's place. It is kept no shorter than `keep` or its
/// own time.
pub fn renewed_letter(original: &BasicProperties, now: Time, keep: Duration) -> BasicProperties {
    let keep = keep.max(message::ttl(original).unwrap_or(DEAD_BACKSTOP));
    let copy = dead(original, &read_meta(original), now, keep);
    // A newer Harepost may have written more.
    let mut headers = copy.headers().clone().unwrap_or_default();
    for (name, value) in
        original.headers().iter().flatten().filter(|(name, _)| name.as_str().starts_with(PREFIX))
    {
        headers.insert(name.clone(), value.clone());
    }
    copy.with_headers(headers)
}

/// The queue that pushed this message out because it was full.
pub fn pushed_out_of(properties: &BasicProperties) -> Option<String> {
    let death =
        deaths(properties).next().filter(|death| entry(death, "reason").as_deref() == Some("maxlen"))?;
    entry(death, "queue")
}

/// Makes the properties fit one frame, with room for what the broker adds when it dead-letters.
/// The publisher's headers that mean nothing to Harepost go if they must, the largest first.
pub fn fit(properties: &mut BasicProperties, frame_max: usize, main_queue: &str) -> Result<(), Unstorable> {
    let max = frame_max.min(MAX_HEADERS).saturating_sub(640 + 5 * main_queue.len());
    let mut size = message::size(properties);
    if size <= max {
        return Ok(());
    }
    let mut headers = properties.headers().clone().unwrap_or_default().inner().clone();
    if let Some(error) = headers.get_mut(ERROR) {
        let short = text_value(clip(&text(error).unwrap_or_default(), SHORT_ERROR));
        size =
            (size + message::header_size(ERROR, &short)).saturating_sub(message::header_size(ERROR, error));
        *error = short;
    }
    let unread = headers.iter().filter(|(name, _)| !message::is_read(name.as_str()));
    let mut unread: Vec<_> =
        unread.map(|(name, value)| (message::header_size(name.as_str(), value), name.clone())).collect();
    unread.sort();
    let before = headers.len();
    while size > max {
        let (freed, name) = unread.pop().ok_or(Unstorable::Headers { max })?;
        headers.remove(&name);
        size -= freed;
    }
    Skip::Header.record(before - headers.len(), message::HEADER_DROPPED);
    *properties = std::mem::take(properties).with_headers(headers.into());
    Ok(())
}

/// Whether a rejection, which leaves the headers as they are, would forget something.
pub fn has_unstored_progress(original: &BasicProperties, progress: &Progress) -> bool {
    let lacks = |name| header(original, name).is_none();
    (progress.webhook_id.is_some() && lacks(WEBHOOK_ID))
        || (progress.late && lacks(LATE))
        || (progress.generation.is_some() && lacks(GENERATION))
}

pub fn dead(original: &BasicProperties, meta: &DeadLetterMeta, now: Time, keep: Duration) -> BasicProperties {
    let died = meta.died.unwrap_or(now);
    let headers = [
        (REASON, Some(text_value(&meta.reason))),
        (ID, meta.id.as_deref().map(text_value)),
        (ATTEMPTS, Some(AMQPValue::LongLongInt(meta.attempts.into()))),
        (ERROR, Some(error_value(&meta.error))),
        (DIED, Some(time_value(died))),
    ];
    let left = keep.saturating_sub(now.since(died));
    rewrite(original, |_| true, headers).with_expiration(ticks(left).to_string().into())
}

/// The properties of an entry that is new to this store. It has only the headers that Harepost gives it.
pub fn admitted(entry: &Entry, now: Time, keep: Duration) -> BasicProperties {
    let note =
        entry.message.source_info.as_ref().and_then(|source_info| serde_json::to_string(source_info).ok());
    let fresh = message::write(&entry.message, note.map(|note| (SOURCE, text_value(&note))));
    match &entry.state {
        EntryState::Job(progress) if *progress == Progress::default() => fresh,
        EntryState::Job(progress) => waiting(&fresh, progress),
        EntryState::Dead(meta) => dead(&fresh, meta, now, keep),
    }
}

pub fn replayed(original: &BasicProperties, generation: Option<Time>) -> BasicProperties {
    // rabbitmq-worker would drop the job over its old deadline.
    let keep = |name: &str| Field::named(name) != Some(Field::Expiration);
    rewrite(
        original,
        keep,
        [(REPLAYED, Some(AMQPValue::Boolean(true))), (GENERATION, generation.map(time_value))],
    )
}

fn rewrite<const N: usize>(
    original: &BasicProperties,
    keep: impl Fn(&str) -> bool,
    ours: [(&str, Option<AMQPValue>); N],
) -> BasicProperties {
    let mut headers = FieldTable::default();
    for (name, value) in original.headers().iter().flatten() {
        if [SOURCE, EXPIRES].contains(&name.as_str())
            || (keep(name.as_str()) && is_the_publishers(name.as_str()))
        {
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

/// Whether a header is the publisher's, and so is copied. The broker acts on the others: it drops a
/// message whose `x-death` looks like a cycle, and routes a copy to every queue in `CC` and `BCC`.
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
mod tests;
