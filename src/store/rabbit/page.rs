//! Reading a queue a page at a time, with a bound on each page's bytes.

use std::sync::Arc;
use std::time::Duration;

use futures_util::StreamExt;
use futures_util::future::try_join_all;
use lapin::message::Delivery;
use lapin::options::BasicNackOptions;
use lapin::{Channel, Connection};

use super::queues::Queue;
use super::{RabbitStore, Settings};
use crate::protocol::amqp091::{self, Error, ErrorContext, ReadAhead};

/// The size of the messages is not known beforehand, so pages start short.
const FIRST_PAGE: usize = 64;
const LONGEST_PAGE: usize = 500;
const PAGE_BYTES: usize = 16 << 20;

/// A connection and channel on which pages are read. Their messages stay unacknowledged.
pub struct PageReader<'a> {
    settings: &'a Settings,
    pub connection: Connection,
    pub channel: Channel,
    read_ahead: Arc<ReadAhead>,
    /// The most messages to ask for in the next page.
    pub page_size: usize,
    /// How long a page may take before it is checked whether the queue is empty.
    patience: Duration,
}

/// Some messages of a queue.
#[derive(Default)]
pub struct QueuePage {
    pub messages: Vec<Delivery>,
    bytes: usize,
    largest: usize,
    /// The tags of those that there was no room for, which are given back.
    pub surplus: Vec<u64>,
}

impl<'a> PageReader<'a> {
    pub async fn open(store: &'a RabbitStore, role: &str, patience: Duration) -> Result<Self, Error> {
        let (connection, read_ahead) = store.broker.connect_to_consume(role).await?;
        let channel = amqp091::channel(&connection).await.context("Could not open a channel")?;
        Ok(Self {
            settings: &store.settings,
            connection,
            channel,
            read_ahead,
            page_size: FIRST_PAGE,
            patience,
        })
    }

    /// The messages that are ready. A queue that is missing has none.
    pub async fn count(&self, queue: Queue) -> Result<u32, Error> {
        Ok(queue.inspect(&self.connection, self.settings).await?.map_or(0, |found| found.message_count()))
    }

    /// Reads `size` messages, or as many as the queue has.
    pub async fn read(&mut self, queue: Queue, size: usize) -> Result<QueuePage, Error> {
        let name = queue.name(self.settings);
        let subject = format!("Could not read queue {name}");
        // Each consumer has a prefetch count of its own, so a new one brings just one page.
        let consumer =
            amqp091::consume(&self.channel, &name, size as u16, amqp091::ConsumerTimeout::BrokerDefault);
        let consumer = consumer.await.context(&subject)?;
        let (tag, mut deliveries, mut page) =
            (consumer.tag(), self.read_ahead.pace(consumer), QueuePage::default());
        let fill = async {
            while page.messages.len() + page.surplus.len() < size {
                let next =
                    deliveries.next().await.ok_or_else(|| Error::transient(&subject, "it was deleted"))?;
                page.add(next.context(&subject)?);
            }
            Ok::<_, Error>(())
        };
        tokio::select! {
            biased;
            filled = fill => filled?,
            drained = self.until_drained(queue) => drained?,
        }
        // What was on its way when the queue looked drained.
        let rest = async {
            while let Some(delivery) = deliveries.next().await {
                page.add(delivery?);
            }
            Ok(())
        };
        tokio::try_join!(amqp091::cancel(&self.channel, tag), rest).context(&subject)?;
        let give_back = BasicNackOptions { multiple: false, requeue: true };
        try_join_all(page.surplus.iter().map(|&tag| self.channel.basic_nack(tag, give_back)))
            .await
            .context(&subject)?;
        self.page_size = (PAGE_BYTES / page.largest.max(1)).clamp(1, LONGEST_PAGE);
        Ok(page)
    }

    /// A page stays short if messages have expired, or another reader holds them.
    async fn until_drained(&self, queue: Queue) -> Result<(), Error> {
        loop {
            tokio::time::sleep(self.patience).await;
            if self.count(queue).await? == 0 {
                return Ok(());
            }
        }
    }
}

impl QueuePage {
    fn add(&mut self, delivery: Delivery) {
        let size = delivery.data.len() + amqp091::message::parsed_size(&delivery.properties);
        self.largest = self.largest.max(size);
        if self.bytes >= PAGE_BYTES {
            return self.surplus.push(delivery.delivery_tag);
        }
        self.bytes += size;
        self.messages.push(delivery);
    }
}
