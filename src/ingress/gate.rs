//! Where a source's messages enter the store.

use std::cell::{Cell, RefCell};
use std::rc::Rc;
use std::time::Duration;

use super::budget::{Budget, Room};
use super::envelope;
use super::herald::Herald;
use super::reading::{Arrival, Fallback, Reading, Refusal, id_of};
use crate::clock;
use crate::core::event::{Event, Observer, Subject};
use crate::core::message::Message;
use crate::core::store::{Admit, Admitted, Entry, Fate, State, Unavailable};
use crate::core::time::Time;

const RETRY: Duration = Duration::from_millis(500);

pub struct Gate {
    pub name: String,
    pub budget: Budget,
    /// For the operator: `listening`, `connecting`, `connected`, `down` or `finished`, and why.
    pub state: RefCell<(&'static str, Option<String>)>,
    pub connections: Cell<usize>,
    /// Replaced on a reload, without disturbing the source's connections.
    reading: RefCell<Reading>,
    shared: Shared,
}

/// What the gates and the dispatcher all work with.
#[derive(Clone)]
pub struct Shared {
    pub store: Rc<dyn Admit>,
    pub herald: Rc<Herald>,
    pub observer: Rc<dyn Observer>,
}

/// Entries on their way into the store. Their sender may be acknowledged once they are in.
pub struct Ticket {
    shared: Shared,
    at: Time,
    entries: Rc<Vec<Entry>>,
    admitted: Admitted,
    _room: Option<Room>,
}

impl Gate {
    pub fn new(reading: Reading, shared: Shared) -> Rc<Self> {
        Rc::new(Self {
            name: reading.source.clone(),
            budget: Budget::new(),
            state: ("connecting", None).into(),
            connections: Cell::new(0),
            reading: reading.into(),
            shared,
        })
    }

    pub fn reconfigure(&self, reading: Reading) {
        self.reading.replace(reading);
    }

    /// A broker may take any time over a message while it makes progress: if it were cut off,
    /// it would only begin again with the same one.
    pub fn is_subscription(&self) -> bool {
        self.reading.borrow().is_subscription
    }

    pub fn max_size(&self) -> usize {
        self.reading.borrow().envelope.max_size
    }

    /// The most bytes of one message on the wire that are kept: `MaxSize`, and room for its properties.
    pub fn max_encoded(&self) -> usize {
        self.max_size() + super::budget::SMALL
    }

    pub fn read(&self, arrival: Arrival) -> Result<Vec<Message>, Box<Refusal>> {
        self.reading.borrow().read(arrival, clock::time())
    }

    pub fn read_event(&self, arrival: Arrival) -> Result<Vec<Message>, Box<Refusal>> {
        self.reading.borrow().read_as(Fallback::Event, arrival, clock::time())
    }

    pub fn admit(&self, jobs: Vec<Message>, room: Room) -> Ticket {
        Ticket::new(&self.shared, jobs.into_iter().map(Entry::job).collect(), Some(room))
    }

    /// For a sender that can be told why its message is refused.
    pub fn offer(&self, arrival: Arrival, room: Room) -> Result<Ticket, Box<Refusal>> {
        let jobs = self.read(arrival).inspect_err(|refusal| {
            tracing::info!("Source \"{}\" refused a message: {}", self.name, refusal.letter.error);
        })?;
        Ok(self.admit(jobs, room))
    }

    /// For a sender that cannot: what makes no job is kept as a dead letter.
    pub fn take(&self, arrival: Arrival, room: Room) -> Ticket {
        let Refusal { letter, message, .. } = match self.read(arrival) {
            Ok(jobs) => return self.admit(jobs, room),
            Err(refusal) => *refusal,
        };
        let Shared { herald, observer, .. } = &self.shared;
        let (reading, now) = (self.reading.borrow(), clock::time());
        let mut audience = envelope::read(&message, &reading.envelope, now)
            .map_or_else(|invalid| *invalid.audience, |job| job.audience);
        // A source that takes no envelopes lets no payload choose a URL.
        audience.callback_url.take_if(|_| reading.fallback != Fallback::Envelope);
        let mut entries = herald.of_letter(&letter, &audience, message.provenance.as_deref()).callbacks;
        let (state, id) = (State::Dead(letter.epitaph(now)), letter.id.clone());
        let subject = Subject::new(&id, message.provenance.as_deref());
        observer.observe(Event::Accepted(subject));
        observer.observe(Event::Settled { subject, fate: &Fate::Dead(letter) });
        entries.push(Entry { message, state });
        Ticket::new(&self.shared, entries, Some(room))
    }
}

impl Ticket {
    pub fn new(shared: &Shared, entries: Vec<Entry>, room: Option<Room>) -> Self {
        let entries = Rc::new(entries);
        Self {
            at: clock::time(),
            admitted: shared.store.admit(&entries),
            shared: shared.clone(),
            entries,
            _room: room,
        }
    }

    pub async fn try_once(mut self) -> Result<(), Unavailable> {
        self.admitted.as_mut().await.map(|()| self.announce())
    }

    /// Waits for the store for as long as it takes.
    pub async fn stored(mut self) {
        // The first failure may be an old one, so the first retry comes at once.
        if self.admitted.as_mut().await.is_err() {
            while self.shared.store.admit(&self.entries).await.is_err() {
                tokio::time::sleep(RETRY).await;
            }
        }
        self.announce();
    }

    fn announce(&self) {
        for Entry { message, .. } in self.entries.iter().filter(|entry| matches!(entry.state, State::Job(_)))
        {
            let subject = Subject::new(id_of(message), message.provenance.as_deref());
            self.shared.observer.observe(Event::Stored { subject, at: self.at });
        }
    }
}
