//! What happened to a job, in SQLite and in PostgreSQL.

use serde_json::{Value, json};

use crate::http_api::API;
use crate::support::broker::PASSWORD;
use crate::support::http::Caller;
use crate::support::postgres::Postgres;
use crate::support::receiver::status;
use crate::support::rig::Rig;
use crate::support::until;

/// Fills the history through one rig, and reads it through another, which may be the same.
fn keeps_states_and_attempts(writer: &Rig, reader: &Rig) {
    writer.receiver.script(|seen, before| {
        match (seen.head.uri.path(), before.iter().any(|earlier| earlier.head.uri == "/flaky")) {
            ("/flaky", false) => status(503).saying("é\0".repeat(500)),
            ("/gone", _) => status(410),
            ("/slow", _) => {
                crate::support::receiver::Reply { delay: std::time::Duration::from_secs(600), ..status(200) }
            }
            _ => status(200),
        }
    });
    let job = |id: &str, path: &str| json!({"url": writer.receiver.url(path), "message_id": id});
    let named = [
        job("a/b c\0", "/flaky"),
        job("gone", "/gone"),
        job("slow", "/slow"),
        json!({"url": "http://localhost", "message_id": "later", "deliver_after": "1h"}),
    ];
    Caller::to(writer.port)
        .post(&named.into_iter().chain((0..120).map(|id| writer.job_with_id(id))).collect());
    let mut api = Caller::to(reader.port);
    for (id, state) in
        [("a%2Fb%20c%00", "delivered"), ("gone", "rejected"), ("slow", "sending"), ("later", "waiting")]
    {
        until(state, || api.get(&format!("/api/v1/jobs/{id}")).json()["state"] == state);
    }
    until("the rest", || api.pages("/api/v1/jobs?outcome=delivered&").len() == 121);
    let flaky = api.get("/api/v1/jobs/a%2Fb%20c%00").json();
    let attempts: Vec<_> = flaky["attempts"]
        .as_array()
        .unwrap()
        .iter()
        .map(|attempt| (attempt["status"].clone(), attempt["error"].clone()))
        .collect();
    assert_eq!(attempts, [(json!(503), json!("503 Service Unavailable")), (json!(200), Value::Null)]);
    assert_eq!(flaky["attempts"][0]["body"], "é\0".repeat(170) + "é");
    assert_eq!(api.get("/api/v1/jobs/nobody").status, 404);

    let host = writer.receiver.address;
    let filters = [
        format!("host={host}&source=api&outcome=delivered"),
        "since=1h".into(),
        "until=1h".into(),
        "host=localhost".into(),
        "source=main".into(),
    ];
    let found = filters.map(|filter| api.pages(&format!("/api/v1/jobs?limit=7&{filter}&")));
    assert_eq!(found.each_ref().map(Vec::len), [121, 124, 0, 1, 0]);
    let filters =
        ["id_prefix=11", "path=lak", "status=4xx", "status=200&id_prefix=a/", "failed=true", "destination=x"];
    assert_eq!(
        filters.map(|filter| api.pages(&format!("/api/v1/jobs?{filter}&")).len()),
        [11, 1, 1, 1, 2, 0]
    );
    assert_eq!(
        json!([flaky["path"], flaky["status"], flaky["request"]["method"]]),
        json!(["/flaky", 200, "POST"])
    );
    until("the reason", || {
        api.get("/api/v1/destinations/localhost/health").json()["waiting"] == json!({"scheduled": 1})
    });
    assert!(found[1].is_sorted_by(|a, b| a["updated_at"].as_str() >= b["updated_at"].as_str()));
}

#[test]
fn sqlite_keeps_states_and_attempts_across_a_restart() {
    let rig = Rig::embedded(&format!("{API}\n[Retry]\nSchedule = 300ms"));
    let killed = rig.start();
    keeps_states_and_attempts(&rig, &rig);
    drop(killed);
    let _service = rig.start();
    assert_eq!(Caller::to(rig.port).get("/api/v1/jobs/gone").json()["attempts"][0]["status"], 410);
}

#[test]
#[ignore = "needs PostgreSQL"]
fn copies_share_postgresql_and_deliver_on_while_it_is_down() {
    let mut postgres = Postgres::started();
    let config =
        |more| format!("{API}\n[Retry]\nSchedule = 300ms\n[History]\nUrl = {}{more}", postgres.url());
    let [writer, reader, distrustful] = ["?sslmode=verify-full\nCaFile = ca.pem", "", "?sslmode=require"]
        .map(|more| Rig::embedded(&config(more)));
    let (service, _others) = (writer.start(), [reader.start(), distrustful.start()]);
    keeps_states_and_attempts(&writer, &reader);
    distrustful.wait_for_log("invalid peer certificate", 1);

    postgres.stop();
    let mut api = Caller::to(writer.port);
    api.post(&writer.job_with_id("unseen"));
    writer.story("unseen");
    until("skipped events", || api.metric("history_skipped_total") > Some(0.0));
    assert_eq!((api.get("/api/v1/jobs/gone").status, api.metric("history_up")), (503, Some(0.0)));
    postgres.start();
    until("history to be back", || api.get("/api/v1/jobs/gone").status == 200);
    // A stop would wait for the request that hangs.
    writer.receiver.stop_serving();
    service.stop();
    assert!(!writer.read("log").contains(PASSWORD));
}

#[test]
fn history_goes_after_keep_and_can_be_switched_off() {
    let rig = Rig::embedded(&format!("{API}\n[History]\nKeep = 2s"));
    let (service, mut api) = (rig.start(), Caller::to(rig.port));
    api.post(&rig.job_with_id(0));
    assert_eq!(api.get("/api/v1/jobs/0").status, 200);
    until("it to go", || api.get("/api/v1/jobs/0").status == 404);
    service.stop();
    rig.configure(&format!("{API}\n[History]\nUrl = off"));
    let _service = rig.start();
    assert!(Caller::to(rig.port).get("/api/v1/jobs").body.contains("History is off"));
}
