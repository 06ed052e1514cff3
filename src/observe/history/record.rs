//! From events to rows, and from rows to what the API shows.

use std::collections::HashMap;
use std::time::Duration;

use base64::prelude::{BASE64_STANDARD, Engine};
use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

use crate::core::answer::Answer;
use crate::core::event::Subject;
use crate::core::text::clip;
use crate::core::time::Time;

const MAX_BODY: usize = 512;
const MAX_ERROR: usize = 1024;

/// One event. What it does not know stays as it was.
pub struct Note {
    pub id: String,
    pub source: String,
    pub host: String,
    pub at: Time,
    pub state: &'static str,
    pub error: Option<String>,
    pub ending: Option<Box<Ending>>,
}

pub struct Ending {
    status: Option<u16>,
    error: Option<String>,
    took: Duration,
    body: Vec<u8>,
}

/// A row of the table, or what is to be merged into one.
#[derive(Default)]
pub struct Row {
    pub id: String,
    pub source: String,
    pub host: String,
    pub state: String,
    pub error: String,
    pub updated: i64,
    /// One `Attempt` in JSON on each line.
    pub attempts: String,
}

#[derive(Serialize, JsonSchema)]
pub struct JobRecord {
    pub message_id: String,
    /// An outcome, `waiting` or `sending`.
    state: String,
    source: String,
    host: Option<String>,
    /// Why it is a dead letter.
    error: Option<String>,
    updated_at: String,
    /// The latest, oldest first.
    attempts: Vec<Attempt>,
    #[serde(skip)]
    pub updated: i64,
}

#[derive(Serialize, Deserialize, JsonSchema)]
struct Attempt {
    at: String,
    status: Option<u16>,
    error: Option<String>,
    duration_ms: u64,
    /// The start of the response, if it is text.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    body: Option<String>,
    #[serde(default, skip_serializing_if = "Option::is_none")]
    body_base64: Option<String>,
}

impl Note {
    pub fn brief(id: &str, at: Time, state: &'static str) -> Self {
        Self {
            id: id.into(),
            source: String::new(),
            host: String::new(),
            at,
            state,
            error: None,
            ending: None,
        }
    }

    pub fn new(Subject { id, source, origin }: Subject, at: Time, state: &'static str) -> Self {
        Self {
            source: clip(source, 100).into(),
            host: origin.map(|origin| origin.authority()).unwrap_or_default(),
            ..Self::brief(id, at, state)
        }
    }
}

impl Ending {
    pub fn new(answer: &Answer, is_delivered: bool, took: Duration) -> Self {
        let body = answer.response().map_or(&[][..], |response| &response.body);
        let (status, error) = (
            answer.response().map(|response| response.status.as_u16()),
            (!is_delivered).then(|| answer.to_string()),
        );
        Self { status, error, took, body: body[..body.len().min(MAX_BODY)].into() }
    }

    fn into_attempt(self, ended: Time) -> Attempt {
        let text = match str::from_utf8(&self.body) {
            // The cut may have split a character.
            Err(error) if error.error_len().is_none() && self.body.len() == MAX_BODY => {
                str::from_utf8(&self.body[..error.valid_up_to()]).ok()
            }
            text => text.ok(),
        };
        let duration_ms = self.took.as_millis() as u64;
        Attempt {
            at: Time(ended.0.saturating_sub_unsigned(duration_ms)).precise(),
            status: self.status,
            error: self.error.as_deref().map(|error| clip(error, MAX_ERROR).into()),
            duration_ms,
            body: text.filter(|text| !text.is_empty()).map(str::to_owned),
            body_base64: text.is_none().then(|| BASE64_STANDARD.encode(&self.body)),
        }
    }
}

/// PostgreSQL's text cannot hold a NUL.
pub fn storable(text: String) -> String {
    if text.contains('\0') { text.replace('\0', "\u{fffd}") } else { text }
}

/// One row for each job, in the order of their ids. A job that came and went costs one write.
pub fn merge(notes: Vec<Note>) -> Vec<Row> {
    let mut rows = HashMap::<String, Row>::with_capacity(notes.len() / 3);
    for Note { id, source, host, at, state, error, ending } in notes {
        let row = rows.entry(storable(id)).or_default();
        if at.0 >= row.updated {
            state.clone_into(&mut row.state);
            (row.updated, row.error) =
                (at.0, error.map(|error| storable(clip(&error, MAX_ERROR).into())).unwrap_or_default());
        }
        for (known, news) in [(&mut row.source, source), (&mut row.host, host)] {
            if !news.is_empty() {
                *known = storable(news);
            }
        }
        if let Some(line) = ending.and_then(|ending| serde_json::to_string(&ending.into_attempt(at)).ok()) {
            row.attempts.extend([&line, "\n"]);
        }
    }
    let mut rows: Vec<_> = rows.into_iter().map(|(id, row)| Row { id, ..row }).collect();
    // Copies that lock rows in one order cannot deadlock.
    rows.sort_unstable_by(|a, b| a.id.cmp(&b.id));
    rows
}

impl From<Row> for JobRecord {
    fn from(Row { id, source, host, state, error, updated, attempts }: Row) -> Self {
        let given = |text: String| Some(text).filter(|text| !text.is_empty());
        Self {
            message_id: id,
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
