//! Request slots, and the destinations that take turns for them.

use std::collections::VecDeque;

use super::{Class, HANGING_AFTER, Shares};
use crate::core::time::Tick;

/// How long a pool counts as shared after it last had several destinations, and one that came again.
const SHARED_TIME: Tick = 600_000;
/// How long a refusal speaks for a shortage. Those who were refused may be set aside, and ask only so often.
const SHORTAGE_MEMORY: Tick = 60_000;
/// Shorter, and a steady destination loses its class when a burst for others delays one job. Longer, and more
/// of those that hang in an outage still count as answering.
const JUST_NOW: Tick = 1500;
/// A shorter wait for a turn says nothing: a quick receiver's answers can come all at once.
const STALL_TIME: Tick = 250;
/// Turns that come more seldom than this are a shortage, even while they keep coming.
const LONG_ROUND: f64 = 10_000.0;

/// What a destination waits as. The destinations with one claim are all refused, or none is.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct Claim {
    pub class: Class,
    /// Whether it must leave its class's reserve alone, as it must while it has an attempt under way.
    pub is_busy: bool,
    /// Whether it needs more than a slot: many bytes, or room for a batch.
    pub is_large: bool,
}

/// The request slots of the process or of one host. `K` names the destinations that wait for them.
pub struct SlotPool<K> {
    pub slots: Shares,
    /// The next in turn first.
    queues: Vec<ClaimQueue<K>>,
    last_asker: Option<K>,
    /// Until when it counts as having more than one destination, and as having one that comes again.
    mixed_until: Tick,
    recurring_until: Tick,
    last_answer: Tick,
    /// What was recent when quiet destinations began to wait for slots, and until when they are known to wait long.
    shortage: (Tick, Tick),
}

/// The destinations with one claim, the next in turn first.
struct ClaimQueue<K> {
    claim: Claim,
    members: VecDeque<K>,
    /// Since when none has had a turn, although one has asked.
    refused_since: Option<Tick>,
    last_refusal: Option<Tick>,
    /// An EWMA of the ticks that a turn was waited for.
    pace: f64,
}

impl<K: PartialEq + Clone> SlotPool<K> {
    pub fn new() -> Self {
        let (slots, queues, shortage) = Default::default();
        Self { slots, queues, last_asker: None, mixed_until: 0, recurring_until: 0, last_answer: 0, shortage }
    }

    /// Notes a job for a destination that `may_recur`. With a path for each job none does, so none needs a share.
    pub fn note_job(&mut self, key: &K, may_recur: bool, now: Tick) {
        if self.last_asker.as_ref() != Some(key) && self.last_asker.replace(key.clone()).is_some() {
            self.mixed_until = now + SHARED_TIME;
        }
        if may_recur {
            self.recurring_until = now + SHARED_TIME;
        }
    }

    pub fn is_shared(&self, now: Tick) -> bool {
        now < self.mixed_until.min(self.recurring_until)
    }

    /// Whether a slot is free for this claim. A pool that is not shared only keeps some from the unproven.
    pub fn has_slot(&self, Claim { class, is_busy, .. }: Claim, now: Tick) -> bool {
        let (size, taken) = (self.slots.capacity, self.slots.total());
        match class {
            _ if taken == 0 || taken >= size => taken == 0,
            _ if self.is_shared(now) => self.slots.room(class, is_busy) > 0,
            Class::Answering | Class::Quiet | Class::Slow => true,
            Class::New if !is_busy => taken < size - size / 16,
            Class::New | Class::Hanging => taken < (size * 3 / 4).max(1),
        }
    }

    pub fn give_back(&mut self, class: Class, took: Tick, now: Tick) {
        self.slots.give_back(class, 1);
        self.last_answer = if took < HANGING_AFTER { now } else { self.last_answer };
        for place in 0..self.queues.len() {
            let ClaimQueue { claim, ref members, refused_since, .. } = self.queues[place];
            if refused_since.is_some() && members.is_empty() && self.has_slot(claim, now) {
                self.queues[place].refused_since = None;
            }
        }
    }

    /// An answer from this time on has come just now. That stands still while nobody answers.
    pub fn just_now(&self) -> Tick {
        self.last_answer.saturating_sub(JUST_NOW)
    }

    /// In a shortage, whoever has answered since it began counts as answering.
    pub fn answering_since(&self, now: Tick) -> Tick {
        let (since, until) = self.shortage;
        if now < until { since } else { self.just_now() }
    }

    /// The destination whose turn it is for each claim, by that claim's place in turn.
    pub fn head(&self, place: usize) -> Option<(Claim, Option<&K>)> {
        self.queues.get(place).map(|queue| (queue.claim, queue.members.front()))
    }

    pub fn members(&self) -> impl DoubleEndedIterator<Item = &K> {
        self.queues.iter().flat_map(|queue| &queue.members)
    }

    pub fn waiting(&self) -> usize {
        self.queues.iter().map(|queue| queue.members.len()).sum()
    }

    fn queue(&mut self, claim: Claim) -> &mut ClaimQueue<K> {
        let place = self.queues.iter().position(|queue| queue.claim == claim).unwrap_or_else(|| {
            let members = VecDeque::new();
            self.queues.reserve_exact(1);
            self.queues.push(ClaimQueue {
                claim,
                members,
                refused_since: None,
                last_refusal: None,
                pace: 0.0,
            });
            self.queues.len() - 1
        });
        &mut self.queues[place]
    }

    pub fn join(&mut self, key: K, claim: Claim) {
        self.queue(claim).members.push_back(key);
    }

    pub fn leave(&mut self, key: &K, claim: Claim) {
        let members = &mut self.queue(claim).members;
        // Most often it is the first, or has only just joined.
        let place = if members.front() == Some(key) {
            Some(0)
        } else {
            members.iter().rposition(|other| other == key)
        };
        place.and_then(|place| members.remove(place));
        if members.is_empty() && members.capacity() > 64 {
            members.shrink_to(4);
        }
    }

    /// Notes that a claim has had its turn, so that the others come first.
    pub fn grant(&mut self, claim: Claim, now: Tick) {
        if claim.class != Class::New {
            self.recurring_until = now + SHARED_TIME;
        }
        let (size, queue) = (self.slots.capacity, self.queue(claim));
        let waited = queue.refused_since.take().map_or(0, |since| (now - since).min(SHORTAGE_MEMORY));
        queue.pace += (waited as f64 - queue.pace) / size as f64;
        let place = self.queues.iter().position(|queue| queue.claim == claim);
        self.queues[place.unwrap_or(0)..].rotate_left(1);
    }

    /// Says whether this is a shortage: a destination that is not known to hang waits long for a first attempt.
    pub fn refuse(&mut self, claim: Claim, now: Tick) -> bool {
        let (recent_since, queue) = (self.answering_since(now), self.queue(claim));
        let is_first = queue.last_refusal.replace(now).is_none_or(|last| last + HANGING_AFTER <= now);
        let stall = now - *queue.refused_since.get_or_insert(now);
        if claim.class == Class::Quiet && !claim.is_busy {
            let is_long = self.round_time(claim, 0, now) >= HANGING_AFTER as f64;
            let (since, until) = &mut self.shortage;
            *since = if is_first { recent_since } else { *since };
            *until = if is_long { now + SHORTAGE_MEMORY } else { *until };
        }
        let is_long = stall >= HANGING_AFTER || self.round_time(claim, 0, now) >= LONG_ROUND;
        is_long && !claim.is_busy && claim.class != Class::Hanging && self.is_shared(now)
    }

    /// The ticks from one of a destination's turns to the next, if so many `others` also want turns.
    pub fn round_time(&self, claim: Claim, others: usize, now: Tick) -> f64 {
        let is_short = |queue: &&ClaimQueue<K>| {
            queue.claim == claim && queue.last_refusal.is_some_and(|at| now < at + SHORTAGE_MEMORY)
        };
        self.queues.iter().find(is_short).map_or(0.0, |queue| {
            let stall = queue.refused_since.map(|since| now - since).filter(|&stall| stall >= STALL_TIME);
            queue.pace.max(stall.unwrap_or(0) as f64) * (queue.members.len() + others).max(1) as f64
        })
    }
}
