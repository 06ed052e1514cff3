//! Devices that publish straight to Harepost, played by Mosquitto's clients.

use std::io::{Read, Write};
use std::process::Command;

use crate::support::broker::{self, Broker};
use crate::support::mosquitto::{acknowledged, publish, publisher};
use crate::support::process::{Signal, Tool};
use crate::support::relay::Relay;
use crate::support::rig::Rig;
use crate::support::{free_port, http, until};

pub const LISTENER: &str = "[Source \"devices\"]\nProtocol = mqtt\nListen = 127.0.0.1:{port}";
const ALARMS: &str =
    "[Route \"alarms\"]\nSource = devices\nMatch = devices/+/alarm/#\nUrl = {receiver}/d/{2}?t={topic}";

#[test]
#[ignore = "needs Mosquitto"]
fn every_qos_of_both_versions_is_taken() {
    let rig = Rig::embedded(LISTENER);
    let service = rig.start();
    for (id, options) in
        ["311 -q 0", "311 -q 1", "311 -q 2 -r", "v5 -q 0", "v5 -q 1 -r", "v5 -q 2"].iter().enumerate()
    {
        let options = format!("-t t -V mqttv{}", options.trim_start_matches('v'));
        let output = publish(rig.port, &options, rig.job_with_id(id).to_string());
        assert!(!output.contains("rror"), "{output}");
    }
    rig.receiver.wait_for_each(6);
    service.stop();
    assert_eq!((rig.receiver.count(), rig.read("log").contains("closed the connection")), (6, false));
}

#[test]
#[ignore = "needs Mosquitto"]
fn a_route_makes_a_job_of_any_payload() {
    let rig = Rig::embedded(&format!(
        "{LISTENER}\nForwardHeaders = true\nAllow = public\n{ALARMS}\nMethod = PUT\nHeader = X-Key: a#b;{{2}}"
    ));
    let _service = rig.start();
    let payload: Vec<u8> = (0..300_000).map(|n| n as u8).collect();
    let properties = "-D publish content-type image/png -D publish user-property message_id 7";
    publish(rig.port, &format!("-V 5 -q 1 -t devices/é?x=@/alarm {properties}"), &payload);
    let seen = rig.receiver.job("7");
    assert_eq!(seen.head.uri, "/d/%C3%A9%3Fx%3D%40?t=devices%2F%C3%A9%3Fx%3D%40%2Falarm");
    assert!(seen.body == payload && seen.head.method == "PUT");
    let headers =
        ["content-type", "x-key", "harepost-source", "harepost-topic"].map(|name| seen.header(name).unwrap());
    assert_eq!(headers, ["image/png", "a#b;%C3%A9%3Fx%3D%40", "devices", "devices/%C3%A9?x=@/alarm"]);
    assert!(seen.header("harepost-received").unwrap().parse::<jiff::Timestamp>().is_ok());
}

#[test]
#[ignore = "needs Mosquitto"]
fn version_5_is_told_why_and_what_cannot_be_refused_is_kept() {
    let rig = Rig::embedded(&format!("{LISTENER}\n{ALARMS}\n[Message]\nMaxSize = 1KiB"));
    let service = rig.start();
    assert!(publish(rig.port, "-V 5 -q 1 -t other", "x").contains("RC:144"));
    assert!(publish(rig.port, "-V 5 -q 1 -t devices/../alarm", "x").contains("RC:153"));
    assert!(publish(rig.port, "-V 5 -q 2 -t devices/a/alarm", [0; 2000]).contains("Payload format invalid"));
    rig.dead(0);

    let envelope = rig.job("/envelope").to_string();
    assert_eq!(acknowledged(&publish(rig.port, "-q 1 -t other/b", &envelope)), [0]);
    assert_eq!(acknowledged(&publish(rig.port, "-q 1 -t devices/a/alarm", vec![0; 3_000_000])), [0]);
    let letters = rig.dead(2);
    assert_eq!(
        [&letters[0]["reason"], &letters[0]["topic"], &letters[0]["payload"]],
        ["unrouted", "other/b", &envelope]
    );
    assert!(letters[1]["error"].as_str().unwrap().ends_with("only its start is kept"));

    // The first is routed as the config now says; the cut one never is.
    rig.configure(&format!("{LISTENER}\n{}", ALARMS.replace("devices/+/alarm/#", "#")));
    service.signal(Signal::HUP);
    rig.wait_for_log("Restarting...", 1);
    rig.ok("dead replay --all --config conf");
    let seen = rig.receiver.job(letters[0]["message_id"].as_str().unwrap());
    assert_eq!((seen.head.uri.path(), &seen.body[..]), ("/d/b", envelope.as_bytes()));
    assert_eq!(rig.dead(1)[0]["error"], letters[1]["error"]);
}

#[test]
#[ignore = "needs Mosquitto"]
fn a_message_expiry_is_the_deadline() {
    let rig = Rig::embedded(LISTENER);
    let _service = rig.start();
    publish(
        rig.port,
        "-V 5 -q 1 -t t -D publish message-expiry-interval 3",
        rig.job("/post/500/0").to_string(),
    );
    assert_eq!(rig.dead(1)[0]["reason"], "expired");
}

#[test]
#[ignore = "needs Mosquitto"]
fn logins_and_client_certificates_are_checked_and_subscriptions_granted() {
    let tls = "CertFile = server.pem\nKeyFile = server.key\nClientCaFile = ca.pem";
    let rig = Rig::embedded(&format!("{LISTENER}\nUser = ann:p#1\nUser = bob:p:2\n{tls}"));
    let service = rig.start();
    let [ca, cert, key] =
        ["ca.pem", "client.pem", "client.key"].map(|name| rig.path(name).display().to_string());
    let certified = format!("--cafile {ca} --cert {cert} --key {key}");
    for (options, is_taken) in [
        (format!("{certified} -u ann -P p#1"), true),
        (format!("{certified} -u bob -P p:2 -V 5"), true),
        (format!("{certified} -u ann -P p:2"), false),
        (format!("{certified} -V 5"), false),
        (format!("--cafile {ca} -u ann -P p#1"), false),
        ("-u ann -P p#1".into(), false),
    ] {
        let output = publish(rig.port, &format!("{options} -q 1 -t t"), rig.job("/").to_string());
        assert_eq!(acknowledged(&output).len(), usize::from(is_taken), "{options}: {output}");
    }
    for version in ["311", "5"] {
        let options =
            format!("-h 127.0.0.1 -p {} {certified} -u ann -P p#1 -t t -d -E -V {version}", rig.port);
        let output = Tool::start(Command::new("mosquitto_sub").args(options.split(' ')), b"").finish();
        assert!(output.contains("Subscribed (mid: 1): 0"), "{output}");
    }
    service.stop();
    assert!(!rig.read("log").contains("p:2"));
}

#[test]
fn a_repeated_qos_2_publish_is_one_job_and_silence_ends_a_connection() {
    let rig = Rig::embedded(LISTENER);
    let (_service, mut device) = (rig.start(), http::connect(rig.port));
    let job = rig.job("/").to_string();
    let message = |first: u8| [&[first, 5 + job.len() as u8], &b"\0\x01t\0\x07"[..], job.as_bytes()].concat();
    let with_keep_alive_1 = b"\x10\x0c\0\x04MQTT\x04\x02\0\x01\0\0";
    device
        .write_all(
            &[with_keep_alive_1, &b"\xc0\0"[..], &message(0x34), &message(0x3c), b"\x62\x02\0\x07"].concat(),
        )
        .unwrap();
    let mut answers = Vec::new();
    device.read_to_end(&mut answers).unwrap();
    assert_eq!(answers, b"\x20\x02\0\0\xd0\0\x50\x02\0\x07\x50\x02\0\x07\x70\x02\0\x07");
    rig.wait_for_log("nothing was heard for 1.5s", 1);
    assert_eq!(rig.receiver.wait_for(1).len(), 1);
}

#[test]
#[ignore = "needs RabbitMQ and clients"]
fn kill_9_mid_stream_loses_no_acknowledged_message() {
    for rig in [Rig::embedded(LISTENER), Rig::new(LISTENER)] {
        let service = rig.start();
        let device = publisher(rig.port, "-q 1 -t t -l", &rig.job_lines(0..30_000));
        until("some load", || acknowledged(&device.output()).len() > 500);
        drop(service);
        let taken = acknowledged(&{ device }.output());
        assert!(taken.len() < 30_000);
        let _service = rig.start();
        rig.receiver.wait_for_ids(&taken);
    }
}

#[test]
#[ignore = "needs RabbitMQ and clients"]
fn a_device_is_not_acknowledged_while_the_store_is_away() {
    let (mut rig, port) = (Rig::new(""), free_port());
    rig.url = broker::url("harepost", port);
    rig.configure(&format!("{LISTENER}\n[Connection]\nRetryDelay = 1"));
    let relay = Relay::start(port, Broker::shared().port);
    let _service = rig.start();
    drop(relay);
    rig.wait_for_log("Broken RabbitMQ connection", 1);
    let device = publisher(rig.port, "-V 5 -q 1 -t t -l", &rig.job_lines(0..100));
    rig.wait_for_log("Senders are held back", 1);
    assert_eq!(acknowledged(&device.output()), [0; 0]);
    let _relay = Relay::start(port, Broker::shared().port);
    assert_eq!(acknowledged(&device.finish()), (0..100).collect::<Vec<_>>());
    rig.receiver.wait_for_each(100);
}
