//! Ordered delivery, as both stores keep it.

use std::collections::HashMap;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::SeqCst};
use std::time::Duration;

use serde_json::{Value, json};

use crate::destinations::{cancel, put};
use crate::http_api::API;
use crate::support::http::Caller;
use crate::support::mosquitto;
use crate::support::peers::Peer;
use crate::support::process::Signal;
use crate::support::receiver::{Receiver, Reply, Seen, status};
use crate::support::rig::Rig;
use crate::support::{eventually, free_port, unix_millis, until};

pub fn config(order: &str, more: &str) -> String {
    format!(
        "{API}\n[Retry]\nSchedule = 300ms\n[Destination \"127.0.0.1\"]\nOrder = {order}\nBreakAfter = 0\n{more}"
    )
}

/// Its id is `KEY-NUMBER`.
pub fn job(rig: &Rig, key: &str, number: usize) -> Value {
    json!({"url": rig.receiver.url("/"), "ordering_key": key, "message_id": format!("{key}-{number}")})
}

pub fn post(rig: &Rig, jobs: impl IntoIterator<Item = Value>) {
    let (mut api, jobs) = (Caller::to(rig.port), Vec::from_iter(jobs));
    // On a busy machine the store would not take more in time.
    for some in jobs.chunks(250) {
        let answer = api.post(&some.into());
        assert_eq!((answer.status, &answer.json()["warnings"]), (202, &Value::Null), "{}", answer.body);
    }
}

pub fn id(seen: &Seen) -> &str {
    seen.header("webhook-id").unwrap()
}

/// Waits for each key's last job, and checks that no job first came before all those ahead of it.
#[track_caller]
pub fn assert_in_order(receiver: &Receiver, keys: usize, each: usize) {
    until("the last job of each key", || {
        let mut next = HashMap::<String, usize>::new();
        for id in receiver.ids() {
            let (key, number) = id.split_once('-').unwrap();
            let (number, next) = (number.parse::<usize>().unwrap(), next.entry(key.into()).or_default());
            assert!(number <= *next, "{id} came before {key}-{next}");
            *next = (*next).max(number + 1);
        }
        next.values().filter(|&&next| next == each).count() == keys
    });
}

/// Has these jobs answered with a 503, until the flag is set.
pub fn fail(
    receiver: &Receiver,
    is_failing: impl Fn(&str) -> bool + Send + Sync + 'static,
) -> Arc<AtomicBool> {
    let is_mended = Arc::new(AtomicBool::new(false));
    let flag = Arc::clone(&is_mended);
    receiver
        .script(move |seen, _| status(if is_failing(id(seen)) && !flag.load(SeqCst) { 503 } else { 200 }));
    is_mended
}

/// The first of the keys, once its job has failed and so many wait behind it.
#[track_caller]
pub fn stuck_key(rig: &Rig, waiting: usize) -> Value {
    eventually("a stuck key", || {
        let first = Caller::to(rig.port).get("/api/v1/keys").json()["items"][0].clone();
        (first["waiting"] == waiting && !first["next_attempt_at"].is_null()).then_some(first)
    })
}

macro_rules! on_both_stores {
    ($($test:ident),* $(,)?) => {
        mod embedded {
            $(#[test] fn $test() { super::$test(super::Rig::embedded) })*
        }
        mod rabbit {
            $(#[test] #[ignore = "needs RabbitMQ"] fn $test() { super::$test(super::Rig::new) })*
        }
    };
}

on_both_stores!(
    keys_keep_their_order_through_retries_and_run_side_by_side,
    a_stuck_key_is_shown_holds_up_no_other_and_is_freed_by_a_cancel_or_retry,
    order_outlasts_kills_restarts_and_reloads,
    latest_ends_the_older_jobs_that_are_not_under_way,
    a_delayed_or_replayed_job_joins_its_key_at_the_end,
    switching_order_on_and_off_loses_no_job,
    a_paused_named_destination_keeps_its_keys_in_order,
);

fn keys_keep_their_order_through_retries_and_run_side_by_side(new_rig: fn(&str) -> Rig) {
    let rig = new_rig(&config("fifo", "Concurrency = 4"));
    rig.receiver.script(|seen, before| {
        let fails = id(seen).ends_with('2') && !before.iter().any(|earlier| id(earlier) == id(seen));
        Reply { delay: Duration::from_millis(20), ..status(if fails { 503 } else { 200 }) }
    });
    let _service = rig.start();
    post(
        &rig,
        (0..5)
            .flat_map(|number| (0..8).map(move |key| (key, number)))
            .map(|(key, number)| job(&rig, &format!("k{key}"), number)),
    );
    assert_in_order(&rig.receiver, 8, 5);
    let of_one_key: Vec<_> = rig.receiver.ids().into_iter().filter(|id| id.starts_with("k3")).collect();
    assert_eq!(of_one_key, ["k3-0", "k3-1", "k3-2", "k3-2", "k3-3", "k3-4"]);
    assert!((2..=4).contains(&rig.receiver.most_at_once()));
    assert_eq!(Caller::to(rig.port).metric("jobs_accepted_total{source=\"api\"}"), Some(40.0));
}

fn a_stuck_key_is_shown_holds_up_no_other_and_is_freed_by_a_cancel_or_retry(new_rig: fn(&str) -> Rig) {
    let rig = new_rig(&config("fifo", "Schedule = 1h"));
    let is_mended = fail(&rig.receiver, |id| ["a-0", "a-1"].contains(&id));
    let (_service, mut api) = (rig.start(), Caller::to(rig.port));
    post(&rig, (0..3000).map(|number| job(&rig, "a", number)));
    post(&rig, (0..3).map(|number| job(&rig, "b", number)));
    rig.receiver.job("b-2");
    let first = stuck_key(&rig, 2999);
    let shown = ["destination", "key", "message_id", "attempts"].map(|name| first[name].clone());
    assert_eq!(json!(shown), json!([rig.receiver.address.to_string(), "a", "a-0", 1]));
    assert_eq!(api.get("/api/v1/status").json()["ordering"]["items"][0]["message_id"], "a-0");
    api.wait_for_metric("jobs_behind_keys", 2999.0);
    assert_eq!(api.get("/api/v1/keys?key=c").json(), json!({"keys": 0, "waiting": 0, "items": []}));
    assert!(rig.ok("status --config conf").contains("a-0"));

    cancel(&mut api, "a-0");
    assert_eq!(stuck_key(&rig, 2998)["message_id"], "a-1");
    is_mended.store(true, SeqCst);
    rig.ok("retry 127.0.0.1 --config conf");
    assert_in_order(&rig.receiver, 1, 3000);
}

fn order_outlasts_kills_restarts_and_reloads(new_rig: fn(&str) -> Rig) {
    let rig = new_rig(&config("fifo", ""));
    rig.receiver.script(|seen, before| {
        let fails = id(seen).ends_with("77") && !before.iter().any(|earlier| id(earlier) == id(seen));
        Reply { delay: Duration::from_millis(5), ..status(if fails { 503 } else { 200 }) }
    });
    let mut service = rig.start();
    post(&rig, (0..3000).map(|number| job(&rig, &format!("k{}", number % 10), number / 10)));
    for round in 1..=6 {
        rig.receiver.wait_for(round * 400);
        match round % 3 {
            0 => service.stop(),
            1 => drop(service),
            _ => {
                rig.configure(&format!("PrefetchCount = {}\n{}", round * 100, config("fifo", "")));
                service.signal(Signal::HUP);
                continue;
            }
        }
        service = rig.start();
    }
    assert_in_order(&rig.receiver, 10, 300);
}

fn latest_ends_the_older_jobs_that_are_not_under_way(new_rig: fn(&str) -> Rig) {
    let (rig, callbacks) = (new_rig(&config("latest", "Schedule = 1h")), Receiver::start());
    rig.receiver.script(|seen, _| match id(seen) {
        "waits-0" => status(503),
        "fails-0" => status(503).after(5),
        "works-0" => status(200).after(5),
        _ => status(200),
    });
    let (service, keys) = (rig.start(), ["waits", "fails", "works"]);
    post(&rig, keys.map(|key| job(&rig, key, 0)));
    rig.receiver.wait_for(3);
    rig.wait_for_log("Queueing for retry", 1);
    let mut newer: Vec<_> =
        keys.iter().flat_map(|key| (1..=3).map(|number| job(&rig, key, number))).collect();
    newer[3]["callback_url"] = callbacks.url("/").into();
    // The job that waits is replaced by one, so that none is under way before the last has come.
    post(&rig, newer.split_off(2));
    for key in keys {
        assert_eq!(rig.story(&format!("{key}-3")).len(), 3);
    }
    let mut sent = rig.receiver.ids();
    sent.sort();
    assert_eq!(sent, ["fails-0", "fails-3", "waits-0", "waits-3", "works-0", "works-3"]);
    assert!(rig.receiver.job("works-3").at >= rig.receiver.job("works-0").at + 5000);
    assert_eq!(callbacks.wait_for(1)[0].json()["outcome"], "superseded");
    Caller::to(rig.port).wait_for_metric("jobs_total{source=\"api\",outcome=\"superseded\"}", 6.0);
    service.stop();
    assert_eq!(rig.lines("log", "fails-0").last().unwrap(), "Superseded");
    rig.dead(0);
}

fn a_delayed_or_replayed_job_joins_its_key_at_the_end(new_rig: fn(&str) -> Rig) {
    let rig = new_rig(&config("fifo", ""));
    let is_mended = Arc::new(AtomicBool::new(false));
    let flag = Arc::clone(&is_mended);
    rig.receiver.script(move |seen, _| match id(seen) {
        "a-0" if !flag.load(SeqCst) => status(404),
        "a-2" if !flag.load(SeqCst) => status(503),
        _ => status(200),
    });
    let _service = rig.start();
    let mut jobs: Vec<_> = (0..4).map(|number| job(&rig, "a", number)).collect();
    jobs[1]["deliver_after"] = 2.into();
    post(&rig, jobs);
    rig.dead(1);
    stuck_key(&rig, 2);
    rig.ok("dead replay --all --config conf");
    stuck_key(&rig, 3);
    is_mended.store(true, SeqCst);
    rig.wait_for_log("Http request success", 4);
    let mut sent = rig.receiver.ids();
    sent.dedup();
    assert_eq!(sent, ["a-0", "a-2", "a-3", "a-1", "a-0"]);
}

fn switching_order_on_and_off_loses_no_job(new_rig: fn(&str) -> Rig) {
    let rig = new_rig(&config("none", ""));
    let is_mended = fail(&rig.receiver, |_| true);
    let service = rig.start();
    let answer = Caller::to(rig.port).post(&(0..20).map(|number| job(&rig, "a", number)).collect());
    assert!(answer.json()["warnings"][0].as_str().unwrap().contains("has no Order"));
    rig.receiver.wait_for(20);
    rig.wait_for_error("The ordering key is ignored");

    // In two steps, since a job that failed just as the config changed would wait its hour outside the key.
    rig.configure(&config("fifo", ""));
    service.signal(Signal::HUP);
    stuck_key(&rig, 19);
    rig.configure(&config("fifo", "Schedule = 1h"));
    service.signal(Signal::HUP);
    let holder = eventually("the first job to wait for an hour", || {
        let first = stuck_key(&rig, 19);
        let next: jiff::Timestamp = first["next_attempt_at"].as_str()?.parse().unwrap();
        (next.as_millisecond() > unix_millis() + 600_000)
            .then(|| first["message_id"].as_str().unwrap().to_owned())
    });
    service.stop();

    is_mended.store(true, SeqCst);
    rig.configure(API);
    let _service = rig.start();
    rig.wait_for_log("Http request success", 19);
    rig.ok("retry 127.0.0.1 --config conf");
    rig.wait_for_log("Http request success", 20);
    assert_eq!(rig.story(&holder).last().unwrap(), "Dropping");
}

fn a_paused_named_destination_keeps_its_keys_in_order(new_rig: fn(&str) -> Rig) {
    let rig = new_rig(&format!("PrefetchCount = 10\n{API}"));
    let (_service, mut api) = (rig.start(), Caller::to(rig.port));
    put(&mut api, "acme", json!({"Url": rig.receiver.url("/"), "Order": "fifo"}));
    api.send("PUT /api/v1/paused/acme", &Value::Null);
    let named = |number: usize| {
        let key = format!("k{}", number % 100);
        json!({"destination": "acme", "message_id": format!("{key}-{}", number / 100), "ordering_key": key})
    };
    post(&rig, (0..500).map(named));
    let other = Receiver::start();
    put(&mut api, "other", json!({"Url": other.url("/"), "Order": "latest"}));
    post(&rig, [json!({"destination": "other"})]);
    other.wait_for(1);
    until("every key", || api.get("/api/v1/keys?destination=acme").json()["waiting"] == 400);
    api.send("DELETE /api/v1/paused/acme", &Value::Null);
    assert_in_order(&rig.receiver, 100, 5);
}

#[test]
fn a_key_that_is_too_long_or_no_text_makes_the_job_invalid() {
    let rig = Rig::embedded(&config("fifo", ""));
    let (_service, mut api) = (rig.start(), Caller::to(rig.port));
    let mut post = |key: Value| api.post(&json!({"url": rig.receiver.url("/"), "ordering_key": key}));
    assert_eq!([post("k".repeat(1024).into()).status, post(7.into()).status], [202, 202]);
    assert!(post("k".repeat(1025).into()).body.contains("'ordering_key' is longer than 1024 bytes"));
    assert!(post(json!([1])).body.contains("'ordering_key' must be a string"));
}

#[test]
#[ignore = "needs clients"]
fn every_listener_gives_a_key_in_its_own_way() {
    let (mqtt, amqp) = (free_port(), free_port());
    let sources = format!(
        "Schedule = 1h\n[Source \"m\"]\nProtocol = mqtt\nListen = 127.0.0.1:{mqtt}\n[Source \"a\"]\nProtocol = amqp10\nListen = 127.0.0.1:{amqp}"
    );
    let rig = Rig::embedded(&config("fifo", &sources));
    fail(&rig.receiver, |_| true);
    let (_service, mut api, envelope) = (rig.start(), Caller::to(rig.port), rig.job("/").to_string());
    assert_eq!(api.call("POST /api/v1/jobs", "Ordering-Key: door", &envelope).unwrap().status, 202);
    mosquitto::publish(mqtt, "-V 5 -q 1 -t a -D publish user-property ordering_key door", &envelope);
    let messages = [
        json!({"value": envelope, "group_id": "door"}),
        json!({"value": envelope, "group_id": "other", "properties": {"ordering_key": "door"}}),
    ];
    Peer::Proton.send(&json!({"url": format!("amqp://127.0.0.1:{amqp}"), "messages": messages}));
    assert_eq!(stuck_key(&rig, 3)["key"], "door");
}
