//! From an encoded AMQP 1.0 message to the protocol-neutral `Message`.

use std::time::Duration;

use base64::prelude::{BASE64_STANDARD, Engine};
use bytes::Bytes;
use serde_json::Value as Json;

use super::value::{Amqp, Reader};
use crate::core::message::{Correlation, Field, Message, ReplyTo, Value};
use crate::core::text::bytes_as_text;
use crate::core::time::Time;

pub struct Decoded {
    pub message: Message,
    /// The subject, or else the `to` address.
    pub subject: Option<String>,
}

/// The symbolic descriptors of the sections, whose numeric ones count from 0x70.
const SECTIONS: [&str; 9] = [
    "header",
    "delivery-annotations",
    "message-annotations",
    "properties",
    "application-properties",
    "data",
    "amqp-sequence",
    "amqp-value",
    "footer",
];

#[derive(Default)]
struct Sections<'a> {
    header: Vec<Amqp<'a>>,
    properties: Vec<Amqp<'a>>,
    application: Vec<Amqp<'a>>,
    data: Vec<&'a [u8]>,
    value: Amqp<'a>,
}

/// A ttl counts from `now`, if that is given.
pub fn read(encoded: &[u8], now: Option<Time>) -> Result<Decoded, String> {
    let Sections { header, properties, application, data, value } = split(encoded)?;
    let [id, _user, to, subject, reply_to, correlation, content_type, _encoding, expiry] =
        std::array::from_fn(|index| properties.get(index).unwrap_or(&Amqp::Null));
    let mut content_type = text(content_type);
    let payload = match value {
        Amqp::Null => join(data).into(),
        Amqp::Text(text) => Bytes::copy_from_slice(text.as_bytes()),
        Amqp::Binary(bytes) => Bytes::copy_from_slice(bytes),
        value => {
            content_type = Some("application/json".into());
            json(&with_binary_body_named(value)).to_string().into()
        }
    };
    // Some clients write zero for "never".
    let millis = |value: Option<&Amqp>| match value {
        Some(&Amqp::Integer(millis @ 1..)) => i64::try_from(millis).ok(),
        _ => None,
    };
    let by_ttl = now.zip(millis(header.get(2))).map(|(now, ttl)| now + Duration::from_millis(ttl as u64));
    let correlation = [correlation, id].into_iter().find_map(|id| match *id {
        Amqp::Integer(number) => number.try_into().ok().map(Correlation::Number),
        Amqp::Uuid(bytes) => Some(Correlation::Uuid(bytes)),
        Amqp::Binary(bytes) => Some(Correlation::Bytes(bytes.into())),
        Amqp::Text(text) => Some(Correlation::Text(text.into())),
        _ => None,
    });
    let fields = application
        .as_chunks()
        .0
        .iter()
        .filter_map(|[name, value]| Some((Field::named(&text(name)?)?, scalar(value)?)));
    let message = Message {
        payload,
        fields: fields.collect(),
        protocol_id: text(id),
        expires: by_ttl.into_iter().chain(millis(Some(expiry)).map(Time)).min(),
        content_type,
        reply: text(reply_to).map(|address| ReplyTo { address, correlation }),
        ..Message::default()
    };
    Ok(Decoded { message, subject: text(subject).or_else(|| text(to)) })
}

fn split(encoded: &[u8]) -> Result<Sections<'_>, String> {
    const BAD_SECTION: &str = "The message has a section that is not valid AMQP 1.0";
    let (mut reader, mut sections) = (Reader::new(encoded), Sections::default());
    while !reader.rest.is_empty() {
        let Amqp::Described(section) = reader.read().map_err(|problem| format!("The message {problem}"))?
        else {
            return Err(BAD_SECTION.into());
        };
        let [descriptor, content] = *section;
        let name = match descriptor {
            Amqp::Integer(code @ 0x70..=0x78) => SECTIONS[code as usize - 0x70],
            Amqp::Text(symbol) => symbol.split(':').nth(1).unwrap_or_default(),
            _ => "",
        };
        match (name, content) {
            ("header", Amqp::List(fields)) => sections.header = fields,
            ("properties", Amqp::List(fields)) => sections.properties = fields,
            ("application-properties", Amqp::Map(entries)) => sections.application = entries,
            ("data", Amqp::Binary(bytes)) if sections.value == Amqp::Null => sections.data.push(bytes),
            ("amqp-value", value) if sections.value == Amqp::Null && sections.data.is_empty() => {
                sections.value = value
            }
            ("amqp-sequence", _) => {
                return Err("The body is an amqp-sequence; send data sections or a value".into());
            }
            ("delivery-annotations" | "message-annotations" | "footer", _) => {}
            (name, Amqp::Null) if SECTIONS.contains(&name) => {}
            _ => return Err(BAD_SECTION.into()),
        }
    }
    Ok(sections)
}

/// RabbitMQ 3.10's plugin passes data sections on in reverse. Only JSON shows that it has.
fn join(mut sections: Vec<&[u8]>) -> Vec<u8> {
    let is_json = |bytes: &[u8]| {
        bytes.starts_with(b"{") && serde_json::from_slice::<serde::de::IgnoredAny>(bytes).is_ok()
    };
    let as_given = sections.concat();
    if sections.len() < 2 || is_json(&as_given) {
        return as_given;
    }
    sections.reverse();
    Some(sections.concat()).filter(|reversed| is_json(reversed)).unwrap_or(as_given)
}

/// A simple value as an id or a name.
fn text(value: &Amqp) -> Option<String> {
    match *value {
        Amqp::Text(text) => Some(text.into()),
        Amqp::Binary(bytes) => Some(bytes_as_text(bytes)),
        Amqp::Integer(number) => Some(number.to_string()),
        Amqp::Char(letter) => Some(letter.into()),
        Amqp::Uuid(bytes) => Some(uuid::Uuid::from_bytes(bytes).to_string()),
        _ => None,
    }
}

fn scalar(value: &Amqp) -> Option<Value> {
    match *value {
        Amqp::Null => None,
        Amqp::Float(number) => Some(Value::Float(number)),
        Amqp::Integer(number) if i64::try_from(number).is_ok() => Some(Value::Integer(number as i64)),
        _ => Some(text(value).map_or(Value::Other, Value::Text)),
    }
}

/// A map that has a `url` and a binary `body` means just those bytes.
fn with_binary_body_named(mut value: Amqp) -> Amqp {
    let is = |key: &Amqp, name: &str| matches!(key, Amqp::Text(key) if key.eq_ignore_ascii_case(name));
    if let Amqp::Map(entries) = &mut value
        && entries.iter().step_by(2).any(|key| is(key, "url"))
    {
        let mut entries = entries.as_chunks_mut().0.iter_mut();
        if let Some([key, _]) =
            entries.find(|[key, value]| is(key, "body") && matches!(value, Amqp::Binary(_)))
        {
            *key = Amqp::Text("body_base64");
        }
    }
    value
}

fn json(value: &Amqp) -> Json {
    match value {
        Amqp::Null => Json::Null,
        Amqp::Bool(value) => (*value).into(),
        Amqp::Integer(number) => serde_json::Number::from_i128(*number).into(),
        Amqp::Float(number) => (*number).into(),
        Amqp::Binary(bytes) => BASE64_STANDARD.encode(bytes).into(),
        Amqp::Text(_) | Amqp::Char(_) | Amqp::Uuid(_) => text(value).into(),
        Amqp::List(items) => items.iter().map(json).collect(),
        Amqp::Map(entries) => entries
            .as_chunks()
            .0
            .iter()
            .map(|[key, value]| (text(key).unwrap_or_default(), json(value)))
            .collect(),
        Amqp::Described(described) => json(&described[1]),
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// A header with a ttl of 5 s, properties with the id 7, `max_attempts` = 3, and two data sections.
    const SAMPLE: &[u8] = b"\x00\x53\x70\xc0\x08\x03\x41\x40\x70\x00\x00\x13\x88\
        \x00\x53\x73\xc0\x03\x01\x53\x07\
        \x00\x53\x74\xc1\x11\x02\xa1\x0cmax_attempts\x54\x03\
        \x00\x53\x75\xa0\x02ab\x00\x53\x75\xa0\x01c";

    #[test]
    fn sections_become_a_message() {
        let message = read(SAMPLE, Some(Time(1000))).unwrap().message;
        assert_eq!((&message.payload[..], message.protocol_id.as_deref()), (&b"abc"[..], Some("7")));
        assert_eq!(message.fields, [(Field::MaxAttempts, Value::Integer(3))]);
        assert_eq!(message.expires, Some(Time(6000)));
    }
}
