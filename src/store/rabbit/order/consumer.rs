//! One order queue's consumer, from channel to channel, until the queue is deleted.

use std::rc::Rc;
use std::sync::Arc;
use std::time::Duration;

use futures_util::StreamExt;
use lapin::Connection;
use tokio::sync::{Notify, Semaphore, mpsc};
use tokio::time::{Instant, timeout, timeout_at};

use super::destination::OrderedDestination;
use super::provider::QueueFinding;
use super::window::{FILE_BATCH, OrderWindow, PREFETCH};
use crate::core::store::StoreEvent;
use crate::protocol::amqp091::{self, ConsumerTimeout, Deliveries, Error, ErrorContext, ReadAhead, Refusal};
use crate::store::SettingsWatch;
use crate::store::rabbit::channel::Acknowledger;
use crate::store::rabbit::receipt::AckState;
use crate::store::rabbit::republisher::Move;
use crate::store::rabbit::{RabbitStore, stopped};
use crate::warnings::Skip;

pub const LONGEST_PAUSE: Duration = Duration::from_secs(2);
/// The list may name more queues that are gone than a connection can have channels.
pub const CONCURRENT_OPENS: usize = 16;
/// A queue is deleted once it has been found unused twice, so far apart: another copy may only be reconnecting.
const UNUSED_FOR: Duration = Duration::from_secs(5);
const RETRY_DELETION_AFTER: Duration = Duration::from_secs(60);

/// What the consumers on one connection share.
pub struct ConsumerContext<'a> {
    pub store: &'a Rc<RabbitStore>,
    pub connection: &'a Connection,
    pub read_ahead: &'a Arc<ReadAhead>,
    pub store_events: &'a mpsc::UnboundedSender<StoreEvent>,
    pub moves: mpsc::UnboundedSender<Move>,
    pub stop: SettingsWatch,
    pub opening: Semaphore,
}

impl ConsumerContext<'_> {
    /// Consumes a queue until it is gone, or until `stop`. It fails only with the connection.
    pub async fn consume(&self, destination: &Rc<OrderedDestination>) -> Result<(), Error> {
        let (store, queue, mut stop, mut failures) = (self.store, destination.queue, self.stop.clone(), 0u32);
        let mut consumer_timeout =
            if store.settings.quorum { ConsumerTimeout::Lifted } else { ConsumerTimeout::BrokerDefault };
        loop {
            destination.is_wanted.set(false);
            let opened = tokio::select! {
                biased;
                () = stopped(&mut stop) => return Ok(()),
                opened = self.open(destination, consumer_timeout) => opened,
            };
            let ended = match opened {
                Ok(None) if destination.is_wanted.get() => continue,
                Ok(None) => break,
                Ok(Some((acknowledger, deliveries))) => {
                    failures = 0;
                    self.serve(destination, acknowledger, deliveries).await
                }
                Err(error) => {
                    // It may have been created under another `Type`.
                    if error.permanent {
                        consumer_timeout = ConsumerTimeout::BrokerDefault;
                    }
                    Err(error)
                }
            };
            match ended {
                Ok(()) if !store.orders.has_order(&destination.name) => tokio::select! {
                    () = stopped(&mut stop) => return Ok(()),
                    is_gone = self.free(destination) => if is_gone { break } else { continue },
                },
                Err(error) if !self.connection.status().connected() => return Err(error),
                Err(error) if error.refusal() == Some(&Refusal::ConsumerTimeout) => {
                    store.report_order_timeout(queue)
                }
                Err(error) if failures <= 1 => tracing::error!("{error}. This will be tried again"),
                _ => {}
            }
            let _ = timeout(store.broker.pause(failures).min(LONGEST_PAUSE), stopped(&mut stop)).await;
            failures = failures.saturating_add(1);
        }
        store.orders.forget(destination);
        Ok(())
    }

    /// Watches a queue that this copy no longer needs, and says whether it is gone. If not, it is to be consumed.
    async fn free(&self, destination: &OrderedDestination) -> bool {
        let (orders, mut was_empty) = (&self.store.orders, false);
        destination.is_wanted.set(destination.is_opening());
        destination.is_given_up.set(true);
        loop {
            let finding = self.store.free_order_queue(destination, was_empty).await;
            was_empty = finding.as_ref().is_ok_and(|finding| *finding == QueueFinding::Empty);
            let pause = match finding {
                Ok(QueueFinding::Gone) => return !destination.is_wanted.get(),
                Ok(QueueFinding::Deserted) => return false,
                Ok(_) => UNUSED_FOR,
                Err(error) => {
                    Skip::Order
                        .record(1, format_args!("The order queue of {} stays: {error}", destination.name));
                    RETRY_DELETION_AFTER
                }
            };
            let until = Instant::now() + pause;
            while !destination.is_wanted.get()
                && timeout_at(until, destination.changed.notified()).await.is_ok()
            {}
            if destination.is_wanted.get() || orders.has_order(&destination.name) {
                return false;
            }
        }
    }

    /// Nothing if the queue does not exist.
    async fn open(
        &self,
        destination: &OrderedDestination,
        consumer_timeout: ConsumerTimeout,
    ) -> Result<Option<(Acknowledger, Deliveries)>, Error> {
        // Under a limit on channels they take turns, so that each is counted before the next is opened.
        let turns = self.store.orders.channels.most().map_or(1, |_| CONCURRENT_OPENS as u32);
        let (_turn, queue) = (self.opening.acquire_many(turns).await, destination.queue);
        let (was_deleted, has_order) =
            (destination.was_deleted.get(), self.store.orders.has_order(&destination.name));
        let may_be_gone = was_deleted || !has_order || destination.is_given_up.get();
        if (was_deleted && !has_order) || (may_be_gone && self.store.is_order_queue_gone(queue).await) {
            return Ok(None);
        }
        let name = queue.name(&self.store.settings);
        let subject = format!("Could not consume from queue {name}");
        let channels = &self.store.orders.channels;
        let opened = match channels.has_room() {
            true => amqp091::channel(self.connection)
                .await
                .context(&subject)
                .inspect_err(|error| channels.note(error)),
            false => Err(Error::transient(&subject, "the broker allows no further channel")),
        };
        destination
            .lacks_channel
            .set(opened.as_ref().is_err_and(|error| error.limit().is_some() || !channels.has_room()));
        let channel = opened?;
        let consumer =
            match amqp091::consume(&channel, &name, PREFETCH, consumer_timeout).await.context(&subject) {
                Err(error) if error.refusal() == Some(&Refusal::NoQueue) => return Ok(None),
                consumer => consumer?,
            };
        let ack_state = AckState::new(PREFETCH.into());
        channels.count(&ack_state);
        ack_state.return_by_closing();
        Ok(Some((Acknowledger { ack_state, channel, queue }, self.read_ahead.pace(consumer))))
    }

    async fn serve(
        &self,
        destination: &Rc<OrderedDestination>,
        acknowledger: Acknowledger,
        deliveries: Deliveries,
    ) -> Result<(), Error> {
        let (channel, mut stop, sent) = (acknowledger.channel.clone(), self.stop.clone(), Notify::new());
        let window = OrderWindow::new(self, destination, Rc::clone(&acknowledger.ack_state));
        let take_deliveries = async {
            let mut batches = deliveries.ready_chunks(FILE_BATCH);
            while let Some(batch) = batches.next().await {
                let batch: Result<_, _> = batch.into_iter().collect();
                window.receive(batch.context("An order queue's channel closed")?).await;
            }
            if window.ack_state.live.get() { Err(amqp091::cancelled()) } else { Ok(()) }
        };
        let hand_out = async {
            tokio::select! {
                () = stopped(&mut stop) => {}
                () = window.review() => {}
                Err(error) = window.hand_out_all() => self.store.report_order_body(destination.queue, &error),
            }
            window.revoke();
            std::future::pending().await
        };
        let ended = tokio::select! {
            ended = acknowledger.run(&self.store.settings, &sent) => ended,
            ended = take_deliveries => ended,
            ended = hand_out => ended,
        };
        drop(window);
        if channel.status().connected() {
            let _ = channel.close(200, "OK".into()).await;
        }
        ended
    }
}
