//! Where jobs are kept: admitted, made to wait, buried and replayed. Both stores keep the same
//! contract, which `tests/it/contract.rs` pins.

use std::rc::Rc;
use std::time::Duration;

use futures_util::future::LocalBoxFuture;
use tokio::sync::{mpsc, watch};

use crate::core::message::Message;
use crate::core::order::OrderRules;
use crate::core::store::{DeadLetterMeta, Entry, StoreEvent};
use crate::core::time::Time;
use crate::protocol::amqp091;

mod depths;
pub mod embedded;
mod health;
mod keys;
mod mark;
pub mod migrate;
pub mod rabbit;
mod retry;
mod window;
mod writer;

pub use depths::{DepthCache, Depths, MainQueueCounts, MainQueueWatch};
pub use health::Health;
pub use mark::StateMark;
use rabbit::RabbitStore;
pub use retry::{RetryFilter, RetryProgress, RetryTarget};
pub use writer::StoreWriter;
use writer::{KeyRequest, RecallQueue, RecallRequest, StoreQueues, WriteQueue};

/// Longer than an election takes.
const COMMAND_PATIENCE: Duration = Duration::from_secs(15);
/// Most commands have ended by then, and need no connections to watch the nodes.
const COMMAND_HEAD_START: Duration = Duration::from_secs(1);

/// Which store is used, and its settings.
#[derive(Clone, PartialEq)]
pub enum Settings {
    Rabbit(rabbit::Settings),
    Embedded(embedded::Settings),
}

/// A failure of either store.
#[derive(Debug, thiserror::Error)]
pub enum Error {
    #[error(transparent)]
    Rabbit(#[from] amqp091::Error),
    #[error(transparent)]
    Embedded(#[from] embedded::Error),
}

/// Either store, before it serves. Commands use it as it is.
pub enum Store {
    Rabbit(Rc<RabbitStore>),
    Embedded(embedded::Settings),
}

/// A store that is ready to hand out jobs.
pub enum OpenStore {
    Rabbit(Box<rabbit::OpenRabbitStore>),
    Embedded(embedded::OpenEmbeddedStore),
}

/// Brings a running store the settings that `Settings::can_become` allows. The store stops when its
/// sender is dropped.
pub type SettingsWatch = watch::Receiver<Settings>;

/// A stored message that was not delivered, and why.
pub struct DeadLetter {
    pub message: Message,
    pub meta: DeadLetterMeta,
    /// What its reader knows it by: a delivery tag or a row's key.
    pub key: u64,
    /// A value that is the same for every reader, so that a later page can leave it out.
    pub fingerprint: u64,
}

/// Reads the dead letters that were there at its start, so that a job which dies again is not met again.
pub enum DeadLetterReader<'a> {
    Rabbit(Box<rabbit::RabbitDeadReader<'a>>),
    Embedded(embedded::EmbeddedDeadReader),
}

impl Settings {
    /// Whether a running store can take on the other settings without being opened anew.
    pub fn can_become(&self, other: &Self) -> bool {
        match (self, other) {
            (Self::Embedded(old), Self::Embedded(new)) => old.path == new.path,
            // The first `Order` needs the checks of a start.
            (Self::Rabbit(old), Self::Rabbit(new)) => {
                (old.ordered.is_some() || new.ordered.is_none())
                    && *new == rabbit::Settings { ordered: new.ordered.clone(), ..old.clone() }
            }
            _ => false,
        }
    }

    /// Whether both surely lead to one store, whatever their login and limits.
    pub fn holds_same_jobs(&self, other: &Self) -> bool {
        match (self, other) {
            (Self::Embedded(old), Self::Embedded(new)) => old.path == new.path,
            (Self::Rabbit(old), Self::Rabbit(new)) => {
                let is_shared =
                    |url: &amqp091::Amqp091Url| new.broker.urls.iter().any(|other| url.is_same_place(other));
                old.name == new.name && old.broker.urls.iter().any(is_shared)
            }
            _ => false,
        }
    }

    /// Makes this process a command, which leaves a node that does not work and does not wait long for a queue.
    pub fn watch_for_command(&self) -> Option<rabbit::NodeWatch> {
        let Self::Rabbit(settings) = self else { return None };
        crate::net::nodes::set_patience(COMMAND_PATIENCE);
        Some(RabbitStore::new(settings.clone()).watch_nodes(COMMAND_HEAD_START))
    }

    /// Where the jobs are, in words.
    pub fn place(&self) -> String {
        match self {
            Self::Embedded(store) => format!("the folder {}", store.path.display()),
            Self::Rabbit(store) => {
                let urls: Vec<_> = store.broker.urls.iter().map(ToString::to_string).collect();
                format!("queue {} at {}", store.name, urls.join(", "))
            }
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

    /// Makes the store ready to serve. It waits for a broker that is not up yet. If it `takes_over_order`,
    /// it consumes only once the store before it has ended, since two consumers would mix up the main queue.
    pub fn open(self, takes_over_order: bool) -> LocalBoxFuture<'static, Result<OpenStore, Error>> {
        match self {
            Self::Rabbit(store) => {
                let open = store.open(!takes_over_order);
                Box::pin(async { Ok(OpenStore::Rabbit(Box::new(open.await?))) })
            }
            Self::Embedded(settings) => {
                Box::pin(async { Ok(OpenStore::Embedded(embedded::OpenEmbeddedStore::open(settings)?)) })
            }
        }
    }

    /// Makes what is missing of it.
    pub async fn create(&self) -> Result<(), Error> {
        match self {
            Self::Rabbit(store) => Ok(store.create_queues().await?),
            Self::Embedded(settings) => Ok(embedded::admit(settings, &[])?),
        }
    }

    /// Stores one job for a command, which may run beside the service. Returns once it is safe.
    pub async fn admit(&self, entry: Entry) -> Result<(), Error> {
        match self {
            Self::Rabbit(store) => Ok(store.admit(&entry).await?),
            Self::Embedded(settings) => Ok(embedded::admit(settings, &[entry])?),
        }
    }

    /// Whether a service is taking jobs from it, if that can be found out.
    pub async fn is_served(&self) -> Option<bool> {
        match self {
            Self::Rabbit(store) => store.has_consumer().await,
            Self::Embedded(settings) => embedded::Lock::is_taken(&settings.path),
        }
    }

    /// Makes the waiting jobs that pass a filter due now. It may run beside the service, and loses no job
    /// however it ends. `report` is called after each step.
    pub async fn retry(
        &self,
        filter: &RetryFilter<'_>,
        mut report: impl FnMut(RetryProgress),
    ) -> Result<RetryProgress, Error> {
        match self {
            Self::Rabbit(store) => Ok(store.retry(filter, &mut report).await?),
            Self::Embedded(settings) => Ok(embedded::retry(settings, filter, &mut report)?),
        }
    }

    pub async fn dead_letters(&self) -> Result<DeadLetterReader<'_>, Error> {
        Ok(match self {
            Self::Rabbit(store) => DeadLetterReader::Rabbit(Box::new(store.dead_letters().await?)),
            Self::Embedded(settings) => {
                DeadLetterReader::Embedded(embedded::EmbeddedDeadReader::open(settings)?)
            }
        })
    }
}

impl OpenStore {
    pub fn health(&self) -> Rc<Health> {
        match self {
            Self::Rabbit(opened) => opened.health(),
            Self::Embedded(opened) => opened.health(),
        }
    }

    /// Hands out jobs until told to stop, and takes them in until its `queues` are closed. Returns
    /// once every receipt is settled. `PrefetchCount` and `PrefetchBytes` bound what `store_events` can hold.
    pub async fn serve(
        self,
        store_events: mpsc::UnboundedSender<StoreEvent>,
        queues: StoreQueues,
        rules: Rc<dyn OrderRules>,
        previous: impl Future<Output = ()>,
        control: SettingsWatch,
    ) {
        match self {
            Self::Rabbit(opened) => opened.serve(store_events, queues, rules, previous, control).await,
            Self::Embedded(opened) => opened.serve(store_events, queues, control).await,
        }
    }
}

impl DeadLetterReader<'_> {
    pub fn unread(&self) -> u64 {
        match self {
            Self::Rabbit(letters) => letters.unread().into(),
            Self::Embedded(letters) => letters.unread(),
        }
    }

    /// Lets the store leave out the letters up to a fingerprint, if it keeps them in order.
    pub fn skip_to(&mut self, fingerprint: u64) {
        if let Self::Embedded(letters) = self {
            letters.skip_to(fingerprint);
        }
    }

    /// The next few dead letters. Empty at the end.
    pub async fn next_page(&mut self) -> Result<Vec<DeadLetter>, Error> {
        match self {
            Self::Rabbit(letters) => Ok(letters.next_page().await?),
            Self::Embedded(letters) => Ok(letters.next_page()?),
        }
    }

    /// Makes letters of the last page jobs again, with a fresh deadline and attempt count.
    pub async fn replay(&mut self, chosen: Vec<(DeadLetter, Option<Time>)>) -> Result<(), Error> {
        match self {
            Self::Rabbit(letters) => Ok(letters.replay(chosen).await?),
            Self::Embedded(letters) => Ok(letters.replay(&chosen)?),
        }
    }

    /// Puts a job in the place of each of these letters of the last page.
    pub async fn replace(&mut self, chosen: Vec<(DeadLetter, Entry)>) -> Result<(), Error> {
        match self {
            Self::Rabbit(letters) => Ok(letters.replace(chosen).await?),
            Self::Embedded(letters) => Ok(letters.replace(&chosen)?),
        }
    }

    pub async fn remove(&mut self, chosen: &[DeadLetter]) -> Result<(), Error> {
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

/// Reads what a store has kept of a job's source. Without that the job has no address rules.
fn read_source_info(json: &str) -> Result<std::sync::Arc<crate::core::message::SourceInfo>, String> {
    serde_json::from_str(json).map_err(|_| "The stored note of its source is damaged".into())
}
