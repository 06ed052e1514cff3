//! Every route. Requests are matched and checked against this table, and `/openapi.json` is made from it.

use percent_encoding::percent_decode_str;
use schemars::{JsonSchema, Schema, SchemaGenerator};

use super::reply::Problem;
use super::{dead, history, jobs, status, steer};
use crate::observe::history::JobRecord;
use crate::observe::trace::TraceEvent;

#[derive(Clone, Copy, PartialEq)]
pub enum Op {
    PostJobs,
    PostEvent,
    ListJobs,
    GetJob,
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
    GetTrace,
    PutTrace,
    Health,
    Ready,
    Metrics,
    OpenApi,
    Page,
    Script,
    Style,
}

pub type Shape = fn(&mut SchemaGenerator) -> Schema;

pub struct Route {
    pub op: Op,
    pub method: &'static str,
    /// Its last segment may be a parameter.
    pub path: &'static str,
    pub summary: &'static str,
    /// Names and meanings.
    pub query: &'static [(&'static str, &'static str)],
    pub body: Option<Shape>,
    /// The status, type and shape of a success.
    pub answer: (u16, &'static str, Shape),
}

const HOST: (&str, &str) = ("host", "A host, host:port or glob");
const SINCE: (&str, &str) = ("since", "A duration before now, or an RFC 3339 time");
const SOURCE: (&str, &str) = ("source", "A source's name; the main queue is `main`");
const ID: (&str, &str) = ("id", "A message id");
const OUTCOME: (&str, &str) = ("outcome", "An outcome");
const REASON: (&str, &str) = ("reason", "An outcome");
const LIMIT: (&str, &str) = ("limit", "From 1 to 500; default 50");
const CURSOR: (&str, &str) = ("cursor", "`next` from the page before");

const fn route<T: JsonSchema>(
    op: Op,
    method: &'static str,
    path: &'static str,
    summary: &'static str,
) -> Route {
    Route {
        op,
        method,
        path,
        summary,
        query: &[],
        body: None,
        answer: (200, "application/json", SchemaGenerator::subschema_for::<T>),
    }
}

impl Route {
    const fn with_query(self, query: &'static [(&'static str, &'static str)]) -> Self {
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
            Some((start, _)) => path.strip_prefix(start).filter(|rest| !rest.is_empty()),
            None => (path == self.path).then_some(""),
        }
    }
}

#[rustfmt::skip]
pub const ROUTES: [Route; 25] = [
    route::<jobs::Ids>(Op::PostJobs, "POST", "/api/v1/jobs", "Store one job, or a list")
        .with_body::<jobs::Envelopes>().answering(202, "application/json"),
    route::<jobs::Ids>(Op::PostEvent, "POST", "/api/v1/messages", "Store an event for each of the hub's subscribers")
        .with_body::<jobs::Event>(),
    route::<history::Jobs>(Op::ListJobs, "GET", "/api/v1/jobs", "Jobs in the history, the last changed first")
        .with_query(&[
            ("host", "As a job shows it: with its port, unless that is the usual one"), SOURCE, OUTCOME,
            ("state", "An outcome, `waiting` or `sending`"), SINCE, ("until", SINCE.1), LIMIT, CURSOR,
        ]),
    route::<JobRecord>(Op::GetJob, "GET", "/api/v1/jobs/{id}", "A job's state and attempts"),
    route::<dead::Page>(Op::ListDead, "GET", "/api/v1/dead", "Dead letters")
        .with_query(&[ID, HOST, REASON, SINCE, ("all", "Has no effect"), ("full", "`true` adds each request"), LIMIT, CURSOR]),
    route::<dead::Done>(Op::ReplayDead, "POST", "/api/v1/dead/replay", "Send dead letters again")
        .with_query(&[ID, HOST, REASON, SINCE, ("all", "`true` for every one")]).with_body::<dead::Wanted>(),
    route::<dead::Done>(Op::PurgeDead, "DELETE", "/api/v1/dead", "Delete dead letters")
        .with_query(&[ID, HOST, REASON, SINCE, ("all", "`true` for every one")]).with_body::<dead::Wanted>(),
    route::<status::Status>(Op::Status, "GET", "/api/v1/status", "This copy's figures"),
    route::<TraceEvent>(Op::Events, "GET", "/api/v1/events", "Live events")
        .with_query(&[ID, HOST, SOURCE, OUTCOME, ("event", "`accept`, `attempt` or `done`")]).answering(200, "text/event-stream"),
    route::<String>(Op::Chart, "GET", "/api/v1/charts/{name}", "The last five minutes of `throughput` or `latency`")
        .with_query(&[("width", "In pixels, from 200 to 2000")]).answering(200, "image/svg+xml"),
    route::<steer::Sources>(Op::ListSources, "GET", "/api/v1/sources", "Every source"),
    route::<status::Source>(Op::GetSource, "GET", "/api/v1/sources/{name}", "One source"),
    route::<status::Source>(Op::PutSource, "PUT", "/api/v1/sources/{name}", "Add or change a source: the keys of [Source]")
        .with_body::<steer::Keys>(),
    route::<steer::Sources>(Op::DeleteSource, "DELETE", "/api/v1/sources/{name}", "Remove a source that was added here"),
    route::<steer::Paused>(Op::Pause, "PUT", "/api/v1/paused/{host}", "Pause a host, host:port or glob"),
    route::<steer::Paused>(Op::Resume, "DELETE", "/api/v1/paused/{host}", "Resume it"),
    route::<steer::Tracing>(Op::GetTrace, "GET", "/api/v1/trace", "Whether the trace is on"),
    route::<steer::Tracing>(Op::PutTrace, "PUT", "/api/v1/trace", "Switch the trace").with_body::<steer::Tracing>(),
    route::<status::Probe>(Op::Health, "GET", "/healthz", "Whether the process answers"),
    route::<status::Probe>(Op::Ready, "GET", "/readyz", "Whether the store works"),
    route::<String>(Op::Metrics, "GET", "/metrics", "Prometheus metrics").answering(200, "text/plain; version=0.0.4"),
    route::<steer::Keys>(Op::OpenApi, "GET", "/openapi.json", "This description"),
    route::<String>(Op::Page, "GET", "/", "The dashboard").answering(200, "text/html; charset=utf-8"),
    route::<String>(Op::Script, "GET", "/dashboard.js", "Its script").answering(200, "text/javascript; charset=utf-8"),
    route::<String>(Op::Style, "GET", "/dashboard.css", "Its style").answering(200, "text/css; charset=utf-8"),
];

/// The route, and the parameter in its path.
pub fn find(method: &str, path: &str) -> Result<(&'static Route, String), Problem> {
    let method = if method == "HEAD" { "GET" } else { method };
    let on_path = || ROUTES.iter().filter_map(|route| Some((route, route.parameter(path)?)));
    if let Some((route, parameter)) = on_path().find(|(route, _)| route.method == method) {
        return Ok((route, percent_decode_str(parameter).decode_utf8_lossy().into_owned()));
    }
    match on_path().map(|(route, _)| route.method).collect::<Vec<_>>().join(", ") {
        allowed if allowed.is_empty() => {
            Err(Problem::not_found("There is no such route. /openapi.json lists them"))
        }
        allowed => Err(Problem::wrong_method(&allowed)),
    }
}
