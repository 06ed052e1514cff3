//! What the operator has set through the API, and the file that keeps it across restarts.

use std::collections::{BTreeMap, BTreeSet};
use std::io;
use std::path::{Path, PathBuf};

use serde::{Deserialize, Serialize};
use serde_json::{Map, Value as Json};

use crate::core::destination::HostPattern;
use crate::disk;

const VERSION: u32 = 1;

/// The sources and pauses that were set through the API. The field names are part of the file's format.
#[derive(Clone, Default, Serialize, Deserialize)]
pub struct Overrides {
    version: u32,
    /// Each with its keys as they were given.
    pub sources: BTreeMap<String, Map<String, Json>>,
    pub paused: BTreeSet<String>,
}

/// An empty file beside the overrides, which is there while they are not empty. It shows their loss.
fn witness(path: &Path) -> PathBuf {
    let name = path.file_name().unwrap_or_default().to_string_lossy();
    path.with_file_name(format!(".{name}.used"))
}

impl Overrides {
    /// Whether the file has had something in it, and is gone.
    pub fn is_lost(path: &Path) -> bool {
        !path.exists() && witness(path).exists()
    }

    pub fn load(path: &Path) -> Result<Self, String> {
        let unusable = |cause| format!("{} cannot be used: {cause}", path.display());
        match std::fs::read(path).map(|bytes| serde_json::from_slice::<Self>(&bytes)) {
            Ok(Ok(overrides)) if overrides.version <= VERSION => Ok(overrides),
            Ok(Ok(_)) => Err(unusable("a newer Harepost wrote it".into())),
            // The parser's own message can quote a password.
            Ok(Err(error)) => Err(unusable(format!(
                "it is damaged at line {}. Mend it, or run `harepost repair`",
                error.line()
            ))),
            // A service whose home is closed to it has never saved one.
            Err(_) if !path.exists() => Ok(Self::default()),
            Err(error) => Err(unusable(error.to_string())),
        }
    }

    /// Sets a damaged file aside, and gives its new path. What it held then counts as lost.
    pub fn repair(path: &Path) -> io::Result<Option<PathBuf>> {
        if !std::fs::read(path).is_ok_and(|bytes| serde_json::from_slice::<Self>(&bytes).is_err()) {
            return Ok(None);
        }
        let aside = path.with_added_extension("damaged");
        std::fs::write(witness(path), "").and_then(|()| std::fs::rename(path, &aside))?;
        Ok(Some(aside))
    }

    /// Adds these to a file, whose own sources win. Says how many things that has added.
    pub fn add_to(self, to: Option<&Path>) -> Result<usize, String> {
        if self.is_empty() {
            return Ok(0);
        }
        let to = to.ok_or("The sources and paused hosts need Path in [Store]")?;
        let mut all = Self::load(to)?;
        let before = all.len();
        all.sources = self.sources.into_iter().chain(all.sources).collect();
        all.paused.extend(self.paused);
        all.write(to).map_err(|error| format!("Cannot write {}: {error}", to.display()))?;
        Ok(all.len() - before)
    }

    pub fn paused_hosts(&self) -> Vec<HostPattern> {
        self.paused.iter().filter_map(|text| HostPattern::parse(text).ok()).collect()
    }

    pub fn len(&self) -> usize {
        self.sources.len() + self.paused.len()
    }

    pub fn is_empty(&self) -> bool {
        self.sources.is_empty() && self.paused.is_empty()
    }

    /// Writes the file on another thread, since syncing it can take long.
    pub fn save(&self, path: &Path) -> impl Future<Output = io::Result<()>> + use<> {
        let (overrides, path) = (self.clone(), path.to_owned());
        async move { tokio::task::spawn_blocking(move || overrides.write(&path)).await? }
    }

    /// Writes the file whole or not at all, and for its owner alone, since it holds passwords.
    fn write(&self, path: &Path) -> io::Result<()> {
        disk::replace_file(path, &serde_json::to_vec_pretty(&Self { version: VERSION, ..self.clone() })?)?;
        // A name that is too long for a witness costs only the warning.
        let _ = if self.is_empty() {
            std::fs::remove_file(witness(path))
        } else {
            std::fs::write(witness(path), "")
        };
        disk::sync_folder_of(path)
    }
}
