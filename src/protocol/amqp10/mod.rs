//! AMQP 1.0 on the wire. Its messages also reach the main queue by way of RabbitMQ's plugin.

pub mod address;
pub mod client;
pub mod coordinator;
pub mod guard;
pub mod message;
pub mod sasl;
pub mod value;

/// The largest frame that a peer may send. A larger message comes in several.
pub const MAX_FRAME: u32 = 64 * 1024;
/// A broker may have so many frames of this size on their way, which is what a link that has no room must hold.
pub const BROKER_WINDOW: u32 = 512;
const BROKER_FRAME: u32 = 16 * 1024;
pub const SASL_HEADER: &[u8; 8] = b"AMQP\x03\x01\0\0";
