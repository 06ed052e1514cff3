//! Harepost delivers webhooks reliably. `docs/architecture.md` is the map of this crate.
//!
//! It is a program. This library exists only so that the fuzz targets can link to its parsers,
//! and promises no Rust API.

mod api;
mod app;
mod cli;
mod clock;
mod config;
mod control;
mod core;
mod dead_letters;
mod disk;
mod egress;
mod envelope;
#[cfg(any(test, fuzzing))]
#[doc(hidden)]
pub mod fuzz;
mod id;
mod ingress;
mod net;
mod observe;
mod outcomes;
mod protocol;
mod sqlite;
mod store;
mod tls;
mod warnings;

#[doc(hidden)]
pub use cli::main;

/// Property tests run the same cases every time, so that a failure can be repeated.
#[cfg(test)]
fn seeded(cases: u32) -> proptest::test_runner::Config {
    use proptest::test_runner::{Config, RngSeed};
    Config { cases, rng_seed: RngSeed::Fixed(8670), failure_persistence: None, ..Config::default() }
}
