//! An AMQP 0-9-1 source: a further queue, or an exchange with binding keys.

use std::pin::pin;

use futures_util::StreamExt;
use lapin::message::Delivery;
use lapin::options::{BasicAckOptions, ExchangeDeclareOptions, QueueDeclareOptions};
use lapin::types::{AMQPValue, FieldTable};
use lapin::{Channel, Connection, Consumer, ExchangeKind};

use super::line::{Line, WINDOW};
use super::reading::Arrival;
use super::tap::Tap;
use crate::amqp::message::text_value;
use crate::amqp::{self, Broker, BrokerUrl, Context, Error};

#[derive(Clone, PartialEq)]
pub struct Settings {
    pub broker: amqp::Settings,
    pub queue: String,
    pub quorum: bool,
    pub prefetch: u16,
    pub exchange: Option<Exchange>,
    pub declare: Declare,
}

#[derive(Clone, PartialEq)]
pub struct Exchange {
    pub name: String,
    pub kind: String,
    pub keys: Vec<String>,
}

#[derive(Clone, Copy, PartialEq)]
pub enum Declare {
    Create,
    Check,
    Skip,
}

pub async fn run(settings: &Settings, tap: &Tap) {
    let connect = async |url: &BrokerUrl| {
        let broker = Broker::new(amqp::Settings { urls: vec![url.clone()], ..settings.broker.clone() });
        let connection = broker.connect(&format!("source {}", tap.gate.name)).await;
        let connection = connection.map_err(|error| error.to_string())?;
        let (channel, consumer) =
            settings.subscribe(&connection, tap).await.map_err(|error| error.to_string())?;
        Ok((connection, channel, consumer))
    };
    let serve = async |(connection, channel, consumer): (Connection, Channel, Consumer)| {
        tap.announce();
        let ended = take(&channel, consumer, tap).await;
        if ended.is_ok() {
            // At worst the last few messages come again.
            let _ = amqp::close_channel(&channel, &settings.queue).await;
        }
        amqp::close(&connection).await;
        ended.map_err(|error| error.to_string())
    };
    tap.keep_up(&settings.broker.urls, connect, serve).await;
}

impl Settings {
    async fn subscribe(&self, connection: &Connection, tap: &Tap) -> Result<(Channel, Consumer), Error> {
        let (queue, create) = (self.queue.as_str(), self.declare == Declare::Create);
        let declare = async |channel: Channel, passive| {
            let options = QueueDeclareOptions { passive, durable: true, ..Default::default() };
            channel.queue_declare(queue.into(), options, self.arguments()).await
        };
        if self.declare != Declare::Skip || tap.wants_length() {
            let found = provide(connection, create, declare)
                .await
                .doing(&format!("Could not declare queue {queue}"))?;
            tap.learn_length(found.message_count().into());
        }
        let subject = format!("Could not consume from queue {queue}");
        let channel = amqp::channel(connection).await.doing(&subject)?;
        if let Some(Exchange { name, kind, keys }) =
            self.exchange.as_ref().filter(|_| self.declare != Declare::Skip)
        {
            let declare = async |channel: Channel, passive| {
                let options = ExchangeDeclareOptions { passive, durable: true, ..Default::default() };
                let kind = ExchangeKind::Custom(kind.clone());
                channel.exchange_declare(name.as_str().into(), kind, options, FieldTable::default()).await
            };
            provide(connection, create, declare)
                .await
                .doing(&format!("Could not declare exchange {name}"))?;
            for key in keys.iter().filter(|_| create) {
                let (name, key) = (name.as_str().into(), key.as_str().into());
                let bound =
                    channel.queue_bind(queue.into(), name, key, Default::default(), FieldTable::default());
                bound.await.doing(&format!("Could not bind queue {queue}"))?;
            }
        }
        // Never the broker's own no-ack: it has no prefetch limit, and lapin buffers all that comes.
        let prefetch = tap.left().clamp(1, self.prefetch.min(WINDOW).into()) as u16;
        let consumer = amqp::consume(&channel, queue, prefetch).await.doing(&subject)?;
        Ok((channel, consumer))
    }

    fn arguments(&self) -> FieldTable {
        let mut arguments = FieldTable::default();
        arguments.insert("x-queue-type".into(), text_value(if self.quorum { "quorum" } else { "classic" }));
        if self.quorum {
            arguments.insert("x-delivery-limit".into(), AMQPValue::LongInt(amqp::DELIVERY_LIMIT));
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
    match declare(amqp::channel(connection).await?, true).await {
        Err(error) if create && amqp::reply_code(&error) == Some(amqp::NOT_FOUND) => {
            declare(amqp::channel(connection).await?, false).await
        }
        found => found,
    }
}

async fn take(channel: &Channel, consumer: Consumer, tap: &Tap) -> Result<(), Error> {
    let mut deliveries = pin!(consumer.then(async |delivery| {
        let room =
            tap.gate.budget.room_for(delivery.as_ref().map_or(0, |delivery| delivery.data.len())).await;
        (delivery, room)
    }));
    let acknowledge = async |tags: Vec<u64>| match tags.last() {
        Some(&tag) => {
            channel.basic_ack(tag, BasicAckOptions { multiple: true }).await.doing("Could not acknowledge")
        }
        None => Ok(()),
    };
    let (mut line, mut ended) = (Line::new(), Ok(()));
    while ended.is_ok() && tap.left() > 0 {
        tokio::select! {
            biased;
            () = tap.stop.cancelled() => break,
            next = deliveries.next(), if line.room() > 0 => match next {
                Some((Ok(Delivery { delivery_tag, routing_key, properties, data, .. }), room)) => {
                    let (message, flaw) = amqp::message::read(data.into(), &properties);
                    let ticket = tap.gate.take(Arrival { message, topic: routing_key.to_string(), flaw }, room);
                    tap.push(&mut line, Some(delivery_tag), Some(ticket));
                }
                Some((Err(error), _)) => ended = Err(Error::new("The channel closed", &error)),
                None => ended = Err(amqp::cancelled()),
            },
            tags = line.next() => ended = acknowledge(tags).await,
        }
    }
    while !line.is_empty() {
        ended = ended.and(acknowledge(line.next().await).await);
    }
    ended
}
