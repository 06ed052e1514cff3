//! Walks JSON without building a tree, so that a body can be sent as the very bytes written.

use std::borrow::Cow;
use std::collections::BTreeMap;
use std::fmt;

use memchr::{memchr, memchr2};
use serde::de::{Deserializer as _, IgnoredAny, Visitor};
use serde_json::Deserializer;

use crate::core::message::FieldValue;

/// One valid JSON value as it was written.
///
/// serde_json checks a text once, and its parts are then only cut out of it. Its `RawValue` would check each
/// part again at each depth.
#[derive(Clone, Copy, Debug)]
pub struct WrittenJson<'a>(&'a str);

/// The values in a list, or the names and values in an object, in turn.
struct Parts<'a>(&'a str);

impl<'a> WrittenJson<'a> {
    pub fn parse(text: &'a str) -> serde_json::Result<Self> {
        serde_json::from_str::<IgnoredAny>(text).map(|_| Self(text.trim_ascii()))
    }

    pub fn get(self) -> &'a str {
        self.0
    }

    /// `None` for any other kind of value.
    pub fn items(self) -> Option<impl Iterator<Item = Self>> {
        self.0.strip_prefix('[').map(Parts)
    }

    /// `None` for any other kind of value.
    pub fn entries(self) -> Option<impl Iterator<Item = (Cow<'a, str>, Self)>> {
        let mut parts = Parts(self.0.strip_prefix('{')?);
        Some(std::iter::from_fn(move || Some((string(parts.next()?)?, parts.next()?))))
    }
}

impl<'a> Iterator for Parts<'a> {
    type Item = WrittenJson<'a>;

    fn next(&mut self) -> Option<WrittenJson<'a>> {
        let is_gap = |byte: &u8| matches!(byte, b',' | b':') || byte.is_ascii_whitespace();
        let text = self.0.get(self.0.bytes().position(|byte| !is_gap(&byte))?..)?;
        let length = match text.as_bytes() {
            [b']' | b'}', ..] => return None,
            bytes @ [b'"' | b'[' | b'{', ..] => enclosed_length(bytes)?,
            bytes => bytes.iter().position(|byte| is_gap(byte) || matches!(byte, b']' | b'}'))?,
        };
        let (value, rest) = text.split_at_checked(length)?;
        self.0 = rest;
        Some(WrittenJson(value))
    }
}

/// The length of the string, list or object that these bytes begin with.
fn enclosed_length(bytes: &[u8]) -> Option<usize> {
    let (mut at, mut depth) = (0, 0usize);
    loop {
        match bytes.get(at)? {
            b'[' | b'{' => depth += 1,
            b']' | b'}' => depth = depth.checked_sub(1)?,
            b'"' => loop {
                at += 1 + memchr2(b'"', b'\\', bytes.get(at + 1..)?)?;
                match bytes[at] {
                    b'"' => break,
                    _ => at += 1,
                }
            },
            _ => {}
        }
        at += 1;
        if depth == 0 {
            return Some(at);
        }
    }
}

pub fn text(payload: &[u8]) -> Result<&str, String> {
    if matches!(payload, [0xff, 0xfe, ..] | [0xfe, 0xff, ..] | [0, _, ..] | [_, 0, ..]) {
        return Err("it looks like UTF-16 or binary data".into());
    }
    let text = str::from_utf8(payload)
        .map_err(|error| format!("byte {} is not valid UTF-8", error.valid_up_to()))?;
    Ok(text.strip_prefix('\u{feff}').unwrap_or(text))
}

pub fn for_each_entry<'a>(
    object: &'a str,
    mut each: impl FnMut(&str, WrittenJson<'a>),
) -> Result<(), String> {
    // serde's own message for another kind of value would quote it.
    if !object.trim_ascii_start().starts_with('{') {
        return Err(if object.trim_ascii().is_empty() {
            "it is empty"
        } else {
            "it does not begin with '{'"
        }
        .into());
    }
    // Read as a map, the mistake is named better.
    let explain = |error| {
        serde_json::from_str::<BTreeMap<String, IgnoredAny>>(object).err().unwrap_or(error).to_string()
    };
    let entries = WrittenJson::parse(object).map_err(explain)?.entries();
    entries.into_iter().flatten().for_each(|(name, value)| each(&name, value));
    Ok(())
}

/// `None` for any other kind of value.
pub fn string(value: WrittenJson<'_>) -> Option<Cow<'_, str>> {
    let inner = value.get().strip_prefix('"')?.strip_suffix('"')?;
    if memchr(b'\\', inner.as_bytes()).is_none() {
        return Some(Cow::Borrowed(inner));
    }
    let in_general = || Deserializer::from_str(value.get()).deserialize_bytes(Unescaped).ok();
    without_usual_escapes(inner).or_else(in_general).map(Cow::Owned)
}

/// Reads JSON that stands in a string with one copy, where serde_json makes two. `None` at any other escape.
fn without_usual_escapes(mut rest: &str) -> Option<String> {
    let mut text = String::with_capacity(rest.len());
    while let Some(at) = memchr(b'\\', rest.as_bytes()) {
        text.push_str(rest.get(..at)?);
        text.push(match rest.as_bytes().get(at + 1)? {
            b'n' => '\n',
            &same @ (b'"' | b'\\' | b'/') => same.into(),
            _ => return None,
        });
        rest = rest.get(at + 2..)?;
    }
    Some(text + rest)
}

pub fn scalar(value: WrittenJson) -> FieldValue {
    let written = value.get();
    if let Some(text) = string(value) {
        FieldValue::Text(text.into_owned())
    } else if written.bytes().all(|byte| byte.is_ascii_digit() || byte == b'-') {
        // An id may have more digits than any integer type.
        written.parse().map_or_else(|_| FieldValue::Text(written.to_owned()), FieldValue::Integer)
    } else {
        written.parse().map_or(FieldValue::Other, FieldValue::Float)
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

#[cfg(test)]
mod tests {
    use proptest::prelude::*;
    use serde_json::Value as Json;

    use super::*;

    fn any_json() -> impl Strategy<Value = Json> {
        let text = || r#"[\[\]{}",:\\/ é\n\t\x01a]{0,6}"#;
        let leaf = prop_oneof![
            Just(Json::Null),
            any::<bool>().prop_map(Json::from),
            any::<i32>().prop_map(Json::from),
            text().prop_map(Json::from)
        ];
        leaf.prop_recursive(4, 40, 5, move |inner| {
            let object = prop::collection::btree_map(text(), inner.clone(), 0..5).prop_map(Json::from_iter);
            prop_oneof![prop::collection::vec(inner, 0..5).prop_map(Json::from), object]
        })
    }

    fn rebuilt(value: WrittenJson) -> Json {
        match (value.items(), value.entries(), string(value)) {
            (Some(items), ..) => items.map(rebuilt).collect(),
            (_, Some(entries), _) => entries.map(|(name, value)| (name, rebuilt(value))).collect(),
            (.., Some(text)) => text.into(),
            _ => serde_json::from_str(value.get()).unwrap(),
        }
    }

    proptest! {
        #![proptest_config(crate::seeded(500))]

        #[test]
        fn the_parts_are_those_that_serde_json_finds(value in any_json()) {
            for text in [value.to_string(), format!(" {value:#}\r\n")] {
                prop_assert_eq!(&rebuilt(WrittenJson::parse(&text).unwrap()), &value);
            }
        }
    }
}
