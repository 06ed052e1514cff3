//! A change that was answered holds: beside other changes, through reloads, and when its file or stream goes.

use std::fs;

use serde_json::{Value, json};

use crate::backup::SHARED;
use crate::destinations::{cancel, put};
use crate::http_api::API;
use crate::support::http::Caller;
use crate::support::process::{Process, Signal};
use crate::support::receiver::status;
use crate::support::rig::{READY, Rig};
use crate::support::{faketime, until};

fn url_of(api: &mut Caller, name: &str) -> Value {
    api.get(&format!("/api/v1/destinations/{name}")).json()["url"].clone()
}

#[test]
fn patches_at_the_same_moment_all_hold() {
    let rig = Rig::with_api("");
    let (_service, mut api) = (rig.start(), Caller::to(rig.port));
    for _ in 0..20 {
        put(&mut api, "a", json!({"Url": "http://h/"}));
        let keys = [("Rate", "77/s"), ("Timeout", "7s"), ("MaxAttempts", "7"), ("Concurrency", "7")];
        let patch = |(key, value): (&str, &str)| {
            Caller::to(rig.port).send("PATCH /api/v1/destinations/a", &json!({key: value}))
        };
        std::thread::scope(|scope| {
            keys.map(|pair| scope.spawn(move || assert_eq!(patch(pair).status, 200))).len()
        });
        let shown = api.get("/api/v1/destinations/a").body;
        assert!(keys.iter().all(|(key, value)| shown.contains(&format!("{key} = {value}"))), "{shown}");
    }
}

#[test]
#[ignore = "needs RabbitMQ"]
fn no_reload_refuses_or_forgets_a_change() {
    let rig = Rig::new(API);
    let (service, mut api, mut count) = (rig.start(), Caller::to(rig.port), 0);
    let reloads = [
        "PrefetchCount = 900",
        "[Connection]\nRetryDelay = 2",
        SHARED,
        &format!("[Connection]\nRetryDelay = 3\n{SHARED}"),
        "",
    ];
    for (number, more) in reloads.into_iter().enumerate() {
        rig.configure(&format!("{more}\n{API}"));
        service.signal(Signal::HUP);
        let mut after_reload = 0;
        until("the reload", || {
            count += 1;
            put(&mut api, &format!("d{count}"), json!({"Url": "http://h/"}));
            cancel(&mut api, &count.to_string());
            after_reload += usize::from(rig.logged("log", READY) > number + 1);
            after_reload > 10
        });
    }
    service.stop();
    assert_eq!(rig.read("err"), "");
    let _service = rig.start();
    let status = Caller::to(rig.port).get("/api/v1/status").json();
    assert_eq!(
        json!([status["named_destinations"], status["cancellations"], status["warnings"]]),
        json!([count, count, []])
    );
}

#[test]
#[ignore = "needs RabbitMQ of each version"]
fn a_lone_instance_takes_changes_while_cancelled_consumers_hold_jobs() {
    let rig = Rig::new(&format!("{API}\n[Http]\nTimeout = 60"));
    let (_service, mut api) = (rig.start(), Caller::to(rig.port));
    rig.receiver.script(|seen, _| {
        status(200).after(if seen.header("webhook-id").is_some_and(|id| id.len() == 1) { 50 } else { 0 })
    });
    rig.send_many(0..5000, &rig.job("/"));
    until("every job to be tried", || {
        cancel(&mut api, "none");
        rig.receiver.count() >= 5000
    });
    cancel(&mut api, "none");
}

#[test]
fn a_cancel_just_after_a_replay_holds() {
    let rig = Rig::with_api("");
    let (_service, mut api) = (rig.start(), Caller::to(rig.port));
    let pause = format!("/api/v1/paused/{}", rig.receiver.address);
    for (round, id) in ["api", "command"].into_iter().enumerate() {
        api.post(&json!({"url": rig.receiver.url("/post/404/0"), "message_id": id}));
        rig.dead(1);
        api.send(&format!("PUT {pause}"), &Value::Null);
        match id {
            "api" => assert_eq!(api.send("POST /api/v1/dead/replay", &json!({"all": true})).status, 200),
            _ => _ = rig.ok("dead replay --all --config conf"),
        }
        assert_eq!(api.send(&format!("DELETE /api/v1/jobs/{id}"), &Value::Null).status, 202);
        api.send(&format!("DELETE {pause}"), &Value::Null);
        let is_cancelled = || rig.logged("log", &format!("Message ID {id} - Cancelled")) > 0;
        until("the job to end", || is_cancelled() || rig.receiver.count() > round + 1);
        assert!(is_cancelled());
    }
}

#[test]
fn a_destination_that_the_config_has_taken_over_does_not_come_back() {
    let rig = Rig::with_api("");
    let (service, mut api) = (rig.start(), Caller::to(rig.port));
    put(&mut api, "acme", json!({"Url": "http://old/"}));
    rig.configure(&format!("{API}\n[Destination \"acme\"]\nUrl = http://new/"));
    service.signal(Signal::HUP);
    rig.wait_for_error("the one that was set through the API is deleted");
    service.stop();
    rig.configure(API);
    let _service = rig.start();
    assert_eq!(Caller::to(rig.port).get("/api/v1/destinations/acme").status, 404);
}

#[test]
fn a_state_file_that_is_deleted_emptied_or_replaced_is_written_again_and_an_old_one_is_noticed() {
    let rig = Rig::with_api("");
    let (file, service) = (rig.path("data/control.db"), rig.start());
    put(&mut Caller::to(rig.port), "a", json!({"Url": "http://old/"}));
    service.stop();
    let old = fs::read(&file).unwrap();
    let faults: [&dyn Fn() -> std::io::Result<()>; 3] =
        [&|| fs::remove_file(&file), &|| fs::write(&file, ""), &|| {
            fs::write(rig.path("old"), &old)
                .and_then(|()| fs::remove_file(rig.path("data/control.db-wal")))?;
            fs::rename(rig.path("old"), &file)
        }];
    for (number, fault) in faults.into_iter().enumerate() {
        let (service, url) = (rig.start(), format!("http://h/{number}"));
        put(&mut Caller::to(rig.port), "a", json!({"Url": url}));
        fault().unwrap();
        assert!(rig.warning("state_restored").contains("control.db"));
        drop(service);
        let _service = rig.start();
        assert_eq!(url_of(&mut Caller::to(rig.port), "a"), url);
    }

    for part in ["-wal", "-shm"] {
        fs::remove_file(rig.path(&format!("data/control.db{part}"))).unwrap();
    }
    fs::write(&file, &old).unwrap();
    let service = rig.start();
    rig.warning("state_lost");
    rig.ok("import --nothing conf");
    service.stop();
    let _service = rig.start();
    assert_eq!(rig.ok("import --nothing conf"), "There is nothing to change.\n");
}

#[test]
#[ignore = "needs RabbitMQ of each version"]
fn an_instance_answers_503_until_it_has_caught_up_and_restores_a_stream_that_went_while_it_was_down() {
    let rig = Rig::new(&format!("{API}\n{SHARED}"));
    let (service, mut api) = (rig.start(), Caller::to(rig.port));
    put(&mut api, "acme", json!({"Url": rig.receiver.url("/"), "Header": "X-Key: hunter2"}));
    let job = |id| json!({"destination": "acme", "message_id": id, "deliver_after": 2});
    api.post(&json!([job("cancelled"), job("kept")]));
    cancel(&mut api, "cancelled");
    service.stop();
    let copy = fs::read(rig.path(&format!("data/shared-{}.db", rig.name))).unwrap();
    assert!(!String::from_utf8_lossy(&copy).contains("hunter2"));
    rig.client.delete(&rig.queue("_control"));

    let _service = Process::spawn(rig.command().arg("conf"));
    until("the destination", || {
        let status = Caller::to(rig.port).get("/api/v1/destinations/acme").status;
        assert!([200, 503].contains(&status), "{status}");
        status == 200
    });
    rig.warning("state_restored");
    rig.wait_for_log("Message ID cancelled - Cancelled", 1);
    assert_eq!((rig.receiver.job("kept").header("x-key"), rig.receiver.count()), (Some("hunter2"), 1));
}

#[test]
#[ignore = "needs libfaketime"]
fn a_cancelled_job_ends_long_before_it_is_due_and_its_cancellation_is_then_forgotten() {
    let rig = Rig::with_api("");
    let (service, mut api) = (rig.start(), Caller::to(rig.port));
    let job =
        |body| json!({"url": rig.receiver.url("/"), "message_id": "1", "body": body, "deliver_after": "20d"});
    api.post(&job("old"));
    cancel(&mut api, "1");
    api.post(&job("new"));
    let backup = rig.ok("export conf");
    service.stop();
    let service = rig.start();
    rig.wait_for_log("Message ID 1 - Cancelled", 1);
    service.stop();

    let start_at = |offset: &str| {
        fs::write(rig.path("clock"), offset).unwrap();
        rig.start_with(faketime::offset_by(&rig.path("clock"), &mut rig.command()))
    };
    let service = start_at("+120");
    Caller::to(rig.port).wait_for_metric("cancellations", 0.0);
    // A cancellation that comes back ends no job that was accepted since.
    Caller::to(rig.port).post(&job("later"));
    fs::write(rig.path("backup"), backup).unwrap();
    rig.ok("import backup conf");
    service.stop();
    let _service = start_at("+21d");
    let mut bodies = Vec::from_iter(rig.receiver.wait_for(2).into_iter().map(|seen| seen.body));
    bodies.sort();
    assert_eq!(bodies, ["later", "new"]);
}
