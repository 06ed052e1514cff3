//! One destination's keys in memory, for a store that cannot search for the oldest job of a key.

use std::cell::Cell;
use std::collections::{BTreeSet, VecDeque};
use std::rc::Rc;
use std::sync::Arc;

use foldhash::HashMap;

use super::{KeyHolder, Order};
use crate::core::hold::HoldKey;
use crate::core::job::Progress;
use crate::core::store::Wait;
use crate::core::time::Time;

/// A first-in first-out list for each key. `T` is the store's own form of a job.
pub struct KeyQueues<T> {
    keys: HashMap<Arc<str>, KeyQueue<T>>,
    /// The keys that have a job to hand out. They take turns.
    ready: VecDeque<Arc<str>>,
    /// The keys whose first job waits, by its time, and again by its hold key if it has one.
    by_time: BTreeSet<(Time, Arc<str>)>,
    by_hold: BTreeSet<(HoldKey, Arc<str>)>,
}

/// A job in a key's list.
pub struct KeyedJob<T> {
    pub id: String,
    /// Its last wait. The store has no other record of that.
    pub wait: Option<Box<Wait>>,
    pub stored: T,
}

/// Stands for a job that is handed out, until it is given to `end` or `put_back`.
pub struct KeyTurn {
    key: Arc<str>,
    is_superseded: Rc<Cell<bool>>,
}

struct KeyQueue<T> {
    jobs: VecDeque<KeyedJob<T>>,
    /// So many at the front are superseded. They are never sent, so they need not go one at a time.
    superseded: usize,
    handed_out: usize,
    /// The one that is handed out to be sent, with the flag that tells it of a newer job.
    holder: Option<(KeyHolder, Rc<Cell<bool>>)>,
    /// Its entries in `by_time` and `by_hold`.
    waits: Option<(Time, Option<HoldKey>)>,
    is_in_ready: bool,
}

impl<T> Default for KeyQueues<T> {
    fn default() -> Self {
        let (keys, ready, by_time, by_hold) = Default::default();
        Self { keys, ready, by_time, by_hold }
    }
}

impl KeyTurn {
    pub fn is_superseded(&self) -> bool {
        self.is_superseded.get()
    }
}

impl<T> KeyedJob<T> {
    fn holder(&self) -> KeyHolder {
        let progress = self.wait.as_ref().map(|wait| &wait.progress);
        KeyHolder {
            id: self.id.clone(),
            attempts: progress.map_or(0, |progress| progress.attempts),
            error: progress.and_then(|progress| progress.last_error.clone()),
            due: None,
        }
    }
}

impl<T> KeyQueue<T> {
    /// A job is sent only once all before it have ended, or a crash could bring one of those back after it.
    fn can_hand_out(&self) -> bool {
        self.superseded > 0 || (!self.jobs.is_empty() && self.handed_out == 0 && self.waits.is_none())
    }
}

impl<T> KeyQueues<T> {
    /// Says whether it has superseded a job that is handed out.
    pub fn push(&mut self, key: &Arc<str>, order: Order, job: KeyedJob<T>) -> bool {
        let queue = self.keys.entry(Arc::clone(key)).or_insert_with(|| KeyQueue {
            jobs: VecDeque::with_capacity(1),
            superseded: 0,
            handed_out: 0,
            holder: None,
            waits: None,
            is_in_ready: false,
        });
        queue.jobs.push_back(job);
        if order == Order::Fifo {
            self.review(key);
            return false;
        }
        queue.superseded = queue.jobs.len() - 1;
        let is_news = queue.holder.as_ref().is_some_and(|(_, is_superseded)| !is_superseded.replace(true));
        self.end_wait(key);
        is_news
    }

    /// The job that `take` would give.
    pub fn peek(&self) -> Option<&KeyedJob<T>> {
        self.keys.get(self.ready.front()?)?.jobs.front()
    }

    pub fn take(&mut self) -> Option<(KeyTurn, KeyedJob<T>)> {
        let key = self.ready.pop_front()?;
        let queue = self.keys.get_mut(&key)?;
        let (job, is_superseded) = (queue.jobs.pop_front()?, Rc::new(Cell::new(queue.superseded > 0)));
        match queue.superseded {
            0 => queue.holder = Some((job.holder(), Rc::clone(&is_superseded))),
            _ => queue.superseded -= 1,
        }
        (queue.handed_out, queue.is_in_ready) = (queue.handed_out + 1, false);
        self.review(&key);
        Some((KeyTurn { key, is_superseded }, job))
    }

    /// The job has left its key for good.
    pub fn end(&mut self, turn: KeyTurn) {
        self.return_turn(&turn);
        self.review(&turn.key);
    }

    /// The job is the first of its key again, and is handed out when its wait is over.
    pub fn put_back(&mut self, turn: KeyTurn, job: KeyedJob<T>) {
        let Some(queue) = self.return_turn(&turn) else { return };
        let waits = job.wait.as_ref().map(|wait| (wait.until, wait.progress.hold_key()));
        queue.jobs.push_front(job);
        if turn.is_superseded() {
            queue.superseded += 1;
        } else if let Some((until, held)) = waits {
            queue.waits = waits;
            self.by_time.insert((until, Arc::clone(&turn.key)));
            self.by_hold.extend(held.map(|held| (held, Arc::clone(&turn.key))));
        }
        self.review(&turn.key);
    }

    /// Whether only a job of a further key could be sent sooner: none is ready, and none is held.
    pub fn has_room_for_keys(&self) -> bool {
        self.ready.is_empty() && self.by_hold.is_empty()
    }

    /// The jobs of the key that has the most.
    pub fn longest(&self) -> usize {
        self.keys.values().map(|queue| queue.jobs.len()).max().unwrap_or(0)
    }

    pub fn next_wake(&self) -> Option<Time> {
        self.by_time.first().map(|&(until, _)| until)
    }

    pub fn wake_due(&mut self, now: Time) {
        while let Some((_, key)) = self.by_time.first().filter(|&&(until, _)| until <= now).cloned() {
            self.end_wait(&key);
        }
    }

    /// Ends the waits that `choose` says to, given the job's id. It may change the job's progress.
    pub fn wake(&mut self, mut choose: impl FnMut(&str, &mut Progress) -> bool) {
        for key in self.by_time.iter().map(|(_, key)| Arc::clone(key)).collect::<Vec<_>>() {
            if self.first_progress(&key).is_some_and(|(id, progress)| choose(id, progress)) {
                self.end_wait(&key);
            }
        }
    }

    /// False only if `recall` would find no job.
    pub fn may_hold(&self, held: HoldKey) -> bool {
        let is_between = |(first, last): (&(HoldKey, _), &(HoldKey, _))| (first.0..=last.0).contains(&held);
        self.by_hold.first().zip(self.by_hold.last()).is_some_and(is_between)
    }

    /// Ends the waits of up to `limit` jobs with this hold key, which they lose. Says how many.
    pub fn recall(&mut self, held: HoldKey, limit: usize) -> usize {
        let found = self.by_hold.range((held, Arc::from(""))..).take_while(|(other, _)| *other == held);
        let keys: Vec<_> = found.take(limit).map(|(_, key)| Arc::clone(key)).collect();
        for key in &keys {
            self.first_progress(key).into_iter().for_each(|(_, progress)| progress.held = None);
            self.end_wait(key);
        }
        keys.len()
    }

    /// Takes out every job. One that is handed out still holds its key, since it may be under way.
    pub fn clear(&mut self) -> Vec<(Arc<str>, KeyedJob<T>)> {
        let (kept, mut jobs) = (std::mem::take(self).keys, Vec::new());
        for (key, mut queue) in kept {
            jobs.extend(queue.jobs.drain(..).map(|job| (Arc::clone(&key), job)));
            if queue.handed_out > 0 {
                self.keys.insert(key, KeyQueue { superseded: 0, waits: None, is_in_ready: false, ..queue });
            }
        }
        jobs
    }

    /// Each key with the jobs behind its first, and a way to learn about that one.
    pub fn states(&self) -> impl Iterator<Item = (&Arc<str>, usize, impl FnOnce() -> KeyHolder)> {
        self.keys.iter().map(|(key, queue)| {
            let holder = move || match (&queue.holder, queue.jobs.front()) {
                (Some((holder, _)), _) => holder.clone(),
                (None, Some(job)) => KeyHolder { due: queue.waits.map(|(until, _)| until), ..job.holder() },
                (None, None) => KeyHolder::default(),
            };
            (key, queue.jobs.len().saturating_sub(usize::from(queue.holder.is_none())), holder)
        })
    }

    fn first_progress(&mut self, key: &str) -> Option<(&str, &mut Progress)> {
        let job = self.keys.get_mut(key)?.jobs.front_mut()?;
        Some((&job.id, &mut job.wait.as_mut()?.progress))
    }

    fn return_turn(&mut self, turn: &KeyTurn) -> Option<&mut KeyQueue<T>> {
        let queue = self.keys.get_mut(&turn.key)?;
        queue.handed_out -= 1;
        queue.holder.take_if(|(_, flag)| Rc::ptr_eq(flag, &turn.is_superseded));
        Some(queue)
    }

    fn end_wait(&mut self, key: &Arc<str>) {
        if let Some((until, held)) = self.keys.get_mut(key).and_then(|queue| queue.waits.take()) {
            self.by_time.remove(&(until, Arc::clone(key)));
            held.into_iter().for_each(|held| _ = self.by_hold.remove(&(held, Arc::clone(key))));
        }
        self.review(key);
    }

    /// Gives a key its turn if it can use one, and forgets it once it has no job.
    fn review(&mut self, key: &Arc<str>) {
        let Some(queue) = self.keys.get_mut(key) else { return };
        if queue.can_hand_out() && !std::mem::replace(&mut queue.is_in_ready, true) {
            self.ready.push_back(Arc::clone(key));
        } else if queue.jobs.is_empty() && queue.handed_out == 0 {
            self.keys.remove(key);
        }
    }
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::*;
    use crate::core::store::WaitCause;

    /// A job in the plain model: all jobs in one list, in the order of their acceptance.
    struct ModelJob {
        number: usize,
        key: u8,
        is_superseded: bool,
        is_out: bool,
        until: i64,
        held: Option<HoldKey>,
    }

    fn may_go(model: &[ModelJob], job: &ModelJob, now: i64) -> bool {
        let is_first = !model.iter().any(|other| other.key == job.key && other.number < job.number);
        !job.is_out && (job.is_superseded || (is_first && job.until <= now))
    }

    proptest! {
        #![proptest_config(crate::seeded(512))]

        #[test]
        fn hands_out_just_what_a_plain_list_would(
            steps in prop::collection::vec((0..12u8, 0..3u8, 0..100usize), 1..300),
            latest_in_ten in prop_oneof![Just(0), Just(3), Just(10usize)],
        ) {
            let (mut queues, mut model) = (KeyQueues::default(), Vec::<ModelJob>::new());
            let (mut out, mut now) = (Vec::<(KeyTurn, KeyedJob<usize>)>::new(), 0);
            for (number, (step, key, choice)) in steps.into_iter().enumerate() {
                match step {
                    0..3 => {
                        let order = if choice % 10 < latest_in_ten { Order::Latest } else { Order::Fifo };
                        let older = model.iter_mut().filter(|job| job.key == key && order == Order::Latest);
                        older.for_each(|job| job.is_superseded = true);
                        model.push(ModelJob { number, key, is_superseded: false, is_out: false, until: 0, held: None });
                        queues.push(&key.to_string().into(), order, KeyedJob { id: number.to_string(), wait: None, stored: number });
                    }
                    3..6 => if let Some((turn, job)) = queues.take() {
                        let place = model.iter().position(|known| known.number == job.stored).unwrap();
                        prop_assert!(may_go(&model, &model[place], now));
                        model[place].is_out = true;
                        out.push((turn, job));
                    },
                    6..10 if !out.is_empty() => {
                        let (turn, mut job) = out.swap_remove(choice % out.len());
                        let place = model.iter().position(|known| known.number == job.stored).unwrap();
                        if step < 8 {
                            model.remove(place);
                            queues.end(turn);
                        } else {
                            let (until, held) = (now + choice as i64, (step == 9).then_some(HoldKey(1 + i64::from(key))));
                            (model[place].is_out, model[place].until, model[place].held) = (false, until, held);
                            let progress = Progress { held, ..Progress::default() };
                            job.wait = Some(Box::new(Wait { until: Time(until), cause: WaitCause::NotDue, progress }));
                            queues.put_back(turn, job);
                        }
                    }
                    10 => {
                        let held = HoldKey(1 + i64::from(key));
                        model.iter_mut().filter(|job| job.held == Some(held)).for_each(|job| job.until = 0);
                        queues.recall(held, usize::MAX);
                    }
                    _ => now += choice as i64 / 4,
                }
                queues.wake_due(Time(now));
                prop_assert_eq!(queues.peek().is_some(), model.iter().any(|job| may_go(&model, job, now)));
                for (turn, job) in &out {
                    let known = model.iter().find(|known| known.number == job.stored).unwrap();
                    prop_assert_eq!(turn.is_superseded(), known.is_superseded);
                }
                prop_assert_eq!(queues.keys.len(), model.iter().map(|job| job.key).collect::<BTreeSet<_>>().len());
            }
        }
    }

    #[test]
    fn a_job_that_is_under_way_holds_its_key_though_the_lists_are_cleared() {
        let (mut queues, key) = (KeyQueues::default(), Arc::from("k"));
        let job = |number: u8| KeyedJob { id: number.to_string(), wait: None, stored: number };
        (1..=2).for_each(|number| _ = queues.push(&key, Order::Fifo, job(number)));
        let (turn, _) = queues.take().unwrap();
        assert_eq!(queues.clear().len(), 1);
        (1..=2).for_each(|number| _ = queues.push(&key, Order::Fifo, job(number)));
        assert!(queues.take().is_none());
        queues.end(turn);
        assert_eq!(queues.take().unwrap().1.stored, 1);
    }
}
