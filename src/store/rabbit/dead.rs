//! Reading, replaying and purging dead letters.
//!
//! A queue can only be read by taking its messages. They are held unacknowledged, so the
//! broker puts back whatever was not removed, however the reader ends. A quorum queue may count
//! that against its delivery limit, so a letter that has been counted is replaced by a copy.

use std::collections::BTreeMap;
use std::hash::{BuildHasher, BuildHasherDefault, DefaultHasher};
use std::time::Duration;

use bytes::Bytes;
use futures_util::future::try_join_all;
use lapin::BasicProperties;
use lapin::message::Delivery;
use tokio::time::{Instant, sleep};

use super::page::{PageReader, QueuePage};
use super::publisher::{PublishError, Publisher, QueueMessage};
use super::queues::Queue;
use super::{RabbitStore, format};
use crate::clock;
use crate::core::store::Entry;
use crate::core::time::Time;
use crate::protocol::amqp091::{self, Error, ErrorContext};
use crate::store::DeadLetter;
use crate::warnings::Skip;

const EMPTY_CHECK_INTERVAL: Duration = Duration::from_secs(1);
const RECOUNT_AFTER: Duration = Duration::from_millis(30);
const RETURN_SILENCE: Duration = Duration::from_secs(2);
const RETURN_POLL: Duration = Duration::from_millis(5);
const SUBJECT: &str = "Could not read the dead letters";

/// A dead letter as it is stored.
type StoredDeadLetter = (Bytes, BasicProperties);

/// Reads the dead queue page by page, on a connection of its own.
pub struct RabbitDeadReader<'a> {
    store: &'a RabbitStore,
    pages: PageReader<'a>,
    /// For replays, and for copies.
    publisher: Publisher<'a>,
    renewer: Option<Publisher<'a>>,
    /// What is left of the last page, by delivery tag.
    originals: BTreeMap<u64, StoredDeadLetter>,
    unread: u32,
    /// How many the queue is expected to hold afterwards.
    left: u32,
    removed_any: bool,
}

impl RabbitStore {
    pub async fn dead_letters(&self) -> Result<RabbitDeadReader<'_>, Error> {
        let pages = PageReader::open(self, "dead letters", EMPTY_CHECK_INTERVAL).await?;
        let mut unread = pages.count(Queue::Dead).await?;
        // A running copy holds the first letter for a moment now and then, to keep the queue in use.
        if self.settings.quorum {
            sleep(RECOUNT_AFTER).await;
            unread = unread.max(pages.count(Queue::Dead).await?);
        }
        Ok(RabbitDeadReader {
            store: self,
            pages,
            publisher: Publisher::new(self),
            renewer: Some(Publisher::for_renewals(self)),
            originals: BTreeMap::new(),
            unread,
            left: unread,
            removed_any: false,
        })
    }
}

impl RabbitDeadReader<'_> {
    pub fn unread(&self) -> u32 {
        self.unread
    }

    pub async fn next_page(&mut self) -> Result<Vec<DeadLetter>, Error> {
        self.finish_page().await?;
        let size = self.pages.page_size.min(self.unread as usize);
        if size == 0 {
            return Ok(Vec::new());
        }
        let QueuePage { messages: letters, surplus, .. } = self.pages.read(Queue::Dead, size).await?;
        self.unread = if letters.len() + surplus.len() < size {
            surplus.len()
        } else {
            self.unread as usize - letters.len()
        } as u32;
        Ok(letters.into_iter().map(|delivery| self.letter(delivery)).collect())
    }

    pub async fn remove(&mut self, letters: &[DeadLetter]) -> Result<(), Error> {
        self.left = self.left.saturating_sub(letters.len() as u32);
        self.acknowledge(letters.iter().map(|letter| letter.key).collect()).await
    }

    async fn acknowledge(&mut self, tags: Vec<u64>) -> Result<(), Error> {
        self.removed_any |= !tags.is_empty();
        tags.iter().for_each(|tag| _ = self.originals.remove(tag));
        let acks = tags.into_iter().map(|tag| self.pages.channel.basic_ack(tag, Default::default()));
        try_join_all(acks).await.context("Could not remove the dead letters").map(drop)
    }

    /// Puts them on the main queue with a fresh deadline and attempt count, then removes them.
    pub async fn replay(&mut self, chosen: Vec<(DeadLetter, Option<Time>)>) -> Result<(), Error> {
        let jobs = chosen.iter().map(|(letter, generation)| {
            let (payload, properties) = &self.originals[&letter.key];
            QueueMessage {
                queue: Queue::Main,
                payload: payload.clone(),
                properties: format::replayed(properties, *generation),
            }
        });
        let results = self.publisher.publish(jobs).await;
        self.remove_replayed(chosen.into_iter().map(|(letter, _)| letter).collect(), results).await
    }

    pub async fn replace(&mut self, chosen: Vec<(DeadLetter, Entry)>) -> Result<(), Error> {
        let jobs = chosen.iter().map(|(_, entry)| QueueMessage {
            queue: Queue::Main,
            payload: entry.payload(),
            properties: format::admitted(entry, clock::time(), self.store.settings.keep_dead),
        });
        let results = self.publisher.publish(jobs).await;
        self.remove_replayed(chosen.into_iter().map(|(letter, _)| letter).collect(), results).await
    }

    async fn remove_replayed(
        &mut self,
        letters: Vec<DeadLetter>,
        results: Vec<Result<(), PublishError>>,
    ) -> Result<(), Error> {
        let total = letters.len();
        let replayed = letters.into_iter().zip(&results).filter(|(_, result)| result.is_ok());
        let replayed: Vec<_> = replayed.map(|(letter, _)| letter).collect();
        self.remove(&replayed).await?;
        let Some(cause) = results.into_iter().find_map(Result::err) else { return Ok(()) };
        let cause = format!("{cause}; {} jobs stay dead", total - replayed.len());
        Err(Error::transient("The main queue did not take them all", cause))
    }

    /// Replaces the letters of the last page that the broker has counted by copies.
    async fn finish_page(&mut self) -> Result<(), Error> {
        let is_counted =
            |(_, (_, properties)): &(u64, StoredDeadLetter)| amqp091::message::delivery_count(properties) > 0;
        let (tags, originals): (Vec<_>, Vec<_>) =
            std::mem::take(&mut self.originals).into_iter().filter(is_counted).unzip();
        if tags.is_empty() {
            return Ok(());
        }
        let Some(renewer) = &mut self.renewer else {
            Skip::Renewal.record(tags.len(), "Dead letters come nearer to any delivery-limit");
            return Ok(());
        };
        let renewed = renew(self.store, renewer, &originals).await;
        // Each further try would take as long to fail.
        self.renewer.take_if(|_| !renewed.contains(&true) && renewed.len() > 1);
        self.acknowledge(
            tags.into_iter().zip(renewed).filter_map(|(tag, is_new)| is_new.then_some(tag)).collect(),
        )
        .await
    }

    /// Puts back what was read and not removed.
    pub async fn close(mut self) -> Result<(), Error> {
        self.finish_page().await?;
        let channel = &self.pages.channel;
        if self.removed_any {
            amqp091::flush_acks(channel, &Queue::Dead.name(&self.store.settings)).await.context(SUBJECT)?;
        }
        amqp091::give_back(channel).await.context(SUBJECT)?;
        self.wait_until_back().await;
        channel.close(200, "OK".into()).await.context(SUBJECT)?;
        for publisher in self.renewer.iter_mut().chain([&mut self.publisher]) {
            publisher.close().await;
        }
        amqp091::close(&self.pages.connection).await;
        Ok(())
    }

    /// The broker takes them back page by page. Until then the next reader would miss them, and closing the
    /// channel would count the rest against the delivery limit. Some never come, if they have expired.
    async fn wait_until_back(&self) {
        let (mut most, mut grew) = (0, Instant::now());
        while let Ok(count) = self.pages.count(Queue::Dead).await
            && count < self.left
        {
            if count > most {
                (most, grew) = (count, Instant::now());
            } else if grew.elapsed() > RETURN_SILENCE {
                return;
            }
            sleep(RETURN_POLL).await;
        }
    }

    fn letter(&mut self, Delivery { delivery_tag: key, data, properties, .. }: Delivery) -> DeadLetter {
        let payload = Bytes::from(data);
        let (message, _) = format::message(payload.clone(), &properties, None);
        let meta = format::read_meta(&properties);
        let fingerprint = BuildHasherDefault::<DefaultHasher>::default().hash_one((
            &payload,
            &meta.id,
            meta.died.map(|died| died.0),
        ));
        self.originals.insert(key, (payload, properties));
        DeadLetter { message, meta, key, fingerprint }
    }
}

/// Publishes a copy of each that has no delivery count, and says whether that worked.
pub(super) async fn renew(
    store: &RabbitStore,
    publisher: &mut Publisher<'_>,
    originals: &[StoredDeadLetter],
) -> Vec<bool> {
    let now = clock::time();
    let copies = originals.iter().map(|(payload, properties)| QueueMessage {
        queue: Queue::Dead,
        payload: payload.clone(),
        properties: format::renewed_letter(properties, now, store.settings.keep_dead),
    });
    let complain = |cause: &PublishError| {
        Skip::Renewal.record(
            1,
            format_args!(
                "A dead letter could not be published anew, and comes nearer to any delivery-limit: {cause}"
            ),
        )
    };
    publisher.publish(copies).await.into_iter().map(|result| result.inspect_err(complain).is_ok()).collect()
}
