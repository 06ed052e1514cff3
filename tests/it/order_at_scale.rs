//! Order queues on RabbitMQ when there are many: opening, refusing and deleting them, and what they may take.

use std::time::Duration;

use serde_json::{Value, json};

use crate::destinations::put;
use crate::http_api::API;
use crate::order::{assert_in_order, config, job, post};
use crate::support::broker::Broker;
use crate::support::client::persistent;
use crate::support::http::Caller;
use crate::support::receiver::{Receiver, Reply, status};
use crate::support::rig::Rig;
use crate::support::{eventually, free_port, until};

const DELETED: &str = "is deleted, since it is no longer needed";
const SECRET: &str = "[Store]\nSharedSecret = the secret that all copies share!";

fn named(destination: &str, key: &str, number: usize) -> Value {
    json!({"destination": destination, "ordering_key": key, "message_id": format!("{key}-{number}")})
}

fn put_ordered(api: &mut Caller, rig: &Rig, name: &str) {
    put(api, name, json!({"Url": rig.receiver.url(&format!("/{name}")), "Order": "fifo"}));
}

#[test]
#[ignore = "needs RabbitMQ"]
fn a_queue_that_is_being_opened_keeps_no_other_job_waiting() {
    let (mut rig, other) = (Rig::new(""), Receiver::start());
    let relay = rig.add_relay(Broker::shared());
    rig.configure(API);
    let (_service, mut api) = (rig.start(), Caller::to(rig.port));
    ["open", "new"].iter().for_each(|name| put_ordered(&mut api, &rig, name));
    post(&rig, [named("open", "a", 0)]);
    rig.receiver.wait_for(1);

    relay.hold(&["harepost order queues"]);
    let jobs = (0..50).map(|number| (named("new", "b", number).to_string().into_bytes(), persistent(&[])));
    rig.client.publish(&rig.queue(""), jobs);
    std::thread::scope(|scope| {
        scope.spawn(|| post(&rig, (0..50).map(|number| named("new", "c", number))));
        post(&rig, (1..50).map(|number| named("open", "a", number)));
        // This one has to be moved to a wait queue.
        rig.send("delayed", &json!({"url": other.url("/"), "deliver_after": "2s"}));
        other.wait_for(1);
        assert_eq!(rig.receiver.wait_for(50).len(), 50);
        relay.hold(&[]);
    });
    assert_in_order(&rig.receiver, 3, 50);
}

#[test]
#[ignore = "needs RabbitMQ"]
fn a_job_that_can_have_no_order_queue_is_refused() {
    let mut rig = Rig::new("");
    let relay = rig.add_relay(Broker::shared());
    rig.configure(API);
    let (_service, mut api) = (rig.start(), Caller::to(rig.port));
    (0..=1000).for_each(|number| put_ordered(&mut api, &rig, &format!("d{number}")));
    post(&rig, [named("d0", "a", 0)]);
    // The other queues are asked for and never made, which would take long.
    relay.hold(&["harepost order queues"]);
    let first_jobs = (1..=1000).map(|number| named(&format!("d{number}"), "b", 0).to_string().into_bytes());
    rig.client.publish(&rig.queue(""), first_jobs.map(|job| (job, persistent(&[]))));
    assert!(rig.dead(1)[0]["error"].as_str().unwrap().contains("which is the most"));
    let answer = api.post(&named("d1000", "b", 1));
    assert!(answer.status == 422 && answer.body.contains("which is the most"), "{}", answer.body);
    assert!(rig.warning("order").contains("further ones are refused"));
    post(&rig, [named("d0", "a", 1)]);
    assert_in_order(&rig.receiver, 1, 2);
}

#[test]
#[ignore = "needs RabbitMQ of each version"]
fn an_order_queue_is_deleted_once_it_is_empty_and_no_copy_needs_it() {
    let rig = Rig::new(&format!("{API}\n{SECRET}"));
    let second_port = free_port();
    let _first = rig.start();
    let ordered_here =
        [("HAREPOST_DESTINATION_LOCALHOST_ORDER", "fifo"), ("HAREPOST_API_LISTEN", &second_port.to_string())];
    let _second = rig.start_with(rig.command().envs(ordered_here));
    let mut api = Caller::to(rig.port);
    for port in [rig.port, second_port] {
        until("the lease", || Caller::to(port).get("/readyz").status == 200);
    }
    // Only the second copy has Order for this host.
    let by_host =
        json!({"url": rig.receiver.url("/").replace("127.0.0.1", "localhost"), "message_id": "host-0"});
    assert_eq!(Caller::to(second_port).post(&by_host).status, 202);
    ["gone", "unordered"].iter().for_each(|name| put_ordered(&mut api, &rig, name));
    post(&rig, [named("gone", "a", 0)]);
    rig.receiver.job("a-0");
    api.send("PUT /api/v1/paused/unordered", &Value::Null);
    post(&rig, (0..300).map(|number| named("unordered", "b", number)));

    api.send("DELETE /api/v1/destinations/gone", &Value::Null);
    put(&mut api, "unordered", json!({"Url": rig.receiver.url("/unordered")}));
    rig.wait_for_log(DELETED, 2);
    api.send("DELETE /api/v1/paused/unordered", &Value::Null);
    rig.receiver.wait_for(302);

    put_ordered(&mut api, &rig, "gone");
    post(&rig, [named("gone", "a", 1)]);
    rig.receiver.job("a-1");
    assert_eq!(rig.logged("log", DELETED), 2);
    assert_eq!(rig.logged("log", "order queue of localhost"), 0);
}

#[test]
#[ignore = "needs RabbitMQ"]
fn paused_destinations_keep_most_of_their_jobs_out_of_memory_and_send_them_in_order() {
    let rig = Rig::new(&format!("Type = classic\n{API}"));
    let (_service, mut api) = (rig.start(), Caller::to(rig.port));
    let names = ["p", "q", "r", "s"];
    for name in names {
        put_ordered(&mut api, &rig, name);
        api.send(&format!("PUT /api/v1/paused/{name}"), &Value::Null);
        post(&rig, (0..10_000).map(|number| named(name, &format!("{name}{}", number % 1000), number / 1000)));
    }
    let keys = eventually("every job to be taken", || {
        let listing = api.get("/api/v1/keys").json();
        let (keys, waiting) = (listing["keys"].as_u64()?, listing["waiting"].as_u64()?);
        (keys + waiting == 40_000).then_some(keys)
    });
    assert!(keys <= 3100, "{keys}");

    api.send("DELETE /api/v1/paused/s", &Value::Null);
    assert_in_order(&rig.receiver, 1000, 10);
}

#[test]
#[ignore = "needs RabbitMQ"]
fn a_busy_key_that_fills_the_window_is_reported() {
    let rig = Rig::new(&format!("Type = classic\n{}", config("fifo", "")));
    rig.receiver.script(|_, _| Reply { delay: Duration::from_millis(50), ..status(200) });
    let _service = rig.start();
    post(&rig, (0..14_000).map(|number| job(&rig, "busy", number)));
    assert!(rig.warning("order").contains("wait at that key's pace"));
}

#[test]
#[ignore = "needs RabbitMQ"]
fn a_first_job_outlasts_a_broker_that_crashes_as_soon_as_it_is_accepted() {
    let mut broker = Broker::started();
    let rig = Rig::on(&broker, API);
    let (_service, mut api) = (rig.start(), Caller::to(rig.port));
    put_ordered(&mut api, &rig, "new");
    api.send("PUT /api/v1/paused/new", &Value::Null);
    post(&rig, [named("new", "a", 0)]);
    broker.kill();
    broker.start();
    until("the resume", || api.send("DELETE /api/v1/paused/new", &Value::Null).status < 300);
    rig.receiver.job("a-0");
}

#[test]
#[ignore = "needs RabbitMQ"]
fn more_queues_come_and_go_than_a_connection_has_channels() {
    let mut rig = Rig::new("");
    rig.url += "?channel_max=60";
    rig.configure(&format!("Type = classic\n{API}"));
    let (_service, mut api) = (rig.start(), Caller::to(rig.port));
    for round in 0..4 {
        let names = Vec::from_iter((0..25).map(|number| format!("d{round}x{number}")));
        names.iter().for_each(|name| put_ordered(&mut api, &rig, name));
        post(&rig, names.iter().map(|name| named(name, name, 0)));
        rig.receiver.wait_for(25 * (round + 1));
        names
            .iter()
            .for_each(|name| _ = api.send(&format!("DELETE /api/v1/destinations/{name}"), &Value::Null));
        rig.wait_for_log(DELETED, 25 * (round + 1));
    }
    assert_eq!(rig.logged("log", "Could not") + rig.logged("stderr", "Could not"), 0);
}

#[test]
#[ignore = "needs RabbitMQ"]
fn a_job_that_waits_for_its_queue_is_sent_although_order_is_taken_away_meanwhile() {
    let mut rig = Rig::new("");
    let relay = rig.add_relay(Broker::shared());
    rig.configure(API);
    let (_service, mut api) = (rig.start(), Caller::to(rig.port));
    put_ordered(&mut api, &rig, "acme");
    relay.hold(&["harepost order queues"]);
    rig.send("a-0", &named("acme", "a", 0));
    rig.send("behind it", &rig.job("/"));
    rig.receiver.job("behind it");
    put(&mut api, "acme", json!({"Url": rig.receiver.url("/")}));
    relay.hold(&[]);
    rig.receiver.job("a-0");
    rig.wait_for_log(DELETED, 1);
}
