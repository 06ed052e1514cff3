//! One connection's life on the stream, once it has caught up: changes, heartbeats and snapshots.
//!
//! A copy is current for `LEASE` after it has sent a heartbeat and read it back, since it has then read
//! all that came before. A change is answered once every other copy has said that it has read it, or has
//! been silent for that long. So when the answer comes, no copy acts on the old state.

use std::collections::{HashMap, VecDeque};
use std::time::Duration;

use tokio::sync::mpsc;

use super::catch_up::{CaughtUp, ReadRecord, SnapshotAssembler};
use super::record::{self, Offset, Record, RecordBody, ReplayGuard};
use super::seal::SealError;
use super::state::Change;
use super::stream::ControlStream;
use super::{ChangeRequest, Control, ControlAnswer, Error};
use crate::clock;
use crate::core::time::Tick;
use crate::protocol::amqp091;
use crate::warnings::Skip;

const HEARTBEAT_INTERVAL: Tick = 500;
const LEASE: Tick = 4000;
/// A copy that is silent for this long no longer has a share of the rates.
const SHARE_TIME: Tick = 1600;
const REVIEW_INTERVAL: Duration = Duration::from_millis(100);
const ANSWER_TIMEOUT: Tick = 10_000;
/// A snapshot is due after so many records or bytes, or more for a large state.
const SNAPSHOT_RECORDS: i64 = 5000;
const SNAPSHOT_BYTES: usize = 2 << 20;
const SNAPSHOT_SPACING: Tick = 3000;

/// A copy that follows the stream.
pub struct StreamSession {
    stream: ControlStream,
    guard: ReplayGuard,
    snapshots: SnapshotAssembler,
    base: Offset,
    /// The last record that was read.
    pub seen: Offset,
    /// The size of the last snapshot, and of all that was read after it.
    snapshot_bytes: usize,
    bytes_since: usize,
    wants_snapshot: bool,
    next_snapshot: Tick,
    others: HashMap<u64, OtherCopy>,
    /// The number and time of each heartbeat that has not been read back.
    heartbeats: VecDeque<(u64, Tick)>,
    next_heartbeat: Tick,
    /// Whether another copy waits to hear that this one has read on.
    owes_heartbeat: bool,
    pending: VecDeque<PendingChange>,
    outbox: Option<mpsc::UnboundedSender<Vec<u8>>>,
}

/// What another copy said last, and when.
#[derive(Default)]
struct OtherCopy {
    heard: Tick,
    seen: Offset,
    consumers: usize,
}

/// Changes that have been published.
struct PendingChange {
    /// The numbers of their records that have not been read back.
    unread: std::ops::Range<u64>,
    offset: Offset,
    sent: Tick,
    answers: Vec<ControlAnswer>,
}

impl StreamSession {
    /// Gives back the state that was read. With `wants_snapshot` it writes one at once.
    pub fn new(stream: ControlStream, read: CaughtUp, wants_snapshot: bool) -> (Self, super::ControlState) {
        let CaughtUp { state, guard, base, last, needs_old_secret, snapshots, .. } = read;
        let session = Self {
            stream,
            guard,
            snapshots,
            base,
            seen: last,
            snapshot_bytes: state.destination_bytes,
            bytes_since: 0,
            wants_snapshot: wants_snapshot || needs_old_secret,
            next_snapshot: 0,
            others: HashMap::new(),
            heartbeats: VecDeque::new(),
            next_heartbeat: 0,
            owes_heartbeat: false,
            pending: VecDeque::new(),
            outbox: None,
        };
        (session, state)
    }

    /// Writes `first`, and then follows the stream. It ends well only once `requests` is closed.
    pub async fn run(
        &mut self,
        control: &Control,
        first: ChangeRequest,
        requests: &mut mpsc::UnboundedReceiver<ChangeRequest>,
    ) -> Result<(), amqp091::Error> {
        let ((outbox, mut outgoing), publish) = (mpsc::unbounded_channel(), self.stream.writer.publisher());
        self.outbox = Some(outbox);
        // Apart from the rest, since it can wait for an alarm.
        let send = async {
            while let Some(record) = outgoing.recv().await {
                publish(record).await?;
            }
            Ok(())
        };
        let follow = async {
            self.write(vec![first])?;
            let mut reviews = tokio::time::interval(REVIEW_INTERVAL);
            reviews.set_missed_tick_behavior(tokio::time::MissedTickBehavior::Delay);
            loop {
                let mut batch = Vec::new();
                tokio::select! {
                    count = requests.recv_many(&mut batch, 1024) => match count {
                        0 => break,
                        _ => self.write(batch)?,
                    },
                    next = self.stream.reader.next() => {
                        let (offset, record, size) = next?;
                        (self.seen, self.bytes_since) = (offset, self.bytes_since + size);
                        self.read(control, record);
                        self.stream.reader.acknowledge(250).await?;
                    }
                    _ = reviews.tick() => {
                        self.review(control)?;
                        self.stream.reader.acknowledge(1).await?;
                    }
                }
                self.answer();
                self.beat(control)?;
            }
            self.send(RecordBody::Leave)?;
            self.outbox = None;
            Ok(())
        };
        tokio::try_join!(send, follow).map(drop)
    }

    pub async fn close(self) {
        drop(self.pending);
        self.stream.close().await;
    }

    fn send(&mut self, body: RecordBody) -> Result<(), amqp091::Error> {
        let record = self.stream.writer.seal(self.seen, self.base, body)?;
        let _ = self.outbox.as_ref().map(|outbox| outbox.send(record));
        Ok(())
    }

    fn write(&mut self, batch: Vec<ChangeRequest>) -> Result<(), amqp091::Error> {
        let (changes, answers): (Vec<Vec<Change>>, Vec<_>) = batch.into_iter().unzip();
        let is_empty = changes.iter().all(Vec::is_empty);
        if is_empty || self.stream.writer.is_blocked() {
            let refusal = || Err(Error::Unavailable("the broker has a memory or disk alarm".into()));
            answers.into_iter().for_each(|answer| _ = answer.send(if is_empty { Ok(()) } else { refusal() }));
            return Ok(());
        }
        let first = self.stream.writer.number + 1;
        record::pack(changes.into_iter().flatten())
            .into_iter()
            .try_for_each(|list| self.send(RecordBody::Changes(list)))?;
        let unread = first..self.stream.writer.number + 1;
        self.pending.push_back(PendingChange { unread, offset: 0, sent: clock::now().tick, answers });
        Ok(())
    }

    fn read(&mut self, control: &Control, read: ReadRecord) {
        let mut record = match read {
            Ok((Record { body: RecordBody::Hello { needs_snapshot }, .. }, _)) => {
                (self.owes_heartbeat, self.wants_snapshot) = (true, self.wants_snapshot || needs_snapshot);
                return;
            }
            Ok((record, _)) if self.guard.admits(self.seen, &record) => record,
            Ok(_) => return skip(1, "is replayed"),
            Err(SealError::Damaged) => return skip(1, "is forged or damaged"),
            Err(SealError::OtherSecret { .. }) => {
                return skip(1, "is forged, or from a copy with another SharedSecret");
            }
        };
        if let Some(whole) = self.snapshots.add(&mut record).filter(|whole| whole.seen + 1 >= self.base) {
            (self.base, self.bytes_since) = (whole.seen + 1, 0);
            self.snapshot_bytes = whole.parts.iter().map(|part| part.get().len()).sum();
        }
        if let RecordBody::Changes(list) = &record.body {
            record::unpack(list).for_each(|change| control.apply(change));
        }
        if record.writer == self.stream.writer.id {
            return self.read_own(control, record.number);
        }
        let other = self.others.entry(record.writer).or_default();
        (other.heard, other.seen) = (clock::now().tick, record.seen);
        match record.body {
            RecordBody::Heartbeat { consumers } => other.consumers = consumers,
            RecordBody::Changes(_) => self.owes_heartbeat = true,
            RecordBody::Leave => _ = self.others.remove(&record.writer),
            _ => {}
        }
    }

    fn read_own(&mut self, control: &Control, number: u64) {
        let back = self.heartbeats.iter().take_while(|(sent, _)| *sent <= number).count();
        self.heartbeats.drain(..back).for_each(|(_, at)| control.stay_current(at + LEASE));
        for pending in self.pending.iter_mut().filter(|pending| pending.unread.clone().next() == Some(number))
        {
            (pending.unread.start, pending.offset) = (number + 1, self.seen);
        }
        // A record that a later one has passed was lost, and its callers are told so.
        self.pending.retain(|pending| pending.unread.is_empty() || pending.unread.start > number);
    }

    fn answer(&mut self) {
        let read_by_all = self.others.values().map(|other| other.seen).min().unwrap_or(Offset::MAX);
        let done = self
            .pending
            .iter()
            .take_while(|pending| pending.unread.is_empty() && pending.offset <= read_by_all);
        let answers = self.pending.drain(..done.count()).flat_map(|pending| pending.answers);
        answers.for_each(|answer| _ = answer.send(Ok(())));
    }

    fn beat(&mut self, control: &Control) -> Result<(), amqp091::Error> {
        let now = clock::now().tick;
        let is_due = self.next_heartbeat <= now || (self.owes_heartbeat && self.heartbeats.is_empty());
        if is_due && !self.stream.writer.is_blocked() {
            self.send(RecordBody::Heartbeat { consumers: control.store.consumers() })?;
            self.heartbeats.push_back((self.stream.writer.number, now));
            (self.next_heartbeat, self.owes_heartbeat) = (now + HEARTBEAT_INTERVAL, false);
        }
        Ok(())
    }

    fn review(&mut self, control: &Control) -> Result<(), amqp091::Error> {
        let now = clock::now().tick;
        self.pending.retain(|pending| now < pending.sent + ANSWER_TIMEOUT);
        // Nobody can write in an alarm, so nothing is missed. And deliveries must go on, to end it.
        if self.stream.writer.is_blocked() {
            self.heartbeats.clear();
            self.others.values_mut().for_each(|other| other.heard = now);
            control.stay_current(now + LEASE);
            return Ok(());
        }
        self.stream
            .writer
            .check(Duration::from_millis(self.heartbeats.front().map_or(0, |(_, at)| now - at)))?;
        self.others.retain(|_, other| now < other.heard + LEASE);
        let sharing = self.others.values().filter(|other| now < other.heard + SHARE_TIME).count();
        control.set_others(sharing as u32, self.others.values().map(|other| other.consumers).sum());

        // One copy writes the snapshots, and any does once it is well overdue.
        let is_first = self.others.keys().all(|&other| other > self.stream.writer.id);
        let patience = if is_first { 1 } else { 2 };
        let records = SNAPSHOT_RECORDS.max(control.state.borrow().size() as i64 / 10);
        self.wants_snapshot |= self.next_snapshot <= now
            && (self.seen - self.base > patience as i64 * records
                || self.bytes_since > patience * SNAPSHOT_BYTES.max(self.snapshot_bytes));
        if self.wants_snapshot && self.next_snapshot <= now && control.is_current() {
            (self.wants_snapshot, self.next_snapshot) = (false, now + SNAPSHOT_SPACING);
            let parts = record::pack(control.state.borrow().changes());
            let last = parts.len() - 1;
            for (part, changes) in parts.into_iter().enumerate() {
                self.send(RecordBody::Snapshot {
                    part,
                    changes,
                    guard: (part == last).then(|| self.guard.clone()),
                })?;
            }
        }
        Ok(())
    }
}

pub fn skip(count: usize, why: &str) {
    Skip::ControlRecord.record(count, format_args!("A record in the control stream {why}, and is skipped"));
}
