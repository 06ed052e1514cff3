//! What to do with a job, and when. It has no sockets, no files, no log and no clock: time is an
//! argument.
//!
//! `message` and `job` hold the data that every other folder works with. `scheduler` decides, with its
//! lanes, wheel, breakers and rate limits. `store`, `event` and `outcome` hold the traits that the other
//! folders implement, so that those need not import each other.

pub mod address;
pub mod attempt;
pub mod batch;
pub mod breaker;
pub mod destination;
pub mod duplicate;
pub mod event;
pub mod field;
pub mod filter;
pub mod hold;
pub mod job;
mod lane;
pub mod mask;
pub mod message;
pub mod named;
pub mod order;
pub mod outcome;
pub mod quiet;
mod rate;
pub mod retry;
pub mod retry_after;
pub mod scheduler;
mod share;
pub mod store;
pub mod text;
pub mod time;
pub mod url;
mod wheel;
pub mod write_turn;
