//! What an operator sees. All of it is fed by the stream of job events, and none of it may
//! slow a delivery.

mod job_lines;
pub mod log;
mod log_file;
mod service_lines;
