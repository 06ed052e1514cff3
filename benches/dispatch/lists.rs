//! How long the API's lists take when there is a lot to list.

use std::time::Instant;

use serde_json::json;

use crate::load;
use crate::meter::{patiently, quantile};
use crate::support::broker::Broker;
use crate::support::http::Caller;
use crate::support::rig::Rig;
use crate::support::unix_millis;

const API: &str = "[Api]\nListen = 127.0.0.1:{port}";

fn time(rig: &Rig, title: &str, paths: &[&str]) {
    for path in paths {
        let mut api = Caller::to(rig.port);
        let times = (0..3).map(|_| {
            let began = Instant::now();
            assert_eq!(api.get(&format!("/api/v1/{path}")).status, 200);
            began.elapsed().as_secs_f64() * 1000.0
        });
        println!("lists, {title}: {:6.0} ms for {path}", quantile(times, 0.5));
    }
}

pub fn run(broker: &Broker) {
    for (title, rig) in [
        ("100,000 dead letters, embedded", Rig::embedded(API)),
        ("100,000 dead letters, quorum queue", Rig::on(broker, API)),
    ] {
        let (_service, past) = (rig.start(), unix_millis() - 60_000);
        let expired = json!({"url": rig.receiver.url("/"), "body": "x".repeat(256), "expiration": past});
        load::run(load::http(rig.port, expired.to_string().as_bytes(), 100_000, 100));
        patiently("all to be dead", || Caller::to(rig.port).metric("dead_letters") == Some(100_000.0));
        let next =
            Caller::to(rig.port).get("/api/v1/dead?limit=500").json()["next"].as_str().unwrap().to_owned();
        time(&rig, title, &["dead", &format!("dead?cursor={next}"), "dead?host=nowhere"]);
    }

    let rig = Rig::embedded(API);
    rig.start().stop();
    let rows = "WITH RECURSIVE n(i) AS (VALUES (1) UNION ALL SELECT i + 1 FROM n WHERE i < 1000000)
        INSERT INTO harepost_history (id, source, host, state, error, updated, attempts)
        SELECT format('%07d', i), 'api', 'h' || (i % 100), iif(i % 1001, 'delivered', 'expired'), '',
        unixepoch() * 1000 - i * 10, '{\"at\":\"2030-01-01T00:00:00.000Z\",\"status\":200,\"error\":null,\"duration_ms\":1}' FROM n";
    rusqlite::Connection::open(rig.path("data/history.db")).unwrap().execute_batch(rows).unwrap();
    let _service = rig.start();
    let paths = [
        "jobs/0500000",
        "jobs",
        "jobs?until=2h",
        "jobs?outcome=expired",
        "jobs?host=h7&source=api&outcome=expired",
        "jobs?source=none&outcome=delivered",
    ];
    time(&rig, "1,000,000 jobs in SQLite history", &paths);
}
