//! Notices that the control state is lost. The store keeps a mark with the state's id, so a state without
//! that id is not the one by which its jobs were accepted.

use std::cell::Cell;
use std::time::Duration;

use tokio::sync::Mutex;
use tokio::time::sleep;

use super::{Control, ControlUpdate, Error};
use crate::core::control::{Change, ChangeRefusal, ControlRequest, ControlState, Revision};
use crate::core::scheduler::Cancellations;
use crate::store::{self, StateMark};
use crate::warnings::{WarningKind, Warnings};

const MARK_RETRY_PAUSE: Duration = Duration::from_millis(500);
const SUBJECT: &str = "state";

/// What an instance knows of the store's mark, and its warnings about a loss.
#[derive(Default)]
pub struct LossWatch {
    /// Whether the store has named another state, which is yet to be acted on. No job moves meanwhile.
    is_suspect: Cell<bool>,
    /// The latest revision when the store was last marked.
    marked: Cell<Option<Revision>>,
    marking: Mutex<()>,
    /// Whether an instance that keeps a state of its own runs beside this one, which may be the one that is missed.
    pub has_company: Cell<bool>,
    warnings: Warnings,
}

impl LossWatch {
    pub fn begin(&self, mark: StateMark) {
        self.is_suspect.set(mark == StateMark::Other);
        self.marked.set(None);
    }

    /// An earlier release keeps no id, so a stream that it has rewritten is the same state without one.
    pub fn trust_if(&self, has_earlier_snapshot: bool) {
        self.is_suspect.set(self.is_suspect.get() && !has_earlier_snapshot);
    }

    pub fn is_suspect(&self) -> bool {
        self.is_suspect.get()
    }

    /// For a broker that may have come back empty.
    pub fn mark_again(&self) {
        self.marked.set(None);
    }
}

/// Compares the store's mark with these states. Waits for a broker that is not up yet.
pub fn read_mark(
    store: &store::Settings,
    states: Vec<&ControlState>,
) -> impl Future<Output = StateMark> + use<> {
    let ids = Vec::from_iter(states.iter().flat_map(|state| &state.ids).copied());
    let (store, latest) = (store.clone(), states.iter().map(|state| state.latest()).max().unwrap_or(0));
    async move {
        loop {
            match StateMark::read(&store, &ids, latest).await {
                // The store itself reports a broker that cannot be reached.
                Err(store::Error::Rabbit(error)) if !error.permanent => sleep(MARK_RETRY_PAUSE).await,
                read => return read.unwrap_or(StateMark::Unknown),
            }
        }
    }
}

impl Control {
    pub(super) fn store_settings(&self) -> Option<store::Settings> {
        self.backend.borrow().as_ref()?.settings.store.clone()
    }

    /// Acts on a mark that named another state.
    pub(super) async fn judge_mark(&self) {
        let Some(store) = self.store_settings().filter(|_| self.loss.is_suspect()) else { return };
        // Another instance may have made the first change just now, or a reload has brought the state along.
        while !self.has_lease() {
            sleep(super::POLL_INTERVAL).await;
        }
        let read = read_mark(&store, vec![&self.state()]);
        if read.await == StateMark::Other && self.state().lost.is_none() {
            self.drive(|replica, now| replica.assume_lost(now));
        }
        self.loss.is_suspect.set(false);
    }

    /// Gives the state an id and the store its mark, before the operator's first change.
    pub(super) async fn prepare_for(&self, request: &ControlRequest) -> Result<(), Error> {
        if self.loss.marked.get().is_none() {
            // A request that is refused sets nothing that could be lost.
            self.preview(request)?;
            self.write_mark().await?;
        }
        Ok(())
    }

    /// Brings the store's mark up to date, if anything is set that would be missed.
    pub(super) async fn mark_store(&self) {
        let is_due = match self.loss.marked.get() {
            None => self.state().has_operators_changes(),
            Some(marked) => {
                matches!(self.store_settings(), Some(store::Settings::Embedded(_)))
                    && marked < self.state().latest()
            }
        };
        let can_write = self.pauses.get() == 0 || !self.state().ids.is_empty();
        if is_due
            && can_write
            && self.is_current()
            && self.store.is_connected()
            && self.replica.borrow().is_saved()
        {
            let _ = self.write_mark().await.inspect_err(|error| tracing::debug!("{error}"));
        }
    }

    async fn write_mark(&self) -> Result<(), Error> {
        let _turn = self.loss.marking.lock().await;
        if self.state().ids.is_empty() {
            self.set(vec![Change::Id(fastrand::u32(..))]).await?;
        }
        let (id, latest) = (self.state().ids.first().copied(), self.state().latest());
        let Some((store, id)) =
            self.store_settings().zip(id).filter(|_| self.loss.marked.get() < Some(latest))
        else {
            return Ok(());
        };
        match StateMark::write(&store, id, latest).await {
            Err(store::Error::Rabbit(error)) if error.permanent => self.loss.warnings.raise(
                WarningKind::Permission,
                SUBJECT,
                format_args!("{error}. Harepost will not notice if what was set through the API is lost while it is down"),
            ),
            Err(error) => return Err(ChangeRefusal::NotSaved(error.to_string()).into()),
            Ok(()) => _ = self.loss.warnings.clear(WarningKind::Permission, SUBJECT),
        }
        self.loss.marked.set(Some(latest));
        Ok(())
    }

    /// Goes on without the state that is lost.
    pub(super) async fn accept_loss(&self) -> Result<(), Error> {
        let Some(store) = self.store_settings() else { return Err(Error::NotCurrent) };
        // Else the next start would miss that state again.
        if self.state().has_operators_changes() {
            self.write_mark().await?;
        } else {
            StateMark::clear(&store).await.map_err(|error| ChangeRefusal::NotSaved(error.to_string()))?;
        }
        self.set(vec![Change::Lost(None)]).await
    }

    /// Raises or ends the warnings about a loss.
    pub(super) fn report_loss(&self) {
        let warnings = &self.loss.warnings;
        let Some(since) = self.lost_since() else {
            if warnings.clear(WarningKind::StateLost, SUBJECT) {
                tracing::info!("The jobs that were held for the lost state go on");
                let _ = self.updates.send(ControlUpdate::Cancelled(None));
            }
            return;
        };
        let backend = self.backend.borrow();
        let Some(settings) = backend.as_ref().map(|backend| &backend.settings) else { return };
        let (place, others) = match (settings.stream_name(), &settings.file) {
            (Some(name), _) => {
                (format!("the stream {name}"), "Start the other instances, which put back their copies. ")
            }
            (None, Some(file)) => (file.display().to_string(), ""),
            (None, None) => ("[Store] Path".into(), ""),
        };
        let detail = format_args!(
            "What was set through the API is missing from {place}, in whole or in part, so jobs may have been cancelled \
             or paused. Those that were accepted before {since}, and those for unknown destinations, are held. \
             {others}Restore a backup with `harepost import FILE`, or go on without one with `harepost import --nothing`"
        );
        warnings.raise(WarningKind::StateLost, SUBJECT, detail);
    }
}
