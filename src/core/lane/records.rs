//! How each destination's attempts have ended. That outlasts its lane, in a few bytes.

use std::cell::RefCell;

use foldhash::HashMap;

use crate::core::time::Tick;

/// The records in one generation. It fills a table of 65,536 places.
const GENERATION: usize = 57_000;

/// What a destination's attempts have shown.
#[derive(Clone, Copy, Default)]
pub struct TrackRecord {
    /// When an attempt last ended other than by hanging.
    pub answered_at: Tick,
    /// An EWMA of an attempt's duration, in ticks.
    pub latency: f32,
    pub is_known: bool,
    /// Whether the last attempt to end went without any response.
    pub is_unresponsive: bool,
    /// Whether an attempt has hung, and none has been answered since that began.
    pub has_hung: bool,
}

/// The records that were last used, by a hash of their destination: the newer generation, and the older.
#[derive(Default)]
pub struct TrackRecords(RefCell<[HashMap<u64, TrackRecord>; 2]>);

impl TrackRecords {
    pub fn get(&self, key: u64) -> TrackRecord {
        self.0.borrow().iter().find_map(|generation| generation.get(&key)).copied().unwrap_or_default()
    }

    pub fn keep(&self, key: u64, record: TrackRecord) {
        let [newer, older] = &mut *self.0.borrow_mut();
        if newer.len() >= GENERATION {
            older.clear();
            std::mem::swap(newer, older);
        }
        newer.extend(record.is_known.then_some((key, record)));
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_record_is_kept_for_a_generation_and_only_two_are_kept() {
        let (records, known) =
            (TrackRecords::default(), TrackRecord { is_known: true, ..TrackRecord::default() });
        for key in 0..5 * GENERATION as u64 {
            records.keep(key, known);
            assert!(records.get(key.saturating_sub(GENERATION as u64)).is_known);
        }
        assert!(!records.get(3 * GENERATION as u64 - 1).is_known);
    }
}
