//! Moves jobs to the wait queues, the order queues and the dead queue: publish, get the confirm, and only
//! then acknowledge the old copy.
//!
//! While an alarm holds up the publishing, jobs wait in memory and are handed out again when due.

use std::collections::HashSet;
use std::sync::Arc;
use std::time::Duration;

use bytes::Bytes;
use lapin::BasicProperties;
use tokio::sync::mpsc;
use tokio::time::Instant;

use super::acks::AckKind;
use super::format::StoredHeaders;
use super::order::{HeldTurn, QueueAccess};
use super::publisher::{PublishError, Publisher, QueueMessage};
use super::queues::{DeclareResult, Queue};
use super::receipt::{ReceivedMessage, Unacked};
use super::{RabbitStore, format};
use crate::clock;
use crate::core::order::KeyChange;
use crate::core::store::{DeadLetterCause, Unstorable, Wait, WaitCause};
use crate::core::time::Time;
use crate::protocol::amqp091::Error;
use crate::store::window::Slot;

const MAX_BATCH: usize = 256;
/// A queue that was full is tried again with so many, before the rest follow.
const RETRY_BATCH: usize = 16;
const LONGEST_PAUSE: Duration = Duration::from_secs(5);
/// How long a queue that is full is left alone.
const FULL_PAUSE: Duration = Duration::from_secs(1);
/// How long a job waits on the ladder if it was to be held, and cannot be.
const UNHELD_WAIT: Duration = Duration::from_secs(5);
/// How often the jobs are looked at that wait for an order queue to open.
const OPENING_POLL: Duration = Duration::from_millis(20);
const DUE_POLL: Duration = Duration::from_millis(250);

/// A job on its way from one queue to another.
pub struct Move {
    pub unacked: Unacked,
    pub payload: Bytes,
    pub properties: BasicProperties,
    pub target: MoveTarget,
    /// Keeps the next job of its key waiting until this one is moved.
    turn: Option<HeldTurn>,
    /// Its place among all that the republisher has been given.
    number: u64,
}

/// Where a job is moved to.
pub enum MoveTarget {
    Wait(Wait),
    Dead(DeadLetterCause),
    Key(KeyChange),
}

/// The task that moves jobs to the wait queues and the dead queue.
pub struct Republisher<'a> {
    store: &'a RabbitStore,
    publisher: Publisher<'a>,
    moves: mpsc::UnboundedReceiver<Move>,
    hand_out: &'a dyn Fn(ReceivedMessage),
    /// Whether the broker keeps what is rejected from the main queue.
    may_reject: bool,
    /// Moves that have failed, or wait for an order queue. They stay unacknowledged, and are tried again.
    stuck: Vec<Move>,
    /// Why the last of them failed.
    problem: Option<PublishError>,
    taken: u64,
}

impl Move {
    pub fn new(unacked: Unacked, payload: Bytes, properties: BasicProperties, target: MoveTarget) -> Self {
        Self { unacked, payload, properties, target, turn: None, number: 0 }
    }

    pub fn holding(self, turn: HeldTurn) -> Self {
        Self { turn: Some(turn), ..self }
    }

    /// The ordered destination whose queue it goes to.
    fn joins(&self) -> Option<&Arc<str>> {
        let MoveTarget::Key(KeyChange { placement: Some(placement), .. }) = &self.target else { return None };
        Some(&placement.key.destination)
    }

    /// Its wait, if that is over. One that is to be held could not be recalled from here.
    fn due_wait(&self, now: Time) -> Option<&Wait> {
        match &self.target {
            MoveTarget::Wait(wait) if wait.until <= now || wait.progress.hold_key().is_some() => Some(wait),
            _ => None,
        }
    }

    fn into_delivered(self) -> Option<ReceivedMessage> {
        let Self { mut unacked, payload, properties, target: MoveTarget::Wait(wait), .. } = self else {
            return None;
        };
        unacked.slot.iter_mut().for_each(Slot::end_write);
        // Its headers are out of date, so it must be written anew before it waits again.
        let record = StoredHeaders { progress: wait.progress, decode_error: None, damaged: true };
        Some(ReceivedMessage { unacked, payload, properties, record })
    }
}

impl<'a> Republisher<'a> {
    pub fn new(
        store: &'a RabbitStore,
        may_reject: bool,
        moves: mpsc::UnboundedReceiver<Move>,
        hand_out: &'a dyn Fn(ReceivedMessage),
    ) -> Self {
        Self {
            store,
            publisher: Publisher::new(store),
            moves,
            hand_out,
            may_reject,
            stuck: Vec::new(),
            problem: None,
            taken: 0,
        }
    }

    pub async fn run(&mut self) -> std::convert::Infallible {
        let (mut retry_at, mut failures) = (None, 0u32);
        loop {
            let mut batch = Vec::new();
            tokio::select! {
                1.. = self.moves.recv_many(&mut batch, MAX_BATCH) => {
                    batch.iter_mut().for_each(|next| next.number = take_number(&mut self.taken));
                    self.carry(batch).await;
                }
                Some(()) = async { tokio::time::sleep_until(retry_at?).await; Some(()) } => {
                    retry_at = None;
                    self.retry().await;
                }
                else => std::future::pending().await,
            }
            if self.stuck.is_empty() {
                (failures, self.problem) = (0, None);
            } else if retry_at.is_none() && self.problem.is_none() {
                retry_at = Some(Instant::now() + OPENING_POLL);
            } else if retry_at.is_none() {
                if let (Some(problem), 0) = (self.problem.take(), failures) {
                    let count = self.stuck.len();
                    tracing::error!(
                        "The broker did not take {count} jobs: {problem}. They stay on the main queue, and this will be tried again"
                    );
                }
                retry_at = Some(Instant::now() + self.store.broker.pause(failures).min(LONGEST_PAUSE));
                failures = failures.saturating_add(1);
            }
        }
    }

    pub async fn close(mut self) {
        self.publisher.close().await;
    }

    async fn retry(&mut self) {
        self.stuck.sort_by_key(|next| next.number);
        let is_opening = |name: &Arc<str>| self.store.access_order_queue(name).is_opening();
        let due: Vec<_> = self.stuck.extract_if(.., |next| !next.joins().is_some_and(is_opening)).collect();
        let (mut stuck, mut size) = (due.into_iter(), RETRY_BATCH);
        while stuck.len() > 0 {
            let before = self.stuck.len();
            self.carry(stuck.by_ref().take(size).collect()).await;
            size = if self.stuck.len() == before { MAX_BATCH } else { RETRY_BATCH };
            if self.stuck.len() > before && matches!(self.problem, Some(PublishError::Failed(_))) {
                return self.stuck.extend(stuck);
            }
        }
    }

    async fn carry(&mut self, mut batch: Vec<Move>) {
        self.hold_back_joins(&mut batch);
        if batch.is_empty() {
            return;
        }
        let (now, mut queues) = match self.choose_queues(&batch).await {
            Ok(chosen) => chosen,
            Err(error) => {
                self.problem = Some(PublishError::Failed(error));
                return self.stuck.append(&mut batch);
            }
        };
        let is_paused: Vec<_> = queues.iter().map(|&queue| self.store.is_paused(queue)).collect();
        if is_paused.contains(&true) {
            let (mut for_moves, mut for_queues) = (is_paused.iter(), is_paused.iter());
            self.stuck.extend(batch.extract_if(.., |_| for_moves.next() == Some(&true)));
            queues.retain(|_| for_queues.next() == Some(&false));
            self.problem = Some(PublishError::Full);
        }
        let keep_dead = self.store.settings.keep_dead;
        let outgoing = batch.iter().zip(&queues).map(|(next, &queue)| {
            let properties = match &next.target {
                MoveTarget::Key(KeyChange { placement, id, progress }) => {
                    let copy = format::waiting(&next.properties, progress);
                    placement.iter().fold(copy, |copy, placement| format::joining(copy, placement, id, now))
                }
                MoveTarget::Wait(wait) if matches!(queue, Queue::Hold(_)) => {
                    let is_alone = self.store.large.places.borrow().is_claimed(queue);
                    format::held(&next.properties, &wait.progress, wait.until, is_alone, now)
                }
                MoveTarget::Wait(wait) => format::waiting(&next.properties, &wait.progress),
                MoveTarget::Dead(letter) => format::dead(&next.properties, &letter.meta(now), now, keep_dead),
            };
            QueueMessage { queue, payload: next.payload.clone(), properties }
        });
        let outgoing: Vec<_> = outgoing.collect();
        let mut batch: Vec<_> = batch.into_iter().map(Some).collect();
        let results = self.publish(outgoing, &mut batch).await;
        for ((moved, queue), result) in batch.into_iter().zip(queues).zip(results) {
            moved.into_iter().for_each(|moved| self.conclude(moved, queue, result.clone()));
        }
    }

    /// Takes out the jobs that would overtake one that is stuck, and those whose order queue is not open.
    fn hold_back_joins(&mut self, batch: &mut Vec<Move>) {
        if batch.iter().all(|next| next.joins().is_none()) {
            return;
        }
        let blocked: HashSet<_> = self.stuck.iter().filter_map(Move::joins).cloned().collect();
        for next in std::mem::take(batch) {
            let is_blocked = next.joins().is_some_and(|name| blocked.contains(name));
            match next.joins().filter(|_| !is_blocked).map(|name| self.store.access_order_queue(name)) {
                None | Some(QueueAccess::Open(_)) if !is_blocked => batch.push(next),
                Some(QueueAccess::Refused(cause)) => self.conclude(next, Queue::OrderList, Err(cause)),
                _ => self.stuck.push(next),
            }
        }
    }

    /// Has a job end as a dead letter. Sending it in no order is not what was asked for.
    fn refuse_join(&self, Move { mut unacked, payload, properties, target, .. }: Move, cause: Unstorable) {
        let MoveTarget::Key(KeyChange { progress, .. }) = target else { return };
        unacked.slot.iter_mut().for_each(Slot::end_write);
        let record = StoredHeaders { progress, decode_error: Some(cause.to_string()), damaged: true };
        (self.hand_out)(ReceivedMessage { unacked, payload, properties, record });
    }

    /// Publishes the copies of `batch`. Jobs that are handed out again meanwhile are taken from it.
    async fn publish(
        &mut self,
        outgoing: Vec<QueueMessage>,
        batch: &mut [Option<Move>],
    ) -> Vec<Result<(), PublishError>> {
        let mut published = std::pin::pin!(self.publisher.publish(outgoing.into_iter()));
        loop {
            if let Ok(results) = tokio::time::timeout(DUE_POLL, &mut published).await {
                return results;
            }
            if self.store.health.blocked_writes.get() == 0 {
                continue;
            }
            let now = clock::time();
            let more = std::iter::from_fn(|| self.moves.try_recv().ok());
            self.stuck.extend(more.map(|next| Move { number: take_number(&mut self.taken), ..next }));
            let waiting = self.stuck.extract_if(.., |next| next.due_wait(now).is_some());
            // The copy of such a job is stored once the alarm clears, and it is then sent twice.
            // That is worth it only for one whose destination has not failed it.
            let is_set_aside = |next: &mut Move| {
                next.due_wait(now).is_some_and(|wait| matches!(wait.cause, WaitCause::SetAside { .. }))
            };
            let set_aside = batch.iter_mut().filter_map(|next| next.take_if(is_set_aside));
            waiting.chain(set_aside).filter_map(Move::into_delivered).for_each(self.hand_out);
        }
    }

    fn conclude(&mut self, moved: Move, queue: Queue, result: Result<(), PublishError>) {
        let Err(problem) = result else {
            if self.may_reject && moved.joins().is_some() && format::is_from_publisher(&moved.properties) {
                self.store.orders.has_joined_from_main.notify_one();
            }
            moved.unacked.reply(AckKind::Ack);
            return drop(moved.turn);
        };
        let rejects_to_wait = self.store.settings.has_worker_queues();
        match problem {
            PublishError::Forbidden if queue == Queue::Dead => {
                self.store.report_dropped_dead_letter();
                return moved.unacked.reply(AckKind::Ack);
            }
            PublishError::Forbidden if moved.joins().is_some() => {
                return self.refuse_join(moved, Unstorable::OrderForbidden);
            }
            PublishError::Unstorable(cause) if moved.joins().is_some() => {
                return self.refuse_join(moved, cause);
            }
            // The broker's own dead-lettering has no limit on size. A finished job must not come round again.
            PublishError::Unstorable(_) if self.may_reject && !(rejects_to_wait && queue == Queue::Dead) => {
                return moved.unacked.reply(AckKind::Reject);
            }
            // The next try knows that, and takes rabbitmq-worker's wait queue.
            PublishError::Forbidden if rejects_to_wait && matches!(queue, Queue::Rung(_)) => {
                return self.stuck.push(moved);
            }
            PublishError::Forbidden if matches!(queue, Queue::Hold(_)) => {
                self.store.has_hold_queues.set(false);
                self.store.report_no_hold_queue(queue);
            }
            PublishError::OverLimit if matches!(queue, Queue::Hold(_)) => {
                self.store.has_hold_queues.set(false)
            }
            PublishError::Forbidden => self.store.report_forbidden(queue, true),
            PublishError::Full => self.store.pause(queue, FULL_PAUSE),
            _ => {}
        }
        self.problem = Some(problem);
        self.stuck.push(moved);
    }

    /// The queue for each, at the time that is given with them.
    async fn choose_queues(&mut self, batch: &[Move]) -> Result<(Time, Vec<Queue>), Error> {
        // Creating a queue takes time, after which a shorter rung may be the right one.
        let (now, mut queues) = loop {
            let now = clock::time();
            let queues = batch.iter().map(|next| match &next.target {
                MoveTarget::Wait(wait) => match wait.progress.hold_key() {
                    Some(key) if self.store.can_hold() => {
                        self.store.large.queue_for(key, wait.cause == WaitCause::SetAside { is_large: true })
                    }
                    Some(_) => Queue::for_wait(wait.until.since(now).min(UNHELD_WAIT)),
                    None => Queue::for_wait(wait.until.since(now)),
                },
                MoveTarget::Dead(_) => Queue::Dead,
                MoveTarget::Key(_) => next.joins().map_or(Queue::Main, |name| Queue::for_order(name)),
            });
            let queues: Vec<_> = queues.collect();
            match queues.iter().find(|&&queue| !self.publisher.knows(queue)) {
                Some(&new) => self.publisher.provide(new).await?,
                None => break (now, queues),
            };
        };
        // A user with only rabbitmq-worker's permissions has one wait queue: late, but never early.
        for rung in queues.iter_mut().filter(|queue| matches!(queue, Queue::Rung(_))) {
            while let (Queue::Rung(number @ 1..), Some(DeclareResult::OverLimit)) =
                (*rung, self.publisher.found(*rung))
            {
                *rung = Queue::Rung(number - 1);
                self.publisher.provide(*rung).await?;
            }
            if !self.publisher.provide(*rung).await? && self.publisher.provide(Queue::Wait).await? {
                self.store.report_no_ladder(std::mem::replace(rung, Queue::Wait));
            }
        }
        Ok((now, queues))
    }
}

fn take_number(taken: &mut u64) -> u64 {
    *taken += 1;
    *taken
}
