//! Between AMQP 0-9-1 properties and the protocol-neutral `Message`.

use bytes::Bytes;
use lapin::BasicProperties;
use lapin::types::{AMQPValue, FieldTable};

use super::mend::{HEADERS_LOST, MAX_HEADERS};
use crate::core::message::{Field, Message, Value};

const PERSISTENT: u8 = 2;

pub fn read(payload: Bytes, properties: &BasicProperties) -> Message {
    let headers = properties.headers().iter().flatten();
    Message {
        payload,
        fields: headers.filter_map(|(name, v)| Some((Field::named(name.as_str())?, value(v)?))).collect(),
        protocol_id: properties.message_id().as_ref().map(ToString::to_string),
        timestamp: *properties.timestamp(),
    }
}

/// Why the message cannot be used whatever its payload says, if so.
pub fn flaw(properties: &BasicProperties) -> Option<String> {
    header(properties, HEADERS_LOST)
        .map(|_| format!("The message's headers are malformed or larger than {} KiB", MAX_HEADERS / 1024))
}

/// The properties for publishing a message that Harepost made.
pub fn write(message: &Message) -> BasicProperties {
    let mut headers = FieldTable::default();
    for (field, value) in &message.fields {
        let value = match value {
            Value::Text(string) => text_value(string),
            Value::Integer(number) => AMQPValue::LongLongInt(*number),
            Value::Float(number) => AMQPValue::Double(*number),
            Value::Other => continue,
        };
        headers.insert(field.name().into(), value);
    }
    persistent(headers).with_content_type("application/json".into())
}

/// The properties for publishing a received message again, with new headers.
///
/// Only these are carried over: `expiration` would cut a wait short, and a `user_id` that
/// is not our own closes the channel.
pub fn copy(from: &BasicProperties, headers: FieldTable) -> BasicProperties {
    let mut to = persistent(headers);
    macro_rules! carry {
        ($($get:ident $set:ident),*) => {$(
            if let Some(value) = from.$get() {
                to = to.$set(value.to_owned());
            }
        )*};
    }
    carry!(
        content_type with_content_type, content_encoding with_content_encoding, priority with_priority,
        correlation_id with_correlation_id, reply_to with_reply_to, message_id with_message_id,
        timestamp with_timestamp, kind with_type, app_id with_app_id
    );
    to
}

fn persistent(headers: FieldTable) -> BasicProperties {
    BasicProperties::default().with_delivery_mode(PERSISTENT).with_headers(headers)
}

pub fn header<'a>(properties: &'a BasicProperties, name: &str) -> Option<&'a AMQPValue> {
    properties.headers().as_ref()?.inner().get(name)
}

pub fn text_value(text: &str) -> AMQPValue {
    AMQPValue::LongString(text.into())
}

pub fn text(value: &AMQPValue) -> Option<String> {
    match value {
        AMQPValue::LongString(text) => Some(bytes_as_text(text.as_bytes())),
        AMQPValue::ByteArray(bytes) => Some(bytes_as_text(bytes.as_slice())),
        _ => None,
    }
}

pub fn integer(value: &AMQPValue) -> Option<i64> {
    Some(match *value {
        AMQPValue::ShortShortInt(n) => n.into(),
        AMQPValue::ShortShortUInt(n) => n.into(),
        AMQPValue::ShortInt(n) => n.into(),
        AMQPValue::ShortUInt(n) => n.into(),
        AMQPValue::LongInt(n) => n.into(),
        AMQPValue::LongUInt(n) => n.into(),
        AMQPValue::LongLongInt(n) => n,
        AMQPValue::Timestamp(n) => i64::try_from(n).ok()?,
        _ => return None,
    })
}

/// Binary is percent-encoded, so that different ids stay different.
fn bytes_as_text(bytes: &[u8]) -> String {
    let encoded = |_| percent_encoding::percent_encode(bytes, percent_encoding::CONTROLS).to_string();
    str::from_utf8(bytes).map_or_else(encoded, str::to_owned)
}

fn value(value: &AMQPValue) -> Option<Value> {
    Some(match *value {
        AMQPValue::Void => return None,
        AMQPValue::Float(number) => Value::Float(number.into()),
        AMQPValue::Double(number) => Value::Float(number),
        _ => integer(value)
            .map(Value::Integer)
            .or_else(|| text(value).map(Value::Text))
            .unwrap_or(Value::Other),
    })
}
