//! Confirmed publishing, on a connection of its own: in a memory or disk alarm the broker
//! stops reading a connection that publishes, acknowledgements included.

use std::collections::HashMap;
use std::time::Duration;

use futures_util::future::join_all;
use lapin::options::{BasicPublishOptions, ConfirmSelectOptions};
use lapin::{BasicProperties, Channel, Confirmation, Connection};

use super::queues::{Found, Queue};
use super::{RabbitStore, Settings};
use crate::amqp::{self, Context, Error};

const PATIENCE: Duration = Duration::from_secs(20);

pub struct Publisher<'a> {
    settings: &'a Settings,
    connection: Connection,
    channel: Channel,
    known: HashMap<Queue, Found>,
}

pub struct Outgoing<'a> {
    pub queue: Queue,
    pub payload: &'a [u8],
    pub properties: BasicProperties,
}

impl<'a> Publisher<'a> {
    pub async fn connect(store: &'a RabbitStore) -> Result<Self, Error> {
        const SUBJECT: &str = "Could not open a channel";
        let connection = store.broker.connect("publisher").await?;
        let channel = connection.create_channel().await.doing(SUBJECT)?;
        channel.confirm_select(ConfirmSelectOptions::default()).await.doing(SUBJECT)?;
        Ok(Self { settings: &store.settings, connection, channel, known: HashMap::new() })
    }

    pub fn is_connected(&self) -> bool {
        self.connection.status().connected() && self.channel.status().connected()
    }

    pub fn knows(&self, queue: Queue) -> bool {
        self.known.contains_key(&queue)
    }

    /// Creates the queue if need be, and says whether it is there to publish to.
    pub async fn provide(&mut self, queue: Queue) -> Result<bool, Error> {
        if !self.knows(queue) {
            let found = match queue {
                // Under other settings it has no known delay to be created with.
                Queue::Wait if !self.settings.has_worker_queues() => queue
                    .inspect(&self.connection, self.settings)
                    .await?
                    .map_or(Found::Forbidden, |_| Found::AsItIs),
                _ => self.in_time(queue.ensure(&self.connection, self.settings)).await??,
            };
            self.known.insert(queue, found);
        }
        Ok(self.known[&queue] != Found::Forbidden)
    }

    /// Says for each message whether the broker has taken responsibility for it.
    pub async fn publish(&mut self, batch: Vec<Outgoing<'_>>) -> Result<Vec<bool>, Error> {
        let options = BasicPublishOptions { mandatory: true, immediate: false };
        let (channel, settings) = (&self.channel, self.settings);
        let sends = batch.into_iter().map(async |Outgoing { queue, payload, properties }| {
            channel
                .basic_publish("".into(), queue.name(settings).into(), options, payload, properties)
                .await?
                .await
        });
        let confirms: lapin::Result<Vec<_>> = self.in_time(join_all(sends)).await?.into_iter().collect();
        let confirms = confirms.doing("Could not publish")?;
        // lapin may report a returned message on another's confirm, so none can be trusted.
        if confirms.iter().any(|c| matches!(c, Confirmation::Ack(Some(_)) | Confirmation::Nack(Some(_)))) {
            self.known.clear();
            return Ok(vec![false; confirms.len()]);
        }
        Ok(confirms.iter().map(Confirmation::is_ack).collect())
    }

    pub async fn close(self) {
        amqp::close(&self.connection).await;
    }

    /// A channel can hang on a queue with no leader while its connection looks healthy.
    /// An alarm is waited out, since giving up would only publish everything twice.
    async fn in_time<T>(&self, work: impl Future<Output = T>) -> Result<T, Error> {
        let mut work = std::pin::pin!(work);
        loop {
            match tokio::time::timeout(PATIENCE, &mut work).await {
                Ok(done) => return Ok(done),
                Err(_) if self.connection.status().blocked() => tracing::warn!(
                    "The broker has a memory or disk alarm, and takes no messages until it clears"
                ),
                Err(_) => {
                    return Err(Error::passing(
                        "Could not publish",
                        format!("no answer within {PATIENCE:?}"),
                    ));
                }
            }
        }
    }
}
