//! What the operator has set, and the changes that it is made of. Their JSON is a stored format.

use std::collections::{BTreeMap, BTreeSet};
use std::rc::Rc;
use std::time::Duration;

use foldhash::HashMap;
use md5::{Digest, Md5};
use serde::{Deserialize, Serialize};
use serde_json::{Map, Value as Json};

use crate::core::time::Time;

/// Half as long again as any job waits unseen.
const KEEP_CANCELLATIONS: Duration = Duration::from_secs(45 * 86_400);

/// One change. Applying it twice does no harm.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum Change {
    /// With no value it is deleted.
    Destination(String, Option<Rc<StoredDestination>>),
    DestinationPause(String, Option<DestinationPause>),
    /// Since when a named destination has done nothing but fail.
    Failing(String, Option<i64>),
    HostPause(String, bool),
    /// The hash of an id, and the time. Only a new cancellation has the id itself.
    Cancel(IdHash, i64, Option<String>),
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
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, Serialize, Deserialize)]
pub struct IdHash(u64, u64);

/// Named destinations, pauses and cancellations.
#[derive(Default, Debug, PartialEq)]
pub struct ControlState {
    pub destinations: BTreeMap<String, Rc<StoredDestination>>,
    /// The size of all their keys.
    pub destination_bytes: usize,
    pub paused_destinations: BTreeMap<String, DestinationPause>,
    pub failing: BTreeMap<String, i64>,
    pub paused_hosts: BTreeSet<String>,
    cancellations: HashMap<IdHash, Time>,
}

impl IdHash {
    pub fn of(id: &str) -> Self {
        let hash = u128::from_be_bytes(Md5::digest(id).into());
        Self((hash >> 64) as u64, hash as u64)
    }
}

impl StoredDestination {
    pub fn keys(&self) -> Map<String, Json> {
        serde_json::from_str(&self.keys).unwrap_or_default()
    }
}

impl Change {
    /// What it sets, which a later change of the same thing replaces.
    pub fn subject(&self) -> String {
        match self {
            Self::Destination(name, _) => format!("destination {name}"),
            Self::DestinationPause(name, _) => format!("pause {name}"),
            Self::Failing(name, _) => format!("failing {name}"),
            Self::HostPause(host, _) => format!("host {host}"),
            Self::Cancel(IdHash(high, low), ..) => format!("cancel {high:016x}{low:016x}"),
        }
    }

    /// Until when it must be kept. Nothing if it only undoes an earlier one.
    pub fn kept_until(&self) -> Option<Time> {
        match self {
            Self::Cancel(_, at, _) => Some(Time(*at) + KEEP_CANCELLATIONS),
            Self::Destination(_, None) | Self::DestinationPause(_, None) => None,
            Self::Failing(_, None) | Self::HostPause(_, false) => None,
            _ => Some(Time(i64::MAX)),
        }
    }
}

fn set<T>(map: &mut BTreeMap<String, T>, name: String, value: Option<T>) -> Option<T> {
    match value {
        Some(value) => map.insert(name, value),
        None => map.remove(&name),
    }
}

impl ControlState {
    pub fn apply(&mut self, change: Change) {
        match change {
            Change::Destination(name, new) => {
                self.destination_bytes += new.as_ref().map_or(0, |new| new.keys.len());
                self.destination_bytes -=
                    set(&mut self.destinations, name, new).map_or(0, |old| old.keys.len());
            }
            Change::DestinationPause(name, pause) => _ = set(&mut self.paused_destinations, name, pause),
            Change::Failing(name, since) => _ = set(&mut self.failing, name, since),
            Change::HostPause(host, true) => _ = self.paused_hosts.insert(host),
            Change::HostPause(host, false) => _ = self.paused_hosts.remove(&host),
            Change::Cancel(hash, at, _) => {
                let latest = self.cancellations.entry(hash).or_insert(Time(at));
                *latest = Time(at).max(*latest);
            }
        }
    }

    /// The changes that make it from nothing.
    pub fn changes(&self) -> impl Iterator<Item = Change> {
        let destinations =
            self.destinations.iter().map(|(name, one)| Change::Destination(name.clone(), Some(one.clone())));
        let pauses = self.paused_destinations.iter();
        destinations
            .chain(pauses.map(|(name, pause)| Change::DestinationPause(name.clone(), Some(pause.clone()))))
            .chain(self.failing.iter().map(|(name, &since)| Change::Failing(name.clone(), Some(since))))
            .chain(self.paused_hosts.iter().map(|host| Change::HostPause(host.clone(), true)))
            .chain(self.cancellations.iter().map(|(&hash, at)| Change::Cancel(hash, at.0, None)))
    }

    /// Takes over what only the other has, and gives those changes.
    pub fn complete_from(&mut self, other: &Self) -> Vec<Change> {
        let is_missing = |change: &Change| match change {
            Change::Destination(name, _) => !self.destinations.contains_key(name),
            Change::DestinationPause(name, _) => !self.paused_destinations.contains_key(name),
            Change::Failing(name, _) => !self.failing.contains_key(name),
            Change::HostPause(host, _) => !self.paused_hosts.contains(host),
            Change::Cancel(hash, at, _) => self.cancellations.get(hash) < Some(&Time(*at)),
        };
        let missing: Vec<_> = other.changes().filter(is_missing).collect();
        missing.iter().for_each(|change| self.apply(change.clone()));
        missing
    }

    pub fn generation(&self, id: &str) -> Option<Time> {
        if self.cancellations.is_empty() { None } else { self.cancellations.get(&IdHash::of(id)).copied() }
    }

    pub fn cancellations(&self) -> usize {
        self.cancellations.len()
    }

    pub fn size(&self) -> usize {
        self.destinations.len()
            + self.paused_destinations.len()
            + self.paused_hosts.len()
            + self.cancellations.len()
    }

    pub fn expire(&mut self, now: Time) {
        self.cancellations.retain(|_, at| *at + KEEP_CANCELLATIONS > now);
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const STORED: &str = r#"[{"destination":["a",{"keys":"{}","allow":"public"}]},{"destination_pause":["a",{"reason":"r","url":null}]},{"failing":["a",5]},{"host_pause":["h",true]},{"cancel":[[15284527576400310788,16825458760271544958],7,null]}]"#;

    #[test]
    fn the_stored_form_is_read_and_written_and_only_cancellations_expire() {
        let mut state = ControlState::default();
        serde_json::from_str::<Vec<Change>>(STORED)
            .unwrap()
            .into_iter()
            .for_each(|change| state.apply(change));
        assert_eq!(serde_json::to_string(&state.changes().collect::<Vec<_>>()).unwrap(), STORED);
        state.apply(Change::Cancel(IdHash::of(""), 3, None));
        assert_eq!([state.generation(""), state.generation("other")], [Some(Time(7)), None]);
        state.expire(Time(7) + KEEP_CANCELLATIONS);
        assert_eq!((state.generation(""), state.size()), (None, 3));
    }
}
