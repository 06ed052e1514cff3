//! Which hold queue has whose jobs, as far as this instance knows.
//!
//! A backlog begins in the shared queue that its key gives. If it grows large there alone, it claims that queue,
//! and the others use the next. Else it moves on to a further queue.

use std::collections::HashMap;

use crate::core::hold::HoldKey;
use crate::core::time::Tick;
use crate::store::rabbit::queues::Queue;

/// The other shared queues are left to small backlogs.
const MAX_CLAIMS: usize = 4;
/// An empty queue is free once no job has been sent to it for so long.
const IN_USE_FOR: Tick = 10_000;
/// Every held job is back by itself after an hour.
const FORGOTTEN_AFTER: Tick = 3_700_000;

/// The hold queues of the backlogs that are not simply where their keys say.
#[derive(Default)]
pub struct HoldPlaces {
    places: HashMap<HoldKey, Place>,
    claims: HashMap<Queue, HoldKey>,
    /// For each shared queue: the key that has lately used it if there was only one, and when it was last used.
    users: HashMap<Queue, (Option<HoldKey>, Tick)>,
    /// The large backlogs that wait for a queue of their own.
    pub wanted: Vec<HoldKey>,
    next_sweep: Tick,
}

/// Where one backlog's jobs are.
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Place {
    /// The queue that it shares with others, unless it is known to have no job there.
    pub shared: Option<Queue>,
    pub own: Option<Queue>,
    used: Tick,
}

impl HoldPlaces {
    pub fn of(&self, key: HoldKey) -> Place {
        self.places.get(&key).copied().unwrap_or(Place {
            shared: Some(self.shared_queue(key)),
            own: None,
            used: 0,
        })
    }

    fn shared_queue(&self, key: HoldKey) -> Queue {
        let usual = Queue::for_hold(key);
        let mut from_usual =
            Queue::shared_holds().skip_while(|&queue| queue != usual).chain(Queue::shared_holds());
        from_usual.find(|queue| !self.claims.contains_key(queue)).unwrap_or(usual)
    }

    /// Notes a job that is to be held, and gives its queue.
    pub fn hold(&mut self, key: HoldKey, is_large: bool, now: Tick) -> Queue {
        self.sweep(now);
        let place = Place { used: now, ..self.of(key) };
        let queue = place.own.or(place.shared).unwrap_or(Queue::for_hold(key));
        if place.own.is_some() || queue != Queue::for_hold(key) {
            self.places.insert(key, place);
        }
        if place.own.is_none() {
            let others = self
                .users
                .get(&queue)
                .is_some_and(|&(user, at)| user != Some(key) && now < at + FORGOTTEN_AFTER);
            self.users.insert(queue, ((!others).then_some(key), now));
            if is_large && !others && self.claims.len() < MAX_CLAIMS {
                self.assign(key, queue, now);
            } else if is_large && !self.wanted.contains(&key) {
                self.wanted.push(key);
            }
        }
        queue
    }

    /// Those that one backlog has to itself.
    pub fn own_queues(&self) -> impl Iterator<Item = Queue> + use<> {
        let own =
            self.places.values().filter_map(|place| place.own).filter(|&queue| queue != Queue::OVERFLOW);
        Vec::from_iter(own).into_iter()
    }

    pub fn is_claimed(&self, queue: Queue) -> bool {
        self.claims.contains_key(&queue)
    }

    /// Makes a queue a backlog's own.
    pub fn assign(&mut self, key: HoldKey, queue: Queue, now: Tick) {
        self.wanted.retain(|&other| other != key);
        if queue != Queue::OVERFLOW {
            self.places.retain(|&other, place| other == key || place.own != Some(queue));
        }
        // Two instances can each have given it a queue. The first is then searched as a shared one is.
        let Place { shared, own, .. } = self.of(key);
        let shared = [own, shared].into_iter().flatten().find(|&other| other != queue);
        self.places.insert(key, Place { shared, own: Some(queue), used: now });
        self.claims.retain(|_, other| *other != key);
        self.claims.extend((!queue.is_large_hold()).then_some((queue, key)));
    }

    /// Notes that a backlog has no job left in its shared queue.
    pub fn leave_shared(&mut self, key: HoldKey) {
        self.places
            .get_mut(&key)
            .into_iter()
            .filter(|place| place.own.is_some())
            .for_each(|place| place.shared = None);
    }

    /// Notes that a backlog's own queue is empty. Another instance may still have put jobs in the shared one.
    pub fn leave_own(&mut self, key: HoldKey) {
        let shared = self.shared_queue(key);
        if let Some(place) =
            self.places.get_mut(&key).filter(|place| place.own.is_some_and(Queue::is_large_hold))
        {
            place.shared.get_or_insert(shared);
        }
    }

    /// Whether a job has just been sent to a backlog's own queue, so that it may only seem empty.
    pub fn is_in_use(&self, queue: Queue, now: Tick) -> bool {
        self.places.values().any(|place| place.own == Some(queue) && now < place.used + IN_USE_FOR)
    }

    fn sweep(&mut self, now: Tick) {
        if self.next_sweep <= now {
            self.next_sweep = now + IN_USE_FOR;
            self.places.retain(|_, place| now < place.used + FORGOTTEN_AFTER);
            self.claims.retain(|_, key| self.places.contains_key(key));
        }
    }
}

#[cfg(test)]
mod tests {
    use std::collections::BTreeMap;

    use proptest::prelude::*;

    use super::*;

    #[test]
    fn a_backlog_that_is_found_in_two_queues_is_looked_for_in_both() {
        let (mut places, [first, second]) = (HoldPlaces::default(), [Queue::Hold(1), Queue::Hold(8)]);
        [first, second, second].into_iter().for_each(|queue| places.assign(HoldKey(1), queue, 0));
        assert_eq!(places.of(HoldKey(1)), Place { shared: Some(first), own: Some(second), used: 0 });
    }

    proptest! {
        #![proptest_config(crate::seeded(128))]

        #[test]
        fn each_job_is_where_its_key_is_looked_for_and_nobody_joins_a_large_backlog(
            holds in prop::collection::vec((1..40i64, any::<bool>()), 1..200),
        ) {
            let (mut places, mut further) = (HoldPlaces::default(), Queue::large_holds());
            let mut queues = BTreeMap::<Queue, Vec<HoldKey>>::new();
            for (now, (key, is_large)) in (0..).zip(holds) {
                let key = HoldKey(key);
                queues.entry(places.hold(key, is_large, now)).or_default().push(key);
                if let Some(key) = places.wanted.pop() {
                    places.assign(key, further.next().unwrap_or(Queue::OVERFLOW), now);
                }
            }
            for (queue, keys) in queues {
                for place in keys.iter().map(|&key| places.of(key)) {
                    prop_assert!([place.shared, place.own].contains(&Some(queue)));
                    let is_alone = keys.iter().all(|key| *key == keys[0]);
                    prop_assert!(place.own != Some(queue) || is_alone || queue == Queue::OVERFLOW);
                }
            }
            places.hold(HoldKey(1), false, FORGOTTEN_AFTER + IN_USE_FOR);
            prop_assert!(places.places.is_empty() && places.claims.is_empty());
        }
    }
}
