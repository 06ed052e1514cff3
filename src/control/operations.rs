//! The changes that the operator can ask for, on their way to the one writer.

use std::time::Duration;

use tokio::sync::oneshot;
use tokio::time::{Instant, sleep};

use super::{Control, Error};
use crate::clock;
use crate::core::control::{Change, ControlRequest, UNCONFIRMED};
use crate::core::destination::HostPattern;

/// A job that was published straight to the main queue counts as accepted when an instance first sees it. It
/// gets this long to come from the broker, and that long to come through a backlog.
const DELIVERY_TIME: Duration = Duration::from_millis(3);
const BACKLOG_TIME: Duration = Duration::from_millis(500);

impl Control {
    /// Makes a change, and returns once it holds on every instance.
    pub async fn change(&self, request: ControlRequest) -> Result<(), Error> {
        self.until_possible(&request).await?;
        self.write(request).await
    }

    /// What must come before any request of the operator's is written.
    async fn until_possible(&self, request: &ControlRequest) -> Result<(), Error> {
        self.until_current().await?;
        // One that has paused by itself can be resumed even on an instance that shares nothing.
        if !matches!(request, ControlRequest::PauseDestination(_, false) | ControlRequest::PauseHost(..)) {
            self.check_alone().await?;
        }
        self.prepare_for(request).await
    }

    pub(super) async fn write(&self, request: ControlRequest) -> Result<(), Error> {
        let (answer, answered) = oneshot::channel();
        self.drive(|replica, now| replica.submit(request, answer, now.tick));
        Ok(answered.await.unwrap_or(Err(UNCONFIRMED))?)
    }

    /// Makes changes that no operator has asked for.
    pub(super) async fn set(&self, changes: Vec<Change>) -> Result<(), Error> {
        self.write(ControlRequest::Set { changes: changes.into(), replaces: false }).await
    }

    /// What a request would change just now.
    pub(super) fn preview(&self, request: &ControlRequest) -> Result<Vec<Change>, Error> {
        Ok(request.preview(&self.state(), &self.directory.borrow().settings, clock::time())?)
    }

    /// Whether a host's pause is kept here, and not in the service's own file.
    pub fn keeps_pause(&self, host: &HostPattern) -> bool {
        self.state().paused_hosts.contains(&host.to_string())
    }

    /// Ends the jobs that have been accepted under an id. Says whether the main queue has a backlog, in
    /// which one may still be unseen.
    pub async fn cancel(&self, id: &str) -> Result<bool, Error> {
        let request = ControlRequest::Cancel(id.into());
        self.until_possible(&request).await?;
        let mut backlog = self.look_at_main_queue().await?.map(|found| found.ready);
        if backlog > Some(0) {
            self.write(request.clone()).await?;
            let began = Instant::now();
            while backlog > Some(0) && began.elapsed() < BACKLOG_TIME {
                sleep(BACKLOG_TIME / 25).await;
                backlog = self.look_at_main_queue().await?.map(|found| found.ready);
            }
        }
        if backlog.is_some() {
            sleep(DELIVERY_TIME).await;
        }
        self.write(request).await.map(|()| backlog > Some(0))
    }
}
