//! Keeps a connection within the broker's limits on channels and consumers. RabbitMQ does not say what they
//! are, and closes the whole connection of a client that goes beyond one.

use std::cell::{Cell, RefCell};
use std::rc::{Rc, Weak};
use std::time::Duration;

use tokio::time::Instant;

use super::receipt::AckState;
use crate::protocol::amqp091::{self, BrokerLimit, Error};

/// Amazon MQ allows ten on a channel, and closing a channel takes one.
const USUAL_CONSUMERS: usize = 8;
/// Under a limit, so many channels are left for publishing and for counting.
const SPARE_CHANNELS: usize = 6;
const LIMIT_POLL: Duration = Duration::from_millis(250);
/// A limit on channels is believed for this long, since other clients share it and the operator may raise it.
const RECHECK_AFTER: Duration = Duration::from_secs(600);

/// The channels with a consumer on one of the store's connections, and the limits that they have met.
#[derive(Default)]
pub struct ChannelLimit {
    open: RefCell<Vec<Weak<AckState>>>,
    /// How many were open when the broker allowed no more, and when that was.
    channels: Cell<Option<(usize, Instant)>>,
    consumers: Cell<Option<usize>>,
}

impl ChannelLimit {
    /// Counts a channel for as long as it has this state.
    pub fn count(&self, ack_state: &Rc<AckState>) {
        let mut open = self.open.borrow_mut();
        open.retain(|other| other.strong_count() > 0);
        open.push(Rc::downgrade(ack_state));
    }

    fn in_use(&self) -> usize {
        self.open.borrow().iter().filter_map(Weak::upgrade).filter(|ack_state| ack_state.live.get()).count()
    }

    /// Learns from an error that the connection has had.
    pub fn note(&self, error: &Error) {
        match error.limit() {
            Some(BrokerLimit::Consumers(most)) => self.consumers.set(Some(most.saturating_sub(1))),
            Some(BrokerLimit::Channels) => {
                self.channels.set(Some((self.in_use().saturating_sub(SPARE_CHANNELS), Instant::now())))
            }
            _ => {}
        }
    }

    /// Ends once another connection has met the limit while this one has many channels. It is then to be made
    /// anew with fewer.
    pub async fn until_others_lack_one(&self) -> Error {
        loop {
            let before = amqp091::channel_limits_met();
            tokio::time::sleep(LIMIT_POLL).await;
            if amqp091::channel_limits_met() > before
                && self.most().is_none()
                && self.in_use() > SPARE_CHANNELS
            {
                self.channels.set(Some((self.in_use() - SPARE_CHANNELS, Instant::now())));
                return Error::transient(
                    "The broker allows no further channel",
                    "some are given up for other work",
                );
            }
        }
    }

    /// The most channels with a consumer, if a limit is known.
    pub fn most(&self) -> Option<usize> {
        self.channels.get().filter(|(_, at)| at.elapsed() < RECHECK_AFTER).map(|(most, _)| most.max(1))
    }

    /// Whether a further channel may be opened.
    pub fn has_room(&self) -> bool {
        self.most().is_none_or(|most| self.in_use() < most)
    }

    /// The most consumers that one channel is given.
    pub fn consumers(&self) -> usize {
        self.consumers.get().unwrap_or(USUAL_CONSUMERS).clamp(1, USUAL_CONSUMERS)
    }
}
