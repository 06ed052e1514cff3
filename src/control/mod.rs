//! What the operator sets while Harepost runs: named destinations, pauses and cancellations.
//!
//! Each is a `Change`, which takes effect only once it is safe: in a local file, or with `SharedSecret` in
//! a RabbitMQ stream that every copy follows. `Control` holds the resulting state, and tells the dispatcher
//! of what concerns the scheduler. A copy that cannot show that it is current neither takes jobs in nor
//! sends any.
//!
//! A cancellation is a marker on an id, which is checked whenever a job is handled. A job that is accepted
//! later is stamped with that marker as its generation, and so is not ended by it. No clocks are compared.

use std::cell::{Cell, Ref, RefCell};
use std::collections::{BTreeSet, HashMap};
use std::path::PathBuf;
use std::rc::Rc;

use tokio::sync::{Notify, mpsc, oneshot};

use crate::clock;
use crate::core::destination::{HostMap, HostPattern, NamedDestination};
use crate::core::event::{Event, Observer};
use crate::core::scheduler::Cancellations;
use crate::core::store::Unavailable;
use crate::core::time::{Tick, Time};
use crate::protocol::amqp091;
use crate::store::{MainQueueWatch, StoreWriter, rabbit};

mod admit;
mod backend;
mod catch_up;
mod copies;
mod directory;
mod disable;
mod file;
mod operations;
mod order;
mod record;
#[cfg(test)]
mod rig;
mod seal;
mod session;
mod state;
mod stream;
#[cfg(test)]
mod tests;

pub use admit::ControlledStore;
pub use backend::{OpenControl, urls};
use directory::Directory;
pub use directory::{DestinationSpec, DirectoryEntry, DirectorySettings};
use state::Change;
pub use state::ControlState;

/// After a reload, so many named destinations are brought up to date between two turns of other work.
const REFRESH_BATCH: usize = 500;

/// Where the control state is kept.
#[derive(Clone, Default, PartialEq)]
pub struct Settings {
    pub file: Option<PathBuf>,
    /// The store, if it is RabbitMQ.
    pub rabbit: Option<rabbit::Settings>,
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
    #[error("The change cannot be made now: {0}")]
    Unavailable(String),
    #[error(
        "Other copies take jobs from this queue, and would not learn of the change. Give every copy the same \
         SharedSecret in [Store]"
    )]
    NotShared,
    #[error("{0}")]
    Invalid(String),
    #[error("This destination is in the config, and can be changed only there")]
    InConfig,
    #[error("There is no such destination")]
    NotFound,
    #[error("{0}")]
    Full(String),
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

type ControlAnswer = oneshot::Sender<Result<(), Error>>;
type ChangeRequest = (Vec<Change>, ControlAnswer);

/// The control state in force.
pub struct Control {
    state: RefCell<ControlState>,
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
    /// Each asker waits for its answer, which bounds it. The backend stops when this is dropped.
    requests: RefCell<Option<mpsc::UnboundedSender<ChangeRequest>>>,
    updates: mpsc::UnboundedSender<ControlUpdate>,
    is_shared: Cell<bool>,
    current_until: Cell<Tick>,
    /// The other copies that follow the stream, and their consumers on the main queue.
    others: Cell<(u32, usize)>,
    main_queue: RefCell<Option<Rc<MainQueueWatch>>>,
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
            state: RefCell::default(),
            directory: RefCell::new(Directory { settings, entries: Default::default(), ordered: 0 }),
            stale: RefCell::default(),
            has_stale: Notify::new(),
            own_pauses: RefCell::default(),
            paused_hosts: RefCell::default(),
            failing: RefCell::default(),
            requests: RefCell::default(),
            updates,
            is_shared: Cell::new(false),
            current_until: Cell::new(0),
            others: Cell::default(),
            main_queue: RefCell::default(),
            store,
            observer,
        };
        (Rc::new(control), for_dispatcher)
    }

    /// Moves to a state that has been opened. The future serves it until the next one, or until `close`.
    pub fn take_over(self: &Rc<Self>, mut opened: OpenControl) -> impl Future<Output = ()> + use<> {
        let (mut state, is_shared) = (std::mem::take(&mut opened.state), !opened.settings.secrets.is_empty());
        let mut missing = if opened.is_new { state.complete_from(&self.state.borrow()) } else { Vec::new() };
        if is_shared {
            let in_file = opened.settings.read_file().inspect_err(|error| tracing::error!("{error}"));
            opened.settings.file.take_if(|_| in_file.is_err());
            missing.extend(state.complete_from(&in_file.ok().flatten().unwrap_or_default()));
        }
        let (sender, requests) = mpsc::unbounded_channel();
        self.requests.replace(Some(sender));
        self.is_shared.set(is_shared);
        self.current_until.set(if is_shared { 0 } else { Tick::MAX });
        self.others.take();
        self.main_queue
            .replace(opened.settings.rabbit.clone().map(|rabbit| MainQueueWatch::new(rabbit).into()));
        self.replace(state);
        let control = Rc::clone(self);
        async move {
            tokio::select! {
                () = opened.serve(Rc::clone(&control), missing, requests) => {}
                never = control.look_after() => match never {},
                never = control.refresh_stale() => match never {},
            }
        }
    }

    pub fn close(&self) {
        self.requests.take();
    }

    pub fn reconfigure(&self, settings: DirectorySettings) {
        let old = std::mem::replace(&mut self.directory.borrow_mut().settings, settings);
        let must_read = old.default != self.directory.borrow().settings.default;
        let (known, new) = self.directory.borrow().names(&self.state.borrow());
        // A job for a name that is missing would be invalid, while an old definition does no harm for a moment.
        new.into_iter().for_each(|name| self.refresh(name, false));
        let was_to_read = self.stale.take().1;
        self.stale.replace((known, must_read || was_to_read));
        self.refresh_some();
        self.has_stale.notify_one();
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

    /// Whether every change that has been answered is in force here.
    pub fn is_current(&self) -> bool {
        self.current_until.get() == Tick::MAX || clock::now().tick < self.current_until.get()
    }

    /// Whether jobs can be taken in.
    pub fn readiness(&self) -> Result<(), Unavailable> {
        self.store.readiness()?;
        self.is_current().then_some(()).ok_or_else(not_current)
    }

    pub fn is_shared(&self) -> bool {
        self.is_shared.get()
    }

    /// How many copies share each rate.
    pub fn copies(&self) -> u32 {
        self.others.get().0 + 1
    }

    pub fn cancellations(&self) -> usize {
        self.state.borrow().cancellations()
    }

    pub fn paused_hosts(&self) -> Vec<HostPattern> {
        let (state, own) = (self.state.borrow(), self.own_pauses.borrow());
        state.paused_hosts.union(&own).filter_map(|text| HostPattern::parse(text).ok()).collect()
    }

    /// The hosts, and then the named destinations.
    pub fn all_paused(&self) -> Vec<String> {
        let (state, entries) = (self.state.borrow(), self.destinations());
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

    fn stay_current(&self, until: Tick) {
        self.current_until.set(self.current_until.get().max(until));
    }

    fn set_others(&self, copies: u32, consumers: usize) {
        if self.others.replace((copies, consumers)).0 != copies {
            let _ = self.updates.send(ControlUpdate::Limits);
        }
    }

    /// Has changes made safe, and then applied.
    fn write(&self, changes: Vec<Change>) -> impl Future<Output = Result<(), Error>> + use<> {
        let (answer, answered) = oneshot::channel();
        let _ = self.requests.borrow().as_ref().map(|requests| requests.send((changes, answer)));
        let unconfirmed =
            || Err(Error::Unavailable("it was not confirmed, though it may yet take effect".into()));
        async move { answered.await.unwrap_or_else(|_| unconfirmed()) }
    }

    fn apply(&self, change: Change) {
        self.state.borrow_mut().apply(change.clone());
        match change {
            Change::Destination(name, _) | Change::DestinationPause(name, _) => {
                self.failing.borrow_mut().remove(name.as_str());
                self.refresh(name.into(), false);
            }
            Change::Failing(name, None) => _ = self.failing.borrow_mut().remove(name.as_str()),
            Change::HostPause(..) => self.refresh_pauses(),
            Change::Cancel(_, at, id) => {
                id.iter().for_each(|id| self.observer.observe(Event::Cancelled { id, generation: Time(at) }));
                let _ = self.updates.send(ControlUpdate::Cancelled(id));
            }
            _ => {}
        }
    }

    fn replace(&self, mut state: ControlState) {
        state.expire(clock::time());
        self.state.replace(state);
        let (known, new) = self.directory.borrow().names(&self.state.borrow());
        known.into_iter().chain(new).for_each(|name| self.refresh(name, false));
        let _ = self.updates.send(ControlUpdate::Cancelled(None));
        self.refresh_pauses();
    }

    fn refresh(&self, name: Rc<str>, must_read: bool) {
        let mut directory = self.directory.borrow_mut();
        let was_ordered = directory.is_ordered(&name);
        if directory.refresh(&name, &self.state.borrow(), must_read) {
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
        self.state.borrow().generation(id)
    }
}

fn not_current() -> Unavailable {
    Unavailable("this copy has not caught up with the state that all copies share".into())
}
