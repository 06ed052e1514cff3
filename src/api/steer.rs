//! Changes at run time: sources, pauses and the trace.

use http::StatusCode;
use schemars::JsonSchema;
use serde::{Deserialize, Serialize};
use serde_json::{Map, Value as Json};

use super::console::{Change, Console, Refused, Request};
use super::reply::Problem;
use super::status::{self, Source};
use crate::core::destination::HostPattern;
use crate::observe::trace::Filter;
use crate::observe::trace::exchange::Exchange;
use crate::store::Settings;

pub type Keys = Map<String, Json>;

#[derive(Serialize, JsonSchema)]
pub struct Sources {
    items: Vec<Source>,
}

#[derive(Serialize, JsonSchema)]
pub struct Paused {
    paused: Vec<String>,
}

#[derive(Serialize, Deserialize, JsonSchema)]
pub struct Tracing {
    enabled: bool,
    /// Null on the embedded store, which has none.
    #[serde(default)]
    exchange: Option<String>,
}

pub fn sources(console: &Console) -> Sources {
    Sources { items: status::sources(console).into_iter().filter(Source::exists).collect() }
}

pub fn source(console: &Console, name: &str) -> Result<Source, Problem> {
    sources(console)
        .items
        .into_iter()
        .find(|source| source.name == name)
        .ok_or_else(|| Problem::not_found("There is no such source"))
}

pub async fn put_source(console: &Console, name: String, keys: Keys) -> Result<Source, Problem> {
    change(console, Change::Source(name.clone(), Some(keys))).await?;
    source(console, &name)
}

pub async fn delete_source(console: &Console, name: String) -> Result<Sources, Problem> {
    change(console, Change::Source(name, None)).await.map(|()| sources(console))
}

pub async fn pause(console: &Console, host: &str, is_paused: bool) -> Result<Paused, Problem> {
    let pattern = HostPattern::parse(host)
        .map_err(|problem| Problem::invalid(format!("Parameter 'host' {problem}")))?;
    change(console, if is_paused { Change::Pause(pattern) } else { Change::Resume(pattern) }).await?;
    Ok(Paused { paused: console.view().paused.iter().map(ToString::to_string).collect() })
}

async fn change(console: &Console, change: Change) -> Result<(), Problem> {
    console.ask(|answer| Request::Change(change, answer)).await?.map_err(|refused| match refused {
        Refused::Invalid(cause) => Problem::invalid(cause),
        Refused::InConfig => {
            Problem::new(StatusCode::CONFLICT, "This source is in the config, and can be changed only there")
        }
        Refused::NotFound => Problem::not_found("Nothing of this name was set through the API"),
        Refused::NotSaved(cause) => Problem::unavailable(format!(
            "Nothing was changed, since it cannot be kept for the next start: {cause}"
        )),
    })
}

pub fn tracing(console: &Console) -> Tracing {
    let exchange = match &console.view().census.settings {
        Settings::Rabbit(store) => Some(format!("{}_trace", store.name)),
        Settings::Embedded(_) => None,
    };
    Tracing { enabled: console.is_tracing.get(), exchange }
}

pub async fn put_trace(console: &Console, Tracing { enabled, .. }: Tracing) -> Result<Tracing, Problem> {
    match (console.view().census.settings.clone(), tracing(console).exchange) {
        _ if enabled == console.is_tracing.get() => {}
        (Settings::Rabbit(store), Some(name)) if enabled => {
            let exchange = Exchange::declare(store.broker, name).await.map_err(Problem::unavailable)?;
            let trace = &console.watchers.trace;
            let lines = trace
                .listen(Filter::default())
                .ok_or_else(|| Problem::unavailable("Too many are listening"))?;
            console.publishing.replace(Some(exchange.serve(lines, trace.skipped.clone())));
        }
        _ => drop(console.publishing.take()),
    }
    console.is_tracing.set(enabled);
    Ok(tracing(console))
}
