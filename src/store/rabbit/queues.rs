//! The queues: their names, their arguments, and making sure that they exist.

use std::time::Duration;

use lapin::options::QueueDeclareOptions;
use lapin::types::{AMQPValue, FieldTable};
use lapin::{Channel, Connection};

use super::{RabbitStore, Settings};
use crate::amqp::message::text_value;
use crate::amqp::{
    self, ACCESS_REFUSED, Context, DELIVERY_LIMIT, Error, NOT_FOUND, PRECONDITION_FAILED, reply_code,
};
use crate::core::time::ticks;

/// Leaves room in a queue name's 255 bytes for the longest suffix.
pub const MAX_NAME: usize = 240;

const SECOND: u64 = 1000;
const MINUTE: u64 = 60 * SECOND;
const HOUR: u64 = 60 * MINUTE;
const DAY: u64 = 24 * HOUR;

/// The ladder. Messages expire only at the head of a queue, so each delay has its own.
#[rustfmt::skip]
const RUNGS: [(u64, &str); 20] = [
    (250, "250ms"), (500, "500ms"),
    (SECOND, "1s"), (2 * SECOND, "2s"), (5 * SECOND, "5s"), (10 * SECOND, "10s"), (20 * SECOND, "20s"), (30 * SECOND, "30s"),
    (MINUTE, "1m"), (2 * MINUTE, "2m"), (5 * MINUTE, "5m"), (10 * MINUTE, "10m"), (30 * MINUTE, "30m"),
    (HOUR, "1h"), (2 * HOUR, "2h"), (5 * HOUR, "5h"), (12 * HOUR, "12h"),
    (DAY, "1d"), (7 * DAY, "7d"), (30 * DAY, "30d"),
];
/// A rung may be this much too long, or a delay of just its length would always miss it.
const OVERSHOOT: u64 = 10;

/// `KeepDead` is set on each dead letter, so that it can change. The queue's own limit is
/// only for what the broker itself puts there.
const DEAD_BACKSTOP: Duration = Duration::from_millis(30 * DAY);

#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub enum Queue {
    Main,
    /// rabbitmq-worker's `NAME_wait`.
    Wait,
    Rung(usize),
    Dead,
}

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Found {
    /// With exactly our arguments.
    Ours,
    /// With other arguments, or ones that this user may not compare.
    AsItIs,
    /// Missing, and this user may not create it.
    Forbidden,
}

/// What the queues, as they were found, allow.
#[derive(Clone, Copy)]
pub struct Prepared {
    /// Rejecting a job makes it wait just `WaitDelay`.
    pub can_reject: bool,
    /// Someone else's queue may delete itself without a consumer, or serve only one.
    pub can_change_consumers: bool,
}

impl Queue {
    pub fn rungs() -> impl Iterator<Item = Self> {
        (0..RUNGS.len()).map(Self::Rung)
    }

    /// The longest rung that does not overshoot. The wheel times what is shorter than any.
    pub fn for_wait(rest: Duration) -> Self {
        let fits = RUNGS.iter().rposition(|&(delay, _)| delay <= ticks(rest).saturating_add(OVERSHOOT));
        fits.map_or(Self::Main, Self::Rung)
    }

    pub fn name(self, settings: &Settings) -> String {
        let main = &settings.name;
        match self {
            Self::Main => main.clone(),
            Self::Wait => format!("{main}_wait"),
            Self::Rung(rung) => format!("{main}_wait_{}", RUNGS[rung].1),
            Self::Dead => format!("{main}_dead"),
        }
    }

    fn arguments(self, settings: &Settings) -> FieldTable {
        let as_the_worker = settings.has_worker_queues() && matches!(self, Self::Main | Self::Wait);
        let (ttl, next) = match self {
            Self::Main => (None, Some(if as_the_worker { Self::Wait } else { Self::Dead })),
            Self::Wait => (settings.wait_delay.map(ticks), Some(Self::Main)),
            Self::Rung(rung) => (Some(RUNGS[rung].0), Some(Self::Main)),
            Self::Dead => (Some(ticks(settings.keep_dead.max(DEAD_BACKSTOP))), None),
        };
        let mut arguments = FieldTable::default();
        let mut set = |name: &str, value| {
            arguments.insert(name.into(), value);
        };
        if let Some(ttl) = ttl {
            set(
                "x-message-ttl",
                i32::try_from(ttl).map_or(AMQPValue::LongLongInt(ttl as i64), AMQPValue::LongInt),
            );
        }
        if let Some(next) = next {
            set("x-dead-letter-exchange", text_value(""));
            set("x-dead-letter-routing-key", text_value(&next.name(settings)));
        }
        if !as_the_worker {
            // A virtual host may default to another type.
            set("x-queue-type", text_value(if settings.quorum { "quorum" } else { "classic" }));
        }
        if settings.quorum {
            set("x-delivery-limit", AMQPValue::LongInt(DELIVERY_LIMIT));
        }
        if settings.quorum && next.is_some() {
            set("x-dead-letter-strategy", text_value("at-least-once"));
            set("x-overflow", text_value("reject-publish"));
        }
        arguments
    }

    /// The broker closes the channel if the queue differs or the user may not declare it.
    pub async fn declare(self, channel: &Channel, settings: &Settings) -> lapin::Result<()> {
        let options = QueueDeclareOptions { durable: true, ..Default::default() };
        channel.queue_declare(self.name(settings).into(), options, self.arguments(settings)).await.map(drop)
    }

    /// Creates the queue if it is missing.
    pub async fn ensure(self, connection: &Connection, settings: &Settings) -> Result<Found, Error> {
        let subject = format!("Could not declare queue {}", self.name(settings));
        let channel = amqp::channel(connection).await.doing(&subject)?;
        let Err(refusal) = self.declare(&channel, settings).await else { return Ok(Found::Ours) };
        let code = reply_code(&refusal).filter(|code| [ACCESS_REFUSED, PRECONDITION_FAILED].contains(code));
        let Some(code) = code else { return Err(Error::new(subject, &refusal)) };
        match self.inspect(connection, settings).await {
            Ok(Some(_)) => Ok(Found::AsItIs),
            Err(error) if !error.permanent => Err(error),
            _ if code == ACCESS_REFUSED => Ok(Found::Forbidden),
            _ => Err(Error::new(subject, &refusal)),
        }
    }

    /// As `ensure`, for a queue that there is no doing without.
    pub async fn require(self, connection: &Connection, settings: &Settings) -> Result<Found, Error> {
        match self.ensure(connection, settings).await? {
            Found::Forbidden => Err(self.forbidden(settings)),
            found => Ok(found),
        }
    }

    pub fn forbidden(self, settings: &Settings) -> Error {
        Error::permanent(
            format!("Could not declare queue {}", self.name(settings)),
            "ACCESS_REFUSED - the broker user may not create it",
        )
    }

    /// Its message and consumer counts, if it exists.
    pub async fn inspect(
        self,
        connection: &Connection,
        settings: &Settings,
    ) -> Result<Option<lapin::Queue>, Error> {
        let subject = format!("Could not look up queue {}", self.name(settings));
        let channel = amqp::channel(connection).await.doing(&subject)?;
        let options = QueueDeclareOptions { passive: true, ..Default::default() };
        match channel.queue_declare(self.name(settings).into(), options, FieldTable::default()).await {
            Err(error) if reply_code(&error) == Some(NOT_FOUND) => Ok(None),
            found => found.map(Some).doing(&subject),
        }
    }
}

impl Settings {
    /// Whether `NAME` and `NAME_wait` are to be as rabbitmq-worker declares them.
    pub(super) fn has_worker_queues(&self) -> bool {
        self.wait_delay.is_some() && !self.quorum
    }
}

impl RabbitStore {
    pub(super) async fn prepare(&self, connection: &Connection) -> Result<Prepared, Error> {
        tracing::info!("Creating/Verifying RabbitMQ queues...");
        let settings = &self.settings;
        let main = Queue::Main.require(connection, settings).await?;
        let mut can_reject = false;
        if settings.has_worker_queues() {
            can_reject =
                Queue::Wait.require(connection, settings).await? == Found::Ours && main == Found::Ours;
            if !can_reject {
                tracing::info!(
                    "The existing queues do not match WaitDelay and are left as they are; retries wait in {}_wait_<delay>",
                    settings.name
                );
            }
        } else {
            // Now rather than at first use: RabbitMQ 3.10 loses a quorum queue, confirmed jobs and
            // all, if it crashes within half a second of creating it.
            for rung in Queue::rungs() {
                if rung.ensure(connection, settings).await? == Found::Forbidden {
                    Queue::Wait
                        .inspect(connection, settings)
                        .await?
                        .ok_or_else(|| rung.forbidden(settings))?;
                    break;
                }
            }
        }
        match Queue::Dead.ensure(connection, settings).await? {
            Found::Forbidden => self.warn_of_dead_queue(),
            Found::AsItIs if settings.keep_dead > DEAD_BACKSTOP => tracing::warn!(
                "Queue {}_dead was created for another KeepDead, and may drop dead letters sooner than set",
                settings.name
            ),
            _ => self.keeps_dead.set(true),
        }
        tracing::info!("Queues are ready");
        Ok(Prepared { can_reject, can_change_consumers: main == Found::Ours })
    }

    pub(super) fn warn_of_dead_queue(&self) {
        if self.keeps_dead.replace(false) {
            let name = Queue::Dead.name(&self.settings);
            tracing::warn!("The broker user may not create queue {name}, so dead letters are dropped");
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::core::scheduler::SHORTEST_STORED_WAIT;
    use crate::core::time::parse_duration;

    #[test]
    fn rungs_rise_from_the_shortest_stored_wait_and_are_named_for_their_delay() {
        assert_eq!(RUNGS[0].0, ticks(SHORTEST_STORED_WAIT));
        assert!(RUNGS.is_sorted());
        for (delay, name) in RUNGS {
            assert_eq!(parse_duration(name), Some(Duration::from_millis(delay)));
        }
    }

    #[test]
    fn a_wait_takes_the_longest_rung_that_fits() {
        let rung = |millis| match Queue::for_wait(Duration::from_millis(millis)) {
            Queue::Rung(rung) => RUNGS[rung].1,
            _ => "none",
        };
        assert_eq!(
            [0, 200, 250, 4900, 4995, 7000, u64::MAX].map(rung),
            ["none", "none", "250ms", "2s", "5s", "5s", "30d"]
        );
    }
}
