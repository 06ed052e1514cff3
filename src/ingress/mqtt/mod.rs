//! MQTT 3.1.1 and 5, as a subscriber and as a publish-only listener.
//!
//! Both run on rumqttc's packet codecs. Its client is not used: it cannot run over Harepost's
//! own TLS, and it reconnects for ever over a message that is too large.

mod frames;
pub mod listener;
pub mod outlet;
mod packet;
mod reply;
mod session;
pub mod subscriber;

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Version {
    V3,
    V5,
}
