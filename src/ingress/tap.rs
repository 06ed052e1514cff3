//! What every broker source does: reconnect, fail over, acknowledge as told, and stop when told.

use std::cell::Cell;
use std::fmt::Display;
use std::rc::Rc;
use std::time::Duration;

use tokio::time::Instant;

use super::Stop;
use super::gate::{Gate, Ticket};
use super::line::Line;
use crate::net;

const CONNECT_TIME: Duration = Duration::from_secs(15);
/// Where a broker does not tell a queue's length, this much silence means that it is empty.
const QUIET: Duration = Duration::from_secs(2);

#[derive(Clone, Copy, PartialEq)]
pub struct Settings {
    pub ack_mode: AckMode,
    pub delete_after: DeleteAfter,
    /// The longest pause between reconnects.
    pub retry_delay: Duration,
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum AckMode {
    OnConfirm,
    OnPublish,
    NoAck,
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum DeleteAfter {
    Never,
    QueueLength,
    Count(u64),
}

pub struct Tap {
    pub gate: Rc<Gate>,
    pub stop: Stop,
    pub ack_mode: AckMode,
    retry_delay: Duration,
    /// Counts down as messages are taken.
    left: Cell<DeleteAfter>,
}

impl Tap {
    pub fn new(
        Settings { ack_mode, delete_after, retry_delay }: Settings,
        gate: Rc<Gate>,
        stop: Stop,
    ) -> Self {
        Self { gate, stop, ack_mode, retry_delay, left: delete_after.into() }
    }

    /// Connects and serves, again and again, until `serve` ends well.
    pub async fn keep_up<U: Display, C>(
        &self,
        urls: &[U],
        connect: impl AsyncFn(&U) -> Result<C, String>,
        serve: impl AsyncFn(C) -> Result<(), String>,
    ) {
        let (name, mut index, mut failures) = (&self.gate.name, 0, 0u32);
        loop {
            let (url, began) = (&urls[index], Instant::now());
            let connected = self.stop.run_until_cancelled(tokio::time::timeout(CONNECT_TIME, connect(url)));
            let Some(connected) = connected.await else { return };
            let problem =
                match connected.unwrap_or_else(|_| Err(format!("no answer within {CONNECT_TIME:?}"))) {
                    Err(cause) => {
                        index = (index + 1) % urls.len();
                        format!("cannot use {url}: {cause}")
                    }
                    // One that has worked for a while comes first again, since a session may be waiting there.
                    Ok(connection) => match serve(connection).await {
                        _ if self.stop.is_cancelled() => return,
                        Ok(()) => {
                            self.gate.state.replace(("finished", None));
                            return tracing::info!(
                                "Source \"{name}\" has taken what DeleteAfter allows, and stops"
                            );
                        }
                        Err(cause) => {
                            if began.elapsed() >= net::STABLE {
                                failures = 0;
                            } else {
                                index = (index + 1) % urls.len();
                            }
                            format!("lost {url}: {cause}")
                        }
                    },
                };
            self.gate.state.replace(("down", Some(problem.clone())));
            // Every URL is tried before the pauses grow.
            let pause = net::backoff(failures / urls.len() as u32, self.retry_delay);
            failures = failures.saturating_add(1);
            tracing::error!(
                "Source \"{name}\" {problem}. Reconnect will be attempted in {:.1} seconds...",
                pause.as_secs_f64()
            );
            self.stop.run_until_cancelled(tokio::time::sleep(pause)).await;
        }
    }

    pub fn announce(&self) {
        self.gate.state.replace(("connected", None));
        tracing::info!("Source \"{}\" is subscribed", self.gate.name);
    }

    pub(super) fn push<T>(&self, line: &mut Line<T>, ack: Option<T>, ticket: Option<Ticket>) {
        if let (DeleteAfter::Count(left), Some(_)) = (self.left.get(), &ticket) {
            self.left.set(DeleteAfter::Count(left.saturating_sub(1)));
        }
        if self.ack_mode == AckMode::OnConfirm {
            line.push(ack, ticket)
        } else {
            line.push_early(ack, ticket)
        }
    }

    /// How many more messages may be taken.
    pub fn left(&self) -> u64 {
        if let DeleteAfter::Count(left) = self.left.get() { left } else { u64::MAX }
    }

    pub fn wants_length(&self) -> bool {
        self.left.get() == DeleteAfter::QueueLength
    }

    /// Only the first length counts.
    pub fn learn_length(&self, length: u64) {
        if self.wants_length() {
            self.left.set(DeleteAfter::Count(length));
        }
    }

    /// Ends if the source is to stop at a queue's end, and nothing else happens for a while.
    pub async fn quiet(tap: Option<&Self>) {
        if !tap.is_some_and(Self::wants_length) {
            return std::future::pending().await;
        }
        tokio::time::sleep(QUIET).await;
    }
}
