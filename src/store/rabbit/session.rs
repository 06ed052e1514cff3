//! One connection's life as the consumer of the main queue.
//!
//! Its parts run side by side: one takes the deliveries, one adds and retires consumers to keep the
//! prefetch right, one serves recalls, one for each channel acknowledges, and the republisher and the renewer publish.
//!
//! While any destination has `Order`, jobs must leave the main queue in the order in which they came, also
//! after a crash. So the session then keeps to one consumer with a fixed prefetch, and gives no ordered
//! job back by itself.

use std::cell::RefCell;
use std::rc::Rc;
use std::sync::Arc;
use std::time::Duration;

use bytes::Bytes;
use futures_util::StreamExt;
use futures_util::future::try_join3;
use futures_util::stream::{FuturesUnordered, SelectAll};
use lapin::Connection;
use tokio::sync::{Notify, mpsc};
use tokio::time::{Instant, sleep, timeout};

use super::channel::{Acknowledger, ConsumerChannel, DeliveryStream};
use super::presence::Presence;
use super::queues::{Queue, QueueSetup};
use super::receipt::{AckState, ChannelState, RabbitReceipt, ReceivedMessage, Unacked};
use super::republisher::{Move, Republisher};
use super::{RabbitStore, format, renewer};
use crate::clock;
use crate::core::order::OrderRules;
use crate::core::store::{Receipt, StoreEvent, StoredMessage};
use crate::protocol::amqp091::Refusal;
use crate::protocol::amqp091::{self, BareDelivery, Error, ReadAhead};
use crate::store::SettingsWatch;
use crate::store::window::REVIEW_INTERVAL;

mod recalls;

pub use recalls::DirectRecall;

const MAX_RETIRED: usize = 16;
/// A prefetch that does not fill in this time shows that there is no backlog to be quick for.
const FILL_TIME: Duration = Duration::from_millis(100);
/// How long a wait queue that drops its oldest job for a new one is left alone.
const DROP_HEAD_PAUSE: Duration = Duration::from_secs(5);

/// One connection that consumes the main queue, with its queues declared.
pub struct Session {
    store: Rc<RabbitStore>,
    connection: Connection,
    read_ahead: Arc<ReadAhead>,
    first: (ConsumerChannel, DeliveryStream),
    prepared: QueueSetup,
    presence: Presence,
}

/// A session while it runs.
struct RunningSession<'a> {
    store: &'a Rc<RabbitStore>,
    connection: &'a Connection,
    read_ahead: &'a Arc<ReadAhead>,
    prepared: QueueSetup,
    presence: &'a Presence,
    rules: &'a dyn OrderRules,
    store_events: &'a mpsc::UnboundedSender<StoreEvent>,
    moves: mpsc::UnboundedSender<Move>,
    renewals: mpsc::UnboundedSender<ReceivedMessage>,
    consumers: mpsc::UnboundedSender<DeliveryStream>,
    /// The state of every channel that may still hold a job. The last is the one that consumes.
    ack_states: RefCell<Vec<Rc<AckState>>>,
    /// The same for the channels of recalls.
    recalled: RefCell<Vec<Rc<AckState>>>,
    /// Deliveries that there was no room for, each with the size of the body that was thrown away.
    /// They fill the prefetch until they are given back.
    surplus: RefCell<Vec<(Unacked, usize)>>,
    /// Told after each batch of acknowledgements, and of a first surplus.
    changed: Notify,
}

impl Session {
    pub async fn open(store: &Rc<RabbitStore>) -> Result<Self, Error> {
        let (connection, read_ahead) = store.broker.connect_to_consume("consumer").await?;
        let prepared = store.prepare(&connection).await?;
        let mut channel = ConsumerChannel::open(&connection, store, Queue::Main).await?;
        let presence = Presence::announce(store, &connection).await?;
        let consumer = channel.widen(store.prefetch.count(), store, &read_ahead).await?;
        tracing::info!("Consumer registered successfully");
        Ok(Self {
            store: Rc::clone(store),
            connection,
            read_ahead,
            first: (channel, consumer),
            prepared,
            presence,
        })
    }

    /// Consumes until the connection fails. It ends well only after `stop`, once everything handed out
    /// is settled.
    pub async fn run(
        self,
        store_events: &mpsc::UnboundedSender<StoreEvent>,
        rules: &dyn OrderRules,
        stop: &mut SettingsWatch,
    ) -> Result<(), Error> {
        let Self { store, connection, read_ahead, first: (mut channel, consumer), prepared, presence } = self;
        let (moves, to_move) = mpsc::unbounded_channel();
        let (renewals, mut to_renew) = mpsc::unbounded_channel();
        let (consumers, to_read) = mpsc::unbounded_channel();
        let (begun, acknowledgers) = mpsc::unbounded_channel();
        let _ = consumers.send(consumer);
        let running = RunningSession {
            store: &store,
            connection: &connection,
            read_ahead: &read_ahead,
            prepared,
            presence: &presence,
            rules,
            store_events,
            moves,
            renewals,
            consumers,
            ack_states: RefCell::default(),
            recalled: RefCell::default(),
            surplus: RefCell::default(),
            changed: Notify::new(),
        };
        let hand_out_again = |job| running.hand_out(job);
        let mut republisher = Republisher::new(&store, prepared.is_ours, to_move, &hand_out_again);
        let keep_order = running.keep_order_after(stop.clone());
        let hand_out = async {
            let begun = begun;
            tokio::select! {
                managed = running.manage_channels(&mut channel, &begun, stop) => managed?,
                never = running.serve_recalls(&begun) => match never {},
            }
            let keeps_order = rules.is_used();
            if keeps_order {
                channel.close_in_order();
            }
            running.revoke_receipts();
            running.surplus.take();
            if keeps_order { Ok(()) } else { channel.retire().await }
        };
        let ended = tokio::select! {
            // These are polled in their order.
            ended = try_join3(keep_order, hand_out, running.acknowledge(acknowledgers)) => ended.map(drop),
            error = running.take_deliveries(to_read) => Err(error),
            () = store.consumer_was_lost.notified() => {
                Err(Error::transient("The broker has lost the consumer", "the main queue has none, or is gone"))
            }
            never = republisher.run() => match never {},
            never = renewer::run(&store, &mut to_renew, hand_out_again) => match never {},
        };
        ended.as_ref().err().inspect(|error| store.channels.note(error));
        if ended.as_ref().is_err_and(|error| error.refusal() == Some(&Refusal::ConsumerTimeout)) {
            running.ack_states.borrow().iter().for_each(|ack_state| ack_state.has_timed_out.set(true));
            store.report_consumer_timeout();
        }
        running.revoke_receipts();
        tokio::join!(republisher.close(), amqp091::close(&connection));
        ended.inspect(|()| presence.end_in_order())
    }
}

impl RunningSession<'_> {
    fn revoke_receipts(&self) {
        let (of_main, of_recalls) = (self.ack_states.borrow(), self.recalled.borrow());
        of_main.iter().chain(&*of_recalls).for_each(|ack_state| ack_state.live.set(false));
        let _ = self.store_events.send(StoreEvent::ReceiptsRevoked);
    }

    /// At a stop the dispatcher drops its receipts at once. Given back by themselves, those jobs would
    /// come again behind the ones that are still on their way.
    async fn keep_order_after(&self, mut stop: SettingsWatch) -> Result<(), Error> {
        super::stopped(&mut stop).await;
        if self.rules.is_used() {
            self.ack_states.borrow().iter().for_each(|ack_state| ack_state.return_by_closing());
        }
        Ok(())
    }

    /// Keeps the broker's prefetch at what `Prefetch` asks for, until `stop`.
    async fn manage_channels(
        &self,
        channel: &mut ConsumerChannel,
        begun: &mpsc::UnboundedSender<Acknowledger>,
        stop: &mut SettingsWatch,
    ) -> Result<(), Error> {
        self.begin(channel, begun);
        loop {
            let target = self.review();
            let is_narrow = self.top_up(channel, target).await?;
            self.store.health.consumers.set(channel.consumers());
            self.presence.set_consumers(self.ack_states.borrow().iter().map(|state| state.begun.get()).sum());
            // The broker may allow no more channels, which costs only speed.
            if self.should_retire(channel, target, is_narrow).await
                && let Ok(next) = ConsumerChannel::open(self.connection, self.store, Queue::Main).await
            {
                self.replace(channel, next, begun).await?;
                continue;
            }
            if channel.ack_state.channel_state.get() == ChannelState::Filling {
                channel.ack_state.assign(ChannelState::Consuming);
            }
            tokio::select! {
                _ = timeout(REVIEW_INTERVAL, self.changed.notified()) => {}
                () = super::stopped(stop) => return Ok(()),
            }
        }
    }

    async fn replace(
        &self,
        channel: &mut ConsumerChannel,
        mut next: ConsumerChannel,
        begun: &mpsc::UnboundedSender<Acknowledger>,
    ) -> Result<(), Error> {
        self.begin(&next, begun);
        // Someone else's queue may delete itself without a consumer.
        if !self.prepared.is_ours {
            let _ = self.consumers.send(next.widen(self.review(), self.store, self.read_ahead).await?);
        }
        std::mem::replace(channel, next).retire().await
    }

    fn begin(&self, channel: &ConsumerChannel, begun: &mpsc::UnboundedSender<Acknowledger>) {
        self.ack_states.borrow_mut().push(Rc::clone(&channel.ack_state));
        let _ = begun.send(channel.acknowledger());
    }

    /// Gives back what there is room for again, and says how many jobs to have handed out.
    fn review(&self) -> usize {
        let RabbitStore { window, prefetch, health, settings, .. } = &**self.store;
        let (now, mut surplus) = (clock::now().tick, self.surplus.borrow_mut());
        let target = if self.rules.is_used() {
            prefetch.reset()
        } else {
            prefetch.review(window, surplus.iter().map(|&(_, size)| size).max(), now);
            prefetch.count() + window.allowance(prefetch.count(), now)
        };
        let mut room = settings.prefetch_bytes.saturating_sub(window.bytes());
        surplus.retain(|(unacked, size)| {
            let ack_state = unacked.ack_state();
            // On a channel that is about to be replaced, it would only come again among too many others.
            let is_too_wide = ack_state.prefetch.get() > target && self.may_retire();
            let is_given_back =
                ack_state.channel_state.get() == ChannelState::Retired || (room > 0 && !is_too_wide);
            room = if is_given_back { room.saturating_sub(*size) } else { room };
            !is_given_back
        });
        health.is_stalled.set(window.is_exhausted(settings.prefetch_bytes, now));
        target
    }

    fn may_retire(&self) -> bool {
        self.ack_states.borrow().len() <= MAX_RETIRED && self.store.channels.has_room()
    }

    /// Takes up the part of the window that retired channels have given back, in few steps. Says whether
    /// the channel lacks a part that it may have no further consumer for.
    async fn top_up(&self, channel: &mut ConsumerChannel, window: usize) -> Result<bool, Error> {
        let mut retired = 0;
        self.ack_states.borrow_mut().retain(|ack_state| {
            let outstanding = ack_state.tracker.borrow().outstanding();
            retired += if ack_state.channel_state.get() == ChannelState::Retired {
                outstanding
            } else {
                return true;
            };
            outstanding > 0
        });
        channel.ack_state.tracker.borrow_mut().resize(window);
        let prefetch = channel.ack_state.prefetch.get();
        let room = match self.rules.is_used() {
            true if prefetch > 0 => 0,
            true => window,
            false => window.saturating_sub(prefetch + retired),
        };
        // Each step adds a consumer, so while retired channels still give jobs back, small ones wait.
        let is_wanted = room > if retired == 0 { 0 } else { (window / 8).min(prefetch / 2) };
        let may_widen = channel.consumers() < self.store.channels.consumers();
        if is_wanted && may_widen {
            let _ = self.consumers.send(channel.widen(room, self.store, self.read_ahead).await?);
        }
        Ok(is_wanted && !may_widen)
    }

    /// Whether to replace the channel. A consumer's prefetch cannot shrink, so a channel that has too
    /// much is replaced, and so is one on which an old job keeps acknowledgements from being batched.
    async fn should_retire(&self, channel: &ConsumerChannel, target: usize, is_narrow: bool) -> bool {
        let (prefetch, is_ours) = (channel.ack_state.prefetch.get(), self.prepared.is_ours);
        let is_stuck = channel.ack_state.tracker.borrow_mut().take_stuck(clock::now().tick);
        let is_too_wide = prefetch > target
            && (channel.ack_state.tracker.borrow().outstanding() > target
                || !self.surplus.borrow().is_empty());
        // Someone else's queue may serve only one consumer.
        let is_split =
            !is_ours && channel.consumers() > 1 && prefetch == usize::from(self.store.settings.prefetch);
        let keeps_order = self.rules.is_used();
        let is_unfit_for_order = keeps_order && (channel.consumers() > 1 || prefetch != target);
        if !self.may_retire() {
            return false;
        }
        if is_too_wide || is_narrow || is_split || is_unfit_for_order {
            while !self.fill(channel).await && channel.ack_state.has_received.get() {}
            return true;
        }
        is_stuck && is_ours && !keeps_order && self.fill(channel).await
    }

    /// Holds back acknowledgements until the broker can send no more, and says whether it got there.
    /// Only then is a cancel safe: a delivery that crossed it would be stranded unseen.
    async fn fill(&self, channel: &ConsumerChannel) -> bool {
        let deadline = Instant::now() + FILL_TIME;
        channel.ack_state.assign(ChannelState::Filling);
        channel.ack_state.has_received.set(false);
        while !channel.ack_state.is_full() && Instant::now() < deadline {
            sleep(Duration::from_millis(1)).await;
        }
        channel.ack_state.is_full()
    }

    /// Takes the deliveries of all consumers. The broker's answers queue behind them, so it waits for
    /// nothing else, unless ordered jobs have filled a second window.
    async fn take_deliveries(&self, mut begun: mpsc::UnboundedReceiver<DeliveryStream>) -> Error {
        let mut consumers = SelectAll::new();
        loop {
            tokio::select! {
                biased;
                Some(consumer) = begun.recv() => consumers.push(consumer),
                Some(next) = consumers.next() => match next {
                    Ok((delivery, ack_state)) => _ = self.receive(*delivery, &ack_state, None),
                    Err(error) => return error,
                },
            }
            while self.store.window.bytes() / 2 >= self.store.settings.prefetch_bytes && self.rules.is_used()
            {
                sleep(Duration::from_millis(1)).await;
            }
        }
    }

    /// A job that comes from a hold queue has a count of those `held_behind` it. Says whether there was room for it.
    fn receive(
        &self,
        BareDelivery { tag, redelivered, properties, body }: BareDelivery,
        ack_state: &Rc<AckState>,
        held_behind: Option<usize>,
    ) -> bool {
        let RabbitStore { settings, window, prefetch, .. } = &**self.store;
        let size =
            body.len() + amqp091::message::size(&properties) + amqp091::message::parsed_size(&properties);
        let mut unacked = Unacked::new(ack_state, tag);
        if !ack_state.live.get() {
            return false;
        }
        prefetch.observe(size);
        let payload = Bytes::from(body);
        // Giving it back, or publishing it anew, would put it behind later jobs of its key.
        let is_ordered = |properties: &_| {
            self.rules.is_used()
                && self.rules.is_ordered(&format::message(payload.clone(), properties, None).0)
        };
        if window.bytes() >= settings.prefetch_bytes && !is_ordered(&properties) {
            let mut surplus = self.surplus.borrow_mut();
            surplus.push((unacked, size));
            if surplus.len() == 1 {
                self.changed.notify_one();
            }
            return false;
        }
        (unacked.slot, unacked.held_behind) = (Some(window.take(size)), held_behind.unwrap_or(0));
        let now = clock::time();
        // rabbitmq-worker takes no deadline from it.
        let properties = if settings.wait_delay.is_some() {
            properties
        } else {
            format::with_expiry_pinned(properties, now)
        };
        let record = format::read(&properties, &settings.name, now);
        self.note_overflow(&properties);
        let job = ReceivedMessage { unacked, payload: payload.clone(), properties, record };

        let attempts = job.record.progress.attempts;
        if redelivered
            && let Some(disposition) = self.store.late_results.take(&job.payload, &job.properties, attempts)
        {
            self.receipt(job).settle(disposition);
            return true;
        }
        let is_sound = || {
            job.record.decode_error.is_none()
                && format::message(job.payload.clone(), &job.properties, None).1.is_none()
        };
        // A held job that reaches a delivery limit only comes back early.
        let is_counted = held_behind.is_none() && amqp091::message::delivery_count(&job.properties) > 0;
        if is_counted && is_sound() && !is_ordered(&job.properties) {
            let _ = self.renewals.send(job);
        } else {
            self.hand_out(job);
        }
        true
    }

    /// A job that a full wait queue has pushed out would push out the next, without end.
    fn note_overflow(&self, properties: &lapin::BasicProperties) {
        let Some(name) = format::pushed_out_of(properties) else { return };
        if let Some(rung) =
            Queue::rungs().chain(Queue::holds()).find(|rung| rung.name(&self.store.settings) == name)
        {
            self.store.pause(rung, DROP_HEAD_PAUSE);
            self.store.report_drop_head(rung);
        }
    }

    fn hand_out(&self, mut job: ReceivedMessage) {
        let (message, decode_error) = format::message(
            job.payload.clone(),
            &job.properties,
            self.store.settings.delay_header.as_deref(),
        );
        let (progress, decode_error) =
            (job.record.progress.clone(), job.record.decode_error.take().or(decode_error));
        let stored = Box::new(StoredMessage { message, progress, decode_error, receipt: self.receipt(job) });
        let _ = self.store_events.send(StoreEvent::Message(stored));
    }

    fn receipt(
        &self,
        ReceivedMessage { unacked, payload, properties, record }: ReceivedMessage,
    ) -> Box<RabbitReceipt> {
        Box::new(RabbitReceipt {
            unacked,
            payload,
            properties,
            attempts: record.progress.attempts,
            reject_delay: self
                .store
                .settings
                .wait_delay
                .filter(|_| self.prepared.can_reject && !record.damaged),
            moves: self.moves.clone(),
            store: Rc::clone(self.store),
        })
    }

    /// Runs each channel's acknowledger, until no channel can begin any more and all have finished.
    async fn acknowledge(&self, mut begun: mpsc::UnboundedReceiver<Acknowledger>) -> Result<(), Error> {
        let mut running = FuturesUnordered::new();
        loop {
            tokio::select! {
                Some(next) = begun.recv() => running.push(next.run(&self.store.settings, &self.changed)),
                Some(ended) = running.next() => ended?,
                else => return Ok(()),
            }
        }
    }
}
