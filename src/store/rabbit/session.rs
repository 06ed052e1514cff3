//! One connection's life as the consumer of the main queue.

use std::cell::RefCell;
use std::rc::Rc;
use std::time::Duration;

use bytes::Bytes;
use futures_util::StreamExt;
use futures_util::future::try_join;
use futures_util::stream::FuturesUnordered;
use lapin::Connection;
use lapin::message::Delivery;
use tokio::sync::{Notify, mpsc};
use tokio::time::{Instant, timeout_at};

use super::mover::{Move, Mover};
use super::queues::Prepared;
use super::receipt::{Desk, Duty, Hold, RabbitReceipt};
use super::shift::{Acknowledger, Shift};
use super::{RabbitStore, format};
use crate::amqp::{self, Error};
use crate::clock;
use crate::core::store::{Intake, Stored};
use crate::store::Control;

const MAX_RETIRED: usize = 16;
/// A prefetch that does not fill in this time shows that there is no backlog to be quick for.
const FILL_TIME: Duration = Duration::from_millis(100);

pub struct Session {
    store: Rc<RabbitStore>,
    connection: Connection,
    first: Shift,
    prepared: Prepared,
}

/// A session while it runs.
struct Running<'a> {
    store: &'a RabbitStore,
    connection: &'a Connection,
    prepared: Prepared,
    intake: &'a mpsc::UnboundedSender<Intake>,
    moves: mpsc::UnboundedSender<Move>,
    /// Of every shift that may still hold a job. The last is on duty.
    desks: RefCell<Vec<Rc<Desk>>>,
    /// Told after each batch of acknowledgements.
    sent: Notify,
}

impl Session {
    pub async fn open(store: &Rc<RabbitStore>) -> Result<Self, Error> {
        let connection = store.broker.connect("consumer").await?;
        let prepared = store.prepare(&connection).await?;
        let mut first = Shift::open(&connection, &store.settings).await?;
        first.widen(store.settings.prefetch, &store.settings).await?;
        tracing::info!("Consumer registered successfully");
        Ok(Self { store: Rc::clone(store), connection, first, prepared })
    }

    /// Ends well only after `stop`, once everything handed out is settled.
    pub async fn run(self, intake: &mpsc::UnboundedSender<Intake>, stop: &mut Control) -> Result<(), Error> {
        let Self { store, connection, first: mut shift, prepared } = self;
        let ((moves, mut to_move), (begun, acknowledgers)) =
            (mpsc::unbounded_channel(), mpsc::unbounded_channel());
        let (desks, sent) = Default::default();
        let running =
            Running { store: &store, connection: &connection, prepared, intake, moves, desks, sent };
        let mut mover = Mover::new(&store);
        let hand_out = async {
            let begun = begun;
            tokio::select! {
                Err(error) = running.hand_out(&mut shift, &begun) => return Err(error),
                () = super::stopped(stop) => {}
            }
            running.lapse();
            shift.retire().await
        };
        let ended = tokio::select! {
            ended = try_join(hand_out, running.acknowledge(acknowledgers)) => ended.map(drop),
            never = mover.run(&mut to_move) => match never {},
        };
        running.lapse();
        tokio::join!(mover.close(), amqp::close(&connection));
        ended
    }
}

impl Running<'_> {
    fn lapse(&self) {
        self.desks.borrow().iter().for_each(|desk| desk.live.set(false));
        let _ = self.intake.send(Intake::Lapse);
    }

    async fn hand_out(
        &self,
        shift: &mut Shift,
        begun: &mpsc::UnboundedSender<Acknowledger>,
    ) -> Result<std::convert::Infallible, Error> {
        loop {
            self.desks.borrow_mut().push(Rc::clone(&shift.desk));
            let _ = begun.send(shift.acknowledger());
            let next = loop {
                self.top_up(shift).await?;
                tokio::select! {
                    error = self.take_deliveries(shift) => return Err(error),
                    () = self.sent.notified() => {}
                }
                let is_clogged = shift.desk.ledger.borrow_mut().take_clog(clock::now().tick);
                let may_retire =
                    self.prepared.can_change_consumers && self.desks.borrow().len() <= MAX_RETIRED;
                // The broker may allow no more channels, which costs only speed.
                if is_clogged
                    && may_retire
                    && self.fill(shift).await?
                    && let Ok(next) = Shift::open(self.connection, &self.store.settings).await
                {
                    break next;
                }
                if shift.desk.duty.get() == Duty::Filling {
                    shift.desk.assign(Duty::Consuming);
                }
            };
            shift.retire().await?;
            *shift = next;
        }
    }

    async fn take_deliveries(&self, shift: &mut Shift) -> Error {
        loop {
            match shift.next().await {
                Ok(delivery) => self.pass_on(delivery, &shift.desk),
                Err(error) => return error,
            }
        }
    }

    /// Takes up the part of the window that retired shifts have given back, in few steps.
    async fn top_up(&self, shift: &mut Shift) -> Result<(), Error> {
        let (window, mut retired) = (usize::from(self.store.settings.prefetch), 0);
        self.desks.borrow_mut().retain(|desk| {
            let outstanding = desk.ledger.borrow().outstanding();
            retired += if desk.duty.get() == Duty::Retired { outstanding } else { return true };
            outstanding > 0
        });
        let room = window.saturating_sub(shift.prefetch + retired);
        if room > if retired == 0 { 0 } else { (window / 8).min(shift.prefetch / 2) } {
            shift.widen(room as u16, &self.store.settings).await?;
        }
        Ok(())
    }

    /// A delivery that crossed a cancel would be stranded unseen, so a shift retires only when full.
    async fn fill(&self, shift: &mut Shift) -> Result<bool, Error> {
        let deadline = Instant::now() + FILL_TIME;
        shift.desk.assign(Duty::Filling);
        while !shift.is_full() {
            let Ok(delivery) = timeout_at(deadline, shift.next()).await else { return Ok(false) };
            self.pass_on(delivery?, &shift.desk);
        }
        Ok(true)
    }

    fn pass_on(&self, Delivery { delivery_tag, properties, data, .. }: Delivery, desk: &Rc<Desk>) {
        let settings = &self.store.settings;
        let record = format::read(&properties, &settings.name, clock::time());
        let payload = Bytes::from(data);
        let (message, flaw) = format::message(payload.clone(), &properties);
        let receipt = Box::new(RabbitReceipt {
            hold: Hold::new(desk, delivery_tag),
            payload,
            properties,
            reject_delay: settings.wait_delay.filter(|_| self.prepared.can_reject && !record.damaged),
            moves: self.moves.clone(),
        });
        let stored = Stored { message, progress: record.progress, flaw: record.flaw.or(flaw), receipt };
        let _ = self.intake.send(Intake::Message(stored));
    }

    /// Until no shift can begin any more, and all have finished.
    async fn acknowledge(&self, mut begun: mpsc::UnboundedReceiver<Acknowledger>) -> Result<(), Error> {
        let mut running = FuturesUnordered::new();
        loop {
            tokio::select! {
                Some(next) = begun.recv() => running.push(next.run(&self.store.settings, &self.sent)),
                Some(ended) = running.next() => ended?,
                else => return Ok(()),
            }
        }
    }
}
