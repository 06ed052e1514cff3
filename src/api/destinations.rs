//! Named destinations, and cancelling jobs.

use std::ops::Bound;

use http::StatusCode;
use schemars::JsonSchema;
use serde::Serialize;

use super::ApiState;
use super::input::Parameters;
use super::overrides::JsonObject;
use super::response::Problem;
use crate::control::{self, DirectoryEntry};
use crate::core::control::{ChangeRefusal, ControlRequest};
use crate::core::mask;
use crate::core::scheduler::Cancellations;
use crate::envelope::MAX_ID;

/// A named destination. Its secrets are masked.
#[derive(Serialize, JsonSchema)]
#[schemars(rename = "NamedDestination")]
pub struct NamedDestinationJson {
    name: String,
    url: Option<String>,
    #[schemars(extend("enum" = ["config", "api"]))]
    set_by: &'static str,
    paused: bool,
    pause_reason: Option<String>,
    /// Why it cannot be used.
    error: Option<String>,
    /// As `harepost check` shows them.
    settings: String,
}

/// One page of named destinations, and the cursor of the next.
#[derive(Serialize, JsonSchema)]
#[schemars(rename = "NamedDestinations")]
pub struct NamedDestinationPage {
    items: Vec<NamedDestinationJson>,
    next: Option<String>,
}

/// The destination that was deleted.
#[derive(Serialize, JsonSchema)]
pub struct DeletedDestination {
    deleted: String,
}

/// The id that was cancelled.
#[derive(Serialize, JsonSchema)]
#[schemars(rename = "Cancelled")]
pub struct CancelledId {
    message_id: String,
    #[serde(skip_serializing_if = "Vec::is_empty", default)]
    warnings: Vec<&'static str>,
}

impl NamedDestinationJson {
    fn new(name: &str, entry: &DirectoryEntry) -> Self {
        Self {
            name: name.into(),
            url: entry.named.as_ref().ok().map(|named| mask::url(&named.url)),
            set_by: if entry.is_from_config() { "config" } else { "api" },
            paused: entry.pause.is_some(),
            pause_reason: entry.pause.clone(),
            error: entry.named.as_ref().err().cloned(),
            settings: entry.shown.to_string(),
        }
    }
}

pub fn list(state: &ApiState, query: &Parameters) -> Result<NamedDestinationPage, Problem> {
    let (limit, after, entries) =
        (query.limit()?, query.text("cursor").unwrap_or_default(), state.control.destinations());
    let mut rest = entries.range::<str, _>((Bound::Excluded(after.as_str()), Bound::Unbounded));
    let items: Vec<_> =
        rest.by_ref().take(limit).map(|(name, entry)| NamedDestinationJson::new(name, entry)).collect();
    Ok(NamedDestinationPage { next: rest.next().and(items.last()).map(|last| last.name.clone()), items })
}

pub fn get(state: &ApiState, name: &str) -> Result<NamedDestinationJson, Problem> {
    Ok(NamedDestinationJson::new(
        name,
        state.control.destinations().get(name).ok_or(control::Error::from(ChangeRefusal::NotFound))?,
    ))
}

pub async fn put(state: &ApiState, name: &str, keys: JsonObject) -> Result<NamedDestinationJson, Problem> {
    state.control.change(ControlRequest::Put(name.into(), keys)).await?;
    get(state, name)
}

pub async fn patch(state: &ApiState, name: &str, keys: JsonObject) -> Result<NamedDestinationJson, Problem> {
    state.control.change(ControlRequest::Patch(name.into(), keys)).await?;
    get(state, name)
}

pub async fn delete(state: &ApiState, name: String) -> Result<DeletedDestination, Problem> {
    state.control.change(ControlRequest::Delete(name.clone())).await?;
    Ok(DeletedDestination { deleted: name })
}

pub async fn cancel(state: &ApiState, id: String) -> Result<CancelledId, Problem> {
    if id.len() > MAX_ID {
        return Err(Problem::invalid(format!("Parameter 'id' is longer than {MAX_ID} bytes")));
    }
    let warning = state.control.cancel(&id).await?.then_some(
        "The main queue has a backlog. A job that was published straight to it, and that no copy has seen yet, is not cancelled",
    );
    Ok(CancelledId { message_id: id, warnings: warning.into_iter().collect() })
}

/// Refuses a name that no destination has.
pub fn require(state: &ApiState, name: &str) -> Result<(), Problem> {
    match state.control.destinations().contains_key(name) {
        true => Ok(()),
        false => {
            state.control.readiness()?;
            if state.control.lost_since().is_some() {
                let detail = format!(
                    "There is no destination \"{name}\", but those that were set through the API are lost. Nothing was stored"
                );
                return Err(Problem::unavailable(detail));
            }
            Err(Problem::invalid(format!("There is no destination \"{name}\". Nothing was stored")))
        }
    }
}

impl From<control::Error> for Problem {
    fn from(error: control::Error) -> Self {
        use control::Error::*;
        let status = match error {
            Refused(ChangeRefusal::Invalid(_)) => StatusCode::BAD_REQUEST,
            Refused(ChangeRefusal::NotFound) => StatusCode::NOT_FOUND,
            Refused(ChangeRefusal::InConfig) | NotShared | Incomplete => StatusCode::CONFLICT,
            Refused(ChangeRefusal::Full(_)) => StatusCode::INSUFFICIENT_STORAGE,
            Refused(ChangeRefusal::NotSaved(_) | ChangeRefusal::Unavailable(_))
            | Broker(_)
            | File(_)
            | WrongSecret(_)
            | NotCurrent => return Self::unavailable(error),
        };
        Self::new(status, error.to_string())
    }
}
