//! Opens order queues for publishing and deletes those that are no longer needed, on a connection of its own,
//! so that neither keeps other jobs waiting.
//!
//! A quorum queue cannot be deleted on condition that it is empty, so the copies agree on that themselves. One
//! that publishes to a queue first consumes it, and then waits for the queue's lock to be free. One that deletes it
//! first takes the lock, and then sees that it has no consumer and no job. So at least one of two sees the other.

use std::cell::RefCell;
use std::convert::Infallible;
use std::rc::Rc;
use std::time::Duration;

use futures_util::{StreamExt, stream};
use lapin::Connection;
use tokio::sync::{Mutex, Semaphore, mpsc};
use tokio::time::{Instant, sleep, timeout};

use super::destination::OrderedDestination;
use super::window::PREFETCH;
use super::{MAX_QUEUES, OrderQueues, list};
use crate::clock;
use crate::core::store::Unstorable;
use crate::protocol::amqp091::{self, Error, ErrorContext, RESOURCE_LOCKED, reply_code};
use crate::store::rabbit::publisher::PublishError;
use crate::store::rabbit::queues::{DeclareResult, Queue};
use crate::store::rabbit::{RabbitStore, format};
use crate::warnings::WarningKind;

const CONCURRENT_OPENS: usize = 8;
const CONCURRENT_DELETIONS: usize = 16;
/// A copy that has just found the lock free gets so long to begin its use of the queue.
const LOCK_NOTICE: Duration = Duration::from_millis(200);
const STEP_TIMEOUT: Duration = Duration::from_secs(20);
/// A stream can be without a leader for a minute. Jobs do not wait for that if their queue has been listed before.
const LIST_AGAIN_TIMEOUT: Duration = Duration::from_secs(1);
/// Well above what a step usually opens.
const CHANNELS_PER_STEP: u16 = 20;
const POLL: Duration = Duration::from_millis(5);
/// How long a failure to open a queue is believed. The operator may mend a missing permission.
const FAILED_FOR: Duration = Duration::from_secs(1);
const FORBIDDEN_FOR: Duration = Duration::from_secs(10);
const RECOUNT_AFTER: Duration = Duration::from_millis(20);
const SUBJECT: &str = "Could not use an order queue";

/// Whether jobs can be published to an order queue now.
pub enum QueueAccess {
    Open(Queue),
    /// It is to be asked for again soon.
    Opening,
    Refused(PublishError),
}

/// How far this copy has come with opening an order queue.
#[derive(Default)]
pub enum QueueState {
    #[default]
    Closed,
    Opening,
    /// With the time from which it may be published to.
    Open(Instant),
    /// With the time until which it is not tried again.
    Failed(PublishError, Instant),
}

/// What came of a try to delete an order queue.
#[derive(PartialEq)]
pub enum QueueFinding {
    Gone,
    /// It has jobs, and nobody takes them.
    Deserted,
    InUse,
    Empty,
}

/// The requests to open order queues, and the connection that serves them.
pub struct QueueProvider {
    /// Each known queue is asked for once at a time, which bounds it.
    requests: mpsc::UnboundedSender<Rc<OrderedDestination>>,
    to_open: RefCell<mpsc::UnboundedReceiver<Rc<OrderedDestination>>>,
    connection: RefCell<Option<Rc<Connection>>>,
    /// Held while connecting. It counts the steps that the connection has served.
    connecting: Mutex<u16>,
    deletions: Semaphore,
}

/// Gives up the connection of a step that has failed or was dropped, and with it any lock that the step holds.
struct UnfinishedStep<'a> {
    provider: &'a QueueProvider,
    connection: Option<Rc<Connection>>,
}

impl Drop for UnfinishedStep<'_> {
    fn drop(&mut self) {
        let Some(used) = &self.connection else { return };
        self.provider.connection.borrow_mut().take_if(|kept| Rc::ptr_eq(kept, used));
    }
}

impl QueueAccess {
    pub fn is_opening(&self) -> bool {
        matches!(self, Self::Opening)
    }
}

impl QueueProvider {
    pub fn new() -> Self {
        let ((requests, to_open), deletions) =
            (mpsc::unbounded_channel(), Semaphore::new(CONCURRENT_DELETIONS));
        Self {
            requests,
            to_open: to_open.into(),
            connection: RefCell::default(),
            connecting: Mutex::default(),
            deletions,
        }
    }

    pub async fn close(&self) {
        if let Some(connection) = self.connection.take() {
            amqp091::close(&connection).await;
        }
    }

    async fn step<T>(
        &self,
        store: &RabbitStore,
        step: impl AsyncFnOnce(&Connection) -> Result<T, Error>,
    ) -> Result<T, Error> {
        let connection = {
            let mut steps = self.connecting.lock().await;
            // Each look for a missing queue costs lapin a channel number for good, so they must not come round.
            let is_fresh = |connection: &Rc<Connection>| {
                connection.status().connected()
                    && *steps <= connection.configuration().channel_max() / CHANNELS_PER_STEP
            };
            let kept = self.connection.borrow().clone().filter(is_fresh);
            *steps = if kept.is_some() { *steps + 1 } else { 1 };
            let connection = match kept {
                Some(connection) => connection,
                None => store.broker.connect("order queues").await?.into(),
            };
            self.connection.replace(Some(Rc::clone(&connection)));
            connection
        };
        let mut unfinished = UnfinishedStep { provider: self, connection: Some(Rc::clone(&connection)) };
        let late = |_| Err(Error::transient(SUBJECT, format!("no answer within {STEP_TIMEOUT:?}")));
        let done = timeout(STEP_TIMEOUT, step(&connection)).await.unwrap_or_else(late);
        unfinished.connection.take_if(|_| done.is_ok());
        done
    }
}

impl OrderQueues {
    pub fn is_open(&self, queue: Queue) -> bool {
        let is_open = |known: &Rc<OrderedDestination>| matches!(*known.state.borrow(), QueueState::Open(from) if from <= Instant::now());
        matches!(queue, Queue::Order(_)) && self.known.borrow().get(&queue).is_some_and(is_open)
    }

    /// A queue whose destination has lost its `Order` does not count, since it is about to be deleted.
    fn has_room(&self) -> bool {
        let mut known = self.known.borrow_mut();
        if known.len() >= MAX_QUEUES
            && self.unordered.get().is_none_or(|(_, at)| at.elapsed() > RECOUNT_AFTER)
        {
            known.retain(|_, known| {
                known.is_consumed.get() || known.is_opening() || self.rules.borrow().is_none()
            });
            let count = known.values().filter(|known| !self.has_order(&known.name)).count();
            self.unordered.set(Some((count, Instant::now())));
        }
        known.len() < MAX_QUEUES + self.unordered.get().map_or(0, |(count, _)| count)
    }
}

/// Opens the queues that are asked for.
pub async fn run(store: &RabbitStore) -> Infallible {
    let provider = &store.orders.provider;
    let open = async |destination: Rc<OrderedDestination>| {
        let provide =
            async |connection: &Connection| store.provide_order_queue(destination.queue, connection).await;
        let state = match provider.step(store, provide).await {
            Ok(DeclareResult::Forbidden) => {
                QueueState::Failed(PublishError::Forbidden, Instant::now() + FORBIDDEN_FOR)
            }
            Ok(DeclareResult::OverLimit) => QueueState::Failed(
                PublishError::Unstorable(Unstorable::BrokerLimit),
                Instant::now() + FORBIDDEN_FOR,
            ),
            Ok(_) => {
                store.clear(WarningKind::Permission, Queue::OrderList);
                // The queue may be as new as its consumer.
                let open = |since| QueueState::Open(since + store.settings.new_queue_wait());
                destination.consumer_since.get().map(open).unwrap_or_default()
            }
            Err(error) => {
                // The main queue's consumer reports a broker that cannot be reached.
                if !store.health.is_down.get() {
                    tracing::error!("{error}. Jobs for {} wait until that works again", destination.name);
                }
                let cause = PublishError::NotOpen("RabbitMQ did not set it up".into());
                QueueState::Failed(cause, Instant::now() + FAILED_FOR)
            }
        };
        destination.state.replace(state);
    };
    let requests = stream::poll_fn(|context| provider.to_open.borrow_mut().poll_recv(context));
    requests.for_each_concurrent(CONCURRENT_OPENS, open).await;
    std::future::pending().await
}

impl RabbitStore {
    /// Asks for a destination's order queue, and so has it opened.
    pub(in crate::store::rabbit) fn access_order_queue(&self, name: &str) -> QueueAccess {
        let (orders, queue) = (&self.orders, Queue::for_order(name));
        let known = orders.known.borrow().get(&queue).cloned();
        let destination = match known {
            Some(known) => known,
            None if orders.has_room() => {
                self.clear(WarningKind::Order, Queue::OrderList);
                orders.remember(name)
            }
            None => {
                self.report_too_many_order_queues(MAX_QUEUES);
                return QueueAccess::Refused(PublishError::Unstorable(Unstorable::OrderQueues {
                    max: MAX_QUEUES,
                }));
            }
        };
        let (mut state, now) = (destination.state.borrow_mut(), Instant::now());
        destination.asked_at.set(Some(now));
        match &*state {
            // Nothing consumes here, so the publisher provides the queue as it does any other.
            _ if orders.rules.borrow().is_none() => QueueAccess::Open(queue),
            QueueState::Open(from) if *from <= now => QueueAccess::Open(queue),
            _ if self.health.is_down.get() => {
                QueueAccess::Refused(PublishError::NotOpen("RabbitMQ cannot be reached".into()))
            }
            QueueState::Opening | QueueState::Open(_) => QueueAccess::Opening,
            QueueState::Failed(cause, until) if now < *until => QueueAccess::Refused(cause.clone()),
            _ => {
                *state = QueueState::Opening;
                let _ = orders.provider.requests.send(Rc::clone(&destination));
                QueueAccess::Opening
            }
        }
    }

    /// Creates an order queue that is about to be published to, has it consumed, and lists it.
    pub(in crate::store::rabbit) async fn provide_order_queue(
        &self,
        queue: Queue,
        connection: &Connection,
    ) -> Result<DeclareResult, Error> {
        let Some(destination) = self.orders.known.borrow().get(&queue).cloned() else {
            return Err(Error::transient(SUBJECT, "it has just been deleted"));
        };
        let is_served = || self.orders.rules.borrow().is_some();
        if !is_served() && queue.find(connection, &self.settings).await? == DeclareResult::Forbidden {
            queue.ensure(connection, &self.settings).await?;
            sleep(self.settings.new_queue_wait()).await;
        }
        loop {
            self.wait_for_lock(queue, connection).await?;
            let found = queue.ensure(connection, &self.settings).await?.0;
            let is_listed = is_served() && destination.is_listed.get();
            let list = match found.is_missing() || is_listed {
                true => Some(found),
                false => list::provide(self, connection).await?,
            };
            if list == Some(DeclareResult::OverLimit) {
                return Ok(DeclareResult::OverLimit);
            }
            if !matches!(found, DeclareResult::Ours | DeclareResult::Mismatched)
                || list == Some(DeclareResult::Forbidden)
            {
                self.report_no_order_queue();
                return Ok(DeclareResult::Forbidden);
            }
            self.orders.consume(&destination.name);
            while is_served() && destination.is_consumed.get() && destination.consumer_since.get().is_none() {
                if destination.lacks_channel.get() {
                    return Ok(DeclareResult::OverLimit);
                }
                sleep(POLL).await;
            }
            // Once the lock is free, the queue is either gone or safe.
            if !self.is_locked(queue, connection).await?
                && queue.inspect(connection, &self.settings).await?.is_some()
            {
                if is_served() {
                    self.orders.list_copy.add(&destination.name).await;
                }
                let append = list::append(connection, self, &destination.name, format::listed(None));
                if is_listed {
                    let _ = timeout(LIST_AGAIN_TIMEOUT, append).await;
                } else {
                    append.await?;
                }
                destination.is_listed.set(true);
                return Ok(DeclareResult::Ours);
            }
            sleep(POLL * 10).await;
        }
    }

    /// The broker fails a whole connection that uses a queue just as it is deleted.
    async fn wait_for_lock(&self, queue: Queue, connection: &Connection) -> Result<(), Error> {
        while self.is_locked(queue, connection).await? {
            sleep(LOCK_NOTICE).await;
        }
        Ok(())
    }

    /// Waits until no copy is deleting a queue, and says whether it is gone.
    pub(super) async fn is_order_queue_gone(&self, queue: Queue) -> bool {
        let look = async |connection: &Connection| {
            self.wait_for_lock(queue, connection).await?;
            Ok(queue.inspect(connection, &self.settings).await?.is_none())
        };
        // The consumer finds out for itself what is wrong.
        self.orders.provider.step(self, look).await.unwrap_or(false)
    }

    async fn is_locked(&self, queue: Queue, connection: &Connection) -> Result<bool, Error> {
        let channel = amqp091::channel(connection).await.context(SUBJECT)?;
        match queue.lock().look_up(&channel, &self.settings).await {
            Ok(_) => Ok(true),
            Err(error) => match reply_code(&error) {
                // A broker user who may not look at a lock cannot take one either.
                Some(amqp091::NOT_FOUND | amqp091::ACCESS_REFUSED) => Ok(false),
                Some(RESOURCE_LOCKED) => Ok(true),
                _ => Err(Error::new(SUBJECT, &error)),
            },
        }
    }

    /// Looks at a queue that this copy no longer consumes, and deletes it if it `was_empty` and still is.
    pub(super) async fn free_order_queue(
        &self,
        destination: &OrderedDestination,
        was_empty: bool,
    ) -> Result<QueueFinding, Error> {
        let (queue, settings, provider) = (destination.queue, &self.settings, &self.orders.provider);
        let look = async |connection: &Connection| {
            Ok(match queue.inspect(connection, settings).await? {
                None => QueueFinding::Gone,
                Some(found) if found.consumer_count() > 0 || destination.is_wanted.get() => {
                    QueueFinding::InUse
                }
                Some(found) if found.message_count() > 0 => QueueFinding::Deserted,
                Some(_) => QueueFinding::Empty,
            })
        };
        let delete = async |connection: &Connection| {
            let channel = amqp091::channel(connection).await.context(SUBJECT)?;
            match queue.lock().declare_exclusive(&channel, settings).await {
                Err(error) if reply_code(&error) == Some(RESOURCE_LOCKED) => return Ok(QueueFinding::InUse),
                locked => locked.context(SUBJECT)?,
            }
            sleep(LOCK_NOTICE).await;
            let mut finding = look(connection).await?;
            if finding == QueueFinding::Empty
                && !amqp091::prove_unused(connection, &queue.name(settings), PREFETCH)
                    .await
                    .context(SUBJECT)?
            {
                finding = QueueFinding::InUse;
            }
            if finding == QueueFinding::Empty {
                channel
                    .queue_delete(queue.name(settings).into(), Default::default())
                    .await
                    .context(SUBJECT)?;
                list::append(connection, self, &destination.name, format::listed_as_deleted(clock::time()))
                    .await?;
                tracing::info!(
                    "The order queue of {} is deleted, since it is no longer needed",
                    destination.name
                );
                finding = QueueFinding::Gone;
            }
            channel
                .queue_delete(queue.lock().name(settings).into(), Default::default())
                .await
                .context(SUBJECT)?;
            Ok(finding)
        };
        let _turn = provider.deletions.acquire().await;
        let look_unless_locked =
            async |connection: &Connection| match self.is_locked(queue, connection).await? {
                true => Ok(QueueFinding::InUse),
                false => look(connection).await,
            };
        if was_empty {
            provider.step(self, delete).await
        } else {
            provider.step(self, look_unless_locked).await
        }
    }
}
