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

use super::catch_up::{CatchUp, ReadRecord};
use super::record::{Offset, Record, RecordBody};
use super::seal::{SealError, Sealer};
use crate::protocol::amqp091::message::{header, integer, text_value};
use crate::protocol::amqp091::{self, Connector, Deliveries, Error, ErrorContext, ReadAhead};

/// Room for two snapshots of the largest state, and all that comes between them.
const RETENTION: i64 = 256 << 20;
const SEGMENT: i64 = 8 << 20;
const PREFETCH: u16 = 1000;
const OFFSET: &str = "x-stream-offset";
pub const SILENCE_TIMEOUT: Duration = Duration::from_secs(10);
/// In an alarm nothing can be written, so this much silence shows the end of the stream.
const ALARM_SILENCE: Duration = Duration::from_secs(1);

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

/// Numbers and seals one copy's records.
pub struct StreamWriter {
    pub id: u64,
    /// That of its last record.
    pub number: u64,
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

impl ControlStream {
    pub async fn connect(broker: &Connector, name: &str, secrets: &[String]) -> Result<Self, Error> {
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
        if let Err(refusal) = channel.queue_declare(name.into(), options, arguments).await.context(&subject) {
            let (channel, look) =
                (amqp091::channel(&connection).await, QueueDeclareOptions { passive: true, ..options });
            channel
                .context(&subject)?
                .queue_declare(name.into(), look, FieldTable::default())
                .await
                .map_err(|_| refusal)?;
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
        let writer = StreamWriter {
            id: fastrand::u64(..),
            number: 0,
            name: name.into(),
            sealer: sealer(),
            connection,
            channel,
        };
        Ok(Self { reader, writer })
    }

    /// Reads as much of the stream as the state needs, up to its present end. The reader goes on from there.
    pub async fn catch_up(&mut self, needs_snapshot: bool) -> Result<CatchUp, Error> {
        self.reader.subscribe(text_value("last")).await?;
        let hello = self.writer.seal(-1, 0, RecordBody::Hello { needs_snapshot })?;
        self.writer.publisher()(hello).await?;
        let own = (self.writer.id, self.writer.number);
        let is_own = |_, read: &ReadRecord| {
            read.as_ref().is_ok_and(|(record, _)| (record.writer, record.number) == own)
        };
        let mut read = self.read_until(is_own).await?;
        let (end, mut step) = (read.last.unwrap_or(0), 100);
        while !read.is_complete() {
            let first = read.first.unwrap_or(0);
            let from = read.base.filter(|&base| base < first).unwrap_or(first - step).max(0);
            step = step.saturating_mul(30);
            self.reader.subscribe(AMQPValue::LongLongInt(from)).await?;
            read = self.read_until(|offset, _| offset >= end).await?;
            // Retention has taken the rest.
            if read.first > Some(from) {
                break;
            }
        }
        Ok(read)
    }

    async fn read_until(&mut self, is_end: impl Fn(Offset, &ReadRecord) -> bool) -> Result<CatchUp, Error> {
        let (mut read, mut heard) = (CatchUp::default(), Instant::now());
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
                Err(_) => self.writer.check(heard.elapsed())?,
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
        let subject = subject(&self.name);
        if let Some((old, deliveries)) = self.subscription.take() {
            drop(deliveries);
            old.close(200, "OK".into()).await.context(&subject)?;
        }
        let channel = amqp091::channel(&self.connection).await.context(&subject)?;
        channel.basic_qos(PREFETCH, Default::default()).await.context(&subject)?;
        let mut arguments = FieldTable::default();
        arguments.insert(OFFSET.into(), from);
        let consumer =
            channel.basic_consume(self.name.as_str().into(), "".into(), Default::default(), arguments).await;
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
    pub fn seal(&mut self, seen: Offset, base: Offset, body: RecordBody) -> Result<Vec<u8>, Error> {
        self.number += 1;
        let is_hello = matches!(body, RecordBody::Hello { .. });
        let text =
            serde_json::to_vec(&Record { writer: self.id, number: self.number, seen, base, body }).ok();
        let sealed = text.and_then(|text| self.sealer.seal(text, is_hello).ok());
        sealed.ok_or_else(|| Error::transient(subject(&self.name), "a record could not be sealed"))
    }

    pub fn publisher(&self) -> impl AsyncFn(Vec<u8>) -> Result<(), Error> + use<> {
        let (channel, name) = (self.channel.clone(), self.name.clone());
        async move |record| {
            let properties = BasicProperties::default().with_delivery_mode(2);
            let sent = channel.basic_publish(
                "".into(),
                name.as_str().into(),
                Default::default(),
                &record,
                properties,
            );
            sent.await.map(drop).context(&subject(&name))
        }
    }

    /// Whether an alarm keeps every copy from writing.
    pub fn is_blocked(&self) -> bool {
        self.connection.status().blocked() && self.connection.status().connected()
    }

    /// Fails if what was written so long ago is not going to come back.
    pub fn check(&self, waited: Duration) -> Result<(), Error> {
        if !self.channel.status().connected() {
            return Err(Error::transient(
                subject(&self.name),
                "the channel has closed. The broker user must be able to write to amq.default",
            ));
        }
        if waited > SILENCE_TIMEOUT {
            return Err(Error::transient(
                subject(&self.name),
                format!("no answer within {SILENCE_TIMEOUT:?}"),
            ));
        }
        Ok(())
    }
}
