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
