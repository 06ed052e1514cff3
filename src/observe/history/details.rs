//! What the history keeps of a job's request, and of why it waits.

use std::collections::BTreeMap;

use base64::prelude::{BASE64_STANDARD, Engine};
use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

use crate::core::job::Job;
use crate::core::mask;
use crate::core::store::{Wait, WaitCause};
use crate::core::text::clip;
use crate::core::time::Time;

const MAX_URL: usize = 1000;
const MAX_HEADERS: usize = 30;
const MAX_HEADER: usize = 200;

/// A job's own request, with its secrets masked. What its destination adds is left out.
#[derive(Serialize, Deserialize, JsonSchema)]
#[schemars(rename = "Request")]
pub struct RequestJson {
    method: String,
    /// Null if it names a destination that does not exist.
    url: Option<String>,
    /// The first thirty, each cut at 200 bytes.
    headers: BTreeMap<String, String>,
    body_bytes: usize,
    /// As much of it as `KeepBody` allows, if it is text.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    body: Option<String>,
    #[serde(default, skip_serializing_if = "Option::is_none")]
    body_base64: Option<String>,
}

/// Why a job waits.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Serialize, JsonSchema)]
#[serde(rename_all = "snake_case")]
pub enum WaitReason {
    /// It is due, and waits for its turn.
    Queued,
    /// Its publisher asked for a later time.
    Scheduled,
    /// An attempt has failed.
    Retry,
    /// Its destination is paused, failing or at its limits.
    Destination,
    /// It may have earlier jobs of its ordering key ahead of it.
    OrderingKey,
}

/// Why a job waits, and until when if that is known.
#[derive(Serialize, JsonSchema)]
#[schemars(rename = "Wait")]
pub struct WaitJson {
    reason: WaitReason,
    until: Option<String>,
    ordering_key: Option<String>,
}

impl RequestJson {
    pub fn of(job: &Job, keep_body: usize) -> Self {
        let (request, cut) = (&job.request, |text: &str, max| clip(text, max).to_owned());
        let headers = mask::headers(request).take(MAX_HEADERS);
        let (body, body_base64) = start_of(&request.body, keep_body);
        Self {
            method: request.method.to_string(),
            url: request.url.is_known().then(|| cut(&mask::url(&request.url), MAX_URL)),
            headers: headers.map(|(name, value)| (cut(name, MAX_HEADER), cut(&value, MAX_HEADER))).collect(),
            body_bytes: request.body.len(),
            body,
            body_base64,
        }
    }
}

/// The first bytes of a body: as text, or else in base64.
pub fn start_of(body: &[u8], max: usize) -> (Option<String>, Option<String>) {
    let start = &body[..body.len().min(max)];
    let text = match str::from_utf8(start) {
        // The cut may have split a character.
        Err(error) if error.error_len().is_none() && start.len() == max => {
            str::from_utf8(&start[..error.valid_up_to()]).ok()
        }
        text => text.ok(),
    };
    (
        text.filter(|text| !text.is_empty()).map(str::to_owned),
        text.is_none().then(|| BASE64_STANDARD.encode(start)),
    )
}

/// The column `wait` has a letter for the reason, and then a time or a key if there is one.
pub fn wait_column(Wait { cause, until, progress }: &Wait) -> String {
    match cause {
        WaitCause::NotDue => format!("s{}", until.0),
        WaitCause::Retry(_) | WaitCause::Later => format!("r{}", until.0),
        WaitCause::SetAside { .. } if progress.due >= Some(*until) => format!("d{}", until.0),
        WaitCause::SetAside { .. } => "d".into(),
    }
}

pub fn key_column(key: &str) -> String {
    format!("k{key}")
}

impl WaitReason {
    pub fn of_column(column: &str) -> Self {
        match column.bytes().next() {
            Some(b's') => Self::Scheduled,
            Some(b'r') => Self::Retry,
            Some(b'd') => Self::Destination,
            Some(b'k') => Self::OrderingKey,
            _ => Self::Queued,
        }
    }
}

impl WaitJson {
    pub fn of_column(column: &str) -> Self {
        let (reason, rest) = (WaitReason::of_column(column), column.get(1..).unwrap_or_default());
        let ordering_key = (reason == WaitReason::OrderingKey).then(|| rest.to_owned());
        let until = rest.parse().ok().filter(|_| ordering_key.is_none()).map(|until| Time(until).precise());
        Self { reason, until, ordering_key }
    }
}
