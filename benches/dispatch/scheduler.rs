//! The scheduler's figures, with default settings unless a scenario says otherwise.

use std::time::{Duration, Instant};

use serde_json::json;

use crate::meter::{Counter, job, jobs, patiently, peak_mib, quantile};
use crate::support::broker::Broker;
use crate::support::client::persistent;
use crate::support::process::Process;
use crate::support::receiver::{Receiver, Scheme};
use crate::support::rig::Rig;
use crate::support::{free_port, unix_millis};

/// Has its queues made, and deletes them afterwards.
fn with_rig<T>(broker: &Broker, config: &str, scenario: impl FnOnce(&Rig) -> T) -> T {
    let rig = Rig::on(broker, config);
    rig.create_queues();
    let result = scenario(&rig);
    rig.ok("queues delete --force conf");
    result
}

pub fn isolation(broker: &Broker, rounds: u8) {
    for (hosts, kind) in [(1, "quorum"), (1, "classic"), (10, "quorum")] {
        let seconds = (0..rounds).map(|_| {
            with_rig(broker, &format!("Type = {kind}"), |rig| {
                let (stuck, healthy): (Vec<_>, _) =
                    ((0..hosts).map(|_| Receiver::start()).collect(), Counter::start(Scheme::Http));
                let dead_weight = (0..5000).map(|n| job(&stuck[n % hosts].url("/post/200/600")));
                rig.client.publish(&rig.name, dead_weight.chain(jobs(&healthy.url, 200)));
                let began = Instant::now();
                let _service = Process::spawn(rig.command().arg("conf"));
                (healthy.wait_for(200)[199] - began).as_secs_f64()
            })
        });
        let median = quantile(seconds, 0.5);
        println!(
            "isolation, {kind}: 200 jobs behind 5,000 for {hosts} hanging host(s) done {median:.2} s after start"
        );
    }
}

pub fn accuracy(broker: &Broker) {
    for (kind, kill) in [("quorum", false), ("quorum", true), ("classic", false), ("classic", true)] {
        let lateness = with_rig(broker, &format!("Type = {kind}"), |rig| {
            let (mut service, began) = (rig.start(), unix_millis());
            let due = (0..5000).map(|n| began + 3000 + n * 4).map(|due| {
                let envelope = json!({"url": rig.receiver.url("/"), "message_id": due, "deliver_at": due});
                (envelope.to_string().into_bytes(), persistent(&[]))
            });
            rig.client.publish(&rig.name, due);
            if kill {
                rig.receiver.wait_for(2000);
                drop(service);
                service = rig.start();
            }
            let mut first = std::collections::HashMap::new();
            patiently("every job", || {
                if rig.receiver.count() >= 5000 {
                    for seen in rig.receiver.seen() {
                        let due: i64 = seen.header("webhook-id").unwrap().parse().unwrap();
                        first.entry(due).or_insert((seen.at - due) as f64);
                    }
                }
                first.len() == 5000
            });
            service.stop();
            first.into_values().collect::<Vec<_>>()
        });
        let [least, median, p99, most] =
            [0.0, 0.5, 0.99, 1.0].map(|share| quantile(lateness.iter().copied(), share));
        let kill = if kill { ", kill -9 midway" } else { "" };
        println!("accuracy, {kind}{kill}: ms late: least {least}, median {median}, p99 {p99}, most {most}");
    }
}

pub fn rate(broker: &Broker) {
    with_rig(broker, "[Destination \"127.0.0.1\"]\nRate = 200/s", |rig| {
        let counter = Counter::start(Scheme::Http);
        rig.client.publish(&rig.name, jobs(&counter.url, 3000));
        let _service = rig.start();
        let times = counter.wait_for(3000);
        let within_a_second =
            |start: usize| times[start..].partition_point(|&at| at - times[start] < Duration::from_secs(1));
        let (took, busiest) =
            ((times[2999] - times[0]).as_secs_f64(), (0..3000).map(within_a_second).max().unwrap());
        println!("rate: 3,000 jobs at 200/s took {took:.2} s; the busiest second had {busiest}");
    });
}

/// Every address in 127.0.0.0/8 is loopback, and all but one of these refuse the connection.
pub fn hosts(broker: &Broker) {
    for count in [10_000u32, 100_000] {
        with_rig(broker, "[Retry]\nMaxAttempts = 1", |rig| {
            let port = free_port();
            let urls =
                (0..count).map(|n| format!("http://{}:{port}/", std::net::Ipv4Addr::from(0x7f01_0000 + n)));
            rig.client.publish(&rig.name, urls.map(|url| job(&url)));
            let (service, mut most_files) = (rig.start(), 0);
            patiently("every job to end", || {
                most_files = most_files.max(service.open_files());
                rig.count("_dead") == Some(count)
            });
            println!(
                "hosts: {count} distinct hosts: peak {:.1} MiB, {most_files} open files",
                peak_mib(&service)
            );
        });
    }
}

pub fn memory(broker: &Broker) {
    with_rig(broker, "", |rig| {
        let envelope = json!({"url": rig.receiver.url("/"), "body": "x".repeat(256), "deliver_after": "90m"});
        let (service, mut sent) = (rig.start(), 0);
        for count in [100_000, 1_000_000] {
            rig.client.publish(
                &rig.name,
                std::iter::repeat_n((envelope.to_string().into_bytes(), persistent(&[])), count - sent),
            );
            sent = count;
            patiently("every job to be waiting", || rig.count("_wait_1h") >= Some(count as u32));
            println!("memory: {count} jobs waiting: peak {:.1} MiB", peak_mib(&service));
        }
    });
}
