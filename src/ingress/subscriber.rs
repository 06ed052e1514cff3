//! What every broker source does: reconnect, fail over, acknowledge as told, and stop when told.

use std::cell::Cell;
use std::fmt::Display;
use std::rc::Rc;
use std::time::Duration;

use tokio::time::Instant;

use super::Stop;
use super::ack_queue::{AckQueue, IntoRejection};
use super::pending_write::PendingWrite;
use super::source::SourceHandle;
use crate::ingress::source::SourceState;
use crate::net;
use crate::warnings::WarningKind;

const WARN_OF_DELIVERY_COUNT: i64 = 3;
const CONNECT_TIMEOUT: Duration = Duration::from_secs(15);
/// Where a broker does not tell a queue's length, this much silence means that it is empty.
const EMPTY_AFTER_SILENCE: Duration = Duration::from_secs(2);

/// The keys that every source on a broker has.
#[derive(Clone, Copy, PartialEq)]
pub struct Settings {
    pub ack_mode: AckMode,
    pub delete_after: DeleteAfter,
    /// The longest pause between reconnects.
    pub retry_delay: Duration,
}

/// When a broker's message is acknowledged: once it is stored, as soon as its write begins, or never.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum AckMode {
    OnConfirm,
    OnPublish,
    NoAck,
}

/// After how many messages a source stops.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum DeleteAfter {
    Never,
    QueueLength,
    Count(u64),
}

/// The part of a source on a broker that is the same for every protocol.
pub struct Subscriber {
    pub handle: Rc<SourceHandle>,
    pub stop: Stop,
    pub ack_mode: AckMode,
    retry_delay: Duration,
    /// Counts down as messages are taken.
    left: Cell<DeleteAfter>,
}

impl Subscriber {
    pub fn new(
        Settings { ack_mode, delete_after, retry_delay }: Settings,
        handle: Rc<SourceHandle>,
        stop: Stop,
    ) -> Self {
        Self { handle, stop, ack_mode, retry_delay, left: delete_after.into() }
    }

    /// Connects and serves, again and again, until `serve` ends well.
    pub async fn run_with_reconnect<U: Display, C>(
        &self,
        urls: &[U],
        connect: impl AsyncFn(&U) -> Result<C, String>,
        serve: impl AsyncFn(C) -> Result<(), String>,
    ) {
        let (name, mut index, mut failures) = (&self.handle.name, 0, 0u32);
        loop {
            let (url, began) = (&urls[index], Instant::now());
            let connected =
                self.stop.run_until_cancelled(tokio::time::timeout(CONNECT_TIMEOUT, connect(url)));
            let Some(connected) = connected.await else { return };
            let problem =
                match connected.unwrap_or_else(|_| Err(format!("no answer within {CONNECT_TIMEOUT:?}"))) {
                    Err(cause) => {
                        index = (index + 1) % urls.len();
                        format!("cannot use {url}: {cause}")
                    }
                    // One that has worked for a while comes first again, since a session may be waiting there.
                    Ok(connection) => match serve(connection).await {
                        _ if self.stop.is_cancelled() => return,
                        Ok(()) => {
                            self.handle.state.replace((SourceState::Finished, None));
                            return tracing::info!(
                                "Source \"{name}\" has taken what DeleteAfter allows, and stops"
                            );
                        }
                        Err(cause) => {
                            if began.elapsed() >= net::STABLE_AFTER {
                                failures = 0;
                            } else {
                                index = (index + 1) % urls.len();
                            }
                            format!("lost {url}: {cause}")
                        }
                    },
                };
            self.handle.state.replace((SourceState::Down, Some(problem.clone())));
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

    /// A queue may count each message that comes back against a delivery limit, so none is taken
    /// that could not be stored. False if the source is stopped first.
    pub async fn wait_for_store(&self) -> bool {
        self.stop.run_until_cancelled(self.handle.store_is_ready()).await.is_some()
    }

    /// Warns of a message that keeps coming back. Harepost cannot publish a fresh copy to a source's
    /// queue, as it does on its own.
    pub fn note_delivery_count(&self, count: i64) {
        if count >= WARN_OF_DELIVERY_COUNT {
            let name = &self.handle.name;
            let detail = format_args!(
                "Source \"{name}\" has had a message {count} times without storing it. RabbitMQ 4 drops one from a \
                 quorum queue after 20, or as a policy says. Give the queue the policy \"delivery-limit\": 1000000000"
            );
            self.handle.warnings.raise(WarningKind::DeliveryLimit, name, detail);
        }
    }

    pub fn announce(&self) {
        self.handle.state.replace((SourceState::Connected, None));
        tracing::info!("Source \"{}\" is subscribed", self.handle.name);
    }

    pub(super) fn push<T: IntoRejection>(
        &self,
        acks: &mut AckQueue<T>,
        ack: Option<T>,
        write: Option<PendingWrite>,
    ) {
        if let (DeleteAfter::Count(left), Some(_)) = (self.left.get(), &write) {
            self.left.set(DeleteAfter::Count(left.saturating_sub(1)));
        }
        if self.ack_mode == AckMode::OnConfirm { acks.push(ack, write) } else { acks.push_early(ack, write) }
    }

    /// How many more messages may be taken.
    pub fn left(&self) -> u64 {
        if let DeleteAfter::Count(left) = self.left.get() { left } else { u64::MAX }
    }

    pub fn wants_length(&self) -> bool {
        self.left.get() == DeleteAfter::QueueLength
    }

    /// Takes the queue's length as the number of messages to take. Only the first length counts.
    pub fn learn_length(&self, length: u64) {
        if self.wants_length() {
            self.left.set(DeleteAfter::Count(length));
        }
    }

    /// Ends if the source is to stop at a queue's end, and nothing else happens for a while.
    pub async fn quiet(subscriber: Option<&Self>) {
        if !subscriber.is_some_and(Self::wants_length) {
            return std::future::pending().await;
        }
        tokio::time::sleep(EMPTY_AFTER_SILENCE).await;
    }
}
