//! What the scheduler and the sources need from a store.

use std::pin::Pin;
use std::rc::Rc;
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

/// The way into a store.
pub trait Admit {
    /// Begins at once, and ends when all are safely stored. After a failure, or if `entries`
    /// is dropped first, any of them may be stored or not.
    fn admit(&self, entries: &Rc<Vec<Entry>>) -> Admitted;
}

pub type Admitted = Pin<Box<dyn Future<Output = Result<(), Unavailable>>>>;

#[derive(Clone, Debug, thiserror::Error)]
#[error("The store cannot take jobs now: {0}")]
pub struct Unavailable(pub String);

/// Something new for a store to keep.
#[derive(Clone, Debug)]
pub struct Entry {
    pub message: Message,
    pub state: State,
}

#[derive(Clone, Debug)]
pub enum State {
    Job(Progress),
    Dead(Epitaph),
}

impl Entry {
    pub fn job(message: Message) -> Self {
        Self { message, state: State::Job(Progress::default()) }
    }
}

/// What is known of a stored dead letter. Those that the broker itself made have no id.
#[derive(Clone, Debug)]
pub struct Epitaph {
    pub id: Option<String>,
    pub reason: String,
    pub attempts: u32,
    pub error: String,
    pub died: Option<Time>,
}

/// What a store hands out.
#[expect(clippy::large_enum_variant, reason = "nearly every one is a message")]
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
    /// The receiver asked for it later, which costs no attempt.
    Later,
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

impl Fate {
    /// An outcome, or `waiting`.
    pub fn name(&self) -> &'static str {
        match self {
            Self::Delivered => "delivered",
            Self::Wait(_) => "waiting",
            Self::Dead(letter) => letter.reason.name(),
        }
    }
}

impl DeadLetter {
    pub fn epitaph(&self, now: Time) -> Epitaph {
        let Self { id, reason, attempts, error } = self.clone();
        Epitaph { id: Some(id), reason: reason.name().to_owned(), attempts, error, died: Some(now) }
    }
}
