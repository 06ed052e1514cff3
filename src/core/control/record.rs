//! The records of the stream, and which of them count. Their JSON is a stored format, of which an earlier
//! release reads all but the revisions.

use std::collections::HashMap;

use serde::{Deserialize, Serialize};
use serde_json::value::RawValue;

use super::change::{Change, Revision, StateEntry};
use super::state::ControlState;

/// A record must land within so many of the last that its writer had read. So an old one cannot be
/// replayed once its writer has been forgotten.
const WINDOW: i64 = 200_000;
/// Changes are split into records of about this size.
const RECORD_BYTES: usize = 128 << 10;
/// The number that the guard keeps for a writer that has left.
const LEFT: u64 = u64::MAX;

/// A record's place in the stream.
pub type Offset = i64;

/// One message of the stream.
#[derive(Clone, Serialize, Deserialize)]
pub struct Record {
    /// Random for each start of an instance.
    pub writer: u64,
    /// Counts its writer's records.
    pub number: u64,
    /// The last record that its writer had read, or -1.
    pub seen: Offset,
    /// From where the stream must be read to get the last snapshot, and all that it does not cover.
    pub base: Offset,
    pub body: RecordBody,
    /// One for each change in the body. An earlier release writes no such list.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub revisions: Option<Vec<Revision>>,
    /// For each change, the revision that its subject had for the writer. Empty if the changes are only
    /// merged in from a copy.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    pub bases: Vec<Revision>,
}

/// What a record says.
#[derive(Clone, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum RecordBody {
    /// Marks where its writer has caught up.
    Hello {
        needs_snapshot: bool,
    },
    Heartbeat {
        /// The most consumers that its writer can have on the main queue.
        consumers: usize,
        /// A hash of the stored destinations that its writer's config hides.
        #[serde(default)]
        hides: u64,
        /// Whether its writer raises a fence before it passes over another.
        #[serde(default, skip_serializing_if = "std::ops::Not::not")]
        raises_fences: bool,
        /// No fence is needed for a writer whose last record is no later than this: it has been passed over.
        #[serde(default, skip_serializing_if = "Option::is_none")]
        fenced_through: Option<Offset>,
    },
    Leave,
    Changes(Box<RawValue>),
    /// A part of the whole state as of `seen`. The last part has the replay guard.
    Snapshot {
        part: usize,
        changes: Box<RawValue>,
        guard: Option<ReplayGuard>,
    },
}

/// Some changes, as one record holds them.
#[derive(Default)]
pub struct ChangeList {
    pub json: Box<RawValue>,
    pub revisions: Option<Vec<Revision>>,
    pub bases: Vec<Revision>,
}

/// The number and the offset of each writer's last record.
#[derive(Clone, Default, Serialize, Deserialize)]
pub struct ReplayGuard(HashMap<u64, (u64, Offset)>);

impl ReplayGuard {
    /// Notes a record, and says whether it is met for the first time.
    pub fn admits(&mut self, offset: Offset, record: &Record) -> bool {
        let is_new = (offset.saturating_sub(WINDOW)..offset).contains(&record.seen)
            && self.0.get(&record.writer).is_none_or(|&(last, _)| last < record.number);
        let number = if matches!(record.body, RecordBody::Leave) { LEFT } else { record.number };
        if is_new && self.0.insert(record.writer, (number, offset)).is_none() {
            self.0.retain(|_, (_, at)| *at >= offset - WINDOW);
        }
        is_new
    }

    /// The writers that have not left, and so may hold a lease, each with the offset of its last record.
    pub fn writers(&self) -> impl Iterator<Item = (u64, Offset)> {
        self.0.iter().filter(|(_, (number, _))| *number != LEFT).map(|(&writer, &(_, last))| (writer, last))
    }
}

impl Record {
    /// A record with no changes.
    pub fn new(writer: u64, number: u64, seen: Offset, body: RecordBody) -> Self {
        Self { writer, number, seen, base: 0, body, revisions: Some(Vec::new()), bases: Vec::new() }
    }

    /// Takes out its changes, or its part of a snapshot.
    pub fn take_changes(&mut self) -> Option<ChangeList> {
        let (RecordBody::Changes(json) | RecordBody::Snapshot { changes: json, .. }) = &mut self.body else {
            return None;
        };
        let (revisions, bases) =
            (self.revisions.as_mut().map(std::mem::take), std::mem::take(&mut self.bases));
        Some(ChangeList { json: std::mem::take(json), revisions, bases })
    }
}

impl ChangeList {
    /// Lists of a bounded size. There is at least one.
    pub fn pack(entries: impl Iterator<Item = (StateEntry, Option<Revision>)>) -> Vec<Self> {
        let (mut lists, mut text, mut revisions, mut bases) =
            (Vec::new(), String::new(), Vec::new(), Vec::new());
        let mut close = |text: &mut String, revisions: &mut Vec<_>, bases: &mut Vec<_>| {
            let json = RawValue::from_string(format!("[{}]", std::mem::take(text))).unwrap_or_default();
            lists.push(Self {
                json,
                revisions: Some(std::mem::take(revisions)),
                bases: std::mem::take(bases),
            });
        };
        for (StateEntry { change, revision }, base) in entries {
            let json = change.to_json();
            if !text.is_empty() && text.len() + json.len() >= RECORD_BYTES {
                close(&mut text, &mut revisions, &mut bases);
            }
            text.extend([if text.is_empty() { "" } else { "," }, &json]);
            revisions.push(if change.own_revision().is_some() { 0 } else { revision });
            bases.extend(base);
        }
        close(&mut text, &mut revisions, &mut bases);
        lists
    }

    /// Applies the changes. Every reader does so alike, and so all have the same state at each offset.
    /// `each` gets every entry, and whether it has counted.
    pub fn apply(&self, state: &mut ControlState, mut each: impl FnMut(StateEntry, bool)) {
        let items: Vec<&RawValue> = serde_json::from_str(self.json.get()).unwrap_or_default();
        for (index, item) in items.into_iter().enumerate() {
            let Some(change) = Change::read(item.get()) else { continue };
            let (current, can_conflict) = (state.revision(&change), change.own_revision().is_none());
            // The change of an earlier release always counts, as it does for that release.
            let revision = self.revisions.as_ref().and_then(|all| all.get(index).copied());
            let entry = change.at(revision.unwrap_or(current.saturating_add(1)));
            let is_overtaken = can_conflict && self.bases.get(index).is_some_and(|&base| base < current);
            let has_counted = !is_overtaken && state.merge(&entry);
            each(entry, has_counted);
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn changes_are_packed_into_few_records_of_a_bounded_size_and_come_out_the_same() {
        for (count, records) in [(0, 1), (1, 1), (3000, 1), (10_000, 3)] {
            let entries = || (0..count).map(|n| Change::HostPause(format!("host{n:05}"), true).at(n + 1));
            let (lists, mut read) = (ChangeList::pack(entries().map(|entry| (entry, Some(0)))), Vec::new());
            assert_eq!(lists.len(), records);
            for list in lists {
                assert!(list.json.get().len() <= RECORD_BYTES + 2);
                list.apply(&mut ControlState::default(), |entry, has_counted| {
                    read.push((entry, has_counted))
                });
            }
            assert!(read.into_iter().eq(entries().map(|entry| (entry, true))));
        }
    }

    #[test]
    fn a_record_counts_once_however_long_ago_and_whoever_has_written_since() {
        let record = |writer, seen| Record::new(writer, 1, seen, RecordBody::Leave);
        for later in [2, WINDOW - 1, WINDOW, WINDOW + 1, 3 * WINDOW] {
            let (mut guard, first) = (ReplayGuard::default(), 5 * WINDOW);
            assert!(guard.admits(first, &record(1, first - 1)));
            assert!(guard.admits(first + later - 1, &record(2, first + later - 2)));
            assert!(!guard.admits(first + later, &record(1, first - 1)), "{later}");
            assert_eq!(guard.0.len(), if later > WINDOW + 1 { 1 } else { 2 });
        }
    }
}
