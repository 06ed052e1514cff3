//! A source or a destination that is given through the API. Its keys are taken as they are: none can name
//! a file or a variable, so that the API is no way to read either.

use serde_json::{Map, Value as Json};

use super::ini::{Block, Document, KeyValue};
use super::reader::ConfigReader;
use super::{Config, ConfigErrors, Location, Transport, Variables, delivery, sources};
use crate::control::DestinationSpec;
use crate::core::destination::Destination;

/// How many errors an answer spells out. Each unknown key brings a list of the known ones.
const MAX_ERRORS: usize = 10;

/// Has `read` read one section. Also gives its effective settings, with secrets masked.
fn read_section<T>(
    section: &str,
    name: &str,
    keys: &Map<String, Json>,
    read: impl FnOnce(&ConfigReader) -> T,
) -> Result<(T, String), String> {
    let location = Location { source: String::new(), line: None };
    let mut entries = Vec::new();
    for (key, values) in keys {
        let key = key.replace('_', "");
        if key.to_ascii_lowercase().ends_with("file") {
            return Err(format!("{key} names a file, which only the config file may do"));
        }
        for value in values.as_array().map_or(std::slice::from_ref(values), Vec::as_slice) {
            let value = match value {
                Json::String(text) => text.clone(),
                Json::Null => continue,
                Json::Array(_) | Json::Object(_) => {
                    return Err(format!("{key} must be text, a number, a boolean or a list of those"));
                }
                value => value.to_string(),
            };
            // With no line it counts as an override, whose text is never expanded.
            entries.push(KeyValue { key: key.clone(), value, location: location.clone() });
        }
    }
    let block =
        Block { section: section.into(), name: Some(name.into()), location: location.clone(), entries };
    let variables = Variables::new();
    let reader =
        ConfigReader::new(Document { blocks: vec![block], errors: Vec::new() }, &variables, location);
    let read = read(&reader);
    Ok((read, reader.finish().map_err(summary)?))
}

fn summary(ConfigErrors(errors): ConfigErrors) -> String {
    let rest =
        (errors.len() > MAX_ERRORS).then(|| format!("There are {} more errors", errors.len() - MAX_ERRORS));
    errors.into_iter().take(MAX_ERRORS).map(|error| error.text).chain(rest).collect::<Vec<_>>().join(". ")
}

pub fn destination(
    name: &str,
    keys: &Map<String, Json>,
    default: &Destination,
) -> Result<DestinationSpec, String> {
    if let Some((key, _)) = keys.iter().find(|(_, value)| value.to_string().contains("***")) {
        return Err(format!("{key} has *** in it, as a secret does when it is read. Give the secret itself"));
    }
    let read = |reader: &ConfigReader| {
        reader.each_named("Destination", |name, section| delivery::named(name, section, default))
    };
    read_section("Destination", name, keys, read)?.0.pop().ok_or_else(|| "Url is missing".into())
}

impl Config {
    /// Gives its effective settings, with secrets masked. After an error nothing has changed.
    pub fn add_source(&mut self, name: &str, keys: &Map<String, Json>) -> Result<String, String> {
        let mut policy = self.egress.policy.clone();
        let (read, shown) = read_section("Source", name, keys, |reader| {
            sources::read(reader, &self.rabbit, &self.envelope, self.hub.as_ref(), &|_| true, &mut policy)
        })?;
        for source in read {
            let address =
                |source: &super::Source| source.transport.listener().map(|listener| listener.address);
            if address(&source).is_some_and(|new| {
                new.port() != 0 && self.sources.iter().any(|old| address(old) == Some(new))
            }) {
                return Err("Listen is another listener's address too".into());
            }
            if let Transport::Broker(subscription, _) = &source.transport {
                self.notifier.brokers.extend(subscription.reply_broker().map(|broker| (name.into(), broker)));
            }
            self.sources.push(source);
        }
        self.egress.policy = policy;
        Ok(shown)
    }
}
