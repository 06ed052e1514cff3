//! Finding out why a customer has got nothing, and putting it right.

use serde_json::{Value, json};

use crate::contract::on_both_stores;
use crate::http_api::API;
use crate::support::http::Caller;
use crate::support::peers::script;
use crate::support::receiver::status;
use crate::support::rig::Rig;
use crate::support::{eventually, until};

on_both_stores!(dead_letters_are_listed_newest_first_and_counted, a_job_says_why_it_waits_and_can_go_now);

fn ids(items: &[Value]) -> Vec<&str> {
    items.iter().map(|item| item["message_id"].as_str().unwrap()).collect()
}

fn dead_letters_are_listed_newest_first_and_counted(rig: Rig) {
    rig.configure(&format!("{API}\n[Destination \"acme\"]\nUrl = {{receiver}}/post/422/0"));
    let (_service, mut api) = (rig.start(), Caller::to(rig.port));
    let mut bury = |id: &str, mut job: Value, total: usize| {
        job["message_id"] = id.into();
        api.post(&job);
        eventually("its dead letter", || {
            Some(api.get("/api/v1/dead?order=newest").json()).filter(|page| page["total"] == total)
        })
    };
    bury("a1", json!({"destination": "acme"}), 1);
    bury("b1", rig.job("/post/404/0?key=hunter2"), 2);
    let counted = bury("a2", json!({"destination": "acme"}), 3);
    bury("a3", json!({"destination": "acme"}), 4);
    assert_eq!(
        json!([counted["items"][1]["path"], counted["items"][1]["status"]]),
        json!(["/post/404/0", 404])
    );
    for (filter, found) in [
        ("", "a3 a2 b1 a1"),
        ("destination=acme", "a3 a2 a1"),
        ("id_prefix=b", "b1"),
        ("status=422", "a3 a2 a1"),
        ("path=/404", "b1"),
    ] {
        assert_eq!(ids(&api.pages(&format!("/api/v1/dead?order=newest&limit=2&{filter}&"))).join(" "), found);
    }
    let purge =
        format!("DELETE /api/v1/dead?for_destination=acme&until={}", counted["counted_at"].as_str().unwrap());
    assert_eq!(api.send(&purge, &json!({})).json(), json!({"purged": 2}));
    assert_eq!(ids(&api.pages("/api/v1/dead?order=newest&")), ["a3", "b1"]);
}

fn a_job_says_why_it_waits_and_can_go_now(rig: Rig) {
    rig.configure(&format!(
        "{API}\n[Retry]\nSchedule = 1h\n[History]\nUrl = sqlite://history.db\nKeepBody = 5"
    ));
    rig.receiver.script(|seen, _| status(if seen.head.uri == "/new" { 200 } else { 503 }));
    let (_service, mut api) = (rig.start(), Caller::to(rig.port));
    api.send(
        "PUT /api/v1/destinations/acme",
        &json!({"Url": rig.receiver.url("/old"), "Header": "X-Key: k", "Rate": "9/s"}),
    );
    let job = |id| json!({"destination": "acme", "message_id": id, "headers": {"X-Token": "hunter2"}, "body": "hello you"});
    api.post(&json!([job("one"), job("two"), {"destination": "acme", "message_id": "later", "deliver_after": "1d"}]));
    let health = eventually("all to wait", || {
        Some(api.get("/api/v1/destinations/acme/health").json())
            .filter(|health| health["waiting"] == json!({"retry": 2, "scheduled": 1}))
    });
    assert_eq!(
        [&health["health"], &health["summary"]],
        ["failing", "100% of its recent attempts have failed."]
    );
    assert!(health["backlog"] == 2 && health["next_attempt_at"].is_string(), "{health}");
    let one = api.get("/api/v1/jobs/one").json();
    assert!(
        one["wait"]["reason"] == "retry" && one["wait"]["until"].as_str() > one["updated_at"].as_str(),
        "{one}"
    );
    let request = json!({"method": "POST", "url": rig.receiver.url("/old"), "headers": {"x-token": "***"}, "body_bytes": 9, "body": "hello"});
    assert_eq!(one["request"], request);
    let listed = rig.ok("jobs conf --destination acme --status 5xx --path old");
    assert!(listed.matches("waiting: retry until").count() == 2 && !listed.contains("later"), "{listed}");
    assert!(rig.ok("jobs conf --id one").contains("x-token: ***"));

    let changed = api
        .send("PATCH /api/v1/destinations/acme", &json!({"url": rig.receiver.url("/new"), "Rate": null}))
        .json();
    assert!(!changed["settings"].as_str().unwrap().contains("9/s"), "{changed}");
    until("its retry", || api.send("POST /api/v1/jobs/one/retry", &Value::Null).json()["retried"] == 1);
    let seen = rig.receiver.wait_for(3).remove(2);
    assert_eq!([seen.header("webhook-id"), seen.header("x-key")], [Some("one"), Some("k")]);
    until("its delivery", || api.get("/api/v1/jobs/one").json()["state"] == "delivered");
    assert_eq!(rig.receiver.count(), 3);
}

#[test]
fn a_job_behind_its_key_is_found_under_its_host() {
    let rig = Rig::with_api("[Retry]\nSchedule = 1h\n[Destination \"127.0.0.1\"]\nOrder = fifo");
    let (_service, mut api) = (rig.start(), Caller::to(rig.port));
    api.post(
        &(0..2)
            .map(|id| json!({"url": rig.receiver.url("/post/503/0"), "message_id": id, "ordering_key": "k"}))
            .collect(),
    );
    let health = format!("/api/v1/destinations/{}/health", rig.receiver.address);
    until("both to wait", || api.get(&health).json()["waiting"] == json!({"retry": 1, "ordering_key": 1}));
    assert_eq!(api.get("/api/v1/jobs/1").json()["wait"]["ordering_key"], "k");
}

#[test]
fn the_compact_log_has_a_line_for_each_attempt_and_outcome_and_json_has_the_same_fields() {
    let logged = |format: &str| {
        let rig = Rig::with_api(&format!(
            "[Log]\nFormat = {format}\n[Retry]\nSchedule = 100ms\n[Destination \"acme\"]\nUrl = {{receiver}}/secret"
        ));
        rig.receiver.script(|_, before| status(if before.is_empty() { 503 } else { 200 }));
        let service = rig.start();
        rig.send("a \"b\"\n", &json!({"destination": "acme"}));
        rig.wait_for_log("delivered", 1);
        service.stop();
        assert!(!rig.read("log").contains("secret"));
        rig.read("log").lines().filter(|line| line.contains("acme")).map(str::to_owned).collect::<Vec<_>>()
    };
    let compact = logged("compact");
    let compact: Vec<_> = compact
        .iter()
        .map(|line| line.split_once(" - ").unwrap().1.split(" duration_ms=").next().unwrap())
        .collect();
    let expected =
        ["attempt ID status=503 attempt=1", "attempt ID status=200 attempt=2", "delivered ID status=200"];
    assert_eq!(compact, expected.map(|line| line.replace("ID", r#"id="a \"b\"\n" destination=acme"#)));
    let last: Value = serde_json::from_str(&logged("json")[2]).unwrap();
    assert_eq!(
        json!([last["message"], last["outcome"], last["destination"], last["status"]]),
        json!(["Dropping", "delivered", "acme", 200])
    );
}

#[test]
#[ignore = "needs Chromium"]
fn an_operator_finds_and_fixes_problems_in_a_browser() {
    const MARKUP: &str = "<img src=x onerror=alert(1)>\"'/#%";
    let keys = "[History]\nKeepBody = 1KiB\n[Retry]\nSchedule = 1h\n[Destination \"doors\"]\nUrl = {receiver}/down/doors\nOrder = fifo";
    let rig = Rig::embedded(&format!("{API}\nToken = open-sesame\n{keys}"));
    rig.receiver.script(|seen, _| match seen.head.uri.path().split('/').nth(1) {
        Some("moved") => status(307).with("location", "/gone/markup"),
        Some("gone") => status(404).saying(MARKUP),
        Some("down") => status(503).saying("Back soon"),
        _ => status(200),
    });
    let _service = rig.start();
    let page = Caller::to(rig.port).get("/");
    assert!(page.head.contains("content-security-policy: default-src 'none'; script-src 'self';"));
    let (url, pictures) = (format!("http://127.0.0.1:{}/", rig.port), std::env::var("SCREENSHOTS").ok());
    let plan = json!({"url": url, "token": "open-sesame", "hook": rig.receiver.url(""), "markup": MARKUP, "pictures": pictures});
    // On a busy machine, the journeys together take longer than one wait may.
    let journeys = "logIn followOneJob actOnDeadLetters mendADestination findAStuckKey useAPhone done";
    script("dashboard.js", &plan).expect_lines(journeys.split(' '));
    let to = |path: &str| rig.receiver.seen().iter().filter(|seen| seen.head.uri == path).count();
    until("the replays", || [to("/mended"), to("/other")] == [1, 10]);
}

#[test]
#[ignore = "needs clients"]
fn an_invalid_jobs_secrets_are_masked_in_every_form_of_headers() {
    let rig = Rig::embedded(crate::mqtt_listener::LISTENER);
    let _service = rig.start();
    let headers = r#"[["X-Key", "hunter2"], {"name": "Cookie", "value": "hunter2"}, {"value": "hunter2", "key": "Authorization"}, ["X-A", "shown"]]"#;
    crate::support::mosquitto::publish(
        rig.port,
        "-q 1 -t a",
        format!(r#"{{"url": "nowhere", "headers": {headers}}}"#),
    );
    let shown = rig.dead(1)[0]["payload"].to_string();
    assert!(!shown.contains("hunter2") && shown.contains("shown"), "{shown}");
}
