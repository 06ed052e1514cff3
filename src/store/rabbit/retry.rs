//! The operator's retry on RabbitMQ: one pass through every wait queue.

use bytes::Bytes;
use lapin::BasicProperties;

use super::mover::Mover;
use super::queues::Queue;
use super::{RabbitStore, format, order};
use crate::clock;
use crate::core::control::LONGEST_UNSEEN_MOVE;
use crate::net::nodes;
use crate::protocol::amqp091::{self, Error};
use crate::store::{RetryFilter, RetryProgress};

/// A stream whose leader is lost does not answer for a minute.
async fn in_time<T>(step: impl Future<Output = Result<T, Error>>) -> Result<T, Error> {
    let late =
        |cause: std::io::Error| Error::transient("Could not retry the ordered jobs", cause.to_string());
    nodes::unless_leader_is_lost(step).await.map_err(late)?
}

impl RabbitStore {
    pub async fn retry(
        &self,
        filter: &RetryFilter<'_>,
        report: &mut dyn FnMut(RetryProgress),
    ) -> Result<RetryProgress, Error> {
        let (ordered, ordered_left_out) = self.retry_ordered(filter).await?;
        let mut mover = Mover::open(self, "retry").await?;
        let done = self.retry_with(&mut mover, filter, report).await;
        mover.close().await;
        done.map(|done| RetryProgress { ordered, ordered_left_out, ..done })
    }

    /// Asks the consumer of each order queue that passes the filter, and says how many were asked and how many could not be.
    async fn retry_ordered(&self, filter: &RetryFilter<'_>) -> Result<(u64, u64), Error> {
        let connection = self.broker.connect("retry").await?;
        let mut destinations = in_time(order::list::read(&connection, &self.settings)).await?;
        destinations.retain(|destination| filter.covers(destination));
        let has_list = destinations.is_empty() || order::list::exists(&connection, &self.settings).await?;
        let left_out = if has_list { 0 } else { std::mem::take(&mut destinations).len() as u64 };
        for destination in &destinations {
            in_time(order::list::append(&connection, self, destination, format::listed(Some(filter.began))))
                .await?;
        }
        amqp091::close(&connection).await;
        Ok((destinations.len() as u64, left_out))
    }

    async fn retry_with(
        &self,
        mover: &mut Mover<'_>,
        filter: &RetryFilter<'_>,
        report: &mut dyn FnMut(RetryProgress),
    ) -> Result<RetryProgress, Error> {
        // Jobs step from long rungs to short ones, so in this order none slips by.
        let mut order: Vec<_> = Queue::rungs().collect();
        order.reverse();
        let (mut progress, mut queues) = (RetryProgress::default(), Vec::new());
        for queue in order.into_iter().chain([Queue::Wait]).chain(Queue::holds()) {
            match mover.count(queue).await {
                Ok(count) => progress.total += count as u64,
                // This user puts no job there.
                Err(error) if error.permanent => continue,
                Err(error) => return Err(error),
            }
            queues.push(queue);
        }
        for queue in queues {
            let mut unread = mover.count(queue).await?;
            // A running copy takes the first job for a moment now and then, to keep the queue in use.
            unread = unread.max(mover.count(queue).await?);
            while unread > 0 {
                let route = |payload: &_, properties: &_| {
                    let chosen = self.choose(filter, payload, properties);
                    progress.retried += u64::from(chosen.is_some());
                    chosen.map_or_else(|| self.put_back(queue, properties), |chosen| (Queue::Main, chosen))
                };
                let read = mover.move_page(queue, unread, route).await?;
                unread = if read == 0 { 0 } else { unread.saturating_sub(read) };
                progress.read += read as u64;
                report(progress);
            }
        }
        Ok(progress)
    }

    fn choose(
        &self,
        filter: &RetryFilter,
        payload: &Bytes,
        properties: &BasicProperties,
    ) -> Option<BasicProperties> {
        let record = format::read(properties, &self.settings.name, clock::time());
        let (message, _) = format::message(payload.clone(), properties, None);
        let progress = filter.choose(&message, &record.progress).filter(|_| record.decode_error.is_none())?;
        Some(format::waiting(properties, &progress))
    }

    /// Where a job goes that was not chosen, so that it keeps its time.
    fn put_back(&self, queue: Queue, properties: &BasicProperties) -> (Queue, BasicProperties) {
        let now = clock::time();
        let record = format::read(properties, &self.settings.name, now);
        let progress = &record.progress;
        match (queue, progress.due) {
            (Queue::Hold(_), _) => (queue, format::held_again(properties, now)),
            _ if record.decode_error.is_some() => (queue, format::unchanged(properties)),
            // It has no due time, so it must wait the queue's whole delay again.
            (Queue::Wait, _) => (queue, format::waiting(properties, progress)),
            (_, Some(due))
                if (progress.since.is_none() || progress.late) && due < now + LONGEST_UNSEEN_MOVE =>
            {
                (Queue::for_wait(due.since(now)).min(queue), format::unchanged(properties))
            }
            // Only the service knows whether it must be seen before it is due, to be reported as late or cancelled.
            _ => (Queue::Main, format::unchanged(properties)),
        }
    }
}
