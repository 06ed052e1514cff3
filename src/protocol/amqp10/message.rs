//! From an encoded AMQP 1.0 message to the protocol-neutral `Message`.

use std::time::Duration;

use base64::prelude::{BASE64_STANDARD, Engine};
use bytes::Bytes;
use fe2o3_amqp::types::messaging::MessageId;
use serde_json::Value as Json;

use super::value::{AmqpValue, ValueReader};
use crate::core::field;
use crate::core::message::{Correlation, Field, FieldValue, Message, ReplyTo};
use crate::core::text::bytes_as_text;
use crate::core::time::Time;

/// An AMQP 1.0 message after decoding.
#[derive(Default)]
pub struct Decoded {
    pub message: Message,
    /// The subject, else RabbitMQ's routing key, else the `to` address.
    pub subject: Option<String>,
    /// Whether RabbitMQ has read it from a stream.
    pub is_from_stream: bool,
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
    header: Vec<AmqpValue<'a>>,
    annotations: Vec<AmqpValue<'a>>,
    properties: Vec<AmqpValue<'a>>,
    application: Vec<AmqpValue<'a>>,
    data: Vec<&'a [u8]>,
    value: AmqpValue<'a>,
}

/// Decodes a message. Its ttl counts from `now`, if that is given.
pub fn read(encoded: &[u8], now: Option<Time>, delay_header: Option<&str>) -> Result<Decoded, String> {
    let Sections { header, annotations, properties, application, data, value } = split(encoded)?;
    let [id, _user, to, subject, reply_to, correlation, content_type, encoding, expiry, _created, group] =
        std::array::from_fn(|index| properties.get(index).unwrap_or(&AmqpValue::Null));
    let mut content_type = text(content_type);
    let payload = match value {
        AmqpValue::Null => join(data).into(),
        AmqpValue::Text(text) => Bytes::copy_from_slice(text.as_bytes()),
        AmqpValue::Binary(bytes) => Bytes::copy_from_slice(bytes),
        value => {
            content_type = Some("application/json".into());
            json(&with_binary_body_named(value)).to_string().into()
        }
    };
    // Some clients write zero for "never".
    let millis = |value: Option<&AmqpValue>| match value {
        Some(&AmqpValue::Integer(millis @ 1..)) => i64::try_from(millis).ok(),
        _ => None,
    };
    let by_ttl = now.zip(millis(header.get(2))).map(|(now, ttl)| now + Duration::from_millis(ttl as u64));
    let correlation = [correlation, id].into_iter().find_map(|id| match *id {
        AmqpValue::Integer(number) => number.try_into().ok().map(Correlation::Number),
        AmqpValue::Uuid(bytes) => Some(Correlation::Uuid(bytes)),
        AmqpValue::Binary(bytes) => Some(Correlation::Bytes(bytes.into())),
        AmqpValue::Text(text) => Some(Correlation::Text(text.into())),
        _ => None,
    });
    let headers = application.as_chunks().0.iter().chain(annotations.as_chunks().0);
    let fields =
        headers.filter_map(|[name, value]| field::from_header(&text(name)?, delay_header, || scalar(value)));
    let message = Message {
        payload,
        fields: fields
            .chain(text(group).map(|group| (Field::OrderingKey, FieldValue::Text(group))))
            .collect(),
        protocol_id: text(id).map(plain_id),
        expires: by_ttl.into_iter().chain(millis(Some(expiry)).map(Time)).min(),
        content_type,
        content_encoding: text(encoding),
        properties: application
            .as_chunks()
            .0
            .iter()
            .filter_map(|[name, value]| Some((text(name)?, json(value))))
            .collect(),
        reply: text(reply_to).map(|address| ReplyTo { address, correlation }),
        ..Message::default()
    };
    let annotation = |wanted| {
        let mut entries = annotations.as_chunks().0.iter();
        entries.find_map(|[name, value]| (*name == AmqpValue::Text(wanted)).then_some(value))
    };
    let routing_key = || annotation("x-routing-key").and_then(text).filter(|key| !key.is_empty());
    Ok(Decoded {
        message,
        subject: text(subject).or_else(routing_key).or_else(|| text(to)),
        is_from_stream: annotation("x-stream-offset").is_some(),
    })
}

/// Leaves out the `urn:uuid:` that RabbitMQ 4 adds to a UUID, or takes off, between protocols.
pub fn plain_id(id: String) -> String {
    let uuid = id.strip_prefix("urn:uuid:").filter(|rest| rest.len() == 36);
    match uuid.and_then(|uuid| uuid::Uuid::try_parse(uuid).ok()) {
        Some(uuid) => uuid.to_string(),
        None => id,
    }
}

/// A correlation id in the type that it came in.
pub fn message_id(correlation: &Correlation) -> MessageId {
    match correlation.clone() {
        Correlation::Text(text) => MessageId::String(text),
        Correlation::Bytes(bytes) => MessageId::Binary(bytes.into()),
        Correlation::Number(number) => MessageId::Ulong(number),
        Correlation::Uuid(bytes) => MessageId::Uuid(bytes.into()),
    }
}

fn split(encoded: &[u8]) -> Result<Sections<'_>, String> {
    const BAD_SECTION: &str = "The message has a section that is not valid AMQP 1.0";
    let (mut reader, mut sections) = (ValueReader::new(encoded), Sections::default());
    while !reader.rest.is_empty() {
        let AmqpValue::Described(section) =
            reader.read().map_err(|problem| format!("The message {problem}"))?
        else {
            return Err(BAD_SECTION.into());
        };
        let [descriptor, content] = *section;
        let name = match descriptor {
            AmqpValue::Integer(code @ 0x70..=0x78) => SECTIONS[code as usize - 0x70],
            AmqpValue::Text(symbol) => symbol.split(':').nth(1).unwrap_or_default(),
            _ => "",
        };
        match (name, content) {
            ("header", AmqpValue::List(fields)) => sections.header = fields,
            ("message-annotations", AmqpValue::Map(entries)) => sections.annotations = entries,
            ("properties", AmqpValue::List(fields)) => sections.properties = fields,
            ("application-properties", AmqpValue::Map(entries)) => sections.application = entries,
            ("data", AmqpValue::Binary(bytes)) if sections.value == AmqpValue::Null => {
                sections.data.push(bytes)
            }
            ("amqp-value", value) if sections.value == AmqpValue::Null && sections.data.is_empty() => {
                sections.value = value
            }
            ("amqp-sequence", _) => {
                return Err("The body is an amqp-sequence; send data sections or a value".into());
            }
            ("delivery-annotations" | "message-annotations" | "footer", _) => {}
            (name, AmqpValue::Null) if SECTIONS.contains(&name) => {}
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
fn text(value: &AmqpValue) -> Option<String> {
    match *value {
        AmqpValue::Text(text) => Some(text.into()),
        AmqpValue::Binary(bytes) => Some(bytes_as_text(bytes)),
        AmqpValue::Integer(number) => Some(number.to_string()),
        AmqpValue::Char(letter) => Some(letter.into()),
        AmqpValue::Uuid(bytes) => Some(uuid::Uuid::from_bytes(bytes).to_string()),
        _ => None,
    }
}

fn scalar(value: &AmqpValue) -> Option<FieldValue> {
    match *value {
        AmqpValue::Null => None,
        AmqpValue::Float(number) => Some(FieldValue::Float(number)),
        AmqpValue::Integer(number) if i64::try_from(number).is_ok() => {
            Some(FieldValue::Integer(number as i64))
        }
        _ => Some(text(value).map_or(FieldValue::Other, FieldValue::Text)),
    }
}

/// A map that has a `url` and a binary `body` means just those bytes.
fn with_binary_body_named(mut value: AmqpValue) -> AmqpValue {
    let is =
        |key: &AmqpValue, name: &str| matches!(key, AmqpValue::Text(key) if key.eq_ignore_ascii_case(name));
    if let AmqpValue::Map(entries) = &mut value
        && entries.iter().step_by(2).any(|key| is(key, "url"))
    {
        let mut entries = entries.as_chunks_mut().0.iter_mut();
        if let Some([key, _]) =
            entries.find(|[key, value]| is(key, "body") && matches!(value, AmqpValue::Binary(_)))
        {
            *key = AmqpValue::Text("body_base64");
        }
    }
    value
}

fn json(value: &AmqpValue) -> Json {
    match value {
        AmqpValue::Null => Json::Null,
        AmqpValue::Bool(value) => (*value).into(),
        AmqpValue::Integer(number) => serde_json::Number::from_i128(*number).into(),
        AmqpValue::Float(number) => (*number).into(),
        AmqpValue::Binary(bytes) => BASE64_STANDARD.encode(bytes).into(),
        AmqpValue::Text(_) | AmqpValue::Char(_) | AmqpValue::Uuid(_) => text(value).into(),
        AmqpValue::List(items) => items.iter().map(json).collect(),
        AmqpValue::Map(entries) => entries
            .as_chunks()
            .0
            .iter()
            .map(|[key, value]| (text(key).unwrap_or_default(), json(value)))
            .collect(),
        AmqpValue::Described(described) => json(&described[1]),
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
        let message = read(SAMPLE, Some(Time(1000)), None).unwrap().message;
        assert_eq!((&message.payload[..], message.protocol_id.as_deref()), (&b"abc"[..], Some("7")));
        assert_eq!(message.fields, [(crate::core::message::Field::MaxAttempts, FieldValue::Integer(3))]);
        assert_eq!(message.expires, Some(Time(6000)));
    }
}
