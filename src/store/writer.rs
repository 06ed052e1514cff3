//! The channels to the store in use, which a reload may change: for the sources' writes, for recalls,
//! and for questions about ordering keys.

use std::cell::RefCell;
use std::rc::{Rc, Weak};
use std::time::Duration;

use tokio::sync::{mpsc, oneshot};
use tokio::time::{Instant, timeout_at};

use super::Health;
use crate::clock;
use crate::core::hold::{Recall, RecallResult};
use crate::core::order::{KeyListing, KeyQuery, Wake};
use crate::core::quiet::QuietFlows;
use crate::core::store::{Admit, AdmitFuture, Entry, Unavailable, WriteError};
use crate::core::write_turn::{TurnProgress, WriteTurn};

/// The most requests that wait. The sources' budgets bound the entries, so this bounds only the requests
/// whose callers have dropped them.
const MAX_WAITING: usize = 1 << 16;
const MAX_BATCH: usize = 1024;
/// A write of so many entries takes long enough to be worth passing.
const LARGE_WRITE: usize = 500;
/// How often the parked writes are looked at.
const PARKED_POLL: Duration = Duration::from_millis(20);

/// The sending end of the channel to the store in use.
#[derive(Default)]
pub struct StoreWriter {
    current: RefCell<Option<CurrentStore>>,
    flows: RefCell<QuietFlows>,
}

struct CurrentStore {
    writes: mpsc::Sender<WriteRequest>,
    /// For quiet publishers, while `writes` has a large write ahead of them.
    express: mpsc::Sender<WriteRequest>,
    last_large: Weak<Vec<Entry>>,
    recalls: mpsc::UnboundedSender<RecallRequest>,
    keys: mpsc::UnboundedSender<KeyRequest>,
    health: Rc<Health>,
}

/// A store's ends of the channels.
pub struct StoreQueues {
    pub(super) writes: WriteQueue,
    /// Small writes that need not wait for those: none of their jobs has an ordering key or a duplicate key.
    pub(super) express: WriteQueue,
    pub(super) recalls: RecallQueue,
    /// Each listing has a caller that waits, and each wake follows a change by the operator.
    pub(super) keys: mpsc::UnboundedReceiver<KeyRequest>,
}

/// What a store is asked about its ordering keys.
pub enum KeyRequest {
    Wake(Wake),
    List(KeyQuery, oneshot::Sender<KeyListing>),
}

/// A recall, and where its result goes.
pub type RecallRequest = (Recall, oneshot::Sender<RecallResult>);
/// A store's end of the channel for recalls. Each backlog asks for one at a time, which bounds it.
pub type RecallQueue = mpsc::UnboundedReceiver<RecallRequest>;

/// A store's end of the channel, from which it takes writes in batches.
pub struct WriteQueue {
    requests: mpsc::Receiver<WriteRequest>,
    /// The ordered writes of the last batch, each with its results and the caller that they are for.
    ordered: Vec<(Rc<WriteTurn>, oneshot::Receiver<WriteResults>, WriteResponder)>,
    /// The ordered writes that the store is not ready for, oldest first. Others pass them.
    parked: Vec<WriteRequest>,
    next_look: Instant,
}

type WriteRequest = (Weak<Vec<Entry>>, Option<Rc<WriteTurn>>, WriteResponder);
/// The result for each entry of a write.
pub(super) type WriteResults = Vec<Result<(), WriteError>>;
/// Where a store sends the result for each entry of a write.
pub(super) type WriteResponder = oneshot::Sender<WriteResults>;

impl StoreWriter {
    /// Sends all further writes to a new store. The old one is left to finish.
    pub fn open(&self, health: Rc<Health>) -> StoreQueues {
        let [(writes, requests), (express, express_requests)] = [(); 2].map(|()| mpsc::channel(MAX_WAITING));
        let ((recalls, recall_queue), (keys, key_queue)) =
            (mpsc::unbounded_channel(), mpsc::unbounded_channel());
        self.current.replace(Some(CurrentStore {
            writes,
            express,
            last_large: Weak::new(),
            recalls,
            keys,
            health,
        }));
        StoreQueues {
            writes: WriteQueue::new(requests),
            express: WriteQueue::new(express_requests),
            recalls: recall_queue,
            keys: key_queue,
        }
    }

    /// Counts a write that is about to be made, and says whether it is a quiet publisher's.
    pub fn is_quiet(&self, entries: &[Entry]) -> bool {
        let flows = entries.iter().map(|entry| entry.flow.unwrap_or_default());
        entries.iter().all(|entry| entry.flow.is_some())
            && self.flows.borrow_mut().is_quiet(flows, clock::now().tick)
    }

    pub fn wake(&self, wake: Wake) {
        let _ = self.current.borrow().as_ref().map(|store| store.keys.send(KeyRequest::Wake(wake)));
    }

    /// Nothing if the store does not answer.
    pub async fn list_keys(&self, query: KeyQuery) -> Option<KeyListing> {
        let (answer, answered) = oneshot::channel();
        let _ = self.current.borrow().as_ref().map(|store| store.keys.send(KeyRequest::List(query, answer)));
        answered.await.ok()
    }

    /// A recall that fails ends as one that has moved nothing.
    pub fn recall(&self, recall: Recall) -> impl Future<Output = RecallResult> + use<> {
        let (answer, answered) = oneshot::channel();
        let _ = self.current.borrow().as_ref().map(|store| store.recalls.send((recall, answer)));
        async { answered.await.unwrap_or_default() }
    }

    pub fn close(&self) {
        self.current.take();
    }

    pub fn readiness(&self) -> Result<(), Unavailable> {
        self.current.borrow().as_ref().map_or_else(|| Err(not_open()), |store| store.health.readiness())
    }

    /// Whether the store hands out jobs, even if it takes none.
    pub fn is_connected(&self) -> bool {
        self.current.borrow().as_ref().is_some_and(|store| !store.health.is_down.get())
    }
}

fn not_open() -> Unavailable {
    Unavailable("it is not open".into())
}

impl Admit for StoreWriter {
    fn admit(&self, entries: &Rc<Vec<Entry>>, turn: Option<Rc<WriteTurn>>) -> AdmitFuture {
        let (answer, answered) = oneshot::channel();
        let request = |store: &mut CurrentStore| {
            let is_plain =
                |entry: &Entry| entry.goes_first && entry.key.is_none() && entry.request_key.is_none();
            let is_express = store.last_large.strong_count() > 0 && entries.iter().all(is_plain);
            if entries.len() >= LARGE_WRITE {
                store.last_large = Rc::downgrade(entries);
            }
            if is_express { &store.express } else { &store.writes }.try_send((
                Rc::downgrade(entries),
                turn,
                answer,
            ))
        };
        let is_full = matches!(
            self.current.borrow_mut().as_mut().map(request),
            Some(Err(mpsc::error::TrySendError::Full(_)))
        );
        let count = entries.len();
        Box::pin(async move {
            answered.await.unwrap_or_else(|_| {
                let cause = if is_full { Unavailable("too many are waiting".into()) } else { not_open() };
                vec![Err(cause.into()); count]
            })
        })
    }

    fn is_ready(&self) -> bool {
        self.readiness().is_ok()
    }
}

impl WriteQueue {
    fn new(requests: mpsc::Receiver<WriteRequest>) -> Self {
        Self { requests, ordered: Vec::new(), parked: Vec::new(), next_look: Instant::now() }
    }

    /// The writes that are waiting, up to a limit. Nothing once the writer is closed. To be called as soon
    /// as the batch before is answered. An ordered write is parked until the store `is_ready` for it.
    pub(super) async fn next_batch(
        &mut self,
        is_ready: impl Fn(&[Entry]) -> bool,
    ) -> Option<(Vec<Rc<Vec<Entry>>>, Vec<WriteResponder>)> {
        self.pass_on_results();
        let mut requests = Vec::new();
        let receive = self.requests.recv_many(&mut requests, MAX_BATCH);
        let count = if self.parked.is_empty() {
            Ok(receive.await)
        } else {
            timeout_at(self.next_look, receive).await
        };
        if count == Ok(0) {
            return None;
        }
        if !self.parked.is_empty() && self.next_look <= Instant::now() {
            self.next_look = Instant::now() + PARKED_POLL;
            requests.splice(..0, std::mem::take(&mut self.parked));
        }
        Some(requests.into_iter().filter_map(|request| self.take(request, &is_ready)).unzip())
    }

    /// Refuses an ordered write whose turn has not come.
    fn take(
        &mut self,
        (entries, turn, answer): WriteRequest,
        is_ready: impl Fn(&[Entry]) -> bool,
    ) -> Option<(Rc<Vec<Entry>>, WriteResponder)> {
        let entries = entries.upgrade()?;
        let Some(turn) = turn else { return Some((entries, answer)) };
        // Asked first, so that the store prepares for all of a sender's writes at once.
        if !is_ready(&entries) || turn.follows_parked() {
            turn.set(TurnProgress::Parked);
            self.parked.push((Rc::downgrade(&entries), Some(turn), answer));
            return None;
        }
        if !turn.has_come() {
            turn.set(TurnProgress::Unstored);
            let refusal = Unavailable("an earlier ordered job of this sender is not stored yet".into());
            let _ = answer.send(vec![Err(refusal.into()); entries.len()]);
            return None;
        }
        turn.set(TurnProgress::Writing);
        let (own_answer, results) = oneshot::channel();
        self.ordered.push((turn, results, answer));
        Some((entries, own_answer))
    }

    /// Notes the ordered writes' results here, since their senders may be slow to look at them.
    fn pass_on_results(&mut self) {
        for (turn, mut results, answer) in self.ordered.drain(..) {
            let results = results.try_recv();
            let is_stored = results.as_ref().is_ok_and(|results| {
                !results.iter().any(|result| matches!(result, Err(WriteError::Unavailable(_))))
            });
            turn.set(if is_stored { TurnProgress::Stored } else { TurnProgress::Unstored });
            let _ = results.map(|results| answer.send(results));
        }
    }
}

impl Drop for WriteQueue {
    fn drop(&mut self) {
        self.pass_on_results();
        self.parked.iter().flat_map(|(_, turn, _)| turn).for_each(|turn| turn.set(TurnProgress::Unstored));
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::core::message::Message;

    #[tokio::test]
    async fn an_ordered_write_does_not_overtake_one_that_has_failed() {
        let writer = StoreWriter::default();
        let mut queue = writer.open(Rc::default()).writes;
        let [first, second] = ["1", "2"].map(|payload| {
            (
                Rc::new(vec![Entry::job(Message { payload: payload.into(), ..Message::default() })]),
                Rc::<WriteTurn>::default(),
            )
        });
        second.1.follow(Some(Rc::clone(&first.1)));
        let admit =
            |(entries, turn): &(Rc<Vec<Entry>>, Rc<WriteTurn>)| writer.admit(entries, Some(Rc::clone(turn)));

        let failed = admit(&first);
        let (_, mut answers) = queue.next_batch(|_| true).await.unwrap();
        let refused = admit(&second);
        answers.remove(0).send(vec![Err(not_open().into())]).unwrap();
        assert!(queue.next_batch(|_| true).await.unwrap().0.is_empty());
        assert!(failed.await[0].is_err() && refused.await[0].is_err());

        let _again = [admit(&first), admit(&second)];
        let (batch, _) = queue.next_batch(|_| true).await.unwrap();
        assert_eq!(batch.iter().map(|entries| entries[0].payload()).collect::<Vec<_>>(), ["1", "2"]);
    }

    #[tokio::test]
    async fn a_parked_write_holds_up_only_the_later_ordered_ones_of_its_sender() {
        let writer = StoreWriter::default();
        let mut queue = writer.open(Rc::default()).writes;
        let writes = ["parked", "behind it", "another sender's"].map(|payload| {
            let entry = Entry::job(Message { payload: payload.into(), ..Message::default() });
            (Rc::new(vec![entry]), Rc::<WriteTurn>::default())
        });
        writes[1].1.follow(Some(Rc::clone(&writes[0].1)));
        let _answers = writes.each_ref().map(|(entries, turn)| writer.admit(entries, Some(Rc::clone(turn))));
        let payloads =
            |batch: Vec<Rc<Vec<Entry>>>| Vec::from_iter(batch.iter().map(|write| write[0].payload()));

        let (batch, _) = queue.next_batch(|entries| entries[0].payload() != "parked").await.unwrap();
        assert_eq!(payloads(batch), ["another sender's"]);
        assert_eq!(payloads(queue.next_batch(|_| true).await.unwrap().0), ["parked", "behind it"]);
    }
}
