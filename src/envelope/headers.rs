//! The envelope's `headers`: one object, or a list of them.

use std::borrow::Cow;

use http::header::{HeaderMap, HeaderName, HeaderValue};
use percent_encoding::{AsciiSet, CONTROLS, utf8_percent_encode};

use super::json::WrittenJson;
use super::{EnvelopeError, Fields, bad, json};
use crate::core::job::{Spelling, spelling};
use crate::core::message::{Field, FieldValue, Sender, SourceInfo};
use crate::core::time::Time;

const MAX_HEADERS: usize = 1000;
const ESCAPED_IN_NAMES: &AsciiSet = &CONTROLS.add(b' ').add(b'%');
const SHAPE: &str = "must be an object or a list of objects or of name and value pairs";

/// Harepost's own to set, since they describe the connection.
pub const RESERVED: [&str; 11] = [
    "host",
    "content-length",
    "connection",
    "expect",
    "keep-alive",
    "proxy-authorization",
    "proxy-connection",
    "te",
    "trailer",
    "transfer-encoding",
    "upgrade",
];

/// The headers of an envelope.
#[derive(Default)]
pub struct Headers {
    pub map: HeaderMap,
    pub spellings: Vec<Spelling>,
}

/// Reads an object, or a list of objects or of name and value pairs.
pub fn read(written: WrittenJson, warnings: &mut Vec<String>) -> Result<Headers, EnvelopeError> {
    let mut headers = Headers { map: HeaderMap::with_capacity(2), spellings: Vec::new() };
    let mut read_item = |item: WrittenJson, is_in_list: bool| match (
        is_in_list.then(|| pair(item)).flatten(),
        item.entries(),
    ) {
        (Some((name, value)), _) => headers.set(&name, value, warnings),
        (None, Some(mut entries)) => {
            entries.try_for_each(|(name, value)| headers.set(&name, value, warnings))
        }
        // PHP writes an empty map as an empty list.
        _ if ["null", "[]"].contains(&item.get()) => Ok(()),
        _ => Err(SHAPE.to_owned()),
    };
    let read = match written.items() {
        Some(mut items) => items.try_for_each(|item| read_item(item, true)),
        None => read_item(written, false),
    };
    read.map(|()| headers).map_err(|problem| bad("headers", problem))
}

/// Reads `["X-A", "1"]`, or `{"name": "X-A", "value": "1"}` as in HAR, or the same with `key` as in Postman.
fn pair(item: WrittenJson<'_>) -> Option<(Cow<'_, str>, WrittenJson<'_>)> {
    if let Some(mut items) = item.items() {
        return json::string(items.next()?).zip(items.next()).filter(|_| items.next().is_none());
    }
    let (mut name, mut value) = (None, None);
    for (member, given) in item.entries()? {
        let is = |known: &str| member.eq_ignore_ascii_case(known);
        if is("name") || is("key") {
            name = Some(given);
        } else if is("value") {
            value = Some(given);
        } else if !["comment", "description", "type"].into_iter().any(is) {
            return None;
        }
    }
    json::string(name?).zip(value)
}

/// W3C trace context. A value that cannot be a header is no reason to fail the job.
pub fn trace_context(fields: Fields) -> Vec<(&'static str, HeaderValue)> {
    let header = |field: Field| match fields.get(field)? {
        FieldValue::Text(text) => Some((field.name(), text.trim().parse().ok()?)),
        _ => None,
    };
    [Field::Traceparent, Field::Tracestate].into_iter().filter_map(header).collect()
}

/// Adds what `ForwardHeaders` tells the receiver.
pub fn forward(source_info: &SourceInfo, headers: &mut HeaderMap) {
    let Some(received) = source_info.forward.map(|time| Time(time).to_string()) else { return };
    let Sender { user, client_id } = &source_info.sender;
    for (name, text) in [
        ("harepost-source", Some(source_info.source.as_str())),
        ("harepost-topic", Some(&source_info.topic)),
        ("harepost-received", Some(&received)),
        ("harepost-user", user.as_deref()),
        ("harepost-client-id", client_id.as_deref()),
    ] {
        let Some(text) = text else { continue };
        // Else two senders could look alike to the receiver.
        let is_name = name.ends_with("user") || name.ends_with("id");
        let (text, escaped) =
            if is_name { (text, ESCAPED_IN_NAMES) } else { (text.trim_matches(' '), CONTROLS) };
        if let Ok(value) = utf8_percent_encode(text, escaped).to_string().try_into() {
            headers.insert(name, value);
        }
    }
}

impl Headers {
    fn set(&mut self, written: &str, value: WrittenJson, warnings: &mut Vec<String>) -> Result<(), String> {
        let name = HeaderName::from_bytes(written.as_bytes())
            .map_err(|_| "has a name that is empty or holds a space, a colon, a line break or the like")?;
        let text = match value.get().as_bytes()[0] {
            b'n' => return Ok(()),
            b'{' | b'[' => {
                return Err(format!("gives '{name}' a value that is not text, a number or a boolean"));
            }
            _ => json::string(value).unwrap_or(value.get().into()),
        };
        let value = HeaderValue::from_bytes(text.trim_matches([' ', '\t']).as_bytes())
            .map_err(|_| format!("has a line break or another control character in '{name}'"))?;
        if RESERVED.contains(&name.as_str()) {
            super::warn(warnings, || {
                format!("Header '{name}' is ignored, since it describes the connection")
            });
            return Ok(());
        }
        // A receiver must be able to trust these. Some servers read `_` in a name as `-`.
        if name.as_str().starts_with("harepost-") || name.as_str().starts_with("harepost_") {
            super::warn(warnings, || format!("Header '{name}' is ignored, since only Harepost may set it"));
            return Ok(());
        }
        if self.map.insert(name, value).is_some() {
            self.spellings.retain(|earlier| !earlier.eq_ignore_ascii_case(written));
        }
        self.spellings.extend(spelling(written));
        if self.map.len() > MAX_HEADERS {
            return Err(format!("has more than {MAX_HEADERS} entries"));
        }
        Ok(())
    }
}
