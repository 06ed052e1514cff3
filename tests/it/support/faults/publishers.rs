//! A few clients for each way in. Each sends one job at a time, and connects anew after any failure.

use std::sync::Arc;
use std::sync::atomic::Ordering::SeqCst;
use std::sync::atomic::{AtomicBool, AtomicUsize};
use std::time::Duration;

use fe2o3_amqp::connection::ConnectionHandle;
use fe2o3_amqp::session::SessionHandle;
use fe2o3_amqp::types::primitives::Binary;
use http_body_util::BodyExt;
use hyper::client::conn::http1;
use hyper_util::rt::TokioIo;
use lapin::Confirmation;
use lapin::options::BasicPublishOptions;
use serde_json::json;
use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio::net::TcpStream;
use tokio::task::JoinSet;
use tokio::time::{MissedTickBehavior, sleep, timeout};

use super::Stage;
use super::operators::CANCEL_DELAY;
use super::stage::ORDERED;
use super::tally::{Kind, Tally, named_destination, wants_callback};
use crate::support::client::persistent;
use crate::support::mosquitto::MQTT_CONNECT;
use crate::support::{RUNTIME, broker};

const CLIENTS: usize = 4;
const PATIENCE: Duration = Duration::from_secs(5);

#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub enum Way {
    MainQueue,
    Http,
    MqttListener,
    Amqp10Listener,
    MqttSubscriber,
    Amqp10Link,
    Amqp091Source,
}

impl Way {
    /// Whether Harepost itself acknowledges the job.
    pub fn is_direct(self) -> bool {
        [Self::Http, Self::MqttListener, Self::Amqp10Listener].contains(&self)
    }
}

pub struct Publishers {
    pub ways: Vec<Way>,
    shared: Arc<Shared>,
    _tasks: JoinSet<()>,
}

struct Shared {
    tally: Arc<Tally>,
    urls: [String; 2],
    is_paused: AtomicBool,
    busy: AtomicUsize,
}

enum Client {
    Http(http1::SendRequest<String>),
    Mqtt(TcpStream),
    Amqp10(Box<(fe2o3_amqp::Sender, SessionHandle<()>, ConnectionHandle<()>)>),
    Amqp091 { channel: lapin::Channel, queue: String, _connection: Box<lapin::Connection> },
}

impl Publishers {
    pub fn start(stage: &Stage, tally: &Arc<Tally>, per_second: u32) -> Self {
        let (urls, tally, entrances) = (stage.receivers.urls.clone(), Arc::clone(tally), stage.entrances());
        let shared = Arc::new(Shared { tally, urls, is_paused: false.into(), busy: 0.into() });
        let pace = Duration::from_secs((CLIENTS * entrances.len()) as u64) / per_second;
        let mut tasks = JoinSet::new();
        for (way, ports, queue) in &entrances {
            for first in 0..CLIENTS {
                let mut ports = ports.clone();
                let turn = first % ports.len();
                ports.rotate_left(turn);
                tasks.spawn_on(
                    Arc::clone(&shared).publish(*way, ports, queue.clone(), pace),
                    RUNTIME.handle(),
                );
            }
        }
        Self { ways: entrances.into_iter().map(|(way, ..)| way).collect(), shared, _tasks: tasks }
    }

    pub fn pause(&self, is_paused: bool) {
        self.shared.is_paused.store(is_paused, SeqCst);
    }

    pub fn are_idle(&self) -> bool {
        self.shared.busy.load(SeqCst) == 0
    }
}

impl Shared {
    async fn publish(self: Arc<Self>, way: Way, ports: Vec<u16>, queue: String, pace: Duration) {
        let mut turns = tokio::time::interval(pace);
        turns.set_missed_tick_behavior(MissedTickBehavior::Skip);
        let (key, mut last_with_key) = (fastrand::u64(..).to_string(), None);
        for &port in ports.iter().cycle() {
            let mut client = timeout(PATIENCE, Client::connect(way, port, &queue)).await.ok().flatten();
            while let Some(connected) = &mut client {
                turns.tick().await;
                if self.is_paused.load(SeqCst) {
                    continue;
                }
                self.busy.fetch_add(1, SeqCst);
                let (number, kind) = self.tally.add(way);
                let delay = match kind {
                    Kind::Delayed => 1.8,
                    Kind::ToCancel => CANCEL_DELAY.as_secs_f64(),
                    _ => 0.0,
                };
                let callback =
                    wants_callback(number, kind).then(|| format!("{}callback", self.urls[number / 10 % 2]));
                let mut job = json!({"callback_url": callback, "message_id": number, "body": "x".repeat(256), "deliver_after": delay});
                let has_key = self.tally.give_key(number, last_with_key);
                match named_destination(number) {
                    _ if has_key => {
                        (job["destination"], job["ordering_key"]) = (ORDERED.into(), key.as_str().into())
                    }
                    Some(name) => job["destination"] = name.into(),
                    None => job["url"] = self.urls[number % 2].as_str().into(),
                }
                match timeout(PATIENCE, connected.send(job.to_string())).await {
                    Ok(Some(true)) => {
                        self.tally.acknowledge(number);
                        last_with_key = if has_key { Some(number) } else { last_with_key };
                    }
                    _ => client = None,
                }
                self.busy.fetch_sub(1, SeqCst);
            }
            sleep(Duration::from_millis(100)).await;
        }
    }
}

impl Client {
    async fn connect(way: Way, port: u16, queue: &str) -> Option<Self> {
        if !queue.is_empty() {
            let url = broker::url("harepost", port);
            let connection =
                lapin::Connection::connect(url.trim_end_matches('/'), Default::default()).await.ok()?;
            let channel = connection.create_channel().await.ok()?;
            channel.confirm_select(Default::default()).await.ok()?;
            return Some(Self::Amqp091 { channel, queue: queue.into(), _connection: connection.into() });
        }
        let mut stream = TcpStream::connect(("127.0.0.1", port)).await.ok()?;
        stream.set_nodelay(true).ok()?;
        match way {
            Way::Http => {
                let (sender, connection) = http1::handshake(TokioIo::new(stream)).await.ok()?;
                tokio::spawn(connection);
                Some(Self::Http(sender))
            }
            Way::Amqp10Listener => {
                let builder = fe2o3_amqp::Connection::builder().container_id("faults");
                let mut connection = builder.open_with_stream(stream).await.ok()?;
                let mut session = fe2o3_amqp::Session::begin(&mut connection).await.ok()?;
                let sender = fe2o3_amqp::Sender::attach(&mut session, "faults", "jobs").await.ok()?;
                Some(Self::Amqp10(Box::new((sender, session, connection))))
            }
            _ => {
                stream.write_all(MQTT_CONNECT).await.ok()?;
                (stream.read_u32().await.ok()? == 0x2002_0000).then_some(Self::Mqtt(stream))
            }
        }
    }

    /// Whether it was acknowledged.
    async fn send(&mut self, job: String) -> Option<bool> {
        match self {
            Self::Http(sender) => {
                let request =
                    http::Request::post("/api/v1/jobs").header("host", "localhost").body(job).ok()?;
                sender.ready().await.ok()?;
                let (head, body) = sender.send_request(request).await.ok()?.into_parts();
                body.collect().await.ok().map(|_| head.status == 202)
            }
            Self::Mqtt(stream) => {
                let (mut packet, publish) = (
                    bytes::BytesMut::new(),
                    rumqttc::Publish::new("hooks/a", rumqttc::QoS::AtLeastOnce, job),
                );
                rumqttc::Publish { pkid: 1, ..publish }.write(&mut packet).ok()?;
                stream.write_all(&packet).await.ok()?;
                Some(stream.read_u32().await.ok()? == 0x4002_0001)
            }
            Self::Amqp10(link) => Some(link.0.send(Binary::from(job.into_bytes())).await.ok()?.is_accepted()),
            Self::Amqp091 { channel, queue, .. } => {
                let options = BasicPublishOptions { mandatory: true, immediate: false };
                let confirm = channel.basic_publish(
                    "".into(),
                    queue.as_str().into(),
                    options,
                    job.as_bytes(),
                    persistent(&[]),
                );
                Some(matches!(confirm.await.ok()?.await.ok()?, Confirmation::Ack(None)))
            }
        }
    }
}
