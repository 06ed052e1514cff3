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
pub mod control;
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

/// Checks the worlds of the first seeds, or those that `SIMULATION_SEED` and `SIMULATION_WORLDS` ask for.
#[cfg(test)]
fn for_each_seed<T>(usual_count: u64, check: fn(u64) -> T) -> Vec<T> {
    let setting = |name| std::env::var(name).ok().map(|text| text.parse::<u64>().expect("a number"));
    let seeds = match (setting("SIMULATION_SEED"), setting("SIMULATION_WORLDS")) {
        (None, None) => 0..usual_count,
        (first, count) => {
            let first = first.unwrap_or_else(|| fastrand::u32(..).into());
            first..first + count.unwrap_or(1)
        }
    };
    let check = |seed| std::panic::catch_unwind(|| check(seed));
    seeds
        .map(|seed| check(seed).unwrap_or_else(|_| panic!("repeat this with SIMULATION_SEED={seed}")))
        .collect()
}
