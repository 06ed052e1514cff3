//! Between AMQP 0-9-1 properties and the protocol-neutral `Message`.

use std::time::Duration;

use bytes::Bytes;
use fe2o3_amqp::types::messaging::Properties;
use lapin::BasicProperties;
use lapin::types::{AMQPValue, FieldTable, ShortString};

use super::sanitize::{HEADERS_LOST, MAX_HEADERS};
use crate::core::field;
use crate::core::message::{Correlation, FieldValue, Message, ReplyTo};
use crate::core::text::bytes_as_text;
use crate::protocol::amqp10;

pub const HEADER_DROPPED: &str =
    "A message header that Harepost does not read is dropped, to fit the broker's frame_max";
const PERSISTENT: u8 = 2;
/// Where RabbitMQ 3's AMQP 1.0 plugin puts the sections that it does not convert.
const ENCODED_SECTIONS: [&str; 3] =
    ["x-amqp-1.0-message-annotations", ENCODED_PROPERTIES, "x-amqp-1.0-app-properties"];
const ENCODED_PROPERTIES: &str = "x-amqp-1.0-properties";
/// Where RabbitMQ 4 puts an AMQP 1.0 id that is binary, or too long for its property.
const LONG_ID: &str = "x-message-id";
const LONG_CORRELATION: &str = "x-correlation-id";
const MAX_SHORT_STRING: usize = 255;

/// Reads a delivery as a message. Also gives the reason if it cannot be used whatever its payload says.
pub fn read(
    payload: Bytes,
    properties: &BasicProperties,
    delay_header: Option<&str>,
) -> (Message, Option<String>) {
    let headers = properties.headers().iter().flatten();
    let id = properties.message_id().as_ref().map(ToString::to_string);
    let mut message = Message {
        payload,
        fields: headers
            .filter_map(|(name, v)| field::from_header(name.as_str(), delay_header, || value(v)))
            .collect(),
        protocol_id: id.or_else(|| text(header(properties, LONG_ID)?)).map(amqp10::message::plain_id),
        timestamp: *properties.timestamp(),
        content_type: properties.content_type().as_ref().map(ToString::to_string),
        content_encoding: properties.content_encoding().as_ref().map(ToString::to_string),
        reply: reply_to(properties),
        ..Message::default()
    };
    let decode_error = match header(properties, HEADERS_LOST) {
        Some(_) => {
            Some(format!("The message's headers are malformed or larger than {} KiB", MAX_HEADERS / 1024))
        }
        None => decode_amqp10(&mut message, properties, delay_header).err(),
    };
    (message, decode_error)
}

/// The headers that have simple values, for routes.
pub fn own_properties(properties: &BasicProperties) -> crate::core::message::Properties {
    let json = |given: &AMQPValue| match (given, value(given)?) {
        (AMQPValue::Boolean(flag), _) => Some((*flag).into()),
        (_, FieldValue::Text(text)) => Some(text.into()),
        (_, FieldValue::Integer(number)) => Some(number.into()),
        (_, FieldValue::Float(number)) => Some(number.into()),
        (_, FieldValue::Other) => None,
    };
    let headers =
        properties.headers().iter().flatten().filter(|(name, _)| !ENCODED_SECTIONS.contains(&name.as_str()));
    headers.filter_map(|(name, given)| Some((name.to_string(), json(given)?))).collect()
}

/// The `expiration` property, which is also what becomes of AMQP 1.0's `ttl`.
pub fn ttl(properties: &BasicProperties) -> Option<Duration> {
    // Zero only says that the broker must not queue it.
    let millis = properties.expiration().as_ref()?.as_str().parse().ok().filter(|&millis| millis > 0)?;
    Some(Duration::from_millis(millis))
}

/// How often a quorum queue has counted this message against its delivery limit.
pub fn delivery_count(properties: &BasicProperties) -> i64 {
    header(properties, "x-delivery-count").and_then(integer).unwrap_or(0)
}

/// Whether a header means something to Harepost.
pub fn is_read(name: &str) -> bool {
    field::is_header(name)
        || name.starts_with("x-harepost-")
        || ENCODED_SECTIONS.contains(&name)
        || [LONG_ID, LONG_CORRELATION, "x-death", "x-delivery-count"].contains(&name)
}

/// No less than the properties take in a frame.
pub fn size(properties: &BasicProperties) -> usize {
    const FIXED: usize = 48;
    let texts = [
        properties.content_type(),
        properties.content_encoding(),
        properties.correlation_id(),
        properties.reply_to(),
        properties.expiration(),
        properties.message_id(),
        properties.kind(),
        properties.app_id(),
    ];
    let texts: usize = texts.into_iter().flatten().map(|text| text.as_str().len()).sum();
    FIXED + texts + properties.headers().as_ref().map_or(0, table_size)
}

/// The memory that the headers take beyond that, once they are parsed.
pub fn parsed_size(properties: &BasicProperties) -> usize {
    fn of_table(table: &FieldTable) -> usize {
        /// A tree's first node has room for eleven entries, and its others are about half full.
        const PER_TABLE: usize = 640;
        const PER_ENTRY: usize = 112;
        PER_TABLE + table.into_iter().map(|(_, value)| PER_ENTRY + of_value(value)).sum::<usize>()
    }
    fn of_value(value: &AMQPValue) -> usize {
        match value {
            AMQPValue::FieldTable(table) => of_table(table),
            AMQPValue::FieldArray(items) => {
                items.into_iter().map(|item| 2 * size_of::<AMQPValue>() + of_value(item)).sum()
            }
            _ => 0,
        }
    }
    properties.headers().as_ref().map_or(0, of_table)
}

pub fn header_size(name: &str, value: &AMQPValue) -> usize {
    1 + name.len() + value_size(value)
}

fn table_size(table: &FieldTable) -> usize {
    table.into_iter().map(|(name, value)| header_size(name.as_str(), value)).sum()
}

fn value_size(value: &AMQPValue) -> usize {
    match value {
        AMQPValue::FieldTable(table) => 5 + table_size(table),
        AMQPValue::FieldArray(items) => 5 + items.into_iter().map(value_size).sum::<usize>(),
        AMQPValue::ShortString(text) => 5 + text.as_str().len(),
        other => bytes(other).map_or(9, |bytes| 5 + bytes.len()),
    }
}

fn reply_to(properties: &BasicProperties) -> Option<ReplyTo> {
    let address = properties.reply_to().as_ref().filter(|address| !address.as_str().is_empty())?;
    let id = |property: &Option<ShortString>, long: &str| match (property, header(properties, long)) {
        (Some(id), _) => Some(Correlation::Text(id.to_string())),
        (None, Some(AMQPValue::ByteArray(id))) => Some(Correlation::Bytes(id.as_slice().into())),
        (None, long) => long.and_then(text).map(Correlation::Text),
    };
    let correlation =
        id(properties.correlation_id(), LONG_CORRELATION).or_else(|| id(properties.message_id(), LONG_ID));
    Some(ReplyTo { address: address.to_string(), correlation })
}

/// The properties of a reply, from which a client of either protocol gets its own correlation id back.
pub fn reply(correlation: Option<&Correlation>) -> BasicProperties {
    const JSON: &str = "application/json";
    let mut properties =
        BasicProperties::default().with_delivery_mode(PERSISTENT).with_content_type(JSON.into());
    let Some(correlation) = correlation else { return properties };
    let shown = match correlation {
        Correlation::Text(id) if id.len() <= MAX_SHORT_STRING => {
            return properties.with_correlation_id(id.as_str().into());
        }
        Correlation::Text(id) => id.clone(),
        Correlation::Bytes(id) => bytes_as_text(id),
        Correlation::Number(id) => id.to_string(),
        Correlation::Uuid(id) => uuid::Uuid::from_bytes(*id).urn().to_string(),
    };
    let mut headers = FieldTable::default();
    match ShortString::try_new(shown.clone()) {
        Ok(id) => properties = properties.with_correlation_id(id),
        Err(_) => _ = headers.insert(LONG_CORRELATION.into(), text_value(&shown)),
    }
    // Every version hands these to an AMQP 1.0 consumer in place of what it would convert.
    let typed = Properties {
        correlation_id: Some(amqp10::message::message_id(correlation)),
        content_type: Some(JSON.into()),
        ..Properties::default()
    };
    if let Ok(encoded) = serde_amqp::to_vec(&typed) {
        headers.insert(ENCODED_PROPERTIES.into(), AMQPValue::LongString(encoded.into()));
    }
    properties.with_headers(headers)
}

/// Reads what a publisher sent as AMQP 1.0, and the broker passed on still encoded.
fn decode_amqp10(
    message: &mut Message,
    properties: &BasicProperties,
    delay_header: Option<&str>,
) -> Result<(), String> {
    let has_encoded_body = properties.kind().as_ref().is_some_and(|kind| kind.as_str() == "amqp-1.0");
    let sections = ENCODED_SECTIONS.iter().filter_map(|name| bytes(header(properties, name)?));
    let sections: Vec<_> = sections.chain(has_encoded_body.then_some(&message.payload[..])).collect();
    if sections.is_empty() {
        return Ok(());
    }
    let decoded = amqp10::message::read(&sections.concat(), None, delay_header)?.message;
    if has_encoded_body {
        message.payload = decoded.payload;
        message.content_type = decoded.content_type.or(message.content_type.take());
    }
    // The plugin's own copy of an application property can be of a poorer type.
    message.fields.splice(..0, decoded.fields);
    message.protocol_id = decoded.protocol_id.or(message.protocol_id.take());
    message.content_encoding = decoded.content_encoding.or(message.content_encoding.take());
    message.expires = decoded.expires;
    message.reply = decoded.reply.or(message.reply.take());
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
            FieldValue::Text(string) => text_value(string),
            FieldValue::Integer(number) => AMQPValue::LongLongInt(*number),
            FieldValue::Float(number) => AMQPValue::Double(*number),
            FieldValue::Other => continue,
        };
        headers.insert(field.name().into(), value);
    }
    persistent(headers).with_content_type("application/json".into())
}

/// The properties for publishing a received message again, with new headers.
///
/// Only these are carried over: `expiration` would cut a wait short, a `priority` makes the
/// others in a wait queue late, and a `user_id` that is not our own closes the channel.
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
        content_type with_content_type, content_encoding with_content_encoding,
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

fn value(value: &AMQPValue) -> Option<FieldValue> {
    Some(match *value {
        AMQPValue::Void => return None,
        AMQPValue::Float(number) => FieldValue::Float(number.into()),
        AMQPValue::Double(number) => FieldValue::Float(number),
        _ => integer(value)
            .map(FieldValue::Integer)
            .or_else(|| text(value).map(FieldValue::Text))
            .unwrap_or(FieldValue::Other),
    })
}
