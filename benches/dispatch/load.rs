//! Publishers that are light enough to share two cores with what they measure. Each sends one
//! envelope so many times, and returns once all are acknowledged. Also the bare consumers' parts.

use fe2o3_amqp::types::primitives::Binary;
use fe2o3_amqp::{Connection, Sender, Session};
use futures_util::StreamExt;
use futures_util::future::join_all;
use futures_util::stream::{self, FuturesOrdered};
use lapin::BasicProperties;
use rumqttc::{Publish, QoS};
use tokio::io::{AsyncReadExt, AsyncWriteExt, BufReader};
use tokio::net::TcpStream;

use crate::support::client;
use crate::support::mosquitto::MQTT_CONNECT;
use crate::support::rig::Rig;

/// Unacknowledged messages at most.
const WINDOW: usize = 1000;
const HTTP_CONNECTIONS: usize = 250;

/// On the calling thread, so that the receiver has its own.
pub fn run<T>(work: impl Future<Output = T>) -> T {
    tokio::runtime::Builder::new_current_thread().enable_all().build().unwrap().block_on(work)
}

async fn connect(port: u16) -> TcpStream {
    let stream = TcpStream::connect(("127.0.0.1", port)).await.unwrap();
    stream.set_nodelay(true).unwrap();
    stream
}

pub async fn http(port: u16, envelope: &[u8], count: usize, list: usize) {
    let body = if list == 1 {
        envelope.to_vec()
    } else {
        [b"[", &vec![envelope; list].join(&b',')[..], b"]"].concat()
    };
    let head =
        format!("POST /api/v1/jobs HTTP/1.1\r\nHost: localhost\r\nContent-Length: {}\r\n\r\n", body.len());
    let (request, left) = ([head.as_bytes(), &body].concat(), std::cell::Cell::new(count / list));
    // With more bytes on offer at once, the last caller would wait so long that it is told to come back.
    let connections = HTTP_CONNECTIONS.min(WINDOW / list).min((128 << 20) / request.len());
    let callers = (0..connections).map(async |_| {
        let (mut stream, mut answer) = (connect(port).await, Vec::with_capacity(1024));
        while left.replace(left.get().saturating_sub(1)) > 0 {
            stream.write_all(&request).await.unwrap();
            answer.clear();
            while !answer.ends_with(b"}\n") {
                assert!(stream.read_buf(&mut answer).await.unwrap() > 0);
            }
            assert!(answer.starts_with(b"HTTP/1.1 202"), "{}", String::from_utf8_lossy(&answer));
        }
    });
    join_all(callers).await;
}

pub async fn mqtt(port: u16, envelope: &[u8], count: usize) {
    const STEP: usize = 100;
    let mut stream = BufReader::new(connect(port).await);
    stream.write_all(MQTT_CONNECT).await.unwrap();
    assert_eq!(stream.read_u32().await.unwrap(), 0x2002_0000);
    let mut publish = Publish::new("hooks/a", QoS::AtLeastOnce, envelope);
    for first in (0..count + WINDOW).step_by(STEP) {
        for _ in first.saturating_sub(WINDOW)..(first + STEP).saturating_sub(WINDOW) {
            assert_eq!(stream.read_u32().await.unwrap() >> 16, 0x4002);
        }
        let mut packets = bytes::BytesMut::new();
        for number in first..count.min(first + STEP) {
            publish.pkid = (number % 60_000) as u16 + 1;
            publish.write(&mut packets).unwrap();
        }
        stream.write_all(&packets).await.unwrap();
    }
}

pub async fn amqp10(port: u16, envelope: &[u8], count: usize) {
    // fe2o3-amqp writes each frame by itself, so the kernel is left to gather them.
    let stream = TcpStream::connect(("127.0.0.1", port)).await.unwrap();
    let mut connection = Connection::builder().container_id("load").open_with_stream(stream).await.unwrap();
    let mut session = Session::begin(&mut connection).await.unwrap();
    let mut sender = Sender::attach(&mut session, "load", "jobs").await.unwrap();
    let mut unsettled = FuturesOrdered::new();
    for number in 0..count + WINDOW {
        if number < count {
            unsettled.push_back(sender.send_batchable(Binary::from(envelope)).await.unwrap());
        }
        if number >= WINDOW {
            assert!(unsettled.next().await.unwrap().unwrap().is_accepted());
        }
    }
}

pub async fn amqp091(url: &str, queue: &str, envelope: &[u8], count: usize) {
    let connection = client::connect(url).await;
    let channel = connection.create_channel().await.unwrap();
    channel.confirm_select(Default::default()).await.unwrap();
    let sends = stream::iter(0..count).map(async |_| {
        let properties = BasicProperties::default().with_delivery_mode(2);
        let confirm =
            channel.basic_publish("".into(), queue.into(), Default::default(), envelope, properties);
        assert!(confirm.await.unwrap().await.unwrap().is_ack());
    });
    sends.buffer_unordered(WINDOW).collect::<()>().await;
}

/// With Harepost's prefetch count.
pub async fn consume(rig: &Rig) -> (lapin::Connection, lapin::Channel, lapin::Consumer) {
    let connection = client::connect(&rig.url).await;
    let channel = connection.create_channel().await.unwrap();
    channel.basic_qos(WINDOW as u16, Default::default()).await.unwrap();
    let consumer =
        channel.basic_consume(rig.name.as_str().into(), "".into(), Default::default(), Default::default());
    let consumer = consumer.await.unwrap();
    (connection, channel, consumer)
}

pub async fn acknowledge_hundredth(channel: &lapin::Channel, tag: u64) {
    if tag.is_multiple_of(100) {
        channel.basic_ack(tag, lapin::options::BasicAckOptions { multiple: true }).await.unwrap();
    }
}

pub async fn http_sender(
    url: &str,
) -> hyper::client::conn::http1::SendRequest<http_body_util::Full<bytes::Bytes>> {
    let stream = connect(url.parse::<http::Uri>().unwrap().port_u16().unwrap()).await;
    let (sender, driver) =
        hyper::client::conn::http1::handshake(hyper_util::rt::TokioIo::new(stream)).await.unwrap();
    tokio::spawn(driver);
    sender
}
