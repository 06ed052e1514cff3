//! AMQP 1.0 by way of RabbitMQ's plugin: into the main queue, and out through a receiving link.

use serde_json::{Value, json};

use crate::amqp10_listener::{every_form, numbered};
use crate::mqtt_subscriber::subscribed;
use crate::support::broker::{Broker, PASSWORD};
use crate::support::client::persistent;
use crate::support::free_port;
use crate::support::peers::{Peer, script};
use crate::support::process::Process;
use crate::support::rig::Rig;

fn send(peer: Peer, port: u16, queue: &str, messages: Value) {
    let count = messages.as_array().unwrap().len();
    let url = format!("amqp://127.0.0.1:{port}");
    let plan = json!({"url": url, "user": "harepost", "password": PASSWORD, "mechanism": "PLAIN", "address": Broker::shared().address(queue), "messages": messages});
    assert_eq!(peer.send(&plan), vec!["accepted"; count], "{peer:?}");
}

fn forms_for_the_main_queue(rig: &Rig) -> (Value, Vec<&'static str>) {
    let (messages, ids) = every_form(rig);
    // RabbitMQ 3.10 cannot pass a numeric id to a 0-9-1 consumer.
    let left_out = if Broker::shared().version() < (4, 0) { "77" } else { "" };
    let forms = messages.as_array().unwrap().iter().cloned().zip(ids).filter(|(_, id)| *id != left_out);
    let (messages, ids): (Vec<_>, _) = forms.unzip();
    (messages.into(), ids)
}

fn link(url: &str, more: &str) -> String {
    format!(
        "[Source \"s\"]\nProtocol = amqp10\nUrl = {url}\nAddress = /queues/{{name}}_in\nAllow = loopback\n{more}"
    )
}

/// On the embedded store, with a client of the broker and the source's queue made.
pub fn beside(broker: &Broker, config: &str) -> Rig {
    let mut rig = Rig::embedded(config);
    rig.client = crate::support::client::Client::connect(&broker.url());
    rig.client.declare(&rig.queue("_in"), &[]).unwrap();
    rig
}

pub fn fill(rig: &Rig, ids: std::ops::Range<usize>) {
    rig.client.publish(
        &rig.queue("_in"),
        ids.map(|id| (rig.job_with_id(id).to_string().into_bytes(), persistent(&[]))),
    );
}

#[test]
#[ignore = "needs RabbitMQ of each version, and clients"]
fn every_form_works_through_the_plugin_into_the_main_queue_and_through_a_wait() {
    for peer in Peer::BOTH {
        let rig = Rig::new("[Retry]\nSchedule = 300ms");
        rig.receiver.script(|seen, before| {
            let is_repeat =
                before.iter().any(|earlier| earlier.header("webhook-id") == seen.header("webhook-id"));
            crate::support::receiver::status(if is_repeat { 200 } else { 500 })
        });
        let (_service, (messages, ids)) = (rig.start(), forms_for_the_main_queue(&rig));
        send(peer, Broker::shared().port, &rig.name, messages);
        assert!(ids.iter().all(|id| rig.story(id).contains(&"Http request success: 200 OK".into())));
        assert!(rig.receiver.seen().iter().all(|seen| seen.body == "é"));
    }
}

#[test]
#[ignore = "needs RabbitMQ of each version, and clients"]
fn a_link_takes_every_form_and_keeps_what_is_bad_or_huge() {
    let broker = Broker::shared();
    let url = format!("{}?sasl=plain&hostname=vhost:/&idle_time_out=6000", broker.url());
    let rig = beside(broker, &link(&url, "[Message]\nMaxSize = 100KiB"));
    let (service, (messages, ids)) = (subscribed(&rig), every_form(&rig));
    rig.client.publish(
        &rig.queue("_in"),
        [b"{".to_vec(), vec![b' '; 5_000_000]].map(|payload| (payload, persistent(&[]))),
    );
    send(Peer::Proton, broker.port, &rig.queue("_in"), messages);
    assert!(ids.iter().all(|id| rig.receiver.job(id).body == "é"));
    rig.dead(2);
    // Outlasts the idle time-out, which only heartbeats can.
    send(
        Peer::Rhea,
        broker.port,
        &rig.queue("_in"),
        json!([{"value": rig.job_with_id("later"), "properties": {"deliver_after": 8}}]),
    );
    rig.receiver.job("later");
    service.stop();
    assert!(!rig.read("log").contains("Reconnect"));
}

#[test]
#[ignore = "needs RabbitMQ of each version, and clients"]
fn a_link_fails_over_and_logs_in_by_certificate() {
    let broker = Broker::shared();
    let urls = format!(
        "amqp://127.0.0.1:{}\nUrl = amqp://harepost:hunter2@127.0.0.1:{}\nUrl = amqps://localhost:{}?sasl=external",
        free_port(),
        broker.port,
        broker.tls_port
    );
    let rig = beside(broker, &link(&urls, "CaFile = ca.pem\nCertFile = client.pem\nKeyFile = client.key"));
    let service = subscribed(&rig);
    send(Peer::Proton, broker.port, &rig.queue("_in"), numbered(&rig, 0..3));
    rig.receiver.wait_for_each(3);
    service.stop();
    let log = rig.read("log");
    assert!(log.contains("the PLAIN login was refused") && !log.contains("hunter2"), "{log}");
}

#[test]
#[ignore = "needs RabbitMQ of each version"]
fn a_link_stops_as_delete_after_says_in_every_ack_mode() {
    let url = Broker::shared().url();
    let rig = beside(Broker::shared(), "");
    fill(&rig, 0..1500);
    let rounds = [("7", "on-confirm", 7), ("3", "on-publish", 10), ("queue-length", "no-ack", 1500)];
    for (round, (end, mode, total)) in rounds.into_iter().enumerate() {
        rig.configure(&link(&url, &format!("DeleteAfter = {end}\nAckMode = {mode}")));
        let service = rig.start();
        rig.wait_for_log("has taken what DeleteAfter allows", round + 1);
        rig.receiver.wait_for_each(total);
        service.stop();
        rig.wait_for_count("_in", 1500 - total as u32);
    }
    assert_eq!(rig.receiver.count(), 1500);
}

#[test]
#[ignore = "needs RabbitMQ of each version"]
fn a_link_drains_a_deep_queue_without_reconnecting() {
    let rig = beside(Broker::shared(), &link(&Broker::shared().url(), ""));
    fill(&rig, 0..10_000);
    let service = rig.start();
    rig.receiver.wait_for_each(10_000);
    service.stop();
    assert_eq!(rig.read("err"), "");
}

#[test]
#[ignore = "needs RabbitMQ"]
fn neither_amqp_source_loses_to_kill_9_or_a_broker_crash() {
    let mut broker = Broker::started();
    let queue = format!(
        "[Source \"s\"]\nProtocol = amqp091\nUrl = {}\nQueue = {{name}}_in\nAllow = loopback",
        broker.url()
    );
    let rigs = [link(&broker.url(), ""), queue]
        .map(|source| beside(&broker, &format!("{source}\n[Connection]\nRetryDelay = 1")));
    for rig in &rigs {
        fill(rig, 0..8000);
        let _killed_here = rig.start();
        rig.receiver.wait_for(100);
    }
    let _services = rigs.each_ref().map(subscribed);
    broker.kill();
    broker.start();
    for mut rig in rigs {
        rig.client = crate::support::client::Client::connect(&broker.url());
        fill(&rig, 8000..8010);
        rig.receiver.wait_for_each(8010);
    }
}

/// A service for each way in from the shared broker, and the queue to publish to.
fn each_way_in(more: &str) -> [(Rig, Process, String); 3] {
    let url = Broker::shared().url();
    let queue =
        format!("[Source \"s\"]\nProtocol = amqp091\nUrl = {url}\nQueue = {{name}}_in\nAllow = loopback");
    // The old form of the address must go on working.
    let link = link(&url, "").replace("/queues/", "/amq/queue/");
    [String::new(), queue, link].map(|source| {
        if source.is_empty() {
            let rig = Rig::new(more);
            let (service, queue) = (rig.start(), rig.name.clone());
            return (rig, service, queue);
        }
        let rig = beside(Broker::shared(), &format!("{source}\n{more}"));
        let (service, queue) = (subscribed(&rig), rig.queue("_in"));
        (rig, service, queue)
    })
}

#[test]
#[ignore = "needs RabbitMQ of each version, and clients"]
fn a_time_to_live_is_the_deadline_by_every_way_in() {
    for (rig, _service, queue) in each_way_in("[Retry]\nSchedule = 1s") {
        let failing = rig.job("/post/500/0");
        send(
            Peer::Proton,
            Broker::shared().port,
            &queue,
            json!([{"value": failing.to_string(), "ttl": 2500}]),
        );
        rig.client.publish(
            &queue,
            [(failing.to_string().into_bytes(), persistent(&[]).with_expiration("2500".into()))],
        );
        assert!(rig.dead(2).iter().all(|letter| letter["reason"] == "expired" && letter["attempts"] != 0));
    }
}

#[test]
#[ignore = "needs RabbitMQ of each version, and clients"]
fn ids_and_replies_are_the_same_by_every_way_in() {
    const UUID: &str = "123e4567-e89b-12d3-a456-426614174000";
    let broker = Broker::shared();
    for (rig, _service, queue) in each_way_in("") {
        let (replies, job) = (rig.queue("_replies"), rig.job("/").to_string());
        rig.client.declare(&replies, &[]).unwrap();
        let asking = persistent(&[]).with_reply_to(replies.as_str().into()).with_correlation_id("c".into());
        rig.client.publish(
            &queue,
            [(job.clone().into_bytes(), asking.with_message_id(format!("urn:uuid:{UUID}").into()))],
        );
        rig.receiver.job(UUID);
        assert_eq!(rig.client.take(&replies).properties.correlation_id(), &Some("c".into()));

        let reply_to = broker.address(&replies);
        let ids = [(UUID, "uuid", UUID), ("41ff", "binary", "A%FF"), ("plain", "string", "plain")];
        for (id, kind, shown) in ids {
            let message = json!({"data": [job], "id": id, "id_type": kind, "reply_to": reply_to});
            send(Peer::Proton, broker.port, &queue, json!([message]));
            let plan = json!({"url": format!("amqp://127.0.0.1:{}", broker.port), "user": "harepost", "password": PASSWORD, "address": reply_to});
            assert_eq!(
                script("proton_receive.py", &plan).finish().trim(),
                format!("{kind} {id} {shown}"),
                "{queue}"
            );
        }
    }
}

#[test]
#[ignore = "needs RabbitMQ of each version"]
fn a_link_routes_by_the_routing_key() {
    let route = "[Route \"r\"]\nSource = s\nMatch = *.order.#\nUrl = {receiver}/{3}";
    let rig = beside(Broker::shared(), &link(&Broker::shared().url(), route));
    rig.client.bind(&rig.queue("_in"), "amq.topic", &rig.queue(".#"));
    let _service = subscribed(&rig);
    rig.client.publish_to("amq.topic", &rig.queue(".order.created"), [(b"{}".to_vec(), persistent(&[]))]);
    assert_eq!(rig.receiver.wait_for(1)[0].head.uri, "/created");
}
