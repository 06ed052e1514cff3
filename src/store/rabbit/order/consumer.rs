//! One order queue's consumer: it sorts the window into keys, and hands out the first job of each.

use std::cell::{Cell, RefCell};
use std::collections::HashMap;
use std::rc::Rc;
use std::sync::Arc;
use std::time::Duration;

use futures_util::StreamExt;
use lapin::Connection;
use lapin::message::Delivery;
use tokio::sync::{Notify, mpsc};
use tokio::time::{Instant, sleep, timeout};

use super::bodies::{BodyError, StoredBody};
use super::receipt::{HeldTurn, OrderReceipt};
use crate::clock;
use crate::core::order::{KeyQueues, KeyedJob};
use crate::core::store::{StoreEvent, StoredMessage, Wait};
use crate::core::time::Time;
use crate::protocol::amqp091::{self, ConsumerTimeout, Deliveries, Error, ErrorContext, ReadAhead, Refusal};
use crate::store::SettingsWatch;
use crate::store::rabbit::channel::Acknowledger;
use crate::store::rabbit::queues::Queue;
use crate::store::rabbit::receipt::{AckState, Unacked};
use crate::store::rabbit::republisher::Move;
use crate::store::rabbit::{RabbitStore, format, stopped};
use crate::warnings::WarningKind;

/// The window: ten thousand jobs behind stuck keys, and room for the others to pass. It must never be
/// lowered. A quorum queue puts returned jobs behind those that were returned before and not taken again.
const PREFETCH: u16 = 12_000;
pub const LONGEST_PAUSE: Duration = Duration::from_secs(2);
const REVIEW_INTERVAL: Duration = Duration::from_secs(1);
/// A full window is reported once no job has come for this long.
const BLOCKED_AFTER: Duration = Duration::from_secs(5);
/// A window that could not all be kept is given back after this, if it is not worked off before.
const PARTIAL_WINDOW_TIME: Duration = Duration::from_secs(30);
/// RabbitMQ 4's usual `delivery-limit` is twice this.
const MANY_DELIVERIES: i64 = 10;

/// One ordered destination's jobs that this copy has taken from its queue.
pub struct OrderedDestination {
    pub name: Arc<str>,
    pub keys: RefCell<KeyQueues<UnackedJob>>,
    changed: Notify,
    /// The id and the wait of each key's first job when the last window went back.
    earlier_waits: RefCell<HashMap<Arc<str>, EarlierWait>>,
    /// Whether its queue has been created or listed since it was last looked for.
    is_wanted: Cell<bool>,
}

type EarlierWait = (String, Box<Wait>);

/// A delivery from an order queue.
pub struct UnackedJob {
    pub unacked: Unacked,
    body: StoredBody,
}

/// What the consumers on one connection share.
pub struct ConsumerContext<'a> {
    pub store: &'a Rc<RabbitStore>,
    pub connection: &'a Connection,
    pub read_ahead: &'a Arc<ReadAhead>,
    pub store_events: &'a mpsc::UnboundedSender<StoreEvent>,
    pub moves: mpsc::UnboundedSender<Move>,
    pub stop: SettingsWatch,
}

/// One channel's life as the consumer. Dropping it revokes the receipts.
struct OrderConsumer<'a> {
    context: &'a ConsumerContext<'a>,
    queue: Queue,
    destination: &'a Rc<OrderedDestination>,
    ack_state: Rc<AckState>,
    last_delivery: Cell<Instant>,
    /// Since when deliveries are passed over, because one could not be kept.
    partial_since: Cell<Option<Instant>>,
}

impl OrderedDestination {
    pub fn new(name: Arc<str>) -> Rc<Self> {
        let (keys, changed, earlier_waits, is_wanted) = Default::default();
        Rc::new(Self { name, keys, changed, earlier_waits, is_wanted })
    }

    pub fn want(&self) {
        self.is_wanted.set(true);
    }

    pub fn change<T>(&self, change: impl FnOnce(&mut KeyQueues<UnackedJob>) -> T) -> T {
        self.changed.notify_one();
        change(&mut self.keys.borrow_mut())
    }

    /// Makes the jobs due that were waiting when the operator asked for it.
    pub fn retry(&self, at: Time) {
        self.change(|keys| {
            keys.wake(|_, progress| {
                let is_chosen = progress.since <= Some(at) && progress.retried < Some(at);
                if is_chosen {
                    (progress.due, progress.retried) = (None, Some(at));
                }
                is_chosen
            })
        });
    }

    /// Keeps the attempts of a job that the broker has taken back, in case it comes here again.
    pub fn remember(&self, key: Arc<str>, KeyedJob { id, wait, .. }: KeyedJob<UnackedJob>) {
        self.earlier_waits.borrow_mut().extend(wait.map(|wait| (key, (id, wait))));
    }
}

impl ConsumerContext<'_> {
    /// Consumes a queue until it is gone, or until `stop`. It fails only with the connection.
    pub async fn consume(&self, queue: Queue, destination: &Rc<OrderedDestination>) -> Result<(), Error> {
        let (store, mut stop, mut failures) = (self.store, self.stop.clone(), 0u32);
        let mut consumer_timeout =
            if store.settings.quorum { ConsumerTimeout::Lifted } else { ConsumerTimeout::BrokerDefault };
        loop {
            destination.is_wanted.set(false);
            let opened = tokio::select! {
                biased;
                () = stopped(&mut stop) => return Ok(()),
                opened = self.open(queue, consumer_timeout) => opened,
            };
            let ended = match opened {
                Ok(None) if destination.is_wanted.get() => continue,
                Ok(None) => break,
                Ok(Some((acknowledger, deliveries))) => {
                    failures = 0;
                    self.serve(queue, destination, acknowledger, deliveries).await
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
        store.orders.forget(queue);
        Ok(())
    }

    /// Nothing if the queue does not exist.
    async fn open(
        &self,
        queue: Queue,
        consumer_timeout: ConsumerTimeout,
    ) -> Result<Option<(Acknowledger, Deliveries)>, Error> {
        let name = queue.name(&self.store.settings);
        let subject = format!("Could not consume from queue {name}");
        let channel = amqp091::channel(self.connection).await.context(&subject)?;
        let consumer =
            match amqp091::consume(&channel, &name, PREFETCH, consumer_timeout).await.context(&subject) {
                Err(error) if error.refusal() == Some(&Refusal::NoQueue) => return Ok(None),
                consumer => consumer?,
            };
        let ack_state = AckState::new(PREFETCH.into());
        ack_state.return_by_closing();
        Ok(Some((Acknowledger { ack_state, channel, queue }, self.read_ahead.pace(consumer))))
    }

    async fn serve(
        &self,
        queue: Queue,
        destination: &Rc<OrderedDestination>,
        acknowledger: Acknowledger,
        mut deliveries: Deliveries,
    ) -> Result<(), Error> {
        let (channel, mut stop, sent) = (acknowledger.channel.clone(), self.stop.clone(), Notify::new());
        let consumer = OrderConsumer {
            context: self,
            queue,
            destination,
            ack_state: Rc::clone(&acknowledger.ack_state),
            last_delivery: Cell::new(Instant::now()),
            partial_since: Cell::new(None),
        };
        let take_deliveries = async {
            while let Some(delivery) = deliveries.next().await {
                consumer.receive(delivery.context("An order queue's channel closed")?);
            }
            if consumer.ack_state.live.get() { Err(amqp091::cancelled()) } else { Ok(()) }
        };
        let hand_out = async {
            tokio::select! {
                () = stopped(&mut stop) => {}
                () = consumer.review() => {}
                error = consumer.hand_out_all() => self.store.report_order_body(queue, &error),
            }
            consumer.revoke();
            std::future::pending().await
        };
        let ended = tokio::select! {
            ended = acknowledger.run(&self.store.settings, &sent) => ended,
            ended = take_deliveries => ended,
            ended = hand_out => ended,
        };
        drop((consumer, deliveries));
        if channel.status().connected() {
            let _ = channel.close(200, "OK".into()).await;
        }
        ended
    }
}

impl OrderConsumer<'_> {
    fn receive(&self, Delivery { delivery_tag, properties, data, .. }: Delivery) {
        let (store, unacked) = (self.context.store, Unacked::new(&self.ack_state, delivery_tag));
        if !self.ack_state.live.get() || self.partial_since.get().is_some() {
            return;
        }
        self.last_delivery.set(Instant::now());
        if amqp091::message::delivery_count(&properties) >= MANY_DELIVERIES {
            store.report_order_deliveries(self.queue);
        }
        let is_alone = self.ack_state.tracker.borrow().outstanding() == 1;
        let body = match store.orders.bodies.keep(data.into(), &properties, is_alone) {
            Ok(body) => body,
            Err(error) => {
                self.partial_since.set(Some(Instant::now()));
                return store.report_order_body(self.queue, &error);
            }
        };
        let (membership, id) = format::membership(&properties, &self.destination.name);
        let (key, order) = (membership.placement.key.key, membership.placement.order);
        let earlier = self.destination.earlier_waits.borrow_mut().remove(&key);
        let wait = earlier.filter(|(earlier, _)| *earlier == id).map(|(_, wait)| wait);
        let job = KeyedJob { id, wait, stored: UnackedJob { unacked, body } };
        if self.destination.change(|keys| keys.push(&key, order, job)) {
            let _ = self.context.store_events.send(StoreEvent::Superseded);
        }
    }

    /// Hands out each job whose turn has come, as the window that all destinations share has room.
    async fn hand_out_all(&self) -> BodyError {
        let (store, destination) = (self.context.store, self.destination);
        let (count, bytes) = (usize::from(store.settings.prefetch), store.settings.prefetch_bytes);
        while !self.context.store_events.is_closed() {
            let now = clock::time();
            destination.keys.borrow_mut().wake_due(now);
            let Some(size) = destination.keys.borrow().peek().map(|job| job.stored.body.size()) else {
                let wake = destination.keys.borrow().next_wake();
                match wake {
                    // The clock may be set meanwhile.
                    Some(at) => {
                        _ = timeout(at.since(now).min(REVIEW_INTERVAL), destination.changed.notified()).await
                    }
                    None => destination.changed.notified().await,
                }
                continue;
            };
            // A large job takes the room of several.
            let weight = size.div_ceil((bytes / count).max(1)).min(count) as u32;
            let Ok(permit) = Arc::clone(&store.orders.window).acquire_many_owned(weight).await else { break };
            let Some((turn, job)) = destination.keys.borrow_mut().take() else { continue };
            let turn = HeldTurn { destination: Rc::clone(destination), turn: Some(turn), _permit: permit };
            if let Err(error) = self.hand_out(turn, job) {
                return error;
            }
        }
        std::future::pending().await
    }

    fn hand_out(&self, turn: HeldTurn, job: KeyedJob<UnackedJob>) -> Result<(), BodyError> {
        let ConsumerContext { store, store_events, moves, .. } = self.context;
        let (payload, properties) = job.stored.body.read()?;
        let record = format::read(&properties, &store.settings.name, clock::time());
        let (message, decode_error) =
            format::message(payload.clone(), &properties, store.settings.delay_header.as_deref());
        let progress = job.wait.as_ref().map_or(record.progress, |wait| wait.progress.clone());
        let receipt = Box::new(OrderReceipt {
            membership: format::membership(&properties, &self.destination.name).0,
            size: job.stored.body.size(),
            ack_state: Rc::clone(&self.ack_state),
            held: Some((turn, job)),
            payload,
            properties,
            moves: moves.clone(),
        });
        let decode_error = record.decode_error.or(decode_error);
        let stored = Box::new(StoredMessage { message, progress, decode_error, receipt });
        let _ = store_events.send(StoreEvent::Message(stored));
        Ok(())
    }

    /// Reports a window that stuck keys have filled. Ends if the window is to be given back.
    async fn review(&self) {
        let store = self.context.store;
        loop {
            sleep(REVIEW_INTERVAL).await;
            let outstanding = self.ack_state.tracker.borrow().outstanding();
            if self
                .partial_since
                .get()
                .is_some_and(|since| outstanding == 0 || since.elapsed() > PARTIAL_WINDOW_TIME)
            {
                return;
            }
            if outstanding >= PREFETCH.into() && self.last_delivery.get().elapsed() > BLOCKED_AFTER {
                store.report_blocked_keys(self.queue, &self.destination.name, outstanding);
            } else if self.partial_since.get().is_none() {
                store.clear(WarningKind::Order, self.queue);
            }
        }
    }

    fn revoke(&self) {
        if self.ack_state.live.replace(false) {
            let jobs = self.destination.change(KeyQueues::clear);
            if !jobs.is_empty() {
                self.destination.earlier_waits.take();
            }
            jobs.into_iter().for_each(|(key, job)| self.destination.remember(key, job));
            self.ack_state.changed.notify_one();
            let _ = self.context.store_events.send(StoreEvent::ReceiptsRevoked);
        }
    }
}

impl Drop for OrderConsumer<'_> {
    fn drop(&mut self) {
        self.revoke();
    }
}
