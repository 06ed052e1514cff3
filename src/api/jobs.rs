//! `POST /api/v1/jobs` and `POST /api/v1/messages`.

use std::sync::Arc;
use std::time::Duration;

use bytes::{Bytes, BytesMut};
use http::StatusCode;
use http::header::{ACCEPT_ENCODING, CONTENT_ENCODING};
use http_body_util::BodyExt;
use hyper::body::Body;
use schemars::JsonSchema;
use serde::Serialize;
use serde_json::Value as Json;
use tokio::time::{timeout, timeout_at};

use super::idempotency::{self, IdempotencyKey, KeyedRequest};
use super::response::Problem;
use super::{ApiRequest, ApiState, destinations};
use crate::clock;
use crate::core::field::{self, FieldType};
use crate::core::job::Reason;
use crate::core::message::{Field, FieldValue, IncomingMessage, Message};
use crate::core::order::{KEY_IGNORED, OrderRules};
use crate::core::store::{Entry, Unavailable, WriteError};
use crate::envelope::json::{WrittenJson, text};
use crate::envelope::schema::EnvelopeSchema;
use crate::ingress::source::SourceHandle;
use crate::protocol::arrival::Arrival;
use crate::protocol::limits::{ARRIVAL_TIMEOUT, MemoryPermit, SMALL, fields_size};

const MAX_JOBS: usize = 10_000;
/// Deliveries go on after so many jobs of a list have been read, or so many bytes.
const JOBS_PER_TURN: usize = 200;
const BYTES_PER_TURN: usize = 200_000;
/// The most bytes that the jobs of a list may copy from the request's headers.
const MAX_COPIED_FIELDS: usize = 32 << 20;
const MAX_WARNINGS: usize = 20;
/// How long a caller waits for room, and again for the store, before it is told to come back.
const ADMIT_TIMEOUT: Duration = Duration::from_secs(10);

/// The id of each job that was stored.
#[derive(Serialize, JsonSchema)]
#[schemars(rename = "Ids")]
pub struct StoredJobs {
    #[serde(flatten)]
    ids: JobIds,
    /// What was ignored, such as an unknown field.
    #[serde(skip_serializing_if = "Vec::is_empty", default)]
    warnings: Vec<String>,
}

/// One id for one envelope, and else a list.
#[derive(Serialize, JsonSchema)]
#[serde(rename_all = "snake_case")]
#[schemars(inline)]
enum JobIds {
    MessageId(String),
    MessageIds(Vec<String>),
}

/// One envelope, or a list of them.
#[derive(JsonSchema)]
#[serde(untagged)]
#[expect(dead_code, reason = "it only describes what the envelope reader takes")]
#[schemars(rename = "Envelopes")]
pub enum EnvelopesSchema {
    One(EnvelopeSchema),
    List(Vec<EnvelopeSchema>),
}

/// An event for the hub's subscribers.
#[derive(JsonSchema)]
#[expect(dead_code, reason = "it only describes what the hub takes")]
#[schemars(rename = "Event")]
pub struct HubEventSchema {
    message_type: String,
    content: Option<Json>,
    env: Option<String>,
    max_attempts: Option<u32>,
}

impl StoredJobs {
    pub fn of(jobs: &[Entry], warnings: Vec<String>) -> Self {
        Self { ids: JobIds::of(jobs), warnings }
    }

    pub fn to_body(&self) -> Bytes {
        Bytes::from(serde_json::to_string(self).unwrap_or_default() + "\n")
    }
}

impl JobIds {
    fn of(jobs: &[Entry]) -> Self {
        Self::MessageIds(jobs.iter().map(|job| job.message.id().to_owned()).collect())
    }
}

/// Gives the answer's body, a `StoredJobs`.
pub async fn post(
    request: ApiRequest,
    login: Option<Arc<str>>,
    handle: &SourceHandle,
    state: &ApiState,
) -> Result<Bytes, Problem> {
    let (fields, key) =
        (header_fields(&request, handle), IdempotencyKey::read(&request, "jobs", login.as_deref())?);
    let (body, permit) = read_body(request, handle).await?;
    let key = key.map(|key| key.with_body(&body, clock::time()));
    let read = |payload, index| {
        let made_id = key.as_ref().map(|key| key.made_id(index));
        handle.read(IncomingMessage { made_id, ..incoming(payload, &fields, &login) })
    };
    let read_all = async |items: Vec<Bytes>| {
        let most = MAX_COPIED_FIELDS / fields_size(&fields).max(1);
        if items.len() > most {
            let detail = format!(
                "Each job gets a copy of this request's headers, so the list may hold {most} jobs at most"
            );
            return Err(Problem::new(StatusCode::PAYLOAD_TOO_LARGE, detail));
        }
        // `store` counts the jobs before anything else runs.
        let _turn = in_time(handle.limits.budget.turn_for_jobs(items.len())).await?;
        let (mut jobs, mut read_in_turn) = (Vec::with_capacity(items.len()), 0);
        for (index, item) in items.into_iter().enumerate() {
            if read_in_turn >= BYTES_PER_TURN {
                read_in_turn = 0;
                tokio::task::yield_now().await;
            }
            read_in_turn += item.len().max(BYTES_PER_TURN / JOBS_PER_TURN);
            let nothing_stored =
                |error| Problem::invalid(format!("Job at index {index}: {error}. Nothing was stored"));
            jobs.extend(read(item, index).map_err(|refusal| nothing_stored(refusal.letter.error))?);
        }
        Ok::<_, Problem>((JobIds::of(&jobs), jobs))
    };
    let (ids, jobs) = match split_list(&body)? {
        Some(items) => read_all(items).await?,
        None => match read(body.clone(), 0) {
            Ok(jobs) => (JobIds::MessageId(jobs.iter().map(|job| job.message.id()).collect()), jobs),
            Err(refusal) => {
                read_all(split_lines(&body)?.ok_or_else(|| Problem::invalid(refusal.letter.error))?).await?
            }
        },
    };
    let mut warnings = Vec::new();
    for warning in jobs.iter().flat_map(|job| &job.warnings) {
        warnings
            .extend((warnings.len() < MAX_WARNINGS && !warnings.contains(warning)).then(|| warning.clone()));
    }
    if jobs.iter().any(|job| job.has_ordering_key && !state.control.is_ordered(&job.message)) {
        warnings.push(KEY_IGNORED.into());
    }
    jobs.iter()
        .filter_map(|job| job.destination.as_deref())
        .try_for_each(|name| destinations::require(state, name))?;
    store(jobs, StoredJobs { ids, warnings }, key, permit, handle).await
}

pub async fn post_event(
    request: ApiRequest,
    login: Option<Arc<str>>,
    handle: &SourceHandle,
) -> Result<Bytes, Problem> {
    let (fields, key) =
        (header_fields(&request, handle), IdempotencyKey::read(&request, "messages", login.as_deref())?);
    let (body, permit) = read_body(request, handle).await?;
    in_time(handle.limits.budget.turn_for_jobs(1)).await?;
    let key = key.map(|key| key.with_body(&body, clock::time()));
    let event = IncomingMessage {
        made_id: key.as_ref().map(|key| key.made_id(0)),
        ..incoming(body, &fields, &login)
    };
    let jobs = handle.read_event(event).map_err(|refusal| match refusal.letter.reason {
        Reason::Unrouted => Problem::new(StatusCode::UNPROCESSABLE_ENTITY, refusal.letter.error),
        _ => Problem::invalid(refusal.letter.error),
    })?;
    let answer = StoredJobs::of(&jobs, Vec::new());
    store(jobs, answer, key, permit, handle).await
}

pub async fn store(
    mut jobs: Vec<Entry>,
    answer: StoredJobs,
    request: Option<KeyedRequest>,
    permit: MemoryPermit,
    handle: &SourceHandle,
) -> Result<Bytes, Problem> {
    let (count, answer) = (jobs.len(), answer.to_body());
    let key = request.as_ref().map(|request| request.record(&answer));
    jobs.first_mut().into_iter().for_each(|first| first.request_key = key.clone().map(Box::new));
    let written = in_time(handle.admit(jobs, permit).try_once()).await;
    if matches!(written, Err(_) | Ok(Err((_, WriteError::Unavailable(_) | WriteError::Unstorable(_))))) {
        request.iter().for_each(KeyedRequest::note_unfinished);
    }
    let Err((index, error)) = written? else {
        return Ok(answer);
    };
    Err(match error {
        WriteError::Duplicate => return Ok(answer),
        WriteError::Repeated(first) => return idempotency::repeat(first, key),
        WriteError::Unavailable(cause) => cause.into(),
        WriteError::Unstorable(cause) => Problem::new(
            if cause.is_about_size() {
                StatusCode::PAYLOAD_TOO_LARGE
            } else {
                StatusCode::UNPROCESSABLE_ENTITY
            },
            match count {
                1 => cause.to_string(),
                _ => format!("Job at index {index}: {cause}. The jobs that fit were stored"),
            },
        ),
    })
}

/// The envelope fields that come as headers of the caller's request.
pub fn header_fields(request: &ApiRequest, handle: &SourceHandle) -> Vec<(Field, FieldValue)> {
    let given = |field: Field| {
        Some((field, FieldValue::Text(request.headers().get(field.name())?.to_str().ok()?.into())))
    };
    let headers = Field::ALL.iter().copied().filter(|field| field.schema().0 == FieldType::RequestHeader);
    let delay = handle.delay_header().and_then(|name| {
        field::from_header(&name, Some(&name), || {
            Some(FieldValue::Text(request.headers().get(&*name)?.to_str().ok()?.into()))
        })
    });
    let key =
        ["ordering-key", Field::OrderingKey.name()].into_iter().find_map(|name| request.headers().get(name));
    let key =
        key.map(|key| (Field::OrderingKey, FieldValue::Text(String::from_utf8_lossy(key.as_bytes()).into())));
    headers.filter_map(given).chain(delay).chain(key).collect()
}

fn incoming(payload: Bytes, fields: &[(Field, FieldValue)], login: &Option<Arc<str>>) -> IncomingMessage {
    IncomingMessage {
        login: login.clone(),
        message: Message { payload, fields: fields.into(), ..Message::default() },
        ..IncomingMessage::default()
    }
}

pub async fn read_body(request: ApiRequest, handle: &SourceHandle) -> Result<(Bytes, MemoryPermit), Problem> {
    let max = handle.limits.max_size();
    let too_large = || {
        Problem::new(StatusCode::PAYLOAD_TOO_LARGE, format!("The body is larger than MaxSize ({max} bytes)"))
    };
    let announced = request.body().size_hint().exact();
    let size = announced.map_or(max, |size| size.try_into().unwrap_or(usize::MAX));
    if size > max {
        return Err(too_large());
    }
    let is_encoded = request.headers().contains_key(CONTENT_ENCODING);
    let arrival = request.extensions().get::<Arrival>().cloned();
    let (mut incoming, mut body, mut early) = (request.into_body(), BytesMut::new(), None);
    let deadline = tokio::time::Instant::now() + ARRIVAL_TIMEOUT;
    let too_slow =
        |_| Problem::new(StatusCode::REQUEST_TIMEOUT, format!("The body took more than {ARRIVAL_TIMEOUT:?}"));
    while let Some(frame) = timeout_at(deadline, incoming.frame()).await.map_err(too_slow)? {
        let frame = frame.map_err(|_| Problem::invalid("The body is cut short or malformed"))?;
        let data = frame.into_data().unwrap_or_default();
        let received = body.len() + data.len();
        if received > max {
            return Err(too_large());
        }
        if early.is_none() && (received > SMALL || announced > Some(SMALL as u64)) {
            early = Some(in_time(handle.limits.budget.permit_for_bytes(size)).await?);
            body.reserve(size - body.len());
        }
        body.extend_from_slice(&data);
    }
    // Some clients name a character set there, and their body is plain.
    if body.starts_with(b"\x1f\x8b") || (is_encoded && text(&body).is_err()) {
        let detail = "The body is compressed. Send it as plain JSON in UTF-8, with no Content-Encoding";
        return Err(
            Problem::new(StatusCode::UNSUPPORTED_MEDIA_TYPE, detail).with(ACCEPT_ENCODING, "identity")
        );
    }
    arrival.iter().for_each(Arrival::set_whole);
    let mut permit = match early {
        Some(permit) => permit,
        None => in_time(handle.limits.budget.permit_for_bytes(body.len())).await?,
    };
    permit.shrink_to(body.len());
    arrival.inspect(|arrival| arrival.finish(0));
    Ok((body.freeze(), permit))
}

/// Each item's own bytes, if the body is a list.
fn split_list(body: &Bytes) -> Result<Option<Vec<Bytes>>, Problem> {
    let Some(list) = text(body).ok().filter(|text| text.trim_ascii_start().starts_with('[')) else {
        return Ok(None);
    };
    let list = WrittenJson::parse(list)
        .map_err(|error| Problem::invalid(format!("The body is not valid JSON: {error}")))?;
    let items = list.items().into_iter().flatten().take(MAX_JOBS + 1);
    within_limit(items.map(|item| body.slice_ref(item.get().as_bytes())).collect())
}

/// Each line's own bytes, if the body is NDJSON: several lines, of which the first is a whole object.
fn split_lines(body: &Bytes) -> Result<Option<Vec<Bytes>>, Problem> {
    let lines = text(body).unwrap_or_default().lines().map(str::trim).filter(|line| !line.is_empty());
    let items: Vec<_> = lines.take(MAX_JOBS + 1).map(|line| body.slice_ref(line.as_bytes())).collect();
    if items.len() < 2 || serde_json::from_slice::<serde::de::IgnoredAny>(&items[0]).is_err() {
        return Ok(None);
    }
    within_limit(items)
}

fn within_limit(items: Vec<Bytes>) -> Result<Option<Vec<Bytes>>, Problem> {
    if items.len() > MAX_JOBS {
        return Err(Problem::new(
            StatusCode::PAYLOAD_TOO_LARGE,
            format!("A list may hold {MAX_JOBS} jobs at most"),
        ));
    }
    Ok(Some(items))
}

pub async fn in_time<T>(work: impl Future<Output = T>) -> Result<T, Unavailable> {
    timeout(ADMIT_TIMEOUT, work)
        .await
        .map_err(|_| Unavailable(format!("it did not answer within {ADMIT_TIMEOUT:?}")))
}
