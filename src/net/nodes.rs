//! What is known of the nodes of a broker's cluster, shared by all connections to them.
//!
//! A node that is frozen, or cut off from the others, keeps its connections open. So whoever finds that out gives
//! the node up here, which ends each connection to it and lets no new one begin.

use std::io;
use std::pin::Pin;
use std::sync::{Mutex, MutexGuard, OnceLock, PoisonError};
use std::task::{Context, Poll, ready};
use std::time::{Duration, Instant};

use tokio::io::{AsyncRead, AsyncWrite, ReadBuf};
use tokio_util::sync::{CancellationToken, WaitForCancellationFutureOwned};

use super::Stream;
use crate::core::url::Host;

/// For so long after a node is given up, its queues may still be electing new leaders.
const ELECTION_TIME: Duration = Duration::from_secs(20);
/// RabbitMQ waits 30 s for a leader that is gone, although it has a new one. Asking again is quicker.
const ELECTION_PATIENCE: Duration = Duration::from_secs(2);
const ELECTION_POLL: Duration = Duration::from_millis(250);
/// How long a node that is back gets to tell the others which of its consumers have gone.
const RETURN_TIME: Duration = Duration::from_secs(30);

pub const LEADER_LOST: &str = "the queue's leader was on the node that is lost, or waits for that";
const NO_LEADER: &str = "the queue's leader does not answer. The cluster may have lost its majority";

/// How long a question may take. The service has no such limit, since it waits for its broker.
static PATIENCE: OnceLock<Duration> = OnceLock::new();

/// Only nodes that a config lists beside others, which bounds them.
static NODES: Mutex<Vec<ClusterNode>> = Mutex::new(Vec::new());

struct ClusterNode {
    address: (Host, u16),
    /// When it was last given up or taken back.
    changed: Option<Instant>,
    /// Cancelled while the node is given up.
    given_up: CancellationToken,
    /// How many `NodeVerdict`s stand against it.
    verdicts: usize,
}

/// Keeps a node given up until it is dropped. During a reload, two stores judge each node.
pub struct NodeVerdict(Host, u16);

/// A connection that fails once its node is given up.
struct NodeStream {
    inner: Stream,
    given_up: Pin<Box<WaitForCancellationFutureOwned>>,
}

fn nodes() -> MutexGuard<'static, Vec<ClusterNode>> {
    NODES.lock().unwrap_or_else(PoisonError::into_inner)
}

impl ClusterNode {
    fn is(&self, host: &Host, port: u16) -> bool {
        self.address.0 == *host && self.address.1 == port
    }

    fn has_changed_within(&self, time: Duration) -> bool {
        self.changed.is_some_and(|at| at.elapsed() < time)
    }
}

/// Makes it possible to give up the connections to this node that begin from now on.
pub fn register(host: &Host, port: u16) {
    let mut nodes = nodes();
    if !nodes.iter().any(|node| node.is(host, port)) {
        let address = (host.clone(), port);
        nodes.push(ClusterNode { address, changed: None, given_up: CancellationToken::new(), verdicts: 0 });
    }
}

pub fn give_up(host: &Host, port: u16) -> NodeVerdict {
    if let Some(node) = nodes().iter_mut().find(|node| node.is(host, port)) {
        node.verdicts += 1;
        if node.verdicts == 1 {
            node.changed = Some(Instant::now());
            node.given_up.cancel();
        }
    }
    NodeVerdict(host.clone(), port)
}

impl Drop for NodeVerdict {
    fn drop(&mut self) {
        if let Some(node) = nodes().iter_mut().find(|node| node.is(&self.0, self.1)) {
            node.verdicts -= 1;
            if node.verdicts == 0 {
                (node.changed, node.given_up) = (Some(Instant::now()), CancellationToken::new());
            }
        }
    }
}

/// Whether a node is given up, or has only just come back.
pub fn is_any_lost() -> bool {
    nodes().iter().any(|node| node.given_up.is_cancelled() || node.has_changed_within(RETURN_TIME))
}

/// Whether a question that has had no answer for this long may have gone to a leader that is lost.
pub fn may_have_lost_leader(waited: Duration) -> bool {
    let is_recent =
        |node: &ClusterNode| node.given_up.is_cancelled() && node.has_changed_within(ELECTION_TIME);
    waited >= ELECTION_PATIENCE && nodes().iter().any(is_recent)
}

/// Limits how long this process waits for a queue's leader.
pub fn set_patience(patience: Duration) {
    let _ = PATIENCE.set(patience);
}

/// Waits for an answer that may need a queue's leader.
pub async fn unless_leader_is_lost<T>(question: impl Future<Output = T>) -> io::Result<T> {
    let (began, mut question) = (Instant::now(), std::pin::pin!(question));
    while !may_have_lost_leader(began.elapsed()) {
        if PATIENCE.get().is_some_and(|&patience| patience <= began.elapsed()) {
            return Err(io::Error::other(NO_LEADER));
        }
        if let Ok(answer) = tokio::time::timeout(ELECTION_POLL, &mut question).await {
            return Ok(answer);
        }
    }
    Err(io::Error::other(LEADER_LOST))
}

pub async fn connect(host: &Host, port: u16) -> io::Result<Stream> {
    let given_up = nodes().iter().find(|node| node.is(host, port)).map(|node| node.given_up.clone());
    let Some(given_up) = given_up else { return super::connect(host, port).await };
    let inner = given_up.run_until_cancelled(super::connect(host, port)).await.ok_or_else(error)??;
    Ok(Box::new(NodeStream { inner, given_up: Box::pin(given_up.cancelled_owned()) }))
}

fn error() -> io::Error {
    io::Error::other("the node does not work, and another does")
}

impl AsyncRead for NodeStream {
    fn poll_read(
        mut self: Pin<&mut Self>,
        cx: &mut Context<'_>,
        buf: &mut ReadBuf<'_>,
    ) -> Poll<io::Result<()>> {
        let read = Pin::new(&mut self.inner).poll_read(cx, buf);
        if read.is_ready() {
            return read;
        }
        ready!(self.given_up.as_mut().poll(cx));
        Poll::Ready(Err(error()))
    }
}

impl AsyncWrite for NodeStream {
    fn poll_write(mut self: Pin<&mut Self>, cx: &mut Context<'_>, buf: &[u8]) -> Poll<io::Result<usize>> {
        Pin::new(&mut self.inner).poll_write(cx, buf)
    }

    fn poll_flush(mut self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<io::Result<()>> {
        Pin::new(&mut self.inner).poll_flush(cx)
    }

    fn poll_shutdown(mut self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<io::Result<()>> {
        Pin::new(&mut self.inner).poll_shutdown(cx)
    }
}
