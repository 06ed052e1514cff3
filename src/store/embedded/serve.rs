//! The running store as the delivery thread sees it.

use std::cell::{Cell, RefCell};
use std::collections::HashMap;
use std::rc::Rc;
use std::sync::mpsc::Sender;
use std::time::Duration;

use tokio::sync::{Notify, mpsc};

use super::rows::DecodedRow;
use super::worker::{Worker, WorkerCommand, WorkerEvent};
use super::{Error, Settings, order};
use crate::clock;
use crate::core::job::Progress;
use crate::core::order::KeyMembership;
use crate::core::store::{Disposition, Receipt, StoreEvent, StoredMessage};
use crate::store::window::{REVIEW_INTERVAL, Slot, Window};
use crate::store::{self, Health, KeyRequest, SettingsWatch, StoreQueues, WriteQueue};

/// How long a settlement waits for others to share its commit.
const SETTLE_LINGER: Duration = Duration::from_millis(5);

/// An embedded store that is locked and ready to serve.
pub struct OpenEmbeddedStore {
    worker: Box<Worker>,
    settings: Settings,
    health: Rc<Health>,
}

/// What the store shares with its receipts.
struct SettleState {
    settled: RefCell<Vec<(i64, Option<Disposition>)>>,
    /// Whether one of those has a job waiting behind it, perhaps.
    has_ordered: Cell<bool>,
    /// The rows in an ordering key that are handed out, and whether each is superseded.
    ordered: RefCell<HashMap<i64, bool>>,
    held: Cell<usize>,
    window: Cell<usize>,
    window_bytes: Cell<usize>,
    live: Cell<bool>,
    changed: Notify,
}

struct EmbeddedReceipt {
    ack_state: Rc<SettleState>,
    key: i64,
    slot: Slot,
    held_behind: usize,
    membership: Option<Box<KeyMembership>>,
    disposition: Option<Disposition>,
}

impl OpenEmbeddedStore {
    pub fn open(settings: Settings) -> Result<Self, Error> {
        let worker = Box::new(Worker::new(settings.clone())?);
        Ok(Self { worker, settings, health: Rc::default() })
    }

    pub fn health(&self) -> Rc<Health> {
        Rc::clone(&self.health)
    }

    pub async fn serve(
        self,
        store_events: mpsc::UnboundedSender<StoreEvent>,
        StoreQueues { writes, express, mut recalls, keys: mut key_requests }: StoreQueues,
        mut control: SettingsWatch,
    ) {
        let Self { worker, settings, health } = self;
        let ((commands, taken), (reports, mut reported)) =
            (std::sync::mpsc::channel(), mpsc::unbounded_channel());
        let thread = tokio::task::spawn_blocking(move || worker.run(&taken, &reports));
        let ack_state = Rc::new(SettleState {
            settled: RefCell::default(),
            has_ordered: Cell::new(false),
            ordered: RefCell::default(),
            held: Cell::new(0),
            window: Cell::new(settings.window),
            window_bytes: Cell::new(settings.window_bytes),
            live: Cell::new(true),
            changed: Notify::new(),
        });
        let window = Rc::new(Window::default());

        let admit = async |mut write_queue: WriteQueue| {
            while let Some((batch, answers)) = write_queue.next_batch(|_| true).await {
                let mut writes: Vec<_> = batch.iter().map(|entries| entries.to_vec()).zip(answers).collect();
                // One batch at a time, so that a stalled disk holds up callers and not copies of their jobs.
                let (answer, written) = tokio::sync::oneshot::channel();
                writes.push((Vec::new(), answer));
                let _ = commands.send(WorkerCommand::Admit(writes));
                let _ = written.await;
            }
        };
        let recall = async {
            while let Some(request) = recalls.recv().await {
                let _ = commands.send(WorkerCommand::Recall(request));
            }
        };
        let answer_for_keys = async {
            while let Some(request) = key_requests.recv().await {
                match request {
                    KeyRequest::Wake(wake) => {
                        // The job may have begun its wait just now.
                        let _ = commands.send(WorkerCommand::Settle(ack_state.settled.take()));
                        let _ = commands.send(WorkerCommand::Wake(wake));
                    }
                    KeyRequest::List(query, answer) => {
                        let settings = settings.clone();
                        let list = move || {
                            order::list(&settings, &query, clock::time()).map(|found| answer.send(found))
                        };
                        let _ = tokio::task::spawn_blocking(list).await;
                    }
                }
            }
        };
        let handle_request = async {
            while control.changed().await.is_ok() {
                if let store::Settings::Embedded(settings) = &*control.borrow() {
                    ack_state.window.set(settings.window);
                    ack_state.window_bytes.set(settings.window_bytes);
                    let _ = commands.send(WorkerCommand::Reconfigure(settings.clone()));
                }
            }
            if let store::Settings::Embedded(settings) = &*control.borrow() {
                let _ = commands.send(WorkerCommand::Reconfigure(Settings { window: 0, ..settings.clone() }));
            }
            ack_state.live.set(false);
            ack_state.changed.notify_one();
            let _ = store_events.send(StoreEvent::ReceiptsRevoked);
        };
        let hand_out = async {
            while let Some(report) = reported.recv().await {
                match report {
                    WorkerEvent::IsWorking(is_working) => health.cannot_write.set(!is_working),
                    WorkerEvent::Jobs(jobs) => {
                        jobs.into_iter().for_each(|row| _ = store_events.send(ack_state.lease(row, &window)))
                    }
                    WorkerEvent::Superseded(rows) => {
                        let mut ordered = ack_state.ordered.borrow_mut();
                        rows.iter()
                            .for_each(|row| ordered.get_mut(row).into_iter().for_each(|flag| *flag = true));
                        let _ = store_events.send(StoreEvent::Superseded);
                    }
                }
            }
        };
        let review = async {
            let mut allowed = 0;
            loop {
                tokio::time::sleep(REVIEW_INTERVAL).await;
                let now = clock::now().tick;
                health.is_stalled.set(window.is_exhausted(ack_state.window_bytes.get(), now));
                let allowance = window.allowance(ack_state.window.get(), now);
                if allowance != std::mem::replace(&mut allowed, allowance) {
                    let _ = commands.send(WorkerCommand::Allow(allowance));
                }
            }
        };
        tokio::select! {
            () = review => {}
            _ = async { tokio::join!(admit(writes), admit(express), recall, answer_for_keys, handle_request, ack_state.pass_on(&commands)) } => {}
            // Only a panic ends the thread while it can still be sent commands.
            () = hand_out => {}
        }
        drop(commands);
        if let Err(error) = thread.await {
            std::panic::resume_unwind(error.into_panic());
        }
    }
}

impl SettleState {
    fn lease(self: &Rc<Self>, row: DecodedRow<Progress>, window: &Rc<Window>) -> StoreEvent {
        let DecodedRow { key, message, decode_error, state: progress, ordered, held_behind } = row;
        self.held.set(self.held.get() + 1);
        self.ordered.borrow_mut().extend(ordered.as_ref().map(|ordered| (key, ordered.is_superseded)));
        let receipt = Box::new(EmbeddedReceipt {
            ack_state: Rc::clone(self),
            key,
            slot: window.take(message.payload.len()),
            held_behind,
            membership: ordered.map(|ordered| Box::new(ordered.membership)),
            disposition: None,
        });
        StoreEvent::Message(Box::new(StoredMessage { message, progress, decode_error, receipt }))
    }

    fn is_urgent(&self) -> bool {
        self.has_ordered.get() || self.settled.borrow().len() > self.window.get() / 4
    }

    /// Sends settlements to the thread, until the store is stopping and nothing is held.
    async fn pass_on(&self, commands: &Sender<WorkerCommand>) {
        while self.live.get() || self.held.get() > 0 || !self.settled.borrow().is_empty() {
            if self.settled.borrow().is_empty() {
                self.changed.notified().await;
                continue;
            }
            let urgent = async {
                while !self.is_urgent() {
                    self.changed.notified().await;
                }
            };
            let _ = tokio::time::timeout(SETTLE_LINGER, urgent).await;
            self.has_ordered.set(false);
            let _ = commands.send(WorkerCommand::Settle(self.settled.take()));
        }
    }
}

impl Receipt for EmbeddedReceipt {
    fn settle(mut self: Box<Self>, disposition: Disposition) {
        self.disposition = Some(disposition);
    }

    fn is_live(&self) -> bool {
        self.ack_state.live.get()
    }

    fn size(&self) -> usize {
        self.slot.size()
    }

    fn can_hold(&self) -> bool {
        true
    }

    fn held_behind(&self) -> usize {
        self.held_behind
    }

    fn membership(&self) -> Option<&KeyMembership> {
        self.membership.as_deref()
    }

    fn is_superseded(&self) -> bool {
        self.membership.is_some() && self.ack_state.ordered.borrow().get(&self.key) == Some(&true)
    }

    fn count_copy(&mut self, bytes: usize) {
        self.slot.grow(bytes);
    }

    fn await_write(&mut self) {
        self.slot.begin_write(clock::now().tick);
    }
}

impl Drop for EmbeddedReceipt {
    fn drop(&mut self) {
        let ack_state = &self.ack_state;
        ack_state.held.set(ack_state.held.get() - 1);
        ack_state.settled.borrow_mut().push((self.key, self.disposition.take()));
        if self.membership.is_some() {
            ack_state.ordered.borrow_mut().remove(&self.key);
            ack_state.has_ordered.set(true);
        }
        if ack_state.settled.borrow().len() == 1 || ack_state.is_urgent() {
            ack_state.changed.notify_one();
        }
    }
}
