//! The changes that the control state is made of. Their JSON is a stored format.

use std::sync::Arc;

use md5::{Digest, Md5};
use serde::{Deserialize, Serialize};
use serde_json::{Map, Value as Json};

/// Tells the later of two changes of one subject. It is the writer's time in Unix milliseconds, or one more
/// than the revision before if that is greater: a hybrid logical clock.
pub type Revision = i64;

/// Names a state, so that another is not taken for it. A state that is merged from several has each one's id.
pub type StateId = u32;

/// One change. Applying it twice does no harm.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum Change {
    /// With no value it is deleted.
    Destination(String, Option<Arc<StoredDestination>>),
    DestinationPause(String, Option<DestinationPause>),
    /// Since when a named destination has done nothing but fail.
    Failing(String, Option<i64>),
    HostPause(String, bool),
    /// The hash of an id, and the time. Only a new cancellation has the id itself.
    Cancel(IdHash, i64, Option<String>),
    Id(StateId),
    /// When it was found that an earlier state is lost. With no value, that is over.
    Lost(Option<i64>),
    /// Forgets the cancellations up to this time.
    ForgetCancellations(i64),
    /// Forgets the deletions up to this revision.
    ForgetDeletions(Revision),
    /// Gives all that an earlier release knows this revision at least, since its snapshots keep none.
    Rebase(Revision),
    /// A change from a later release, with its subject and its JSON. It is kept, and has no effect.
    #[serde(skip)]
    Unknown(Arc<(String, String)>),
}

/// A change with its revision.
#[derive(Clone, Debug, PartialEq)]
pub struct StateEntry {
    pub change: Change,
    pub revision: Revision,
}

/// A destination that was set through the API.
#[derive(Debug, PartialEq, Serialize, Deserialize)]
pub struct StoredDestination {
    /// A JSON object, as it was given.
    pub keys: String,
    /// The `Allow` of `[Api]` at that time.
    pub allow: String,
}

/// Why a named destination is paused.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct DestinationPause {
    pub reason: String,
    /// If it paused by itself: the hash of the URL that failed. The pause does not hold for another.
    pub url: Option<IdHash>,
}

/// The MD5 of an id, which takes less room than most ids.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
pub struct IdHash(u64, u64);

impl IdHash {
    pub fn of(id: &str) -> Self {
        Self::from(u128::from_be_bytes(Md5::digest(id).into()))
    }
}

impl From<u128> for IdHash {
    fn from(hash: u128) -> Self {
        Self((hash >> 64) as u64, hash as u64)
    }
}

impl std::fmt::Display for IdHash {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        write!(f, "{:016x}{:016x}", self.0, self.1)
    }
}

impl StoredDestination {
    pub fn keys(&self) -> Map<String, Json> {
        serde_json::from_str(&self.keys).unwrap_or_default()
    }
}

impl Change {
    /// Nothing if the text is no change of any release. A change is an object with one key, which names its
    /// kind. If the value is a list that begins with a text, that text names its subject.
    pub fn read(text: &str) -> Option<Self> {
        serde_json::from_str(text).ok().or_else(|| {
            let object: Map<String, Json> = serde_json::from_str(text).ok()?;
            let (kind, value) = object.iter().next().filter(|_| object.len() == 1)?;
            let subject = format!("{kind}: {}", value[0].as_str().unwrap_or_default());
            Some(Self::Unknown(Arc::new((subject, text.to_owned()))))
        })
    }

    pub fn to_json(&self) -> String {
        match self {
            Self::Unknown(unknown) => unknown.1.clone(),
            known => serde_json::to_string(known).unwrap_or_default(),
        }
    }

    /// What it sets, which a later change of the same thing replaces.
    pub fn subject(&self) -> String {
        match self {
            Self::Destination(name, _) => format!("destination {name}"),
            Self::DestinationPause(name, _) => format!("pause {name}"),
            Self::Failing(name, _) => format!("failing {name}"),
            Self::HostPause(host, _) => format!("host {host}"),
            Self::Cancel(hash, ..) => format!("cancel {hash}"),
            Self::Id(id) => format!("id {id}"),
            Self::Lost(_) => "lost".into(),
            Self::ForgetCancellations(_) => "forget cancellations".into(),
            Self::ForgetDeletions(_) | Self::Rebase(_) => "forget deletions".into(),
            Self::Unknown(unknown) => unknown.0.clone(),
        }
    }

    /// Whether it sets or deletes a destination, a pause or a time of failing.
    pub fn is_setting(&self) -> bool {
        matches!(
            self,
            Self::Destination(..) | Self::DestinationPause(..) | Self::Failing(..) | Self::HostPause(..)
        )
    }

    /// Whether it only undoes a setting. It is kept as a tombstone, so that no stale copy brings that back.
    pub fn is_deletion(&self) -> bool {
        matches!(
            self,
            Self::Destination(_, None)
                | Self::DestinationPause(_, None)
                | Self::Failing(_, None)
                | Self::HostPause(_, false)
        )
    }

    /// The revision of a change whose value only ever grows. Two such changes cannot be in conflict.
    pub fn own_revision(&self) -> Option<Revision> {
        match *self {
            Self::Cancel(_, at, _) | Self::ForgetCancellations(at) => Some(at),
            Self::ForgetDeletions(revision) | Self::Rebase(revision) => Some(revision),
            Self::Id(_) => Some(1),
            _ => None,
        }
    }

    /// With this revision, unless it has one of its own.
    pub fn at(self, revision: Revision) -> StateEntry {
        StateEntry { revision: self.own_revision().unwrap_or(revision), change: self }
    }
}
