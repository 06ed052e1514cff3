//! Every protocol that a `[Source]` can speak, and the code that each one brings.
//!
//! This is the only file that lists them. Add a variant to [`Protocol`] or [`Subscription`], and the
//! compiler names each place that needs it: no `match` here has a catch-all arm.

use std::rc::Rc;

use futures_util::FutureExt;
use futures_util::future::LocalBoxFuture;
use tokio::net::TcpListener;

use super::reader::Section;
use super::subscriptions;
use crate::core::named::named;
use crate::ingress::routing::route::Syntax;
use crate::ingress::source::SourceHandle;
use crate::ingress::subscriber::Subscriber;
use crate::ingress::{Stop, amqp10, amqp091, listener, mqtt};
use crate::outcomes::replies;
use crate::protocol;
use crate::store::rabbit;

named! {
    /// A value of the key `Protocol`.
    Protocol {
        Amqp091 = "amqp091",
        Amqp10 = "amqp10",
        Mqtt = "mqtt",
    }
}

/// How a protocol serves the publishers that connect to Harepost.
pub struct Listener {
    /// The scheme of its URL, without TLS.
    pub scheme: &'static str,
    /// Whether it takes `WebSocket` and `Presence`.
    pub is_for_devices: bool,
    /// Serves clients until it is told to stop.
    pub run:
        for<'a> fn(&'a TcpListener, listener::Settings, Rc<SourceHandle>, Stop) -> LocalBoxFuture<'a, ()>,
}

/// A broker that Harepost takes messages from.
#[derive(Clone, PartialEq)]
pub enum Subscription {
    Amqp091(amqp091::Settings),
    Amqp10(protocol::amqp10::client::Settings),
    Mqtt(protocol::mqtt::client::Settings),
}

impl Protocol {
    /// How its topics are divided, for routes.
    pub(super) fn syntax(self) -> Syntax {
        match self {
            Self::Amqp091 | Self::Amqp10 => Syntax::Amqp,
            Self::Mqtt => Syntax::Mqtt,
        }
    }

    /// Its listener, if it has one.
    pub fn listener(self) -> Option<Listener> {
        match self {
            Self::Amqp091 => None,
            Self::Amqp10 => Some(Listener {
                scheme: "amqp",
                is_for_devices: false,
                run: |socket, settings, handle, stop| {
                    listener::run(socket, settings, handle, stop, amqp10::listener::serve).boxed_local()
                },
            }),
            Self::Mqtt => Some(Listener {
                scheme: "mqtt",
                is_for_devices: true,
                run: |socket, settings, handle, stop| {
                    listener::run(socket, settings, handle, stop, mqtt::listener::serve).boxed_local()
                },
            }),
        }
    }

    /// Reads the keys of the source `name`, which connects to a broker.
    pub(super) fn subscription(
        self,
        section: &mut Section,
        name: &str,
        rabbit: &rabbit::Settings,
    ) -> Subscription {
        match self {
            Self::Amqp091 => subscriptions::amqp091(section, name, rabbit),
            Self::Amqp10 => subscriptions::amqp10(section, name, rabbit),
            Self::Mqtt => subscriptions::mqtt(section, name, rabbit),
        }
    }
}

impl Subscription {
    pub(super) fn protocol(&self) -> Protocol {
        match self {
            Self::Amqp091(_) => Protocol::Amqp091,
            Self::Amqp10(_) => Protocol::Amqp10,
            Self::Mqtt(_) => Protocol::Mqtt,
        }
    }

    /// The patterns that all its messages match, if those are known.
    pub(super) fn topics(&self) -> &[String] {
        match self {
            Self::Amqp091(_) | Self::Amqp10(_) => &[],
            Self::Mqtt(settings) => &settings.topics,
        }
    }

    /// Where its replies are published, if the protocol has replies.
    pub(super) fn reply_broker(&self) -> Option<replies::ReplyBroker> {
        match self {
            Self::Amqp091(settings) => Some(replies::ReplyBroker::Amqp091(settings.broker.clone())),
            Self::Amqp10(settings) => Some(replies::ReplyBroker::Amqp10(settings.clone())),
            Self::Mqtt(settings) => Some(replies::ReplyBroker::Mqtt(settings.clone())),
        }
    }

    /// Takes messages until it is told to stop.
    pub async fn run(&self, subscriber: &Subscriber) {
        match self {
            Self::Amqp091(settings) => amqp091::run(settings, subscriber).await,
            Self::Amqp10(settings) => amqp10::subscriber::run(settings, subscriber).await,
            Self::Mqtt(settings) => mqtt::subscriber::run(settings, subscriber).await,
        }
    }
}
