//! The envelope's fields. One that is added here is read from payloads and from every protocol's
//! headers, is kept by both stores, and shows in `/openapi.json`.

use super::message::FieldValue;

/// Headers and annotations that hold a delivery time: those of JMS, Azure Service Bus and Artemis.
const TIME_HEADERS: [&str; 3] =
    ["x-opt-delivery-time", "x-opt-scheduled-enqueue-time", "_AMQ_SCHED_DELIVERY"];
/// Those that hold a delay in milliseconds.
const DELAY_HEADERS: [&str; 2] = ["x-opt-delivery-delay", "AMQ_SCHEDULED_DELAY"];
/// A number below this is Unix seconds, and else milliseconds. As seconds it is the year 5138.
pub const MILLIS_FROM: i64 = 100_000_000_000;

/// The kind of JSON value that a field takes.
#[derive(Clone, Copy, PartialEq)]
pub enum FieldType {
    Text,
    Count,
    /// One of several kinds, which its description names.
    Any,
    /// Text that an HTTP caller gives as a header of its request, so the schema leaves it out.
    RequestHeader,
}

macro_rules! fields {
    ($(#[$doc:meta])* $type:ident { $($(#[doc = $meaning:literal])? $variant:ident = $name:literal: $kind:ident,)* }) => {
        super::named::named! {
            $(#[$doc])* $type { $($(#[doc = $meaning])? $variant = $name,)* }
        }

        impl $type {
            /// The field with this name, in any letter case, or in camelCase.
            pub fn named(name: &str) -> Option<Self> {
                match name {
                    $($name => Some(Self::$variant),)*
                    _ => Self::ALL.iter().copied().find(|field| is_spelled(field.name(), name)),
                }
            }

            /// Its type and its description, which may be empty.
            pub fn schema(self) -> (FieldType, &'static str) {
                match self {
                    $(Self::$variant => (FieldType::$kind, concat!($($meaning)?).trim_ascii()),)*
                }
            }
        }
    };
}

fields! {
    /// An envelope field that describes the request, and so can only be in the payload.
    RequestField {
        Url = "url": Text,
        /// The name of a destination, in place of `url`.
        Destination = "destination": Text,
        Method = "method": Text,
        /// An object, or a list of objects.
        Headers = "headers": Any,
        /// A string is sent as it is, and anything else as JSON.
        Body = "body": Any,
        BodyBase64 = "body_base64": Text,
    }
}

fields! {
    /// An envelope field that may also come as a message header.
    Field {
        MessageId = "message_id": Text,
        /// Unix seconds or milliseconds, or RFC 3339.
        Expiration = "expiration": Any,
        /// Seconds, or a duration such as `2h 30m`.
        DeliverAfter = "deliver_after": Any,
        /// As `expiration`.
        DeliverAt = "deliver_at": Any,
        MaxAttempts = "max_attempts": Count,
        CallbackUrl = "callback_url": Text,
        /// With `Order`, the jobs of one key go one at a time. At most 1,024 bytes.
        OrderingKey = "ordering_key": Text,
        Traceparent = "traceparent": RequestHeader,
        Tracestate = "tracestate": RequestHeader,
    }
}

fn is_spelled(field: &str, name: &str) -> bool {
    let joined = || field.bytes().filter(|&byte| byte != b'_');
    // The first letter rules out most.
    field.bytes().next() == name.bytes().next().map(|byte| byte.to_ascii_lowercase())
        && (field.eq_ignore_ascii_case(name)
            || (name.len() < field.len() && joined().eq(name.bytes().map(|byte| byte.to_ascii_lowercase()))))
}

/// Whether a header's name means something, apart from `DelayHeader`.
pub fn is_header(name: &str) -> bool {
    Field::named(name).is_some() || TIME_HEADERS.contains(&name) || DELAY_HEADERS.contains(&name)
}

/// Reads a message's header as an envelope field, if it is one or stands for one.
pub fn from_header(
    name: &str,
    delay_header: Option<&str>,
    value: impl FnOnce() -> Option<FieldValue>,
) -> Option<(Field, FieldValue)> {
    let is_delay =
        DELAY_HEADERS.contains(&name) || delay_header.is_some_and(|header| header.eq_ignore_ascii_case(name));
    if !is_delay && !TIME_HEADERS.contains(&name) {
        return Field::named(name).and_then(|field| Some((field, value()?)));
    }
    let field = if is_delay { Field::DeliverAfter } else { Field::DeliverAt };
    let number = match value()? {
        FieldValue::Integer(number) => number as f64,
        FieldValue::Float(number) => number,
        FieldValue::Text(text) => match text.trim().parse() {
            Ok(number) => number,
            Err(_) => return Some((field, FieldValue::Text(text))),
        },
        FieldValue::Other => return Some((field, FieldValue::Other)),
    };
    // Zero means none, and RabbitMQ's delayed-message exchange negates a delay that it has served.
    (number > 0.0).then_some(match field {
        Field::DeliverAfter => (field, FieldValue::Float(number / 1000.0)),
        // RabbitMQ cuts a timestamp to whole seconds for AMQP 0-9-1.
        _ if number < MILLIS_FROM as f64 => (field, FieldValue::Float(number + 1.0)),
        _ => (field, FieldValue::Float(number)),
    })
}
