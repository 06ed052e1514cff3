//! Finds and reads the config's files.

use std::fs;
use std::io::{self, Read};
use std::path::{Path, PathBuf};

use super::ini::Document;
use super::{ConfigError, Location, decode};

const MAX_FILE: u64 = 4 << 20;

pub fn read(path: &Path, document: &mut Document) -> Result<(), ConfigError> {
    let unreadable = |path: &Path, error: io::Error| {
        Location { source: path.display().to_string(), line: None }.error(format!("cannot be read: {error}"))
    };
    let files =
        if path.is_dir() { list(path).map_err(|error| unreadable(path, error))? } else { vec![path.into()] };
    for file in files {
        document
            .add(&file.display().to_string(), &read_text(&file).map_err(|error| unreadable(&file, error))?);
    }
    Ok(())
}

pub fn read_text(path: &Path) -> io::Result<String> {
    let mut bytes = Vec::new();
    if fs::File::open(path)?.take(MAX_FILE + 1).read_to_end(&mut bytes)? as u64 > MAX_FILE {
        return Err(io::Error::other("it is larger than 4 MiB"));
    }
    Ok(decode::text(&bytes))
}

fn list(folder: &Path) -> io::Result<Vec<PathBuf>> {
    let mut files = Vec::new();
    for entry in fs::read_dir(folder)? {
        let entry = entry?;
        // Editors and macOS leave hidden files with the same ending.
        let name = entry.file_name().to_string_lossy().into_owned();
        if name.ends_with(".conf") && !name.starts_with('.') {
            files.push(entry.path());
        }
    }
    if files.is_empty() {
        return Err(io::Error::other("the folder holds no *.conf file"));
    }
    files.sort();
    Ok(files)
}
