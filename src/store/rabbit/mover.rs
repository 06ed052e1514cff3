//! Moves jobs to the wait queues and the dead queue: publish, get the confirm, and only
//! then acknowledge the old copy.

use std::time::Duration;

use bytes::Bytes;
use lapin::BasicProperties;
use tokio::sync::mpsc;
use tokio::time::Instant;

use super::ledger::Reply;
use super::publisher::{Outgoing, Publisher};
use super::queues::Queue;
use super::receipt::Hold;
use super::{RabbitStore, format};
use crate::amqp::Error;
use crate::clock;
use crate::core::store::{DeadLetter, Wait};

const MAX_BATCH: usize = 256;
const LONGEST_PAUSE: Duration = Duration::from_secs(5);

pub struct Move {
    pub hold: Hold,
    pub payload: Bytes,
    pub properties: BasicProperties,
    pub target: Target,
}

pub enum Target {
    Wait(Wait),
    Dead(DeadLetter),
}

pub struct Mover<'a> {
    store: &'a RabbitStore,
    publisher: Option<Publisher<'a>>,
    warned_of_ladder: bool,
}

impl<'a> Mover<'a> {
    pub fn new(store: &'a RabbitStore) -> Self {
        Self { store, publisher: None, warned_of_ladder: false }
    }

    /// A move that fails stays unacknowledged and is tried again, without holding up the others.
    pub async fn run(&mut self, moves: &mut mpsc::UnboundedReceiver<Move>) -> std::convert::Infallible {
        let (mut stuck, mut retry_at, mut failures) = (Vec::new(), Instant::now(), 0u32);
        loop {
            let mut batch = Vec::new();
            tokio::select! {
                1.. = moves.recv_many(&mut batch, MAX_BATCH) => {}
                () = tokio::time::sleep_until(retry_at), if !stuck.is_empty() => batch = std::mem::take(&mut stuck),
                else => std::future::pending().await,
            }
            match self.carry(&mut batch).await {
                Ok(()) if stuck.is_empty() => failures = 0,
                Ok(()) => {}
                Err(error) => {
                    if stuck.is_empty() {
                        tracing::error!(
                            "{error}. The jobs stay on the main queue, and this will be tried again"
                        );
                        retry_at = Instant::now() + self.store.broker.pause(failures).min(LONGEST_PAUSE);
                        failures = failures.saturating_add(1);
                    }
                    stuck.append(&mut batch);
                }
            }
        }
    }

    pub async fn close(self) {
        if let Some(publisher) = self.publisher {
            publisher.close().await;
        }
    }

    /// Leaves in `batch` what could not be moved.
    async fn carry(&mut self, batch: &mut Vec<Move>) -> Result<(), Error> {
        let mut publisher = match self.publisher.take().filter(Publisher::is_connected) {
            Some(publisher) => publisher,
            None => Publisher::connect(self.store).await?,
        };
        let settings = &self.store.settings;
        let is_dead = |next: &Move| matches!(next.target, Target::Dead(_));
        if batch.iter().any(is_dead) && !publisher.provide(Queue::Dead).await? {
            self.store.warn_of_dead_queue();
            batch.extract_if(.., |next| is_dead(next)).for_each(|dropped| dropped.hold.reply(Reply::Ack));
        }
        // Creating a queue takes time, after which a shorter rung may be the right one.
        let (now, queues) = loop {
            let now = clock::time();
            let queues = batch.iter().map(|next| match &next.target {
                Target::Wait(wait) => Queue::for_wait(wait.until.since(now)),
                Target::Dead(_) => Queue::Dead,
            });
            let queues: Vec<_> = queues.collect();
            match queues.iter().find(|&&queue| !publisher.knows(queue)) {
                Some(&new) => publisher.provide(new).await?,
                None => break (now, queues),
            };
        };
        let mut outgoing = Vec::with_capacity(batch.len());
        for (next, mut queue) in batch.iter().zip(queues) {
            if !publisher.provide(queue).await? {
                queue = self.instead_of(queue, &mut publisher).await?;
            }
            let properties = match &next.target {
                Target::Wait(wait) => format::waiting(&next.properties, &wait.progress),
                Target::Dead(letter) => {
                    format::dead(&next.properties, &letter.epitaph(now), now, settings.keep_dead)
                }
            };
            outgoing.push(Outgoing { queue, payload: &next.payload, properties });
        }
        let mut confirmed = publisher.publish(outgoing).await?.into_iter();
        self.publisher = Some(publisher);
        batch
            .extract_if(.., |_| confirmed.next() == Some(true))
            .for_each(|moved| moved.hold.reply(Reply::Ack));
        if batch.is_empty() {
            return Ok(());
        }
        Err(Error::passing(
            format!("The broker did not take {} jobs", batch.len()),
            "a queue is full or was deleted",
        ))
    }

    /// A user with only rabbitmq-worker's permissions has one wait queue: late, but never early.
    async fn instead_of(&mut self, rung: Queue, publisher: &mut Publisher<'_>) -> Result<Queue, Error> {
        let settings = &self.store.settings;
        if !publisher.provide(Queue::Wait).await? {
            return Err(rung.forbidden(settings));
        }
        if !std::mem::replace(&mut self.warned_of_ladder, true) {
            let (rung, wait) = (rung.name(settings), Queue::Wait.name(settings));
            tracing::warn!(
                "The broker user may not create queue {rung}, so jobs wait in steps of the delay of {wait}"
            );
        }
        Ok(Queue::Wait)
    }
}
