//! Hands out the jobs of a large backlog straight from its own hold queue, with no publish.
//!
//! Each recall has a channel and a consumer. Acknowledgements are held back for its last prefetch, so that the
//! broker sends no more than was asked for. The channel is then retired like any other.

use std::cell::Cell;
use std::convert::Infallible;
use std::rc::Rc;
use std::time::Duration;

use futures_util::StreamExt;
use futures_util::stream;
use tokio::sync::{Notify, mpsc, oneshot};
use tokio::time::timeout;

use super::RunningSession;
use crate::core::hold::{HoldKey, RecallResult};
use crate::protocol::amqp091::{BareDelivery, Error};
use crate::store::rabbit::channel::{Acknowledger, ConsumerChannel};
use crate::store::rabbit::format;
use crate::store::rabbit::queues::Queue;
use crate::store::rabbit::receipt::ChannelState;

const CONCURRENT_RECALLS: usize = 2;
/// A queue that sends nothing for so long has lost its jobs to their timers, or to another instance.
const IDLE_TIMEOUT: Duration = Duration::from_millis(250);

/// A request for jobs from a backlog's own queue.
pub struct DirectRecall {
    pub queue: Queue,
    /// Without one, the first job is handed out to show whose the queue is.
    pub key: Option<HoldKey>,
    pub limit: usize,
    pub answer: oneshot::Sender<Result<RecallResult, Error>>,
}

impl RunningSession<'_> {
    pub(super) async fn serve_recalls(&self, begun: &mpsc::UnboundedSender<Acknowledger>) -> Infallible {
        let mut requests = self.store.direct_recalls.1.lock().await;
        let serve = async |DirectRecall { queue, key, limit, answer }| {
            let _ = answer.send(self.recall(queue, key, limit, begun).await);
        };
        stream::poll_fn(|context| requests.poll_recv(context))
            .for_each_concurrent(CONCURRENT_RECALLS, serve)
            .await;
        std::future::pending().await
    }

    async fn recall(
        &self,
        queue: Queue,
        key: Option<HoldKey>,
        limit: usize,
        begun: &mpsc::UnboundedSender<Acknowledger>,
    ) -> Result<RecallResult, Error> {
        if !self.store.channels.has_room() {
            return Err(Error::transient("Could not take held jobs", "the broker allows no further channel"));
        }
        let (store, found) = (self.store, queue.inspect(self.connection, &self.store.settings).await?);
        let count = found.map_or(0, |found| found.message_count() as usize);
        if count == 0 {
            return Ok(RecallResult { is_exhausted: true, ..RecallResult::default() });
        }
        let wanted = limit.min(count);
        // Beside the main queue's, these jobs take up to one more prefetch.
        let taken = self.recalled.borrow().iter().map(|other| other.in_use()).sum();
        let whole = store.prefetch.count();
        let prefetch = wanted.min((whole * 3 / 4).min(whole.saturating_sub(taken)).max(whole / 8)).max(1);
        let mut channel = ConsumerChannel::open(self.connection, store, queue).await?;
        let ack_state = Rc::clone(&channel.ack_state);
        ack_state.tracker.borrow_mut().resize(prefetch);
        let mut deliveries = channel.widen(prefetch, store, self.read_ahead).await?;
        let _ = begun.send(channel.acknowledger());
        self.recalled.borrow_mut().retain(|ack_state| Rc::strong_count(ack_state) > 1);
        self.recalled.borrow_mut().push(Rc::clone(&ack_state));

        let (result, is_full) = (Cell::new(RecallResult::default()), Notify::new());
        let lacks_room = Cell::new(false);
        let read = async {
            for read in 0.. {
                if (read + prefetch == wanted || lacks_room.get())
                    && ack_state.channel_state.get() == ChannelState::Consuming
                {
                    ack_state.assign(ChannelState::Filling);
                }
                let Some(Ok((delivery, _))) = deliveries.next().await else { break };
                let found = format::hold_key(&delivery.properties);
                let (is_wanted, mut sum) = (key.is_some() && found == key, result.get());
                match found.filter(|_| key.is_none()) {
                    Some(found) if queue.is_large_hold() => store.large.assign(found, queue),
                    Some(found) => store.large.note(found, queue),
                    None => {}
                }
                let properties = format::recalled(&delivery.properties, !is_wanted);
                let behind = if key.is_none() { count - 1 } else { 0 };
                // One that there is no room for goes back to the hold queue.
                let is_kept =
                    self.receive(BareDelivery { properties, ..*delivery }, &ack_state, Some(behind));
                *if is_wanted { &mut sum.moved } else { &mut sum.passed } += usize::from(is_kept);
                result.set(sum);
                lacks_room.set(lacks_room.get() || !is_kept);
                if ack_state.channel_state.get() == ChannelState::Filling && ack_state.is_full() {
                    is_full.notify_one();
                }
            }
            // The queue may have been deleted, which ends no session.
            ack_state.consumers.set(0);
        };
        let retire = async {
            while timeout(IDLE_TIMEOUT, is_full.notified()).await.is_err() && ack_state.has_received.take() {}
            channel.retire().await
        };
        // A stop drops this recall half way, and its acknowledger must end all the same.
        let _retired = RetireOnDrop(Rc::clone(&ack_state));
        tokio::join!(read, retire).1?;
        let RecallResult { moved, passed, .. } = result.get();
        if moved + passed == 0 {
            return Err(Error::transient(
                "Could not take held jobs from their queue",
                "none came, or none had room",
            ));
        }
        let is_exhausted = moved + passed >= count && moved < limit && !lacks_room.get();
        Ok(RecallResult { moved, passed, is_exhausted })
    }
}

/// Ends a channel's consuming.
struct RetireOnDrop(Rc<super::AckState>);

impl Drop for RetireOnDrop {
    fn drop(&mut self) {
        self.0.consumers.set(0);
        self.0.assign(ChannelState::Retired);
    }
}
