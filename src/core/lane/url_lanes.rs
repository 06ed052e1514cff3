//! All the URLs of one host, and their turns for its request slots.

use std::collections::{BTreeSet, HashMap};
use std::rc::Rc;

use foldhash::fast::FixedState;

use super::Common;
use super::records::TrackRecords;
use super::url_lane::{UrlKey, UrlLane};
use crate::core::job::Job;
use crate::core::share::{Claim, SlotPool};
use crate::core::time::Tick;

/// A host's URL lanes, with totals over them. Each is changed only through `change`, which keeps those.
pub struct UrlLanes {
    lanes: HashMap<UrlKey, UrlEntry, FixedState>,
    /// A URL with a queue is either in the pool or among the `resting`, with the time that it can go on.
    pub pool: SlotPool<UrlKey>,
    resting: BTreeSet<(Tick, UrlKey)>,
    with_backlog: BTreeSet<UrlKey>,
    pub totals: UrlTotals,
    /// Whether URLs are told apart. Named destinations always are.
    pub isolates: bool,
    pub common: Rc<Common>,
    /// A hash of the host.
    pub host_key: u64,
}

/// A URL's lane, with where it stands and what it adds to the totals.
struct UrlEntry {
    lane: Box<UrlLane>,
    standing: Standing,
    counted: UrlTotals,
}

#[derive(Clone, Copy, PartialEq)]
enum Standing {
    Empty,
    InPool(Claim),
    Resting(Tick),
}

/// Sums over URL lanes.
#[derive(Clone, Copy, Default)]
pub struct UrlTotals {
    pub queued: usize,
    pub queued_bytes: usize,
    /// The jobs of new URLs that have no backlog of their own, and so share their host's.
    pub common: usize,
    /// The URLs with an attempt under way.
    pub busy: usize,
}

impl UrlTotals {
    fn replace(&mut self, old: Self, new: Self) {
        self.queued = self.queued + new.queued - old.queued;
        self.queued_bytes = self.queued_bytes + new.queued_bytes - old.queued_bytes;
        self.common = self.common + new.common - old.common;
        self.busy = self.busy + new.busy - old.busy;
    }
}

impl Common {
    fn records_of(&self, key: UrlKey) -> &TrackRecords {
        if key.is_name() { &self.records } else { &self.url_records }
    }
}

impl UrlLanes {
    pub fn new(common: Rc<Common>, host_key: u64) -> Self {
        Self {
            lanes: HashMap::with_hasher(common.hasher.clone()),
            pool: SlotPool::new(),
            resting: BTreeSet::new(),
            with_backlog: BTreeSet::new(),
            totals: UrlTotals::default(),
            isolates: true,
            common,
            host_key,
        }
    }

    /// Whether a lane is one URL's or destination's alone.
    pub fn is_apart(&self, lane: &UrlLane) -> bool {
        self.isolates || lane.named.is_some()
    }

    pub fn key(&self, job: &Job) -> UrlKey {
        match &job.destination {
            Some(name) => self.key_of_name(name),
            None => {
                let path = if self.isolates { job.request.url.path.path() } else { "" };
                UrlKey::new(self.common.hash((self.host_key, path)), false)
            }
        }
    }

    pub fn key_of_name(&self, name: &str) -> UrlKey {
        UrlKey::new(self.common.hash((self.host_key, name)), true)
    }

    /// When the next URL ends its rest.
    pub fn next_wake(&self) -> Option<Tick> {
        self.resting.first().map(|&(until, _)| until).filter(|&until| until < Tick::MAX)
    }

    /// Brings up to date what time alone changes: who rests, and the class of those whose turn it is.
    pub fn wake(&mut self, now: Tick) {
        while let Some(&(_, key)) = self.resting.first().filter(|(until, _)| *until <= now) {
            self.change(key, now, |_| {});
        }
        let mut place = 0;
        while let Some((claim, head)) = self.pool.head(place) {
            match head
                .copied()
                .filter(|&key| self.get(key).is_some_and(|lane| self.claim(lane, now) != claim))
            {
                Some(key) => {
                    self.change(key, now, |_| {});
                    place = 0;
                }
                None => place += 1,
            }
        }
    }

    /// What a URL waits as among its host's.
    pub fn claim(&self, lane: &UrlLane, now: Tick) -> Claim {
        lane.activity.claim(&self.pool, now)
    }

    /// Whether a URL is a named destination, or has had an attempt.
    pub fn is_known(&self, key: UrlKey) -> bool {
        let record = || self.common.records_of(key).get(key.0);
        key.is_name() || self.get(key).map_or_else(record, |lane| lane.activity.record).is_known
    }

    pub fn get(&self, key: UrlKey) -> Option<&UrlLane> {
        self.lanes.get(&key).map(|entry| &*entry.lane)
    }

    pub fn all(&self) -> impl Iterator<Item = (UrlKey, &UrlLane)> {
        self.lanes.iter().map(|(&key, entry)| (key, &*entry.lane))
    }

    /// Those with a queue that are not resting.
    pub fn in_turn(&self) -> impl DoubleEndedIterator<Item = (UrlKey, &UrlLane)> {
        self.pool.members().filter_map(|&key| Some((key, self.get(key)?)))
    }

    pub fn with_queue(&self) -> impl Iterator<Item = UrlKey> {
        self.resting.iter().map(|(_, key)| key).chain(self.pool.members()).copied()
    }

    pub fn with_backlog(&self) -> impl ExactSizeIterator<Item = UrlKey> {
        self.with_backlog.iter().copied()
    }

    /// Changes one URL's lane, which is made if it is missing and dropped if only its record is left of it.
    pub fn change<T>(&mut self, key: UrlKey, now: Tick, change: impl FnOnce(&mut UrlLane) -> T) -> T {
        let UrlEntry { lane, standing, counted } = self.lanes.entry(key).or_insert_with(|| UrlEntry {
            lane: Box::new(UrlLane::new(self.common.records_of(key).get(key.0))),
            standing: Standing::Empty,
            counted: UrlTotals::default(),
        });
        let had_backlog = lane.backlog.is_some();
        let result = change(lane);
        match (had_backlog, lane.backlog.is_some()) {
            (false, true) => _ = self.with_backlog.insert(key),
            (true, false) => _ = self.with_backlog.remove(&key),
            _ => {}
        }
        let queued = lane.queued();
        let stands = match lane.rests_until(now) {
            _ if queued == 0 => Standing::Empty,
            Some(until) => Standing::Resting(until),
            None => Standing::InPool(lane.activity.claim(&self.pool, now)),
        };
        let is_known = key.is_name() || (self.isolates && lane.activity.record.is_known);
        let is_common = !is_known && lane.backlog.is_none();
        let totals = UrlTotals {
            queued,
            queued_bytes: lane.queued_bytes(),
            common: if is_common { queued } else { 0 },
            busy: usize::from(lane.activity.in_flight > 0),
        };
        self.totals.replace(std::mem::replace(counted, totals), totals);
        let (stood, is_blank, record) =
            (std::mem::replace(standing, stands), lane.is_blank(now), lane.activity.record);
        if stood != stands {
            self.relink(key, stood, stands);
        }
        // The last one stays, so that a host with one URL does not make it anew for each job.
        if is_blank && self.lanes.len() > 1 {
            self.lanes.remove(&key);
            self.common.records_of(key).keep(key.0, record);
        }
        result
    }

    fn relink(&mut self, key: UrlKey, from: Standing, to: Standing) {
        match from {
            Standing::InPool(claim) => self.pool.leave(&key, claim),
            Standing::Resting(until) => _ = self.resting.remove(&(until, key)),
            Standing::Empty => {}
        }
        match to {
            Standing::InPool(claim) => self.pool.join(key, claim),
            Standing::Resting(until) => _ = self.resting.insert((until, key)),
            Standing::Empty => {}
        }
    }

    /// Sends a URL whose attempt is about to begin behind the others.
    pub fn use_turn(&mut self, key: UrlKey, now: Tick) {
        if let Some(standing @ Standing::InPool(claim)) = self.lanes.get(&key).map(|entry| entry.standing) {
            self.relink(key, standing, standing);
            self.pool.grant(claim, now);
        }
    }

    /// Forgets all but the records of the idle URLs that matter no longer than until `cutoff`. Says by when
    /// the jobs that those have set aside are back.
    pub fn forget(&mut self, cutoff: Tick) -> Tick {
        let mut back_by = 0;
        for (key, entry) in
            self.lanes.extract_if(|_, entry| entry.lane.is_idle() && entry.lane.matters_until() <= cutoff)
        {
            self.common.records_of(key).keep(key.0, entry.lane.activity.record);
            self.with_backlog.remove(&key);
            back_by = entry.lane.backlog.iter().fold(back_by, |by, backlog| by.max(backlog.back_by()));
        }
        self.shrink();
        back_by
    }

    pub fn shrink(&mut self) {
        if self.lanes.capacity() > 16 + 4 * self.lanes.len() {
            self.lanes.shrink_to_fit();
        }
    }
}
