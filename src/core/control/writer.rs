//! The one writer. It takes what the operator asks for in turn, checks each request against the state and
//! its bounds, and makes the changes for it.

use std::collections::{BTreeSet, HashSet, VecDeque};
use std::sync::Arc;

use serde_json::{Map, Value as Json};

use super::change::{Change, DestinationPause, IdHash, Revision, StateEntry, StoredDestination};
use super::state::ControlState;
use crate::core::time::{Now, Tick, Time};

const MAX_DESTINATIONS: usize = 50_000;
const MAX_DESTINATION_BYTES: usize = 16 << 10;
const MAX_ALL_DESTINATION_BYTES: usize = 16 << 20;
pub const MAX_CANCELLATIONS: usize = 500_000;
const MAX_PAUSED_HOSTS: usize = 1000;
const MAX_BATCH: usize = 1024;
/// A request that is not safe by then is refused.
const ANSWER_TIMEOUT: Tick = 10_000;
/// An import can be as large as the whole state.
const IMPORT_TIMEOUT: Tick = 120_000;

/// What the operator can ask for.
#[derive(Clone, Debug)]
pub enum ControlRequest {
    /// Adds a named destination, or replaces all its keys.
    Put(String, Map<String, Json>),
    /// Changes some keys of a named destination, and removes those that are null.
    Patch(String, Map<String, Json>),
    Delete(String),
    PauseDestination(String, bool),
    PauseHost(String, bool),
    Cancel(String),
    /// Makes these changes, which have been checked, as far as the state differs from them. If it
    /// `replaces`, it also deletes the other settings.
    Set {
        changes: Arc<Vec<Change>>,
        replaces: bool,
    },
}

/// Why a change was not made.
#[derive(Clone, Debug, PartialEq, thiserror::Error)]
pub enum ChangeRefusal {
    #[error("{0}")]
    Invalid(String),
    #[error("This destination is in the config, and can be changed only there")]
    InConfig,
    #[error("There is no such destination")]
    NotFound,
    #[error("{0}")]
    Full(String),
    #[error("{0}")]
    NotSaved(String),
    #[error("The change cannot be made now: {0}")]
    Unavailable(&'static str),
}

/// For a change that was sent, and has not come back.
pub const UNCONFIRMED: ChangeRefusal =
    ChangeRefusal::Unavailable("it was not confirmed, though it may yet take effect");

/// What the config says about destinations that are set through the API.
pub trait DestinationRules {
    fn is_in_config(&self, name: &str) -> bool;

    /// Gives the address rules that these keys are to be stored with, or why they cannot be used.
    fn check(&self, name: &str, keys: &Map<String, Json>) -> Result<String, String>;
}

/// A request that has not been answered. `T` tells its caller.
pub struct OpenRequest<T> {
    request: ControlRequest,
    pub caller: T,
    pub deadline: Tick,
    /// The subjects of which another writer's change, if it comes first, has the request made again.
    depends_on: Vec<String>,
}

/// An entry that counts only if its subject is still at the revision `base`: a compare-and-set.
#[derive(Clone)]
pub struct ProposedEntry {
    pub entry: StateEntry,
    pub base: Revision,
}

/// The changes for some requests, of which no two have the same subject.
pub struct ChangeBatch<T> {
    pub entries: Vec<ProposedEntry>,
    pub requests: Vec<OpenRequest<T>>,
    pub refused: Vec<(T, ChangeRefusal)>,
}

/// The requests that wait for their turn. Each caller waits for its answer, which bounds them.
pub struct ControlWriter<T>(VecDeque<OpenRequest<T>>);

/// How much a state holds of each thing that has a bound.
#[derive(Clone, Copy)]
struct StateSize {
    destinations: usize,
    bytes: usize,
    hosts: usize,
    cancellations: usize,
}

impl<T> OpenRequest<T> {
    fn has_been_sent(&self) -> bool {
        !self.depends_on.is_empty()
    }

    pub fn depends_on_any(&self, subjects: &HashSet<String>) -> bool {
        self.depends_on.iter().any(|subject| subjects.contains(subject))
    }
}

impl<T> Default for ControlWriter<T> {
    fn default() -> Self {
        Self(VecDeque::new())
    }
}

impl<T> ControlWriter<T> {
    pub fn submit(&mut self, request: ControlRequest, caller: T, now: Tick) {
        let is_import = matches!(request, ControlRequest::Set { .. });
        let deadline = now + if is_import { IMPORT_TIMEOUT } else { ANSWER_TIMEOUT };
        self.0.push_back(OpenRequest { request, caller, deadline, depends_on: Vec::new() });
    }

    /// Takes back a request that another writer has come before.
    pub fn retry(&mut self, request: OpenRequest<T>) {
        self.0.push_front(request);
    }

    pub fn is_idle(&self) -> bool {
        self.0.is_empty()
    }

    /// Takes out the requests whose time is over at `now`, and refuses them for this cause.
    pub fn refuse_overdue(&mut self, now: Tick, cause: &'static str) -> Vec<(T, ChangeRefusal)> {
        let (overdue, rest): (VecDeque<_>, _) = self.0.drain(..).partition(|open| open.deadline <= now);
        self.0 = rest;
        let refuse = |open: OpenRequest<T>| match open.has_been_sent() {
            true => (open.caller, UNCONFIRMED),
            false => (open.caller, ChangeRefusal::Unavailable(cause)),
        };
        overdue.into_iter().map(refuse).collect()
    }

    /// The next changes. The batch before must have been applied to the state, or have failed.
    pub fn next_batch(
        &mut self,
        state: &ControlState,
        rules: &dyn DestinationRules,
        now: Now,
    ) -> ChangeBatch<T> {
        let mut batch = ChangeBatch { entries: Vec::new(), requests: Vec::new(), refused: Vec::new() };
        let (mut usage, mut names) = (StateSize::of(state), HashSet::new());
        while batch.requests.len() < MAX_BATCH
            && let Some(mut open) = self.0.pop_front()
        {
            // A request must see what the ones before it have done.
            let is_first = batch.requests.is_empty();
            let name = open.request.name();
            if !name.map_or(is_first, |name| names.insert(name.to_owned())) {
                self.0.push_front(open);
                break;
            }
            let stands_alone = name.is_none();
            let changes = match (open.request.changes(state, rules, now.time), &open.request) {
                // The first try has deleted it, and has met a new pause.
                (Err(ChangeRefusal::NotFound), ControlRequest::Delete(name)) if open.has_been_sent() => {
                    Ok(vec![Change::DestinationPause(name.clone(), None)])
                }
                (changes, _) => changes,
            };
            let changes = match changes.and_then(|changes| usage.add(state, &changes).map(|()| changes)) {
                Ok(changes) => changes,
                Err(refusal) => {
                    batch.refused.push((open.caller, refusal));
                    continue;
                }
            };
            let is_decisive =
                |change: &&Change| change.own_revision().is_none() && !matches!(change, Change::Failing(..));
            open.depends_on = changes.iter().filter(is_decisive).map(Change::subject).collect();
            batch.requests.push(open);
            batch.entries.extend(changes.into_iter().map(|change| ProposedEntry {
                base: state.revision(&change),
                entry: state.revise(change, now.time),
            }));
            if stands_alone {
                break;
            }
        }
        batch
    }
}

impl ControlRequest {
    /// The name, host or id that it is about, unless it is about many.
    fn name(&self) -> Option<&str> {
        match self {
            Self::Put(name, _) | Self::Patch(name, _) | Self::Delete(name) | Self::Cancel(name) => Some(name),
            Self::PauseDestination(name, _) | Self::PauseHost(name, _) => Some(name),
            Self::Set { .. } => None,
        }
    }

    /// What it would change just now. It fails as the request would.
    pub fn preview(
        &self,
        state: &ControlState,
        rules: &dyn DestinationRules,
        now: Time,
    ) -> Result<Vec<Change>, ChangeRefusal> {
        let changes = self.changes(state, rules, now)?;
        StateSize::of(state).add(state, &changes).map(|()| changes)
    }

    fn changes(
        &self,
        state: &ControlState,
        rules: &dyn DestinationRules,
        now: Time,
    ) -> Result<Vec<Change>, ChangeRefusal> {
        let stored = |name: &str| match rules.is_in_config(name) {
            true => Err(ChangeRefusal::InConfig),
            false => state.destinations.get(name).ok_or(ChangeRefusal::NotFound),
        };
        let (first, name) = match self {
            Self::Put(name, _) if rules.is_in_config(name) => return Err(ChangeRefusal::InConfig),
            Self::Put(name, keys) => (checked_destination(name, keys.clone(), rules)?, name),
            Self::Patch(name, changes) => {
                let mut keys: Map<_, _> = serde_json::from_str(&stored(name)?.keys)
                    .map_err(|_| ChangeRefusal::Invalid("Its stored keys are damaged".into()))?;
                let is_stored = |key: &str| keys.keys().any(|stored| is_same_key(stored, key));
                let unset = changes.iter().filter(|(key, value)| value.is_null() && !is_stored(key));
                let unset = Vec::from_iter(unset.map(|(key, _)| (key.clone(), Json::from(""))));
                keys.retain(|key, _| !changes.keys().any(|changed| is_same_key(changed, key)));
                keys.extend(changes.clone().into_iter().filter(|(_, value)| !value.is_null()));
                // An empty text sets nothing but has its key checked, so the removal of a misspelt key is refused.
                if !unset.is_empty() {
                    let checked = keys.clone().into_iter().chain(unset).collect();
                    rules.check(name, &checked).map_err(ChangeRefusal::Invalid)?;
                }
                (checked_destination(name, keys, rules)?, name)
            }
            Self::Delete(name) => (stored(name).map(|_| Change::Destination(name.clone(), None))?, name),
            Self::PauseDestination(name, _) if !rules.is_in_config(name) && stored(name).is_err() => {
                return Err(ChangeRefusal::NotFound);
            }
            Self::PauseDestination(name, is_paused) => {
                let pause = DestinationPause { reason: "paused through the API".into(), url: None };
                (Change::DestinationPause(name.clone(), is_paused.then_some(pause)), name)
            }
            Self::PauseHost(host, is_paused) => return Ok(vec![Change::HostPause(host.clone(), *is_paused)]),
            Self::Cancel(id) => {
                let at = now.0.max(state.stamp(id).map_or(1, |last| last.0.saturating_add(1)));
                return Ok(vec![Change::Cancel(IdHash::of(id), at, Some(id.clone()))]);
            }
            Self::Set { changes, replaces } => return Ok(differences(state, changes, *replaces)),
        };
        let pause = matches!(self, Self::Delete(_)).then(|| Change::DestinationPause(name.clone(), None));
        let failing = state.failing.contains_key(name).then(|| Change::Failing(name.clone(), None));
        Ok([first].into_iter().chain(pause).chain(failing).collect())
    }
}

/// The config's reader takes a key in any case, and with underscores.
fn is_same_key(a: &str, b: &str) -> bool {
    a.replace('_', "").eq_ignore_ascii_case(&b.replace('_', ""))
}

pub fn checked_destination(
    name: &str,
    keys: Map<String, Json>,
    rules: &dyn DestinationRules,
) -> Result<Change, ChangeRefusal> {
    let allow = rules.check(name, &keys).map_err(ChangeRefusal::Invalid)?;
    let keys = Json::Object(keys).to_string();
    if keys.len() > MAX_DESTINATION_BYTES {
        let text = format!("A destination's keys may take {MAX_DESTINATION_BYTES} bytes at most");
        return Err(ChangeRefusal::Invalid(text));
    }
    Ok(Change::Destination(name.into(), Some(Arc::new(StoredDestination { keys, allow }))))
}

fn differences(state: &ControlState, wanted: &[Change], replaces: bool) -> Vec<Change> {
    let mut changes = Vec::new();
    if replaces {
        let kept =
            BTreeSet::from_iter(wanted.iter().filter(|change| change.is_setting()).map(Change::subject));
        let destinations = state.destinations.keys().map(|name| Change::Destination(name.clone(), None));
        let pauses =
            state.paused_destinations.keys().map(|name| Change::DestinationPause(name.clone(), None));
        let failing = state.failing.keys().map(|name| Change::Failing(name.clone(), None));
        let hosts = state.paused_hosts.iter().map(|host| Change::HostPause(host.clone(), false));
        let deletions = destinations.chain(pauses).chain(failing).chain(hosts);
        changes.extend(deletions.filter(|deletion| !kept.contains(&deletion.subject())));
    }
    let differs = |change: &&Change| match change.own_revision() {
        Some(revision) => revision > state.revision(change),
        None => {
            state.entry(change).map_or(!change.is_deletion() && **change != Change::Lost(None), |entry| {
                entry.change != **change
            })
        }
    };
    changes.extend(wanted.iter().filter(differs).cloned());
    // Its revision says since when cancellations that come back have been in force.
    let has_cancellations = changes.iter().any(|change| matches!(change, Change::Cancel(..)));
    if has_cancellations && wanted.last() == Some(&Change::Lost(None)) && changes.last() != wanted.last() {
        changes.push(Change::Lost(None));
    }
    changes
}

impl StateSize {
    fn of(state: &ControlState) -> Self {
        Self {
            destinations: state.destinations.len(),
            bytes: state.destination_bytes,
            hosts: state.paused_hosts.len(),
            cancellations: state.cancellations().len(),
        }
    }

    /// Counts the changes, unless they take something past its bound. What is past it already may shrink.
    fn add(&mut self, state: &ControlState, changes: &[Change]) -> Result<(), ChangeRefusal> {
        let mut next = *self;
        for change in changes {
            match change {
                Change::Destination(name, new) => {
                    let [old, new] =
                        [state.destinations.get(name), new.as_ref()].map(|one| one.map(|one| one.keys.len()));
                    next.destinations =
                        next.destinations + usize::from(new.is_some()) - usize::from(old.is_some());
                    next.bytes = next.bytes + new.unwrap_or(0) - old.unwrap_or(0);
                }
                Change::HostPause(host, is_paused) => {
                    next.hosts =
                        next.hosts + usize::from(*is_paused) - usize::from(state.paused_hosts.contains(host));
                }
                Change::Cancel(hash, ..) => {
                    next.cancellations += usize::from(!state.cancellations().contains_key(hash))
                }
                _ => {}
            }
        }
        let text = if next.destinations > MAX_DESTINATIONS.max(self.destinations)
            || next.bytes > MAX_ALL_DESTINATION_BYTES.max(self.bytes)
        {
            format!(
                "The API may set {MAX_DESTINATIONS} destinations at most, with {} MiB of keys together",
                MAX_ALL_DESTINATION_BYTES >> 20
            )
        } else if next.hosts > MAX_PAUSED_HOSTS.max(self.hosts) {
            format!("There may be {MAX_PAUSED_HOSTS} paused hosts at most")
        } else if next.cancellations > MAX_CANCELLATIONS.max(self.cancellations) {
            format!("{MAX_CANCELLATIONS} cancelled ids may still have a job in the store, which is the most")
        } else {
            *self = next;
            return Ok(());
        };
        Err(ChangeRefusal::Full(text))
    }
}
