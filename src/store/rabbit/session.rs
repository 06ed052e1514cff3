//! One connection's life as the consumer of the main queue.

use std::cell::{Cell, RefCell};
use std::rc::Rc;
use std::time::Duration;

use bytes::Bytes;
use futures_util::StreamExt;
use futures_util::future::try_join_all;
use lapin::message::Delivery;
use lapin::options::{BasicAckOptions, BasicRejectOptions};
use lapin::{Channel, Connection, Consumer};
use tokio::sync::{Notify, mpsc};

use super::ledger::{Batch, Ledger, Reply};
use super::mover::{Move, Mover};
use super::queues::Queue;
use super::receipt::{Desk, Hold, RabbitReceipt};
use super::{RabbitStore, format};
use crate::amqp::{self, Context, Error};
use crate::clock;
use crate::core::store::{Intake, Stored};
use crate::store::Control;

/// How long an acknowledgement waits for others to share its frame.
const GATHER: Duration = Duration::from_millis(3);

pub struct Session {
    store: Rc<RabbitStore>,
    connection: Connection,
    channel: Channel,
    consumer: Consumer,
    desk: Rc<Desk>,
    can_reject: bool,
}

impl Session {
    pub async fn open(store: &Rc<RabbitStore>) -> Result<Self, Error> {
        let settings = &store.settings;
        let connection = store.broker.connect("consumer").await?;
        let can_reject = store.prepare(&connection).await?;
        let subject = format!("Could not consume from queue {}", settings.name);
        let channel = connection.create_channel().await.doing(&subject)?;
        let consumer = amqp::consume(&channel, &settings.name, settings.prefetch).await.doing(&subject)?;
        tracing::info!("Consumer registered successfully");
        let ledger = RefCell::new(Ledger::new(settings.prefetch.into()));
        let desk = Rc::new(Desk { ledger, news: Notify::new(), live: Cell::new(true) });
        Ok(Self { store: Rc::clone(store), connection, channel, consumer, desk, can_reject })
    }

    /// Ends well only after `stop`, once everything handed out is settled.
    pub async fn run(self, intake: &mpsc::UnboundedSender<Intake>, stop: &mut Control) -> Result<(), Error> {
        let (moves, mut to_move) = mpsc::unbounded_channel();
        let mut mover = Mover::new(&self.store);
        let hand_out = async {
            tokio::select! {
                error = self.hand_out(intake, &moves) => return Err(error),
                () = super::stopped(stop) => {}
            }
            self.lapse(intake);
            self.channel
                .basic_cancel(self.consumer.tag(), Default::default())
                .await
                .doing("Could not cancel the consumer")
        };
        let ended = tokio::select! {
            ended = futures_util::future::try_join(hand_out, self.acknowledge()) => ended.map(drop),
            never = mover.run(&mut to_move) => match never {},
        };
        self.lapse(intake);
        if ended.is_ok() {
            // At worst the last few jobs are delivered again.
            let _ = amqp::close_channel(&self.channel, &self.store.settings.name).await;
        }
        tokio::join!(mover.close(), amqp::close(&self.connection));
        ended
    }

    fn lapse(&self, intake: &mpsc::UnboundedSender<Intake>) {
        self.desk.live.set(false);
        self.desk.news.notify_one();
        let _ = intake.send(Intake::Lapse);
    }

    async fn hand_out(
        &self,
        intake: &mpsc::UnboundedSender<Intake>,
        moves: &mpsc::UnboundedSender<Move>,
    ) -> Error {
        let mut consumer = self.consumer.clone();
        loop {
            match consumer.next().await {
                Some(Ok(delivery)) => _ = intake.send(Intake::Message(self.stored(delivery, moves))),
                Some(Err(error)) => return Error::new("The channel closed", &error),
                None => return amqp::cancelled(),
            }
        }
    }

    fn stored(&self, delivery: Delivery, moves: &mpsc::UnboundedSender<Move>) -> Stored {
        let Delivery { delivery_tag, properties, data, .. } = delivery;
        let settings = &self.store.settings;
        let record = format::read(&properties, &settings.name, clock::time());
        let payload = Bytes::from(data);
        let (message, flaw) = format::message(payload.clone(), &properties);
        let receipt = Box::new(RabbitReceipt {
            hold: Hold::new(&self.desk, delivery_tag),
            payload,
            properties,
            reject_delay: settings.wait_delay.filter(|_| self.can_reject && !record.damaged),
            moves: moves.clone(),
        });
        Stored { message, progress: record.progress, flaw: record.flaw.or(flaw), receipt }
    }

    /// Sends what the ledger has gathered, until the session is stopping and nothing is held.
    async fn acknowledge(&self) -> Result<(), Error> {
        let Desk { ledger, news, live } = &*self.desk;
        while live.get() || !ledger.borrow().is_clear() {
            if ledger.borrow().unsent() == 0 {
                news.notified().await;
                continue;
            }
            let urgent = async {
                while !ledger.borrow().is_urgent() {
                    news.notified().await;
                }
            };
            let _ = tokio::time::timeout(GATHER, urgent).await;
            let batch = ledger.borrow_mut().take_batch(clock::now().tick);
            self.send(batch).await.doing("RabbitMQ acknowledgment failed")?;
        }
        Ok(())
    }

    async fn send(&self, batch: Batch) -> lapin::Result<()> {
        let channel = &self.channel;
        // The broker discards a rejected message if its target queue has been deleted.
        if batch.refusals.iter().any(|&(_, reply)| reply == Reply::Reject) {
            Queue::Wait.declare(channel, &self.store.settings).await?;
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
