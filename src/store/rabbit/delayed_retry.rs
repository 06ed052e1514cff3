//! Finds the policy `delayed-retry` of RabbitMQ 4.3, which AMQP gives no way to read. Under it, a message that
//! is given back is not at once the first of its queue again.

use std::cell::RefCell;
use std::collections::HashMap;
use std::convert::Infallible;
use std::time::Duration;

use lapin::Channel;
use lapin::options::BasicNackOptions;
use lapin::types::AMQPValue;
use tokio::time::sleep;

use super::RabbitStore;
use super::queues::{self, Queue};
use crate::protocol::amqp091::{self, Error, ErrorContext};
use crate::warnings::WarningKind;

/// Another instance may take a message just as it is back, or it may expire, but hardly this often in a row.
const TRIES: u32 = 2;
/// Messages expire from a shorter wait queue too often for that.
const SHORTEST_WATCHED: Duration = Duration::from_secs(60);
const ORDER_CHECK_INTERVAL: Duration = Duration::from_secs(3600);
/// The broker deletes the sample by itself if this instance dies.
const SAMPLE_EXPIRY: i32 = 60_000;
const SUBJECT: &str = "Could not find out whether a policy sets delayed-retry";

/// How often in a row each queue has kept back the message that it was given back.
#[derive(Default)]
pub struct ReturnWatch(RefCell<HashMap<Queue, u32>>);

async fn requeue(channel: &Channel, tag: u64) -> lapin::Result<()> {
    channel.basic_nack(tag, BasicNackOptions { multiple: false, requeue: true }).await
}

/// Gives a message back, and says whether it is at once the first again, which has been delivered before.
async fn comes_back(channel: &Channel, queue: &str, tag: u64) -> lapin::Result<bool> {
    requeue(channel, tag).await?;
    let Some(next) = channel.basic_get(queue.into(), Default::default()).await? else { return Ok(false) };
    requeue(channel, next.delivery_tag).await.map(|()| next.redelivered)
}

impl ReturnWatch {
    /// Gives back the first message of a queue that is being kept in use, and sees what becomes of it.
    pub async fn give_back(
        &self,
        store: &RabbitStore,
        queue: Queue,
        channel: &Channel,
        tag: u64,
    ) -> lapin::Result<()> {
        // Before 4.3 each return counts against a delivery limit.
        let is_watched =
            store.may_delay_retries.get() && queue.delay().is_none_or(|delay| delay >= SHORTEST_WATCHED);
        if !is_watched {
            return requeue(channel, tag).await;
        }
        let name = queue.name(&store.settings);
        let has_come_back = comes_back(channel, &name, tag).await?;
        let mut all = self.0.borrow_mut();
        let times = all.entry(queue).or_default();
        *times = if has_come_back { 0 } else { *times + 1 };
        if *times >= TRIES {
            store.report_delayed_retry(queue, &name);
        }
        Ok(())
    }
}

/// Tries it on a message that the probe has taken. The policies for all of Harepost's queues show there.
pub async fn try_probe(store: &RabbitStore, channel: &Channel) -> lapin::Result<()> {
    let name = Queue::Probe.name(&store.settings);
    let Some(first) = channel.basic_get(name.as_str().into(), Default::default()).await? else {
        return Ok(());
    };
    requeue(channel, first.delivery_tag).await?;
    let next = channel.basic_get(name.as_str().into(), Default::default()).await?;
    // From 4.3, giving a message back is not counted as a delivery.
    store
        .may_delay_retries
        .set(next.as_ref().is_none_or(|next| amqp091::message::delivery_count(&next.properties) == 0));
    // Another instance may have taken it, so that alone proves nothing.
    if next.as_ref().is_some_and(|next| next.redelivered) {
        store.clear(WarningKind::DelayedRetry, Queue::Probe);
    } else if sample_is_delayed(store, channel, format!("{name}_{:04x}", fastrand::u16(..))).await? {
        store.report_delayed_retry(Queue::Probe, &format!("the queues {}*", store.settings.name));
    }
    amqp091::give_back(channel).await
}

/// Tries it on a new queue, which no other instance knows.
async fn sample_is_delayed(store: &RabbitStore, channel: &Channel, name: String) -> lapin::Result<bool> {
    let (name, mut arguments) =
        (crate::core::text::clip(&name, 255).to_owned(), Queue::Probe.arguments(&store.settings));
    arguments.insert("x-expires".into(), AMQPValue::LongInt(SAMPLE_EXPIRY));
    arguments.insert("x-max-length".into(), AMQPValue::LongInt(10));
    queues::declare(channel, name.clone(), arguments).await?;
    // On a connection of its own, since an alarm stops the broker from reading one that publishes.
    let publish = async {
        let connection = store.broker.connect("policies").await.ok()?;
        let channel = amqp091::confirming_channel(&connection).await.ok()?;
        let sent = channel.basic_publish(
            "".into(),
            name.as_str().into(),
            Default::default(),
            &[],
            Default::default(),
        );
        let confirm = sent.await.ok()?.await.ok();
        amqp091::close(&connection).await;
        confirm
    };
    let _ = tokio::time::timeout(Duration::from_secs(5), publish).await;
    let is_delayed = match channel.basic_get(name.as_str().into(), Default::default()).await? {
        Some(first) => !comes_back(channel, &name, first.delivery_tag).await?,
        None => false,
    };
    channel.queue_delete(name.into(), Default::default()).await.map(|_| is_delayed)
}

/// Tries it on a queue that is named like an order queue, now and then.
pub async fn watch_order_queues(store: &RabbitStore) -> Infallible {
    loop {
        let check = async {
            let connection = store.broker.connect("policies").await?;
            let channel = amqp091::channel(&connection).await.context(SUBJECT)?;
            let sample = Queue::Order(fastrand::u128(..).to_be_bytes()).name(&store.settings);
            if sample_is_delayed(store, &channel, sample).await.context(SUBJECT)? {
                store.report_delayed_retry(
                    Queue::OrderList,
                    &format!("the queues {}_order_*", store.settings.name),
                );
            } else {
                store.clear(WarningKind::DelayedRetry, Queue::OrderList);
            }
            amqp091::close(&connection).await;
            Ok::<_, Error>(())
        };
        if store.settings.quorum {
            let _ = check.await.inspect_err(|error| tracing::debug!("{error}"));
        }
        sleep(ORDER_CHECK_INTERVAL).await;
    }
}
