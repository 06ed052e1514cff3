//! The stream `NAME_order`. Each record names an ordered destination, and so its queue. One with a time
//! also asks for the operator's retry, which only that queue's consumer can carry out, or says that the queue
//! was deleted.

use std::collections::{BTreeSet, HashSet};
use std::convert::Infallible;
use std::time::Duration;

use futures_util::StreamExt;
use futures_util::future::OptionFuture;
use lapin::message::Delivery;
use lapin::options::BasicPublishOptions;
use lapin::types::FieldTable;
use lapin::{BasicProperties, Channel, Connection, Consumer};
use tokio::time::{sleep, timeout};

use super::list_copy::ListCopy;
use crate::protocol::amqp091::message::text_value;
use crate::protocol::amqp091::{self, Error, ErrorContext, Refusal};
use crate::store::rabbit::queues::{DeclareResult, Queue};
use crate::store::rabbit::{RabbitStore, Settings, format};
use crate::warnings::WarningKind;

const SUBJECT: &str = "Could not use the list of order queues";
const PREFETCH: u16 = 1000;
/// A stream does not say where it ends, so this much silence stands for that.
const SILENCE: Duration = Duration::from_millis(500);
/// After this much silence, the queues that are consumed and not listed are listed again.
const MEND_AFTER: Duration = Duration::from_secs(3);
/// How often the queues are looked for on a broker that has no streams.
const UNLISTED_INTERVAL: Duration = Duration::from_secs(60);
const FAILURES_TO_REPORT: u32 = 3;

/// False too for a broker user who may not look, and so has never used it.
pub async fn exists(connection: &Connection, settings: &Settings) -> Result<bool, Error> {
    match Queue::OrderList.inspect(connection, settings).await {
        Err(error) if error.permanent => Ok(false),
        found => found.map(|found| found.is_some()),
    }
}

/// Creates the stream if it is missing. Nothing on a broker that has no streams.
pub async fn provide(store: &RabbitStore, connection: &Connection) -> Result<Option<DeclareResult>, Error> {
    if !store.orders.has_no_list.get() {
        // Such a broker closes the connection that asks for one.
        let own = match exists(connection, &store.settings).await? {
            true => None,
            false => store.broker.connect("order list").await.ok(),
        };
        let found = Queue::OrderList.ensure(own.as_ref().unwrap_or(connection), &store.settings).await;
        OptionFuture::from(own.as_ref().map(amqp091::close)).await;
        match found {
            Err(error) if error.refusal() == Some(&Refusal::TypeDisabled) => {
                store.orders.has_no_list.set(true)
            }
            Ok((DeclareResult::Unknown, _)) => return Ok(Some(DeclareResult::Forbidden)),
            found => return Ok(Some(found?.0)),
        }
    }
    let detail = "The broker has no streams, so only this instance knows its order queues. Run no other, and keep its \
                  [Store] Path. `harepost retry` does not reach ordered jobs";
    store.warnings.raise(WarningKind::Order, "streams", detail);
    Ok(None)
}

pub async fn append(
    connection: &Connection,
    store: &RabbitStore,
    destination: &str,
    properties: BasicProperties,
) -> Result<(), Error> {
    if store.orders.has_no_list.get() {
        return Ok(());
    }
    let (channel, name) =
        (amqp091::confirming_channel(connection).await?, Queue::OrderList.name(&store.settings));
    let options = BasicPublishOptions { mandatory: true, immediate: false };
    let published =
        channel.basic_publish("".into(), name.into(), options, destination.as_bytes(), properties);
    let confirm = published.await.context(SUBJECT)?.await.context(SUBJECT)?;
    channel.close(200, "OK".into()).await.context(SUBJECT)?;
    match confirm {
        lapin::Confirmation::Ack(None) => Ok(()),
        _ => Err(Error::transient(SUBJECT, "the broker did not take a record")),
    }
}

/// The destinations that may have an order queue.
pub async fn read(connection: &Connection, settings: &Settings) -> Result<BTreeSet<String>, Error> {
    let mut destinations = BTreeSet::new();
    if exists(connection, settings).await? {
        let (channel, mut records) = subscribe(connection, settings).await?;
        while let Ok(Some(record)) = timeout(SILENCE, records.next()).await {
            let record = record.context(SUBJECT)?;
            let destination = take(&channel, &record).await?;
            match format::is_listed_as_deleted(&record.properties) {
                true => destinations.remove(&destination),
                false => destinations.insert(destination),
            };
        }
        channel.close(200, "OK".into()).await.context(SUBJECT)?;
    } else {
        destinations.extend(ListCopy::new(settings.order_file.clone()).read().await);
    }
    destinations.extend(settings.ordered.iter().flatten().cloned());
    Ok(destinations)
}

/// Has every queue consumed that is listed, now or later. It has a connection of its own, since not every
/// node of a cluster may have the stream.
pub(super) async fn follow(store: &RabbitStore) -> Infallible {
    let mut failures = 0u32;
    loop {
        let Err(error) = follow_once(store, &mut failures).await;
        if error.refusal() == Some(&Refusal::NoReplica) {
            store.broker.avoid_last_node();
        }
        if failures == FAILURES_TO_REPORT && !store.health.is_down.get() {
            tracing::error!(
                "{error}. Until that works, this copy does not learn of the order queues of others"
            );
        }
        failures = failures.saturating_add(1);
        sleep(store.broker.pause(failures)).await;
    }
}

async fn follow_once(store: &RabbitStore, failures: &mut u32) -> Result<Infallible, Error> {
    let connection = store.broker.connect("order list").await?;
    if provide(store, &connection).await?.is_none() {
        amqp091::close(&connection).await;
        // `harepost send` may have made a queue.
        loop {
            store.orders.look_for_unlisted();
            sleep(UNLISTED_INTERVAL).await;
        }
    }
    let (channel, mut records) = subscribe(&connection, &store.settings).await?;
    *failures = 0;
    let (mut listed, mut is_empty) = (HashSet::new(), true);
    loop {
        let Ok(record) = timeout(MEND_AFTER, records.next()).await else {
            if std::mem::take(&mut is_empty) {
                store.orders.look_for_unlisted();
            }
            // RabbitMQ does not sync a stream, so a power cut can take its last records.
            for name in store.orders.consumed().into_iter().filter(|name| listed.insert(name.to_string())) {
                append(&connection, store, &name, format::listed(None)).await?;
            }
            continue;
        };
        let record = record.ok_or_else(amqp091::cancelled)?.context(SUBJECT)?;
        let name = take(&channel, &record).await?;
        is_empty = false;
        if format::is_listed_as_deleted(&record.properties) {
            listed.remove(&name);
            store.orders.note_deleted(&name);
            continue;
        }
        listed.insert(name.clone());
        let destination = store.orders.consume(&name);
        format::listed_retry(&record.properties).into_iter().for_each(|at| destination.retry(at));
    }
}

async fn subscribe(connection: &Connection, settings: &Settings) -> Result<(Channel, Consumer), Error> {
    let channel = amqp091::channel(connection).await.context(SUBJECT)?;
    channel.basic_qos(PREFETCH, Default::default()).await.context(SUBJECT)?;
    let (name, mut arguments) = (Queue::OrderList.name(settings), FieldTable::default());
    arguments.insert("x-stream-offset".into(), text_value("first"));
    let records = amqp091::begin_consumer(&channel, &name, "", arguments).await;
    Ok((channel, records.context(SUBJECT)?))
}

async fn take(channel: &Channel, record: &Delivery) -> Result<String, Error> {
    channel.basic_ack(record.delivery_tag, Default::default()).await.context(SUBJECT)?;
    Ok(String::from_utf8_lossy(&record.data).into_owned())
}
