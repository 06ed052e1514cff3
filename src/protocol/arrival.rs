//! Bounds the memory and the time that half-received messages take, on every listener alike.
//!
//! A connection may have a few KiB of an unfinished message. For more it needs one of a fixed number of
//! places, and is not read until it has one. While none is free, a client that has fallen silent loses its own.

use std::io;
use std::pin::Pin;
use std::sync::{Arc, LazyLock, Mutex, MutexGuard, PoisonError};
use std::task::{Context, Poll, ready};
use std::time::Duration;

use tokio::io::{AsyncRead, AsyncWrite, ReadBuf};
use tokio::sync::{OwnedSemaphorePermit, Semaphore};
use tokio::time::{Sleep, sleep};
use tokio_util::sync::PollSemaphore;

use super::limits::ARRIVAL_TIMEOUT;
use crate::net::Stream;

/// So many bytes of a message need no place.
const WITHOUT_PLACE: usize = 4096;
/// Each stands for up to `SMALL` bytes, and the buffers around them. A larger message has a permit as well.
static PLACES: LazyLock<Arc<Semaphore>> = LazyLock::new(|| Arc::new(Semaphore::new(384)));
const CHECK_INTERVAL: Duration = Duration::from_secs(1);

/// The message that one connection is in the middle of. The connection's protocol says when that is whole.
#[derive(Clone, Default)]
pub struct Arrival(Arc<Mutex<Unfinished>>);

#[derive(Default)]
struct Unfinished {
    bytes: usize,
    place: Option<OwnedSemaphorePermit>,
    /// How long the rest has been waited for.
    waited: Duration,
    has_no_time_limit: bool,
    is_whole: bool,
}

/// A connection that is read only as far as its `Arrival` allows.
struct ArrivingStream {
    stream: Stream,
    arrival: Arrival,
    places: Arc<Semaphore>,
    /// Set while it waits for a place.
    queued: Option<PollSemaphore>,
    /// Set while it waits for the rest of a message.
    check: Option<Pin<Box<Sleep>>>,
    has_progressed: bool,
}

impl Arrival {
    pub fn watch(&self, stream: Stream) -> Stream {
        self.watch_among(stream, Arc::clone(&PLACES))
    }

    fn watch_among(&self, stream: Stream, places: Arc<Semaphore>) -> Stream {
        let arrival = self.clone();
        Box::new(ArrivingStream { stream, arrival, places, queued: None, check: None, has_progressed: false })
    }

    /// For a protocol that has time limits of its own, and reads on while it answers.
    pub fn lift_time_limit(&self) {
        self.lock().has_no_time_limit = true;
    }

    /// Says that a message is whole, so that its client is silent by right. It keeps its place until `finish`.
    pub fn set_whole(&self) {
        self.lock().is_whole = true;
    }

    /// Says that a message is whole and counted elsewhere, and that so many bytes after it have been read.
    pub fn finish(&self, left: usize) {
        let mut unfinished = self.lock();
        (unfinished.bytes, unfinished.waited, unfinished.is_whole) = (left, Duration::ZERO, false);
        unfinished.place.take_if(|_| left < WITHOUT_PLACE);
    }

    /// Says that so many bytes were no part of a message.
    pub fn forget(&self, bytes: usize) {
        let mut unfinished = self.lock();
        unfinished.bytes = unfinished.bytes.saturating_sub(bytes);
    }

    fn lock(&self) -> MutexGuard<'_, Unfinished> {
        self.0.lock().unwrap_or_else(PoisonError::into_inner)
    }
}

impl ArrivingStream {
    fn poll_within_room(
        &mut self,
        context: &mut Context<'_>,
        buffer: &mut ReadBuf<'_>,
    ) -> Poll<io::Result<()>> {
        let mut unfinished = self.arrival.lock();
        let room = WITHOUT_PLACE.saturating_sub(unfinished.bytes);
        if unfinished.place.is_none() && room == 0 {
            let queued = self.queued.get_or_insert_with(|| PollSemaphore::new(Arc::clone(&self.places)));
            unfinished.place = ready!(queued.poll_acquire(context));
            self.has_progressed = true;
        } else if unfinished.place.is_none() && room < buffer.remaining() {
            unfinished.place = Arc::clone(&self.places).try_acquire_owned().ok();
        }
        self.queued = None;
        let (before, stream) = (buffer.filled().len(), Pin::new(&mut self.stream));
        let read = if unfinished.place.is_some() || buffer.remaining() <= room {
            stream.poll_read(context, buffer)
        } else {
            let mut part = ReadBuf::new(buffer.initialize_unfilled_to(room));
            let (read, count) = (stream.poll_read(context, &mut part), part.filled().len());
            buffer.advance(count);
            read
        };
        unfinished.bytes += buffer.filled().len() - before;
        let needs_place = unfinished.bytes >= WITHOUT_PLACE;
        unfinished.place.take_if(|_| !needs_place);
        self.has_progressed |= read.is_ready();
        read
    }

    /// Ends once the rest of a message is no longer waited for.
    fn poll_overdue(&mut self, context: &mut Context<'_>) -> Poll<String> {
        let mut unfinished = self.arrival.lock();
        while unfinished.place.is_some() || (unfinished.bytes > 0 && !unfinished.has_no_time_limit) {
            ready!(self.check.get_or_insert_with(|| Box::pin(sleep(CHECK_INTERVAL))).as_mut().poll(context));
            (self.check, unfinished.waited) = (None, unfinished.waited + CHECK_INTERVAL);
            let is_silent = !std::mem::take(&mut self.has_progressed) && !unfinished.is_whole;
            if is_silent && unfinished.place.is_some() && self.places.available_permits() == 0 {
                return Poll::Ready(
                    "it stopped in the middle of a message, and others need the memory".into(),
                );
            } else if unfinished.waited >= ARRIVAL_TIMEOUT && !unfinished.has_no_time_limit {
                return Poll::Ready(format!("a message took more than {ARRIVAL_TIMEOUT:?} to arrive"));
            }
        }
        self.check = None;
        Poll::Pending
    }
}

impl AsyncRead for ArrivingStream {
    fn poll_read(
        mut self: Pin<&mut Self>,
        context: &mut Context<'_>,
        buffer: &mut ReadBuf<'_>,
    ) -> Poll<io::Result<()>> {
        match self.poll_within_room(context, buffer) {
            Poll::Pending => self.poll_overdue(context).map(|cause| {
                crate::warnings::Skip::HalfMessage.record(1, format_args!("A client was cut off: {cause}"));
                Err(io::Error::other(cause))
            }),
            read => read,
        }
    }
}

impl AsyncWrite for ArrivingStream {
    fn poll_write(
        mut self: Pin<&mut Self>,
        context: &mut Context<'_>,
        bytes: &[u8],
    ) -> Poll<io::Result<usize>> {
        Pin::new(&mut self.stream).poll_write(context, bytes)
    }

    fn poll_flush(mut self: Pin<&mut Self>, context: &mut Context<'_>) -> Poll<io::Result<()>> {
        Pin::new(&mut self.stream).poll_flush(context)
    }

    fn poll_shutdown(mut self: Pin<&mut Self>, context: &mut Context<'_>) -> Poll<io::Result<()>> {
        Pin::new(&mut self.stream).poll_shutdown(context)
    }
}

#[cfg(test)]
mod tests {
    use futures_util::FutureExt;
    use tokio::io::{AsyncReadExt, AsyncWriteExt, DuplexStream, duplex};

    use super::*;

    async fn client(places: &Arc<Semaphore>, sent: usize) -> (DuplexStream, Arrival, Stream) {
        let ((mut client, ours), arrival) = (duplex(1 << 16), Arrival::default());
        client.write_all(&vec![0; sent]).await.unwrap();
        let stream = arrival.watch_among(Box::new(ours), Arc::clone(places));
        (client, arrival, stream)
    }

    #[tokio::test]
    async fn a_silent_client_gives_up_its_place_and_a_small_message_needs_none() {
        let (places, mut buffer) = (Arc::new(Semaphore::new(1)), vec![0; 1 << 16]);
        let (_open, _, mut silent) = client(&places, 60_000).await;
        assert_eq!(silent.read(&mut buffer).await.unwrap(), 60_000);
        let (_open, arrival, mut next) = client(&places, 3000 + 60_000).await;
        assert_eq!(next.read(&mut buffer).await.unwrap(), WITHOUT_PLACE);
        arrival.finish(WITHOUT_PLACE - 3000);
        assert_eq!(next.read(&mut buffer).await.unwrap(), 3000);
        assert!(next.read(&mut buffer).now_or_never().is_none());

        let error = silent.read(&mut buffer).await.unwrap_err();
        assert!(error.to_string().contains("others need the memory"), "{error}");
        drop(silent);
        assert_eq!(next.read(&mut buffer).await.unwrap(), 60_000 - WITHOUT_PLACE);
        arrival.finish(0);
        assert_eq!(places.available_permits(), 1);
    }

    #[tokio::test]
    async fn half_a_message_has_a_time_limit_and_a_connection_between_messages_has_none() {
        let (_open, arrival, mut stream) = client(&PLACES, 10).await;
        stream.read_exact(&mut [0; 10]).await.unwrap();
        arrival.lock().waited = ARRIVAL_TIMEOUT - CHECK_INTERVAL;
        assert!(stream.read_u8().await.unwrap_err().to_string().contains("to arrive"));
        arrival.finish(0);
        arrival.lock().waited = ARRIVAL_TIMEOUT;
        assert!(tokio::time::timeout(CHECK_INTERVAL * 3 / 2, stream.read_u8()).await.is_err());
    }
}
