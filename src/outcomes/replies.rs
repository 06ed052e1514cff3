//! Publishes replies on a connection of its own, made when it is needed. A reply that cannot be
//! published soon is given up, since it must not hold up its job.

use std::time::Duration;

use tokio::sync::{mpsc, oneshot};
use tokio::time::{Instant, timeout};

use super::{amqp10, amqp091, mqtt};
use crate::core::message::ReplyTo;
use crate::protocol;
use crate::warnings::Skip;

const MAX_WAITING: usize = 4096;
const MAX_BATCH: usize = 256;
/// The longest that a reply may take, and so may hold its job.
pub const REPLY_TIMEOUT: Duration = Duration::from_secs(5);
const IDLE_TIMEOUT: Duration = Duration::from_secs(15);

/// The broker on which one source's replies are published.
#[derive(Clone, PartialEq)]
pub enum ReplyBroker {
    Amqp091(protocol::amqp091::Settings),
    Amqp10(protocol::amqp10::client::Settings),
    Mqtt(protocol::mqtt::client::Settings),
}

/// The bounded queue of one source's replies, which a task of its own publishes.
pub struct ReplyQueue(mpsc::Sender<Reply>);

/// A job's outcome on its way to the address that its publisher gave.
pub struct Reply {
    pub to: ReplyTo,
    pub outcome: String,
    /// Dropped once the reply is published or given up.
    _done: oneshot::Sender<()>,
}

/// An open connection for replies, in any protocol.
enum ReplyPublisher {
    Amqp091(Box<amqp091::Amqp091Publisher>),
    Amqp10(Box<amqp10::Amqp10Publisher>),
    Mqtt(mqtt::MqttPublisher),
}

impl ReplyQueue {
    pub fn start(broker: ReplyBroker) -> Self {
        let (replies, waiting) = mpsc::channel(MAX_WAITING);
        tokio::task::spawn_local(run(broker, waiting));
        Self(replies)
    }

    pub fn send(&self, to: ReplyTo, outcome: String) -> oneshot::Receiver<()> {
        let (_done, done) = oneshot::channel();
        if self.0.try_send(Reply { to, outcome, _done }).is_err() {
            Skip::Reply.record(1, "A reply is dropped: too many are waiting");
        }
        done
    }
}

async fn run(broker: ReplyBroker, mut waiting: mpsc::Receiver<Reply>) {
    let (mut publisher, mut resume_at) = (None::<ReplyPublisher>, Instant::now());
    loop {
        let mut batch = Vec::new();
        let count = timeout(IDLE_TIMEOUT, waiting.recv_many(&mut batch, MAX_BATCH)).await;
        if batch.is_empty() {
            if let Some(publisher) = publisher.take() {
                let _ = timeout(REPLY_TIMEOUT, publisher.close()).await;
            }
            if count.is_ok() {
                return;
            }
        } else if Instant::now() < resume_at {
            Skip::Reply.record(batch.len(), "A reply is dropped: its broker has just failed");
        } else {
            let began = Instant::now();
            let sent = timeout(REPLY_TIMEOUT, send(&broker, &mut publisher, &batch)).await;
            if let Err(cause) = sent.unwrap_or_else(|_| Err(format!("no answer within {REPLY_TIMEOUT:?}"))) {
                // The longer a failure takes, the rarer the tries, so that jobs seldom wait for one.
                let pause = (began.elapsed() * 4).max(Duration::from_secs(1));
                tracing::error!(
                    "Replies are dropped for the next {:.0} seconds: {cause}",
                    pause.as_secs_f64()
                );
                Skip::Reply.record(batch.len(), "A reply is dropped: its broker has failed");
                (publisher, resume_at) = (None, Instant::now() + pause);
            }
        }
    }
}

async fn send(
    broker: &ReplyBroker,
    publisher: &mut Option<ReplyPublisher>,
    batch: &[Reply],
) -> Result<(), String> {
    // A connection that has stood idle may have been lost.
    if let Some(publisher) = publisher
        && publisher.send(batch).await.is_ok()
    {
        return Ok(());
    }
    publisher.insert(ReplyPublisher::connect(broker).await?).send(batch).await
}

impl ReplyPublisher {
    async fn connect(broker: &ReplyBroker) -> Result<Self, String> {
        match broker {
            ReplyBroker::Amqp091(settings) => match amqp091::Amqp091Publisher::connect(settings).await {
                Ok(publisher) => Ok(Self::Amqp091(publisher.into())),
                Err(error) => Err(error.to_string()),
            },
            ReplyBroker::Amqp10(settings) => Ok(Self::Amqp10(Box::new(
                first_of(&settings.urls, async |url| amqp10::Amqp10Publisher::connect(settings, url).await)
                    .await?,
            ))),
            ReplyBroker::Mqtt(settings) => Ok(Self::Mqtt(
                first_of(&settings.urls, async |url| mqtt::MqttPublisher::connect(settings, url).await)
                    .await?,
            )),
        }
    }

    async fn send(&mut self, batch: &[Reply]) -> Result<(), String> {
        match self {
            Self::Amqp091(publisher) => publisher.send(batch).await.map_err(|error| error.to_string()),
            Self::Amqp10(publisher) => publisher.send(batch).await,
            Self::Mqtt(publisher) => publisher.send(batch).await,
        }
    }

    async fn close(self) {
        match self {
            Self::Amqp091(publisher) => publisher.close().await,
            Self::Amqp10(publisher) => publisher.close().await,
            Self::Mqtt(publisher) => publisher.close().await,
        }
    }
}

async fn first_of<U: std::fmt::Display, T>(
    urls: &[U],
    connect: impl AsyncFn(&U) -> Result<T, String>,
) -> Result<T, String> {
    let mut causes = Vec::new();
    for url in urls {
        // Each gets its share of the time, so that one that hangs does not hide the next.
        match timeout(REPLY_TIMEOUT / (urls.len() as u32 + 1), connect(url)).await {
            Ok(Ok(connected)) => return Ok(connected),
            Ok(Err(cause)) => causes.push(format!("{url}: {cause}")),
            Err(_) => causes.push(format!("{url}: no answer")),
        }
    }
    Err(causes.join("; "))
}
