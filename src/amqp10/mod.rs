//! Decoding AMQP 1.0, which also reaches the main queue by way of RabbitMQ's plugin.

pub mod message;
pub mod value;
