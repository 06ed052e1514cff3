//! The running store as the delivery thread sees it.

use std::cell::{Cell, RefCell};
use std::rc::Rc;
use std::sync::mpsc::Sender;
use std::time::Duration;

use tokio::sync::{Notify, mpsc};

use super::rows::Found;
use super::worker::{Order, Report, Worker};
use super::{Error, Settings};
use crate::core::store::{Fate, Intake, Receipt, Stored};
use crate::store::{self, Control, Hall};

/// How long a settlement waits for others to share its commit.
const GATHER: Duration = Duration::from_millis(5);

pub struct Opened {
    worker: Box<Worker>,
    settings: Settings,
}

/// What the store shares with its receipts.
struct Desk {
    settled: RefCell<Vec<(i64, Option<Fate>)>>,
    held: Cell<usize>,
    window: Cell<usize>,
    live: Cell<bool>,
    news: Notify,
}

struct EmbeddedReceipt {
    desk: Rc<Desk>,
    key: i64,
    fate: Option<Fate>,
}

impl Opened {
    pub fn open(settings: Settings) -> Result<Self, Error> {
        let worker = Box::new(Worker::new(settings.clone())?);
        tracing::info!("Jobs are kept in the embedded store in {}", settings.path.display());
        Ok(Self { worker, settings })
    }

    pub async fn serve(self, intake: mpsc::UnboundedSender<Intake>, mut hall: Hall, mut control: Control) {
        let Self { worker, settings } = self;
        let ((orders, taken), (reports, mut reported)) =
            (std::sync::mpsc::channel(), mpsc::unbounded_channel());
        let thread = tokio::task::spawn_blocking(move || worker.run(&taken, &reports));
        let desk = Rc::new(Desk {
            settled: RefCell::default(),
            held: Cell::new(0),
            window: Cell::new(settings.window),
            live: Cell::new(true),
            news: Notify::new(),
        });
        let ready = Rc::clone(&hall.ready);

        let admit = async {
            while let Some((batch, mut answers)) = hall.next_batch().await {
                let entries = batch.iter().flat_map(|entries| entries.iter().cloned()).collect();
                // One batch at a time, so that a stalled disk holds up callers and not copies of their jobs.
                let (answer, written) = tokio::sync::oneshot::channel();
                answers.push(answer);
                let _ = orders.send(Order::Admit(entries, answers));
                let _ = written.await;
            }
        };
        let obey = async {
            while control.changed().await.is_ok() {
                if let store::Settings::Embedded(settings) = &*control.borrow() {
                    desk.window.set(settings.window);
                    let _ = orders.send(Order::Tune(settings.clone()));
                }
            }
            if let store::Settings::Embedded(settings) = &*control.borrow() {
                let _ = orders.send(Order::Tune(Settings { window: 0, ..settings.clone() }));
            }
            desk.live.set(false);
            desk.news.notify_one();
            let _ = intake.send(Intake::Lapse);
        };
        let hand_out = async {
            while let Some(report) = reported.recv().await {
                match report {
                    Report::IsWorking(is_working) => ready.set(is_working),
                    Report::Jobs(jobs) => jobs.into_iter().for_each(|Found { key, message, flaw, state }| {
                        desk.held.set(desk.held.get() + 1);
                        let receipt = Box::new(EmbeddedReceipt { desk: Rc::clone(&desk), key, fate: None });
                        let _ =
                            intake.send(Intake::Message(Stored { message, progress: state, flaw, receipt }));
                    }),
                }
            }
        };
        tokio::select! {
            _ = async { tokio::join!(admit, obey, desk.pass_on(&orders)) } => {}
            // Only a panic ends the thread while it can still be given orders.
            () = hand_out => {}
        }
        drop(orders);
        if let Err(error) = thread.await {
            std::panic::resume_unwind(error.into_panic());
        }
    }
}

impl Desk {
    fn is_urgent(&self) -> bool {
        self.settled.borrow().len() > self.window.get() / 4
    }

    /// Sends settlements to the thread, until the store is stopping and nothing is held.
    async fn pass_on(&self, orders: &Sender<Order>) {
        while self.live.get() || self.held.get() > 0 || !self.settled.borrow().is_empty() {
            if self.settled.borrow().is_empty() {
                self.news.notified().await;
                continue;
            }
            let urgent = async {
                while !self.is_urgent() {
                    self.news.notified().await;
                }
            };
            let _ = tokio::time::timeout(GATHER, urgent).await;
            let _ = orders.send(Order::Settle(self.settled.take()));
        }
    }
}

impl Receipt for EmbeddedReceipt {
    fn settle(mut self: Box<Self>, fate: Fate) {
        self.fate = Some(fate);
    }

    fn is_live(&self) -> bool {
        self.desk.live.get()
    }
}

impl Drop for EmbeddedReceipt {
    fn drop(&mut self) {
        let desk = &self.desk;
        desk.held.set(desk.held.get() - 1);
        desk.settled.borrow_mut().push((self.key, self.fate.take()));
        if desk.settled.borrow().len() == 1 || desk.is_urgent() {
            desk.news.notify_one();
        }
    }
}
