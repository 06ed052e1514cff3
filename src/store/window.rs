//! What a store has handed out and not yet settled: how many bytes, and how much of it is stalled.
//!
//! A job is stalled when only a write to the store keeps it from being settled. Stalled jobs
//! do not count against `PrefetchCount`, so that the others go on while the store refuses writes.

use std::cell::{Cell, RefCell};
use std::collections::BTreeMap;
use std::rc::Rc;
use std::time::Duration;

use crate::core::time::Tick;

/// How often a store should look at its stalled jobs.
pub const REVIEW_INTERVAL: Duration = Duration::from_millis(250);
/// A write that takes longer than this counts as stalled.
const STALL_TIME: Tick = 1000;
const MAX_STALLED: usize = 16_384;

/// The account of one store's unsettled jobs.
#[derive(Default)]
pub struct Window {
    jobs: Cell<usize>,
    bytes: Cell<usize>,
    /// The jobs and bytes that wait for a write, by when that began, in tenths of a second.
    writing: RefCell<BTreeMap<Tick, (usize, usize)>>,
}

/// One job's place in the window, which is given back when this is dropped.
pub struct Slot {
    window: Rc<Window>,
    size: usize,
    writing_since: Option<Tick>,
}

impl Window {
    pub fn take(self: &Rc<Self>, size: usize) -> Slot {
        self.jobs.set(self.jobs.get() + 1);
        self.bytes.set(self.bytes.get() + size);
        Slot { window: Rc::clone(self), size, writing_since: None }
    }

    pub fn bytes(&self) -> usize {
        self.bytes.get()
    }

    pub fn mean_size(&self) -> usize {
        self.bytes.get() / self.jobs.get().max(1)
    }

    /// How many jobs to hand out beyond `count`. It grows in few steps, and not for a few jobs.
    pub fn allowance(&self, count: usize, now: Tick) -> usize {
        match self.stalled(now) {
            (jobs, _) if jobs * 4 < count => 0,
            (jobs, _) => jobs.next_power_of_two().min(MAX_STALLED),
        }
    }

    /// Whether stalled jobs leave next to no room for others.
    pub fn is_exhausted(&self, max_bytes: usize, now: Tick) -> bool {
        let (jobs, bytes) = self.stalled(now);
        jobs > MAX_STALLED || bytes > max_bytes / 4 * 3
    }

    fn stalled(&self, now: Tick) -> (usize, usize) {
        let writing = self.writing.borrow();
        let stalled = writing.range(..now.saturating_sub(STALL_TIME) / 100);
        stalled.fold((0, 0), |(jobs, bytes), (_, more)| (jobs + more.0, bytes + more.1))
    }
}

impl Slot {
    pub fn size(&self) -> usize {
        self.size
    }

    /// To be called before `begin_write`, if at all.
    pub fn grow(&mut self, bytes: usize) {
        self.size += bytes;
        self.window.bytes.set(self.window.bytes.get() + bytes);
    }

    pub fn begin_write(&mut self, now: Tick) {
        if self.writing_since.is_none() {
            let mut writing = self.window.writing.borrow_mut();
            let (jobs, bytes) = writing.entry(*self.writing_since.insert(now / 100)).or_default();
            (*jobs, *bytes) = (*jobs + 1, *bytes + self.size);
        }
    }

    pub fn end_write(&mut self) {
        let Some(since) = self.writing_since.take() else { return };
        let mut writing = self.window.writing.borrow_mut();
        match writing.get_mut(&since) {
            Some((jobs @ 2.., bytes)) => (*jobs, *bytes) = (*jobs - 1, bytes.saturating_sub(self.size)),
            _ => _ = writing.remove(&since),
        }
    }
}

impl Drop for Slot {
    fn drop(&mut self) {
        self.end_write();
        let Window { jobs, bytes, .. } = &*self.window;
        jobs.set(jobs.get() - 1);
        bytes.set(bytes.get() - self.size);
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_writes_that_take_long_widen_the_window_and_only_so_far() {
        let window = Rc::new(Window::default());
        let mut slots: Vec<_> = (0..20_000).map(|_| window.take(10)).collect();
        slots[..100].iter_mut().for_each(|slot| slot.begin_write(0));
        assert_eq!([window.allowance(100, 900), window.allowance(100, 1100)], [0, 128]);
        assert_eq!(window.allowance(1000, 1100), 0);
        assert!(window.is_exhausted(1000, 1100) && !window.is_exhausted(2000, 1100));
        slots.iter_mut().for_each(|slot| slot.begin_write(2000));
        assert!(window.allowance(100, 4000) == MAX_STALLED && window.is_exhausted(usize::MAX, 4000));
        slots.truncate(300);
        assert_eq!([window.allowance(1, 2900), window.allowance(1, 4000)], [128, 512]);
        slots.clear();
        assert_eq!((window.bytes(), window.allowance(1, 4000)), (0, 0));
    }
}
