//! The store as the sources see it: each new job is stamped with the last cancellation of its id, with
//! its ordering key, and with whether it goes ahead of a flood.

use std::rc::Rc;

use super::{Control, not_current};
use crate::core::order::OrderRules;
use crate::core::store::{Admit, AdmitFuture, Entry, EntryState};
use crate::core::write_turn::WriteTurn;

/// Takes jobs in only while the control state is current, since a stale stamp would cancel them.
pub struct ControlledStore(pub Rc<Control>);

fn is_stamped(control: &Control, entry: &Entry) -> bool {
    !matches!(&entry.state, EntryState::Job(progress) if progress.generation != control.stamp(entry.message.id()))
}

impl ControlledStore {
    fn stamp_generations(&self, entries: &mut Rc<Vec<Entry>>) {
        let state = self.0.state();
        let is_needless = state.cancellations().is_empty() && state.least_generation().is_none();
        if is_needless || entries.iter().all(|entry| is_stamped(&self.0, entry)) {
            return;
        }
        for Entry { message, state: entry_state, last_cancelled, .. } in Rc::make_mut(entries) {
            if let EntryState::Job(progress) = entry_state {
                *last_cancelled = state.generation(message.id());
                progress.generation = state.least_generation().max(*last_cancelled);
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
        let may_be_ordered = entries
            .iter()
            .any(|entry| entry.placement.is_some() || (entry.destination.is_some() && !self.0.is_current()));
        let goes_first = !may_be_ordered && self.0.store.is_quiet(entries);
        if entries.iter().any(|entry| entry.goes_first != goes_first) {
            Rc::make_mut(entries).iter_mut().for_each(|entry| entry.goes_first = goes_first);
        }
        may_be_ordered
    }

    fn admit(&self, entries: &Rc<Vec<Entry>>, turn: Option<Rc<WriteTurn>>) -> AdmitFuture {
        if self.0.is_current() || self.0.backend.borrow().is_none() {
            return self.0.store.admit(entries, turn);
        }
        let (control, entries) = (Rc::clone(&self.0), Rc::clone(entries));
        Box::pin(async move {
            if control.until_current().await.is_ok()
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

#[cfg(test)]
mod tests {
    use futures_util::FutureExt;
    use serde_json::{Value as Json, json};

    use super::*;
    use crate::control::rig::{ControlRig, run};
    use crate::core::job::Progress;
    use crate::core::message::{Field, FieldValue, Message};
    use crate::core::scheduler::Cancellations;
    use crate::store::StateMark;

    fn entries(jobs: &[(&str, Json)]) -> Rc<Vec<Entry>> {
        let entry = |(id, envelope): &(&str, Json)| {
            let fields = vec![(Field::MessageId, FieldValue::Text(id.to_string()))];
            Entry::job(Message { payload: envelope.to_string().into(), fields, ..Message::default() })
        };
        Rc::new(jobs.iter().map(entry).collect())
    }

    async fn order(rig: &ControlRig) {
        rig.put("a", json!({"Url": "http://h/", "Order": "fifo"})).await.unwrap();
    }

    #[test]
    fn a_job_gets_the_last_cancellation_of_its_id_and_a_key_only_if_it_is_ordered_and_due() {
        run(async |rig| {
            let store = ControlledStore(Rc::clone(&rig.control));
            let mut jobs = entries(&[
                ("1", json!({"destination": "a", "ordering_key": "k"})),
                ("2", json!({"destination": "a", "deliver_after": 60})),
                ("3", json!({"destination": "own"})),
            ]);
            assert!(!store.stamp(&mut jobs) && !store.keeps_order());
            order(&rig).await;
            rig.control.cancel("2").await.unwrap();
            assert!(store.stamp(&mut jobs) && store.keeps_order());
            let stamps = jobs.iter().map(|job| {
                let key = job.placement.as_ref().map(|placement| &*placement.key.key);
                (job.generation(), key, rig.control.is_ordered(&job.message))
            });
            assert_eq!(
                stamps.collect::<Vec<_>>(),
                [(None, Some("k"), true), (rig.control.generation("2"), None, true), (None, None, false)]
            );

            // The delay of a job that is replayed no longer counts.
            Rc::make_mut(&mut jobs)[1].state =
                EntryState::Job(Progress { replayed: true, ..Progress::default() });
            assert!(store.stamp(&mut jobs) && jobs[1].placement.is_some());

            // A write that is tried again must not keep a key that has gone.
            rig.delete("a").await.unwrap();
            assert!(!store.stamp(&mut jobs) && jobs[0].placement.is_none());
        });
    }

    #[test]
    fn an_instance_that_is_behind_stores_a_job_only_once_it_knows_that_the_stamp_was_right() {
        for (missed, is_stored) in [("nothing", true), ("a cancellation", false), ("an order", false)] {
            run(async |rig| {
                let (control, store) = (&rig.control, ControlledStore(Rc::clone(&rig.control)));
                let _queues = control.store.open(Rc::default());
                assert!(store.is_ready());
                control.loss.begin(StateMark::Other);
                let mut jobs = entries(&[("1", json!({"destination": "a"}))]);
                Rc::make_mut(&mut jobs)[0].destination = Some("a".into());
                assert!(store.stamp(&mut jobs) && !store.is_ready());

                // A store that is closed answers at once, which shows whether a write has reached it.
                control.store.close();
                let mut written = store.admit(&jobs, None);
                assert!((&mut written).now_or_never().is_none());
                control.loss.begin(StateMark::Same);
                match missed {
                    "a cancellation" => _ = control.cancel("1").await.unwrap(),
                    "an order" => order(&rig).await,
                    _ => {}
                }
                let error = written.await.remove(0).unwrap_err().to_string();
                assert_eq!(error.contains("it is not open"), is_stored, "{missed}: {error}");
            });
        }
    }
}
