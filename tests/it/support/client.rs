//! A plain lapin client: the publisher, and a look into the queues.

use futures_util::future::try_join_all;
use futures_util::{StreamExt, TryStreamExt};
use lapin::message::Delivery;
use lapin::options::{BasicConsumeOptions, BasicGetOptions, QueueDeclareOptions};
use lapin::types::{AMQPValue, FieldTable};
use lapin::{BasicProperties, Channel, Connection};

use super::{RUNTIME, WAIT_TIMEOUT, eventually};

/// The default has no broker.
#[derive(Default)]
pub struct Client(Option<Connection>);

pub fn text(text: &str) -> AMQPValue {
    AMQPValue::LongString(text.into())
}

pub fn table(entries: &[(&str, AMQPValue)]) -> FieldTable {
    entries
        .iter()
        .map(|(name, value)| ((*name).into(), value.clone()))
        .collect::<std::collections::BTreeMap<_, _>>()
        .into()
}

pub fn persistent(headers: &[(&str, AMQPValue)]) -> BasicProperties {
    let properties = BasicProperties::default().with_delivery_mode(2);
    if headers.is_empty() { properties } else { properties.with_headers(table(headers)) }
}

/// A header's value as text, or nothing if it is missing.
pub fn header(delivery: &Delivery, name: &str) -> String {
    match delivery.properties.headers().as_ref().and_then(|headers| headers.inner().get(name)) {
        Some(AMQPValue::LongString(text)) => text.to_string(),
        Some(AMQPValue::LongLongInt(number)) => number.to_string(),
        Some(other) => format!("{other:?}"),
        None => String::new(),
    }
}

pub async fn connect(url: &str) -> Connection {
    Connection::connect(url.trim_end_matches('/'), Default::default()).await.unwrap()
}

impl Client {
    pub fn connect(url: &str) -> Self {
        Self(Some(RUNTIME.block_on(connect(url))))
    }

    pub fn has_broker(&self) -> bool {
        self.0.is_some()
    }

    fn on_channel<T>(&self, work: impl AsyncFnOnce(Channel) -> lapin::Result<T>) -> lapin::Result<T> {
        RUNTIME.block_on(async { work(self.0.as_ref().expect("a broker").create_channel().await?).await })
    }

    pub fn declare(&self, queue: &str, arguments: &[(&str, AMQPValue)]) -> lapin::Result<()> {
        let options = QueueDeclareOptions { durable: true, ..Default::default() };
        self.on_channel(async |channel| {
            channel.queue_declare(queue.into(), options, table(arguments)).await.map(drop)
        })
    }

    /// Declares both queues with just the arguments that rabbitmq-worker gives.
    pub fn declare_as_the_worker(&self, name: &str, wait_millis: i32) -> lapin::Result<()> {
        let wait = format!("{name}_wait");
        let to = |queue| [("x-dead-letter-exchange", text("")), ("x-dead-letter-routing-key", text(queue))];
        self.declare(name, &to(&wait))?;
        self.declare(&wait, &[&to(name)[..], &[("x-message-ttl", AMQPValue::LongInt(wait_millis))]].concat())
    }

    pub fn bind(&self, queue: &str, exchange: &str, key: &str) {
        let bind = async |channel: Channel| {
            channel
                .queue_bind(queue.into(), exchange.into(), key.into(), Default::default(), table(&[]))
                .await
        };
        self.on_channel(bind).unwrap();
    }

    pub fn delete(&self, queue: &str) {
        self.on_channel(async |channel| channel.queue_delete(queue.into(), Default::default()).await)
            .unwrap();
    }

    /// Ready messages, or nothing if there is no such queue.
    pub fn count(&self, queue: &str) -> Option<u32> {
        let options = QueueDeclareOptions { passive: true, ..Default::default() };
        let found =
            self.on_channel(async |channel| channel.queue_declare(queue.into(), options, table(&[])).await);
        found.ok().map(|queue| queue.message_count())
    }

    /// Returns once the broker has confirmed them all.
    pub fn publish(&self, queue: &str, messages: impl IntoIterator<Item = (Vec<u8>, BasicProperties)>) {
        self.publish_to("", queue, messages);
    }

    pub fn publish_to(
        &self,
        exchange: &str,
        key: &str,
        messages: impl IntoIterator<Item = (Vec<u8>, BasicProperties)>,
    ) {
        let mut messages = messages.into_iter().peekable();
        let published = self.on_channel(async |channel| {
            channel.confirm_select(Default::default()).await?;
            while messages.peek().is_some() {
                let sends = messages.by_ref().take(4000).map(async |(payload, properties)| {
                    channel
                        .basic_publish(exchange.into(), key.into(), Default::default(), &payload, properties)
                        .await?
                        .await
                });
                assert!(try_join_all(sends).await?.iter().all(|confirm| confirm.is_ack()));
            }
            Ok(())
        });
        published.unwrap();
    }

    /// Waits for a message and removes it.
    #[track_caller]
    pub fn take(&self, queue: &str) -> Delivery {
        // Getting from a quorum queue that is just being made can close the connection.
        super::until(&format!("a message in {queue}"), || self.count(queue) > Some(0));
        let get =
            async |channel: Channel| channel.basic_get(queue.into(), BasicGetOptions { no_ack: true }).await;
        eventually(&format!("a message in {queue}"), || self.on_channel(get).ok().flatten()).delivery
    }

    /// Waits for so many messages and removes them.
    pub fn take_many(&self, queue: &str, count: usize) -> Vec<Delivery> {
        let take = async |channel: Channel| {
            let options = BasicConsumeOptions { no_ack: true, ..Default::default() };
            let consumer = channel.basic_consume(queue.into(), "".into(), options, table(&[])).await?;
            tokio::time::timeout(WAIT_TIMEOUT, consumer.take(count).try_collect()).await.unwrap()
        };
        self.on_channel(take).unwrap()
    }

    /// The bodies of at least so many of a stream's messages, from its start.
    pub fn read_stream(&self, stream: &str, least: usize) -> Vec<Vec<u8>> {
        let read = async |channel: Channel| {
            channel.basic_qos(5000, Default::default()).await?;
            let from = table(&[("x-stream-offset", text("first"))]);
            let (mut consumer, mut bodies) = (
                channel.basic_consume(stream.into(), "".into(), Default::default(), from).await?,
                Vec::new(),
            );
            loop {
                match tokio::time::timeout(std::time::Duration::from_millis(100), consumer.next()).await {
                    Ok(Some(delivery)) => bodies.push(delivery?.data),
                    Err(_) if bodies.len() < least => {}
                    _ => return channel.close(200, "OK".into()).await.map(|()| bodies),
                }
            }
        };
        self.on_channel(read).unwrap()
    }

    /// Fails one attempt as rabbitmq-worker does.
    #[track_caller]
    pub fn reject_one(&self, queue: &str) {
        let reject =
            async |channel: Channel| match channel.basic_get(queue.into(), Default::default()).await? {
                Some(message) => message.reject(Default::default()).await,
                None => Ok(false),
            };
        super::until(&format!("a message in {queue}"), || self.on_channel(reject).unwrap());
    }
}
