//! Running figures, for the metrics, the status and the dashboard's charts.

use std::cell::{Ref, RefCell};
use std::collections::{BTreeMap, VecDeque};
use std::hash::Hash;
use std::rc::Rc;
use std::sync::Arc;
use std::time::Duration;

use foldhash::HashMap;

use crate::clock;
use crate::core::attempt::{AttemptResult, Verdict};
use crate::core::event::{Event, Observer};
use crate::core::job::{Job, Reason};
use crate::core::store::Disposition;
use crate::core::time::{Now, Tick, Time};
use crate::core::url::Origin;

pub const CLASSES: [&str; 6] = ["2xx", "3xx", "4xx", "5xx", "error", "blocked"];
/// Upper bounds in seconds.
pub const BUCKETS: [f64; 14] =
    [0.001, 0.005, 0.01, 0.025, 0.05, 0.1, 0.25, 0.5, 1.0, 2.5, 5.0, 10.0, 30.0, 300.0];
const SECONDS_KEPT: u64 = 300;
const MINUTES_KEPT: u64 = 24 * 60;
/// Names come from stored jobs, so there could be any number. The rest count as one.
const MAX_SOURCES: usize = 200;
const OTHER_SOURCES: &str = "(other)";
const MAX_DESTINATIONS: usize = 1000;
/// How quickly an error rate forgets.
const HALF_LIFE: f64 = 60_000.0;

/// The observer that keeps the metrics. It keeps none while there is no API to show them.
#[derive(Default)]
pub struct MetricsRecorder(RefCell<Option<Metrics>>);

/// All counts and timings since the start.
#[derive(Default)]
pub struct Metrics {
    pub sources: BTreeMap<String, SourceMetrics>,
    /// By `CLASSES`.
    pub attempts: [u64; 6],
    pub batches: BatchMetrics,
    pub latency: Histogram,
    pub lateness: Histogram,
    pub destinations: HashMap<Arc<Origin>, DestinationMetrics>,
    pub named: HashMap<Rc<str>, DestinationMetrics>,
    /// By the job's address, which is fixed while it is boxed.
    pub in_flight: HashMap<*const Job, (String, Arc<Origin>, Tick)>,
    /// Only those in which an attempt ended.
    pub seconds: VecDeque<Span>,
    pub minutes: VecDeque<Span>,
}

/// What became of one source's jobs.
#[derive(Clone, Default)]
pub struct SourceMetrics {
    pub accepted: u64,
    pub delivered: u64,
    pub cancelled: u64,
    pub superseded: u64,
    /// By `Reason::ALL`.
    pub dead: [u64; Reason::ALL.len()],
}

/// The requests that carried a batch.
#[derive(Default)]
pub struct BatchMetrics {
    pub requests: u64,
    pub jobs: u64,
    pub split: u64,
}

/// How one destination has answered.
#[derive(Default)]
pub struct DestinationMetrics {
    pub attempts: u64,
    pub failures: u64,
    pub last_error: Option<(Time, String)>,
    /// Attempts, failures and seconds taken, each fading with age.
    recent: [f64; 3],
    last_seen: Tick,
}

/// The attempts that ended within one second or one minute.
#[derive(Clone, Copy, Default)]
pub struct Span {
    /// Its first second, on the tick clock.
    pub number: u64,
    pub delivered: u32,
    pub failed: u32,
    pub total: Duration,
    pub longest: Duration,
}

/// Durations, counted by `BUCKETS`.
#[derive(Default)]
pub struct Histogram {
    /// By `BUCKETS`, and then all that were longer.
    pub counts: [u64; BUCKETS.len() + 1],
    pub sum: f64,
}

impl MetricsRecorder {
    pub fn switch(&self, is_on: bool) {
        let mut metrics = self.0.borrow_mut();
        *metrics = is_on.then(|| metrics.take().unwrap_or_default());
    }

    pub fn metrics(&self) -> Option<Ref<'_, Metrics>> {
        Ref::filter_map(self.0.borrow(), Option::as_ref).ok()
    }
}

impl Observer for MetricsRecorder {
    fn observe(&self, event: Event<'_>) {
        let Some(metrics) = &mut *self.0.borrow_mut() else { return };
        match event {
            Event::Accepted(subject) => metrics.count(subject.source, |source| source.accepted += 1),
            Event::Settled { subject, disposition: Disposition::Delivered } => {
                metrics.count(subject.source, |source| source.delivered += 1)
            }
            Event::Settled { subject, disposition: Disposition::Cancelled } => {
                metrics.count(subject.source, |source| source.cancelled += 1)
            }
            Event::Settled { subject, disposition: Disposition::Superseded } => {
                metrics.count(subject.source, |source| source.superseded += 1)
            }
            Event::Settled { subject, disposition: Disposition::Dead(letter) } => {
                metrics.count(subject.source, |source| source.dead[letter.reason as usize] += 1)
            }
            Event::Began { job } => {
                let now = clock::now();
                // A retry under the classic preset does not know when it was due.
                let due = job.progress.due.or(job.progress.since.filter(|_| job.progress.attempts == 0));
                due.into_iter().for_each(|due| metrics.lateness.add(now.time.since(due)));
                metrics
                    .in_flight
                    .insert(job, (job.id.as_str().to_owned(), Arc::clone(&job.request.url.origin), now.tick));
            }
            Event::Ended { job, result, verdict, took, .. } => {
                metrics.in_flight.remove(&std::ptr::from_ref(job));
                // Nothing is known yet of a job whose batch is split.
                if verdict != Verdict::Split {
                    let target = (&job.request.url.origin, job.named.as_ref().map(|named| &named.name));
                    metrics.end(target, result, verdict == Verdict::Delivered, took, clock::now());
                }
            }
            Event::BatchEnded { jobs, is_split } => {
                metrics.batches.requests += 1;
                metrics.batches.jobs += jobs as u64;
                metrics.batches.split += u64::from(is_split);
            }
            Event::Stored { .. }
            | Event::Cancelled { .. }
            | Event::Settled { .. }
            | Event::Breaker { .. }
            | Event::UrlBreaker { .. } => {}
        }
    }
}

impl Metrics {
    fn count(&mut self, source: &str, add: impl FnOnce(&mut SourceMetrics)) {
        if let Some(metrics) = self.sources.get_mut(source) {
            return add(metrics);
        }
        let name = if self.sources.len() < MAX_SOURCES {
            crate::core::text::clip(source, 100)
        } else {
            OTHER_SOURCES
        };
        add(self.sources.entry(name.to_owned()).or_default());
    }

    fn end(
        &mut self,
        (origin, name): (&Arc<Origin>, Option<&Rc<str>>),
        result: &AttemptResult,
        is_delivered: bool,
        took: Duration,
        now: Now,
    ) {
        self.attempts[match result {
            AttemptResult::Response(response) if (200..600).contains(&response.status.as_u16()) => {
                usize::from(response.status.as_u16() / 100 - 2)
            }
            AttemptResult::Blocked(_) => 5,
            _ => 4,
        }] += 1;
        self.latency.add(took);

        for (spans, length, kept) in
            [(&mut self.seconds, 1, SECONDS_KEPT), (&mut self.minutes, 60, MINUTES_KEPT)]
        {
            let number = now.tick / 1000 / length * length;
            if spans.back().is_none_or(|last| last.number != number) {
                spans.retain(|span| span.number + kept * length >= number);
                spans.push_back(Span { number, ..Span::default() });
            }
            if let Some(span) = spans.back_mut() {
                *if is_delivered { &mut span.delivered } else { &mut span.failed } += 1;
                (span.total, span.longest) = (span.total + took, span.longest.max(took));
            }
        }

        let failure = (!is_delivered).then_some(result);
        entry(&mut self.destinations, origin.without_dot()).add(failure, took, now);
        name.into_iter().for_each(|name| entry(&mut self.named, Rc::clone(name)).add(failure, took, now));
    }
}

/// Makes room first, by forgetting the half that was seen longest ago.
fn entry<K: Eq + Hash>(all: &mut HashMap<K, DestinationMetrics>, key: K) -> &mut DestinationMetrics {
    if all.len() >= MAX_DESTINATIONS {
        let mut ages: Vec<_> = all.values().map(|metrics| metrics.last_seen).collect();
        let median = *ages.select_nth_unstable(MAX_DESTINATIONS / 2).1;
        all.retain(|_, metrics| metrics.last_seen > median);
    }
    all.entry(key).or_default()
}

impl DestinationMetrics {
    fn add(&mut self, failure: Option<&AttemptResult>, took: Duration, now: Now) {
        if now.tick != self.last_seen {
            let fade = 0.5f64.powf((now.tick - self.last_seen) as f64 / HALF_LIFE);
            (self.recent, self.last_seen) = (self.recent.map(|value| value * fade), now.tick);
        }
        self.attempts += 1;
        self.recent[0] += 1.0;
        self.recent[2] += took.as_secs_f64();
        if let Some(result) = failure {
            self.failures += 1;
            self.recent[1] += 1.0;
            self.last_error = Some((now.time, result.to_string()));
        }
    }

    /// The share of recent attempts that failed.
    pub fn error_rate(&self) -> f64 {
        self.recent[1] / self.recent[0]
    }

    pub fn latency_ms(&self) -> f64 {
        1000.0 * self.recent[2] / self.recent[0]
    }
}

impl Histogram {
    fn add(&mut self, value: Duration) {
        let seconds = value.as_secs_f64();
        self.counts[BUCKETS.partition_point(|&bound| bound < seconds)] += 1;
        self.sum += seconds;
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::core::url::Url;

    #[test]
    fn any_number_of_sources_destinations_and_seconds_takes_bounded_room() {
        let mut metrics = Metrics::default();
        for n in 0..5000 {
            metrics.count(&n.to_string(), |source| source.accepted += 1);
            let (origin, now) =
                (Url::parse(&format!("http://h{n}")).unwrap().origin, Now { time: Time(0), tick: n * 500 });
            metrics.end(
                (&origin, Some(&n.to_string().into())),
                &AttemptResult::status(999, None),
                false,
                Duration::from_millis(5),
                now,
            );
        }
        assert_eq!((metrics.sources.len(), metrics.sources[OTHER_SOURCES].accepted), (201, 4800));
        assert!(
            metrics.destinations.len().max(metrics.named.len()) <= MAX_DESTINATIONS
                && metrics.seconds.len() <= 301
        );
        assert_eq!((metrics.attempts[4], metrics.latency.counts[1]), (5000, 5000));
    }
}
