//! The status in Prometheus's text format. No label takes more than a few hundred values.

use std::fmt::{Display, Write};

use super::Console;
use super::status::Status;
use crate::observe::stats::{BUCKETS, CLASSES, Histogram};

#[derive(Default)]
struct Page {
    text: String,
    family: String,
}

pub fn write(console: &Console, status: &Status) -> String {
    let mut page = Page::default();
    page.family("build_info", "gauge", "Always 1.").sample("", &[("version", env!("CARGO_PKG_VERSION"))], 1);
    page.family("jobs_accepted_total", "counter", "Jobs seen for the first time.");
    status.sources.iter().for_each(|source| page.sample("", &[("source", &source.name)], source.accepted));
    page.family("jobs_total", "counter", "Jobs that have ended.");
    for (source, (outcome, count)) in
        status.sources.iter().flat_map(|source| source.outcomes.iter().map(move |entry| (source, entry)))
    {
        page.sample("", &[("source", &source.name), ("outcome", outcome)], count);
    }
    if let Some(figures) = console.watchers.stats.figures() {
        page.family("attempts_total", "counter", "Attempts, by the class of their answer.");
        CLASSES
            .iter()
            .zip(figures.attempts)
            .for_each(|(class, count)| page.sample("", &[("class", class)], count));
        page.family("attempt_duration_seconds", "histogram", "How long attempts took.")
            .histogram(&figures.latency);
        page.family(
            "lateness_seconds",
            "histogram",
            "From when a job was due and seen until its attempt began.",
        )
        .histogram(&figures.lateness);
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
        ("pauses", "Hosts and globs that are paused.", Some(status.paused.len() as u64)),
        ("trace_enabled", "Whether the trace is on.", Some(status.trace.into())),
        (
            "history_up",
            "Whether history works, if it is on.",
            (status.history != "off").then_some((status.history == "on").into()),
        ),
    ] {
        value.into_iter().for_each(|value| page.family(name, "gauge", help).sample("", &[], value));
    }
    page.family("breaker_open", "gauge", "1 for each such destination, up to a hundred.");
    let broken = status.destinations.iter().filter(|destination| destination.breaker != "closed");
    broken.for_each(|destination| page.sample("", &[("destination", &destination.origin)], 1));
    page.family(
        "source_up",
        "gauge",
        "Whether a source listens or is connected. One that has finished is left out.",
    );
    let running = || status.sources.iter().filter(|source| source.state != "finished");
    running().for_each(|source| {
        page.sample(
            "",
            &[("source", &source.name)],
            u8::from(["listening", "connected"].contains(&source.state)),
        )
    });
    page.family("source_connections", "gauge", "A listener's clients.");
    running()
        .filter(|source| source.state == "listening")
        .for_each(|source| page.sample("", &[("source", &source.name)], source.connections));
    page.family("history_skipped_total", "counter", "Events that history was down or too slow for.").sample(
        "",
        &[],
        status.history_skipped,
    );
    let skipped = console.watchers.trace.skipped.get();
    page.family("trace_skipped_total", "counter", "Events that the trace or a listener was too slow for.")
        .sample("", &[], skipped);
    page.text
}

impl Page {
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
