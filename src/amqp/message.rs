//! Between AMQP 0-9-1 properties and the protocol-neutral `Message`.

use bytes::Bytes;
use lapin::BasicProperties;
use lapin::types::{AMQPValue, FieldTable};

use super::mend::{HEADERS_LOST, MAX_HEADERS};
use crate::amqp10;
use crate::core::message::{Correlation, Field, Message, ReplyTo, Value};
use crate::core::text::bytes_as_text;

const PERSISTENT: u8 = 2;
/// Where RabbitMQ 3's AMQP 1.0 plugin puts the sections that it does not convert.
const ENCODED_SECTIONS: [&str; 2] = ["x-amqp-1.0-properties", "x-amqp-1.0-app-properties"];

/// Also says why the message cannot be used whatever its payload says, if so.
pub fn read(payload: Bytes, properties: &BasicProperties) -> (Message, Option<String>) {
    let headers = properties.headers().iter().flatten();
    let mut message = Message {
        payload,
        fields: headers.filter_map(|(name, v)| Some((Field::named(name.as_str())?, value(v)?))).collect(),
        protocol_id: properties.message_id().as_ref().map(ToString::to_string),
        timestamp: *properties.timestamp(),
        content_type: properties.content_type().as_ref().map(ToString::to_string),
        reply: reply_to(properties),
        ..Message::default()
    };
    let flaw = match header(properties, HEADERS_LOST) {
        Some(_) => {
            Some(format!("The message's headers are malformed or larger than {} KiB", MAX_HEADERS / 1024))
        }
        None => decode_amqp10(&mut message, properties).err(),
    };
    (message, flaw)
}

fn reply_to(properties: &BasicProperties) -> Option<ReplyTo> {
    let address = properties.reply_to().as_ref()?.as_str();
    // As an AMQP 1.0 publisher names a queue.
    let queue = ["/amq/queue/", "/queues/"].iter().find_map(|prefix| address.strip_prefix(prefix));
    let correlation = properties.correlation_id().as_ref().or(properties.message_id().as_ref());
    let correlation = correlation.map(|id| Correlation::Text(id.to_string()));
    (!address.is_empty()).then(|| ReplyTo { address: queue.unwrap_or(address).to_owned(), correlation })
}

/// Reads what a publisher sent as AMQP 1.0, and the broker passed on still encoded.
fn decode_amqp10(message: &mut Message, properties: &BasicProperties) -> Result<(), String> {
    let has_encoded_body = properties.kind().as_ref().is_some_and(|kind| kind.as_str() == "amqp-1.0");
    let sections = ENCODED_SECTIONS.iter().filter_map(|name| bytes(header(properties, name)?));
    let sections: Vec<_> = sections.chain(has_encoded_body.then_some(&message.payload[..])).collect();
    if sections.is_empty() {
        return Ok(());
    }
    let decoded = amqp10::message::read(&sections.concat(), None)?.message;
    if has_encoded_body {
        message.payload = decoded.payload;
        message.content_type = decoded.content_type.or(message.content_type.take());
    }
    // The plugin's own copy of an application property can be of a poorer type.
    message.fields.splice(..0, decoded.fields);
    message.protocol_id = decoded.protocol_id.or(message.protocol_id.take());
    message.expires = decoded.expires;
    Ok(())
}

/// The properties for publishing a message that Harepost made.
pub fn write(message: &Message, more: Option<(&str, AMQPValue)>) -> BasicProperties {
    let mut headers = FieldTable::default();
    if let Some((name, value)) = more {
        headers.insert(name.into(), value);
    }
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

fn bytes(value: &AMQPValue) -> Option<&[u8]> {
    match value {
        AMQPValue::LongString(text) => Some(text.as_bytes()),
        AMQPValue::ByteArray(bytes) => Some(bytes.as_slice()),
        _ => None,
    }
}

pub fn text(value: &AMQPValue) -> Option<String> {
    bytes(value).map(bytes_as_text)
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
