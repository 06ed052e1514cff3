//! Named destinations and cancelling, on one copy. Most run on both stores.

use serde_json::{Value, json};

use crate::contract::on_both_stores;
use crate::http_api::API;
use crate::mqtt_listener::LISTENER;
use crate::support::http::Caller;
use crate::support::process::Signal;
use crate::support::receiver::{Receiver, status};
use crate::support::rig::Rig;
use crate::support::{free_port, unix_millis, until};

on_both_stores!(
    each_has_its_own_secrets_and_a_correction_reaches_what_waits_and_what_is_dead,
    a_destination_pauses_by_itself_until_it_is_corrected_or_resumed,
    a_job_is_cancelled_wherever_it_waits_and_its_id_is_used_again,
    a_job_that_is_cancelled_in_its_lane_does_not_come_back,
    dead_letters_are_replayed_to_another_target
);

#[track_caller]
pub fn put(api: &mut Caller, name: &str, keys: Value) -> Value {
    let answer = api.send(&format!("PUT /api/v1/destinations/{name}"), &keys);
    assert_eq!(answer.status, 200, "{}", answer.body);
    answer.json()
}

#[track_caller]
pub fn cancel(api: &mut Caller, id: &str) {
    let answer = api.send(&format!("DELETE /api/v1/jobs/{id}"), &Value::Null);
    assert_eq!(answer.status, 202, "{}", answer.body);
}

fn each_has_its_own_secrets_and_a_correction_reaches_what_waits_and_what_is_dead(rig: Rig) {
    rig.configure(&format!(
        "{API}\n[Retry]\nSchedule = 20m\n[Destination \"*\"]\nHeader = X-Host: for-any\n\
         [Destination \"acme\"]\nUrl = {{receiver}}/acme\nHeader = X-Key: of-acme"
    ));
    let (killed, mut api) = (rig.start(), Caller::to(rig.port));
    let shown = put(
        &mut api,
        "globex",
        json!({"url": rig.receiver.url("/post/500/0"), "Header": ["X-Key: hunter2"]}),
    );
    assert!(
        !shown.to_string().contains("hunter2")
            && shown["settings"].as_str().unwrap().contains("Redirects = fail")
    );
    rig.send("1", &json!({"destination": "acme"}));
    rig.send("2", &json!({"destination": "globex"}));
    rig.send("3", &json!({"destination": "acme", "url": rig.receiver.url("/own")}));
    let heads = ["1", "2", "3"].map(|id| rig.receiver.job(id));
    assert_eq!(heads.each_ref().map(|seen| seen.header("x-key")), [Some("of-acme"), Some("hunter2"), None]);
    assert_eq!(heads.each_ref().map(|seen| seen.header("x-host")), [None, None, Some("for-any")]);

    let refused = api.post(&json!([{"destination": "acme"}, {"destination": "nobody"}]));
    assert!(refused.status == 400 && refused.body.contains("nobody"), "{refused:?}");
    assert_eq!(rig.run(&["send", "--destination", "nobody", "conf"]).code, Some(1));
    rig.ok("destinations set brief Url=http://127.0.0.1:1/ --config conf");
    rig.ok("send --destination brief --id 4 --after 6s conf");
    assert_eq!(rig.ok("destinations delete brief conf"), "Deleted brief.\n");
    let letter = &rig.dead(1)[0];
    assert_eq!([&letter["reason"], &letter["destination"]], ["unrouted", "brief"]);
    drop(killed);

    let (service, mut api, moved) = (rig.start(), Caller::to(rig.port), Receiver::start());
    let listed = rig.ok("destinations list conf");
    assert!(listed.contains("acme") && listed.contains("globex") && !listed.contains("brief"), "{listed}");
    for name in ["globex", "brief"] {
        put(&mut api, name, json!({"Url": moved.url(&format!("/{name}"))}));
    }
    rig.ok("retry globex conf");
    rig.ok(&format!("dead replay --host {} --config conf", moved.address));
    assert_eq!(["2", "4"].map(|id| moved.job(id).head.uri.to_string()), ["/globex", "/brief"]);
    assert_eq!(api.pages("/api/v1/destinations?limit=2&").len(), 3);
    service.stop();
    assert!(!rig.read("log").contains("hunter2"));
}

fn a_destination_pauses_by_itself_until_it_is_corrected_or_resumed(rig: Rig) {
    let operator = Receiver::start();
    rig.configure(&format!("{API}\n[Retry]\nSchedule = 300ms\n[Notify]\nUrl = {}", operator.url("/")));
    let (killed, mut api) = (rig.start(), Caller::to(rig.port));
    put(&mut api, "gone", json!({"Url": rig.receiver.url("/post/410/0")}));
    put(&mut api, "failing", json!({"Url": rig.receiver.url("/post/500/0"), "DisableAfter": "1s"}));
    rig.send("1", &json!({"destination": "gone"}));
    rig.send("2", &json!({"destination": "failing"}));
    let pauses = || {
        operator
            .seen()
            .iter()
            .map(|seen| seen.json())
            .filter(|told| told["outcome"] == "paused")
            .collect::<Vec<_>>()
    };
    until("both to be paused", || pauses().len() == 2);
    assert_eq!([&pauses()[0]["destination"], &pauses()[1]["destination"]], ["gone", "failing"]);
    // Changes are saved in order, so the pauses are safe after this one.
    put(&mut api, "well", json!({"Url": rig.receiver.url("/")}));
    drop(killed);

    let (_service, mut api, before) = (rig.start(), Caller::to(rig.port), rig.receiver.count());
    assert_eq!(api.get("/api/v1/status").json()["paused"], json!(["failing", "gone"]));
    rig.send("3", &json!({"destination": "gone"}));
    rig.send("4", &json!({"destination": "well", "deliver_after": 1}));
    assert_eq!((rig.receiver.job("4").head.uri.path(), rig.receiver.count()), ("/", before + 1));
    assert_eq!(put(&mut api, "gone", json!({"Url": rig.receiver.url("/new")}))["paused"], false);
    rig.receiver.job("3");
    rig.receiver.script(|_, _| status(200));
    assert_eq!(api.send("DELETE /api/v1/paused/failing", &Value::Null).json()["paused"], json!([]));
    rig.wait_for_log("Message ID 2 - Http request success", 1);
}

fn a_job_is_cancelled_wherever_it_waits_and_its_id_is_used_again(rig: Rig) {
    let caller = Receiver::start();
    rig.configure(&format!("{API}\n[History]\nUrl = sqlite://history.db\n[Retry]\nSchedule = 500ms"));
    let (killed, mut api) = (rig.start(), Caller::to(rig.port));
    rig.receiver.hold_answers(true);
    rig.send("under-way", &rig.job("/post/500/0"));
    rig.receiver.job("under-way");
    let at = |path: &str, due: i64| json!({"url": rig.receiver.url(path), "deliver_at": due, "callback_url": caller.url("/")});
    let due = unix_millis() + 12_000;
    rig.send("by-store", &at("/old", due));
    rig.ok(&format!("send --url {} --id by-command --after 11s conf", rig.receiver.url("/old")));
    let mut by_api = at("/old", due);
    by_api["message_id"] = "by/api".into();
    api.post(&by_api);
    assert_eq!(rig.ok("cancel under-way by-command conf"), "Cancelled under-way.\nCancelled by-command.\n");
    rig.receiver.hold_answers(false);
    cancel(&mut api, "by-store");
    cancel(&mut api, "by%2Fapi");
    assert_eq!(api.get("/api/v1/jobs/by%2Fapi").json()["state"], "cancelled");

    by_api["url"] = rig.receiver.url("/new").into();
    api.post(&by_api);
    rig.send("by-store", &at("/new", due));
    rig.wait_for_log("Message ID under-way - Cancelled", 1);
    // The line comes just before the acknowledgement. A job that went straight to the main queue
    // has no time of acceptance, so after a kill in between it would count as a new one.
    std::thread::sleep(std::time::Duration::from_millis(500));
    drop(killed);
    let (_service, mut api) = (rig.start(), Caller::to(rig.port));
    let mut told: Vec<_> = caller.wait_for(4).iter().map(|seen| seen.json()["outcome"].to_string()).collect();
    told.sort();
    assert_eq!(told.join(""), r#""cancelled""cancelled""delivered""delivered""#);
    rig.wait_for_log("Message ID by-command - Cancelled", 1);
    let paths: Vec<_> = rig.receiver.seen().iter().map(|seen| seen.head.uri.to_string()).collect();
    assert_eq!(paths, ["/post/500/0", "/new", "/new"]);

    assert_eq!(api.get("/api/v1/jobs/by%2Fapi").json()["state"], "delivered");
    let records = api.pages("/api/v1/jobs?id=by%2Fapi&limit=1&");
    let mut states: Vec<_> =
        records.iter().map(|job| (job["state"].as_str(), job["attempts"].as_array().map(Vec::len))).collect();
    states.sort();
    assert_eq!(states, [(Some("cancelled"), Some(0)), (Some("delivered"), Some(1))]);
    assert_eq!(
        api.metric(r#"jobs_total{source="api",outcome="delivered"}"#).map(|count| count > 0.0),
        Some(true)
    );
    assert_eq!((api.metric("cancellations"), rig.dead(0).len()), (Some(4.0), 0));
}

fn a_job_that_is_cancelled_in_its_lane_does_not_come_back(rig: Rig) {
    let (service, mut api) = (rig.start(), Caller::to(rig.port));
    api.send("PUT /api/v1/paused/127.0.0.1", &Value::Null);
    rig.send_many(0..3, &rig.job("/old"));
    until("the lane to fill", || api.get("/api/v1/status").json()["queued"] == 3);
    cancel(&mut api, "1");
    rig.send("1", &rig.job("/new"));
    service.stop();
    let service = rig.start();
    Caller::to(rig.port).send("DELETE /api/v1/paused/127.0.0.1", &Value::Null);
    rig.receiver.wait_for_each(3);
    service.stop();
    assert_eq!(
        (rig.receiver.job("1").head.uri.path(), rig.lines("log", "1")[0].as_str()),
        ("/new", "Cancelled")
    );
}

fn dead_letters_are_replayed_to_another_target(rig: Rig) {
    rig.configure(&format!("{API}\n[Destination \"new\"]\nUrl = {{receiver}}/named"));
    let (_service, mut api) = (rig.start(), Caller::to(rig.port));
    rig.send_many(
        0..3,
        &json!({"url": rig.receiver.url("/post/404/0"), "body": {"n": 1.50}, "headers": {"X-A": "b"}}),
    );
    rig.dead(3);
    rig.ok(&format!("dead replay 0 --url {} --config conf", rig.receiver.url("/by-command")));
    for (id, key, target) in [("1", "url", rig.receiver.url("/by-api")), ("2", "destination", "new".into())] {
        assert_eq!(
            api.send("POST /api/v1/dead/replay", &json!({"id": id, key: target})).json(),
            json!({"replayed": 1})
        );
    }
    let mut seen = rig.receiver.wait_for(6).split_off(3);
    seen.sort_by_key(|seen| seen.header("webhook-id").map(str::to_owned));
    assert_eq!(
        seen.iter().map(|seen| seen.head.uri.path()).collect::<Vec<_>>(),
        ["/by-command", "/by-api", "/named"]
    );
    assert!(seen.iter().all(|seen| seen.body == r#"{"n":1.5}"# && seen.header("x-a") == Some("b")));
    for wrong in [json!({"all": true, "destination": "nobody"}), json!({"all": true, "url": "ftp://h"})] {
        assert_eq!(api.send("POST /api/v1/dead/replay", &wrong).status, 400);
    }
    rig.dead(0);
}

#[test]
fn a_url_from_the_api_is_judged_by_its_rules_and_one_from_the_config_is_not() {
    let sections =
        "[Destination \"own\"]\nUrl = {receiver}/own\n[Route \"r\"]\nSource = devices\nDestination = theirs";
    let (mqtt, allow) = (free_port(), |rules| format!("{API}\nAllow = {rules}\n{sections}"));
    let config = |rules| format!("{}\n{}", allow(rules), LISTENER.replace("{port}", &mqtt.to_string()));
    let rig = Rig::embedded(&config("public"));
    let (service, mut api) = (rig.start(), Caller::to(rig.port));
    put(&mut api, "theirs", json!({"Url": rig.receiver.url("/theirs")}));
    let oauth = json!({"Url": "https://example.invalid/", "OAuthTokenUrl": rig.receiver.url("/token"), "OAuthClientId": "a", "OAuthClientSecret": "b", "MaxAttempts": 1});
    put(&mut api, "token", oauth);
    ["own", "token"].into_iter().for_each(|name| rig.send(name, &json!({"destination": name})));
    let mut device = crate::support::http::connect(mqtt);
    std::io::Write::write_all(
        &mut device,
        &[crate::support::mosquitto::MQTT_CONNECT, b"\x30\x05\0\x01t42"].concat(),
    )
    .unwrap();
    assert!(
        rig.dead(2)
            .iter()
            .all(|letter| letter["error"].as_str().unwrap().contains("in [Api] would permit it"))
    );
    assert_eq!((rig.receiver.job("own").head.uri.path(), rig.receiver.count()), ("/own", 1));

    rig.configure(&config("loopback"));
    service.signal(Signal::HUP);
    rig.wait_for_log("Restarting...", 1);
    rig.ok("dead replay --reason blocked --config conf");
    until("the device's reading", || {
        rig.receiver.seen().iter().any(|seen| seen.head.uri == "/theirs" && seen.body == "42")
    });
}

#[test]
fn the_api_reads_no_file_or_variable_and_refuses_what_cannot_work() {
    let rig = Rig::embedded(&format!("{API}\n[Destination \"own\"]\nUrl = {{receiver}}/"));
    let (_service, mut api) = (rig.start_with(rig.command().env("SECRET", "hunter2")), Caller::to(rig.port));
    let url = rig.receiver.url("/");
    for (name, keys, status, said) in [
        ("a", json!({"Url": url, "HmacSecretFile": "conf"}), 400, "names a file"),
        ("a", json!({"Url": url, "Ca_File": "ca.pem"}), 400, "names a file"),
        ("a", json!({"Url": url, "Rat": "1/s"}), 400, "did you mean Rate?"),
        ("a", json!({"Url": url, "Header": "X-Key: ***"}), 400, "Give the secret itself"),
        ("a", json!({"Url": url, "Header": format!("X: {}", "x".repeat(20_000))}), 400, "bytes at most"),
        ("a", json!({"Rate": "1/s"}), 400, "Url is missing"),
        ("a%20b", json!({"Url": url}), 400, "must be a name"),
        ("own", json!({"Url": url}), 409, "in the config"),
    ] {
        let answer = api.send(&format!("PUT /api/v1/destinations/{name}"), &keys);
        assert!(answer.status == status && answer.body.contains(said), "{answer:?}");
    }
    assert_eq!(
        ["a", "own"]
            .map(|name| api.send(&format!("DELETE /api/v1/destinations/{name}"), &Value::Null).status),
        [404, 409]
    );
    put(&mut api, "a", json!({"Url": url, "Header": "X-Key: $(SECRET)"}));
    rig.send("1", &json!({"destination": "a"}));
    assert_eq!(rig.receiver.job("1").header("x-key"), Some("$(SECRET)"));

    // Changing one leaves the connections of the others.
    put(&mut api, "a", json!({"Url": url}));
    rig.wait_for_log("Http request success", 1);
    rig.send("2", &json!({"destination": "own"}));
    assert_eq!((rig.receiver.job("2").header("x-key"), rig.receiver.connections()), (None, 1));
}

#[test]
#[ignore = "needs RabbitMQ"]
fn a_cancellation_warns_just_while_the_main_queue_has_jobs_that_nobody_has_seen() {
    let rig = Rig::classic(&format!("PrefetchCount = 2\n{API}"));
    let (_service, mut api) = (rig.start(), Caller::to(rig.port));
    let mut warns = || api.send("DELETE /api/v1/jobs/4", &Value::Null).body.contains("has a backlog");
    assert!(!warns());
    rig.send_many(0..5, &rig.job("/post/200/600"));
    rig.wait_for_count("", 3);
    assert!(warns());
}
