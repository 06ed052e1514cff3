//! Publishes replies on a connection of its own, made when it is needed. A reply that cannot be
//! published soon is given up, since it must not hold up its job.

use std::time::Duration;

use futures_util::future::try_join_all;
use lapin::BasicProperties;
use tokio::sync::{mpsc, oneshot};
use tokio::time::{Instant, timeout};

use super::{amqp10, mqtt};
use crate::amqp::{self, Context};
use crate::core::message::{Correlation, ReplyTo};

const MAX_WAITING: usize = 4096;
const MAX_BATCH: usize = 256;
const PATIENCE: Duration = Duration::from_secs(5);
const IDLE_TIME: Duration = Duration::from_secs(15);

#[derive(Clone, PartialEq)]
pub enum Broker {
    Amqp091(amqp::Settings),
    Amqp10(amqp10::client::Settings),
    Mqtt(mqtt::subscriber::Settings),
}

pub struct Replier(mpsc::Sender<Reply>);

pub struct Reply {
    pub to: ReplyTo,
    pub outcome: String,
    /// Dropped once the reply is published or given up.
    _done: oneshot::Sender<()>,
}

enum Outlet {
    Amqp091(Box<lapin::Connection>, Box<lapin::Channel>),
    Amqp10(Box<amqp10::outlet::Outlet>),
    Mqtt(mqtt::outlet::Outlet),
}

impl Replier {
    pub fn start(broker: Broker) -> Self {
        let (replies, waiting) = mpsc::channel(MAX_WAITING);
        tokio::task::spawn_local(run(broker, waiting));
        Self(replies)
    }

    pub fn send(&self, to: ReplyTo, outcome: String) -> oneshot::Receiver<()> {
        let (_done, done) = oneshot::channel();
        if self.0.try_send(Reply { to, outcome, _done }).is_err() {
            tracing::warn!("A reply is dropped: too many are waiting");
        }
        done
    }
}

async fn run(broker: Broker, mut waiting: mpsc::Receiver<Reply>) {
    let (mut outlet, mut resume_at) = (None::<Outlet>, Instant::now());
    loop {
        let mut batch = Vec::new();
        let count = timeout(IDLE_TIME, waiting.recv_many(&mut batch, MAX_BATCH)).await;
        if batch.is_empty() {
            if let Some(outlet) = outlet.take() {
                let _ = timeout(PATIENCE, outlet.close()).await;
            }
            if count.is_ok() {
                return;
            }
        } else if resume_at <= Instant::now() {
            let began = Instant::now();
            let sent = timeout(PATIENCE, send(&broker, &mut outlet, &batch)).await;
            if let Err(cause) = sent.unwrap_or_else(|_| Err(format!("no answer within {PATIENCE:?}"))) {
                // The longer a failure takes, the rarer the tries, so that jobs seldom wait for one.
                let pause = (began.elapsed() * 4).max(Duration::from_secs(1));
                tracing::error!(
                    "Replies are dropped for the next {:.0} seconds: {cause}",
                    pause.as_secs_f64()
                );
                (outlet, resume_at) = (None, Instant::now() + pause);
            }
        }
    }
}

async fn send(broker: &Broker, outlet: &mut Option<Outlet>, batch: &[Reply]) -> Result<(), String> {
    // A connection that has stood idle may have been lost.
    if let Some(outlet) = outlet
        && outlet.send(batch).await.is_ok()
    {
        return Ok(());
    }
    outlet.insert(Outlet::connect(broker).await?).send(batch).await
}

impl Outlet {
    async fn connect(broker: &Broker) -> Result<Self, String> {
        let amqp091 = async |settings: &amqp::Settings| {
            let connection = amqp::Broker::new(settings.clone()).connect("replies").await?;
            let channel = connection.create_channel().await.doing("Could not open a channel")?;
            channel.confirm_select(Default::default()).await.doing("Could not open a channel")?;
            Ok::<_, amqp::Error>(Self::Amqp091(connection.into(), channel.into()))
        };
        match broker {
            Broker::Amqp091(settings) => amqp091(settings).await.map_err(|error| error.to_string()),
            Broker::Amqp10(settings) => Ok(Self::Amqp10(Box::new(
                first_of(&settings.urls, async |url| amqp10::outlet::Outlet::connect(settings, url).await)
                    .await?,
            ))),
            Broker::Mqtt(settings) => Ok(Self::Mqtt(
                first_of(&settings.urls, async |url| mqtt::outlet::Outlet::connect(settings, url).await)
                    .await?,
            )),
        }
    }

    async fn send(&mut self, batch: &[Reply]) -> Result<(), String> {
        let channel = match self {
            Self::Amqp091(_, channel) => &*channel,
            Self::Amqp10(outlet) => return outlet.send(batch).await,
            Self::Mqtt(outlet) => return outlet.send(batch).await,
        };
        // Converting a longer name would panic, and only a forged note can have one.
        let sends = batch.iter().filter(|reply| reply.to.address.len() <= 255).map(
            async |Reply { to, outcome, .. }| {
                let mut properties = BasicProperties::default()
                    .with_delivery_mode(2)
                    .with_content_type("application/json".into());
                if let Some(Correlation::Text(id)) = &to.correlation
                    && id.len() <= 255
                {
                    properties = properties.with_correlation_id(id.as_str().into());
                }
                // Not mandatory, so the broker drops it if its queue is missing.
                channel
                    .basic_publish(
                        "".into(),
                        to.address.as_str().into(),
                        Default::default(),
                        outcome.as_bytes(),
                        properties,
                    )
                    .await?
                    .await
            },
        );
        try_join_all(sends).await.doing("Could not publish").map(drop).map_err(|error| error.to_string())
    }

    async fn close(self) {
        match self {
            Self::Amqp091(connection, _) => amqp::close(&connection).await,
            Self::Amqp10(outlet) => outlet.close().await,
            Self::Mqtt(outlet) => outlet.close().await,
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
        match timeout(PATIENCE / (urls.len() as u32 + 1), connect(url)).await {
            Ok(Ok(connected)) => return Ok(connected),
            Ok(Err(cause)) => causes.push(format!("{url}: {cause}")),
            Err(_) => causes.push(format!("{url}: no answer")),
        }
    }
    Err(causes.join("; "))
}
