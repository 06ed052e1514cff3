//! One sender's messages between arrival and acknowledgement, which keeps their order.

use std::collections::VecDeque;
use std::task::Poll;

use futures_util::FutureExt;
use futures_util::future::LocalBoxFuture;

use super::gate::Ticket;

/// The most messages of one sender that wait for the store.
pub const WINDOW: u16 = 1000;

/// `T` is what the sender is to be told.
pub struct Line<T> {
    waiting: VecDeque<(Option<T>, Option<LocalBoxFuture<'static, ()>>)>,
    ready: Vec<T>,
}

impl<T> Line<T> {
    pub fn new() -> Self {
        Self { waiting: VecDeque::new(), ready: Vec::new() }
    }

    pub fn room(&self) -> usize {
        usize::from(WINDOW).saturating_sub(self.waiting.len())
    }

    pub fn is_empty(&self) -> bool {
        self.waiting.is_empty() && self.ready.is_empty()
    }

    /// The reply is given out once its ticket, and every one before it, is stored.
    pub fn push(&mut self, reply: Option<T>, ticket: Option<Ticket>) {
        self.waiting.push_back((reply, ticket.map(|ticket| ticket.stored().boxed_local())));
    }

    /// The reply is given out without waiting for the store.
    pub fn push_early(&mut self, reply: Option<T>, ticket: Option<Ticket>) {
        self.ready.extend(reply);
        self.push(None, ticket);
    }

    /// Gives up on the messages whose sender will send them again, and keeps the rest.
    pub fn forget_unanswered(&mut self) {
        self.waiting.retain(|(reply, _)| reply.is_none());
    }

    /// Waits until the line has moved, and gives the replies that are now due. Safe to cancel.
    pub async fn next(&mut self) -> Vec<T> {
        std::future::poll_fn(|context| {
            let before = self.waiting.len();
            while let Some((reply, stored)) = self.waiting.front_mut() {
                if stored.as_mut().is_some_and(|stored| stored.poll_unpin(context).is_pending()) {
                    break;
                }
                self.ready.extend(reply.take());
                self.waiting.pop_front();
            }
            if self.waiting.len() == before && self.ready.is_empty() {
                return Poll::Pending;
            }
            Poll::Ready(std::mem::take(&mut self.ready))
        })
        .await
    }
}
