//! AMQP 0-9-1 connections: URLs, failover, TLS and heartbeats.

use std::cell::{Cell, OnceCell};
use std::sync::Arc;
use std::time::Duration;

use lapin::{Channel, Connection, ConnectionProperties, Consumer, ErrorKind};

use crate::core::text::describe;
use crate::tls::{self, Trust};

mod mend;
pub mod message;
mod transport;
mod url;

pub use url::BrokerUrl;

const CONNECT_TIMEOUT: Duration = Duration::from_secs(10);

pub const ACCESS_REFUSED: u16 = 403;
pub const NOT_FOUND: u16 = 404;
pub const PRECONDITION_FAILED: u16 = 406;
const NOT_ALLOWED: u16 = 530;

/// For quorum queues. RabbitMQ 4 defaults to 20, and every crash or look counts against a message.
pub const DELIVERY_LIMIT: i32 = 1_000_000_000;

#[derive(Clone, PartialEq)]
pub struct Settings {
    pub urls: Vec<BrokerUrl>,
    pub trust: Trust,
    pub heartbeat: Duration,
    /// The longest pause between reconnects.
    pub retry_delay: Duration,
}

#[derive(Debug, thiserror::Error)]
#[error("{subject}: {cause}")]
pub struct Error {
    subject: String,
    cause: String,
    /// Trying again will not help until someone changes a setting.
    pub permanent: bool,
}

impl Error {
    pub fn new(subject: impl Into<String>, error: &lapin::Error) -> Self {
        let (cause, permanent) = match error.kind() {
            ErrorKind::ProtocolError(refusal) => (
                refusal.get_message().to_string(),
                matches!(refusal.get_id(), ACCESS_REFUSED | PRECONDITION_FAILED | NOT_ALLOWED),
            ),
            ErrorKind::IOError(error) => (describe(error), tls::is_refusal(error)),
            kind => (describe(error), matches!(kind, ErrorKind::AuthProviderError(_))),
        };
        Self { subject: subject.into(), cause, permanent }
    }

    pub fn passing(subject: impl Into<String>, cause: impl Into<String>) -> Self {
        Self { subject: subject.into(), cause: cause.into(), permanent: false }
    }

    pub fn permanent(subject: impl Into<String>, cause: impl Into<String>) -> Self {
        Self { permanent: true, ..Self::passing(subject, cause) }
    }
}

/// Names what was being done when lapin failed.
pub trait Context<T> {
    fn doing(self, subject: &str) -> Result<T, Error>;
}

impl<T> Context<T> for lapin::Result<T> {
    fn doing(self, subject: &str) -> Result<T, Error> {
        self.map_err(|error| Error::new(subject, &error))
    }
}

pub fn reply_code(error: &lapin::Error) -> Option<u16> {
    match error.kind() {
        ErrorKind::ProtocolError(refusal) => Some(refusal.get_id()),
        _ => None,
    }
}

pub struct Broker {
    settings: Settings,
    tls: OnceCell<Arc<rustls::ClientConfig>>,
    /// The URL that worked last, which is tried first.
    preferred: Cell<usize>,
}

impl Broker {
    pub fn new(settings: Settings) -> Self {
        Self { settings, tls: OnceCell::new(), preferred: Cell::new(0) }
    }

    /// Tries each URL once. `role` names the connection in the broker's own lists.
    pub async fn connect(&self, role: &str) -> Result<Connection, Error> {
        let urls = &self.settings.urls;
        let mut errors = Vec::new();
        for index in (0..urls.len()).map(|step| (self.preferred.get() + step) % urls.len()) {
            let url = &urls[index];
            let limit = url.uri.query.connection_timeout().unwrap_or(CONNECT_TIMEOUT);
            match tokio::time::timeout(limit, self.connect_to(url, role)).await {
                Ok(Ok(connection)) => {
                    tracing::debug!("Connected to {url} as {role}");
                    self.preferred.set(index);
                    return Ok(connection);
                }
                Ok(Err(error)) => errors.push(Error::new(url.to_string(), &error)),
                Err(_) => errors.push(Error::passing(url.to_string(), format!("no answer within {limit:?}"))),
            }
        }
        Err(Error {
            subject: "Could not connect to RabbitMQ".into(),
            cause: errors.iter().map(Error::to_string).collect::<Vec<_>>().join("; "),
            permanent: errors.iter().any(|error| error.permanent),
        })
    }

    pub fn pause(&self, failures: u32) -> Duration {
        crate::net::backoff(failures, self.settings.retry_delay)
    }

    async fn connect_to(&self, url: &BrokerUrl, role: &str) -> lapin::Result<Connection> {
        let mut stream = crate::net::connect(&url.host, url.uri.authority.port).await?;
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
        transport::open(uri, stream, properties).await
    }
}

/// Closes politely, but does not wait on a broker that has stopped reading.
pub async fn close(connection: &Connection) {
    let _ = tokio::time::timeout(Duration::from_secs(2), connection.close(200, "OK".into())).await;
}

/// lapin never again opens a channel whose number the broker has once closed, and the numbers come round.
pub async fn channel(connection: &Connection) -> lapin::Result<Channel> {
    for _ in 0..32 {
        match connection.create_channel().await {
            Err(error) if reply_code(&error).is_some() && connection.status().connected() => {}
            opened => return opened,
        }
    }
    connection.create_channel().await
}

pub async fn consume(channel: &Channel, queue: &str, prefetch: u16) -> lapin::Result<Consumer> {
    channel.basic_qos(prefetch, Default::default()).await?;
    channel.basic_consume(queue.into(), "".into(), Default::default(), Default::default()).await
}

/// Closes a channel without losing its last acknowledgements. The broker holds them back
/// while a quorum queue is busy, and forgets them on closing; a consumer that comes and goes
/// is a round trip through that queue.
pub async fn close_channel(channel: &Channel, queue: &str) -> lapin::Result<()> {
    let passer_by = consume(channel, queue, 1).await?;
    channel.basic_cancel(passer_by.tag(), Default::default()).await?;
    channel.close(200, "OK".into()).await
}

pub fn cancelled() -> Error {
    Error::passing("The broker cancelled the consumer", "its queue may have been deleted")
}
