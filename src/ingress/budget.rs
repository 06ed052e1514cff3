//! Bounds the memory that one source's messages take until they are stored.

use std::sync::Arc;
use std::time::Duration;

use tokio::sync::{OwnedSemaphorePermit, Semaphore};

/// Up to this size a message is read first and counted afterwards, so that no slow client can
/// hold the room that such messages need. A larger one needs its room before it is read.
pub const SMALL: usize = 64 * 1024;
/// How long a large message may take to arrive.
pub const ARRIVAL_TIME: Duration = Duration::from_secs(60);

const SMALL_POOL: usize = 16 << 20;
const LARGE_POOL: usize = 64 << 20;
/// What a message takes beside its own bytes.
const OVERHEAD: usize = 2048;

pub struct Budget {
    small: Arc<Semaphore>,
    large: Arc<Semaphore>,
}

/// Given back when dropped.
pub struct Room(OwnedSemaphorePermit);

impl Budget {
    pub fn new() -> Self {
        Self { small: Arc::new(Semaphore::new(SMALL_POOL)), large: Arc::new(Semaphore::new(LARGE_POOL)) }
    }

    pub async fn room_for(&self, size: usize) -> Room {
        let pool = if size <= SMALL { &self.small } else { &self.large };
        let permits = size.saturating_add(OVERHEAD).min(LARGE_POOL) as u32;
        Room(Arc::clone(pool).acquire_many_owned(permits).await.expect("the pools are never closed"))
    }
}

impl Room {
    pub fn shrink_to(&mut self, size: usize) {
        drop(self.0.split(self.0.num_permits().saturating_sub(size.saturating_add(OVERHEAD))));
    }
}
