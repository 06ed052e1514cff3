//! From events to rows, and from rows to what the API shows.

use std::collections::HashMap;
use std::time::Duration;

use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

use super::details::{self, RequestJson, WaitJson};
use crate::core::attempt::{AttemptResult, Redirect};
use crate::core::event::Subject;
use crate::core::mask;
use crate::core::order::Placement;
use crate::core::text::clip;
use crate::core::time::Time;

const MAX_BODY: usize = 512;
const MAX_LOCATION: usize = 300;
const MAX_PATH: usize = 300;
const MAX_ERROR: usize = 1024;

/// One change to a job's history. What it does not know stays as it was.
pub struct HistoryEvent {
    pub id: String,
    pub generation: Option<Time>,
    pub source: String,
    pub host: String,
    pub at: Time,
    pub state: &'static str,
    pub error: Option<String>,
    pub attempt: Option<Box<AttemptRecord>>,
    /// Empty if it gives a URL.
    pub destination: Option<String>,
    pub path: Option<String>,
    pub request: Option<Box<RequestJson>>,
    pub wait: Option<String>,
}

/// A cancellation, which shows at once on the jobs that wait under its id.
pub struct HistoryCancel {
    pub id: String,
    /// The key of a job that follows it under that id.
    pub spared: String,
    pub at: Time,
}

/// What the history keeps of one attempt.
pub struct AttemptRecord {
    status: Option<u16>,
    error: Option<String>,
    took: Duration,
    body: Vec<u8>,
    redirects: Vec<RedirectJson>,
}

/// A row of the table, or what is to be merged into one.
#[derive(Default)]
pub struct HistoryRow {
    /// The job's id, followed by its generation if it has one.
    pub id: String,
    /// The id alone, where it is not the key.
    pub message_id: Option<String>,
    pub source: String,
    pub host: String,
    pub state: String,
    pub error: String,
    pub updated: i64,
    /// One attempt in JSON on each line.
    pub attempts: String,
    pub destination: Option<String>,
    pub path: Option<String>,
    /// Of the last attempt, or zero if that got no answer.
    pub status: Option<i64>,
    /// In JSON.
    pub request: Option<String>,
    pub wait: Option<String>,
}

/// A job's state and its attempts.
#[derive(Serialize, JsonSchema)]
pub struct JobRecord {
    pub message_id: String,
    #[schemars(extend("enum" = crate::core::filter::STATES))]
    state: String,
    source: String,
    host: Option<String>,
    /// The named destination that it is for.
    destination: Option<String>,
    /// With its secrets masked.
    path: Option<String>,
    /// Of the last attempt.
    status: Option<i64>,
    /// Set while its state is `waiting`.
    wait: Option<WaitJson>,
    /// Left out of lists.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub request: Option<RequestJson>,
    /// Why it is a dead letter.
    error: Option<String>,
    updated_at: String,
    /// The latest, oldest first.
    attempts: Vec<AttemptJson>,
    #[serde(skip)]
    pub updated: i64,
    /// Of the jobs with one id, the newest has the greatest.
    #[serde(skip)]
    pub key: String,
}

/// One attempt, and the start of its response.
#[derive(Serialize, Deserialize, JsonSchema)]
#[schemars(rename = "Attempt")]
struct AttemptJson {
    at: String,
    status: Option<u16>,
    error: Option<String>,
    duration_ms: u64,
    /// The start of the response, if it is text.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    body: Option<String>,
    #[serde(default, skip_serializing_if = "Option::is_none")]
    body_base64: Option<String>,
    /// The redirects that came before that response.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    redirects: Vec<RedirectJson>,
}

/// A redirect that was followed.
#[derive(Serialize, Deserialize, JsonSchema)]
#[schemars(rename = "Redirect")]
struct RedirectJson {
    status: u16,
    /// With its secrets masked.
    location: String,
    /// Whether the request went on without its body.
    body_dropped: bool,
}

impl HistoryEvent {
    pub fn brief(subject: Subject, at: Time, state: &'static str) -> Self {
        Self {
            id: subject.id.into(),
            generation: subject.generation,
            source: String::new(),
            host: String::new(),
            at,
            state,
            error: None,
            attempt: None,
            destination: None,
            path: None,
            request: None,
            wait: None,
        }
    }

    pub fn new(subject: Subject, at: Time, state: &'static str) -> Self {
        Self {
            source: clip(subject.source, 100).into(),
            host: subject.origin.map(|origin| origin.authority()).unwrap_or_default(),
            destination: subject.job.map(|job| job.destination.as_deref().unwrap_or_default().into()),
            path: subject
                .job
                .filter(|_| subject.origin.is_some())
                .map(|job| clip(&mask::path(&job.request.url), MAX_PATH).into()),
            ..Self::brief(subject, at, state)
        }
    }

    /// A job behind others of its key is not read until its turn comes, so its host is known only from this.
    pub fn join_key(&mut self, Placement { key, .. }: &Placement) {
        self.wait = Some(details::key_column(&key.key));
        if key.destination.contains(':') {
            let usual = [":80", ":443"].into_iter().find_map(|port| key.destination.strip_suffix(port));
            self.host = usual.unwrap_or(&key.destination).into();
        }
    }
}

impl AttemptRecord {
    pub fn new(result: &AttemptResult, redirects: &[Redirect], is_delivered: bool, took: Duration) -> Self {
        let body = result.response().map_or(&[][..], |response| &response.body);
        let (status, error) = (
            result.response().map(|response| response.status.as_u16()),
            (!is_delivered).then(|| result.to_string()),
        );
        let redirects = redirects.iter().map(|redirect| RedirectJson {
            status: redirect.status.as_u16(),
            location: clip(&redirect.location, MAX_LOCATION).into(),
            body_dropped: redirect.body_dropped,
        });
        Self {
            status,
            error,
            took,
            redirects: redirects.collect(),
            body: body[..body.len().min(MAX_BODY)].into(),
        }
    }

    fn into_attempt(self, ended: Time) -> AttemptJson {
        let (body, body_base64) = details::start_of(&self.body, MAX_BODY);
        let duration_ms = self.took.as_millis() as u64;
        AttemptJson {
            at: Time(ended.0.saturating_sub_unsigned(duration_ms)).precise(),
            status: self.status,
            error: self.error.as_deref().map(|error| clip(error, MAX_ERROR).into()),
            duration_ms,
            redirects: self.redirects,
            body,
            body_base64,
        }
    }
}

/// PostgreSQL's text cannot hold a NUL.
pub fn storable(text: String) -> String {
    if text.contains('\0') { text.replace('\0', "\u{fffd}") } else { text }
}

/// The key of a job's row. A cancellation lies between two jobs with one id and different keys.
pub fn key(id: String, generation: Option<Time>) -> String {
    match generation {
        Some(Time(generation @ 1..)) => format!("{}\u{1f}{generation:019}", storable(id)),
        _ => storable(id),
    }
}

/// One row for each job, in the order of their ids. A job that came and went costs one write.
pub fn merge(events: Vec<HistoryEvent>) -> Vec<HistoryRow> {
    let mut rows = HashMap::<String, HistoryRow>::with_capacity(events.len() / 3);
    for event in events {
        let HistoryEvent { id, generation, source, host, at, state, error, attempt, .. } = event;
        let message_id = (generation > Some(Time(0))).then(|| storable(id.clone()));
        let row = rows.entry(key(id, generation)).or_default();
        row.message_id = message_id;
        if at.0 >= row.updated {
            state.clone_into(&mut row.state);
            row.wait = event.wait.map(storable);
            (row.updated, row.error) =
                (at.0, error.map(|error| storable(clip(&error, MAX_ERROR).into())).unwrap_or_default());
        }
        for (known, given) in [(&mut row.source, source), (&mut row.host, host)] {
            if !given.is_empty() {
                *known = storable(given);
            }
        }
        let request = event.request.and_then(|request| serde_json::to_string(&request).ok());
        for (known, given) in [
            (&mut row.destination, event.destination),
            (&mut row.path, event.path),
            (&mut row.request, request),
        ] {
            *known = given.map(storable).or(known.take());
        }
        row.status = attempt.as_ref().map(|attempt| attempt.status.map_or(0, i64::from)).or(row.status);
        if let Some(line) = attempt.and_then(|attempt| serde_json::to_string(&attempt.into_attempt(at)).ok())
        {
            row.attempts.extend([&line, "\n"]);
        }
    }
    let mut rows: Vec<_> = rows.into_iter().map(|(id, row)| HistoryRow { id, ..row }).collect();
    // Copies that lock rows in one order cannot deadlock.
    rows.sort_unstable_by(|a, b| a.id.cmp(&b.id));
    rows
}

impl From<HistoryRow> for JobRecord {
    fn from(row: HistoryRow) -> Self {
        let HistoryRow { id, message_id, source, host, state, error, updated, attempts, .. } = row;
        let given = |text: String| Some(text).filter(|text| !text.is_empty());
        Self {
            message_id: message_id.unwrap_or_else(|| id.clone()),
            key: id,
            destination: row.destination.and_then(given),
            path: row.path,
            status: row.status.filter(|&status| status > 0),
            wait: (state == "waiting").then(|| WaitJson::of_column(&row.wait.unwrap_or_default())),
            request: row.request.and_then(|request| serde_json::from_str(&request).ok()),
            state,
            source,
            host: given(host),
            error: given(error),
            updated_at: Time(updated).precise(),
            // The first line may be what is left of an attempt that no longer fits.
            attempts: attempts.lines().filter_map(|line| serde_json::from_str(line).ok()).collect(),
            updated,
        }
    }
}
