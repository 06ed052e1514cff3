//! The types of value: how each is read, and how it is shown.

use std::path::{Path, PathBuf};
use std::time::Duration;

use bytesize::ByteSize;
use http::Method;

use crate::core::address::Rules;
use crate::core::destination::Rate;
use crate::core::job::parse_method;
use crate::core::time::{MAX_DELAY, parse_duration};
use crate::observe::log::LogFormat;

const YEAR: u64 = 365 * 24 * 3600;

/// How the values of a key are parsed and shown.
pub struct ValueType<T> {
    /// The error follows the key's name in a sentence.
    pub parse: fn(&str) -> Result<T, String>,
    /// If this gives nothing, the text is shown as it was written.
    pub show: fn(&T) -> String,
    /// A secret can also be read from the file that `<Key>File` names.
    pub secret: bool,
}

impl<T> ValueType<T> {
    pub const fn new(parse: fn(&str) -> Result<T, String>, show: fn(&T) -> String) -> Self {
        Self { parse, show, secret: false }
    }

    pub const fn as_written(parse: fn(&str) -> Result<T, String>) -> Self {
        Self::new(parse, |_| String::new())
    }
}

impl<T: ToString> ValueType<T> {
    pub const fn displayed(parse: fn(&str) -> Result<T, String>) -> Self {
        Self::new(parse, T::to_string)
    }
}

pub fn expect<T>(value: Option<T>, what: &str, text: &str) -> Result<T, String> {
    value.ok_or_else(|| format!("must be {what}, not \"{text}\""))
}

pub const DURATION: ValueType<Duration> =
    ValueType::new(|text| duration(text, 100 * YEAR, "100 years"), show_duration);
pub const KEEP: ValueType<Duration> =
    ValueType::new(|text| duration(text, 10 * YEAR, "10 years"), show_duration);
pub const DELAY: ValueType<Duration> = ValueType::new(delay, show_duration);
pub const DELAYS: ValueType<Vec<Duration>> =
    ValueType::new(|text| list(text).map(delay).collect(), |delays| join(delays.iter().map(show_duration)));

pub const COUNT: ValueType<u32> =
    ValueType::displayed(|text| expect(text.parse().ok(), "a whole number, 0 or more", text));
pub const LIMIT: ValueType<usize> = ValueType::displayed(|text| {
    expect(
        text.parse().ok().filter(|n| (1..=1_000_000).contains(n)),
        "a whole number from 1 to 1000000",
        text,
    )
});
pub const FACTOR: ValueType<f64> = ValueType::displayed(|text| {
    expect(text.parse().ok().filter(|n| (1.0..=1e6).contains(n)), "a number from 1 to 1000000", text)
});
pub const SHARE: ValueType<f64> = ValueType::displayed(|text| {
    expect(text.parse().ok().filter(|n| (0.0..=1.0).contains(n)), "a number from 0 to 1", text)
});

pub const SIZE: ValueType<usize> = ValueType::new(|text| size(text, 512 << 20, "512MiB"), show_size);

pub const TEXT: ValueType<String> = ValueType::displayed(|text| Ok(text.to_owned()));
pub const FLAG: ValueType<bool> = ValueType::displayed(|text| {
    let words = [["true", "false"], ["yes", "no"], ["on", "off"], ["1", "0"]];
    expect(words.into_iter().find_map(|words| either(text, words).ok()), "true or false", text)
});

pub const RULES: ValueType<Rules> = ValueType::displayed(|text| {
    Rules::parse(text)
        .map_err(|item| format!("must list public, private, loopback, networks or hosts, not \"{item}\""))
});

pub const METHOD: ValueType<Method> =
    ValueType::displayed(|text| expect(parse_method(text), "an HTTP method such as POST", text));

pub const STATUSES: ValueType<Vec<u16>> = ValueType::new(
    |text| {
        let status = |item: &str| item.parse().ok().filter(|status| (400..500).contains(status));
        let items =
            text.split([',', ' ']).filter(|item| !item.is_empty() && !item.eq_ignore_ascii_case("none"));
        expect(items.map(status).collect(), "4XX statuses such as 408, 429, or none", text)
    },
    |statuses| if statuses.is_empty() { "none".into() } else { join(statuses.iter().map(u16::to_string)) },
);

pub const RATE: ValueType<Rate> = ValueType::as_written(|text| {
    let (count, unit) = text.split_once('/').unwrap_or((text, "s"));
    let period = humantime::parse_duration(unit.trim())
        .or_else(|_| humantime::parse_duration(&format!("1{}", unit.trim())));
    let interval =
        count.trim().parse::<f64>().ok().zip(period.ok()).map(|(count, period)| period.as_secs_f64() / count);
    let interval =
        interval.filter(|seconds| (1e-6..=YEAR as f64).contains(seconds)).map(Duration::from_secs_f64);
    expect(interval.map(|interval| Rate { interval }), "a rate such as 50/s, 100/min or 1/10s", text)
});

pub const LOG_FORMAT: ValueType<LogFormat> = ValueType::new(
    |text| {
        let format = LogFormat::ALL.iter().copied().find(|format| format.name().eq_ignore_ascii_case(text));
        expect(format, "text, compact or json", text)
    },
    |format| format.name().into(),
);

pub const LOG_PATH: ValueType<PathBuf> = ValueType::new(
    |text| match Path::new(text).parent() {
        Some(folder) if !folder.as_os_str().is_empty() && !folder.is_dir() => {
            Err(format!("is in a folder that does not exist: {}", folder.display()))
        }
        _ => Ok(text.into()),
    },
    |path| path.display().to_string(),
);

/// Reads one of two words as `true` or `false`.
pub fn either(text: &str, [yes, no]: [&str; 2]) -> Result<bool, String> {
    let known = text.eq_ignore_ascii_case(yes) || text.eq_ignore_ascii_case(no);
    expect(known.then(|| text.eq_ignore_ascii_case(yes)), &format!("{yes} or {no}"), text)
}

/// Reads one of several words.
pub fn choice<T: Copy>(text: &str, choices: &[(&str, T)]) -> Result<T, String> {
    let chosen = choices.iter().find(|(word, _)| word.eq_ignore_ascii_case(text)).map(|&(_, value)| value);
    expect(chosen, &format!("one of {}", join(choices.iter().map(|(word, _)| word.to_string()))), text)
}

pub fn word_for<T: PartialEq>(value: &T, choices: &[(&str, T)]) -> String {
    choices.iter().find(|(_, choice)| choice == value).map(|(word, _)| word.to_string()).unwrap_or_default()
}

pub fn size(text: &str, max: u64, max_shown: &str) -> Result<usize, String> {
    let size = text.parse::<ByteSize>().ok().filter(|size| (1..=max).contains(&size.0));
    expect(
        size.and_then(|size| size.0.try_into().ok()),
        &format!("a size such as 8MiB, up to {max_shown}"),
        text,
    )
}

pub fn show_size(&size: &usize) -> String {
    if size % (1 << 20) == 0 { format!("{}MiB", size >> 20) } else { size.to_string() }
}

pub fn duration(text: &str, max_secs: u64, max_shown: &str) -> Result<Duration, String> {
    let range = Duration::from_millis(1)..=Duration::from_secs(max_secs);
    let form = format!("a number of seconds, or a duration such as 500ms or 2h, up to {max_shown}");
    let duration = expect(parse_duration(text), &form, text)?;
    expect(range.contains(&duration).then_some(duration), &format!("from 1ms to {max_shown}"), text)
}

pub fn show_duration(duration: &Duration) -> String {
    // humantime's months and years are not whole days.
    match duration.as_secs() {
        secs @ 86_400.. if secs % 86_400 == 0 => format!("{}d", secs / 86_400),
        _ => humantime::format_duration(*duration).to_string(),
    }
}

fn delay(text: &str) -> Result<Duration, String> {
    duration(text, MAX_DELAY.as_secs(), "a year")
}

fn list(text: &str) -> impl Iterator<Item = &str> {
    text.trim_end_matches(',').split(',').map(str::trim)
}

fn join(items: impl Iterator<Item = String>) -> String {
    items.collect::<Vec<_>>().join(", ")
}
