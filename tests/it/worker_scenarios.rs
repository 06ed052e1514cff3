//! The 21 scenarios of rabbitmq-worker's own test suite, with shorter times.

use std::fs;

use lapin::types::AMQPValue;
use serde_json::json;

use crate::support::broker::PASSWORD;
use crate::support::client::header;
use crate::support::process::Signal;
use crate::support::rig::{Output, READY, Rig, run};
use crate::support::unix_millis;

const DELIVERED: [&str; 3] = ["Parsed successfully", "Http request success: 200 OK", "Dropping"];
const ERROR_500: &str = "Http request error: Error on http request: 500 Internal Server Error";

fn run_with_file(text: &str, arguments: &[&str]) -> Output {
    let folder = tempfile::tempdir().unwrap();
    fs::write(folder.path().join("conf"), text).unwrap();
    run(folder.path(), arguments)
}

fn expiring_in(millis: i64) -> [(&'static str, AMQPValue); 1] {
    [("expiration", AMQPValue::LongLongInt(unix_millis() + millis))]
}

fn story_of(config: &str, path: &str, method: Option<&str>) -> (Rig, Vec<String>) {
    let rig = Rig::classic(config);
    let service = rig.start();
    rig.send("1", &json!({"url": rig.receiver.url(path), "method": method}));
    let story = rig.story("1");
    service.stop();
    assert_eq!((rig.count(""), rig.count("_wait")), (Some(0), Some(0)));
    (rig, story)
}

#[test]
#[ignore = "needs RabbitMQ of each version"]
fn create_queues() {
    let rig = Rig::classic("");
    rig.ok("-queues-only conf");
    assert_eq!([rig.count(""), rig.count("_wait"), rig.count("_dead")], [Some(0); 3]);
    // The broker refuses a declaration that differs in any argument.
    rig.client.declare_as_the_worker(&rig.name, 1000).unwrap();
    assert!(rig.read("log").contains("Queues are ready") && !rig.read("log").contains(READY));
}

#[test]
#[ignore = "needs RabbitMQ"]
fn start() {
    let rig = Rig::classic("");
    rig.start().stop();
    let log = rig.read("log");
    for line in log.lines() {
        let (time, _) = line.split_once(" - ").unwrap();
        assert!(time.parse::<jiff::Timestamp>().is_ok() && !time.contains('.'), "{line}");
    }
    assert!(log.ends_with(" - Graceful shutdown completed.\n"));
    assert_eq!([rig.read("err"), rig.read("stderr")], ["", ""]);
}

#[test]
#[ignore = "needs RabbitMQ"]
fn start_with_debug() {
    let rig = Rig::classic("");
    let service = rig.start_with(rig.command().arg("-debug"));
    let url =
        rig.receiver.url(&format!("/post/500/0?token={PASSWORD}")).replace("//", &format!("//u:{PASSWORD}@"));
    rig.send("1", &json!({"url": url, "headers": {"X-Key": PASSWORD}, "body": PASSWORD, "max_attempts": 1}));
    rig.story("1");
    service.stop();
    let log = rig.read("log");
    assert!(log.contains("WaitDelay = 1s") && log.contains("Request: POST http://127.0.0.1"), "{log}");
    assert!(!log.contains(PASSWORD));
}

#[test]
fn help() {
    for flag in ["--help", "-help", "-h"] {
        let output = run_with_file("", &[flag, "conf"]);
        assert_eq!(output.code, Some(0));
        assert!(["Usage:", "--debug", "--queues-only"].iter().all(|word| output.stdout.contains(word)));
    }
}

#[test]
fn bad_option() {
    let output = run_with_file("", &["--derp", "conf"]);
    assert!(
        output.code == Some(2) && output.stderr.contains("--derp") && output.stderr.contains("Usage:"),
        "{output:?}"
    );
}

#[test]
fn missing_config() {
    let output = run_with_file("", &["no_config_file"]);
    assert!(output.code == Some(1) && output.stderr.contains("no_config_file: cannot be read"), "{output:?}");
}

#[test]
fn missing_queue_name() {
    let output =
        run_with_file("[Connection]\nRabbitmqURL = amqp://127.0.0.1:1/\n[Queue]\nWaitDelay = 1", &["conf"]);
    assert!(
        output.code == Some(1) && output.stderr.contains("conf:3: [Queue] Name is empty or missing"),
        "{output:?}"
    );
}

#[test]
fn invalid_url() {
    let output = run_with_file("[Connection]\nRabbitmqURL = dummy", &["conf"]);
    assert!(
        output.code == Some(1) && output.stderr.contains("conf:2: [Connection] RabbitmqURL is not a URL"),
        "{output:?}"
    );
}

#[test]
#[ignore = "needs RabbitMQ"]
fn restart_on_hup() {
    let rig = Rig::classic("");
    let service = rig.start();
    rig.configure("WaitDelay = 1\n[Http]\nDefaultMethod = PUT");
    service.signal(Signal::HUP);
    rig.wait_for_log("Graceful restart requested", 1);
    rig.wait_for_log("Configuration file loaded", 2);
    rig.send("1", &rig.job("/put/200/0"));
    assert_eq!(rig.story("1"), DELIVERED);
}

#[test]
#[ignore = "needs RabbitMQ"]
fn log_reopen() {
    let rig = Rig::classic("");
    let service = rig.start();
    ["log", "err"]
        .iter()
        .for_each(|file| fs::rename(rig.path(file), rig.path(&format!("{file}.1"))).unwrap());
    service.signal(Signal::USR1);
    rig.wait_for_log("Error file reopen completed", 1);
    rig.send("1", &rig.job("/post/404/0"));
    rig.story("1");
    service.stop();
    assert!(rig.read("log.1").ends_with("Reopen of log files requested\n"));
    assert_eq!((rig.read("err.1").len(), rig.lines("err", "1").len()), (0, 1));
}

#[test]
#[ignore = "needs RabbitMQ"]
fn response_200() {
    let (rig, story) = story_of("", "/post/200/0.2", None);
    assert_eq!(story, DELIVERED);
    assert_eq!((rig.read("err").as_str(), rig.count("_dead")), ("", Some(0)));
}

#[test]
#[ignore = "needs RabbitMQ"]
fn response_404() {
    let (rig, story) = story_of("", "/post/404/0", None);
    let error = "Http request error: 4XX status on http request (no retry): 404 Not Found";
    assert_eq!(story, ["Parsed successfully", error, "Dropping"]);
    assert_eq!(rig.lines("err", "1"), [error]);
    let letter = rig.dead_letter();
    let said = ["reason", "attempts", "error"].map(|name| header(&letter, &format!("x-harepost-{name}")));
    assert_eq!(said, ["rejected", "1", "404 Not Found"]);
}

#[test]
#[ignore = "needs RabbitMQ of each version"]
fn response_500_with_retries_until_expiry() {
    let rig = Rig::classic("WaitDelay = 3");
    let service = rig.start();
    rig.send_with("1", &rig.job("/post/500/0"), &expiring_in(8900));
    let attempts = [
        ["Parsed successfully", ERROR_500, "Queueing for retry"],
        ["Parsed successfully, Retry Count = 1", ERROR_500, "Queueing for retry"],
        ["Parsed successfully, Retry Count = 2", ERROR_500, "EXPIRED"],
    ];
    assert_eq!(rig.story("1"), attempts.concat());
    service.stop();
    assert_eq!(rig.lines("err", "1"), [ERROR_500, ERROR_500, ERROR_500, "EXPIRED"]);
    assert!(rig.receiver.seen().windows(2).all(|pair| pair[1].at - pair[0].at >= 3000));
    assert_eq!(header(&rig.dead_letter(), "x-harepost-reason"), "expired");
}

#[test]
#[ignore = "needs RabbitMQ"]
fn http_timeout() {
    let rig = Rig::classic("WaitDelay = 30\n[Http]\nTimeout = 1");
    let _service = rig.start();
    rig.send_with("1", &rig.job("/post/200/600"), &expiring_in(20_000));
    let story = rig.story("1");
    assert!(story[1].starts_with("Http request error: Error on http request: Timeout exceeded"), "{story:?}");
    assert_eq!(story[2], "EXPIRED");
}

#[test]
#[ignore = "needs RabbitMQ"]
fn shutdown_with_requests_under_way() {
    let rig = Rig::classic("PrefetchCount = 3");
    let service = rig.start();
    rig.send_many(0..5, &rig.job("/post/200/2"));
    rig.receiver.wait_for(3);
    service.stop();
    ["0", "1", "2"].iter().for_each(|id| assert_eq!(rig.lines("log", id), DELIVERED));
    rig.wait_for_count("", 2);
    assert_eq!(rig.receiver.count(), 3);
}

#[test]
#[ignore = "needs RabbitMQ"]
fn default_ttl() {
    let (_, story) = story_of("WaitDelay = 3\n[Message]\nDefaultTTL = 5", "/post/500/0", None);
    let attempts = [
        ["Parsed successfully", ERROR_500, "Queueing for retry"],
        ["Parsed successfully, Retry Count = 1", ERROR_500, "EXPIRED"],
    ];
    assert_eq!(story, attempts.concat());
}

#[test]
#[ignore = "needs RabbitMQ"]
fn prefetch_cap() {
    for (prefetch, jobs) in [(3, 7), (100, 150)] {
        let rig = Rig::classic(&format!("PrefetchCount = {prefetch}"));
        let _service = rig.start();
        rig.send_many(0..jobs, &rig.job("/post/200/2"));
        rig.wait_for_log("Dropping", jobs);
        assert_eq!(rig.receiver.most_at_once(), prefetch);
    }
}

#[test]
#[ignore = "needs RabbitMQ"]
fn get_request() {
    assert_eq!(story_of("", "/get/200/0", Some("GET")).1, DELIVERED);
}

#[test]
#[ignore = "needs RabbitMQ"]
fn put_request() {
    assert_eq!(story_of("", "/put/200/0", Some("put")).1, DELIVERED);
}

#[test]
#[ignore = "needs RabbitMQ"]
fn default_method() {
    assert_eq!(story_of("[Http]\nDefaultMethod = GET", "/get/200/0", None).1, DELIVERED);
}

#[test]
#[ignore = "needs RabbitMQ"]
fn wrong_method_405() {
    let error = "Http request error: 4XX status on http request (no retry): 405 Method Not Allowed";
    assert_eq!(story_of("", "/get/200/0", None).1, ["Parsed successfully", error, "Dropping"]);
}
