//! Whether a store works, as `/readyz` and the sources ask it.

use std::cell::Cell;

use crate::core::store::Unavailable;

/// What is wrong with a running store. The default is a store that works.
#[derive(Default)]
pub struct Health {
    pub(super) is_down: Cell<bool>,
    pub(super) cannot_write: Cell<bool>,
    /// How many writes an alarm of the broker is holding up.
    pub(super) blocked_writes: Cell<usize>,
    /// Whether a write has given up because of an alarm, and so will not see it end.
    pub(super) may_have_alarm: Cell<bool>,
    /// Whether jobs that wait for a write have filled the window.
    pub(super) is_stalled: Cell<bool>,
    /// This copy's consumers on the main queue.
    pub(super) consumers: Cell<usize>,
}

impl Health {
    pub fn readiness(&self) -> Result<(), Unavailable> {
        let cause = if self.is_down.get() || self.cannot_write.get() {
            "the log says why"
        } else if self.blocked_writes.get() > 0 {
            "the broker has a memory or disk alarm"
        } else if self.is_stalled.get() {
            "it has long refused the jobs that must wait or be kept"
        } else {
            return Ok(());
        };
        Err(Unavailable(cause.into()))
    }
}
