//! How the attempts on one host, or on one URL, have been going.

use super::{AttemptReport, REVIEW_TICKS};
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
    /// A moving average of an attempt's duration, in ticks.
    latency: Option<f64>,
    /// Whether the last attempt to end went without any response.
    unresponsive: bool,
}

impl Activity {
    pub fn begin(&mut self, now: Tick) {
        if self.in_flight == 0 {
            self.last_motion = now;
        }
        self.in_flight += 1;
    }

    /// Learns from an attempt that is no longer in flight.
    pub fn observe(&mut self, report: &AttemptReport, now: Tick) {
        self.last_motion = now;
        let took = report.took as f64;
        // Time-outs say nothing about a destination that responds again.
        let history = self.latency.filter(|_| !(self.unresponsive && report.responded));
        self.latency = Some(history.map_or(took, |average| average + (took - average) / 8.0));
        self.unresponsive = !report.responded;
        self.answers += usize::from(report.responded);
    }

    /// How long the next attempt can be expected to take.
    pub fn latency(&self, now: Tick) -> f64 {
        self.latency.unwrap_or(0.0).max(self.stalled_for(now))
    }

    /// From the ticks between attempts to those between jobs.
    pub fn per_job(&self, interval: f64) -> f64 {
        interval / (1 + self.batch_gain) as f64
    }

    /// Whether no attempt has ended for much longer than usual.
    pub fn is_stalled(&self, now: Tick) -> bool {
        self.stalled_for(now) >= (2.0 * self.latency.unwrap_or(0.0)).max(REVIEW_TICKS as f64)
    }

    /// Whether nothing speaks against its answering.
    pub fn is_answering(&self, now: Tick) -> bool {
        !self.unresponsive && !self.is_stalled(now)
    }

    /// Whether it has shown that it gives back the request slots that it takes.
    pub fn has_answered(&self, now: Tick) -> bool {
        self.latency.is_some() && self.is_answering(now)
    }

    fn stalled_for(&self, now: Tick) -> f64 {
        if self.in_flight == 0 { 0.0 } else { (now - self.last_motion) as f64 }
    }
}
