//! Taking over from rabbitmq-worker, and handing back.

use std::process::Command;

use lapin::types::AMQPValue;
use serde_json::json;

use crate::support::broker::{self, Broker};
use crate::support::client::{header, persistent, table, text};
use crate::support::receiver::status;
use crate::support::rig::Rig;
use crate::support::unix_millis;

#[test]
#[ignore = "needs RabbitMQ of each version"]
fn a_job_that_the_worker_left_waiting_keeps_its_retry_count() {
    let rig = Rig::classic("");
    rig.client.declare_as_the_worker(&rig.name, 1000).unwrap();
    rig.send("1", &rig.job("/"));
    (0..2).for_each(|_| rig.client.reject_one(&rig.name));
    let _service = rig.start();
    assert_eq!(rig.story("1")[0], "Parsed successfully, Retry Count = 2");
}

#[test]
#[ignore = "needs RabbitMQ of each version"]
fn a_job_that_the_worker_left_waiting_keeps_its_age() {
    let rig = Rig::classic("[Message]\nDefaultTTL = 1h");
    let _service = rig.start();
    let death = table(&[
        ("queue", text(&rig.name)),
        ("reason", text("rejected")),
        ("count", AMQPValue::LongLongInt(120)),
        ("time", AMQPValue::Timestamp(unix_millis() as u64 / 1000 - 3700)),
    ]);
    let x_death = ("x-death", AMQPValue::FieldArray(vec![AMQPValue::FieldTable(death)].into()));
    rig.send_with("1", &rig.job("/post/500/0"), &[x_death]);
    let story = rig.story("1");
    assert_eq!([&story[0], &story[2]], ["Parsed successfully, Retry Count = 120", "EXPIRED"]);
}

#[test]
#[ignore = "needs RabbitMQ of each version"]
fn a_retry_waits_in_the_form_that_the_worker_counts() {
    let rig = Rig::classic("WaitDelay = 600");
    let _service = rig.start();
    rig.receiver.script(|_, _| status(503).with("retry-after", 3600));
    rig.send("1", &rig.job("/"));
    let waiting = rig.client.take(&rig.queue("_wait"));
    assert_eq!(waiting.data, rig.job("/").to_string().into_bytes());
    assert_eq!(
        [header(&waiting, "x-first-death-reason"), header(&waiting, "x-harepost-version")],
        ["rejected", ""]
    );
}

#[test]
#[ignore = "needs RabbitMQ"]
fn under_the_classic_preset_429_is_final() {
    let rig = Rig::classic("");
    let _service = rig.start();
    rig.send("1", &rig.job("/post/429/0"));
    assert_eq!(header(&rig.dead_letter(), "x-harepost-reason"), "rejected");
}

#[test]
#[ignore = "needs RabbitMQ"]
fn a_changed_wait_delay_takes_effect_and_leaves_the_old_queue_alone() {
    let rig = Rig::classic("WaitDelay = 2");
    rig.client.declare_as_the_worker(&rig.name, 600_000).unwrap();
    rig.send("old", &rig.job("/"));
    rig.client.reject_one(&rig.name);
    rig.receiver.script(|_, before| status(if before.len() < 2 { 500 } else { 200 }));
    let _service = rig.start();
    rig.send("1", &rig.job("/"));
    assert_eq!(
        rig.story("1")[6..],
        ["Parsed successfully, Retry Count = 2", "Http request success: 200 OK", "Dropping"]
    );
    assert!(rig.receiver.seen().windows(2).all(|pair| pair[1].at - pair[0].at >= 2000));
    assert_eq!(rig.count("_wait"), Some(1));
}

#[test]
#[ignore = "needs RabbitMQ of each version"]
fn a_user_with_only_the_workers_permissions_is_warned_once_and_served() {
    let mut rig = Rig::classic("");
    rig.url = broker::url("worker", Broker::shared().port);
    rig.configure("WaitDelay = 1");
    let service = rig.start();
    rig.send_many(0..3, &rig.job("/post/404/0"));
    let sent = unix_millis();
    rig.send("later", &json!({"url": rig.receiver.url("/later"), "deliver_after": 2.5}));
    assert_eq!(rig.story("later").len(), 3);
    service.stop();
    assert!(rig.receiver.seen()[3].at >= sent + 2500);
    assert_eq!(rig.read("err").matches("dead letters are dropped").count(), 1);
    assert!(!rig.read("err").contains("cannot wait"));
    assert_eq!([rig.count(""), rig.count("_wait"), rig.count("_dead")], [Some(0), Some(0), None]);
}

#[test]
#[ignore = "needs RabbitMQ"]
fn a_job_without_an_id_is_logged_by_digest_and_the_receiver_is_told_none() {
    let rig = Rig::classic("");
    let _service = rig.start();
    rig.client.publish(&rig.name, [(b"abc".to_vec(), persistent(&[]).with_timestamp(1_463_192_985))]);
    assert!(rig.story("900150983cd24fb0d6963f7d28e17f72-1463192985")[0].starts_with("Parse failed: "));

    let (url, job) = (rig.url.trim_end_matches('/'), rig.job("/").to_string());
    assert!(
        Command::new("amqp-publish")
            .args(["-u", url, "-r", &rig.name, "-b", &job])
            .status()
            .unwrap()
            .success()
    );
    assert_eq!(rig.receiver.wait_for(1)[0].header("webhook-id"), None);
}
