//! Publishes new jobs and dead letters, and waits for the broker's confirm.

use std::time::Duration;

use tokio::time::Instant;

use super::publisher::{Outgoing, Publisher};
use super::queues::Queue;
use super::{RabbitStore, format};
use crate::amqp::Error;
use crate::clock;
use crate::core::store::{Entry, State, Unavailable};
use crate::store::Hall;

const LONGEST_PAUSE: Duration = Duration::from_secs(2);

pub struct Admitter<'a> {
    store: &'a RabbitStore,
    publisher: Option<Publisher<'a>>,
}

pub fn refusal() -> Error {
    Error::passing("The broker did not take the job", "the queue is full or was deleted")
}

impl<'a> Admitter<'a> {
    pub fn new(store: &'a RabbitStore) -> Self {
        Self { store, publisher: None }
    }

    /// Says for each entry whether the broker has taken responsibility for it.
    pub async fn write(&mut self, entries: &[&Entry]) -> Result<Vec<bool>, Error> {
        let mut publisher = match self.publisher.take().filter(Publisher::is_connected) {
            Some(publisher) => publisher,
            None => Publisher::connect(self.store).await?,
        };
        let (settings, now) = (&self.store.settings, clock::time());
        let mut outgoing = Vec::with_capacity(entries.len());
        for entry in entries {
            let queue = if matches!(entry.state, State::Job(_)) { Queue::Main } else { Queue::Dead };
            if !publisher.provide(queue).await? {
                return Err(queue.forbidden(settings));
            }
            let properties = format::admitted(entry, now, settings.keep_dead);
            outgoing.push(Outgoing { queue, payload: &entry.message.payload, properties });
        }
        let confirmed = publisher.publish(outgoing).await?;
        self.publisher = Some(publisher);
        Ok(confirmed)
    }

    pub async fn close(self) {
        if let Some(publisher) = self.publisher {
            publisher.close().await;
        }
    }

    /// While the broker cannot be reached, those who knock are told so at once.
    pub async fn serve(mut self, mut hall: Hall) {
        let (mut failures, mut outage) = (0u32, None::<(Instant, Unavailable)>);
        while let Some((batch, answers)) = hall.next_batch().await {
            // As for any dead letter, if the broker user may not have a queue for them.
            let is_kept =
                |entry: &&Entry| matches!(entry.state, State::Job(_)) || self.store.keeps_dead.get();
            let kept: Vec<Vec<_>> =
                batch.iter().map(|entries| entries.iter().filter(is_kept).collect()).collect();
            let written = match outage.as_ref().filter(|(until, _)| Instant::now() < *until) {
                Some((_, cause)) => Err(cause.clone()),
                None => self.write(&kept.concat()).await.map_err(|error| {
                    if failures == 0 {
                        tracing::error!("{error}. Senders are held back or refused until that works again");
                    }
                    // A caller is not told the broker's address.
                    let cause = Unavailable("RabbitMQ cannot be published to".into());
                    outage = Some((
                        Instant::now() + self.store.broker.pause(failures).min(LONGEST_PAUSE),
                        cause.clone(),
                    ));
                    failures = failures.saturating_add(1);
                    cause
                }),
            };
            failures = if written.is_ok() { 0 } else { failures };
            let mut rest = written.as_deref();
            for (entries, answer) in kept.iter().zip(answers) {
                let confirmed = rest.as_mut().map(|rest| rest.split_off(..entries.len()).unwrap_or(&[false]));
                let _ = answer.send(match confirmed {
                    Ok(confirmed) if confirmed.contains(&false) => {
                        Err(Unavailable("the queue is full or was deleted".into()))
                    }
                    Ok(_) => Ok(()),
                    Err(cause) => Err((*cause).clone()),
                });
            }
        }
        self.close().await;
    }
}
