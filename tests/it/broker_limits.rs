//! A broker with low limits, and one that refuses writes.

use std::collections::HashSet;
use std::time::Duration;

use serde_json::json;

use crate::amqp10_listener::LISTENER;
use crate::http_api::API;
use crate::isolation::wait_for_held;
use crate::mqtt_subscriber::subscribed;
use crate::support::broker::Broker;
use crate::support::client::{header, persistent, text};
use crate::support::http::Caller;
use crate::support::peers::Peer;
use crate::support::receiver::{Receiver, status};
use crate::support::rig::Rig;
use crate::support::{until, within};

const MAX_SIZE: usize = 100_000;

/// One test, since they share a broker of their own.
#[test]
#[ignore = "needs RabbitMQ of each version, and clients"]
fn no_limit_of_the_broker_lets_one_job_block_others() {
    let broker = Broker::configured(&format!("max_message_size = {MAX_SIZE}\nframe_max = 8192"));
    a_job_that_is_too_large_fails_alone(&broker);
    a_sender_is_told_of_a_job_that_is_too_large(&broker);
    headers_give_way_to_the_frame_size(&broker);
    an_attempt_that_outlasts_the_consumer_time_out_is_not_repeated_for_ever(&broker);
}

fn a_job_that_is_too_large_fails_alone(broker: &Broker) {
    let rig = Rig::on(
        broker,
        "[Source \"s\"]\nProtocol = amqp091\nQueue = {name}_in\n[Route \"r\"]\nSource = s\nUrl = {receiver}",
    );
    let _service = subscribed(&rig);
    // It is over the limit only in base64.
    let large = vec![0xff; MAX_SIZE * 9 / 10];
    let message = |id: usize| {
        let payload = if id % 10 == 5 { large.clone() } else { b"small".to_vec() };
        (payload, persistent(&[]).with_message_id(id.to_string().into()))
    };
    rig.client.publish(&rig.queue("_in"), (0..30).map(message));
    rig.receiver.wait_for(27);
    rig.wait_for_count("_dead", 3);
    let letter = rig.dead_letter();
    assert!(letter.data == large && header(&letter, "x-harepost-error").contains("max_message_size"));
    assert_eq!(rig.receiver.count(), 27);
}

fn a_sender_is_told_of_a_job_that_is_too_large(broker: &Broker) {
    let large = |rig: &Rig| json!({"url": rig.receiver.url("/"), "body": "x".repeat(MAX_SIZE)});
    let rig = Rig::on(broker, API);
    let (_service, mut api) = (rig.start(), Caller::to(rig.port));
    until("the store", || api.get("/readyz").status == 200);
    let answer = api.post(&json!([rig.job_with_id(0), large(&rig), rig.job_with_id(1)]));
    assert!(answer.status == 413 && answer.body.contains("index 1"), "{answer:?}");
    assert_eq!((api.post(&large(&rig)).status, api.post(&rig.job_with_id(2)).status), (413, 202));
    rig.receiver.wait_for_each(3);
    rig.warning("too_large");

    let rig = Rig::on(broker, LISTENER);
    let _service = rig.start();
    let messages = json!([{"value": large(&rig)}, {"value": rig.job_with_id(0)}]);
    let outcomes =
        Peer::Proton.send(&json!({"url": format!("amqp://127.0.0.1:{}", rig.port), "messages": messages}));
    assert!(outcomes[0].starts_with("rejected amqp:link:message-size-exceeded") && outcomes[1] == "accepted");
}

fn headers_give_way_to_the_frame_size(broker: &Broker) {
    // The first is written anew for its wait, and the second is grown by the broker itself.
    for config in ["[Retry]\nSchedule = 500ms", "WaitDelay = 500ms"] {
        let rig = Rig::on(broker, &format!("{config}\n{API}"));
        rig.receiver.script(|_, before| status(if before.is_empty() { 500 } else { 200 }));
        let service = rig.start();
        rig.send_with("1", &rig.job("/"), &[("padding", text(&"x".repeat(8100)))]);
        rig.wait_for_log("Message ID 1 - Http request success", 1);
        assert_eq!(Caller::to(rig.port).metric("skipped_total{kind=\"header\"}"), Some(1.0));
        service.stop();
        assert!(!rig.read("err").contains("Reconnect"));
    }
}

fn an_attempt_that_outlasts_the_consumer_time_out_is_not_repeated_for_ever(broker: &Broker) {
    let settings = "[{rabbit, [{consumer_timeout, 2000}, {channel_tick_interval, 300}]}]";
    broker.eval(&format!("application:set_env({settings})"));
    let rig = Rig::on(broker, API);
    let service = rig.start();
    rig.send("1", &rig.job("/post/200/3"));
    rig.story("1");
    if broker.version() < (4, 3) {
        rig.warning("consumer_timeout");
    }
    until("it to leave the queue", || broker.messages(&rig.name) == 0);
    service.stop();
    assert!(rig.receiver.count() <= if broker.version() < (4, 3) { 3 } else { 1 });
}

/// The jobs that a receiver has had a callback about.
pub fn told(callbacks: &Receiver) -> usize {
    callbacks.seen().iter().map(|seen| seen.json()["message_id"].to_string()).collect::<HashSet<_>>().len()
}

#[test]
#[ignore = "needs RabbitMQ of each version"]
fn in_an_alarm_jobs_and_their_callbacks_go_out_and_the_queue_drains() {
    let broker = Broker::started();
    let rig = Rig::on(&broker, &format!("PrefetchCount = 20\n[Retry]\nSchedule = 1s\n{API}"));
    let (callbacks, failing) = (Receiver::start(), Receiver::start());
    failing.script(|_, _| status(503));
    rig.create_queues();
    // These can neither wait nor tell their outcome, and are more than the window.
    rig.send_many(1000..1030, &json!({"url": failing.url("/")}));
    rig.send_many(300..330, &json!({"url": rig.receiver.url("/"), "callback_url": failing.url("/")}));
    rig.send_many(0..300, &json!({"url": rig.receiver.url("/"), "callback_url": callbacks.url("/")}));
    let flaky = Receiver::start();
    flaky.script(|_, before| status(if before.is_empty() { 503 } else { 200 }));
    rig.send("flaky", &json!({"url": flaky.url("/")}));
    broker.memory_alarm(true);
    let (_service, mut api) = (rig.start(), Caller::to(rig.port));
    rig.receiver.wait_for_each(330);
    rig.wait_for_log("Message ID flaky - Http request success", 1);
    until("every callback", || told(&callbacks) == 300);
    until("the rest to be acknowledged", || broker.messages(&rig.name) == 60);
    assert!(rig.warning("alarm").contains("alarm") && api.get("/readyz").status == 503);

    failing.script(|_, _| status(200));
    broker.memory_alarm(false);
    rig.wait_for_log("Http request success", 330 + 300 + 60);
    until("it to be ready", || api.get("/readyz").status == 200);
}

#[test]
#[ignore = "needs RabbitMQ"]
fn in_an_alarm_jobs_that_were_set_aside_are_fetched() {
    let broker = Broker::started();
    let rig = Rig::on(&broker, &format!("PrefetchCount = 100\n{API}"));
    // Enough of them to share the hold queue of the host that goes on.
    let paused: Vec<_> = (2..42).map(|number| format!("127.0.0.{number}")).collect();
    let (_service, mut api) = (rig.start(), Caller::to(rig.port));
    for host in paused.iter().map(String::as_str).chain(["127.0.0.1"]) {
        assert_eq!(api.send(&format!("PUT /api/v1/paused/{host}"), &json!(null)).status, 200);
    }
    for host in &paused {
        rig.send_many(1000..1010, &json!({"url": format!("http://{host}:{}/", rig.receiver.address.port())}));
    }
    rig.send_many(0..500, &rig.job("/"));
    wait_for_held(&rig, 900);
    broker.memory_alarm(true);
    assert_eq!(Caller::to(rig.port).send("DELETE /api/v1/paused/127.0.0.1", &json!(null)).status, 200);
    rig.receiver.wait_for_each(500);
    rig.warning("alarm");

    broker.memory_alarm(false);
    Caller::to(rig.port).wait_for_metric("warnings{kind=\"alarm\"}", 0.0);
    wait_for_held(&rig, 400);
    rig.send("last", &json!({"url": rig.receiver.url("/"), "deliver_after": 2}));
    rig.receiver.job("last");
    assert!(rig.receiver.count() <= 503, "{} requests", rig.receiver.count());
}

#[test]
#[ignore = "needs RabbitMQ and clients"]
fn writes_that_waited_out_an_outage_are_stored_together() {
    use crate::support::mosquitto::{acknowledged, publisher};
    use crate::support::relay::Relay;

    let (mut rig, port) = (Rig::new(""), crate::support::free_port());
    rig.create_queues();
    rig.url = crate::support::broker::url("harepost", port);
    rig.configure(&format!("{}\n[Connection]\nRetryDelay = 1", crate::mqtt_listener::LISTENER));
    let _service = crate::support::process::Process::spawn(rig.command().arg("conf"));
    crate::support::http::connect(rig.port);
    // One at a time, these would be 900 round trips of 100 ms.
    let device = publisher(rig.port, "-q 1 -M 1000 -V 5 -t hooks -l", &rig.job_lines(0..900));
    until("all to be sent", || device.output().matches("sending PUBLISH").count() == 900);
    let _relay = Relay::slow(port, Broker::shared().port, Duration::from_millis(100));
    within(Duration::from_secs(60), "all to be stored", || {
        (acknowledged(&device.output()).len() == 900).then_some(())
    });
    rig.receiver.wait_for_each(900);
}
