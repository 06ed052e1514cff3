//! AMQP 1.0 on fe2o3-amqp, as a listener and as a receiving link on a broker.

mod link;
pub mod listener;
pub mod subscriber;
