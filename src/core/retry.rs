//! How long a job waits after a failed attempt.

use std::time::Duration;

/// A retry policy: which failures are tried again, how often, and after what delays.
#[derive(Clone, Debug, PartialEq)]
pub struct Retry {
    pub initial: Duration,
    pub factor: f64,
    pub max: Duration,
    /// The share of a delay by which it is moved, at random, either way.
    pub jitter: f64,
    /// If not empty, delays that replace `initial`, `factor` and `max`. The last repeats.
    pub schedule: Vec<Duration>,
    /// Zero: until the deadline.
    pub max_attempts: u32,
    /// The 4XX statuses that are not final.
    pub also_retry: Vec<u16>,
    pub heed_retry_after: bool,
}

impl Default for Retry {
    fn default() -> Self {
        Self {
            initial: Duration::from_secs(5),
            factor: 2.0,
            max: Duration::from_secs(3600),
            jitter: 0.2,
            schedule: Vec::new(),
            max_attempts: 0,
            also_retry: vec![408, 429],
            heed_retry_after: true,
        }
    }
}

impl Retry {
    /// The delay after `failures` failed attempts. `chance` is a random number from 0 to 1.
    pub fn delay(&self, failures: u32, chance: f64) -> Duration {
        let step = failures.saturating_sub(1);
        if let Some(delay) = self.schedule.get(step as usize).or(self.schedule.last()) {
            let moved = delay.mul_f64(self.jitter);
            return *delay - moved + moved.mul_f64(2.0 * chance);
        }
        let max = self.max.as_secs_f64();
        let middle = (self.initial.as_secs_f64() * self.factor.powf(step.into())).min(max);
        // The range is cut at `max`, not the result, so that jobs at the cap stay spread out.
        let (low, high) = (middle * (1.0 - self.jitter), (middle * (1.0 + self.jitter)).min(max));
        Duration::try_from_secs_f64(low + (high - low) * chance).unwrap_or(self.max)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn delays_double_up_to_the_cap() {
        let retry = Retry { jitter: 0.0, ..Retry::default() };
        let delays = [1, 2, 3, 11, u32::MAX].map(|failures| retry.delay(failures, 0.5).as_secs());
        assert_eq!(delays, [5, 10, 20, 3600, 3600]);
    }

    #[test]
    fn jitter_spreads_both_ways_but_never_past_the_cap() {
        let retry = Retry::default();
        assert_eq!([0.0, 1.0].map(|chance| retry.delay(1, chance).as_secs()), [4, 6]);
        assert_eq!([0.0, 1.0].map(|chance| retry.delay(30, chance).as_secs()), [2880, 3600]);
    }

    #[test]
    fn a_schedule_is_exact_and_its_last_delay_repeats() {
        let retry =
            Retry { schedule: [1, 60].map(Duration::from_secs).to_vec(), jitter: 0.0, ..Retry::default() };
        assert_eq!([1, 2, 3].map(|failures| retry.delay(failures, 0.9).as_secs()), [1, 60, 60]);
    }
}
