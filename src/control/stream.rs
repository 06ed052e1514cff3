//! The stream `NAME_control` on RabbitMQ: connecting to it, and catching up with it.
//!
//! Reading and writing have a connection each, since an alarm stops the broker from reading one that
//! publishes. A record needs no confirm: the stream hands out only what it has stored, so a writer waits
//! to read it back.

use std::sync::Arc;
use std::time::Duration;

use futures_util::StreamExt;
use lapin::options::{BasicAckOptions, QueueDeclareOptions};
use lapin::types::{AMQPValue, FieldTable};
use lapin::{BasicProperties, Channel, Connection};
use tokio::time::{Instant, timeout};

use super::seal::Sealer;
use crate::core::control::{
    CatchUp, LinkFault, Offset, ReadRecord, Record, RecordBody, SILENCE_TIMEOUT, SealError,
};
use crate::protocol::amqp091::message::{header, integer, text_value};
use crate::protocol::amqp091::{self, Connector, Deliveries, Error, ErrorContext, ReadAhead};

/// Room for two snapshots of the largest state, and all that comes between them.
const RETENTION: i64 = 256 << 20;
const SEGMENT: i64 = 8 << 20;
const PREFETCH: u16 = 1000;
const OFFSET: &str = "x-stream-offset";
/// In an alarm nothing can be written, so this much silence shows the end of the stream.
const ALARM_SILENCE: Duration = Duration::from_secs(1);
const ANSWER_TIMEOUT: Duration = Duration::from_millis(SILENCE_TIMEOUT);
/// While a node is frozen, RabbitMQ 4.3 takes up to 14 s to begin each consumer of a stream that works.
const CONSUME_TIMEOUT: Duration = Duration::from_secs(30);

/// Where the stream is, and its secrets.
pub struct StreamAddress {
    pub broker: Connector,
    /// How many URLs the broker has.
    pub nodes: usize,
    pub name: String,
    pub secrets: Vec<String>,
}

/// Reads the stream's records.
pub struct StreamReader {
    name: String,
    sealer: Sealer,
    connection: Connection,
    read_ahead: Arc<ReadAhead>,
    subscription: Option<(Channel, Deliveries)>,
    /// The last delivery that is not acknowledged, and how many there are.
    unacked: (u64, u16),
}

/// Seals and publishes records.
pub struct StreamWriter {
    name: String,
    sealer: Sealer,
    connection: Connection,
    channel: Channel,
}

/// Both ends of a connection to the stream.
pub struct ControlStream {
    pub reader: StreamReader,
    pub writer: StreamWriter,
}

pub fn name(main_queue: &str) -> String {
    format!("{main_queue}_control")
}

fn subject(name: &str) -> String {
    format!("Could not use the stream {name}, which SharedSecret needs")
}

/// A question to a leader that is lost goes on hanging when the stream has a new one, so it is asked anew.
async fn within<T>(limit: Duration, name: &str, question: impl Future<Output = T>) -> Result<T, Error> {
    timeout(limit, question)
        .await
        .map_err(|_| Error::transient(subject(name), format!("no answer within {limit:?}")))
}

impl ControlStream {
    pub async fn connect(StreamAddress { broker, name, secrets, .. }: &StreamAddress) -> Result<Self, Error> {
        let name = name.as_str();
        let ((connection, read_ahead), subject) =
            (broker.connect_to_consume("control").await?, subject(name));
        let mut arguments = FieldTable::default();
        arguments.insert("x-queue-type".into(), text_value("stream"));
        arguments.insert("x-max-length-bytes".into(), AMQPValue::LongLongInt(RETENTION));
        arguments.insert("x-stream-max-segment-size-bytes".into(), AMQPValue::LongLongInt(SEGMENT));
        let (channel, options) = (
            amqp091::channel(&connection).await.context(&subject)?,
            QueueDeclareOptions { durable: true, ..Default::default() },
        );
        // One that someone else has made is used as it is, if it is a stream.
        let declare =
            async { channel.queue_declare(name.into(), options, arguments).await.context(&subject) };
        if let Err(refusal) = within(ANSWER_TIMEOUT, name, declare).await? {
            let look = async {
                let options = QueueDeclareOptions { passive: true, ..options };
                amqp091::channel(&connection)
                    .await?
                    .queue_declare(name.into(), options, FieldTable::default())
                    .await
            };
            within(ANSWER_TIMEOUT, name, look).await?.map_err(|_| refusal)?;
        }
        let sealer = || Sealer::new(secrets, name);
        let reader = StreamReader {
            name: name.into(),
            sealer: sealer(),
            connection,
            read_ahead,
            subscription: None,
            unacked: (0, 0),
        };
        let connection = broker.connect("control publisher").await?;
        let channel = amqp091::channel(&connection).await.context(&subject)?;
        let writer = StreamWriter { name: name.into(), sealer: sealer(), connection, channel };
        Ok(Self { reader, writer })
    }

    /// Reads as much of the stream as the state needs, up to its present end. The reader goes on from there.
    pub async fn catch_up(&mut self, needs_snapshot: bool) -> Result<CatchUp, Error> {
        self.reader.subscribe(text_value("last")).await?;
        let hello = Record::new(fastrand::u64(..), 1, -1, RecordBody::Hello { needs_snapshot });
        self.writer.publish(&hello).await?;
        let is_own =
            |_, read: &ReadRecord| read.as_ref().is_ok_and(|(record, _)| record.writer == hello.writer);
        // A stream that changes its leader can lose the hello, and the others' records would then go on for ever.
        let read = timeout(ANSWER_TIMEOUT, self.read_until(CatchUp::default(), is_own)).await;
        let Ok(read) = read else {
            return self.writer.check().and(Err(self.writer.failure(LinkFault::Silent)));
        };
        let mut read = read?;
        let (end, mut step) = (read.last.unwrap_or(0), 100);
        while !read.is_complete() {
            let (from, next) = read.again(step);
            step = step.saturating_mul(30);
            self.reader.subscribe(AMQPValue::LongLongInt(from)).await?;
            read = self.read_until(next, |offset, _| offset >= end).await?;
            // Retention has taken the rest.
            if read.first > Some(from) {
                break;
            }
        }
        Ok(read)
    }

    async fn read_until(
        &mut self,
        mut read: CatchUp,
        is_end: impl Fn(Offset, &ReadRecord) -> bool,
    ) -> Result<CatchUp, Error> {
        let mut heard = Instant::now();
        loop {
            match timeout(ALARM_SILENCE, self.reader.next()).await {
                Ok(next) => {
                    let (offset, record, _) = next?;
                    let is_last = is_end(offset, &record);
                    read.push(offset, record);
                    self.reader.acknowledge(PREFETCH / 4).await?;
                    if is_last {
                        return Ok(read);
                    }
                    heard = Instant::now();
                }
                Err(_) if self.writer.is_blocked() => return Ok(read),
                Err(_) if heard.elapsed() >= ANSWER_TIMEOUT => {
                    return Err(self.writer.failure(LinkFault::Silent));
                }
                Err(_) => self.writer.check()?,
            }
        }
    }

    pub async fn close(mut self) {
        self.reader.subscription.take();
        tokio::join!(amqp091::close(&self.writer.connection), amqp091::close(&self.reader.connection));
    }
}

impl StreamReader {
    async fn subscribe(&mut self, from: AMQPValue) -> Result<(), Error> {
        within(CONSUME_TIMEOUT, &self.name.clone(), self.begin_consumer(from)).await?
    }

    async fn begin_consumer(&mut self, from: AMQPValue) -> Result<(), Error> {
        let subject = subject(&self.name);
        if let Some((old, deliveries)) = self.subscription.take() {
            drop(deliveries);
            old.close(200, "OK".into()).await.context(&subject)?;
        }
        let channel = amqp091::channel(&self.connection).await.context(&subject)?;
        channel.basic_qos(PREFETCH, Default::default()).await.context(&subject)?;
        let mut arguments = FieldTable::default();
        arguments.insert(OFFSET.into(), from);
        let consumer = amqp091::begin_consumer(&channel, &self.name, "", arguments).await;
        (self.subscription, self.unacked) =
            (Some((channel, self.read_ahead.pace(consumer.context(&subject)?))), (0, 0));
        Ok(())
    }

    /// The next record, with its offset and its size. Safe to cancel.
    pub async fn next(&mut self) -> Result<(Offset, ReadRecord, usize), Error> {
        let next = async { self.subscription.as_mut()?.1.next().await }.await;
        let mut delivery =
            next.ok_or_else(amqp091::cancelled)?.map_err(|error| Error::new(subject(&self.name), &error))?;
        self.unacked = (delivery.delivery_tag, self.unacked.1 + 1);
        let offset = header(&delivery.properties, OFFSET).and_then(integer);
        let offset =
            offset.ok_or_else(|| Error::permanent(subject(&self.name), "it is a queue, and no stream"))?;
        let size = delivery.data.len();
        let record = self.sealer.open(&mut delivery.data).and_then(|(text, is_under_first)| {
            Ok((serde_json::from_slice(text).map_err(|_| SealError::Damaged)?, is_under_first))
        });
        Ok((offset, record, size))
    }

    /// A question whose answer shows that this connection works. It is asked in an alarm too.
    pub fn probe(&self) -> impl AsyncFn() -> Result<(), Error> + use<> {
        let (channel, subject) =
            (self.subscription.as_ref().map(|(channel, _)| channel.clone()), subject(&self.name));
        async move || {
            let channel = channel.as_ref().ok_or_else(amqp091::cancelled)?;
            channel.basic_qos(PREFETCH, Default::default()).await.context(&subject)
        }
    }

    /// Lets the broker send more, if so many have been read.
    pub async fn acknowledge(&mut self, least: u16) -> Result<(), Error> {
        let Some((channel, _)) = self.subscription.as_ref().filter(|_| self.unacked.1 >= least) else {
            return Ok(());
        };
        let (tag, _) = std::mem::take(&mut self.unacked);
        channel.basic_ack(tag, BasicAckOptions { multiple: true }).await.context(&subject(&self.name))
    }
}

impl StreamWriter {
    pub async fn publish(&self, record: &Record) -> Result<(), Error> {
        let is_hello = matches!(record.body, RecordBody::Hello { .. });
        let sealed = serde_json::to_vec(record).ok().and_then(|text| self.sealer.seal(text, is_hello).ok());
        let sealed = sealed.ok_or_else(|| self.failure("a record could not be sealed"))?;
        let (name, properties) =
            (self.name.as_str().into(), BasicProperties::default().with_delivery_mode(2));
        let sent = self.channel.basic_publish("".into(), name, Default::default(), &sealed, properties);
        sent.await.map(drop).map_err(|error| Error::new(subject(&self.name), &error))
    }

    pub fn failure(&self, cause: impl ToString) -> Error {
        Error::transient(subject(&self.name), cause.to_string())
    }

    /// Whether an alarm keeps every copy from writing.
    pub fn is_blocked(&self) -> bool {
        self.connection.status().blocked() && self.connection.status().connected()
    }

    pub fn check(&self) -> Result<(), Error> {
        match self.channel.status().connected() {
            true => Ok(()),
            false => {
                Err(self
                    .failure("the channel has closed. The broker user must be able to write to amq.default"))
            }
        }
    }
}
