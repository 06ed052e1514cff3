//! A CloudEvent's attributes, from the form that its protocol gives them to that of HTTP's binary mode.

use percent_encoding::{AsciiSet, CONTROLS, utf8_percent_encode};
use serde_json::{Map, Value as Json};

use crate::core::field::MILLIS_FROM;
use crate::core::message::Message;
use crate::core::time::Time;

/// Those of AMQP, of HTTP and of Kafka, and none for MQTT.
const PREFIXES: [&str; 5] = ["cloudEvents:", "cloudEvents_", HTTP_PREFIX, "ce_", ""];
const HTTP_PREFIX: &str = "ce-";
const ESCAPED: &AsciiSet = &CONTROLS.add(b' ').add(b'"').add(b'%');

/// What a request needs to be the event that a message is.
#[derive(Default)]
pub struct EventHeaders {
    pub headers: Vec<(String, String)>,
    /// That of its data, if it came as an attribute.
    pub content_type: Option<String>,
}

impl EventHeaders {
    /// For a message that is an event in binary mode, and else empty.
    pub fn of_binary(message: &Message) -> Self {
        let attribute = |name: &'_ str, prefix: &str| {
            let (start, rest) = name.split_at_checked(prefix.len())?;
            start.eq_ignore_ascii_case(prefix).then(|| rest.to_owned())
        };
        let has_version = |prefix: &&str| {
            message.properties.iter().any(|(name, _)| {
                name.ends_with("specversion")
                    && attribute(name, prefix).is_some_and(|rest| rest == "specversion")
            })
        };
        let Some(prefix) = PREFIXES.into_iter().find(has_version).filter(|_| !is_structured(message)) else {
            return Self::default();
        };
        let attributes =
            message.properties.iter().filter_map(|(name, value)| Some((attribute(name, prefix)?, value)));
        // In HTTP's form they are escaped already.
        Self::new(attributes, prefix != HTTP_PREFIX)
    }

    /// For a message whose payload is replaced. An event in structured mode has its attributes in that.
    pub fn of_either(message: &Message) -> Self {
        let structured = is_structured(message)
            .then(|| serde_json::from_slice::<Map<String, Json>>(&message.payload).ok());
        match structured.flatten() {
            Some(event) => Self::new(
                event.iter().filter(|(name, _)| *name != "data").map(|(name, value)| (name.clone(), value)),
                true,
            ),
            None => Self::of_binary(message),
        }
    }

    fn new<'a>(attributes: impl Iterator<Item = (String, &'a Json)>, must_escape: bool) -> Self {
        let is_name = |name: &str| {
            !name.is_empty() && name.bytes().all(|byte| byte.is_ascii_lowercase() || byte.is_ascii_digit())
        };
        let mut event = Self::default();
        for (name, value) in attributes.filter(|(name, _)| is_name(name)) {
            let text = match (value, value.as_i64()) {
                (Json::Null | Json::Array(_) | Json::Object(_), _) => continue,
                // AMQP 1.0's timestamps are in milliseconds, and those of 0-9-1 in seconds.
                (_, Some(time)) if name == "time" => {
                    Time(if time < MILLIS_FROM { time.saturating_mul(1000) } else { time }).precise()
                }
                (Json::String(text), _) => text.clone(),
                (other, _) => other.to_string(),
            };
            match name.as_str() {
                "datacontenttype" => event.content_type = Some(text),
                _ if must_escape => event
                    .headers
                    .push((format!("ce-{name}"), utf8_percent_encode(&text, ESCAPED).to_string())),
                _ => event.headers.push((format!("ce-{name}"), text)),
            }
        }
        event
    }
}

fn is_structured(message: &Message) -> bool {
    let start = message.content_type.as_deref().and_then(|name| name.get(.."application/cloudevents".len()));
    start.is_some_and(|start| start.eq_ignore_ascii_case("application/cloudevents"))
}
