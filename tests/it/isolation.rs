//! URLs that share a host, backlogs that come back, and the operator's retry. Each on both stores.

use std::io::Write;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::SeqCst};

use serde_json::{Value, json};

use crate::contract::{SMALL_WINDOW, on_both_stores};
use crate::http_api::API;
use crate::support::broker::Broker;
use crate::support::http::{Caller, connect};
use crate::support::process::{Process, Signal};
use crate::support::receiver::{Receiver, status};
use crate::support::rig::{READY, Rig};
use crate::support::{eventually, free_port, unix_millis, until};

on_both_stores!(
    a_url_in_trouble_stalls_no_neighbour_and_shows_in_the_status,
    a_backlog_comes_back_when_its_receiver_or_its_limit_does,
    held_jobs_come_back_after_a_crash,
    large_backlogs_are_known_after_a_restart_and_each_comes_back_whole,
    a_destination_that_answers_keeps_its_turn_among_more_that_hang_than_there_are_slots,
    retry_sends_what_waits_after_a_failure_and_nothing_else
);

/// Longer than any test waits, so that a job which arrives was not brought back by its timer.
const SLOW_RETRIES: &str = "[Retry]\nSchedule = 20m";

#[track_caller]
pub fn wait_for_held(rig: &Rig, least: u64) {
    let mut api = Caller::to(rig.port);
    until("jobs to be set aside", || {
        api.get("/api/v1/status").json()["jobs"]["waiting"].as_u64() >= Some(least)
    });
}

fn distinct(ids: &[String]) -> usize {
    ids.iter().collect::<std::collections::HashSet<_>>().len()
}

fn a_url_in_trouble_stalls_no_neighbour_and_shows_in_the_status(rig: Rig) {
    rig.configure(&format!("{SMALL_WINDOW}\n{API}\n{SLOW_RETRIES}\n[Http]\nTimeout = 600"));
    rig.receiver.script(|seen, _| match seen.head.uri.path() {
        "/hanging" => status(200).after(600),
        "/failing" => status(500),
        "/" => status(200),
        _ => status(429).with("retry-after", 900),
    });
    let _service = rig.start();
    let paths = ["/hanging", "/failing", "/throttled/a1B2c3D4e5F6g7H8i9J0k1L2?x=1"];
    for (number, path) in paths.into_iter().enumerate() {
        rig.send_many(10_000 * (number + 1)..10_000 * (number + 1) + 1500, &rig.job(path));
    }
    rig.send_many(0..200, &rig.job("/"));
    rig.receiver.wait_for_each(200);
    assert!(rig.receiver.most_at_once() <= 64 && rig.receiver.count() < 400, "{}", rig.receiver.count());

    let mut api = Caller::to(rig.port);
    let host = eventually("the whole backlog", || {
        Some(api.get("/api/v1/status").json()["destinations"][0].clone())
            .filter(|host| host["backlog"] == 4500 - 48 && host["troubled_urls"] == 3)
    });
    assert_eq!(host["breaker"], "closed");
    let urls = host["urls"].as_array().unwrap();
    let is_named = |url: &Value| url["url"].as_str().unwrap().contains(url["state"].as_str().unwrap());
    assert!(urls.len() == 3 && urls.iter().all(is_named) && !host.to_string().contains("a1B2"), "{host}");
    let series = |name| format!("destination_{name}{{destination=\"{}\"}}", rig.receiver.url(""));
    // The figures are off by a few for a moment whenever jobs are recalled for a probe.
    api.wait_for_metric(&series("backlog"), 4452.0);
    api.wait_for_metric("urls_troubled", 3.0);
    api.wait_for_metric(&series("next_attempt_seconds"), 0.0);
    until("the same from the command", || {
        let shown = rig.ok("status conf");
        shown.contains(" 4452 ") && shown.contains("throttled  ") && shown.contains("in 14m")
    });
}

fn a_backlog_comes_back_when_its_receiver_or_its_limit_does(rig: Rig) {
    let (down, limited, is_up) = (Receiver::start(), Receiver::start(), Arc::new(AtomicBool::new(false)));
    let script_is_up = Arc::clone(&is_up);
    down.script(move |_, _| status(if script_is_up.load(SeqCst) { 200 } else { 503 }));
    let config =
        |rate| format!("{API}\n[Retry]\nSchedule = 2s\n[Destination \"{}\"]\nRate = {rate}", limited.address);
    rig.configure(&config("1/s"));
    let (service, mut api) = (rig.start(), Caller::to(rig.port));
    let pause = format!("/api/v1/paused/{}", rig.receiver.address);
    api.send(&format!("PUT {pause}"), &Value::Null);
    for receiver in [&down, &limited, &rig.receiver] {
        rig.send_many(0..2000, &json!({"url": receiver.url("/")}));
    }
    wait_for_held(&rig, 5000);

    is_up.store(true, SeqCst);
    down.wait_for_each(2000);
    rig.configure(&config("5000/s"));
    service.signal(Signal::HUP);
    limited.wait_for_each(2000);
    assert_eq!(rig.receiver.count(), 0);
    api.send(&format!("DELETE {pause}"), &Value::Null);
    rig.receiver.wait_for_each(2000);
    service.stop();
    assert_eq!([limited.count(), rig.receiver.count()], [2000; 2]);
}

fn held_jobs_come_back_after_a_crash(rig: Rig) {
    rig.configure(&format!("{API}\n[Destination \"*\"]\nRate = 1/m"));
    let killed = rig.start();
    rig.send_many(0..3000, &rig.job("/"));
    wait_for_held(&rig, 2990);
    drop(killed);
    rig.configure(API);
    let _service = rig.start();
    rig.receiver.wait_for_each(3000);
}

/// Two names with the same shared hold queue, and a third.
const NAMES: [&str; 3] = ["big", "small2", "other2"];

fn named(rig: &Rig) -> String {
    NAMES
        .map(|name| format!("[Destination \"{name}\"]\nUrl = {}\n", rig.receiver.url(&format!("/{name}"))))
        .concat()
}

fn set_paused(rig: &Rig, name: &str, is_paused: bool) {
    let method = if is_paused { "PUT" } else { "DELETE" };
    assert!(Caller::to(rig.port).send(&format!("{method} /api/v1/paused/{name}"), &Value::Null).status < 300);
}

fn large_backlogs_are_known_after_a_restart_and_each_comes_back_whole(rig: Rig) {
    rig.configure(&format!("{API}\n{}", named(&rig)));
    let service = rig.start();
    NAMES.iter().for_each(|name| set_paused(&rig, name, true));
    // Mixed, so that neither of the first two is alone in its queue.
    for first in (0..2000).step_by(200) {
        for (name, offset) in NAMES.iter().zip([0, 2000, 4000]) {
            rig.send_many(offset + first..offset + first + 200, &json!({"destination": name}));
        }
    }
    wait_for_held(&rig, 5400);
    service.stop();
    let _service = rig.start();
    let mut api = Caller::to(rig.port);
    until("every backlog in the status", || {
        let named = api.get("/api/v1/status").json()["named"].clone();
        named.as_array().unwrap().iter().filter(|one| one["backlog"].as_u64() > Some(0)).count()
            == NAMES.len()
    });
    for (done, name) in (1..).zip(NAMES) {
        set_paused(&rig, name, false);
        rig.receiver.wait_for_each(done * 2000);
        assert_eq!(rig.receiver.count(), done * 2000);
    }
}

#[test]
#[ignore = "needs RabbitMQ of each version"]
fn a_large_backlog_has_its_hold_queue_to_itself_and_is_found_there_after_a_restart() {
    let rig = Rig::new("");
    rig.configure(&format!("{API}\n{}", named(&rig)));
    let [big, small, _] = NAMES;
    let service = rig.start();
    [big, small].iter().for_each(|name| set_paused(&rig, name, true));
    rig.send_many(1000..5000, &json!({"destination": big}));
    wait_for_held(&rig, 3400);
    rig.send_many(0..1000, &json!({"destination": small}));
    wait_for_held(&rig, 4400);
    let filled = Vec::from_iter(
        (0..8).filter_map(|n| rig.count(&format!("_wait_held_{n}")).filter(|&count| count > 0)),
    );
    assert!(filled.len() == 2 && filled.iter().all(|&count| count <= 4000), "{filled:?}");
    set_paused(&rig, small, false);
    rig.receiver.wait_for_each(1000);
    service.stop();

    let service = rig.start();
    let mut api = Caller::to(rig.port);
    until("the backlog in the status", || {
        api.get("/api/v1/status").json()["destinations"][0]["backlog"].as_u64() >= Some(3400)
    });
    set_paused(&rig, big, false);
    rig.receiver.wait_for_each(5000);
    service.stop();
    assert_eq!(rig.receiver.count(), 5000);
}

fn a_destination_that_answers_keeps_its_turn_among_more_that_hang_than_there_are_slots(rig: Rig) {
    rig.configure(&format!("{API}\n[Http]\nTimeout = 600"));
    rig.receiver.script(|seen, _| status(200).after(if seen.head.uri.path() == "/" { 0 } else { 600 }));
    let _service = rig.start();
    rig.send_many(0..2, &rig.job("/"));
    rig.receiver.wait_for_each(2);
    (0..150).for_each(|n| rig.send_many(1000 + 10 * n..1010 + 10 * n, &rig.job(&format!("/hangs/{n}"))));
    rig.send_many(2..200, &rig.job("/"));
    rig.receiver.wait_for_each(200);
    Caller::to(rig.port).wait_for_metric("warnings{kind=\"slots\"}", 1.0);
}

#[test]
#[ignore = "needs RabbitMQ of each version"]
fn held_jobs_come_back_after_a_start_at_which_the_broker_refused_to_fetch_them() {
    let broker = Broker::shared();
    let rig = Rig::in_vhost(&[], &format!("{API}\n[Destination \"*\"]\nRate = 1/m"));
    let service = rig.start();
    rig.send_many(0..1000, &rig.job("/"));
    wait_for_held(&rig, 990);
    service.stop();

    // The test's own connection, and the consumer's.
    broker.ctl(&["set_vhost_limits", "-p", &rig.name, r#"{"max-connections": 2}"#]);
    rig.configure(API);
    let _service = rig.start();
    rig.wait_for_error("come back later than they could");
    assert!(rig.receiver.count() < 500);
    broker.ctl(&["clear_vhost_limits", "-p", &rig.name]);
    rig.receiver.wait_for_each(1000);
}

fn retry_sends_what_waits_after_a_failure_and_nothing_else(rig: Rig) {
    rig.configure(&format!("{API}\n{SLOW_RETRIES}\n[Destination \"*\"]\nBreakAfter = 0"));
    let other = Receiver::start();
    other.script(|_, before| status(if before.is_empty() { 500 } else { 200 }));
    rig.receiver.script(|seen, before| match before.len() {
        _ if seen.header("webhook-id") == Some("never") => status(500),
        ..600 => status(500),
        600..602 => status(429).with("retry-after", 1800),
        _ => status(200),
    });
    let _service = rig.start();
    rig.send("other", &json!({"url": other.url("/")}));
    rig.send("never", &rig.job("/never"));
    let due = unix_millis() + 25_000;
    rig.send("timed", &json!({"url": rig.receiver.url("/timed"), "deliver_at": due}));
    rig.send_many(0..599, &rig.job("/"));
    rig.receiver.wait_for(600);
    rig.send("throttled", &rig.job("/slow"));
    wait_for_held(&rig, 603);
    rig.receiver.script(|seen, _| status(if seen.header("webhook-id") == Some("never") { 500 } else { 200 }));

    assert_eq!(rig.ok(&format!("retry {} --config conf", rig.receiver.address)), "Retried 601 jobs.\n");
    rig.wait_for_log("Http request success", 601);
    assert!(rig.receiver.job("timed").at >= due);
    assert_eq!((rig.receiver.wait_for(1203).len(), other.count()), (1203, 1));

    let mut api = Caller::to(rig.port);
    let answer = api.send(&format!("POST /api/v1/destinations/{}/retry", other.address), &Value::Null);
    assert_eq!((answer.status, &answer.json()["retried"]), (200, &json!(1)));
    other.wait_for(2);
    assert_eq!(api.send("POST /api/v1/destinations/a%20b/retry", &Value::Null).status, 400);
}

#[test]
#[ignore = "needs RabbitMQ"]
fn a_retry_that_is_killed_loses_nothing() {
    let rig = Rig::new(&format!("{API}\n{SLOW_RETRIES}\n[Destination \"*\"]\nBreakAfter = 0"));
    rig.receiver.script(|_, _| status(500));
    let service = rig.start();
    rig.send_many(0..6000, &rig.job("/"));
    rig.receiver.wait_for_each(6000);
    wait_for_held(&rig, 6000);
    service.stop();
    let failed = rig.receiver.count();
    rig.receiver.script(|_, _| status(200));
    let killed = Process::spawn(rig.command().args(["retry", "127.0.0.1", "conf"]));
    until("the first page", || rig.client.count(&rig.name) > Some(0));
    drop(killed);
    let _service = rig.start();
    until("every job", || {
        // More than once, since the broker may not yet have taken back the page that was being moved.
        rig.ok("retry 127.0.0.1 conf");
        distinct(&rig.receiver.ids()[failed..]) == 6000
    });
}

#[test]
#[ignore = "needs RabbitMQ"]
fn a_backlog_comes_back_on_two_copies_past_the_held_jobs_of_other_hosts() {
    let rig = Rig::new("PrefetchCount = 200\n[Retry]\nSchedule = 2s");
    let is_up = Arc::new(AtomicBool::new(false));
    let script_is_up = Arc::clone(&is_up);
    rig.receiver.script(move |seen, _| {
        let id: usize = seen.header("webhook-id").unwrap().parse().unwrap();
        status(if script_is_up.load(SeqCst) && id < 2000 { 200 } else { 503 })
    });
    let _first = rig.start();
    let _second = Process::spawn(rig.command().arg("conf").env("HAREPOST_LOG_LOGFILE", "log2"));
    until("the second copy", || rig.logged("log2", READY) > 0);
    // So many hosts that they are in every hold queue, as good as surely.
    let dead_port = free_port();
    for host in 2..40 {
        rig.send_many(10_000..10_150, &json!({"url": format!("http://127.0.0.{host}:{dead_port}/")}));
    }
    rig.send_many(0..2000, &rig.job("/"));
    until("jobs to be held", || {
        (0..24).filter_map(|n| rig.count(&format!("_wait_held_{n}"))).sum::<u32>() > 5000
    });
    is_up.store(true, SeqCst);
    until("every job", || {
        ["log", "log2"].map(|file| rig.logged(file, "request success")).iter().sum::<usize>() >= 2000
    });
    assert_eq!(distinct(&rig.receiver.ids()), 2000);
}

#[test]
#[ignore = "needs RabbitMQ of each version"]
fn a_held_job_expires_at_its_deadline() {
    let rig = Rig::new(&format!("PrefetchCount = 8\n{API}\n[Destination \"*\"]\nConcurrency = 2"));
    let _service = rig.start();
    Caller::to(rig.port).send("PUT /api/v1/paused/127.0.0.1", &Value::Null);
    rig.send_many(0..50, &json!({"url": rig.receiver.url("/"), "expiration": unix_millis() + 3000}));
    assert!(rig.dead(50).iter().all(|letter| letter["reason"] == "expired"));
}

#[test]
fn clients_that_stop_in_the_middle_of_a_message_make_way_for_others_on_every_listener() {
    let ports = [free_port(), free_port()];
    let [mqtt, amqp] = ports.map(|port| format!("Listen = 127.0.0.1:{port}"));
    let rig = Rig::with_api(&format!(
        "[Source \"m\"]\nProtocol = mqtt\n{mqtt}\n[Source \"a\"]\nProtocol = amqp10\n{amqp}"
    ));
    let _service = rig.start();
    let starts: [(u16, &[u8]); 3] = [
        (rig.port, b"POST /api/v1/jobs HTTP/1.1\r\nHost: 127.0.0.1\r\nContent-Length: 60001\r\n\r\n"),
        (ports[0], b"\x10\x0d\0\x04MQTT\x04\x02\0\0\0\x01a\x32\xe1\xd4\x03\0\x01t\0\x01"),
        (ports[1], b"AMQP\0\x01\0\0\0\0\xf0\0"),
    ];
    let cut_off = || Caller::to(rig.port).metric("skipped_total{kind=\"half_message\"}");
    for (number, (port, start)) in starts.into_iter().enumerate() {
        let before = cut_off();
        let mut clients = Vec::from_iter((0..450).map(|_| connect(port)));
        clients.iter_mut().for_each(|client| client.write_all(&[start, &[b' '; 20_000]].concat()).unwrap());
        until("one to be cut off", || cut_off() > before);
        rig.send(&number.to_string(), &json!({"url": rig.receiver.url("/"), "body": "x".repeat(50_000)}));
        rig.receiver.wait_for_each(number + 1);
    }
}
