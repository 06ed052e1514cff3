//! A source that is given through the API. Its keys are taken as they are: none can name a
//! file or a variable, so that the API is no way to read either.

use serde_json::{Map, Value as Json};

use super::ini::{Block, Document, Entry};
use super::reader::Reader;
use super::{Config, Place, Transport, Variables, sources};

impl Config {
    /// Gives its effective settings, with secrets masked. After an error nothing has changed.
    pub fn add_source(&mut self, name: &str, keys: &Map<String, Json>) -> Result<String, String> {
        let place = Place { source: String::new(), line: None };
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
                entries.push(Entry { key: key.clone(), value, place: place.clone() });
            }
        }
        let block =
            Block { section: "Source".into(), name: Some(name.into()), place: place.clone(), entries };
        let (variables, mut policy) = (Variables::new(), self.egress.policy.clone());
        let reader = Reader::new(Document { blocks: vec![block], mistakes: Vec::new() }, &variables, place);
        let read = sources::read(&reader, &self.rabbit, &self.envelope, self.hub.as_ref(), &mut policy);
        let shown = reader.finish().map_err(|mistakes| {
            mistakes.0.into_iter().map(|mistake| mistake.text).collect::<Vec<_>>().join(". ")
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
                self.herald.brokers.insert(name.into(), subscription.broker());
            }
            self.sources.push(source);
        }
        self.egress.policy = policy;
        Ok(shown)
    }
}
