//! Each way in from end to end, beside a publisher and a consumer that do nothing else.

use std::net::SocketAddr;
use std::time::{Duration, Instant};

use futures_util::StreamExt;
use serde_json::json;
use tokio::io::{AsyncReadExt, AsyncWriteExt};

use crate::meter::{Counter, Sample, compare, job, peak_mib};
use crate::support::broker::Broker;
use crate::support::http::Caller;
use crate::support::mosquitto::{MQTT_CONNECT, Mosquitto};
use crate::support::process::Process;
use crate::support::receiver::Scheme;
use crate::support::rig::Rig;
use crate::{Options, load, speed};

const API: &str = "[Api]\nListen = 127.0.0.1:{port}";
const MQTT: &str = "[Source \"s\"]\nProtocol = mqtt\nListen = 127.0.0.1:{port}";

#[derive(Clone, Copy, PartialEq)]
enum Way {
    Bare,
    MainQueue,
    /// With so many jobs in each request.
    Http(usize),
    MqttListener,
    Amqp10Listener,
    MqttSubscriber,
    Amqp10Link,
    Amqp091Source,
}

pub fn run(broker: &Broker, options: &Options) {
    let on_rabbit = [
        ("bare pass-through", Way::Bare),
        ("main queue", Way::MainQueue),
        ("HTTP", Way::Http(1)),
        ("HTTP, lists of 100", Way::Http(100)),
        ("MQTT listener", Way::MqttListener),
        ("AMQP 1.0 listener", Way::Amqp10Listener),
        ("MQTT subscriber", Way::MqttSubscriber),
        ("AMQP 1.0 link", Way::Amqp10Link),
        ("AMQP 0-9-1 source", Way::Amqp091Source),
    ];
    let on_embedded = [("embedded, HTTP", Way::Http(1)), ("embedded, MQTT listener", Way::MqttListener)];
    let rows = [
        on_rabbit.map(|(name, way)| (name, (way, false))).as_slice(),
        &on_embedded.map(|(name, way)| (name, (way, true))),
    ]
    .concat();
    compare("ingress", options, options.jobs / 2, &rows, |(way, is_embedded), count| {
        let rig = if is_embedded { Rig::embedded("") } else { Rig::on(broker, "") };
        let sample = measure(&rig, way, count);
        if !is_embedded {
            rig.ok("queues delete --force conf");
        }
        sample
    });
}

fn measure(rig: &Rig, way: Way, count: usize) -> Sample {
    let mosquitto = (way == Way::MqttSubscriber).then(Mosquitto::started);
    let (port, url) = (mosquitto.as_ref().map_or(rig.port, |broker| broker.port), &rig.url);
    let source = |keys: &str| format!("[Source \"s\"]\nAllow = loopback\nProtocol = {keys}");
    let config = match way {
        Way::Bare | Way::MainQueue => String::new(),
        Way::Http(_) => API.into(),
        Way::MqttListener => MQTT.into(),
        Way::Amqp10Listener => MQTT.replace("mqtt", "amqp10"),
        Way::MqttSubscriber => {
            source(&format!("mqtt\nUrl = mqtt://127.0.0.1:{port}\nTopic = hooks/#\nVersion = 5"))
        }
        Way::Amqp10Link => source(&format!("amqp10\nUrl = {url}\nAddress = /queues/{{name}}_in")),
        Way::Amqp091Source => source("amqp091\nQueue = {name}_in"),
    };
    rig.configure(&format!("Type = classic\n{config}"));
    rig.create_queues();
    let queue = rig.queue(if config.contains("_in") { "_in" } else { "" });
    if queue != rig.name {
        rig.client.declare(&queue, &[]).unwrap();
    }
    let counter = Counter::start(Scheme::Http);
    let envelope = job(&counter.url).0;
    let publish = || match way {
        Way::Http(list) => load::run(load::http(port, &envelope, count, list)),
        Way::MqttListener | Way::MqttSubscriber => load::run(load::mqtt(port, &envelope, count)),
        Way::Amqp10Listener => load::run(load::amqp10(port, &envelope, count)),
        _ => load::run(load::amqp091(url, &queue, &envelope, count)),
    };
    if way == Way::Bare {
        return std::thread::scope(|scope| {
            scope.spawn(publish);
            speed::bare(rig, count, None)
        });
    }
    let service = rig.start();
    if config.contains("Allow") {
        rig.wait_for_log("is subscribed", 1);
    }
    let began = Instant::now();
    publish();
    Sample::of(&service, count, counter.wait_for(count)[count - 1] - began)
}

/// 50,000 connections, or as many as the limit on open files allows.
pub fn idle() {
    let files = rustix::process::getrlimit(rustix::process::Resource::Nofile).current.unwrap_or(u64::MAX);
    let count = (files - 1000).min(50_000) as usize;
    let rig = Rig::embedded(&format!("{MQTT}\nMaxConnections = 50000"));
    let (service, server) = (rig.start(), SocketAddr::from(([127, 0, 0, 1], rig.port)));
    let at_start = peak_mib(&service);
    let device = async |number: usize| {
        // One address has too few ports.
        let socket = tokio::net::TcpSocket::new_v4().unwrap();
        socket.bind(([127, 0, 0, 1 + (number % 8) as u8], 0).into()).unwrap();
        let mut stream = socket.connect(server).await.unwrap();
        stream.write_all(MQTT_CONNECT).await.and(stream.read_u32().await).unwrap();
        stream.into_std().unwrap()
    };
    let _devices: Vec<_> = load::run(futures_util::stream::iter(0..count).then(device).collect());
    let peak = peak_mib(&service);
    println!(
        "idle: {count} MQTT connections: peak {peak:.1} MiB, or {:.2} KiB more for each",
        (peak - at_start) * 1024.0 / count as f64
    );
}

/// The embedded store with a million jobs waiting, beside an empty one.
pub fn backlog(options: &Options) {
    let full = Rig::embedded(API);
    let service = full.start();
    let waiting = json!({"url": full.receiver.url("/"), "body": "x".repeat(256), "deliver_after": "90m"});
    load::run(load::http(full.port, waiting.to_string().as_bytes(), 1_000_000, 100));
    Caller::to(full.port).post(&full.job("/"));
    full.receiver.wait_for(1);
    println!("backlog: taking in 1,000,000 jobs: peak {:.1} MiB", peak_mib(&service));
    drop(service);

    let began = Instant::now();
    let service = Process::spawn(full.command().arg("conf"));
    Caller::to(full.port).post(&full.job("/"));
    full.receiver.wait_for(2);
    println!(
        "backlog: a new job was delivered {:.2} s after a kill -9 and restart",
        began.elapsed().as_secs_f64()
    );
    service.stop();
    // Lets the disk finish writing.
    std::thread::sleep(Duration::from_secs(5));
    compare(
        "backlog",
        options,
        options.jobs,
        &[("empty store", false), ("1,000,000 waiting", true)],
        |is_full, count| {
            if is_full {
                measure(&full, Way::MqttListener, count)
            } else {
                measure(&Rig::embedded(""), Way::MqttListener, count)
            }
        },
    );
}
