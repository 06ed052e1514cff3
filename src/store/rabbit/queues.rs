//! The queues: their names, their arguments, and how one is declared or looked up.

use std::time::{Duration, Instant};

use lapin::options::QueueDeclareOptions;
use lapin::types::{AMQPValue, FieldTable};
use lapin::{Channel, Connection};

use super::Settings;
use crate::core::duplicate::{self, KeyHash};
use crate::core::hold::HoldKey;
use crate::core::text::clip;
use crate::core::time::ticks;
use crate::protocol::amqp091::Refusal;
use crate::protocol::amqp091::message::text_value;
use crate::protocol::amqp091::{
    self, ACCESS_REFUSED, DELIVERY_LIMIT, Error, ErrorContext, NOT_FOUND, PRECONDITION_FAILED, reply_code,
};

/// Leaves room in a queue name's 255 bytes for the longest suffix.
pub const MAX_NAME: usize = 240;
const MAX_ORDER_NAME: usize = 216;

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
/// Held jobs are spread over so many queues, so that a recall seldom has to go through others' jobs.
const HOLD_QUEUES: usize = 8;
/// And so many more are for large backlogs.
const LARGE_HOLD_QUEUES: usize = 16;
/// A rung may be this much too long, or a delay of just its length would always miss it.
const OVERSHOOT: u64 = 10;

/// RabbitMQ reports a quorum queue that has not answered in 250 ms as having no messages and no consumers.
const STAT_TIMEOUT: Duration = Duration::from_millis(200);
/// Such a queue is asked again for so long.
const ANSWER_TIMEOUT: Duration = Duration::from_secs(10);

/// How long an order queue waits for a consumer whose node is lost, in milliseconds. RabbitMQ 4.3 would wait a minute.
const HANDOVER_TIME: i32 = 5000;

/// `KeepDead` is set on each dead letter, so that it can change. The queue's own limit is
/// only for what the broker itself puts there.
pub const DEAD_BACKSTOP: Duration = Duration::from_millis(30 * DAY);

/// One of the store's queues.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, PartialOrd, Ord)]
pub enum Queue {
    Main,
    /// rabbitmq-worker's `NAME_wait`.
    Wait,
    Rung(usize),
    /// For jobs that wait until they are recalled, or their own `expiration` ends.
    Hold(usize),
    Dead,
    /// Holds no jobs. It shows what policies do to the others.
    Probe,
    /// Holds no jobs. Its consumers are the instances.
    Instances,
    /// For one ordered destination, by the hash of its name.
    Order(KeyHash),
    /// The stream that names those.
    OrderList,
    /// Exists while a copy deletes that order queue.
    OrderLock(KeyHash),
}

/// How a queue was found when it was declared.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum DeclareResult {
    /// With exactly our arguments.
    Ours,
    /// With other arguments, or ones that this user may not compare.
    Mismatched,
    /// This user may neither create it nor look it up, so only publishing to it can tell.
    Unknown,
    /// It was unknown, and has taken a message.
    WriteOnly,
    /// Missing, and this user may not create it.
    Forbidden,
    /// Missing, and the broker has as many queues as it allows.
    OverLimit,
}

/// What the queues, as they were found, allow.
#[derive(Clone, Copy)]
pub struct QueueSetup {
    /// Rejecting a job makes it wait just `WaitDelay`.
    pub can_reject: bool,
    /// Whether the main queue is known to have our arguments.
    pub is_ours: bool,
}

impl DeclareResult {
    pub fn is_missing(self) -> bool {
        matches!(self, Self::Forbidden | Self::OverLimit)
    }
}

impl Queue {
    /// For the large backlogs that have found no hold queue of their own.
    pub const OVERFLOW: Self = Self::Hold(HOLD_QUEUES + LARGE_HOLD_QUEUES - 1);

    pub fn rungs() -> impl Iterator<Item = Self> {
        (0..RUNGS.len()).map(Self::Rung)
    }

    /// The rungs in the order in which they are created. Each further one splits a wide gap, so that a broker
    /// which allows few queues has a ladder of which any wait needs few steps.
    pub fn rungs_by_use() -> impl Iterator<Item = Self> {
        [0, 8, 4, 13, 17, 2, 11, 6, 15, 18, 1, 3, 5, 7, 9, 10, 12, 14, 16, 19].into_iter().map(Self::Rung)
    }

    pub fn holds() -> impl Iterator<Item = Self> {
        Self::shared_holds().chain(Self::large_holds())
    }

    pub fn shared_holds() -> impl Iterator<Item = Self> {
        (0..HOLD_QUEUES).map(Self::Hold)
    }

    /// Those after the first that is missing have not been made either.
    pub fn large_holds() -> impl Iterator<Item = Self> {
        (HOLD_QUEUES..HOLD_QUEUES + LARGE_HOLD_QUEUES).map(Self::Hold)
    }

    pub fn is_large_hold(self) -> bool {
        matches!(self, Self::Hold(HOLD_QUEUES..))
    }

    /// Those from which jobs return to the main queue.
    pub fn waits() -> impl Iterator<Item = Self> {
        Self::rungs().chain(Self::holds()).chain([Self::Wait])
    }

    pub fn for_hold(key: HoldKey) -> Self {
        Self::Hold(key.0.rem_euclid(HOLD_QUEUES as i64) as usize)
    }

    pub fn for_order(destination: &str) -> Self {
        Self::Order(duplicate::hash(&[destination.as_bytes()]))
    }

    /// The lock of an order queue.
    pub fn lock(self) -> Self {
        Self::OrderLock(if let Self::Order(hash) = self { hash } else { KeyHash::default() })
    }

    /// The longest rung that does not overshoot. The wheel times what is shorter than any.
    pub fn for_wait(rest: Duration) -> Self {
        let fits = RUNGS.iter().rposition(|&(delay, _)| delay <= ticks(rest).saturating_add(OVERSHOOT));
        fits.map_or(Self::Main, Self::Rung)
    }

    /// The longest that a job waits in it, if it is a wait queue.
    pub fn delay(self) -> Option<Duration> {
        match self {
            Self::Rung(rung) => Some(Duration::from_millis(RUNGS[rung].0)),
            Self::Hold(_) => Some(Duration::from_millis(HOUR)),
            // It may have been declared with any delay that `WaitDelay` allows.
            Self::Wait => Some(Duration::from_millis(24 * DAY)),
            _ => None,
        }
    }

    pub fn name(self, settings: &Settings) -> String {
        let main = &settings.name;
        match self {
            Self::Main => main.clone(),
            Self::Wait => format!("{main}_wait"),
            Self::Rung(rung) => format!("{main}_wait_{}", RUNGS[rung].1),
            Self::Hold(number) => format!("{main}_wait_held_{number}"),
            Self::Dead => format!("{main}_dead"),
            Self::Probe => format!("{main}_wait_probe"),
            Self::Instances => format!("{main}_instances"),
            Self::Order(hash) => {
                // Cut short, a name is kept apart from others that begin the same by a hash of its own.
                let hash = if main.len() > MAX_ORDER_NAME {
                    duplicate::hash(&[&hash, main.as_bytes()])
                } else {
                    hash
                };
                format!("{}_order_{:032x}", clip(main, MAX_ORDER_NAME), u128::from_be_bytes(hash))
            }
            Self::OrderList => format!("{main}_order"),
            Self::OrderLock(hash) => Self::Order(duplicate::hash(&[&hash, b"lock"])).name(settings),
        }
    }

    /// The arguments of a queue that has a type and nothing else.
    pub fn typed(name: &str) -> FieldTable {
        let mut arguments = FieldTable::default();
        arguments.insert("x-queue-type".into(), text_value(name));
        arguments
    }

    pub fn arguments(self, settings: &Settings) -> FieldTable {
        let as_the_worker = settings.has_worker_queues() && matches!(self, Self::Main | Self::Wait);
        let (ttl, next) = match self {
            Self::Main => (None, Some(if as_the_worker { Self::Wait } else { Self::Dead })),
            Self::Wait => (settings.wait_delay.map(ticks), Some(Self::Main)),
            Self::Rung(rung) => (Some(RUNGS[rung].0), Some(Self::Main)),
            Self::Hold(_) => (Some(HOUR), Some(Self::Main)),
            Self::Dead => (Some(ticks(settings.keep_dead.max(DEAD_BACKSTOP))), None),
            Self::Probe | Self::Instances => (Some(10 * SECOND), None),
            Self::Order(_) => (None, Some(Self::Dead)),
            Self::OrderList => return Self::typed("stream"),
            Self::OrderLock(_) => return Self::typed("classic"),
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
        }
        // Else a `max-length` policy would drop the oldest, which only a dead-letter exchange can catch.
        if settings.quorum || next.is_none() || matches!(self, Self::Order(_)) {
            set("x-overflow", text_value("reject-publish"));
        }
        if let Self::Order(_) = self {
            set("x-single-active-consumer", AMQPValue::Boolean(true));
        }
        // RabbitMQ 4.0 does not take the first of these from the consumer.
        if settings.quorum && matches!(self, Self::Order(_)) {
            set("x-consumer-timeout", AMQPValue::LongLongInt(amqp091::CONSUMER_TIMEOUT.into()));
            set("x-consumer-disconnected-timeout", AMQPValue::LongInt(HANDOVER_TIME));
        }
        if self == Self::Probe {
            set("x-max-length", AMQPValue::LongInt(0));
        }
        arguments
    }

    /// Declares the queue. The broker closes the channel if the queue differs or the user may not
    /// declare it.
    pub async fn declare(self, channel: &Channel, settings: &Settings) -> lapin::Result<()> {
        declare(channel, self.name(settings), self.arguments(settings)).await
    }

    /// Creates a queue that only this connection may use, and that ends with it.
    pub async fn declare_exclusive(self, channel: &Channel, settings: &Settings) -> lapin::Result<()> {
        let options = QueueDeclareOptions { exclusive: true, ..Default::default() };
        channel.queue_declare(self.name(settings).into(), options, self.arguments(settings)).await.map(drop)
    }

    /// Creates the queue if it is missing. Also gives the argument in which one that exists differs.
    pub async fn ensure(
        self,
        connection: &Connection,
        settings: &Settings,
    ) -> Result<(DeclareResult, Option<String>), Error> {
        let subject = format!("Could not declare queue {}", self.name(settings));
        let channel = amqp091::channel(connection).await.context(&subject)?;
        let Err(refusal) = self.declare(&channel, settings).await else {
            return Ok((DeclareResult::Ours, None));
        };
        let (code, refusal) = (reply_code(&refusal), Error::new(subject, &refusal));
        if code == Some(PRECONDITION_FAILED) && refusal.limit().is_some() {
            return Ok((DeclareResult::OverLimit, None));
        }
        if !matches!(code, Some(ACCESS_REFUSED | PRECONDITION_FAILED)) {
            return Err(refusal);
        }
        match self.find(connection, settings).await? {
            DeclareResult::Mismatched => Ok(match refusal.refusal() {
                Some(Refusal::InequivalentArgument(name)) => (DeclareResult::Mismatched, Some(name.clone())),
                _ => (DeclareResult::Mismatched, None),
            }),
            found if code == Some(ACCESS_REFUSED) => Ok((found, None)),
            _ => Err(refusal),
        }
    }

    /// Looks for a queue that is not to be created, or cannot be.
    pub async fn find(self, connection: &Connection, settings: &Settings) -> Result<DeclareResult, Error> {
        match self.inspect(connection, settings).await {
            Ok(found) => {
                Ok(if found.is_some() { DeclareResult::Mismatched } else { DeclareResult::Forbidden })
            }
            Err(error) if error.permanent => Ok(DeclareResult::Unknown),
            Err(error) => Err(error),
        }
    }

    pub fn forbidden(self, settings: &Settings) -> Error {
        Error::permanent(
            format!("Could not declare queue {}", self.name(settings)),
            "ACCESS_REFUSED - the broker user may not create it",
        )
    }

    pub fn over_limit(self, settings: &Settings) -> Error {
        let subject = format!("Could not declare queue {}", self.name(settings));
        Error::transient(subject, "the broker is at its limit on queues")
    }

    /// Declares the queue passively. The broker closes the channel if the queue is missing.
    pub async fn look_up(self, channel: &Channel, settings: &Settings) -> lapin::Result<lapin::Queue> {
        let options = QueueDeclareOptions { passive: true, ..Default::default() };
        amqp091::ask_leader(channel.queue_declare(self.name(settings).into(), options, FieldTable::default()))
            .await
    }

    /// Its message and consumer counts, if it exists.
    pub async fn inspect(
        self,
        connection: &Connection,
        settings: &Settings,
    ) -> Result<Option<lapin::Queue>, Error> {
        let subject = format!("Could not look up queue {}", self.name(settings));
        let began = Instant::now();
        let channel = amqp091::channel(connection).await.context(&subject)?;
        let round_trip = began.elapsed();
        while began.elapsed() < ANSWER_TIMEOUT {
            let asked = Instant::now();
            let found = match self.look_up(&channel, settings).await {
                Err(error) if reply_code(&error) == Some(NOT_FOUND) => return Ok(None),
                found => found.context(&subject)?,
            };
            if found.message_count() > 0
                || found.consumer_count() > 0
                || asked.elapsed() < round_trip + STAT_TIMEOUT
            {
                return Ok(Some(found));
            }
        }
        Err(Error::transient(subject, "it is too busy to answer, or has no leader"))
    }
}

impl Settings {
    /// Whether `NAME` and `NAME_wait` are to be as rabbitmq-worker declares them.
    pub(super) fn has_worker_queues(&self) -> bool {
        self.wait_delay.is_some() && !self.quorum
    }

    /// How long a new queue must be left empty: RabbitMQ loses a quorum queue, with its jobs, if it crashes
    /// within half a second of creating it.
    pub(super) fn new_queue_wait(&self) -> Duration {
        Duration::from_secs(self.quorum.into())
    }

    /// The classic preset makes no queue that it can do without.
    pub(super) fn has_probe(&self) -> bool {
        self.wait_delay.is_none()
    }
}

pub async fn declare(channel: &Channel, name: String, arguments: FieldTable) -> lapin::Result<()> {
    let options = QueueDeclareOptions { durable: true, ..Default::default() };
    amqp091::ask_leader(channel.queue_declare(name.into(), options, arguments)).await.map(drop)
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
        assert!(std::collections::BTreeSet::from_iter(Queue::rungs_by_use()).into_iter().eq(Queue::rungs()));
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
