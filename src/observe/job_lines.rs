//! The job lines of the log. Alerts grep them, so their wording is fixed.

use std::fmt;

use super::log::{Level, Log};
use crate::core::answer::{Answer, Verdict};
use crate::core::event::{Event, Observer};
use crate::core::job::{Job, Reason, Request};
use crate::core::store::{DeadLetter, Fate, Wait, WaitCause};
use crate::core::text::Escaped;

macro_rules! line {
    ($log:expr, $level:ident, $id:expr, $($text:tt)*) => {
        $log.write(Level::$level, Some($id), format_args!($($text)*))
    };
}

impl Observer for std::sync::Arc<Log> {
    fn observe(&self, event: Event<'_>) {
        match event {
            Event::Began { job } => self.began(job),
            Event::Ended { job, answer, verdict, took } => {
                let (id, shown) = (job.id.as_str(), Shown(answer));
                match verdict {
                    Verdict::Delivered => line!(self, Info, id, "Http request success: {shown}"),
                    Verdict::Rejected => line!(
                        self,
                        Error,
                        id,
                        "Http request error: 4XX status on http request (no retry): {shown}"
                    ),
                    Verdict::Blocked => line!(self, Error, id, "Http request error: {shown}"),
                    Verdict::Failed | Verdict::Later => {
                        line!(self, Error, id, "Http request error: Error on http request: {shown}")
                    }
                }
                if let Answer::Response(response) = answer {
                    line!(self, Debug, id, "Response: {} bytes read, after {took:?}", response.body.len());
                }
            }
            Event::Settled { subject, fate } => self.settled(subject.id, fate),
            Event::Stored { .. } | Event::Accepted(_) => {}
        }
    }
}

impl Log {
    fn began(&self, job: &Job) {
        let id = job.id.as_str();
        // Paths, queries, header values and bodies all carry secrets at times.
        let Request { method, url, headers, body } = &job.request;
        line!(
            self,
            Debug,
            id,
            "Request: {method} {}, headers {:?}, {} bytes",
            url.origin,
            Names(headers),
            body.len()
        );
        match job.progress.attempts {
            0 => line!(self, Info, id, "Parsed successfully"),
            count => line!(self, Info, id, "Parsed successfully, Retry Count = {count}"),
        }
    }

    fn settled(&self, id: &str, fate: &Fate) {
        match fate {
            Fate::Wait(Wait { cause, until, .. }) => match cause {
                WaitCause::Retry(_) | WaitCause::Later => line!(self, Info, id, "Queueing for retry"),
                WaitCause::NotDue => line!(self, Debug, id, "Not due until {until}"),
                WaitCause::SetAside => {
                    line!(self, Debug, id, "Set aside until {until}: its destination has no room")
                }
            },
            Fate::Dead(DeadLetter { reason: Reason::Expired, .. }) => line!(self, Error, id, "EXPIRED"),
            Fate::Dead(DeadLetter { reason: Reason::Invalid | Reason::Unrouted, error, .. }) => {
                line!(self, Error, id, "Parse failed: {}", Escaped(error));
                line!(self, Info, id, "Dropping");
            }
            Fate::Dead(_) | Fate::Delivered => line!(self, Info, id, "Dropping"),
        }
    }
}

/// An answer, with what the receiver wrote made safe for a log line.
struct Shown<'a>(&'a Answer);

impl fmt::Display for Shown<'_> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self.0 {
            Answer::Response(response) if response.phrase.is_none() => self.0.fmt(f),
            answer => Escaped(&answer.to_string()).fmt(f),
        }
    }
}

struct Names<'a>(&'a http::HeaderMap);

impl fmt::Debug for Names<'_> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_list().entries(self.0.keys()).finish()
    }
}
