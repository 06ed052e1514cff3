//! How each host and each named destination is doing, in figures and in words.

use std::cmp::Reverse;
use std::collections::{BTreeMap, HashMap};

use schemars::JsonSchema;
use serde::{Serialize, Serializer};

use super::response::Problem;
use super::state::{ApiState, ServiceRequest};
use super::status::MAX_LISTED;
use crate::core::breaker::BreakerState;
use crate::core::destination::HostPattern;
use crate::core::filter::JobFilter;
use crate::core::scheduler::{LaneState, NamedState, UrlCondition, UrlState};
use crate::core::time::Time;
use crate::core::url::Origin;
use crate::observe::history::WaitReason;
use crate::observe::metrics::{DestinationMetrics, Metrics};

/// A destination's state in one word, from the best to the worst.
#[derive(Clone, Copy, Default, PartialEq, Eq, PartialOrd, Ord, Serialize, JsonSchema)]
#[serde(rename_all = "snake_case")]
enum HealthLevel {
    /// This copy has sent it nothing yet.
    #[default]
    Idle,
    Healthy,
    Paused,
    /// A tenth of its attempts fail, or it is throttled, or one of its URLs is in trouble.
    Degraded,
    /// Half of its attempts fail, or it is backed off, or it hangs.
    Failing,
}

/// One destination's health, lane and recent attempts.
#[derive(Default, Serialize, JsonSchema)]
#[schemars(rename = "Destination")]
pub struct DestinationStatus {
    /// A named destination's name, or else `host:port`.
    name: String,
    pub origin: String,
    /// As the history shows it.
    host: String,
    health: HealthLevel,
    /// The same in a sentence.
    summary: String,
    #[schemars(extend("enum" = ["closed", "open", "probing"]))]
    pub breaker: &'static str,
    /// The pause that covers it.
    paused_by: Option<String>,
    in_flight: usize,
    queued: usize,
    /// The jobs that are queued, or that this copy has set aside or made to wait after a failure.
    pub backlog: usize,
    /// Null if it is paused, or has no backlog.
    #[schemars(with = "Option<String>")]
    #[serde(serialize_with = "time_text")]
    pub next_attempt_at: Option<Time>,
    troubled_urls: usize,
    /// The ten of them with the largest backlogs.
    urls: Vec<UrlStatus>,
    attempts: u64,
    failures: u64,
    /// Both are of recent attempts, with a half-life of a minute.
    error_rate: f64,
    latency_ms: f64,
    last_error: Option<String>,
    last_error_at: Option<String>,
}

/// One destination's status, and why its jobs wait.
#[derive(Serialize, JsonSchema)]
pub struct DestinationHealth {
    #[serde(flatten)]
    status: DestinationStatus,
    is_named: bool,
    /// Its waiting jobs in the history, counted by their reason. Null if the history is off or down.
    #[schemars(with = "Option<BTreeMap<String, i64>>")]
    waiting: Option<BTreeMap<WaitReason, i64>>,
}

/// A URL that is in trouble.
#[derive(Serialize, JsonSchema)]
#[schemars(rename = "TroubledUrl")]
struct UrlStatus {
    /// Without its query, and with any secret masked.
    url: String,
    /// Its name, if it is a named destination.
    destination: Option<String>,
    #[schemars(extend("enum" = ["failing", "throttled", "hanging", "paused"]))]
    state: &'static str,
    /// Its jobs that are queued or set aside.
    backlog: usize,
    next_attempt_at: Option<String>,
}

fn time_text<S: Serializer>(time: &Option<Time>, serializer: S) -> Result<S::Ok, S::Error> {
    time.map(Time::precise).serialize(serializer)
}

impl UrlStatus {
    fn new(state: &UrlState) -> Self {
        Self {
            url: state.url.to_string(),
            destination: state.name.as_deref().map(str::to_owned),
            state: state.condition.name(),
            backlog: state.backlog,
            next_attempt_at: state.next_attempt.map(Time::precise),
        }
    }
}

impl DestinationStatus {
    fn new(
        name: String,
        origin: Option<&Origin>,
        seen: Option<&DestinationMetrics>,
        paused: &[HostPattern],
    ) -> Self {
        let (at, last_error) = seen.and_then(|seen| seen.last_error.clone()).unzip();
        let pause = paused.iter().find(|pattern| origin.is_some_and(|origin| pattern.matches(origin)));
        Self {
            name,
            origin: origin.map(Origin::to_string).unwrap_or_default(),
            host: origin.map(Origin::authority).unwrap_or_default(),
            breaker: BreakerState::Closed.name(),
            paused_by: pause.map(ToString::to_string),
            attempts: seen.map_or(0, |seen| seen.attempts),
            failures: seen.map_or(0, |seen| seen.failures),
            error_rate: seen.map_or(0.0, DestinationMetrics::error_rate),
            latency_ms: seen.map_or(0.0, DestinationMetrics::latency_ms),
            last_error,
            last_error_at: at.map(|at| at.to_string()),
            ..Self::default()
        }
    }

    /// Whether its breaker is anything but closed.
    pub fn is_broken(&self) -> bool {
        self.breaker != BreakerState::Closed.name()
    }

    /// `condition` is that of all its jobs, if they share one.
    fn judge(mut self, condition: Option<UrlCondition>, pause_reason: Option<&str>) -> Self {
        let failing = format!("{:.0}% of its recent attempts have failed.", 100.0 * self.error_rate);
        (self.health, self.summary) = match (pause_reason, &self.paused_by, condition) {
            (Some(reason), ..) => (HealthLevel::Paused, format!("Nothing is sent until it is resumed: {reason}.")),
            (_, Some(pause), _) => (HealthLevel::Paused, format!("Nothing is sent until {pause} is resumed.")),
            _ if self.is_broken() || condition == Some(UrlCondition::Failing) => {
                (HealthLevel::Failing, "Its breaker is open after many failures. One job is tried now and then, and the rest follow once that works.".into())
            }
            (.., Some(UrlCondition::Hanging)) => (HealthLevel::Failing, "Its requests get no answer.".into()),
            (.., Some(UrlCondition::Throttled)) => (HealthLevel::Degraded, "It has asked for a pause with Retry-After.".into()),
            _ if self.error_rate >= 0.5 => (HealthLevel::Failing, failing),
            _ if self.error_rate >= 0.1 => (HealthLevel::Degraded, failing),
            _ if self.troubled_urls > 0 => (HealthLevel::Degraded, "Some of its URLs are in trouble. The others work.".into()),
            _ if self.attempts == 0 => (HealthLevel::Idle, "No attempt has ended since Harepost started.".into()),
            _ if self.queued > self.in_flight.max(10) => (HealthLevel::Healthy, "It works, and jobs wait for its Rate or Concurrency.".into()),
            _ => (HealthLevel::Healthy, "It takes its jobs.".into()),
        };
        self
    }
}

pub fn hosts(state: &ApiState, metrics: &Metrics, lanes: &[LaneState]) -> Vec<DestinationStatus> {
    let paused = state.control.paused_hosts();
    let mut all: HashMap<&Origin, _> = metrics.destinations.keys().map(|origin| (&**origin, None)).collect();
    all.extend(lanes.iter().map(|lane| (&*lane.origin, Some(lane))));
    let show = |(origin, lane): (&Origin, Option<&LaneState>)| {
        let name = crate::core::order::host_name(origin);
        let mut shown = DestinationStatus::new(name, Some(origin), metrics.destinations.get(origin), &paused);
        let Some(lane) = lane else { return shown.judge(None, None) };
        (shown.breaker, shown.in_flight, shown.queued) = (lane.breaker.name(), lane.in_flight, lane.queued);
        (shown.backlog, shown.next_attempt_at) = (lane.backlog, lane.next_attempt);
        (shown.troubled_urls, shown.urls) =
            (lane.troubled_urls, lane.urls.iter().map(UrlStatus::new).collect());
        let only =
            lane.urls.first().filter(|url| url.backlog >= lane.backlog && shown.failures == shown.attempts);
        shown.judge(only.map(|url| url.condition), None)
    };
    all.into_iter().map(show).collect()
}

/// One named destination, or else those that have had jobs or are paused, and some of the rest.
pub fn named(
    state: &ApiState,
    metrics: &Metrics,
    lanes: &[LaneState],
    only: Option<&str>,
) -> Vec<DestinationStatus> {
    let (entries, paused) = (state.control.destinations(), state.control.paused_hosts());
    let busy = lanes.iter().flat_map(|lane| &lane.named).map(|own| (&*own.name, own));
    let busy: HashMap<&str, &NamedState> = busy.collect();
    let host_lanes: HashMap<_, _> = lanes.iter().map(|lane| (&*lane.origin, lane)).collect();
    let listed = entries.iter().enumerate().filter(|(index, (name, entry))| match only {
        Some(only) => only == &***name,
        None => {
            *index < MAX_LISTED
                || entry.pause.is_some()
                || busy.contains_key(&***name)
                || metrics.named.contains_key(*name)
        }
    });
    let shown = listed.map(|(_, (name, entry))| {
        let (origin, own) = (entry.named.as_ref().ok().map(|named| &*named.url.origin), busy.get(&**name));
        let mut shown = DestinationStatus::new(name.to_string(), origin, metrics.named.get(name), &paused);
        if let Some(own) = own {
            let host = origin.and_then(|origin| host_lanes.get(origin)).map(|lane| lane.breaker);
            shown.breaker = host.filter(|&host| host != BreakerState::Closed).unwrap_or(own.breaker).name();
            (shown.in_flight, shown.queued) = (own.in_flight, own.queued);
            (shown.backlog, shown.next_attempt_at) = (own.backlog, own.next_attempt);
        }
        shown.paused_by = entry.pause.as_ref().map(|_| name.to_string()).or(shown.paused_by);
        match &entry.named {
            Ok(_) => shown.judge(own.and_then(|own| own.condition), entry.pause.as_deref()),
            Err(error) => DestinationStatus { health: HealthLevel::Failing, summary: error.clone(), ..shown },
        }
    });
    shown.collect()
}

pub fn most_in_need(mut all: Vec<DestinationStatus>) -> Vec<DestinationStatus> {
    let need = |shown: &DestinationStatus| {
        Reverse((shown.is_broken() || shown.troubled_urls > 0, shown.health, shown.backlog, shown.attempts))
    };
    all.sort_unstable_by(|a, b| (need(a), &a.name).cmp(&(need(b), &b.name)));
    all.truncate(MAX_LISTED);
    all
}

/// Of a named destination, or of the worst host that a pattern matches.
pub async fn get(state: &ApiState, name: String) -> Result<DestinationHealth, Problem> {
    let (lanes, is_named) =
        (state.ask(ServiceRequest::Lanes).await?, state.control.destinations().contains_key(&*name));
    let host = (!is_named).then(|| HostPattern::parse(&name)).transpose();
    let host = host.map_err(|_| Problem::not_found("This is neither a named destination nor a host"))?;
    let filter =
        JobFilter { destination: is_named.then(|| name.clone()), host: host.clone(), ..JobFilter::default() };
    let waiting = state.observers.history.count_waiting(filter).await.ok();
    let metrics = state
        .observers
        .metrics
        .metrics()
        .ok_or_else(|| Problem::unavailable("The API is being switched off"))?;
    let mut found =
        if is_named { named(state, &metrics, &lanes, Some(&name)) } else { hosts(state, &metrics, &lanes) };
    let origin_of = |text: &str| crate::core::url::Url::parse(text).ok().map(|url| url.origin);
    found.retain(|shown| {
        host.as_ref().is_none_or(|host| origin_of(&shown.origin).is_some_and(|origin| host.matches(&origin)))
    });
    let status = most_in_need(found).into_iter().next().unwrap_or_else(|| {
        let origin = origin_of(&format!("https://{name}"));
        DestinationStatus::new(name, origin.as_deref(), None, &state.control.paused_hosts()).judge(None, None)
    });
    Ok(DestinationHealth { status, is_named, waiting })
}
