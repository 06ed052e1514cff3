//! The keys of a `[Source]` that connects to a broker.

use super::protocols::Subscription;
use super::reader::Section;
use super::values::{self, ValueType};
use super::{store, trust};
use crate::ingress::amqp091::{self, Declare, ExchangeBinding};
use crate::ingress::subscriber::{self, AckMode, DeleteAfter};
use crate::protocol::mqtt::Version;
use crate::protocol::url::BrokerUrl;
use crate::protocol::{self, amqp10, mqtt};
use crate::store::rabbit;

const ACK_MODES: [(&str, AckMode); 3] =
    [("on-confirm", AckMode::OnConfirm), ("on-publish", AckMode::OnPublish), ("no-ack", AckMode::NoAck)];
const ACK_MODE: ValueType<AckMode> =
    ValueType::new(|text| values::choice(text, &ACK_MODES), |mode| values::word_for(mode, &ACK_MODES));
const VERSIONS: [(&str, Version); 3] = [("3.1.1", Version::V3), ("5", Version::V5), ("5.0", Version::V5)];
const VERSION: ValueType<Version> =
    ValueType::new(|text| values::choice(text, &VERSIONS), |version| values::word_for(version, &VERSIONS));
const DECLARES: [(&str, Declare); 3] =
    [("create", Declare::Create), ("check", Declare::Check), ("skip", Declare::Skip)];
const DECLARE: ValueType<Declare> =
    ValueType::new(|text| values::choice(text, &DECLARES), |declare| values::word_for(declare, &DECLARES));

const ENDS: [(&str, DeleteAfter); 2] =
    [("never", DeleteAfter::Never), ("queue-length", DeleteAfter::QueueLength)];
const DELETE_AFTER: ValueType<DeleteAfter> = ValueType::new(
    |text| {
        values::expect(
            text.parse().map(DeleteAfter::Count).ok().or(values::choice(text, &ENDS).ok()),
            "never, queue-length or a count",
            text,
        )
    },
    |end| values::word_for(end, &ENDS),
);

/// AMQP 0-9-1's names and MQTT's client ids.
const SHORT: ValueType<String> = ValueType::displayed(|text| {
    values::expect((text.len() <= 255).then(|| text.into()), "255 bytes at most", text)
});
const TOPIC: ValueType<String> = ValueType::displayed(|text| {
    let is_usable = rumqttc::valid_filter(text) && text.len() <= 1024 && !text.contains(char::is_control);
    values::expect(is_usable.then(|| text.into()), "a topic filter such as hooks/+/alarm or hooks/#", text)
});

pub fn subscriber(section: &mut Section, rabbit: &rabbit::Settings) -> subscriber::Settings {
    subscriber::Settings {
        ack_mode: section.or("AckMode", ACK_MODE, AckMode::OnConfirm),
        delete_after: section.or("DeleteAfter", DELETE_AFTER, DeleteAfter::Never),
        retry_delay: rabbit.broker.retry_delay,
    }
}

fn require(section: &Section, key: &str, example: &str) {
    if !section.gave(key) {
        section.refuse(key, &format!("is missing; write it as {example}"));
    }
}

pub fn mqtt(section: &mut Section, name: &str, rabbit: &rabbit::Settings) -> Subscription {
    let settings = mqtt::client::Settings {
        urls: section.all(
            "Url",
            ValueType::<BrokerUrl> { secret: true, ..ValueType::displayed(mqtt::client::parse_url) },
        ),
        trust: trust::both(section),
        topics: section.all("Topic", TOPIC),
        version: section.or("Version", VERSION, Version::V3),
        // The same after a restart, since the broker keeps the session under it.
        client_id: section.or("ClientId", SHORT, format!("{}-{name}", rabbit.name)),
    };
    require(section, "Url", "mqtt://broker:1883, or give Listen instead");
    require(section, "Topic", "hooks/#");
    Subscription::Mqtt(settings)
}

pub fn amqp10(section: &mut Section, name: &str, rabbit: &rabbit::Settings) -> Subscription {
    let settings = amqp10::client::Settings {
        urls: section.all(
            "Url",
            ValueType::<BrokerUrl> { secret: true, ..ValueType::displayed(amqp10::client::parse_url) },
        ),
        trust: trust::both(section),
        address: section.get("Address", values::TEXT).unwrap_or_default(),
        subscription: section.get("Subscription", SHORT).map(|subscription| {
            amqp10::client::DurableSubscription {
                container_id: section.or("ClientId", SHORT, format!("{}-{name}", rabbit.name)),
                name: subscription,
            }
        }),
    };
    section.refuse_unread(&["ClientId"], "needs Subscription too");
    require(section, "Url", "amqp://broker:5672, or give Listen instead");
    require(section, "Address", "/queues/hooks");
    Subscription::Amqp10(settings)
}

pub fn amqp091(section: &mut Section, name: &str, rabbit: &rabbit::Settings) -> Subscription {
    let (urls, trust) = (store::urls(section, "Url"), trust::both(section));
    let broker = match section.gave("Url") {
        true => protocol::amqp091::Settings { urls, trust, ..rabbit.broker.clone() },
        false => rabbit.broker.clone(),
    };
    for key in ["CaFile", "CertFile"].into_iter().filter(|key| section.gave(key) && !section.gave("Url")) {
        section.refuse(key, "needs Url; without that, the certificates of [Connection] apply");
    }
    if broker.urls.is_empty() {
        require(section, "Url", "amqp://user:password@broker:5672/");
    }
    let exchange = section.get("Exchange", SHORT).map(|name| {
        let kind = section.or("ExchangeType", SHORT, "topic".into());
        let keys = Some(section.all("Key", SHORT)).filter(|keys| !keys.is_empty());
        ExchangeBinding {
            keys: keys.unwrap_or_else(|| vec![if kind == "topic" { "#" } else { "" }.into()]),
            name,
            kind,
        }
    });
    section.refuse_unread(&["ExchangeType", "Key"], "needs Exchange too");
    let queue = match exchange {
        Some(_) => section.or("Queue", SHORT, format!("{}_source_{name}", rabbit.name)),
        None => section.get("Queue", SHORT).unwrap_or_default(),
    };
    if !section.gave("Exchange") {
        require(section, "Queue", "hooks, or give Exchange");
    }
    let is_ours = queue
        .strip_prefix(&rabbit.name)
        .is_some_and(|rest| ["", "_dead", "_wait"].contains(&rest) || rest.starts_with("_wait_"));
    if is_ours && broker.urls.iter().any(|url| rabbit.broker.urls.contains(url)) {
        section.refuse("Queue", "is one of Harepost's own queues, so its jobs would go round for ever");
    } else if queue.len() > 255 {
        section.refuse("Queue", "is needed, since the default name would be too long");
    }
    let declare = section.or("Declare", DECLARE, Declare::Create);
    Subscription::Amqp091(amqp091::Settings {
        broker,
        queue,
        quorum: rabbit.quorum,
        prefetch: rabbit.prefetch,
        exchange,
        declare,
    })
}
