//! The event hub.

use std::io::Write;

use serde_json::json;

use crate::http_api::API;
use crate::mqtt_listener::LISTENER;
use crate::support::free_port;
use crate::support::http::{Answer, Caller, connect};
use crate::support::mosquitto::MQTT_CONNECT;
use crate::support::receiver::{Receiver, status};
use crate::support::rig::Rig;

/// `billing` is the rig's receiver, and `audit` the other.
fn hub(more: &str) -> (Rig, Receiver) {
    let (rig, audit) = (
        Rig::embedded(&format!(
            "{API}\nAllow = public\n[Retry]\nSchedule = 200ms\n[Hub]\nManifest = services.json\n{more}"
        )),
        Receiver::start(),
    );
    let services = json!([
        {"name": "orders", "publishes": ["order_created", "order_lost"], "queue": "rabbitmq://h/:queue_name", "intermediary": "redis://h/0"},
        {"name": "billing", "subscribes": ["order_created"], "endpoints": {"default": rig.receiver.url("/:type"), "dev": rig.receiver.url("/dev")}},
        {"name": "audit", "subscribes": ["*"], "endpoints": audit.url("/:env/:message_type")},
    ]);
    std::fs::write(rig.path("services.json"), format!("\u{feff}{}", json!({"services": services}))).unwrap();
    (rig, audit)
}

fn post(rig: &Rig, event: &str) -> Answer {
    Caller::to(rig.port).call("POST /api/v1/messages", "Host: localhost", event).unwrap()
}

#[test]
fn each_subscriber_gets_the_event_as_published_and_fails_alone() {
    let (rig, audit) = hub("");
    audit.script(|_, _| status(404));
    let (service, event) =
        (rig.start(), r#"{ "message_type": "order_created", "content": {"total": 1.50} }"#);
    assert_eq!(post(&rig, event).status, 200);
    assert_eq!((&rig.dead(1)[0]["reason"], audit.count(), rig.receiver.count()), (&json!("exhausted"), 5, 1));
    let [billed, audited] = [&rig.receiver, &audit].map(|receiver| receiver.seen().remove(0));
    assert_eq!(
        [billed.head.uri.path(), audited.head.uri.path()],
        ["/order_created", "/default/order_created"]
    );
    assert!(billed.body == event && billed.header("content-type") == Some("application/json"));
    service.stop();
    assert_eq!(rig.read("log").matches("the manifest's keys are ignored").count(), 1);
}

#[test]
fn a_302_means_later_and_costs_no_attempt() {
    let (rig, audit) = hub("");
    audit.script(|_, before| match before.len() {
        0 => status(302).with("retry-after", 2).with("location", "/elsewhere"),
        1..4 => status(302),
        _ => status(500),
    });
    let _service = rig.start();
    post(&rig, r#"{"messageType": "order_lost", "maxAttempts": 2, "env": "qa"}"#);
    assert_eq!(rig.dead(1)[0]["attempts"], 2);
    let seen = audit.seen();
    assert!(
        seen.len() == 6
            && seen[1].at - seen[0].at >= 2000
            && seen.iter().all(|seen| seen.head.uri == "/qa/order_lost")
    );
}

#[test]
fn an_event_that_cannot_reach_everyone_is_refused_whole() {
    let (rig, audit) = hub("");
    let _service = rig.start();
    for (event, status, cause) in [
        (r#"{"message_type": "order_found"}"#, 422, "order_found"),
        (
            r#"{"message_type": "order_created", "env": "qa"}"#,
            422,
            "billing\\\" has no endpoint for the env \\\"qa",
        ),
        (r#"{"message_type": "order_lost", "env": ".."}"#, 422, "audit"),
        (r#"{"content": {}}"#, 400, "'message_type' is missing"),
        (r#"{"message_type": "order_lost", "max_attempts": -1}"#, 400, "'max_attempts'"),
    ] {
        let answer = post(&rig, event);
        assert!(answer.status == status && answer.body.contains(cause), "{answer:?}");
    }
    post(&rig, r#"{"message_type": "order_created", "env": "dev"}"#);
    rig.wait_for_log("Dropping", 2);
    assert_eq!((audit.count(), rig.receiver.seen()[0].head.uri.path()), (1, "/dev"));
}

#[test]
fn a_source_can_bring_events() {
    let port = free_port();
    let (rig, audit) = hub(&format!("{}\nHub = true", LISTENER.replace("{port}", &port.to_string())));
    let (_service, mut device) = (rig.start(), connect(port));
    let message = |event: &str| [&[0x30, 3 + event.len() as u8, 0, 1, b't'], event.as_bytes()].concat();
    device
        .write_all(
            &[
                MQTT_CONNECT,
                &message(r#"{"message_type":"order_created"}"#),
                &message(r#"{"message_type":"x"}"#),
            ]
            .concat(),
        )
        .unwrap();
    assert_eq!(audit.wait_for(1)[0].body, rig.receiver.wait_for(1)[0].body);
    assert_eq!(rig.dead(1)[0]["reason"], "unrouted");
}
