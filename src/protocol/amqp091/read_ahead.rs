//! Bounds what lapin buffers. It reads all that the broker sends, and a prefetch count says
//! nothing of size, so the socket is left unread until the consumers have caught up.

use std::pin::Pin;
use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering::SeqCst};
use std::task::{Context, Poll};
use std::time::Duration;

use futures_util::task::AtomicWaker;
use futures_util::{Stream, StreamExt};
use lapin::Consumer;
use lapin::message::Delivery;

use super::bypass::Inboxes;

const MAX_BYTES: usize = 4 << 20;
/// RabbitMQ closes a connection that it has not been able to write to for 30 seconds.
const MAX_UNREAD_SECONDS: u32 = 10;

/// What one connection has read since a consumer last found nothing to take.
#[derive(Default)]
pub struct ReadAhead {
    bytes: AtomicUsize,
    consumers: AtomicUsize,
    reader: AtomicWaker,
    consumer: AtomicWaker,
    pub inboxes: Arc<Inboxes>,
}

/// A consumer whose connection reads only as fast as it is polled.
///
/// The broker's answers queue behind its deliveries, so it must be polled while one is awaited.
pub struct Deliveries {
    consumer: Consumer,
    read_ahead: Arc<ReadAhead>,
}

impl ReadAhead {
    pub fn pace(self: &Arc<Self>, consumer: Consumer) -> Deliveries {
        self.consumers.fetch_add(1, SeqCst);
        Deliveries { consumer, read_ahead: Arc::clone(self) }
    }

    /// Ends once the socket has been left unread for as long as is safe.
    pub async fn until_long_unread(&self) {
        let (mut last, mut seconds) = (0, 0);
        while seconds < MAX_UNREAD_SECONDS {
            tokio::time::sleep(Duration::from_secs(1)).await;
            let bytes = self.bytes.load(SeqCst);
            seconds = if bytes >= MAX_BYTES && bytes == last { seconds + 1 } else { 0 };
            last = bytes;
        }
    }

    /// Ready while the socket may be read.
    pub(super) fn poll_room(&self, context: &Context<'_>) -> Poll<()> {
        let has_room = || self.bytes.load(SeqCst) < MAX_BYTES || self.consumers.load(SeqCst) == 0;
        if has_room() {
            return Poll::Ready(());
        }
        self.reader.register(context.waker());
        // It may be waiting for the rest of one large message.
        self.consumer.wake();
        if has_room() { Poll::Ready(()) } else { Poll::Pending }
    }

    pub(super) fn add(&self, bytes: usize) {
        self.bytes.fetch_add(bytes, SeqCst);
    }

    fn reset(&self) {
        self.bytes.store(0, SeqCst);
        self.reader.wake();
    }
}

impl Stream for Deliveries {
    type Item = lapin::Result<Delivery>;

    fn poll_next(mut self: Pin<&mut Self>, context: &mut Context<'_>) -> Poll<Option<Self::Item>> {
        let next = self.consumer.poll_next_unpin(context);
        if next.is_pending() {
            self.read_ahead.consumer.register(context.waker());
            self.read_ahead.reset();
        }
        next
    }
}

impl Drop for Deliveries {
    fn drop(&mut self) {
        self.read_ahead.consumers.fetch_sub(1, SeqCst);
        self.read_ahead.reset();
    }
}
