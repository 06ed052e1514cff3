//! What every SQLite file needs: telling damage from other errors, and moving a file together with its log.

use std::io;
use std::path::{Path, PathBuf};

use rusqlite::ErrorCode;

/// The endings of the file, its write-ahead log and that log's index.
const PARTS: [&str; 3] = ["", "-wal", "-shm"];

fn with_ending(path: &Path, ending: &str) -> PathBuf {
    let mut name = path.as_os_str().to_owned();
    name.push(ending);
    name.into()
}

pub fn log_of(path: &Path) -> PathBuf {
    with_ending(path, PARTS[1])
}

/// Whether the file's content is at fault, so that trying again is of no use.
pub fn is_damage(error: &rusqlite::Error) -> bool {
    matches!(error.sqlite_error_code(), Some(ErrorCode::DatabaseCorrupt | ErrorCode::NotADatabase))
}

fn unless_missing(result: io::Result<()>) -> io::Result<()> {
    result.or_else(|error| if error.kind() == io::ErrorKind::NotFound { Ok(()) } else { Err(error) })
}

pub fn remove(path: &Path) -> io::Result<()> {
    PARTS.iter().try_for_each(|part| unless_missing(std::fs::remove_file(with_ending(path, part))))
}

/// Renames the file to `NAME.ENDING`, with a number if that is taken, and gives the new name. One that is
/// empty or missing is only removed, with its log.
pub fn set_aside(path: &Path, ending: &str) -> io::Result<Option<PathBuf>> {
    if !path.metadata().is_ok_and(|file| file.len() > 0) {
        return remove(path).map(|()| None);
    }
    let (mut aside, mut number) = (with_ending(path, &format!(".{ending}")), 1);
    while aside.exists() {
        number += 1;
        aside = with_ending(path, &format!(".{ending}-{number}"));
    }
    for part in PARTS {
        unless_missing(std::fs::rename(with_ending(path, part), with_ending(&aside, part)))?;
    }
    Ok(Some(aside))
}
