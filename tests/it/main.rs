//! End-to-end tests of the real binary. Those that need RabbitMQ are ignored unless asked
//! for: `tests/run` runs them all.

mod bad_input;
mod commands;
mod connections;
mod dead_letters;
mod drop_in;
mod durability;
mod egress;
mod scheduling;
mod signals;
mod support;
mod worker_scenarios;
