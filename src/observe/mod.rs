//! What an operator sees. All of it is fed by the stream of job events, and none of it may
//! slow a delivery.

use std::rc::Rc;

use crate::core::event::{Event, Observer};

pub mod history;
mod job_lines;
pub mod log;
mod log_file;
mod service_lines;
pub mod stats;
pub mod trace;

/// Every observer of a running service. Each costs next to nothing while it is off.
pub struct Watchers {
    pub log: Rc<dyn Observer>,
    pub stats: stats::Stats,
    pub history: history::History,
    pub trace: trace::Trace,
}

impl Watchers {
    pub fn new(log: Rc<dyn Observer>) -> Rc<Self> {
        Rc::new(Self {
            log,
            stats: Default::default(),
            history: Default::default(),
            trace: Default::default(),
        })
    }
}

impl Observer for Watchers {
    fn observe(&self, event: Event<'_>) {
        self.log.observe(event);
        self.stats.observe(event);
        self.history.observe(event);
        self.trace.observe(event);
    }
}
