//! What the scheduler needs from a store.

use std::time::Duration;

use super::job::{Progress, Reason};
use super::message::Message;
use super::time::Time;

/// A store's hold on one job. Dropping a receipt unsettled means redelivery.
pub trait Receipt {
    fn settle(self: Box<Self>, fate: Fate);

    /// False once the store is stopping or has lost its hold: the job will come again.
    fn is_live(&self) -> bool;
}

/// What a store hands out.
pub enum Intake {
    Message(Stored),
    /// Some receipts are no longer live.
    Lapse,
}

pub struct Stored {
    pub message: Message,
    pub progress: Progress,
    /// Set if the store found the message unusable whatever its payload says.
    pub flaw: Option<String>,
    pub receipt: Box<dyn Receipt>,
}

#[derive(Clone, Debug, PartialEq)]
pub enum Fate {
    Delivered,
    Wait(Wait),
    Dead(DeadLetter),
}

#[derive(Clone, Debug, PartialEq)]
pub struct Wait {
    /// The store may hand the job back sooner, but should not be later.
    pub until: Time,
    pub cause: WaitCause,
    pub progress: Progress,
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum WaitCause {
    /// An attempt has just failed, and this is the delay chosen.
    Retry(Duration),
    NotDue,
    /// Its lane has no room.
    SetAside,
}

#[derive(Clone, Debug, PartialEq)]
pub struct DeadLetter {
    pub id: String,
    pub reason: Reason,
    pub attempts: u32,
    pub error: String,
}
