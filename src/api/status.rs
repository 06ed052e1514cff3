//! This copy's figures in one object.

use std::collections::{BTreeMap, HashMap};
use std::sync::atomic::Ordering::Relaxed;

use schemars::JsonSchema;
use serde::Serialize;

use super::console::{Console, Request, SourceView, View};
use super::reply::Problem;
use crate::clock;
use crate::core::job::Reason;
use crate::core::message::MAIN_NAME;
use crate::core::scheduler::LaneState;
use crate::core::url::Origin;
use crate::observe::stats::{Figures, SourceFigures};
use crate::store::{Counts, Settings};

const MAX_LISTED: usize = 100;
/// The seconds that a rate is taken over.
const RATE_SPAN: u64 = 10;

#[derive(Serialize, JsonSchema)]
pub struct Probe {
    pub status: &'static str,
}

#[derive(Serialize, JsonSchema)]
pub struct Status {
    version: &'static str,
    pub uptime_seconds: u64,
    /// Whether the store works.
    pub ready: bool,
    /// `rabbitmq` or `embedded`.
    store: &'static str,
    /// For all copies together. Null if the store does not answer.
    pub jobs: Option<Counts>,
    /// Taken up by this copy, and standing in a lane.
    pub queued: usize,
    pub in_flight: usize,
    /// Over the last ten seconds.
    delivered_per_second: f64,
    failed_per_second: f64,
    pub breakers_open: usize,
    pub paused: Vec<String>,
    pub trace: bool,
    /// `off`, `on` or `down`.
    pub history: &'static str,
    pub history_skipped: u64,
    pub sources: Vec<Source>,
    /// The hundred that most need a look.
    pub destinations: Vec<Destination>,
    /// The hundred that have been under way the longest.
    requests: Vec<UnderWay>,
    hub: Vec<Service>,
}

#[derive(Serialize, JsonSchema)]
pub struct Source {
    pub name: String,
    protocol: &'static str,
    /// `listening`, `connecting`, `connected`, `down` or `finished`.
    pub state: &'static str,
    error: Option<String>,
    listen: Option<String>,
    pub connections: usize,
    /// Of a source that was added through the API, with secrets masked.
    settings: Option<String>,
    pub accepted: u64,
    pub outcomes: BTreeMap<&'static str, u64>,
}

#[derive(Default, Serialize, JsonSchema)]
pub struct Destination {
    pub origin: String,
    /// As the history shows it.
    host: String,
    /// `closed`, `open` or `probing`.
    pub breaker: &'static str,
    /// The pause that covers it.
    paused_by: Option<String>,
    in_flight: usize,
    queued: usize,
    attempts: u64,
    failures: u64,
    /// Both are of recent attempts, with a half-life of a minute.
    error_rate: f64,
    latency_ms: f64,
    last_error: Option<String>,
    last_error_at: Option<String>,
}

#[derive(Serialize, JsonSchema)]
struct UnderWay {
    message_id: String,
    origin: String,
    elapsed_ms: u64,
}

#[derive(Serialize, JsonSchema)]
struct Service {
    name: String,
    publishes: Vec<String>,
    subscribes: Vec<String>,
}

pub async fn gather(console: &Console) -> Result<Status, Problem> {
    let (view, lanes) = (console.view(), console.ask(Request::Lanes).await?);
    let (queued, in_flight) = lanes
        .iter()
        .fold((0, 0), |(queued, in_flight), lane| (queued + lane.queued, in_flight + lane.in_flight));
    let ready = console.door.readiness().is_ok();
    let is_rabbit = matches!(view.census.settings, Settings::Rabbit(_));
    let jobs = if ready || !is_rabbit { view.census.counts((queued + in_flight) as u64).await } else { None };

    let (now, history) = (clock::now().tick, &console.watchers.history);
    let figures = console
        .watchers
        .stats
        .figures()
        .ok_or_else(|| Problem::unavailable("The API is being switched off"))?;
    let recent =
        || figures.seconds.iter().filter(|second| (1..=RATE_SPAN).contains(&(now / 1000 - second.number)));
    let mut requests: Vec<_> = figures.in_flight.values().collect();
    requests.sort_unstable_by_key(|(.., began)| began);
    let services = view.hub.iter().flat_map(|hub| &hub.services);
    Ok(Status {
        version: env!("CARGO_PKG_VERSION"),
        uptime_seconds: now / 1000,
        ready,
        store: if is_rabbit { "rabbitmq" } else { "embedded" },
        jobs,
        queued,
        in_flight,
        delivered_per_second: recent().map(|second| f64::from(second.delivered)).sum::<f64>().abs()
            / RATE_SPAN as f64,
        failed_per_second: recent().map(|second| f64::from(second.failed)).sum::<f64>().abs()
            / RATE_SPAN as f64,
        breakers_open: lanes.iter().filter(|lane| lane.breaker != "closed").count(),
        paused: view.paused.iter().map(ToString::to_string).collect(),
        trace: console.is_tracing.get(),
        history: if !history.is_on() {
            "off"
        } else if history.health.is_down.load(Relaxed) {
            "down"
        } else {
            "on"
        },
        history_skipped: history.health.skipped.load(Relaxed),
        sources: sources(console),
        destinations: destinations(&figures, &lanes, &view),
        requests: requests
            .into_iter()
            .take(MAX_LISTED)
            .map(|(id, origin, began)| UnderWay {
                message_id: id.clone(),
                origin: origin.to_string(),
                elapsed_ms: now - began,
            })
            .collect(),
        hub: services
            .map(|service| Service {
                name: service.name.clone(),
                publishes: service.publishes.clone(),
                subscribes: service.subscribes.clone(),
            })
            .collect(),
    })
}

/// The main queue, those that run, and those that are known only from their jobs.
pub fn sources(console: &Console) -> Vec<Source> {
    let mut counted =
        console.watchers.stats.figures().map(|figures| figures.sources.clone()).unwrap_or_default();
    let view = console.view();
    let main = Source {
        protocol: if matches!(view.census.settings, Settings::Rabbit(_)) { "amqp091" } else { "command" },
        state: if console.door.readiness().is_ok() { "connected" } else { "down" },
        ..Source::new(MAIN_NAME.into(), counted.remove(MAIN_NAME))
    };
    let running = view.sources.iter().map(|SourceView { name, protocol, listen, gate, settings }| {
        let (state, error) = gate
            .as_ref()
            .map_or_else(|cause| ("down", Some(cause.clone())), |gate| gate.state.borrow().clone());
        let connections = gate.as_ref().map_or(0, |gate| gate.connections.get());
        Source {
            protocol,
            state,
            error,
            listen: listen.clone(),
            connections,
            settings: settings.clone(),
            ..Source::new(name.clone(), counted.remove(name))
        }
    });
    let mut sources: Vec<_> = [main].into_iter().chain(running).collect();
    sources.extend(counted.into_iter().map(|(name, figures)| Source::new(name, Some(figures))));
    sources
}

impl Source {
    fn new(name: String, figures: Option<SourceFigures>) -> Self {
        let SourceFigures { accepted, delivered, dead } = figures.unwrap_or_default();
        let outcomes =
            Reason::ALL.map(Reason::name).into_iter().zip(dead).chain([("delivered", delivered)]).collect();
        Self {
            name,
            protocol: "",
            state: "finished",
            error: None,
            listen: None,
            connections: 0,
            settings: None,
            accepted,
            outcomes,
        }
    }

    /// Whether it is more than a name in some jobs.
    pub fn exists(&self) -> bool {
        !self.protocol.is_empty() || self.settings.is_some()
    }
}

fn destinations(figures: &Figures, lanes: &[LaneState], view: &View) -> Vec<Destination> {
    let mut all = HashMap::<&Origin, Destination>::new();
    for (origin, seen) in &figures.destinations {
        let (at, last_error) = seen.last_error.clone().unzip();
        let (error_rate, latency_ms, last_error_at) =
            (seen.error_rate(), seen.latency_ms(), at.map(|at| at.to_string()));
        let (attempts, failures) = (seen.attempts, seen.failures);
        all.insert(
            origin,
            Destination {
                breaker: "closed",
                attempts,
                failures,
                error_rate,
                latency_ms,
                last_error,
                last_error_at,
                ..Default::default()
            },
        );
    }
    for lane in lanes {
        let shown = all.entry(&lane.origin).or_default();
        (shown.breaker, shown.in_flight, shown.queued) = (lane.breaker, lane.in_flight, lane.queued);
    }
    let mut all: Vec<_> = all.into_iter().collect();
    let need = |shown: &Destination| {
        (shown.breaker != "closed", (shown.error_rate * 10.0).round() as u8, shown.queued > 0, shown.attempts)
    };
    all.sort_unstable_by_key(|(origin, shown)| (std::cmp::Reverse(need(shown)), origin.port));
    let named = all.into_iter().take(MAX_LISTED).map(|(origin, shown)| Destination {
        origin: origin.to_string(),
        host: origin.authority(),
        paused_by: view.paused.iter().find(|pattern| pattern.matches(origin)).map(ToString::to_string),
        ..shown
    });
    named.collect()
}
