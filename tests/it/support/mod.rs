//! Brokers, receivers and processes for the tests and the benchmark. Everything is on loopback.

use std::net::TcpListener;
use std::sync::LazyLock;
use std::sync::atomic::{AtomicU16, Ordering};
use std::time::{Duration, Instant, SystemTime, UNIX_EPOCH};

pub mod broker;
pub mod client;
pub mod faketime;
pub mod faults;
pub mod fuzzer;
pub mod heavy;
pub mod http;
pub mod mosquitto;
pub mod peers;
pub mod pki;
pub mod postgres;
pub mod process;
pub mod receiver;
pub mod relay;
pub mod rig;

/// Ends a test that hangs. It is far above what a busy machine needs, and below the two minutes and
/// more after which RabbitMQ, a hold queue or a periodic check would hide a fault.
const WAIT_TIMEOUT: Duration = Duration::from_secs(90);

pub static RUNTIME: LazyLock<tokio::runtime::Runtime> = LazyLock::new(|| {
    tokio::runtime::Builder::new_multi_thread().worker_threads(1).enable_all().build().unwrap()
});

/// Waits for a condition, and fails the test if it never comes.
#[track_caller]
pub fn until(what: &str, mut holds: impl FnMut() -> bool) {
    eventually(what, || holds().then_some(()));
}

#[track_caller]
pub fn eventually<T>(what: &str, look: impl FnMut() -> Option<T>) -> T {
    within(WAIT_TIMEOUT, what, look)
}

#[track_caller]
pub fn within<T>(patience: Duration, what: &str, mut look: impl FnMut() -> Option<T>) -> T {
    let began = Instant::now();
    loop {
        let looked = Instant::now();
        if let Some(found) = look() {
            return found;
        }
        assert!(began.elapsed() < patience, "gave up waiting for {what}");
        // A costly look must not take the cores from what it waits for.
        std::thread::sleep(
            (looked.elapsed() * 4).clamp(Duration::from_millis(15), Duration::from_millis(250)),
        );
    }
}

/// Below the range that the system hands out, so that it stays free until it is used.
pub fn free_port() -> u16 {
    static NEXT: LazyLock<AtomicU16> = LazyLock::new(|| AtomicU16::new(fastrand::u16(12_000..30_000)));
    let mut ports = std::iter::repeat_with(|| NEXT.fetch_add(1, Ordering::Relaxed));
    ports.find(|&port| TcpListener::bind(("127.0.0.1", port)).is_ok()).unwrap()
}

pub fn unix_millis() -> i64 {
    SystemTime::now().duration_since(UNIX_EPOCH).unwrap().as_millis() as i64
}
