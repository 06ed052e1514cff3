//! What an instance has yet to write to its file.

use super::change::{Change, StateEntry};
use super::state::ControlState;

/// A state as an instance's file holds it.
#[derive(Clone, Default)]
pub struct SavedCopy {
    pub state: ControlState,
    /// Whether other instances were at work when it was last current, and so may have changed more since.
    pub had_peers: bool,
}

/// One write to the file, which is made whole or not at all.
pub struct StateSave {
    pub entries: Vec<StateEntry>,
    /// Whether they take the place of all that the file holds.
    pub is_whole: bool,
    pub had_peers: bool,
}

/// The entries that are in force but not saved. One save is under way at a time.
#[derive(Default)]
pub struct Saves {
    unsaved: Vec<StateEntry>,
    is_due: bool,
    /// Whether the file lacks more than `unsaved`.
    needs_whole: bool,
    has_failed: bool,
    begun: u64,
    ended: u64,
}

impl Saves {
    pub fn add(&mut self, entry: &StateEntry) {
        // A file that has failed is tried again only when that is asked for, since all must then be written.
        self.is_due |= !self.has_failed;
        self.needs_whole |= matches!(entry.change, Change::Rebase(_));
        if !self.needs_whole {
            self.unsaved.push(entry.clone());
        }
    }

    pub fn request(&mut self, is_whole: bool) {
        (self.is_due, self.needs_whole) = (true, self.needs_whole || is_whole);
    }

    /// The number of the save after which all is saved that is in force now.
    pub fn needed(&self) -> u64 {
        self.begun + u64::from(self.is_due)
    }

    pub fn has_ended(&self, number: u64) -> bool {
        self.ended >= number
    }

    pub fn is_complete(&self) -> bool {
        self.has_ended(self.needed()) && !self.needs_whole
    }

    pub fn is_under_way(&self) -> bool {
        self.ended < self.begun
    }

    pub fn begin(&mut self, state: &ControlState, had_peers: bool) -> Option<StateSave> {
        if self.is_under_way() || !std::mem::take(&mut self.is_due) {
            return None;
        }
        self.begun += 1;
        let (unsaved, is_whole) = (std::mem::take(&mut self.unsaved), std::mem::take(&mut self.needs_whole));
        Some(StateSave {
            entries: if is_whole { state.entries().collect() } else { unsaved },
            is_whole,
            had_peers,
        })
    }

    pub fn end(&mut self, is_saved: bool) {
        (self.ended, self.has_failed) = (self.begun, !is_saved);
        self.needs_whole |= !is_saved;
    }
}
