//! Harepost delivers webhooks reliably. `docs/architecture.md` is the map of this crate.

mod amqp;
mod amqp10;
mod api;
mod app;
mod cli;
mod clock;
mod config;
mod core;
mod egress;
#[cfg(test)]
mod fuzz;
mod ingress;
mod letters;
mod net;
mod observe;
mod store;
mod tls;

/// Much of a job's memory is taken on lapin's thread and freed on ours, which glibc is slow at.
#[global_allocator]
static ALLOCATOR: mimalloc::MiMalloc = mimalloc::MiMalloc;

fn main() -> std::process::ExitCode {
    cli::main()
}

/// Property tests run the same cases every time, so that a failure can be repeated.
#[cfg(test)]
fn seeded(cases: u32) -> proptest::test_runner::Config {
    use proptest::test_runner::{Config, RngSeed};
    Config { cases, rng_seed: RngSeed::Fixed(8670), failure_persistence: None, ..Config::default() }
}
