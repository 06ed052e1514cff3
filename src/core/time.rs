//! Two clocks: the wall's for what is stored, a monotonic one for what is timed in memory.

use std::fmt;
use std::ops::Add;
use std::time::Duration;

/// The furthest ahead that a job may be scheduled: a leap year.
pub const MAX_DELAY: Duration = Duration::from_secs(366 * 24 * 3600);

/// Milliseconds on a clock that never steps, from an arbitrary origin.
pub type Tick = u64;

/// Milliseconds since the Unix epoch. Arithmetic saturates, since values come from outside.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct Time(pub i64);

/// One moment on both clocks.
#[derive(Clone, Copy, Debug)]
pub struct Now {
    pub time: Time,
    pub tick: Tick,
}

impl Time {
    pub fn from_secs(secs: i64) -> Self {
        Self(secs.saturating_mul(1000))
    }

    /// Zero if `earlier` is in fact later.
    pub fn since(self, earlier: Self) -> Duration {
        Duration::from_millis(u64::try_from(self.0.saturating_sub(earlier.0)).unwrap_or(0))
    }

    /// RFC 3339 with milliseconds.
    pub fn precise(self) -> String {
        jiff::Timestamp::from_millisecond(self.0)
            .map_or_else(|_| self.to_string(), |time| format!("{time:.3}"))
    }

    /// Reads a time, or a duration before `self`.
    pub fn back_to(self, text: &str) -> Result<Self, &'static str> {
        let ago = |duration| Self(self.0.saturating_sub_unsigned(ticks(duration)));
        let time = Self::from_rfc3339(text).or_else(|| parse_duration(text).map(ago));
        time.ok_or("must be a duration such as 2h, or a time such as 2030-01-31T12:00:00Z")
    }

    pub fn from_rfc3339(text: &str) -> Option<Self> {
        let nanos = text.parse::<jiff::Timestamp>().ok()?.as_nanosecond();
        // Rounded up, so that a job is never early.
        i64::try_from((nanos + 999_999).div_euclid(1_000_000)).ok().map(Self)
    }
}

impl Add<Duration> for Time {
    type Output = Self;

    fn add(self, delay: Duration) -> Self {
        Self(self.0.saturating_add_unsigned(ticks(delay)))
    }
}

impl fmt::Display for Time {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match jiff::Timestamp::from_millisecond(self.0) {
            Ok(time) => write!(f, "{time:.0}"),
            Err(_) => write!(f, "{} ms after 1970", self.0),
        }
    }
}

/// Whole milliseconds, rounded up.
pub fn ticks(duration: Duration) -> Tick {
    u64::try_from(duration.as_nanos().div_ceil(1_000_000)).unwrap_or(u64::MAX)
}

/// Reads `90`, `1.5` (both seconds), `500ms` or `2h 30m`.
pub fn parse_duration(text: &str) -> Option<Duration> {
    let text = text.trim();
    if text.bytes().all(|b| b.is_ascii_digit() || b == b'.') {
        return Duration::try_from_secs_f64(text.parse().ok()?).ok();
    }
    humantime::parse_duration(text).ok()
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn durations_are_seconds_unless_they_name_a_unit() {
        for (text, millis) in [("90", 90_000), ("1.5", 1500), ("500ms", 500), ("2h 30m", 9_000_000)] {
            assert_eq!(parse_duration(text), Some(Duration::from_millis(millis)), "{text}");
        }
        for text in ["", ".", "-5", "soon", "1e3", "NaN", "99999999999999999999999999"] {
            assert_eq!(parse_duration(text), None, "{text}");
        }
    }

    #[test]
    fn rfc3339_needs_an_offset_and_rounds_up() {
        assert_eq!(Time::from_rfc3339("1970-01-01T01:00:01.0001+01:00"), Some(Time(1001)));
        assert_eq!(Time::from_rfc3339("2030-01-01T00:00:00"), None);
    }

    #[test]
    fn arithmetic_saturates() {
        assert_eq!(Time(i64::MAX - 1) + Duration::MAX, Time(i64::MAX));
        assert_eq!(Time(i64::MIN).since(Time(i64::MAX)), Duration::ZERO);
    }
}
