//! What every store must do. Each test runs on both.

use std::collections::HashSet;
use std::sync::Mutex;

use serde_json::json;

use crate::http_api::API;
use crate::support::http::Caller;
use crate::support::process::Signal;
use crate::support::receiver::{Receiver, status};
use crate::support::rig::Rig;
use crate::support::{unix_millis, until};

macro_rules! on_both_stores {
    ($($test:ident),*) => {
        mod embedded {
            $(#[test] fn $test() { super::$test(super::Rig::embedded(super::API)) })*
        }
        mod rabbit {
            $(#[test] #[ignore = "needs RabbitMQ"] fn $test() { super::$test(super::Rig::new(super::API)) })*
        }
    };
}
pub(crate) use on_both_stores;

/// A lane gives its jobs back after 30 s in any case. Only a backlog of many windows outlasts a
/// test's wait, and so shows whether the jobs behind it were let through sooner.
pub const SMALL_WINDOW: &str = "PrefetchCount = 200";

on_both_stores!(
    every_acknowledged_job_survives_kill_9,
    waits_are_never_short_and_attempts_count_across_restarts,
    each_outcome_is_kept_and_can_be_replayed_or_purged,
    dead_letters_go_after_keep_dead,
    dead_letters_are_paged_counted_replayed_and_purged_through_the_api,
    a_paused_destination_waits_even_across_a_restart,
    a_host_that_hangs_stalls_no_other,
    a_reload_that_moves_the_store_says_what_it_leaves_and_keeps_the_pauses,
    a_reload_and_a_graceful_stop_neither_lose_nor_repeat
);

fn every_acknowledged_job_survives_kill_9(rig: Rig) {
    let acknowledged = Mutex::new(Vec::new());
    for round in 0..3 {
        let service = rig.start();
        std::thread::scope(|scope| {
            for caller in 0..8 {
                let (rig, acknowledged, mut api) = (&rig, &acknowledged, Caller::to(rig.port));
                let ids = (0..10_000).map(move |n| (n * 8 + caller) * 3 + round);
                let taken = ids.take_while(move |&id| {
                    api.try_post(&rig.job_with_id(id).to_string()).is_ok_and(|answer| answer.status == 202)
                });
                scope.spawn(move || taken.for_each(|id| acknowledged.lock().unwrap().push(id)));
            }
            until("some load", || acknowledged.lock().unwrap().len() > 300 * (round + 1));
            drop(service);
        });
    }
    let _service = rig.start();
    rig.receiver.wait_for_ids(&acknowledged.into_inner().unwrap());
}

fn waits_are_never_short_and_attempts_count_across_restarts(rig: Rig) {
    rig.configure(&format!("{API}\n[Retry]\nSchedule = 1500ms"));
    let (service, began) = (rig.start(), unix_millis());
    let jobs = json!([
        {"url": rig.receiver.url("/"), "message_id": "far", "deliver_after": "300d"},
        {"url": rig.receiver.url("/"), "message_id": "near", "deliver_after": 2},
        {"url": rig.receiver.url("/post/500/0"), "message_id": "failing", "max_attempts": 3},
    ]);
    assert_eq!(Caller::to(rig.port).post(&jobs).status, 202);
    rig.wait_for_log("Queueing for retry", 1);
    service.stop();
    let _service = rig.start();
    assert!(rig.receiver.job("near").at >= began + 2000);
    let letter = rig.dead(1).remove(0);
    assert_eq!(
        [&letter["reason"], &letter["attempts"], &letter["source"]],
        [&json!("exhausted"), &json!(3), &json!("api")]
    );
    let times: Vec<_> =
        rig.receiver.seen().iter().filter(|seen| seen.head.uri != "/").map(|seen| seen.at).collect();
    assert!(times.len() == 3 && times.windows(2).all(|pair| pair[1] - pair[0] >= 1500), "{times:?}");
    assert_eq!(rig.receiver.count(), 4);
}

fn each_outcome_is_kept_and_can_be_replayed_or_purged(rig: Rig) {
    rig.receiver.script(|_, _| status(404));
    let _service = rig.start();
    rig.ok(&format!("send --config conf --id rejected --url {} --body é", rig.receiver.url("/")));
    let jobs = json!([
        {"url": rig.receiver.url("/"), "message_id": "expired", "expiration": 1_700_000_000},
        {"url": format!("http://127.0.0.1:{}/api/v1/jobs", rig.port), "message_id": "blocked"},
    ]);
    Caller::to(rig.port).post(&jobs);
    assert!(rig.dead(3).iter().all(|letter| letter["reason"] == letter["message_id"]));

    rig.receiver.script(|_, _| status(200));
    assert_eq!(rig.ok("dead replay rejected expired --config conf"), "Replayed 2 dead letters.\n");
    assert_eq!(rig.receiver.wait_for(3).iter().filter(|seen| seen.body == "é").count(), 2);
    rig.receiver.job("expired");
    assert_eq!(rig.ok("dead purge --reason blocked --config conf"), "Purged 1 dead letter.\n");
    rig.dead(0);
}

fn dead_letters_are_paged_counted_replayed_and_purged_through_the_api(rig: Rig) {
    let (_service, mut api) = (rig.start(), Caller::to(rig.port));
    let expired = (0..1300)
        .map(|id| json!({"url": rig.receiver.url("/?token=hunter2"), "message_id": id, "expiration": 1_700_000_000}));
    api.post(
        &expired
            .chain([rig.job("/post/404/0"), json!({"url": rig.receiver.url("/"), "deliver_after": "1h"})])
            .collect(),
    );
    until("the counts", || {
        api.get("/api/v1/status").json()["jobs"] == json!({"backlog": 0, "waiting": 1, "dead": 1301})
    });
    let ids: HashSet<_> = api
        .pages("/api/v1/dead?limit=300&reason=expired&")
        .iter()
        .map(|letter| letter["message_id"].to_string())
        .collect();
    assert_eq!(ids.len(), 1300);
    assert_eq!(
        api.get("/api/v1/dead?id=7&full=true").json()["items"][0]["url"],
        rig.receiver.url("/?token=***")
    );

    for unsound in [
        json!({}),
        json!({"host": "", "reason": "expired"}),
        json!({"ids": [], "reason": "expired"}),
        json!({"all": true, "id": "7"}),
        json!({"hots": "h"}),
    ] {
        assert_eq!(api.send("DELETE /api/v1/dead", &unsound).status, 400, "{unsound}");
    }
    assert_eq!(
        api.send("POST /api/v1/dead/replay", &json!({"ids": ["7", "1299"], "host": "127.*"})).json(),
        json!({"replayed": 2})
    );
    rig.receiver.wait_for_ids(&[7, 1299]);
    assert_eq!(api.send("DELETE /api/v1/dead?reason=rejected", &json!(null)).json(), json!({"purged": 1}));
    assert_eq!(api.send("DELETE /api/v1/dead", &json!({"all": true})).json(), json!({"purged": 1298}));
    rig.dead(0);
}

fn a_paused_destination_waits_even_across_a_restart(rig: Rig) {
    rig.configure(&format!("{SMALL_WINDOW}\n{API}"));
    let (service, other, path) =
        (rig.start(), Receiver::start(), format!("/api/v1/paused/{}", rig.receiver.address));
    assert_eq!(
        Caller::to(rig.port).send(&format!("PUT {path}"), &json!(null)).json(),
        json!({"paused": [rig.receiver.address]})
    );
    service.stop();
    let (service, mut api) = (rig.start(), Caller::to(rig.port));
    api.post(&(0..1500).map(|id| rig.job_with_id(id)).chain([json!({"url": other.url("/")})]).collect());
    other.wait_for(1);
    assert_eq!(rig.receiver.count(), 0);
    assert_eq!([(); 2].map(|()| api.send(&format!("DELETE {path}"), &json!(null)).status), [200, 404]);
    rig.receiver.wait_for_each(1500);
    service.stop();
    assert!(!rig.read("log").contains("Retry Count"));
}

fn dead_letters_go_after_keep_dead(rig: Rig) {
    rig.configure(&format!("{API}\n[Message]\nKeepDead = 8s"));
    let _service = rig.start();
    Caller::to(rig.port).post(&rig.job("/post/404/0"));
    rig.dead(1);
    // A reader holds a broker's messages, which keeps them from expiring.
    until("it to go", || rig.url.is_empty() || rig.count("_dead") == Some(0));
    rig.dead(0);
    assert!(unix_millis() >= rig.receiver.seen()[0].at + 8000);
}

fn a_host_that_hangs_stalls_no_other(rig: Rig) {
    rig.configure(&format!("{SMALL_WINDOW}\n{API}\n[Http]\nTimeout = 600"));
    let (_service, stuck) = (rig.start(), Receiver::start());
    rig.send_many(1000..4000, &json!({"url": stuck.url("/post/200/600")}));
    stuck.wait_for(48);
    rig.send_many(0..50, &rig.job("/"));
    rig.receiver.wait_for_each(50);
    assert_eq!(stuck.count(), 48);
}

fn a_reload_and_a_graceful_stop_neither_lose_nor_repeat(rig: Rig) {
    let (service, mut api) = (rig.start(), Caller::to(rig.port));
    api.post(&(0..1500).map(|id| rig.job_with_id(id)).collect());
    rig.configure(&format!("PrefetchCount = 200\n{API}"));
    service.signal(Signal::HUP);
    rig.wait_for_log("Restarting...", 1);
    assert_eq!(api.post(&(1500..3000).map(|id| rig.job_with_id(id)).collect()).status, 202);
    service.stop();
    let service = rig.start();
    rig.receiver.wait_for_each(3000);
    service.stop();
    assert_eq!((rig.receiver.count(), rig.read("err").as_str()), (3000, ""));
}

fn a_reload_that_moves_the_store_says_what_it_leaves_and_keeps_the_pauses(rig: Rig) {
    let (service, mut api) = (rig.start(), Caller::to(rig.port));
    let later = json!({"url": rig.receiver.url("/"), "deliver_after": "1h"});
    until("the store", || api.get("/readyz").status == 200);
    assert_eq!(api.post(&vec![later; 7].into()).status, 202);
    assert_eq!(api.send("PUT /api/v1/paused/other", &json!(null)).status, 200);
    rig.configure(&format!("Name = {{name}}_new\n[Store]\nPath = moved\n{API}"));
    service.signal(Signal::HUP);
    assert!(rig.warning("jobs_left_behind").contains("7 jobs and 0 dead letters"));
    until("the pauses to move", || rig.read(&format!("moved/state-{}_new.json", rig.name)).contains("other"));
    rig.configure(API);
    service.signal(Signal::HUP);
    api.wait_for_metric("warnings{kind=\"jobs_left_behind\"}", 0.0);
}
