//! From text to validated settings. Every mistake is reported in one go.

use std::fmt;
use std::path::Path;

use crate::core::scheduler;
use crate::egress;
use crate::ingress::envelope;
use crate::observe::log;
use crate::store::rabbit;

mod decode;
mod delivery;
mod files;
mod ini;
mod kinds;
mod reader;
mod store;
#[cfg(test)]
mod tests;
mod trust;

use ini::Document;
use reader::Reader;

pub struct Config {
    pub store: rabbit::Settings,
    pub envelope: envelope::Settings,
    pub scheduler: scheduler::Settings,
    pub egress: egress::Settings,
    pub log: log::Settings,
    /// Every effective setting in the config's own syntax, with secrets masked.
    pub shown: String,
}

/// The environment's variables, passed in so that tests need not change the process's.
pub type Variables = std::collections::BTreeMap<String, String>;

/// Where something was written: `harepost.conf:12`, or the name of a variable.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord)]
struct Place {
    source: String,
    line: Option<usize>,
}

#[derive(Debug, PartialEq, Eq, PartialOrd, Ord)]
struct Mistake {
    place: Place,
    text: String,
}

#[derive(Debug, thiserror::Error)]
pub struct Mistakes(Vec<Mistake>);

impl Config {
    /// Reads a file or a folder, if given, and then the `HAREPOST_*` overrides.
    pub fn load(path: Option<&Path>) -> Result<Self, Mistakes> {
        let text = |(name, value): (std::ffi::OsString, std::ffi::OsString)| {
            Some((name.into_string().ok()?, value.into_string().ok()?))
        };
        let variables = std::env::vars_os().filter_map(text).collect();
        let mut document = Document::default();
        let source = path.map_or("no config file".into(), |path| path.display().to_string());
        if let Some(path) = path {
            files::read(path, &mut document).map_err(|mistake| Mistakes(vec![mistake]))?;
        }
        Self::build(document, &variables, source)
    }

    fn build(document: Document, variables: &Variables, source: String) -> Result<Self, Mistakes> {
        let reader = Reader::new(document, variables, Place { source, line: None });
        let (mut store, wait_delay) = store::read(&reader);

        let mut section = reader.section("Message");
        let default_ttl =
            section.or("DefaultTTL", kinds::DURATION, scheduler::Settings::default().default_ttl);
        let max_size = section.or("MaxSize", kinds::SIZE, 8 << 20);
        store.keep_dead = section.or("KeepDead", kinds::KEEP, store.keep_dead);
        drop(section);

        let (scheduler, egress, default_method) = delivery::read(&reader, &store, wait_delay, default_ttl);

        let mut section = reader.section("Log");
        let log = log::Settings {
            log_file: section.or("LogFile", kinds::LOG_PATH, "/dev/stdout".into()),
            err_file: section.or("ErrFile", kinds::LOG_PATH, "/dev/stderr".into()),
        };
        drop(section);

        let envelope = envelope::Settings { default_method, max_size };
        Ok(Self { store, envelope, scheduler, egress, log, shown: reader.finish()? })
    }
}

impl Place {
    fn mistake(&self, text: impl Into<String>) -> Mistake {
        Mistake { place: self.clone(), text: text.into() }
    }
}

impl fmt::Display for Mistakes {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        for (index, Mistake { place, text }) in self.0.iter().enumerate() {
            let line = place.line.map(|line| format!(":{line}")).unwrap_or_default();
            let start = if index == 0 { "" } else { "\n" };
            write!(f, "{start}{}{line}: {}", place.source, crate::core::text::Escaped(text))?;
        }
        Ok(())
    }
}
