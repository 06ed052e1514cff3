//! AMQP 1.0 on fe2o3-amqp, as a listener and as a receiving link on a broker.

pub mod client;
mod link;
pub mod listener;
pub mod outlet;
mod screen;

/// The largest frame that a peer may send. A larger message comes in several.
const MAX_FRAME: u32 = 64 * 1024;
const SASL_HEADER: &[u8; 8] = b"AMQP\x03\x01\0\0";
