//! Finds copies that take jobs from the main queue, but do not share this copy's state.

use std::convert::Infallible;
use std::time::Duration;

use tokio::time::sleep;

use super::{Control, Error};
use crate::clock;
use crate::store::MainQueueCounts;
use crate::warnings::{WarningKind, Warnings};

/// A copy adds and retires consumers as it goes, so one look proves nothing.
const LOOKS: u32 = 4;
const LOOK_PAUSE: Duration = Duration::from_millis(100);
const CHECK_INTERVAL: Duration = Duration::from_secs(2);
const CHECKS_PER_EXPIRY: u32 = 1800;

impl Control {
    /// Refuses a change that other copies would not learn of. On RabbitMQ, gives the main queue's backlog.
    pub(super) async fn check_copies(&self) -> Result<Option<u32>, Error> {
        if self.requests.borrow().is_none() {
            return Err(Error::Unavailable("the store is not open".into()));
        }
        for _ in 0..LOOKS {
            match self.look_at_main_queue().await? {
                Some(found) if !self.is_shared() && self.has_strangers(found) => sleep(LOOK_PAUSE).await,
                found => return Ok(found.map(|found| found.ready)),
            }
        }
        Err(Error::NotShared)
    }

    pub(super) async fn look_at_main_queue(&self) -> Result<Option<MainQueueCounts>, Error> {
        let Some(watch) = self.main_queue.borrow().clone() else { return Ok(None) };
        watch.look().await.map(Some).ok_or_else(|| Error::Unavailable("RabbitMQ does not answer".into()))
    }

    fn has_strangers(&self, found: MainQueueCounts) -> bool {
        found.consumers > self.store.consumers() + self.others.get().1
    }

    /// Warns for as long as there is such a copy, and forgets old cancellations.
    pub(super) async fn look_after(&self) -> Infallible {
        let (warnings, mut times_seen) = (Warnings::default(), 0);
        for check in (1..=CHECKS_PER_EXPIRY).cycle() {
            sleep(CHECK_INTERVAL).await;
            if check == CHECKS_PER_EXPIRY {
                self.state.borrow_mut().expire(clock::time());
            }
            let matters = self.state.borrow().size() > 0 && self.is_current();
            let found = if matters { self.look_at_main_queue().await.ok().flatten() } else { None };
            times_seen =
                if found.is_some_and(|found| self.has_strangers(found)) { times_seen + 1 } else { 0 };
            if times_seen >= LOOKS {
                let detail = "Another consumer takes jobs from the main queue, and knows nothing of the destinations, \
                              pauses and cancellations that were set here. Give every copy the same SharedSecret in [Store]";
                warnings.raise(WarningKind::UnsharedState, "SharedSecret", detail);
            } else {
                warnings.clear(WarningKind::UnsharedState, "SharedSecret");
            }
        }
        unreachable!("the cycle has no end")
    }
}
