//! Finds instances that take jobs from the main queue, but do not share this instance's state.

use std::convert::Infallible;
use std::time::Duration;

use tokio::time::sleep;

use super::{Control, Error};
use crate::core::control::ChangeRefusal;
use crate::net::nodes;
use crate::store::MainQueueCounts;
use crate::warnings::{WarningKind, Warnings};

/// An instance that starts or stops, and a queue that is busy, can make one look differ from the next.
const LOOKS: u32 = 4;
const LOOK_PAUSE: Duration = Duration::from_millis(100);
const CHECK_INTERVAL: Duration = Duration::from_secs(2);

impl Control {
    /// Refuses a change that other instances would not learn of.
    pub(super) async fn check_alone(&self) -> Result<(), Error> {
        for look in (1..=LOOKS).filter(|_| !self.is_shared()) {
            match self.look_at_main_queue().await?.map_or(Some(false), |found| self.has_strangers(found)) {
                Some(false) => break,
                _ if look < LOOKS => sleep(LOOK_PAUSE).await,
                Some(true) => return Err(Error::NotShared),
                None => {
                    return Err(ChangeRefusal::Unavailable(
                        "RabbitMQ cannot tell yet whether other instances run",
                    )
                    .into());
                }
            }
        }
        Ok(())
    }

    pub(super) async fn look_at_main_queue(&self) -> Result<Option<MainQueueCounts>, Error> {
        let watch = self.backend.borrow().as_ref().and_then(|backend| backend.main_queue.clone());
        let Some(watch) = watch else { return Ok(None) };
        watch.look().await.map(Some).ok_or(
            ChangeRefusal::Unavailable("RabbitMQ does not answer, or allows no further connection").into(),
        )
    }

    /// The most consumers that this instance can have on the main queue.
    pub(super) fn own_consumers(&self) -> usize {
        let backend = self.backend.borrow();
        backend
            .as_ref()
            .and_then(|backend| backend.main_queue.as_ref())
            .map_or(0, |watch| watch.own_consumers())
    }

    /// Nothing if the look cannot tell.
    fn has_strangers(&self, found: MainQueueCounts) -> Option<bool> {
        let (peers, their_consumers) = self.replica.borrow().peers().map_or((0, 0), |peers| peers.known());
        let has_strangers = found.other_consumers > their_consumers || found.other_instances? > peers;
        // RabbitMQ 4.3 counts the consumers of a lost node until that is back, whoever they belonged to.
        (!has_strangers || !nodes::is_any_lost()).then_some(has_strangers)
    }

    /// Warns for as long as there is such an instance.
    pub(super) async fn watch_instances(&self) -> Infallible {
        let (warnings, mut times_seen) = (Warnings::default(), 0);
        loop {
            let matters = self.is_current() && (self.state().size() > 0 || self.state().lost.is_some());
            let found = if matters { self.look_at_main_queue().await.ok().flatten() } else { None };
            let has_strangers = found.and_then(|found| self.has_strangers(found));
            if let Some(has_strangers) = has_strangers {
                self.loss.has_company.set(has_strangers && !self.is_shared());
            }
            self.report_loss();
            times_seen = if has_strangers == Some(true) { times_seen + 1 } else { 0 };
            if times_seen >= LOOKS {
                let detail = "Another consumer takes jobs from the main queue, and does not share the destinations, \
                              pauses and cancellations of this instance. Give every instance the same SharedSecret in [Store]";
                warnings.raise(WarningKind::UnsharedState, "SharedSecret", detail);
            } else {
                warnings.clear(WarningKind::UnsharedState, "SharedSecret");
            }
            sleep(CHECK_INTERVAL).await;
        }
    }
}
