//! The lease of an instance whose stream has stalled.
//!
//! A stream whose leader's node is frozen or cut off stalls for a minute, while quorum queues go on after seconds. No
//! change can be made meanwhile, so the instances could go on too. But one cannot tell that from a stall of its
//! own link, during which the others would make changes without it.
//!
//! So an instance whose stream works raises a fence before it passes over one that is silent: it publishes to a quorum
//! queue. And an instance whose stream does not work renews its lease each time that it finds that queue empty.

use std::collections::VecDeque;

use crate::core::time::Tick;

/// The lease that one look gives, and how little of a lease is left when the next look is due.
const LOOK_LEASE: Tick = 2500;
const LOOK_MARGIN: Tick = 2000;
/// How long a fence stays in its queue.
pub const FENCE_LIFETIME: Tick = 30_000;
/// A look counts only this soon after the last renewal, or a fence could have come and gone between them.
/// The rest of the lifetime allows for the nodes' clocks.
const LONGEST_LAPSE: Tick = 20_000;
/// An instance is silent once the stream has worked for so long with no word from it.
const SILENCE: Tick = 1000;
/// Fences are `SILENCE` apart, so one of this many has outlasted a `LOOK_LEASE`.
const REMEMBERED: usize = 4;

/// What an instance is to do with the queue of fences.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum FenceTask {
    Raise,
    Look,
}

/// The fences that one instance has raised, and its own renewals.
#[derive(Default)]
pub struct Fences {
    /// When each was asked for, and when the last lease has ended that a look before it can have given.
    raised: VecDeque<(Tick, Tick)>,
    /// When the last heartbeat that has come back was sent.
    heartbeat: Tick,
    /// When the last renewal was asked for. Missing if only the stream can give the next.
    renewed: Option<Tick>,
}

impl Fences {
    pub fn note_heartbeat(&mut self, sent: Tick) {
        (self.heartbeat, self.renewed) = (sent, Some(sent));
    }

    /// Whether to raise one for an instance that has been waited for since then.
    pub fn is_needed(&self, since: Tick) -> bool {
        since + SILENCE < self.heartbeat && self.raised.back().is_none_or(|&(asked, _)| asked <= since)
    }

    pub fn note_raised(&mut self, asked: Tick, now: Tick) {
        self.raised.push_back((asked, now + LOOK_LEASE));
        self.raised.drain(..self.raised.len().saturating_sub(REMEMBERED));
    }

    /// Whether no look gives a lease any more to an instance that has not followed the stream since then.
    pub fn has_stopped(&self, since: Tick, now: Tick) -> bool {
        self.raised.iter().any(|&(asked, leases_end)| since < asked && leases_end <= now)
    }

    pub fn is_look_due(&self, current_until: Tick, now: Tick) -> bool {
        current_until < now + LOOK_MARGIN && self.renewed.is_some_and(|last| now <= last + LONGEST_LAPSE)
    }

    /// Gives the end of the lease that a look has earned.
    pub fn note_look(&mut self, asked: Tick, is_empty: bool, now: Tick) -> Option<Tick> {
        let last = self.renewed.filter(|&last| last <= asked)?;
        self.renewed = (is_empty && now <= last + LONGEST_LAPSE).then_some(asked);
        self.renewed.map(|asked| asked + LOOK_LEASE)
    }

    pub fn stop_renewing(&mut self) {
        self.renewed = None;
    }
}
