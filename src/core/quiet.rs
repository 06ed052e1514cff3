//! Tells the jobs of quiet publishers from a flood, so that a store can hand them out first.
//!
//! As in FQ-CoDel, a flow goes ahead only while it is sparse. A flow is one source's jobs for one destination.
//! Once it has been busy, it stays in line until it has rested, so that it does not overtake its own jobs.

use foldhash::HashMap;

use super::time::Tick;

/// In each second, so many of one flow's jobs can go ahead, and so many in all. The rest is left to the others.
const FLOW_BUDGET: u32 = 50;
const TOTAL_BUDGET: u32 = 1000;
/// A larger write is part of a flood, whatever its destinations.
const LARGEST_WRITE: usize = 50;
const REST: Tick = 60_000;
/// The flows in one generation. Two generations are remembered.
const GENERATION: usize = 14_000;

/// What each flow has lately handed in.
#[derive(Default)]
pub struct QuietFlows {
    /// The newer generation, and the older.
    flows: [HashMap<u64, Flow>; 2],
    total: SecondCount,
}

#[derive(Clone, Copy, Default)]
struct Flow {
    budget: SecondCount,
    busy_until: Tick,
}

/// The jobs that were counted in one second.
#[derive(Clone, Copy, Default)]
struct SecondCount {
    second: u32,
    jobs: u32,
}

impl SecondCount {
    /// Counts a job, and says whether it is within `limit`.
    fn spend(&mut self, limit: u32, now: Tick) -> bool {
        let second = (now / 1000) as u32;
        *self = Self { second, jobs: if self.second == second { self.jobs.saturating_add(1) } else { 1 } };
        self.jobs <= limit
    }
}

impl QuietFlows {
    /// Counts a write, given each job's flow, and says whether it may go ahead.
    pub fn is_quiet(&mut self, flows: impl ExactSizeIterator<Item = u64>, now: Tick) -> bool {
        let is_small = flows.len() <= LARGEST_WRITE;
        flows.fold(is_small, |is_quiet, flow| self.count(flow, is_small, now) && is_quiet)
    }

    fn count(&mut self, key: u64, is_small: bool, now: Tick) -> bool {
        let [newer, older] = &mut self.flows;
        if newer.len() >= GENERATION {
            older.clear();
            std::mem::swap(newer, older);
        }
        let flow = newer.entry(key).or_insert_with(|| older.get(&key).copied().unwrap_or_default());
        let is_sparse = flow.budget.spend(FLOW_BUDGET, now);
        let was_in_line = now < flow.busy_until;
        if !is_sparse || (!is_small && flow.budget.jobs > 1) {
            flow.busy_until = now + REST;
        }
        is_small && is_sparse && !was_in_line && self.total.spend(TOTAL_BUDGET, now)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_flood_in_any_shape_stays_in_line_and_a_quiet_flow_goes_ahead_of_it() {
        for (write, destinations) in [(10_000, 1), (10_000, 100_000), (1, 1), (10, 20)] {
            let (mut flows, mut ahead) = (QuietFlows::default(), 0);
            for first in (0..100_000).step_by(write) {
                let now = first as Tick / 10;
                let jobs = (first..first + write).map(|job| (1 + job % destinations) as u64);
                ahead += if flows.is_quiet(jobs, now) { write } else { 0 };
                assert!(first % 10_000 > 0 || flows.is_quiet([0].into_iter(), now), "{write} {destinations}");
            }
            assert!(ahead <= 1000 && flows.flows.iter().all(|flows| flows.len() <= GENERATION), "{ahead}");
        }
    }

    #[test]
    fn a_flow_does_not_overtake_its_own_jobs_until_it_has_rested() {
        let mut flows = QuietFlows::default();
        assert!(!flows.is_quiet([7; 100].into_iter(), 0));
        assert_eq!([5000, REST].map(|now| flows.is_quiet([7].into_iter(), now)), [false, true]);
    }

    #[test]
    fn those_that_go_ahead_leave_most_of_the_store_to_the_others() {
        let mut flows = QuietFlows::default();
        assert_eq!((0..20_000).filter(|&flow| flows.is_quiet([flow].into_iter(), flow / 10)).count(), 2000);
    }
}
