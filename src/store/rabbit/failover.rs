//! Finds the node of a cluster that has stopped working, and gives it up.
//!
//! Heartbeats take 20 s to find a frozen node, and never find one that is cut off from the others. So each node is
//! asked two questions all the time: one that it answers by itself, and one that needs a majority. It is given up only
//! while another node answers what it does not. So an election, an alarm or a fault of this machine gives up none.

use std::cell::{Cell, RefCell};
use std::convert::Infallible;
use std::rc::Rc;
use std::time::Duration;

use futures_util::future::join_all;
use tokio::task::JoinSet;
use tokio::time::{Instant, sleep, timeout};

use super::RabbitStore;
use super::queues::Queue;
use crate::net::nodes::{self, NodeVerdict};
use crate::protocol::amqp091::{self, Amqp091Url, Error, ErrorContext, Refusal};
use crate::warnings::{WarningKind, Warnings};

const QUESTION_INTERVAL: Duration = Duration::from_millis(500);
/// A question to a leader that is lost hangs for longer than the election takes, so it is asked anew.
const ANSWER_TIMEOUT: Duration = Duration::from_secs(1);
/// A node is given up once it has not answered for the first, while another has answered throughout the second.
const SILENCE: Duration = Duration::from_secs(4);
const PROOF: Duration = Duration::from_secs(2);
/// Each question that is refused is an error in the broker's log.
const REFUSED_PAUSE: Duration = Duration::from_secs(60);

/// A node's latest run of answers to one question.
#[derive(Clone, Copy)]
struct AnswerRun {
    first: Instant,
    last: Instant,
}

/// One node, and its answers to each question.
struct WatchedNode<'a> {
    url: &'a Amqp091Url,
    alone: Cell<AnswerRun>,
    with_majority: Cell<AnswerRun>,
    /// A node that refuses this connection may still serve the others. It is not judged, and is no proof either.
    refuses: Cell<bool>,
    verdict: RefCell<Option<NodeVerdict>>,
    warnings: Warnings,
}

/// Watches the nodes of a store's cluster until it is dropped.
#[derive(Default)]
pub struct NodeWatch(JoinSet<Infallible>);

impl NodeWatch {
    /// A service that lived on without its watch would not fail over.
    pub(super) async fn pass_on_panic(&mut self) -> Infallible {
        match self.0.join_next().await {
            Some(Err(error)) if error.is_panic() => std::panic::resume_unwind(error.into_panic()),
            _ => std::future::pending().await,
        }
    }
}

impl AnswerRun {
    fn begin() -> Self {
        Self { first: Instant::now(), last: Instant::now() }
    }

    fn add(self, now: Instant) -> Self {
        Self { first: if now - self.last < PROOF { self.first } else { now }, last: now }
    }

    fn lags_behind(self, other: Self, now: Instant) -> bool {
        now - other.last < PROOF && other.last - self.last >= SILENCE && other.last - other.first >= PROOF
    }
}

impl RabbitStore {
    pub fn watch_nodes(self: &Rc<Self>, after: Duration) -> NodeWatch {
        let (mut watch, store) = (NodeWatch::default(), Rc::clone(self));
        if self.settings.broker.is_cluster() {
            watch.0.spawn_local(async move {
                sleep(after).await;
                run(&store).await
            });
        }
        watch
    }
}

async fn run(store: &RabbitStore) -> Infallible {
    let (nodes, refused_at) =
        (Vec::from_iter(store.settings.broker.urls.iter().map(WatchedNode::new)), Cell::new(None));
    let judge = async {
        loop {
            sleep(QUESTION_INTERVAL / 2).await;
            nodes.iter().for_each(|node| node.judge(&nodes));
        }
    };
    let ask = join_all(nodes.iter().map(|node| node.keep_asking(store, &refused_at)));
    tokio::join!(judge, ask).0
}

impl<'a> WatchedNode<'a> {
    fn new(url: &'a Amqp091Url) -> Self {
        let [alone, with_majority] = [(); 2].map(|()| Cell::new(AnswerRun::begin()));
        Self {
            url,
            alone,
            with_majority,
            refuses: Cell::new(false),
            verdict: RefCell::default(),
            warnings: Warnings::default(),
        }
    }

    fn judge(&self, all: &[Self]) {
        if self.refuses.get() {
            return;
        }
        let lags = |run: fn(&Self) -> AnswerRun| {
            all.iter().any(|other| !other.refuses.get() && run(self).lags_behind(run(other), Instant::now()))
        };
        let (is_silent, node) = (lags(|node| node.alone.get()), self.url.node());
        if is_silent || lags(|node| node.with_majority.get()) {
            let fault =
                if is_silent { "does not answer" } else { "does not reach a majority of the cluster" };
            let detail =
                format_args!("The RabbitMQ node {node} {fault}, and is not used until it works again");
            self.warnings.raise(WarningKind::NodeLost, &node, detail);
            self.verdict.borrow_mut().get_or_insert_with(|| nodes::give_up(&self.url.host, self.url.port()));
        } else if self.verdict.take().is_some() {
            self.warnings.clear(WarningKind::NodeLost, &node);
        }
    }

    async fn keep_asking(&self, store: &RabbitStore, refused_at: &Cell<Option<Instant>>) -> Infallible {
        loop {
            let Err(error) = self.ask(store, refused_at).await;
            if matches!(error.refusal(), Some(Refusal::NoQueue | Refusal::MissingPermission)) {
                refused_at.set(Some(Instant::now()));
            } else if error.permanent || error.limit().is_some() {
                self.note_refusal(Some(&error));
                sleep(REFUSED_PAUSE).await;
            } else {
                self.note_refusal(None);
            }
            sleep(QUESTION_INTERVAL / 2).await;
        }
    }

    fn note_refusal(&self, refusal: Option<&Error>) {
        let node = self.url.node();
        if self.refuses.replace(refusal.is_some()) != refusal.is_some() {
            self.verdict.take();
            self.warnings.clear(WarningKind::NodeLost, &node);
            [&self.alone, &self.with_majority].into_iter().for_each(|run| run.set(AnswerRun::begin()));
        }
        // A limit warns by itself.
        if let Some(error) = refusal.filter(|error| error.permanent) {
            let detail = format_args!("The RabbitMQ node {node} cannot be failed over to. {error}");
            self.warnings.raise(WarningKind::NodeLost, &node, detail);
        }
    }

    async fn ask(
        &self,
        store: &RabbitStore,
        refused_at: &Cell<Option<Instant>>,
    ) -> Result<Infallible, Error> {
        const SUBJECT: &str = "Could not ask a node whether it works";
        let connection = store.broker.connect_to_watch(self.url).await?;
        let late = |_| Error::transient(SUBJECT, "it did not answer");
        let channel =
            timeout(SILENCE, amqp091::channel(&connection)).await.map_err(late)?.context(SUBJECT)?;
        self.note_refusal(None);
        loop {
            timeout(SILENCE, channel.basic_qos(1, Default::default()))
                .await
                .map_err(late)?
                .context(SUBJECT)?;
            note_answer(&self.alone);
            let may_ask = refused_at.get().is_none_or(|at| at.elapsed() > REFUSED_PAUSE);
            if may_ask && store.settings.quorum && store.has_probe.get() {
                // The queue is always empty, and a quorum queue says so only once a majority has agreed.
                let get =
                    channel.basic_get(Queue::Instances.name(&store.settings).into(), Default::default());
                timeout(ANSWER_TIMEOUT, get).await.map_err(late)?.context(SUBJECT)?;
            }
            note_answer(&self.with_majority);
            sleep(QUESTION_INTERVAL).await;
        }
    }
}

fn note_answer(run: &Cell<AnswerRun>) {
    run.set(run.get().add(Instant::now()));
}

#[cfg(test)]
mod tests {
    use std::ops::Range;

    use super::*;

    /// The half seconds at which the first of two nodes is given up, if each is silent in its range.
    fn given_up(silences: [Range<u32>; 2]) -> Vec<u32> {
        let start = Instant::now();
        let mut runs = [AnswerRun { first: start, last: start }; 2];
        let is_given_up = |step: &u32| {
            let now = start + QUESTION_INTERVAL * *step;
            for (run, _) in runs.iter_mut().zip(&silences).filter(|(_, silence)| !silence.contains(step)) {
                *run = run.add(now);
            }
            runs[0].lags_behind(runs[1], now)
        };
        (0..100).filter(is_given_up).collect()
    }

    #[test]
    fn a_node_is_given_up_only_while_another_answers_what_it_does_not() {
        assert_eq!(given_up([10..50, 0..0]), Vec::from_iter(17..50));
        assert!(given_up([10..17, 0..0]).is_empty());
        // An election, whose end two nodes see a moment apart.
        assert!(given_up([10..33, 10..30]).is_empty());
        assert_eq!(given_up([10..50, 10..30]), Vec::from_iter(34..50));
        // The other node fails as well.
        assert_eq!(given_up([10..100, 30..100]), Vec::from_iter(17..33));
    }
}
