//! Where a source's messages enter the store.

use std::cell::{Cell, RefCell};
use std::rc::Rc;
use std::sync::Arc;

use super::access::Access;
use super::login::Logins;
use super::mqtt::Devices;
use super::pending_write::{IfUnstorable, PendingWrite};
use super::routing::{Fallback, Rejected, Routed, Router};
use crate::core::event::{Event, Observer, Subject};
use crate::core::job::NotifyTargets;
use crate::core::message::{IncomingMessage, Message};
use crate::core::named::named;
use crate::core::outcome::OutcomeSink;
use crate::core::store::{Admit, DeadLetterCause, Disposition, Entry, EntryState};
use crate::core::text::{Escaped, clip};
use crate::protocol::limits::{Limits, MemoryPermit};
use crate::warnings::{Skip, Warnings};
use crate::{clock, envelope};

/// How often a source that waits for the store asks whether it works.
const STORE_POLL: std::time::Duration = std::time::Duration::from_millis(50);

named! {
    /// What a source is doing, as the operator sees it.
    SourceState {
        Listening = "listening",
        Connecting = "connecting",
        Connected = "connected",
        Down = "down",
        Finished = "finished",
    }
}

/// One running source, as its adapter uses it: it routes messages and writes the jobs to the store.
pub struct SourceHandle {
    pub name: String,
    pub limits: Rc<Limits>,
    /// Its state, and the reason if it is down.
    pub state: RefCell<(SourceState, Option<String>)>,
    pub connections: Cell<usize>,
    pub warnings: Warnings,
    /// Replaced on a reload, without disturbing the source's connections.
    router: RefCell<Router>,
    pub(super) access: RefCell<Access>,
    pub(super) logins: Rc<Logins>,
    pub(super) devices: Devices,
    shared: SharedContext,
}

/// The store, the outcome sink and the observer, which all sources and the dispatcher share.
#[derive(Clone)]
pub struct SharedContext {
    pub store: Rc<dyn Admit>,
    pub outcomes: Rc<dyn OutcomeSink>,
    pub observer: Rc<dyn Observer>,
}

impl SourceHandle {
    pub fn new(router: Router, shared: SharedContext) -> Rc<Self> {
        Rc::new(Self {
            name: router.source.clone(),
            limits: Rc::new(Limits::new(router.envelope.max_size, router.is_subscription)),
            state: (SourceState::Connecting, None).into(),
            connections: Cell::new(0),
            warnings: Warnings::default(),
            router: router.into(),
            access: RefCell::default(),
            logins: Rc::default(),
            devices: Devices::default(),
            shared,
        })
    }

    pub fn reconfigure(&self, router: Router, access: Access) {
        self.limits.set_max_size(router.envelope.max_size);
        self.router.replace(router);
        if let count @ 1.. = self.logins.review(access.passwords.as_deref()) {
            tracing::info!(
                "Source \"{}\" disconnects {count} clients whose login has left its PasswordFile",
                self.name
            );
        }
        self.access.replace(access);
    }

    pub fn has_routes(&self) -> bool {
        !self.router.borrow().routes.is_empty()
    }

    /// Whether a client may publish a message. If not, that is logged and counted, and the cause is given.
    pub fn authorize(&self, IncomingMessage { topic, sender, .. }: &IncomingMessage) -> Result<(), String> {
        if self.access.borrow().allows(topic, sender) {
            return Ok(());
        }
        let who = sender
            .user
            .as_ref()
            .map_or_else(|| "A client with no user".into(), |user| format!("User \"{}\"", Escaped(user)));
        let cause = format!("{who} may not publish to \"{}\"", Escaped(clip(topic, 200)));
        Skip::NotAllowed.record(1, format_args!("Source \"{}\" refused a message: {cause}", self.name));
        Err(cause)
    }

    /// The name of the header that holds a delay in milliseconds, if there is one.
    pub fn delay_header(&self) -> Option<Arc<str>> {
        self.router.borrow().envelope.delay_header.clone()
    }

    pub fn read(&self, incoming: IncomingMessage) -> Result<Vec<Entry>, Box<Rejected>> {
        self.router.borrow().read(incoming, clock::time())
    }

    pub fn read_event(&self, incoming: IncomingMessage) -> Result<Vec<Entry>, Box<Rejected>> {
        self.router.borrow().route(Fallback::Event, incoming, clock::time()).into_jobs()
    }

    pub fn keeps_order(&self) -> bool {
        self.shared.store.keeps_order()
    }

    /// Waits until the store works.
    pub async fn store_is_ready(&self) {
        while !self.shared.store.is_ready() {
            tokio::time::sleep(STORE_POLL).await;
        }
    }

    pub fn admit(&self, jobs: Vec<Entry>, mut permit: MemoryPermit) -> PendingWrite {
        permit.count(&jobs);
        PendingWrite::new(&self.shared, jobs, Some(permit))
    }

    /// Routes and stores a message whose sender can be told why it is refused.
    pub fn admit_or_reject(
        &self,
        incoming: IncomingMessage,
        permit: MemoryPermit,
    ) -> Result<PendingWrite, Box<Rejected>> {
        let jobs = match self.read(incoming) {
            Ok(jobs) => jobs,
            Err(rejected) if rejected.must_keep => return Ok(self.keep(*rejected, permit)),
            Err(rejected) => {
                tracing::info!("Source \"{}\" refused a message: {}", self.name, rejected.letter.error);
                return Err(rejected);
            }
        };
        let mut write = self.admit(jobs, permit);
        write.if_unstorable = IfUnstorable::Refuse;
        Ok(write)
    }

    /// Routes and stores a message whose sender cannot be told of a refusal. If it makes no job, it is
    /// kept as a dead letter.
    pub fn admit_or_dead_letter(&self, incoming: IncomingMessage, permit: MemoryPermit) -> PendingWrite {
        let original = (incoming.message.payload.clone(), incoming.message.raw_info());
        match self.read(incoming) {
            Ok(jobs) => {
                let is_routed = jobs.first().is_some_and(|job| !job.body.is_empty());
                let mut write = self.admit(jobs, permit);
                write.if_unstorable = IfUnstorable::Bury(is_routed.then_some(original));
                write
            }
            Err(rejected) => self.keep(*rejected, permit),
        }
    }

    /// Routes and stores a will, or with `only_routes` a message of `Presence`. Nobody has published it just
    /// now, so one that nothing takes is no dead letter. The error then says why.
    pub fn admit_if_wanted(
        &self,
        incoming: IncomingMessage,
        only_routes: bool,
        permit: MemoryPermit,
    ) -> Result<PendingWrite, String> {
        let router = self.router.borrow();
        match router.route(
            if only_routes { Fallback::Nothing } else { router.fallback },
            incoming,
            clock::time(),
        ) {
            Routed::Dropped(Skip::Unrouted) => Err("No route takes it".into()),
            routed => match routed.into_jobs() {
                Ok(jobs) => Ok(self.admit(jobs, permit)),
                Err(rejected) if rejected.must_keep => Ok(self.keep(*rejected, permit)),
                Err(rejected) => Err(rejected.letter.error),
            },
        }
    }

    /// Stores a message that made no job as a dead letter.
    pub fn keep(&self, Rejected { letter, message, .. }: Rejected, permit: MemoryPermit) -> PendingWrite {
        let mut notify_targets = envelope::notify_targets(&message);
        // A source that takes no envelopes lets no payload choose a URL.
        notify_targets.callback_url.take_if(|_| self.router.borrow().fallback != Fallback::Envelope);
        PendingWrite::new(&self.shared, self.shared.bury(message, letter, &notify_targets), Some(permit))
    }
}

impl SharedContext {
    /// Reports a message that never became a job. Gives its dead letter, and the callbacks about it.
    pub(super) fn bury(
        &self,
        message: Message,
        letter: DeadLetterCause,
        notify_targets: &NotifyTargets,
    ) -> Vec<Entry> {
        let mut entries = self.outcomes.report(&letter, notify_targets, message.source_info.as_deref());
        let (state, id) = (EntryState::Dead(letter.meta(clock::time())), letter.id.clone());
        let subject = Subject::new(&id, message.source_info.as_deref());
        self.observer.observe(Event::Accepted(subject));
        self.observer.observe(Event::Settled { subject, disposition: &Disposition::Dead(letter) });
        entries.push(Entry::new(message, state));
        entries
    }
}
