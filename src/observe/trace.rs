//! Each accepted job, attempt and outcome as it happens: for live listeners, and for an exchange.

use std::cell::{Cell, RefCell};
use std::rc::Rc;

use schemars::JsonSchema;
use serde::Serialize;
use tokio::sync::mpsc;

use crate::clock;
use crate::core::attempt::Verdict;
use crate::core::event::{Event, Observer, Subject};
use crate::core::filter::JobFilter;
use crate::core::store::Disposition;
use crate::core::text::clip;

pub mod exchange;

const MAX_LISTENERS: usize = 32;
const BUFFER: usize = 4096;

/// The observer that passes events on to live listeners. It costs nothing while nobody listens.
#[derive(Default)]
pub struct Trace {
    listeners: RefCell<Vec<TraceListener>>,
    /// Events that a listener was too slow for.
    pub skipped: Rc<Cell<u64>>,
}

struct TraceListener {
    filter: TraceFilter,
    lines: mpsc::Sender<Rc<TraceLine>>,
}

/// Which events a listener wants. All that is given must hold.
#[derive(Default)]
pub struct TraceFilter {
    pub jobs: JobFilter,
    pub event: Option<String>,
}

/// One event as it is published.
pub struct TraceLine {
    /// `accept.<source>`, `attempt.<host>` or `done.<outcome>`.
    pub key: String,
    pub json: String,
}

/// One event of the trace. It holds no path, header or body, since those can be secret.
#[derive(Default, Serialize, JsonSchema)]
pub struct TraceEvent<'a> {
    #[schemars(extend("enum" = ["accept", "attempt", "done"]))]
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
    /// Adds a listener. Nothing if too many are listening already.
    pub fn listen(&self, filter: TraceFilter) -> Option<mpsc::Receiver<Rc<TraceLine>>> {
        let (mut listeners, (lines, heard)) = (self.listeners.borrow_mut(), mpsc::channel(BUFFER));
        listeners.retain(|listener| !listener.lines.is_closed());
        (listeners.len() < MAX_LISTENERS)
            .then(|| listeners.push(TraceListener { filter, lines }))
            .map(|()| heard)
    }
}

impl Observer for Trace {
    fn observe(&self, event: Event<'_>) {
        let mut listeners = self.listeners.borrow_mut();
        listeners.retain(|listener| !listener.lines.is_closed());
        let (subject, shown) = match event {
            _ if listeners.is_empty() => return,
            Event::Accepted(subject) => (subject, TraceEvent { event: "accept", ..Default::default() }),
            Event::Ended { job, result, verdict, took, .. } => (
                Subject::of(job),
                TraceEvent {
                    event: "attempt",
                    attempt: Some(job.progress.attempts.saturating_add(1)),
                    status: result.response().map(|response| response.status.as_u16()),
                    duration_ms: Some(took.as_millis() as u64),
                    error: (verdict != Verdict::Delivered).then(|| result.to_string()),
                    ..Default::default()
                },
            ),
            Event::Settled { disposition: Disposition::Wait(_) | Disposition::ChangeKey(_), .. }
            | Event::Stored { .. }
            | Event::Cancelled { .. }
            | Event::Began { .. }
            | Event::BatchEnded { .. }
            | Event::Breaker { .. }
            | Event::UrlBreaker { .. } => return,
            Event::Settled { subject, disposition } => {
                let error = if let Disposition::Dead(letter) = disposition {
                    Some(letter.error.clone())
                } else {
                    None
                };
                (
                    subject,
                    TraceEvent {
                        event: "done",
                        outcome: Some(disposition.name()),
                        error,
                        ..Default::default()
                    },
                )
            }
        };
        let (kind, outcome) = (shown.event, shown.outcome);
        let line = std::cell::LazyCell::new(|| Rc::new(shown.into_line(subject)));
        for TraceListener { filter, lines } in listeners.iter() {
            if filter.passes(subject, kind, outcome) && lines.try_send(Rc::clone(&line)).is_err() {
                self.skipped.set(self.skipped.get() + 1);
            }
        }
    }
}

impl TraceFilter {
    fn passes(&self, subject: Subject, event: &str, outcome: Option<&str>) -> bool {
        self.event.as_ref().is_none_or(|wanted| wanted == event)
            && self.jobs.takes_id(subject.id)
            && self.jobs.takes_source(subject.source)
            && self.jobs.takes_outcome(outcome)
            && self.jobs.takes_origin(subject.origin)
    }
}

impl<'a> TraceEvent<'a> {
    fn into_line(self, Subject { id, source, origin, .. }: Subject<'a>) -> TraceLine {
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
        TraceLine { key, json: serde_json::to_string(&event).unwrap_or_default() }
    }
}
