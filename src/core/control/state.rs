//! What the operator has set. Each subject holds its change with the highest revision, so two copies of the
//! state can be merged in any order, and a deletion wins over what it has deleted.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;
use std::time::Duration;

use foldhash::HashMap;

use super::change::{Change, DestinationPause, IdHash, Revision, StateEntry, StateId, StoredDestination};
use crate::core::time::{Time, ticks};

/// Half as long again as any job waits unseen.
pub const KEEP_CANCELLATIONS: Duration = Duration::from_secs(45 * 86_400);
/// Beyond so many deletions, the older half are forgotten.
const MAX_DELETIONS: usize = 100_000;

/// Named destinations, pauses and cancellations.
#[derive(Clone, Default, Debug, PartialEq)]
pub struct ControlState {
    /// All but the changes that have a revision of their own. The public maps are views of these.
    entries: BTreeMap<String, StateEntry>,
    pub destinations: BTreeMap<String, Arc<StoredDestination>>,
    /// The size of all their keys.
    pub destination_bytes: usize,
    pub paused_destinations: BTreeMap<String, DestinationPause>,
    pub failing: BTreeMap<String, i64>,
    pub paused_hosts: BTreeSet<String>,
    /// When it was found that an earlier state is lost.
    pub lost: Option<Time>,
    pub ids: BTreeSet<StateId>,
    cancellations: HashMap<IdHash, Time>,
    cancellations_forgotten: i64,
    deletions_forgotten: Revision,
}

fn set<T: Clone>(map: &mut BTreeMap<String, T>, name: &str, value: &Option<T>) -> Option<T> {
    match value {
        Some(value) => map.insert(name.into(), value.clone()),
        None => map.remove(name),
    }
}

impl ControlState {
    /// The revision that a change of this subject must exceed.
    pub fn revision(&self, change: &Change) -> Revision {
        match change {
            Change::Cancel(hash, ..) => self.cancellations.get(hash).map_or(0, |at| at.0),
            Change::Id(id) => self.ids.contains(id).into(),
            Change::ForgetCancellations(_) => self.cancellations_forgotten,
            Change::ForgetDeletions(_) => self.deletions_forgotten,
            Change::Rebase(_) => 0,
            _ => match self.entry(change) {
                Some(entry) => entry.revision,
                None if change.is_setting() => self.deletions_forgotten,
                None => 0,
            },
        }
    }

    /// What the subject of this change holds.
    pub fn entry(&self, change: &Change) -> Option<&StateEntry> {
        self.entries.get(&change.subject())
    }

    /// The change as one that is made now.
    pub fn revise(&self, change: Change, now: Time) -> StateEntry {
        let revision = now.0.max(self.revision(&change).saturating_add(1));
        change.at(revision)
    }

    /// Applies an entry unless its subject holds a later one, and says whether it has.
    pub fn merge(&mut self, entry: &StateEntry) -> bool {
        let is_later = entry.revision > self.revision(&entry.change);
        if is_later {
            self.load(entry);
        }
        is_later
    }

    /// Applies an entry whatever its revision.
    pub fn load(&mut self, entry: &StateEntry) {
        match &entry.change {
            Change::Destination(name, new) => {
                self.destination_bytes += new.as_ref().map_or(0, |new| new.keys.len());
                self.destination_bytes -=
                    set(&mut self.destinations, name, new).map_or(0, |old| old.keys.len());
            }
            Change::DestinationPause(name, pause) => _ = set(&mut self.paused_destinations, name, pause),
            Change::Failing(name, since) => _ = set(&mut self.failing, name, since),
            Change::HostPause(host, true) => _ = self.paused_hosts.insert(host.clone()),
            Change::HostPause(host, false) => _ = self.paused_hosts.remove(host),
            Change::Lost(since) => self.lost = since.map(Time),
            Change::Unknown(_) => {}
            &Change::Cancel(hash, at, _) => _ = self.cancellations.insert(hash, Time(at)),
            &Change::Id(id) => _ = self.ids.insert(id),
            &Change::ForgetCancellations(until) => {
                self.cancellations_forgotten = until;
                self.cancellations.retain(|_, at| at.0 > until);
                self.cancellations.shrink_to(2 * self.cancellations.len());
            }
            &Change::ForgetDeletions(until) => self.forget_deletions(until),
            &Change::Rebase(revision) => {
                let settings = self.entries.values_mut().filter(|entry| entry.change.is_setting());
                settings.for_each(|entry| entry.revision = entry.revision.max(revision));
                self.forget_deletions(revision.max(self.deletions_forgotten));
            }
        }
        if entry.change.own_revision().is_none() {
            self.entries.insert(entry.change.subject(), entry.clone());
        }
    }

    fn forget_deletions(&mut self, until: Revision) {
        self.deletions_forgotten = until;
        self.entries.retain(|_, entry| !entry.change.is_deletion() || entry.revision > until);
    }

    /// The entries that make it from nothing. The ids come last, so that a copy which has them is whole.
    pub fn entries(&self) -> impl Iterator<Item = StateEntry> {
        let cancellations = self.cancellations.iter().map(|(&hash, at)| Change::Cancel(hash, at.0, None));
        let forgotten = [
            Change::ForgetCancellations(self.cancellations_forgotten),
            Change::ForgetDeletions(self.deletions_forgotten),
        ];
        let growing = cancellations.chain(forgotten).chain(self.ids.iter().copied().map(Change::Id));
        let growing = growing.map(|change| change.at(0)).filter(|entry| entry.revision > 0);
        self.entries.values().cloned().chain(growing)
    }

    /// Whether both have grown from one state.
    pub fn is_related_to(&self, other: &Self) -> bool {
        !self.ids.is_disjoint(&other.ids)
    }

    /// Takes over what is later in a copy, and gives those entries. If the copy `is_related`, what this
    /// state has forgotten stays away. Else this state cannot have known of it.
    pub fn merge_copy(&mut self, copy: &Self, is_related: bool) -> Vec<StateEntry> {
        let (forgotten, is_new) = (self.cancellations_forgotten, self.is_empty());
        let merge = |mut entry: StateEntry| {
            match entry.change {
                Change::Cancel(_, at, _) if is_related && at <= forgotten => return None,
                Change::ForgetCancellations(_) | Change::ForgetDeletions(_) if !is_related && !is_new => {
                    return None;
                }
                _ if !is_related && entry.change.is_setting() && self.entry(&entry.change).is_none() => {
                    entry.revision = entry.revision.max(self.deletions_forgotten.saturating_add(1));
                }
                _ => {}
            }
            self.merge(&entry).then_some(entry)
        };
        copy.entries().filter_map(merge).collect()
    }

    /// The last cancellation of an id.
    pub fn generation(&self, id: &str) -> Option<Time> {
        if self.cancellations.is_empty() { None } else { self.cancellations.get(&IdHash::of(id)).copied() }
    }

    /// The least generation of a job that is accepted now. It keeps the job from being ended by a cancellation
    /// that was forgotten or lost, and comes back.
    pub fn least_generation(&self) -> Option<Time> {
        Some(Time(self.cancellations_forgotten)).filter(|time| time.0 > 0).max(self.lost)
    }

    /// The generation of a job that is accepted now.
    pub fn stamp(&self, id: &str) -> Option<Time> {
        self.generation(id).max(self.least_generation())
    }

    pub fn cancellations(&self) -> &HashMap<IdHash, Time> {
        &self.cancellations
    }

    /// How many things the operator has set.
    pub fn size(&self) -> usize {
        self.destinations.len()
            + self.paused_destinations.len()
            + self.paused_hosts.len()
            + self.cancellations.len()
    }

    /// Whether it holds more than an instance learns by itself.
    pub fn has_operators_changes(&self) -> bool {
        self.size() > self.paused_destinations.values().filter(|pause| pause.url.is_some()).count()
    }

    /// The highest revision of all that the operator has done.
    pub fn latest(&self) -> Revision {
        let entries = self.entries.values().filter(|entry| !matches!(entry.change, Change::Failing(..)));
        let revisions = entries.map(|entry| entry.revision).chain(self.cancellations.values().map(|at| at.0));
        revisions.fold(self.cancellations_forgotten.max(self.deletions_forgotten), Revision::max)
    }

    /// Whether nothing has ever been kept in it.
    pub fn is_empty(&self) -> bool {
        self.entries().next().is_none()
    }

    /// Whether it has been rebased, or has forgotten deletions.
    pub fn has_forgotten_deletions(&self) -> bool {
        self.deletions_forgotten > 0
    }

    /// The changes that forget what need not be kept. No job is left that a cancellation up to `safe` ends.
    pub fn to_forget(&self, safe: Option<Time>, now: Time) -> Vec<Change> {
        let expired = Time(now.0.saturating_sub_unsigned(ticks(KEEP_CANCELLATIONS)));
        let until = safe.map_or(expired, |safe| safe.max(expired));
        let last = self.cancellations.values().filter(|&&at| at <= until).max();
        let cancellations =
            last.map(|last| Change::ForgetCancellations(last.0.max(self.cancellations_forgotten + 1)));
        let mut deletions = Vec::new();
        if self.entries.len() > MAX_DELETIONS {
            let entries = self.entries.values().filter(|entry| entry.change.is_deletion());
            deletions.extend(entries.map(|entry| entry.revision));
        }
        let deletions = (deletions.len() > MAX_DELETIONS)
            .then(|| Change::ForgetDeletions(*deletions.select_nth_unstable(MAX_DELETIONS / 2).1));
        cancellations.into_iter().chain(deletions).collect()
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const STORED: [&str; 12] = [
        r#"{"destination":["a",{"keys":"{}","allow":"public"}]}"#,
        r#"{"destination":["b",null]}"#,
        r#"{"failing":["a",5]}"#,
        r#"{"host_pause":["h",true]}"#,
        r#"{"later_kind":["a",1]}"#,
        r#"{"later_kind":["b",{}]}"#,
        r#"{"lost":3}"#,
        r#"{"destination_pause":["a",{"reason":"r","url":null}]}"#,
        r#"{"cancel":[[15284527576400310788,16825458760271544958],7,null]}"#,
        r#"{"forget_cancellations":2}"#,
        r#"{"forget_deletions":4}"#,
        r#"{"id":9}"#,
    ];

    fn state_of(entries: impl IntoIterator<Item = StateEntry>) -> ControlState {
        let mut state = ControlState::default();
        entries.into_iter().for_each(|entry| _ = state.merge(&entry));
        state
    }

    fn pause(host: impl ToString, is_paused: bool, revision: Revision) -> StateEntry {
        Change::HostPause(host.to_string(), is_paused).at(revision)
    }

    #[test]
    fn the_stored_form_is_read_and_written_even_where_a_later_release_wrote_it() {
        let state = state_of(STORED.map(|text| Change::read(text).unwrap().at(5)));
        assert_eq!(Vec::from_iter(state.entries().map(|entry| entry.change.to_json())), STORED);
        assert_eq!([state.generation(""), state.generation("other")], [Some(Time(7)), None]);
        assert_eq!([state.stamp(""), state.stamp("other")], [Some(Time(7)), Some(Time(3))]);
        assert_eq!(["", "{}", "[1]", r#"{"a":1,"b":2}"#].map(Change::read), [None, None, None, None]);
    }

    #[test]
    fn a_cancellation_is_forgotten_once_that_is_safe_or_after_45_days() {
        let state = state_of([10, 20].map(|at| Change::Cancel(IdHash::of(&at.to_string()), at, None).at(0)));
        let forgotten = |safe: Option<i64>, now| state.to_forget(safe.map(Time), now);
        assert_eq!(forgotten(Some(9), Time(9) + KEEP_CANCELLATIONS), []);
        assert_eq!(forgotten(Some(19), Time(30)), [Change::ForgetCancellations(10)]);
        assert_eq!(forgotten(None, Time(25) + KEEP_CANCELLATIONS), [Change::ForgetCancellations(20)]);

        let mut later = state.clone();
        later.merge(&Change::ForgetCancellations(10).at(0));
        assert_eq!((later.generation("10"), later.stamp("10"), later.size()), (None, Some(Time(10)), 1));
        assert_eq!(later.merge_copy(&state, true), []);
    }

    #[test]
    fn a_deletion_holds_against_a_stale_copy_even_once_it_is_forgotten() {
        let stale = state_of([pause("gone", true, 1), pause("kept", true, 2)]);
        let deletions = (0..MAX_DELETIONS as i64).map(|n| pause(n, false, 10 + n));
        let mut state = state_of(stale.entries().chain([pause("gone", false, 3)]).chain(deletions));
        assert_eq!(state.merge_copy(&stale, true), []);
        state.to_forget(None, Time(0)).into_iter().for_each(|change| _ = state.merge(&change.at(0)));
        assert_eq!(state.entries.len(), MAX_DELETIONS / 2 + 1);
        assert_eq!(state.merge_copy(&stale, true), []);

        // An instance that has kept its own state until now brings what is unknown here.
        state.merge_copy(&state_of([pause("own", true, 1), pause("kept", false, 1)]), false);
        assert_eq!(Vec::from_iter(&state.paused_hosts), ["kept", "own"]);
    }
}
