//! The other instances that follow the stream, and their leases.

use std::collections::BTreeMap;

use super::record::{Offset, Record, RecordBody};
use crate::core::time::Tick;

/// Shorter, and a slow link halts its instance. Longer, and a change waits longer for an instance that died.
pub const LEASE: Tick = 4000;
/// An instance that is silent for this long no longer has a share of the rates.
const SHARE_TIME: Tick = 1600;
/// Stands for the instances that may hold a lease although the stream has no record of theirs.
pub const UNKNOWN_WRITER: u64 = 0;

/// What another instance said last, and when.
#[derive(Default)]
struct OtherInstance {
    heard: Tick,
    seen: Offset,
    /// From its last heartbeat: its consumers, and what its config hides. Missing if it may be long gone.
    heartbeat: Option<(usize, u64)>,
    is_earlier_release: bool,
    raises_fences: bool,
    /// Whether another has passed it over already. Then only an alarm can have given it a lease.
    is_fenced: bool,
}

/// The other instances that may hold a lease.
#[derive(Default)]
pub struct Peers(BTreeMap<u64, OtherInstance>);

impl Peers {
    /// Takes each of these writers, and each known peer, to have begun a lease just now.
    pub fn suspect(&mut self, writers: impl IntoIterator<Item = u64>, now: Tick) {
        writers.into_iter().for_each(|writer| self.0.entry(writer).or_default().is_fenced = false);
        self.0.values_mut().for_each(|peer| (peer.heard, peer.seen) = (now, -1));
    }

    /// The same for writers that another has passed over. What is known of them here counts for more.
    pub fn suspect_fenced(&mut self, writers: impl IntoIterator<Item = u64>, now: Tick) {
        let fenced = || OtherInstance { heard: now, seen: -1, is_fenced: true, ..Default::default() };
        writers.into_iter().for_each(|writer| _ = self.0.entry(writer).or_insert_with(fenced));
    }

    pub fn hear(&mut self, record: &Record, now: Tick) {
        let peer = self.0.entry(record.writer).or_default();
        (peer.heard, peer.seen, peer.is_earlier_release) = (now, record.seen, record.revisions.is_none());
        peer.is_fenced = false;
        match record.body {
            RecordBody::Heartbeat { consumers, hides, raises_fences, .. } => {
                (peer.heartbeat, peer.raises_fences) = (Some((consumers, hides)), raises_fences)
            }
            RecordBody::Leave => _ = self.0.remove(&record.writer),
            _ => {}
        }
    }

    /// Forgets those whose leases from the time that they were last heard `have_ended`.
    pub fn expire(&mut self, now: Tick, have_ended: impl Fn(Tick) -> bool) {
        self.0.retain(|_, peer| !(have_ended(peer.heard) || (peer.is_fenced && peer.heard + LEASE <= now)));
    }

    fn unfenced(&self) -> impl Iterator<Item = &OtherInstance> {
        self.0.values().filter(|peer| !peer.is_fenced)
    }

    /// When each that would need a fence was last heard.
    pub fn heard(&self) -> impl Iterator<Item = Tick> {
        self.unfenced().map(|peer| peer.heard)
    }

    pub fn all_raise_fences(&self) -> bool {
        self.unfenced().all(|peer| peer.raises_fences)
    }

    /// The last record that all have read who would need a fence. Their own last records are later.
    pub fn read_by_unfenced(&self) -> Offset {
        self.unfenced().map(|peer| peer.seen).min().unwrap_or(Offset::MAX)
    }

    /// The last record that all have read.
    pub fn read_by_all(&self) -> Offset {
        self.0.values().map(|peer| peer.seen).min().unwrap_or(Offset::MAX)
    }

    fn heartbeats(&self) -> impl Iterator<Item = (Tick, usize)> {
        self.0.values().filter_map(|peer| Some((peer.heard, peer.heartbeat?.0)))
    }

    /// How many have a share of the rates.
    pub fn sharing(&self, now: Tick) -> usize {
        self.heartbeats().filter(|(heard, _)| now < heard + SHARE_TIME).count()
    }

    /// How many have sent a heartbeat, and the most consumers that they have on the main queue.
    pub fn known(&self) -> (usize, usize) {
        (self.heartbeats().count(), self.heartbeats().map(|(_, consumers)| consumers).sum())
    }

    pub fn all_hide(&self, hidden: u64) -> bool {
        self.0.values().all(|peer| peer.heartbeat.is_some_and(|(_, hides)| hides == hidden))
    }

    pub fn has_writer_below(&self, id: u64) -> bool {
        self.0.range(..id).any(|(_, peer)| peer.heartbeat.is_some())
    }

    pub fn has_earlier_release(&self) -> bool {
        self.0.values().any(|peer| peer.is_earlier_release)
    }
}
