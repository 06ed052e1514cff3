//! Goes through a wait queue, and moves each job to the main queue or to the back of a wait queue.
//!
//! A queue can only be searched by taking its messages. Each is acknowledged once the broker has confirmed
//! its copy, so a crash can repeat one page, but loses nothing.

use std::time::Duration;

use bytes::Bytes;
use futures_util::future::try_join_all;
use lapin::BasicProperties;
use lapin::options::BasicRejectOptions;
use tokio::time::{Instant, sleep};

use super::RabbitStore;
use super::page::PageReader;
use super::publisher::{Publisher, QueueMessage};
use super::queues::Queue;
use crate::protocol::amqp091::{self, Error, ErrorContext};

const EMPTY_CHECK_INTERVAL: Duration = Duration::from_millis(100);
/// A page waits while the main queue has more jobs than this, so that other jobs do not stand behind a
/// whole backlog. But it waits no longer than `LONGEST_PAUSE`.
const MAIN_BACKLOG: u32 = 2000;
const LONGEST_PAUSE: Duration = Duration::from_millis(200);
const PAUSE_STEP: Duration = Duration::from_millis(10);
const SUBJECT: &str = "Could not move waiting jobs";

/// Moves jobs out of wait queues, on connections of its own.
pub struct Mover<'a> {
    pub store: &'a RabbitStore,
    pages: PageReader<'a>,
    publisher: Publisher<'a>,
    /// The queue that was last read.
    last: Option<Queue>,
    /// Whether the last page added to the main queue.
    has_fed_main: bool,
}

impl<'a> Mover<'a> {
    pub async fn open(store: &'a RabbitStore, role: &str) -> Result<Self, Error> {
        let pages = PageReader::open(store, role, EMPTY_CHECK_INTERVAL).await?;
        Ok(Self { store, pages, publisher: Publisher::new(store), last: None, has_fed_main: false })
    }

    /// One that goes on in an alarm, if the hold queues allow that.
    pub async fn for_recalls(store: &'a RabbitStore) -> Result<Self, Error> {
        let mut mover = Self::open(store, "recalls").await?;
        if store.may_reject_held.get() {
            mover.publisher = Publisher::for_recalls(store);
        }
        Ok(mover)
    }

    pub fn is_in_alarm(&self) -> bool {
        self.publisher.is_blocked()
    }

    pub async fn count(&self, queue: Queue) -> Result<usize, Error> {
        Ok(self.pages.count(queue).await? as usize)
    }

    /// The same, but nothing for a queue that is missing.
    pub async fn inspect(&self, queue: Queue) -> Result<Option<u32>, Error> {
        let found = queue.inspect(&self.pages.connection, &self.store.settings).await?;
        Ok(found.map(|found| found.message_count()))
    }

    /// Moves up to `most` jobs from the head of a queue to where `route` says. Returns how many.
    pub async fn move_page(
        &mut self,
        queue: Queue,
        most: usize,
        mut route: impl FnMut(&Bytes, &BasicProperties) -> (Queue, BasicProperties),
    ) -> Result<usize, Error> {
        if self.last != Some(queue) {
            self.finish().await?;
            self.pages.channel = amqp091::channel(&self.pages.connection).await.context(SUBJECT)?;
            self.last = Some(queue);
        }
        self.wait_for_main().await?;
        let page = self.pages.read(queue, most.clamp(1, self.pages.page_size)).await?;
        let (mut tags, mut copies) = (Vec::new(), Vec::new());
        for delivery in page.messages {
            let payload = Bytes::from(delivery.data);
            let (queue, properties) = route(&payload, &delivery.properties);
            tags.push(delivery.delivery_tag);
            copies.push(QueueMessage { queue, payload, properties });
        }
        self.has_fed_main = copies.iter().any(|copy| copy.queue == Queue::Main);
        let targets: Vec<_> = copies.iter().map(|copy| copy.queue).collect();
        let was_in_alarm = self.is_in_alarm();
        let results =
            if was_in_alarm { Vec::new() } else { self.publisher.publish(copies.into_iter()).await };
        let confirmed = tags.iter().zip(&results).filter(|(_, result)| result.is_ok());
        let acks = confirmed.map(|(&tag, _)| self.pages.channel.basic_ack(tag, Default::default()));
        try_join_all(acks).await.context(SUBJECT)?;
        if was_in_alarm || self.is_in_alarm() {
            // The broker still dead-letters, as it would when their time is up. The others stay where they are.
            let is_left = |index: usize| results.get(index).is_none_or(Result::is_err);
            let wanted = (0..tags.len()).filter(|&index| targets[index] == Queue::Main && is_left(index));
            let reject = BasicRejectOptions { requeue: false };
            let rejections = wanted.map(|index| self.pages.channel.basic_reject(tags[index], reject));
            return try_join_all(rejections).await.context(SUBJECT).map(|_| tags.len());
        }
        match results.into_iter().find_map(Result::err) {
            Some(cause) => Err(Error::transient(SUBJECT, cause.to_string())),
            None => Ok(tags.len()),
        }
    }

    async fn wait_for_main(&self) -> Result<(), Error> {
        let began = Instant::now();
        while self.has_fed_main && began.elapsed() < LONGEST_PAUSE {
            match Queue::Main.inspect(&self.pages.connection, &self.store.settings).await? {
                Some(main) if main.consumer_count() > 0 && main.message_count() > MAIN_BACKLOG => {
                    sleep(PAUSE_STEP).await
                }
                _ => break,
            }
        }
        Ok(())
    }

    /// Makes sure that the broker has the acknowledgements, and gives back what was not moved.
    pub async fn finish(&mut self) -> Result<(), Error> {
        let Some(queue) = self.last.take() else { return Ok(()) };
        amqp091::close_channel(&self.pages.channel, &queue.name(&self.store.settings)).await.context(SUBJECT)
    }

    pub async fn close(mut self) {
        // At worst the last page is moved again.
        let _ = tokio::time::timeout(Duration::from_secs(2), self.finish()).await;
        self.publisher.close().await;
        amqp091::close(&self.pages.connection).await;
    }
}
