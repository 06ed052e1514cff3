//! A message as any protocol hands it over, before it is read as an envelope.

use std::sync::Arc;

use bytes::Bytes;
use serde::{Deserialize, Serialize};

pub use super::field::Field;
use super::time::Time;

/// Stands for the main queue as the source of a job that Harepost made on its behalf.
pub const MAIN_SOURCE: &str = "";
/// What an operator sees the main queue called.
pub const MAIN_NAME: &str = "main";
/// The name of the HTTP API as a source.
pub const API_SOURCE: &str = "api";

/// What a dead letter keeps of a message's properties, in bytes.
const MAX_KEPT_PROPERTIES: usize = 4096;

/// A message's own properties, by name.
pub type Properties = Vec<(String, serde_json::Value)>;

/// Who sent a message, as far as its listener knows.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
pub struct Sender {
    /// The login's name, or else the client certificate's.
    #[serde(default, skip_serializing_if = "is_default")]
    pub user: Option<Arc<str>>,
    /// MQTT's client id, or AMQP 1.0's container id. The client chooses it.
    #[serde(default, skip_serializing_if = "is_default")]
    pub client_id: Option<Arc<str>>,
}

/// A payload, with the headers and properties that mean something to Harepost.
#[derive(Clone, Debug, Default)]
pub struct Message {
    pub payload: Bytes,
    /// Envelope fields that came as headers. They win over the payload's.
    pub fields: Vec<(Field, FieldValue)>,
    /// The protocol's own message-id property.
    pub protocol_id: Option<String>,
    /// On the main queue, the `app_id` property. RabbitMQ 4 puts AMQP 1.0's `group-id` there.
    pub app_id: Option<Box<str>>,
    /// The protocol's timestamp property, in Unix seconds.
    pub timestamp: Option<u64>,
    /// The protocol's own expiry, for a job that gives no `expiration`.
    pub expires: Option<Time>,
    pub content_type: Option<String>,
    pub content_encoding: Option<String>,
    pub reply: Option<ReplyTo>,
    /// Its user properties, application properties or headers, for routes. No job keeps them.
    pub properties: Properties,
    /// Missing if it was published straight to the main queue.
    pub source_info: Option<Arc<SourceInfo>>,
}

impl Message {
    /// The id of a message that a source has read.
    pub fn id(&self) -> &str {
        let id = self.fields.iter().find_map(|entry| match entry {
            (Field::MessageId, FieldValue::Text(id)) => Some(id.as_str()),
            _ => None,
        });
        id.unwrap_or_default()
    }

    /// Its encoding, if that is a compression that HTTP knows. Many clients put a character set there instead.
    pub fn compression(&self) -> Option<&'static str> {
        let encoding = self.content_encoding.as_deref()?.trim();
        ["gzip", "x-gzip", "deflate", "br", "zstd", "compress"]
            .into_iter()
            .find(|name| name.eq_ignore_ascii_case(encoding))
    }

    /// What a route needs to know of its payload.
    pub fn raw_info(&self) -> RawInfo {
        RawInfo {
            content_type: self.content_type.clone(),
            content_encoding: self.compression().map(str::to_owned),
            ..RawInfo::default()
        }
    }

    /// As many of its properties as a dead letter has room for, and how many are left out.
    pub fn kept_properties(&self) -> (Properties, usize) {
        let mut room = MAX_KEPT_PROPERTIES;
        let fits = |(name, value): &&(String, serde_json::Value)| {
            room.checked_sub(name.len() + value.to_string().len() + 8).map(|rest| room = rest).is_some()
        };
        let kept: Vec<_> = self.properties.iter().filter(fits).cloned().collect();
        let left_out = self.properties.len() - kept.len();
        (kept, left_out)
    }

    /// Keeps the earlier of its expiry and this one.
    pub fn expire_by(&mut self, time: Option<Time>) {
        self.expires = self.expires.into_iter().chain(time).min();
    }
}

/// A message that an adapter has received, and that is not routed yet.
#[derive(Clone, Debug, Default)]
pub struct IncomingMessage {
    pub message: Message,
    /// The topic, routing key or subject.
    pub topic: String,
    /// Whose duplicate keys it shares. It can be a token, so it is never shown.
    pub login: Option<Arc<str>>,
    pub sender: Sender,
    /// When it first arrived, if it is read again.
    pub received: Option<Time>,
    /// Set if the adapter found it unusable whatever its payload says.
    pub decode_error: Option<String>,
    /// The id for it if it has none of its own, in place of a random one.
    pub made_id: Option<String>,
}

impl IncomingMessage {
    /// For a client of a listener, whose user is also its login.
    pub fn sent_by(self, sender: &Sender) -> Self {
        Self { login: sender.user.clone(), sender: sender.clone(), ..self }
    }

    /// A dead letter that its source could make no job of, to be read again.
    pub fn from_raw(message: &Message) -> Option<Self> {
        let source_info = message.source_info.as_deref()?;
        let RawInfo { content_type, content_encoding, decode_error, properties, received } =
            source_info.raw.clone()?;
        let message = Message {
            content_type,
            content_encoding,
            properties,
            reply: source_info.reply.clone(),
            source_info: None,
            ..message.clone()
        };
        let (topic, sender) = (source_info.topic.clone(), source_info.sender.clone());
        Some(Self {
            made_id: None,
            message,
            topic,
            login: None,
            sender,
            received: received.map(Time),
            decode_error,
        })
    }
}

/// Where a message came from. It is stored with the job as JSON, so the serde names are part of the
/// format.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
pub struct SourceInfo {
    pub source: String,
    /// The source's `Allow` at the time.
    pub allow: String,
    /// Whether the config chose the URL's host.
    #[serde(rename = "vouched", default, skip_serializing_if = "is_default")]
    pub host_from_config: bool,
    #[serde(default, skip_serializing_if = "is_default")]
    pub topic: String,
    /// The arrival time in Unix milliseconds, if the receiver is to be told all this.
    #[serde(default, skip_serializing_if = "is_default")]
    pub forward: Option<i64>,
    /// Kept only with `forward` or `raw`.
    #[serde(default, skip_serializing_if = "is_default")]
    pub sender: Sender,
    /// Set while the payload is as it arrived, and no route has made a job of it.
    #[serde(default, skip_serializing_if = "is_default")]
    pub raw: Option<RawInfo>,
    #[serde(default, skip_serializing_if = "is_default")]
    pub kind: JobKind,
    #[serde(default, skip_serializing_if = "is_default")]
    pub reply: Option<ReplyTo>,
}

/// Who made a job, which changes how answers are judged and who is told.
#[derive(Clone, Copy, Debug, Default, PartialEq, Serialize, Deserialize)]
#[serde(rename_all = "lowercase")]
pub enum JobKind {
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

/// The id that a reply carries back. It keeps the type that it came in, since the publisher will compare
/// it.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[serde(rename_all = "lowercase")]
pub enum Correlation {
    Text(String),
    Bytes(Vec<u8>),
    Number(u64),
    Uuid([u8; 16]),
}

/// What is needed to route a dead letter's original message again.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
pub struct RawInfo {
    #[serde(default, skip_serializing_if = "is_default")]
    pub content_type: Option<String>,
    #[serde(default, skip_serializing_if = "is_default")]
    pub content_encoding: Option<String>,
    /// Why no config can make a job of it, such as that only its start was kept.
    #[serde(rename = "flaw", default, skip_serializing_if = "is_default")]
    pub decode_error: Option<String>,
    #[serde(default, skip_serializing_if = "is_default")]
    pub properties: Properties,
    /// In Unix milliseconds.
    #[serde(default, skip_serializing_if = "is_default")]
    pub received: Option<i64>,
}

fn is_default<T: Default + PartialEq>(value: &T) -> bool {
    *value == T::default()
}

/// The value of an envelope field, as any protocol may give it.
#[derive(Clone, Debug, PartialEq)]
pub enum FieldValue {
    Text(String),
    Integer(i64),
    Float(f64),
    /// A kind that no field takes, such as a list.
    Other,
}
