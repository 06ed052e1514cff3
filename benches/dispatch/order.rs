//! Ordered delivery: many keys, one key, and keys that come and go.

use std::time::Duration;

use serde_json::{Value, json};

use crate::Options;
use crate::meter::{Counter, Sample, compare, job, peak_mib};
use crate::support::broker::Broker;
use crate::support::http::Caller;
use crate::support::receiver::Scheme;
use crate::support::rig::Rig;

const CONFIG: &str = "[Api]\nListen = 127.0.0.1:{port}\n[History]\nUrl = off";
const ORDERED: &str = "[Destination \"127.0.0.1\"]\nOrder = fifo";
const BATCH: usize = 1000;

type NewRig<'a> = &'a dyn Fn(&str) -> Rig;

/// Posts a job for each number, with the ordering key that `key` gives.
fn post(rig: &Rig, url: &str, numbers: std::ops::Range<usize>, key: impl Fn(usize) -> Option<usize>) {
    let (mut api, envelope) = (Caller::to(rig.port), serde_json::from_slice::<Value>(&job(url).0).unwrap());
    for batch in numbers.collect::<Vec<_>>().chunks(BATCH) {
        let with_key = |&number| {
            let mut envelope = envelope.clone();
            envelope["ordering_key"] = json!(key(number));
            envelope
        };
        assert_eq!(api.post(&batch.iter().map(with_key).collect()).status, 202);
    }
}

/// Stores the jobs while their host is paused, and times a new process that sends them.
fn drain(new_rig: NewRig, more: &str, counter: &Counter, jobs: usize, keys: Option<usize>) -> Sample {
    let rig = new_rig(&format!("{CONFIG}\n{more}"));
    // With a window of one, next to nothing is taken up and set aside.
    let filler = rig.start_with(rig.command().env("HAREPOST_QUEUE_PREFETCHCOUNT", "1"));
    assert_eq!(Caller::to(rig.port).send("PUT /api/v1/paused/127.0.0.1", &Value::Null).status, 200);
    post(&rig, &counter.url, 0..jobs, |number| keys.map(|keys| number % keys));
    filler.stop();
    std::fs::remove_file(rig.path(&format!("data/state-{}.json", rig.name))).unwrap();
    let (before, service) = (counter.wait_for(0).len(), rig.start());
    let times = counter.wait_for(before + jobs);
    // The few that were set aside may come late.
    let sample = Sample::of(&service, jobs, (times[before + jobs * 99 / 100] - times[before]).div_f64(0.99));
    service.stop();
    sample
}

pub fn run(broker: &Broker, options: &Options) {
    let on_rabbit = |more: &str| Rig::on(broker, more);
    let stores: [(&str, NewRig); 2] = [("RabbitMQ", &on_rabbit), ("embedded", &Rig::embedded)];
    for (store, new_rig) in stores {
        let counter = Counter::start(Scheme::Http);
        let beside = "[Destination \"example.com\"]\nOrder = fifo";
        let rows = [
            ("no Order", ("", None)),
            ("Order for another host", (beside, None)),
            ("1,000 keys", (ORDERED, Some(1000))),
        ];
        compare(&format!("order, {store}"), options, options.jobs, &rows, |(more, keys), jobs| {
            drain(new_rig, more, &counter, jobs, keys)
        });

        let slow = Counter::answering_after(Duration::from_millis(10));
        let one_key = drain(new_rig, ORDERED, &slow, 1000, Some(1));
        println!("order, {store}: one key to a receiver that takes 10 ms: {:.1} jobs/s", one_key.per_second);

        let (rig, counter) = (new_rig(&format!("{CONFIG}\n{ORDERED}")), Counter::start(Scheme::Http));
        let (service, step) = (rig.start(), options.urls / 50);
        let peaks = (0..50).map(|round| {
            post(&rig, &counter.url, round * step..(round + 1) * step, Some);
            counter.wait_for((round + 1) * step);
            peak_mib(&service)
        });
        let peaks: Vec<_> = peaks.skip(9).step_by(10).collect();
        println!("order, {store}: peak MiB after each fifth of {} keys: {peaks:.1?}", options.urls);
    }
}
