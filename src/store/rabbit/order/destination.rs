//! What this copy knows of one ordered destination. It outlasts channels and connections.

use std::cell::{Cell, RefCell};
use std::collections::HashMap;
use std::rc::Rc;
use std::sync::Arc;

use tokio::sync::Notify;
use tokio::time::Instant;

use super::bodies::StoredBody;
use super::provider::QueueState;
use crate::core::order::{KeyQueues, KeyedJob};
use crate::core::store::Wait;
use crate::core::time::Time;
use crate::store::rabbit::queues::Queue;
use crate::store::rabbit::receipt::Unacked;

/// One ordered destination's queue, and the jobs that this copy has taken from it.
pub struct OrderedDestination {
    pub name: Arc<str>,
    pub queue: Queue,
    pub keys: RefCell<KeyQueues<UnackedJob>>,
    /// The delivery tags of the jobs that wait in the file, behind all that are in `keys`: the first, and one
    /// past the last.
    pub unsorted_tags: Cell<(u64, u64)>,
    /// Wakes the task that consumes its queue.
    pub changed: Notify,
    /// The id and the wait of each key's first job when the last window went back.
    earlier_waits: RefCell<HashMap<Arc<str>, EarlierWait>>,
    pub state: RefCell<QueueState>,
    /// Whether a task looks after its queue, and since when the broker has that task's consumer.
    pub is_consumed: Cell<bool>,
    pub consumer_since: Cell<Option<Instant>>,
    /// When a job last asked for its queue.
    pub asked_at: Cell<Option<Instant>>,
    /// Whether this copy has left its queue to be deleted, and not consumed it since.
    pub is_given_up: Cell<bool>,
    /// Whether its queue has been created or listed since it was last looked for.
    pub is_wanted: Cell<bool>,
    /// Whether the list's last word on its queue is that it was deleted.
    pub was_deleted: Cell<bool>,
    /// Whether this copy has listed its queue, and has heard of no deletion since.
    pub is_listed: Cell<bool>,
    /// Whether a limit of the broker leaves no channel for its consumer.
    pub lacks_channel: Cell<bool>,
}

type EarlierWait = (String, Box<Wait>);

/// A delivery from an order queue.
pub struct UnackedJob {
    pub unacked: Unacked,
    pub body: StoredBody,
}

impl OrderedDestination {
    pub fn new(name: Arc<str>, queue: Queue) -> Rc<Self> {
        let (keys, unsorted_tags, changed, earlier_waits, state, consumer_since, asked_at) =
            Default::default();
        let [is_consumed, is_given_up, is_wanted, was_deleted, is_listed, lacks_channel] = Default::default();
        Rc::new(Self {
            name,
            queue,
            keys,
            unsorted_tags,
            changed,
            earlier_waits,
            state,
            is_consumed,
            consumer_since,
            asked_at,
            is_given_up,
            is_wanted,
            was_deleted,
            is_listed,
            lacks_channel,
        })
    }

    pub fn want(&self) {
        self.is_wanted.set(true);
        self.was_deleted.set(false);
        self.changed.notify_one();
    }

    pub fn is_opening(&self) -> bool {
        matches!(*self.state.borrow(), QueueState::Opening)
    }

    /// Without a consumer here, another copy may delete the queue, so it is no longer open for publishing.
    pub fn lose_consumer(&self) {
        self.consumer_since.take();
        if matches!(*self.state.borrow(), QueueState::Open(_)) {
            self.state.take();
        }
    }

    pub fn unsorted(&self) -> usize {
        let (first, end) = self.unsorted_tags.get();
        (end - first) as usize
    }

    pub fn change<T>(&self, change: impl FnOnce(&mut KeyQueues<UnackedJob>) -> T) -> T {
        self.changed.notify_one();
        change(&mut self.keys.borrow_mut())
    }

    /// Makes the jobs due that were waiting when the operator asked for it.
    pub fn retry(&self, at: Time) {
        self.change(|keys| {
            keys.wake(|_, progress| {
                let is_chosen = progress.since <= Some(at) && progress.retried < Some(at);
                if is_chosen {
                    (progress.due, progress.retried) = (None, Some(at));
                }
                is_chosen
            })
        });
    }

    /// Keeps the attempts of a job that the broker has taken back, in case it comes here again.
    pub fn remember(&self, key: Arc<str>, KeyedJob { id, wait, .. }: KeyedJob<UnackedJob>) {
        self.earlier_waits.borrow_mut().extend(wait.map(|wait| (key, (id, wait))));
    }

    pub fn take_earlier_wait(&self, key: &str, id: &str) -> Option<Box<Wait>> {
        let earlier = self.earlier_waits.borrow_mut().remove(key);
        earlier.filter(|(earlier, _)| earlier == id).map(|(_, wait)| wait)
    }

    /// Drops the window, which the broker takes back.
    pub fn clear(&self) {
        self.unsorted_tags.take();
        let jobs = self.change(KeyQueues::clear);
        if !jobs.is_empty() {
            self.earlier_waits.take();
        }
        jobs.into_iter().for_each(|(key, job)| self.remember(key, job));
    }
}
