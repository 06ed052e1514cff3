//! A write to the store that is under way, and what is done when it fails.

use std::pin::Pin;
use std::rc::Rc;
use std::sync::Arc;
use std::task::{Context, Poll, ready};
use std::time::Duration;

use bytes::Bytes;
use tokio::time::Sleep;

use super::source::SharedContext;
use crate::core::event::{Event, Subject};
use crate::core::job::Reason;
use crate::core::message::{Field, FieldValue, JobKind, Message, RawInfo, SourceInfo};
use crate::core::store::{AdmitFuture, DeadLetterCause, Entry, EntryState, Unstorable, WriteError};
use crate::core::text::clip;
use crate::core::time::Time;
use crate::core::write_turn::{TurnProgress, WriteTurn};
use crate::protocol::limits::{MemoryPermit, SMALL};
use crate::warnings::Skip;
use crate::{clock, envelope};

const RETRY_PAUSE: Duration = Duration::from_millis(500);
/// What is kept of an id or an error when the headers do not fit.
const SHORT_TEXT: usize = 200;

/// Entries on their way into the store. Their sender may be acknowledged once they are in.
pub struct PendingWrite {
    shared: SharedContext,
    at: Time,
    /// The entries that are not stored yet.
    entries: Rc<Vec<Entry>>,
    step: WriteState,
    /// Only for a write that may hold an ordered job.
    pub(super) turn: Option<Rc<WriteTurn>>,
    retries: u32,
    pub(super) if_unstorable: IfUnstorable,
    _permit: Option<MemoryPermit>,
}

/// What becomes of a job that the store can never take.
pub(super) enum IfUnstorable {
    /// Its sender is told.
    Refuse,
    /// It is kept as a dead letter: with the payload and content type that it was made from, if given.
    Bury(Option<(Bytes, RawInfo)>),
}

enum WriteState {
    Writing(AdmitFuture),
    Pausing(Pin<Box<Sleep>>),
    Ended(Result<(), Unstorable>),
}

impl PendingWrite {
    pub fn new(shared: &SharedContext, entries: Vec<Entry>, permit: Option<MemoryPermit>) -> Self {
        let mut entries = Rc::new(entries);
        let turn = shared.store.stamp(&mut entries).then(Rc::default);
        Self {
            at: clock::time(),
            step: WriteState::Writing(match entries.is_empty() {
                true => Box::pin(std::future::ready(Vec::new())),
                false => shared.store.admit(&entries, turn.clone()),
            }),
            turn,
            shared: shared.clone(),
            entries,
            retries: 0,
            if_unstorable: IfUnstorable::Bury(None),
            _permit: permit,
        }
    }

    /// Gives the first entry that was not stored, by its place, with the cause. The others may be stored.
    pub async fn try_once(mut self) -> Result<(), (usize, WriteError)> {
        let WriteState::Writing(admitted) = &mut self.step else {
            unreachable!("a new ticket is being written")
        };
        let results = admitted.await;
        self.announce(&results);
        let failures =
            results.into_iter().enumerate().filter_map(|(place, result)| Some((place, result.err()?)));
        let failures = failures.filter(|(_, error)| !matches!(error, WriteError::Duplicate));
        // An answer about a limit says that all the others are stored.
        failures.min_by_key(|(_, error)| matches!(error, WriteError::Unstorable(_))).map_or(Ok(()), Err)
    }

    /// Waits for the store for as long as it takes.
    pub async fn stored(&mut self) {
        let _ = std::future::poll_fn(|context| self.poll_stored(context)).await;
    }

    /// Drives the write, with retries. It fails only if the sender is to be told of a job that it can never take.
    pub(super) fn poll_stored(&mut self, context: &mut Context<'_>) -> Poll<Result<(), Unstorable>> {
        loop {
            match &mut self.step {
                WriteState::Ended(result) => return Poll::Ready(*result),
                WriteState::Pausing(pause) => {
                    ready!(pause.as_mut().poll(context));
                    self.write();
                }
                WriteState::Writing(admitted) => {
                    let results = ready!(admitted.as_mut().poll(context));
                    if self.take_results(results) {
                        self.retries = self.retries.saturating_add(1);
                        // The first failure may be an old one, so the first retry comes at once.
                        match self.retries {
                            1 => self.write(),
                            _ => self.step = WriteState::Pausing(Box::pin(tokio::time::sleep(RETRY_PAUSE))),
                        }
                    }
                }
            }
        }
    }

    pub(super) fn was_retried(&self) -> bool {
        self.retries > 0
    }

    /// Writes again at once, if the last write has failed.
    pub(super) fn retry_if_failed(&mut self, context: &mut Context<'_>) {
        if let WriteState::Writing(admitted) = &mut self.step
            && let Poll::Ready(results) = admitted.as_mut().poll(context)
            && self.take_results(results)
        {
            self.write();
        }
    }

    fn write(&mut self) {
        self.shared.store.stamp(&mut self.entries);
        self.step = WriteState::Writing(self.shared.store.admit(&self.entries, self.turn.clone()));
    }

    /// Keeps what is still to be written, and says whether there is any.
    fn take_results(&mut self, results: Vec<Result<(), WriteError>>) -> bool {
        self.announce(&results);
        let mut rest = Vec::new();
        let mut has_buried_original = false;
        for (entry, result) in self.entries.iter().zip(results) {
            match (result, &mut self.if_unstorable) {
                (Ok(()) | Err(WriteError::Duplicate | WriteError::Repeated(_)), _) => {}
                (Err(WriteError::Unavailable(_)), _) => rest.push(entry.clone()),
                (Err(WriteError::Unstorable(cause)), IfUnstorable::Refuse) => {
                    self.step = WriteState::Ended(Err(cause));
                    return false;
                }
                // One dead letter stands for all the jobs of a message, since a replay makes them all.
                (Err(WriteError::Unstorable(_)), _) if has_buried_original => {}
                (Err(WriteError::Unstorable(cause)), IfUnstorable::Bury(original)) => {
                    let original = original.take();
                    has_buried_original = original.is_some();
                    rest.extend(bury(&self.shared, entry, original, cause));
                }
            }
        }
        if rest.is_empty() {
            self.step = WriteState::Ended(Ok(()));
            return false;
        }
        self.entries = Rc::new(rest);
        true
    }

    fn announce(&self, results: &[Result<(), WriteError>]) {
        for (entry @ Entry { message, state, .. }, result) in self.entries.iter().zip(results) {
            match (state, result) {
                (EntryState::Job(_), Ok(())) => {
                    let subject = Subject::new(message.id(), message.source_info.as_deref());
                    let subject = Subject { generation: entry.generation(), ..subject };
                    self.shared.observer.observe(Event::Stored { subject, entry, at: self.at });
                }
                (_, Err(WriteError::Duplicate)) => {
                    Skip::Duplicate.count(1);
                    tracing::debug!("Message ID {} is a duplicate, and is dropped", message.id());
                }
                _ => {}
            }
        }
    }
}

impl Drop for PendingWrite {
    fn drop(&mut self) {
        self.turn.iter().for_each(|turn| turn.set(TurnProgress::Abandoned));
    }
}

/// The dead letter that holds as much of an entry as the store takes, and the callbacks about it.
fn bury(
    shared: &SharedContext,
    entry: &Entry,
    original: Option<(Bytes, RawInfo)>,
    cause: Unstorable,
) -> Vec<Entry> {
    let from = entry.message.source_info.as_deref().cloned().unwrap_or_default();
    let (payload, mut raw) = match original {
        Some((payload, raw)) => (payload, Some(raw)),
        None => (entry.payload(), from.raw.clone()),
    };
    let mut message = Message { payload, ..entry.message.clone() };
    let (mut id, mut error) = (message.id().to_owned(), cause.to_string());
    let mut from = SourceInfo { kind: if raw.is_some() { JobKind::Plain } else { from.kind }, ..from };
    let cut = match cause {
        Unstorable::Payload { max } => (message.payload.len() > max).then(|| {
            message.payload.truncate(max.min(SMALL));
            "only its start is kept"
        }),
        Unstorable::Headers { .. } => {
            id.truncate(clip(&id, SHORT_TEXT).len());
            message.fields = vec![(Field::MessageId, FieldValue::Text(id.clone()))];
            (from, raw) =
                (SourceInfo { source: from.source, kind: from.kind, ..SourceInfo::default() }, None);
            Some("it is kept without them")
        }
        Unstorable::OrderQueues { .. } | Unstorable::BrokerLimit | Unstorable::OrderForbidden => None,
    };
    if let Some(cut) = cut {
        error = format!("{error}; {cut}");
        raw.get_or_insert_default().decode_error = Some(error.clone());
    }
    message.source_info = Some(Arc::new(SourceInfo { raw, ..from }));
    let letter = DeadLetterCause { id, reason: Reason::Invalid, attempts: 0, error };
    match &entry.state {
        // Everyone has been told of this one already.
        EntryState::Dead(_) => vec![Entry::new(message, EntryState::Dead(letter.meta(clock::time())))],
        EntryState::Job(_) => shared.bury(message, letter, &envelope::notify_targets(&entry.message)),
    }
}
