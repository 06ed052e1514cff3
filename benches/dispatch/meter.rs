//! What the scenarios measure with.

use std::sync::{Arc, Mutex};
use std::time::{Duration, Instant};

use http_body_util::BodyExt;
use lapin::BasicProperties;
use serde_json::json;

use crate::support::client::persistent;
use crate::support::process::Process;
use crate::support::receiver::{Scheme, serve};

/// A receiver that answers 204 and keeps only the time of each request.
pub struct Counter {
    pub url: String,
    times: Arc<Mutex<Vec<Instant>>>,
    server: tokio::task::JoinHandle<()>,
}

impl Counter {
    pub fn on(address: &str, scheme: Scheme) -> Self {
        let times = Arc::new(Mutex::new(Vec::new()));
        let record = Arc::clone(&times);
        let (address, server) = serve(
            address,
            scheme,
            || {},
            move |request| {
                record.lock().unwrap().push(Instant::now());
                async {
                    let _ = request.into_body().collect().await;
                    http::Response::builder().status(204).body(String::new()).unwrap()
                }
            },
        );
        Self {
            url: format!("http{}://{address}/hook", if scheme == Scheme::Http { "" } else { "s" }),
            times,
            server,
        }
    }

    pub fn start(scheme: Scheme) -> Self {
        Self::on("127.0.0.1:0", scheme)
    }

    pub fn wait_for(&self, count: usize) -> Vec<Instant> {
        patiently(&format!("{count} requests"), || self.times.lock().unwrap().len() >= count);
        self.times.lock().unwrap().clone()
    }
}

impl Drop for Counter {
    fn drop(&mut self) {
        self.server.abort();
    }
}

pub fn patiently(what: &str, mut holds: impl FnMut() -> bool) {
    let began = Instant::now();
    while !holds() {
        assert!(began.elapsed() < Duration::from_secs(900), "gave up waiting for {what}");
        std::thread::sleep(Duration::from_millis(50));
    }
}

/// A persistent job with a 256-byte body and no id, as a rabbitmq-worker publisher sends it.
pub fn job(url: &str) -> (Vec<u8>, BasicProperties) {
    let body = format!(r#"{{"event":"order.created","data":"{}"}}"#, "x".repeat(221));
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
    let status = std::fs::read_to_string(process.proc_path("status")).unwrap();
    let kib = status.lines().find_map(|line| line.strip_prefix("VmHWM:")).unwrap();
    kib.trim().trim_end_matches(" kB").parse::<f64>().unwrap() / 1024.0
}

pub fn quantile(values: impl IntoIterator<Item = f64>, share: f64) -> f64 {
    let mut values: Vec<_> = values.into_iter().collect();
    values.sort_by(f64::total_cmp);
    values[((values.len() - 1) as f64 * share).round() as usize]
}
