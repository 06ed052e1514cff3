//! Publishes the trace to the topic exchange `NAME_trace`, on a connection of its own.

use std::cell::Cell;
use std::rc::Rc;
use std::time::Duration;

use futures_util::future::try_join_all;
use lapin::options::ExchangeDeclareOptions;
use lapin::{BasicProperties, Channel, Connection, ExchangeKind};
use tokio::sync::mpsc;
use tokio::task::JoinSet;

use super::TraceLine;
use crate::protocol::amqp091::{self, Connector, Error, ErrorContext};

const RETRY_PAUSE: Duration = Duration::from_secs(2);

/// The task that publishes the trace, until this is dropped.
pub struct TraceTask(#[expect(dead_code, reason = "held, not read")] JoinSet<()>);

/// The trace's exchange, and the connection to it.
pub struct TraceExchange {
    broker: Connector,
    name: String,
    open: Option<(Connection, Channel)>,
}

impl TraceExchange {
    /// Returns once the exchange is there to bind to.
    pub async fn declare(broker: amqp091::Settings, name: String) -> Result<Self, Error> {
        let mut exchange = Self { broker: Connector::new(broker), name, open: None };
        exchange.publish(&[]).await.map(|()| exchange)
    }

    pub fn serve(mut self, mut lines: mpsc::Receiver<Rc<TraceLine>>, skipped: Rc<Cell<u64>>) -> TraceTask {
        let mut task = JoinSet::new();
        task.spawn_local(async move {
            let mut batch = Vec::new();
            while lines.recv_many(&mut batch, 512).await > 0 {
                if let Err(error) = self.publish(&batch).await {
                    tracing::error!("The trace is skipping events: {error}");
                    skipped.set(skipped.get() + batch.len() as u64);
                    tokio::time::sleep(RETRY_PAUSE).await;
                }
                batch.clear();
            }
        });
        TraceTask(task)
    }

    async fn publish(&mut self, lines: &[Rc<TraceLine>]) -> Result<(), Error> {
        let (name, subject) = (self.name.as_str(), format!("Could not use exchange {}", self.name));
        let (connection, channel) = match self.open.take() {
            Some(open) => open,
            None => {
                let connection = self.broker.connect("trace").await?;
                let channel = connection.create_channel().await.context(&subject)?;
                let options = ExchangeDeclareOptions { durable: true, ..Default::default() };
                channel
                    .exchange_declare(name.into(), ExchangeKind::Topic, options, Default::default())
                    .await
                    .context(&subject)?;
                (connection, channel)
            }
        };
        let sends = lines.iter().map(|line| {
            let properties = BasicProperties::default().with_content_type("application/json".into());
            channel.basic_publish(
                name.into(),
                line.key.as_str().into(),
                Default::default(),
                line.json.as_bytes(),
                properties,
            )
        });
        try_join_all(sends).await.context(&subject)?;
        self.open = Some((connection, channel));
        Ok(())
    }
}
