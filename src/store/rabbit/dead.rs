//! Reading, replaying and purging dead letters.
//!
//! A queue can only be read by taking its messages. They are held unacknowledged, so the
//! broker puts back whatever was not removed, however the reader ends.

use std::collections::HashMap;
use std::hash::{BuildHasher, BuildHasherDefault, DefaultHasher};
use std::time::Duration;

use bytes::Bytes;
use futures_util::StreamExt;
use futures_util::future::try_join_all;
use lapin::message::Delivery;
use lapin::{BasicProperties, Channel, Connection};

use super::publisher::{Outgoing, Publisher};
use super::queues::Queue;
use super::{RabbitStore, format};
use crate::amqp::{self, Context, Error};
use crate::store::Letter;

const PAGE: u16 = 500;
const QUIET: Duration = Duration::from_secs(1);
const SUBJECT: &str = "Could not read the dead letters";

pub struct DeadLetters<'a> {
    store: &'a RabbitStore,
    connection: Connection,
    channel: Channel,
    publisher: Option<Publisher<'a>>,
    /// The last page as it was stored, by delivery tag.
    originals: HashMap<u64, (Bytes, BasicProperties)>,
    unread: u32,
    /// How many the queue is expected to hold afterwards.
    left: u32,
    removed_any: bool,
}

impl RabbitStore {
    pub async fn dead_letters(&self) -> Result<DeadLetters<'_>, Error> {
        let connection = self.broker.connect("dead letters").await?;
        let unread =
            Queue::Dead.inspect(&connection, &self.settings).await?.map_or(0, |queue| queue.message_count());
        let channel = connection.create_channel().await.doing(SUBJECT)?;
        let originals = HashMap::new();
        Ok(DeadLetters {
            store: self,
            connection,
            channel,
            publisher: None,
            originals,
            unread,
            left: unread,
            removed_any: false,
        })
    }
}

impl DeadLetters<'_> {
    pub fn unread(&self) -> u32 {
        self.unread
    }

    pub async fn next_page(&mut self) -> Result<Vec<Letter>, Error> {
        let size = self.unread.min(PAGE.into());
        let mut page = Vec::new();
        self.originals.clear();
        if size == 0 {
            return Ok(page);
        }
        // Each consumer has a prefetch count of its own, so a new one brings just one page.
        let settings = &self.store.settings;
        let mut consumer =
            amqp::consume(&self.channel, &Queue::Dead.name(settings), size as u16).await.doing(SUBJECT)?;
        while page.len() < size as usize {
            match tokio::time::timeout(QUIET, consumer.next()).await {
                Ok(Some(delivery)) => page.push(self.letter(delivery.doing(SUBJECT)?)),
                Ok(None) => return Err(Error::passing(SUBJECT, "the queue was deleted")),
                // Some have expired, or another reader holds them.
                Err(_) if self.count().await? == 0 => break,
                Err(_) => {}
            }
        }
        self.channel.basic_cancel(consumer.tag(), Default::default()).await.doing(SUBJECT)?;
        // What was on its way when the queue looked drained.
        while let Some(delivery) = consumer.next().await {
            page.push(self.letter(delivery.doing(SUBJECT)?));
        }
        self.unread = if page.len() < size as usize { 0 } else { self.unread - size };
        Ok(page)
    }

    pub async fn remove(&mut self, letters: &[Letter]) -> Result<(), Error> {
        (self.removed_any, self.left) = (true, self.left.saturating_sub(letters.len() as u32));
        let acks = letters.iter().map(|letter| self.channel.basic_ack(letter.key, Default::default()));
        try_join_all(acks).await.doing("Could not remove the dead letters").map(drop)
    }

    /// Puts them on the main queue with a fresh deadline and attempt count, then removes them.
    pub async fn replay(&mut self, letters: Vec<Letter>) -> Result<(), Error> {
        let mut publisher = match self.publisher.take() {
            Some(publisher) => publisher,
            None => Publisher::connect(self.store).await?,
        };
        if !publisher.provide(Queue::Main).await? {
            return Err(Queue::Main.forbidden(&self.store.settings));
        }
        let originals = letters.iter().map(|letter| &self.originals[&letter.key]);
        let jobs = originals.map(|(payload, properties)| Outgoing {
            queue: Queue::Main,
            payload,
            properties: format::replayed(properties),
        });
        let mut confirmed = publisher.publish(jobs.collect()).await?.into_iter();
        self.publisher = Some(publisher);
        let (replayed, refused): (Vec<_>, Vec<_>) =
            letters.into_iter().partition(|_| confirmed.next() == Some(true));
        self.remove(&replayed).await?;
        match refused.len() {
            0 => Ok(()),
            count => Err(Error::passing(
                "The main queue is full or was deleted",
                format!("{count} jobs stay dead"),
            )),
        }
    }

    /// Puts back what was read and not removed.
    pub async fn close(self) -> Result<(), Error> {
        let closed = match self.removed_any {
            true => amqp::close_channel(&self.channel, &Queue::Dead.name(&self.store.settings)).await,
            false => self.channel.close(200, "OK".into()).await,
        };
        closed.doing(SUBJECT)?;
        // The broker takes a moment over that, in which the next reader would miss them.
        let back = async {
            while self.count().await.is_ok_and(|count| count < self.left) {
                tokio::time::sleep(Duration::from_millis(5)).await;
            }
        };
        let _ = tokio::time::timeout(2 * QUIET, back).await;
        if let Some(publisher) = self.publisher {
            publisher.close().await;
        }
        amqp::close(&self.connection).await;
        Ok(())
    }

    fn letter(&mut self, Delivery { delivery_tag: key, data, properties, .. }: Delivery) -> Letter {
        let payload = Bytes::from(data);
        let (message, _) = format::message(payload.clone(), &properties);
        let epitaph = format::read_epitaph(&properties);
        let mark = BuildHasherDefault::<DefaultHasher>::default().hash_one((
            &payload,
            &epitaph.id,
            epitaph.died.map(|died| died.0),
        ));
        self.originals.insert(key, (payload, properties));
        Letter { message, epitaph, key, mark }
    }

    async fn count(&self) -> Result<u32, Error> {
        let queue = Queue::Dead.inspect(&self.connection, &self.store.settings).await?;
        Ok(queue.map_or(0, |queue| queue.message_count()))
    }
}
