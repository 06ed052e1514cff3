//! The way into whichever store is in use, which a reload may change.

use std::cell::{Cell, RefCell};
use std::rc::{Rc, Weak};

use tokio::sync::{mpsc, oneshot};

use crate::core::store::{Admit, Admitted, Entry, Unavailable};

/// The sources' budgets bound the entries themselves. This bounds what is left of those given up on.
const MAX_WAITING: usize = 1 << 16;
const MAX_BATCH: usize = 1024;

#[derive(Default)]
pub struct Door(RefCell<Option<Way>>);

type Way = (mpsc::Sender<Knock>, Rc<Cell<bool>>);

/// A store's side of the door.
pub struct Hall {
    knocks: mpsc::Receiver<Knock>,
    /// Whether the store is connected and working.
    pub(super) ready: Rc<Cell<bool>>,
}

type Knock = (Weak<Vec<Entry>>, Answer);
pub(super) type Answer = oneshot::Sender<Result<(), Unavailable>>;

impl Door {
    /// From now on it leads to a new store. The old one is left to finish.
    pub fn open(&self) -> Hall {
        let ((sender, knocks), ready) = (mpsc::channel(MAX_WAITING), Rc::new(Cell::new(true)));
        self.0.replace(Some((sender, Rc::clone(&ready))));
        Hall { knocks, ready }
    }

    pub fn close(&self) {
        self.0.take();
    }

    pub fn readiness(&self) -> Result<(), Unavailable> {
        match &*self.0.borrow() {
            Some((_, ready)) if ready.get() => Ok(()),
            Some(_) => Err(Unavailable("the log says why".into())),
            None => Err(not_open()),
        }
    }
}

fn not_open() -> Unavailable {
    Unavailable("it is not open".into())
}

impl Admit for Door {
    fn admit(&self, entries: &Rc<Vec<Entry>>) -> Admitted {
        let (answer, answered) = oneshot::channel();
        let knock = |(knocks, _): &Way| knocks.try_send((Rc::downgrade(entries), answer));
        let is_full =
            matches!(self.0.borrow().as_ref().map(knock), Some(Err(mpsc::error::TrySendError::Full(_))));
        Box::pin(async move {
            answered.await.unwrap_or_else(|_| {
                Err(if is_full { Unavailable("too many are waiting".into()) } else { not_open() })
            })
        })
    }
}

impl Hall {
    /// All who are waiting, up to a limit. Nothing once the door is closed.
    pub(super) async fn next_batch(&mut self) -> Option<(Vec<Rc<Vec<Entry>>>, Vec<Answer>)> {
        let mut knocks = Vec::new();
        (self.knocks.recv_many(&mut knocks, MAX_BATCH).await > 0).then(|| {
            knocks.into_iter().filter_map(|(entries, answer)| Some((entries.upgrade()?, answer))).unzip()
        })
    }
}
