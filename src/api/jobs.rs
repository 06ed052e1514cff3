//! `POST /api/v1/jobs` and `POST /api/v1/messages`.

use std::time::Duration;

use bytes::{Bytes, BytesMut};
use http::StatusCode;
use http_body_util::BodyExt;
use hyper::body::Body;
use schemars::JsonSchema;
use serde::Serialize;
use serde_json::Value as Json;
use serde_json::value::RawValue;
use tokio::time::{timeout, timeout_at};

use super::Call;
use super::reply::Problem;
use crate::core::job::Reason;
use crate::core::message::{Field, Message, Value};
use crate::core::store::Unavailable;
use crate::ingress::budget::{ARRIVAL_TIME, Room, SMALL};
use crate::ingress::envelope::json::{for_each_item, text};
use crate::ingress::gate::Gate;
use crate::ingress::reading::{Arrival, id_of};

const MAX_JOBS: usize = 10_000;
/// How long a caller waits for room, and again for the store, before it is told to come back.
const PATIENCE: Duration = Duration::from_secs(10);

#[derive(Serialize, JsonSchema)]
#[serde(rename_all = "snake_case")]
pub enum Ids {
    MessageId(String),
    MessageIds(Vec<String>),
}

#[derive(JsonSchema)]
#[serde(untagged)]
#[expect(dead_code, reason = "it only describes what the envelope reader takes")]
pub enum Envelopes {
    One(Box<Envelope>),
    List(Vec<Envelope>),
}

#[derive(JsonSchema)]
#[expect(dead_code, reason = "it only describes what the envelope reader takes")]
pub struct Envelope {
    url: String,
    method: Option<String>,
    /// An object, or a list of objects.
    headers: Option<Json>,
    /// A string is sent as it is, and anything else as JSON.
    body: Option<Json>,
    body_base64: Option<String>,
    message_id: Option<String>,
    /// Unix seconds or milliseconds, or RFC 3339.
    expiration: Option<Json>,
    /// As `expiration`.
    deliver_at: Option<Json>,
    /// Seconds, or a duration such as `2h 30m`.
    deliver_after: Option<Json>,
    max_attempts: Option<u32>,
    callback_url: Option<String>,
}

#[derive(JsonSchema)]
#[expect(dead_code, reason = "it only describes what the hub takes")]
pub struct Event {
    message_type: String,
    content: Option<Json>,
    env: Option<String>,
    max_attempts: Option<u32>,
}

impl Ids {
    fn of(jobs: &[Message]) -> Self {
        Self::MessageIds(jobs.iter().map(|job| id_of(job).to_owned()).collect())
    }
}

pub async fn post(request: Call, gate: &Gate) -> Result<Ids, Problem> {
    let context = trace_context(&request);
    let (body, room) = read_body(request, gate).await?;
    let read = |payload| gate.read(arrival(payload, &context));
    let (jobs, answer) = match split_list(&body)? {
        None => {
            let jobs = read(body).map_err(|refusal| Problem::invalid(refusal.letter.error))?;
            let answer = Ids::MessageId(jobs.iter().map(id_of).collect());
            (jobs, answer)
        }
        Some(items) => {
            let mut jobs = Vec::new();
            for (index, item) in items.into_iter().enumerate() {
                let nothing_stored =
                    |error| Problem::invalid(format!("Job at index {index}: {error}. Nothing was stored"));
                jobs.extend(read(item).map_err(|refusal| nothing_stored(refusal.letter.error))?);
            }
            let answer = Ids::of(&jobs);
            (jobs, answer)
        }
    };
    in_time(gate.admit(jobs, room).try_once()).await??;
    Ok(answer)
}

pub async fn post_event(request: Call, gate: &Gate) -> Result<Ids, Problem> {
    let context = trace_context(&request);
    let (body, room) = read_body(request, gate).await?;
    let jobs = gate.read_event(arrival(body, &context)).map_err(|refusal| match refusal.letter.reason {
        Reason::Unrouted => Problem::new(StatusCode::UNPROCESSABLE_ENTITY, refusal.letter.error),
        _ => Problem::invalid(refusal.letter.error),
    })?;
    let answer = Ids::of(&jobs);
    in_time(gate.admit(jobs, room).try_once()).await??;
    Ok(answer)
}

fn trace_context(request: &Call) -> Vec<(Field, Value)> {
    let given =
        |field: Field| Some((field, Value::Text(request.headers().get(field.name())?.to_str().ok()?.into())));
    [Field::Traceparent, Field::Tracestate].into_iter().filter_map(given).collect()
}

fn arrival(payload: Bytes, fields: &[(Field, Value)]) -> Arrival {
    Arrival {
        message: Message { payload, fields: fields.into(), ..Message::default() },
        ..Arrival::default()
    }
}

async fn read_body(request: Call, gate: &Gate) -> Result<(Bytes, Room), Problem> {
    let max = gate.max_size();
    let too_large = || {
        Problem::new(StatusCode::PAYLOAD_TOO_LARGE, format!("The body is larger than MaxSize ({max} bytes)"))
    };
    let size = request.body().size_hint().exact().map_or(max, |size| size.try_into().unwrap_or(usize::MAX));
    if size > max {
        return Err(too_large());
    }
    let (mut incoming, mut body, mut early) = (request.into_body(), BytesMut::new(), None);
    let deadline = tokio::time::Instant::now() + ARRIVAL_TIME;
    let too_slow =
        |_| Problem::new(StatusCode::REQUEST_TIMEOUT, format!("The body took more than {ARRIVAL_TIME:?}"));
    while let Some(frame) = timeout_at(deadline, incoming.frame()).await.map_err(too_slow)? {
        body.extend_from_slice(
            &frame
                .map_err(|_| Problem::invalid("The body is cut short or malformed"))?
                .into_data()
                .unwrap_or_default(),
        );
        if body.len() > max {
            return Err(too_large());
        }
        if body.len() > SMALL && early.is_none() {
            early = Some(in_time(gate.budget.room_for(size)).await?);
        }
    }
    let mut room = match early {
        Some(room) => room,
        None => in_time(gate.budget.room_for(body.len())).await?,
    };
    room.shrink_to(body.len());
    Ok((body.freeze(), room))
}

/// Each item's own bytes, if the body is a list.
fn split_list(body: &Bytes) -> Result<Option<Vec<Bytes>>, Problem> {
    let Some(list) = text(body).ok().filter(|text| text.trim_ascii_start().starts_with('[')) else {
        return Ok(None);
    };
    let list: &RawValue = serde_json::from_str(list)
        .map_err(|error| Problem::invalid(format!("The body is not valid JSON: {error}")))?;
    let mut items = Vec::new();
    for_each_item(list, |item| {
        items.extend((items.len() <= MAX_JOBS).then(|| body.slice_ref(item.get().as_bytes())))
    });
    if items.len() > MAX_JOBS {
        return Err(Problem::new(
            StatusCode::PAYLOAD_TOO_LARGE,
            format!("A list may hold {MAX_JOBS} jobs at most"),
        ));
    }
    Ok(Some(items))
}

async fn in_time<T>(work: impl Future<Output = T>) -> Result<T, Unavailable> {
    timeout(PATIENCE, work).await.map_err(|_| Unavailable(format!("it did not answer within {PATIENCE:?}")))
}
