//! Every route. Requests are matched and checked against this table, and `/openapi.json` is made from it.

use percent_encoding::percent_decode_str;
use schemars::{JsonSchema, Schema, SchemaGenerator};

use super::parameters::*;
use super::response::Problem;
use super::{backup, dead, destinations, health, history, jobs, keys, overrides, status};
use crate::control::Backup;
use crate::observe::history::JobRecord;
use crate::observe::trace::TraceEvent;
use crate::store::RetryProgress;

/// What a route does. Its name is the operation's id in the description.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Operation {
    PostJobs,
    PostEvent,
    PostTopic,
    ListJobs,
    GetJob,
    CancelJob,
    RetryJob,
    ListDestinations,
    GetDestination,
    PutDestination,
    PatchDestination,
    GetDestinationHealth,
    DeleteDestination,
    ExportState,
    ImportState,
    ListKeys,
    ListDead,
    ReplayDead,
    PurgeDead,
    Status,
    Events,
    Chart,
    ListSources,
    GetSource,
    PutSource,
    DeleteSource,
    Pause,
    Resume,
    Retry,
    GetTrace,
    PutTrace,
    Health,
    Ready,
    Metrics,
    OpenApi,
    Page,
    Script,
    ScriptModule,
    Style,
}

impl Operation {
    /// Whether its answer would be wrong on an instance that has not caught up.
    pub fn reads_control_state(self) -> bool {
        use Operation::*;
        matches!(
            self,
            ListDestinations
                | GetDestination
                | GetDestinationHealth
                | Pause
                | Resume
                | Retry
                | RetryJob
                | ReplayDead
                | PurgeDead
        )
    }
}

/// A function that gives the JSON Schema of a body.
pub type SchemaFn = fn(&mut SchemaGenerator) -> Schema;

/// One method on one path, with its description.
pub struct ApiRoute {
    pub op: Operation,
    pub method: &'static str,
    /// It may have one parameter.
    pub path: &'static str,
    pub summary: &'static str,
    pub query: &'static [Parameter],
    pub body: Option<SchemaFn>,
    /// The status, type and shape of a success.
    pub answer: (u16, &'static str, SchemaFn),
}

const fn route<T: JsonSchema>(
    op: Operation,
    method: &'static str,
    path: &'static str,
    summary: &'static str,
) -> ApiRoute {
    ApiRoute {
        op,
        method,
        path,
        summary,
        query: &[],
        body: None,
        answer: (200, "application/json", SchemaGenerator::subschema_for::<T>),
    }
}

impl ApiRoute {
    const fn with_query(self, query: &'static [Parameter]) -> Self {
        Self { query, ..self }
    }

    const fn with_body<T: JsonSchema>(self) -> Self {
        Self { body: Some(SchemaGenerator::subschema_for::<T>), ..self }
    }

    const fn answering(self, status: u16, content_type: &'static str) -> Self {
        Self { answer: (status, content_type, self.answer.2), ..self }
    }

    /// The parameter in the path, or nothing if the path is another's.
    fn parameter<'a>(&self, path: &'a str) -> Option<&'a str> {
        match self.path.split_once('{') {
            Some((start, rest)) => path
                .strip_prefix(start)?
                .strip_suffix(rest.split_once('}')?.1)
                .filter(|name| !name.is_empty()),
            None => (path == self.path).then_some(""),
        }
    }
}

#[rustfmt::skip]
pub const ROUTES: [ApiRoute; 39] = [
    route::<jobs::StoredJobs>(Operation::PostJobs, "POST", "/api/v1/jobs", "Store one job, or a list")
        .with_body::<jobs::EnvelopesSchema>().answering(202, "application/json"),
    route::<jobs::StoredJobs>(Operation::PostEvent, "POST", "/api/v1/messages", "Store an event for each of the hub's subscribers")
        .with_body::<jobs::HubEventSchema>(),
    route::<jobs::StoredJobs>(Operation::PostTopic, "POST", "/api/v1/topics/{topic}", "Hand a body of any type to the routes whose Source is api")
        .with_body::<serde_json::Value>().answering(202, "application/json"),
    route::<history::JobPage>(Operation::ListJobs, "GET", "/api/v1/jobs", "Jobs in the history, the last changed first")
        .with_query(&[ID, ID_PREFIX, HOST, DESTINATION, PATH, STATUS, SOURCE, STATE, STATE.named("outcome"), STATE.named("reason"), FAILED, SINCE, UNTIL, LIMIT, CURSOR]),
    route::<RetryProgress>(Operation::RetryJob, "POST", "/api/v1/jobs/{id}/retry", "Make a job go now that waits after a failure, or was set aside"),
    route::<JobRecord>(Operation::GetJob, "GET", "/api/v1/jobs/{id}", "A job's state and attempts"),
    route::<destinations::CancelledId>(Operation::CancelJob, "DELETE", "/api/v1/jobs/{id}", "Cancel the jobs that have been accepted under this id")
        .answering(202, "application/json"),
    route::<destinations::NamedDestinationPage>(Operation::ListDestinations, "GET", "/api/v1/destinations", "Named destinations")
        .with_query(&[LIMIT, CURSOR]),
    route::<health::DestinationHealth>(Operation::GetDestinationHealth, "GET", "/api/v1/destinations/{name}/health", "How a named destination or a host is doing"),
    route::<destinations::NamedDestinationJson>(Operation::GetDestination, "GET", "/api/v1/destinations/{name}", "One named destination"),
    route::<destinations::NamedDestinationJson>(Operation::PutDestination, "PUT", "/api/v1/destinations/{name}", "Add or replace one: the keys of [Destination]")
        .with_body::<overrides::JsonObject>(),
    route::<destinations::NamedDestinationJson>(Operation::PatchDestination, "PATCH", "/api/v1/destinations/{name}", "Change some of its keys; null removes one")
        .with_body::<overrides::JsonObject>(),
    route::<destinations::DeletedDestination>(Operation::DeleteDestination, "DELETE", "/api/v1/destinations/{name}", "Remove one that was added here"),
    route::<Backup>(Operation::ExportState, "GET", "/api/v1/state", "All that was set at run time, secrets included"),
    route::<backup::ImportReport>(Operation::ImportState, "POST", "/api/v1/state", "Set all that a backup has, once it is checked whole")
        .with_query(&[REPLACE, DRY_RUN]).with_body::<Backup>(),
    route::<keys::OrderingKeys>(Operation::ListKeys, "GET", "/api/v1/keys", "Ordering keys that have jobs, those with the most first")
        .with_query(&[text("destination", "A named destination, or host:port"), text("key", "One ordering key"), LIMIT]),
    route::<dead::DeadLetterPage>(Operation::ListDead, "GET", "/api/v1/dead", "Dead letters")
        .with_query(&[ID, ID_PREFIX, HOST, DESTINATION, PATH, STATUS, SOURCE, REASON, REASON.named("outcome"), SINCE, UNTIL, text("all", "Has no effect"), FULL, ORDER, LIMIT, CURSOR]),
    route::<dead::RemovalCount>(Operation::ReplayDead, "POST", "/api/v1/dead/replay", "Send dead letters again")
        .with_query(&[text("url", "Send them there instead"), text("destination", "Send them to this named destination instead"), ID, ID_PREFIX, HOST, DESTINATION.named("for_destination"), PATH, STATUS, SOURCE, REASON, REASON.named("outcome"), SINCE, UNTIL, ALL]).with_body::<dead::DeadLetterSelection>(),
    route::<dead::RemovalCount>(Operation::PurgeDead, "DELETE", "/api/v1/dead", "Delete dead letters")
        .with_query(&[ID, ID_PREFIX, HOST, DESTINATION.named("for_destination"), PATH, STATUS, SOURCE, REASON, REASON.named("outcome"), SINCE, UNTIL, ALL]).with_body::<dead::DeadLetterSelection>(),
    route::<status::Status>(Operation::Status, "GET", "/api/v1/status", "This copy's figures"),
    route::<TraceEvent>(Operation::Events, "GET", "/api/v1/events", "Live events")
        .with_query(&[ID, HOST, SOURCE, OUTCOME, OUTCOME.named("reason"), EVENT]).answering(200, "text/event-stream"),
    route::<String>(Operation::Chart, "GET", "/api/v1/charts/{name}", "This copy's `throughput` or `latency`")
        .with_query(&[WIDTH, RANGE]).answering(200, "image/svg+xml"),
    route::<overrides::SourceList>(Operation::ListSources, "GET", "/api/v1/sources", "Every source"),
    route::<status::SourceStatus>(Operation::GetSource, "GET", "/api/v1/sources/{name}", "One source"),
    route::<status::SourceStatus>(Operation::PutSource, "PUT", "/api/v1/sources/{name}", "Add or change a source: the keys of [Source]")
        .with_body::<overrides::JsonObject>(),
    route::<overrides::SourceList>(Operation::DeleteSource, "DELETE", "/api/v1/sources/{name}", "Remove a source that was added here"),
    route::<overrides::PausedHosts>(Operation::Pause, "PUT", "/api/v1/paused/{host}", "Pause a named destination, a host, host:port or glob"),
    route::<overrides::PausedHosts>(Operation::Resume, "DELETE", "/api/v1/paused/{host}", "Resume it"),
    route::<RetryProgress>(Operation::Retry, "POST", "/api/v1/destinations/{name}/retry", "Make the waiting jobs of a named destination, a host, host:port or glob go now"),
    route::<overrides::TraceSwitch>(Operation::GetTrace, "GET", "/api/v1/trace", "Whether the trace is on"),
    route::<overrides::TraceSwitch>(Operation::PutTrace, "PUT", "/api/v1/trace", "Switch the trace").with_body::<overrides::TraceSwitch>(),
    route::<status::ProbeStatus>(Operation::Health, "GET", "/healthz", "Whether the process answers"),
    route::<status::ProbeStatus>(Operation::Ready, "GET", "/readyz", "Whether the store works"),
    route::<String>(Operation::Metrics, "GET", "/metrics", "Prometheus metrics").answering(200, "text/plain; version=0.0.4"),
    route::<overrides::JsonObject>(Operation::OpenApi, "GET", "/openapi.json", "This description"),
    route::<String>(Operation::Page, "GET", "/", "The dashboard").answering(200, "text/html; charset=utf-8"),
    route::<String>(Operation::Script, "GET", "/dashboard.js", "Its script").answering(200, "text/javascript; charset=utf-8"),
    route::<String>(Operation::ScriptModule, "GET", "/dashboard/{file}", "A part of that script").answering(200, "text/javascript; charset=utf-8"),
    route::<String>(Operation::Style, "GET", "/dashboard.css", "Its style").answering(200, "text/css; charset=utf-8"),
];

pub fn has_path(path: &str) -> bool {
    ROUTES.iter().any(|route| route.parameter(path).is_some())
}

/// The route, and the parameter in its path.
pub fn find(method: &str, path: &str) -> Result<(&'static ApiRoute, String), Problem> {
    let method = if method == "HEAD" { "GET" } else { method };
    let on_path = || ROUTES.iter().filter_map(|route| Some((route, route.parameter(path)?)));
    // An id may have a slash in it, so a path can fit a longer route and a shorter one. Only reading is
    // harmless enough to fall back on the shorter.
    let longest = on_path().map(|(route, _)| route.path).max_by_key(|path| path.len());
    let fits = |route: &ApiRoute| route.method == method && (method == "GET" || Some(route.path) == longest);
    if let Some((route, parameter)) = on_path().find(|(route, _)| fits(route)) {
        return Ok((route, percent_decode_str(parameter).decode_utf8_lossy().into_owned()));
    }
    let methods = on_path().filter(|(route, _)| Some(route.path) == longest).map(|(route, _)| route.method);
    match methods.collect::<Vec<_>>().join(", ") {
        allowed if allowed.is_empty() => {
            Err(Problem::not_found("There is no such endpoint. /openapi.json lists them"))
        }
        allowed => Err(Problem::wrong_method(&allowed)),
    }
}
