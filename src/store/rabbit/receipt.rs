//! The hold on one delivery, from the consumer to its acknowledgement.

use std::cell::{Cell, RefCell};
use std::rc::Rc;
use std::time::Duration;

use bytes::Bytes;
use lapin::BasicProperties;
use tokio::sync::{Notify, mpsc};

use super::RabbitStore;
use super::acks::{AckKind, AckTracker};
use super::format::{self, StoredHeaders};
use super::republisher::{Move, MoveTarget};
use crate::clock;
use crate::core::store::{Disposition, Receipt, WaitCause};
use crate::store::window::Slot;

#[cfg(test)]
mod tests;

/// What a channel shares with its receipts, which may outlive it.
pub struct AckState {
    pub tracker: RefCell<AckTracker>,
    /// Notified when the tracker first has something to send, and when that becomes urgent.
    pub changed: Notify,
    pub live: Cell<bool>,
    /// Whether the broker's consumer time-out is what ended it.
    pub has_timed_out: Cell<bool>,
    pub channel_state: Cell<ChannelState>,
    /// The prefetch of all its consumers together.
    pub prefetch: Cell<usize>,
    /// How many consumers may still have a delivery to hand over.
    pub consumers: Cell<usize>,
    /// How many it has ever had.
    pub begun: Cell<usize>,
    /// Set by each delivery.
    pub has_received: Cell<bool>,
    /// Whether what is not settled goes back only when the channel closes, which keeps its order.
    pub returns_by_closing: Cell<bool>,
}

/// Where a consuming channel is in its life. It goes from `Consuming` to `Filling`, and from there
/// either back, or on through `Cancelling` to `Retired`.
#[derive(Clone, Copy, PartialEq)]
pub enum ChannelState {
    Consuming,
    /// Acknowledgements are held back, so that the broker runs out of prefetch.
    Filling,
    /// They still are, so that nothing is given back to a consumer that is being cancelled.
    Cancelling,
    /// No more deliveries will come.
    Retired,
}

impl AckState {
    pub fn new(window: usize) -> Rc<Self> {
        Rc::new(Self {
            tracker: RefCell::new(AckTracker::new(window)),
            changed: Notify::new(),
            live: Cell::new(true),
            has_timed_out: Cell::new(false),
            channel_state: Cell::new(ChannelState::Consuming),
            prefetch: Cell::new(0),
            consumers: Cell::new(0),
            begun: Cell::new(0),
            has_received: Cell::new(false),
            returns_by_closing: Cell::new(false),
        })
    }

    /// Leaves all that is given back to the closing of the channel, unless the broker has been told already.
    pub fn return_by_closing(&self) {
        self.returns_by_closing.set(true);
        self.tracker.borrow_mut().abandon_requeues();
    }

    /// Whether the broker can have no delivery on its way.
    pub fn is_full(&self) -> bool {
        self.tracker.borrow().outstanding() >= self.prefetch.get()
    }

    /// The most jobs that it can have handed out from now on.
    pub fn in_use(&self) -> usize {
        let is_retired = self.channel_state.get() == ChannelState::Retired;
        if is_retired { self.tracker.borrow().outstanding() } else { self.prefetch.get() }
    }

    pub fn assign(&self, channel_state: ChannelState) {
        self.channel_state.set(channel_state);
        self.changed.notify_one();
    }
}

/// An unsettled delivery. It is requeued if dropped.
pub struct Unacked {
    ack_state: Rc<AckState>,
    tag: u64,
    reply: AckKind,
    /// Missing if its body was not kept.
    pub slot: Option<Slot>,
    /// For a job that `Recall::All` has brought: how many more its hold queue has.
    pub held_behind: usize,
}

impl Unacked {
    pub fn new(ack_state: &Rc<AckState>, tag: u64) -> Self {
        ack_state.tracker.borrow_mut().hold(tag);
        ack_state.has_received.set(true);
        Self { ack_state: Rc::clone(ack_state), tag, reply: AckKind::Requeue, slot: None, held_behind: 0 }
    }

    pub fn ack_state(&self) -> &AckState {
        &self.ack_state
    }

    pub fn reply(mut self, reply: AckKind) {
        self.reply = reply;
    }
}

impl Drop for Unacked {
    fn drop(&mut self) {
        let mut tracker = self.ack_state.tracker.borrow_mut();
        if self.reply == AckKind::Requeue && self.ack_state.returns_by_closing.get() {
            tracker.abandon(self.tag);
            return self.ack_state.changed.notify_one();
        }
        tracker.settle(self.tag, self.reply);
        if tracker.unsent() == 1 || tracker.is_urgent() {
            self.ack_state.changed.notify_one();
        }
    }
}

/// A message from the main queue that is not handed out yet.
pub struct ReceivedMessage {
    pub unacked: Unacked,
    pub payload: Bytes,
    pub properties: BasicProperties,
    pub record: StoredHeaders,
}

/// The receipt for one message of the main queue. It keeps the message, since a wait publishes a copy.
pub struct RabbitReceipt {
    pub unacked: Unacked,
    pub payload: Bytes,
    pub properties: BasicProperties,
    /// The attempts that had failed when it was delivered.
    pub attempts: u32,
    /// The delay that a plain rejection gives, if this message may take that way.
    pub reject_delay: Option<Duration>,
    pub moves: mpsc::UnboundedSender<Move>,
    pub store: Rc<RabbitStore>,
}

impl Receipt for RabbitReceipt {
    fn settle(mut self: Box<Self>, disposition: Disposition) {
        if self.unacked.ack_state.has_timed_out.get() {
            return self.store.late_results.keep(&self.payload, &self.properties, self.attempts, disposition);
        }
        if matches!(disposition, Disposition::Wait(_) | Disposition::Dead(_) | Disposition::ChangeKey(_)) {
            self.await_write();
        }
        let Self { unacked, payload, properties, reject_delay, moves, .. } = *self;
        let target = match disposition {
            Disposition::Delivered | Disposition::Cancelled | Disposition::Superseded => {
                return unacked.reply(AckKind::Ack);
            }
            // As rabbitmq-worker does, so that each program sees the other's retry count.
            Disposition::Wait(wait)
                if Some(wait.cause) == reject_delay.map(WaitCause::Retry)
                    && Some(wait.until) == wait.progress.due
                    && !format::has_unstored_progress(&properties, &wait.progress) =>
            {
                return unacked.reply(AckKind::Reject);
            }
            Disposition::Wait(wait) => MoveTarget::Wait(wait),
            Disposition::Dead(letter) => MoveTarget::Dead(letter),
            Disposition::ChangeKey(change) => MoveTarget::Key(*change),
        };
        // If the session is over, the broker has already taken the job back.
        let _ = moves.send(Move::new(unacked, payload, properties, target));
    }

    fn is_live(&self) -> bool {
        self.unacked.ack_state.live.get()
    }

    fn size(&self) -> usize {
        self.unacked.slot.as_ref().map_or(0, Slot::size)
    }

    fn can_hold(&self) -> bool {
        self.store.can_hold()
    }

    fn held_behind(&self) -> usize {
        self.unacked.held_behind
    }

    fn count_copy(&mut self, bytes: usize) {
        self.unacked.slot.iter_mut().for_each(|slot| slot.grow(bytes));
    }

    fn await_write(&mut self) {
        self.unacked.slot.iter_mut().for_each(|slot| slot.begin_write(clock::now().tick));
    }
}
