//! What to do with a job, and when. No sockets, no files, no clock: time is an argument.

pub mod address;
pub mod answer;
mod breaker;
pub mod destination;
pub mod event;
pub mod job;
mod lane;
pub mod message;
mod rate;
pub mod retry;
pub mod scheduler;
pub mod store;
pub mod text;
pub mod time;
pub mod url;
mod wheel;
