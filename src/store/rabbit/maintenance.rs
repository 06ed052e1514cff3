//! What the running store does about policies, which AMQP gives no way to read.
//!
//! It keeps the queues that have no consumer in use, or an `expires` policy would delete them.
//! And it finds out what policies do from a queue that holds no jobs, `NAME_wait_probe`.
//! It also checks that the broker still knows of the main queue's consumer.

use std::convert::Infallible;
use std::time::Duration;

use lapin::{Channel, Connection};
use tokio::time::{Instant, sleep, timeout};

use super::delayed_retry::{self, ReturnWatch};
use super::publisher::{PublishError, Publisher, QueueMessage};
use super::queues::Queue;
use super::{RabbitStore, dead};
use crate::protocol::amqp091::{self, ACCESS_REFUSED, Error, ErrorContext, NOT_FOUND};
use crate::warnings::WarningKind;

const SHORTEST_TOUCH_INTERVAL: Duration = Duration::from_secs(4);
const LONGEST_TOUCH_INTERVAL: Duration = Duration::from_secs(20);
const FIRST_PROBE_INTERVAL: Duration = Duration::from_secs(8);
const LONGEST_PROBE_INTERVAL: Duration = Duration::from_secs(86_400);
/// Policies can change, so the test of `overflow` is repeated, though no more often than this.
const OVERFLOW_INTERVAL: Duration = Duration::from_secs(60);
const WRITE_CHECK_INTERVAL: Duration = Duration::from_secs(2);
const DEAD_CHECK_INTERVAL: Duration = Duration::from_millis(200);
const CONSUMER_CHECK_INTERVAL: Duration = Duration::from_secs(10);
const STEP_TIMEOUT: Duration = Duration::from_secs(20);
const SUBJECT: &str = "Could not look after the queues";

/// The state of the maintenance, with a connection that is made when it is needed.
struct Maintenance<'a> {
    store: &'a RabbitStore,
    connection: tokio::sync::Mutex<Option<Connection>>,
    has_seen_expiry: std::cell::Cell<bool>,
    returns: ReturnWatch,
}

pub async fn run(store: &RabbitStore) -> Infallible {
    let maintenance = Maintenance {
        store,
        connection: Default::default(),
        has_seen_expiry: false.into(),
        returns: ReturnWatch::default(),
    };
    tokio::select! {
        never = maintenance.keep_queues_in_use() => never,
        never = maintenance.probe(), if store.settings.has_probe() => never,
        never = maintenance.watch_dead_queue() => never,
        never = maintenance.watch_main_queue() => never,
        never = maintenance.watch_consumer() => never,
        never = check_writes(store) => never,
    }
}

/// A store that is not ready may be sent nothing, and would never find that it can write again. In an alarm
/// the check is held up, and so keeps the warning standing until the alarm ends.
async fn check_writes(store: &RabbitStore) -> Infallible {
    let mut publisher = Publisher::new(store);
    loop {
        sleep(WRITE_CHECK_INTERVAL).await;
        let is_in_doubt = store.health.may_have_alarm.take() || store.health.cannot_write.get();
        if is_in_doubt && !store.health.is_down.get() {
            publisher.check().await;
            publisher.close().await;
        }
    }
}

impl Maintenance<'_> {
    /// Does one piece of work on the connection. Nothing if it fails: the consumer reports a broker that
    /// cannot be reached.
    async fn step<T>(&self, work: impl AsyncFnOnce(&Connection) -> Result<T, Error>) -> Option<T> {
        let mut kept = self.connection.lock().await;
        let step = async {
            let connection = match kept.take().filter(|connection| connection.status().connected()) {
                Some(connection) => connection,
                None => self.store.broker.connect("upkeep").await?,
            };
            let done = work(&connection).await;
            *kept = Some(connection);
            done
        };
        let done =
            timeout(STEP_TIMEOUT, step).await.unwrap_or_else(|_| Err(Error::transient(SUBJECT, "no answer")));
        done.inspect_err(|error| tracing::debug!("{error}")).ok()
    }

    /// Often at first, and less so as the probe shows that no short `expires` applies.
    async fn keep_queues_in_use(&self) -> Infallible {
        let (began, mut renewer) = (Instant::now(), Publisher::for_renewals(self.store));
        loop {
            self.step(async |connection| self.touch_all(connection, &mut renewer).await).await;
            for (&rung, _) in
                self.store.paused.borrow().iter().filter(|(_, until)| until.elapsed() > OVERFLOW_INTERVAL)
            {
                if matches!(rung, Queue::Rung(_) | Queue::Hold(_)) {
                    self.store.clear(WarningKind::DropHead, rung);
                }
            }
            let pause = if self.has_seen_expiry.get() { Duration::ZERO } else { began.elapsed() / 3 };
            sleep(pause.clamp(SHORTEST_TOUCH_INTERVAL, LONGEST_TOUCH_INTERVAL)).await;
        }
    }

    async fn touch_all(&self, connection: &Connection, renewer: &mut Publisher<'_>) -> Result<(), Error> {
        let mut channel = amqp091::channel(connection).await.context(SUBJECT)?;
        let queues = self.store.kept_in_use.borrow().clone();
        for queue in queues {
            match self.touch(queue, &channel, renewer).await {
                // It is made again, and comes back into the list, when a job needs it.
                Err(error) if matches!(amqp091::reply_code(&error), Some(NOT_FOUND | ACCESS_REFUSED)) => {
                    self.store.kept_in_use.borrow_mut().remove(&queue);
                    channel = amqp091::channel(connection).await.context(SUBJECT)?;
                }
                touched => touched.context(SUBJECT)?,
            }
        }
        channel.close(200, "OK".into()).await.context(SUBJECT)
    }

    /// A look is use of a classic queue. For a quorum queue, only asking for a message is.
    async fn touch(&self, queue: Queue, channel: &Channel, renewer: &mut Publisher<'_>) -> lapin::Result<()> {
        if !self.store.has_quorum_queues.get() {
            return queue.look_up(channel, &self.store.settings).await.map(drop);
        }
        if queue == Queue::Dead {
            let found = queue.look_up(channel, &self.store.settings).await?;
            if found.consumer_count() > 0 {
                return Ok(());
            }
            // Connects first, since a reader would miss the letter for as long as it is held.
            if found.message_count() > 0 {
                let _ = renewer.provide(queue).await;
            }
        }
        let name = queue.name(&self.store.settings);
        let Some(got) = channel.basic_get(name.into(), Default::default()).await? else { return Ok(()) };
        let lapin::message::Delivery { delivery_tag, data, properties, .. } = got.delivery;
        // A waiting job that reaches a delivery limit only comes back early.
        if queue == Queue::Dead && amqp091::message::delivery_count(&properties) > 0 {
            let renewed = dead::renew(self.store, renewer, &[(data.into(), properties)]).await;
            if renewed == [true] {
                return channel.basic_ack(delivery_tag, Default::default()).await;
            }
        }
        self.returns.give_back(self.store, queue, channel, delivery_tag).await
    }

    /// Leaves the probe alone for twice as long each time, and then looks whether it is still there.
    async fn probe(&self) -> Infallible {
        let (mut idle, mut expired_within) = (FIRST_PROBE_INTERVAL, Duration::ZERO);
        let mut drops_head = self.test_overflow().await;
        loop {
            sleep(idle).await;
            let look =
                async |connection: &Connection| Queue::Probe.inspect(connection, &self.store.settings).await;
            match self.step(look).await {
                Some(None) if self.store.has_probe.get() => {
                    self.has_seen_expiry.set(true);
                    self.store.report_expiry(idle);
                    expired_within = idle;
                    self.step(async |connection| self.store.provide(Queue::Probe, connection).await).await;
                    continue;
                }
                Some(Some(_)) if idle > expired_within * 2 => {
                    self.has_seen_expiry.set(false);
                    self.store.clear(WarningKind::Expires, Queue::Probe);
                }
                _ => {}
            }
            if drops_head || idle >= OVERFLOW_INTERVAL {
                drops_head = self.test_overflow().await;
            }
            idle = (idle * 2).min(if drops_head { OVERFLOW_INTERVAL } else { LONGEST_PROBE_INTERVAL });
        }
    }

    /// The probe is declared to refuse every message, so one that goes on taking them has a policy
    /// that drops them. A quorum queue takes a few before it knows that it is full.
    async fn test_overflow(&self) -> bool {
        if !self.store.has_probe.get() {
            return false;
        }
        let (mut publisher, mut answer) = (Publisher::new(self.store), Ok(()));
        for _ in 0..10 {
            let message = QueueMessage {
                queue: Queue::Probe,
                payload: Default::default(),
                properties: Default::default(),
            };
            answer = publisher.publish_one(message).await;
            if answer.is_err() {
                break;
            }
            sleep(Duration::from_millis(10)).await;
        }
        publisher.close().await;
        let purge = async |connection: &Connection| {
            let channel = amqp091::channel(connection).await.context(SUBJECT)?;
            if self.store.has_quorum_queues.get() {
                delayed_retry::try_probe(self.store, &channel).await.context(SUBJECT)?;
            }
            channel
                .queue_purge(Queue::Probe.name(&self.store.settings).into(), Default::default())
                .await
                .context(SUBJECT)
        };
        self.step(purge).await;
        match answer {
            Ok(()) => self.store.report_drop_head(Queue::Probe),
            Err(PublishError::Full) => _ = self.store.clear(WarningKind::DropHead, Queue::Probe),
            Err(_) => {}
        }
        answer.is_ok()
    }

    /// Copies that share the main queue take its jobs in no order.
    async fn watch_main_queue(&self) -> Infallible {
        let look =
            async |connection: &Connection| Queue::Main.inspect(connection, &self.store.settings).await;
        loop {
            self.store.orders.has_joined_from_main.notified().await;
            let own = self.store.health.consumers.get().max(1);
            match self.step(look).await.flatten() {
                Some(main) if main.consumer_count() as usize > own => self.store.report_shared_main_queue(),
                _ => _ = self.store.clear(WarningKind::Order, Queue::Main),
            }
            sleep(SHORTEST_TOUCH_INTERVAL).await;
        }
    }

    /// The broker can drop a consumer without a word, as when a classic queue is deleted while it boots.
    async fn watch_consumer(&self) -> Infallible {
        let (health, mut was_unserved) = (&self.store.health, false);
        let look =
            async |connection: &Connection| Queue::Main.inspect(connection, &self.store.settings).await;
        // A quorum queue without a leader reports no consumers, but no messages either.
        let has_no_taker = |main: lapin::Queue| main.consumer_count() == 0 && main.message_count() > 0;
        loop {
            sleep(CONSUMER_CHECK_INTERVAL).await;
            let is_unserved = !health.is_down.get()
                && health.consumers.get() > 0
                && self.step(look).await.is_some_and(|main| main.is_none_or(has_no_taker));
            // One look can fall between two channels.
            if std::mem::replace(&mut was_unserved, is_unserved) && is_unserved {
                self.store.consumer_was_lost.notify_waiters();
                was_unserved = false;
            }
        }
    }

    /// A policy may cover the dead queue alone. It then stays as long as it was, whatever is added.
    async fn watch_dead_queue(&self) -> Infallible {
        let (mut last, mut times_the_same) = (0, 0);
        loop {
            self.store.dead_letters_were_added.notified().await;
            let look =
                async |connection: &Connection| Queue::Dead.inspect(connection, &self.store.settings).await;
            let Some(Some(found)) = self.step(look).await else { continue };
            let count = if found.consumer_count() == 0 { found.message_count() } else { 0 };
            // A queue that is emptied as it fills has the same few each time, too.
            times_the_same = if count == std::mem::replace(&mut last, count) && count > 1 {
                times_the_same + 1
            } else {
                0
            };
            match times_the_same {
                0 => _ = self.store.clear(WarningKind::DropHead, Queue::Dead),
                1..3 => {}
                _ => self.store.report_drop_head(Queue::Dead),
            }
            sleep(DEAD_CHECK_INTERVAL).await;
        }
    }
}
