//! What the operator has set through the API, and the file that keeps it across restarts.

use std::collections::{BTreeMap, BTreeSet};
use std::io::{self, Write};
use std::os::unix::fs::DirBuilderExt;
use std::path::Path;

use serde::{Deserialize, Serialize};
use serde_json::{Map, Value as Json};

const VERSION: u32 = 1;

#[derive(Clone, Default, Serialize, Deserialize)]
pub struct Steering {
    version: u32,
    /// Each with its keys as they were given.
    pub sources: BTreeMap<String, Map<String, Json>>,
    pub paused: BTreeSet<String>,
}

impl Steering {
    pub fn load(path: &Path) -> Result<Self, String> {
        let unusable = |cause| format!("{} cannot be used: {cause}", path.display());
        match std::fs::read(path).map(|bytes| serde_json::from_slice::<Self>(&bytes)) {
            Ok(Ok(steering)) if steering.version <= VERSION => Ok(steering),
            Ok(Ok(_)) => Err(unusable("a newer Harepost wrote it".into())),
            // The parser's own message can quote a password.
            Ok(Err(error)) => Err(unusable(format!("it is damaged at line {}", error.line()))),
            // A service whose home is closed to it has never saved one.
            Err(_) if !path.exists() => Ok(Self::default()),
            Err(error) => Err(unusable(error.to_string())),
        }
    }

    /// Whole or not at all, and for its owner alone, since it holds passwords.
    pub fn save(&self, path: &Path) -> io::Result<()> {
        let folder = path.parent().unwrap_or(path);
        std::fs::DirBuilder::new().recursive(true).mode(0o700).create(folder)?;
        let mut file = tempfile::NamedTempFile::new_in(folder)?;
        file.write_all(&serde_json::to_vec_pretty(&Self { version: VERSION, ..self.clone() })?)?;
        file.as_file().sync_all()?;
        file.persist(path)?;
        std::fs::File::open(folder)?.sync_all()
    }
}
