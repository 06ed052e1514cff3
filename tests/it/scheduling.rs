//! The ladder, the wheel and the lanes on a real broker with both queue types, where the store matters.

use std::time::{Duration, SystemTime};

use lapin::types::AMQPValue;
use serde_json::json;

use crate::contract::SMALL_WINDOW;
use crate::support::broker::Broker;
use crate::support::client::{header, persistent, text};
use crate::support::process::Process;
use crate::support::receiver::{Receiver, status};
use crate::support::rig::{READY, Rig};
use crate::support::{unix_millis, until};

fn with_both_types(more: &str, test: impl Fn(Rig)) {
    ["classic", "quorum"].iter().for_each(|kind| test(Rig::new(&format!("Type = {kind}\n{more}"))));
}

#[test]
#[ignore = "needs RabbitMQ of each version"]
fn no_job_is_early_and_a_long_delay_blocks_no_short_one() {
    with_both_types("", |rig| {
        let service = rig.start();
        let (url, sent) = (rig.receiver.url("/"), unix_millis());
        rig.send("year", &json!({"url": url, "deliver_after": "365d"}));
        rig.send_with(
            "hours",
            &rig.job("/"),
            &[("deliver_at", AMQPValue::Timestamp(sent as u64 / 1000 + 3 * 3600))],
        );
        for delay in [4300, 2000, 1250, 300, 5] {
            rig.send(&delay.to_string(), &json!({"url": url, "deliver_after": format!("{delay}ms")}));
        }
        for seen in rig.receiver.wait_for(5) {
            assert!(seen.at >= sent + seen.header("webhook-id").unwrap().parse::<i64>().unwrap());
        }
        // The long ones are in the store, not held unacknowledged.
        assert_eq!([rig.count("_wait_30d"), rig.count("_wait_2h")], [Some(1); 2]);
        service.stop();
        assert_eq!((rig.receiver.count(), rig.count("")), (5, Some(0)));
    });
}

#[test]
#[ignore = "needs RabbitMQ"]
fn the_attempt_count_and_the_deadline_survive_kill_9_and_new_retry_settings() {
    // Well between two rungs, so that a slow moment cannot change the one taken.
    with_both_types("[Retry]\nSchedule = 4s", |rig| {
        let service = rig.start();
        rig.send("1", &rig.job("/post/500/0"));
        rig.wait_for_log("Queueing for retry", 2);
        rig.wait_for_count("_wait_2s", 1);
        drop(service);
        // A deadline counted from the restart would leave room for a fourth attempt.
        rig.configure("[Retry]\nInitial = 53s\nFactor = 1\nJitter = 0\n[Message]\nDefaultTTL = 60");
        let _service = rig.start();
        let letter = rig.dead_letter();
        assert_eq!(
            [header(&letter, "x-harepost-reason"), header(&letter, "x-harepost-attempts")],
            ["expired", "3"]
        );
    });
}

#[test]
fn backoff_grows_until_the_attempts_run_out() {
    let rig = Rig::with_api(
        "[Retry]\nInitial = 100ms\nFactor = 3\nJitter = 0\n[Destination \"127.0.0.1\"]\nMaxAttempts = 4\nAlsoRetry = 409",
    );
    let _service = rig.start();
    rig.send("1", &rig.job("/post/409/0"));
    assert_eq!(rig.dead(1)[0]["reason"], "exhausted");
    let gaps: Vec<_> = rig.receiver.seen().windows(2).map(|pair| pair[1].at - pair[0].at).collect();
    assert!(
        gaps.len() == 3 && gaps.iter().zip([100, 300, 900]).all(|(gap, least)| *gap >= least),
        "{gaps:?}"
    );
}

#[test]
fn retry_after_is_heeded_in_both_forms() {
    let rig = Rig::with_api("[Retry]\nSchedule = 10ms");
    let _service = rig.start();
    rig.receiver.script(|_, before| match before.len() {
        0 => status(429).with("retry-after", 2),
        1 => status(503)
            .with("retry-after", httpdate::fmt_http_date(SystemTime::now() + Duration::from_secs(3))),
        2 => status(503).with("retry-after", "whenever"),
        _ => status(503).with("retry-after", 90_000),
    });
    rig.send("1", &rig.job("/"));
    assert_eq!(rig.story("1").last().unwrap(), "EXPIRED");
    let seen = rig.receiver.seen();
    assert!(seen.len() == 4 && seen[1].at - seen[0].at >= 2000 && seen[2].at - seen[1].at >= 2000);
}

#[test]
#[ignore = "needs RabbitMQ"]
fn a_waiting_job_keeps_what_the_worker_reads() {
    let rig = Rig::new("[Retry]\nSchedule = 15m");
    let _service = rig.start();
    let deadline = unix_millis() / 1000 + 3600;
    rig.send_with("1", &rig.job("/post/500/0"), &[("expiration", AMQPValue::LongLongInt(deadline))]);
    let waiting = rig.client.take(&rig.queue("_wait_10m"));
    assert_eq!(waiting.data, rig.job("/post/500/0").to_string().into_bytes());
    let kept = ["message_id", "expiration", "x-harepost-version", "x-harepost-attempts"]
        .map(|name| header(&waiting, name));
    assert_eq!(kept, ["1", &deadline.to_string(), "1", "1"]);
}

#[test]
#[ignore = "needs RabbitMQ"]
fn a_host_that_hangs_stalls_no_other() {
    with_both_types(&format!("{SMALL_WINDOW}\n[Http]\nTimeout = 600"), |rig| {
        let stuck = Receiver::start();
        rig.create_queues();
        rig.send_many(1000..3500, &json!({"url": stuck.url("/post/200/600")}));
        rig.send_many(0..200, &rig.job("/"));
        let _service = rig.start();
        rig.receiver.wait_for_each(200);
        assert_eq!(stuck.wait_for(48).len(), 48);
    });
}

#[test]
#[ignore = "needs RabbitMQ"]
fn a_rate_limit_holds_and_setting_aside_costs_no_attempt() {
    let rig =
        Rig::new("PrefetchCount = 100\n[Retry]\nMaxAttempts = 1\n[Destination \"127.0.0.1\"]\nRate = 100/s");
    let service = rig.start_with(rig.command().arg("--debug"));
    let began = unix_millis();
    rig.send_many(0..400, &rig.job("/"));
    rig.receiver.wait_for_each(400);
    assert!(rig.receiver.seen().iter().enumerate().all(|(n, seen)| seen.at >= began + 10 * n as i64 - 1));
    service.stop();
    let log = rig.read("log");
    assert!(log.contains("Set aside") && !log.contains("Retry Count"));
}

#[test]
fn the_breaker_spares_a_failing_host_and_every_job_arrives_once_it_is_back() {
    let rig = Rig::with_api(
        "[Retry]\nSchedule = 50ms\n[Destination \"127.0.0.1\"]\nBreakAfter = 5\nConcurrency = 2",
    );
    rig.receiver.script(|_, before| status(if before.len() < 7 { 503 } else { 200 }));
    let _service = rig.start();
    rig.send_many(0..50, &rig.job("/"));
    rig.wait_for_log("Http request success", 50);
    let seen = rig.receiver.seen();
    assert!(seen[7].at - seen[4].at >= 2000, "no pause");
    rig.wait_for_error("Breaker opened");
    rig.wait_for_log("Breaker closed", 1);
}

#[test]
#[ignore = "needs RabbitMQ"]
fn two_copies_share_the_queues() {
    let rig = Rig::new("PrefetchCount = 10\n[Retry]\nSchedule = 300ms\n[Destination \"*\"]\nBreakAfter = 0");
    rig.receiver.script(|seen, before| {
        status(if before.iter().any(|earlier| earlier.header("webhook-id") == seen.header("webhook-id")) {
            200
        } else {
            500
        })
    });
    let _first = rig.start();
    let _second = Process::spawn(rig.command().arg("conf").env("HAREPOST_LOG_LOGFILE", "log2"));
    until("the second copy", || rig.logged("log2", READY) > 0);
    rig.send_many(0..200, &rig.job("/"));
    let successes = |file| rig.logged(file, "Http request success");
    until("every job", || successes("log") + successes("log2") == 200);
    assert!(successes("log") > 0 && successes("log2") > 0 && rig.receiver.count() == 400);
}

#[test]
#[ignore = "needs RabbitMQ of each version"]
fn queues_are_quorum_with_at_least_once_dead_lettering_unless_they_exist() {
    let rig = Rig::new("");
    rig.create_queues();
    // A declaration would make a missing queue, and so prove nothing.
    assert_eq!([rig.count(""), rig.count("_wait_1m")], [Some(0); 2]);
    let safe = |target: &str| {
        vec![
            ("x-queue-type", text("quorum")),
            ("x-dead-letter-exchange", text("")),
            ("x-dead-letter-routing-key", text(target)),
            ("x-dead-letter-strategy", text("at-least-once")),
            ("x-overflow", text("reject-publish")),
            ("x-delivery-limit", AMQPValue::LongInt(1_000_000_000)),
        ]
    };
    rig.client.declare(&rig.name, &safe(&rig.queue("_dead"))).unwrap();
    let rung = [safe(&rig.name), vec![("x-message-ttl", AMQPValue::LongInt(60_000))]].concat();
    rig.client.declare(&rig.queue("_wait_1m"), &rung).unwrap();

    let rig = Rig::new("[Retry]\nSchedule = 500ms\nMaxAttempts = 2");
    rig.client.declare(&rig.name, &[]).unwrap();
    rig.client.publish(&rig.name, [(rig.job("/post/500/0").to_string().into_bytes(), persistent(&[]))]);
    let _service = rig.start();
    assert_eq!(header(&rig.dead_letter(), "x-harepost-attempts"), "2");
}

#[test]
#[ignore = "needs RabbitMQ"]
fn jobs_that_hang_are_left_on_their_channel_and_none_is_lost_or_repeated() {
    for kind in ["classic", "quorum"] {
        let (rig, stuck) = (Rig::new(&format!("Type = {kind}\n[Http]\nTimeout = 5m")), Receiver::start());
        rig.create_queues();
        rig.send_many(0..10, &json!({"url": stuck.url("/post/200/600")}));
        let mut sent = 10_000;
        rig.send_many(0..sent, &rig.job("/"));
        let service = rig.start();
        rig.receiver.wait_for(2000);
        // A channel is replaced only under a backlog, at a moment when the broker fills the window quickly.
        until("the rest of the window to be on a new channel", || {
            if sent < rig.receiver.count() + 5000 {
                rig.send_many(sent..sent + 5000, &rig.job("/"));
                sent += 5000;
            }
            (800..=990).contains(&Broker::shared().prefetch(&rig.name))
        });
        rig.receiver.wait_for_each(sent);
        drop(service);
        rig.wait_for_count("", 10);
        assert_eq!((rig.receiver.count(), stuck.count()), (sent, 10));
    }
}

#[test]
#[ignore = "needs RabbitMQ"]
fn a_priority_does_not_go_into_a_wait_queue() {
    let rig = Rig::new("");
    let _service = rig.start();
    let job = json!({"url": rig.receiver.url("/"), "deliver_after": "15m"});
    rig.client.publish(&rig.name, [(job.to_string().into_bytes(), persistent(&[]).with_priority(9))]);
    assert_eq!(rig.client.take(&rig.queue("_wait_10m")).properties.priority(), &None);
}
