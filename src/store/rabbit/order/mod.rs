//! Ordered jobs on RabbitMQ. The wait queues cannot keep an order, so these jobs never enter them.
//!
//! Each ordered destination has an order queue with a single active consumer. That copy takes a window
//! of jobs, sorts them into their keys, and hands out the first of each. A job that must wait stays
//! unacknowledged in its place. No job is ever given back by itself: closing the channel returns the whole
//! window, which the broker then delivers again in its old order.
//!
//! AMQP cannot list queues, so a stream names every order queue, and each copy follows it.

use std::cell::{Cell, RefCell};
use std::collections::HashMap;
use std::rc::Rc;
use std::sync::Arc;

use futures_util::StreamExt;
use futures_util::stream::FuturesUnordered;
use lapin::Connection;
use tokio::sync::{Notify, Semaphore, mpsc};
use tokio::time::Instant;

use super::limits::ChannelLimit;
use super::queues::{DeclareResult, Queue};
use super::republisher::Republisher;
use super::{RabbitStore, Settings, stopped};
use crate::core::hold::HoldKey;
use crate::core::order::{KeyListing, OrderKey, OrderRules, Wake};
use crate::core::store::StoreEvent;
use crate::net::STABLE_AFTER;
use crate::protocol::amqp091::{self, Amqp091Url, Error, ErrorContext};
use crate::store::{KeyRequest, SettingsWatch};

mod bodies;
mod consumer;
mod destination;
pub(super) mod list;
mod list_copy;
mod provider;
mod receipt;
mod spill;
mod window;

use bodies::BodyStore;
use consumer::ConsumerContext;
use destination::OrderedDestination;
use list_copy::ListCopy;
pub use provider::QueueAccess;
use provider::QueueProvider;
pub use receipt::HeldTurn;

/// Each takes a channel, of which a broker allows about two thousand on one connection.
const MAX_QUEUES: usize = 1000;

/// What a store knows of its order queues. It outlasts connections.
pub struct OrderQueues {
    /// Those that have been asked for or listed, and are not known to be gone.
    known: RefCell<HashMap<Queue, Rc<OrderedDestination>>>,
    /// The queues that the consumers have yet to learn of.
    to_consume: RefCell<Vec<Queue>>,
    has_more_to_consume: Notify,
    /// Set while the queues are consumed, which a command never does.
    rules: RefCell<Option<Rc<dyn OrderRules>>>,
    provider: QueueProvider,
    list_copy: ListCopy,
    /// Whether the broker is known to have no streams.
    has_no_list: Cell<bool>,
    channels: ChannelLimit,
    /// What the jobs that are handed out may take together. It is fair, so destinations take turns.
    window: Arc<Semaphore>,
    bodies: Rc<BodyStore>,
    /// How many of the known queues were last found to have lost their `Order`, and when.
    unordered: Cell<Option<(usize, Instant)>>,
    /// Told of a job that has joined its key from a publisher on the main queue.
    pub(super) has_joined_from_main: Notify,
}

impl OrderQueues {
    pub fn new(settings: &Settings) -> Self {
        // A little more than the scheduler's window, so that it sees the crowding and makes room.
        let permits = usize::from(settings.prefetch) * 5 / 4 + 1;
        let (known, to_consume, has_more_to_consume, rules, unordered, has_joined_from_main) =
            Default::default();
        Self {
            known,
            to_consume,
            has_more_to_consume,
            rules,
            unordered,
            has_joined_from_main,
            provider: QueueProvider::new(),
            list_copy: ListCopy::new(settings.order_file.clone()),
            has_no_list: Cell::new(settings.broker.urls.iter().any(Amqp091Url::is_amazon_mq)),
            channels: ChannelLimit::default(),
            window: Arc::new(Semaphore::new(permits)),
            bodies: BodyStore::new(settings.prefetch_bytes / 2),
        }
    }

    /// To be called before the first write, if `run` is to follow.
    pub fn begin_serving(&self, rules: Rc<dyn OrderRules>) {
        self.rules.replace(Some(rules));
    }

    fn has_order(&self, destination: &str) -> bool {
        self.rules.borrow().as_ref().is_none_or(|rules| rules.has_order(destination))
    }

    fn is_paused(&self, destination: &str) -> bool {
        self.rules.borrow().as_ref().is_some_and(|rules| rules.is_paused(destination))
    }

    fn remember(&self, name: &str) -> Rc<OrderedDestination> {
        let (queue, mut known) = (Queue::for_order(name), self.known.borrow_mut());
        Rc::clone(known.entry(queue).or_insert_with(|| OrderedDestination::new(name.into(), queue)))
    }

    /// Has a destination's queue consumed, if it exists.
    fn consume(&self, name: &str) -> Rc<OrderedDestination> {
        let destination = self.remember(name);
        destination.want();
        if !destination.is_consumed.replace(true) {
            self.to_consume.borrow_mut().push(destination.queue);
            self.has_more_to_consume.notify_one();
        }
        destination
    }

    /// For a list that may have been lost: any destination that has `Order` may have a queue.
    fn look_for_unlisted(&self) {
        let names = self.rules.borrow().as_ref().map(|rules| rules.named_with_order()).unwrap_or_default();
        for name in names.iter().take(MAX_QUEUES) {
            if !self.known.borrow().contains_key(&Queue::for_order(name)) {
                self.consume(name).is_given_up.set(true);
            }
        }
    }

    /// The destinations whose queues this instance consumes.
    fn consumed(&self) -> Vec<Arc<str>> {
        let known = self.known.borrow();
        known
            .values()
            .filter(|known| known.consumer_since.get().is_some())
            .map(|known| Arc::clone(&known.name))
            .collect()
    }

    fn note_deleted(&self, name: &str) {
        if let Some(known) = self.known.borrow().get(&Queue::for_order(name)) {
            known.was_deleted.set(true);
            known.is_listed.set(false);
        }
    }

    /// Forgets a queue that is missing, unless it is being opened.
    fn forget(&self, destination: &OrderedDestination) {
        destination.is_consumed.set(false);
        if !destination.is_opening() {
            self.list_copy.remove(&destination.name);
            self.known.borrow_mut().remove(&destination.queue);
        }
    }

    /// Has up to `limit` held jobs handed out again, and says how many.
    pub fn recall(&self, key: HoldKey, limit: usize) -> usize {
        let consumed = self.known.borrow();
        // Only a consumer that has a job to hand out is woken.
        let holders = consumed.values().filter(|destination| destination.keys.borrow().may_hold(key));
        holders
            .fold(0, |moved, destination| moved + destination.change(|keys| keys.recall(key, limit - moved)))
    }

    pub fn recall_all(&self) {
        for destination in self.known.borrow().values() {
            destination.change(|keys| keys.wake(|_, progress| progress.hold_key().is_some()));
        }
    }

    /// Answers until the store's writer is closed.
    pub async fn answer(&self, mut requests: mpsc::UnboundedReceiver<KeyRequest>) {
        while let Some(request) = requests.recv().await {
            let consumed = self.known.borrow();
            match request {
                KeyRequest::Wake(wake) => consumed.values().for_each(|destination| {
                    let choose = |id: &str, _: &mut _| match &wake {
                        Wake::Ids(ids) => ids.contains(id),
                        Wake::Destination(name) => *name == destination.name,
                        Wake::All => true,
                    };
                    destination.change(|keys| keys.wake(choose))
                }),
                KeyRequest::List(query, answer) => {
                    let mut listing = KeyListing::default();
                    for destination @ OrderedDestination { name, keys, .. } in
                        consumed.values().map(Rc::as_ref)
                    {
                        if query.key.is_none() && query.matches(name, "") {
                            listing.waiting += destination.unsorted();
                        }
                        for (key, waiting, holder) in
                            keys.borrow().states().filter(|(key, ..)| query.matches(name, key))
                        {
                            let key = || OrderKey { destination: Arc::clone(name), key: Arc::clone(key) };
                            listing.add(waiting, query.limit, || (key(), holder()));
                        }
                    }
                    let _ = answer.send(listing);
                }
            }
        }
    }
}

impl RabbitStore {
    /// Refuses a config with `Order` whose broker user could not keep it.
    pub(super) async fn prepare_order_queues(&self, connection: &Connection) -> Result<(), Error> {
        // Not at a reconnect, when the stream may be without a leader.
        let Some(known) = self.settings.ordered.as_ref().filter(|_| self.orders.rules.borrow().is_none())
        else {
            return Ok(());
        };
        let subject =
            format!("Order needs a broker user who may configure and read ^{}_order.*", self.settings.name);
        if list::provide(self, connection).await? == Some(DeclareResult::Forbidden) {
            let name = Queue::OrderList.name(&self.settings);
            return Err(Error::permanent(
                subject,
                format!("ACCESS_REFUSED - it may not create the stream {name}"),
            ));
        }
        // The queues' names are not all known yet, so the permissions are tried on one like them.
        let sample = Queue::OrderLock(fastrand::u128(..).to_be_bytes());
        let (channel, name) =
            (amqp091::channel(connection).await.context(&subject)?, sample.name(&self.settings));
        match sample.declare_exclusive(&channel, &self.settings).await.context(&subject) {
            // The order queues that there are can still be used.
            Err(error) if error.limit().is_some() => return Ok(()),
            declared => declared?,
        }
        channel.basic_get(name.as_str().into(), Default::default()).await.context(&subject)?;
        channel.queue_delete(name.into(), Default::default()).await.context(&subject)?;
        // As with the wait queues, RabbitMQ could lose one that it has only just created.
        for destination in known.iter().take(MAX_QUEUES) {
            Queue::for_order(destination).ensure(connection, &self.settings).await?;
        }
        Ok(())
    }
}

/// Consumes the order queues, if there are any. It heals by itself, and ends after `stop`, once every receipt
/// is settled.
pub async fn run(
    store: &Rc<RabbitStore>,
    store_events: &mpsc::UnboundedSender<StoreEvent>,
    stop: SettingsWatch,
) {
    for destination in store.settings.ordered.iter().flatten().take(MAX_QUEUES) {
        store.orders.consume(destination);
    }
    for destination in store.orders.list_copy.read().await {
        store.orders.consume(&destination);
    }
    let consume = async {
        let stop_serving = async {
            stopped(&mut stop.clone()).await;
            store.orders.rules.take();
        };
        tokio::join!(stop_serving, keep_consuming(store, store_events, stop.clone()))
    };
    tokio::select! {
        _ = consume => store.orders.provider.close().await,
        never = provider::run(store) => match never {},
    }
}

async fn keep_consuming(
    store: &Rc<RabbitStore>,
    store_events: &mpsc::UnboundedSender<StoreEvent>,
    mut stop: SettingsWatch,
) {
    let (orders, mut failures) = (&store.orders, 0u32);
    loop {
        let began = Instant::now();
        let pause = match serve_connection(store, store_events, stop.clone()).await {
            Ok(()) => None,
            Err(error) => {
                failures = if began.elapsed() < STABLE_AFTER { failures.saturating_add(1) } else { 0 };
                // The main queue's consumer reports a broker that cannot be reached.
                if !orders.known.borrow().is_empty() && !store.health.is_down.get() {
                    tracing::error!("{error}. Ordered jobs wait until that works again");
                }
                Some(store.broker.pause(failures).min(consumer::LONGEST_PAUSE))
            }
        };
        tokio::select! {
            biased;
            () = stopped(&mut stop) => return,
            () = tokio::time::sleep(pause.unwrap_or_default()), if pause.is_some() => {}
            () = orders.has_more_to_consume.notified(), if pause.is_none() => {}
        }
    }
}

/// Ends well after `stop`, or at once if `Order` has never been used.
async fn serve_connection(
    store: &Rc<RabbitStore>,
    store_events: &mpsc::UnboundedSender<StoreEvent>,
    mut stop: SettingsWatch,
) -> Result<(), Error> {
    let orders = &store.orders;
    let connect = async {
        let (connection, read_ahead) = store.broker.connect_to_consume("order").await?;
        let is_used = orders.known.borrow().values().any(|known| known.is_consumed.get())
            || orders.rules.borrow().as_ref().is_some_and(|rules| !rules.named_with_order().is_empty());
        let is_needed = is_used || list::exists(&connection, &store.settings).await?;
        Ok::<_, Error>((connection, read_ahead, is_needed))
    };
    let (connection, read_ahead, is_needed) = tokio::select! {
        connected = connect => connected?,
        () = stopped(&mut stop) => return Ok(()),
    };
    if !is_needed {
        amqp091::close(&connection).await;
        return Ok(());
    }

    let (moves, to_move) = mpsc::unbounded_channel();
    let context = ConsumerContext {
        store,
        connection: &connection,
        read_ahead: &read_ahead,
        store_events,
        moves,
        stop: stop.clone(),
        opening: Semaphore::new(consumer::CONCURRENT_OPENS),
    };
    let consume_all = async {
        let (mut running, known) = (FuturesUnordered::new(), &orders.known);
        let consumed =
            |(queue, known): (&Queue, &Rc<OrderedDestination>)| known.is_consumed.get().then_some(*queue);
        orders.to_consume.replace(known.borrow().iter().filter_map(consumed).collect());
        loop {
            for queue in orders.to_consume.take() {
                let (context, destination) = (&context, known.borrow().get(&queue).cloned());
                running.extend(
                    destination.map(|destination| async move { context.consume(&destination).await }),
                );
            }
            tokio::select! {
                biased;
                () = stopped(&mut stop) => break,
                Some(ended) = running.next() => ended?,
                () = orders.has_more_to_consume.notified() => {}
            }
        }
        running.count().await;
        Ok(())
    };
    // Only dead letters and jobs that leave their key are moved, and neither is handed out again.
    let mut republisher = Republisher::new(store, true, to_move, &drop);
    let ended = tokio::select! {
        ended = consume_all => ended,
        error = orders.channels.until_others_lack_one() => Err(error),
        never = list::follow(store) => match never {},
        never = super::delayed_retry::watch_order_queues(store) => match never {},
        never = republisher.run() => match never {},
    };
    tokio::join!(republisher.close(), amqp091::close(&connection));
    ended
}
