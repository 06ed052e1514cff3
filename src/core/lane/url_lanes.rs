//! All the URLs of one host, served in turn.

use std::collections::{BTreeSet, VecDeque};
use std::hash::BuildHasher;

use foldhash::{HashMap, HashSet};

use super::url_lane::{UrlKey, UrlLane};
use crate::core::job::Job;
use crate::core::time::Tick;

/// How long a host counts as shared after jobs for two different URLs.
const SHARED_TIME: Tick = 600_000;

/// A host's URL lanes, with totals over them. Each is changed only through `change`, which keeps those.
#[derive(Default)]
pub struct UrlLanes {
    lanes: HashMap<UrlKey, UrlEntry>,
    /// A URL with a queue is either here or among the `resting`, with the time that it can go on.
    ring: VecDeque<UrlKey>,
    resting: BTreeSet<(Tick, UrlKey)>,
    with_backlog: HashSet<UrlKey>,
    pub totals: UrlTotals,
    /// The request slots of the host.
    slots: usize,
    /// Whether URLs are told apart. Named destinations always are.
    isolates: bool,
    last_pushed: Option<UrlKey>,
    shared_until: Tick,
}

/// A URL's lane, with where it stands and what it adds to the totals.
#[derive(Default)]
struct UrlEntry {
    lane: Box<UrlLane>,
    standing: Standing,
    counted: UrlTotals,
}

#[derive(Clone, Copy, Default, PartialEq)]
enum Standing {
    #[default]
    Empty,
    InRing,
    Resting(Tick),
}

/// Sums over URL lanes.
#[derive(Clone, Copy, Default)]
pub struct UrlTotals {
    pub queued: usize,
    pub queued_bytes: usize,
    /// The jobs of URLs that are slow.
    pub slow: usize,
    /// The jobs of URLs that are not resting, and have no backlog of their own.
    pub common: usize,
    /// The URLs with an attempt under way.
    pub busy: usize,
}

impl UrlTotals {
    fn replace(&mut self, old: Self, new: Self) {
        self.queued = self.queued + new.queued - old.queued;
        self.queued_bytes = self.queued_bytes + new.queued_bytes - old.queued_bytes;
        self.slow = self.slow + new.slow - old.slow;
        self.common = self.common + new.common - old.common;
        self.busy = self.busy + new.busy - old.busy;
    }
}

impl UrlLanes {
    pub fn reconfigure(&mut self, slots: usize, isolates: bool) {
        (self.slots, self.isolates) = (slots, isolates);
    }

    pub fn isolates(&self) -> bool {
        self.isolates
    }

    /// Whether a lane is one URL's or destination's alone.
    pub fn is_apart(&self, lane: &UrlLane) -> bool {
        self.isolates || lane.named.is_some()
    }

    pub fn key(&self, job: &Job) -> UrlKey {
        match &job.destination {
            Some(name) => self.key_of(name),
            None if self.isolates => self.key_of(job.request.url.path.path()),
            None => UrlKey::default(),
        }
    }

    /// Of a path or a name. Only a path begins with a slash.
    pub fn key_of(&self, text: &str) -> UrlKey {
        UrlKey(self.lanes.hasher().hash_one(text))
    }

    /// When the next URL ends its rest.
    pub fn next_wake(&self) -> Option<Tick> {
        self.resting.first().map(|&(until, _)| until).filter(|&until| until < Tick::MAX)
    }

    pub fn wake(&mut self, now: Tick) {
        while let Some(&(_, key)) = self.resting.first().filter(|(until, _)| *until <= now) {
            self.change(key, now, |_| {});
        }
    }

    pub fn note_push(&mut self, key: UrlKey, now: Tick) {
        if self.last_pushed.replace(key).is_some_and(|last| last != key) {
            self.shared_until = now + SHARED_TIME;
        }
    }

    /// Whether more than one URL has had jobs lately.
    pub fn is_shared(&self, now: Tick) -> bool {
        now < self.shared_until
    }

    pub fn get(&self, key: UrlKey) -> Option<&UrlLane> {
        self.lanes.get(&key).map(|entry| &*entry.lane)
    }

    pub fn all(&self) -> impl Iterator<Item = (UrlKey, &UrlLane)> {
        self.lanes.iter().map(|(&key, entry)| (key, &*entry.lane))
    }

    /// Those with a queue that are not resting, the next in turn first.
    pub fn in_turn(&self) -> impl DoubleEndedIterator<Item = (UrlKey, &UrlLane)> {
        self.ring.iter().filter_map(|&key| Some((key, self.get(key)?)))
    }

    pub fn with_queue(&self) -> impl Iterator<Item = UrlKey> {
        self.resting.iter().map(|(_, key)| key).chain(&self.ring).copied()
    }

    pub fn with_backlog(&self) -> impl ExactSizeIterator<Item = UrlKey> {
        self.with_backlog.iter().copied()
    }

    /// Changes one URL's lane, which is made if it is missing and dropped if nothing is left of it.
    pub fn change<T>(&mut self, key: UrlKey, now: Tick, change: impl FnOnce(&mut UrlLane) -> T) -> T {
        let UrlEntry { lane, standing, counted } = self.lanes.entry(key).or_default();
        let had_backlog = lane.backlog.is_some();
        let result = change(lane);
        match (had_backlog, lane.backlog.is_some()) {
            (false, true) => _ = self.with_backlog.insert(key),
            (true, false) => _ = self.with_backlog.remove(&key),
            _ => {}
        }
        let queued = lane.queued();
        let stands = match queued {
            0 => Standing::Empty,
            _ => lane.rests_until(now).map_or(Standing::InRing, Standing::Resting),
        };
        let totals = UrlTotals {
            queued,
            queued_bytes: lane.queued_bytes(),
            slow: if queued > 0 && (self.isolates || lane.named.is_some()) && lane.is_slow(self.slots, now) {
                queued
            } else {
                0
            },
            common: if stands == Standing::InRing && lane.backlog.is_none() { queued } else { 0 },
            busy: usize::from(lane.activity.in_flight > 0),
        };
        self.totals.replace(std::mem::replace(counted, totals), totals);
        let (stood, is_blank) = (std::mem::replace(standing, stands), lane.is_blank(now));
        if stood != stands {
            self.relink(key, stood, stands);
        }
        // The last one stays, so that a host with one URL does not make it anew for each job.
        if is_blank && self.lanes.len() > 1 {
            self.lanes.remove(&key);
        }
        result
    }

    fn relink(&mut self, key: UrlKey, from: Standing, to: Standing) {
        match from {
            Standing::InRing => {
                _ = self.ring.iter().rposition(|&other| other == key).map(|at| self.ring.remove(at))
            }
            Standing::Resting(until) => _ = self.resting.remove(&(until, key)),
            Standing::Empty => {}
        }
        match to {
            Standing::InRing => self.ring.push_back(key),
            Standing::Resting(until) => _ = self.resting.insert((until, key)),
            Standing::Empty => {}
        }
    }

    /// The next URL in turn that may go. It and those that it passes go to the back of the ring.
    pub fn next_turn(&mut self, may_go: impl Fn(&UrlLane) -> bool) -> Option<UrlKey> {
        let (index, (key, _)) = self.in_turn().enumerate().find(|(_, (_, lane))| may_go(lane))?;
        self.ring.rotate_left(index + 1);
        Some(key)
    }

    /// Sends a URL that goes out of turn to the back of the ring.
    pub fn use_turn(&mut self, key: UrlKey) {
        self.relink(key, Standing::InRing, Standing::InRing);
    }

    /// The URL that should give up a job: one that is down, and else the one with the longest queue.
    pub fn most_in_the_way(&self, only_slow: bool, spares_newest: bool, now: Tick) -> Option<UrlKey> {
        // With a path for each job there is nothing to compare.
        if !only_slow && self.ring.len() == self.totals.queued {
            return if spares_newest { self.ring.front() } else { self.ring.back() }.copied();
        }
        let entries = self.with_queue().filter_map(|key| Some((key, self.lanes.get(&key)?)));
        let eligible = entries.enumerate().filter(|(_, (_, entry))| !only_slow || entry.counted.slow > 0);
        let (_, (key, _)) = eligible.max_by_key(|(index, (_, entry))| {
            (entry.lane.is_down(now), entry.lane.queued(), if spares_newest { !index } else { *index })
        })?;
        Some(key)
    }

    /// Forgets the idle URLs that matter no longer than until `cutoff`.
    pub fn forget(&mut self, cutoff: Tick) {
        self.lanes.retain(|_, entry| !entry.lane.is_idle() || entry.lane.matters_until() > cutoff);
        self.with_backlog.retain(|key| self.lanes.contains_key(key));
        self.shrink();
    }

    pub fn shrink(&mut self) {
        if self.lanes.capacity() > 16 + 4 * self.lanes.len() {
            self.lanes.shrink_to_fit();
            self.ring.shrink_to_fit();
            self.with_backlog.shrink_to_fit();
        }
    }
}
