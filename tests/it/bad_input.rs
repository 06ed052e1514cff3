//! Nothing that a publisher or a full disk does may stall the queue.

use std::ffi::OsStr;
use std::os::unix::ffi::OsStrExt;
use std::process::{Command, Stdio};

use lapin::types::AMQPValue;
use serde_json::json;

use crate::support::client::{header, persistent, table, text};
use crate::support::process::Process;
use crate::support::rig::Rig;
use crate::support::{unix_millis, until};

#[test]
#[ignore = "needs RabbitMQ"]
fn unreadable_messages_become_dead_letters_with_their_bytes_and_the_cause() {
    let rig = Rig::new("[Message]\nMaxSize = 1KiB");
    let service = rig.start();
    let url = rig.receiver.url("/");
    for (payload, cause) in [
        (b"\x80\x81\xfe".to_vec(), "not a JSON object"),
        (Vec::new(), "it is empty"),
        (b"{}".to_vec(), "Field 'url'"),
        (json!({"url": url, "method": "YEET"}).to_string().into_bytes(), "Field 'method'"),
        (json!({"url": url, "headers": {"A": "1\r\nB: 2"}}).to_string().into_bytes(), "Field 'headers'"),
        (json!({"url": url, "deliver_after": "2 years"}).to_string().into_bytes(), "Field 'deliver_after'"),
        (json!({"url": url, "body": "x".repeat(3 << 20)}).to_string().into_bytes(), "MaxSize"),
    ] {
        rig.client.publish(&rig.name, [(payload.clone(), persistent(&[]))]);
        let letter = rig.dead_letter();
        assert!(letter.data == payload && header(&letter, "x-harepost-reason") == "invalid", "{cause}");
        assert!(header(&letter, "x-harepost-error").contains(cause), "{cause}");
    }
    rig.send("good", &rig.job("/"));
    rig.story("good");
    rig.wait_for_error("MaxSize");
    service.stop();
    assert_eq!((rig.receiver.count(), rig.read("err").matches("Parse failed: ").count()), (1, 7));
}

#[test]
#[ignore = "needs RabbitMQ of each version"]
fn properties_that_are_not_text_do_not_block_the_queue() {
    let rig = Rig::classic("");
    let service = rig.start();
    let mut publish = Command::new("amqp-publish");
    publish.args([
        "-u",
        rig.url.trim_end_matches('/'),
        "-r",
        &rig.name,
        "-b",
        &rig.job("/post/404/0").to_string(),
    ]);
    publish.args([&b"-t"[..], b"\xff\xfe", b"-H", b"caf\xe9: 1"].map(OsStr::from_bytes));
    assert!(publish.status().unwrap().success());
    let letter = rig.dead_letter();
    assert_eq!([header(&letter, "x-harepost-reason"), header(&letter, "caf%E9")], ["rejected", "1"]);
    service.stop();
    assert!(!rig.read("log").contains("Broken"));
}

#[test]
#[ignore = "needs RabbitMQ of each version"]
fn huge_headers_make_a_dead_letter() {
    let rig = Rig::classic("");
    let _service = rig.start();
    rig.send_with("1", &rig.job("/"), &[("padding", text(&"x".repeat(130_900)))]);
    assert!(
        header(&rig.dead_letter(), "x-harepost-error")
            .contains("headers are malformed or larger than 64 KiB")
    );
}

#[test]
#[ignore = "needs RabbitMQ of each version"]
fn forged_bookkeeping_cannot_keep_a_job_alive() {
    let rig = Rig::classic("[Message]\nDefaultTTL = 2");
    let _service = rig.start();
    let death = table(&[
        ("queue", text(&rig.name)),
        ("count", AMQPValue::LongLongInt(-5)),
        ("time", AMQPValue::Timestamp(1 << 50)),
    ]);
    let forgeries = [
        ("x-death", AMQPValue::FieldArray(vec![AMQPValue::FieldTable(death)].into())),
        ("x-harepost-since", AMQPValue::LongLongInt(unix_millis() + 86_400_000)),
        ("x-harepost-due", AMQPValue::LongLongInt(i64::MAX)),
        ("x-harepost-attempts", AMQPValue::LongLongInt(u32::MAX.into())),
        ("x-harepost-attempts", text("many")),
    ];
    for (id, forged) in forgeries.iter().enumerate() {
        rig.send_with(&id.to_string(), &rig.job("/post/500/0"), std::slice::from_ref(forged));
    }
    (0..forgeries.len()).for_each(|id| assert_eq!(rig.story(&id.to_string()).last().unwrap(), "EXPIRED"));
}

#[test]
#[ignore = "needs RabbitMQ"]
fn an_id_cannot_forge_a_log_line_or_a_header() {
    let rig = Rig::classic("");
    let _service = rig.start();
    rig.send("a\r\nb", &rig.job("/"));
    assert_eq!(rig.story("a\\r\\nb").len(), 3);
    assert_eq!(rig.receiver.seen()[0].header("webhook-id"), Some("a%0D%0Ab"));
}

#[test]
#[ignore = "needs RabbitMQ"]
fn a_full_disk_or_a_stuck_pipe_does_not_stop_deliveries() {
    for log in ["/dev/full", "/dev/stdout"] {
        let rig = Rig::classic("");
        rig.create_queues();
        rig.configure(&format!("WaitDelay = 1\n[Log]\nLogFile = {log}\nErrFile = {log}"));
        // Nobody reads the pipe, and these lines are more than it holds.
        let service = Process::spawn(rig.command().arg("conf").stdout(Stdio::piped()));
        rig.send_many(0..1500, &rig.job("/"));
        rig.receiver.wait_for_each(1500);
        if log == "/dev/full" {
            until("the complaint", || rig.read("stderr").contains("Cannot write to a log file"));
        }
        service.stop();
        assert_eq!(rig.count(""), Some(0));
    }
}
