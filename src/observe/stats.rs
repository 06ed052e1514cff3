//! Running figures, for the metrics, the status and the dashboard's charts.

use std::cell::{Ref, RefCell};
use std::collections::{BTreeMap, VecDeque};
use std::rc::Rc;
use std::time::Duration;

use foldhash::HashMap;

use crate::clock;
use crate::core::answer::{Answer, Verdict};
use crate::core::event::{Event, Observer};
use crate::core::job::{Job, Reason};
use crate::core::store::Fate;
use crate::core::time::{Now, Tick, Time};
use crate::core::url::Origin;

pub const CLASSES: [&str; 6] = ["2xx", "3xx", "4xx", "5xx", "error", "blocked"];
/// Upper bounds in seconds.
pub const BUCKETS: [f64; 14] =
    [0.001, 0.005, 0.01, 0.025, 0.05, 0.1, 0.25, 0.5, 1.0, 2.5, 5.0, 10.0, 30.0, 300.0];
pub const SECONDS_KEPT: u64 = 300;
/// Names come from stored jobs, so there could be any number. The rest count as one.
const MAX_SOURCES: usize = 200;
const OTHER_SOURCES: &str = "(other)";
const MAX_DESTINATIONS: usize = 1000;
/// How quickly an error rate forgets.
const HALF_LIFE: f64 = 60_000.0;

/// Nothing while there is no API to show it.
#[derive(Default)]
pub struct Stats(RefCell<Option<Figures>>);

#[derive(Default)]
pub struct Figures {
    pub sources: BTreeMap<String, SourceFigures>,
    /// By `CLASSES`.
    pub attempts: [u64; 6],
    pub latency: Histogram,
    pub lateness: Histogram,
    pub destinations: HashMap<Rc<Origin>, DestinationFigures>,
    /// By the job's address, which is fixed while it is boxed.
    pub in_flight: HashMap<*const Job, (String, Rc<Origin>, Tick)>,
    /// Only those in which an attempt ended.
    pub seconds: VecDeque<Second>,
}

#[derive(Clone, Default)]
pub struct SourceFigures {
    pub accepted: u64,
    pub delivered: u64,
    /// By `Reason::ALL`.
    pub dead: [u64; Reason::ALL.len()],
}

#[derive(Default)]
pub struct DestinationFigures {
    pub attempts: u64,
    pub failures: u64,
    pub last_error: Option<(Time, String)>,
    /// Attempts, failures and seconds taken, each fading with age.
    recent: [f64; 3],
    last_seen: Tick,
}

#[derive(Clone, Copy, Default)]
pub struct Second {
    /// On the tick clock.
    pub number: u64,
    pub delivered: u32,
    pub failed: u32,
    pub total: Duration,
    pub longest: Duration,
}

#[derive(Default)]
pub struct Histogram {
    /// By `BUCKETS`, and then all that were longer.
    pub counts: [u64; BUCKETS.len() + 1],
    pub sum: f64,
}

impl Stats {
    pub fn switch(&self, is_on: bool) {
        let mut figures = self.0.borrow_mut();
        *figures = is_on.then(|| figures.take().unwrap_or_default());
    }

    pub fn figures(&self) -> Option<Ref<'_, Figures>> {
        Ref::filter_map(self.0.borrow(), Option::as_ref).ok()
    }
}

impl Observer for Stats {
    fn observe(&self, event: Event<'_>) {
        let Some(figures) = &mut *self.0.borrow_mut() else { return };
        match event {
            Event::Accepted(subject) => figures.count(subject.source, |source| source.accepted += 1),
            Event::Settled { subject, fate: Fate::Delivered } => {
                figures.count(subject.source, |source| source.delivered += 1)
            }
            Event::Settled { subject, fate: Fate::Dead(letter) } => {
                figures.count(subject.source, |source| source.dead[letter.reason as usize] += 1)
            }
            Event::Began { job } => {
                let now = clock::now();
                // A retry under the classic preset does not know when it was due.
                let due = job.progress.due.or(job.progress.since.filter(|_| job.progress.attempts == 0));
                due.into_iter().for_each(|due| figures.lateness.add(now.time.since(due)));
                figures
                    .in_flight
                    .insert(job, (job.id.as_str().to_owned(), Rc::clone(&job.request.url.origin), now.tick));
            }
            Event::Ended { job, answer, verdict, took } => {
                figures.in_flight.remove(&std::ptr::from_ref(job));
                figures.end(
                    &job.request.url.origin,
                    answer,
                    verdict == Verdict::Delivered,
                    took,
                    clock::now(),
                );
            }
            Event::Stored { .. } | Event::Settled { .. } => {}
        }
    }
}

impl Figures {
    fn count(&mut self, source: &str, add: impl FnOnce(&mut SourceFigures)) {
        if let Some(figures) = self.sources.get_mut(source) {
            return add(figures);
        }
        let name = if self.sources.len() < MAX_SOURCES {
            crate::core::text::clip(source, 100)
        } else {
            OTHER_SOURCES
        };
        add(self.sources.entry(name.to_owned()).or_default());
    }

    fn end(&mut self, origin: &Rc<Origin>, answer: &Answer, is_delivered: bool, took: Duration, now: Now) {
        self.attempts[match answer {
            Answer::Response(response) if (200..600).contains(&response.status.as_u16()) => {
                usize::from(response.status.as_u16() / 100 - 2)
            }
            Answer::Blocked(_) => 5,
            _ => 4,
        }] += 1;
        self.latency.add(took);

        let number = now.tick / 1000;
        if self.seconds.back().is_none_or(|last| last.number != number) {
            self.seconds.retain(|second| second.number + SECONDS_KEPT >= number);
            self.seconds.push_back(Second { number, ..Second::default() });
        }
        if let Some(second) = self.seconds.back_mut() {
            *if is_delivered { &mut second.delivered } else { &mut second.failed } += 1;
            (second.total, second.longest) = (second.total + took, second.longest.max(took));
        }

        if self.destinations.len() >= MAX_DESTINATIONS {
            let mut ages: Vec<_> = self.destinations.values().map(|figures| figures.last_seen).collect();
            let median = *ages.select_nth_unstable(MAX_DESTINATIONS / 2).1;
            self.destinations.retain(|_, figures| figures.last_seen > median);
        }
        let figures = self.destinations.entry(Rc::clone(origin)).or_default();
        if now.tick != figures.last_seen {
            let fade = 0.5f64.powf((now.tick - figures.last_seen) as f64 / HALF_LIFE);
            (figures.recent, figures.last_seen) = (figures.recent.map(|value| value * fade), now.tick);
        }
        figures.attempts += 1;
        figures.recent[0] += 1.0;
        figures.recent[2] += took.as_secs_f64();
        if !is_delivered {
            figures.failures += 1;
            figures.recent[1] += 1.0;
            figures.last_error = Some((now.time, answer.to_string()));
        }
    }
}

impl DestinationFigures {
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
        let mut figures = Figures::default();
        for n in 0..5000 {
            figures.count(&n.to_string(), |source| source.accepted += 1);
            let (origin, now) =
                (Url::parse(&format!("http://h{n}")).unwrap().origin, Now { time: Time(0), tick: n * 500 });
            figures.end(&origin, &Answer::status(999, None), false, Duration::from_millis(5), now);
        }
        assert_eq!((figures.sources.len(), figures.sources[OTHER_SOURCES].accepted), (201, 4800));
        assert!(figures.destinations.len() <= MAX_DESTINATIONS && figures.seconds.len() <= 301);
        assert_eq!((figures.attempts[4], figures.latency.counts[1]), (5000, 5000));
    }
}
