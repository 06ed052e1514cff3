//! MQTT 3.1.1 and 5 on the wire.
//!
//! It runs on rumqttc's packet codecs. Its client is not used: it cannot run over Harepost's
//! own TLS, and it reconnects for ever over a message that is too large.

pub mod client;
pub mod frames;
pub mod packet;
pub mod websocket;
pub mod writer;

/// MQTT 3.1.1 or MQTT 5.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Version {
    V3,
    V5,
}

/// Why an MQTT connection cannot go on.
#[derive(Debug, thiserror::Error)]
pub enum Error {
    #[error(transparent)]
    Io(#[from] std::io::Error),
    /// The peer has broken a rule or a limit.
    #[error("{0}")]
    Peer(String),
}

impl Error {
    /// Whether the peer reset the connection, as a broker may when another client takes the session.
    pub fn is_reset(&self) -> bool {
        matches!(self, Self::Io(error) if error.kind() == std::io::ErrorKind::ConnectionReset)
    }
}

impl From<String> for Error {
    fn from(cause: String) -> Self {
        Self::Peer(cause)
    }
}

impl From<&str> for Error {
    fn from(cause: &str) -> Self {
        Self::Peer(cause.into())
    }
}

/// For the code that all protocols share, which only logs the cause.
impl From<Error> for String {
    fn from(error: Error) -> Self {
        error.to_string()
    }
}
