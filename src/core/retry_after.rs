//! `Retry-After`, in the forms that servers really write.

use std::time::{Duration, UNIX_EPOCH};

use jiff::fmt::rfc2822::DateTimeParser;

use super::time::{Time, parse_duration};

/// As seconds this is 31 years, and as a Unix time it is in 2001.
const UNIX_TIME_FROM: f64 = 1e9;

/// How long a receiver asks to be left alone. A time counts from the receiver's own `date` if it gave
/// one, since its clock may be wrong. Nonsense is ignored.
pub fn read(text: &str, date: Option<&str>, now: Time) -> Option<Duration> {
    let text = text.trim().trim_matches('"');
    let now = date.and_then(time).unwrap_or(now);
    if let Some(time) = time(text) {
        return Some(time.since(now));
    }
    // A proxy may have joined two headers.
    let first = text.split([',', ';']).next()?.trim();
    match first.parse::<f64>() {
        Ok(number) if number >= UNIX_TIME_FROM * 1000.0 => Some(Time(number as i64).since(now)),
        Ok(number) if number >= UNIX_TIME_FROM => Some(Time((number * 1000.0) as i64).since(now)),
        _ => parse_duration(first),
    }
}

fn time(text: &str) -> Option<Time> {
    static LENIENT: DateTimeParser = DateTimeParser::new().relaxed_weekday(true);
    let strict = || Some(Time(0) + httpdate::parse_http_date(text).ok()?.duration_since(UNIX_EPOCH).ok()?);
    let lenient = || Some(Time(LENIENT.parse_timestamp(text.replace("UTC", "GMT")).ok()?.as_millisecond()));
    strict().or_else(lenient).or_else(|| Time::from_rfc3339(text))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn every_usual_form_is_read() {
        let now = Time::from_rfc3339("2030-01-01T00:00:00Z").unwrap();
        let asked = |text| read(text, None, now).map(|delay| delay.as_millis());
        for text in [
            " 60",
            "60.0",
            "60s",
            "60, 60",
            "1893456060",
            "1893456060000",
            "2030-01-01T00:01:00Z",
            "Tue, 01 Jan 2030 00:01:00 GMT",
            "Tue, 1 Jan 2030 00:01:00 UTC",
            "Mon, 01 Jan 2030 01:01:00 +0100",
            "Tuesday, 01-Jan-30 00:01:00 GMT",
        ] {
            assert_eq!(asked(text), Some(60_000), "{text}");
        }
        assert_eq!(["0.25", "Mon, 01 Jan 2001 00:00:00 GMT"].map(asked), [Some(250), Some(0)]);
        assert_eq!(["", "-5", "NaN", "soon"].map(asked), [None; 4]);
        let by_its_clock = read("Mon, 01 Jan 2001 00:00:09 GMT", Some("Mon, 01 Jan 2001 00:00:00 GMT"), now);
        assert_eq!(by_its_clock, Some(Duration::from_secs(9)));
    }
}
