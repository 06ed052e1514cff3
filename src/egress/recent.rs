//! A bounded memory of recent trouble.

use std::cell::RefCell;
use std::hash::Hash;
use std::time::Duration;

use foldhash::HashMap;
use tokio::time::Instant;

const MAX_KEYS: usize = 4096;

/// When each of some keys was last marked. A mark is forgotten after a set time.
pub struct Recent<K> {
    marks: RefCell<HashMap<K, Instant>>,
    keep: Duration,
}

impl<K: Hash + Eq> Recent<K> {
    pub fn new(keep: Duration) -> Self {
        Self { marks: RefCell::default(), keep }
    }

    pub fn mark(&self, key: K) {
        let mut marks = self.marks.borrow_mut();
        if marks.len() >= MAX_KEYS {
            marks.retain(|_, since| since.elapsed() < self.keep && fastrand::bool());
        }
        marks.insert(key, Instant::now());
    }

    pub fn marked_at(&self, key: &K) -> Option<Instant> {
        self.marks.borrow().get(key).copied().filter(|since| since.elapsed() < self.keep)
    }
}
