//! Works out up to when cancellations can be forgotten on RabbitMQ, which cannot be asked for a job.
//!
//! A job meets its cancellation each time that it leaves a wait queue. So once every job has left the queue
//! that it was in at the time of a cancellation, that cancellation has done its work. The counts of the
//! queues show how long ago a job can have entered one.

use std::collections::VecDeque;
use std::time::Duration;

use crate::core::time::{Now, Tick, Time, ticks};

/// A retry or a recall can move a job without its meeting a cancellation, but only to a wait of up to this.
pub const LONGEST_UNSEEN_MOVE: Duration = Duration::from_secs(3600);
/// The time for a job to get from its wait queue through the main queue. After a crash RabbitMQ takes up to six minutes.
const TRANSIT: Duration = Duration::from_secs(600);

/// What one look at all queues has found.
#[derive(Clone, Copy)]
pub struct QueueSurvey {
    /// The longest delay of a wait queue that has a job.
    pub longest_wait: Duration,
    pub is_main_empty: bool,
    /// Whether an ordering key may have a job. That meets its cancellation only when its turn comes.
    pub has_ordered: bool,
}

/// The surveys of the last hour and more. Each can be wrong, as when a job is on its way between two queues.
#[derive(Default)]
pub struct CancelHorizon {
    /// When each was made, before when no job in a wait queue had entered it, and whether the main queue was empty.
    surveys: VecDeque<(Tick, Time, bool)>,
    had_no_ordered: Option<Time>,
}

impl CancelHorizon {
    /// Takes a survey, of which there is to be one every few minutes. Gives the time up to which no cancellation
    /// has a job left to end, once that is known.
    pub fn add(&mut self, survey: QueueSurvey, now: Now) -> Option<Time> {
        let ago = |time: Duration| Time(now.time.0.saturating_sub_unsigned(ticks(time)));
        if self.surveys.back().is_some_and(|(at, ..)| now.tick > at + ticks(TRANSIT)) {
            self.surveys.clear();
        }
        // An ordered job can be on its way to its key too.
        let before = self.had_no_ordered.replace(ago(TRANSIT));
        self.had_no_ordered = if survey.has_ordered { before } else { self.had_no_ordered };
        let entered = ago(survey.longest_wait + TRANSIT).min(self.had_no_ordered.unwrap_or(Time(0)));
        self.surveys.push_back((now.tick, entered, survey.is_main_empty));
        let span = ticks(LONGEST_UNSEEN_MOVE + 2 * TRANSIT);
        while self.surveys.get(1).is_some_and(|(at, ..)| at + span <= now.tick) {
            self.surveys.pop_front();
        }
        let began = self.surveys.front()?.0;
        // The jobs that have left their wait queues must also have got through the main queue, and out of any lane.
        let late = began + ticks(LONGEST_UNSEEN_MOVE + TRANSIT)..now.tick.saturating_sub(ticks(TRANSIT) / 2);
        let has_drained = self.surveys.iter().any(|(at, _, is_empty)| *is_empty && late.contains(at));
        self.surveys.iter().map(|(_, entered, _)| *entered).min().filter(|_| has_drained)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const MINUTE: i64 = 60_000;
    const DELAYS: [i64; 6] = [1, 30, 60, 300, 1440, 10_080];

    /// Jobs wait, are moved unseen by retries, stand in a main queue that stalls, and wait behind a key.
    #[test]
    fn no_job_is_left_unseen_since_before_the_horizon_and_the_horizon_follows_the_longest_wait() {
        for seed in 0..200 {
            let (mut random, mut horizon) = (fastrand::Rng::with_seed(seed), CancelHorizon::default());
            let (longest, mut stalled_until, mut last) = (random.usize(1..DELAYS.len()), 0, None);
            // When each job was last seen, its delay unless it is behind a key, and when that ends, in minutes.
            let mut jobs: Vec<(i64, Option<i64>, i64)> = Vec::new();
            for minute in 20_000..26_000 {
                let (delay, is_calm) = (DELAYS[random.usize(..longest)], minute > 24_000);
                match random.u16(..400) {
                    0..10 => jobs.push((minute, Some(delay), minute + delay)),
                    10 if !is_calm => jobs.push((minute, None, minute + random.i64(0..300))),
                    11 if !is_calm => stalled_until = minute + random.i64(0..200),
                    12 => jobs
                        .iter_mut()
                        .filter(|job| job.1.is_some() && (1..30).contains(&(job.2 - minute)))
                        .for_each(|job| job.1 = Some(1)),
                    _ => {}
                }
                jobs.retain(|job| job.2 + 3 > minute || minute < stalled_until);
                let waits = jobs.iter().filter(|job| job.2 > minute).filter_map(|job| job.1);
                let survey = QueueSurvey {
                    longest_wait: Duration::from_millis((waits.max().unwrap_or(0) * MINUTE) as u64),
                    is_main_empty: jobs.iter().all(|job| job.2 + 3 > minute),
                    has_ordered: jobs.iter().any(|job| job.1.is_none()),
                };
                last =
                    horizon.add(survey, Now { tick: (minute * MINUTE) as Tick, time: Time(minute * MINUTE) });
                assert!(
                    jobs.iter().all(|job| Some(Time(job.0 * MINUTE)) > last),
                    "seed {seed}, minute {minute}"
                );
            }
            assert!(last >= Some(Time((26_000 - DELAYS[longest - 1] - 92) * MINUTE)), "seed {seed}");
        }
    }
}
