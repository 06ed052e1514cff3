//! What the scheduler and the sources need from a store.

use std::pin::Pin;
use std::rc::Rc;
use std::time::Duration;

use bytes::Bytes;

use super::duplicate::{self, DuplicateKey, KeptAnswer};
use super::job::{Job, Progress, Reason};
use super::message::Message;
use super::order::{KeyChange, KeyMembership, Placement};
use super::time::Time;
use super::write_turn::WriteTurn;

/// A store's hold on one job. Dropping a receipt unsettled means redelivery.
pub trait Receipt {
    fn settle(self: Box<Self>, disposition: Disposition);

    /// False once the store is stopping or has lost its hold: the job will come again.
    fn is_live(&self) -> bool;

    /// The bytes that the job counts for against `PrefetchBytes`.
    fn size(&self) -> usize;

    /// Whether the store can hold the job just now, so that a `Recall` brings it back.
    fn can_hold(&self) -> bool {
        false
    }

    /// For a job that `Recall::All` has brought: how many more the store holds under its key.
    fn held_behind(&self) -> usize {
        0
    }

    /// The key that the job is in. No other job of that key is sent until this one is settled.
    fn membership(&self) -> Option<&KeyMembership> {
        None
    }

    /// Whether a newer job of its key has taken its place.
    fn is_superseded(&self) -> bool {
        false
    }

    /// Says that the job takes so many bytes beside its message, for what it has decoded.
    fn count_copy(&mut self, _bytes: usize) {}

    /// Says that the job is done, but cannot be settled until something else is written.
    fn await_write(&mut self) {}
}

/// A job that the store has handed out.
pub struct LeasedJob {
    pub job: Job,
    pub receipt: Box<dyn Receipt>,
}

/// Jobs stay in their boxes, since moving one would copy half a KiB.
pub type LeasedJobs = Vec<Box<LeasedJob>>;

/// A store, as those who write to it see it.
pub trait Admit {
    /// Gives each job its generation and its placement, and says whether any may be ordered. To be called
    /// just before each `admit`.
    fn stamp(&self, _entries: &mut Rc<Vec<Entry>>) -> bool {
        false
    }

    /// Begins at once, and ends with a result for each entry. One that failed as unavailable may
    /// be stored or not, and so may any if `entries` is dropped first.
    fn admit(&self, entries: &Rc<Vec<Entry>>, turn: Option<Rc<WriteTurn>>) -> AdmitFuture;

    /// Whether any destination has `Order`.
    fn keeps_order(&self) -> bool {
        false
    }

    /// Whether the store is known to work just now.
    fn is_ready(&self) -> bool;
}

/// A write under way, which ends with a result for each entry.
pub type AdmitFuture = Pin<Box<dyn Future<Output = Vec<Result<(), WriteError>>>>>;

/// Why a store did not take an entry.
#[derive(Clone, Debug, thiserror::Error)]
pub enum WriteError {
    #[error(transparent)]
    Unavailable(#[from] Unavailable),
    #[error(transparent)]
    Unstorable(#[from] Unstorable),
    #[error("A job with this id was stored before")]
    Duplicate,
    #[error("A request with this key was stored before")]
    Repeated(KeptAnswer),
}

/// A limit of the store's that an entry is over, so that trying again is of no use.
#[derive(Clone, Copy, Debug, PartialEq, thiserror::Error)]
pub enum Unstorable {
    #[error("The job is larger than the broker's max_message_size ({max} bytes)")]
    Payload { max: usize },
    #[error("The job's headers are larger than the broker's frame_max allows ({max} bytes)")]
    Headers { max: usize },
    #[error("The job's destination has Order, and {max} others have an order queue, which is the most")]
    OrderQueues { max: usize },
    #[error(
        "The job's destination has Order, and the broker is at a limit that leaves no room for its order queue"
    )]
    BrokerLimit,
    #[error("The broker user may not configure and read the order queues, which Order needs")]
    OrderForbidden,
}

impl Unstorable {
    pub fn is_about_size(self) -> bool {
        matches!(self, Self::Payload { .. } | Self::Headers { .. })
    }
}

/// A store's failure that may pass, with its cause.
#[derive(Clone, Debug, thiserror::Error)]
#[error("The store cannot take jobs now: {0}")]
pub struct Unavailable(pub String);

/// Something new for a store to keep.
#[derive(Clone, Debug)]
pub struct Entry {
    pub message: Message,
    /// A last member for the payload's JSON object, such as `"body":"x"`, or nothing. It stands
    /// apart so that all the jobs made from one message share it.
    pub body: Bytes,
    pub state: EntryState,
    /// What its envelope has that is ignored. These are for its sender, and are not stored.
    pub warnings: Vec<String>,
    /// The destination that it names, for a sender who can be told that there is none.
    pub destination: Option<Box<str>>,
    pub has_ordering_key: bool,
    /// A hash of its source and destination, if a publisher has handed it in.
    pub flow: Option<u64>,
    /// Whether it is a quiet publisher's, which the store hands out ahead of those in line.
    pub goes_first: bool,
    /// The ordering key that it joins as it is stored.
    pub placement: Option<Box<Placement>>,
    /// With this key known, the entry is not stored.
    pub key: Option<Box<DuplicateKey>>,
    /// The last cancellation of its id.
    pub last_cancelled: Option<Time>,
    /// As `key`, for the whole write, of which this is the first entry.
    pub request_key: Option<Box<DuplicateKey>>,
}

/// Whether a new entry is a job or a dead letter.
#[derive(Clone, Debug)]
pub enum EntryState {
    Job(Progress),
    Dead(DeadLetterMeta),
}

impl Entry {
    pub fn new(message: Message, state: EntryState) -> Self {
        Self {
            message,
            body: Bytes::new(),
            state,
            warnings: Vec::new(),
            destination: None,
            has_ordering_key: false,
            flow: None,
            goes_first: false,
            placement: None,
            key: None,
            last_cancelled: None,
            request_key: None,
        }
    }

    pub fn job(message: Message) -> Self {
        Self::new(message, EntryState::Job(Progress::default()))
    }

    pub fn generation(&self) -> Option<Time> {
        if let EntryState::Job(progress) = &self.state { progress.generation } else { None }
    }

    /// Its key as a store records it. A job that follows a cancellation is no duplicate of the one before.
    pub fn stored_key(&self) -> Option<DuplicateKey> {
        let key = self.key.as_deref()?;
        let hash =
            self.last_cancelled.map_or(key.hash, |at| duplicate::hash(&[&key.hash, &at.0.to_be_bytes()]));
        Some(DuplicateKey { hash, ..key.clone() })
    }

    /// The length of `payload`.
    pub fn size(&self) -> usize {
        self.message.payload.len() + if self.body.is_empty() { 0 } else { self.body.len() + 1 }
    }

    /// The payload as it is stored.
    pub fn payload(&self) -> Bytes {
        match self.message.payload.strip_suffix(b"}").filter(|_| !self.body.is_empty()) {
            Some(members) => [members, b",", &self.body, b"}"].concat().into(),
            None => self.message.payload.clone(),
        }
    }
}

/// What is known of a stored dead letter. Those that the broker itself made have no id.
#[derive(Clone, Debug)]
pub struct DeadLetterMeta {
    pub id: Option<String>,
    pub reason: String,
    pub attempts: u32,
    pub error: String,
    pub died: Option<Time>,
}

/// What a store sends to the dispatcher.
pub enum StoreEvent {
    Message(Box<StoredMessage>),
    /// Some receipts are no longer live.
    ReceiptsRevoked,
    /// Some jobs that are handed out have been superseded.
    Superseded,
}

/// A message that a store hands out, with the receipt that settles it.
pub struct StoredMessage {
    pub message: Message,
    pub progress: Progress,
    /// Set if the store found the message unusable whatever its payload says.
    pub decode_error: Option<String>,
    pub receipt: Box<dyn Receipt>,
}

/// What the store must do with a job that is settled.
#[derive(Clone, Debug, PartialEq)]
pub enum Disposition {
    Delivered,
    Cancelled,
    Superseded,
    Wait(Wait),
    ChangeKey(Box<KeyChange>),
    Dead(DeadLetterCause),
}

/// A job's return to the store until a later time.
#[derive(Clone, Debug, PartialEq)]
pub struct Wait {
    /// The store may hand the job back sooner, but should not be later. A held job can be, behind others.
    pub until: Time,
    pub cause: WaitCause,
    pub progress: Progress,
}

/// Why a job waits.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum WaitCause {
    /// An attempt has just failed, and this is the delay chosen.
    Retry(Duration),
    /// The receiver asked for it later, which costs no attempt.
    Later,
    NotDue,
    /// Its lane has no room. If it is held, its backlog may be a `LARGE_BACKLOG`.
    SetAside {
        is_large: bool,
    },
}

/// Why a job is to be kept as a dead letter.
#[derive(Clone, Debug, PartialEq)]
pub struct DeadLetterCause {
    pub id: String,
    pub reason: Reason,
    pub attempts: u32,
    pub error: String,
}

impl Disposition {
    /// An outcome, or `waiting`.
    pub fn name(&self) -> &'static str {
        match self {
            Self::Delivered => "delivered",
            Self::Cancelled => "cancelled",
            Self::Superseded => "superseded",
            Self::Wait(_) | Self::ChangeKey(_) => "waiting",
            Self::Dead(letter) => letter.reason.name(),
        }
    }
}

impl DeadLetterCause {
    pub fn meta(&self, now: Time) -> DeadLetterMeta {
        let Self { id, reason, attempts, error } = self.clone();
        DeadLetterMeta { id: Some(id), reason: reason.name().to_owned(), attempts, error, died: Some(now) }
    }
}
