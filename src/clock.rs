//! The real clocks, in the form that the core is told them.

use std::sync::LazyLock;
use std::time::{Duration, SystemTime, UNIX_EPOCH};

use tokio::time::Instant;

use crate::core::time::{Now, Tick, Time};

static ORIGIN: LazyLock<Instant> = LazyLock::new(Instant::now);

pub fn time() -> Time {
    Time(SystemTime::now().duration_since(UNIX_EPOCH).map_or(0, |since| since.as_millis() as i64))
}

pub fn now() -> Now {
    Now { time: time(), tick: ORIGIN.elapsed().as_millis() as Tick }
}

pub fn instant(tick: Tick) -> Instant {
    *ORIGIN + Duration::from_millis(tick)
}
