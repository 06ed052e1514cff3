//! What the commands do to the store: create its queues, admit one job, delete the queues.

use super::RabbitStore;
use super::admitter::{Admitter, refusal};
use super::queues::Queue;
use crate::amqp::{self, Context, Error};
use crate::core::store::Entry;

pub enum Deletion {
    Done(Vec<String>),
    /// Nothing was deleted, for these reasons.
    Refused(Vec<String>),
}

impl RabbitStore {
    pub async fn create_queues(&self) -> Result<(), Error> {
        let connection = self.broker.connect("admin").await?;
        self.prepare(&connection).await?;

        amqp::close(&connection).await;
        Ok(())
    }

    /// Returns once the broker has confirmed the job.
    pub async fn admit(&self, entry: &Entry) -> Result<(), Error> {
        let mut admitter = Admitter::new(self);
        let confirmed = admitter.write(&[entry]).await?;
        admitter.close().await;
        if confirmed == [true] { Ok(()) } else { Err(refusal()) }
    }

    pub async fn delete_queues(&self, force: bool) -> Result<Deletion, Error> {
        let connection = self.broker.connect("admin").await?;
        let (mut names, mut objections) = (Vec::new(), Vec::new());
        // Quorum queues refuse a conditional delete, so look first: in the order in which
        // jobs move, so that one on its way is still seen.
        for queue in Queue::rungs().chain([Queue::Wait, Queue::Main, Queue::Dead]) {
            let Some(found) = queue.inspect(&connection, &self.settings).await? else { continue };
            let name = queue.name(&self.settings);
            match (found.message_count(), found.consumer_count()) {
                (0, 0) => {}
                (messages, consumers) => {
                    objections.push(format!("{name} has {messages} messages and {consumers} consumers"))
                }
            }
            names.push(name);
        }
        let deletion = if force || objections.is_empty() {
            let channel = amqp::channel(&connection).await.doing("Could not open a channel")?;
            for name in &names {
                let deleted = channel.queue_delete(name.as_str().into(), Default::default()).await;
                deleted.doing(&format!("Could not delete queue {name}"))?;
            }
            Deletion::Done(names)
        } else {
            Deletion::Refused(objections)
        };
        amqp::close(&connection).await;
        Ok(deletion)
    }
}
