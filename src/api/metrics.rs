//! The status in Prometheus's text format. No label takes more than a few hundred values.

use std::fmt::{Display, Write};

use super::ApiState;
use super::status::Status;
use crate::clock;
use crate::ingress::source::SourceState;
use crate::observe::metrics::{BUCKETS, CLASSES, Histogram};
use crate::warnings::WarningKind;

/// The text of `/metrics` while it is written.
#[derive(Default)]
struct Exposition {
    text: String,
    family: String,
}

pub fn write(state: &ApiState, status: &Status) -> String {
    let mut page = Exposition::default();
    page.family("build_info", "gauge", "Always 1.").sample("", &[("version", env!("CARGO_PKG_VERSION"))], 1);
    page.family("jobs_accepted_total", "counter", "Jobs seen for the first time.");
    status.sources.iter().for_each(|source| page.sample("", &[("source", &source.name)], source.accepted));
    page.family("jobs_total", "counter", "Jobs that have ended.");
    for (source, (outcome, count)) in
        status.sources.iter().flat_map(|source| source.outcomes.iter().map(move |entry| (source, entry)))
    {
        page.sample("", &[("source", &source.name), ("outcome", outcome)], count);
    }
    if let Some(metrics) = state.observers.metrics.metrics() {
        page.family("attempts_total", "counter", "Attempts, by the class of their answer.");
        CLASSES
            .iter()
            .zip(metrics.attempts)
            .for_each(|(class, count)| page.sample("", &[("class", class)], count));
        for (name, help, count) in [
            ("batches_total", "Requests that carried a batch.", metrics.batches.requests),
            ("batched_jobs_total", "The jobs in those requests.", metrics.batches.jobs),
            ("batches_split_total", "Those that were split after a refusal.", metrics.batches.split),
        ] {
            page.family(name, "counter", help).sample("", &[], count);
        }
        page.family("attempt_duration_seconds", "histogram", "How long attempts took.")
            .histogram(&metrics.latency);
        page.family(
            "lateness_seconds",
            "histogram",
            "From when a job was due and seen until its attempt began.",
        )
        .histogram(&metrics.lateness);
    }
    let jobs = status.jobs;
    for (name, help, value) in [
        ("uptime_seconds", "Since this copy started.", Some(status.uptime_seconds)),
        ("store_up", "Whether the store works.", Some(status.ready.into())),
        (
            "jobs_backlog",
            "Jobs in the store that are due and not taken up, for all copies.",
            jobs.map(|jobs| jobs.backlog),
        ),
        (
            "jobs_waiting",
            "Jobs in the store that wait for their time, for all copies.",
            jobs.map(|jobs| jobs.waiting),
        ),
        ("dead_letters", "Dead letters in the store, for all copies.", jobs.map(|jobs| jobs.dead)),
        ("jobs_queued", "Jobs that stand in this copy's lanes.", Some(status.queued as u64)),
        ("attempts_in_flight", "Attempts under way.", Some(status.in_flight as u64)),
        ("breakers_open", "Destinations whose breaker is not closed.", Some(status.breakers_open as u64)),
        (
            "urls_troubled",
            "URLs that are backed off, throttled or hanging.",
            Some(status.troubled_urls as u64),
        ),
        ("pauses", "Hosts, globs and named destinations that are paused.", Some(status.paused.len() as u64)),
        ("named_destinations", "From the config and from the API.", Some(status.named_destinations as u64)),
        ("cancellations", "Ids whose cancellation is remembered.", Some(status.cancellations as u64)),
        ("copies", "Copies that share their state, with SharedSecret.", status.copies.map(Into::into)),
        (
            "ordering_keys",
            "Ordering keys that have a job.",
            Some(status.ordering.as_ref().map_or(0, |found| found.keys as u64)),
        ),
        (
            "jobs_behind_keys",
            "Jobs that wait behind the first of their ordering key.",
            Some(status.ordering.as_ref().map_or(0, |found| found.waiting as u64)),
        ),
        ("trace_enabled", "Whether the trace is on.", Some(status.trace.into())),
        (
            "history_up",
            "Whether history works, if it is on.",
            (status.history != "off").then_some((status.history == "on").into()),
        ),
    ] {
        value.into_iter().for_each(|value| page.family(name, "gauge", help).sample("", &[], value));
    }
    page.family(
        "longest_stall_seconds",
        "gauge",
        "The delivery thread's longest pause in the last minute or two.",
    )
    .sample("", &[], state.observers.stalls.longest().as_secs_f64());
    page.family("warnings", "gauge", "Warnings that stand. /api/v1/status has their texts.");
    for kind in WarningKind::ALL.iter().map(|kind| kind.name()) {
        let count = status.warnings.iter().filter(|warning| warning.kind == kind).count();
        page.sample("", &[("kind", kind)], count);
    }
    page.family("skipped_total", "counter", "What was left out, by kind.");
    status.skipped.iter().for_each(|(kind, count)| page.sample("", &[("kind", kind)], count));
    page.family("breaker_open", "gauge", "1 for each such destination, up to a hundred.");
    let broken = status.destinations.iter().filter(|destination| destination.is_broken());
    broken.for_each(|destination| page.sample("", &[("destination", &destination.origin)], 1));
    let behind = || status.destinations.iter().filter(|destination| destination.backlog > 0);
    page.family("destination_backlog", "gauge", "Jobs that wait for a destination, for up to a hundred.");
    behind().for_each(|destination| {
        page.sample("", &[("destination", &destination.origin)], destination.backlog)
    });
    page.family(
        "destination_next_attempt_seconds",
        "gauge",
        "How long until its next attempt, unless it is paused.",
    );
    for (destination, at) in
        behind().filter_map(|destination| Some((destination, destination.next_attempt_at?)))
    {
        page.sample("", &[("destination", &destination.origin)], at.since(clock::time()).as_secs_f64());
    }
    page.family(
        "source_up",
        "gauge",
        "Whether a source listens or is connected. One that has finished is left out.",
    );
    let running = || status.sources.iter().filter(|source| source.state != SourceState::Finished);
    running().for_each(|source| {
        page.sample(
            "",
            &[("source", &source.name)],
            u8::from([SourceState::Listening, SourceState::Connected].contains(&source.state)),
        )
    });
    page.family("source_connections", "gauge", "A listener's clients.");
    running()
        .filter(|source| source.state == SourceState::Listening)
        .for_each(|source| page.sample("", &[("source", &source.name)], source.connections));
    page.family("history_skipped_total", "counter", "Events that history was down or too slow for.").sample(
        "",
        &[],
        status.history_skipped,
    );
    let skipped = state.observers.trace.skipped.get();
    page.family("trace_skipped_total", "counter", "Events that the trace or a listener was too slow for.")
        .sample("", &[], skipped);
    page.text
}

impl Exposition {
    fn family(&mut self, name: &str, kind: &str, help: &str) -> &mut Self {
        self.family = format!("harepost_{name}");
        let _ = writeln!(self.text, "# HELP {0} {help}\n# TYPE {0} {kind}", self.family);
        self
    }

    fn sample(&mut self, suffix: &str, labels: &[(&str, &str)], value: impl Display) {
        let escaped = |text: &str| text.replace('\\', "\\\\").replace('"', "\\\"").replace('\n', "\\n");
        let labels: Vec<_> =
            labels.iter().map(|(name, text)| format!("{name}=\"{}\"", escaped(text))).collect();
        let labels = if labels.is_empty() { String::new() } else { format!("{{{}}}", labels.join(",")) };
        let _ = writeln!(self.text, "{}{suffix}{labels} {value}", self.family);
    }

    fn histogram(&mut self, histogram: &Histogram) {
        let mut total = 0;
        for (bound, count) in BUCKETS.iter().map(f64::to_string).chain(["+Inf".into()]).zip(histogram.counts)
        {
            total += count;
            self.sample("_bucket", &[("le", &bound)], total);
        }
        self.sample("_sum", &[], histogram.sum);
        self.sample("_count", &[], total);
    }
}
