//! Queues that someone else declared, policies, and users with few permissions.

use lapin::types::AMQPValue;
use serde_json::json;

use crate::support::broker::{self, Broker};
use crate::support::client::{persistent, text};
use crate::support::http::Caller;
use crate::support::receiver::status;
use crate::support::rig::Rig;
use crate::support::until;

/// On the shared broker, with the API, and with a policy on the queues whose names go on so.
fn with_policy(suffix: &str, definition: serde_json::Value, more: &str) -> Rig {
    let rig = Rig::new(&format!("{more}\n{}", crate::http_api::API));
    Broker::shared().set_policy(&format!("^{}{suffix}", rig.name), &definition);
    rig
}

const ALL: &str = "(_|$)";

#[test]
#[ignore = "needs RabbitMQ of each version"]
fn jobs_outlast_a_delivery_limit_on_a_queue_that_a_publisher_made() {
    let rig = with_policy(ALL, json!({"delivery-limit": 2}), "");
    rig.client.declare(&rig.name, &[("x-queue-type", text("quorum"))]).unwrap();
    for round in 1..=8 {
        let (service, mut api) = (rig.start(), Caller::to(rig.port));
        if round == 1 {
            api.send("PUT /api/v1/paused/*", &json!(null));
            rig.send_many(0..30, &rig.job("/"));
        }
        until("every job to be taken up", || api.get("/api/v1/status").json()["queued"].as_u64() >= Some(30));
        assert!(rig.warning("foreign_queue").contains("\"dead-letter-routing-key\""));
        // The others are killed.
        if round % 3 == 0 {
            service.stop();
        }
    }
    let _service = rig.start();
    Caller::to(rig.port).send("DELETE /api/v1/paused/*", &json!(null));
    rig.receiver.wait_for_each(30);
}

#[test]
#[ignore = "needs RabbitMQ of each version"]
fn dead_letters_outlast_a_delivery_limit_in_their_order() {
    let rig = with_policy(ALL, json!({"delivery-limit": 2}), "");
    let service = rig.start();
    for id in 0..5 {
        rig.send(&id.to_string(), &rig.job("/post/404/0"));
        rig.wait_for_count("_dead", id + 1);
    }
    service.stop();
    let list = || {
        let mut letters = rig.dead(5);
        // An older broker puts a letter that was looked at behind the others.
        if Broker::shared().version() < (4, 3) {
            letters.sort_by_key(|letter| letter["message_id"].to_string());
        }
        letters
    };
    let first = list();
    (0..8).for_each(|_| assert_eq!(list(), first));
    let _service = rig.start();
    for _ in 0..8 {
        until("a whole list", || Caller::to(rig.port).pages("/api/v1/dead?limit=2&").len() == 5);
    }
}

#[test]
#[ignore = "needs RabbitMQ of each version"]
fn the_classic_preset_counts_no_rejection_where_quorum_is_the_default() {
    // RabbitMQ 3.10.8 has no default type for a virtual host, so there the queues are classic.
    let default_type: &[_] =
        if Broker::shared().version() < (4, 0) { &[] } else { &["--default-queue-type", "quorum"] };
    let rig = Rig::in_vhost(default_type, "WaitDelay = 250ms\n[Http]\nTimeout = 600");
    rig.receiver.script(|_, before| match before.len() {
        ..22 => status(503),
        22 => status(200).after(600),
        _ => status(200),
    });
    let service = rig.start();
    rig.send("1", &rig.job("/"));
    rig.receiver.wait_for(23);
    drop(service);
    let _service = rig.start();
    rig.wait_for_log("Http request success", 1);
}

#[test]
#[ignore = "needs RabbitMQ of each version"]
fn queues_are_kept_from_expiring_and_the_policy_is_reported() {
    let rigs = ["quorum", "classic"]
        .map(|kind| with_policy(ALL, json!({"expires": 12_000}), &format!("Type = {kind}")));
    let _services = rigs.each_ref().map(Rig::start);
    for rig in &rigs {
        rig.send("dead", &rig.job("/post/404/0"));
        rig.send("late", &json!({"url": rig.receiver.url("/"), "deliver_after": 31}));
    }
    for rig in &rigs {
        rig.receiver.job("late");
        assert!(rig.warning("expires").contains("policy"));
        rig.dead(1);
    }
}

#[test]
#[ignore = "needs RabbitMQ of each version"]
fn a_full_wait_queue_holds_up_no_job_and_loses_none() {
    for (overflow, warning) in [("reject-publish", "queue_full"), ("drop-head", "drop_head")] {
        let rig =
            with_policy("_wait_1h", json!({"max-length": 5, "overflow": overflow}), "PrefetchCount = 10");
        let service = rig.start();
        for id in 0..60 {
            rig.send(&id.to_string(), &json!({"url": rig.receiver.url("/"), "deliver_after": "90m"}));
        }
        rig.send("now", &rig.job("/"));
        rig.receiver.job("now");
        assert!(rig.warning(warning).contains(&rig.queue("_wait_1h")));
        Broker::shared().clear_policy(&format!("^{}_wait_1h", rig.name));
        rig.wait_for_count("_wait_1h", 60);
        service.stop();
        assert_eq!(rig.receiver.count(), 1);
    }
}

#[test]
#[ignore = "needs RabbitMQ of each version"]
fn a_max_length_drops_no_dead_letter() {
    for kind in ["quorum", "classic"] {
        let rig =
            with_policy("_dead", json!({"max-length": 3}), &format!("Type = {kind}\nPrefetchCount = 5"));
        let _service = rig.start();
        (0..20).for_each(|id| rig.send(&id.to_string(), &rig.job("/post/404/0")));
        rig.receiver.wait_for_each(20);
        rig.warning("queue_full");
        Broker::shared().clear_policy(&format!("^{}_dead", rig.name));
        rig.wait_for_count("_dead", 20);
        Caller::to(rig.port).wait_for_metric("warnings{kind=\"queue_full\"}", 0.0);
    }
}

#[test]
#[ignore = "needs RabbitMQ of each version"]
fn drop_head_is_reported_at_start_or_once_it_drops() {
    let drop_head = json!({"max-length": 3, "overflow": "drop-head"});
    let rig = with_policy(ALL, drop_head.clone(), "");
    let _service = rig.start();
    assert!(rig.warning("drop_head").contains("\"overflow\": \"reject-publish\""));

    // On a classic queue the argument wins over the policy, so the dead queue refuses.
    let rig = with_policy("_dead", drop_head.clone(), "Type = classic");
    let _service = rig.start();
    rig.send_many(0..5, &rig.job("/post/404/0"));
    assert!(rig.warning("queue_full").contains("_dead"));

    let rig = with_policy("_dead", drop_head, "");
    let _service = rig.start();
    until("the warning", || {
        rig.send("1", &rig.job("/post/404/0"));
        rig.logged("err", &format!("Queue {}_dead is at its max-length", rig.name)) > 0
    });
}

#[test]
#[ignore = "needs RabbitMQ of each version"]
fn a_user_who_can_only_publish_to_the_other_queues_keeps_waits_and_dead_letters() {
    let mut rig = Rig::new("");
    rig.create_queues();
    rig.url = broker::url("restricted", Broker::shared().port);
    rig.configure("[Retry]\nSchedule = 1s");
    rig.receiver.script(|_, before| status(if before.is_empty() { 500 } else { 404 }));
    let _service = rig.start();
    rig.send("1", &rig.job("/"));
    rig.wait_for_count("_dead", 1);
    assert_eq!(rig.receiver.count(), 2);
}

#[test]
#[ignore = "needs RabbitMQ of each version"]
fn a_user_who_may_not_publish_is_not_ready_until_that_is_mended() {
    let (broker, mut rig) = (Broker::shared(), Rig::new(""));
    rig.create_queues();
    broker.ctl(&["add_user", "mute", broker::PASSWORD]);
    broker.set_permissions("mute", "/", [".*", "^$", ".*"]);
    rig.url = broker::url("mute", broker.port);
    rig.configure(crate::http_api::API);
    let (_service, mut api) = (rig.start(), Caller::to(rig.port));
    assert!(rig.warning("permission").contains("amq.default"));
    assert_eq!(api.get("/readyz").status, 503);
    broker.set_permissions("mute", "/", [".*"; 3]);
    until("it to be ready", || api.get("/readyz").status == 200);
    until("the warning to end", || api.get("/api/v1/status").json()["warnings"] == json!([]));
}

#[test]
#[ignore = "needs RabbitMQ of each version"]
fn a_stream_is_refused_as_the_main_queue_and_as_a_source() {
    let (broker, stream) = (Broker::shared(), [("x-queue-type", text("stream"))]);
    let rig = Rig::new("");
    rig.client.declare(&rig.name, &stream).unwrap();
    assert!(rig.run(&["conf"]).stderr.contains("it is a stream"));

    for keys in ["amqp091\nQueue = {name}_in", "amqp10\nAddress = /queues/{name}_in"] {
        let rig =
            Rig::new(&format!("[Source \"s\"]\nUrl = {}\nAllow = loopback\nProtocol = {keys}", broker.url()));
        rig.client.declare(&rig.queue("_in"), &stream).unwrap();
        let _service = rig.start();
        // RabbitMQ 3.10 sends nothing at all on a link to a stream, or fails.
        let sign = if keys.starts_with("amqp10") && broker.version() < (4, 0) {
            "Source \"s\""
        } else {
            "it is a stream"
        };
        until(sign, || {
            let job = rig.job("/").to_string().into_bytes();
            rig.client.publish(&rig.queue("_in"), [(job, persistent(&[]))]);
            rig.logged("err", sign) > 0
        });
        assert_eq!(rig.receiver.count(), 0);
    }
}

#[test]
#[ignore = "needs RabbitMQ of each version"]
fn a_publisher_can_declare_the_queue_as_the_docs_say() {
    let rig = Rig::new(crate::http_api::API);
    let docs = std::fs::read_to_string(format!("{}/docs/rabbitmq.md", crate::support::peers::ROOT)).unwrap();
    let shown =
        docs.split_once("arguments={").unwrap().1.split_once('}').unwrap().0.replace("harepost", &rig.name);
    let arguments: serde_json::Map<_, _> = serde_json::from_str(&format!("{{{shown}}}")).unwrap();
    let value = |value: &serde_json::Value| {
        value.as_str().map_or_else(|| AMQPValue::LongLongInt(value.as_i64().unwrap()), text)
    };
    let arguments: Vec<_> = arguments.iter().map(|(name, given)| (name.as_str(), value(given))).collect();
    rig.client.declare(&rig.name, &arguments).unwrap();
    let service = rig.start();
    rig.client.declare(&rig.name, &arguments).unwrap();
    rig.send("1", &rig.job("/"));
    rig.story("1");
    service.stop();
    assert_eq!(rig.read("err"), "");
}
