//! Where jobs are kept: admitted, made to wait, buried and replayed. Both stores keep the same
//! contract, which `tests/it/contract.rs` pins.

use std::rc::Rc;

use tokio::sync::{mpsc, watch};

use crate::amqp;
use crate::core::message::Message;
use crate::core::store::{Entry, Epitaph, Intake};

mod census;
mod door;
pub mod embedded;
pub mod migrate;
pub mod rabbit;

pub use census::{Census, Counts};
pub use door::{Door, Hall};
use rabbit::RabbitStore;

#[derive(Clone, PartialEq)]
pub enum Settings {
    Rabbit(rabbit::Settings),
    Embedded(embedded::Settings),
}

#[derive(Debug, thiserror::Error)]
pub enum Error {
    #[error(transparent)]
    Rabbit(#[from] amqp::Error),
    #[error(transparent)]
    Embedded(#[from] embedded::Error),
}

pub enum Store {
    Rabbit(Rc<RabbitStore>),
    Embedded(embedded::Settings),
}

/// A store that is ready to hand out jobs.
pub enum Opened {
    Rabbit(Box<rabbit::Opened>),
    Embedded(embedded::Opened),
}

/// Brings settings that `Settings::can_become` allows. The store stops when its sender is dropped.
pub type Control = watch::Receiver<Settings>;

pub struct Letter {
    pub message: Message,
    pub epitaph: Epitaph,
    /// What its store knows it by in this reading.
    pub key: u64,
    /// The same in every reading.
    pub mark: u64,
}

/// The dead letters that were there at the start, so that a job which dies again is not met again.
pub enum DeadLetters<'a> {
    Rabbit(Box<rabbit::DeadLetters<'a>>),
    Embedded(embedded::DeadLetters),
}

impl Settings {
    /// Whether a running store can take on the other settings without being opened anew.
    pub fn can_become(&self, other: &Self) -> bool {
        match (self, other) {
            (Self::Embedded(old), Self::Embedded(new)) => old.path == new.path,
            _ => self == other,
        }
    }
}

impl Store {
    pub fn new(settings: Settings) -> Self {
        match settings {
            Settings::Rabbit(settings) => Self::Rabbit(RabbitStore::new(settings)),
            Settings::Embedded(settings) => Self::Embedded(settings),
        }
    }

    /// Waits for a broker that is not up yet.
    pub async fn open(self) -> Result<Opened, Error> {
        Ok(match self {
            Self::Rabbit(store) => Opened::Rabbit(Box::new(store.open().await?)),
            Self::Embedded(settings) => Opened::Embedded(embedded::Opened::open(settings)?),
        })
    }

    /// Makes what is missing of it.
    pub async fn create(&self) -> Result<(), Error> {
        match self {
            Self::Rabbit(store) => Ok(store.create_queues().await?),
            Self::Embedded(settings) => Ok(embedded::admit(settings, &[])?),
        }
    }

    /// For a command, which may run beside the service. Returns once the job is safely stored.
    pub async fn admit(&self, entry: Entry) -> Result<(), Error> {
        match self {
            Self::Rabbit(store) => Ok(store.admit(&entry).await?),
            Self::Embedded(settings) => Ok(embedded::admit(settings, &[entry])?),
        }
    }

    pub async fn dead_letters(&self) -> Result<DeadLetters<'_>, Error> {
        Ok(match self {
            Self::Rabbit(store) => DeadLetters::Rabbit(Box::new(store.dead_letters().await?)),
            Self::Embedded(settings) => DeadLetters::Embedded(embedded::DeadLetters::open(settings)?),
        })
    }
}

impl Opened {
    /// Hands out jobs until told to stop, and takes them in until `hall` is closed. Returns
    /// once every receipt is settled. `PrefetchCount` bounds what `intake` can hold.
    pub async fn serve(self, intake: mpsc::UnboundedSender<Intake>, hall: Hall, control: Control) {
        match self {
            Self::Rabbit(opened) => opened.serve(intake, hall, control).await,
            Self::Embedded(opened) => opened.serve(intake, hall, control).await,
        }
    }
}

impl DeadLetters<'_> {
    pub fn unread(&self) -> u64 {
        match self {
            Self::Rabbit(letters) => letters.unread().into(),
            Self::Embedded(letters) => letters.unread(),
        }
    }

    /// Lets the store leave out those up to a mark, if it keeps them in order.
    pub fn skip_to(&mut self, mark: u64) {
        if let Self::Embedded(letters) = self {
            letters.skip_to(mark);
        }
    }

    /// The next few. Empty at the end.
    pub async fn next_page(&mut self) -> Result<Vec<Letter>, Error> {
        match self {
            Self::Rabbit(letters) => Ok(letters.next_page().await?),
            Self::Embedded(letters) => Ok(letters.next_page()?),
        }
    }

    /// Makes letters of the last page jobs again, with a fresh deadline and attempt count.
    pub async fn replay(&mut self, chosen: Vec<Letter>) -> Result<(), Error> {
        match self {
            Self::Rabbit(letters) => Ok(letters.replay(chosen).await?),
            Self::Embedded(letters) => Ok(letters.replay(&chosen)?),
        }
    }

    pub async fn remove(&mut self, chosen: &[Letter]) -> Result<(), Error> {
        match self {
            Self::Rabbit(letters) => Ok(letters.remove(chosen).await?),
            Self::Embedded(letters) => Ok(letters.remove(chosen)?),
        }
    }

    pub async fn close(self) -> Result<(), Error> {
        match self {
            Self::Rabbit(letters) => Ok(letters.close().await?),
            Self::Embedded(_) => Ok(()),
        }
    }
}

/// Reads what a store has kept of a source's notes. Without them the job has no address rules.
fn read_provenance(json: &str) -> Result<std::sync::Arc<crate::core::message::Provenance>, String> {
    serde_json::from_str(json).map_err(|_| "The stored note of its source is damaged".into())
}
