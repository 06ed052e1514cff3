//! The stream between hyper's HTTP/1.1 client and the connection. It does what hyper has no setting for:
//! it gives header names their own letter case, lets a response be read after a write has failed, and
//! keeps a copy of the response's head.

use std::cell::{Cell, RefCell};
use std::io::{self, IoSlice};
use std::pin::Pin;
use std::rc::Rc;
use std::task::{Context, Poll, ready};

use tokio::io::{AsyncRead, AsyncWrite, ReadBuf};

use crate::core::job::Spelling;
use crate::net::Stream;

/// The largest head of a response that is read.
pub const MAX_HEAD: usize = 256 * 1024;
const USUAL_HEAD: usize = 2048;

/// What a connection's owner shares with its stream, about the request under way.
#[derive(Default)]
pub struct Http1State {
    /// For the head that is about to be written.
    spellings: RefCell<Vec<Spelling>>,
    is_waiting: Cell<bool>,
    received: RefCell<Vec<u8>>,
    is_blocked: Cell<bool>,
    has_failed: Cell<bool>,
}

/// The stream that hyper's HTTP/1.1 client is given.
pub struct Http1Stream {
    pub inner: Stream,
    state: Rc<Http1State>,
    /// What is still to be written of a head whose names were changed.
    head: Vec<u8>,
}

impl Http1State {
    pub fn begin(&self, spellings: Vec<Spelling>) {
        self.spellings.replace(spellings);
        self.is_waiting.set(true);
    }

    /// Ends the wait for a response's head, and shows `read` all that came meanwhile.
    pub fn end<T>(&self, read: impl FnOnce(&[u8]) -> T) -> T {
        self.is_waiting.set(false);
        let mut received = self.received.borrow_mut();
        let result = read(&received);
        received.clear();
        received.shrink_to(USUAL_HEAD);
        result
    }

    /// Whether a part of the request has not gone out, so that no other can follow it.
    pub fn is_unsent(&self) -> bool {
        self.is_blocked.get() || self.has_failed.get()
    }
}

impl Http1Stream {
    pub fn new(inner: Stream, state: Rc<Http1State>) -> Self {
        Self { inner, state, head: Vec::new() }
    }

    /// A server may answer and close without reading the body. hyper would give up at the failed write,
    /// so that counts as done, and reading shows what has happened.
    fn note_write<T>(&self, written: Poll<io::Result<T>>, whole: T) -> Poll<io::Result<T>> {
        self.state.is_blocked.set(written.is_pending());
        Poll::Ready(Ok(ready!(written).inspect_err(|_| self.state.has_failed.set(true)).unwrap_or(whole)))
    }
}

/// A copy of the head at the start of these bytes, with its names spelled as given. Its length stays the same.
fn respelled(bytes: &[u8], spellings: &[Spelling]) -> Vec<u8> {
    let mut head = Vec::with_capacity(bytes.len().min(USUAL_HEAD));
    for line in bytes.split_inclusive(|&byte| byte == b'\n').take_while(|line| *line != b"\r\n") {
        let is_its_name = |name: &&Spelling| {
            line.get(name.len()) == Some(&b':') && line[..name.len()].eq_ignore_ascii_case(name.as_bytes())
        };
        let name = spellings.iter().rfind(is_its_name).map_or("", |name| name);
        head.extend_from_slice(name.as_bytes());
        head.extend_from_slice(&line[name.len()..]);
    }
    head
}

impl AsyncRead for Http1Stream {
    fn poll_read(
        mut self: Pin<&mut Self>,
        cx: &mut Context<'_>,
        buf: &mut ReadBuf<'_>,
    ) -> Poll<io::Result<()>> {
        let before = buf.filled().len();
        ready!(Pin::new(&mut self.inner).poll_read(cx, buf))?;
        let mut received = self.state.received.borrow_mut();
        if self.state.is_waiting.get() && received.len() < MAX_HEAD {
            received.extend_from_slice(&buf.filled()[before..]);
        }
        Poll::Ready(Ok(()))
    }
}

impl AsyncWrite for Http1Stream {
    fn poll_write(self: Pin<&mut Self>, cx: &mut Context<'_>, buf: &[u8]) -> Poll<io::Result<usize>> {
        self.poll_write_vectored(cx, &[IoSlice::new(buf)])
    }

    fn poll_write_vectored(
        mut self: Pin<&mut Self>,
        cx: &mut Context<'_>,
        bufs: &[IoSlice<'_>],
    ) -> Poll<io::Result<usize>> {
        let Self { inner, state, head } = &mut *self;
        // hyper has the whole head of a request at the start of its first buffer.
        let (first, spellings) = (bufs.first().map_or(&[][..], |first| first), state.spellings.take());
        if !spellings.is_empty() {
            *head = respelled(first, &spellings);
        }
        let written = if head.is_empty() {
            Pin::new(inner).poll_write_vectored(cx, bufs)
        } else {
            let second = bufs.get(1).map_or(&[][..], |second| second);
            let parts = [head, first.get(head.len()..).unwrap_or_default(), second].map(IoSlice::new);
            Pin::new(inner).poll_write_vectored(cx, &parts)
        };
        let count = ready!(self.note_write(written, bufs.iter().map(|buf| buf.len()).sum()))?;
        let done = count.min(self.head.len());
        self.head.drain(..done);
        Poll::Ready(Ok(count))
    }

    fn is_write_vectored(&self) -> bool {
        true
    }

    fn poll_flush(mut self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<io::Result<()>> {
        let flushed = Pin::new(&mut self.inner).poll_flush(cx);
        self.note_write(flushed, ())
    }

    fn poll_shutdown(mut self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<io::Result<()>> {
        Pin::new(&mut self.inner).poll_shutdown(cx)
    }
}
