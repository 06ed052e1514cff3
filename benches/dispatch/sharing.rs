//! Many destinations beside each other, and large backlogs beside small ones. Each scenario runs on both stores.

use std::collections::{HashMap, HashSet};
use std::ops::Range;
use std::sync::{Arc, Mutex};
use std::thread::sleep;
use std::time::{Duration, Instant};

use serde_json::{Value, json};

use crate::Options;
use crate::meter::{Counter, job, patiently, peak_mib, quantile};
use crate::support::broker::Broker;
use crate::support::http::Caller;
use crate::support::process::Signal;
use crate::support::receiver::{Scheme, serve};
use crate::support::rig::Rig;
use crate::support::{free_port, unix_millis};
use crate::urls::{API, on_both_stores, publishes, submit};

/// Hosts on loopback addresses of their own. A path that ends in `/hangs` gets no answer.
struct Farm {
    port: u16,
    /// When each path, with its query, was first asked for.
    seen: Arc<Mutex<HashMap<String, Instant>>>,
    servers: Vec<tokio::task::JoinHandle<()>>,
}

impl Farm {
    fn start(hosts: usize) -> Self {
        let mut farm = Self { port: free_port(), seen: Arc::default(), servers: Vec::new() };
        let seen = Arc::clone(&farm.seen);
        let answer = move |request: http::Request<hyper::body::Incoming>| {
            seen.lock().unwrap().entry(request.uri().to_string()).or_insert_with(Instant::now);
            async move {
                if request.uri().path().ends_with("/hangs") {
                    std::future::pending::<()>().await;
                }
                http::Response::new(String::new())
            }
        };
        let servers =
            (0..hosts).map(|host| serve(&farm.address(host), Scheme::Http, || {}, answer.clone()).1);
        farm.servers = servers.collect();
        farm
    }

    fn address(&self, host: usize) -> String {
        format!("127.35.{}.{}:{}", host / 250, host % 250 + 1, self.port)
    }

    fn url(&self, host: usize, path: &str) -> String {
        format!("http://{}{path}", self.address(host))
    }

    fn count(&self, is_chosen: impl Fn(&str) -> bool) -> usize {
        self.seen.lock().unwrap().keys().filter(|path| is_chosen(path)).count()
    }

    /// The seconds from when each of these paths was sent until it came.
    fn waits(&self, sent: &[(String, Instant)]) -> Vec<f64> {
        let came = |path: &String| self.seen.lock().unwrap().get(path).copied();
        patiently("the healthy jobs", || sent.iter().all(|(path, _)| came(path).is_some()));
        sent.iter().map(|(path, at)| (came(path).unwrap() - *at).as_secs_f64()).collect()
    }

    /// Hands in one job through the API, and gives its path with the time.
    fn send(&self, api: &mut Caller, host: usize, path: String) -> (String, Instant) {
        let at = Instant::now();
        assert_eq!(api.post(&json!({"url": self.url(host, &path)})).status, 202);
        (path, at)
    }
}

impl Drop for Farm {
    fn drop(&mut self) {
        self.servers.iter().for_each(|server| server.abort());
    }
}

fn stall(rig: &Rig) -> String {
    format!("longest stall {:.0} ms", Caller::to(rig.port).metric("longest_stall_seconds").unwrap() * 1000.0)
}

/// The runs take minutes and little CPU, so they overlap. Each begins after the burst of the one before.
pub fn crowd(broker: &Broker) {
    let farm = &Farm::start(10_100);
    std::thread::scope(|scope| {
        for (run, (is_rabbit, count)) in
            [(true, 10_000), (false, 10_000), (true, 1000), (false, 1000)].into_iter().enumerate()
        {
            scope.spawn(move || {
                sleep(Duration::from_secs(13) * run as u32);
                let rig = if is_rabbit { Rig::on(broker, API) } else { Rig::embedded(API) };
                let (store, layout) = (
                    if is_rabbit { "RabbitMQ" } else { "embedded" },
                    if count > 1000 { "hosts" } else { "URLs of one host" },
                );
                println!(
                    "crowd, {store}: 3 in 10 of {count} {layout} hang. {}",
                    hang(&rig, farm, run, count)
                );
            });
        }
    });
}

fn hang(rig: &Rig, farm: &Farm, run: usize, count: usize) -> String {
    let (service, mut api) = (rig.start(), Caller::to(rig.port));
    let (healthy, hanging) = (0..count * 7 / 10, count * 7 / 10..count);
    let (host, prefix) = (|n: usize| if count > 1000 { n } else { 0 }, format!("/{run}/"));
    let urls = |some: Range<usize>, end: &str| {
        Vec::from_iter(some.map(|n| farm.url(host(n), &format!("{prefix}{n}{end}"))))
    };
    submit(rig, urls(healthy.clone(), "").into_iter());
    patiently("the first jobs", || farm.count(|path| path.starts_with(&prefix)) == healthy.len());
    sleep(Duration::from_secs(2));
    let (began, mut sent, mut random) = (Instant::now(), Vec::new(), fastrand::Rng::with_seed(1));
    let mut pulse = |api: &mut Caller, time: u64| {
        for _ in 0..time * 20 {
            let n = random.usize(healthy.clone());
            sent.push(farm.send(api, host(n), format!("{prefix}{n}?{}", sent.len())));
            sleep(Duration::from_millis(50));
        }
    };
    std::thread::scope(|scope| {
        scope.spawn(|| submit(rig, std::iter::repeat_n(urls(hanging.clone(), "/hangs"), 3).flatten()));
        pulse(&mut api, 5);
    });
    let stall = stall(rig);
    while farm.count(|path| path.starts_with(&prefix) && path.ends_with("/hangs")) < hanging.len() {
        assert!(began.elapsed().as_secs() < 900, "some that hang were never tried");
        pulse(&mut api, 2);
    }
    pulse(&mut api, 30);
    let known_after = began.elapsed().as_secs();
    let new = (count..count + 100)
        .map(|n| (farm.send(&mut api, host(n), format!("{prefix}{n}")), sleep(Duration::from_millis(300))).0);
    let (first, waits) = (farm.waits(&Vec::from_iter(new)), farm.waits(&sent));
    let [p99, longest] = [0.99, 1.0].map(|share| quantile(waits.iter().copied(), share));
    format!(
        "Healthy jobs: p99 {p99:.3} s, longest {longest:.2} s. All known after {known_after} s; then a first job took {:.3} s at most. \
         {:.0} MiB, {stall}",
        quantile(first, 1.0),
        peak_mib(&service)
    )
}

pub fn rates(broker: &Broker) {
    const HOSTS: usize = 1000;
    const EACH: usize = 80;
    on_both_stores(broker, "[Destination \"*\"]\nRate = 1/s", |store, rig| {
        let (_service, farm, before) = (rig.start(), Farm::start(HOSTS), publishes(broker));
        submit(rig, (0..HOSTS * EACH).map(|job| farm.url(job / EACH, &format!("/?{job}"))));
        let began = Instant::now() + Duration::from_secs(20);
        patiently("every job", || farm.seen.lock().unwrap().len() == HOSTS * EACH);
        let measured = began..began + Duration::from_secs(30);
        let share = farm.seen.lock().unwrap().values().filter(|at| measured.contains(*at)).count() as f64
            / (30 * HOSTS) as f64;
        let extra = (publishes(broker) - before).saturating_sub(HOSTS * EACH) as f64 / (HOSTS * EACH) as f64;
        println!(
            "rates, {store}: {HOSTS} hosts got {:.1}% of their rate, for {extra:.2} more publishes a job",
            share * 100.0
        );
    });
}

/// A backlog that was held during a pause, against one that was queued before the start.
pub fn release(broker: &Broker, options: &Options) {
    let (jobs, mut ratios) = (options.jobs, HashMap::<String, Vec<f64>>::new());
    let speed = |counter: &Counter| {
        let times = counter.wait_for(jobs);
        jobs as f64 / (times[jobs - 1] - times[0]).as_secs_f64()
    };
    for _ in 0..options.rounds {
        on_both_stores(broker, "", |store, rig| {
            let [plain, held] = [(); 2].map(|()| Counter::start(Scheme::Http));
            if rig.url.is_empty() {
                // Only a running service takes many jobs, so they are not due until it has stopped.
                let (service, due) = (rig.start(), unix_millis() + jobs as i64 / 4);
                let mut envelope: Value = serde_json::from_slice(&job(&plain.url).0).unwrap();
                envelope["deliver_at"] = due.into();
                let list = Value::from(vec![envelope; 1000]);
                (0..jobs.div_ceil(1000))
                    .for_each(|_| assert_eq!(Caller::to(rig.port).post(&list).status, 202));
                patiently("the jobs to be seen", || Caller::to(rig.port).metric("jobs_backlog") == Some(0.0));
                service.stop();
                assert!(unix_millis() < due, "too many jobs");
                patiently("the jobs to be due", || unix_millis() > due);
            } else {
                rig.create_queues();
                submit(rig, std::iter::repeat_n(plain.url.clone(), jobs));
            }
            let _service = rig.start();
            let (plain, mut api) = (speed(&plain), Caller::to(rig.port));
            api.send("PUT /api/v1/paused/127.0.0.1", &Value::Null);
            submit(rig, std::iter::repeat_n(held.url.clone(), jobs));
            patiently("the backlog", || {
                Caller::to(rig.port).metric("jobs_waiting") >= Some((jobs - 1000) as f64)
            });
            sleep(Duration::from_secs(2));
            Caller::to(rig.port).send("DELETE /api/v1/paused/127.0.0.1", &Value::Null);
            let held = speed(&held);
            eprintln!("{store}: {plain:.0} and {held:.0} jobs/s");
            ratios.entry(store.into()).or_default().push(held / plain);
        });
    }
    for (store, ratios) in ratios {
        println!("release, {store}: {jobs} held jobs drained at {:.2} of plain speed", quantile(ratios, 0.5));
    }
}

pub fn flood(broker: &Broker) {
    on_both_stores(broker, "[Destination \"127.35.0.1\"]\nRate = 50/s", |store, rig| {
        let (service, farm, mut api) = (rig.start(), Farm::start(2), Caller::to(rig.port));
        let (list, port, mut sent) =
            (Value::from(vec![json!({"url": farm.url(0, "/")}); 10_000]), rig.port, Vec::new());
        std::thread::scope(|scope| {
            let send_lists = || (0..5).for_each(|_| assert_eq!(Caller::to(port).post(&list).status, 202));
            let publishers = [scope.spawn(send_lists), scope.spawn(send_lists)];
            while !publishers.iter().all(|publisher| publisher.is_finished())
                || api.metric("jobs_backlog") > Some(1000.0)
            {
                sent.push(farm.send(&mut api, 1, format!("/?{}", sent.len())));
                sleep(Duration::from_millis(100));
            }
        });
        let longest = quantile(farm.waits(&sent), 1.0);
        println!(
            "flood, {store}: behind 100,000 jobs, a quiet publisher's took {longest:.2} s at most. {:.0} MiB, {}",
            peak_mib(&service),
            stall(rig)
        );
    });
}

pub fn stalls(broker: &Broker) {
    let (farm, counter) = (Farm::start(4000), Counter::start(Scheme::Http));
    let hosts = (0..10_000)
        .map(|n| format!("[Destination \"127.35.{}.{}\"]\nConcurrency = 8\n", n / 250, n % 250 + 1));
    let names = (0..50_000).map(|n| format!("[Destination \"d{n}\"]\nUrl = {}\n", counter.url));
    for (what, config) in
        [("10,000 host sections", String::from_iter(hosts)), ("50,000 named destinations", names.collect())]
    {
        let mut paths = HashSet::new();
        on_both_stores(broker, &config, |store, rig| {
            let service = rig.start();
            let path = |n: usize| format!("/{store}/{}/{n}", what.len());
            paths.extend((0..4000).map(path));
            submit(rig, (0..4000).map(|n| farm.url(n, &path(n))));
            patiently("the jobs", || paths.iter().all(|path| farm.seen.lock().unwrap().contains_key(path)));
            Caller::to(rig.port).send("PUT /api/v1/paused/example.com", &Value::Null);
            assert_eq!(Caller::to(rig.port).get("/api/v1/status").status, 200);
            sleep(Duration::from_secs(1));
            let of_pause = stall(rig);
            service.signal(Signal::HUP);
            rig.wait_for_log("Configuration file loaded", 2);
            sleep(Duration::from_secs(1));
            println!(
                "stalls, {store}, {what}: after the start, a pause and a status, {of_pause}; after a reload, {}",
                stall(rig)
            );
        });
    }
}

/// The peak memory under input that grows when it is read.
pub fn heavy(broker: &Broker) {
    for input in &crate::support::heavy::INPUTS {
        on_both_stores(broker, &input.config(), |store, rig| {
            if !(input.needs_rabbit && rig.url.is_empty()) {
                println!("heavy, {store}, {}: {:.0} MiB", input.name, input.peak_mib(rig));
            }
        });
    }
}
