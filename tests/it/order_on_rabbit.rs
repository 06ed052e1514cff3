//! Ordered delivery where RabbitMQ makes it hard: the main queue, several copies, limits and permissions.

use std::sync::atomic::Ordering::SeqCst;
use std::time::Duration;

use serde_json::json;

use crate::http_api::API;
use crate::order::{assert_in_order, config, fail, id, job, post, stuck_key};
use crate::support::broker::{self, Broker, PASSWORD};
use crate::support::client::{persistent, text};
use crate::support::http::Caller;
use crate::support::peers::Peer;
use crate::support::process::Signal;
use crate::support::receiver::{Receiver, Reply, status};
use crate::support::rig::Rig;
use crate::support::{free_port, until};

pub fn publish(rig: &Rig, suffix: &str, jobs: impl Iterator<Item = serde_json::Value>) {
    rig.client.publish(&rig.queue(suffix), jobs.map(|job| (job.to_string().into_bytes(), persistent(&[]))));
}

#[test]
#[ignore = "needs RabbitMQ"]
fn the_main_queue_and_a_source_keep_their_order_through_kills_and_stops() {
    let source = "[Source \"s\"]\nProtocol = amqp091\nQueue = {name}_in\nAllow = loopback";
    for (queue_type, suffix) in [("quorum", ""), ("classic", ""), ("quorum", "_in")] {
        let rig = Rig::new(&format!("Type = {queue_type}\n{}", config("fifo", source)));
        crate::mqtt_subscriber::subscribed(&rig).stop();
        publish(&rig, suffix, (0..8000).map(|number| job(&rig, &format!("k{}", number % 40), number / 40)));
        for round in 0..8 {
            let service = rig.start();
            std::thread::sleep(Duration::from_millis(round * 30));
            if round % 2 == 0 {
                service.stop();
            }
        }
        let _service = rig.start();
        assert_in_order(&rig.receiver, 40, 200);
    }
}

#[test]
#[ignore = "needs RabbitMQ of each version"]
fn a_stop_keeps_the_order_of_jobs_that_are_taken_and_not_yet_read() {
    let mut rig = Rig::new("");
    let relay = rig.add_relay(Broker::shared());
    rig.configure(&config("fifo", "[Store]\nSharedSecret = the secret that all copies share!"));
    let (mut service, mut api) = (rig.start(), Caller::to(rig.port));
    until("the first lease", || api.get("/readyz").status == 200);
    let publish_and_wait = |numbers: std::ops::Range<usize>| {
        publish(&rig, "", numbers.map(|number| job(&rig, "k", number)));
        rig.wait_for_count("", 0);
    };

    // The first jobs wait for the control state, and the others are still on their way.
    relay.hold(&["harepost control"]);
    until("the lease to end", || api.get("/readyz").body.contains("has not caught up"));
    publish_and_wait(0..10);
    relay.hold(&["harepost control", "harepost consumer"]);
    publish_and_wait(10..20);
    service.signal(Signal::TERM);
    rig.wait_for_log("Graceful shutdown requested", 1);
    relay.hold(&[]);
    assert_eq!(service.exit_code(), Some(0));

    let _service = rig.start();
    assert_in_order(&rig.receiver, 1, 20);
}

#[test]
#[ignore = "needs RabbitMQ of each version"]
fn another_copy_goes_on_in_order_when_the_active_one_dies_or_stops() {
    let rig = Rig::new(&config("fifo", ""));
    rig.receiver.script(|_, _| Reply { delay: Duration::from_millis(10), ..status(200) });
    let start = |port: u16| rig.start_with(rig.command().env("HAREPOST_API_LISTEN", port.to_string()));
    let first = start(rig.port);
    rig.receiver.hold_answers(true);
    post(&rig, (0..3000).map(|number| job(&rig, &format!("k{}", number % 5), number / 5)));
    rig.receiver.wait_for(1);
    let second = start(free_port());
    rig.receiver.hold_answers(false);
    rig.receiver.wait_for(500);
    drop(first);
    let _third = start(free_port());
    let (before, repeats) = (rig.receiver.wait_for(1500).len(), |ids: &[String]| {
        ids.len() - ids.iter().collect::<std::collections::HashSet<_>>().len()
    });
    second.stop();
    assert_in_order(&rig.receiver, 5, 600);
    assert!(rig.receiver.most_at_once() <= 10);
    assert_eq!(repeats(&rig.receiver.ids()[before - 200..]), 0);

    let _fourth = start(rig.port);
    publish(&rig, "", (0..10).map(|number| job(&rig, "main", number)));
    assert!(rig.warning("order").contains("several copies share"));
}

#[test]
#[ignore = "needs RabbitMQ"]
fn ten_thousand_jobs_behind_a_stuck_key_hold_up_no_other_and_more_hold_up_only_their_destination() {
    let (rig, other) = (Rig::new(&config("fifo", "")), Receiver::start());
    let is_mended = fail(&rig.receiver, |id| id == "a-0");
    let _service = rig.start();
    post(&rig, (0..10_000).map(|number| job(&rig, "a", number)));
    post(&rig, (0..3).map(|number| job(&rig, "b", number)));
    rig.receiver.job("b-2");
    post(&rig, (10_000..13_000).map(|number| job(&rig, "a", number)));
    assert!(rig.warning("order").contains("keys that do not move"));
    post(&rig, [json!({"url": other.url("/")})]);
    other.wait_for(1);
    is_mended.store(true, SeqCst);
    rig.receiver.job("a-2000");
    until("the warning to end", || {
        Caller::to(rig.port).get("/api/v1/status").json()["warnings"] == json!([])
    });
}

#[test]
#[ignore = "needs RabbitMQ"]
fn large_jobs_behind_a_stuck_key_do_not_stay_in_memory() {
    let rig = Rig::new(&format!("PrefetchBytes = 8MiB\n{}", config("fifo", "")));
    let is_mended = fail(&rig.receiver, |id| id == "a-0");
    rig.create_queues();
    let large = |number| {
        let mut job = job(&rig, "a", number);
        job["body"] = "x".repeat(500_000).into();
        job
    };
    publish(&rig, "", (0..400).map(large));
    let service = rig.start();
    // In two steps, since on a busy machine 200 MB can take longer than one wait allows.
    until("half of them to leave the main queue", || rig.count("") <= Some(200));
    stuck_key(&rig, 399);
    assert!(service.mib("VmHWM") < 150.0, "{} MiB", service.mib("VmHWM"));
    is_mended.store(true, SeqCst);
    assert_in_order(&rig.receiver, 1, 400);
    assert!(rig.receiver.seen().iter().all(|seen| seen.body.len() == 500_000));
}

#[test]
#[ignore = "needs RabbitMQ of each version"]
fn a_consumer_time_out_keeps_the_order_and_the_count_of_attempts() {
    let broker = Broker::configured("consumer_timeout = 1500");
    broker.eval("application:set_env(rabbit, channel_tick_interval, 300)");
    // Only a quorum queue can lift it.
    let rig =
        Rig::on(&broker, &format!("Type = classic\n{}", config("fifo", "Schedule = 2s\nMaxAttempts = 4")));
    fail(&rig.receiver, |id| id == "a-0");
    let _service = rig.start();
    post(&rig, (0..50).map(|number| job(&rig, "a", number)));
    assert_in_order(&rig.receiver, 1, 50);
    assert_eq!(rig.dead(1)[0]["attempts"], 4);
    if broker.version() < (4, 3) {
        assert!(rig.warning("consumer_timeout").contains("_order_"));
    }
}

#[test]
#[ignore = "needs RabbitMQ"]
fn a_user_who_may_not_create_order_queues_is_refused_at_the_start() {
    let (broker, mut rig) = (Broker::shared(), Rig::new(""));
    broker.ctl(&["add_user", "unordered", PASSWORD]);
    rig.url = broker::url("unordered", broker.port);
    rig.configure(&config("fifo", ""));
    for allowed in ["_wait.*|_dead|_order", "_wait.*|_dead"] {
        let pattern = format!("^({}({allowed})?|amq\\.default)$", rig.name);
        broker.set_permissions("unordered", "/", [&pattern; 3]);
        let output = rig.run(&["conf"]);
        assert!(output.code == Some(1) && output.stderr.contains("Order needs a broker user"), "{output:?}");
    }

    rig.configure(API);
    let _service = rig.start();
    crate::destinations::put(
        &mut Caller::to(rig.port),
        "acme",
        json!({"Url": rig.receiver.url("/"), "Order": "fifo"}),
    );
    let answer = Caller::to(rig.port).post(&json!({"destination": "acme"}));
    assert!(answer.status == 422 && answer.body.contains("which Order needs"), "{}", answer.body);
    rig.send("from the main queue", &json!({"destination": "acme"}));
    assert!(rig.dead(1)[0]["error"].as_str().unwrap().contains("which Order needs"));
    assert!(rig.warning("permission").contains("_order"));
}

#[test]
#[ignore = "needs RabbitMQ"]
fn migrate_keeps_the_order_and_deleting_the_queues_finds_the_ordered_jobs() {
    let (from, to) = (Rig::embedded(&config("fifo", "")), Rig::new(&config("fifo", "")));
    let is_mended = fail(&from.receiver, |_| true);
    let service = from.start();
    post(&from, (0..1500).map(|number| job(&from, &format!("k{}", number % 3), number / 3)));
    from.receiver.wait_for(6);
    service.stop();
    assert!(
        from.run(&["migrate", "conf", &to.path("conf").display().to_string()])
            .stdout
            .starts_with("Moved 1500 jobs")
    );
    assert!(to.run(&["queues", "delete", "--config", "conf"]).stderr.contains("has 1500 messages"));

    is_mended.store(true, SeqCst);
    let service = to.start();
    assert_in_order(&from.receiver, 3, 500);
    service.stop();
    until("the queues to be deleted", || {
        to.run(&["queues", "delete", "--config", "conf"]).stdout.contains("_order_")
    });
}

#[test]
#[ignore = "needs RabbitMQ of each version, and clients"]
fn a_header_or_a_group_id_gives_the_key_on_the_main_queue() {
    let (broker, rig) = (Broker::shared(), Rig::new(&config("fifo", "Schedule = 1h")));
    fail(&rig.receiver, |_| true);
    let _service = rig.start();
    rig.send_with("first", &rig.job("/"), &[("ordering_key", text("door"))]);
    assert_eq!(id(&rig.receiver.wait_for(1)[0]), "first");
    let messages = [json!({"binary": rig.job("/").to_string(), "group_id": "door"})];
    let url = format!("amqp://127.0.0.1:{}", broker.port);
    let plan = json!({"url": url, "user": "harepost", "password": PASSWORD, "mechanism": "PLAIN", "address": broker.address(&rig.name), "messages": messages});
    assert_eq!(Peer::Proton.send(&plan), ["accepted"]);
    assert_eq!(stuck_key(&rig, 1)["key"], "door");
}
