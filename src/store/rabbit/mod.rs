//! The store on RabbitMQ. The main queue is the store itself, so its jobs are not copied.

use std::cell::Cell;
use std::rc::Rc;
use std::time::Duration;

use tokio::sync::mpsc;

use super::{Control, Hall};
use crate::amqp::{self, Broker, Error};
use crate::core::store::Intake;
use crate::net::STABLE;

mod admin;
mod admitter;
mod counter;
mod dead;
mod format;
mod ledger;
mod mover;
mod publisher;
mod queues;
mod receipt;
mod session;
mod shift;

pub use admin::Deletion;
pub(super) use admitter::{Admitter, refusal};
pub(super) use counter::Counter;
pub use dead::DeadLetters;
pub use queues::MAX_NAME;
use session::Session;

#[derive(Clone, PartialEq)]
pub struct Settings {
    pub broker: amqp::Settings,
    pub name: String,
    pub quorum: bool,
    pub prefetch: u16,
    /// Under the classic preset: the delay of `NAME_wait`.
    pub wait_delay: Option<Duration>,
    pub keep_dead: Duration,
}

pub struct RabbitStore {
    settings: Settings,
    broker: Broker,
    /// False while the broker user may not create the queue for dead letters.
    keeps_dead: Cell<bool>,
}

/// A store whose queues are ready and whose consumer is registered.
pub struct Opened {
    store: Rc<RabbitStore>,
    session: Session,
}

impl RabbitStore {
    pub fn new(settings: Settings) -> Rc<Self> {
        let broker = Broker::new(settings.broker.clone());
        Rc::new(Self { settings, broker, keeps_dead: Cell::new(true) })
    }

    /// Waits for a broker that is not up yet, but gives up on one that refuses.
    pub async fn open(self: Rc<Self>) -> Result<Opened, Error> {
        let mut failures = 0;
        loop {
            match Session::open(&self).await {
                Ok(session) => return Ok(Opened { store: self, session }),
                Err(error) if error.permanent => return Err(error),
                Err(error) => self.pause_after(&error, &mut failures).await,
            }
        }
    }

    async fn pause_after(&self, error: &Error, failures: &mut u32) {
        let pause = self.broker.pause(*failures);
        *failures = failures.saturating_add(1);
        tracing::error!("{error}. Reconnect will be attempted in {:.1} seconds...", pause.as_secs_f64());
        tokio::time::sleep(pause).await;
    }

    async fn reopen(self: &Rc<Self>, mut error: Error, failures: &mut u32) -> Session {
        loop {
            self.pause_after(&error, failures).await;
            match Session::open(self).await {
                Ok(session) => return session,
                Err(next) => error = next,
            }
        }
    }
}

impl Opened {
    pub async fn serve(self, intake: mpsc::UnboundedSender<Intake>, hall: Hall, stop: Control) {
        let (store, ready) = (Rc::clone(&self.store), Rc::clone(&hall.ready));
        tokio::join!(self.hand_out(intake, &ready, stop), Admitter::new(&store).serve(hall));
    }

    /// Heals by itself, until `stop` is dropped and every receipt is settled.
    async fn hand_out(self, intake: mpsc::UnboundedSender<Intake>, ready: &Cell<bool>, mut stop: Control) {
        let Self { store, mut session } = self;
        let mut failures = 0;
        loop {
            let began = tokio::time::Instant::now();
            ready.set(true);
            let Err(cause) = session.run(&intake, &mut stop).await else { return };
            ready.set(false);
            if began.elapsed() >= STABLE {
                failures = 0;
            }
            let error = Error::passing("Broken RabbitMQ connection detected", cause.to_string());
            tokio::select! {
                next = store.reopen(error, &mut failures) => session = next,
                () = stopped(&mut stop) => return,
            }
        }
    }
}

async fn stopped(control: &mut Control) {
    while control.changed().await.is_ok() {}
}
