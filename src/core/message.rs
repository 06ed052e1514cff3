//! A message as any protocol hands it over, before it is read as an envelope.

use std::sync::Arc;

use bytes::Bytes;
use serde::{Deserialize, Serialize};

use super::time::Time;

/// Stands for the main queue in the note of a job that Harepost made on its behalf.
pub const MAIN_SOURCE: &str = "";
/// What an operator sees the main queue called.
pub const MAIN_NAME: &str = "main";
/// The name of the HTTP API as a source.
pub const API_SOURCE: &str = "api";

#[derive(Clone, Debug, Default)]
pub struct Message {
    pub payload: Bytes,
    /// Envelope fields that came as headers. They win over the payload's.
    pub fields: Vec<(Field, Value)>,
    /// The protocol's own message-id property.
    pub protocol_id: Option<String>,
    /// The protocol's timestamp property, in Unix seconds.
    pub timestamp: Option<u64>,
    /// The protocol's own expiry, for a job that gives no `expiration`.
    pub expires: Option<Time>,
    pub content_type: Option<String>,
    pub reply: Option<ReplyTo>,
    /// Missing if it was published straight to the main queue.
    pub provenance: Option<Arc<Provenance>>,
}

/// What a source notes about a message. It is stored as JSON, so the names are part of the format.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
pub struct Provenance {
    pub source: String,
    /// The source's `Allow` at the time.
    pub allow: String,
    /// Whether the config chose the URL's host.
    #[serde(default, skip_serializing_if = "is_default")]
    pub vouched: bool,
    #[serde(default, skip_serializing_if = "is_default")]
    pub topic: String,
    /// The arrival time in Unix milliseconds, if the receiver is to be told all this.
    #[serde(default, skip_serializing_if = "is_default")]
    pub forward: Option<i64>,
    /// Set while the payload is as it arrived, and no route has made a job of it.
    #[serde(default, skip_serializing_if = "is_default")]
    pub raw: Option<Raw>,
    #[serde(default, skip_serializing_if = "is_default")]
    pub kind: Kind,
    #[serde(default, skip_serializing_if = "is_default")]
    pub reply: Option<ReplyTo>,
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Serialize, Deserialize)]
#[serde(rename_all = "lowercase")]
pub enum Kind {
    #[default]
    Plain,
    /// An event for one of the hub's subscribers.
    Hub,
    /// It tells of another job's outcome, and nobody is told of its own.
    Callback,
}

/// Where, on the broker that a message came from, its outcome is to be published.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct ReplyTo {
    pub address: String,
    pub correlation: Option<Correlation>,
}

/// In the type that it came in, since the publisher will compare it.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[serde(rename_all = "lowercase")]
pub enum Correlation {
    Text(String),
    Bytes(Vec<u8>),
    Number(u64),
    Uuid([u8; 16]),
}

#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
pub struct Raw {
    #[serde(default, skip_serializing_if = "is_default")]
    pub content_type: Option<String>,
    /// Why no config can make a job of it, such as that only its start was kept.
    #[serde(default, skip_serializing_if = "is_default")]
    pub flaw: Option<String>,
}

fn is_default<T: Default + PartialEq>(value: &T) -> bool {
    *value == T::default()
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
    Traceparent,
    Tracestate,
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
    pub const ALL: [Self; 8] = [
        Self::MessageId,
        Self::Expiration,
        Self::DeliverAfter,
        Self::DeliverAt,
        Self::MaxAttempts,
        Self::CallbackUrl,
        Self::Traceparent,
        Self::Tracestate,
    ];

    pub fn name(self) -> &'static str {
        match self {
            Self::MessageId => "message_id",
            Self::Expiration => "expiration",
            Self::DeliverAfter => "deliver_after",
            Self::DeliverAt => "deliver_at",
            Self::MaxAttempts => "max_attempts",
            Self::CallbackUrl => "callback_url",
            Self::Traceparent => "traceparent",
            Self::Tracestate => "tracestate",
        }
    }

    pub fn named(name: &str) -> Option<Self> {
        Self::ALL.into_iter().find(|field| field.name().eq_ignore_ascii_case(name))
    }
}
