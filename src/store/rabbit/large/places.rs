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
    /// How many surveys are under way. Until they end, a shared queue may have anybody's jobs, or be claimed.
    pub surveys: usize,
    next_sweep: Tick,
}

/// Where one backlog's jobs are.
#[derive(Default)]
struct Place {
    /// Every queue that it has had a job in, the first one first, and whether that has since been found empty.
    queues: Vec<(Queue, bool)>,
    own: Option<Queue>,
    used: Tick,
}

impl Place {
    fn add(&mut self, queue: Queue) {
        match self.queues.iter_mut().find(|(known, _)| *known == queue) {
            Some((_, is_empty)) => *is_empty = false,
            None => self.queues.push((queue, false)),
        }
    }
}

impl HoldPlaces {
    pub fn own(&self, key: HoldKey) -> Option<Queue> {
        self.places.get(&key)?.own
    }

    /// The queues to go through for a backlog, its own last, and whether those are all that it has used.
    pub fn to_search(&self, key: HoldKey) -> (Vec<Queue>, bool) {
        let Some(place) = self.places.get(&key) else { return (vec![self.shared_queue(key)], true) };
        let mut queues =
            Vec::from_iter(place.queues.iter().filter(|(_, is_empty)| !is_empty).map(|(queue, _)| *queue));
        queues.sort_by_key(|&queue| Some(queue) == place.own);
        let is_all = queues.len() == place.queues.len();
        (queues, is_all)
    }

    /// Has a queue left out of a backlog's next recalls.
    pub fn note_empty(&mut self, key: HoldKey, queue: Queue) {
        let queues = self.places.get_mut(&key).into_iter().flat_map(|place| &mut place.queues);
        queues.filter(|(known, _)| *known == queue).for_each(|(_, is_empty)| *is_empty = true);
    }

    /// Has the next recall leave none out: a job may have been on its way, or have come from another instance.
    pub fn search_all(&mut self, key: HoldKey) {
        let queues = self.places.get_mut(&key).into_iter().flat_map(|place| &mut place.queues);
        queues.for_each(|(_, is_empty)| *is_empty = false);
    }

    fn shared_queue(&self, key: HoldKey) -> Queue {
        let usual = Queue::for_hold(key);
        let mut from_usual =
            Queue::shared_holds().skip_while(|&queue| queue != usual).chain(Queue::shared_holds());
        from_usual.find(|queue| self.claims.get(queue).is_none_or(|&owner| owner == key)).unwrap_or(usual)
    }

    fn place(&mut self, key: HoldKey, now: Tick) -> &mut Place {
        let shared = self.shared_queue(key);
        let place = self
            .places
            .entry(key)
            .or_insert_with(|| Place { queues: vec![(shared, false)], ..Place::default() });
        place.used = now;
        place
    }

    /// Notes a job that goes to a queue, or was seen there.
    pub fn note(&mut self, key: HoldKey, queue: Queue, now: Tick) {
        let is_plain = self.surveys == 0 && queue == Queue::for_hold(key) && !self.is_claimed(queue);
        if !is_plain || self.places.contains_key(&key) {
            self.place(key, now).add(queue);
        }
    }

    /// Notes a job that is to be held, and gives its queue.
    pub fn hold(&mut self, key: HoldKey, is_large: bool, now: Tick) -> Queue {
        self.sweep(now);
        let own = self.own(key);
        let queue = own.unwrap_or_else(|| self.shared_queue(key));
        self.note(key, queue, now);
        if own.is_none() {
            let others = self
                .users
                .get(&queue)
                .is_some_and(|&(user, at)| user != Some(key) && now < at + FORGOTTEN_AFTER);
            self.users.insert(queue, ((!others).then_some(key), now));
            if is_large && !others && self.claims.len() < MAX_CLAIMS && self.surveys == 0 {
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

    /// Makes a queue a backlog's own. Two instances can each have given it one, and it is looked for in both.
    pub fn assign(&mut self, key: HoldKey, queue: Queue, now: Tick) {
        self.wanted.retain(|&other| other != key);
        if queue != Queue::OVERFLOW && self.own(key) != Some(queue) {
            self.places.values_mut().for_each(|place| _ = place.own.take_if(|own| *own == queue));
        }
        let place = self.place(key, now);
        place.add(queue);
        place.own = Some(queue);
        self.claims.extend((!queue.is_large_hold()).then_some((queue, key)));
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

    proptest! {
        #![proptest_config(crate::seeded(128))]

        #[test]
        fn nobody_joins_a_large_backlog(holds in prop::collection::vec((1..40i64, any::<bool>()), 1..200)) {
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
                let is_own = queue != Queue::OVERFLOW && keys.iter().any(|&key| places.own(key) == Some(queue));
                prop_assert!(!is_own || keys.iter().all(|&key| key == keys[0]));
            }
            places.hold(HoldKey(1), false, FORGOTTEN_AFTER + IN_USE_FOR);
            prop_assert!(places.places.is_empty() && places.claims.is_empty());
        }

        #[test]
        fn each_job_is_where_its_key_is_looked_for_whatever_a_survey_finds(
            steps in prop::collection::vec((0..8u8, 1..20i64, 0..24usize), 1..200),
            survey_time in 0..100u64,
        ) {
            let (mut places, mut jobs) = (HoldPlaces::default(), Vec::new());
            for (now, (step, key, queue)) in (0..).zip(steps) {
                let (key, queue) = (HoldKey(key), Queue::Hold(queue));
                places.surveys = usize::from(now < survey_time);
                if step > 0 {
                    jobs.push((key, places.hold(key, step == 1, now)));
                } else if places.surveys > 0 || queue.is_large_hold() {
                    places.assign(key, queue, now);
                    jobs.push((key, queue));
                }
            }
            for (key, queue) in jobs {
                prop_assert!(places.to_search(key).0.contains(&queue), "{key:?} in {queue:?}");
            }
        }
    }
}
