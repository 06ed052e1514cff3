//! Each accepted job, attempt and outcome as it happens: for live listeners, and for an exchange.

use std::cell::{Cell, RefCell};
use std::rc::Rc;

use schemars::JsonSchema;
use serde::Serialize;
use tokio::sync::mpsc;

use crate::clock;
use crate::core::answer::Verdict;
use crate::core::destination::HostPattern;
use crate::core::event::{Event, Observer, Subject};
use crate::core::store::Fate;
use crate::core::text::clip;

pub mod exchange;

const MAX_LISTENERS: usize = 32;
const BUFFER: usize = 4096;

/// Free while nobody listens.
#[derive(Default)]
pub struct Trace {
    listeners: RefCell<Vec<Listener>>,
    /// Events that a listener was too slow for.
    pub skipped: Rc<Cell<u64>>,
}

struct Listener {
    filter: Filter,
    lines: mpsc::Sender<Rc<Line>>,
}

#[derive(Default)]
pub struct Filter {
    pub id: Option<String>,
    pub source: Option<String>,
    pub host: Option<HostPattern>,
    pub event: Option<String>,
    pub outcome: Option<String>,
}

pub struct Line {
    /// `accept.<source>`, `attempt.<host>` or `done.<outcome>`.
    pub key: String,
    pub json: String,
}

/// It holds no path, header or body, since those can be secret.
#[derive(Default, Serialize, JsonSchema)]
pub struct TraceEvent<'a> {
    /// `accept`, `attempt` or `done`.
    event: &'a str,
    at: String,
    message_id: &'a str,
    source: &'a str,
    host: Option<String>,
    #[serde(skip_serializing_if = "Option::is_none")]
    attempt: Option<u32>,
    #[serde(skip_serializing_if = "Option::is_none")]
    status: Option<u16>,
    #[serde(skip_serializing_if = "Option::is_none")]
    duration_ms: Option<u64>,
    #[serde(skip_serializing_if = "Option::is_none")]
    outcome: Option<&'a str>,
    #[serde(skip_serializing_if = "Option::is_none")]
    error: Option<String>,
}

impl Trace {
    /// Nothing if too many are listening already.
    pub fn listen(&self, filter: Filter) -> Option<mpsc::Receiver<Rc<Line>>> {
        let (mut listeners, (lines, heard)) = (self.listeners.borrow_mut(), mpsc::channel(BUFFER));
        listeners.retain(|listener| !listener.lines.is_closed());
        (listeners.len() < MAX_LISTENERS).then(|| listeners.push(Listener { filter, lines })).map(|()| heard)
    }
}

impl Observer for Trace {
    fn observe(&self, event: Event<'_>) {
        let mut listeners = self.listeners.borrow_mut();
        listeners.retain(|listener| !listener.lines.is_closed());
        let (subject, shown) = match event {
            _ if listeners.is_empty() => return,
            Event::Accepted(subject) => (subject, TraceEvent { event: "accept", ..Default::default() }),
            Event::Ended { job, answer, verdict, took } => (
                Subject::of(job),
                TraceEvent {
                    event: "attempt",
                    attempt: Some(job.progress.attempts.saturating_add(1)),
                    status: answer.response().map(|response| response.status.as_u16()),
                    duration_ms: Some(took.as_millis() as u64),
                    error: (verdict != Verdict::Delivered).then(|| answer.to_string()),
                    ..Default::default()
                },
            ),
            Event::Settled { fate: Fate::Wait(_), .. } | Event::Stored { .. } | Event::Began { .. } => return,
            Event::Settled { subject, fate } => {
                let error = if let Fate::Dead(letter) = fate { Some(letter.error.clone()) } else { None };
                (
                    subject,
                    TraceEvent { event: "done", outcome: Some(fate.name()), error, ..Default::default() },
                )
            }
        };
        let (kind, outcome) = (shown.event, shown.outcome);
        let line = std::cell::LazyCell::new(|| Rc::new(shown.into_line(subject)));
        for Listener { filter, lines } in listeners.iter() {
            if filter.passes(subject, kind, outcome) && lines.try_send(Rc::clone(&line)).is_err() {
                self.skipped.set(self.skipped.get() + 1);
            }
        }
    }
}

impl Filter {
    fn passes(&self, subject: Subject, event: &str, outcome: Option<&str>) -> bool {
        let is =
            |wanted: &Option<String>, actual: Option<&str>| wanted.is_none() || wanted.as_deref() == actual;
        is(&self.id, Some(subject.id))
            && is(&self.source, Some(subject.source))
            && is(&self.event, Some(event))
            && is(&self.outcome, outcome)
            && self.host.as_ref().is_none_or(|host| subject.origin.is_some_and(|origin| host.matches(origin)))
    }
}

impl<'a> TraceEvent<'a> {
    fn into_line(self, Subject { id, source, origin }: Subject<'a>) -> Line {
        let about = match (self.outcome, self.attempt.and(origin)) {
            (Some(outcome), _) => outcome.to_owned(),
            (_, Some(origin)) => origin.host.to_string(),
            _ => source.to_owned(),
        };
        let key = clip(&format!("{}.{about}", self.event), 255).to_owned();
        let event = Self {
            at: clock::time().precise(),
            message_id: id,
            source,
            host: origin.map(|origin| origin.authority()),
            ..self
        };
        Line { key, json: serde_json::to_string(&event).unwrap_or_default() }
    }
}
