//! What each release wrote must open whole in every later one. The files in `tests/fixtures`
//! are never changed: a new format gets a new folder.

use std::collections::BTreeMap;
use std::fs;
use std::path::PathBuf;

use base64::prelude::{BASE64_STANDARD, Engine};
use lapin::BasicProperties;
use lapin::types::AMQPValue;
use serde_json::{Value, json};

use crate::http_api::API;
use crate::support::client::{persistent, text};
use crate::support::http::Caller;
use crate::support::peers::ROOT;
use crate::support::process::Process;
use crate::support::receiver::{Receiver, Scheme};
use crate::support::rig::{Rig, run};
use crate::support::{faketime, unix_millis, until};

/// Where the stored jobs are going.
const RECEIVER: &str = "127.86.70.1:8671";

fn fixture(name: &str) -> PathBuf {
    PathBuf::from(format!("{ROOT}/tests/fixtures/{name}"))
}

fn read(name: &str) -> Value {
    serde_json::from_slice(&fs::read(fixture(name)).unwrap()).unwrap()
}

#[test]
fn a_config_of_each_format_means_what_it_meant() {
    for version in ["v1", "v2"] {
        let shown = run(&fixture(version), &["check", "every-key.conf"]);
        let mut lines = shown.stdout.lines();
        // A later release may show more.
        for line in fs::read_to_string(fixture(version).join("every-key.shown")).unwrap().lines() {
            let is_unmasked = |shown: &str| {
                line.strip_suffix("***").is_some_and(|start| start.ends_with('/') && shown.starts_with(start))
            };
            assert!(lines.any(|shown| shown == line || is_unmasked(shown)), "{line}: {shown:?}");
        }
    }
}

/// Two hours after the fixtures were written, when every wait is over and no deadline has passed.
fn start_later(rig: &Rig, messages: &Value) -> Process {
    let offset = messages["written"].as_i64().unwrap() + 7200 - unix_millis() / 1000;
    fs::write(rig.path("clock"), format!("{offset:+}")).unwrap();
    rig.start_with(faketime::offset_by(&rig.path("clock"), &mut rig.command()))
}

fn message(stored: &Value) -> (Vec<u8>, BasicProperties) {
    let value = |value: &Value| match value {
        Value::Bool(flag) => AMQPValue::Boolean(*flag),
        Value::String(string) => text(string),
        number => AMQPValue::LongLongInt(number.as_i64().unwrap()),
    };
    let headers: Vec<_> =
        stored["headers"].as_object().unwrap().iter().map(|(name, v)| (name.as_str(), value(v))).collect();
    let binary = || BASE64_STANDARD.decode(stored["payload_base64"].as_str().unwrap()).unwrap();
    (stored["payload"].as_str().map_or_else(binary, Into::into), persistent(&headers))
}

#[test]
#[ignore = "needs RabbitMQ and clients"]
fn the_queue_messages_and_the_embedded_store_of_format_1_open_whole() {
    let receiver = Receiver::on(RECEIVER, Scheme::Http);
    let messages = read("v1/messages.json");
    let config = format!("{}\n[Source \"devices\"]\nProtocol = mqtt\nListen = 127.0.0.1:0", API);
    for rig in [Rig::embedded(&config), Rig::new(&config)] {
        let is_embedded = rig.url.is_empty();
        if is_embedded {
            fs::create_dir(rig.path("data")).unwrap();
            let state = format!("state-{}.json", rig.name);
            for (from, to) in [("jobs.db", "jobs.db"), ("history.db", "history.db"), ("state.json", &state)] {
                fs::copy(fixture("v1").join(from), rig.path("data").join(to)).unwrap();
            }
        } else {
            rig.create_queues();
            for (kind, suffix) in [("waiting", ""), ("dead", "_dead")] {
                rig.client
                    .publish(&rig.queue(suffix), messages[kind].as_array().unwrap().iter().map(message));
            }
        }
        let before = receiver.count();
        let _service = start_later(&rig, &messages);
        let mut api = Caller::to(rig.port);

        let dead = api.pages("/api/v1/dead?full=true&");
        let dead = dead.iter().map(|letter| {
            (
                letter["reason"].as_str().unwrap(),
                json!([letter["attempts"], letter["source"], letter["body"], letter["payload"]]),
            )
        });
        assert_eq!(
            json!(dead.collect::<BTreeMap<_, _>>()),
            json!({"rejected": [1, "api", "no", null], "unrouted": [0, "devices", null, "stray"]})
        );
        api.send("POST /api/v1/dead/replay", &json!({"reason": "rejected"}));

        let arrived = receiver.wait_for(before + 6).split_off(before);
        let arrived = arrived
            .iter()
            .map(|seen| (seen.head.uri.path(), format!("{} {}", seen.head.method, seen.body.escape_ascii())));
        let mut arrived: BTreeMap<_, _> = arrived.collect();
        assert!(arrived.remove("/callback").unwrap().contains(r#"\"attempts\":2"#));
        assert_eq!(
            json!(arrived),
            json!({
                "/delayed": r"PUT \x00\xff", "/retried": r#"POST {\"a\": 1}"#, "/devices/7": "POST hot",
                "/made": r#"POST {\"message_type\": \"made\"}"#, "/rejected": "POST no",
            })
        );
        rig.wait_for_log("Message ID retried - Parsed successfully, Retry Count = 1", 1);
        if is_embedded {
            until("the old attempt and the new", || {
                api.get("/api/v1/jobs/retried").json()["attempts"]
                    .as_array()
                    .unwrap()
                    .iter()
                    .map(|attempt| &attempt["status"])
                    .eq(&[500, 200])
            });
            assert_eq!(api.get("/api/v1/sources/added").json()["state"], "listening");
            assert_eq!(api.get("/api/v1/status").json()["paused"], json!(["*.paused.example"]));
        }
    }
}

/// Puts each message of format 2 back in its queue. Those that waited for a time are past it.
fn restore_queues(rig: &Rig, messages: &Value) {
    for (queue, stored) in messages["queues"].as_object().unwrap() {
        match queue.as_str() {
            "fixture_control" | "fixture_order" => {
                rig.client.declare(queue, &[("x-queue-type", text("stream"))]).unwrap()
            }
            order if order.starts_with("fixture_order_") => {
                let arguments = [
                    ("x-queue-type", text("quorum")),
                    ("x-single-active-consumer", AMQPValue::Boolean(true)),
                ];
                rig.client.declare(queue, &arguments).unwrap()
            }
            _ => {}
        }
        let queue = if queue.ends_with(['m', 'h']) { "fixture" } else { queue };
        rig.client.publish(queue, stored.as_array().unwrap().iter().map(message));
    }
}

#[test]
#[ignore = "needs RabbitMQ and clients"]
fn the_destinations_cancellations_held_jobs_and_keys_of_format_2_open_whole() {
    let (receiver, messages) = (Receiver::on("127.86.70.2:8671", Scheme::Http), read("v2/messages.json"));
    for mut rig in [Rig::embedded(API), Rig::new("")] {
        let is_embedded = rig.url.is_empty();
        if is_embedded {
            fs::create_dir(rig.path("data")).unwrap();
            for file in ["jobs.db", "history.db", "control.db"] {
                fs::copy(fixture("v2").join(file), rig.path("data").join(file)).unwrap();
            }
        } else {
            rig.name = "fixture".into();
            rig.configure("");
            rig.create_queues();
            rig.configure(&format!("{API}\n[Store]\nSharedSecret = 0123456789abcdef0123456789abcdef"));
            restore_queues(&rig, &messages);
        }
        let before = receiver.count();
        let (_service, mut api) = (start_later(&rig, &messages), Caller::to(rig.port));
        rig.wait_for_log("Message ID again - Cancelled", 1);
        let arrived = receiver.wait_for(before + 4).split_off(before);
        let (doors, others): (Vec<_>, Vec<_>) =
            arrived.iter().partition(|seen| seen.header("x-key") == Some("kept"));
        assert!(
            doors.iter().map(|seen| seen.header("webhook-id").unwrap()).eq(["door-0", "door-1", "door-2"])
        );
        assert!(others.iter().map(|seen| seen.head.uri.path()).eq(["/rescheduled"]));
        assert_eq!(api.send("DELETE /api/v1/paused/paused", &Value::Null).status, 200);
        assert!(receiver.wait_for(before + 12)[before + 4..].iter().all(|seen| seen.head.uri == "/paused"));
        if is_embedded {
            until("the old attempt and the new", || {
                api.get("/api/v1/jobs/door-0").json()["attempts"].as_array().map(Vec::len) == Some(2)
            });
            let repeat = api.call(
                "POST /api/v1/jobs",
                "Host: localhost\r\nIdempotency-Key: once",
                &rig.job("/").to_string(),
            );
            assert_eq!(repeat.unwrap().status, 422);
        }
    }
}
