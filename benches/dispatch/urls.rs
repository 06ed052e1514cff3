//! URLs that share a host, and backlogs after an outage. Each scenario runs on both stores.

use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};
use std::thread::sleep;
use std::time::{Duration, Instant};

use crate::Options;
use crate::meter::{Counter, job, patiently, peak_mib, quantile};
use crate::support::broker::Broker;
use crate::support::free_port;
use crate::support::http::Caller;
use crate::support::receiver::{Receiver, Scheme, serve, status};
use crate::support::rig::Rig;

pub const API: &str = "[Api]\nListen = 127.0.0.1:{port}\n[History]\nUrl = off";

pub fn on_both_stores(broker: &Broker, config: &str, mut scenario: impl FnMut(&str, &Rig)) {
    let config = format!("{config}\n{API}");
    let rig = Rig::on(broker, &config);
    scenario("RabbitMQ", &rig);
    rig.ok("queues delete --force conf");
    scenario("embedded", &Rig::embedded(&config));
}

/// Hands a running service a job for each URL: through the main queue if there is one.
pub fn submit(rig: &Rig, urls: impl Iterator<Item = String>) {
    let mut jobs = urls.map(|url| job(&url));
    if !rig.url.is_empty() {
        return rig.client.publish(&rig.name, jobs);
    }
    let mut api = Caller::to(rig.port);
    while let list = jobs.by_ref().take(1000).map(|(envelope, _)| envelope).collect::<Vec<_>>()
        && !list.is_empty()
    {
        let body = format!("[{}]", String::from_utf8(list.join(&b',')).unwrap());
        assert_eq!(api.try_post(&body).unwrap().status, 202);
    }
}

/// A receiver that counts its requests, and answers each path with a status.
fn answering(status: fn(&str) -> u16) -> (String, Arc<AtomicUsize>, tokio::task::JoinHandle<()>) {
    let count = Arc::new(AtomicUsize::new(0));
    let counted = Arc::clone(&count);
    let answer = move |request: http::Request<hyper::body::Incoming>| {
        counted.fetch_add(1, Relaxed);
        let response = http::Response::builder().status(status(request.uri().path())).body(String::new());
        async move {
            let _ = http_body_util::BodyExt::collect(request.into_body()).await;
            response.unwrap()
        }
    };
    let (address, server) = serve("127.0.0.1:0", Scheme::Http, || {}, answer);
    (format!("http://{address}"), count, server)
}

pub fn neighbours(broker: &Broker, rounds: u8) {
    for trouble in ["hangs", "500", "429"] {
        let mut seconds = std::collections::BTreeMap::<String, Vec<f64>>::new();
        for _ in 0..rounds {
            on_both_stores(broker, "", |store, rig| {
                let (_service, host) = (rig.start(), Receiver::start());
                host.script(|seen, _| match seen.head.uri.path() {
                    "/hangs" => status(200).after(600),
                    "/500" => status(500),
                    "/429" => status(429).with("retry-after", 30),
                    _ => status(200),
                });
                let began = Instant::now();
                let urls = std::iter::repeat_n(host.url(&format!("/{trouble}")), 5000);
                submit(rig, urls.chain(std::iter::repeat_n(host.url("/well"), 200)));
                let well = || host.seen().iter().filter(|seen| seen.head.uri.path() == "/well").count();
                patiently("the healthy jobs", || well() >= 200);
                seconds.entry(store.into()).or_default().push(began.elapsed().as_secs_f64());
            });
        }
        for (store, seconds) in seconds {
            let median = quantile(seconds, 0.5);
            println!(
                "neighbours, {store}: 200 jobs behind 5,000 for /{trouble} done {median:.2} s after the first was sent"
            );
        }
    }
}

pub fn paths(broker: &Broker, options: &Options) {
    on_both_stores(broker, "", |store, rig| {
        let (_service, (host, requests, server)) = (rig.start(), answering(|_| 503));
        let began = Instant::now();
        submit(rig, (0..10_000).map(|n| format!("{host}/orders/{n}")));
        sleep(Duration::from_secs(20).saturating_sub(began.elapsed()));
        println!(
            "paths, {store}: 10,000 URLs that answer 503 got {} requests in 20 s",
            requests.load(Relaxed)
        );
        server.abort();
    });
    let count = options.urls;
    on_both_stores(broker, "[Retry]\nSchedule = 90m", |store, rig| {
        let (service, (host, requests, server)) =
            (rig.start(), answering(|path| if path.ends_with('0') { 500 } else { 204 }));
        submit(rig, (0..count).map(|n| format!("{host}/orders/{n}")));
        patiently("every job", || requests.load(Relaxed) >= count);
        println!("paths, {store}: {count} URLs, a tenth failing: peak {:.1} MiB", peak_mib(&service));
        server.abort();
    });
}

/// How many messages the broker has been sent.
pub fn publishes(broker: &Broker) -> usize {
    let query = "lists:sum([maps:get(messages_received_total, C, 0) || C <- maps:values(rabbit_global_counters:overview())]).";
    broker.ctl(&["eval", query]).trim().parse().unwrap()
}

/// The outages of both stores run side by side, and end one after the other.
pub fn outage(broker: &Broker, options: &Options) {
    const JOBS: usize = 50_000;
    let (before, length) = (publishes(broker), Duration::from_secs(60 * options.minutes.unwrap_or(5)));
    let runs = [("RabbitMQ", Rig::on(broker, API)), ("embedded", Rig::embedded(API))].map(|(store, rig)| {
        let (service, address) = (rig.start(), format!("127.0.0.1:{}", free_port()));
        submit(&rig, std::iter::repeat_n(format!("http://{address}/hook"), JOBS));
        (store, rig, service, address, Instant::now())
    });
    for (store, rig, _service, address, began) in runs {
        let mut probes = 0;
        while began.elapsed() < length {
            sleep(Duration::from_millis(500));
            rig.send(&crate::support::unix_millis().to_string(), &rig.job("/"));
            probes += 1;
        }
        let backlog = Caller::to(rig.port).get("/api/v1/status").json()["destinations"][0]["backlog"].clone();
        let (counter, back) = (Counter::on(&address), Instant::now());
        // The jobs that served as probes have failed, and keep their own delays.
        let times = counter.wait_for(JOBS * 99 / 100);
        let [first, tenth, most] =
            [0, JOBS / 10, JOBS * 99 / 100 - 1].map(|index| (times[index] - back).as_secs_f64());
        let speed = (JOBS * 89 / 100) as f64 / (most - tenth);
        println!(
            "outage, {store}: of a backlog of {backlog}, the first came after {first:.1} s, a tenth after {tenth:.1} s \
             and 99% after {most:.1} s, at {speed:.0} jobs/s"
        );
        if probes > 0 && !rig.url.is_empty() {
            let per_job = (publishes(broker) - before - probes - JOBS) as f64 / JOBS as f64;
            let delay = |seen: &crate::support::receiver::Seen| {
                (seen.at - seen.header("webhook-id").unwrap().parse::<i64>().unwrap()) as f64
            };
            let delays: Vec<_> = rig.receiver.wait_for(probes).iter().map(delay).collect();
            let [median, p99] = [0.5, 0.99].map(|share| quantile(delays.iter().copied(), share));
            println!(
                "outage, {store}: {per_job:.2} extra publishes per job; a healthy host's took {median} ms (p99 {p99})"
            );
        }
    }
}
