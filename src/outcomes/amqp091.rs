//! Publishes replies to AMQP 0-9-1 queues and exchanges.

use futures_util::future::try_join_all;
use lapin::types::ShortString;
use lapin::{Channel, Connection};

use super::replies::Reply;
use crate::core::message::{Correlation, ReplyTo};
use crate::core::text::clip;
use crate::envelope::MAX_ID;
use crate::protocol::amqp10::address::Address;
use crate::protocol::amqp091::{self, Error, ErrorContext};
use crate::warnings::Skip;

/// A connection that publishes replies over AMQP 0-9-1.
pub struct Amqp091Publisher {
    connection: Connection,
    channel: Channel,
}

impl Amqp091Publisher {
    pub async fn connect(settings: &amqp091::Settings) -> Result<Self, Error> {
        let connection = amqp091::Connector::new(settings.clone()).connect("replies").await?;
        Ok(Self { channel: amqp091::confirming_channel(&connection).await?, connection })
    }

    pub async fn send(&self, batch: &[Reply]) -> Result<(), Error> {
        let sends = batch.iter().map(async |reply| {
            let problem = match route(&reply.to) {
                None => Some("its address or correlation id cannot be used".into()),
                Some((exchange, key)) if exchange.as_str().is_empty() => {
                    publish(&self.channel, exchange, key, reply).await?
                }
                // The broker closes the channel over an exchange that is missing or forbidden.
                Some((exchange, key)) => {
                    let channel = amqp091::confirming_channel(&self.connection).await?;
                    publish(&channel, exchange, key, reply)
                        .await
                        .unwrap_or_else(|error| Some(error.to_string()))
                }
            };
            if let Some(problem) = problem {
                let address = clip(&reply.to.address, 200);
                Skip::Reply.record(1, format_args!("A reply to {address} is dropped: {problem}"));
            }
            Ok(())
        });
        try_join_all(sends).await.map(drop)
    }

    pub async fn close(self) {
        amqp091::close(&self.connection).await;
    }
}

/// The exchange and the routing key.
fn route(ReplyTo { address, correlation }: &ReplyTo) -> Option<(ShortString, ShortString)> {
    let (exchange, key) = match (Address::parse(address), correlation) {
        (_, Some(Correlation::Text(id))) if id.len() > MAX_ID => return None,
        (_, Some(Correlation::Bytes(id))) if id.len() > MAX_ID => return None,
        (Some(Address::Exchange { name, key }), _) => (name, key),
        (Some(Address::Queue(name)), _) => (String::new(), name),
        (None, _) => (String::new(), address.clone()),
    };
    ShortString::try_new(exchange).ok().zip(ShortString::try_new(key).ok())
}

/// Publishes one reply, and gives the reason if no queue took it.
async fn publish(
    channel: &Channel,
    exchange: ShortString,
    key: ShortString,
    Reply { to, outcome, .. }: &Reply,
) -> Result<Option<String>, Error> {
    // Some versions return a direct reply although its client gets it.
    let mandatory = !key.as_str().starts_with("amq.rabbitmq.reply-to");
    let options = lapin::options::BasicPublishOptions { mandatory, immediate: false };
    let properties = amqp091::message::reply(to.correlation.as_ref());
    let confirm =
        async { channel.basic_publish(exchange, key, options, outcome.as_bytes(), properties).await?.await };
    let is_taken = matches!(confirm.await.context("Could not publish")?, lapin::Confirmation::Ack(None));
    Ok((!is_taken).then(|| "its queue is missing or full".into()))
}
