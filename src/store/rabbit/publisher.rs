//! Confirmed publishing, on a connection of its own: in a memory or disk alarm the broker
//! stops reading a connection that publishes, acknowledgements included.
//!
//! One message can close the channel, or be returned on another's confirm, and the rest would
//! then be stored twice. So a message that may do either is published alone.

use std::collections::HashMap;
use std::time::Duration;

use bytes::Bytes;
use futures_util::future::join_all;
use lapin::options::BasicPublishOptions;
use lapin::{BasicProperties, Channel, Confirmation, Connection};
use tokio::time::{Instant, timeout};

use super::queues::{DeclareResult, Queue};
use super::{RabbitStore, format};
use crate::core::store::Unstorable;
use crate::net::nodes;
use crate::protocol::amqp091::Refusal;
use crate::protocol::amqp091::{self, Error};
use crate::store::Health;

const CONFIRM_TIMEOUT: Duration = Duration::from_secs(20);
const ALARM_POLL: Duration = Duration::from_millis(250);
/// lapin copies each message, so only this much is on its way at once.
const MAX_UNCONFIRMED: usize = 4 << 20;
/// Making and sending more messages at once would keep the delivery thread for too long.
const MAX_GROUP: usize = 1000;
/// No usable `max_message_size` is below this.
const SURELY_FITS: usize = 4096;
/// A limit or a missing permission is believed for this long, since the operator may mend it.
const RECHECK_AFTER: Duration = Duration::from_secs(60);
/// RabbitMQ 3.10 goes on refusing a channel's messages after a queue's `max-length` is lifted.
const REOPEN_AFTER: Duration = Duration::from_secs(1);

/// Publishes to the store's queues. It connects when it must, and makes the queues that are missing.
pub struct Publisher<'a> {
    store: &'a RabbitStore,
    link: Option<PublisherConnection>,
    purpose: Purpose,
    /// The order queues that have refused a message of this batch, and so get none of the rest.
    refusing: Vec<Queue>,
}

/// What a publisher's messages are, which decides what it does in an alarm.
#[derive(Clone, Copy, PartialEq)]
enum Purpose {
    /// Messages that must be stored. It waits the alarm out.
    Writes,
    /// Copies of messages that can also stay as they are. It gives up.
    Renewals,
    /// Copies of messages that the broker can also move by itself. It gives up, but keeps the blocked
    /// connection to learn when the alarm ends.
    Recalls,
}

/// A connection, and what has been learnt on it.
struct PublisherConnection {
    connection: Connection,
    channel: Channel,
    known: HashMap<Queue, (DeclareResult, Instant)>,
    /// The largest payload that the broker has taken.
    largest: Option<usize>,
    max_size: Option<(usize, Instant)>,
    /// When a queue first refused a message on this channel.
    refused_at: Option<Instant>,
}

/// A message to publish.
pub struct QueueMessage {
    pub queue: Queue,
    pub payload: Bytes,
    pub properties: BasicProperties,
}

/// Why the broker has not taken responsibility for a message.
#[derive(Clone, Debug, thiserror::Error)]
pub enum PublishError {
    #[error("the queue is full or was deleted")]
    Full,
    #[error("the queue is missing, and the broker user may not create it")]
    Forbidden,
    #[error("the queue is missing, and the broker is at its limit on queues")]
    OverLimit,
    #[error("the order queue is not open: {0}")]
    NotOpen(String),
    #[error(transparent)]
    Unstorable(Unstorable),
    #[error(transparent)]
    Failed(Error),
}

/// Whether the broker has taken responsibility for a message.
type PublishResult = Result<(), PublishError>;

impl<'a> Publisher<'a> {
    pub fn new(store: &'a RabbitStore) -> Self {
        Self { store, link: None, purpose: Purpose::Writes, refusing: Vec::new() }
    }

    pub fn for_renewals(store: &'a RabbitStore) -> Self {
        Self { purpose: Purpose::Renewals, ..Self::new(store) }
    }

    pub fn for_recalls(store: &'a RabbitStore) -> Self {
        Self { purpose: Purpose::Recalls, ..Self::new(store) }
    }

    /// Whether an alarm has met its last message, and still lasts.
    pub fn is_blocked(&self) -> bool {
        let status = self.link.as_ref().map(|link| link.connection.status());
        self.purpose == Purpose::Recalls
            && status.is_some_and(|status| status.blocked() && status.connected())
    }

    /// Whether `provide` would return at once.
    pub fn knows(&self, queue: Queue) -> bool {
        self.found(queue).is_some()
    }

    pub fn found(&self, queue: Queue) -> Option<DeclareResult> {
        let link = self.link.as_ref()?;
        link.found(queue).or_else(|| self.store.orders.is_open(queue).then_some(DeclareResult::Ours))
    }

    /// Creates the queue if need be, and says whether it may be there to publish to.
    pub async fn provide(&mut self, queue: Queue) -> Result<bool, Error> {
        let found = self.find(queue).await.inspect_err(|error| self.fail(error))?;
        Ok(!found.is_missing())
    }

    /// Gives a result for each message, in order. They are taken from `batch` only as they are sent.
    pub async fn publish(
        &mut self,
        batch: impl ExactSizeIterator<Item = QueueMessage>,
    ) -> Vec<PublishResult> {
        let (count, mut results) = (batch.len(), Vec::with_capacity(batch.len()));
        self.refusing.clear();
        if let Err(error) = self.publish_into(batch, &mut results).await {
            self.fail(&error);
            results.resize(count, Err(PublishError::Failed(error)));
        }
        results
    }

    pub async fn publish_one(&mut self, message: QueueMessage) -> PublishResult {
        self.publish([message].into_iter()).await.remove(0)
    }

    /// Finds out whether publishing works, with a message that no queue takes.
    pub async fn check(&mut self) {
        let checked = async {
            self.connect().await?;
            let link = self.link.as_ref().expect("it has just connected");
            let nowhere = format!("{}_nowhere", self.store.settings.name).into();
            let publish =
                link.channel.basic_publish("".into(), nowhere, Default::default(), &[], Default::default());
            let exchange = async {
                publish.await?.await?;
                // In an alarm the broker can still confirm a small message, but it reads nothing after that.
                link.channel.close(200, "OK".into()).await
            };
            self.in_time(link, exchange).await?.map_err(|error| Error::new("Could not publish", &error))
        };
        match checked.await {
            Ok(()) => self.store.report_write(Ok(())),
            Err(error) => self.fail(&error),
        }
    }

    pub async fn close(&mut self) {
        if let Some(link) = self.link.take() {
            amqp091::close(&link.connection).await;
        }
    }

    fn fail(&mut self, error: &Error) {
        if !self.is_blocked() && self.link.take().is_none_or(|link| !link.connection.status().blocked()) {
            self.store.report_write(Err(error));
        }
    }

    async fn connect(&mut self) -> Result<&mut PublisherConnection, Error> {
        let mut link = match self.link.take().filter(|link| link.connection.status().connected()) {
            Some(link) => link,
            None => {
                let connection = self.store.broker.connect("publisher").await?;
                let channel = amqp091::confirming_channel(&connection).await?;
                PublisherConnection {
                    connection,
                    channel,
                    known: HashMap::new(),
                    largest: None,
                    max_size: None,
                    refused_at: None,
                }
            }
        };
        if link.refused_at.take_if(|since| since.elapsed() > REOPEN_AFTER).is_some() {
            let _ = self.in_time(&link, link.channel.close(200, "OK".into())).await?;
        }
        if !link.channel.status().connected() {
            link.channel = self.in_time(&link, amqp091::confirming_channel(&link.connection)).await??;
        }
        Ok(self.link.insert(link))
    }

    async fn find(&mut self, queue: Queue) -> Result<DeclareResult, Error> {
        self.connect().await?;
        if let Some(found) = self.found(queue) {
            return Ok(found);
        }
        let link = self.link.as_ref().expect("it has just connected");
        let found = self.in_time(link, self.store.provide(queue, &link.connection)).await??;
        self.connect().await?.known.insert(queue, (found, Instant::now()));
        Ok(found)
    }

    async fn publish_into(
        &mut self,
        batch: impl Iterator<Item = QueueMessage>,
        results: &mut Vec<PublishResult>,
    ) -> Result<(), Error> {
        let (mut group, mut bytes) = (Vec::new(), 0);
        for mut message in batch {
            let found = match self.found(message.queue) {
                Some(found) => found,
                None => self.find(message.queue).await?,
            };
            let checked = self.check_message(&mut message, found);
            let size = message.payload.len();
            let largest = self.link.as_ref().and_then(|link| link.largest);
            let goes_alone = checked.is_err() || found == DeclareResult::Unknown || largest < Some(size);
            if goes_alone || bytes + size > MAX_UNCONFIRMED || group.len() == MAX_GROUP {
                bytes = 0;
                self.send(std::mem::take(&mut group), results).await?;
            }
            match checked {
                Err(cause) => results.push(Err(cause)),
                Ok(()) if self.refusing.contains(&message.queue) => {
                    self.send(std::mem::take(&mut group), results).await?;
                    results.push(Err(PublishError::Full));
                }
                Ok(()) if goes_alone => self.send(vec![message], results).await?,
                Ok(()) => {
                    bytes += size;
                    group.push(message);
                }
            }
        }
        self.send(group, results).await
    }

    /// Turns down what is known to fail, and makes the headers fit.
    fn check_message(&self, message: &mut QueueMessage, found: DeclareResult) -> PublishResult {
        let link = self.link.as_ref().expect("the queue has just been found on it");
        match link.max_size.filter(|(_, since)| since.elapsed() < RECHECK_AFTER) {
            _ if found == DeclareResult::Forbidden => Err(PublishError::Forbidden),
            _ if found == DeclareResult::OverLimit => Err(PublishError::OverLimit),
            Some((max, _)) if message.payload.len() > max => {
                Err(PublishError::Unstorable(Unstorable::Payload { max }))
            }
            _ => {
                let frame_max = link.connection.configuration().frame_max() as usize;
                format::fit(&mut message.properties, frame_max, &self.store.settings.name)
                    .map_err(PublishError::Unstorable)
            }
        }
    }

    async fn send(
        &mut self,
        group: Vec<QueueMessage>,
        results: &mut Vec<PublishResult>,
    ) -> Result<(), Error> {
        if group.is_empty() {
            return Ok(());
        }
        let (store, is_alone) = (self.store, group.len() == 1);
        let sent: Vec<_> = group.iter().map(|message| (message.queue, message.payload.len())).collect();
        self.connect().await?;
        let link = self.link.as_ref().expect("it has just connected");
        let sends = group.into_iter().map(async |QueueMessage { queue, payload, properties }| {
            let (key, options) = (
                queue.name(&store.settings).into(),
                BasicPublishOptions { mandatory: true, immediate: false },
            );
            link.channel.basic_publish("".into(), key, options, &payload, properties).await?.await
        });
        let confirms = self.in_time(link, join_all(sends)).await?;

        let link = self.link.as_mut().expect("it has just been used");
        let is_returned =
            |confirm: &_| matches!(confirm, Ok(Confirmation::Ack(Some(_)) | Confirmation::Nack(Some(_))));
        if confirms.iter().any(is_returned) {
            let queue = sent[0].0;
            let is_forbidden = is_alone && link.found(queue) == Some(DeclareResult::Unknown);
            link.known.retain(|_, (found, _)| found.is_missing());
            link.known.extend(is_forbidden.then(|| (queue, (DeclareResult::Forbidden, Instant::now()))));
            let cause = if is_forbidden { PublishError::Forbidden } else { PublishError::Full };
            results.extend(std::iter::repeat_n(Err(cause), sent.len()));
            self.refusing.extend(
                sent.iter().map(|&(queue, _)| queue).filter(|queue| matches!(queue, Queue::Order(_))),
            );
            return Ok(());
        }
        let mut answers = Vec::new();
        for (confirm, (queue, size)) in confirms.into_iter().zip(sent) {
            let is_taken = match confirm.map_err(|error| Error::new("Could not publish", &error)) {
                Ok(confirm) => confirm.is_ack(),
                Err(error) => {
                    let max = match error.refusal() {
                        Some(&Refusal::MessageSize(max)) if size > max => max,
                        _ => return Err(error),
                    };
                    (link.max_size, link.largest) =
                        (Some((max, Instant::now())), link.largest.min(Some(max)));
                    store.report_size_limit(max);
                    results.push(Err(PublishError::Unstorable(Unstorable::Payload { max })));
                    continue;
                }
            };
            link.largest = link.largest.max(Some(size.max(SURELY_FITS)));
            results.push(if is_taken { Ok(()) } else { Err(PublishError::Full) });
            match (is_taken, self.refusing.contains(&queue)) {
                (false, false) if matches!(queue, Queue::Order(_)) => self.refusing.push(queue),
                (true, true) => store.report_overtaking(queue),
                _ => {}
            }
            match answers.iter_mut().find(|(answered, _)| *answered == queue) {
                Some((_, are_all_taken)) => *are_all_taken &= is_taken,
                None => answers.push((queue, is_taken)),
            }
        }
        store.report_write(Ok(()));
        for (queue, are_all_taken) in answers {
            if let Some((found @ DeclareResult::Unknown, _)) = link.known.get_mut(&queue) {
                *found = DeclareResult::WriteOnly;
            }
            store.report_answer(queue, are_all_taken);
            link.refused_at = link.refused_at.or((!are_all_taken).then(Instant::now));
            if queue == Queue::Dead
                && are_all_taken
                && self.purpose == Purpose::Writes
                && link.found(queue) != Some(DeclareResult::WriteOnly)
            {
                store.dead_letters_were_added.notify_one();
            }
        }
        Ok(())
    }

    /// A channel can hang on a queue with no leader while its connection looks healthy.
    async fn in_time<T>(
        &self,
        link: &PublisherConnection,
        work: impl Future<Output = T>,
    ) -> Result<T, Error> {
        let mut work = std::pin::pin!(work);
        let (mut since, mut blocked) = (Instant::now(), None);
        loop {
            if let Ok(done) = timeout(ALARM_POLL, &mut work).await {
                return Ok(done);
            }
            if link.connection.status().blocked() {
                if self.purpose != Purpose::Writes {
                    self.store.health.may_have_alarm.set(true);
                    return Err(Error::transient(
                        "Could not publish",
                        "the broker has a memory or disk alarm",
                    ));
                }
                blocked.get_or_insert_with(|| BlockedWrite::new(self.store));
                since = Instant::now();
            } else if nodes::may_have_lost_leader(since.elapsed()) {
                return Err(Error::transient("Could not publish", nodes::LEADER_LOST));
            } else if since.elapsed() >= CONFIRM_TIMEOUT {
                return Err(Error::transient(
                    "Could not publish",
                    format!("no answer within {CONFIRM_TIMEOUT:?}"),
                ));
            }
        }
    }
}

impl PublisherConnection {
    fn found(&self, queue: Queue) -> Option<DeclareResult> {
        let &(found, since) = self.known.get(&queue)?;
        (!found.is_missing() || since.elapsed() < RECHECK_AFTER).then_some(found)
    }
}

/// Shows that an alarm holds up a write, until this is dropped.
struct BlockedWrite<'a>(&'a RabbitStore);

impl<'a> BlockedWrite<'a> {
    fn new(store: &'a RabbitStore) -> Self {
        let Health { blocked_writes, .. } = &*store.health;
        blocked_writes.set(blocked_writes.get() + 1);
        store.report_alarm(true);
        Self(store)
    }
}

impl Drop for BlockedWrite<'_> {
    fn drop(&mut self) {
        let Health { blocked_writes, .. } = &*self.0.health;
        blocked_writes.set(blocked_writes.get() - 1);
        self.0.report_alarm(blocked_writes.get() > 0);
    }
}
