//! An AMQP 0-9-1 source: a further queue, or an exchange with binding keys.

use std::cell::Cell;
use std::pin::pin;
use std::sync::Arc;

use futures_util::{FutureExt, StreamExt};
use lapin::message::Delivery;
use lapin::options::{BasicAckOptions, ExchangeDeclareOptions, QueueDeclareOptions};
use lapin::types::{AMQPValue, FieldTable};
use lapin::{Channel, Connection, ExchangeKind};

use super::ack_queue::AckQueue;
use super::subscriber::Subscriber;
use crate::clock;
use crate::core::message::IncomingMessage;
use crate::protocol::amqp091::message::text_value;
use crate::protocol::amqp091::{
    self, Amqp091Url, Connector, ConsumerTimeout, Deliveries, Error, ErrorContext, ReadAhead,
};
use crate::protocol::limits::MAX_UNACKED;

/// The keys of an AMQP 0-9-1 source.
#[derive(Clone, PartialEq)]
pub struct Settings {
    pub broker: amqp091::Settings,
    pub queue: String,
    pub quorum: bool,
    pub prefetch: u16,
    pub exchange: Option<ExchangeBinding>,
    pub declare: Declare,
}

/// The exchange that a source's queue is bound to, and with which keys.
#[derive(Clone, PartialEq)]
pub struct ExchangeBinding {
    pub name: String,
    pub kind: String,
    pub keys: Vec<String>,
}

/// What a source does about its queue and exchange: create them, check that they exist, or neither.
#[derive(Clone, Copy, PartialEq)]
pub enum Declare {
    Create,
    Check,
    Skip,
}

/// Why a source has stopped taking messages from a channel that is sound.
enum ConsumerEnd {
    /// It was stopped, or has taken what it may.
    Done,
    /// It could store nothing for so long that the broker would close the connection. Has the last message's size.
    Stalled(usize),
}

pub async fn run(settings: &Settings, subscriber: &Subscriber) {
    let connect = async |url: &Amqp091Url| {
        let broker = Connector::new(amqp091::Settings { urls: vec![url.clone()], ..settings.broker.clone() });
        let connected = broker.connect_to_consume(&format!("source {}", subscriber.handle.name)).await;
        let (connection, read_ahead) = connected.map_err(|error| error.to_string())?;
        let (channel, consumer_timeout) =
            settings.prepare(&connection, subscriber).await.map_err(|error| error.to_string())?;
        Ok((connection, read_ahead, channel, consumer_timeout))
    };
    let serve = async |(connection, read_ahead, channel, consumer_timeout): (
        Connection,
        Arc<ReadAhead>,
        Channel,
        ConsumerTimeout,
    )| {
        let ended = settings.serve(&connection, channel, consumer_timeout, &read_ahead, subscriber).await;
        amqp091::close(&connection).await;
        ended.map_err(|error| error.to_string())
    };
    subscriber.run_with_reconnect(&settings.broker.urls, connect, serve).await;
}

impl Settings {
    async fn prepare(
        &self,
        connection: &Connection,
        subscriber: &Subscriber,
    ) -> Result<(Channel, ConsumerTimeout), Error> {
        let (queue, create) = (self.queue.as_str(), self.declare == Declare::Create);
        let declare = async |channel: Channel, passive| {
            let options = QueueDeclareOptions { passive, durable: true, ..Default::default() };
            channel.queue_declare(queue.into(), options, self.arguments()).await
        };
        if self.declare != Declare::Skip || subscriber.wants_length() {
            let found = provide(connection, create, declare)
                .await
                .context(&format!("Could not declare queue {queue}"))?;
            subscriber.learn_length(found.message_count().into());
        }
        let subject = format!("Could not consume from queue {queue}");
        let channel = amqp091::channel(connection).await.context(&subject)?;
        if let Some(ExchangeBinding { name, kind, keys }) =
            self.exchange.as_ref().filter(|_| self.declare != Declare::Skip)
        {
            let declare = async |channel: Channel, passive| {
                let options = ExchangeDeclareOptions { passive, durable: true, ..Default::default() };
                let kind = ExchangeKind::Custom(kind.clone());
                channel.exchange_declare(name.as_str().into(), kind, options, FieldTable::default()).await
            };
            provide(connection, create, declare)
                .await
                .context(&format!("Could not declare exchange {name}"))?;
            for key in keys.iter().filter(|_| create) {
                let (name, key) = (name.as_str().into(), key.as_str().into());
                let bound =
                    channel.queue_bind(queue.into(), name, key, Default::default(), FieldTable::default());
                bound.await.context(&format!("Could not bind queue {queue}"))?;
            }
        }
        Ok((channel, amqp091::check_type(connection, queue).await?))
    }

    async fn serve(
        &self,
        connection: &Connection,
        mut channel: Channel,
        consumer_timeout: ConsumerTimeout,
        read_ahead: &Arc<ReadAhead>,
        subscriber: &Subscriber,
    ) -> Result<(), Error> {
        while subscriber.wait_for_store().await
            && let ConsumerEnd::Stalled(size) =
                self.take(&channel, consumer_timeout, read_ahead, subscriber).await?
        {
            // A queue counts each message that comes back, so none is taken until there is room for one.
            let room = subscriber.handle.limits.budget.permit_for(size);
            if subscriber.stop.run_until_cancelled(room).await.is_none() {
                break;
            }
            let subject = format!("Could not consume from queue {}", self.queue);
            channel = amqp091::channel(connection).await.context(&subject)?;
        }
        Ok(())
    }

    async fn take(
        &self,
        channel: &Channel,
        consumer_timeout: ConsumerTimeout,
        read_ahead: &Arc<ReadAhead>,
        subscriber: &Subscriber,
    ) -> Result<ConsumerEnd, Error> {
        // Never the broker's own no-ack: it has no prefetch limit.
        let prefetch = subscriber.left().clamp(1, self.prefetch.min(MAX_UNACKED).into()) as u16;
        let subject = format!("Could not consume from queue {}", self.queue);
        let consumer =
            amqp091::consume(channel, &self.queue, prefetch, consumer_timeout).await.context(&subject)?;
        let (tag, mut deliveries) = (consumer.tag(), read_ahead.pace(consumer));
        subscriber.announce();
        let end = store_all(channel, &mut deliveries, read_ahead, subscriber).await?;
        // At worst the last few messages come again.
        if subscriber.handle.keeps_order() {
            tokio::join!(amqp091::close_in_order(channel, &self.queue), deliveries.count());
            return Ok(end);
        }
        let _ = tokio::join!(amqp091::cancel(channel, tag), deliveries.count());
        let _ = amqp091::close_channel(channel, &self.queue).await;
        Ok(end)
    }

    fn arguments(&self) -> FieldTable {
        let mut arguments = FieldTable::default();
        arguments.insert("x-queue-type".into(), text_value(if self.quorum { "quorum" } else { "classic" }));
        if self.quorum {
            arguments.insert("x-delivery-limit".into(), AMQPValue::LongInt(amqp091::DELIVERY_LIMIT));
        }
        arguments
    }
}

/// What exists is used as it is. `declare` is told whether only to look.
async fn provide<T>(
    connection: &Connection,
    create: bool,
    declare: impl AsyncFn(Channel, bool) -> lapin::Result<T>,
) -> lapin::Result<T> {
    match declare(amqp091::channel(connection).await?, true).await {
        Err(error) if create && amqp091::reply_code(&error) == Some(amqp091::NOT_FOUND) => {
            declare(amqp091::channel(connection).await?, false).await
        }
        found => found,
    }
}

async fn store_all(
    channel: &Channel,
    deliveries: &mut Deliveries,
    read_ahead: &ReadAhead,
    subscriber: &Subscriber,
) -> Result<ConsumerEnd, Error> {
    let size = Cell::new(0);
    let mut admitted = Box::pin(deliveries.then(async |delivery| {
        size.set(delivery.as_ref().map_or(0, |delivery| delivery.data.len()));
        (delivery, subscriber.handle.limits.budget.permit_for(size.get()).await)
    }));
    let acknowledge = async |tags: Vec<u64>| match tags.last() {
        Some(&tag) => {
            channel.basic_ack(tag, BasicAckOptions { multiple: true }).await.context("Could not acknowledge")
        }
        None => Ok(()),
    };
    let (mut acks, mut ended, mut end) = (AckQueue::new(), Ok(()), ConsumerEnd::Done);
    let mut stalled = pin!(read_ahead.until_long_unread());
    while ended.is_ok() && subscriber.left() > 0 {
        tokio::select! {
            biased;
            () = subscriber.stop.cancelled() => break,
            next = admitted.next(), if acks.room() > 0 => match next {
                Some((Ok(Delivery { delivery_tag, routing_key, properties, data, .. }), permit)) => {
                    subscriber.note_delivery_count(amqp091::message::delivery_count(&properties));
                    let (mut message, decode_error) = amqp091::message::read(data.into(), &properties, subscriber.handle.delay_header().as_deref());
                    message.expire_by(amqp091::message::ttl(&properties).map(|ttl| clock::time() + ttl));
                    if subscriber.handle.has_routes() {
                        message.properties = amqp091::message::own_properties(&properties);
                    }
                    let incoming = IncomingMessage { message, topic: routing_key.to_string(), decode_error, ..Default::default() };
                    let write = subscriber.handle.admit_or_dead_letter(incoming, permit);
                    subscriber.push(&mut acks, Some(delivery_tag), Some(write));
                }
                Some((Err(error), _)) => ended = Err(Error::new("The channel closed", &error)),
                None => ended = Err(amqp091::cancelled()),
            },
            tags = acks.next() => ended = acknowledge(tags).await,
            () = &mut stalled => {
                let name = &subscriber.handle.name;
                tracing::warn!("Source \"{name}\" can store nothing for now, and gives back what it has not begun to store");
                end = ConsumerEnd::Stalled(size.get());
                break;
            }
        }
    }
    drop(admitted);
    // What still comes is read and let go, which keeps the connection. The queue takes it back with the channel.
    let mut rest = pin!(deliveries.count().fuse());
    while !acks.is_empty() {
        tokio::select! {
            tags = acks.next() => ended = ended.and(acknowledge(tags).await),
            _ = &mut rest => {}
        }
    }
    ended.map(|()| end)
}
