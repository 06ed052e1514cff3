//! Gives a stored job another URL or destination.

use std::fmt::Write;

use bytes::Bytes;
use serde_json::Value as Json;

use super::json;
use crate::core::destination::is_name;
use crate::core::field::RequestField;
use crate::core::url::Url;

/// Where jobs are to go instead.
#[derive(Clone)]
pub enum NewTarget {
    Url(String),
    Destination(String),
}

impl NewTarget {
    pub fn new(url: Option<String>, destination: Option<String>) -> Result<Option<Self>, String> {
        match (url, destination) {
            (Some(_), Some(_)) => Err("Give 'url' or 'destination', not both".into()),
            (Some(url), None) => {
                Url::parse(&url).map(|_| Some(Self::Url(url))).map_err(|problem| format!("'url' {problem}"))
            }
            (None, Some(name)) if !is_name(&name) => Err("'destination' must be a destination's name".into()),
            (None, name) => Ok(name.map(Self::Destination)),
        }
    }

    /// The envelope with this target, and all else as it was written. Nothing if it is no envelope.
    pub fn apply(&self, payload: &[u8]) -> Option<Bytes> {
        let (field, value) = match self {
            Self::Url(url) => (RequestField::Url, url),
            Self::Destination(name) => (RequestField::Destination, name),
        };
        let mut envelope = format!("{{\"{}\":{}", field.name(), Json::from(value.as_str()));
        let mut had_target = false;
        json::for_each_entry(json::text(payload).ok()?, |name, value| {
            if matches!(RequestField::named(name), Some(RequestField::Url | RequestField::Destination)) {
                had_target = true;
            } else {
                let _ = write!(envelope, ",{}:{}", Json::from(name), value.get());
            }
        })
        .ok()?;
        had_target.then(|| (envelope + "}").into())
    }
}
