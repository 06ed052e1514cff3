//! The seeded simulation: instances of the scheduler, a model store, and up to 10,000 destinations.
//!
//! `world` checks at every step that no cap is exceeded, that order holds and that no job ends twice.
//! `random` adds the promises to healthy destinations, in worlds that are made from a seed. `outages` and
//! `backlogs` have the worst cases that are known, at full size.

mod backlogs;
mod outages;
mod random;
mod receivers;
mod store;
mod world;

use std::ops::Range;

use receivers::Behaviour;
use store::StoreKind;
use world::World;

use crate::core::time::Tick;

const STORES: [StoreKind; 2] = [StoreKind::Rabbit, StoreKind::Embedded];
const QUICK: Behaviour = Behaviour::Answers(20);
const SMALL: usize = 500;

/// The waits of some jobs for their first attempt, and what they cost the store.
#[derive(Debug)]
struct Figures {
    jobs: usize,
    p99: Tick,
    /// The jobs that waited for a second or more.
    late: usize,
    longest: Tick,
    writes: usize,
}

impl World {
    /// Of the jobs that were handed in `since` then, for the receivers that are chosen.
    fn figures(&self, since: Tick, is_chosen: impl Fn(usize) -> bool) -> Figures {
        let all = self.jobs.iter().zip(&self.store.writes);
        let chosen = Vec::from_iter(all.filter(|(job, _)| job.submitted >= since && is_chosen(job.receiver)));
        let wait = |job: &world::ModelJobRecord| job.first_attempt.unwrap_or(self.now) - job.submitted;
        let mut waits = Vec::from_iter(chosen.iter().map(|(job, _)| wait(job)));
        waits.sort_unstable();
        let (jobs, writes) = (waits.len(), chosen.iter().map(|(_, writes)| *writes).sum());
        let late = waits.iter().filter(|&&wait| wait >= 1000).count();
        Figures { jobs, late, p99: waits[jobs * 99 / 100], longest: waits[jobs - 1], writes }
    }

    fn delivered_in(&self, time: Range<Tick>) -> usize {
        let outcomes = self.jobs.iter().filter_map(|job| job.outcome);
        outcomes.filter(|(at, outcome)| time.contains(at) && *outcome == "delivered").count()
    }

    /// Runs for so long, and hands in one job every `gap`, for the receiver that `next` gives.
    fn pulse(&mut self, time: Tick, gap: Tick, mut next: impl FnMut() -> usize) {
        for _ in 0..time / gap {
            self.submit(next(), 1, SMALL);
            self.run_for(gap);
        }
    }
}
