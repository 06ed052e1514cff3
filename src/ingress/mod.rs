//! Turning what publishers send into jobs: one adapter for each protocol, and what they share.

use std::rc::Rc;

use tokio::net::TcpListener;
use tokio_util::sync::CancellationToken;

pub mod amqp091;
pub mod amqp10;
pub mod budget;
pub mod envelope;
pub mod gate;
pub mod herald;
pub mod hub;
mod line;
pub mod listener;
pub mod mqtt;
pub mod reading;
pub mod remote;
pub mod replier;
pub mod route;
pub mod tap;

use gate::Gate;

/// Tells an adapter to take no more, finish what it has taken, and return.
pub type Stop = CancellationToken;

/// A protocol that publishers connect to Harepost with.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Listener {
    Amqp10,
    Mqtt,
}

/// A broker that Harepost takes messages from.
#[derive(Clone, PartialEq)]
pub enum Subscription {
    Amqp091(amqp091::Settings),
    Amqp10(amqp10::client::Settings),
    Mqtt(mqtt::subscriber::Settings),
}

impl Listener {
    pub async fn run(self, socket: &TcpListener, settings: listener::Settings, gate: Rc<Gate>, stop: Stop) {
        match self {
            Self::Amqp10 => listener::run(socket, settings, gate, stop, amqp10::listener::serve).await,
            Self::Mqtt => listener::run(socket, settings, gate, stop, mqtt::listener::serve).await,
        }
    }

    pub fn scheme(self) -> &'static str {
        if self == Self::Mqtt { "mqtt" } else { "amqp" }
    }
}

impl Subscription {
    pub fn broker(&self) -> replier::Broker {
        match self {
            Self::Amqp091(settings) => replier::Broker::Amqp091(settings.broker.clone()),
            Self::Amqp10(settings) => replier::Broker::Amqp10(settings.clone()),
            Self::Mqtt(settings) => replier::Broker::Mqtt(settings.clone()),
        }
    }

    pub async fn run(&self, settings: tap::Settings, gate: Rc<Gate>, stop: Stop) {
        let tap = tap::Tap::new(settings, gate, stop);
        match self {
            Self::Amqp091(settings) => amqp091::run(settings, &tap).await,
            Self::Amqp10(settings) => amqp10::client::run(settings, &tap).await,
            Self::Mqtt(settings) => mqtt::subscriber::run(settings, &tap).await,
        }
    }
}
