//! Which ordering key a message belongs in, under the destinations that are in force.

use std::sync::Arc;

use super::Control;
use crate::clock;
use crate::core::job::Job;
use crate::core::message::Message;
use crate::core::order::{OrderRules, Placement, host_of};
use crate::core::scheduler::Cancellations;
use crate::core::store::{Entry, EntryState};
use crate::core::url::Origin;
use crate::envelope;

impl Control {
    /// The key that a new job joins as it is stored. One with a delay joins it when it falls due.
    pub(super) fn placement(&self, entry: &Entry) -> Option<Placement> {
        let EntryState::Job(progress) = &entry.state else { return None };
        let (job, placement) = self.read_ordered(&entry.message)?;
        Job { progress: progress.clone(), ..job }.is_due_at_once(clock::time()).then_some(placement)
    }

    fn read_ordered(&self, message: &Message) -> Option<(Job, Placement)> {
        let directory = self.is_used().then(|| self.directory.borrow())?;
        let mut job = envelope::read(message, &directory.settings.envelope, clock::time()).ok()?;
        job.named =
            job.destination.as_deref().and_then(|name| directory.entries.get(name)?.named.clone().ok());
        Placement::of(&job, &directory.settings.hosts).map(|placement| (job, placement))
    }
}

impl OrderRules for Control {
    fn is_used(&self) -> bool {
        let directory = self.directory.borrow();
        directory.ordered > 0 || directory.settings.hosts.has_order()
    }

    fn is_ordered(&self, message: &Message) -> bool {
        self.read_ordered(message).is_some()
    }

    fn has_order(&self, destination: &str) -> bool {
        let directory = self.directory.borrow();
        match host_of(destination) {
            Some(origin) => directory.settings.hosts.of(&origin).order.is_some(),
            None => {
                let may_come_back =
                    self.lost_since().is_some() && !directory.entries.contains_key(destination);
                directory.is_ordered(destination) || !self.is_current() || may_come_back
            }
        }
    }

    fn named_with_order(&self) -> Vec<String> {
        let directory = self.directory.borrow();
        let names = directory.entries.keys().filter(|name| directory.is_ordered(name));
        names.take(directory.ordered).map(ToString::to_string).collect()
    }

    fn is_paused(&self, destination: &str) -> bool {
        let directory = self.directory.borrow();
        let named = directory.entries.get(destination).and_then(|entry| entry.named.as_ref().ok());
        let origin = named.map(|named| named.url.origin.clone()).or_else(|| host_of(destination));
        let is_paused = |origin: Arc<Origin>| {
            directory.settings.hosts.of(&origin).paused || self.paused_hosts.borrow().get(&origin).is_some()
        };
        named.is_some_and(|named| named.settings.paused) || origin.is_some_and(is_paused)
    }
}
