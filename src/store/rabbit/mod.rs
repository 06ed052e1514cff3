//! The store on RabbitMQ. The main queue is the store itself, so its jobs are not copied.
//!
//! These parts run side by side on the delivery thread, each with a connection of its own, since an
//! alarm stops the broker from reading any connection that publishes:
//!
//! - The `Session` consumes the main queue, and hands out each message with a `RabbitReceipt`. It alone
//!   acknowledges.
//! - The `Enqueuer` publishes what the sources write, and answers them once the broker has confirmed it.
//!   A second one lets quiet publishers pass a large write.
//! - The `Republisher` copies a job that must wait, or is dead, to another queue.
//! - The recaller moves held jobs back to the main queue when the scheduler asks for them. Those of a `large`
//!   backlog have a queue of their own, from which the session hands them out.
//! - The renewer copies a job that the broker has counted against a delivery limit.
//! - The consumers in `order` serve the destinations that have `Order`, from queues of their own. Its `provider`
//!   creates and deletes those.
//! - The maintenance keeps idle queues in use, and finds out what policies do.
//! - The `failover` gives up a node of a cluster that has stopped working.
//!
//! A delivery is acknowledged when its job is delivered, or when the broker has confirmed its copy. A
//! receipt that is dropped gives the message back. If the session's connection fails, the broker takes
//! back all that it held, the receipts are revoked, and a new session begins.

use std::cell::{Cell, RefCell};
use std::collections::{BTreeSet, HashMap};
use std::rc::Rc;
use std::time::Duration;

use futures_util::future::join;
use tokio::sync::{Mutex, Notify, mpsc};
use tokio::time::Instant;

use super::window::Window;
use super::{Health, SettingsWatch, StoreQueues};
use crate::core::order::OrderRules;
use crate::core::store::StoreEvent;
use crate::net::STABLE_AFTER;
use crate::protocol::amqp091::{self, Connector, Error};
use crate::warnings::Warnings;

mod acks;
mod admin;
mod channel;
mod counter;
mod dead;
mod delayed_retry;
mod enqueuer;
mod failover;
mod format;
mod key_file;
mod large;
mod late;
mod limits;
mod maintenance;
pub mod mark;
mod mover;
mod order;
mod page;
mod prefetch;
mod presence;
mod publisher;
mod queues;
mod recaller;
mod receipt;
mod renewer;
mod reports;
mod republisher;
mod retry;
mod session;
mod setup;

pub use admin::Deletion;
pub use counter::Counter;
pub use dead::RabbitDeadReader;
pub(super) use enqueuer::Enqueuer;
pub use failover::NodeWatch;
use prefetch::Prefetch;
pub(super) use presence::OwnCounts;
pub(super) use publisher::PublishError;
pub use queues::MAX_NAME;
use queues::Queue;
use session::{DirectRecall, Session};

/// The broker, queue name and limits of the store on RabbitMQ.
#[derive(Clone, PartialEq)]
pub struct Settings {
    pub broker: amqp091::Settings,
    pub name: String,
    pub quorum: bool,
    pub prefetch: u16,
    pub prefetch_bytes: usize,
    /// Under the classic preset: the delay of `NAME_wait`.
    pub wait_delay: Option<Duration>,
    pub keep_dead: Duration,
    pub delay_header: Option<std::sync::Arc<str>>,
    /// Where duplicate keys are kept, if there is a folder for that.
    pub key_file: Option<std::path::PathBuf>,
    /// Where the instance keeps its copy of the list of order queues.
    pub order_file: Option<std::path::PathBuf>,
    /// Set if the config has `Order`: those of its ordered destinations whose names it gives.
    pub ordered: Option<Vec<String>>,
}

/// What the parts of the store on RabbitMQ share. It outlasts their connections.
pub struct RabbitStore {
    settings: Settings,
    broker: Connector,
    health: Rc<Health>,
    warnings: Warnings,
    /// These outlast a connection, as the attempts under way do.
    window: Rc<Window>,
    prefetch: Prefetch,
    late_results: late::LateResults,
    /// For the session's connection.
    channels: limits::ChannelLimit,
    /// Queues that are full, each with the time until which no job is moved to it.
    paused: RefCell<HashMap<Queue, Instant>>,
    /// The queues without a consumer that are thought to exist.
    kept_in_use: RefCell<BTreeSet<Queue>>,
    has_quorum_queues: Cell<bool>,
    /// What the main queue allows.
    consumer_timeout: Cell<amqp091::ConsumerTimeout>,
    has_probe: Cell<bool>,
    /// Whether the broker is known to be new enough for the policy `delayed-retry`.
    may_delay_retries: Cell<bool>,
    has_hold_queues: Cell<bool>,
    /// Whether a job that is rejected from a hold queue is sure to reach the main queue.
    may_reject_held: Cell<bool>,
    large: large::LargeBacklogs,
    /// The recalls that the session is to serve. Each backlog asks for one at a time, which bounds them.
    direct_recalls: (mpsc::UnboundedSender<DirectRecall>, Mutex<mpsc::UnboundedReceiver<DirectRecall>>),
    dead_letters_were_added: Notify,
    consumer_was_lost: Notify,
    /// The jobs that the last session had taken from hold queues are back in those.
    has_reconnected: Notify,
    orders: order::OrderQueues,
}

/// A store whose queues are ready.
pub struct OpenRabbitStore {
    store: Rc<RabbitStore>,
    /// Missing if it is not to consume yet.
    session: Option<Session>,
    watch: NodeWatch,
}

impl RabbitStore {
    pub fn new(settings: Settings) -> Rc<Self> {
        let wait = settings.has_worker_queues().then_some(Queue::Wait);
        let (recalls, to_recall) = mpsc::unbounded_channel();
        Rc::new(Self {
            broker: Connector::new(settings.broker.clone()),
            health: Rc::default(),
            warnings: Warnings::default(),
            window: Rc::default(),
            prefetch: Prefetch::new(settings.prefetch.into(), settings.prefetch_bytes),
            late_results: Default::default(),
            channels: Default::default(),
            paused: RefCell::default(),
            kept_in_use: RefCell::new(Queue::rungs().chain(wait).chain([Queue::Dead]).collect()),
            has_quorum_queues: Cell::new(settings.quorum),
            consumer_timeout: Cell::new(amqp091::ConsumerTimeout::BrokerDefault),
            has_probe: Cell::new(false),
            may_delay_retries: Cell::new(false),
            has_hold_queues: Cell::new(false),
            may_reject_held: Cell::new(false),
            large: Default::default(),
            direct_recalls: (recalls, Mutex::new(to_recall)),
            dead_letters_were_added: Notify::new(),
            consumer_was_lost: Notify::new(),
            has_reconnected: Notify::new(),
            orders: order::OrderQueues::new(&settings),
            settings,
        })
    }

    fn pause(&self, queue: Queue, time: Duration) {
        self.paused.borrow_mut().insert(queue, Instant::now() + time);
    }

    fn is_paused(&self, queue: Queue) -> bool {
        self.paused.borrow().get(&queue).is_some_and(|&until| Instant::now() < until)
    }

    /// A recall has to publish, so no job is held while that is known to fail.
    fn can_hold(&self) -> bool {
        self.has_hold_queues.get()
            && self.health.readiness().is_ok()
            && !self
                .paused
                .borrow()
                .keys()
                .any(|&queue| matches!(queue, Queue::Hold(_)) && self.is_paused(queue))
    }

    /// Waits for a broker that is not up yet, but gives up on one that refuses. The nodes are watched from the call
    /// on, since the control state is opened first.
    pub fn open(self: Rc<Self>, consumes: bool) -> impl Future<Output = Result<OpenRabbitStore, Error>> {
        let watch = self.watch_nodes(Duration::ZERO);
        async move { Ok(OpenRabbitStore { session: self.open_first(consumes).await?, store: self, watch }) }
    }

    async fn open_first(self: &Rc<Self>, consumes: bool) -> Result<Option<Session>, Error> {
        let mut failures = 0;
        loop {
            let opened = match consumes {
                true => Session::open(self).await.map(Some),
                false => self.create_queues().await.map(|()| None),
            };
            match opened {
                Ok(session) => return Ok(session),
                Err(error) if error.permanent => return Err(error),
                Err(error) => self.pause_after(&error, &mut failures).await,
            }
        }
    }

    async fn pause_after(&self, error: &Error, failures: &mut u32) {
        let pause = self.broker.pause(*failures);
        *failures = failures.saturating_add(1);
        tracing::error!("{error}. Reconnect will be attempted in {:.1} seconds...", pause.as_secs_f64());
        tokio::time::sleep(pause).await;
    }

    async fn reopen(self: &Rc<Self>, mut error: Error, failures: &mut u32) -> Session {
        loop {
            self.pause_after(&error, failures).await;
            match Session::open(self).await {
                Ok(session) => return session,
                Err(next) => error = next,
            }
        }
    }
}

impl OpenRabbitStore {
    pub fn health(&self) -> Rc<Health> {
        Rc::clone(&self.store.health)
    }

    pub async fn serve(
        mut self,
        store_events: mpsc::UnboundedSender<StoreEvent>,
        StoreQueues { writes, express, recalls, keys }: StoreQueues,
        rules: Rc<dyn OrderRules>,
        previous: impl Future<Output = ()>,
        stop: SettingsWatch,
    ) {
        let (store, mut watch) = (Rc::clone(&self.store), std::mem::take(&mut self.watch));
        store.orders.begin_serving(Rc::clone(&rules));
        let enqueue = join(Enqueuer::new(&store).serve(writes), Enqueuer::new(&store).serve(express));
        let recall = recaller::run(&store, recalls);
        let (keep_order, answer) =
            (order::run(&store, &store_events, stop.clone()), store.orders.answer(keys));
        let hand_out = self.hand_out(&store_events, &*rules, previous, stop);
        tokio::select! {
            _ = async { tokio::join!(hand_out, enqueue, recall, keep_order, answer) } => {}
            never = maintenance::run(&store) => match never {},
            never = large::run(&store) => match never {},
            never = watch.pass_on_panic() => match never {},
        }
    }

    /// Heals by itself, until `stop` is dropped and every receipt is settled.
    async fn hand_out(
        self,
        store_events: &mpsc::UnboundedSender<StoreEvent>,
        rules: &dyn OrderRules,
        previous: impl Future<Output = ()>,
        mut stop: SettingsWatch,
    ) {
        let (Self { store, session, .. }, mut failures) = (self, 0);
        let open_late = async {
            previous.await;
            match Session::open(&store).await {
                Ok(session) => session,
                Err(error) => {
                    store.health.is_down.set(true);
                    store.reopen(error, &mut 0).await
                }
            }
        };
        let mut session = match session {
            Some(session) => session,
            None => tokio::select! {
                session = open_late => session,
                () = stopped(&mut stop) => return,
            },
        };
        loop {
            let began = Instant::now();
            store.health.is_down.set(false);
            let Err(cause) = session.run(store_events, rules, &mut stop).await else { return };
            store.health.is_down.set(true);
            if began.elapsed() >= STABLE_AFTER {
                failures = 0;
            }
            let error = Error::transient("Broken RabbitMQ connection detected", cause.to_string());
            tokio::select! {
                next = store.reopen(error, &mut failures) => session = next,
                () = stopped(&mut stop) => return,
            }
            store.has_reconnected.notify_one();
        }
    }
}

async fn stopped(control: &mut SettingsWatch) {
    while control.changed().await.is_ok() {}
}
