//! End-to-end tests of the real binary. Those that need brokers or other programs are ignored
//! unless asked for: `tests/run` runs them all.

mod address_rules;
mod amqp091_source;
mod amqp10_broker;
mod amqp10_listener;
mod bad_input;
mod commands;
mod compatibility;
mod connections;
mod contract;
mod credentials;
mod dead_letters;
mod drop_in;
mod durability;
mod egress;
mod embedded;
mod faults;
mod first_run;
mod fuzz;
mod history;
mod http_api;
mod hub;
mod listeners;
mod mqtt_listener;
mod mqtt_subscriber;
mod observing;
mod outcomes;
mod scheduling;
mod signals;
mod steering;
mod support;
mod worker_scenarios;
