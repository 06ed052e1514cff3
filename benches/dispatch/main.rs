//! `cargo bench --bench dispatch [-- SCENARIO...] [--peer COMMAND] [--rounds N] [--jobs N] [--only ROW]`
//!
//! Starts its own broker and receivers. `docs/performance.md` describes each scenario.

use clap::{Parser, ValueEnum};
use rustix::process::{Resource, Rlimit, getrlimit, setrlimit};

mod faults;
mod ingress;
mod limits;
mod lists;
mod load;
mod meter;
mod scheduler;
mod speed;
#[allow(dead_code, unused_imports, reason = "the tests use the rest")]
#[path = "../../tests/it/support/mod.rs"]
mod support;

use support::broker::Broker;

#[derive(Parser)]
struct Options {
    #[arg(default_value = "speed")]
    scenarios: Vec<Scenario>,
    /// A program that takes a rabbitmq-worker config file as its last argument
    #[arg(long)]
    peer: Option<String>,
    #[arg(long, default_value_t = 5, value_parser = clap::value_parser!(u8).range(3..))]
    rounds: u8,
    /// Measure only the first row of a table and this one; repeat for more
    #[arg(long)]
    only: Vec<String>,
    /// For the tables; `ingress` takes half
    #[arg(long, default_value_t = 80_000)]
    jobs: usize,
    /// For `faults` and `soak`
    #[arg(long, default_value_t = 1)]
    seed: u64,
    /// For each layout of `faults` (default 5), and for `soak` (20)
    #[arg(long)]
    minutes: Option<u64>,
    /// Passed by cargo
    #[arg(long, hide = true)]
    bench: bool,
}

#[derive(Clone, Copy, ValueEnum)]
enum Scenario {
    Speed,
    Isolation,
    Accuracy,
    Rate,
    Hosts,
    Memory,
    Churn,
    Ingress,
    Idle,
    Backlog,
    Features,
    Lists,
    Latency,
    Hanging,
    Scale,
    Slow,
    Faults,
    Soak,
}

fn main() {
    let options = Options::parse();
    let files = getrlimit(Resource::Nofile);
    setrlimit(Resource::Nofile, Rlimit { current: files.maximum, ..files }).unwrap();
    let broker = Broker::started();
    println!(
        "RabbitMQ {}, {} cores",
        broker.ctl(&["version"]).trim(),
        std::thread::available_parallelism().unwrap()
    );
    for scenario in &options.scenarios {
        println!();
        match scenario {
            Scenario::Speed => speed::run(&broker, &options),
            Scenario::Isolation => scheduler::isolation(&broker, options.rounds),
            Scenario::Accuracy => scheduler::accuracy(&broker),
            Scenario::Rate => scheduler::rate(&broker),
            Scenario::Hosts => scheduler::hosts(&broker),
            Scenario::Memory => scheduler::memory(&broker),
            Scenario::Churn => scheduler::churn(&broker),
            Scenario::Ingress => ingress::run(&broker, &options),
            Scenario::Features => speed::features(&broker, &options),
            Scenario::Lists => lists::run(&broker),
            Scenario::Latency => limits::latency(&broker, &options),
            Scenario::Hanging => limits::hanging(&broker, &options),
            Scenario::Scale => limits::scale(&broker, &options),
            Scenario::Slow => limits::slow(&broker),
            Scenario::Faults => faults::run(&options),
            Scenario::Soak => faults::soak(&options),
            Scenario::Idle => ingress::idle(),
            Scenario::Backlog => ingress::backlog(&options),
        }
    }
}
