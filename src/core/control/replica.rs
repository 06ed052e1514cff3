//! One instance's copy of the control state, and the order in which a change becomes safe.
//!
//! Alone, a change is saved, then applied, then answered. Shared, it is sent, applied when it is read back,
//! and answered once it is saved here and holds on every other instance. The file is then what brings back a
//! stream that has lost its end, or all of it.

use std::cmp::Ordering;
use std::collections::{HashMap, HashSet, VecDeque};

use super::catch_up::CaughtUp;
use super::change::{Change, StateEntry};
use super::fence::FenceTask;
use super::follower::{Follower, LinkFault, ReadResult};
use super::peers::{LEASE, Peers, UNKNOWN_WRITER};
use super::record::{ChangeList, Offset, Record};
use super::saves::{SavedCopy, Saves, StateSave};
use super::state::ControlState;
use super::writer::{
    ChangeBatch, ChangeRefusal, ControlRequest, ControlWriter, DestinationRules, OpenRequest, UNCONFIRMED,
};
use crate::core::time::{Now, Tick};

/// Why an instance refuses while it has no lease.
pub const NOT_CURRENT: &str = "this instance has not caught up with what was set at run time";

/// What a replica tells its instance. `T` stands for the caller of a request.
pub enum ReplicaEvent<T> {
    Applied(Change),
    /// Anything may have changed.
    Replaced,
    Answered(T, Result<(), ChangeRefusal>),
    /// The stream had lost its state, and this copy has been put in its place.
    Restored,
    /// Another instance has found the stream incomplete, and has been sent this copy, which was current.
    Supplied,
    /// A record was met for the second time.
    Replayed,
}

/// One instance's copy of the control state.
pub struct Replica<T> {
    state: ControlState,
    had_peers: bool,
    is_open: bool,
    /// Missing if the state is not shared.
    follower: Option<Follower>,
    writer: ControlWriter<T>,
    /// The batch that is not applied yet, with the number of its last record.
    in_flight: Option<(ChangeBatch<T>, u64)>,
    /// The subjects in that batch for which another writer came first.
    overtaken: HashSet<String>,
    applied: VecDeque<AppliedBatch<T>>,
    /// The entries that are in force here and on their way to the stream, and the number of their last record.
    assumed: (HashMap<String, StateEntry>, u64),
    saves: Saves,
    events: VecDeque<ReplicaEvent<T>>,
}

/// Requests whose changes have been read back from the stream.
struct AppliedBatch<T> {
    requests: Vec<OpenRequest<T>>,
    offset: Offset,
    read_at: Tick,
    save: u64,
}

impl<T> Default for Replica<T> {
    fn default() -> Self {
        Self {
            state: ControlState::default(),
            had_peers: false,
            is_open: false,
            follower: None,
            writer: ControlWriter::default(),
            in_flight: None,
            overtaken: HashSet::new(),
            applied: VecDeque::new(),
            assumed: Default::default(),
            saves: Saves::default(),
            events: VecDeque::new(),
        }
    }
}

impl<T> Replica<T> {
    /// Begins with what the instance's own file holds. The state that was in force until now is merged in,
    /// unless the file has the state of another store.
    pub fn open_alone(&mut self, saved: ControlState, is_same_store: bool) {
        self.disconnect();
        let before = std::mem::replace(&mut self.state, saved);
        if Self::carry(&mut self.state, &before, is_same_store) {
            self.saves.request(true);
        }
        (self.is_open, self.had_peers, self.follower) = (true, false, None);
        self.events.push_back(ReplicaEvent::Replaced);
    }

    /// Begins with what a stream and the instance's copy of it hold. `unshared` is what the instance had kept
    /// before it had a stream, and `random` makes its id.
    pub fn open_shared(
        &mut self,
        (read, copy): (CaughtUp, SavedCopy),
        mut unshared: ControlState,
        is_same_store: bool,
        (random, now): (u64, Now),
    ) {
        self.disconnect();
        let before = std::mem::replace(&mut self.state, copy.state);
        if is_same_store && self.follower.is_some() {
            self.had_peers |= copy.had_peers;
            if Self::carry(&mut self.state, &before, true) {
                self.saves.request(true);
            }
        } else {
            self.had_peers = copy.had_peers;
            let is_wanted = is_same_store || read.state.is_empty() || read.state.is_related_to(&before);
            Self::carry(&mut unshared, &if is_wanted { before } else { ControlState::default() }, true);
        }
        (self.is_open, self.follower) = (true, Some(Follower::new(random)));
        self.events.push_back(ReplicaEvent::Replaced);
        self.join_with(read, &unshared, now);
    }

    /// Says whether anything was added.
    fn carry(state: &mut ControlState, before: &ControlState, is_same_store: bool) -> bool {
        let is_related = state.is_related_to(before);
        (is_same_store || is_related || state.is_empty()) && !state.merge_copy(before, is_related).is_empty()
    }

    /// Takes the state that a new connection has read from the stream, and puts back what that lacks.
    pub fn join(&mut self, read: CaughtUp, now: Now) {
        self.disconnect();
        self.join_with(read, &ControlState::default(), now);
    }

    fn join_with(&mut self, read: CaughtUp, unshared: &ControlState, now: Now) {
        let Some(follower) = &mut self.follower else { return };
        let (is_complete, has_earlier_snapshot) = (read.is_complete, read.has_earlier_snapshot);
        let (mut state, mut missing) = (follower.join(read, now.tick), Vec::new());
        let mut add = |state: &mut ControlState, entry| {
            state.load(&entry);
            missing.push(entry);
        };
        if has_earlier_snapshot && !state.has_forgotten_deletions() {
            add(&mut state, Change::Rebase(now.time.0).at(0));
        }
        let (copy, has_copy) = (&self.state, !self.state.ids.is_empty());
        let is_lost =
            !is_complete || (has_copy && !state.is_related_to(copy) && !state.has_forgotten_deletions());
        // A change that is answered during a lease has been read by its holder.
        let is_copy_whole =
            has_copy && copy.lost.is_none() && (!self.had_peers || now.tick < follower.current_until);
        let is_restored = is_complete
            && state.entry(&Change::Lost(None)).is_some_and(|ended| ended.revision > copy.latest());
        // Before the copy, so that no instance takes that for the whole state.
        if is_lost && !is_copy_whole && !is_restored && state.lost.is_none() {
            let begun = Change::Lost(Some(now.time.0));
            let revision = state.revision(&begun).max(copy.revise(begun.clone(), now.time).revision) + 1;
            add(&mut state, begun.at(revision));
        }
        missing.extend(state.merge_copy(copy, true));
        missing.extend(state.merge_copy(unshared, state.is_related_to(unshared)));
        if state.lost.is_some() && (is_copy_whole || (!unshared.ids.is_empty() && unshared.lost.is_none())) {
            let ended = state.revise(Change::Lost(None), now.time);
            state.load(&ended);
            missing.push(ended);
        }
        if is_lost {
            follower.peers.suspect([UNKNOWN_WRITER], now.tick);
            self.events.extend(has_copy.then_some(ReplicaEvent::Restored));
        }
        if state != self.state {
            self.state = state;
            self.saves.request(true);
            self.events.push_back(ReplicaEvent::Replaced);
        }
        self.send_assumed(missing);
    }

    /// Ends the link to the stream. The state holds until the lease ends.
    pub fn disconnect(&mut self) {
        let Some(follower) = &mut self.follower else { return };
        follower.disconnect();
        (self.assumed, self.overtaken) = Default::default();
        let in_flight = self.in_flight.take().into_iter().flat_map(|(batch, _)| batch.requests);
        let unanswered = in_flight.chain(self.applied.drain(..).flat_map(|batch| batch.requests));
        self.events.extend(unanswered.map(|open| ReplicaEvent::Answered(open.caller, Err(UNCONFIRMED))));
    }

    pub fn state(&self) -> &ControlState {
        &self.state
    }

    pub fn follower(&mut self) -> Option<&mut Follower> {
        self.follower.as_mut()
    }

    /// The other instances, if the state is shared.
    pub fn peers(&self) -> Option<&Peers> {
        self.follower.as_ref().map(|follower| &follower.peers)
    }

    /// How many instances have a share of the rates.
    pub fn sharing(&self) -> usize {
        self.follower.as_ref().map_or(1, Follower::sharing)
    }

    pub fn fence_task(&self, now: Tick) -> Option<FenceTask> {
        let follower = self.follower.as_ref()?;
        let unread = self.applied.iter().filter(|batch| batch.offset > follower.peers.read_by_unfenced());
        follower.fence_task(unread.map(|batch| batch.read_at), now)
    }

    /// Whether the last renewal of the lease has come from the stream.
    pub fn follows_stream(&self, now: Tick) -> bool {
        now + LEASE * 3 / 4 < self.current_until()
    }

    /// Until when every change that has been answered is in force here.
    pub fn current_until(&self) -> Tick {
        let alone = if self.is_open { Tick::MAX } else { 0 };
        self.follower.as_ref().map_or(alone, |follower| follower.current_until)
    }

    /// Whether all that has begun is answered, sent and saved.
    pub fn is_settled(&self) -> bool {
        self.in_flight.is_none()
            && self.applied.is_empty()
            && self
                .follower
                .as_ref()
                .is_none_or(|one| self.assumed.1 == 0 || one.has_read_back(self.assumed.1))
            && self.saves.has_ended(self.saves.needed())
    }

    pub fn submit(&mut self, request: ControlRequest, caller: T, now: Tick) {
        self.writer.submit(request, caller, now);
    }

    /// Applies a change that this instance has come to by itself, before it is safe.
    pub fn assume(&mut self, change: Change, now: Now) {
        let entry = self.state.revise(change, now.time);
        if self.state.merge(&entry) {
            self.note_applied(&entry);
            self.send_assumed(vec![entry]);
        }
    }

    /// Notes that an earlier state is lost. Instances that still follow that may hold a lease.
    pub fn assume_lost(&mut self, now: Now) {
        self.assume(Change::Lost(Some(now.time.0)), now);
        self.follower.iter_mut().for_each(|follower| follower.peers.suspect([UNKNOWN_WRITER], now.tick));
    }

    /// Whether the file has all that is in force.
    pub fn is_saved(&self) -> bool {
        self.saves.is_complete()
    }

    pub fn whole_save(&self) -> StateSave {
        StateSave { entries: self.state.entries().collect(), is_whole: true, had_peers: self.had_peers }
    }

    /// Has the whole state written to the file again.
    pub fn save_again(&mut self) {
        self.saves.request(true);
    }

    fn note_applied(&mut self, entry: &StateEntry) {
        self.saves.add(entry);
        self.events.push_back(ReplicaEvent::Applied(entry.change.clone()));
    }

    fn send_assumed(&mut self, entries: Vec<StateEntry>) {
        let Some(follower) = self.follower.as_mut().filter(|follower| follower.is_linked()) else { return };
        if !entries.is_empty() {
            let at_risk = entries.iter().filter(|entry| !matches!(entry.change, Change::Cancel(..)));
            self.assumed.0.extend(at_risk.map(|entry| (entry.change.subject(), entry.clone())));
            self.assumed.1 = follower.send_changes(entries.into_iter().map(|entry| (entry, None)));
        }
    }

    /// Takes the next message of the stream, with its record if that has opened.
    pub fn read(
        &mut self,
        offset: Offset,
        record: Option<Record>,
        size: usize,
        now: Now,
    ) -> Result<(), LinkFault> {
        let Some(follower) = &mut self.follower else { return Ok(()) };
        let had_assumed = !follower.has_read_back(self.assumed.1);
        let was_whole = self.state.lost.is_none() && !self.state.ids.is_empty();
        let is_current = now.tick < follower.current_until;
        match follower.read(offset, record, size, now.tick)? {
            ReadResult::Changes { list, is_own } => {
                self.apply(&list, is_own, had_assumed)?;
                // A policy may have trimmed the stream's start, which only an instance that joins can see.
                if was_whole && self.state.lost.is_some() && !is_own {
                    self.send_assumed(self.state.entries().collect());
                    self.events.extend(is_current.then_some(ReplicaEvent::Supplied));
                }
            }
            ReadResult::Replayed => self.events.push_back(ReplicaEvent::Replayed),
            ReadResult::Nothing => {}
        }
        let Some(follower) = &self.follower else { return Ok(()) };
        if had_assumed && follower.has_read_back(self.assumed.1) {
            self.assumed.0 = HashMap::new();
        }
        if let Some((batch, _)) = self.in_flight.take_if(|(_, last)| follower.has_read_back(*last)) {
            self.end_batch(batch, now);
        }
        Ok(())
    }

    fn apply(&mut self, list: &ChangeList, is_own: bool, has_assumed: bool) -> Result<(), LinkFault> {
        let (is_merge, mut entries) = (list.bases.is_empty() && list.revisions.is_some(), Vec::new());
        // What is assumed has been applied already.
        if is_own && is_merge {
            return Ok(());
        }
        list.apply(&mut self.state, |entry, has_counted| entries.push((entry, has_counted)));
        // Other instances judge these by a state that lacks what is assumed here, and may judge otherwise.
        let is_disputed = |(entry, has_counted): &(StateEntry, bool)| match entry.change {
            Change::ForgetDeletions(_) | Change::Rebase(_) => *has_counted,
            Change::Cancel(..) | Change::Id(_) | Change::ForgetCancellations(_) => false,
            _ => {
                let own = self.assumed.0.get(&entry.change.subject());
                // However an earlier entry is judged, the assumed one takes its place everywhere.
                let is_in_doubt = |own: &StateEntry| match entry.revision.cmp(&own.revision) {
                    Ordering::Less => false,
                    Ordering::Equal => own != entry,
                    Ordering::Greater => !is_merge,
                };
                own.is_some_and(|own| is_own || is_in_doubt(own))
                    || ((*has_counted || !is_merge)
                        && self.assumed.0.contains_key(&Change::ForgetDeletions(0).subject()))
            }
        };
        let is_disputed = has_assumed && entries.iter().any(is_disputed);
        for (entry, has_counted) in &entries {
            if *has_counted {
                self.note_applied(entry);
            } else if is_own {
                self.overtaken.insert(entry.change.subject());
            }
        }
        if is_disputed {
            return Err(LinkFault::Overtaken);
        }
        // Its writer began from the snapshot of an earlier release, which has none of these.
        if let Some((rebase, _)) = entries.iter().find(|(entry, _)| matches!(entry.change, Change::Rebase(_)))
        {
            let is_unknown_to_it = |entry: &StateEntry| match entry.change {
                Change::Cancel(..) => false,
                Change::Id(_) | Change::Lost(_) | Change::ForgetCancellations(_) | Change::Unknown(_) => true,
                _ => entry.revision > rebase.revision,
            };
            self.send_assumed(self.state.entries().filter(is_unknown_to_it).collect());
        }
        Ok(())
    }

    fn end_batch(&mut self, batch: ChangeBatch<T>, now: Now) {
        let (overtaken, Some(follower)) = (std::mem::take(&mut self.overtaken), &mut self.follower) else {
            return;
        };
        // An earlier release has applied them nonetheless, and is told once more what holds.
        if follower.peers.has_earlier_release() && !overtaken.is_empty() {
            let changes = batch.entries.iter().map(|proposed| &proposed.entry.change);
            let changes = changes.filter(|change| overtaken.contains(&change.subject()));
            let held = Vec::from_iter(changes.filter_map(|change| self.state.entry(change).cloned()));
            follower.send_changes(held.into_iter().map(|entry| (entry, None)));
        }
        let (again, requests): (Vec<_>, _) =
            batch.requests.into_iter().partition(|open| open.depends_on_any(&overtaken));
        again.into_iter().rev().for_each(|open| self.writer.retry(open));
        let (offset, read_at, save) = (follower.seen(), now.tick, self.saves.needed());
        self.applied.push_back(AppliedBatch { requests, offset, read_at, save });
    }

    /// Refuses the requests that have waited too long for their turn.
    pub fn refuse_overdue(&mut self, now: Tick) {
        let refused = self.writer.refuse_overdue(now, NOT_CURRENT).into_iter();
        self.events.extend(refused.map(|(caller, refusal)| ReplicaEvent::Answered(caller, Err(refusal))));
    }

    /// Does what is due by the clock. To be called about ten times a second while the state is shared.
    pub fn review(&mut self, now: Now) -> Result<(), LinkFault> {
        self.refuse_overdue(now.tick);
        let Some(follower) = &mut self.follower else { return Ok(()) };
        let in_flight = self.in_flight.iter_mut().map(|(batch, _)| &mut batch.requests);
        // One that is applied waits longer than a lease only for a fence, or for the disk.
        let late = self.applied.iter_mut().filter(|batch| batch.read_at + 2 * LEASE <= now.tick);
        for requests in in_flight.chain(late.map(|batch| &mut batch.requests)) {
            let overdue = requests.extract_if(.., |open| open.deadline <= now.tick);
            self.events.extend(overdue.map(|open| ReplicaEvent::Answered(open.caller, Err(UNCONFIRMED))));
        }
        follower.check(now.tick)?;
        if follower.has_read_back(self.assumed.1) {
            follower.snapshot(&self.state, now.tick);
        }
        Ok(())
    }

    /// Answers what is safe, and begins the next requests if it `takes_requests`. To be called after each input.
    pub fn advance(&mut self, rules: &dyn DestinationRules, takes_requests: bool, now: Now) {
        if let Some(follower) = self.follower.as_mut().filter(|follower| follower.is_linked()) {
            let read_by_all = follower.peers.read_by_all();
            let is_safe = |batch: &&AppliedBatch<T>| {
                (batch.offset <= read_by_all || follower.have_leases_ended(batch.read_at, now.tick))
                    && self.saves.has_ended(batch.save)
            };
            let safe = self.applied.iter().take_while(is_safe).count();
            let requests = self.applied.drain(..safe).flat_map(|batch| batch.requests);
            self.events.extend(requests.map(|open| ReplicaEvent::Answered(open.caller, Ok(()))));
            follower.beat(now.tick);
            // Only while heartbeats come back does the silence of the others mean that they are gone.
            let has_peers = follower.peers.known().0 > 0;
            let is_known = has_peers
                || follower.peers.read_by_all() == Offset::MAX
                    && now.tick + LEASE / 2 < follower.current_until;
            if is_known
                && std::mem::replace(&mut self.had_peers, has_peers) != has_peers
                && !self.state.is_empty()
            {
                self.saves.request(false);
            }
            if follower.is_blocked() {
                let refused = self
                    .writer
                    .refuse_overdue(Tick::MAX, "the broker has a memory or disk alarm")
                    .into_iter();
                self.events
                    .extend(refused.map(|(caller, refusal)| ReplicaEvent::Answered(caller, Err(refusal))));
            }
        }
        while takes_requests && self.can_begin(now.tick) {
            let mut batch = self.writer.next_batch(&self.state, rules, now);
            let refused = batch.refused.drain(..).map(|(caller, refusal)| (caller, Err(refusal)));
            let needless =
                batch.requests.extract_if(.., |_| batch.entries.is_empty()).map(|open| (open.caller, Ok(())));
            self.events.extend(
                refused.chain(needless).map(|(caller, answer)| ReplicaEvent::Answered(caller, answer)),
            );
            if !batch.entries.is_empty() {
                let entries =
                    batch.entries.iter().map(|proposed| (proposed.entry.clone(), Some(proposed.base)));
                let last = self.follower.as_mut().map(|follower| follower.send_changes(entries));
                if last.is_none() {
                    self.saves.request(false);
                }
                self.in_flight = Some((batch, last.unwrap_or(0)));
            }
        }
    }

    fn can_begin(&self, now: Tick) -> bool {
        let is_free = self.follower.as_ref().map_or(!self.saves.is_under_way(), Follower::is_linked);
        is_free && self.in_flight.is_none() && !self.writer.is_idle() && now < self.current_until()
    }

    /// The next write to the file, whose result goes to `saved`.
    pub fn poll_save(&mut self) -> Option<StateSave> {
        let mut save = self.saves.begin(&self.state, self.had_peers)?;
        let unapplied = self.in_flight.iter().filter(|_| self.follower.is_none());
        save.entries
            .extend(unapplied.flat_map(|(batch, _)| &batch.entries).map(|proposed| proposed.entry.clone()));
        Some(save)
    }

    /// A shared change is safe in the stream, and is answered although the file has failed.
    pub fn saved(&mut self, result: Result<(), String>) {
        self.saves.end(result.is_ok());
        let Some((batch, _)) = self.in_flight.take_if(|_| self.follower.is_none()) else { return };
        for proposed in batch.entries.into_iter().filter(|_| result.is_ok()) {
            // Something may have been assumed meanwhile.
            if self.state.merge(&proposed.entry) {
                self.events.push_back(ReplicaEvent::Applied(proposed.entry.change));
            }
        }
        let answer = result.map_err(ChangeRefusal::NotSaved);
        self.events.extend(
            batch.requests.into_iter().map(|open| ReplicaEvent::Answered(open.caller, answer.clone())),
        );
    }

    pub fn poll_transmit(&mut self) -> Option<Record> {
        self.follower.as_mut()?.poll_transmit()
    }

    pub fn poll_event(&mut self) -> Option<ReplicaEvent<T>> {
        self.events.pop_front()
    }
}
