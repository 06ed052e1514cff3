//! What the operator sets while Harepost runs: named destinations, pauses and cancellations.
//!
//! `core::control` decides all about that state. `Control` connects its replica to a local file, and with
//! `SharedSecret` to a RabbitMQ stream that every instance follows. It keeps the directory of destinations up
//! to date, and tells the dispatcher of what concerns the scheduler. An instance that cannot show that it is
//! current neither takes jobs in nor sends any.
//!
//! A cancellation is a marker on an id, which is checked whenever a job is handled. A job that is accepted
//! later is stamped with that marker as its generation, and so is not ended by it. No clocks are compared.

use std::cell::{Cell, Ref, RefCell};
use std::collections::{BTreeSet, HashMap};
use std::path::PathBuf;
use std::rc::Rc;
use std::time::Duration;

use tokio::sync::{Notify, mpsc, oneshot};
use tokio::time::{Instant, sleep};

use crate::clock;
use crate::core::control::{Change, ChangeRefusal, ControlState, NOT_CURRENT, Replica, ReplicaEvent};
use crate::core::destination::{HostMap, HostPattern, NamedDestination};
use crate::core::event::{Event, Observer};
use crate::core::scheduler::Cancellations;
use crate::core::store::Unavailable;
use crate::core::time::{Now, Tick, Time};
use crate::protocol::amqp091;
use crate::store::{self, StoreWriter};

mod admit;
mod backend;
mod backup;
mod copies;
mod directory;
mod disable;
mod fence;
mod file;
mod forget;
mod loss;
mod operations;
mod order;
#[cfg(test)]
mod rig;
mod saver;
mod seal;
mod session;
mod stream;
#[cfg(test)]
mod tests;
mod unique_keys;
mod upkeep;

pub use admit::ControlledStore;
use backend::Backend;
pub use backend::{ChangePause, OpenControl, urls};
pub use backup::{Backup, CheckedImport};
use directory::Directory;
pub use directory::{DestinationSpec, DirectoryEntry, DirectorySettings};
use loss::LossWatch;

/// How long a caller waits for an instance that is not current.
const CATCH_UP_TIME: Duration = Duration::from_secs(2);
const POLL_INTERVAL: Duration = Duration::from_millis(10);
/// After a reload, so many named destinations are brought up to date between two turns of other work.
const REFRESH_BATCH: usize = 500;

/// Where the control state is kept.
#[derive(Clone, Default)]
pub struct Settings {
    /// For a state that is not shared.
    pub file: Option<PathBuf>,
    /// For the instance's copy of one that is.
    pub copy_file: Option<PathBuf>,
    /// The store whose jobs it steers.
    pub store: Option<store::Settings>,
    /// `SharedSecret`, the one that seals first.
    pub secrets: Vec<String>,
}

/// Why the control state cannot be opened or changed.
#[derive(Clone, Debug, thiserror::Error)]
pub enum Error {
    #[error(transparent)]
    Broker(#[from] amqp091::Error),
    #[error("{0}")]
    File(String),
    #[error(
        "The stream {0} was written under another SharedSecret, so this copy takes and sends no jobs. Give it \
         the secret of the other copies. If that is lost, delete the stream, and with it all that was set"
    )]
    WrongSecret(String),
    #[error(
        "Other copies take jobs from this queue, and would not learn of the change. Give every copy the same \
         SharedSecret in [Store]"
    )]
    NotShared,
    #[error("Try again in a moment: {NOT_CURRENT}")]
    NotCurrent,
    #[error(
        "Some of what was set is lost, so a backup would be incomplete. Import the last one, or go on without it \
         with `harepost import --nothing`"
    )]
    Incomplete,
    #[error(transparent)]
    Refused(#[from] ChangeRefusal),
}

/// What the scheduler must learn of.
pub enum ControlUpdate {
    Named(Rc<str>, Option<Rc<NamedDestination>>),
    /// The hosts that are paused, or the number of copies, have changed.
    Limits,
    /// With the id, unless it could be any.
    Cancelled(Option<String>),
    /// This named destination has lost its `Order`, or has gone.
    Unordered(Rc<str>),
}

type ControlAnswer = oneshot::Sender<Result<(), ChangeRefusal>>;

/// The control state in force.
pub struct Control {
    replica: RefCell<Replica<ControlAnswer>>,
    backend: RefCell<Option<Backend>>,
    /// How many `ChangePause`s there are.
    pauses: Cell<usize>,
    loss: LossWatch,
    directory: RefCell<Directory>,
    /// The names whose entries are still from before a reload, and whether all must be read anew.
    stale: RefCell<(Vec<Rc<str>>, bool)>,
    has_stale: Notify,
    /// The pauses that are this copy's own, which the service keeps in its own file.
    own_pauses: RefCell<BTreeSet<String>>,
    /// The hosts that those and the shared pauses stand for.
    paused_hosts: RefCell<HostMap<()>>,
    /// Since when each named destination has done nothing but fail on this copy.
    failing: RefCell<HashMap<Rc<str>, Time>>,
    /// Told when the config may have come to hide a stored destination, and a hash of those that it does.
    may_hide: Notify,
    hides: Cell<u64>,
    duplicate_window: Cell<Duration>,
    updates: mpsc::UnboundedSender<ControlUpdate>,
    /// How many instances share each rate.
    copies: Cell<u32>,
    store: Rc<StoreWriter>,
    observer: Rc<dyn Observer>,
}

impl Control {
    pub fn new(
        settings: DirectorySettings,
        store: Rc<StoreWriter>,
        observer: Rc<dyn Observer>,
    ) -> (Rc<Self>, mpsc::UnboundedReceiver<ControlUpdate>) {
        let (updates, for_dispatcher) = mpsc::unbounded_channel();
        let control = Self {
            replica: RefCell::default(),
            backend: RefCell::default(),
            pauses: Cell::new(0),
            loss: LossWatch::default(),
            directory: RefCell::new(Directory { settings, entries: Default::default(), ordered: 0 }),
            stale: RefCell::default(),
            has_stale: Notify::new(),
            own_pauses: RefCell::default(),
            paused_hosts: RefCell::default(),
            failing: RefCell::default(),
            may_hide: Notify::new(),
            hides: Cell::new(0),
            duplicate_window: Cell::default(),
            updates,
            copies: Cell::new(1),
            store,
            observer,
        };
        (Rc::new(control), for_dispatcher)
    }

    fn state(&self) -> Ref<'_, ControlState> {
        Ref::map(self.replica.borrow(), Replica::state)
    }

    /// Gives the replica an input, and carries out all that follows from it.
    fn drive<T>(&self, input: impl FnOnce(&mut Replica<ControlAnswer>, Now) -> T) -> T {
        let (mut replica, now) = (self.replica.borrow_mut(), clock::now());
        let result = input(&mut replica, now);
        let backend = self.backend.borrow();
        replica.advance(&self.directory.borrow().settings, backend.is_some() && self.pauses.get() == 0, now);
        if let Some(backend) = &*backend {
            std::iter::from_fn(|| replica.poll_transmit())
                .for_each(|record| _ = backend.records.send(record));
            replica.poll_save().into_iter().for_each(|save| _ = backend.saves.send(save));
        }
        let copies = replica.sharing() as u32;
        let events = Vec::from_iter(std::iter::from_fn(|| replica.poll_event()));
        drop((replica, backend));
        if self.copies.replace(copies) != copies {
            let _ = self.updates.send(ControlUpdate::Limits);
        }
        events.into_iter().for_each(|event| self.handle(event));
        result
    }

    fn handle(&self, event: ReplicaEvent<ControlAnswer>) {
        match event {
            ReplicaEvent::Applied(change) => self.follow(change),
            ReplicaEvent::Replaced => {
                let (known, new) = self.directory.borrow().names(&self.state());
                known.into_iter().chain(new).for_each(|name| self.refresh(name, false));
                let _ = self.updates.send(ControlUpdate::Cancelled(None));
                self.refresh_pauses();
                self.may_hide.notify_one();
            }
            ReplicaEvent::Answered(caller, answer) => _ = caller.send(answer),
            // The store may know better than this copy.
            ReplicaEvent::Supplied if self.loss.is_suspect() => {}
            ReplicaEvent::Supplied => {
                self.drive(|replica, now| replica.assume(Change::Lost(None), now));
                self.handle(ReplicaEvent::Restored);
            }
            ReplicaEvent::Restored => {
                self.loss.mark_again();
                crate::warnings::report_restored(
                    "stream",
                    "The control stream was deleted or cut short, and this instance has put back its own copy of the \
                     state. Find what has done that: no policy may give the stream a max-age or a max-length-bytes",
                );
            }
            ReplicaEvent::Replayed => session::skip(1, "is replayed"),
        }
    }

    pub fn reconfigure(&self, settings: DirectorySettings) {
        let old = std::mem::replace(&mut self.directory.borrow_mut().settings, settings);
        let must_read = old.default != self.directory.borrow().settings.default;
        let (known, new) = self.directory.borrow().names(&self.state());
        // A job for a name that is missing would be invalid, while an old definition does no harm for a moment.
        new.into_iter().for_each(|name| self.refresh(name, false));
        let was_to_read = self.stale.take().1;
        self.stale.replace((known, must_read || was_to_read));
        self.refresh_some();
        self.has_stale.notify_one();
        self.may_hide.notify_one();
    }

    /// Says whether more are left.
    fn refresh_some(&self) -> bool {
        let (mut names, must_read) = self.stale.take();
        names
            .drain(names.len().saturating_sub(REFRESH_BATCH)..)
            .for_each(|name| self.refresh(name, must_read));
        let has_more = !names.is_empty();
        self.stale.replace(if has_more { (names, must_read) } else { Default::default() });
        has_more
    }

    async fn refresh_stale(&self) -> std::convert::Infallible {
        loop {
            self.has_stale.notified().await;
            self.until_refreshed().await;
        }
    }

    pub async fn until_refreshed(&self) {
        while self.refresh_some() {
            tokio::task::yield_now().await;
        }
    }

    pub fn set_own_pauses(&self, hosts: BTreeSet<String>) {
        self.own_pauses.replace(hosts);
        self.refresh_pauses();
    }

    fn refresh_pauses(&self) {
        self.paused_hosts.replace(self.paused_hosts().into_iter().map(|host| (host, ())).collect());
        let _ = self.updates.send(ControlUpdate::Limits);
    }

    fn has_lease(&self) -> bool {
        let until = self.replica.borrow().current_until();
        until == Tick::MAX || clock::now().tick < until
    }

    /// Whether every change that has been answered is in force here.
    pub fn is_current(&self) -> bool {
        self.has_lease() && !self.loss.is_suspect()
    }

    /// Gives an instance that is not current a moment to catch up.
    pub async fn until_current(&self) -> Result<(), Error> {
        let began = Instant::now();
        while !self.is_current() && self.backend.borrow().is_some() && began.elapsed() < CATCH_UP_TIME {
            sleep(POLL_INTERVAL).await;
        }
        if self.is_current() && self.backend.borrow().is_some() { Ok(()) } else { Err(Error::NotCurrent) }
    }

    /// Whether jobs can be taken in.
    pub fn readiness(&self) -> Result<(), Unavailable> {
        self.store.readiness()?;
        self.is_current().then_some(()).ok_or_else(not_current)
    }

    pub fn is_shared(&self) -> bool {
        self.replica.borrow().peers().is_some()
    }

    /// How many copies share each rate.
    pub fn copies(&self) -> u32 {
        self.copies.get()
    }

    pub fn cancellations(&self) -> usize {
        self.state().cancellations().len()
    }

    /// The generation of a job that is accepted now.
    pub fn stamp(&self, id: &str) -> Option<Time> {
        self.state().stamp(id)
    }

    /// A copy for work on another thread.
    pub fn current_state(&self) -> Option<ControlState> {
        self.is_current().then(|| self.state().clone())
    }

    pub fn paused_hosts(&self) -> Vec<HostPattern> {
        let (state, own) = (self.state(), self.own_pauses.borrow());
        state.paused_hosts.union(&own).filter_map(|text| HostPattern::parse(text).ok()).collect()
    }

    /// The hosts, and then the named destinations.
    pub fn all_paused(&self) -> Vec<String> {
        let (state, entries) = (self.state(), self.destinations());
        let is_in_force =
            |name: &&String| entries.get(name.as_str()).is_some_and(|entry| entry.pause.is_some());
        let names = state.paused_destinations.keys().filter(is_in_force).cloned();
        self.paused_hosts().iter().map(ToString::to_string).chain(names).collect()
    }

    pub fn destinations(&self) -> Ref<'_, std::collections::BTreeMap<Rc<str>, DirectoryEntry>> {
        Ref::map(self.directory.borrow(), |directory| &directory.entries)
    }

    /// The URL of each named destination, for work on another thread.
    pub fn urls(&self) -> HashMap<String, String> {
        let entries = self.destinations();
        let named = entries.values().filter_map(|entry| entry.named.as_ref().ok());
        named
            .map(|named| (named.name.to_string(), format!("{}{}", named.url.origin, named.url.path)))
            .collect()
    }

    /// Brings all that depends on the state up to date with a change.
    fn follow(&self, change: Change) {
        match change {
            Change::Destination(name, _) | Change::DestinationPause(name, _) => {
                if self.directory.borrow().settings.from_config.contains_key(&name) {
                    self.may_hide.notify_one();
                }
                self.failing.borrow_mut().remove(name.as_str());
                self.refresh(name.into(), false);
            }
            Change::Failing(name, None) => _ = self.failing.borrow_mut().remove(name.as_str()),
            Change::HostPause(..) => self.refresh_pauses(),
            Change::Cancel(_, at, id) => {
                id.iter().for_each(|id| self.observer.observe(Event::Cancelled { id, generation: Time(at) }));
                let _ = self.updates.send(ControlUpdate::Cancelled(id));
            }
            Change::Lost(None) => self.report_loss(),
            _ => {}
        }
    }

    fn refresh(&self, name: Rc<str>, must_read: bool) {
        let mut directory = self.directory.borrow_mut();
        let was_ordered = directory.is_ordered(&name);
        if directory.refresh(&name, &self.state(), must_read) {
            let named = directory.entries.get(&name).and_then(|entry| entry.named.clone().ok());
            let is_ordered = directory.is_ordered(&name);
            directory.ordered = directory.ordered + usize::from(is_ordered) - usize::from(was_ordered);
            let _ = self.updates.send(ControlUpdate::Named(Rc::clone(&name), named));
            if was_ordered && !is_ordered {
                let _ = self.updates.send(ControlUpdate::Unordered(name));
            }
        }
    }
}

impl Cancellations for Control {
    fn generation(&self, id: &str) -> Option<Time> {
        self.state().generation(id)
    }

    fn lost_since(&self) -> Option<Time> {
        self.state().lost.filter(|_| !self.loss.has_company.get())
    }
}

fn not_current() -> Unavailable {
    Unavailable(NOT_CURRENT.into())
}
