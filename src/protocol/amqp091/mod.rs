//! AMQP 0-9-1 connections: URLs, failover, TLS and heartbeats.

use std::cell::{Cell, OnceCell};
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering};
use std::time::Duration;

use lapin::options::BasicNackOptions;
use lapin::types::{AMQPValue, FieldTable, ShortString};
use lapin::{Channel, Connection, ConnectionProperties, Consumer, ErrorKind};

use crate::core::text::describe;
use crate::net::{self, Stream, nodes};
use crate::tls::{self, Trust};
use crate::warnings::{self, WarningKind};

mod bypass;
pub mod message;
mod read_ahead;
mod refusal;
mod sanitize;
mod transport;
mod url;

#[cfg(any(test, fuzzing))]
pub use bypass::{BASIC_DELIVER, Bypass, Inboxes};
pub use bypass::{BareDeliveries, BareDelivery};
pub use read_ahead::{Deliveries, ReadAhead};
pub use refusal::{BrokerLimit, Refusal};
pub use sanitize::MAX_HEADERS;
#[cfg(any(test, fuzzing))]
pub use sanitize::{HEARTBEAT, SanitizedStream, sanitize_frames};
pub use url::Amqp091Url;

const CONNECT_TIMEOUT: Duration = Duration::from_secs(10);
/// How long a queue gets to send a message that it has handed to a consumer.
const DELIVERY_WAIT: Duration = Duration::from_millis(200);
/// What has met a limit tries again within this time.
const LIMIT_WARNING_TIME: Duration = Duration::from_secs(15 * 60);

pub const ACCESS_REFUSED: u16 = 403;
pub const NOT_FOUND: u16 = 404;
pub const RESOURCE_LOCKED: u16 = 405;
pub const PRECONDITION_FAILED: u16 = 406;
const NOT_ALLOWED: u16 = 530;

pub const IS_A_STREAM: &str = "it is a stream, which does not remember what Harepost has taken, so every \
                               restart would skip messages. Use a quorum or classic queue";

/// The delivery limit of Harepost's quorum queues. RabbitMQ 4 defaults to 20, and every crash or look
/// counts against a message.
pub const DELIVERY_LIMIT: i32 = 1_000_000_000;

/// The consumer time-out that Harepost asks for, in milliseconds: eleven days. Heartbeats are what finds
/// a consumer that has died.
pub const CONSUMER_TIMEOUT: u32 = 1_000_000_000;

static CHANNEL_LIMITS_MET: AtomicU64 = AtomicU64::new(0);

/// How often any connection has been closed for asking for a channel too many.
pub fn channel_limits_met() -> u64 {
    CHANNEL_LIMITS_MET.load(Ordering::Relaxed)
}

/// How to connect to a RabbitMQ broker or cluster.
#[derive(Clone, PartialEq)]
pub struct Settings {
    pub urls: Vec<Amqp091Url>,
    pub trust: Trust,
    pub heartbeat: Duration,
    /// The longest pause between reconnects.
    pub retry_delay: Duration,
}

impl Settings {
    /// Several URLs are taken for the nodes of one cluster.
    pub fn is_cluster(&self) -> bool {
        self.urls.len() > 1
    }
}

/// A failure with a broker: what was being done, and the cause.
#[derive(Clone, Debug, thiserror::Error)]
#[error("{subject}: {cause}")]
pub struct Error {
    subject: String,
    cause: String,
    /// Trying again will not help until someone changes a setting.
    pub permanent: bool,
    refusal: Option<Refusal>,
}

impl Error {
    pub fn new(subject: impl Into<String>, error: &lapin::Error) -> Self {
        let (cause, permanent) = match error.kind() {
            ErrorKind::ProtocolError(refusal) => (
                refusal.get_message().to_string(),
                matches!(refusal.get_id(), ACCESS_REFUSED | PRECONDITION_FAILED | NOT_ALLOWED),
            ),
            ErrorKind::IOError(error) => (tls::describe(&**error), tls::is_refusal(error)),
            kind => (describe(error), matches!(kind, ErrorKind::AuthProviderError(_))),
        };
        // lapin's words for a call on a connection that has ended.
        let cause = cause.replace("internal RPC loop has stopped", "the connection has closed");
        let has_no_channel = matches!(error.kind(), ErrorKind::ChannelsLimitReached);
        let refusal =
            has_no_channel.then_some(Refusal::Limit(BrokerLimit::Other)).or_else(|| Refusal::read(&cause));
        let permanent = match refusal {
            Some(Refusal::NoReplica | Refusal::Limit(_)) => false,
            Some(Refusal::TypeDisabled) => true,
            _ => permanent,
        };
        let error = Self { subject: subject.into(), refusal, cause, permanent };
        // Here, since whatever meets a limit may go on without a word.
        if let Some(limit) = error.limit() {
            CHANNEL_LIMITS_MET.fetch_add((limit == BrokerLimit::Channels).into(), Ordering::Relaxed);
            let detail = format_args!(
                "The broker is at one of its limits, so what needs more fails or waits. {error}"
            );
            warnings::raise_for(LIMIT_WARNING_TIME, WarningKind::BrokerLimit, "RabbitMQ", detail);
        }
        error
    }

    pub fn transient(subject: impl Into<String>, cause: impl Into<String>) -> Self {
        Self { subject: subject.into(), cause: cause.into(), permanent: false, refusal: None }
    }

    pub fn permanent(subject: impl Into<String>, cause: impl Into<String>) -> Self {
        Self { permanent: true, ..Self::transient(subject, cause) }
    }

    pub fn limit(&self) -> Option<BrokerLimit> {
        if let Some(Refusal::Limit(limit)) = self.refusal { Some(limit) } else { None }
    }

    pub fn refusal(&self) -> Option<&Refusal> {
        self.refusal.as_ref()
    }
}

/// A way to name what was being done when lapin failed.
pub trait ErrorContext<T> {
    fn context(self, subject: &str) -> Result<T, Error>;
}

impl<T> ErrorContext<T> for lapin::Result<T> {
    fn context(self, subject: &str) -> Result<T, Error> {
        self.map_err(|error| Error::new(subject, &error))
    }
}

pub fn reply_code(error: &lapin::Error) -> Option<u16> {
    match error.kind() {
        ErrorKind::ProtocolError(refusal) => Some(refusal.get_id()),
        _ => None,
    }
}

/// Opens connections to the first of a broker's URLs that works.
pub struct Connector {
    settings: Settings,
    tls: OnceCell<Arc<rustls::ClientConfig>>,
    /// The URL that worked last, which is tried first.
    preferred: Cell<usize>,
}

impl Connector {
    pub fn new(settings: Settings) -> Self {
        if settings.is_cluster() {
            settings.urls.iter().for_each(|url| nodes::register(&url.host, url.port()));
        }
        Self { settings, tls: OnceCell::new(), preferred: Cell::new(0) }
    }

    /// Tries each URL once. `role` names the connection in the broker's own lists.
    pub async fn connect(&self, role: &str) -> Result<Connection, Error> {
        Ok(self.connect_to_consume(role).await?.0)
    }

    /// Connects as `connect` does, and also gives what keeps the connection from reading far ahead of
    /// its consumers.
    pub async fn connect_to_consume(&self, role: &str) -> Result<(Connection, Arc<ReadAhead>), Error> {
        let urls = &self.settings.urls;
        let mut errors = Vec::new();
        for index in (0..urls.len()).map(|step| (self.preferred.get() + step) % urls.len()) {
            let url = &urls[index];
            match self.connect_to(url, role, nodes::connect(&url.host, url.port())).await {
                Ok(connection) => {
                    tracing::debug!("Connected to {url} as {role}");
                    self.preferred.set(index);
                    return Ok(connection);
                }
                Err(error) => errors.push(error),
            }
        }
        Err(Error {
            subject: "Could not connect to RabbitMQ".into(),
            cause: errors.iter().map(Error::to_string).collect::<Vec<_>>().join("; "),
            permanent: errors.iter().any(|error| error.permanent),
            refusal: errors.into_iter().find(|error| error.limit().is_some()).and_then(|error| error.refusal),
        })
    }

    /// Connects to one node, even if that is given up.
    pub async fn connect_to_watch(&self, url: &Amqp091Url) -> Result<Connection, Error> {
        Ok(self.connect_to(url, "watch", net::connect(&url.host, url.port())).await?.0)
    }

    /// Has the next URL tried first.
    pub fn avoid_last_node(&self) {
        self.preferred.set((self.preferred.get() + 1) % self.settings.urls.len());
    }

    pub fn pause(&self, failures: u32) -> Duration {
        net::backoff(failures, self.settings.retry_delay)
    }

    async fn connect_to(
        &self,
        url: &Amqp091Url,
        role: &str,
        stream: impl Future<Output = std::io::Result<Stream>>,
    ) -> Result<(Connection, Arc<ReadAhead>), Error> {
        let limit = url.uri.query.connection_timeout().unwrap_or(CONNECT_TIMEOUT);
        let opened = tokio::time::timeout(limit, async { self.open(url, role, stream.await?).await }).await;
        let late = |_| Error::transient(url.to_string(), format!("no answer within {limit:?}"));
        let opened = opened.map_err(late)?.context(&url.to_string());
        opened.map_err(|error| Error { cause: url.mask(&error.cause), ..error })
    }

    async fn open(
        &self,
        url: &Amqp091Url,
        role: &str,
        mut stream: Stream,
    ) -> lapin::Result<(Connection, Arc<ReadAhead>)> {
        if url.is_tls() {
            let config = self.tls.get_or_init(|| Arc::new(self.settings.trust.client_config()));
            stream = Box::new(tls::handshake(config, &url.host, stream).await?);
        }
        let mut uri = url.uri.clone();
        uri.query
            .heartbeat
            .get_or_insert(u16::try_from(self.settings.heartbeat.as_secs()).unwrap_or(u16::MAX));
        let properties =
            ConnectionProperties::default().with_connection_name(format!("harepost {role}").into());
        let read_ahead = Arc::<ReadAhead>::default();
        Ok((transport::open(uri, stream, Arc::clone(&read_ahead), properties).await?, read_ahead))
    }
}

/// Closes politely, but does not wait on a broker that has stopped reading.
pub async fn close(connection: &Connection) {
    let _ = tokio::time::timeout(Duration::from_secs(2), connection.close(200, "OK".into())).await;
}

/// Opens a channel. lapin never again opens one whose number the broker has once closed, and the numbers
/// come round, so this may take several tries.
pub async fn channel(connection: &Connection) -> lapin::Result<Channel> {
    for _ in 0..32 {
        match connection.create_channel().await {
            Err(error) if reply_code(&error).is_some() && connection.status().connected() => {}
            opened => return opened,
        }
    }
    connection.create_channel().await
}

/// A channel on which the broker confirms each publish.
pub async fn confirming_channel(connection: &Connection) -> Result<Channel, Error> {
    const SUBJECT: &str = "Could not open a channel";
    let channel = channel(connection).await.context(SUBJECT)?;
    channel.confirm_select(Default::default()).await.context(SUBJECT)?;
    Ok(channel)
}

pub async fn consume(
    channel: &Channel,
    queue: &str,
    prefetch: u16,
    consumer_timeout: ConsumerTimeout,
) -> lapin::Result<Consumer> {
    consume_as("", channel, queue, prefetch, consumer_timeout).await
}

/// Begins a consumer that bypasses lapin, and gives its tag too.
pub async fn consume_bare(
    channel: &Channel,
    queue: &str,
    prefetch: u16,
    consumer_timeout: ConsumerTimeout,
    read_ahead: &Arc<ReadAhead>,
) -> lapin::Result<(ShortString, BareDeliveries)> {
    let (tag, inbox) = read_ahead.inboxes.open();
    let consumer = consume_as(&tag, channel, queue, prefetch, consumer_timeout).await?;
    Ok((consumer.tag(), BareDeliveries::new(inbox, read_ahead.pace(consumer))))
}

async fn consume_as(
    tag: &str,
    channel: &Channel,
    queue: &str,
    prefetch: u16,
    consumer_timeout: ConsumerTimeout,
) -> lapin::Result<Consumer> {
    channel.basic_qos(prefetch, Default::default()).await?;
    let mut arguments = FieldTable::default();
    if consumer_timeout == ConsumerTimeout::Lifted {
        arguments.insert("x-consumer-timeout".into(), AMQPValue::LongLongInt(CONSUMER_TIMEOUT.into()));
    }
    ask_leader(begin_consumer(channel, queue, tag, arguments)).await
}

/// Begins a consumer. If this is dropped before the broker has answered, the channel is closed.
///
/// lapin would keep that consumer, its channel and its connection for good, with nobody to read the deliveries. A
/// cancel would not do, since the next consumer of an order queue would overtake the messages that this one holds.
pub async fn begin_consumer(
    channel: &Channel,
    queue: &str,
    tag: &str,
    arguments: FieldTable,
) -> lapin::Result<Consumer> {
    let mut unanswered = CloseOnDrop(Some(channel.clone()));
    let consumer = channel.basic_consume(queue.into(), tag.into(), Default::default(), arguments).await;
    unanswered.0 = None;
    consumer
}

/// Closes its channel when it is dropped, whoever else holds that channel.
struct CloseOnDrop(Option<Channel>);

impl Drop for CloseOnDrop {
    fn drop(&mut self) {
        if let (Some(channel), Ok(runtime)) = (self.0.take(), tokio::runtime::Handle::try_current()) {
            runtime.spawn(async move { channel.close(200, "OK".into()).await });
        }
    }
}

pub async fn cancel(channel: &Channel, tag: ShortString) -> lapin::Result<()> {
    ask_leader(channel.basic_cancel(tag, Default::default())).await
}

/// For a question that a queue's leader answers.
pub async fn ask_leader<T>(question: impl Future<Output = lapin::Result<T>>) -> lapin::Result<T> {
    nodes::unless_leader_is_lost(question).await?
}

/// Whether a consumer asks to hold messages for any length of time.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum ConsumerTimeout {
    /// As the broker's settings and policies say.
    BrokerDefault,
    /// Only for a quorum queue, and it works from RabbitMQ 4.3. There no other type has a time-out.
    Lifted,
}

/// Finds what a queue of unknown type allows. A stream is an error: it does not remember what
/// was acknowledged, so each reconnect would skip messages.
///
/// Every queue refuses this consumer and names its type. A stream takes the argument, but wants a prefetch count.
pub async fn check_type(connection: &Connection, queue: &str) -> Result<ConsumerTimeout, Error> {
    let subject = format!("Could not consume from queue {queue}");
    let channel = channel(connection).await.context(&subject)?;
    channel.basic_qos(0, Default::default()).await.context(&subject)?;
    let mut arguments = FieldTable::default();
    arguments.insert("x-stream-offset".into(), message::text_value("next"));
    match begin_consumer(&channel, queue, "", arguments).await {
        Err(error) => match Error::new(&subject, &error).refusal {
            Some(Refusal::IsStream) => Err(Error::permanent(subject, IS_A_STREAM)),
            Some(Refusal::IsQuorumQueue) => Ok(ConsumerTimeout::Lifted),
            _ => Ok(ConsumerTimeout::BrokerDefault),
        },
        Ok(_) => {
            give_back_and_close(&channel).await.context(&subject).map(|()| ConsumerTimeout::BrokerDefault)
        }
    }
}

/// Makes sure that a queue has a channel's acknowledgements. The broker holds them back
/// while a quorum queue is busy, and forgets them on closing; a consumer that comes and goes
/// is a round trip through that queue.
pub async fn flush_acks(channel: &Channel, queue: &str) -> lapin::Result<()> {
    let short_lived = consume(channel, queue, 1, ConsumerTimeout::BrokerDefault).await?;
    cancel(channel, short_lived.tag()).await
}

/// Whether a queue has no message and no consumer. A quorum queue that is slow to answer, or has no leader, is
/// reported with counts of zero. So it is consumed for a moment: its count of consumers must then be one, and no
/// message may come.
pub async fn prove_unused(connection: &Connection, queue: &str, prefetch: u16) -> lapin::Result<bool> {
    let channel = channel(connection).await?;
    let mut deliveries = consume(&channel, queue, prefetch, ConsumerTimeout::BrokerDefault).await?;
    let count = async {
        let look = lapin::options::QueueDeclareOptions { passive: true, ..Default::default() };
        let found = channel.queue_declare(queue.into(), look, FieldTable::default()).await;
        tokio::time::sleep(DELIVERY_WAIT).await;
        found.map(|found| (found.consumer_count(), found.message_count()) == (1, 0))
    };
    let is_unused = tokio::select! {
        biased;
        _ = futures_util::StreamExt::next(&mut deliveries) => false,
        counted = count => counted?,
    };
    channel.close(200, "OK".into()).await.map(|()| is_unused)
}

/// Closes a channel without losing its last acknowledgements.
pub async fn close_channel(channel: &Channel, queue: &str) -> lapin::Result<()> {
    flush_acks(channel, queue).await?;
    give_back_and_close(channel).await
}

/// Closes a channel with its consumer still on it, so that the queue takes back what it holds in one step and
/// in order. With no consumer to come and go, a look and a pause let the last acknowledgements through.
pub async fn close_in_order(channel: &Channel, queue: &str) {
    let look = lapin::options::QueueDeclareOptions { passive: true, ..Default::default() };
    let _ = channel.queue_declare(queue.into(), look, FieldTable::default()).await;
    tokio::time::sleep(Duration::from_millis(100)).await;
    let _ = channel.close(200, "OK".into()).await;
}

/// Gives back all that a channel holds. From RabbitMQ 4.3, what is given back by a nack does not count
/// against a delivery limit.
pub async fn give_back(channel: &Channel) -> lapin::Result<()> {
    channel.basic_nack(0, BasicNackOptions { multiple: true, requeue: true }).await
}

async fn give_back_and_close(channel: &Channel) -> lapin::Result<()> {
    give_back(channel).await?;
    channel.close(200, "OK".into()).await
}

pub fn cancelled() -> Error {
    Error::transient("The broker cancelled the consumer", "its queue may have been deleted")
}
