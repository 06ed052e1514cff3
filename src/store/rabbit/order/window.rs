//! The jobs that one channel has taken from an order queue: it sorts them into keys, and hands out the first
//! job of each.

use std::cell::Cell;
use std::rc::Rc;
use std::sync::Arc;
use std::time::Duration;

use lapin::BasicProperties;
use lapin::message::Delivery;
use tokio::time::{Instant, sleep, timeout};

use super::bodies::{self, BodyError, BodyPlace};
use super::consumer::ConsumerContext;
use super::destination::{OrderedDestination, UnackedJob};
use super::receipt::{HeldTurn, OrderReceipt};
use super::spill::{EncodedMessage, SpilledMessage};
use crate::clock;
use crate::core::order::{KeyedJob, Order};
use crate::core::store::{StoreEvent, StoredMessage};
use crate::protocol::amqp091;
use crate::store::rabbit::format;
use crate::store::rabbit::receipt::{AckState, Unacked};
use crate::warnings::WarningKind;

/// The window: ten thousand jobs behind stuck keys, and room for the others to pass. It must never be
/// lowered. A quorum queue puts returned jobs behind those that were returned before and not taken again.
pub const PREFETCH: u16 = 12_000;
/// The most jobs that go to the file, or come from it, at once.
pub const FILE_BATCH: usize = 256;
const REVIEW_INTERVAL: Duration = Duration::from_secs(1);
/// A window is reported once it has been full for this long.
const BLOCKED_AFTER: Duration = Duration::from_secs(5);
/// A window that moves is never quite full, since acknowledgements take time.
const NEARLY_FULL: usize = PREFETCH as usize - 200;
/// A key with so many jobs in a full window keeps others out of it.
const BUSY_KEY: usize = 1000;
/// A window that could not all be kept is given back after this, if it is not worked off before.
const PARTIAL_WINDOW_TIME: Duration = Duration::from_secs(30);
/// RabbitMQ 4's usual `delivery-limit` is twice this.
const MANY_DELIVERIES: i64 = 10;

/// One channel's life as the consumer. Dropping it revokes the receipts.
pub struct OrderWindow<'a> {
    context: &'a ConsumerContext<'a>,
    destination: &'a Rc<OrderedDestination>,
    pub ack_state: Rc<AckState>,
    /// A job's id in the file is this and its delivery tag.
    base: i64,
    last_delivery: Cell<Instant>,
    /// Whether the last job to be sorted supersedes others.
    is_latest: Cell<bool>,
    /// Since when deliveries are passed over, because one could not be kept.
    partial_since: Cell<Option<Instant>>,
}

impl<'a> OrderWindow<'a> {
    pub fn new(
        context: &'a ConsumerContext<'a>,
        destination: &'a Rc<OrderedDestination>,
        ack_state: Rc<AckState>,
    ) -> Self {
        destination.consumer_since.set(Some(Instant::now()));
        destination.is_given_up.set(false);
        let (base, last_delivery) = (context.store.orders.bodies.next_base(), Cell::new(Instant::now()));
        let (is_latest, partial_since) = Default::default();
        Self { context, destination, ack_state, base, last_delivery, is_latest, partial_since }
    }

    /// The jobs that are in their keys, or handed out.
    fn sorted(&self) -> usize {
        self.ack_state.tracker.borrow().outstanding()
    }

    fn taken(&self) -> usize {
        self.sorted() + self.destination.unsorted()
    }

    fn could_send_more(&self) -> bool {
        (self.is_latest.get() || self.destination.keys.borrow().has_room_for_keys())
            && !self.context.store.orders.is_paused(&self.destination.name)
    }

    fn may_sort(&self) -> usize {
        self.context.store.orders.bodies.may_sort(self.sorted(), || self.could_send_more())
    }

    pub async fn receive(&self, deliveries: Vec<Delivery>) {
        if self.ack_state.live.get()
            && self.partial_since.get().is_none()
            && let Err(error) = self.keep(deliveries).await
        {
            self.partial_since.set(Some(Instant::now()));
            self.context.store.report_order_body(self.destination.queue, &error);
        }
    }

    /// Sorts the deliveries that fit in memory. From the first that does not, they go to the file.
    async fn keep(&self, deliveries: Vec<Delivery>) -> Result<(), BodyError> {
        let (store, destination) = (self.context.store, self.destination);
        self.last_delivery.set(Instant::now());
        let (mut first, mut rest) = (None, Vec::new());
        for Delivery { delivery_tag, properties, data, .. } in deliveries {
            if amqp091::message::delivery_count(&properties) >= MANY_DELIVERIES {
                store.report_order_deliveries(destination.queue);
            }
            let message = bodies::encode(data.into(), &properties)?;
            let fits = message.properties.len() + message.payload.len() <= store.orders.bodies.room();
            if first.is_none() && destination.unsorted() == 0 && fits && self.may_sort() > 0 {
                self.sort_in_memory(delivery_tag, &properties, message);
            } else {
                first.get_or_insert_with(|| (delivery_tag, properties, message.clone()));
                rest.push(message);
            }
        }
        let (Some((tag, properties, message)), count) = (first, rest.len() as u64) else { return Ok(()) };
        let written = store.orders.bodies.file().write(self.base + tag as i64, rest).await;
        match written {
            _ if !self.ack_state.live.get() => {}
            Ok(()) => {
                let first = if destination.unsorted() == 0 { tag } else { destination.unsorted_tags.get().0 };
                destination.unsorted_tags.set((first, tag + count));
                destination.changed.notify_one();
            }
            // One job at a time still goes.
            Err(_) if self.taken() == 0 => self.sort_in_memory(tag, &properties, message),
            Err(_) => {}
        }
        Ok(written?)
    }

    fn sort_in_memory(&self, tag: u64, properties: &BasicProperties, message: EncodedMessage) {
        let size = message.properties.len() + message.payload.len();
        self.sort(tag, properties, BodyPlace::Memory(message), size);
    }

    fn sort(&self, tag: u64, properties: &BasicProperties, place: BodyPlace, size: usize) {
        let (membership, id) = format::membership(properties, &self.destination.name);
        let (key, order) = (membership.placement.key.key, membership.placement.order);
        let body = self.context.store.orders.bodies.keep(place, size);
        let stored = UnackedJob { unacked: Unacked::new(&self.ack_state, tag), body };
        let job = KeyedJob { wait: self.destination.take_earlier_wait(&key, &id), id, stored };
        self.is_latest.set(order == Order::Latest);
        if self.destination.change(|keys| keys.push(&key, order, job)) {
            let _ = self.context.store_events.send(StoreEvent::Superseded);
        }
    }

    /// Sorts the oldest jobs of the file, as far as memory allows.
    async fn sort_from_file(&self) -> Result<(), BodyError> {
        let (store, tags) = (&self.context.store.orders.bodies, &self.destination.unsorted_tags);
        let (first, count) = (tags.get().0, self.destination.unsorted().min(self.may_sort()).min(FILE_BATCH));
        if count == 0 {
            return Ok(());
        }
        let start = self.base + first as i64;
        let messages = store.file().read_range(start..start + count as i64, store.room()).await?;
        let mut in_memory = 0;
        for (tag, SpilledMessage { properties, payload, payload_size }) in (first..).zip(messages) {
            let (decoded, size) = (bodies::decode(&properties)?, properties.len() + payload_size);
            let id = self.base + tag as i64;
            // Only a run of them can be deleted at once.
            match payload.filter(|_| size <= store.room() && id == start + in_memory) {
                Some(payload) => {
                    in_memory += 1;
                    self.sort_in_memory(tag, &decoded, EncodedMessage { properties, payload });
                }
                None => self.sort(tag, &decoded, BodyPlace::Row(id), size),
            }
            tags.set((tag + 1, tags.get().1));
        }
        store.file().delete(start..start + in_memory);
        Ok(())
    }

    /// Hands out each job whose turn has come, as the window that all destinations share has room.
    pub async fn hand_out_all(&self) -> Result<std::convert::Infallible, BodyError> {
        let destination = self.destination;
        while !self.context.store_events.is_closed() {
            let now = clock::time();
            destination.keys.borrow_mut().wake_due(now);
            if destination.keys.borrow().peek().is_some() {
                self.hand_out_ready().await?;
            } else if destination.unsorted() > 0 && self.may_sort() > 0 {
                self.sort_from_file().await?;
            } else {
                // The clock may be set meanwhile, or other destinations may leave room.
                let wake = destination.keys.borrow().next_wake().map(|at| at.since(now).min(REVIEW_INTERVAL));
                match wake.or((destination.unsorted() > 0).then_some(REVIEW_INTERVAL)) {
                    Some(wait) => _ = timeout(wait, destination.changed.notified()).await,
                    None => destination.changed.notified().await,
                }
            }
        }
        std::future::pending().await
    }

    /// Waits for room for the next job, and hands it out with those that there is room for at once.
    async fn hand_out_ready(&self) -> Result<(), BodyError> {
        let (store, keys) = (self.context.store, &self.destination.keys);
        let (count, bytes) = (usize::from(store.settings.prefetch), store.settings.prefetch_bytes);
        // A large job takes the room of several.
        let next_weight = || {
            Some(keys.borrow().peek()?.stored.body.size().div_ceil((bytes / count).max(1)).min(count) as u32)
        };
        let window = || Arc::clone(&store.orders.window);
        let mut permit = window().acquire_many_owned(next_weight().unwrap_or(1)).await.ok();
        let (mut ids, mut in_file) = (Vec::new(), Vec::new());
        for _ in 0..FILE_BATCH {
            let Some(_permit) =
                permit.take().or_else(|| window().try_acquire_many_owned(next_weight()?).ok())
            else {
                break;
            };
            let Some((turn, job)) = keys.borrow_mut().take() else { break };
            let turn = HeldTurn { destination: Rc::clone(self.destination), turn: Some(turn), _permit };
            match &job.stored.body.place {
                BodyPlace::Memory(message) => self.hand_out(message.clone(), turn, job)?,
                &BodyPlace::Row(id) => {
                    ids.push(id);
                    in_file.push((turn, job));
                }
            }
        }
        if !ids.is_empty() {
            let messages = store.orders.bodies.file().read(ids).await?;
            messages
                .into_iter()
                .zip(in_file)
                .try_for_each(|(message, (turn, job))| self.hand_out(message, turn, job))?;
        }
        Ok(())
    }

    fn hand_out(
        &self,
        EncodedMessage { properties, payload }: EncodedMessage,
        turn: HeldTurn,
        job: KeyedJob<UnackedJob>,
    ) -> Result<(), BodyError> {
        let ConsumerContext { store, store_events, moves, .. } = self.context;
        let properties = bodies::decode(&properties)?;
        let record = format::read(&properties, &store.settings.name, clock::time());
        let (message, decode_error) =
            format::message(payload.clone(), &properties, store.settings.delay_header.as_deref());
        let progress = job.wait.as_ref().map_or(record.progress, |wait| wait.progress.clone());
        let receipt = Box::new(OrderReceipt {
            membership: format::membership(&properties, &self.destination.name).0,
            size: job.stored.body.size() + amqp091::message::parsed_size(&properties),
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

    /// Reports keys that hold up others. Ends if the window is to be given back, or the queue is no longer needed.
    pub async fn review(&self) {
        let (store, OrderedDestination { name, queue, keys, .. }) = (self.context.store, &**self.destination);
        let (mut had_room, mut had_memory) = (Instant::now(), Instant::now());
        loop {
            sleep(REVIEW_INTERVAL).await;
            let (taken, idle, now) = (self.taken(), self.last_delivery.get().elapsed(), Instant::now());
            if taken < NEARLY_FULL {
                had_room = now;
            }
            if self.destination.unsorted() == 0
                || self.may_sort() > 0
                || !self.could_send_more()
                || idle < REVIEW_INTERVAL
            {
                had_memory = now;
            }
            let is_moving = self.last_delivery.get() > had_room + REVIEW_INTERVAL;
            let longest = || keys.borrow().longest();
            match self.partial_since.get() {
                Some(since) if taken == 0 || since.elapsed() > PARTIAL_WINDOW_TIME => return,
                Some(_) => {}
                None if taken >= PREFETCH.into() && idle > BLOCKED_AFTER => {
                    store.report_blocked_keys(*queue, name, taken)
                }
                None if now - had_room > BLOCKED_AFTER && is_moving && longest() >= BUSY_KEY => {
                    store.report_busy_key(*queue, name, longest())
                }
                None if now - had_memory > BLOCKED_AFTER => store.report_unsorted_jobs(*queue, name),
                None => _ = store.clear(WarningKind::Order, *queue),
            }
            // A job that was placed before its destination lost its `Order` still needs the queue.
            let is_asked_for = self.destination.asked_at.get().is_some_and(|at| now - at < REVIEW_INTERVAL);
            if taken == 0 && idle >= REVIEW_INTERVAL && !is_asked_for && !store.orders.has_order(name) {
                return;
            }
        }
    }

    pub fn revoke(&self) {
        self.destination.lose_consumer();
        if self.ack_state.live.replace(false) {
            self.destination.clear();
            self.ack_state.changed.notify_one();
            let _ = self.context.store_events.send(StoreEvent::ReceiptsRevoked);
        }
    }
}

impl Drop for OrderWindow<'_> {
    fn drop(&mut self) {
        self.revoke();
        self.context.store.orders.bodies.forget_window(self.base);
    }
}
