//! Who a device is, what it may publish, and what its coming and going makes.

use std::io::{Read, Write};
use std::net::TcpStream;
use std::process::Command;
use std::time::{Duration, Instant};

use rumqttc::{Connect, LastWill, QoS};
use serde_json::{Value, json};

use crate::http_api::API;
use crate::support::http::{self, Caller};
use crate::support::mosquitto::publish;
use crate::support::peers::{Peer, ROOT, script};
use crate::support::process::Signal;
use crate::support::receiver::Receiver;
use crate::support::rig::Rig;
use crate::support::{free_port, pki, until};

fn mosquitto_passwd(rig: &Rig, arguments: &str) {
    let status =
        Command::new("mosquitto_passwd").args(arguments.split(' ')).current_dir(rig.path("")).status();
    assert!(status.unwrap().success());
}

/// With the API, and a listener on the port that is given with it.
fn with_listener(protocol: &str, keys: &str) -> (Rig, u16) {
    let port = free_port();
    let source = format!(
        "[Source \"d\"]\nProtocol = {protocol}\nListen = 127.0.0.1:{port}\nForwardHeaders = true\n{keys}"
    );
    (
        Rig::embedded(&format!("{API}\n{source}\n[Route \"r\"]\nSource = d\nUrl = {{receiver}}/{{topic}}")),
        port,
    )
}

/// Gives the connection, and the code of its CONNACK. The password is `secret`.
fn connect(port: u16, user: &str, will: Option<(&str, &str)>) -> (TcpStream, u8) {
    let (mut connect, mut packet, mut answer) =
        (Connect::new(format!("{user}-1")), bytes::BytesMut::new(), [0; 4]);
    connect.set_login(user, "secret").keep_alive = 600;
    connect.last_will = will.map(|(topic, payload)| LastWill::new(topic, payload, QoS::AtLeastOnce, false));
    connect.write(&mut packet).unwrap();
    let mut stream = http::connect(port);
    stream.write_all(&packet).and_then(|()| stream.read_exact(&mut answer)).unwrap();
    (stream, answer[3])
}

fn is_open(stream: &mut TcpStream) -> bool {
    stream.write_all(b"\xc0\0").and_then(|()| stream.read_exact(&mut [0; 2])).is_ok()
}

fn skipped(rig: &Rig, kind: &str) -> f64 {
    Caller::to(rig.port).metric(&format!("skipped_total{{kind=\"{kind}\"}}")).unwrap()
}

#[test]
#[ignore = "needs clients"]
fn a_password_file_is_read_again_on_hup_and_only_a_changed_user_is_disconnected() {
    let (rig, port) = with_listener("mqtt", "PasswordFile = passwd");
    for arguments in
        ["-b -c passwd stays secret", "-H sha512 -b passwd goes secret", "-b passwd changes secret"]
    {
        mosquitto_passwd(&rig, arguments);
    }
    let service = rig.start();
    let mut devices = ["stays", "goes", "changes"].map(|user| connect(port, user, None));
    assert!(devices.iter().all(|(_, code)| *code == 0));
    let began = Instant::now();
    assert_eq!(connect(port, "new", None).1, 4);
    assert!(publish(port, "-u stays -P wrong -t a", "x").contains("Connection Refused"));
    assert!(began.elapsed() >= Duration::from_secs(2) && skipped(&rig, "login") == 2.0);

    for arguments in ["-D passwd goes", "-b passwd changes other", "-b passwd new secret"] {
        mosquitto_passwd(&rig, arguments);
    }
    service.signal(Signal::HUP);
    rig.wait_for_log("its login is no longer valid", 2);
    assert_eq!(devices.each_mut().map(|(stream, _)| is_open(stream)), [true, false, false]);
    assert_eq!(connect(port, "new", None).1, 0);

    std::fs::write(rig.path("passwd"), "stays:hunter2").unwrap();
    service.signal(Signal::HUP);
    rig.wait_for_error("Keeping the previous configuration");
    assert!(is_open(&mut devices[0].0));
    service.stop();
    assert!(!(rig.read("log") + &rig.read("err")).contains("hunter2"));
}

#[test]
#[ignore = "needs clients"]
fn an_mqtt_device_cannot_publish_as_another() {
    let (rig, port) = with_listener("mqtt", "User = a:secret\nUser = +:secret\nPublish = devices/{user}/#");
    let _service = rig.start();
    let send = |options: &str| publish(port, &format!("-q 1 -P secret -i c7 {options}"), "x");
    assert!(send("-V 5 -u a -t devices/b/temp").contains("RC:135"));
    assert!(send("-V 5 -u + -t devices/a/temp").contains("RC:135"));
    send("-V 311 -u a -t devices/b/temp");
    send("-V 311 -u a -t devices/a/temp");
    let seen = rig.receiver.wait_for(1).remove(0);
    assert_eq!(
        ["harepost-topic", "harepost-user", "harepost-client-id"].map(|name| seen.header(name).unwrap()),
        ["devices/a/temp", "a", "c7"]
    );
    assert_eq!((skipped(&rig, "not_allowed"), rig.dead(0).len()), (3.0, 0));
    rig.wait_for_error("User \"a\" may not publish to \"devices/b/temp\"");
}

#[test]
#[ignore = "needs clients"]
fn a_certificate_names_the_user_whatever_login_comes_with_it() {
    let (rig, port) = with_listener(
        "mqtt",
        "CertFile = server.pem\nKeyFile = server.key\nClientCaFile = ca.pem\nPublish = {user}",
    );
    let _service = rig.start();
    let [ca, cert, key] =
        ["ca.pem", "client.pem", "client.key"].map(|name| rig.path(name).display().to_string());
    let send = |topic| {
        publish(port, &format!("-V 5 -q 1 -u b --cafile {ca} --cert {cert} --key {key} -t {topic}"), "x")
    };
    assert!(send("b").contains("RC:135"));
    send(pki::CLIENT_NAME);
    assert_eq!(rig.receiver.wait_for(1)[0].header("harepost-user"), Some(pki::CLIENT_NAME));
}

#[test]
#[ignore = "needs clients"]
fn an_amqp_publisher_has_the_same_logins_and_rules() {
    let (rig, port) = with_listener("amqp10", "PasswordFile = passwd\nPublish = devices.{user}.#");
    mosquitto_passwd(&rig, "-b -c passwd a secret");
    let _service = rig.start();
    for peer in Peer::BOTH {
        let messages =
            ["devices.b.temp", "devices.a.temp"].map(|subject| json!({"subject": subject, "value": "x"}));
        let plan = json!({"url": format!("amqp://127.0.0.1:{port}"), "user": "a", "password": "secret", "mechanism": "PLAIN", "messages": messages});
        let outcomes = peer.send(&plan);
        assert!(
            outcomes[0].contains("amqp:unauthorized-access") && outcomes[1] == "accepted",
            "{outcomes:?}"
        );
    }
    let seen = rig.receiver.wait_for(2);
    assert!(
        seen.iter()
            .all(|seen| seen.header("harepost-user") == Some("a")
                && seen.header("harepost-client-id").is_some())
    );
}

#[test]
fn a_job_cannot_pass_for_another_senders() {
    let rig = Rig::with_api("");
    let _service = rig.start();
    let answer = Caller::to(rig.port).post(&json!({"url": rig.receiver.url("/"), "headers": {"Harepost-User": "admin", "harepost_user": "admin"}}));
    assert!(answer.json()["warnings"][0].as_str().unwrap().contains("only Harepost may set it"));
    assert!(
        rig.receiver.wait_for(1)[0].head.headers.keys().all(|name| !name.as_str().starts_with("harepost"))
    );
}

#[test]
fn a_will_is_sent_only_if_the_devices_newest_connection_dies() {
    let (rig, port) =
        with_listener("mqtt", "User = a:secret\nUser = b:secret\nUser = c:secret\nPublish = {user}");
    let service = rig.start();
    connect(port, "a", Some(("a", "left politely"))).0.write_all(b"\xe0\0").unwrap();
    drop(connect(port, "b", Some(("a", "not allowed"))));
    let (old, mut new) = (connect(port, "c", Some(("c", "old"))), connect(port, "c", Some(("c", "died"))));
    assert!(is_open(&mut new.0));
    drop(old);
    until("the old connection's end", || {
        Caller::to(rig.port).metric("source_connections{source=\"d\"}") == Some(1.0)
    });
    drop(new);
    assert_eq!(rig.receiver.wait_for(1)[0].body, "died");
    assert_eq!(skipped(&rig, "not_allowed"), 1.0);
    let _connected = connect(port, "a", Some(("a", "Harepost stopped")));
    service.stop();
    let _service = rig.start();
    assert_eq!(
        Caller::to(rig.port).get("/api/v1/status").json()["jobs"],
        json!({"backlog": 0, "waiting": 0, "dead": 0})
    );
    assert_eq!(rig.receiver.count(), 1);
}

#[test]
#[ignore = "needs clients"]
fn the_example_config_does_the_whole_job() {
    let (rig, slack) = (Rig::embedded(""), Receiver::start());
    let example = std::fs::read_to_string(format!("{ROOT}/conf/iot.conf")).unwrap();
    let here = [
        ("/var/lib/harepost", "data"),
        ("/etc/harepost/", ""),
        ("0.0.0.0:8683", "127.0.0.1:{port}"),
        ("https://api.example.com", "{receiver}"),
        ("api.example.com", "127.0.0.1"),
    ];
    rig.configure(&here.iter().fold(example, |text, (from, to)| text.replace(from, to)));
    mosquitto_passwd(&rig, "-b -c passwd boiler secret");
    let service =
        rig.start_with(rig.command().env("SLACK_WEBHOOK_URL", slack.url("/")).env("API_TOKEN", "t"));
    let send = |topic: &str, payload: Value| {
        publish(rig.port, &format!("-q 1 -u boiler -P secret -t devices/{topic}"), payload.to_string())
    };
    send("boiler/temp", json!({"temp": 20}));
    send("boiler/battery", json!(3));
    send("pump/temp", json!({"temp": 99}));
    send("boiler/temp", json!({"temp": 81.5}));
    send("boiler/door", json!({"seq": 7, "open": true}));
    assert_eq!(slack.wait_for(1)[0].json(), json!({"text": "Too hot on boiler: 81.5"}));
    let door = rig.receiver.job("boiler-7");
    assert_eq!(
        (door.head.uri.path(), door.header("authorization")),
        ("/devices/boiler/door", Some("Bearer t"))
    );

    let before = rig.receiver.wait_for(11).len();
    drop(connect(rig.port, "boiler", Some(("devices/boiler/will", "no power"))));
    assert_eq!(slack.wait_for(2)[1].json(), json!({"text": "boiler has gone silent: no power"}));
    let presence = rig.receiver.wait_for(before + 2).split_off(before);
    assert_eq!(presence.iter().map(|seen| seen.json()["online"].clone()).collect::<Vec<_>>(), [true, false]);
    assert_eq!((presence[0].head.uri.path(), slack.count()), ("/devices/boiler/presence", 2));
    service.stop();
    assert!(!rig.read("log").contains(" error="));
}

#[test]
#[ignore = "needs clients"]
fn a_durable_subscription_keeps_what_is_published_while_harepost_is_down() {
    let port = free_port();
    let (broker, url) =
        (script("proton_topic.py", &json!({"port": port})), format!("amqp://127.0.0.1:{port}"));
    until("the broker", || broker.output().contains("listening"));
    let rig = Rig::embedded(&format!(
        "[Source \"s\"]\nProtocol = amqp10\nUrl = {url}\nAddress = t\nSubscription = hooks\nAllow = loopback"
    ));
    for round in 0..3 {
        let service = rig.start();
        until("the subscription", || {
            broker.output().matches(&format!("subscribed {}-s hooks", rig.name)).count() > round
        });
        rig.receiver.wait_for_each(round);
        match round {
            0 => service.stop(),
            _ => drop(service),
        }
        let plan = json!({"url": url, "messages": [{"value": rig.job_with_id(round).to_string()}]});
        assert_eq!(Peer::Proton.send(&plan), ["accepted"]);
    }
}
