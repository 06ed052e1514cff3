//! This copy's figures in one object.

use std::collections::BTreeMap;
use std::sync::atomic::Ordering::Relaxed;

use schemars::JsonSchema;
use serde::{Serialize, Serializer};

use super::health::{self, DestinationStatus};
use super::keys::{self, OrderingKeys};
use super::response::Problem;
use super::retry::{self, RunningRetry};
use super::state::{ApiState, ServiceRequest, SourceView};
use crate::clock;
use crate::core::breaker::BreakerState;
use crate::core::job::Reason;
use crate::core::message::MAIN_NAME;
use crate::core::order::OrderRules;
use crate::ingress::source::SourceState;
use crate::observe::metrics::SourceMetrics;
use crate::store::{Depths, Settings};
use crate::warnings::{self, Skip, Warning};

pub const MAX_LISTED: usize = 100;
/// The seconds that a rate is taken over.
const RATE_SPAN: u64 = 10;

/// The answer to a health or readiness probe.
#[derive(Serialize, JsonSchema)]
#[schemars(rename = "Probe")]
pub struct ProbeStatus {
    pub status: &'static str,
}

/// This copy's state and figures.
#[derive(Serialize, JsonSchema)]
pub struct Status {
    version: &'static str,
    pub uptime_seconds: u64,
    /// Whether the store works.
    pub ready: bool,
    /// What puts jobs at risk or holds them up just now.
    pub warnings: Vec<Warning>,
    /// What this copy has left out, by kind.
    pub skipped: BTreeMap<&'static str, u64>,
    #[schemars(extend("enum" = ["rabbitmq", "embedded"]))]
    store: &'static str,
    /// For all copies together. Null if the store does not answer.
    pub jobs: Option<Depths>,
    /// Taken up by this copy, and standing in a lane.
    pub queued: usize,
    pub in_flight: usize,
    /// Over the last ten seconds.
    delivered_per_second: f64,
    failed_per_second: f64,
    pub breakers_open: usize,
    /// URLs that are backed off, throttled or hanging.
    pub troubled_urls: usize,
    pub paused: Vec<String>,
    pub named_destinations: usize,
    /// The ids that have been cancelled in the last 45 days.
    pub cancellations: usize,
    /// The copies that share their state. Null without `SharedSecret`.
    pub copies: Option<u32>,
    /// Null while no ordering key has a job.
    pub ordering: Option<OrderingKeys>,
    /// The retry that is under way through this copy's API.
    retry: Option<RunningRetry>,
    pub trace: bool,
    #[schemars(extend("enum" = ["off", "on", "down"]))]
    pub history: &'static str,
    pub history_skipped: u64,
    pub sources: Vec<SourceStatus>,
    /// The hundred that most need a look.
    pub destinations: Vec<DestinationStatus>,
    /// The same of the named destinations.
    named: Vec<DestinationStatus>,
    /// The hundred that have been under way the longest.
    requests: Vec<InFlightRequest>,
    hub: Vec<HubServiceStatus>,
}

/// One source's state, and what became of its jobs.
#[derive(Serialize, JsonSchema)]
#[schemars(rename = "Source")]
pub struct SourceStatus {
    pub name: String,
    protocol: &'static str,
    #[schemars(extend("enum" = ["listening", "connecting", "connected", "down", "finished"]))]
    #[schemars(with = "&str")]
    #[serde(serialize_with = "state_name")]
    pub state: SourceState,
    error: Option<String>,
    listen: Option<String>,
    pub connections: usize,
    /// Of a source that was added through the API, with secrets masked.
    settings: Option<String>,
    pub accepted: u64,
    pub outcomes: BTreeMap<&'static str, u64>,
}

/// An attempt that is under way.
#[derive(Serialize, JsonSchema)]
#[schemars(rename = "UnderWay")]
struct InFlightRequest {
    message_id: String,
    origin: String,
    elapsed_ms: u64,
}

/// One service of the hub's manifest.
#[derive(Serialize, JsonSchema)]
#[schemars(rename = "Service")]
struct HubServiceStatus {
    name: String,
    publishes: Vec<String>,
    subscribes: Vec<String>,
}

pub async fn gather(state: &ApiState) -> Result<Status, Problem> {
    let (view, lanes) = (state.view(), state.ask(ServiceRequest::Lanes).await?);
    let (queued, in_flight) = lanes
        .iter()
        .fold((0, 0), |(queued, in_flight), lane| (queued + lane.queued, in_flight + lane.in_flight));
    let ready = state.control.readiness().is_ok();
    let is_rabbit = matches!(view.depths.settings, Settings::Rabbit(_));
    let jobs = if state.store_writer.is_connected() {
        view.depths
            .counts((queued + in_flight + lanes.iter().map(|lane| lane.batched).sum::<usize>()) as u64)
            .await
    } else {
        None
    };
    let ordering = if state.control.is_used() { keys::summary(state).await } else { None };

    let (now, history) = (clock::now().tick, &state.observers.history);
    let metrics = state
        .observers
        .metrics
        .metrics()
        .ok_or_else(|| Problem::unavailable("The API is being switched off"))?;
    let recent =
        || metrics.seconds.iter().filter(|second| (1..=RATE_SPAN).contains(&(now / 1000 - second.number)));
    let mut requests: Vec<_> = metrics.in_flight.values().collect();
    requests.sort_unstable_by_key(|(.., began)| began);
    let services = view.hub.iter().flat_map(|hub| &hub.services);
    Ok(Status {
        version: env!("CARGO_PKG_VERSION"),
        uptime_seconds: now / 1000,
        ready,
        warnings: warnings::standing(),
        skipped: Skip::ALL.iter().map(|skip| (skip.name(), skip.total())).collect(),
        store: if is_rabbit { "rabbitmq" } else { "embedded" },
        jobs,
        queued,
        in_flight,
        // An empty sum of floats is -0.0, which `abs` keeps out of the JSON.
        delivered_per_second: recent().map(|second| f64::from(second.delivered)).sum::<f64>().abs()
            / RATE_SPAN as f64,
        failed_per_second: recent().map(|second| f64::from(second.failed)).sum::<f64>().abs()
            / RATE_SPAN as f64,
        breakers_open: lanes.iter().filter(|lane| lane.breaker != BreakerState::Closed).count(),
        troubled_urls: lanes.iter().map(|lane| lane.troubled_urls).sum(),
        paused: state.control.all_paused(),
        named_destinations: state.control.destinations().len(),
        cancellations: state.control.cancellations(),
        copies: state.control.is_shared().then(|| state.control.copies()),
        ordering,
        retry: retry::running(state),
        trace: state.is_tracing.get(),
        history: if !history.is_on() {
            "off"
        } else if history.health.is_down.load(Relaxed) {
            "down"
        } else {
            "on"
        },
        history_skipped: history.health.skipped.load(Relaxed),
        sources: sources(state),
        destinations: health::most_in_need(health::hosts(state, &metrics, &lanes)),
        named: health::most_in_need(health::named(state, &metrics, &lanes, None)),
        requests: requests
            .into_iter()
            .take(MAX_LISTED)
            .map(|(id, origin, began)| InFlightRequest {
                message_id: id.clone(),
                origin: origin.to_string(),
                elapsed_ms: now - began,
            })
            .collect(),
        hub: services
            .map(|service| HubServiceStatus {
                name: service.name.clone(),
                publishes: service.publishes.clone(),
                subscribes: service.subscribes.clone(),
            })
            .collect(),
    })
}

/// The main queue, those that run, and those that are known only from their jobs.
pub fn sources(state: &ApiState) -> Vec<SourceStatus> {
    let mut counted =
        state.observers.metrics.metrics().map(|metrics| metrics.sources.clone()).unwrap_or_default();
    let view = state.view();
    let main = SourceStatus {
        protocol: if matches!(view.depths.settings, Settings::Rabbit(_)) { "amqp091" } else { "command" },
        state: if state.store_writer.is_connected() { SourceState::Connected } else { SourceState::Down },
        ..SourceStatus::new(MAIN_NAME.into(), counted.remove(MAIN_NAME))
    };
    let running = view.sources.iter().map(|SourceView { name, protocol, listen, handle, settings }| {
        let (state, error) = handle.as_ref().map_or_else(
            |cause| (SourceState::Down, Some(cause.clone())),
            |handle| handle.state.borrow().clone(),
        );
        let connections = handle.as_ref().map_or(0, |handle| handle.connections.get());
        SourceStatus {
            protocol,
            state,
            error,
            listen: listen.clone(),
            connections,
            settings: settings.clone(),
            ..SourceStatus::new(name.clone(), counted.remove(name))
        }
    });
    let mut sources: Vec<_> = [main].into_iter().chain(running).collect();
    sources.extend(counted.into_iter().map(|(name, metrics)| SourceStatus::new(name, Some(metrics))));
    sources
}

fn state_name<S: Serializer>(state: &SourceState, serializer: S) -> Result<S::Ok, S::Error> {
    serializer.serialize_str(state.name())
}

impl SourceStatus {
    fn new(name: String, metrics: Option<SourceMetrics>) -> Self {
        let SourceMetrics { accepted, delivered, cancelled, superseded, dead } = metrics.unwrap_or_default();
        let withdrawn = [("cancelled", cancelled), ("superseded", superseded)];
        let ended = [("delivered", delivered)]
            .into_iter()
            .chain(withdrawn.into_iter().filter(|&(_, count)| count > 0));
        let outcomes = Reason::ALL.map(Reason::name).into_iter().zip(dead).chain(ended).collect();
        Self {
            name,
            protocol: "",
            state: SourceState::Finished,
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
