//! The records of the stream, and which of them count. Their JSON is a stored format.

use std::collections::HashMap;

use serde::{Deserialize, Serialize};
use serde_json::value::RawValue;

use super::state::Change;
use crate::warnings::Skip;

/// A record must land within so many of the last that its writer had read. So an old one cannot be
/// replayed once its writer has been forgotten.
const WINDOW: i64 = 200_000;
/// Changes are split into records of about this size.
const RECORD_BYTES: usize = 128 << 10;

/// A record's place in the stream.
pub type Offset = i64;

/// One message of the stream.
#[derive(Serialize, Deserialize)]
pub struct Record {
    /// Random for each start of a copy.
    pub writer: u64,
    /// Counts its writer's records.
    pub number: u64,
    /// The last record that its writer had read, or -1.
    pub seen: Offset,
    /// From where the stream must be read to get the last snapshot, and all that it does not cover.
    pub base: Offset,
    pub body: RecordBody,
}

/// What a record says.
#[derive(Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum RecordBody {
    /// Marks where its writer has caught up.
    Hello {
        needs_snapshot: bool,
    },
    /// With its writer's consumers on the main queue.
    Heartbeat {
        consumers: usize,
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

/// The number and the offset of each writer's last record.
#[derive(Clone, Default, Serialize, Deserialize)]
pub struct ReplayGuard(HashMap<u64, (u64, Offset)>);

impl ReplayGuard {
    /// Notes a record, and says whether it is met for the first time.
    pub fn admits(&mut self, offset: Offset, record: &Record) -> bool {
        let is_new = (offset.saturating_sub(WINDOW)..offset).contains(&record.seen)
            && self.0.get(&record.writer).is_none_or(|&(last, _)| last < record.number);
        if is_new && self.0.insert(record.writer, (record.number, offset)).is_none() {
            self.0.retain(|_, (_, at)| *at >= offset - WINDOW);
        }
        is_new
    }
}

/// Changes as JSON lists of a bounded size. There is at least one.
pub fn pack(changes: impl Iterator<Item = Change>) -> Vec<Box<RawValue>> {
    let mut lists = vec![String::new()];
    for change in changes.filter_map(|change| serde_json::to_string(&change).ok()) {
        match lists.last_mut().filter(|last| last.len() + change.len() < RECORD_BYTES) {
            Some(last) => last.extend([if last.is_empty() { "" } else { "," }, &change]),
            None => lists.push(change),
        }
    }
    lists.into_iter().filter_map(|list| RawValue::from_string(format!("[{list}]")).ok()).collect()
}

pub fn unpack(list: &RawValue) -> impl Iterator<Item = Change> {
    let items: Vec<&RawValue> = serde_json::from_str(list.get()).unwrap_or_default();
    items.into_iter().filter_map(|item| {
        let skip = |_: &_| {
            Skip::ControlRecord
                .record(1, "A change in the control stream is from a newer Harepost, and is skipped")
        };
        serde_json::from_str(item.get()).inspect_err(skip).ok()
    })
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn changes_are_packed_into_few_records_of_a_bounded_size_and_come_out_the_same() {
        for (count, records) in [(0, 1), (1, 1), (3000, 1), (10_000, 3)] {
            let changes = || (0..count).map(|n| Change::HostPause(format!("host{n:05}"), true));
            let lists = pack(changes());
            assert_eq!(lists.len(), records);
            assert!(lists.iter().all(|list| list.get().len() <= RECORD_BYTES + 2));
            assert!(lists.iter().flat_map(|list| unpack(list)).eq(changes()));
        }
    }

    #[test]
    fn a_record_counts_once_however_long_ago_and_whoever_has_written_since() {
        let record = |writer, seen| Record { writer, number: 1, seen, base: 0, body: RecordBody::Leave };
        for later in [2, WINDOW - 1, WINDOW, WINDOW + 1, 3 * WINDOW] {
            let (mut guard, first) = (ReplayGuard::default(), 5 * WINDOW);
            assert!(guard.admits(first, &record(1, first - 1)));
            assert!(guard.admits(first + later - 1, &record(2, first + later - 2)));
            assert!(!guard.admits(first + later, &record(1, first - 1)), "{later}");
            assert_eq!(guard.0.len(), if later > WINDOW + 1 { 1 } else { 2 });
        }
    }
}
