//! The log and the error file: `<RFC 3339 time> - <text>`, or JSON with the same text.

use std::cell::RefCell;
use std::fmt::{self, Write};
use std::fs::File;
use std::io;
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::sync::atomic::AtomicUsize;
use std::sync::atomic::Ordering::Relaxed;

use jiff::Timestamp;
use jiff::tz::TimeZone;
use serde_json::Value as Json;

use super::job_fields::JobFields;
use super::log_file::{self, LogFile};
use super::service_lines::ServiceLines;
use crate::core::named::named;
use crate::core::text::Escaped;

/// The keys of `[Log]`.
#[derive(Clone, Debug, PartialEq)]
pub struct Settings {
    pub log_file: PathBuf,
    pub err_file: PathBuf,
    pub format: LogFormat,
}

named! {
    /// How jobs are logged.
    LogFormat {
        /// As rabbitmq-worker does.
        Text = "text",
        Compact = "compact",
        Json = "json",
    }
}

/// A log file that cannot be opened.
#[derive(Debug, thiserror::Error)]
#[error("Could not open the {role}: {} - {source}", .path.display())]
pub struct OpenError {
    role: &'static str,
    path: PathBuf,
    source: io::Error,
}

/// How important a log line is.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Level {
    Debug,
    Info,
    /// Goes to the error file too.
    Error,
}

/// The process's log and error files.
pub struct Log {
    log: LogFile,
    errors: LogFile,
    pub(super) debug: bool,
}

/// Both files, opened but not yet written to.
pub struct LogFiles(File, File, LogFormat);

/// The process has one log, whose writer threads need its format too.
static FORMAT: AtomicUsize = AtomicUsize::new(0);

impl LogFormat {
    pub(super) fn current() -> Self {
        Self::ALL[FORMAT.load(Relaxed)]
    }
}

impl LogFiles {
    pub fn open(settings: &Settings) -> Result<Self, OpenError> {
        let open = |role, path: &Path| {
            log_file::open(path).map_err(|source| OpenError { role, path: path.into(), source })
        };
        Ok(Self(
            open("log file", &settings.log_file)?,
            open("error file", &settings.err_file)?,
            settings.format,
        ))
    }
}

impl Log {
    /// Starts the log's threads, and takes over this process's `tracing` events.
    pub fn start(LogFiles(log, errors, format): LogFiles, debug: bool) -> io::Result<Arc<Self>> {
        FORMAT.store(format as usize, Relaxed);
        let notice = |lost| {
            with_line(Level::Error, None, None, format_args!("{lost} log lines were lost"), str::to_owned)
        };
        let log = Arc::new(Self {
            log: LogFile::start(log, notice)?,
            errors: LogFile::start(errors, notice)?,
            debug,
        });
        tracing::subscriber::set_global_default(ServiceLines(Arc::clone(&log))).map_err(io::Error::other)?;
        Ok(log)
    }

    pub fn switch_to(&self, LogFiles(log, errors, format): LogFiles) {
        FORMAT.store(format as usize, Relaxed);
        self.log.switch_to(log);
        self.errors.switch_to(errors);
    }

    pub fn flush(&self) {
        self.log.flush();
        self.errors.flush();
    }

    /// Writes one line. `id` is that of the job that the line is about.
    pub(super) fn write(&self, level: Level, id: Option<&str>, text: fmt::Arguments) {
        self.write_with(level, id, None, text);
    }

    /// The same, with further members for a line in JSON.
    pub(super) fn write_with(
        &self,
        level: Level,
        id: Option<&str>,
        fields: Option<&JobFields>,
        text: fmt::Arguments,
    ) {
        if level == Level::Debug && !self.debug {
            return;
        }
        with_line(level, id, fields, text, |line| {
            self.log.append(line.as_bytes());
            if level == Level::Error {
                self.errors.append(line.as_bytes());
            }
        });
    }
}

fn with_line<T>(
    level: Level,
    id: Option<&str>,
    fields: Option<&JobFields>,
    text: fmt::Arguments,
    then: impl FnOnce(&str) -> T,
) -> T {
    if LogFormat::current() == LogFormat::Json {
        let level = ["debug", "info", "error"][level as usize];
        let id = id.map(|id| format!(",\"message_id\":{}", Json::from(id))).unwrap_or_default();
        let (time, text) = (Timestamp::now(), Json::from(text.to_string()));
        let more = fields.map(JobFields::json_members).unwrap_or_default();
        return then(&format!(
            "{{\"time\":\"{time:.3}\",\"level\":\"{level}\"{id},\"message\":{text}{more}}}\n"
        ));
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
        if let Some(id) = id {
            line.push_str("Message ID ");
            let _ = Escaped(id).write_to(line);
            line.push_str(" - ");
        }
        match text.as_str() {
            Some(fixed) => line.push_str(fixed),
            None => _ = line.write_fmt(text),
        }
        line.push('\n');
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
