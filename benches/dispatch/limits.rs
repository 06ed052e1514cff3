//! Latency, a hanging host's cost, ten times the load, and a slow receiver.

use std::path::Path;
use std::process::Command;
use std::thread::sleep;
use std::time::{Duration, Instant};

use futures_util::StreamExt;
use serde_json::json;

use crate::meter::{Counter, Sample, compare, job, jobs, quantile};
use crate::speed::{self, DEFAULT};
use crate::support::broker::Broker;
use crate::support::client::{self, persistent};
use crate::support::receiver::{Receiver, Scheme};
use crate::support::rig::Rig;
use crate::{Options, load};

type Message = (Vec<u8>, lapin::BasicProperties);

/// From publishing each of 10,000 jobs, a millisecond apart, until it arrives.
pub fn latency(broker: &Broker, options: &Options) {
    const JOBS: usize = 10_000;
    let measure = |program: Option<&Path>| {
        let (rig, counter) = (Rig::on(broker, "Type = classic"), Counter::start(Scheme::Http));
        rig.create_queues();
        let service = program
            .map(|program| rig.start_with(Command::new(program).env_clear().current_dir(rig.path(""))));
        let (sent, arrived) = std::thread::scope(|scope| {
            let bare = program.is_none().then(|| scope.spawn(|| load::run(arrivals(&rig, JOBS))));
            sleep(Duration::from_secs(1));
            let sent = load::run(publish_evenly(&rig, job(&counter.url), JOBS));
            (sent, bare.map_or_else(|| counter.wait_for(JOBS), |bare| bare.join().unwrap()))
        });
        drop(service);
        rig.ok("queues delete --force conf");
        // The jobs are alike, so the nth to arrive stands for the nth sent.
        let millis =
            || sent.iter().zip(&arrived).map(|(sent, arrived)| (*arrived - *sent).as_secs_f64() * 1000.0);
        [0.5, 0.99].map(|share| quantile(millis(), share))
    };
    let this = Path::new(env!("CARGO_BIN_EXE_harepost"));
    let mut rows = vec![("a bare consumer", None), ("Harepost's receiver", Some(this))];
    rows.extend(options.earlier.as_deref().map(|earlier| ("the earlier build's receiver", Some(earlier))));
    let rounds: Vec<Vec<_>> =
        (0..options.rounds).map(|_| rows.iter().map(|&(_, program)| measure(program)).collect()).collect();
    for (row, (name, _)) in rows.iter().enumerate() {
        let [median, p99] = [0, 1].map(|column| quantile(rounds.iter().map(|round| round[row][column]), 0.5));
        println!("latency: at 1,000 jobs/s, to {name}: median {median:.2} ms, p99 {p99:.2} ms");
    }
}

async fn publish_evenly(rig: &Rig, (payload, properties): Message, count: usize) -> Vec<Instant> {
    let connection = client::connect(&rig.url).await;
    let channel = connection.create_channel().await.unwrap();
    let (began, mut sent) = (Instant::now(), Vec::new());
    for number in 0..count {
        sleep(Duration::from_millis(number as u64).saturating_sub(began.elapsed()));
        sent.push(Instant::now());
        let queue = rig.name.as_str().into();
        channel
            .basic_publish("".into(), queue, Default::default(), &payload, properties.clone())
            .await
            .unwrap();
    }
    sent
}

async fn arrivals(rig: &Rig, count: usize) -> Vec<Instant> {
    let (_connection, channel, deliveries) = load::consume(rig).await;
    let arrivals = deliveries.take(count).then(async |delivery| {
        let (at, tag) = (Instant::now(), delivery.unwrap().delivery_tag);
        load::acknowledge_hundredth(&channel, tag).await;
        at
    });
    arrivals.collect().await
}

fn filled(broker: &Broker, config: &str, messages: impl Iterator<Item = Message>) -> Rig {
    let rig = Rig::on(broker, config);
    rig.create_queues();
    rig.client.publish(&rig.name, messages);
    // Lets the broker finish writing.
    sleep(Duration::from_secs(1));
    rig
}

/// Drains the messages, of which `count` are for `counter`.
fn drain(
    broker: &Broker,
    config: &str,
    messages: impl Iterator<Item = Message>,
    counter: &Counter,
    count: usize,
) -> Sample {
    let rig = filled(broker, config, messages);
    let service = rig.start();
    let times = counter.wait_for(count);
    let sample = Sample::of(&service, count, times[count - 1] - times[0]);
    drop(service);
    rig.ok("queues delete --force conf");
    sample
}

pub fn hanging(broker: &Broker, options: &Options) {
    for kind in ["classic", "quorum"] {
        let rows = [("all healthy", false), ("a tenth more that hang", true)];
        compare(&format!("hanging, {kind}"), options, options.jobs, &rows, |hangs, count| {
            let (counter, stuck) = (Counter::start(Scheme::Http), Receiver::start());
            let (healthy, doomed) = (job(&counter.url), job(&stuck.url("/post/200/600")));
            let messages = (0..count)
                .flat_map(|n| [(hangs && n % 9 == 0).then(|| doomed.clone()), Some(healthy.clone())]);
            drain(broker, &format!("Type = {kind}"), messages.flatten(), &counter, count)
        });
    }
}

pub fn scale(broker: &Broker, options: &Options) {
    for (title, scheme) in [("scale, HTTPS", Scheme::Https), ("scale, HTTP", Scheme::Http)] {
        let rows = [("1 host", 1), ("10 hosts", 10), ("100 hosts", 100), ("1,000 hosts", 1000)];
        compare(title, options, options.jobs, &rows, |hosts, count| {
            let counter = Counter::on_ports(hosts, scheme);
            let messages: Vec<_> = counter.urls.iter().map(|url| job(url)).collect();
            drain(broker, DEFAULT, messages.into_iter().cycle().take(count), &counter, count)
        });
    }
}

/// Each job has an id, since one without is hashed whole for its name in the log.
pub fn bodies(broker: &Broker, options: &Options) {
    const SIZE: usize = 25 * 1024;
    let rows = [("ceiling", false), ("HTTPS", true)];
    compare("25 KiB bodies", options, options.jobs / 4, &rows, |is_sent, count| {
        let counter = Counter::start(Scheme::Https);
        let envelope = |id: usize| json!({"url": counter.url, "message_id": id, "body": "x".repeat(SIZE)});
        let messages = (0..count).map(|id| (envelope(id).to_string().into_bytes(), persistent(&[])));
        if is_sent {
            return drain(broker, DEFAULT, messages, &counter, count);
        }
        let rig = filled(broker, DEFAULT, messages);
        let sample = speed::bare(&rig, count, None);
        rig.ok("queues delete --force conf");
        sample
    });
}

pub fn slow(broker: &Broker) {
    const LATENCY: Duration = Duration::from_millis(200);
    for (concurrency, config) in [(64, ""), (512, "[Destination \"*\"]\nConcurrency = 512")] {
        let (counter, count) = (Counter::answering_after(LATENCY), concurrency * 100);
        let speed = drain(broker, config, jobs(&counter.url, count), &counter, count).per_second;
        let share = speed * LATENCY.as_secs_f64() / concurrency as f64;
        println!(
            "slow: {speed:.0} jobs/s at 200 ms and a concurrency of {concurrency}: {share:.2} of the ideal"
        );
    }
}
