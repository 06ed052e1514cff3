//! MQTT 3.1.1 and 5, as a subscriber and as a publish-only listener.

pub mod listener;
mod presence;
mod session;
pub mod subscriber;

pub use presence::Devices;
