//! Harepost as a subscriber to Mosquitto, and to RabbitMQ's MQTT plugin.

use std::io::{Read, Write};
use std::net::TcpListener;

use rumqttc::{Publish, QoS};

use crate::support::broker::{Broker, PASSWORD};
use crate::support::free_port;
use crate::support::http::Caller;
use crate::support::mosquitto::{Mosquitto, acknowledged, publish, publisher};
use crate::support::process::Process;
use crate::support::rig::Rig;

const VERSIONS: [&str; 2] = ["Version = 3.1.1", "Version = 5"];

fn source(port: u16, more: &str) -> String {
    format!(
        "[Source \"s\"]\nProtocol = mqtt\nUrl = mqtt://127.0.0.1:{port}\nTopic = hooks/#   # all\nAllow = loopback\n{more}"
    )
}

#[track_caller]
pub fn subscribed(rig: &Rig) -> Process {
    let (before, service) = (rig.logged("log", "is subscribed"), rig.start());
    rig.wait_for_log("is subscribed", before + 1);
    service
}

fn publish_all(rig: &Rig, port: u16, ids: std::ops::Range<usize>) {
    let output = publisher(port, "-q 1 -t hooks/a/b -l", &rig.job_lines(ids.clone())).finish();
    assert_eq!(acknowledged(&output).len(), ids.len());
}

#[test]
#[ignore = "needs Mosquitto"]
fn nothing_is_lost_to_downtime_kill_9_or_a_broker_restart() {
    for version in VERSIONS {
        let mut broker = Mosquitto::started();
        let rig = Rig::embedded(&source(broker.port, version));
        subscribed(&rig).stop();
        publish_all(&rig, broker.port, 0..4000);
        let killed = rig.start();
        rig.receiver.wait_for(100);
        drop(killed);
        let _service = subscribed(&rig);
        broker.stop();
        broker.start();
        publish_all(&rig, broker.port, 4000..4100);
        rig.receiver.wait_for_each(4100);
    }
}

#[test]
#[ignore = "needs Mosquitto"]
fn a_retained_message_is_sent_once_and_a_graceful_stop_repeats_nothing() {
    for version in VERSIONS {
        let broker = Mosquitto::started();
        let rig = Rig::embedded(&source(broker.port, version));
        let service = subscribed(&rig);
        publish(broker.port, "-q 1 -r -t hooks/r", rig.job_with_id(0).to_string());
        publish_all(&rig, broker.port, 1..1500);
        service.stop();
        let service = subscribed(&rig);
        publish_all(&rig, broker.port, 1500..1501);
        rig.receiver.wait_for_each(1501);
        service.stop();
        assert_eq!(rig.receiver.count(), 1501);
    }
}

#[test]
#[ignore = "needs Mosquitto"]
fn a_bad_or_huge_message_is_a_dead_letter_and_no_reconnect() {
    for version in VERSIONS {
        let broker = Mosquitto::started();
        let rig = Rig::embedded(&source(broker.port, &format!("{version}\n[Message]\nMaxSize = 1MiB")));
        let service = subscribed(&rig);
        publish(broker.port, "-q 1 -t hooks/huge", vec![b'x'; 20 << 20]);
        publish(broker.port, "-q 1 -t hooks/bad", b"\xff");
        let large = serde_json::json!({"url": rig.receiver.url("/"), "body": "x".repeat(1_000_000)});
        publish(
            broker.port,
            "-V 5 -q 1 -t hooks/large -D publish user-property Message_Id 7",
            large.to_string(),
        );
        let seen = rig.receiver.wait_for(1).remove(0);
        assert_eq!(
            (seen.body.len(), seen.header("webhook-id") == Some("7")),
            (1_000_000, version.ends_with('5'))
        );
        assert!(rig.dead(2).iter().all(|letter| letter["reason"] == "invalid"));
        service.stop();
        assert!(!rig.read("log").contains("Reconnect"));
    }
}

#[test]
#[ignore = "needs Mosquitto"]
fn it_fails_over_to_a_broker_with_tls_and_a_login() {
    let broker = Mosquitto::started();
    let secure = |password| format!("Url = mqtts://harepost:{password}@localhost:{}", broker.tls_port);
    let files = "CaFile = ca.pem\nCertFile = client.pem\nKeyFile = client.key";
    let rig =
        Rig::embedded(&source(free_port(), &format!("{}\n{}\n{files}", secure("hunter2"), secure(PASSWORD))));
    let service = subscribed(&rig);
    publish_all(&rig, broker.port, 0..1);
    rig.receiver.wait_for_each(1);
    service.stop();
    let log = rig.read("log");
    assert!(log.contains("refused the connection: NotAuthorized") && !log.contains("hunter2"), "{log}");
}

#[test]
#[ignore = "needs Mosquitto"]
fn two_copies_share_a_subscription_or_are_told_that_they_evict_each_other() {
    for version in VERSIONS {
        let broker = Mosquitto::started();
        let config = |id| {
            source(broker.port, &format!("{version}\nClientId = {id}")).replace("hooks/", "$share/g/hooks/")
        };
        let rigs = ["a", "b", "a"].map(|id| Rig::embedded(&config(id)));
        let _services = [subscribed(&rigs[0]), subscribed(&rigs[1])];
        publish_all(&rigs[0], broker.port, 0..100);
        rigs[0].receiver.wait_for_each(100);
        rigs[..2].iter().for_each(|rig| rig.wait_for_log("Http request success", 10));
        assert_eq!(rigs[0].receiver.count(), 100);
        let _twin = subscribed(&rigs[2]);
        rigs[0].wait_for_log("another client has ClientId \"a\"", 1);
    }
}

#[test]
#[ignore = "needs Mosquitto"]
fn delete_after_stops_and_leaves_the_rest_in_the_session() {
    let broker = Mosquitto::started();
    let rig = Rig::embedded(&source(broker.port, ""));
    subscribed(&rig).stop();
    publish_all(&rig, broker.port, 0..50);
    for (round, (more, total)) in
        [("DeleteAfter = 7", 7), ("DeleteAfter = queue-length\nAckMode = on-publish", 50)]
            .into_iter()
            .enumerate()
    {
        rig.configure(&source(broker.port, more));
        let service = rig.start();
        rig.wait_for_log("has taken what DeleteAfter allows", round + 1);
        rig.receiver.wait_for_each(total);
        service.stop();
        assert_eq!(rig.receiver.count(), total);
    }
    rig.configure(&source(broker.port, "AckMode = no-ack"));
    let _service = subscribed(&rig);
    publish_all(&rig, broker.port, 50..51);
    rig.receiver.wait_for_each(51);
}

#[test]
#[ignore = "needs RabbitMQ of each version, and clients"]
fn rabbitmqs_plugin_serves_as_the_broker() {
    let (rig, port) = (Rig::embedded(""), Broker::shared().mqtt_port);
    rig.configure(
        &source(port, "")
            .replace("hooks/#", "{name}/+")
            .replace("mqtt://", &format!("mqtt://harepost:{PASSWORD}@")),
    );
    subscribed(&rig).stop();
    publisher(port, &format!("-u harepost -P {PASSWORD} -q 1 -t {}/a -l", rig.name), &rig.job_lines(0..200))
        .finish();
    let _service = rig.start();
    rig.receiver.wait_for_each(200);
}

/// No broker in Debian keeps the flag on a queued message, as Aedes does, so this one is scripted.
#[test]
fn a_queued_message_with_the_retain_flag_is_taken_and_a_replayed_one_is_counted() {
    let broker = TcpListener::bind("127.0.0.1:0").unwrap();
    let rig = Rig::with_api(&source(broker.local_addr().unwrap().port(), ""));
    let _service = rig.start();
    let flagged = |id: u16| {
        let publish = Publish::new("hooks/a", QoS::AtLeastOnce, rig.job_with_id(id).to_string());
        let mut packet = bytes::BytesMut::new();
        Publish { pkid: id + 1, retain: true, ..publish }.write(&mut packet).unwrap();
        packet.to_vec()
    };
    let (mut stream, _) = broker.accept().unwrap();
    let mut wait_for = |kind: u8, answer: &[u8]| {
        let mut head = [0; 2];
        while head[0] >> 4 != kind {
            stream
                .read_exact(&mut head)
                .and_then(|()| stream.read_exact(&mut vec![0; head[1].into()]))
                .unwrap();
        }
        stream.write_all(answer).unwrap();
    };
    let (connect, subscribe) = (1, 8);
    wait_for(connect, &[&b"\x20\x02\x01\0"[..], &flagged(0), &flagged(1)].concat());
    wait_for(subscribe, &[&b"\x90\x03\0\x01\x01"[..], &flagged(2)].concat());
    rig.wait_for_log("skips a retained message", 1);
    rig.receiver.wait_for_each(2);
    assert_eq!(Caller::to(rig.port).metric("skipped_total{kind=\"retained_message\"}"), Some(1.0));

    // The next connection finds no session.
    drop(stream);
    let (mut stream, _) = broker.accept().unwrap();
    stream.write_all(b"\x20\x02\0\0").unwrap();
    rig.wait_for_log("the broker has lost the session", 1);
    assert_eq!(rig.receiver.count(), 2);
}

#[test]
#[ignore = "needs RabbitMQ of each version"]
fn what_rabbitmqs_plugin_does_not_keep_is_a_warning() {
    let broker = Broker::shared();
    let url = format!("mqtt://harepost:{PASSWORD}@127.0.0.1:{}", broker.mqtt_port);
    for (keys, warning) in [
        ("Version = 5\nTopic = {name}", "86400 seconds"),
        ("Topic = $share/a/{name}", "no shared subscriptions"),
    ] {
        let rig = Rig::with_api(&format!("[Source \"s\"]\nProtocol = mqtt\nUrl = {url}\n{keys}"));
        let _service = rig.start();
        match broker.version() {
            // It has no MQTT 5, in which alone a broker says these things.
            (3, _) => {
                rig.wait_for_log(if keys.starts_with("Version") { "cannot use" } else { "is subscribed" }, 1)
            }
            _ => assert!(rig.warning("subscription").contains(warning)),
        }
    }
}
