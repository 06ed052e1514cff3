//! One sender's messages between arrival and acknowledgement, which keeps their order.

use std::collections::VecDeque;
use std::rc::Rc;
use std::task::Poll;

use super::pending_write::PendingWrite;
use crate::core::store::Unstorable;
use crate::core::write_turn::WriteTurn;
use crate::protocol::limits::MAX_UNACKED;

/// One sender's acknowledgements, each waiting in order for its write. `T` is what the sender is told.
pub struct AckQueue<T> {
    waiting: VecDeque<(Option<T>, Option<Box<PendingWrite>>)>,
    ready: Vec<T>,
    /// That of the last ordered write.
    last_turn: Option<Rc<WriteTurn>>,
}

/// An acknowledgement that can be turned into a refusal.
pub trait IntoRejection {
    fn refuse(self, cause: Unstorable) -> Self;
}

/// An AMQP 0-9-1 delivery tag. Such a source keeps a dead letter instead of refusing.
impl IntoRejection for u64 {
    fn refuse(self, _: Unstorable) -> Self {
        self
    }
}

impl<T: IntoRejection> AckQueue<T> {
    pub fn new() -> Self {
        Self { waiting: VecDeque::new(), ready: Vec::new(), last_turn: None }
    }

    pub fn room(&self) -> usize {
        usize::from(MAX_UNACKED).saturating_sub(self.waiting.len())
    }

    pub fn is_empty(&self) -> bool {
        self.waiting.is_empty() && self.ready.is_empty()
    }

    /// Adds an acknowledgement, which is given out once its write and every one before it has ended.
    pub fn push(&mut self, reply: Option<T>, write: Option<PendingWrite>) {
        if let Some(turn) = write.as_ref().and_then(|write| write.turn.as_ref()) {
            turn.follow(self.last_turn.replace(Rc::clone(turn)));
        }
        self.waiting.push_back((reply, write.map(Box::new)));
    }

    /// Adds an acknowledgement that is given out without waiting for the store.
    pub fn push_early(&mut self, reply: Option<T>, write: Option<PendingWrite>) {
        self.ready.extend(reply);
        self.push(None, write);
    }

    /// Gives up on the messages whose sender will send them again, and keeps the rest.
    pub fn forget_unanswered(&mut self) {
        self.waiting.retain(|(reply, _)| reply.is_none());
    }

    /// Waits until the queue has moved, and gives the acknowledgements that are now due. Safe to cancel.
    pub async fn next(&mut self) -> Vec<T> {
        std::future::poll_fn(|context| {
            let before = self.waiting.len();
            while let Some((reply, write)) = self.waiting.front_mut() {
                let polled = write.as_mut().map_or(Poll::Ready(Ok(())), |write| write.poll_stored(context));
                let Poll::Ready(result) = polled else { break };
                let store_is_back = write.as_ref().is_some_and(|write| write.was_retried());
                self.ready.extend(reply.take().map(|reply| match result {
                    Ok(()) => reply,
                    Err(cause) => reply.refuse(cause),
                }));
                self.waiting.pop_front();
                // Only the first tries again during an outage. The rest follow it in one batch.
                if store_is_back {
                    let writes = self.waiting.iter_mut().filter_map(|(_, write)| write.as_mut());
                    writes.for_each(|write| write.retry_if_failed(context));
                }
            }
            if self.waiting.len() == before && self.ready.is_empty() {
                return Poll::Pending;
            }
            Poll::Ready(std::mem::take(&mut self.ready))
        })
        .await
    }
}
