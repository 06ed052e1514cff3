//! The envelope's `headers`: one object, or a list of them.

use http::header::{HeaderMap, HeaderName, HeaderValue};
use percent_encoding::{CONTROLS, utf8_percent_encode};
use serde_json::value::RawValue;

use super::{Cause, Fields, bad, json};
use crate::core::message::{Field, Provenance, Value};
use crate::core::time::Time;

const MAX_HEADERS: usize = 1000;
const SHAPE: &str = "must be an object or a list of objects";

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

pub fn read(written: &RawValue) -> Result<HeaderMap, Cause> {
    let mut headers = HeaderMap::with_capacity(2);
    let mut problem = None;
    let mut read_object = |object: &RawValue| {
        let walked = json::for_each_entry(object.get(), |name, value| {
            problem = problem.take().or_else(|| set(&mut headers, name, value).err());
        });
        // PHP writes an empty map as an empty list.
        if walked.is_err() && !["null", "[]"].contains(&object.get()) {
            problem.get_or_insert(SHAPE.to_owned());
        }
    };
    if !json::for_each_item(written, &mut read_object) {
        read_object(written);
    }
    problem.map_or(Ok(headers), |problem| Err(bad("headers", problem)))
}

/// W3C trace context. A value that cannot be a header is no reason to fail the job.
pub fn trace_context(fields: Fields) -> Vec<(&'static str, HeaderValue)> {
    let header = |field: Field| match fields.get(field)? {
        Value::Text(text) => Some((field.name(), text.trim().parse().ok()?)),
        _ => None,
    };
    [Field::Traceparent, Field::Tracestate].into_iter().filter_map(header).collect()
}

/// Adds what `ForwardHeaders` tells the receiver, over any that the publisher gave.
pub fn forward(provenance: &Provenance, headers: &mut HeaderMap) {
    let Some(received) = provenance.forward.map(|time| Time(time).to_string()) else { return };
    for (name, text) in [
        ("harepost-source", &provenance.source),
        ("harepost-topic", &provenance.topic),
        ("harepost-received", &received),
    ] {
        if let Ok(value) = utf8_percent_encode(text.trim_matches(' '), CONTROLS).to_string().try_into() {
            headers.insert(name, value);
        }
    }
}

fn set(headers: &mut HeaderMap, name: &str, value: &RawValue) -> Result<(), String> {
    let name = HeaderName::from_bytes(name.as_bytes())
        .map_err(|_| "has a name that is empty or holds a space, a colon, a line break or the like")?;
    let text = match value.get().as_bytes()[0] {
        b'n' => return Ok(()),
        b'{' | b'[' => return Err(format!("gives '{name}' a value that is not text, a number or a boolean")),
        _ => json::string(value).unwrap_or(value.get().into()),
    };
    let value = HeaderValue::from_str(text.trim_matches([' ', '\t']))
        .map_err(|_| format!("has a line break or another control character in '{name}'"))?;
    if !RESERVED.contains(&name.as_str()) {
        headers.insert(name, value);
    }
    if headers.len() > MAX_HEADERS {
        return Err(format!("has more than {MAX_HEADERS} entries"));
    }
    Ok(())
}
