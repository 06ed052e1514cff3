//! Settles a job once its callbacks are safe and its reply is published.
//!
//! A callback is safe when it is stored. If the store takes none, it is sent from memory instead,
//! and is safe once it is delivered: only settling jobs can relieve a store that is full.

use std::time::Duration;

use futures_util::future::{OptionFuture, join_all};
use tokio::sync::{mpsc, oneshot};
use tokio::time::{sleep, timeout};

use crate::clock;
use crate::core::store::{Disposition, Entry, EntryState, Receipt, StoreEvent, StoredMessage};
use crate::ingress::pending_write::PendingWrite;
use crate::ingress::source::SharedContext;
use crate::outcomes::{Notifications, replies};

/// How long the store gets to take a callback before it is sent from memory.
const STORE_TIMEOUT: Duration = Duration::from_secs(1);
/// How long callbacks are still waited for after the store has taken their job back.
pub const SETTLE_GRACE: Duration = Duration::from_secs(6);

/// Settles jobs once the callbacks and replies about them are safe.
#[derive(Clone)]
pub struct Settler {
    pub shared: SharedContext,
    /// Leads to the dispatcher, as a store does.
    pub store_events: mpsc::UnboundedSender<StoreEvent>,
}

/// Stands for a store while a callback is only in memory.
struct CallbackReceipt {
    disposition: oneshot::Sender<Disposition>,
    size: usize,
}

impl Settler {
    pub async fn tell(
        self,
        Notifications { callbacks, reply }: Notifications,
        receipt: Box<dyn Receipt>,
        disposition: Disposition,
    ) {
        let callbacks = join_all(callbacks.into_iter().map(|callback| self.make_safe(callback)));
        let reply = OptionFuture::from(reply.map(|reply| timeout(replies::REPLY_TIMEOUT, reply)));
        settle_after(async { _ = tokio::join!(callbacks, reply) }, receipt, disposition).await;
    }

    /// Makes notifications safe that no job waits for.
    pub async fn notify(self, callbacks: Vec<Entry>) {
        join_all(callbacks.into_iter().map(|callback| self.make_safe(callback))).await;
    }

    /// Stores the jobs that a message was made into, and then settles that message.
    pub async fn replace(self, jobs: Vec<Entry>, receipt: Box<dyn Receipt>) {
        settle_after(self.store(jobs), receipt, Disposition::Delivered).await;
    }

    async fn store(&self, entries: Vec<Entry>) {
        PendingWrite::new(&self.shared, entries, None).stored().await;
    }

    async fn make_safe(&self, mut callback: Entry) {
        let mut store_time = if self.shared.store.is_ready() { STORE_TIMEOUT } else { Duration::ZERO };
        loop {
            let EntryState::Job(progress) = &callback.state else { return self.store(vec![callback]).await };
            if !store_time.is_zero() && timeout(store_time, self.store(vec![callback.clone()])).await.is_ok()
            {
                return;
            }
            let (disposition, settled) = oneshot::channel();
            let receipt = Box::new(CallbackReceipt { disposition, size: callback.size() });
            let stored = StoredMessage {
                message: callback.message.clone(),
                progress: progress.clone(),
                decode_error: None,
                receipt,
            };
            let _ = self.store_events.send(StoreEvent::Message(Box::new(stored)));
            store_time = STORE_TIMEOUT;
            match settled.await {
                Ok(Disposition::Delivered | Disposition::Cancelled | Disposition::Superseded) => return,
                Ok(Disposition::Wait(wait)) => {
                    store_time = wait.until.since(clock::time()).max(STORE_TIMEOUT);
                    callback.state = EntryState::Job(wait.progress);
                }
                Ok(Disposition::Dead(letter)) => {
                    callback.state = EntryState::Dead(letter.meta(clock::time()))
                }
                // Harepost is stopping. No callback is ordered.
                Err(_) | Ok(Disposition::ChangeKey(_)) => {}
            }
        }
    }
}

async fn settle_after(
    work: impl Future<Output = ()>,
    mut receipt: Box<dyn Receipt>,
    disposition: Disposition,
) {
    receipt.await_write();
    // A job that the store has taken back comes again, and must not pile up here meanwhile.
    let revoked = async {
        while receipt.is_live() {
            sleep(SETTLE_GRACE).await;
        }
        sleep(SETTLE_GRACE).await;
    };
    tokio::select! {
        () = work => {}
        () = revoked => return,
    }
    receipt.settle(disposition);
}

impl Receipt for CallbackReceipt {
    fn settle(self: Box<Self>, disposition: Disposition) {
        let _ = self.disposition.send(disposition);
    }

    fn is_live(&self) -> bool {
        !self.disposition.is_closed()
    }

    fn size(&self) -> usize {
        self.size
    }
}
