//! Changes at run time: sources, pauses and the trace.

use http::StatusCode;
use schemars::JsonSchema;
use serde::{Deserialize, Serialize};
use serde_json::{Map, Value as Json};

use super::response::Problem;
use super::state::{ApiState, ChangeError, OverrideChange, ServiceRequest};
use super::status::{self, SourceStatus};
use crate::core::control::ControlRequest;
use crate::core::destination::HostPattern;
use crate::observe::trace::TraceFilter;
use crate::observe::trace::exchange::TraceExchange;
use crate::store::Settings;

/// Any JSON object, such as the keys of a source.
pub type JsonObject = Map<String, Json>;

/// Every source.
#[derive(Serialize, JsonSchema)]
#[schemars(rename = "Sources")]
pub struct SourceList {
    items: Vec<SourceStatus>,
}

/// The hosts, globs and named destinations that are paused.
#[derive(Serialize, JsonSchema)]
#[schemars(rename = "Paused")]
pub struct PausedHosts {
    paused: Vec<String>,
}

/// Whether the trace is published, and to which exchange.
#[derive(Serialize, Deserialize, JsonSchema)]
#[schemars(rename = "Tracing")]
#[serde(expecting = "struct Tracing")]
pub struct TraceSwitch {
    enabled: bool,
    /// Null on the embedded store, which has none.
    #[serde(default)]
    exchange: Option<String>,
}

pub fn sources(state: &ApiState) -> SourceList {
    SourceList { items: status::sources(state).into_iter().filter(SourceStatus::exists).collect() }
}

pub fn source(state: &ApiState, name: &str) -> Result<SourceStatus, Problem> {
    sources(state)
        .items
        .into_iter()
        .find(|source| source.name == name)
        .ok_or_else(|| Problem::not_found("There is no such source"))
}

pub async fn put_source(state: &ApiState, name: String, keys: JsonObject) -> Result<SourceStatus, Problem> {
    change(state, OverrideChange::Source(name.clone(), Some(keys))).await?;
    source(state, &name)
}

pub async fn delete_source(state: &ApiState, name: String) -> Result<SourceList, Problem> {
    change(state, OverrideChange::Source(name, None)).await.map(|()| sources(state))
}

pub async fn pause(state: &ApiState, host: &str, is_paused: bool) -> Result<PausedHosts, Problem> {
    let control = &state.control;
    if control.destinations().contains_key(host) {
        control.change(ControlRequest::PauseDestination(host.into(), is_paused)).await?;
        return Ok(PausedHosts { paused: control.all_paused() });
    }
    let pattern = HostPattern::parse(host)
        .map_err(|problem| Problem::invalid(format!("Parameter 'host' {problem}")))?;
    let is_in_state = if is_paused { control.is_shared() } else { control.keeps_pause(&pattern) };
    match is_paused {
        _ if is_in_state => control.change(ControlRequest::PauseHost(pattern.to_string(), is_paused)).await?,
        true => change(state, OverrideChange::Pause(pattern)).await?,
        false => change(state, OverrideChange::Resume(pattern)).await?,
    }
    Ok(PausedHosts { paused: control.all_paused() })
}

pub async fn change(state: &ApiState, change: OverrideChange) -> Result<(), Problem> {
    state.ask(|answer| ServiceRequest::Change(change, answer)).await?.map_err(|refused| match refused {
        ChangeError::Invalid(cause) => Problem::invalid(cause),
        ChangeError::InConfig => {
            Problem::new(StatusCode::CONFLICT, "This source is in the config, and can be changed only there")
        }
        ChangeError::NotFound => Problem::not_found("Nothing of this name was set through the API"),
        ChangeError::NotSaved(cause) => Problem::unavailable(format!(
            "Nothing was changed, since it cannot be kept for the next start: {cause}"
        )),
    })
}

pub fn tracing(state: &ApiState) -> TraceSwitch {
    let exchange = match &state.view().depths.settings {
        Settings::Rabbit(store) => Some(format!("{}_trace", store.name)),
        Settings::Embedded(_) => None,
    };
    TraceSwitch { enabled: state.is_tracing.get(), exchange }
}

pub async fn put_trace(
    state: &ApiState,
    TraceSwitch { enabled, .. }: TraceSwitch,
) -> Result<TraceSwitch, Problem> {
    match (state.view().depths.settings.clone(), tracing(state).exchange) {
        _ if enabled == state.is_tracing.get() => {}
        (Settings::Rabbit(store), Some(name)) if enabled => {
            let exchange = TraceExchange::declare(store.broker, name).await.map_err(Problem::unavailable)?;
            let trace = &state.observers.trace;
            let lines = trace
                .listen(TraceFilter::default())
                .ok_or_else(|| Problem::unavailable("Too many are listening"))?;
            state.publishing.replace(Some(exchange.serve(lines, trace.skipped.clone())));
        }
        _ => drop(state.publishing.take()),
    }
    state.is_tracing.set(enabled);
    Ok(tracing(state))
}
