//! What all hosts share: the request slots, and the window's bytes and jobs.

use std::sync::Arc;

use super::{Claim, Class, Shares, SlotPool};
use crate::core::time::Tick;
use crate::core::url::Origin;

/// What one attempt needs, beside its slot.
#[derive(Clone, Copy)]
pub struct Demand {
    pub class: Class,
    pub is_busy: bool,
    pub bytes: usize,
    pub jobs: usize,
}

/// The limits on all attempts together, and what each class holds of them.
pub struct Capacity {
    pub pool: SlotPool<Arc<Origin>>,
    pub bytes: Shares,
    pub jobs: Shares,
    pub window: usize,
    pub window_bytes: usize,
    /// Whether destinations are kept from stalling each other.
    pub isolates: bool,
}

impl Capacity {
    pub fn new() -> Self {
        let (bytes, jobs) = Default::default();
        Self { pool: SlotPool::new(), bytes, jobs, window: 1, window_bytes: 1, isolates: true }
    }

    /// Attempts may hold three quarters of the window. The rest keeps jobs moving.
    pub fn resize(&mut self, concurrency: usize, window: usize, window_bytes: usize) {
        (self.window, self.window_bytes, self.pool.slots.capacity) =
            (window, window_bytes, concurrency.min(window));
        self.bytes.capacity = window_bytes / 4 * 3;
        self.jobs.capacity = (window * 3 / 4).max(self.pool.slots.capacity);
    }

    /// Jobs of up to this size reach the window's count before its bytes.
    fn small_size(&self) -> usize {
        self.window_bytes / self.window
    }

    pub fn claim(&self, &Demand { class, is_busy, bytes, jobs }: &Demand) -> Claim {
        Claim { class, is_busy, is_large: bytes > self.small_size() || jobs > 1 }
    }

    /// The bytes and the jobs that a destination may add to the attempts under way.
    pub fn room(&self, class: Class, is_busy: bool) -> (usize, usize) {
        let bytes = if self.isolates { self.bytes.room(class, is_busy) } else { usize::MAX };
        (bytes, self.jobs.room(class, is_busy))
    }

    /// Whether an attempt may begin, for a host that is allowed so many at once.
    pub fn admits(&self, demand: &Demand, concurrency: usize, now: Tick) -> bool {
        let (claim, in_flight) = (self.claim(demand), self.pool.slots.total());
        // A host that is allowed every slot has them while it is alone, and always under rabbitmq-worker's rules.
        let is_unshared =
            concurrency >= self.pool.slots.capacity && !(self.isolates && self.pool.is_shared(now));
        if !(if is_unshared { in_flight < self.pool.slots.capacity } else { self.pool.has_slot(claim, now) })
        {
            return false;
        }
        if !claim.is_large && self.jobs.total() == in_flight {
            return true;
        }
        // A first attempt needs only some room, or a large job would never go.
        let (bytes, jobs) = self.room(demand.class, demand.is_busy);
        let needed = if demand.is_busy { demand.bytes } else { 1 };
        in_flight == 0 || ((demand.bytes <= self.small_size() || needed <= bytes) && demand.jobs <= jobs)
    }

    /// The bytes and the jobs that a batch may take beside its first job, which has been counted.
    pub fn room_in_batch(&self, class: Class) -> (usize, usize) {
        let (bytes, jobs) = self.room(class, true);
        (bytes.max(self.small_size()), jobs)
    }

    pub fn begin_attempt(&mut self, demand: &Demand, bytes: usize, now: Tick) {
        self.pool.grant(self.claim(demand), now);
        self.pool.slots.take(demand.class, demand.is_busy, 1);
        self.add_job(demand.class, demand.is_busy, bytes);
    }

    pub fn add_job(&mut self, class: Class, is_busy: bool, bytes: usize) {
        self.bytes.take(class, is_busy, bytes);
        self.jobs.take(class, is_busy, 1);
    }

    pub fn end_attempt(&mut self, class: Class, (bytes, jobs): (usize, usize), took: Tick, now: Tick) {
        self.pool.give_back(class, took, now);
        self.bytes.give_back(class, bytes);
        self.jobs.give_back(class, jobs);
    }
}
