//! Publishes new jobs and dead letters, and waits for the broker's confirm.

use std::time::Duration;

use tokio::time::Instant;

use super::key_file::{self, KeyFile};
use super::order::QueueAccess;
use super::publisher::{PublishError, Publisher, QueueMessage};
use super::queues::Queue;
use super::{RabbitStore, format};
use crate::clock;
use crate::core::store::{Entry, EntryState, Unavailable, Unstorable, WriteError};
use crate::protocol::amqp091::Error;
use crate::store::WriteQueue;

const LONGEST_PAUSE: Duration = Duration::from_secs(2);
/// From RabbitMQ 4.0, a quorum queue hands out such a message ahead of those with no priority.
const HIGH_PRIORITY: u8 = 5;

/// Publishes what the sources and commands write to the store.
pub struct Enqueuer<'a> {
    store: &'a RabbitStore,
    publisher: Publisher<'a>,
    /// The failures in a row to reach the broker, and when to try again.
    outage: Option<(u32, Instant)>,
}

impl From<PublishError> for Error {
    fn from(cause: PublishError) -> Self {
        match cause {
            PublishError::Failed(error) => error,
            cause => Self::transient("The broker did not take the job", cause.to_string()),
        }
    }
}

impl<'a> Enqueuer<'a> {
    pub fn new(store: &'a RabbitStore) -> Self {
        Self { store, publisher: Publisher::new(store), outage: None }
    }

    /// Says for each entry whether the broker has taken responsibility for it.
    pub async fn write(&mut self, entries: &[&Entry]) -> Vec<Result<(), PublishError>> {
        let (keep_dead, now) = (self.store.settings.keep_dead, clock::time());
        let queues: Vec<_> = entries.iter().map(|entry| self.choose_queue(entry)).collect();
        // A classic queue has priorities only if its publishers use them for ends of their own.
        let has_priorities = self.store.settings.quorum && self.store.settings.wait_delay.is_none();
        let chosen =
            entries.iter().zip(&queues).filter_map(|(entry, queue)| Some((entry, *queue.as_ref().ok()?)));
        let outgoing = Vec::from_iter(chosen).into_iter().map(|(entry, queue)| {
            let properties = format::admitted(entry, now, keep_dead);
            let properties = match &entry.placement {
                Some(placement) => format::joining(properties, placement, entry.message.id(), now),
                None => properties,
            };
            let properties = if entry.goes_first && has_priorities {
                properties.with_priority(HIGH_PRIORITY)
            } else {
                properties
            };
            QueueMessage { queue, payload: entry.payload(), properties }
        });
        let mut published = self.publisher.publish(outgoing).await.into_iter();
        queues
            .into_iter()
            .filter_map(|queue| queue.map_or_else(|cause| Some(Err(cause)), |_| published.next()))
            .collect()
    }

    fn choose_queue(&self, entry: &Entry) -> Result<Queue, PublishError> {
        match (&entry.state, &entry.placement) {
            (EntryState::Dead(_), _) => Ok(Queue::Dead),
            (_, None) => Ok(Queue::Main),
            (_, Some(placement)) => match self.store.access_order_queue(&placement.key.destination) {
                QueueAccess::Open(queue) => Ok(queue),
                QueueAccess::Opening => Err(PublishError::NotOpen("it is being opened".into())),
                QueueAccess::Refused(cause) => Err(cause),
            },
        }
    }

    pub async fn close(mut self) {
        self.publisher.close().await;
    }

    /// Publishes writes until the queue closes.
    pub async fn serve(mut self, mut write_queue: WriteQueue) {
        let mut keys = KeyFile::new(self.store.settings.key_file.clone());
        let store = self.store;
        let is_ready = |entries: &[Entry]| {
            let placements = entries.iter().filter_map(|entry| entry.placement.as_ref());
            // Counted, since asking for a queue is what opens it.
            placements
                .filter(|placement| store.access_order_queue(&placement.key.destination).is_opening())
                .count()
                == 0
        };
        while let Some((batch, answers)) = write_queue.next_batch(is_ready).await {
            if batch.is_empty() {
                continue;
            }
            let results = if batch.iter().any(|entries| key_file::has_keys(entries)) {
                keys.write(&batch, async |entries| self.store_all(entries).await).await
            } else {
                let entries: Vec<_> = batch.iter().flat_map(|entries| entries.iter()).collect();
                let mut results = self.store_all(&entries).await.into_iter();
                batch.iter().map(|entries| results.by_ref().take(entries.len()).collect()).collect()
            };
            answers.into_iter().zip(results).for_each(|(answer, results)| _ = answer.send(results));
        }
        self.close().await;
    }

    /// While the broker cannot be reached, this fails at once.
    async fn store_all(&mut self, entries: &[&Entry]) -> Vec<Result<(), WriteError>> {
        if self.outage.is_some_and(|(_, until)| Instant::now() < until) {
            return vec![Err(unreachable()); entries.len()];
        }
        let results = self.write(entries).await;
        let failures = self.outage.map_or(0, |(failures, _)| failures);
        self.outage = matches!(results.last(), Some(Err(PublishError::Failed(_)))).then(|| {
            (
                failures.saturating_add(1),
                Instant::now() + self.store.broker.pause(failures).min(LONGEST_PAUSE),
            )
        });
        entries
            .iter()
            .zip(results)
            .map(|(entry, result)| result.or_else(|cause| self.judge(entry, cause)))
            .collect()
    }

    fn judge(&self, entry: &Entry, cause: PublishError) -> Result<(), WriteError> {
        match (cause, &entry.state) {
            (PublishError::Forbidden, EntryState::Dead(_)) => {
                self.store.report_dropped_dead_letter();
                Ok(())
            }
            (PublishError::Forbidden, _) if entry.placement.is_some() => {
                Err(Unstorable::OrderForbidden.into())
            }
            (PublishError::Unstorable(cause), _) => Err(cause.into()),
            (PublishError::Failed(_), _) => Err(unreachable()),
            (cause, _) => Err(Unavailable(cause.to_string()).into()),
        }
    }
}

/// A caller is not told the broker's address.
fn unreachable() -> WriteError {
    Unavailable("RabbitMQ cannot be published to".into()).into()
}
