//! Keeps jobs clear of a quorum queue's delivery limit.
//!
//! The queue counts each time that a message is given back, as at a crash, and drops it at a limit
//! that Harepost cannot see. So a job that has been counted once is published anew, with no count,
//! before anything else is done with it.

use std::time::Duration;

use tokio::sync::mpsc;
use tokio::time::{Instant, timeout};

use super::acks::AckKind;
use super::publisher::{PublishError, Publisher, QueueMessage};
use super::queues::Queue;
use super::receipt::ReceivedMessage;
use super::{RabbitStore, format};
use crate::warnings::Skip;

const MAX_BATCH: usize = 256;
const IDLE_TIMEOUT: Duration = Duration::from_secs(2);
/// After a failure, jobs go on as they are for this long, so that few are held up by a try.
const FAILURE_PAUSE: Duration = Duration::from_secs(30);

/// Publishes each counted job anew. One that cannot be renewed is given to `hand_out`.
pub async fn run(
    store: &RabbitStore,
    counted: &mut mpsc::UnboundedReceiver<ReceivedMessage>,
    hand_out: impl Fn(ReceivedMessage),
) -> std::convert::Infallible {
    let (mut publisher, mut failure) = (Publisher::for_renewals(store), None::<(Instant, PublishError)>);
    loop {
        let mut batch = Vec::new();
        if timeout(IDLE_TIMEOUT, counted.recv_many(&mut batch, MAX_BATCH)).await.is_err() {
            publisher.close().await;
            counted.recv_many(&mut batch, MAX_BATCH).await;
        }
        if batch.is_empty() {
            return std::future::pending().await;
        }
        let copies = batch.iter().map(|job| QueueMessage {
            queue: Queue::Main,
            payload: job.payload.clone(),
            properties: format::renewed(&job.properties, &job.record.progress),
        });
        let results = match failure.as_ref().filter(|(since, _)| since.elapsed() < FAILURE_PAUSE) {
            Some((_, cause)) => vec![Err(cause.clone()); batch.len()],
            None => publisher.publish(copies).await,
        };
        for (job, result) in batch.into_iter().zip(results) {
            let Err(cause) = result else {
                job.unacked.reply(AckKind::Ack);
                continue;
            };
            Skip::Renewal.record(
                1,
                format_args!(
                    "A job could not be published anew, and comes nearer to any delivery-limit: {cause}"
                ),
            );
            if matches!(cause, PublishError::Failed(_))
                && failure.as_ref().is_none_or(|(since, _)| since.elapsed() >= FAILURE_PAUSE)
            {
                failure = Some((Instant::now(), cause));
            }
            hand_out(job);
        }
    }
}
