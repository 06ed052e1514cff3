//! From text to validated settings. Every mistake is reported in one go.

use std::fmt;
use std::path::{Path, PathBuf};
use std::rc::Rc;

use crate::core::scheduler;
use crate::egress;
use crate::ingress::hub::Hub;
use crate::ingress::{envelope, herald};
use crate::observe::{history, log};
use crate::store::rabbit;

mod credentials;
mod decode;
mod delivery;
mod events;
mod files;
mod ini;
mod kinds;
mod listeners;
mod reader;
mod run_time;
mod sources;
mod store;
mod subscriptions;
#[cfg(test)]
mod tests;
mod trust;

use ini::Document;
use reader::Reader;
pub use sources::{Source, Transport};

/// What is read when no config is given.
const NO_CONFIG: &str = include_str!("no_config.conf");

#[derive(Clone)]
pub struct Config {
    pub store: crate::store::Settings,
    pub sources: Vec<Source>,
    pub hub: Option<Rc<Hub>>,
    pub herald: herald::Settings,
    pub envelope: envelope::Settings,
    pub scheduler: scheduler::Settings,
    pub egress: egress::Settings,
    pub log: log::Settings,
    pub history: Option<history::Settings>,
    /// Where what is set through the API is kept, if there is a folder for it.
    pub state_file: Option<PathBuf>,
    /// With no URL on the embedded store. Sources take their defaults from it.
    rabbit: rabbit::Settings,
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
        let source = path.map_or("the default config".into(), |path| path.display().to_string());
        match path {
            Some(path) => files::read(path, &mut document).map_err(|mistake| Mistakes(vec![mistake]))?,
            None => document.add(&source, NO_CONFIG),
        }
        Self::build(document, &variables, source)
    }

    pub fn has_source(&self, name: &str) -> bool {
        self.sources.iter().any(|source| source.reading.source == name)
    }

    /// From the text alone, with no variables.
    pub fn parse(source: &str, text: &str) -> Result<Self, Mistakes> {
        let mut document = Document::default();
        document.add(source, text);
        Self::build(document, &Variables::new(), source.into())
    }

    fn build(document: Document, variables: &Variables, source: String) -> Result<Self, Mistakes> {
        let reader = Reader::new(document, variables, Place { source, line: None });
        let (mut rabbit, wait_delay) = store::read(&reader);

        let mut section = reader.section("Message");
        let default_ttl =
            section.or("DefaultTTL", kinds::DURATION, scheduler::Settings::default().default_ttl);
        let max_size = section.or("MaxSize", kinds::SIZE, 8 << 20);
        rabbit.keep_dead = section.or("KeepDead", kinds::KEEP, rabbit.keep_dead);
        drop(section);

        let (scheduler, mut egress, default_method) =
            delivery::read(&reader, &rabbit, wait_delay, default_ttl);
        let envelope = envelope::Settings { default_method, max_size };
        let hub = events::hub(&reader, &mut egress.policy);
        let sources = sources::read(&reader, &rabbit, &envelope, hub.as_ref(), &mut egress.policy);
        let herald = events::herald(&reader, &rabbit, &sources, &mut egress.policy);

        let mut section = reader.section("Log");
        let log = log::Settings {
            log_file: section.or("LogFile", kinds::LOG_PATH, "/dev/stdout".into()),
            err_file: section.or("ErrFile", kinds::LOG_PATH, "/dev/stderr".into()),
            json: section.or("Format", kinds::IS_JSON, false),
        };
        drop(section);

        let (store, folder) = store::choose(&reader, &rabbit);
        let history = store::history(&reader, &store);
        let state_file =
            folder.map(|folder| folder.join(format!("state-{}.json", rabbit.name.replace('/', "%2F"))));
        Ok(Self {
            store,
            sources,
            hub,
            herald,
            envelope,
            scheduler,
            egress,
            log,
            history,
            state_file,
            rabbit,
            shown: reader.finish()?,
        })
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
