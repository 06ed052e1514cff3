//! All lanes, served in turn, and the two things that they share: request slots and the window.

use std::collections::VecDeque;
use std::rc::Rc;

use foldhash::HashMap;

use super::{Attempt, Held, Settings};
use crate::core::destination::Destinations;
use crate::core::lane::{Lane, PATIENCE, Report, Return};
use crate::core::time::{Now, Tick};
use crate::core::url::Origin;
use crate::core::wheel::Wheel;

/// Idle lanes are remembered for their breakers and rate limits, but only so many.
pub(super) const MAX_IDLE: usize = 4096;

pub enum Step {
    Attempt(Attempt),
    Expire(Box<Held>),
    SetAside(Box<Held>, Return),
}

pub struct LaneState {
    pub origin: Rc<Origin>,
    pub queued: usize,
    pub in_flight: usize,
    pub breaker: &'static str,
}

pub struct Lanes {
    lanes: HashMap<Rc<Origin>, Lane>,
    /// Lanes that may have an attempt to begin.
    ring: VecDeque<Rc<Origin>>,
    /// Every lane with a queue has a review here, at most `PATIENCE` ahead.
    reviews: Wheel<(Tick, Rc<Origin>)>,
    in_flight: usize,
    queued: usize,
    slow: usize,
    /// Outlasts a crowded moment, so that every slow lane is reviewed under it.
    crowded_until: Tick,
    /// The number of lanes at which idle ones are next swept.
    sweep_at: usize,
}

impl Lanes {
    pub fn new() -> Self {
        Self {
            lanes: HashMap::default(),
            ring: VecDeque::new(),
            reviews: Wheel::new(),
            in_flight: 0,
            queued: 0,
            slow: 0,
            crowded_until: 0,
            sweep_at: MAX_IDLE,
        }
    }

    #[cfg(test)]
    pub fn count(&self) -> usize {
        self.lanes.len()
    }

    pub fn busy(&self) -> Vec<LaneState> {
        let busy = self.lanes.iter().filter(|(_, lane)| !lane.is_idle() || lane.is_broken());
        busy.map(|(origin, lane)| LaneState {
            origin: Rc::clone(origin),
            queued: lane.queued(),
            in_flight: lane.in_flight,
            breaker: lane.breaker(),
        })
        .collect()
    }

    pub fn next_wake(&self) -> Option<Tick> {
        self.reviews.next_wake()
    }

    pub fn reconfigure(&mut self, destinations: &Destinations) {
        for (origin, lane) in &mut self.lanes {
            lane.reconfigure(destinations.of(origin));
        }
    }

    pub fn retain(&mut self, keep: impl Fn(&Held) -> bool) {
        self.lanes.values_mut().for_each(|lane| lane.retain(&keep));
        self.queued = self.lanes.values().map(Lane::queued).sum();
    }

    pub fn push(&mut self, held: Box<Held>, destinations: &Destinations, now: Tick) {
        if self.lanes.len() >= self.sweep_at {
            self.sweep();
        }
        let origin = Rc::clone(&held.job.request.url.origin);
        let lane =
            self.lanes.entry(Rc::clone(&origin)).or_insert_with(|| Lane::new(destinations.of(&origin)));
        lane.push(held, now);
        self.queued += 1;
        book_review(&mut self.reviews, lane, &origin, now + PATIENCE);
        join_ring(&mut self.ring, lane, &origin);
    }

    pub fn end(&mut self, origin: &Rc<Origin>, report: &Report, now: Tick) {
        self.in_flight -= 1;
        let Some(lane) = self.lanes.get_mut(origin) else { return };
        let was_broken = lane.is_broken();
        lane.end(report, now);
        match (was_broken, lane.is_broken()) {
            (false, true) => tracing::warn!("Breaker opened for {origin}"),
            (true, false) => tracing::info!("Breaker closed for {origin}"),
            _ => {}
        }
        if lane.queued() > 0 {
            join_ring(&mut self.ring, lane, origin);
        }
    }

    /// `elsewhere` counts the jobs that take up the window outside any lane.
    pub fn next(&mut self, settings: &Settings, elsewhere: usize, now: Now) -> Option<Step> {
        while let Some((at, origin)) = self.reviews.pop(now.tick) {
            let lane = self.lanes.get_mut(&origin).filter(|lane| lane.review_at == Some(at));
            let Some(lane) = lane else { continue };
            if let Some(held) = lane.take_stale(now.tick, |held| settings.is_expired(&held.job, now.time)) {
                self.queued -= 1;
                // The review is not over until no stale job is left.
                self.reviews.insert(at, (at, origin));
                return Some(if settings.is_expired(&held.job, now.time) {
                    Step::Expire(held)
                } else {
                    Step::SetAside(held, lane.plan_return(lane.queued().min(lane.reach(now.tick)), now.tick))
                });
            }
            lane.review_at = None;
            if lane.queued() > 0 {
                book_review(&mut self.reviews, lane, &origin, now.tick + PATIENCE);
                join_ring(&mut self.ring, lane, &origin);
            } else {
                self.slow -= usize::from(std::mem::take(&mut lane.slow));
            }
        }
        // With no slot free, lanes keep their place in the ring.
        while self.in_flight < settings.concurrency.min(settings.window) {
            let origin = self.ring.pop_front()?;
            if let Some(step) = self.serve(&origin, settings, elsewhere, now) {
                self.queued -= 1;
                self.ring.push_back(origin);
                return Some(step);
            }
        }
        None
    }

    /// Takes one job out of a lane, or takes the lane out of the ring.
    fn serve(
        &mut self,
        origin: &Rc<Origin>,
        settings: &Settings,
        elsewhere: usize,
        now: Now,
    ) -> Option<Step> {
        let lane = self.lanes.get_mut(origin)?;
        if lane.queued() == 0 {
            lane.in_ring = false;
            return None;
        }
        let slots = settings.concurrency.min(settings.window);
        if lane.is_open(now.tick) && may_take_slot(lane, slots, slots - self.in_flight, now.tick) {
            let held = lane.take_next()?;
            if settings.is_expired(&held.job, now.time) {
                return Some(Step::Expire(held));
            }
            self.in_flight += 1;
            let probe = lane.begin(now.tick);
            let destination = Rc::clone(&lane.destination);
            return Some(Step::Attempt(Attempt { held, destination, began: now.tick, probe }));
        }

        let slow = lane.destination.paused || (settings.set_aside && lane.is_slow(settings.window, now.tick));
        self.slow = self.slow - usize::from(lane.slow) + usize::from(slow);
        lane.slow = slow;
        if slow {
            // Slow lanes may use a window that nobody needs; else they share a quarter of it.
            if self.in_flight + self.queued + elsewhere > settings.window * 3 / 4 {
                self.crowded_until = now.tick + 2 * PATIENCE;
            }
            let share =
                if now.tick < self.crowded_until { settings.window / 4 / self.slow } else { usize::MAX };
            let kept = share.min(lane.reach(now.tick));
            if lane.queued() > kept {
                let held = lane.take_newest()?;
                return Some(Step::SetAside(held, lane.plan_return(kept, now.tick)));
            }
        }
        let opens_at = lane.opens_at();
        if opens_at > now.tick {
            book_review(&mut self.reviews, lane, origin, opens_at);
        }
        lane.in_ring = false;
        None
    }

    /// Forgets the idle lanes that matter least, keeping half of `MAX_IDLE`.
    fn sweep(&mut self) {
        let forgettable = |lane: &Lane| lane.is_idle() && !lane.in_ring;
        let idle = self.lanes.values().filter(|lane| forgettable(lane));
        let mut worth: Vec<Tick> = idle.map(Lane::matters_until).collect();
        if let Some(excess) = worth.len().checked_sub(MAX_IDLE / 2) {
            let (_, &mut cutoff, _) = worth.select_nth_unstable(excess);
            self.lanes.retain(|_, lane| !forgettable(lane) || lane.matters_until() > cutoff);
            self.slow = self.lanes.values().filter(|lane| lane.slow).count();
        }
        self.sweep_at = self.lanes.len() + MAX_IDLE / 2;
    }
}

/// Keeps hosts that hang from taking every slot between them. The last slots are a reserve,
/// of which a lane gets at most eight, and fewer as it runs out.
fn may_take_slot(lane: &Lane, slots: usize, free: usize, now: Tick) -> bool {
    // A destination that is allowed every slot was meant to have them.
    if lane.destination.concurrency >= slots {
        return true;
    }
    let reserve = if lane.is_proven(now) { slots / 16 } else { slots / 2 };
    free > reserve || lane.in_flight * reserve < free * 8
}

fn join_ring(ring: &mut VecDeque<Rc<Origin>>, lane: &mut Lane, origin: &Rc<Origin>) {
    if !std::mem::replace(&mut lane.in_ring, true) {
        ring.push_back(Rc::clone(origin));
    }
}

fn book_review(reviews: &mut Wheel<(Tick, Rc<Origin>)>, lane: &mut Lane, origin: &Rc<Origin>, at: Tick) {
    if lane.review_at.is_none_or(|booked| at < booked) {
        lane.review_at = Some(at);
        reviews.insert(at, (at, Rc::clone(origin)));
    }
}
