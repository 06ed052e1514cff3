//! Many named destinations and cancellations, and a rate that copies share.

use std::process::Command;
use std::thread::sleep;
use std::time::{Duration, Instant};

use serde_json::{Value, json};

use crate::Options;
use crate::meter::{Counter, Sample, compare, job, patiently, peak_mib, quantile};
use crate::support::broker::Broker;
use crate::support::free_port;
use crate::support::http::Caller;
use crate::support::process::Process;
use crate::support::receiver::Scheme;
use crate::support::rig::Rig;

const CONFIG: &str = "[Api]\nListen = 127.0.0.1:{port}\n[History]\nUrl = off";
const SHARED: &str = "[Store]\nSharedSecret = the secret that all copies share!";
const DESTINATIONS: usize = 10_000;
const CANCELLATIONS: usize = 100_000;
const CALLERS: usize = 200;

fn call_all(port: u16, count: usize, request: impl Fn(usize) -> (String, Value) + Sync) {
    let calls = |caller| {
        let mut api = Caller::to(port);
        for (request, body) in (caller..count).step_by(CALLERS).map(&request) {
            let answer = api.send(&request, &body);
            assert!(answer.status < 300, "{}", answer.body);
        }
    };
    std::thread::scope(|scope| (0..CALLERS).for_each(|caller| _ = scope.spawn(move || calls(caller))));
}

/// Starts a copy, and gives it once it is ready, with how long that took.
fn start(command: &mut Command, port: u16) -> (Process, f64) {
    let (began, process) = (Instant::now(), Process::spawn(command.arg("conf")));
    crate::support::until("the copy to be ready", || Caller::to(port).get("/readyz").status == 200);
    (process, began.elapsed().as_secs_f64())
}

fn named(number: usize) -> (Vec<u8>, lapin::BasicProperties) {
    let (envelope, properties) = job("URL");
    let target = format!("\"destination\":\"d{}\"", number % DESTINATIONS);
    (String::from_utf8(envelope).unwrap().replace("\"url\":\"URL\"", &target).into_bytes(), properties)
}

pub fn size(broker: &Broker, options: &Options) {
    let counter = Counter::start(Scheme::Http);
    let shared = Rig::on(broker, &format!("{CONFIG}\n{SHARED}"));
    for (store, rig) in [("embedded", &Rig::embedded(CONFIG)), ("RabbitMQ", &shared)] {
        let ((service, _), began) = (start(&mut rig.command(), rig.port), Instant::now());
        call_all(rig.port, DESTINATIONS, |n| {
            let secret = format!("whsec_{n:032}");
            (
                format!("PUT /api/v1/destinations/d{n}"),
                json!({"Url": format!("{}/{n}", counter.url), "SigningSecret": secret}),
            )
        });
        call_all(rig.port, CANCELLATIONS, |n| (format!("DELETE /api/v1/jobs/order-{n}"), Value::Null));
        let (per_second, peak) =
            ((DESTINATIONS + CANCELLATIONS) as f64 / began.elapsed().as_secs_f64(), peak_mib(&service));
        service.stop();
        let starts: Vec<_> = (0..options.rounds)
            .map(|_| start(&mut rig.command(), rig.port))
            .map(|(service, took)| (took, peak_mib(&service), service.stop()))
            .collect();
        let [took, after] = [
            quantile(starts.iter().map(|start| start.0), 0.5),
            quantile(starts.iter().map(|start| start.1), 0.5),
        ];
        println!(
            "control, {store}: {per_second:.0} changes/s in {peak:.1} MiB; then ready {took:.2} s after a start, in {after:.1} MiB"
        );
    }

    // The first row signs too, so that only the state and the look-up differ.
    let plain = Rig::on(broker, &format!("{CONFIG}\n[Destination \"*\"]\nSigningSecret = whsec_{:032}", 0));
    plain.create_queues();
    let rows = [("no state", (&plain, false)), ("jobs for all 10,000", (&shared, true))];
    compare("control", options, options.jobs, &rows, |(rig, is_named), jobs| {
        rig.client.publish(&rig.name, (0..jobs).map(|n| if is_named { named(n) } else { job(&counter.url) }));
        let (before, service) = (counter.wait_for(0).len(), Process::spawn(rig.command().arg("conf")));
        let times = counter.wait_for(before + jobs);
        let sample = Sample::of(&service, jobs, times[before + jobs - 1] - times[before]);
        service.stop();
        sample
    });
}

pub fn shared_rate(broker: &Broker) {
    let counter = Counter::start(Scheme::Http);
    let rig = Rig::on(
        broker,
        &format!("{CONFIG}\n{SHARED}\n[Destination \"d0\"]\nUrl = {}\nRate = 200/s", counter.url),
    );
    let start_copy = |port: u16| start(rig.command().env("HAREPOST_API_LISTEN", port.to_string()), port).0;
    let mut copies = Vec::from([rig.port, free_port(), free_port()].map(start_copy));
    patiently("the copies to know each other", || Caller::to(rig.port).metric("copies") == Some(3.0));
    rig.client.publish(&rig.name, std::iter::repeat_n(named(0), 20_000));
    let per_second = || {
        let before = counter.wait_for(1).len();
        sleep(Duration::from_secs(15));
        (counter.wait_for(1).len() - before) as f64 / 15.0
    };
    let with_three = per_second();
    copies.pop();
    println!(
        "shared rate: at 200/s, three copies sent {with_three:.0}/s, and {:.0}/s in the 15 s after one was killed",
        per_second()
    );
}
