//! Turns what publishers send into stored jobs.
//!
//! Each source runs as one task, and a listener adds a task for each client. A message goes through
//! these stages:
//!
//! 1. The adapter gets a `MemoryPermit` from the source's budget, and reads the message into an
//!    `IncomingMessage`.
//! 2. The `SourceHandle` has its `Router` make jobs of it: by routes, by the hub, or as an envelope.
//! 3. The jobs go to the store as a `PendingWrite`, which tries again until they are in.
//! 4. The adapter has put its acknowledgement into an `AckQueue`, which gives it out once that write has
//!    ended.
//!
//! So the publisher is acknowledged by its adapter, and only after the store has confirmed. Delivery
//! starts from the store, never from here.
//!
//! An adapter is the code for steps 1 and 4. One that listens passes a function to `listener::run`, and
//! one that connects to a broker passes two to `Subscriber::run_with_reconnect`. It calls
//! `admit_or_reject` if its sender can be told of a refusal, and else `admit_or_dead_letter`.
//! `config/protocols.rs` lists the adapters.

use tokio_util::sync::CancellationToken;

pub mod access;
mod ack_queue;
pub mod amqp091;
pub mod amqp10;
pub mod listener;
mod login;
pub mod mqtt;
pub mod password_file;
pub mod pending_write;
pub mod routing;
pub mod source;
pub mod subscriber;

/// The signal that tells an adapter to take no more, finish what it has taken, and return.
pub type Stop = CancellationToken;
