//! The one kind of job that every source makes.

use std::num::NonZeroU64;
use std::rc::Rc;
use std::sync::Arc;
use std::time::Duration;

use bytes::Bytes;
use http::{HeaderMap, Method};

use super::attempt::Response;
use super::destination::NamedDestination;
use super::hold::HoldKey;
use super::message::{JobKind, ReplyTo, SourceInfo};
use super::time::Time;
use super::url::Url;

/// One HTTP request to deliver, with its options and its progress so far.
#[derive(Debug)]
pub struct Job {
    pub id: JobId,
    pub request: Request,
    /// The name that it gives in place of a URL.
    pub destination: Option<Box<str>>,
    /// What that name stood for when it was last looked up.
    pub named: Option<Rc<NamedDestination>>,
    pub ordering_key: Option<Box<str>>,
    /// Stands in for a missing ordering key. It may mean something else, so it is never warned of.
    pub app_id: Option<Box<str>>,
    pub options: JobOptions,
    pub progress: Progress,
    pub source_info: Option<Arc<SourceInfo>>,
    pub notify_targets: NotifyTargets,
    /// The answer to the attempt that has just ended.
    pub response: Option<Box<Response>>,
    /// That answer's status, which is kept even where the answer is not.
    pub status: Option<u16>,
    /// Set once its batch has been split. Only the jobs of one part go together.
    pub batch_part: Option<NonZeroU64>,
    /// What its envelope has that is ignored.
    pub warnings: Vec<String>,
}

/// The id by which a job is logged and found.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum JobId {
    /// Given by the publisher, or made for this job alone.
    Own(String),
    /// Made from the message's bytes. Two jobs can share it, so no receiver is told it.
    Digest(String),
}

/// The HTTP request that a job asks for.
#[derive(Clone, Debug)]
pub struct Request {
    pub method: Method,
    pub url: Url,
    pub headers: HeaderMap,
    /// The names of those headers that were not written in the usual Title-Case.
    pub spellings: Vec<Spelling>,
    pub body: Bytes,
}

impl Request {
    /// The memory that it takes beside the message that it was read from.
    pub fn size_beside(&self, payload: &[u8]) -> usize {
        /// An entry in the map, and the allocations for its name, its spelling and its value.
        const PER_HEADER: usize = 200;
        let header = |(name, value): (&http::HeaderName, &http::HeaderValue)| {
            PER_HEADER + name.as_str().len() + value.len()
        };
        // A body with escapes, or in base64, is no slice of its message.
        let body = if payload.as_ptr_range().contains(&self.body.as_ptr()) { 0 } else { self.body.len() };
        body + self.url.path.as_str().len() + self.headers.iter().map(header).sum::<usize>()
    }
}

/// A header's name in the letter case in which it is to be sent.
pub type Spelling = std::borrow::Cow<'static, str>;

/// A name's spelling, unless that is the Title-Case in which all other names are sent.
pub fn spelling(name: &str) -> Option<Spelling> {
    let mut letters = name.bytes().zip(std::iter::once(b'-').chain(name.bytes()));
    let is_odd = |(letter, before): (u8, u8)| {
        if before == b'-' { letter.is_ascii_lowercase() } else { letter.is_ascii_uppercase() }
    };
    letters.any(is_odd).then(|| name.to_owned().into())
}

/// The times and limits that the publisher gave a job.
#[derive(Clone, Debug, Default, PartialEq)]
pub struct JobOptions {
    pub expiration: Option<Time>,
    pub deliver_after: Option<Duration>,
    pub deliver_at: Option<Time>,
    pub max_attempts: Option<u32>,
}

/// Where the publisher asked to be told a job's outcome.
#[derive(Clone, Debug, Default, PartialEq)]
pub struct NotifyTargets {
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
    /// A new id for a job that is to be signed and has none of its own.
    pub webhook_id: Option<String>,
    /// Whether `[Notify]` has been told that it is late.
    pub late: bool,
    /// Set while it is set aside until its destination has room.
    pub held: Option<HoldKey>,
    /// When the operator last had it tried at once.
    pub retried: Option<Time>,
    /// The last cancellation of its id before it was accepted. Only a later one ends it.
    pub generation: Option<Time>,
}

impl Progress {
    /// The key under which it can be recalled, if it is held.
    pub fn hold_key(&self) -> Option<HoldKey> {
        self.held.filter(|&key| key != HoldKey::TURN)
    }

    /// Whether no copy has noted anything of the job since it was accepted.
    pub fn is_new(&self) -> bool {
        *self == Self { replayed: self.replayed, generation: self.generation, ..Self::default() }
    }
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
            destination: None,
            named: None,
            ordering_key: None,
            app_id: None,
            options: JobOptions::default(),
            progress: Progress::default(),
            source_info: None,
            notify_targets: NotifyTargets::default(),
            response: None,
            status: None,
            batch_part: None,
            warnings: Vec::new(),
        }
    }

    pub fn kind(&self) -> JobKind {
        self.source_info.as_ref().map_or(JobKind::Plain, |source_info| source_info.kind)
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
            let after = self.options.deliver_after.filter(|delay| !delay.is_zero());
            let after = after.map(|delay| Time(now.0 + 1) + delay).filter(|_| since.is_none());
            self.progress.due = after.max(self.options.deliver_at);
        }
        self.progress.due
    }

    /// Whether a job that is accepted just now is due.
    pub fn is_due_at_once(&self, now: Time) -> bool {
        let JobOptions { deliver_after, deliver_at, .. } = self.options;
        self.progress.replayed
            || (deliver_after.is_none_or(|delay| delay.is_zero()) && deliver_at <= Some(now))
    }

    /// The publisher's own deadline, if it still applies.
    pub(super) fn expiration(&self) -> Option<Time> {
        self.options.expiration.filter(|_| !self.progress.replayed)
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
