//! What every SQLite file needs: a place for temporary files, telling damage from other errors, and
//! moving a file together with its log.

use std::io;
use std::path::{Path, PathBuf};
use std::sync::{Mutex, PoisonError};

use rusqlite::{Connection, ErrorCode, ffi};

use crate::disk::make_folder;

/// The endings of the file, its write-ahead log and that log's index.
const PARTS: [&str; 3] = ["", "-wal", "-shm"];

/// The folder for temporary files, and whether SQLite has been told of it. It has one for the whole process.
static TEMPORARY_FOLDER: Mutex<Option<(PathBuf, bool)>> = Mutex::new(None);

/// Chooses the state folder for temporary files, since a container may have no other that can be written.
pub fn choose_temporary_folder(folder: &Path) {
    let mut chosen = TEMPORARY_FOLDER.lock().unwrap_or_else(PoisonError::into_inner);
    if chosen.as_ref().is_none_or(|(old, _)| old != folder) {
        *chosen = Some((folder.into(), false));
    }
}

/// Opens a file, or a temporary one if the path is empty.
pub fn open(path: &Path) -> rusqlite::Result<Connection> {
    let sql = Connection::open(path)?;
    let mut chosen = TEMPORARY_FOLDER.lock().unwrap_or_else(PoisonError::into_inner);
    if let Some((folder, is_set @ false)) = &mut *chosen {
        // If the folder cannot be written, SQLite goes on to TMPDIR and the system's own.
        *is_set = make_folder(folder).is_ok()
            && sql.pragma_update(None, "temp_store_directory", folder.to_string_lossy()).is_ok();
    }
    Ok(sql)
}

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
        || error.sqlite_error().is_some_and(|error| {
            [ffi::SQLITE_IOERR_READ, ffi::SQLITE_IOERR_CORRUPTFS].contains(&error.extended_code.get())
        })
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
