//! How many jobs to ask the broker for. It bounds a consumer only by count, so `PrefetchBytes`
//! is kept by asking for fewer while jobs are large.

use std::cell::Cell;

use crate::core::time::{Tick, ticks};
use crate::store::window::{REVIEW_INTERVAL, Window};

/// A count up to `PrefetchCount` that follows the size of the jobs.
pub struct Prefetch {
    max_count: usize,
    max_bytes: usize,
    count: Cell<usize>,
    /// The deliveries and their bytes since `reviewed`.
    seen: Cell<(usize, usize)>,
    reviewed: Cell<Tick>,
}

impl Prefetch {
    pub fn new(max_count: usize, max_bytes: usize) -> Self {
        Self {
            max_count,
            max_bytes,
            count: Cell::new(max_count),
            seen: Cell::default(),
            reviewed: Cell::new(0),
        }
    }

    pub fn count(&self) -> usize {
        self.count.get()
    }

    /// Goes back to the full count, and gives it.
    pub fn reset(&self) -> usize {
        self.count.set(self.max_count);
        self.max_count
    }

    pub fn observe(&self, size: usize) {
        let (jobs, bytes) = self.seen.get();
        self.seen.set((jobs + 1, bytes + size));
    }

    /// `surplus` is the size of the largest delivery that there was no room for, if any.
    pub fn review(&self, window: &Window, surplus: Option<usize>, now: Tick) {
        if let Some(largest) = surplus {
            let fits = self.max_bytes / largest.max(window.mean_size()).max(1);
            self.count.set(self.count().min(fits).max(1));
        } else if now < self.reviewed.get() + ticks(REVIEW_INTERVAL) {
            return;
        }
        let (jobs, bytes) = self.seen.take();
        self.reviewed.set(now);
        // Doubling must be safe both for the jobs that are held and for those that have been coming.
        let needed = window.bytes().max(bytes / jobs.max(1) * self.count());
        if surplus.is_none() && needed < self.max_bytes / 2 {
            self.count.set((self.count() * 2).min(self.max_count));
        }
    }
}

#[cfg(test)]
mod tests {
    use std::rc::Rc;

    use super::*;

    #[test]
    fn the_count_falls_at_once_for_large_jobs_and_grows_back_for_small_ones() {
        let (prefetch, window) = (Prefetch::new(1000, 64 << 20), Rc::new(Window::default()));
        prefetch.review(&window, Some(1 << 20), 0);
        let counts = [1 << 20, 1 << 20, 100, 100, 100, 100, 100].into_iter().zip(1..).map(|(size, step)| {
            prefetch.observe(size);
            prefetch.review(&window, None, step * 250);
            prefetch.count()
        });
        assert_eq!(counts.collect::<Vec<_>>(), [64, 64, 128, 256, 512, 1000, 1000]);
    }
}
