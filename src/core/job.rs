//! The one kind of job that every source makes.

use std::sync::Arc;
use std::time::Duration;

use bytes::Bytes;
use http::{HeaderMap, Method};

use super::answer::Response;
use super::message::{Kind, Provenance, ReplyTo};
use super::time::Time;
use super::url::Url;

#[derive(Debug)]
pub struct Job {
    pub id: JobId,
    pub request: Request,
    pub terms: Terms,
    pub progress: Progress,
    pub provenance: Option<Arc<Provenance>>,
    pub audience: Audience,
    /// The answer to the attempt that has just ended.
    pub response: Option<Box<Response>>,
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub enum JobId {
    /// Given by the publisher or minted for this job alone.
    Own(String),
    /// Made from the message's bytes. Two jobs can share it, so no receiver is told it.
    Digest(String),
}

#[derive(Clone, Debug)]
pub struct Request {
    pub method: Method,
    pub url: Url,
    pub headers: HeaderMap,
    pub body: Bytes,
}

/// What the publisher asked for.
#[derive(Clone, Debug, Default, PartialEq)]
pub struct Terms {
    pub expiration: Option<Time>,
    pub deliver_after: Option<Duration>,
    pub deliver_at: Option<Time>,
    pub max_attempts: Option<u32>,
}

/// Who asked to be told the outcome.
#[derive(Clone, Debug, Default, PartialEq)]
pub struct Audience {
    pub callback_url: Option<String>,
    pub reply: Option<Box<ReplyTo>>,
}

/// What has happened to a job so far. The store keeps it through every wait.
#[derive(Clone, Debug, Default, PartialEq)]
pub struct Progress {
    /// Attempts that have failed.
    pub attempts: u32,
    /// When the job was first due and seen. The default deadline counts from here.
    pub since: Option<Time>,
    /// No attempt begins before this.
    pub due: Option<Time>,
    /// A replayed job starts afresh: its own times no longer apply.
    pub replayed: bool,
    pub last_error: Option<String>,
    /// Minted for a job that is to be signed and has no id of its own.
    pub webhook_id: Option<String>,
    /// Whether `[Notify]` has been told that it is late.
    pub late: bool,
}

/// Why a job became a dead letter.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Reason {
    Rejected,
    Expired,
    Exhausted,
    Invalid,
    Blocked,
    Unrouted,
}

impl JobId {
    pub fn as_str(&self) -> &str {
        match self {
            Self::Own(id) | Self::Digest(id) => id,
        }
    }
}

impl Job {
    pub fn new(id: JobId, request: Request) -> Self {
        Self {
            id,
            request,
            terms: Terms::default(),
            progress: Progress::default(),
            provenance: None,
            audience: Audience::default(),
            response: None,
        }
    }

    pub fn kind(&self) -> Kind {
        self.provenance.as_ref().map_or(Kind::Plain, |provenance| provenance.kind)
    }

    /// The id that the receiver is told, if any.
    pub fn webhook_id(&self) -> Option<&str> {
        match &self.id {
            JobId::Own(id) => Some(id),
            JobId::Digest(_) => self.progress.webhook_id.as_deref(),
        }
    }

    /// Works out, once, when a job that was just seen is due.
    pub(super) fn due(&mut self, now: Time) -> Option<Time> {
        let Progress { since, due, replayed, .. } = self.progress;
        if due.is_none() && !replayed {
            // `now` is rounded down, so a delay from it could end a fraction early.
            let after = self.terms.deliver_after.filter(|delay| !delay.is_zero());
            let after = after.map(|delay| Time(now.0 + 1) + delay).filter(|_| since.is_none());
            self.progress.due = after.max(self.terms.deliver_at);
        }
        self.progress.due
    }

    /// The publisher's own deadline, if it still applies.
    pub(super) fn expiration(&self) -> Option<Time> {
        self.terms.expiration.filter(|_| !self.progress.replayed)
    }

    pub(super) fn deadline(&self, default_ttl: Duration) -> Time {
        let default = || self.progress.since.map(|since| since + default_ttl);
        self.expiration().or_else(default).unwrap_or(Time(i64::MAX))
    }
}

impl Reason {
    pub const ALL: [Self; 6] =
        [Self::Rejected, Self::Expired, Self::Exhausted, Self::Invalid, Self::Blocked, Self::Unrouted];

    pub fn name(self) -> &'static str {
        match self {
            Self::Rejected => "rejected",
            Self::Expired => "expired",
            Self::Exhausted => "exhausted",
            Self::Invalid => "invalid",
            Self::Blocked => "blocked",
            Self::Unrouted => "unrouted",
        }
    }
}

/// Reads one of the nine standard methods, in any letter case.
pub fn parse_method(text: &str) -> Option<Method> {
    use Method as M;
    let all = [M::POST, M::GET, M::PUT, M::PATCH, M::DELETE, M::HEAD, M::OPTIONS, M::TRACE, M::CONNECT];
    all.into_iter().find(|method| method.as_str().eq_ignore_ascii_case(text))
}
