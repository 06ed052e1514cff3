//! What the config tells the scheduler.

use std::time::Duration;

use crate::core::destination::Destinations;
use crate::core::job::Job;
use crate::core::time::Time;

/// The limits that all destinations share, and each destination's own.
#[derive(Clone, Debug, PartialEq)]
pub struct Settings {
    /// The most jobs that the store hands out unsettled.
    pub window: usize,
    /// The most bytes that those jobs have together.
    pub window_bytes: usize,
    /// The most attempts under way at once.
    pub concurrency: usize,
    pub default_ttl: Duration,
    /// Whether a host's URLs take turns, and a slow destination's jobs go back to the store to make room.
    pub set_aside: bool,
    /// Whether a job that returns after its default deadline still gets that attempt.
    pub attempt_after_ttl: bool,
    pub destinations: Destinations,
    /// How many copies share each rate.
    pub copies: u32,
}

impl Default for Settings {
    fn default() -> Self {
        Self {
            window: 1000,
            window_bytes: 64 << 20,
            concurrency: 512,
            default_ttl: Duration::from_secs(86_400),
            set_aside: true,
            attempt_after_ttl: false,
            destinations: Destinations::default(),
            copies: 1,
        }
    }
}

impl Settings {
    pub(super) fn is_expired(&self, job: &Job, now: Time) -> bool {
        if self.attempt_after_ttl {
            job.expiration().is_some_and(|deadline| deadline < now)
        } else {
            job.deadline(self.default_ttl) < now
        }
    }
}
