//! How many of a lane's jobs wait in the store for a time of their own, for the status.

use std::collections::BTreeMap;

use crate::core::time::Tick;

/// Counts of jobs by when they are due back. Far times are rounded more, which bounds the entries.
#[derive(Default)]
pub struct Returns(BTreeMap<Tick, usize>);

impl Returns {
    pub fn add(&mut self, wait: Tick, now: Tick) {
        while self.0.first_entry().filter(|first| *first.key() <= now).map(|first| first.remove()).is_some() {
        }
        let step = (wait / 64).max(256).next_power_of_two();
        *self.0.entry((now + wait).next_multiple_of(step)).or_default() += 1;
    }

    pub fn count(&self, now: Tick) -> usize {
        self.0.range(now + 1..).map(|(_, count)| count).sum()
    }

    pub fn next(&self, now: Tick) -> Option<Tick> {
        self.0.range(now + 1..).next().map(|(&at, _)| at)
    }
}
