//! Peak memory under large jobs, with the default settings, by each kind of way in.

use std::time::Duration;

use serde_json::json;

use crate::meter::{Counter, peak_mib};
use crate::support::broker::Broker;
use crate::support::http::Caller;
use crate::support::rig::Rig;
use crate::{Options, load};

const MOST_MIB: f64 = 200.0;
/// KiB in a body, and how many jobs. The last is just under `MaxSize`, once it is escaped.
const LOADS: [(usize, usize); 3] = [(64, 2000), (512, 1200), (7900, 100)];
const SUBSCRIBERS: usize = 20;

#[derive(Clone, Copy, PartialEq)]
enum Way {
    MainQueue,
    /// Each job goes through a wait queue.
    MainQueueDelayed,
    Amqp091Source,
    Http,
    MqttListener,
    Amqp10Listener,
    Hub,
}

pub fn run(broker: &Broker, options: &Options) {
    let rows = [
        ("main queue", Way::MainQueue),
        ("main queue, delayed", Way::MainQueueDelayed),
        ("AMQP 0-9-1 source", Way::Amqp091Source),
        ("HTTP", Way::Http),
        ("MQTT listener", Way::MqttListener),
        ("AMQP 1.0 listener", Way::Amqp10Listener),
        ("hub", Way::Hub),
    ];
    println!("large: peak MiB for bodies of {:?} KiB", LOADS.map(|(kib, _)| kib));
    let mut highest: f64 = 0.0;
    for is_embedded in [false, true] {
        for (name, way) in rows {
            let name = if is_embedded { format!("embedded, {name}") } else { name.to_owned() };
            let has_no_queue = is_embedded && matches!(way, Way::MainQueue | Way::MainQueueDelayed);
            if has_no_queue || !(options.only.is_empty() || options.only.contains(&name)) {
                continue;
            }
            let peaks = LOADS.map(|(kib, count)| measure(broker, is_embedded, way, kib << 10, count));
            println!("{name:30}{peaks:>6.0?}");
            highest = peaks.into_iter().fold(highest, f64::max);
        }
    }
    assert!(highest < MOST_MIB, "{highest:.0} MiB");
}

fn measure(broker: &Broker, is_embedded: bool, way: Way, size: usize, count: usize) -> f64 {
    let (on_broker, counter) = (Rig::on(broker, ""), Counter::answering_after(Duration::from_millis(200)));
    let embedded = is_embedded.then(|| Rig::embedded(""));
    let (rig, url) = (embedded.as_ref().unwrap_or(&on_broker), broker.url());
    rig.configure(&match way {
        Way::MainQueue | Way::MainQueueDelayed => String::new(),
        Way::Amqp091Source => {
            format!("[Source \"s\"]\nProtocol = amqp091\nUrl = {url}\nQueue = {{name}}_in\nAllow = loopback")
        }
        Way::Http => "[Api]\nListen = 127.0.0.1:{port}".into(),
        Way::MqttListener => "[Source \"s\"]\nProtocol = mqtt\nListen = 127.0.0.1:{port}".into(),
        Way::Amqp10Listener => "[Source \"s\"]\nProtocol = amqp10\nListen = 127.0.0.1:{port}".into(),
        Way::Hub => "[Api]\nListen = 127.0.0.1:{port}\n[Hub]\nManifest = services.json".into(),
    });
    let subscriber =
        |number| json!({"name": format!("s{number}"), "subscribes": ["e"], "endpoints": counter.url});
    let services: Vec<_> =
        (0..SUBSCRIBERS).map(subscriber).chain([json!({"name": "p", "publishes": ["e"]})]).collect();
    std::fs::write(rig.path("services.json"), json!({"services": services}).to_string()).unwrap();

    // The line ends are escaped in the envelope, so the body is a copy and no part of it.
    let body = format!("{}\n", "x".repeat(127)).repeat(size / 128);
    let delay = (way == Way::MainQueueDelayed).then_some(3);
    let envelope = json!({"url": counter.url, "body": body, "deliver_after": delay}).to_string().into_bytes();
    let queue = rig.queue(if way == Way::Amqp091Source { "_in" } else { "" });
    match way {
        Way::MainQueue | Way::MainQueueDelayed => rig.create_queues(),
        Way::Amqp091Source => on_broker.client.declare(&queue, &[]).unwrap(),
        _ => {}
    }
    if matches!(way, Way::MainQueue | Way::MainQueueDelayed | Way::Amqp091Source) {
        load::run(load::amqp091(&url, &queue, &envelope, count));
    }
    let service = rig.start();
    match way {
        Way::Http => load::run(load::http(rig.port, &envelope, count, 1)),
        Way::MqttListener => load::run(load::mqtt(rig.port, &envelope, count)),
        Way::Amqp10Listener => load::run(load::amqp10(rig.port, &envelope, count)),
        Way::Hub => post_events(rig.port, &body, count / SUBSCRIBERS),
        _ => {}
    }
    counter.wait_for(count);
    let peak = peak_mib(&service);
    service.stop();
    on_broker.ok("queues delete --force conf");
    peak
}

/// All at once.
fn post_events(port: u16, content: &str, count: usize) {
    let event = json!({"message_type": "e", "content": content});
    let post = || {
        let answer = Caller::to(port).send("POST /api/v1/messages", &event);
        assert_eq!(answer.status, 200, "{}", answer.body);
    };
    std::thread::scope(|scope| (0..count).for_each(|_| drop(scope.spawn(post))));
}
