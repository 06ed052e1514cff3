//! The job lines of the log. Alerts grep them, so their wording is fixed.

use std::fmt;

use super::job_fields::JobFields;
use super::log::{Level, Log, LogFormat};
use crate::core::attempt::{AttemptResult, Verdict};
use crate::core::breaker::BreakerState;
use crate::core::event::{Event, Observer};
use crate::core::job::{Job, Reason, Request};
use crate::core::store::{DeadLetterCause, Disposition, Wait, WaitCause};
use crate::core::text::Escaped;

macro_rules! line {
    ($log:expr, $level:ident, $id:expr, $($text:tt)*) => {
        if Level::$level == Level::Debug || $log.format != LogFormat::Compact {
            $log.log.write_with(Level::$level, Some($id), $log.fields, format_args!($($text)*))
        }
    };
}

/// Writes the lines of one event.
struct EventLines<'a> {
    log: &'a Log,
    format: LogFormat,
    fields: Option<&'a JobFields<'a>>,
}

impl Observer for std::sync::Arc<Log> {
    fn observe(&self, event: Event<'_>) {
        let format = LogFormat::current();
        let fields = if format == LogFormat::Text { None } else { JobFields::of(event) };
        if let Some(fields) = fields.as_ref().filter(|_| format == LogFormat::Compact) {
            self.write(fields.level, None, format_args!("{fields}"));
        }
        EventLines { log: self, format, fields: fields.as_ref() }.write(event);
    }
}

impl EventLines<'_> {
    fn write(&self, event: Event<'_>) {
        match event {
            Event::Began { job } => self.began(job),
            Event::Ended { job, result, verdict, took, .. } => {
                let (id, shown) = (job.id.as_str(), LoggedResult(result));
                match verdict {
                    Verdict::Delivered => line!(self, Info, id, "Http request success: {shown}"),
                    Verdict::Rejected => line!(
                        self,
                        Error,
                        id,
                        "Http request error: 4XX status on http request (no retry): {shown}"
                    ),
                    Verdict::Blocked => line!(self, Error, id, "Http request error: {shown}"),
                    Verdict::Split => line!(self, Info, id, "Its batch is split after {shown}"),
                    Verdict::Failed | Verdict::Later => {
                        line!(self, Error, id, "Http request error: Error on http request: {shown}")
                    }
                }
                if let AttemptResult::Response(response) = result {
                    line!(self, Debug, id, "Response: {} bytes read, after {took:?}", response.body.len());
                }
            }
            Event::Settled { subject, disposition } => self.settled(subject.id, disposition),
            Event::Breaker { origin, state: BreakerState::Closed } => {
                self.log.write(Level::Info, None, format_args!("Breaker closed for {origin}"))
            }
            Event::Breaker { origin, .. } => {
                self.log.write(Level::Error, None, format_args!("Breaker opened for {origin}"))
            }
            // A path can be a secret, so only the status names it.
            Event::UrlBreaker { origin, state: BreakerState::Closed } => {
                self.log.write(Level::Info, None, format_args!("A URL of {origin} works again"))
            }
            Event::UrlBreaker { origin, .. } => self.log.write(
                Level::Error,
                None,
                format_args!("A URL of {origin} keeps failing, and is backed off"),
            ),
            Event::Stored { .. }
            | Event::Accepted(_)
            | Event::BatchEnded { .. }
            | Event::Cancelled { .. } => {}
        }
    }

    fn began(&self, job: &Job) {
        let id = job.id.as_str();
        // Paths, queries, header values and bodies all carry secrets at times.
        let Request { method, url, headers, body, .. } = &job.request;
        line!(
            self,
            Debug,
            id,
            "Request: {method} {}, headers {:?}, {} bytes",
            url.origin,
            HeaderNames(headers),
            body.len()
        );
        match job.progress.attempts {
            0 => line!(self, Info, id, "Parsed successfully"),
            count => line!(self, Info, id, "Parsed successfully, Retry Count = {count}"),
        }
    }

    fn settled(&self, id: &str, disposition: &Disposition) {
        match disposition {
            Disposition::Wait(Wait { cause, until, .. }) => match cause {
                WaitCause::Retry(_) | WaitCause::Later => line!(self, Info, id, "Queueing for retry"),
                WaitCause::NotDue => line!(self, Debug, id, "Not due until {until}"),
                WaitCause::SetAside { .. } => {
                    line!(self, Debug, id, "Set aside until {until}: its destination has no room")
                }
            },
            Disposition::Dead(DeadLetterCause { reason: Reason::Expired, .. }) => {
                line!(self, Error, id, "EXPIRED")
            }
            Disposition::Dead(DeadLetterCause {
                reason: Reason::Invalid | Reason::Unrouted, error, ..
            }) => {
                line!(self, Error, id, "Parse failed: {}", Escaped(error));
                line!(self, Info, id, "Dropping");
            }
            Disposition::Cancelled => line!(self, Info, id, "Cancelled"),
            Disposition::Superseded => line!(self, Info, id, "Superseded"),
            Disposition::ChangeKey(change) => match change.placement {
                Some(_) => line!(self, Debug, id, "Joins its ordering key"),
                None => line!(self, Debug, id, "Leaves its ordering key"),
            },
            Disposition::Dead(_) | Disposition::Delivered => line!(self, Info, id, "Dropping"),
        }
    }
}

/// An attempt's result, with what the receiver wrote made safe for a log line.
struct LoggedResult<'a>(&'a AttemptResult);

impl fmt::Display for LoggedResult<'_> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self.0 {
            AttemptResult::Response(response) if response.phrase.is_none() => self.0.fmt(f),
            result => Escaped(&result.to_string()).fmt(f),
        }
    }
}

struct HeaderNames<'a>(&'a http::HeaderMap);

impl fmt::Debug for HeaderNames<'_> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_list().entries(self.0.keys()).finish()
    }
}
