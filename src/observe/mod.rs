//! What an operator sees: the log, the metrics, the history and the trace.
//!
//! Each is an `Observer` of the one stream of events, and is called on the delivery thread. None may
//! slow a delivery, so files and databases are written on other threads behind bounded buffers. What
//! does not fit is skipped and counted.

use std::rc::Rc;

use crate::core::event::{Event, Observer};

pub mod history;
mod job_fields;
mod job_lines;
pub mod log;
mod log_file;
pub mod metrics;
mod service_lines;
mod stalls;
pub mod trace;

/// Every observer of a running service. Each costs next to nothing while it is off.
pub struct Observers {
    pub log: Rc<dyn Observer>,
    pub metrics: metrics::MetricsRecorder,
    pub history: history::History,
    pub trace: trace::Trace,
    pub stalls: stalls::Stalls,
}

impl Observers {
    pub fn new(log: Rc<dyn Observer>) -> Rc<Self> {
        Rc::new(Self {
            log,
            metrics: Default::default(),
            history: Default::default(),
            trace: Default::default(),
            stalls: Default::default(),
        })
    }
}

impl Observer for Observers {
    fn observe(&self, event: Event<'_>) {
        self.log.observe(event);
        self.metrics.observe(event);
        self.history.observe(event);
        self.trace.observe(event);
    }
}
