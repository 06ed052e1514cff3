//! The keys of a `[Source]` that connects to a broker.

use super::kinds::{self, Kind};
use super::reader::Section;
use super::{store, trust};
use crate::amqp;
use crate::ingress::amqp091::{self, Declare, Exchange};
use crate::ingress::mqtt::{Version, subscriber};
use crate::ingress::remote::Remote;
use crate::ingress::tap::{self, AckMode, DeleteAfter};
use crate::ingress::{Subscription, amqp10};
use crate::store::rabbit;

const ACK_MODES: [(&str, AckMode); 3] =
    [("on-confirm", AckMode::OnConfirm), ("on-publish", AckMode::OnPublish), ("no-ack", AckMode::NoAck)];
const ACK_MODE: Kind<AckMode> =
    Kind::new(|text| kinds::choice(text, &ACK_MODES), |mode| kinds::word_for(mode, &ACK_MODES));
const VERSIONS: [(&str, Version); 3] = [("3.1.1", Version::V3), ("5", Version::V5), ("5.0", Version::V5)];
const VERSION: Kind<Version> =
    Kind::new(|text| kinds::choice(text, &VERSIONS), |version| kinds::word_for(version, &VERSIONS));
const DECLARES: [(&str, Declare); 3] =
    [("create", Declare::Create), ("check", Declare::Check), ("skip", Declare::Skip)];
const DECLARE: Kind<Declare> =
    Kind::new(|text| kinds::choice(text, &DECLARES), |declare| kinds::word_for(declare, &DECLARES));

const ENDS: [(&str, DeleteAfter); 2] =
    [("never", DeleteAfter::Never), ("queue-length", DeleteAfter::QueueLength)];
const DELETE_AFTER: Kind<DeleteAfter> = Kind::new(
    |text| {
        kinds::expect(
            text.parse().map(DeleteAfter::Count).ok().or(kinds::choice(text, &ENDS).ok()),
            "never, queue-length or a count",
            text,
        )
    },
    |end| kinds::word_for(end, &ENDS),
);

/// AMQP 0-9-1's names and MQTT's client ids.
const SHORT: Kind<String> = Kind::displayed(|text| {
    kinds::expect((text.len() <= 255).then(|| text.into()), "255 bytes at most", text)
});
const TOPIC: Kind<String> = Kind::displayed(|text| {
    let is_usable = rumqttc::valid_filter(text) && text.len() <= 1024 && !text.contains(char::is_control);
    kinds::expect(is_usable.then(|| text.into()), "a topic filter such as hooks/+/alarm or hooks/#", text)
});

pub fn tap(section: &mut Section, rabbit: &rabbit::Settings) -> tap::Settings {
    tap::Settings {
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
    let settings = subscriber::Settings {
        urls: section.all("Url", Kind::<Remote> { secret: true, ..Kind::displayed(subscriber::parse_url) }),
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

pub fn amqp10(section: &mut Section) -> Subscription {
    let settings = amqp10::client::Settings {
        urls: section
            .all("Url", Kind::<Remote> { secret: true, ..Kind::displayed(amqp10::client::parse_url) }),
        trust: trust::both(section),
        address: section.get("Address", kinds::TEXT).unwrap_or_default(),
    };
    require(section, "Url", "amqp://broker:5672, or give Listen instead");
    require(section, "Address", "/queues/hooks");
    Subscription::Amqp10(settings)
}

pub fn amqp091(section: &mut Section, name: &str, rabbit: &rabbit::Settings) -> Subscription {
    let (urls, trust) = (section.all("Url", store::URL), trust::both(section));
    let broker = match section.gave("Url") {
        true => amqp::Settings { urls, trust, ..rabbit.broker.clone() },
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
        Exchange {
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
