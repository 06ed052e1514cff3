//! Outgoing packets, in one form for both versions.

use std::time::Duration;

use bytes::BytesMut;
use rumqttc::mqttbytes::v4;
use rumqttc::v5::mqttbytes::v5;
use tokio::io::{AsyncWriteExt, WriteHalf};

use super::Version;
use crate::core::job::Reason;
use crate::core::text::{Escaped, clip};
use crate::ingress::reading::Refusal;
use crate::net::Stream;

const WRITE_TIME: Duration = Duration::from_secs(30);
const MAX_REASON: usize = 400;

pub enum Reply {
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
    NoSubscriptions {
        id: u16,
        topics: usize,
    },
    Unsubscribed {
        id: u16,
        topics: usize,
    },
    Ping,
    Pong,
    Goodbye,
}

pub struct Writer {
    stream: WriteHalf<Stream>,
    buffer: BytesMut,
    pub version: Version,
    pub gives_reasons: bool,
}

impl Reply {
    pub fn refused(qos: u8, id: u16, refusal: &Refusal) -> Self {
        Self::Refused { qos, id, reason: refusal.letter.reason, cause: refusal.letter.error.clone() }
    }
}

impl Writer {
    pub fn new(stream: WriteHalf<Stream>, version: Version) -> Self {
        Self { stream, buffer: BytesMut::new(), version, gives_reasons: false }
    }

    pub async fn send_v3(&mut self, packet: v4::Packet) -> Result<(), String> {
        packet.write(&mut self.buffer, usize::MAX).map_err(|error| error.to_string())?;
        self.flush().await
    }

    pub async fn send_v5(&mut self, packet: v5::Packet) -> Result<(), String> {
        packet.write(&mut self.buffer, None).map_err(|error| error.to_string())?;
        self.flush().await
    }

    pub async fn send(&mut self, replies: impl IntoIterator<Item = Reply>) -> Result<(), String> {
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
    pub async fn dismiss(&mut self, reason_code: v5::DisconnectReasonCode, cause: &str) {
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
        let _ = tokio::time::timeout(WRITE_TIME, self.stream.shutdown()).await;
    }

    async fn flush(&mut self) -> Result<(), String> {
        let bytes = std::mem::take(&mut self.buffer);
        let write = async {
            self.stream.write_all(&bytes).await?;
            self.stream.flush().await
        };
        let written = tokio::time::timeout(WRITE_TIME, write).await;
        written.map_err(|_| format!("it read nothing for {WRITE_TIME:?}"))?.map_err(|error| error.to_string())
    }

    fn v5(&self, reply: Reply) -> v5::Packet {
        let explain = |cause: &str| self.gives_reasons.then(|| reason_text(cause));
        match reply {
            Reply::Taken { qos: 2, id } => v5::Packet::PubRec(v5::PubRec::new(id, None)),
            Reply::Taken { id, .. } => v5::Packet::PubAck(v5::PubAck::new(id, None)),
            Reply::Refused { qos: 2, id, reason, cause } => v5::Packet::PubRec(v5::PubRec {
                pkid: id,
                reason: match reason {
                    Reason::Unrouted => v5::PubRecReason::TopicNameInvalid,
                    _ => v5::PubRecReason::PayloadFormatInvalid,
                },
                properties: Some(v5::PubRecProperties {
                    reason_string: explain(&cause),
                    user_properties: Vec::new(),
                }),
            }),
            Reply::Refused { id, reason, cause, .. } => v5::Packet::PubAck(v5::PubAck {
                pkid: id,
                reason: match reason {
                    Reason::Unrouted => v5::PubAckReason::TopicNameInvalid,
                    _ => v5::PubAckReason::PayloadFormatInvalid,
                },
                properties: Some(v5::PubAckProperties {
                    reason_string: explain(&cause),
                    user_properties: Vec::new(),
                }),
            }),
            Reply::PubComp(id) => v5::Packet::PubComp(v5::PubComp::new(id, None)),
            Reply::NoSubscriptions { id, topics } => v5::Packet::SubAck(v5::SubAck {
                pkid: id,
                return_codes: vec![v5::SubscribeReasonCode::ImplementationSpecific; topics],
                properties: Some(v5::SubAckProperties {
                    reason_string: explain("Harepost takes publishes only"),
                    user_properties: Vec::new(),
                }),
            }),
            Reply::Unsubscribed { id, topics } => v5::Packet::UnsubAck(v5::UnsubAck {
                pkid: id,
                reasons: vec![v5::UnsubAckReason::NoSubscriptionExisted; topics],
                properties: None,
            }),
            Reply::Ping => v5::Packet::PingReq(v5::PingReq),
            Reply::Pong => v5::Packet::PingResp(v5::PingResp),
            Reply::Goodbye => {
                v5::Packet::Disconnect(v5::Disconnect::new(v5::DisconnectReasonCode::NormalDisconnection))
            }
        }
    }
}

fn v3(reply: Reply) -> v4::Packet {
    match reply {
        Reply::Taken { qos: 2, id } | Reply::Refused { qos: 2, id, .. } => {
            v4::Packet::PubRec(v4::PubRec::new(id))
        }
        Reply::Taken { id, .. } | Reply::Refused { id, .. } => v4::Packet::PubAck(v4::PubAck::new(id)),
        Reply::PubComp(id) => v4::Packet::PubComp(v4::PubComp::new(id)),
        Reply::NoSubscriptions { id, topics } => {
            v4::Packet::SubAck(v4::SubAck::new(id, vec![v4::SubscribeReasonCode::Failure; topics]))
        }
        Reply::Unsubscribed { id, .. } => v4::Packet::UnsubAck(v4::UnsubAck::new(id)),
        Reply::Ping => v4::Packet::PingReq,
        Reply::Pong => v4::Packet::PingResp,
        Reply::Goodbye => v4::Packet::Disconnect,
    }
}

/// Clients drop the connection over a control character in a string.
fn reason_text(cause: &str) -> String {
    clip(&Escaped(cause).to_string(), MAX_REASON).to_owned()
}
