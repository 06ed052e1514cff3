//! Memory is bounded by bytes, however large the jobs. The benchmark has the figures for the defaults.

use serde_json::json;

use crate::http_api::API;
use crate::mqtt_listener::LISTENER;
use crate::support::broker::Broker;
use crate::support::client::persistent;
use crate::support::heavy::INPUTS;
use crate::support::http::Caller;
use crate::support::mosquitto::{acknowledged, publish};
use crate::support::process::Process;
use crate::support::receiver::{Receiver, status};
use crate::support::rig::Rig;

const MIB: usize = 1 << 20;
const JOBS: usize = 200;
/// Far above what the limits allow, and far below all the jobs together.
const MOST_MIB: f64 = 130.0;

#[track_caller]
fn assert_small(service: &Process) {
    assert!(service.mib("VmHWM") < MOST_MIB, "{} MiB", service.mib("VmHWM"));
}

fn large_jobs(rig: &Rig, queue: &str, path: &str) {
    let payload = json!({"url": rig.receiver.url(path), "body": "x".repeat(MIB)}).to_string().into_bytes();
    for id in 0..JOBS {
        rig.client
            .publish(queue, [(payload.clone(), persistent(&[]).with_message_id(id.to_string().into()))]);
    }
}

#[test]
fn the_embedded_store_hands_out_no_more_than_prefetch_bytes() {
    let rig = Rig::with_api("PrefetchBytes = 4MiB");
    rig.receiver.script(|_, _| status(200).after(600));
    let _service = rig.start();
    // Ten windows, since a lane gives back one every 30 s in any case.
    for first in (0..160).step_by(20) {
        rig.send_many(first..first + 20, &json!({"url": rig.receiver.url("/"), "body": "x".repeat(MIB / 4)}));
    }
    // The jobs for a host that hangs fill neither the memory nor the window.
    let other = Receiver::start();
    rig.send("behind", &json!({"url": other.url("/")}));
    other.job("behind");
    let status = Caller::to(rig.port).get("/api/v1/status").json();
    assert!(status["queued"].as_u64().unwrap() + status["in_flight"].as_u64().unwrap() <= 17, "{status}");
}

#[test]
#[ignore = "needs RabbitMQ"]
fn large_jobs_from_the_main_queue_and_as_dead_letters_take_little_memory() {
    let rig = Rig::new(&format!("Type = classic\nPrefetchBytes = 8MiB\n{API}"));
    rig.create_queues();
    // The small ones leave no warning of what follows.
    rig.send_many(1000..1100, &rig.job("/post/404/0"));
    large_jobs(&rig, &rig.name, "/post/404/0.02");
    rig.send_many(2000..5000, &rig.job("/"));
    let service = rig.start();
    rig.wait_for_count("_dead", JOBS as u32 + 100);
    rig.receiver.wait_for(JOBS + 3100);
    assert_eq!(
        Caller::to(rig.port).get("/api/v1/dead?limit=500").json()["items"].as_array().unwrap().len(),
        JOBS + 100
    );
    assert_small(&service);
    crate::support::until("the whole prefetch to be back", || Broker::shared().prefetch(&rig.name) == 1000);
    service.stop();
    assert_eq!(rig.receiver.count(), JOBS + 3100);
}

#[test]
#[ignore = "needs RabbitMQ"]
fn a_source_reads_large_messages_no_faster_than_they_are_stored() {
    let source = format!(
        "[Source \"s\"]\nProtocol = amqp091\nUrl = {}\nQueue = {{name}}_in\nAllow = loopback",
        Broker::shared().url()
    );
    let rig = crate::amqp10_broker::beside(Broker::shared(), &format!("PrefetchBytes = 8MiB\n{source}"));
    large_jobs(&rig, &rig.queue("_in"), "/");
    let service = rig.start();
    rig.receiver.wait_for_each(JOBS);
    assert_small(&service);
}

#[test]
#[ignore = "needs Mosquitto"]
fn one_large_event_for_many_subscribers_takes_little_memory() {
    // A device waits for the store, where the API would give up on a busy machine.
    let rig = Rig::embedded(&format!(
        "PrefetchBytes = 8MiB\n{LISTENER}\nHub = true\n[Hub]\nManifest = services.json"
    ));
    let subscriber = |number| json!({"name": format!("s{number}"), "subscribes": ["e"], "endpoints": rig.receiver.url("/")});
    let services: Vec<_> =
        (0..JOBS).map(subscriber).chain([json!({"name": "p", "publishes": ["e"]})]).collect();
    std::fs::write(rig.path("services.json"), json!({"services": services}).to_string()).unwrap();
    let (service, event) = (rig.start(), json!({"message_type": "e", "content": "x".repeat(MIB)}));
    assert_eq!(acknowledged(&publish(rig.port, "-q 1 -t t", event.to_string())), [0]);
    assert!(rig.receiver.wait_for(JOBS).iter().all(|seen| seen.body.len() > MIB));
    assert_small(&service);
}

fn no_heavy_input_takes_200_mib(needs_rabbit: bool, new_rig: fn(&str) -> Rig) {
    // The test's own receiver would keep the 700 MB of one of them.
    for input in
        INPUTS.iter().filter(|input| input.needs_rabbit == needs_rabbit && !input.name.contains("the same"))
    {
        let peak = input.peak_mib(&new_rig(&format!("{API}\n{}", input.config())));
        assert!(peak < 200.0, "{}: {peak} MiB", input.name);
    }
}

#[test]
fn input_that_grows_when_it_is_read_is_counted_as_it_grows() {
    no_heavy_input_takes_200_mib(false, Rig::embedded);
}

#[test]
#[ignore = "needs RabbitMQ"]
fn a_messages_parsed_headers_are_counted() {
    no_heavy_input_takes_200_mib(true, Rig::new);
}
