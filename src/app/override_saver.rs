//! Saves the changes of the sources and pauses that are set through the API, and watches their file.

use std::collections::VecDeque;
use std::io;
use std::path::{Path, PathBuf};
use std::time::Duration;

use futures_util::FutureExt;
use futures_util::future::LocalBoxFuture;
use tokio::sync::oneshot;
use tokio::time::{Instant, sleep_until};

use super::overrides::Overrides;
use super::plan::ReloadPlan;
use super::sources::Sources;
use crate::api::{ChangeError, OverrideChange, OwnSettings};
use crate::config::Config;
use crate::warnings::{self, WarningKind, Warnings};

const FILE_CHECK_INTERVAL: Duration = Duration::from_secs(1);
/// Each failure to write the file again is logged as an error, so the next try waits longer.
const FILE_RETRY_INTERVAL: Duration = Duration::from_secs(60);
const WARNING_SUBJECT: &str = "sources and pauses";
const MAX_OVERRIDES: usize = 1000;

type ChangeResponder = oneshot::Sender<Result<(), ChangeError>>;

/// Holds the overrides in force, and saves their changes one at a time. A change is in force once it is saved.
pub struct OverrideSaver {
    in_force: Overrides,
    file: Option<PathBuf>,
    /// Each caller waits for its answer, so the API's connections bound the changes.
    changes: VecDeque<(OverrideChange, ChangeResponder)>,
    saving: Option<PendingSave>,
    is_lost: bool,
    next_file_check: Instant,
    /// Whether the file is gone, or a reload has named another, which the next start will read.
    must_save_again: bool,
    warnings: Warnings,
}

/// A change that is on the disk, and that the service must apply and answer.
pub struct SavedChange {
    pub answer: ChangeResponder,
    /// A pause, or its end, touches nothing but the lanes.
    pub is_pause: bool,
}

/// Overrides on their way to the disk.
struct PendingSave {
    overrides: Overrides,
    written: LocalBoxFuture<'static, io::Result<()>>,
    /// Missing if the overrides in force are only written again.
    change: Option<SavedChange>,
}

impl OverrideSaver {
    pub fn open(file: Option<PathBuf>) -> Result<Self, String> {
        let in_force = file.as_deref().map(Overrides::load).transpose()?.unwrap_or_default();
        let (warnings, lost) = (Warnings::default(), file.as_deref().filter(|file| Overrides::is_lost(file)));
        if let Some(file) = lost {
            let detail = format!(
                "{} is gone, with the sources and the paused hosts that were set through the API. Set them again, or \
                 restore a backup with `harepost import FILE`",
                file.display()
            );
            warnings.raise(WarningKind::StateLost, WARNING_SUBJECT, detail);
        }
        Ok(Self {
            is_lost: lost.is_some(),
            in_force,
            file,
            changes: VecDeque::new(),
            saving: None,
            next_file_check: Instant::now(),
            must_save_again: false,
            warnings,
        })
    }

    pub fn in_force(&self) -> &Overrides {
        &self.in_force
    }

    pub fn own_settings(&self) -> OwnSettings {
        let Overrides { sources, paused, .. } = self.in_force.clone();
        OwnSettings { sources, paused, is_lost: self.is_lost }
    }

    pub fn move_to(&mut self, file: Option<PathBuf>) {
        self.must_save_again |= file != self.file && !self.in_force.is_empty();
        self.file = file;
    }

    pub fn submit(&mut self, change: OverrideChange, answer: ChangeResponder) {
        self.changes.push_back((change, answer));
    }

    /// Begins the next save, unless one is under way. It answers the changes that cannot work.
    pub fn begin(&mut self, config: &Config, sources: &Sources) {
        while self.saving.is_none() {
            let (overrides, change) = match self.changes.pop_front() {
                Some((change, answer)) => {
                    let is_pause = matches!(change, OverrideChange::Pause(_) | OverrideChange::Resume(_));
                    (self.changed(change, config, sources), Some(SavedChange { answer, is_pause }))
                }
                None if std::mem::take(&mut self.must_save_again) => (Ok(self.in_force.clone()), None),
                None => return,
            };
            let file = self.file.as_ref().ok_or_else(|| ChangeError::NotSaved("set Path in [Store]".into()));
            match overrides.and_then(|overrides| Ok((overrides.save(file?).boxed_local(), overrides))) {
                Ok((written, overrides)) => self.saving = Some(PendingSave { overrides, written, change }),
                Err(refused) => _ = change.map(|change| change.answer.send(Err(refused))),
            }
        }
    }

    /// Waits for the save that is under way, or else for the next check of the file. Safe to cancel.
    pub async fn advance(&mut self) -> Option<SavedChange> {
        if let Some(saving) = &mut self.saving {
            let written = (&mut saving.written).await;
            return self.finish(written);
        }
        if self.in_force.is_empty() {
            return std::future::pending().await;
        }
        sleep_until(self.next_file_check).await;
        self.check_file();
        None
    }

    fn finish(&mut self, written: io::Result<()>) -> Option<SavedChange> {
        let PendingSave { overrides, change, .. } = self.saving.take()?;
        match (written, change) {
            (Ok(()), Some(change)) => {
                (self.in_force, self.is_lost) = (overrides, false);
                self.warnings.clear(WarningKind::StateLost, WARNING_SUBJECT);
                return Some(change);
            }
            (Ok(()), None) => {}
            (Err(error), Some(change)) => {
                _ = change.answer.send(Err(ChangeError::NotSaved(error.to_string())))
            }
            (Err(error), None) => {
                self.next_file_check = Instant::now() + FILE_RETRY_INTERVAL;
                tracing::error!(
                    "The pauses and sources that were set through the API will not outlast a restart: {error}"
                );
            }
        }
        None
    }

    fn check_file(&mut self) {
        self.next_file_check = Instant::now() + FILE_CHECK_INTERVAL;
        let is_gone = |file: &&Path| !file.metadata().is_ok_and(|file| file.len() > 0);
        if let Some(file) = self.file.as_deref().filter(is_gone) {
            let detail = format!(
                "{} was deleted or replaced while Harepost ran, and is written again from memory. Find what has done that",
                file.display()
            );
            warnings::report_restored(WARNING_SUBJECT, detail);
            self.must_save_again = true;
        }
    }

    /// The overrides in force, with one change that can work.
    pub fn changed(
        &self,
        change: OverrideChange,
        config: &Config,
        sources: &Sources,
    ) -> Result<Overrides, ChangeError> {
        let mut overrides = self.in_force.clone();
        let (mut added, is_import) = (Vec::new(), matches!(change, OverrideChange::Import { .. }));
        match change {
            OverrideChange::Source(name, _) if config.has_source(&name) => return Err(ChangeError::InConfig),
            OverrideChange::Source(name, None) => {
                _ = overrides.sources.remove(&name).ok_or(ChangeError::NotFound)?
            }
            OverrideChange::Source(name, Some(keys)) => {
                overrides.sources.insert(name.clone(), keys);
                added.push(name);
            }
            OverrideChange::Pause(pattern) => _ = overrides.paused.insert(pattern.to_string()),
            OverrideChange::Resume(pattern) => {
                _ = overrides.paused.take(&pattern.to_string()).ok_or(ChangeError::NotFound)?
            }
            OverrideChange::Import { settings, replaces, .. } => {
                if replaces {
                    overrides = Overrides::default();
                }
                added.extend(settings.sources.keys().cloned());
                overrides.sources.extend(settings.sources);
                overrides.paused.extend(settings.paused);
            }
        }
        if overrides.len() > MAX_OVERRIDES {
            return Err(ChangeError::Invalid(format!(
                "There may be {MAX_OVERRIDES} such sources and pauses at most"
            )));
        }
        if added.is_empty() {
            return Ok(overrides);
        }
        let plan = ReloadPlan::new(config, &overrides, sources)
            .map_err(|error| ChangeError::Invalid(error.cause()))?;
        match added.iter().find_map(|name| Some((name, plan.added.get(name)?.as_ref().err()?))) {
            Some((name, cause)) if is_import => {
                Err(ChangeError::Invalid(format!("Source \"{name}\": {cause}. Nothing was changed")))
            }
            Some((_, cause)) => Err(ChangeError::Invalid(cause.clone())),
            None => Ok(overrides),
        }
    }
}
