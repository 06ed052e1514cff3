//! A wall clock for one process, by libfaketime. The machine's own is never touched.

use std::path::Path;
use std::process::Command;

/// The file holds the seconds to add, such as `+20`. A change takes effect within a second or two.
pub fn offset_by<'a>(file: &Path, command: &'a mut Command) -> &'a mut Command {
    let folders =
        std::fs::read_dir("/usr/lib").unwrap().flatten().map(|entry| entry.path()).chain(["/usr/lib".into()]);
    let library = folders.map(|folder| folder.join("faketime/libfaketimeMT.so.1")).find(|path| path.exists());
    command
        .env("LD_PRELOAD", library.expect("libfaketime (tests/run installs it)"))
        .env("FAKETIME_TIMESTAMP_FILE", file);
    command.envs(
        ["FAKETIME_CACHE_DURATION", "FAKETIME_DONT_FAKE_MONOTONIC", "NO_FAKE_STAT"].map(|name| (name, "1")),
    )
}
