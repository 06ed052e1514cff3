//! Outgoing packets, in one form for both versions.

use std::time::Duration;

use bytes::BytesMut;
use rumqttc::mqttbytes::v4;
use rumqttc::v5::mqttbytes::v5;
use tokio::io::{AsyncWriteExt, WriteHalf};

use super::Error;
use super::Version;
use crate::core::job::Reason;
use crate::core::text::{Escaped, clip};
use crate::net::Stream;

const WRITE_TIMEOUT: Duration = Duration::from_secs(30);
const MAX_REASON: usize = 400;

/// A packet for the peer.
pub enum Outgoing {
    /// PUBACK or, for QoS 2, PUBREC.
    Taken {
        qos: u8,
        id: u16,
    },
    /// The same with a reason code, which only version 5 has.
    Refused {
        qos: u8,
        id: u16,
        reason: Reason,
        cause: String,
    },
    PubComp(u16),
    /// It grants each topic its QoS, though nothing will be sent on it.
    SubAck {
        id: u16,
        granted: Vec<u8>,
    },
    Unsubscribed {
        id: u16,
        topics: usize,
    },
    Ping,
    Pong,
    Disconnect,
}

/// The writing half of an MQTT connection.
pub struct PacketWriter {
    stream: WriteHalf<Stream>,
    buffer: BytesMut,
    pub version: Version,
    pub gives_reasons: bool,
}

impl PacketWriter {
    pub fn new(stream: WriteHalf<Stream>, version: Version) -> Self {
        Self { stream, buffer: BytesMut::new(), version, gives_reasons: false }
    }

    pub async fn send_v3(&mut self, packet: v4::Packet) -> Result<(), Error> {
        packet.write(&mut self.buffer, usize::MAX).map_err(|error| error.to_string())?;
        self.flush().await
    }

    pub async fn send_v5(&mut self, packet: v5::Packet) -> Result<(), Error> {
        packet.write(&mut self.buffer, None).map_err(|error| error.to_string())?;
        self.flush().await
    }

    pub async fn send(&mut self, replies: impl IntoIterator<Item = Outgoing>) -> Result<(), Error> {
        for reply in replies {
            match self.version {
                Version::V3 => {
                    v3(reply).write(&mut self.buffer, usize::MAX).map_err(|error| error.to_string())?
                }
                Version::V5 => {
                    self.v5(reply).write(&mut self.buffer, None).map_err(|error| error.to_string())?
                }
            };
        }
        self.flush().await
    }

    /// Tells a version 5 client why its connection ends.
    pub async fn disconnect(&mut self, reason_code: v5::DisconnectReasonCode, cause: &str) {
        if self.version == Version::V5 {
            // The codec writes a wrong length if there is a reason code but no property.
            let properties = Some(v5::DisconnectProperties {
                session_expiry_interval: None,
                reason_string: Some(reason_text(cause)),
                user_properties: Vec::new(),
                server_reference: None,
            });
            let _ = self.send_v5(v5::Packet::Disconnect(v5::Disconnect { reason_code, properties })).await;
        }
    }

    pub async fn close(&mut self) {
        let _ = tokio::time::timeout(WRITE_TIMEOUT, self.stream.shutdown()).await;
    }

    async fn flush(&mut self) -> Result<(), Error> {
        let bytes = std::mem::take(&mut self.buffer);
        let write = async {
            self.stream.write_all(&bytes).await?;
            self.stream.flush().await
        };
        let written = tokio::time::timeout(WRITE_TIMEOUT, write).await;
        Ok(written.map_err(|_| format!("it read nothing for {WRITE_TIMEOUT:?}"))??)
    }

    fn v5(&self, reply: Outgoing) -> v5::Packet {
        let explain = |cause: &str| self.gives_reasons.then(|| reason_text(cause));
        match reply {
            Outgoing::Taken { qos: 2, id } => v5::Packet::PubRec(v5::PubRec::new(id, None)),
            Outgoing::Taken { id, .. } => v5::Packet::PubAck(v5::PubAck::new(id, None)),
            Outgoing::Refused { qos: 2, id, reason, cause } => v5::Packet::PubRec(v5::PubRec {
                pkid: id,
                reason: match reason {
                    Reason::Unrouted => v5::PubRecReason::TopicNameInvalid,
                    Reason::Blocked => v5::PubRecReason::NotAuthorized,
                    _ => v5::PubRecReason::PayloadFormatInvalid,
                },
                properties: Some(v5::PubRecProperties {
                    reason_string: explain(&cause),
                    user_properties: Vec::new(),
                }),
            }),
            Outgoing::Refused { id, reason, cause, .. } => v5::Packet::PubAck(v5::PubAck {
                pkid: id,
                reason: match reason {
                    Reason::Unrouted => v5::PubAckReason::TopicNameInvalid,
                    Reason::Blocked => v5::PubAckReason::NotAuthorized,
                    _ => v5::PubAckReason::PayloadFormatInvalid,
                },
                properties: Some(v5::PubAckProperties {
                    reason_string: explain(&cause),
                    user_properties: Vec::new(),
                }),
            }),
            Outgoing::PubComp(id) => v5::Packet::PubComp(v5::PubComp::new(id, None)),
            Outgoing::SubAck { id, granted } => v5::Packet::SubAck(v5::SubAck {
                pkid: id,
                return_codes: granted
                    .into_iter()
                    .filter_map(rumqttc::v5::mqttbytes::qos)
                    .map(v5::SubscribeReasonCode::Success)
                    .collect(),
                properties: Some(v5::SubAckProperties {
                    reason_string: explain("Harepost takes publishes only, and sends nothing"),
                    user_properties: Vec::new(),
                }),
            }),
            Outgoing::Unsubscribed { id, topics } => v5::Packet::UnsubAck(v5::UnsubAck {
                pkid: id,
                reasons: vec![v5::UnsubAckReason::NoSubscriptionExisted; topics],
                properties: None,
            }),
            Outgoing::Ping => v5::Packet::PingReq(v5::PingReq),
            Outgoing::Pong => v5::Packet::PingResp(v5::PingResp),
            Outgoing::Disconnect => {
                v5::Packet::Disconnect(v5::Disconnect::new(v5::DisconnectReasonCode::NormalDisconnection))
            }
        }
    }
}

fn v3(reply: Outgoing) -> v4::Packet {
    match reply {
        Outgoing::Taken { qos: 2, id } | Outgoing::Refused { qos: 2, id, .. } => {
            v4::Packet::PubRec(v4::PubRec::new(id))
        }
        Outgoing::Taken { id, .. } | Outgoing::Refused { id, .. } => v4::Packet::PubAck(v4::PubAck::new(id)),
        Outgoing::PubComp(id) => v4::Packet::PubComp(v4::PubComp::new(id)),
        Outgoing::SubAck { id, granted } => v4::Packet::SubAck(v4::SubAck::new(
            id,
            granted.into_iter().flat_map(rumqttc::qos).map(v4::SubscribeReasonCode::Success).collect(),
        )),
        Outgoing::Unsubscribed { id, .. } => v4::Packet::UnsubAck(v4::UnsubAck::new(id)),
        Outgoing::Ping => v4::Packet::PingReq,
        Outgoing::Pong => v4::Packet::PingResp,
        Outgoing::Disconnect => v4::Packet::Disconnect,
    }
}

/// Clients drop the connection over a control character in a string.
fn reason_text(cause: &str) -> String {
    clip(&Escaped(cause).to_string(), MAX_REASON).to_owned()
}
