//! RabbitMQ's AMQP 1.0 addresses. Version 4 changed their form, and 4.3 refuses the old one.

use percent_encoding::{AsciiSet, NON_ALPHANUMERIC, percent_decode_str, utf8_percent_encode};

const ENCODED: &AsciiSet = &NON_ALPHANUMERIC.remove(b'-').remove(b'.').remove(b'_').remove(b'~');

/// A RabbitMQ's major and minor version.
pub type RabbitVersion = (u32, u32);

/// A place on RabbitMQ that messages can be sent to.
#[derive(Debug, PartialEq)]
pub enum Address {
    Queue(String),
    Exchange { name: String, key: String },
}

impl Address {
    /// Reads either form, or a queue's bare name as AMQP 0-9-1 gives it.
    pub fn parse(text: &str) -> Option<Self> {
        let old = |part: &str| part.replace("%2F", "/");
        let new = |part: &str| percent_decode_str(part).decode_utf8_lossy().into_owned();
        let Some(path) = text.strip_prefix('/') else { return Some(Self::Queue(text.into())) };
        Some(match path.splitn(3, '/').collect::<Vec<_>>()[..] {
            ["queues", name] => Self::Queue(new(name)),
            ["amq", "queue", name] | ["queue", name] => Self::Queue(old(name)),
            ["exchanges", name] => Self::Exchange { name: new(name), key: String::new() },
            ["exchanges", name, key] => Self::Exchange { name: new(name), key: new(key) },
            ["exchange", name] => Self::Exchange { name: old(name), key: String::new() },
            ["exchange", name, key] => Self::Exchange { name: old(name), key: old(key) },
            ["topic", key] => Self::Exchange { name: "amq.topic".into(), key: old(key) },
            _ => return None,
        })
    }

    fn written_for(&self, version: RabbitVersion) -> String {
        let old = |part: &str| part.replace('/', "%2F");
        let new = |part: &str| utf8_percent_encode(part, ENCODED).to_string();
        match (self, version >= (4, 0)) {
            (Self::Queue(name), true) => format!("/queues/{}", new(name)),
            (Self::Queue(name), false) => format!("/amq/queue/{}", old(name)),
            (Self::Exchange { name, key }, true) => format!("/exchanges/{}/{}", new(name), new(key)),
            (Self::Exchange { name, key }, false) => format!("/exchange/{}/{}", old(name), old(key)),
        }
    }
}

/// An address to send to, in the form that this broker takes. Without a version it is no RabbitMQ.
pub fn target(text: &str, version: Option<RabbitVersion>) -> String {
    match (Address::parse(text), version) {
        (Some(address), Some(version)) => address.written_for(version),
        _ => text.to_owned(),
    }
}

/// An address to receive from, in the form that this broker takes. A form that also makes the queue
/// stays while it works.
pub fn source(text: &str, version: Option<RabbitVersion>) -> String {
    let makes_no_queue = text.starts_with("/queues/") || text.starts_with("/amq/queue/");
    match Address::parse(text) {
        Some(Address::Queue(_)) if makes_no_queue || version >= Some((4, 3)) => target(text, version),
        _ => text.to_owned(),
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn each_form_is_written_as_the_broker_takes_it() {
        for (forms, old, new) in [
            (&["a/b c", "/queue/a%2Fb c"][..], "/amq/queue/a%2Fb c", "/queues/a%2Fb%20c"),
            (&["/topic/k.1"], "/exchange/amq.topic/k.1", "/exchanges/amq.topic/k.1"),
            (&[], "/temp-queue/x", "/temp-queue/x"),
        ] {
            for form in forms.iter().chain(&[old, new]) {
                assert_eq!([target(form, Some((3, 10))), target(form, Some((4, 0)))], [old, new]);
                assert_eq!(target(form, None), *form);
            }
        }
        assert_eq!(
            [(4, 0), (4, 3)].map(|version| source("/queue/q", Some(version))),
            ["/queue/q", "/queues/q"]
        );
    }
}
