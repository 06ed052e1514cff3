//! What each release wrote must open whole in every later one. The files in `tests/fixtures`
//! are never changed: a new format gets a new folder.

use std::collections::BTreeMap;
use std::fs;
use std::path::PathBuf;

use lapin::BasicProperties;
use lapin::types::AMQPValue;
use serde_json::{Value, json};

use crate::support::client::{persistent, text};
use crate::support::http::Caller;
use crate::support::peers::ROOT;
use crate::support::receiver::{Receiver, Scheme};
use crate::support::rig::{Rig, run};
use crate::support::{faketime, unix_millis, until};

/// Where the stored jobs are going.
const RECEIVER: &str = "127.86.70.1:8671";

fn fixture(name: &str) -> PathBuf {
    PathBuf::from(format!("{ROOT}/tests/fixtures/v1/{name}"))
}

fn read(name: &str) -> Value {
    serde_json::from_slice(&fs::read(fixture(name)).unwrap()).unwrap()
}

#[test]
fn a_config_of_format_1_means_what_it_meant() {
    let shown = run(&fixture(""), &["check", "every-key.conf"]);
    let mut lines = shown.stdout.lines();
    // A later release may show more.
    for line in fs::read_to_string(fixture("every-key.shown")).unwrap().lines() {
        assert!(lines.any(|shown| shown == line), "{line}: {shown:?}");
    }
}

fn message(stored: &Value) -> (Vec<u8>, BasicProperties) {
    let value = |value: &Value| match value {
        Value::Bool(flag) => AMQPValue::Boolean(*flag),
        Value::String(string) => text(string),
        number => AMQPValue::LongLongInt(number.as_i64().unwrap()),
    };
    let headers: Vec<_> =
        stored["headers"].as_object().unwrap().iter().map(|(name, v)| (name.as_str(), value(v))).collect();
    (stored["payload"].as_str().unwrap().into(), persistent(&headers))
}

#[test]
#[ignore = "needs brokers and clients"]
fn the_queue_messages_and_the_embedded_store_of_format_1_open_whole() {
    let receiver = Receiver::on(RECEIVER, Scheme::Http);
    let messages = read("messages.json");
    let config =
        format!("{}\n[Source \"devices\"]\nProtocol = mqtt\nListen = 127.0.0.1:0", crate::http_api::API);
    for rig in [Rig::embedded(&config), Rig::new(&config)] {
        let is_embedded = rig.url.is_empty();
        if is_embedded {
            fs::create_dir(rig.path("data")).unwrap();
            let state = format!("state-{}.json", rig.name);
            for (from, to) in [("jobs.db", "jobs.db"), ("history.db", "history.db"), ("state.json", &state)] {
                fs::copy(fixture(from), rig.path("data").join(to)).unwrap();
            }
        } else {
            rig.create_queues();
            for (kind, suffix) in [("waiting", ""), ("dead", "_dead")] {
                rig.client
                    .publish(&rig.queue(suffix), messages[kind].as_array().unwrap().iter().map(message));
            }
        }
        // Two hours after they were written, when every wait is over and no deadline has passed.
        let offset = messages["written"].as_i64().unwrap() + 7200 - unix_millis() / 1000;
        fs::write(rig.path("clock"), format!("{offset:+}")).unwrap();
        let before = receiver.count();
        let _service = rig.start_with(faketime::offset_by(&rig.path("clock"), &mut rig.command()));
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
