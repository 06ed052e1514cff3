//! `POST /api/v1/topics/{topic}`, for devices that speak only HTTP.

use std::sync::Arc;

use bytes::Bytes;
use http::StatusCode;
use http::header::{CONTENT_TYPE, HeaderName, HeaderValue};

use super::ApiRequest;
use super::idempotency::IdempotencyKey;
use super::jobs::{self, StoredJobs};
use super::response::Problem;
use crate::core::job::Reason;
use crate::core::mask;
use crate::core::message::{IncomingMessage, Message, Sender};
use crate::ingress::source::SourceHandle;

/// Hands a request's body to the routes. Gives the answer's body, a `StoredJobs`.
pub async fn post(
    request: ApiRequest,
    topic: String,
    login: Option<Arc<str>>,
    user: Option<Arc<str>>,
    handle: &SourceHandle,
) -> Result<Bytes, Problem> {
    let key = IdempotencyKey::read(&request, &format!("topics/{topic}"), login.as_deref())?;
    let text = |value: &HeaderValue| String::from_utf8_lossy(value.as_bytes()).into_owned();
    // A dead letter keeps them, and they are the caller's for Harepost alone.
    let is_shown =
        |name: &HeaderName| name.as_str().starts_with("ce-") || !mask::is_secret_name(name.as_str());
    let headers = request.headers().iter().filter(|(name, _)| is_shown(name));
    let message = Message {
        fields: jobs::header_fields(&request, handle),
        content_type: request.headers().get(CONTENT_TYPE).map(text),
        properties: headers.map(|(name, value)| (name.to_string(), text(value).into())).collect(),
        ..Message::default()
    };
    let (payload, permit) = jobs::read_body(request, handle).await?;
    jobs::in_time(handle.limits.budget.turn_for_jobs(1)).await?;
    let (message, sender) =
        (Message { payload: payload.clone(), ..message }, Sender { user, client_id: None });
    let key = key.map(|key| key.with_body(&payload, crate::clock::time()));
    let made_id = key.as_ref().map(|key| key.made_id(0));
    match handle.read(IncomingMessage {
        message,
        topic,
        login,
        sender,
        made_id,
        ..IncomingMessage::default()
    }) {
        Ok(entries) => {
            let answer = StoredJobs::of(&entries, Vec::new());
            jobs::store(entries, answer, key, permit, handle).await
        }
        Err(rejected) if rejected.must_keep => {
            let warning = format!(
                "{}. The message is kept as the dead letter {}",
                rejected.letter.error, rejected.letter.id
            );
            jobs::in_time(handle.keep(*rejected, permit).stored()).await?;
            Ok(StoredJobs::of(&[], vec![warning]).to_body())
        }
        Err(rejected) if rejected.letter.reason == Reason::Unrouted => {
            Err(Problem::new(StatusCode::UNPROCESSABLE_ENTITY, rejected.letter.error))
        }
        Err(rejected) => Err(Problem::invalid(rejected.letter.error)),
    }
}
