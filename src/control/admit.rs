//! The store as the sources see it: each new job is stamped with the last cancellation of its id, and
//! with its ordering key.

use std::rc::Rc;
use std::time::Duration;

use tokio::time::{sleep, timeout};

use super::{Control, not_current};
use crate::core::order::OrderRules;
use crate::core::scheduler::Cancellations;
use crate::core::store::{Admit, AdmitFuture, Entry, EntryState};
use crate::core::write_turn::WriteTurn;

/// How long a write waits for a copy that is not current.
const CATCH_UP_TIME: Duration = Duration::from_secs(2);
const POLL_INTERVAL: Duration = Duration::from_millis(10);

/// Takes jobs in only while the control state is current, since a stale stamp would cancel them.
pub struct ControlledStore(pub Rc<Control>);

fn is_stamped(control: &Control, entry: &Entry) -> bool {
    !matches!(&entry.state, EntryState::Job(progress) if progress.generation != control.generation(entry.message.id()))
}

impl ControlledStore {
    fn stamp_generations(&self, entries: &mut Rc<Vec<Entry>>) {
        if self.0.cancellations() == 0 || entries.iter().all(|entry| is_stamped(&self.0, entry)) {
            return;
        }
        for Entry { message, state, .. } in Rc::make_mut(entries) {
            if let EntryState::Job(progress) = state {
                progress.generation = self.0.generation(message.id());
            }
        }
    }
}

impl Admit for ControlledStore {
    fn stamp(&self, entries: &mut Rc<Vec<Entry>>) -> bool {
        self.stamp_generations(entries);
        if self.0.is_used() || entries.iter().any(|entry| entry.placement.is_some()) {
            for entry in Rc::make_mut(entries) {
                entry.placement = self.0.placement(entry).map(Box::new);
            }
        }
        // A copy that is not current may yet learn that a name has `Order`.
        entries
            .iter()
            .any(|entry| entry.placement.is_some() || (entry.destination.is_some() && !self.0.is_current()))
    }

    fn admit(&self, entries: &Rc<Vec<Entry>>, turn: Option<Rc<WriteTurn>>) -> AdmitFuture {
        if !self.0.is_shared() || self.0.is_current() {
            return self.0.store.admit(entries, turn);
        }
        let (control, entries) = (Rc::clone(&self.0), Rc::clone(entries));
        Box::pin(async move {
            let catch_up = async {
                while !control.is_current() {
                    sleep(POLL_INTERVAL).await;
                }
            };
            if timeout(CATCH_UP_TIME, catch_up).await.is_ok()
                && entries.iter().all(|entry| is_stamped(&control, entry))
                && entries.iter().all(|entry| entry.placement.as_deref() == control.placement(entry).as_ref())
            {
                return control.store.admit(&entries, turn).await;
            }
            vec![Err(not_current().into()); entries.len()]
        })
    }

    fn keeps_order(&self) -> bool {
        self.0.is_used()
    }

    fn is_ready(&self) -> bool {
        self.0.readiness().is_ok()
    }
}
