//! Lets the tests see the totals that the lanes keep.

use super::*;

impl Lanes {
    /// The lanes, and their URLs.
    pub fn count(&self) -> (usize, usize) {
        (self.lanes.len(), self.lanes.values().map(|lane| lane.url_count()).sum())
    }

    /// The jobs that have left their lanes, and that the scheduler has not yet been given.
    pub fn decided(&self) -> usize {
        self.steps.iter().filter(|step| !matches!(step, LaneStep::Recall(_))).count()
    }

    pub fn check_bounds(&self, window: usize) {
        let (lanes, urls) = self.count();
        assert!(lanes <= MAX_IDLE + window && urls <= lanes + MAX_IDLE + window, "{lanes}, {urls}");
    }

    /// Checks each total against its parts, and gives the jobs and the bytes that are queued or under way.
    pub fn checked_totals(&self, now: Now) -> (usize, usize) {
        let sum = |part: &dyn Fn(&Lane) -> usize| self.lanes.values().map(|lane| part(lane)).sum::<usize>();
        let (Capacity { pool, bytes, jobs, .. }, queued) = (&self.capacity, &self.queued);
        assert_eq!((queued.jobs, queued.bytes), (sum(&Lane::queued), sum(&Lane::queued_bytes)));
        assert_eq!(
            (pool.slots.total(), pool.waiting()),
            (sum(&Lane::in_flight), sum(&|lane| lane.claim.iter().len()))
        );
        let batched = sum(&|lane| lane.state(now).map_or(0, |state| state.batched));
        assert_eq!(jobs.total(), pool.slots.total() + batched);
        (queued.jobs + jobs.total(), queued.bytes + bytes.total())
    }
}
