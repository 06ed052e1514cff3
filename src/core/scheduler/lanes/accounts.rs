//! Lets the tests see the totals that the lanes keep.

use super::*;

impl Lanes {
    /// The lanes, and their URLs.
    pub fn count(&self) -> (usize, usize) {
        (self.lanes.len(), self.lanes.values().map(|lane| lane.url_count()).sum())
    }

    /// Checks each total against its parts, and gives the jobs and the bytes that are queued or under way.
    pub fn checked_totals(&self, now: Now) -> (usize, usize) {
        let sum = |part: &dyn Fn(&Lane) -> usize| self.lanes.values().map(|lane| part(lane)).sum::<usize>();
        assert_eq!(self.queued, sum(&Lane::queued));
        assert_eq!(self.in_flight, sum(&Lane::in_flight));
        assert_eq!(self.batched, sum(&|lane| lane.state(now).map_or(0, |state| state.batched)));
        assert_eq!(self.in_flight_bytes, sum(&|lane| lane.in_flight_bytes));
        assert_eq!(self.bytes, self.in_flight_bytes + sum(&Lane::queued_bytes));
        assert_eq!(self.slow, sum(&|lane| lane.slow.into()));
        assert!(self.lanes.values().all(|lane| lane.slow_queued() <= lane.queued()));
        (self.queued + self.in_flight + self.batched, self.bytes)
    }
}
