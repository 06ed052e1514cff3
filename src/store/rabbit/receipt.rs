//! The hold on one delivery, from the consumer to its acknowledgement.

use std::cell::{Cell, RefCell};
use std::rc::Rc;
use std::time::Duration;

use bytes::Bytes;
use lapin::BasicProperties;
use tokio::sync::{Notify, mpsc};

use super::format;
use super::ledger::{Ledger, Reply};
use super::mover::{Move, Target};
use crate::core::store::{Fate, Receipt, WaitCause};

/// What a channel shares with its receipts, which may outlive it.
pub struct Desk {
    pub ledger: RefCell<Ledger>,
    /// Told when the ledger first has something to send, and when that becomes urgent.
    pub news: Notify,
    pub live: Cell<bool>,
    pub duty: Cell<Duty>,
}

#[derive(Clone, Copy, PartialEq)]
pub enum Duty {
    Consuming,
    /// Acknowledgements are held back, so that the broker runs out of prefetch.
    Filling,
    /// No more deliveries will come.
    Retired,
}

impl Desk {
    pub fn assign(&self, duty: Duty) {
        self.duty.set(duty);
        self.news.notify_one();
    }
}

/// An unsettled delivery. It is requeued if dropped.
pub struct Hold {
    desk: Rc<Desk>,
    tag: u64,
    reply: Reply,
}

impl Hold {
    pub fn new(desk: &Rc<Desk>, tag: u64) -> Self {
        desk.ledger.borrow_mut().hold(tag);
        Self { desk: Rc::clone(desk), tag, reply: Reply::Requeue }
    }

    pub fn reply(mut self, reply: Reply) {
        self.reply = reply;
    }
}

impl Drop for Hold {
    fn drop(&mut self) {
        let mut ledger = self.desk.ledger.borrow_mut();
        ledger.settle(self.tag, self.reply);
        if ledger.unsent() == 1 || ledger.is_urgent() {
            self.desk.news.notify_one();
        }
    }
}

pub struct RabbitReceipt {
    pub hold: Hold,
    pub payload: Bytes,
    pub properties: BasicProperties,
    /// The delay that a plain rejection gives, if this message may take that way.
    pub reject_delay: Option<Duration>,
    pub moves: mpsc::UnboundedSender<Move>,
}

impl Receipt for RabbitReceipt {
    fn settle(self: Box<Self>, fate: Fate) {
        let Self { hold, payload, properties, reject_delay, moves } = *self;
        let target = match fate {
            Fate::Delivered => return hold.reply(Reply::Ack),
            // As rabbitmq-worker does, so that each program sees the other's retry count.
            Fate::Wait(wait)
                if Some(wait.cause) == reject_delay.map(WaitCause::Retry)
                    && Some(wait.until) == wait.progress.due
                    && !format::has_news(&properties, &wait.progress) =>
            {
                return hold.reply(Reply::Reject);
            }
            Fate::Wait(wait) => Target::Wait(wait),
            Fate::Dead(letter) => Target::Dead(letter),
        };
        // If the session is over, the broker has already taken the job back.
        let _ = moves.send(Move { hold, payload, properties, target });
    }

    fn is_live(&self) -> bool {
        self.hold.desk.live.get()
    }
}
