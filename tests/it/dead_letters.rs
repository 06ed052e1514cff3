//! `harepost dead`, and how long dead letters are kept.

use std::process::Stdio;

use lapin::types::AMQPValue;
use serde_json::{Value, json};

use crate::support::broker::Broker;
use crate::support::client::{header, persistent};
use crate::support::process::Process;
use crate::support::receiver::status;
use crate::support::rig::Rig;
use crate::support::{unix_millis, until};

fn dead(rig: &Rig, arguments: &str) -> Value {
    serde_json::from_str(&rig.ok(&format!("dead {arguments} --config conf --json"))).unwrap()
}

/// Sorted, since a quorum queue changes the order of what is looked at.
fn ids(rig: &Rig, arguments: &str) -> Vec<String> {
    let mut ids: Vec<String> = dead(rig, arguments)
        .as_array()
        .unwrap()
        .iter()
        .map(|letter| letter["message_id"].as_str().unwrap().into())
        .collect();
    ids.sort();
    ids
}

#[test]
#[ignore = "needs RabbitMQ of each version"]
fn dead_letters_are_listed_shown_and_purged_by_any_filter() {
    for rig in [Rig::classic(""), Rig::new("")] {
        let _service = rig.start();
        let url = rig.receiver.url("/post/404/0?api_key=hunter2&page=2");
        let secretive = json!({"url": url, "headers": {"Authorization": "hunter2"}, "body": "hello"});
        let by_name = json!({"url": rig.receiver.url("/post/500/0").replace("127.0.0.1", "localhost"), "max_attempts": 1});
        for (count, (id, job)) in
            [("a", &secretive), ("b", &by_name), ("c", &json!([]))].into_iter().enumerate()
        {
            rig.send(id, job);
            rig.wait_for_count("_dead", count as u32 + 1);
        }
        for (filter, expected) in [
            ("", &["a", "b", "c"][..]),
            (" --host localhost", &["b"]),
            (" --reason invalid", &["c"]),
            (" --since 1h --reason rejected", &["a"]),
            (" --since 2999-01-01T00:00:00Z", &[]),
            (" c a", &["a", "c"]),
        ] {
            assert_eq!(ids(&rig, &format!("list{filter}")), expected, "{filter}");
            rig.wait_for_count("_dead", 3);
        }
        let shown = rig.ok("dead show a --config conf");
        assert!(
            ["404 Not Found", "hello", "page=2"].iter().all(|part| shown.contains(part))
                && !shown.contains("hunter2")
        );
        assert_eq!(rig.ok("dead show a --raw --config conf"), secretive.to_string());

        assert_eq!(rig.run(&["dead", "purge", "--config", "conf"]).code, Some(1));
        assert!(
            rig.run(&["dead", "show", "nobody", "--config", "conf"])
                .stderr
                .contains("No such dead letter: nobody")
        );
        assert_eq!(dead(&rig, "purge b"), json!({"purged": 1}));
        assert_eq!(ids(&rig, "list"), ["a", "c"]);
    }
}

#[test]
#[ignore = "needs RabbitMQ"]
fn a_replay_starts_a_fresh_deadline_and_attempt_count() {
    let rig = Rig::new("[Retry]\nSchedule = 300ms\nMaxAttempts = 2");
    let service = rig.start();
    rig.receiver.script(|_, before| status(if before.len() < 3 { 500 } else { 200 }));
    rig.send("spent", &rig.job("/"));
    rig.wait_for_count("_dead", 1);
    rig.send("late", &json!({"url": rig.receiver.url("/"), "expiration": 1_700_000_000}));
    rig.send_with(
        "later",
        &rig.job("/"),
        &[("expiration", AMQPValue::LongLongInt(unix_millis() / 1000 - 5))],
    );
    rig.wait_for_count("_dead", 3);
    assert_eq!(rig.story("late"), ["EXPIRED"]);

    assert_eq!(dead(&rig, "replay spent"), json!({"replayed": 1}));
    rig.wait_for_log("Http request success", 1);
    assert_eq!(dead(&rig, "replay --all"), json!({"replayed": 2}));
    rig.wait_for_log("Http request success", 3);
    service.stop();
    assert_eq!(rig.lines("log", "spent")[6], "Parsed successfully");
    assert_eq!(rig.count("_dead"), Some(0));
}

#[test]
#[ignore = "needs RabbitMQ"]
fn many_dead_letters_survive_a_killed_reader_and_are_replayed_once() {
    const COUNT: usize = 2600;
    for rig in [Rig::classic(""), Rig::new("")] {
        let _service = rig.start();
        rig.send_many(0..COUNT, &rig.job("/post/404/0"));
        rig.wait_for_count("_dead", COUNT as u32);

        // It blocks on the full pipe, holding what it has read.
        let reader =
            Process::spawn(rig.command().args(["dead", "list", "--config", "conf"]).stdout(Stdio::piped()));
        until("the reader", || rig.count("_dead") < Some(COUNT as u32 - 500));
        drop(reader);
        rig.wait_for_count("_dead", COUNT as u32);
        assert_eq!(ids(&rig, "list").len(), COUNT);

        // They die again while the replay is still going.
        assert_eq!(dead(&rig, "replay --all"), json!({"replayed": COUNT}));
        rig.receiver.wait_for(2 * COUNT);
        rig.wait_for_count("_dead", COUNT as u32);
        assert_eq!(dead(&rig, "purge --all"), json!({"purged": COUNT}));
        assert_eq!((ids(&rig, "list").len(), rig.receiver.count()), (0, 2 * COUNT));
    }
}

#[test]
#[ignore = "needs RabbitMQ of each version"]
fn a_long_search_gives_every_letter_back_and_from_4_3_uncounted() {
    // More pages than the broker lets a channel have commands on their way to a quorum queue.
    const COUNT: usize = 20_000;
    let rig = Rig::new("");
    rig.create_queues();
    rig.client.publish(&rig.queue("_dead"), std::iter::repeat_n((b"{}".to_vec(), persistent(&[])), COUNT));
    assert_eq!(dead(&rig, "list --reason blocked"), json!([]));
    let letters = rig.client.take_many(&rig.queue("_dead"), COUNT);
    let counted = letters.iter().filter(|letter| !["", "0"].contains(&&*header(letter, "x-delivery-count")));
    assert_eq!(counted.count(), if Broker::shared().version() < (4, 3) { COUNT } else { 0 });
}

#[test]
#[ignore = "needs RabbitMQ of each version"]
fn keep_dead_bounds_the_dead_queue_and_can_be_changed() {
    for more in ["WaitDelay = 1", ""] {
        let rig = Rig::new(more);
        rig.create_queues();
        rig.configure(&format!("{more}\n[Message]\nKeepDead = 2"));
        let _service = rig.start();
        rig.send("1", &rig.job("/post/404/0"));
        rig.wait_for_count("_dead", 1);
        rig.wait_for_count("_dead", 0);
    }
}

#[test]
#[ignore = "needs RabbitMQ of each version"]
fn a_message_that_the_broker_expires_is_a_dead_letter_too() {
    let rig = Rig::new("");
    rig.create_queues();
    let short_lived = persistent(&[]).with_expiration("1".into()).with_message_id("1".into());
    rig.client.publish(&rig.name, [(rig.job("/").to_string().into_bytes(), short_lived)]);
    rig.wait_for_count("_dead", 1);
    assert_eq!(ids(&rig, "list --reason expired"), ["1"]);
}

#[test]
#[ignore = "needs RabbitMQ"]
fn credentials_are_masked_in_a_message_that_cannot_be_read() {
    let rig = Rig::new("");
    let _service = rig.start();
    let latin1 = b"{\"url\": \"http://u:hun/ter2@h\", \"headers\": {\"Authorization\": \"hunter2\"}, \"body\": \"\xe9\"}";
    rig.client.publish(&rig.name, [(latin1.to_vec(), crate::support::client::persistent(&[]))]);
    let shown = base64::Engine::decode(
        &base64::prelude::BASE64_STANDARD,
        rig.dead(1)[0]["payload_base64"].as_str().unwrap(),
    );
    assert_eq!(
        shown.unwrap(),
        b"{\"url\": \"http://***@h\", \"headers\": {\"Authorization\": \"***\"}, \"body\": \"\xe9\"}"
    );
}
