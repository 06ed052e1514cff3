//! One channel's turn at consuming the main queue.
//!
//! A job that is held for long makes every later one on its channel need an acknowledgement of
//! its own, for each of which the broker walks past all that are held. That can cost three
//! quarters of the speed. So such a channel is retired with what it holds, and a new one takes over.

use std::cell::{Cell, RefCell};
use std::rc::Rc;
use std::time::Duration;

use futures_util::StreamExt;
use futures_util::future::try_join_all;
use futures_util::stream::{self, LocalBoxStream, SelectAll};
use lapin::message::Delivery;
use lapin::options::{BasicAckOptions, BasicRejectOptions};
use lapin::types::ShortString;
use lapin::{Channel, Connection};
use tokio::sync::Notify;

use super::Settings;
use super::ledger::{Batch, Ledger, Reply};
use super::queues::Queue;
use super::receipt::{Desk, Duty};
use crate::amqp::{self, Context, Error};
use crate::clock;

/// How long an acknowledgement waits for others to share its frame.
const GATHER: Duration = Duration::from_millis(3);

pub struct Shift {
    pub desk: Rc<Desk>,
    /// Of all its consumers together.
    pub prefetch: usize,
    channel: Channel,
    consumers: Vec<ShortString>,
    deliveries: SelectAll<LocalBoxStream<'static, Result<Delivery, Error>>>,
}

/// A shift's other half, which outlasts it until all is settled.
pub struct Acknowledger {
    pub desk: Rc<Desk>,
    channel: Channel,
}

fn subject(settings: &Settings) -> String {
    format!("Could not consume from queue {}", settings.name)
}

impl Shift {
    pub async fn open(connection: &Connection, settings: &Settings) -> Result<Self, Error> {
        let channel = amqp::channel(connection).await.doing(&subject(settings))?;
        let ledger = RefCell::new(Ledger::new(settings.prefetch.into()));
        let desk = Rc::new(Desk {
            ledger,
            news: Notify::new(),
            live: Cell::new(true),
            duty: Cell::new(Duty::Consuming),
        });
        Ok(Self { desk, prefetch: 0, channel, consumers: Vec::new(), deliveries: SelectAll::new() })
    }

    pub fn acknowledger(&self) -> Acknowledger {
        Acknowledger { desk: Rc::clone(&self.desk), channel: self.channel.clone() }
    }

    /// A consumer's prefetch count is fixed, so more takes another consumer.
    pub async fn widen(&mut self, by: u16, settings: &Settings) -> Result<(), Error> {
        let consumer = amqp::consume(&self.channel, &settings.name, by).await.doing(&subject(settings))?;
        self.consumers.push(consumer.tag());
        self.prefetch += usize::from(by);
        let deliveries = consumer.map(|delivery| delivery.doing("The channel closed"));
        self.deliveries.push(deliveries.chain(stream::once(async { Err(amqp::cancelled()) })).boxed_local());
        Ok(())
    }

    pub async fn next(&mut self) -> Result<Delivery, Error> {
        match self.deliveries.next().await {
            Some(delivery) => delivery,
            None => std::future::pending().await,
        }
    }

    /// Whether the broker can have no delivery on its way.
    pub fn is_full(&self) -> bool {
        self.desk.ledger.borrow().outstanding() >= self.prefetch
    }

    pub async fn retire(&mut self) -> Result<(), Error> {
        let cancels = self.consumers.drain(..).map(|tag| self.channel.basic_cancel(tag, Default::default()));
        try_join_all(cancels).await.doing("Could not cancel the consumer")?;
        self.desk.assign(Duty::Retired);
        Ok(())
    }
}

impl Acknowledger {
    /// Sends what the ledger has gathered, until the shift is retired and nothing is held.
    pub async fn run(self, settings: &Settings, sent: &Notify) -> Result<(), Error> {
        let Desk { ledger, news, duty, .. } = &*self.desk;
        while duty.get() != Duty::Retired || ledger.borrow().outstanding() > 0 {
            if ledger.borrow().unsent() == 0 || duty.get() == Duty::Filling {
                news.notified().await;
                continue;
            }
            let urgent = async {
                while !ledger.borrow().is_urgent() {
                    news.notified().await;
                }
            };
            let _ = tokio::time::timeout(GATHER, urgent).await;
            if duty.get() != Duty::Filling {
                let batch = ledger.borrow_mut().take_batch(clock::now().tick);
                self.send(batch, settings).await.doing("RabbitMQ acknowledgment failed")?;
                sent.notify_one();
            }
        }
        // At worst the last few jobs are delivered again.
        let _ = amqp::close_channel(&self.channel, &settings.name).await;
        Ok(())
    }

    async fn send(&self, batch: Batch, settings: &Settings) -> lapin::Result<()> {
        let channel = &self.channel;
        // The broker discards a rejected message if its target queue has been deleted.
        if batch.refusals.iter().any(|&(_, reply)| reply == Reply::Reject) {
            Queue::Wait.declare(channel, settings).await?;
        }
        let refusals = batch.refusals.into_iter();
        let refuse =
            |(tag, reply)| channel.basic_reject(tag, BasicRejectOptions { requeue: reply == Reply::Requeue });
        try_join_all(refusals.map(refuse)).await?;
        let acks = batch
            .ack_up_to
            .map(|tag| (tag, true))
            .into_iter()
            .chain(batch.acks.into_iter().map(|tag| (tag, false)));
        try_join_all(acks.map(|(tag, multiple)| channel.basic_ack(tag, BasicAckOptions { multiple })))
            .await?;
        Ok(())
    }
}
