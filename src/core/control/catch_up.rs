//! Rebuilds the state from a stretch of the stream.

use std::collections::{BTreeMap, HashMap};

use super::record::{ChangeList, Offset, Record, RecordBody, ReplayGuard};
use super::state::ControlState;

/// Why a record could not be opened.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum SealError {
    /// It names a secret that this instance does not have. `is_hello` if its writer was only catching up.
    OtherSecret {
        is_hello: bool,
    },
    Damaged,
}

/// A record as it was read: with whether it was sealed under the first secret.
pub type ReadRecord = Result<(Record, bool), SealError>;

/// What has been read so far. It keeps only the last snapshot, and the records that it does not cover.
#[derive(Default)]
pub struct CatchUp {
    pub first: Option<Offset>,
    pub last: Option<Offset>,
    /// The furthest `base` that a record has named.
    base: Option<Offset>,
    /// The same among the records with revisions. The snapshot of an earlier release has none, and so cannot
    /// tell which of those records count. One that is later than this is therefore passed over.
    revised_base: Option<Offset>,
    /// The `needed_base` of the stretch that was read before.
    known_base: Option<Offset>,
    /// The records that opened, and those that are under another secret. Hellos count for neither.
    pub opened: usize,
    pub under_other_secret: usize,
    pub skipped: usize,
    /// The last record that opened only under an older secret.
    last_under_old_secret: Option<Offset>,
    records: Vec<(Offset, Record)>,
    snapshot: Option<WholeSnapshot>,
    pub snapshots: SnapshotAssembler,
}

/// The state as of one offset.
pub struct WholeSnapshot {
    pub seen: Offset,
    pub parts: Vec<ChangeList>,
    guard: ReplayGuard,
}

/// Puts snapshots together, by their writer and offset.
#[derive(Default)]
pub struct SnapshotAssembler(HashMap<(u64, Offset), BTreeMap<usize, ChangeList>>);

/// The state at the end of a stretch, and what a reader needs to go on from there.
pub struct CaughtUp {
    pub state: ControlState,
    pub guard: ReplayGuard,
    pub base: Offset,
    pub last: Offset,
    pub skipped: usize,
    /// The furthest that a heartbeat has named.
    pub fenced_through: Option<Offset>,
    /// Whether a secret that is on its way out is still needed to read it.
    pub needs_old_secret: bool,
    /// Whether nothing was missing from its start.
    pub is_complete: bool,
    /// Whether it began with the snapshot of an earlier release.
    pub has_earlier_snapshot: bool,
    pub snapshots: SnapshotAssembler,
}

impl WholeSnapshot {
    pub fn has_revisions(&self) -> bool {
        self.parts.iter().all(|part| part.revisions.is_some())
    }

    fn will_do_for(&self, revised_base: Option<Offset>) -> bool {
        self.has_revisions() || revised_base.is_none_or(|base| self.seen < base)
    }
}

impl SnapshotAssembler {
    /// Takes a snapshot's part out of its record, and gives the whole once it is there.
    pub fn add(&mut self, record: &mut Record) -> Option<WholeSnapshot> {
        let RecordBody::Snapshot { part, guard, .. } = &mut record.body else { return None };
        let (part, guard) = (*part, guard.take());
        let parts = self.0.entry((record.writer, record.seen)).or_default();
        parts.insert(part, record.take_changes()?);
        let guard = guard.filter(|_| parts.len() == part + 1)?;
        let parts = std::mem::take(parts).into_values().collect();
        self.0.retain(|&(_, seen), _| seen > record.seen);
        Some(WholeSnapshot { seen: record.seen, parts, guard })
    }
}

impl CatchUp {
    pub fn push(&mut self, offset: Offset, read: ReadRecord) {
        (self.first, self.last) = (self.first.or(Some(offset)), Some(offset));
        let mut record = match read {
            Ok((Record { body: RecordBody::Hello { .. }, .. }, _)) => return,
            Ok((record, is_under_first)) if record.seen < offset && record.base <= offset => {
                self.last_under_old_secret =
                    self.last_under_old_secret.max((!is_under_first).then_some(offset));
                record
            }
            other => {
                self.under_other_secret +=
                    usize::from(other.err() == Some(SealError::OtherSecret { is_hello: false }));
                return self.skipped += 1;
            }
        };
        (self.opened, self.base) = (self.opened + 1, self.base.max(Some(record.base)));
        self.revised_base = self.revised_base.max(record.revisions.as_ref().map(|_| record.base));
        let whole = self.snapshots.add(&mut record).filter(|whole| whole.will_do_for(self.known_base));
        self.records.push((offset, record));
        // One that is replayed is no later than the last.
        let rank = |whole: &WholeSnapshot| (whole.seen, whole.has_revisions());
        if let Some(whole) =
            whole.filter(|new| self.snapshot.as_ref().is_none_or(|old| rank(old) < rank(new)))
        {
            self.records.retain(|(offset, _)| *offset > whole.seen);
            self.base = self.base.max(Some(whole.seen + 1));
            self.snapshot = Some(whole);
        }
    }

    /// The `revised_base`, or that of a change which was long on its way.
    fn needed_base(&self) -> Option<Offset> {
        let conditional = self.records.iter().filter(|(_, record)| !record.bases.is_empty());
        conditional.map(|(_, record)| record.base).chain(self.revised_base).min()
    }

    /// Whether nothing from before this stretch is needed.
    pub fn is_complete(&self) -> bool {
        let snapshot = self.snapshot.as_ref();
        self.first.is_none_or(|first| first <= snapshot.map_or(0, |whole| whole.seen + 1))
            && snapshot.is_none_or(|whole| whole.will_do_for(self.needed_base()))
    }

    /// Where to read from next, if it is not complete, and what to read into. `step` is how far back to go if
    /// no record says.
    pub fn again(&self, step: i64) -> (Offset, Self) {
        let (first, known_base) = (self.first.unwrap_or(0), self.needed_base());
        let from =
            known_base.or(self.base).filter(|&base| base < first).unwrap_or(first.saturating_sub(step));
        (from.max(0), Self { known_base, ..Self::default() })
    }

    pub fn finish(self) -> CaughtUp {
        let (mut state, mut skipped, is_complete) =
            (ControlState::default(), self.skipped, self.is_complete());
        let WholeSnapshot { seen, parts, mut guard } = self.snapshot.unwrap_or(WholeSnapshot {
            seen: -1,
            parts: Vec::new(),
            guard: ReplayGuard::default(),
        });
        parts.iter().for_each(|part| part.apply(&mut state, |_, _| ()));
        let mut fenced_through = None;
        for (offset, mut record) in self.records {
            if !guard.admits(offset, &record) {
                skipped += 1;
            } else if let RecordBody::Heartbeat { fenced_through: said, .. } = record.body {
                fenced_through = fenced_through.max(said);
            } else if matches!(record.body, RecordBody::Changes(_)) {
                record.take_changes().inspect(|list| list.apply(&mut state, |_, _| ()));
            }
        }
        CaughtUp {
            state,
            guard,
            base: seen + 1,
            last: self.last.unwrap_or(-1),
            skipped,
            fenced_through,
            needs_old_secret: self.last_under_old_secret > Some(seen),
            is_complete,
            has_earlier_snapshot: parts.iter().any(|part| part.revisions.is_none()),
            snapshots: self.snapshots,
        }
    }
}

#[cfg(test)]
mod tests {
    use serde_json::value::RawValue;

    use super::*;

    /// A record as an earlier release writes it.
    fn record(writer: u64, number: u64, seen: Offset, body: RecordBody) -> Record {
        Record { revisions: None, ..Record::new(writer, number, seen, body) }
    }

    fn pause(host: &str, is_paused: bool) -> Box<RawValue> {
        RawValue::from_string(format!(r#"[{{"host_pause":["{host}",{is_paused}]}}]"#)).unwrap()
    }

    /// Writer 1 pauses a, b and c and resumes a, while writer 2's snapshot is on its way. Then each is replayed.
    fn stream() -> Vec<Record> {
        let guard = || serde_json::from_str(r#"{"1": [2, 1]}"#).ok();
        let records = || {
            [
                record(1, 1, -1, RecordBody::Changes(pause("a", true))),
                record(1, 2, 0, RecordBody::Changes(pause("b", true))),
                record(2, 1, 1, RecordBody::Snapshot { part: 0, changes: pause("a", true), guard: None }),
                record(1, 3, 1, RecordBody::Changes(pause("a", false))),
                record(2, 2, 1, RecordBody::Snapshot { part: 1, changes: pause("b", true), guard: guard() }),
                record(1, 4, 4, RecordBody::Changes(pause("c", true))),
            ]
        };
        records().into_iter().chain(records().into_iter().rev()).collect()
    }

    #[test]
    fn the_state_is_the_same_from_the_start_and_from_a_snapshot_and_replays_do_not_count() {
        for first in 0..4 {
            let mut catch_up = CatchUp::default();
            (0..)
                .zip(stream())
                .skip(first)
                .for_each(|(offset, record)| catch_up.push(offset, Ok((record, true))));
            assert_eq!(catch_up.is_complete(), first <= 2);
            let CaughtUp { state, skipped, base, .. } = catch_up.finish();
            if first <= 2 {
                assert_eq!(
                    (Vec::from_iter(state.paused_hosts), skipped, base),
                    (vec!["b".into(), "c".into()], 6, 2)
                );
            }
        }
    }

    #[test]
    fn an_old_secret_is_needed_until_a_snapshot_covers_its_last_record() {
        for (under_old, is_needed) in [(None, false), (Some(1), false), (Some(2), true), (Some(5), true)] {
            let mut catch_up = CatchUp::default();
            for (offset, record) in (0..6).zip(stream()) {
                catch_up.push(offset, Ok((record, Some(offset) != under_old)));
            }
            assert_eq!(catch_up.finish().needs_old_secret, is_needed, "{under_old:?}");
        }
    }

    #[test]
    fn what_cannot_be_trusted_is_counted_and_does_not_move_the_base() {
        let record = |seen, base, body| Ok((Record { base, ..record(1, 1, seen, body) }, true));
        let stream = [
            record(-1, 0, RecordBody::Hello { needs_snapshot: false }),
            record(1, 0, RecordBody::Leave),
            record(1, 3, RecordBody::Leave),
            Err(SealError::Damaged),
            Err(SealError::OtherSecret { is_hello: true }),
            Err(SealError::OtherSecret { is_hello: false }),
            record(5, 2, RecordBody::Leave),
        ];
        let mut read = CatchUp::default();
        (0..).zip(stream).for_each(|(offset, record)| read.push(offset, record));
        assert_eq!((read.opened, read.under_other_secret, read.skipped, read.base), (1, 1, 5, Some(2)));
        let (read, empty) = (read.finish(), CatchUp::default().finish());
        assert_eq!([(read.base, read.last), (empty.base, empty.last)], [(0, 6), (0, -1)]);
    }

    #[test]
    fn the_latest_whole_snapshot_counts_although_several_overlap_or_are_replayed() {
        let part = |writer, seen, part, host| {
            let guard = (part == 1).then(ReplayGuard::default);
            let body = RecordBody::Snapshot { part, changes: pause(host, true), guard };
            record(writer, part as u64, seen, body)
        };
        let earlier = || [part(1, 5, 0, "a"), part(1, 5, 1, "b")];
        let stream = [part(2, 7, 0, "c")].into_iter().chain(earlier()).chain([part(2, 7, 1, "d")]);
        let mut read = CatchUp::default();
        (10..)
            .zip(stream.chain(earlier()))
            .for_each(|(offset, record)| read.push(offset, Ok((record, true))));
        assert_eq!(read.base, Some(8));
        assert_eq!(Vec::from_iter(read.finish().state.paused_hosts), ["c", "d"]);
    }
}
