//! Brokers with limits and policies of their own, and queues that are slow to answer.

use serde_json::{Value, json};

use crate::backup::SHARED;
use crate::http_api::API;
use crate::mqtt_subscriber::subscribed;
use crate::support::broker::{self, Broker, queue_term};
use crate::support::client::{persistent, text};
use crate::support::http::Caller;
use crate::support::process::Process;
use crate::support::receiver::status;
use crate::support::rig::{READY, Rig};
use crate::support::{unix_millis, until};

fn set_limits(rig: &Rig, limits: &Value) {
    Broker::shared().ctl(&["set_vhost_limits", "-p", &rig.name, &limits.to_string()]);
}

fn put_ordered(rig: &Rig, name: &str) {
    let (request, keys) =
        (format!("PUT /api/v1/destinations/{name}"), json!({"Url": rig.receiver.url("/"), "Order": "fifo"}));
    until("the destination to be set", || Caller::to(rig.port).send(&request, &keys).status == 200);
}

/// Leaves job 0 in the order queue of a named destination, and job 1 in that of a host.
fn fail_two_ordered_jobs(rig: &Rig) {
    rig.receiver.script(|_, _| status(503));
    put_ordered(rig, "a");
    let jobs = json!([{"destination": "a", "message_id": 0}, rig.job_with_id(1)]);
    assert_eq!(Caller::to(rig.port).post(&jobs).status, 202);
    rig.receiver.wait_for_each(2);
}

#[test]
#[ignore = "needs RabbitMQ of each version"]
fn limits_on_connections_and_queues_cost_only_what_needs_more_and_can_pass() {
    let rig = Rig::in_vhost(&[], &format!("{API}\n[Connection]\nRetryDelay = 1"));
    set_limits(&rig, &json!({"max-connections": 1, "max-queues": 6}));
    let _service = Process::spawn(rig.command().arg("conf"));
    assert!(rig.warning("broker_limit").contains("connection limit"));
    set_limits(&rig, &json!({"max-queues": 6}));
    rig.wait_for_error("leaves no room for");
    let mut api = Caller::to(rig.port);
    until("it to be ready", || api.get("/readyz").status == 200);

    put_ordered(&rig, "a");
    let refused = api.post(&json!({"destination": "a"}));
    assert!(refused.status == 422 && refused.body.contains("limit"), "{refused:?}");
    rig.send("published", &json!({"destination": "a"}));
    let due = unix_millis() + 3000;
    rig.send("delayed", &json!({"url": rig.receiver.url("/"), "deliver_at": due}));
    assert!(rig.receiver.job("delayed").at >= due);
    assert_eq!((rig.dead(1).len(), api.get("/readyz").status), (1, 200));

    set_limits(&rig, &json!({}));
    until("room for the order queue", || {
        api.post(&json!({"destination": "a", "message_id": "last"})).status == 202
    });
    rig.receiver.job("last");
}

#[test]
#[ignore = "needs RabbitMQ"]
fn a_limit_on_channels_stops_only_the_ordered_destinations_beyond_it() {
    let (broker, mut rig) = (Broker::shared(), Rig::new(""));
    broker.ctl(&["add_user", &rig.name, broker::PASSWORD]);
    broker.set_permissions(&rig.name, "/", [".*"; 3]);
    broker.ctl(&["set_user_limits", &rig.name, r#"{"max-channels": 24}"#]);
    rig.url = broker::url(&rig.name, broker.port);
    rig.configure(&format!("Type = classic\n{API}\n[Connection]\nRetryDelay = 1"));
    let (_service, mut api) = (rig.start(), Caller::to(rig.port));
    let mut post = |job: &Value| api.post(job).status;
    let has_room = |number: &usize| {
        put_ordered(&rig, &format!("d{number}"));
        let mut status = 503;
        until("a final answer", || {
            status = post(&json!({"destination": format!("d{number}"), "message_id": number}));
            status != 503
        });
        status == 202
    };
    let served = (0..30).take_while(has_room).count();
    assert!((2..24).contains(&served), "{served}");
    rig.warning("broker_limit");
    rig.receiver.wait_for_each(served);
    until("a plain job to be taken", || post(&rig.job_with_id("plain")) == 202);
    rig.receiver.job("plain");
    assert_eq!(rig.logged("log", READY), 1);
}

/// One test, since they share a broker of their own.
#[test]
#[ignore = "needs RabbitMQ"]
fn neither_a_limit_on_consumers_nor_an_alarm_costs_a_connection() {
    // It is 30 seconds by default.
    let broker = Broker::configured("tcp_listen_options.send_timeout = 14000");
    broker.eval("application:set_env(rabbit, consumer_max_per_channel, 10)");
    a_window_that_grows_step_by_step_takes_few_consumers(&broker);
    a_source_that_cannot_store_keeps_its_connection(&broker);
}

fn a_window_that_grows_step_by_step_takes_few_consumers(broker: &Broker) {
    let rig = Rig::on(broker, "PrefetchCount = 4000\nPrefetchBytes = 8MiB");
    rig.create_queues();
    rig.send_many(0..4, &json!({"url": rig.receiver.url("/"), "body": "x".repeat(6 << 20)}));
    let service = rig.start();
    rig.receiver.wait_for_each(4);
    // The window doubles four times a second, from one job to 4,000.
    let began = unix_millis();
    let ids = (4..)
        .take_while(|_| unix_millis() < began + 5000)
        .inspect(|&id| rig.send_many(id..id + 1, &rig.job("/")));
    rig.receiver.wait_for_each(ids.last().unwrap() + 1);
    service.stop();
    assert_eq!(rig.read("err"), "");
}

fn a_source_that_cannot_store_keeps_its_connection(broker: &Broker) {
    let source = |protocol: &str| {
        let (rig, url) = (Rig::on(broker, ""), broker.url());
        let (inbox, staged) = (rig.queue("_in"), rig.queue("_staged"));
        let place = match protocol {
            "amqp091" => format!("Queue = {inbox}"),
            _ => format!("Url = {}\nAddress = {}", url.trim_end_matches('/'), broker.address(&inbox)),
        };
        rig.configure(&format!(
            "[Connection]\nHeartbeat = 1\n[Source \"s\"]\nProtocol = {protocol}\n{place}\nAllow = 127.0.0.1"
        ));
        rig.client.declare(&inbox, &[("x-queue-type", text("quorum"))]).unwrap();
        let service = subscribed(&rig);
        // Nobody can publish in an alarm, so the broker itself moves the messages, once they expire.
        let arguments = [("x-dead-letter-exchange", text("")), ("x-dead-letter-routing-key", text(&inbox))];
        rig.client.declare(&staged, &arguments).unwrap();
        let job =
            |id: usize| json!({"url": rig.receiver.url("/"), "message_id": id, "body": "x".repeat(1 << 20)});
        rig.client.publish(&staged, (0..90).map(|id| (job(id).to_string().into_bytes(), persistent(&[]))));
        (rig, service)
    };
    let sources = ["amqp091", "amqp10"].map(source);
    broker.memory_alarm(true);
    broker.set_policy("_staged$", &json!({"max-length": 0}));
    std::thread::sleep(std::time::Duration::from_secs(18));
    broker.memory_alarm(false);
    let logs = sources.map(|(rig, service)| {
        rig.receiver.wait_for_each(90);
        service.stop();
        let log = rig.read("err");
        assert!(rig.receiver.count() == 90 && !log.contains(" lost "), "{log}");
        log
    });
    assert!(logs[0].contains("gives back"));
}

#[test]
#[ignore = "needs RabbitMQ"]
fn delayed_retry_is_warned_of_by_name_whichever_queues_it_is_for() {
    let policy = json!({"delayed-retry-type": "all", "delayed-retry-min": 2000, "delayed-retry-max": 2000});
    for (pattern, named) in [("(_.*)?$", "*,"), ("_order_", "_order_*"), ("_dead$", "_dead")] {
        let (broker, rig) = (
            Broker::shared(),
            Rig::new(&format!("{API}\n[Destination \"a\"]\nUrl = {{receiver}}/\nOrder = fifo")),
        );
        if broker.version() < (4, 3) {
            let service = rig.start();
            rig.send("1", &json!({"destination": "a"}));
            rig.receiver.job("1");
            service.stop();
            return assert_eq!(rig.read("err"), "");
        }
        broker.set_policy(&format!("^{}{pattern}", rig.name), &policy);
        let _service = rig.start();
        rig.send("invalid", &json!({}));
        rig.wait_for_error(&format!("{}{named}", rig.name));
        assert!(rig.warning("delayed_retry").contains("delayed-retry"));
    }
}

#[test]
#[ignore = "needs RabbitMQ of each version"]
fn a_queue_that_is_slow_to_answer_is_not_taken_for_empty() {
    let (broker, rig) = (Broker::shared(), Rig::new(""));
    let service = rig.start();
    rig.send("invalid", &json!({}));
    rig.dead(1);
    service.stop();
    let hold_up = format!(
        "{{Name, _}} = amqqueue:get_pid({}), P = whereis(Name), sys:suspend(P), spawn(fun() -> timer:sleep(2000), sys:resume(P) end), ok",
        queue_term(&rig.queue("_dead"))
    );
    broker.eval(&hold_up);
    assert!(rig.run(&["queues", "delete", "conf"]).stderr.contains("_dead has 1 messages"));
    broker.eval(&hold_up);
    assert!(rig.ok("dead list --config conf").contains("invalid"));
}

#[test]
#[ignore = "needs RabbitMQ of each version"]
fn ordered_jobs_are_found_although_the_list_of_their_queues_is_lost() {
    for loses_folder in [false, true] {
        let rig = Rig::new(&format!("{API}\n{SHARED}\n[Destination \"127.0.0.*\"]\nOrder = fifo"));
        let service = rig.start();
        fail_two_ordered_jobs(&rig);
        service.stop();
        rig.client.delete(&rig.queue("_order"));
        if loses_folder {
            std::fs::remove_dir_all(rig.path("data")).unwrap();
        }
        rig.receiver.script(|_, _| status(200));
        let _service = rig.start();
        rig.wait_for_log("Message ID 0 - Dropping", 1);
        // Only the instance's own list names a host.
        rig.wait_for_log("Message ID 1 - Dropping", usize::from(!loses_folder));
        let is_listed = || rig.client.read_stream(&rig.queue("_order"), 1).contains(&b"a".to_vec());
        until("the list to be made again", is_listed);
    }
}

#[test]
#[ignore = "needs RabbitMQ"]
fn on_a_broker_with_no_streams_order_works_and_what_cannot_says_why() {
    let broker = Broker::started();
    broker.eval("application:set_env(rabbit, stream_queues_enabled, false)");
    let rig = Rig::on(&broker, &format!("{API}\n[Destination \"127.0.0.*\"]\nOrder = fifo"));
    let service = rig.start();
    fail_two_ordered_jobs(&rig);
    // Only from 4.3 can streams be turned off.
    if broker.version() < (4, 3) {
        return assert!(rig.client.count(&rig.queue("_order")).is_some());
    }
    assert!(rig.warning("order").contains("no streams"));
    service.stop();
    assert!(!rig.read("err").contains("Reconnect"), "{}", rig.read("err"));
    assert!(rig.run(&["retry", "a", "conf"]).stderr.contains("Ordered jobs are not retried"));
    assert!(rig.run(&["queues", "delete", "conf"]).stderr.contains("has 1 messages"));

    rig.receiver.script(|_, _| status(200));
    let service = rig.start();
    (0..2).for_each(|id| rig.wait_for_log(&format!("Message ID {id} - Dropping"), 1));
    service.stop();
    rig.configure(SHARED);
    let refused = rig.run(&["conf"]);
    assert!(
        refused.stderr.contains("which SharedSecret needs") && refused.stderr.contains("is disabled"),
        "{refused:?}"
    );
}

#[test]
fn check_says_what_amazon_mq_cannot_do() {
    let mut rig = Rig::embedded("");
    rig.url = "amqps://user:password@b-1.mq.eu-west-1.amazonaws.com".into();
    rig.configure(&format!("{SHARED}\n[Destination \"a\"]\nUrl = http://h/\nOrder = fifo"));
    let said = rig.run(&["check", "conf"]).stderr;
    assert!(
        said.contains("SharedSecret needs a stream") && said.contains("Order then works on one instance"),
        "{said}"
    );
}
