//! Turning what publishers send into jobs.

pub mod envelope;
