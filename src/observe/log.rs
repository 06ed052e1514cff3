//! The log and the error file: `<RFC 3339 time> - <text>`, or JSON.

use std::cell::RefCell;
use std::fmt::{self, Write};
use std::fs::File;
use std::io;
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::Relaxed;

use jiff::Timestamp;
use jiff::tz::TimeZone;
use serde_json::Value as Json;

use super::log_file::{self, LogFile};
use super::service_lines::ServiceLines;
use crate::core::text::Escaped;

#[derive(Clone, Debug, PartialEq)]
pub struct Settings {
    pub log_file: PathBuf,
    pub err_file: PathBuf,
    pub json: bool,
}

#[derive(Debug, thiserror::Error)]
#[error("Could not open the {role}: {} - {source}", .path.display())]
pub struct OpenError {
    role: &'static str,
    path: PathBuf,
    source: io::Error,
}

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Level {
    Debug,
    Info,
    /// Goes to the error file too.
    Error,
}

pub struct Log {
    log: LogFile,
    errors: LogFile,
    pub(super) debug: bool,
}

/// Both files, opened but not yet written to.
pub struct Files(File, File, bool);

/// The process has one log, whose writer threads need its format too.
static IS_JSON: AtomicBool = AtomicBool::new(false);

impl Files {
    pub fn open(settings: &Settings) -> Result<Self, OpenError> {
        let open = |role, path: &Path| {
            log_file::open(path).map_err(|source| OpenError { role, path: path.into(), source })
        };
        Ok(Self(
            open("log file", &settings.log_file)?,
            open("error file", &settings.err_file)?,
            settings.json,
        ))
    }
}

impl Log {
    /// Also takes over this process's `tracing` events.
    pub fn start(Files(log, errors, json): Files, debug: bool) -> io::Result<Arc<Self>> {
        IS_JSON.store(json, Relaxed);
        let notice =
            |lost| with_line(Level::Error, None, format_args!("{lost} log lines were lost"), str::to_owned);
        let log = Arc::new(Self {
            log: LogFile::start(log, notice)?,
            errors: LogFile::start(errors, notice)?,
            debug,
        });
        tracing::subscriber::set_global_default(ServiceLines(Arc::clone(&log))).map_err(io::Error::other)?;
        Ok(log)
    }

    pub fn switch_to(&self, Files(log, errors, json): Files) {
        IS_JSON.store(json, Relaxed);
        self.log.switch_to(log);
        self.errors.switch_to(errors);
    }

    pub fn flush(&self) {
        self.log.flush();
        self.errors.flush();
    }

    /// `id` is that of the job that the line is about.
    pub(super) fn write(&self, level: Level, id: Option<&str>, text: fmt::Arguments) {
        if level == Level::Debug && !self.debug {
            return;
        }
        with_line(level, id, text, |line| {
            self.log.append(line.as_bytes());
            if level == Level::Error {
                self.errors.append(line.as_bytes());
            }
        });
    }
}

fn with_line<T>(level: Level, id: Option<&str>, text: fmt::Arguments, then: impl FnOnce(&str) -> T) -> T {
    if IS_JSON.load(Relaxed) {
        let level = ["debug", "info", "error"][level as usize];
        let id = id.map(|id| format!(",\"message_id\":{}", Json::from(id))).unwrap_or_default();
        let (time, text) = (Timestamp::now(), Json::from(text.to_string()));
        return then(&format!("{{\"time\":\"{time:.3}\",\"level\":\"{level}\"{id},\"message\":{text}}}\n"));
    }
    thread_local! {
        /// The last line, its second, and the length of its time stamp, which is costly to make.
        static LAST: RefCell<(String, i64, usize)> = const { RefCell::new((String::new(), i64::MIN, 0)) };
    }
    LAST.with_borrow_mut(|(line, second, stamp_length)| {
        let now = Timestamp::now();
        if now.as_second() != *second {
            *line = format!("{} - ", stamp(now, &TimeZone::system()));
            (*second, *stamp_length) = (now.as_second(), line.len());
        }
        line.truncate(*stamp_length);
        let _ = match id {
            Some(id) => writeln!(line, "Message ID {} - {text}", Escaped(id)),
            None => writeln!(line, "{text}"),
        };
        then(line)
    })
}

/// Local time, as rabbitmq-worker writes it.
fn stamp(time: Timestamp, zone: &TimeZone) -> String {
    let offset = zone.to_offset(time);
    if offset.seconds() == 0 {
        format!("{time:.0}")
    } else {
        format!("{:.0}", time.display_with_offset(offset))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn stamps_are_whole_seconds_in_the_local_zone() {
        let time = Timestamp::from_millisecond(1_800_000_000_999).unwrap();
        assert_eq!(stamp(time, &TimeZone::UTC), "2027-01-15T08:00:00Z");
        assert_eq!(stamp(time, &TimeZone::fixed(jiff::tz::offset(-5))), "2027-01-15T03:00:00-05:00");
    }
}
