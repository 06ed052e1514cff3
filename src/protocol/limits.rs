//! The limits that wire code keeps for a source: the size of a message, and the memory that messages
//! take until they are stored.

use std::cell::Cell;
use std::rc::Rc;
use std::sync::Arc;
use std::time::Duration;

use futures_util::future::OptionFuture;
use tokio::sync::{Mutex, MutexGuard, Notify, OwnedSemaphorePermit, Semaphore};

use crate::core::message::{Field, FieldValue};
use crate::core::store::Entry;

/// Up to this size a message is read first and counted afterwards, so that no slow client can
/// hold the room that such messages need. A larger one needs its room before it is read.
pub const SMALL: usize = 64 * 1024;
/// How long a large message may take to arrive.
pub const ARRIVAL_TIMEOUT: Duration = Duration::from_secs(60);

/// The most messages of one sender that wait for the store.
pub const MAX_UNACKED: u16 = 1000;
const SMALL_POOL: usize = 16 << 20;
const LARGE_POOL: usize = 20 << 20;
/// No further message is read while the jobs made from earlier ones take this much.
const MAX_FAN_OUT: usize = 16 << 20;
/// A list of up to so many jobs has room beyond what long ones can take.
const SHORT_LIST: usize = 50;
const MAX_WITH_SHORT_LISTS: usize = 3 * MAX_FAN_OUT;
/// What a message or a job takes beside its own bytes.
const OVERHEAD: usize = 2048;

/// All that wire code knows of a source: how large a message may be, and the memory for it.
pub struct Limits {
    pub budget: Budget,
    /// Whether the peer is a broker. That may take any time over a message while it makes
    /// progress: if it were cut off, it would only begin again with the same one.
    pub is_subscription: bool,
    /// `MaxSize`. A reload changes it for open connections too.
    max_size: Cell<usize>,
}

/// The memory that one source's messages may take until they are stored.
pub struct Budget {
    small: Arc<Semaphore>,
    large: Arc<Semaphore>,
    fan_out: Rc<FanOut>,
    long_list: Mutex<()>,
}

/// The bytes that jobs take beyond the messages that they were made from. They are known only
/// once the jobs exist, so they are counted afterwards, and hold up the next message.
#[derive(Default)]
struct FanOut {
    bytes: Cell<usize>,
    freed: Notify,
}

/// A share of a source's budget, which is given back when this is dropped.
pub struct MemoryPermit {
    permit: OwnedSemaphorePermit,
    fan_out: Rc<FanOut>,
    job_bytes: usize,
}

impl Limits {
    pub fn new(max_size: usize, is_subscription: bool) -> Self {
        Self { budget: Budget::new(), is_subscription, max_size: max_size.into() }
    }

    pub fn max_size(&self) -> usize {
        self.max_size.get()
    }

    pub fn set_max_size(&self, max_size: usize) {
        self.max_size.set(max_size);
    }

    /// The most bytes of one message on the wire that are kept: `MaxSize`, and room for its properties.
    pub fn max_encoded(&self) -> usize {
        self.max_size() + SMALL
    }
}

impl Budget {
    fn new() -> Self {
        let [small, large] = [SMALL_POOL, LARGE_POOL].map(|size| Arc::new(Semaphore::new(size)));
        Self { small, large, fan_out: Rc::default(), long_list: Mutex::default() }
    }

    pub async fn permit_for(&self, size: usize) -> MemoryPermit {
        let permit = self.permit_for_bytes(size).await;
        self.wait_for_fan_out().await;
        permit
    }

    /// For a caller that waits for `turn_for_jobs` itself, once it has the message.
    pub async fn permit_for_bytes(&self, size: usize) -> MemoryPermit {
        let pool = if size <= SMALL { &self.small } else { &self.large };
        let permits = size.saturating_add(OVERHEAD).min(LARGE_POOL) as u32;
        let permit = Arc::clone(pool).acquire_many_owned(permits).await.expect("the pools are never closed");
        MemoryPermit { permit, fan_out: Rc::clone(&self.fan_out), job_bytes: 0 }
    }

    /// Waits until the jobs of another message may be made.
    pub async fn wait_for_fan_out(&self) {
        self.fan_out.wait_until_below(MAX_FAN_OUT).await;
    }

    /// Waits until so many jobs may be made. A long list has a turn, which must last until they are counted.
    /// A short one does not wait for those.
    pub async fn turn_for_jobs(&self, count: usize) -> Option<MutexGuard<'_, ()>> {
        let turn = OptionFuture::from((count > SHORT_LIST).then(|| self.long_list.lock())).await;
        self.fan_out.wait_until_below(if turn.is_some() { MAX_FAN_OUT } else { MAX_WITH_SHORT_LISTS }).await;
        turn
    }
}

/// The bytes of the fields that came as headers, of which each job has its own copy.
pub fn fields_size(fields: &[(Field, FieldValue)]) -> usize {
    fields.iter().map(|(_, value)| if let FieldValue::Text(text) = value { text.len() } else { 0 }).sum()
}

impl FanOut {
    async fn wait_until_below(&self, limit: usize) {
        while self.bytes.get() >= limit {
            self.freed.notified().await;
        }
    }
}

impl MemoryPermit {
    pub fn shrink_to(&mut self, size: usize) {
        drop(self.permit.split(self.permit.num_permits().saturating_sub(size.saturating_add(OVERHEAD))));
    }

    /// Counts the jobs that were made from this room's message.
    pub fn count(&mut self, jobs: &[Entry]) {
        let made = || jobs.iter().filter(|job| !job.body.is_empty());
        let envelopes: usize = made().map(|job| job.message.payload.len()).sum();
        // Neighbours mostly share one body.
        let mut last = std::ptr::null();
        let distinct = made().filter(|job| std::mem::replace(&mut last, job.body.as_ptr()) != last);
        let bodies: usize = distinct.map(|job| job.body.len()).sum();
        let fields: usize = jobs.iter().skip(1).map(|job| fields_size(&job.message.fields)).sum();
        let bytes = jobs.len().saturating_sub(1) * OVERHEAD + envelopes + bodies + fields;
        self.job_bytes += bytes;
        self.fan_out.bytes.set(self.fan_out.bytes.get() + bytes);
    }
}

impl Drop for MemoryPermit {
    fn drop(&mut self) {
        if self.job_bytes > 0 {
            self.fan_out.bytes.set(self.fan_out.bytes.get() - self.job_bytes);
            self.fan_out.freed.notify_waiters();
        }
    }
}

#[cfg(test)]
mod tests {
    use futures_util::FutureExt;

    use super::*;

    #[test]
    fn a_small_message_with_many_jobs_holds_up_the_next_until_they_are_stored() {
        let budget = Budget::new();
        let mut room = budget.permit_for(10).now_or_never().unwrap();
        room.count(&vec![Entry::job(Default::default()); 10_000]);
        assert!(budget.permit_for(10).now_or_never().is_none());
        drop(room);
        assert!(budget.permit_for(10).now_or_never().is_some());
    }

    #[test]
    fn long_lists_are_made_into_jobs_one_at_a_time_and_hold_up_no_short_one() {
        let budget = Budget::new();
        let may_go = || [1, 10_000].map(|count| budget.turn_for_jobs(count).now_or_never().is_some());
        let turn = budget.turn_for_jobs(10_000).now_or_never().unwrap();
        assert_eq!(may_go(), [true, false]);
        let mut room = budget.permit_for_bytes(10).now_or_never().unwrap();
        room.count(&vec![Entry::job(Default::default()); 10_000]);
        drop(turn);
        assert_eq!(may_go(), [true, false]);
        room.count(&vec![Entry::job(Default::default()); 20_000]);
        assert_eq!(may_go(), [false, false]);
        drop(room);
        assert_eq!(may_go(), [true, true]);
    }
}
