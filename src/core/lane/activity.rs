//! How the attempts on one host, or on one URL, have been going.

use super::records::TrackRecord;
use super::{AttemptReport, REVIEW_TICKS};
use crate::core::share::{Claim, Class, HANGING_AFTER, SlotPool};
use crate::core::time::Tick;

/// The attempts under way, and how those before them ended.
#[derive(Default)]
pub struct Activity {
    pub in_flight: usize,
    /// When an attempt last ended, or began with no other under way.
    pub last_motion: Tick,
    /// The responses since it was last backed off.
    pub answers: usize,
    /// The jobs beyond the first in each of the batches under way.
    pub batched: usize,
    /// How many jobs beyond the first the next batch can be expected to take.
    pub batch_gain: usize,
    pub record: TrackRecord,
}

impl Activity {
    pub fn begin(&mut self, now: Tick) {
        if self.in_flight == 0 {
            self.last_motion = now;
        }
        self.in_flight += 1;
    }

    /// Learns from an attempt that is no longer in flight.
    pub fn observe(&mut self, &AttemptReport { took, responded, .. }: &AttemptReport, now: Tick) {
        let old = self.record;
        // Time-outs say nothing about a destination that responds again.
        let has_history = old.is_known && !(old.is_unresponsive && responded);
        let hung = !responded && took >= HANGING_AFTER;
        self.record = TrackRecord {
            answered_at: if hung { old.answered_at } else { now },
            latency: if has_history { old.latency + (took as f32 - old.latency) / 8.0 } else { took as f32 },
            is_known: true,
            is_unresponsive: !responded,
            has_hung: hung && old.answered_at + took <= now,
        };
        self.last_motion = now;
        self.answers += usize::from(responded);
    }

    /// What it waits as in a pool.
    pub fn claim<K: PartialEq + Clone>(&self, pool: &SlotPool<K>, now: Tick) -> Claim {
        let TrackRecord { answered_at, latency, is_known, has_hung, .. } = self.record;
        let class = match () {
            () if has_hung || self.has_stalled_for(HANGING_AFTER, now) => Class::Hanging,
            () if !is_known => Class::New,
            () if latency >= HANGING_AFTER as f32 => Class::Slow,
            () if answered_at >= pool.answering_since(now) => Class::Answering,
            () => Class::Quiet,
        };
        // The last reserve is only for those that give it back at once. An outage can spread, so it is not for
        // one that counts as answering only by a shortage.
        let is_sure =
            !pool.slots.has_reserve() || (answered_at >= pool.just_now() && latency < REVIEW_TICKS as f32);
        Claim {
            class,
            is_busy: self.in_flight > 0 || (class == Class::Answering && !is_sure),
            is_large: false,
        }
    }

    /// How long the next attempt can be expected to take.
    pub fn latency(&self, now: Tick) -> f64 {
        f64::from(self.record.latency).max(self.stalled_for(now) as f64)
    }

    /// From the ticks between attempts to those between jobs.
    pub fn per_job(&self, interval: f64) -> f64 {
        interval / (1 + self.batch_gain) as f64
    }

    pub fn is_stalled(&self, now: Tick) -> bool {
        self.has_stalled_for(REVIEW_TICKS, now)
    }

    /// Whether nothing speaks against its answering.
    pub fn is_answering(&self, now: Tick) -> bool {
        !self.record.is_unresponsive && !self.is_stalled(now)
    }

    /// Whether no attempt has ended for so long, and for much longer than usual.
    fn has_stalled_for(&self, time: Tick, now: Tick) -> bool {
        self.stalled_for(now) >= time.max(2 * self.record.latency as Tick)
    }

    fn stalled_for(&self, now: Tick) -> Tick {
        if self.in_flight == 0 { 0 } else { now - self.last_motion }
    }
}
