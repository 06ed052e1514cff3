//! A TCP connection that can still be asked, once hyper has given it up, how it ended.
//!
//! A server resets a connection if data comes that it has not read and never will. One that
//! has read a whole request closes without a reset. That tells a request that was never seen.

use std::io;
use std::pin::Pin;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::sync::{Arc, Mutex, PoisonError};
use std::task::{Context, Poll, ready};
use std::time::Duration;

use tokio::io::{AsyncRead, AsyncWrite, ReadBuf};
use tokio::net::TcpStream;
use tokio::time::Instant;

use crate::net::{Connected, Stream};

/// Beside the round trips, for a busy machine at either end.
const RESET_SLACK: Duration = Duration::from_millis(100);
const RESET_POLL: Duration = Duration::from_millis(2);

/// The stream that hyper uses.
pub struct Socket {
    stream: Option<TcpStream>,
    monitor: Arc<CloseMonitor>,
}

/// What a connection's owner learns of its end.
pub struct CloseMonitor {
    /// How long the TCP handshake took.
    round_trip: Duration,
    was_reset: AtomicBool,
    /// Whether a request is waiting for its response.
    is_watched: AtomicBool,
    /// The stream, if hyper dropped it during a request.
    left: Mutex<Option<TcpStream>>,
}

impl Socket {
    pub fn wrap(Connected { stream, round_trip, .. }: Connected) -> (Stream, Arc<CloseMonitor>) {
        let monitor = Arc::new(CloseMonitor {
            round_trip,
            was_reset: false.into(),
            is_watched: false.into(),
            left: None.into(),
        });
        (Box::new(Self { stream: Some(stream), monitor: Arc::clone(&monitor) }), monitor)
    }

    fn with<T>(
        &mut self,
        operation: impl FnOnce(Pin<&mut TcpStream>) -> Poll<io::Result<T>>,
    ) -> Poll<io::Result<T>> {
        let result = ready!(operation(Pin::new(self.stream.as_mut().expect("only dropping takes it"))));
        if result.as_ref().is_err_and(is_reset) {
            self.monitor.was_reset.store(true, Relaxed);
        }
        Poll::Ready(result)
    }
}

fn is_reset(error: &io::Error) -> bool {
    use io::ErrorKind::{BrokenPipe, ConnectionReset, NotConnected};
    matches!(error.kind(), BrokenPipe | ConnectionReset | NotConnected)
}

impl CloseMonitor {
    pub fn watch(&self, is_on: bool) {
        self.is_watched.store(is_on, Relaxed);
    }

    pub fn is_watched(&self) -> bool {
        self.is_watched.load(Relaxed)
    }

    /// Whether the server had closed the connection, or was closing it, as a request that has just
    /// failed was sent. The reset must have come too soon for the server to have worked on it.
    pub async fn was_closing(&self, sent: Instant) -> bool {
        let deadline = sent + 2 * self.round_trip + RESET_SLACK;
        while Instant::now() < deadline {
            let is_reset = |stream: &TcpStream| {
                stream.take_error().is_ok_and(|error| error.is_some_and(|error| is_reset(&error)))
            };
            if self.was_reset.load(Relaxed)
                || self.left.lock().unwrap_or_else(PoisonError::into_inner).as_ref().is_some_and(is_reset)
            {
                return true;
            }
            tokio::time::sleep(RESET_POLL).await;
        }
        false
    }
}

impl Drop for Socket {
    fn drop(&mut self) {
        if self.monitor.is_watched() {
            *self.monitor.left.lock().unwrap_or_else(PoisonError::into_inner) = self.stream.take();
        }
    }
}

impl AsyncRead for Socket {
    fn poll_read(
        mut self: Pin<&mut Self>,
        cx: &mut Context<'_>,
        buf: &mut ReadBuf<'_>,
    ) -> Poll<io::Result<()>> {
        self.with(|stream| stream.poll_read(cx, buf))
    }
}

impl AsyncWrite for Socket {
    fn poll_write(mut self: Pin<&mut Self>, cx: &mut Context<'_>, buf: &[u8]) -> Poll<io::Result<usize>> {
        self.with(|stream| stream.poll_write(cx, buf))
    }

    fn poll_write_vectored(
        mut self: Pin<&mut Self>,
        cx: &mut Context<'_>,
        bufs: &[io::IoSlice<'_>],
    ) -> Poll<io::Result<usize>> {
        self.with(|stream| stream.poll_write_vectored(cx, bufs))
    }

    fn is_write_vectored(&self) -> bool {
        true
    }

    fn poll_flush(mut self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<io::Result<()>> {
        self.with(|stream| stream.poll_flush(cx))
    }

    fn poll_shutdown(mut self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<io::Result<()>> {
        self.with(|stream| stream.poll_shutdown(cx))
    }
}
