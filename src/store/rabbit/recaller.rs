//! Moves held jobs back to the main queue, from where any copy takes them.
//!
//! Each hold queue has a task, which serves all the recalls for it in one pass. The jobs that none of them
//! wants go to the back of the queue, or to their backlog's own queue. The session serves the recalls from those.

use std::collections::HashMap;
use std::time::Duration;

use futures_util::StreamExt;
use futures_util::future::join_all;
use futures_util::stream::FuturesUnordered;
use tokio::sync::{mpsc, oneshot};
use tokio::time::{Instant, timeout_at};

use super::mover::Mover;
use super::queues::Queue;
use super::session::DirectRecall;
use super::{RabbitStore, format};
use crate::clock;
use crate::core::hold::{HoldKey, Recall, RecallResult};
use crate::protocol::amqp091::Error;
use crate::store::{RecallQueue, RecallRequest};
use crate::warnings::Skip;

const IDLE_TIMEOUT: Duration = Duration::from_secs(10);
const REPEAT_AFTER: Duration = Duration::from_secs(5);

/// A recall that is being served.
struct Search {
    limit: usize,
    max_passed: usize,
    /// The jobs that were in the queue when it began, and that it has not seen.
    unread: usize,
    result: RecallResult,
    answer: oneshot::Sender<RecallResult>,
}

/// The searches of one queue by their keys. The one with no key takes every job.
type Searches = HashMap<Option<HoldKey>, Search>;

/// The recalls for one queue, as they come.
struct Requests {
    receiver: mpsc::UnboundedReceiver<RecallRequest>,
    /// Whether one without a limit is being served. If that fails, no lane asks for it again.
    has_unlimited: bool,
}

/// Serves recalls until their queue is closed.
pub async fn run(store: &RabbitStore, mut recalls: RecallQueue) {
    let (senders, tasks): (HashMap<_, _>, Vec<_>) = Queue::holds()
        .map(|queue| {
            let (sender, receiver) = mpsc::unbounded_channel();
            ((queue, sender), serve(store, queue, Requests { receiver, has_unlimited: false }))
        })
        .unzip();
    let share_out = async move {
        let (senders, mut running) = (Searchers(senders), FuturesUnordered::new());
        let mut samples = FuturesUnordered::new();
        // No lane knows of the jobs that were held before the start.
        running.push(recall(store, &senders, request_for_all()));
        loop {
            tokio::select! {
                request = recalls.recv() => match request {
                    Some(request) => running.push(recall(store, &senders, request)),
                    None => break,
                },
                Some(()) = running.next() => {}
                // Their backlogs may count as recalled to the last job.
                () = store.has_reconnected.notified() => {
                    let own = store.large.places.borrow().own_queues();
                    samples.extend(own.map(|queue| senders.take_large(store, queue, Recall::All)));
                }
                Some(_) = samples.next() => {}
            }
        }
    };
    tokio::join!(share_out, join_all(tasks));
}

/// The way to the task of each hold queue.
struct Searchers(HashMap<Queue, mpsc::UnboundedSender<RecallRequest>>);

impl Searchers {
    async fn search(&self, queue: Queue, recall: Recall) -> RecallResult {
        let (answer, answered) = oneshot::channel();
        let _ = self.0[&queue].send((recall, answer));
        answered.await.unwrap_or_default()
    }

    /// Takes jobs from a queue for large backlogs. If the session cannot, they are moved to the main queue.
    async fn take_large(&self, store: &RabbitStore, queue: Queue, recall: Recall) -> RecallResult {
        let (key, limit) = match recall {
            Recall::Key { key, limit, .. } => (Some(key), limit),
            Recall::All => (None, 1),
        };
        if queue != Queue::OVERFLOW {
            let (answer, answered) = oneshot::channel();
            let _ = store.direct_recalls.0.send(DirectRecall { queue, key, limit, answer });
            match answered.await {
                // A recall without a limit is not asked for again, and the session may end one early.
                Ok(Ok(result)) if limit < usize::MAX || result.is_exhausted => return result,
                Ok(Err(error)) => tracing::debug!("{error}"),
                _ => {}
            }
        }
        self.search(queue, recall).await
    }
}

async fn recall(store: &RabbitStore, searchers: &Searchers, (recall, answer): RecallRequest) {
    let Recall::Key { key, limit, max_passed } = recall else {
        store.orders.recall_all();
        store.large.places.borrow_mut().surveys += 1;
        let filled = filled_queues(store).await.inspect_err(complain);
        let recall_all = async |queue: Queue| {
            // A search ends at the first job that shows its queue to be claimed.
            let is_own = || queue.is_large_hold() || store.large.places.borrow().is_claimed(queue);
            if !is_own() {
                searchers.search(queue, recall).await;
            }
            if is_own() {
                searchers.take_large(store, queue, recall).await;
            }
        };
        join_all(filled.unwrap_or_else(|_| Queue::holds().collect()).into_iter().map(recall_all)).await;
        store.large.places.borrow_mut().surveys -= 1;
        return;
    };
    // An ordered job is held in its place in its key.
    let moved = store.orders.recall(key, limit);
    if moved > 0 || !store.has_hold_queues.get() {
        let _ = answer.send(RecallResult { moved, passed: 0, is_exhausted: moved == 0 });
        return;
    }
    let places = &store.large.places;
    if limit == usize::MAX {
        places.borrow_mut().search_all(key);
    }
    // A large backlog's oldest jobs can be in shared queues.
    let (queues, is_all) = places.borrow().to_search(key);
    let mut result = RecallResult { is_exhausted: true, ..Default::default() };
    for queue in queues {
        // A few jobs for a probe are not worth a search through others'.
        let is_probe = max_passed < usize::MAX && result.moved == 0;
        if !result.is_exhausted && !is_probe {
            break;
        }
        let limit = if limit == usize::MAX { limit } else { limit - result.moved };
        let (recall, is_own) =
            (Recall::Key { key, limit, max_passed }, places.borrow().own(key) == Some(queue));
        let part = match is_own {
            true => searchers.take_large(store, queue, recall).await,
            false => searchers.search(queue, recall).await,
        };
        if part.is_exhausted {
            places.borrow_mut().note_empty(key, queue);
        }
        // What an earlier queue has cost says nothing of the next recall.
        let is_exhausted = result.is_exhausted && part.is_exhausted;
        result = RecallResult { moved: result.moved + part.moved, passed: part.passed, is_exhausted };
    }
    if result.is_exhausted {
        places.borrow_mut().search_all(key);
        result.is_exhausted = is_all;
    }
    let _ = answer.send(result);
}

fn request_for_all() -> RecallRequest {
    (Recall::All, oneshot::channel().0)
}

fn complain(error: &Error) {
    Skip::Recall.record(1, format_args!("Jobs that are set aside come back later than they could: {error}"));
}

async fn filled_queues(store: &RabbitStore) -> Result<Vec<Queue>, Error> {
    let mut filled = Vec::new();
    if store.has_hold_queues.get() {
        let mover = Mover::open(store, "recalls").await?;
        for queue in Queue::shared_holds() {
            filled.extend((mover.count(queue).await? > 0).then_some(queue));
        }
        for queue in Queue::large_holds() {
            match mover.inspect(queue).await {
                Ok(Some(count)) => filled.extend((count > 0).then_some(queue)),
                Err(error) if !error.permanent => return Err(error),
                _ => break,
            }
            store.kept_in_use.borrow_mut().insert(queue);
        }
        mover.close().await;
    }
    Ok(filled)
}

async fn serve(store: &RabbitStore, queue: Queue, mut requests: Requests) {
    let (mut kept, mut repeat_at): (Option<Mover>, Option<Instant>) = (None, None);
    loop {
        let until = repeat_at.unwrap_or_else(|| Instant::now() + IDLE_TIMEOUT);
        let first = match timeout_at(until, requests.receiver.recv()).await {
            Ok(Some(first)) => first,
            Err(_) if repeat_at.take().is_some() => request_for_all(),
            // A new one would learn of the alarm only by a copy, which is then sent twice.
            Err(_) if kept.as_ref().is_some_and(Mover::is_in_alarm) => continue,
            idle => {
                if let Some(mover) = kept.take() {
                    mover.close().await;
                }
                if idle.is_ok() {
                    return;
                }
                continue;
            }
        };
        requests.has_unlimited = is_unlimited(&first);
        // The consumer has reported a broker that is down.
        let is_served = !store.health.is_down.get()
            && connect_and_search(store, &mut kept, queue, first, &mut requests)
                .await
                .inspect_err(complain)
                .is_ok();
        if !is_served && requests.has_unlimited {
            repeat_at = Some(Instant::now() + REPEAT_AFTER);
        }
    }
}

fn is_unlimited((recall, _): &RecallRequest) -> bool {
    matches!(recall, Recall::All | Recall::Key { limit: usize::MAX, .. })
}

async fn connect_and_search<'a>(
    store: &'a RabbitStore,
    kept: &mut Option<Mover<'a>>,
    queue: Queue,
    first: RecallRequest,
    requests: &mut Requests,
) -> Result<(), Error> {
    let mut mover = match kept.take() {
        Some(mover) => mover,
        None => Mover::for_recalls(store).await?,
    };
    let searched = search(&mut mover, queue, first, requests).await;
    match searched {
        Ok(()) => *kept = Some(mover),
        Err(_) => mover.close().await,
    }
    searched
}

/// Serves a recall, and those that come meanwhile.
async fn search(
    mover: &mut Mover<'_>,
    queue: Queue,
    first: RecallRequest,
    requests: &mut Requests,
) -> Result<(), Error> {
    let (mut searches, mut first) = (Searches::new(), Some(first));
    while !requests.receiver.is_closed() {
        let waiting = std::iter::from_fn(|| requests.receiver.try_recv().ok());
        let new: Vec<_> = first.take().into_iter().chain(waiting).collect();
        requests.has_unlimited |= new.iter().any(is_unlimited);
        let unread = if new.is_empty() { 0 } else { mover.count(queue).await? };
        for (recall, answer) in new {
            let (key, limit, max_passed) = match recall {
                Recall::Key { key, limit, max_passed } => (Some(key), limit, max_passed),
                Recall::All => (None, usize::MAX, usize::MAX),
            };
            searches
                .insert(key, Search { limit, max_passed, unread, result: RecallResult::default(), answer });
        }
        for (_, search) in searches.extract_if(|_, search| search.next_page() == 0) {
            let _ = search.answer.send(search.result);
        }
        if searches.is_empty() {
            break;
        }
        let size = searches.values_mut().map(Search::next_page).fold(0, usize::saturating_add);
        let size = size.min(searches.values().map(|search| search.unread).max().unwrap_or(0));
        move_page(mover, queue, size, &mut searches).await?;
    }
    mover.finish().await
}

async fn move_page(
    mover: &mut Mover<'_>,
    queue: Queue,
    size: usize,
    searches: &mut Searches,
) -> Result<(), Error> {
    let (takes_all, large) = (searches.contains_key(&None), &mover.store.large);
    let mut moved = 0;
    let route = |_: &_, properties: &_| {
        let key = format::hold_key(properties);
        let wanted = key.and_then(|key| searches.get_mut(&Some(key)));
        // One whose own search is under way stays, so that the oldest jobs still go first.
        let own_queue = key.filter(|_| wanted.is_none()).and_then(|key| large.places.borrow().own(key));
        if let Some(key) = key.filter(|_| takes_all && format::is_held_alone(properties)) {
            large.assign(key, queue);
        }
        match wanted.filter(|search| search.result.moved < search.limit) {
            Some(search) => {
                search.result.moved += 1;
                moved += 1;
                (Queue::Main, format::recalled(properties, false))
            }
            None if takes_all => (Queue::Main, format::recalled(properties, true)),
            None => {
                let queue = own_queue.unwrap_or(queue);
                key.into_iter().for_each(|key| large.note(key, queue));
                (queue, format::held_again(properties, clock::time()))
            }
        }
    };
    let read = mover.move_page(queue, size, route).await?;
    let is_claimed = large.places.borrow().is_claimed(queue);
    for (key, search) in searches {
        let is_over = read == 0 || (is_claimed && key.is_none());
        search.unread = if is_over { 0 } else { search.unread.saturating_sub(read) };
        search.result.passed += if takes_all { 0 } else { read - moved };
    }
    Ok(())
}

impl Search {
    /// How many jobs to read for it next. With none it is over, and its result is complete.
    fn next_page(&mut self) -> usize {
        let RecallResult { moved, passed, .. } = self.result;
        self.result.is_exhausted = self.unread == 0 && moved < self.limit;
        if moved == self.limit || passed >= self.max_passed {
            return 0;
        }
        // Pages grow while others' jobs are in the way.
        (self.limit - moved).max(passed.min(self.max_passed - passed)).min(self.unread)
    }
}
