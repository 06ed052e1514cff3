//! A message as any protocol hands it over, before it is read as an envelope.

use bytes::Bytes;

#[derive(Clone, Debug, Default)]
pub struct Message {
    pub payload: Bytes,
    /// Envelope fields that came as headers. They win over the payload's.
    pub fields: Vec<(Field, Value)>,
    /// The protocol's own message-id property.
    pub protocol_id: Option<String>,
    /// The protocol's timestamp property, in Unix seconds.
    pub timestamp: Option<u64>,
}

/// The envelope fields that may also come as message headers.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Field {
    MessageId,
    Expiration,
    DeliverAfter,
    DeliverAt,
    MaxAttempts,
    CallbackUrl,
}

#[derive(Clone, Debug, PartialEq)]
pub enum Value {
    Text(String),
    Integer(i64),
    Float(f64),
    /// A kind that no field takes, such as a list.
    Other,
}

impl Field {
    pub const ALL: [Self; 6] = [
        Self::MessageId,
        Self::Expiration,
        Self::DeliverAfter,
        Self::DeliverAt,
        Self::MaxAttempts,
        Self::CallbackUrl,
    ];

    pub fn name(self) -> &'static str {
        match self {
            Self::MessageId => "message_id",
            Self::Expiration => "expiration",
            Self::DeliverAfter => "deliver_after",
            Self::DeliverAt => "deliver_at",
            Self::MaxAttempts => "max_attempts",
            Self::CallbackUrl => "callback_url",
        }
    }

    pub fn named(name: &str) -> Option<Self> {
        Self::ALL.into_iter().find(|field| field.name().eq_ignore_ascii_case(name))
    }
}
