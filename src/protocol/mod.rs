//! Wire code: frames, packets, logins and broker connections. It knows no source and no store.

pub mod amqp091;
pub mod amqp10;
pub mod arrival;
pub mod limits;
pub mod mqtt;
pub mod url;
