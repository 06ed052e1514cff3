//! From text to validated settings. Every error is reported in one go.
//!
//! `ini` parses the files, and the `ConfigReader` lays the variables over them. Each other file asks for
//! the keys of some sections, and builds the settings of the folder that uses them. A key that nobody
//! asked for is unknown, so a new key needs only the line that reads it.

use std::fmt;
use std::path::{Path, PathBuf};
use std::sync::Arc;

use crate::core::message::API_SOURCE;
use crate::core::scheduler;
use crate::ingress::routing::hub::Hub;
use crate::observe::{history, log};
use crate::store::rabbit;
use crate::{control, egress, envelope, outcomes};

mod contradictions;
mod credentials;
pub mod decode;
mod delivery;
mod events;
mod files;
mod ini;
mod listeners;
pub mod protocols;
mod proxies;
mod reader;
mod routes;
mod run_time;
mod sources;
mod store;
mod subscriptions;
#[cfg(test)]
mod tests;
mod trust;
mod values;
mod variables;

use ini::Document;
use reader::ConfigReader;
pub use sources::{Source, Transport};

/// What is read when no config is given.
const NO_CONFIG: &str = include_str!("no_config.conf");

/// All validated settings, grouped by the folder that uses them.
#[derive(Clone)]
pub struct Config {
    pub store: crate::store::Settings,
    pub control: control::Settings,
    pub destinations: control::DirectorySettings,
    pub sources: Vec<Source>,
    pub hub: Option<Arc<Hub>>,
    pub notifier: outcomes::Settings,
    pub envelope: envelope::Settings,
    pub scheduler: scheduler::Settings,
    pub egress: egress::Settings,
    pub log: log::Settings,
    pub history: Option<history::Settings>,
    /// Where the sources and pauses that are set through the API are kept, if there is a folder for it.
    pub state_file: Option<PathBuf>,
    /// With no URL on the embedded store. Sources take their defaults from it.
    rabbit: rabbit::Settings,
    /// Every effective setting in the config's own syntax, with secrets masked.
    pub shown: Arc<str>,
    /// What is legal, but surely not meant.
    pub warnings: Vec<String>,
}

/// The environment's variables, passed in so that tests need not change the process's.
pub type Variables = std::collections::BTreeMap<String, String>;

/// Where something was written: `harepost.conf:12`, or the name of a variable.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord)]
struct Location {
    source: String,
    line: Option<usize>,
}

/// One thing that is wrong in the config, and where.
#[derive(Debug, PartialEq, Eq, PartialOrd, Ord)]
struct ConfigError {
    location: Location,
    text: String,
}

/// Everything that is wrong in a config, in the order of its lines.
#[derive(Debug, thiserror::Error)]
pub struct ConfigErrors(Vec<ConfigError>);

impl Config {
    /// `[Store] Path`, if there is one.
    pub fn folder(&self) -> Option<&Path> {
        self.state_file.as_deref()?.parent()
    }

    /// Reads a file or a folder, if given, and then the `HAREPOST_*` overrides.
    pub fn load(path: Option<&Path>) -> Result<Self, ConfigErrors> {
        let text = |(name, value): (std::ffi::OsString, std::ffi::OsString)| {
            Some((name.into_string().ok()?, value.into_string().ok()?))
        };
        let variables = std::env::vars_os().filter_map(text).collect();
        let mut document = Document::default();
        let source = path.map_or("the default config".into(), |path| path.display().to_string());
        match path {
            Some(path) => files::read(path, &mut document).map_err(|error| ConfigErrors(vec![error]))?,
            None => document.add(&source, NO_CONFIG),
        }
        Self::build(document, &variables, source)
    }

    pub fn has_source(&self, name: &str) -> bool {
        self.sources.iter().any(|source| source.router.source == name)
    }

    /// From the text alone, with no variables.
    pub fn parse(source: &str, text: &str) -> Result<Self, ConfigErrors> {
        let mut document = Document::default();
        document.add(source, text);
        Self::build(document, &Variables::new(), source.into())
    }

    fn build(document: Document, variables: &Variables, source: String) -> Result<Self, ConfigErrors> {
        let reader = ConfigReader::new(document, variables, Location { source, line: None });
        let (mut rabbit, wait_delay) = store::read(&reader);

        let mut section = reader.section("Message");
        let default_ttl =
            section.or("DefaultTTL", values::DURATION, scheduler::Settings::default().default_ttl);
        let max_size = section.or("MaxSize", values::SIZE, 8 << 20);
        rabbit.keep_dead = section.or("KeepDead", values::KEEP, rabbit.keep_dead);
        rabbit.delay_header = section.get("DelayHeader", values::TEXT).map(Into::into);
        drop(section);

        let (scheduler, mut egress, default_method, named) =
            delivery::read(&reader, &rabbit, wait_delay, default_ttl);
        rabbit.ordered = delivery::ordered(&scheduler.destinations, &named);
        let envelope = envelope::Settings {
            default_method,
            max_size,
            delay_header: rabbit.delay_header.clone(),
            takes_old_times: rabbit.wait_delay.is_some(),
            urls: Default::default(),
        };
        let hub = events::hub(&reader, &mut egress.policy);
        let is_named = |name: &str| named.contains_key(name);
        let sources = sources::read(&reader, &rabbit, &envelope, hub.as_ref(), &is_named, &mut egress.policy);
        let notifier = events::notifier(&reader, &rabbit, &sources, &mut egress.policy);

        contradictions::check(&reader, &rabbit, &scheduler, &envelope, &notifier);
        let mut section = reader.section("Log");
        let log = log::Settings {
            log_file: section.or("LogFile", values::LOG_PATH, "/dev/stdout".into()),
            err_file: section.or("ErrFile", values::LOG_PATH, "/dev/stderr".into()),
            format: section.or("Format", values::LOG_FORMAT, log::LogFormat::Text),
        };
        drop(section);

        let (store, control, state_file) = store::choose(&reader, &rabbit);
        contradictions::streams(&reader, &rabbit, &control);
        let history = store::history(&reader, &store);
        let destinations = control::DirectorySettings {
            from_config: named.into(),
            default: scheduler.destinations.default_one().clone(),
            hosts: scheduler.destinations.clone(),
            envelope: envelope.clone(),
            read: run_time::destination,
            api_allow: egress.policy.sources.get(API_SOURCE).map(ToString::to_string).unwrap_or_default(),
        };
        Ok(Self {
            store,
            control,
            destinations,
            sources,
            hub,
            notifier,
            envelope,
            scheduler,
            egress,
            log,
            history,
            state_file,
            rabbit,
            warnings: reader.take_warnings(),
            shown: reader.finish()?.into(),
        })
    }
}

impl Location {
    fn error(&self, text: impl Into<String>) -> ConfigError {
        // An error quotes a key or a value, which can be of any length.
        const MAX_TEXT: usize = 1500;
        ConfigError { location: self.clone(), text: crate::core::text::clip(&text.into(), MAX_TEXT).into() }
    }
}

impl fmt::Display for Location {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(&self.source)?;
        self.line.map_or(Ok(()), |line| write!(f, ":{line}"))
    }
}

impl fmt::Display for ConfigErrors {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        for (index, ConfigError { location, text }) in self.0.iter().enumerate() {
            let start = if index == 0 { "" } else { "\n" };
            write!(f, "{start}{location}: {}", crate::core::text::Escaped(text))?;
        }
        Ok(())
    }
}
