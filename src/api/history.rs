//! What has happened to jobs, and what is happening now.

use std::time::Duration;

use base64::prelude::{BASE64_URL_SAFE_NO_PAD, Engine};
use bytes::Bytes;
use futures_util::{StreamExt, stream};
use http_body_util::{Either, StreamBody};
use hyper::body::Frame;
use schemars::JsonSchema;
use serde::Serialize;

use super::ApiState;
use super::input::Parameters;
use super::response::{Problem, ResponseBody};
use crate::ingress::Stop;
use crate::observe::history::{JobRecord, Query, ReadError};
use crate::observe::trace::TraceFilter;

/// Keeps proxies from closing a quiet stream, and finds a listener that has gone.
const KEEP_ALIVE: Duration = Duration::from_secs(15);

/// One page of the history, and the cursor of the next.
#[derive(Serialize, JsonSchema)]
#[schemars(rename = "Jobs")]
pub struct JobPage {
    items: Vec<JobRecord>,
    next: Option<String>,
}

pub async fn get(state: &ApiState, id: &str) -> Result<JobRecord, Problem> {
    let found = state.observers.history.find(Query::by_id(id)).await?;
    found
        .into_iter()
        .max_by(|a, b| a.key.cmp(&b.key))
        .ok_or_else(|| Problem::not_found("The history has no job with this id"))
}

pub async fn list(state: &ApiState, query: &Parameters) -> Result<JobPage, Problem> {
    let read_cursor = |text: &str| {
        let cursor =
            BASE64_URL_SAFE_NO_PAD.decode(text).ok().and_then(|json| serde_json::from_slice(&json).ok());
        cursor.ok_or("must be `next` from the page before")
    };
    let limit = query.limit()?;
    let query = Query {
        filter: query.filter(&["waiting", "sending", "delivered", "cancelled", "superseded"])?,
        after: query.get("cursor", read_cursor)?,
        limit: limit + 1,
        only_failed: query.flag("failed")?,
    };
    let mut items = state.observers.history.find(query).await?;
    let has_more = items.len() > limit;
    items.truncate(limit);
    items.iter_mut().for_each(|item| item.request = None);
    let last = items.last().filter(|_| has_more).map(|last| serde_json::json!([last.updated, last.key]));
    Ok(JobPage { next: last.map(|last| BASE64_URL_SAFE_NO_PAD.encode(last.to_string())), items })
}

pub fn events(state: &ApiState, query: &Parameters, stop: Stop) -> Result<ResponseBody, Problem> {
    let filter = TraceFilter {
        jobs: query.filter(&["delivered", "cancelled", "superseded"])?,
        event: query.one_of("event", &["accept", "attempt", "done"])?,
    };
    let lines =
        state.observers.trace.listen(filter).ok_or_else(|| Problem::unavailable("Too many are listening"))?;
    let chunks = stream::unfold(lines, async |mut lines| {
        let mut batch = Vec::new();
        let _ = tokio::time::timeout(KEEP_ALIVE, lines.recv_many(&mut batch, 256)).await;
        let chunk: String = batch.iter().flat_map(|line| ["data: ", &line.json, "\n\n"]).collect();
        Some((if chunk.is_empty() { ":\n\n".into() } else { chunk }, lines))
    });
    let chunks =
        stream::iter([": listening\n\n".to_owned()]).chain(chunks).take_until(stop.cancelled_owned());
    Ok(Either::Right(StreamBody::new(chunks.map(|chunk| Ok(Frame::data(Bytes::from(chunk)))).boxed_local())))
}

impl From<ReadError> for Problem {
    fn from(error: ReadError) -> Self {
        match error {
            ReadError::Off => Self::not_found("History is off. Set Url in [History]"),
            ReadError::Down(cause) => Self::unavailable(format!("History cannot be read: {cause}")),
        }
    }
}
