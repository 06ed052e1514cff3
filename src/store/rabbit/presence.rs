//! Tells this instance's consumers from those of others.
//!
//! Each session has one consumer on `NAME_instances`, a queue with no messages, so that queue counts the
//! instances exactly. The main queue cannot: an instance has any number of consumers there, and RabbitMQ
//! counts a cancelled one while it holds a job. It shows only consumers that do not announce themselves, such
//! as rabbitmq-worker, and only where it has more than this instance can have.

use std::cell::{Cell, RefCell};
use std::rc::Rc;
use std::time::Duration;

use lapin::{Channel, Connection, Consumer};
use tokio::time::Instant;

use super::queues::Queue;
use super::{RabbitStore, Settings};
use crate::net::nodes;
use crate::protocol::amqp091::{self, ConsumerTimeout, Error, ErrorContext};

/// How long the broker may go on counting a consumer that has ended in good order.
const COUNT_LAG: Duration = Duration::from_secs(2);
/// RabbitMQ closes a connection after two heartbeats of silence, and looks once in each.
const HEARTBEATS_TO_NOTICE: u32 = 3;

thread_local! {
    /// The sessions of every store of this process, since a reload has two for a while.
    static SESSIONS: RefCell<Vec<Rc<SessionClaim>>> = RefCell::default();
}

/// What one session, running or lately ended, may account for.
struct SessionClaim {
    queue: String,
    is_announced: Cell<bool>,
    /// The most consumers that it has had on the main queue lately, and when it last had them.
    peak: Cell<(usize, Instant)>,
    /// For one that has ended: by when the broker knows that.
    gone_by: Cell<Option<Instant>>,
    /// Whether it has ended with no word to the broker, which counts the consumers of a lost node until that is back.
    may_be_stranded: Cell<bool>,
}

/// A session's place among the instances.
pub struct Presence {
    claim: Rc<SessionClaim>,
    consumer: Option<(Channel, Consumer)>,
    linger: Cell<Duration>,
}

/// What this instance accounts for on the broker.
#[derive(Default)]
pub struct OwnCounts {
    /// Its consumers on `NAME_instances`: those that are surely there, and those that may still be.
    pub announced: (usize, usize),
    pub is_consuming: bool,
    pub most_consumers: usize,
}

impl Presence {
    /// A broker that does not allow the queue or its consumer costs only the certainty.
    pub async fn announce(store: &RabbitStore, connection: &Connection) -> Result<Self, Error> {
        let settings = &store.settings;
        let claim = Rc::new(SessionClaim {
            queue: settings.name.clone(),
            is_announced: Cell::new(false),
            peak: Cell::new((1, Instant::now())),
            gone_by: Cell::new(None),
            may_be_stranded: Cell::new(true),
        });
        SESSIONS.with_borrow_mut(|sessions| {
            sessions.retain(|claim| claim.may_count());
            sessions.push(Rc::clone(&claim));
        });
        let linger = Cell::new(settings.broker.heartbeat * HEARTBEATS_TO_NOTICE + COUNT_LAG);
        let mut presence = Self { claim, consumer: None, linger };
        if !settings.has_probe() {
            return Ok(presence);
        }
        let (name, began) = (Queue::Instances.name(settings), Instant::now());
        let consume = async {
            let subject = format!("Could not consume from queue {name}");
            let channel = amqp091::channel(connection).await.context(&subject)?;
            presence.claim.is_announced.set(true);
            let consumer = amqp091::consume(&channel, &name, 1, ConsumerTimeout::BrokerDefault).await;
            consumer.map(|consumer| (channel, consumer)).context(&subject)
        };
        match consume.await {
            Ok(consumer) => presence.consumer = Some(consumer),
            Err(error)
                if !connection.status().connected() || nodes::may_have_lost_leader(began.elapsed()) =>
            {
                return Err(error);
            }
            Err(error) => {
                presence.claim.is_announced.set(false);
                tracing::info!(
                    "{error}. Other instances are found only by their consumers on the main queue"
                );
            }
        }
        Ok(presence)
    }

    /// Notes how many consumers the broker can count for this session on the main queue.
    pub fn set_consumers(&self, count: usize) {
        let (peak, at) = self.claim.peak.get();
        if count >= peak || at.elapsed() > COUNT_LAG {
            self.claim.peak.set((count, Instant::now()));
        }
    }

    /// Notes that the broker knows of the session's end.
    pub fn end_in_order(&self) {
        self.linger.set(COUNT_LAG);
        self.claim.may_be_stranded.set(false);
    }
}

impl Drop for Presence {
    fn drop(&mut self) {
        self.claim.gone_by.set(Some(Instant::now() + self.linger.get()));
    }
}

impl SessionClaim {
    fn may_count(&self) -> bool {
        self.gone_by.get().is_none_or(|gone_by| Instant::now() < gone_by)
            || (self.may_be_stranded.get() && nodes::is_any_lost())
    }
}

impl OwnCounts {
    pub fn of(settings: &Settings) -> Self {
        let mut counts = Self::default();
        SESSIONS.with_borrow(|sessions| {
            for claim in sessions.iter().filter(|claim| claim.queue == settings.name && claim.may_count()) {
                let (is_running, announced) =
                    (claim.gone_by.get().is_none(), usize::from(claim.is_announced.get()));
                *if is_running { &mut counts.announced.0 } else { &mut counts.announced.1 } += announced;
                counts.is_consuming |= is_running;
                counts.most_consumers += claim.peak.get().0;
            }
        });
        counts
    }

    /// For when the broker has shown that it knows of the end of every session that has ended.
    pub fn forget_ended(settings: &Settings) {
        SESSIONS.with_borrow(|sessions| {
            let ended =
                sessions.iter().filter(|claim| claim.queue == settings.name && claim.gone_by.get().is_some());
            for claim in ended {
                claim.is_announced.set(false);
                claim.may_be_stranded.set(false);
            }
        });
    }
}
