//! One instance's part in the stream: its records, its lease, and snapshots.
//!
//! An instance is current for `LEASE` after it has sent a heartbeat and read it back, since it has then read
//! all that came before. A change is answered once every other instance has said that it has read it, or
//! can no longer hold a lease from before it. So when the answer comes, no instance acts on the old state.

use std::collections::VecDeque;

use super::catch_up::{CaughtUp, SnapshotAssembler};
use super::change::{Revision, StateEntry};
use super::fence::{FenceTask, Fences};
use super::peers::{LEASE, Peers, UNKNOWN_WRITER};
use super::record::{ChangeList, Offset, Record, RecordBody, ReplayGuard};
use super::state::ControlState;
use crate::core::time::Tick;

const HEARTBEAT_INTERVAL: Tick = 500;
/// A link on which nothing comes back for this long is given up.
pub const SILENCE_TIMEOUT: Tick = 10_000;
/// A snapshot is due after so many records or bytes, or more for a large state.
const SNAPSHOT_RECORDS: i64 = 5000;
const SNAPSHOT_BYTES: usize = 2 << 20;
const SNAPSHOT_SPACING: Tick = 3000;

/// Why the stream must be joined anew.
#[derive(Clone, Copy, Debug, PartialEq, thiserror::Error)]
pub enum LinkFault {
    #[error("no answer within {}s", SILENCE_TIMEOUT / 1000)]
    Silent,
    #[error("the broker has lost a record")]
    RecordLost,
    #[error("another instance has changed what this one was putting back")]
    Overtaken,
}

/// An instance that follows the stream. It outlasts its connections.
pub struct Follower {
    id: u64,
    /// That of its last record.
    number: u64,
    pub peers: Peers,
    pub current_until: Tick,
    /// What its heartbeats say.
    pub consumers: usize,
    pub hides: u64,
    /// Missing unless the broker is a cluster.
    fences: Option<Fences>,
    /// When the last own record came back. Until then the silence of the others is theirs, and not the stream's.
    heard_self: Tick,
    link: Option<StreamLink>,
}

/// What holds for one connection.
struct StreamLink {
    guard: ReplayGuard,
    snapshots: SnapshotAssembler,
    base: Offset,
    /// The last record that was read.
    seen: Offset,
    /// The size of the last snapshot, and of all that was read after it.
    snapshot_bytes: usize,
    bytes_since: usize,
    wants_snapshot: bool,
    next_snapshot: Tick,
    /// The number of the last own record that was read back, and when any last came back.
    read_back: (u64, Tick),
    /// The number and time of each heartbeat that has not been read back.
    heartbeats: VecDeque<(u64, Tick)>,
    next_heartbeat: Tick,
    /// Whether another instance waits to hear that this one has read on.
    owes_heartbeat: bool,
    is_blocked: bool,
    outbox: VecDeque<Record>,
}

/// What a record that was read means for the state.
pub enum ReadResult {
    Replayed,
    Nothing,
    Changes { list: ChangeList, is_own: bool },
}

impl Follower {
    /// The id is below those that an earlier release draws, so that it leaves the snapshots to this one.
    pub fn new(random: u64) -> Self {
        let (id, peers) = ((random >> 16) | 1, Peers::default());
        Self {
            id,
            number: 0,
            peers,
            current_until: 0,
            consumers: 0,
            hides: 0,
            fences: None,
            heard_self: 0,
            link: None,
        }
    }

    /// To be called before its first heartbeat.
    pub fn use_fences(&mut self) {
        self.fences = Some(Fences::default());
    }

    /// `waits` are the times since which changes have waited for the others to read them.
    pub fn fence_task(&self, waits: impl Iterator<Item = Tick>, now: Tick) -> Option<FenceTask> {
        let fences = self.fences.as_ref()?;
        if fences.is_look_due(self.current_until, now) && self.peers.all_raise_fences() {
            return Some(FenceTask::Look);
        }
        let is_needed = self.peers.heard().chain(waits).any(|since| fences.is_needed(since));
        (is_needed && self.is_linked() && !self.is_blocked()).then_some(FenceTask::Raise)
    }

    pub fn note_fence(&mut self, asked: Tick, now: Tick) {
        self.fences.iter_mut().for_each(|fences| fences.note_raised(asked, now));
    }

    pub fn note_look(&mut self, asked: Tick, is_empty: bool, now: Tick) {
        let earned = self.fences.as_mut().and_then(|fences| fences.note_look(asked, is_empty, now));
        self.current_until = self.current_until.max(earned.unwrap_or(0));
    }

    /// Whether an instance that has not followed the stream since then can no longer be current.
    pub fn have_leases_ended(&self, since: Tick, now: Tick) -> bool {
        since + LEASE <= now && self.fences.as_ref().is_none_or(|fences| fences.has_stopped(since, now))
    }

    /// How many instances have a share of the rates, this one too.
    pub fn sharing(&self) -> usize {
        self.peers.sharing(self.heard_self) + 1
    }

    /// Goes on from what has been read. Gives back the state that the stream has.
    pub fn join(&mut self, read: CaughtUp, now: Tick) -> ControlState {
        let others = |are_fenced: bool| {
            let writers = read.guard.writers().filter(|&(writer, _)| writer != self.id);
            let is_wanted = |&(_, last): &(u64, Offset)| (Some(last) <= read.fenced_through) == are_fenced;
            Vec::from_iter(writers.filter(is_wanted).map(|(writer, _)| writer))
        };
        let (unfenced, fenced) = (others(false), others(true));
        self.peers.suspect(unfenced, now);
        self.peers.suspect_fenced(fenced, now);
        self.link = Some(StreamLink {
            wants_snapshot: read.needs_old_secret || !read.is_complete || read.has_earlier_snapshot,
            guard: read.guard,
            snapshots: read.snapshots,
            base: read.base,
            seen: read.last,
            snapshot_bytes: read.state.destination_bytes,
            bytes_since: 0,
            next_snapshot: 0,
            read_back: (self.number, now),
            heartbeats: VecDeque::new(),
            next_heartbeat: 0,
            owes_heartbeat: false,
            is_blocked: false,
            outbox: VecDeque::new(),
        });
        read.state
    }

    pub fn disconnect(&mut self) {
        self.link = None;
    }

    /// Gives up the lease, and tells the others so.
    pub fn leave(&mut self) {
        self.current_until = 0;
        self.fences.iter_mut().for_each(Fences::stop_renewing);
        self.send(RecordBody::Leave, ChangeList::default());
    }

    pub fn is_linked(&self) -> bool {
        self.link.is_some()
    }

    pub fn is_blocked(&self) -> bool {
        self.link.as_ref().is_some_and(|link| link.is_blocked)
    }

    pub fn seen(&self) -> Offset {
        self.link.as_ref().map_or(-1, |link| link.seen)
    }

    /// Whether the own record with this number has come back.
    pub fn has_read_back(&self, number: u64) -> bool {
        self.link.as_ref().is_some_and(|link| link.read_back.0 >= number)
    }

    pub fn poll_transmit(&mut self) -> Option<Record> {
        self.link.as_mut()?.outbox.pop_front()
    }

    fn send(&mut self, body: RecordBody, ChangeList { revisions, bases, .. }: ChangeList) {
        let Some(link) = &mut self.link else { return };
        self.number += 1;
        let (writer, number, revisions) = (self.id, self.number, Some(revisions.unwrap_or_default()));
        link.outbox.push_back(Record {
            writer,
            number,
            seen: link.seen,
            base: link.base,
            body,
            revisions,
            bases,
        });
    }

    /// Gives the number of the last record that they take.
    pub fn send_changes(&mut self, entries: impl Iterator<Item = (StateEntry, Option<Revision>)>) -> u64 {
        for mut list in ChangeList::pack(entries) {
            self.send(RecordBody::Changes(std::mem::take(&mut list.json)), list);
        }
        self.number
    }

    /// Takes the next message of the stream, with its record if that has opened.
    pub fn read(
        &mut self,
        offset: Offset,
        record: Option<Record>,
        size: usize,
        now: Tick,
    ) -> Result<ReadResult, LinkFault> {
        let Some(link) = &mut self.link else { return Ok(ReadResult::Nothing) };
        (link.seen, link.bytes_since) = (offset, link.bytes_since + size);
        let Some(mut record) = record else { return Ok(ReadResult::Nothing) };
        if let RecordBody::Hello { needs_snapshot } = record.body {
            (link.owes_heartbeat, link.wants_snapshot) = (true, link.wants_snapshot || needs_snapshot);
            return Ok(ReadResult::Nothing);
        }
        if !link.guard.admits(offset, &record) {
            return Ok(ReadResult::Replayed);
        }
        if let Some(whole) = link.snapshots.add(&mut record).filter(|whole| whole.seen + 1 >= link.base) {
            if whole.has_revisions() {
                (link.base, link.bytes_since) = (whole.seen + 1, 0);
                link.snapshot_bytes = whole.parts.iter().map(|part| part.json.get().len()).sum();
            }
            // Else an instance that starts when this one has gone would find no deletions and no ids.
            link.wants_snapshot |= !whole.has_revisions();
        }
        // One from an earlier connection is no answer to anything.
        let is_own = record.writer == self.id && record.number > link.read_back.0;
        if is_own {
            self.heard_self = now;
            if std::mem::replace(&mut link.read_back, (record.number, now)).0 + 1 < record.number {
                return Err(LinkFault::RecordLost);
            }
            if let Some(&(_, sent)) = link.heartbeats.front().filter(|(number, _)| *number == record.number) {
                link.heartbeats.pop_front();
                self.current_until = self.current_until.max(sent + LEASE);
                self.fences.iter_mut().for_each(|fences| fences.note_heartbeat(sent));
            }
        } else if record.writer != self.id {
            self.peers.hear(&record, now);
        }
        let is_changes = matches!(record.body, RecordBody::Changes(_));
        link.owes_heartbeat |= is_changes && !is_own;
        Ok(record
            .take_changes()
            .filter(|_| is_changes)
            .map_or(ReadResult::Nothing, |list| ReadResult::Changes { list, is_own }))
    }

    /// Notes whether an alarm keeps every instance from writing.
    pub fn set_blocked(&mut self, is_blocked: bool, now: Tick) {
        let Some(link) = &mut self.link else { return };
        if std::mem::replace(&mut link.is_blocked, is_blocked) {
            link.read_back.1 = now;
            // An instance may have started meanwhile, and could not say so.
            self.peers.suspect([UNKNOWN_WRITER], now);
        }
    }

    /// In an alarm no heartbeat comes back, and deliveries must go on to end it. But then no change can be
    /// missed either, so a question that the broker has answered on the reading connection renews the lease.
    pub fn renew_in_alarm(&mut self, asked: Tick) {
        if self.is_blocked() {
            self.current_until = self.current_until.max(asked + LEASE);
        }
    }

    /// Sends a heartbeat if one is due.
    pub fn beat(&mut self, now: Tick) {
        let Some(link) = self.link.as_mut().filter(|link| !link.is_blocked) else { return };
        if link.next_heartbeat <= now || (link.owes_heartbeat && link.heartbeats.is_empty()) {
            link.heartbeats.push_back((self.number + 1, now));
            (link.next_heartbeat, link.owes_heartbeat) = (now + HEARTBEAT_INTERVAL, false);
            let (consumers, hides, raises_fences) = (self.consumers, self.hides, self.fences.is_some());
            let fenced_through = raises_fences.then(|| self.peers.read_by_unfenced().min(link.seen));
            let heartbeat = RecordBody::Heartbeat { consumers, hides, raises_fences, fenced_through };
            self.send(heartbeat, ChangeList::default());
        }
    }

    /// Fails if what was written is not going to come back.
    pub fn check(&mut self, now: Tick) -> Result<(), LinkFault> {
        let Some(link) = self.link.as_ref().filter(|link| !link.is_blocked) else { return Ok(()) };
        let waits_since = link.heartbeats.front().map(|(_, sent)| link.read_back.1.max(*sent));
        let mut peers = std::mem::take(&mut self.peers);
        peers.expire(now, |heard| self.have_leases_ended(heard, now));
        self.peers = peers;
        if waits_since.is_some_and(|since| now > since + SILENCE_TIMEOUT) {
            Err(LinkFault::Silent)
        } else {
            Ok(())
        }
    }

    /// Sends a snapshot if one is due. The state must be just what the stream has.
    pub fn snapshot(&mut self, state: &ControlState, now: Tick) {
        let Some(link) = self.link.as_mut().filter(|link| !link.is_blocked && link.next_snapshot <= now)
        else {
            return;
        };
        // One instance writes the snapshots, and any does once they are well overdue.
        let patience = if self.peers.has_writer_below(self.id) { 2 } else { 1 };
        let records = SNAPSHOT_RECORDS.max(state.size() as i64 / 10);
        link.wants_snapshot |= link.seen - link.base > patience as i64 * records
            || link.bytes_since > patience * SNAPSHOT_BYTES.max(link.snapshot_bytes);
        // While an own record is long on its way, the last snapshot may be too.
        let is_prompt = link.heartbeats.front().is_none_or(|(_, sent)| now < sent + HEARTBEAT_INTERVAL);
        if !link.wants_snapshot || !is_prompt || self.current_until <= now {
            return;
        }
        (link.wants_snapshot, link.next_snapshot) = (false, now + SNAPSHOT_SPACING);
        let (parts, mut guard) =
            (ChangeList::pack(state.entries().map(|entry| (entry, None))), Some(link.guard.clone()));
        let last = parts.len() - 1;
        for (part, mut list) in parts.into_iter().enumerate() {
            let (changes, guard) = (std::mem::take(&mut list.json), guard.take_if(|_| part == last));
            self.send(RecordBody::Snapshot { part, changes, guard }, list);
        }
    }
}
