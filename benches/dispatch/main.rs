//! `cargo bench --bench dispatch [-- SCENARIO...] [--rabbitmq VERSION] [OPTIONS]`
//!
//! Starts its own broker and receivers. `docs/performance.md` describes each scenario.

use clap::{Parser, ValueEnum};
use rustix::process::{Resource, Rlimit, getrlimit, setrlimit};

mod control;
mod devices;
mod faults;
mod ingress;
mod instructions;
mod large;
mod limits;
mod lists;
mod load;
mod meter;
mod node_red;
mod order;
mod scheduler;
mod sharing;
mod speed;
#[allow(dead_code, unused_imports, reason = "the tests use the rest")]
#[path = "../../tests/it/support/mod.rs"]
mod support;
mod urls;

use support::broker::Broker;

#[derive(Parser)]
struct Options {
    #[arg(default_value = "speed")]
    scenarios: Vec<Scenario>,
    /// The RabbitMQ to fetch and measure against
    #[arg(long, default_value = "4.3", value_parser = ["3.10", "4.0", "4.3", "system"])]
    rabbitmq: String,
    /// For `speed` and `instructions`: the full path of another build of Harepost, which runs in turns with this one
    #[arg(long)]
    earlier: Option<std::path::PathBuf>,
    /// For `peers`: the full path of Node-RED's `red.js`, from `npm install node-red`
    #[arg(long)]
    node_red: Option<std::path::PathBuf>,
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
    /// For `paths`, and the keys of `order`
    #[arg(long, default_value_t = 1_000_000)]
    urls: usize,
    /// For `faults`, `nodes` and `soak`
    #[arg(long, default_value_t = 1)]
    seed: u64,
    /// For `faults` and `nodes`: with ordering keys
    #[arg(long)]
    ordered: bool,
    /// For each layout of `faults`, for `nodes` and `outage` (default 5), and for `soak` (20)
    #[arg(long)]
    minutes: Option<u64>,
    /// Passed by cargo
    #[arg(long, hide = true)]
    bench: bool,
}

#[derive(Clone, Copy, ValueEnum)]
enum Scenario {
    Speed,
    Instructions,
    Isolation,
    Accuracy,
    Rate,
    Hosts,
    Memory,
    Neighbours,
    Paths,
    #[value(alias = "churn")]
    Outage,
    Crowd,
    Rates,
    Release,
    Flood,
    Stalls,
    /// Memory under input that grows when it is read.
    Heavy,
    Control,
    SharedRate,
    Order,
    Ingress,
    Routes,
    Logins,
    Idle,
    Backlog,
    Features,
    Lists,
    Latency,
    Hanging,
    Scale,
    Bodies,
    Peers,
    Slow,
    Large,
    Faults,
    Nodes,
    Soak,
}

fn main() {
    let options = Options::parse();
    let files = getrlimit(Resource::Nofile);
    setrlimit(Resource::Nofile, Rlimit { current: files.maximum, ..files }).unwrap();
    if options.rabbitmq != "system" {
        support::broker::choose_version(&options.rabbitmq);
    }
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
            Scenario::Instructions => instructions::run(&broker, &options),
            Scenario::Isolation => scheduler::isolation(&broker, options.rounds),
            Scenario::Accuracy => scheduler::accuracy(&broker),
            Scenario::Rate => scheduler::rate(&broker),
            Scenario::Hosts => scheduler::hosts(&broker),
            Scenario::Memory => scheduler::memory(&broker),
            Scenario::Neighbours => urls::neighbours(&broker, options.rounds),
            Scenario::Paths => urls::paths(&broker, &options),
            Scenario::Outage => urls::outage(&broker, &options),
            Scenario::Crowd => sharing::crowd(&broker),
            Scenario::Rates => sharing::rates(&broker),
            Scenario::Release => sharing::release(&broker, &options),
            Scenario::Flood => sharing::flood(&broker),
            Scenario::Stalls => sharing::stalls(&broker),
            Scenario::Heavy => sharing::heavy(&broker),
            Scenario::Control => control::size(&broker, &options),
            Scenario::SharedRate => control::shared_rate(&broker),
            Scenario::Order => order::run(&broker, &options),
            Scenario::Ingress => ingress::run(&broker, &options),
            Scenario::Features => speed::features(&broker, &options),
            Scenario::Lists => lists::run(&broker),
            Scenario::Latency => limits::latency(&broker, &options),
            Scenario::Hanging => limits::hanging(&broker, &options),
            Scenario::Scale => limits::scale(&broker, &options),
            Scenario::Bodies => limits::bodies(&broker, &options),
            Scenario::Peers => node_red::run(&options),
            Scenario::Slow => limits::slow(&broker),
            Scenario::Large => large::run(&broker, &options),
            Scenario::Faults => faults::run(&options),
            Scenario::Nodes => faults::nodes(&options),
            Scenario::Soak => faults::soak(&options),
            Scenario::Routes => devices::routes(&options),
            Scenario::Logins => devices::logins(),
            Scenario::Idle => ingress::idle(),
            Scenario::Backlog => ingress::backlog(&options),
        }
    }
}
