//! What the scenarios measure with.

use std::sync::{Arc, Mutex};
use std::time::{Duration, Instant};

use http_body_util::BodyExt;
use hyper::body::Body;
use lapin::BasicProperties;
use serde_json::json;

use crate::Options;
use crate::support::client::persistent;
use crate::support::process::Process;
use crate::support::receiver::{Scheme, serve};

const ANY_PORT: &str = "127.0.0.1:0";
const BODY_SIZE: usize = 256;

/// A receiver that answers 204 and keeps only the time of each request.
pub struct Counter {
    /// The first of `urls`.
    pub url: String,
    pub urls: Vec<String>,
    times: Arc<Mutex<Vec<Instant>>>,
    servers: Vec<tokio::task::JoinHandle<()>>,
}

impl Counter {
    pub fn start(scheme: Scheme) -> Self {
        Self::on_ports(1, scheme)
    }

    pub fn on(address: &str) -> Self {
        Self::new(&[address], Scheme::Http, Duration::ZERO, |_| 1)
    }

    pub fn on_ports(count: usize, scheme: Scheme) -> Self {
        Self::new(&vec![ANY_PORT; count], scheme, Duration::ZERO, |_| 1)
    }

    pub fn answering_after(delay: Duration) -> Self {
        Self::new(&[ANY_PORT], Scheme::Http, delay, |_| 1)
    }

    /// Counts each body in a JSON array of those of `job`.
    pub fn of_batches(scheme: Scheme) -> Self {
        Self::new(&[ANY_PORT], scheme, Duration::ZERO, |bytes| bytes / (BODY_SIZE + 1))
    }

    fn new(addresses: &[&str], scheme: Scheme, delay: Duration, jobs_in: fn(usize) -> usize) -> Self {
        let times = Arc::new(Mutex::new(Vec::new()));
        let record = Arc::clone(&times);
        let answer = move |request: http::Request<hyper::body::Incoming>| {
            let jobs = jobs_in(request.body().size_hint().lower() as usize);
            record.lock().unwrap().extend(std::iter::repeat_n(Instant::now(), jobs));
            async move {
                let _ = request.into_body().collect().await;
                if !delay.is_zero() {
                    tokio::time::sleep(delay).await;
                }
                http::Response::builder().status(204).body(String::new()).unwrap()
            }
        };
        let (urls, servers): (Vec<_>, _) = addresses
            .iter()
            .map(|address| serve(address, scheme, || {}, answer.clone()))
            .map(|(address, server)| {
                (format!("http{}://{address}/hook", if scheme == Scheme::Http { "" } else { "s" }), server)
            })
            .unzip();
        Self { url: urls[0].clone(), urls, times, servers }
    }

    pub fn wait_for(&self, count: usize) -> Vec<Instant> {
        patiently(&format!("{count} requests"), || self.times.lock().unwrap().len() >= count);
        self.times.lock().unwrap().clone()
    }
}

impl Drop for Counter {
    fn drop(&mut self) {
        self.servers.iter().for_each(|server| server.abort());
    }
}

pub fn patiently(what: &str, mut holds: impl FnMut() -> bool) {
    let began = Instant::now();
    while !holds() {
        assert!(began.elapsed() < Duration::from_secs(600), "gave up waiting for {what}");
        std::thread::sleep(Duration::from_millis(50));
    }
}

/// A persistent job with a 256-byte body and no id, as a rabbitmq-worker publisher sends it.
pub fn job(url: &str) -> (Vec<u8>, BasicProperties) {
    let body = format!(r#"{{"event":"order.created","data":"{}"}}"#, "x".repeat(221));
    assert_eq!(body.len(), BODY_SIZE);
    let envelope = json!({"url": url, "method": "POST", "headers": [{"Content-Type": "application/json"}], "body": body});
    (envelope.to_string().into_bytes(), persistent(&[]))
}

pub fn jobs(url: &str, count: usize) -> impl Iterator<Item = (Vec<u8>, BasicProperties)> {
    std::iter::repeat_n(job(url), count)
}

/// User and system time so far, from a `stat` file under `/proc`.
pub fn cpu_time(stat_path: &str) -> Duration {
    let stat = std::fs::read_to_string(stat_path).unwrap();
    let after_name = stat.rsplit_once(") ").unwrap().1;
    let hundredths: u64 =
        after_name.split(' ').skip(11).take(2).map(|field| field.parse::<u64>().unwrap()).sum();
    Duration::from_millis(hundredths * 10)
}

pub fn peak_mib(process: &Process) -> f64 {
    process.mib("VmHWM")
}

pub fn quantile(values: impl IntoIterator<Item = f64>, share: f64) -> f64 {
    let mut values: Vec<_> = values.into_iter().collect();
    values.sort_by(f64::total_cmp);
    values[((values.len() - 1) as f64 * share).round() as usize]
}

pub struct Sample {
    pub per_second: f64,
    pub cpu_per_job: Option<Duration>,
    pub peak_mib: Option<f64>,
}

impl Sample {
    pub fn of(process: &Process, jobs: usize, took: Duration) -> Self {
        Self {
            per_second: jobs as f64 / took.as_secs_f64(),
            cpu_per_job: Some(cpu_time(&process.proc_path("stat")) / jobs as u32),
            peak_mib: Some(peak_mib(process)),
        }
    }
}

/// Prints each row's medians, and its speed as a share of the first row's in the same round.
pub fn compare<T: Copy>(
    title: &str,
    options: &Options,
    jobs: usize,
    rows: &[(&str, T)],
    measure: impl Fn(T, usize) -> Sample,
) {
    let is_wanted = |name: &str| options.only.is_empty() || options.only.iter().any(|wanted| wanted == name);
    let rows: Vec<_> = rows
        .iter()
        .enumerate()
        .filter(|(n, (name, _))| *n == 0 || is_wanted(name))
        .map(|(_, row)| row)
        .collect();
    // Each round runs every row, so that a slow minute hits them alike.
    let rounds = (1..=options.rounds).map(|round| {
        let samples: Vec<_> = rows.iter().map(|&&(_, row)| measure(row, jobs)).collect();
        eprintln!(
            "round {round}: {:.0?}",
            samples.iter().map(|sample| sample.per_second).collect::<Vec<_>>()
        );
        samples
    });
    let rounds: Vec<_> = rounds.collect();
    println!("{title}: medians of {} rounds of {jobs} jobs", options.rounds);
    println!("{:26}{:>10}{:>16}{:>16}{:>10}", "", "jobs/s", "of the first", "CPU µs per job", "peak MiB");
    for (row, (name, _)) in rows.iter().enumerate() {
        let median = |value: &dyn Fn(&Sample, &Sample) -> f64| {
            quantile(rounds.iter().map(|round| value(&round[row], &round[0])), 0.5)
        };
        let shown = |figure: fn(&Sample) -> Option<f64>| {
            figure(&rounds[0][row])
                .map_or("-".into(), |_| format!("{:.1}", median(&|sample, _| figure(sample).unwrap())))
        };
        let (cpu, peak) =
            (shown(|sample| Some(sample.cpu_per_job?.as_secs_f64() * 1e6)), shown(|sample| sample.peak_mib));
        println!(
            "{name:26}{:>10.0}{:>16.2}{cpu:>16}{peak:>10}",
            median(&|sample, _| sample.per_second),
            median(&|sample, first| sample.per_second / first.per_second),
        );
    }
}
