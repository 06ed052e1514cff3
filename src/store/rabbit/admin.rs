//! What the commands do to the store: create its queues, admit one job, delete the queues.

use std::time::Duration;

use futures_util::future::try_join_all;
use tokio::time::timeout;

use super::RabbitStore;
use super::enqueuer::Enqueuer;
use super::order;
use super::queues::Queue;
use crate::core::store::Entry;
use crate::protocol::amqp091::{self, Error, ErrorContext};

const CONCURRENT_PROOFS: usize = 8;
const PROOF_TIMEOUT: Duration = Duration::from_secs(20);

/// What came of deleting the queues.
pub enum Deletion {
    Done(Vec<String>),
    /// Nothing was deleted, for these reasons.
    Refused(Vec<String>),
}

impl RabbitStore {
    pub async fn create_queues(&self) -> Result<(), Error> {
        let connection = self.broker.connect("admin").await?;
        self.prepare(&connection).await?;

        amqp091::close(&connection).await;
        Ok(())
    }

    /// Returns once the broker has confirmed the job.
    pub async fn admit(&self, entry: &Entry) -> Result<(), Error> {
        let mut enqueuer = Enqueuer::new(self);
        let result = enqueuer.write(&[entry]).await.remove(0);
        enqueuer.close().await;
        Ok(result?)
    }

    pub async fn has_consumer(&self) -> Option<bool> {
        let connection = self.broker.connect("admin").await.ok()?;
        let found = Queue::Main.inspect(&connection, &self.settings).await;
        amqp091::close(&connection).await;
        Some(found.ok()??.consumer_count() > 0)
    }

    pub async fn delete_queues(&self, force: bool) -> Result<Deletion, Error> {
        let connection = self.broker.connect("admin").await?;
        let (mut names, mut to_prove, mut objections) = (Vec::new(), Vec::new(), Vec::new());
        // Quorum queues refuse a conditional delete, so look first: in the order in which
        // jobs move, so that one on its way is still seen.
        let ordered = order::list::read(&connection, &self.settings).await?;
        let ordered = ordered.iter().map(|destination| Queue::for_order(destination));
        for queue in Queue::waits().chain([Queue::Main]).chain(ordered).chain([
            Queue::Dead,
            Queue::Probe,
            Queue::Instances,
            Queue::OrderList,
        ]) {
            let found = match queue.inspect(&connection, &self.settings).await {
                Ok(Some(found)) => found,
                Err(error) if force && !error.permanent && connection.status().connected() => {
                    names.push(queue.name(&self.settings));
                    continue;
                }
                // A user with permissions for the ladder alone has never made these.
                Err(error)
                    if !(matches!(
                        queue,
                        Queue::Probe | Queue::Instances | Queue::Hold(_) | Queue::OrderList
                    ) && error.permanent) =>
                {
                    return Err(error);
                }
                _ => continue,
            };
            let name = queue.name(&self.settings);
            if !matches!(queue, Queue::Probe | Queue::Instances | Queue::OrderList) {
                match (found.message_count(), found.consumer_count()) {
                    (0, 0) => to_prove.push(name.clone()),
                    (messages, consumers) => {
                        objections.push(format!("{name} has {messages} messages and {consumers} consumers"))
                    }
                }
            }
            names.push(name);
        }
        for part in to_prove.chunks(CONCURRENT_PROOFS).filter(|_| !force) {
            let prove = async |name: &String| {
                let proof = timeout(PROOF_TIMEOUT, amqp091::prove_unused(&connection, name, 1)).await;
                let is_unused =
                    proof.unwrap_or(Ok(false)).context(&format!("Could not look into queue {name}"))?;
                Ok::<_, Error>(
                    (!is_unused).then(|| format!("{name} has messages or consumers, or does not answer")),
                )
            };
            if objections.is_empty() {
                objections.extend(try_join_all(part.iter().map(prove)).await?.into_iter().flatten());
            }
        }
        let deletion = if force || objections.is_empty() {
            let channel = amqp091::channel(&connection).await.context("Could not open a channel")?;
            for name in &names {
                let deleted = channel.queue_delete(name.as_str().into(), Default::default()).await;
                deleted.context(&format!("Could not delete queue {name}"))?;
            }
            Deletion::Done(names)
        } else {
            Deletion::Refused(objections)
        };
        amqp091::close(&connection).await;
        Ok(deletion)
    }
}
