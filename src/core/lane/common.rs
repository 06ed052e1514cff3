//! What all lanes know together.

use std::cell::RefCell;
use std::hash::{BuildHasher, Hash};
use std::rc::Rc;
use std::sync::Arc;

use foldhash::fast::FixedState;

use super::records::TrackRecords;
use crate::core::share::Class;
use crate::core::time::Tick;
use crate::core::url::Origin;

/// A shortage is over when no destination has met it for so long. One that is set aside asks twice in that time.
const SHORTAGE_TIME: Tick = 60_000;

/// What all lanes have in common.
pub struct Common {
    /// Seeded, so that a simulation can be repeated.
    pub hasher: FixedState,
    /// Those of hosts and named destinations. A flood of new paths must not push them out.
    pub records: TrackRecords,
    pub url_records: TrackRecords,
    /// Each backlog has a clone of this, which counts them.
    pub backlog_token: Rc<()>,
    shortage: RefCell<Option<(Shortage, Tick)>>,
}

/// Says that destinations which are not known to hang have had to wait long for a request slot.
#[derive(Clone, Debug, PartialEq)]
pub struct Shortage {
    /// The best class that has.
    pub class: Class,
    /// The host whose `Concurrency` is used up, unless it is that of all hosts.
    pub host: Option<Arc<Origin>>,
}

impl Common {
    pub fn new(seed: u64) -> Rc<Self> {
        let (records, url_records, backlog_token, shortage) = Default::default();
        Rc::new(Self { hasher: FixedState::with_seed(seed), records, url_records, backlog_token, shortage })
    }

    pub fn hash(&self, value: impl Hash) -> u64 {
        self.hasher.hash_one(value)
    }

    pub fn backlogs(&self) -> usize {
        Rc::strong_count(&self.backlog_token) - 1
    }

    pub fn note_shortage(&self, class: Class, host: Option<Arc<Origin>>, now: Tick) {
        if self.shortage(now).is_none_or(|known| class <= known.class) {
            self.shortage.replace(Some((Shortage { class, host }, now)));
        }
    }

    pub fn shortage(&self, now: Tick) -> Option<Shortage> {
        self.shortage
            .borrow()
            .clone()
            .filter(|(_, at)| now < at + SHORTAGE_TIME)
            .map(|(shortage, _)| shortage)
    }
}
