//! From an encoded AMQP 1.0 message to the protocol-neutral `Message`.

use std::time::Duration;

use base64::prelude::{BASE64_STANDARD, Engine};
use bytes::Bytes;
use fe2o3_amqp::types::messaging::message::__private::Deserializable;
use fe2o3_amqp::types::messaging::{self, AmqpValue, Body, MessageId};
use serde_amqp::Value as Amqp;
use serde_json::Value as Json;

use super::shape;
use crate::core::message::{Field, Message, Value};
use crate::core::text::bytes_as_text;
use crate::core::time::Time;

pub struct Decoded {
    pub message: Message,
    /// The subject, or else the `to` address.
    pub subject: Option<String>,
}

/// A ttl counts from `now`, if that is given.
pub fn read(encoded: &[u8], now: Option<Time>) -> Result<Decoded, String> {
    shape::all(encoded).map_err(|problem| format!("The message {problem}"))?;
    // The decoder's own errors can quote the payload.
    let Deserializable(sections): Deserializable<messaging::Message<Body<Amqp>>> =
        serde_amqp::from_slice(encoded).map_err(|_| "The message's sections are not valid AMQP 1.0")?;
    let properties = sections.properties.unwrap_or_default();
    let mut content_type = properties.content_type.map(|symbol| symbol.0);
    let payload = match sections.body {
        Body::Empty | Body::Value(AmqpValue(Amqp::Null)) => Bytes::new(),
        Body::Data(sections) => join(sections.iter().map(|data| &data.0[..]).collect()).into(),
        Body::Value(AmqpValue(Amqp::String(text))) => text.into(),
        Body::Value(AmqpValue(Amqp::Binary(bytes))) => bytes.into_vec().into(),
        Body::Value(AmqpValue(value)) => {
            content_type = Some("application/json".into());
            envelope_json(value).to_string().into()
        }
        Body::Sequence(_) => return Err("The body is an amqp-sequence; send data sections or a value".into()),
    };

    let application = sections.application_properties.into_iter().flat_map(|properties| properties.0);
    let fields = application.filter_map(|(name, value)| Some((Field::named(&name)?, scalar(value.into())?)));
    // Some clients write zero for "never".
    let ttl = sections.header.and_then(|header| header.ttl).filter(|&ttl| ttl > 0);
    let by_ttl = now.zip(ttl).map(|(now, ttl)| now + Duration::from_millis(ttl.into()));
    let absolute =
        properties.absolute_expiry_time.map(|time| Time(time.milliseconds())).filter(|time| time.0 > 0);
    let message = Message {
        payload,
        fields: fields.collect(),
        protocol_id: properties.message_id.map(id_text),
        expires: by_ttl.into_iter().chain(absolute).min(),
        content_type,
        ..Message::default()
    };
    Ok(Decoded { message, subject: properties.subject.or(properties.to) })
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

fn id_text(id: MessageId) -> String {
    match id {
        MessageId::Ulong(number) => number.to_string(),
        MessageId::Uuid(id) => uuid::Uuid::from_bytes(id.into_inner()).to_string(),
        MessageId::Binary(bytes) => bytes_as_text(&bytes),
        MessageId::String(text) => text,
    }
}

fn scalar(value: Amqp) -> Option<Value> {
    if let Amqp::Binary(bytes) = &value {
        return Some(Value::Text(bytes_as_text(bytes)));
    }
    Some(match json(value) {
        Json::Null => return None,
        Json::String(text) => Value::Text(text),
        Json::Number(number) if number.is_f64() => Value::Float(number.as_f64()?),
        Json::Number(number) => {
            number.as_i64().map_or_else(|| Value::Text(number.to_string()), Value::Integer)
        }
        _ => Value::Other,
    })
}

/// As `json`, but a map that has a `url` and a binary `body` means just those bytes.
fn envelope_json(mut value: Amqp) -> Json {
    let is = |key: &Amqp, name: &str| key_text(key.clone()).eq_ignore_ascii_case(name);
    if let Amqp::Map(map) = &mut value
        && map.keys().any(|key| is(key, "url"))
    {
        let rename = |(key, value)| match value {
            Amqp::Binary(_) if is(&key, "body") => (Amqp::from("body_base64"), value),
            _ => (key, value),
        };
        *map = std::mem::take(map).into_iter().map(rename).collect();
    }
    json(value)
}

fn key_text(key: Amqp) -> String {
    match key {
        Amqp::Binary(bytes) => bytes_as_text(&bytes),
        // Quoted again at each level, nested keys would double in size each time.
        Amqp::Map(_) | Amqp::List(_) | Amqp::Array(_) | Amqp::Described(_) => String::new(),
        key => match json(key) {
            Json::String(text) => text,
            other => other.to_string(),
        },
    }
}

fn json(value: Amqp) -> Json {
    match value {
        Amqp::Described(described) => json(described.value),
        Amqp::Null | Amqp::Decimal32(_) | Amqp::Decimal64(_) | Amqp::Decimal128(_) => Json::Null,
        Amqp::Bool(value) => value.into(),
        Amqp::Ubyte(number) => number.into(),
        Amqp::Ushort(number) => number.into(),
        Amqp::Uint(number) => number.into(),
        Amqp::Ulong(number) => number.into(),
        Amqp::Byte(number) => number.into(),
        Amqp::Short(number) => number.into(),
        Amqp::Int(number) => number.into(),
        Amqp::Long(number) => number.into(),
        Amqp::Float(number) => number.0.into(),
        Amqp::Double(number) => number.0.into(),
        Amqp::Char(letter) => letter.to_string().into(),
        Amqp::Timestamp(time) => time.milliseconds().into(),
        Amqp::Uuid(id) => id_text(MessageId::Uuid(id)).into(),
        Amqp::Binary(bytes) => BASE64_STANDARD.encode(bytes).into(),
        Amqp::String(text) => text.into(),
        Amqp::Symbol(symbol) => symbol.0.into(),
        Amqp::List(items) => items.into_iter().map(json).collect(),
        Amqp::Array(items) => items.0.into_iter().map(json).collect(),
        Amqp::Map(map) => map.into_iter().map(|(key, value)| (key_text(key), json(value))).collect(),
    }
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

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

    proptest! {
        #![proptest_config(crate::seeded(20_000))]

        #[test]
        fn damage_gives_an_error_or_a_small_message(edits in prop::collection::vec((0..SAMPLE.len(), any::<u8>()), 1..4)) {
            let mut bytes = SAMPLE.to_vec();
            edits.into_iter().for_each(|(at, byte)| bytes[at] = byte);
            match read(&bytes, None) {
                Ok(decoded) => prop_assert!(decoded.message.payload.len() < 2000),
                Err(error) => prop_assert!(error.starts_with("The ")),
            }
        }
    }
}
