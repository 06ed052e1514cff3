//! A hierarchical timing wheel with one-millisecond ticks.

use std::collections::VecDeque;

use super::time::Tick;

const SLOT_BITS: u32 = 6;
const SLOTS: usize = 1 << SLOT_BITS;
/// Enough for every `Tick`, so that no delay is a special case.
const LEVELS: usize = Tick::BITS.div_ceil(SLOT_BITS) as usize;

/// A queue of items by the tick at which each is due. Read a tick as digits in base 64. An entry sits on
/// the level of the highest digit in which it differs from `elapsed`, in the slot of that digit. So
/// every occupied slot lies ahead of `elapsed`, and everything on a level is due before everything on
/// the next.
pub struct Wheel<T> {
    elapsed: Tick,
    levels: Vec<WheelLevel<T>>,
    ripe: VecDeque<(Tick, T)>,
}

struct WheelLevel<T> {
    /// Bit `n` is set if slot `n` is not empty.
    occupied: u64,
    slots: [Vec<(Tick, T)>; SLOTS],
}

impl<T> Wheel<T> {
    pub fn new() -> Self {
        let level = |_| WheelLevel { occupied: 0, slots: std::array::from_fn(|_| Vec::new()) };
        Self { elapsed: 0, levels: (0..LEVELS).map(level).collect(), ripe: VecDeque::new() }
    }

    pub fn insert(&mut self, due: Tick, item: T) {
        if due <= self.elapsed {
            return self.ripe.push_back((due, item));
        }
        let digit = (due ^ self.elapsed).ilog2() / SLOT_BITS;
        let slot = (due >> (digit * SLOT_BITS)) as usize % SLOTS;
        let level = &mut self.levels[digit as usize];
        level.occupied |= 1 << slot;
        level.slots[slot].push((due, item));
    }

    /// Takes the earliest entry that is due at `now`.
    pub fn pop(&mut self, now: Tick) -> Option<T> {
        while self.ripe.is_empty() {
            let Some((digit, slot, start)) = self.first_slot().filter(|&(.., start)| start <= now) else {
                self.elapsed = self.elapsed.max(now);
                return None;
            };
            self.elapsed = start;
            let level = &mut self.levels[digit];
            level.occupied &= !(1 << slot);
            // Each entry is now ripe or belongs on a lower level.
            for (due, item) in std::mem::take(&mut level.slots[slot]) {
                self.insert(due, item);
            }
        }
        self.ripe.pop_front().map(|(_, item)| item)
    }

    /// When to call `pop` next: never after an entry is due, and sometimes before.
    pub fn next_wake(&self) -> Option<Tick> {
        let ripe = self.ripe.front().map(|&(due, _)| due);
        ripe.or_else(|| self.first_slot().map(|(.., start)| start))
    }

    pub fn retain(&mut self, mut keep: impl FnMut(&T) -> bool) {
        self.ripe.retain(|(_, item)| keep(item));
        for level in &mut self.levels {
            for (slot, entries) in level.slots.iter_mut().enumerate() {
                entries.retain(|(_, item)| keep(item));
                if entries.is_empty() {
                    level.occupied &= !(1 << slot);
                }
            }
        }
    }

    /// The level, index and first tick of the earliest occupied slot.
    fn first_slot(&self) -> Option<(usize, usize, Tick)> {
        let digit = self.levels.iter().position(|level| level.occupied != 0)?;
        let slot = self.levels[digit].occupied.trailing_zeros();
        let channel = digit as u32 * SLOT_BITS;
        let higher_digits = self.elapsed & Tick::MAX.checked_shl(channel + SLOT_BITS).unwrap_or(0);
        Some((digit, slot as usize, higher_digits | Tick::from(slot) << channel))
    }
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::*;

    /// Spans of every magnitude, from a tick to the end of time.
    fn span() -> impl Strategy<Value = u64> {
        (any::<u64>(), prop_oneof![4 => 44..64u32, 1 => 0..64u32]).prop_map(|(n, channel)| n >> channel)
    }

    proptest! {
        #![proptest_config(crate::seeded(512))]

        #[test]
        fn behaves_as_a_sorted_list(steps in prop::collection::vec((0..8u8, span()), 1..200)) {
            let (mut wheel, mut list, mut now) = (Wheel::new(), Vec::new(), 0u64);
            for (kind, span) in steps {
                match kind {
                    0 | 1 => now = now.saturating_add(span >> 8),
                    2 => {
                        wheel.retain(|due| due % 3 != span % 3);
                        list.retain(|due| due % 3 != span % 3);
                    }
                    _ => {
                        wheel.insert(now.saturating_add(span), now.saturating_add(span));
                        list.push(now.saturating_add(span));
                        list.sort_unstable();
                    }
                }
                let due: Vec<_> = list.drain(..list.partition_point(|&due| due <= now)).collect();
                prop_assert_eq!(std::iter::from_fn(|| wheel.pop(now)).collect::<Vec<_>>(), due);
                match list.first() {
                    Some(&first) => prop_assert!(wheel.next_wake().is_some_and(|wake| now < wake && wake <= first)),
                    None => prop_assert_eq!(wheel.next_wake(), None),
                }
            }
        }
    }
}
