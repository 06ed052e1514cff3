//! The quorum queue `NAME_fence`, by which instances go on while their stream has no leader.
//! `core::control` decides when to raise a fence in it, and when to look for one.

use std::convert::Infallible;
use std::time::Duration;

use futures_util::future::try_join_all;
use lapin::options::QueueDeclareOptions;
use lapin::types::{AMQPValue, FieldTable};
use lapin::{BasicProperties, Channel, Connection};
use tokio::time::{Instant, sleep, timeout};

use super::Control;
use crate::clock;
use crate::core::control::{FENCE_LIFETIME, FenceTask};
use crate::protocol::amqp091::message::text_value;
use crate::protocol::amqp091::{self, Connector, Error, ErrorContext, Refusal};
use crate::warnings::{WarningKind, Warnings};

const POLL_INTERVAL: Duration = Duration::from_millis(100);
/// A question to a leader that is lost hangs for longer than the election takes, so it is asked anew.
const LOOK_TIMEOUT: Duration = Duration::from_secs(1);
const WRITE_TIMEOUT: Duration = Duration::from_secs(5);
/// Declaring it again keeps the queue from expiring, and brings it back.
const DECLARE_INTERVAL: Duration = Duration::from_secs(15);
/// An instance that finds a fence holds one message for a moment, so a fence has enough for all.
const MESSAGES: usize = 100;

/// The queue, and a connection to it that is given up after any failure.
pub struct FenceQueue {
    broker: Connector,
    pub name: String,
    link: Option<(Connection, Channel)>,
}

impl FenceQueue {
    pub fn new(broker: amqp091::Settings, main_queue: &str) -> Self {
        Self { broker: Connector::new(broker), name: format!("{main_queue}_fence"), link: None }
    }

    pub async fn serve(mut self, control: &Control) -> Infallible {
        let (warnings, mut next_declare) = (Warnings::default(), Instant::now());
        loop {
            let task = control.replica.borrow().fence_task(clock::now().tick);
            let done = match task {
                Some(FenceTask::Raise) => self.raise().await.map(|asked| {
                    control
                        .drive(|replica, now| replica.follower().map(|one| one.note_fence(asked, now.tick)));
                }),
                Some(FenceTask::Look) => self.look().await.map(|(asked, is_empty)| {
                    control.drive(|replica, now| {
                        replica.follower().map(|one| one.note_look(asked, is_empty, now.tick))
                    });
                }),
                None if next_declare <= Instant::now()
                    && control.replica.borrow().follows_stream(clock::now().tick) =>
                {
                    next_declare = Instant::now() + DECLARE_INTERVAL;
                    self.declare().await.map(|()| _ = warnings.clear(WarningKind::Permission, &self.name))
                }
                None => Ok(()),
            };
            match done {
                Ok(()) => sleep(POLL_INTERVAL).await,
                // The other connections report a broker that cannot be reached, and a limit warns by itself.
                Err(error) if error.refusal() != Some(&Refusal::MissingPermission) => {
                    tracing::debug!("{error}");
                    sleep(if error.limit().is_some() { WRITE_TIMEOUT } else { POLL_INTERVAL * 3 }).await
                }
                Err(error) => {
                    let detail = format_args!("{error}. No jobs move while the control stream has no leader");
                    warnings.raise(WarningKind::Permission, &self.name, detail);
                    sleep(WRITE_TIMEOUT).await
                }
            }
        }
    }

    /// Also gives the time just before the broker was asked.
    async fn ask<T>(
        &mut self,
        patience: Duration,
        question: impl AsyncFnOnce(&Channel, &str) -> lapin::Result<T>,
    ) -> Result<(u64, T), Error> {
        let subject = format!("Could not use the queue {}", self.name);
        let late = |_| Error::transient(&subject, "no answer in time");
        let (connection, channel) = match self.link.take().filter(|(_, channel)| channel.status().connected())
        {
            Some(link) => link,
            None => {
                let connection = self.broker.connect("control fence").await?;
                let channel = timeout(WRITE_TIMEOUT, amqp091::confirming_channel(&connection))
                    .await
                    .map_err(late)??;
                (connection, channel)
            }
        };
        let asked = clock::now().tick;
        let answer =
            timeout(patience, question(&channel, &self.name)).await.map_err(late)?.context(&subject)?;
        self.link = Some((connection, channel));
        Ok((asked, answer))
    }

    async fn declare(&mut self) -> Result<(), Error> {
        let mut arguments = FieldTable::default();
        arguments.insert("x-queue-type".into(), text_value("quorum"));
        arguments.insert("x-message-ttl".into(), AMQPValue::LongInt(FENCE_LIFETIME as i32));
        arguments.insert("x-delivery-limit".into(), AMQPValue::LongInt(amqp091::DELIVERY_LIMIT));
        let options = QueueDeclareOptions { durable: true, ..Default::default() };
        let declare = async |channel: &Channel, name: &str| {
            channel.queue_declare(name.into(), options, arguments).await
        };
        self.ask(WRITE_TIMEOUT, declare).await.map(drop)
    }

    /// The broker also confirms a message for a queue that is missing, and then no look finds that empty.
    async fn raise(&mut self) -> Result<u64, Error> {
        let raise = async |channel: &Channel, name: &str| {
            let publish = async |_| {
                let properties = BasicProperties::default().with_delivery_mode(2);
                channel
                    .basic_publish("".into(), name.into(), Default::default(), &[], properties)
                    .await?
                    .await
            };
            try_join_all((0..MESSAGES).map(publish)).await
        };
        let (asked, confirms) = self.ask(WRITE_TIMEOUT, raise).await?;
        let is_stored = confirms.iter().any(|confirm| confirm.is_ack());
        is_stored.then_some(asked).ok_or_else(|| Error::transient(&self.name, "the queue is full"))
    }

    /// Says whether the queue is empty, which a quorum queue answers only once a majority has agreed.
    async fn look(&mut self) -> Result<(u64, bool), Error> {
        let look = async |channel: &Channel, name: &str| {
            let is_empty = channel.basic_get(name.into(), Default::default()).await?.is_none();
            if is_empty { Ok(true) } else { amqp091::give_back(channel).await.map(|()| false) }
        };
        match self.ask(LOOK_TIMEOUT, look).await {
            Err(error) if error.refusal() == Some(&Refusal::NoQueue) => Ok((clock::now().tick, false)),
            looked => looked,
        }
    }
}
