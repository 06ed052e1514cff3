//! The one rule by which destinations share request slots, bytes and the window's jobs.
//!
//! Each destination is in a `Class`, by how its attempts have ended. Each class has a share that is its own,
//! and the rest is common to all. Within a class, destinations take turns. Half of each own share is
//! a reserve, for destinations that have no attempt under way. The other half is lent to those that are answering. What is given to a destination
//! that hangs is gone for a whole `Timeout`, so that class has no share of its own and gets half of the whole
//! at most. That half also bounds the further attempts of those that are quiet or new.
//!
//! The rule holds among hosts for all three resources, and among one host's URLs for its `Concurrency`.
//! Kubernetes' API Priority and Fairness is the model.

use super::time::Tick;

mod capacity;
mod pool;

pub use capacity::{Capacity, Demand};
pub use pool::{Claim, SlotPool};

/// An attempt that takes longer than this holds its slot for long. Shorter, and a distant receiver is taken
/// for a hanging one. Longer, and it takes more slots before that is noticed.
pub const HANGING_AFTER: Tick = 1000;

/// What is known of a destination. The first is the likeliest to give back soon what it takes.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Class {
    /// It has just answered promptly.
    Answering,
    /// It answered promptly, but that was a while ago.
    Quiet,
    New,
    /// It answers, but takes longer than `HANGING_AFTER`.
    Slow,
    Hanging,
}

/// Each class's own share, in 32nds.
const OWN_SHARES: [usize; 5] = [2, 2, 1, 1, 0];

/// How much of one resource the attempts of each class hold. An attempt stays in the class that it began in.
#[derive(Default)]
pub struct Shares {
    pub capacity: usize,
    held: [usize; 5],
    /// The part of that which came from each class's reserve. What is given back refills the reserve first.
    of_reserve: [usize; 5],
}

impl Shares {
    pub fn take(&mut self, class: Class, is_busy: bool, amount: usize) {
        if !is_busy {
            let (usual, reserve) = self.rooms(class, is_busy);
            self.of_reserve[class as usize] += amount.saturating_sub(usual).min(reserve);
        }
        self.held[class as usize] += amount;
    }

    pub fn give_back(&mut self, class: Class, amount: usize) {
        self.held[class as usize] -= amount;
        self.of_reserve[class as usize] = self.of_reserve[class as usize].saturating_sub(amount);
    }

    /// Whether the capacity is large enough for those that answer to have a reserve.
    pub fn has_reserve(&self) -> bool {
        self.own(Class::Answering as usize) / 2 > 0
    }

    fn own(&self, class: usize) -> usize {
        (self.capacity * OWN_SHARES[class] + 16) / 32
    }

    pub fn total(&self) -> usize {
        self.held.iter().sum()
    }

    /// How much more a destination may take. It `is_busy` if it has an attempt under way.
    pub fn room(&self, class: Class, is_busy: bool) -> usize {
        let (usual, reserve) = self.rooms(class, is_busy);
        if !is_busy && (class != Class::Hanging || self.capacity == 1) {
            return usual + reserve;
        }
        // Where the capacity is too small to have reserves, the last of it stands in for them.
        usual.min(self.capacity.saturating_sub(self.total() + 1))
    }

    /// What is left for a destination outside its class's reserve, and within.
    fn rooms(&self, class: Class, is_busy: bool) -> (usize, usize) {
        let own = |class: usize| self.own(class);
        // A class's reserve counts as taken, whether it is or not.
        let taken = |class: usize| self.held[class] - self.of_reserve[class] + own(class) / 2;
        let free = self.capacity.saturating_sub((0..5).map(taken).sum());
        // What those that answer have borrowed is soon back, so the others may ask for it in their turn.
        let claimed = own(0) + (1..5).map(|class| own(class).max(taken(class))).sum::<usize>();
        let common = self.capacity.saturating_sub(claimed);
        let of_half = |classes: &[Class]| {
            self.capacity
                .div_ceil(2)
                .saturating_sub(classes.iter().map(|&class| self.held[class as usize]).sum())
        };
        let common = match class {
            Class::Answering => free,
            Class::Slow => common,
            _ if is_busy => common.min(of_half(&[Class::Quiet, Class::New, Class::Hanging])),
            Class::Hanging => common.min(of_half(&[Class::Hanging])),
            Class::Quiet | Class::New => common,
        };
        let index = class as usize;
        let reserve = if is_busy { 0 } else { (own(index) / 2).saturating_sub(self.of_reserve[index]) };
        (free.min(own(index).saturating_sub(taken(index)) + common), reserve)
    }
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::*;

    const CLASSES: [Class; 5] = [Class::Answering, Class::Quiet, Class::New, Class::Slow, Class::Hanging];

    proptest! {
        #![proptest_config(crate::seeded(256))]

        #[test]
        fn whatever_the_others_take_a_class_keeps_its_own_share_and_the_capacity_holds(
            capacity in 1..600usize,
            takers in prop::collection::vec((0..5usize, any::<bool>()), 1..12),
            spared in 0..4usize,
        ) {
            let mut shares = Shares { capacity, ..Shares::default() };
            for (class, is_busy) in takers.into_iter().filter(|&(class, is_busy)| class != spared || is_busy) {
                while shares.room(CLASSES[class], is_busy) > 0 {
                    shares.take(CLASSES[class], is_busy, 1);
                }
            }
            prop_assert!(shares.total() <= capacity && shares.held[Class::Hanging as usize] <= capacity.div_ceil(2));
            prop_assert!(shares.room(CLASSES[spared], false) >= capacity * OWN_SHARES[spared] / 64);
        }
    }
}
