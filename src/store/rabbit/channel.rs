//! One channel that consumes the main queue, or a large backlog's hold queue.
//!
//! A job that is held for long makes every later one on its channel need an acknowledgement of its own,
//! for each of which the broker walks past all that are held. That can cost three quarters of the speed.
//! So such a channel is retired with what it holds, and a new one takes over.

use std::rc::Rc;
use std::sync::Arc;
use std::task::Poll;
use std::time::Duration;

use futures_util::StreamExt;
use futures_util::future::try_join_all;
use futures_util::stream::{self, LocalBoxStream};
use lapin::options::{BasicAckOptions, BasicNackOptions, BasicRejectOptions};
use lapin::types::ShortString;
use lapin::{Channel, Connection};
use tokio::sync::Notify;

use super::acks::{AckBatch, AckKind};
use super::queues::Queue;
use super::receipt::{AckState, ChannelState};
use super::{RabbitStore, Settings};
use crate::clock;
use crate::protocol::amqp091::{self, BareDelivery, ConsumerTimeout, Error, ErrorContext, ReadAhead};

/// How long an acknowledgement waits for others to share its frame.
const ACK_LINGER: Duration = Duration::from_millis(3);

/// One channel that consumes a queue, with one consumer or several.
pub struct ConsumerChannel {
    pub ack_state: Rc<AckState>,
    channel: Channel,
    queue: Queue,
    consumers: Vec<ShortString>,
}

/// One consumer's deliveries, each with the state of its channel. It ends when the channel retires.
pub type DeliveryStream = LocalBoxStream<'static, Result<(Box<BareDelivery>, Rc<AckState>), Error>>;

/// The half of a channel that sends acknowledgements. It lasts until all its deliveries are settled.
pub struct Acknowledger {
    pub ack_state: Rc<AckState>,
    pub channel: Channel,
    pub queue: Queue,
}

fn subject(queue: Queue, settings: &Settings) -> String {
    format!("Could not consume from queue {}", queue.name(settings))
}

impl ConsumerChannel {
    pub async fn open(connection: &Connection, store: &RabbitStore, queue: Queue) -> Result<Self, Error> {
        let opened = amqp091::channel(connection).await.context(&subject(queue, &store.settings));
        let channel = opened.inspect_err(|error| store.channels.note(error))?;
        let ack_state = AckState::new(store.settings.prefetch.into());
        store.channels.count(&ack_state);
        Ok(Self { ack_state, channel, queue, consumers: Vec::new() })
    }

    pub fn acknowledger(&self) -> Acknowledger {
        Acknowledger {
            ack_state: Rc::clone(&self.ack_state),
            channel: self.channel.clone(),
            queue: self.queue,
        }
    }

    /// Raises the channel's prefetch. A consumer's count is fixed, so this adds another consumer.
    pub async fn widen(
        &mut self,
        by: usize,
        store: &RabbitStore,
        read_ahead: &Arc<ReadAhead>,
    ) -> Result<DeliveryStream, Error> {
        let (settings, by) = (&store.settings, u16::try_from(by).unwrap_or(u16::MAX));
        let name = self.queue.name(settings);
        // The main queue can be of another type than those that Harepost has made.
        let timeout = if self.queue == Queue::Main || settings.quorum {
            store.consumer_timeout.get()
        } else {
            ConsumerTimeout::BrokerDefault
        };
        let consume = amqp091::consume_bare(&self.channel, &name, by, timeout, read_ahead);
        let (tag, mut deliveries) = consume.await.context(&subject(self.queue, settings))?;
        self.consumers.push(tag);
        let ack_state = Rc::clone(&self.ack_state);
        ack_state.prefetch.set(ack_state.prefetch.get() + usize::from(by));
        ack_state.consumers.set(ack_state.consumers.get() + 1);
        ack_state.begun.set(self.consumers.len());
        let next = move |context: &mut std::task::Context<'_>| {
            Poll::Ready(match std::task::ready!(deliveries.poll_next_unpin(context)) {
                Some(delivery) => Some(
                    delivery.context("The channel closed").map(|delivery| (delivery, Rc::clone(&ack_state))),
                ),
                None if matches!(
                    ack_state.channel_state.get(),
                    ChannelState::Cancelling | ChannelState::Retired
                ) =>
                {
                    ack_state.consumers.set(ack_state.consumers.get() - 1);
                    ack_state.changed.notify_one();
                    None
                }
                None => Some(Err(amqp091::cancelled())),
            })
        };
        Ok(stream::poll_fn(next).boxed_local())
    }

    pub fn consumers(&self) -> usize {
        self.consumers.len()
    }

    /// Ends the channel once all is settled that will be. Its consumer stays until then, since RabbitMQ
    /// would else let a single active one that stands by overtake the rest.
    pub fn close_in_order(&self) {
        self.ack_state.return_by_closing();
        self.ack_state.assign(ChannelState::Retired);
    }

    pub async fn retire(self) -> Result<(), Error> {
        self.ack_state.assign(ChannelState::Cancelling);
        let cancels = self.consumers.into_iter().map(|tag| amqp091::cancel(&self.channel, tag));
        try_join_all(cancels).await.context("Could not cancel the consumer")?;
        self.ack_state.assign(ChannelState::Retired);
        Ok(())
    }
}

impl Acknowledger {
    /// Sends what the tracker has gathered, until the channel is retired and nothing is held.
    pub async fn run(self, settings: &Settings, sent: &Notify) -> Result<(), Error> {
        let AckState { tracker, changed, channel_state, consumers, live, returns_by_closing, .. } =
            &*self.ack_state;
        let is_held_back = || matches!(channel_state.get(), ChannelState::Filling | ChannelState::Cancelling);
        let may_get_more = || match returns_by_closing.get() {
            true => live.get(),
            false => channel_state.get() != ChannelState::Retired || consumers.get() > 0,
        };
        while may_get_more() || tracker.borrow().outstanding() > 0 {
            if tracker.borrow().unsent() == 0 || is_held_back() {
                changed.notified().await;
                continue;
            }
            let urgent = async {
                while !tracker.borrow().is_urgent() {
                    changed.notified().await;
                }
            };
            let _ = tokio::time::timeout(ACK_LINGER, urgent).await;
            if !is_held_back() {
                let batch = tracker.borrow_mut().take_batch(clock::now().tick);
                self.send(batch, settings).await.context("RabbitMQ acknowledgment failed")?;
                sent.notify_one();
            }
        }
        // At worst the last few jobs are delivered again.
        if returns_by_closing.get() {
            amqp091::close_in_order(&self.channel, &self.queue.name(settings)).await;
        } else {
            let _ = amqp091::close_channel(&self.channel, &self.queue.name(settings)).await;
        }
        Ok(())
    }

    async fn send(&self, batch: AckBatch, settings: &Settings) -> lapin::Result<()> {
        let channel = &self.channel;
        // The broker discards a rejected message if its target queue has been deleted.
        if batch.refusals.iter().any(|&(_, reply)| reply == AckKind::Reject) {
            match settings.has_worker_queues() {
                true => Queue::Wait.declare(channel, settings).await?,
                false => _ = Queue::Dead.look_up(channel, settings).await?,
            }
        }
        let refusals = batch.refusals.into_iter();
        let refuse = async |(tag, reply)| match reply {
            // From RabbitMQ 4.3 this does not count against a delivery limit.
            AckKind::Requeue => {
                channel.basic_nack(tag, BasicNackOptions { multiple: false, requeue: true }).await
            }
            _ => channel.basic_reject(tag, BasicRejectOptions { requeue: false }).await,
        };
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
