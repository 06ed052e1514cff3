//! Replies, callbacks and notifications.

use std::process::Command;

use lapin::BasicProperties;
use serde_json::{Value, json};

use crate::amqp10_broker::beside;
use crate::http_api::API;
use crate::mqtt_subscriber::subscribed;
use crate::support::broker::{Broker, PASSWORD};
use crate::support::client::persistent;
use crate::support::http::Caller;
use crate::support::mosquitto::{Mosquitto, publish};
use crate::support::peers::Peer;
use crate::support::process::Tool;
use crate::support::receiver::{Receiver, status};
use crate::support::rig::Rig;
use crate::support::{unix_millis, until};

fn asking(queue: &str, id: &str) -> BasicProperties {
    persistent(&[]).with_reply_to(queue.into()).with_correlation_id(id.into())
}

/// The next reply's correlation id and outcome.
fn reply(rig: &Rig) -> (String, Value) {
    let reply = rig.client.take(&rig.queue("_replies"));
    (
        reply.properties.correlation_id().as_ref().unwrap().to_string(),
        serde_json::from_slice(&reply.data).unwrap(),
    )
}

#[test]
#[ignore = "needs RabbitMQ"]
fn a_reply_comes_after_retries_for_any_outcome_and_a_missing_queue_blocks_nothing() {
    let source =
        "[Retry]\nSchedule = 300ms\n[Source \"s\"]\nProtocol = amqp091\nQueue = {name}_in\nAllow = loopback";
    for queue in ["", "_in"] {
        let rig = Rig::new(source);
        rig.receiver
            .script(|_, before| status(if before.is_empty() { 500 } else { 201 }).saying("é".repeat(40_000)));
        let (_service, replies) = (subscribed(&rig), rig.queue("_replies"));
        rig.client.declare(&replies, &[]).unwrap();
        let send = |job: Value, properties| {
            rig.client.publish(&rig.queue(queue), [(job.to_string().into_bytes(), properties)])
        };
        send(rig.job_with_id("a"), asking(&replies, "1"));
        let delivered = json!({"message_id": "a", "outcome": "delivered", "attempts": 2, "status": 201, "body": "é".repeat(32_768), "error": null});
        assert!(reply(&rig) == ("1".into(), delivered));
        send(rig.job_with_id("b"), asking("nowhere", "2"));
        send(json!({"url": 7}), asking(&replies, "3"));
        let (id, outcome) = reply(&rig);
        assert_eq!(
            (&*id, &outcome["outcome"], &outcome["error"]),
            ("3", &json!("invalid"), &json!("Field 'url' must be a string"))
        );
        rig.story("b");
    }
}

#[test]
#[ignore = "needs RabbitMQ of each version, and clients"]
fn an_amqp10_link_replies_and_survives_a_bad_address() {
    let (broker, source) = (
        Broker::shared(),
        "[Source \"s\"]\nProtocol = amqp10\nAddress = /queues/{name}_in\nAllow = loopback",
    );
    let rig = beside(broker, &format!("{source}\nUrl = {}", broker.url()));
    rig.client.declare(&rig.queue("_replies"), &[]).unwrap();
    let _service = subscribed(&rig);
    let good = broker.address(&rig.queue("_replies"));
    for (id, address) in ["/exchange/missing/x", &good, "/nonsense", &good].into_iter().enumerate() {
        let message =
            json!({"value": rig.job_with_id(id), "reply_to": address, "correlation_id": format!("c{id}")});
        let (url, queue) = (format!("amqp://127.0.0.1:{}", broker.port), broker.address(&rig.queue("_in")));
        Peer::Proton.send(&json!({"url": url, "user": "harepost", "password": PASSWORD, "mechanism": "PLAIN", "address": queue, "messages": [message]}));
        rig.story(&id.to_string());
        if address == good {
            let (correlation, outcome) = reply(&rig);
            assert_eq!((correlation, &outcome["status"]), (format!("c{id}"), &json!(200)));
        }
    }
}

#[test]
#[ignore = "needs Mosquitto"]
fn an_mqtt_5_subscription_replies_to_the_response_topic() {
    let broker = Mosquitto::started();
    let rig = Rig::embedded(&format!(
        "[Source \"s\"]\nProtocol = mqtt\nVersion = 5\nUrl = mqtt://127.0.0.1:{}\nTopic = in\nAllow = loopback",
        broker.port
    ));
    let _service = subscribed(&rig);
    let options =
        format!("-oL mosquitto_sub -d -h 127.0.0.1 -p {} -V 5 -t out/# -C 1 -F reply:%t:%D:%p", broker.port);
    let listener = Tool::start(Command::new("stdbuf").args(options.split(' ')), b"");
    until("the subscription", || listener.output().contains("SUBACK"));
    publish(
        broker.port,
        "-V 5 -q 1 -t in -D publish response-topic out/7 -D publish correlation-data abc",
        rig.job("/post/404/0").to_string(),
    );
    let heard = listener.finish();
    let outcome: Value =
        serde_json::from_str(heard.lines().find_map(|line| line.strip_prefix("reply:out/7:abc:")).unwrap())
            .unwrap();
    assert_eq!((&outcome["outcome"], &outcome["status"]), (&json!("rejected"), &json!(404)));
}

fn callbacks_are_durable_and_cause_no_more(rig: Rig) {
    let (publisher, operator) = (Receiver::start(), Receiver::start());
    rig.configure(&format!(
        "{API}\n[Http]\nTimeout = 600\n[Retry]\nSchedule = 1s\n[Notify]\nUrl = {}",
        operator.url("/post/404/0")
    ));
    // The second attempts hang, so that the kill finds neither on its way to or from a wait.
    publisher.script(|_, before| status(503).after(if before.len() < 2 { 0 } else { 600 }));
    let killed = rig.start();
    let job = |id, path| json!({"url": rig.receiver.url(path), "message_id": id, "callback_url": publisher.url("/")});
    Caller::to(rig.port).post(&json!([job("good", "/"), job("bad", "/post/410/0")]));
    publisher.wait_for(4);
    rig.dead(2);
    drop(killed);
    let before = publisher.count();
    publisher.script(|_, _| status(404));
    let service = rig.start();
    rig.dead(4);
    service.stop();
    let told = |receiver: &Receiver, from| {
        let mut told: Vec<_> = receiver.seen()[from..]
            .iter()
            .map(|seen| format!("{} {}", seen.json()["message_id"], seen.json()["status"]))
            .collect();
        told.sort();
        told
    };
    assert_eq!(told(&publisher, before), ["\"bad\" 410", "\"good\" 200"]);
    assert_eq!((told(&operator, 0), rig.receiver.count()), (vec!["\"bad\" 410".to_owned()], 2));
}

fn a_late_job_is_reported_once_and_on_time(rig: Rig, delay: &str) {
    let operator = Receiver::start();
    rig.configure(&format!(
        "{delay}\n{API}\nAllow = {}\n[Notify]\nUrl = {}\nLateAfter = 1s",
        rig.receiver.address,
        operator.url("/")
    ));
    let (_service, began) = (rig.start(), unix_millis());
    Caller::to(rig.port).post(&json!({"url": rig.receiver.url("/post/500/0"), "max_attempts": 3}));
    let (told, attempts) = (operator.wait_for(2), rig.receiver.seen());
    assert_eq!([0, 1].map(|n| told[n].json()["outcome"].clone()), ["late", "exhausted"]);
    assert!(
        told[0].at >= began + 1000
            && told[0].json()["attempts"] == 1
            && attempts[1].at - attempts[0].at >= 4000
    );
}

#[test]
fn on_the_embedded_store() {
    callbacks_are_durable_and_cause_no_more(Rig::embedded(""));
    a_late_job_is_reported_once_and_on_time(Rig::embedded(""), "[Retry]\nSchedule = 4s");
}

#[test]
#[ignore = "needs RabbitMQ"]
fn on_rabbitmq() {
    callbacks_are_durable_and_cause_no_more(Rig::new(""));
    a_late_job_is_reported_once_and_on_time(Rig::new(""), "WaitDelay = 4");
}

#[test]
fn a_callback_has_the_rules_of_its_job() {
    let (rig, inner) = (Rig::embedded(""), Receiver::start());
    rig.configure(&format!("{API}\nAllow = {}", rig.receiver.address));
    let (_service, mut api) = (rig.start(), Caller::to(rig.port));
    assert!(
        api.post(&json!({"url": rig.receiver.url("/"), "callback_url": "nowhere"}))
            .body
            .contains("'callback_url' must start")
    );
    api.post(&json!({"url": rig.receiver.url("/"), "callback_url": inner.url("/")}));
    assert_eq!((&rig.dead(1)[0]["reason"], inner.connections()), (&json!("blocked"), 0));
}

#[test]
#[ignore = "needs RabbitMQ of each version"]
fn a_reply_that_finds_no_queue_or_exchange_is_counted_and_drops_no_other() {
    let rig = Rig::new(API);
    let (_service, replies) = (rig.start(), rig.queue("_replies"));
    rig.client.declare(&replies, &[]).unwrap();
    rig.client.bind(&replies, "amq.direct", &replies);
    let addresses = ["nowhere", "/exchanges/missing/x", &format!("/exchanges/amq.direct/{replies}")];
    rig.client.publish(
        &rig.name,
        addresses.map(|address| (rig.job("/").to_string().into_bytes(), asking(address, "c"))),
    );
    assert_eq!(reply(&rig).0, "c");
    Caller::to(rig.port).wait_for_metric("skipped_total{kind=\"reply\"}", 2.0);
}
