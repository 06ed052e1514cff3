//! The instance's own copy of the list of order queues: a file with a destination on each line.
//!
//! RabbitMQ does not sync a stream. Without the file, a power cut could leave a queue with jobs that no list names.

use std::cell::{Cell, RefCell};
use std::collections::BTreeSet;
use std::path::{Path, PathBuf};
use std::sync::Arc;

use tokio::sync::Mutex;

use crate::disk;
use crate::warnings::{WarningKind, Warnings};

const SUBJECT: &str = "order";

/// The destinations to whose order queues this instance has published.
pub struct ListCopy {
    path: Option<Arc<Path>>,
    names: RefCell<BTreeSet<String>>,
    /// Whether the file lacks one of them. One that it has too many costs only a look at the next start.
    is_behind: Cell<bool>,
    writing: Mutex<()>,
    warnings: Warnings,
}

impl ListCopy {
    pub fn new(path: Option<PathBuf>) -> Self {
        let (names, is_behind, writing, warnings) = Default::default();
        Self { path: path.map(Arc::from), names, is_behind, writing, warnings }
    }

    /// To be called before the first `add`, which only the service makes.
    pub async fn read(&self) -> Vec<String> {
        let (_turn, Some(path)) = (self.writing.lock().await, self.path.clone()) else { return Vec::new() };
        let read = tokio::task::spawn_blocking(move || std::fs::read(path).unwrap_or_default()).await;
        let text = String::from_utf8_lossy(&read.unwrap_or_default()).into_owned();
        let names = Vec::from_iter(
            text.lines().filter(|line| !line.is_empty()).take(2 * super::MAX_QUEUES).map(str::to_owned),
        );
        self.names.borrow_mut().extend(names.clone());
        names
    }

    /// Returns once the name is on the disk, or that has failed.
    pub async fn add(&self, name: &str) {
        self.is_behind.set(self.names.borrow_mut().insert(name.into()) || self.is_behind.get());
        let _turn = self.writing.lock().await;
        let Some(path) = self.path.clone().filter(|_| self.is_behind.take()) else { return };
        let text: String = self.names.borrow().iter().flat_map(|name| [name, "\n"]).collect();
        let write =
            move || disk::replace_file(&path, text.as_bytes()).and_then(|()| disk::sync_folder_of(&path));
        let written = tokio::task::spawn_blocking(write).await;
        match written.unwrap_or_else(|error| Err(error.into())) {
            Ok(()) => _ = self.warnings.clear(WarningKind::StateUnsaved, SUBJECT),
            Err(error) => {
                let detail = format!(
                    "The list of order queues cannot be kept under [Store] Path: {error}. After a power cut of the broker, \
                     the jobs of a new order queue may wait until another job for their destination comes"
                );
                self.warnings.raise(WarningKind::StateUnsaved, SUBJECT, detail);
            }
        }
    }

    pub fn remove(&self, name: &str) {
        self.names.borrow_mut().remove(name);
    }
}
