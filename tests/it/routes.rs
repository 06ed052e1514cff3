//! Expressions in routes, topics over HTTP, CloudEvents and `harepost try`.

use serde_json::{Value, json};

use crate::http_api::API;
use crate::support::client::{persistent, text};
use crate::support::free_port;
use crate::support::http::{Answer, Caller};
use crate::support::peers::script;
use crate::support::process::{Signal, Tool};
use crate::support::rig::Rig;

const HOT: &str = r##"[Route "hot"]
Source = api
Match = devices/{device}/temp
When = payload.temp > 80
Url = {receiver}/alarms/{device}
Header = X-Text: {a: {b}}
Body = {"text": "#1; " ~ device ~ ": " ~ payload.temp, "unit": properties["x-unit"], "note": payload.note}
Id = device ~ "-" ~ payload.seq"##;

fn publish(rig: &Rig, topic: &str, payload: Value) -> Answer {
    let request = format!("POST /api/v1/topics/{topic}");
    Caller::to(rig.port).call(&request, "Host: localhost\r\nX-Unit: C", &payload.to_string()).unwrap()
}

#[test]
fn a_route_chooses_and_shapes_what_an_http_device_sends() {
    let rig = Rig::embedded(&format!("{API}\nDropDuplicates = 1m\n{HOT}"));
    let (_service, mut api) = (rig.start(), Caller::to(rig.port));
    assert_eq!(publish(&rig, "devices/a/temp", json!({"temp": 20})).json(), json!({"message_ids": []}));
    assert_eq!(publish(&rig, "other", json!({})).status, 422);
    let hot = json!({"temp": 81, "seq": 1, "note": "\"}, {{ 7 * 7 }}"});
    for _ in 0..2 {
        assert_eq!(
            publish(&rig, "devices/a%20b/temp", hot.clone()).json(),
            json!({"message_ids": ["a b-1"]})
        );
    }
    let seen = rig.receiver.wait_for(1).remove(0);
    assert_eq!(seen.json(), json!({"text": "#1; a b: 81", "unit": "C", "note": hot["note"]}));
    assert_eq!(
        (seen.head.uri.path(), seen.header("content-type")),
        ("/alarms/a%20b", Some("application/json"))
    );
    assert_eq!(seen.header("x-text"), Some("{a: {b}}"));
    assert_eq!(
        ["filtered", "duplicate"].map(|kind| api.metric(&format!("skipped_total{{kind=\"{kind}\"}}"))),
        [Some(1.0); 2]
    );
    // Envelopes have a path of their own, which no route takes.
    api.post(&rig.job_with_id("plain"));
    rig.receiver.job("plain");
    rig.dead(0);
}

fn a_failure_is_kept_and_read_again_under_the_next_config(new_rig: fn(&str) -> Rig) {
    let route = |body: &str| {
        format!("{API}\n[Route \"r\"]\nSource = api\nMatch = d/{{device}}\nUrl = {{receiver}}\nBody = {body}")
    };
    let rig = new_rig(&route(r#""x" * payload.n"#));
    let service = rig.start();
    let answer = publish(&rig, "d/a", json!({"n": 90_000_000}));
    assert!(answer.status == 202 && answer.json()["warnings"][0].as_str().unwrap().contains("dead letter"));
    let letter = rig.dead(1).remove(0);
    assert!(
        letter["error"].as_str().unwrap().starts_with("Body of route \"r\" failed: it takes too many steps"),
        "{letter}"
    );

    rig.configure(&route(r#"device ~ payload.n ~ properties["x-unit"]"#));
    service.signal(Signal::HUP);
    rig.wait_for_log("Restarting...", 1);
    rig.ok("dead replay --all --config conf");
    let seen = rig.receiver.wait_for(1).remove(0);
    assert_eq!(
        (&seen.body[..], seen.header("content-type")),
        (&b"a90000000C"[..], Some("text/plain; charset=utf-8"))
    );
}

#[test]
fn a_failure_is_kept_in_the_embedded_store() {
    a_failure_is_kept_and_read_again_under_the_next_config(Rig::embedded);
}

#[test]
#[ignore = "needs RabbitMQ"]
fn a_failure_is_kept_on_rabbitmq() {
    a_failure_is_kept_and_read_again_under_the_next_config(Rig::new);
}

#[test]
#[ignore = "needs RabbitMQ"]
fn a_queues_messages_go_through_expressions_with_their_headers() {
    let rig = Rig::new(
        "[Source \"s\"]\nProtocol = amqp091\nQueue = {name}_in\n[Route \"r\"]\nSource = s\nUrl = {receiver}\n\
         When = properties.kind == 'alarm'\nBody = [payload, user]",
    );
    let _service = crate::mqtt_subscriber::subscribed(&rig);
    let message = |kind| {
        let event = [
            ("kind", text(kind)),
            ("cloudEvents_specversion", text("1.0")),
            ("cloudEvents_subject", text("a é")),
        ];
        (b"text".to_vec(), persistent(&event))
    };
    rig.client.publish(&rig.queue("_in"), ["reading", "alarm"].map(message));
    let seen = rig.receiver.wait_for(1).remove(0);
    assert_eq!((seen.json(), seen.header("ce-subject")), (json!(["text", null]), Some("a%20%C3%A9")));
}

#[test]
fn check_names_each_faulty_expression_with_its_line() {
    let rig = Rig::embedded("");
    for (line, problem) in [
        ("When = payload.temp >", "When is no expression"),
        ("When = \"payload.temp > 80\"", "always holds"),
        ("OrderingKey = \"device\"", "the same for every message"),
        ("Body = devise", "Body uses the unknown name devise"),
        ("Id = device | uper", "Id uses the unknown filter uper"),
        ("Body = {{ payload }}", "without {{ }}"),
        ("Url = http://a/{devise}", "Url uses the unknown name devise"),
        ("Match = d/{user}", "that name is taken"),
        ("Body = 'Hot: {{ device }}'", "sent as it is written"),
    ] {
        rig.configure(&format!(
            "{API}\n[Route \"r\"]\nSource = api\nMatch = d/{{device}}\nUrl = http://a/\n{line}"
        ));
        let (output, number) = (rig.run(&["check", "conf"]), rig.read("conf").lines().count());
        assert!(
            output.stderr.contains(&format!("conf:{number}: [Route]")) && output.stderr.contains(problem),
            "{output:?}"
        );
    }

    std::fs::write(rig.path("body"), "{\n  \"a\": \"#\\\"\" ~ topic\n}\n").unwrap();
    rig.configure(&format!("{API}\n[Route \"r\"]\nSource = api\nUrl = http://a/\nBodyFile = body"));
    assert!(rig.ok("check conf").contains("Body = { \"a\": \"#\\\"\" ~ topic }\n"));
}

#[test]
fn try_prints_the_requests_or_why_there_are_none() {
    let rig = Rig::embedded(&format!("{API}\n{HOT}"));
    let try_with = |topic: &str, payload: &str| {
        let arguments = ["try", "conf", "--source", "api", "--property", "x-unit=C", "--topic", topic];
        Tool::start(rig.command().args(arguments), payload.as_bytes()).finish()
    };
    let shown = try_with("devices/a/temp", r#"{"temp": 81, "seq": 2}"#);
    assert!(
        shown.starts_with(&format!("# message_id: a-2\nPOST {}\n", rig.receiver.url("/alarms/a"))),
        "{shown}"
    );
    assert!(shown.contains(r##"{"text":"#1; a: 81","unit":"C","note":null}"##));
    assert!(try_with("devices/a/temp", r#"{"temp": 1}"#).contains("no route's When holds"));
    assert!(
        try_with("devices/a/temp", "{}")
            .contains("When of route \"hot\" failed: it uses a value that the message does not have")
    );
    assert!(try_with("other", "{}").contains("No route of source"));
    assert!(rig.receiver.count() == 0 && !rig.path("data").exists());
}

#[test]
#[ignore = "needs clients"]
fn a_cloud_event_stays_one_in_either_mode_over_every_protocol() {
    let [mqtt, amqp, receiver] = [(); 3].map(|()| free_port());
    let mut config = format!(
        "{API}\n[Source \"mqtt\"]\nProtocol = mqtt\nListen = 127.0.0.1:{mqtt}\n[Source \"amqp\"]\nProtocol = amqp10\nListen = 127.0.0.1:{amqp}"
    );
    for source in ["api", "mqtt", "amqp"] {
        for (name, body) in [("whole", ""), ("shaped", "Body = {'hot': (payload.data or payload).temp > 80}")]
        {
            config += &format!(
                "\n[Route \"{source}-{name}\"]\nSource = {source}\nUrl = http://127.0.0.1:{receiver}/{name}\n{body}"
            );
        }
    }
    let rig = Rig::embedded(&config);
    let _service = rig.start();
    let ports = json!({"api": rig.port, "mqtt": mqtt, "amqp": amqp, "receiver": receiver});
    assert_eq!(script("cloud_events.js", &json!({"ports": ports, "routes": 2})).finish(), "done\n");
}
