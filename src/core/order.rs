//! Ordered delivery: the key under which a job waits its turn, and what a store tells of its keys.
//!
//! The stores keep the order. Each hands out only the oldest job of a key, so the scheduler treats that
//! job like any other.

use std::collections::HashSet;
use std::sync::Arc;

use super::destination::Destinations;
use super::job::{Job, Progress};
use super::message::{JobKind, Message};
use super::named::named;
use super::time::Time;
use super::url::{Origin, Url};

mod queues;

pub use queues::{KeyQueues, KeyTurn, KeyedJob};

pub const MAX_KEY: usize = 1024;
pub const KEY_IGNORED: &str = "The ordering key is ignored, since the job's [Destination] has no Order";

named! {
    /// What a job does to the older ones of its key: it waits for them, or it ends them.
    Order {
        Fifo = "fifo",
        Latest = "latest",
    }
}

/// One key of one destination.
#[derive(Clone, Debug, PartialEq, Eq, Hash, PartialOrd, Ord)]
pub struct OrderKey {
    /// A destination's name, or `host:port`.
    pub destination: Arc<str>,
    /// Empty for the key that all jobs without one share.
    pub key: Arc<str>,
}

/// The key that a job is to join, and how.
#[derive(Clone, Debug, PartialEq)]
pub struct Placement {
    pub key: OrderKey,
    pub order: Order,
}

/// The key that a stored job is in, and since when.
#[derive(Clone, Debug)]
pub struct KeyMembership {
    pub placement: Placement,
    pub joined: Time,
}

/// A job's move to the end of a key, or with no placement out of its key.
#[derive(Clone, Debug, PartialEq)]
pub struct KeyChange {
    pub placement: Option<Placement>,
    pub id: String,
    pub progress: Progress,
}

/// Tells a store which jobs are ordered.
pub trait OrderRules {
    /// Whether any destination has `Order`.
    fn is_used(&self) -> bool;

    fn is_ordered(&self, message: &Message) -> bool;

    /// Whether a destination, by the name in its keys, has `Order` or may have it.
    fn has_order(&self, destination: &str) -> bool;

    fn is_paused(&self, destination: &str) -> bool;

    /// The named destinations that have `Order`.
    fn named_with_order(&self) -> Vec<String>;
}

/// Which of the jobs that hold a key and wait are handed out at once, to be judged anew.
#[derive(Clone, Debug, PartialEq)]
pub enum Wake {
    Ids(HashSet<String>),
    Destination(Arc<str>),
    All,
}

/// Which keys to list.
#[derive(Clone, Default)]
pub struct KeyQuery {
    pub destination: Option<String>,
    pub key: Option<String>,
    pub limit: usize,
}

/// The keys that match a query and have a job.
#[derive(Default)]
pub struct KeyListing {
    pub keys: usize,
    /// The jobs behind the first of their key.
    pub waiting: usize,
    /// Those with the most jobs, in that order.
    pub listed: Vec<KeyState>,
}

/// One key, and the job that holds it.
pub struct KeyState {
    pub key: OrderKey,
    pub holder: KeyHolder,
    pub waiting: usize,
}

/// What is shown of the oldest job of a key.
#[derive(Clone, Debug, Default, PartialEq)]
pub struct KeyHolder {
    pub id: String,
    pub attempts: u32,
    pub error: Option<String>,
    /// Set while it waits for a time.
    pub due: Option<Time>,
}

/// How a host is known as an ordered destination. No name has a colon.
pub fn host_name(origin: &Origin) -> String {
    format!("{}:{}", origin.host.to_string().trim_end_matches('.'), origin.port)
}

/// The host that such a name stands for.
pub fn host_of(name: &str) -> Option<Arc<Origin>> {
    name.contains(':').then(|| Some(Url::parse(&format!("http://{name}")).ok()?.origin))?
}

impl Placement {
    /// Where a job belongs once it is due, if its destination has `Order`. Its name must be looked up.
    pub fn of(job: &Job, hosts: &Destinations) -> Option<Self> {
        let origin = &job.request.url.origin;
        let (order, destination) = match (&job.named, &job.destination) {
            // A callback may have to be sent from memory.
            _ if job.kind() == JobKind::Callback => return None,
            (Some(named), _) => (named.settings.order?, Arc::from(&*named.name)),
            (None, None) if hosts.has_order() => (hosts.of(origin).order?, host_name(origin).into()),
            (None, _) => return None,
        };
        let key = job.ordering_key.as_deref().or(job.app_id.as_deref()).unwrap_or_default().into();
        Some(Self { key: OrderKey { destination, key }, order })
    }
}

impl KeyQuery {
    pub fn matches(&self, destination: &str, key: &str) -> bool {
        self.destination.as_deref().is_none_or(|wanted| wanted == destination)
            && self.key.as_deref().is_none_or(|wanted| wanted == key)
    }
}

impl KeyListing {
    /// Counts a key, and lists it if it is among the `limit` with the most jobs.
    pub fn add(&mut self, waiting: usize, limit: usize, state: impl FnOnce() -> (OrderKey, KeyHolder)) {
        self.keys += 1;
        self.waiting += waiting;
        let place = self.listed.partition_point(|listed| listed.waiting >= waiting);
        if place < limit {
            let (key, holder) = state();
            self.listed.insert(place, KeyState { key, holder, waiting });
            self.listed.truncate(limit);
        }
    }
}
