//! Walks JSON without building a tree, so that a body can be sent as the very bytes written.

use std::borrow::Cow;
use std::fmt;

use serde::de::{Deserializer as _, MapAccess, SeqAccess, Visitor};
use serde_json::Deserializer;
use serde_json::value::RawValue;

use crate::core::message::Value;

pub fn text(payload: &[u8]) -> Result<&str, String> {
    if matches!(payload, [0xff, 0xfe, ..] | [0xfe, 0xff, ..] | [0, _, ..] | [_, 0, ..]) {
        return Err("it looks like UTF-16 or binary data".into());
    }
    let text = str::from_utf8(payload)
        .map_err(|error| format!("byte {} is not valid UTF-8", error.valid_up_to()))?;
    Ok(text.strip_prefix('\u{feff}').unwrap_or(text))
}

pub fn for_each_entry<'a>(object: &'a str, each: impl FnMut(&str, &'a RawValue)) -> Result<(), String> {
    // serde's own message for another kind of value would quote it.
    if !object.trim_ascii_start().starts_with('{') {
        return Err(if object.trim_ascii().is_empty() {
            "it is empty"
        } else {
            "it does not begin with '{'"
        }
        .into());
    }
    let mut parser = Deserializer::from_str(object);
    parser.deserialize_map(Entries(each)).and_then(|()| parser.end()).map_err(|error| error.to_string())
}

/// Says whether the value was a list.
pub fn for_each_item<'a>(list: &'a RawValue, each: impl FnMut(&'a RawValue)) -> bool {
    list.get().starts_with('[') && Deserializer::from_str(list.get()).deserialize_seq(Items(each)).is_ok()
}

/// `None` for any other kind of value.
pub fn string(value: &RawValue) -> Option<Cow<'_, str>> {
    let inner = value.get().strip_prefix('"')?.strip_suffix('"')?;
    if !inner.contains('\\') {
        return Some(Cow::Borrowed(inner));
    }
    Deserializer::from_str(value.get()).deserialize_bytes(Unescaped).ok().map(Cow::Owned)
}

pub fn scalar(value: &RawValue) -> Value {
    let written = value.get();
    if let Some(text) = string(value) {
        Value::Text(text.into_owned())
    } else if written.bytes().all(|byte| byte.is_ascii_digit() || byte == b'-') {
        // An id may have more digits than any integer type.
        written.parse().map_or_else(|_| Value::Text(written.to_owned()), Value::Integer)
    } else {
        written.parse().map_or(Value::Other, Value::Float)
    }
}

struct Entries<F>(F);

impl<'a, F: FnMut(&str, &'a RawValue)> Visitor<'a> for Entries<F> {
    type Value = ();

    fn expecting(&self, f: &mut fmt::Formatter) -> fmt::Result {
        f.write_str("an object")
    }

    fn visit_map<A: MapAccess<'a>>(mut self, mut map: A) -> Result<(), A::Error> {
        while let Some((name, value)) = map.next_entry::<&RawValue, &RawValue>()? {
            (self.0)(&string(name).unwrap_or_default(), value);
        }
        Ok(())
    }
}

struct Items<F>(F);

impl<'a, F: FnMut(&'a RawValue)> Visitor<'a> for Items<F> {
    type Value = ();

    fn expecting(&self, f: &mut fmt::Formatter) -> fmt::Result {
        f.write_str("a list")
    }

    fn visit_seq<A: SeqAccess<'a>>(mut self, mut list: A) -> Result<(), A::Error> {
        while let Some(item) = list.next_element()? {
            (self.0)(item);
        }
        Ok(())
    }
}

/// Half a surrogate pair, as left by JavaScript cutting a string short, becomes U+FFFD.
struct Unescaped;

impl Visitor<'_> for Unescaped {
    type Value = String;

    fn expecting(&self, f: &mut fmt::Formatter) -> fmt::Result {
        f.write_str("a string")
    }

    fn visit_bytes<E>(self, bytes: &[u8]) -> Result<String, E> {
        const SURROGATE_LEAD: u8 = 0xed;
        if let Ok(text) = str::from_utf8(bytes) {
            return Ok(text.to_owned());
        }
        let mut text = String::with_capacity(bytes.len());
        for chunk in bytes.utf8_chunks() {
            text.push_str(chunk.valid());
            if chunk.invalid().first() == Some(&SURROGATE_LEAD) {
                text.push(char::REPLACEMENT_CHARACTER);
            }
        }
        Ok(text)
    }
}
