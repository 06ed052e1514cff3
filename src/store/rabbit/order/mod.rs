//! Ordered jobs on RabbitMQ. The wait queues cannot keep an order, so these jobs never enter them.
//!
//! Each ordered destination has an order queue with a single active consumer. That copy takes a window
//! of jobs, sorts them into their keys, and hands out the first of each. A job that must wait stays
//! unacknowledged in its place. No job is ever given back by itself: closing the channel returns the whole
//! window, which the broker then delivers again in its old order.
//!
//! AMQP cannot list queues, so a stream names every order queue, and each copy follows it.

use std::cell::RefCell;
use std::collections::{HashMap, HashSet};
use std::rc::Rc;
use std::sync::Arc;

use futures_util::StreamExt;
use futures_util::stream::FuturesUnordered;
use lapin::Connection;
use tokio::sync::{Notify, Semaphore, mpsc};
use tokio::time::Instant;

use super::queues::{DeclareResult, Queue};
use super::republisher::Republisher;
use super::{RabbitStore, Settings, stopped};
use crate::core::hold::HoldKey;
use crate::core::order::{KeyListing, OrderKey, Wake};
use crate::core::store::StoreEvent;
use crate::net::STABLE_AFTER;
use crate::protocol::amqp091::{self, Error, ErrorContext};
use crate::store::{KeyRequest, SettingsWatch};

mod bodies;
mod consumer;
pub(super) mod list;
mod receipt;

use bodies::BodyStore;
use consumer::{ConsumerContext, OrderedDestination};
pub use receipt::HeldTurn;

/// Each takes a channel, of which a broker allows about two thousand on one connection.
pub const MAX_QUEUES: usize = 1000;

/// What a store knows of its order queues. It outlasts connections.
pub struct OrderQueues {
    /// The destination of each queue that has been used or listed.
    names: RefCell<HashMap<Queue, Arc<str>>>,
    listed: RefCell<HashSet<Queue>>,
    /// Those that this copy consumes, or stands by for.
    consumed: RefCell<HashMap<Queue, Rc<OrderedDestination>>>,
    has_more_to_consume: Notify,
    /// What the jobs that are handed out may take together. It is fair, so destinations take turns.
    window: Arc<Semaphore>,
    bodies: Rc<BodyStore>,
    /// Told of a job that has joined its key from a publisher on the main queue.
    pub(super) has_joined_from_main: Notify,
}

impl OrderQueues {
    pub fn new(settings: &Settings) -> Self {
        // A little more than the scheduler's window, so that it sees the crowding and makes room.
        let permits = usize::from(settings.prefetch) * 5 / 4 + 1;
        let (names, listed, consumed, has_more_to_consume, has_joined_from_main) = Default::default();
        Self {
            names,
            listed,
            consumed,
            has_more_to_consume,
            has_joined_from_main,
            window: Arc::new(Semaphore::new(permits)),
            bodies: BodyStore::new(settings.prefetch_bytes / 2),
        }
    }

    /// A destination's queue, unless there are too many.
    pub fn queue_for(&self, destination: &str) -> Option<Queue> {
        let (queue, mut names) = (Queue::for_order(destination), self.names.borrow_mut());
        (names.len() < MAX_QUEUES || names.contains_key(&queue)).then(|| {
            names.entry(queue).or_insert_with(|| destination.into());
            queue
        })
    }

    fn consume(&self, destination: Arc<str>) {
        let queue = Queue::for_order(&destination);
        self.names.borrow_mut().insert(queue, Arc::clone(&destination));
        self.consumed
            .borrow_mut()
            .entry(queue)
            .or_insert_with(|| OrderedDestination::new(destination))
            .want();
        self.has_more_to_consume.notify_one();
    }

    fn forget(&self, queue: Queue) {
        self.names.borrow_mut().remove(&queue);
        self.listed.borrow_mut().remove(&queue);
        self.consumed.borrow_mut().remove(&queue);
    }

    /// Has up to `limit` held jobs handed out again, and says how many.
    pub fn recall(&self, key: HoldKey, limit: usize) -> usize {
        let consumed = self.consumed.borrow();
        consumed
            .values()
            .fold(0, |moved, destination| moved + destination.change(|keys| keys.recall(key, limit - moved)))
    }

    pub fn recall_all(&self) {
        for destination in self.consumed.borrow().values() {
            destination.change(|keys| keys.wake(|_, progress| progress.hold_key().is_some()));
        }
    }

    /// Answers until the store's writer is closed.
    pub async fn answer(&self, mut requests: mpsc::UnboundedReceiver<KeyRequest>) {
        while let Some(request) = requests.recv().await {
            let consumed = self.consumed.borrow();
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
                    for OrderedDestination { name, keys, .. } in consumed.values().map(Rc::as_ref) {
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
    /// Lists an order queue that is about to be published to, and has it consumed.
    pub(super) async fn announce_order_queue(
        &self,
        queue: Queue,
        connection: &Connection,
    ) -> Result<bool, Error> {
        let Some(destination) = self.orders.names.borrow().get(&queue).cloned() else {
            return Err(Error::transient("Could not publish", "its order queue has just been deleted"));
        };
        if !self.orders.listed.borrow().contains(&queue) {
            if self.provide_order_list(connection).await? == DeclareResult::Forbidden {
                return Ok(false);
            }
            list::append(connection, &self.settings, &destination, None).await?;
            self.orders.listed.borrow_mut().insert(queue);
        }
        self.orders.consume(destination);
        Ok(true)
    }

    async fn provide_order_list(&self, connection: &Connection) -> Result<DeclareResult, Error> {
        Ok(match Queue::OrderList.ensure(connection, &self.settings).await?.0 {
            DeclareResult::Unknown => DeclareResult::Forbidden,
            found => found,
        })
    }

    /// Refuses a config with `Order` whose broker user could not keep it.
    pub(super) async fn prepare_order_queues(&self, connection: &Connection) -> Result<(), Error> {
        let Some(known) = &self.settings.ordered else { return Ok(()) };
        let subject =
            format!("Order needs a broker user who may configure and read ^{}_order.*", self.settings.name);
        if self.provide_order_list(connection).await? == DeclareResult::Forbidden {
            let name = Queue::OrderList.name(&self.settings);
            return Err(Error::permanent(
                subject,
                format!("ACCESS_REFUSED - it may not create the stream {name}"),
            ));
        }
        // The queues' names are not all known yet, so the permissions are tried on one like them.
        let name = || Queue::Order(fastrand::u128(..).to_be_bytes()).name(&self.settings);
        let (channel, name) = (amqp091::channel(connection).await.context(&subject)?, name());
        let options = lapin::options::QueueDeclareOptions { exclusive: true, ..Default::default() };
        channel
            .queue_declare(name.as_str().into(), options, Queue::typed("classic"))
            .await
            .context(&subject)?;
        channel.basic_get(name.as_str().into(), Default::default()).await.context(&subject)?;
        channel.queue_delete(name.into(), Default::default()).await.context(&subject)?;
        // As with the wait queues, RabbitMQ 3.10 could lose one that it has only just created.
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
    mut stop: SettingsWatch,
) {
    let (orders, mut failures) = (&store.orders, 0u32);
    for destination in store.settings.ordered.iter().flatten().take(MAX_QUEUES) {
        orders.consume(destination.as_str().into());
    }
    loop {
        let began = Instant::now();
        let pause = match serve_connection(store, store_events, stop.clone()).await {
            Ok(()) => None,
            Err(error) => {
                failures = if began.elapsed() < STABLE_AFTER { failures.saturating_add(1) } else { 0 };
                // The main queue's consumer reports a broker that cannot be reached.
                if !orders.consumed.borrow().is_empty() && !store.health.is_down.get() {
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
        let is_needed =
            list::exists(&connection, &store.settings).await? || !orders.consumed.borrow().is_empty();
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
    };
    let consume_all = async {
        let (mut running, mut queues) = (FuturesUnordered::new(), HashSet::new());
        loop {
            for (&queue, destination) in
                orders.consumed.borrow().iter().filter(|(queue, _)| queues.insert(**queue))
            {
                let (context, destination) = (&context, Rc::clone(destination));
                running.push(async move { context.consume(queue, &destination).await.map(|()| queue) });
            }
            tokio::select! {
                biased;
                () = stopped(&mut stop) => break,
                Some(gone) = running.next() => {
                    queues.remove(&gone?);
                }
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
        never = list::follow(store) => match never {},
        never = republisher.run() => match never {},
    };
    tokio::join!(republisher.close(), amqp091::close(&connection));
    ended
}
