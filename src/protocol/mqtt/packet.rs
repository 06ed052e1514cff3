//! Incoming packets, in one form for both versions.

use std::time::Duration;

use bytes::{BufMut, Bytes, BytesMut};
use rumqttc::mqttbytes::v4;
use rumqttc::v5::mqttbytes::v5;

use super::Version;
use super::frames::{CONNECT, Frame, PUBLISH};
use crate::core::field;
use crate::core::message::{Correlation, FieldValue, IncomingMessage, Message, ReplyTo};
use crate::core::text::bytes_as_text;
use crate::core::time::Time;

const CONNACK: u8 = 2;
const DISCONNECT: u8 = 14;
const NAME_31: &[u8] = b"\0\x06MQIsdp\x03";
const NAME_311: &[u8] = b"\0\x04MQTT\x04";

/// A packet from the peer.
pub enum Packet {
    Connect(Box<Connect>),
    /// Or why the broker refused.
    ConnAck(Result<ConnAckProperties, String>),
    Publish(Box<Publish>),
    PubAck,
    PubRel(u16),
    /// Its packet id, and the QoS that it asks for on each topic.
    Subscribe(u16, Vec<u8>),
    /// Its packet id, and the number of topics.
    Unsubscribe(u16, usize),
    /// Its packet id, and the QoS granted for each topic, if any.
    SubAck(u16, Vec<Option<u8>>),
    PingReq,
    PingResp,
    /// With its reason code.
    Disconnect(u8),
    Unexpected,
}

/// What a client's CONNECT asks for.
pub struct Connect {
    pub keep_alive: u16,
    /// It may be empty.
    pub client_id: String,
    pub will: Option<Will>,
    pub login: Option<(String, String)>,
    /// Whether it may be sent reason strings.
    pub wants_reasons: bool,
    pub asks_for_auth_method: bool,
}

/// The message that a client leaves for the case that its connection dies.
pub struct Will {
    topic: String,
    payload: Bytes,
    properties: Option<v5::LastWillProperties>,
}

impl Will {
    pub fn size(&self) -> usize {
        self.payload.len()
    }

    pub fn into_message(self, now: Time, delay_header: Option<&str>) -> IncomingMessage {
        let properties = self.properties.map(|will| v5::PublishProperties {
            message_expiry_interval: will.message_expiry_interval,
            content_type: will.content_type,
            user_properties: will.user_properties,
            ..Default::default()
        });
        let message = with_properties(self.payload, properties.unwrap_or_default(), now, delay_header);
        IncomingMessage { message, topic: self.topic, ..IncomingMessage::default() }
    }
}

/// The terms of a connection that a broker has accepted. Only version 5 states the optional ones.
#[derive(Clone, Copy, Default)]
pub struct ConnAckProperties {
    pub has_session: bool,
    /// In seconds, where the broker insists on its own.
    pub keep_alive: Option<u16>,
    pub session_expiry: Option<u32>,
    pub max_packet_size: Option<u32>,
    pub lacks_shared_subscriptions: bool,
}

/// A PUBLISH, with its message.
pub struct Publish {
    pub incoming: IncomingMessage,
    pub qos: u8,
    pub id: u16,
    pub retained: bool,
}

/// The version that a CONNECT asks for, if it is one that is spoken here.
pub fn version_of(connect: &Frame) -> Option<Version> {
    let content = &connect.bytes[connect.header_size..];
    let names = [(NAME_31, Version::V3), (NAME_311, Version::V3), (b"\0\x04MQTT\x05", Version::V5)];
    names.into_iter().find_map(|(name, version)| content.starts_with(name).then_some(version))
}

/// Version 3.1 differs from 3.1.1 on the wire only in the protocol's name, which the codec does not know.
fn as_311(connect: Frame) -> Frame {
    let Some(rest) = connect.bytes[connect.header_size..].strip_prefix(NAME_31) else { return connect };
    let (mut bytes, mut length) = (BytesMut::from(&connect.bytes[..1]), NAME_311.len() + rest.len());
    while length > 0 {
        bytes.put_u8(length as u8 & 0x7f | if length > 0x7f { 0x80 } else { 0 });
        length >>= 7;
    }
    let header_size = bytes.len();
    bytes.extend([NAME_311, rest].concat());
    Frame { size: bytes.len(), bytes, header_size }
}

pub fn decode(
    frame: Frame,
    version: Version,
    now: Time,
    delay_header: Option<&str>,
) -> Result<Packet, String> {
    let content = &frame.bytes[frame.header_size..];
    let decoded = match frame.kind() {
        PUBLISH => {
            return publish(frame, version, now, delay_header)
                .map(|publish| Packet::Publish(Box::new(publish)));
        }
        // The codec refuses the short forms.
        DISCONNECT => return Ok(Packet::Disconnect(content.first().copied().unwrap_or(0))),
        // A broker that has no version 5 says so in the older form.
        CONNACK if content.len() == 2 => from_v3(frame),
        CONNECT if version == Version::V3 => from_v3(as_311(frame)),
        _ if version == Version::V3 => from_v3(frame),
        _ => from_v5(frame),
    };
    decoded.ok_or_else(|| "a packet is malformed".into())
}

fn from_v3(mut frame: Frame) -> Option<Packet> {
    Some(match v4::Packet::read(&mut frame.bytes, usize::MAX).ok()? {
        v4::Packet::Connect(connect) => Packet::Connect(Box::new(Connect {
            keep_alive: connect.keep_alive,
            client_id: connect.client_id,
            will: connect.last_will.map(|will| Will {
                topic: will.topic,
                payload: will.message,
                properties: None,
            }),
            login: connect.login.map(|login| (login.username, login.password)),
            wants_reasons: false,
            asks_for_auth_method: false,
        })),
        v4::Packet::ConnAck(ack) if ack.code == v4::ConnectReturnCode::Success => {
            Packet::ConnAck(Ok(ConnAckProperties {
                has_session: ack.session_present,
                ..ConnAckProperties::default()
            }))
        }
        v4::Packet::ConnAck(ack) => Packet::ConnAck(Err(format!("{:?}", ack.code))),
        v4::Packet::PubRel(release) => Packet::PubRel(release.pkid),
        v4::Packet::Subscribe(asked) => {
            Packet::Subscribe(asked.pkid, asked.filters.iter().map(|filter| filter.qos as u8).collect())
        }
        v4::Packet::Unsubscribe(asked) => Packet::Unsubscribe(asked.pkid, asked.topics.len()),
        v4::Packet::SubAck(ack) => {
            let granted =
                |code| if let v4::SubscribeReasonCode::Success(qos) = code { Some(qos as u8) } else { None };
            Packet::SubAck(ack.pkid, ack.return_codes.into_iter().map(granted).collect())
        }
        v4::Packet::PingReq => Packet::PingReq,
        v4::Packet::PingResp => Packet::PingResp,
        _ => Packet::Unexpected,
    })
}

fn from_v5(mut frame: Frame) -> Option<Packet> {
    Some(match v5::Packet::read(&mut frame.bytes, None).ok()? {
        v5::Packet::Connect(connect, will, login) => {
            let properties = connect.properties.unwrap_or_default();
            Packet::Connect(Box::new(Connect {
                keep_alive: connect.keep_alive,
                client_id: connect.client_id,
                will: will.map(|will| Will {
                    topic: bytes_as_text(&will.topic),
                    payload: will.message,
                    properties: will.properties,
                }),
                login: login.map(|login| (login.username, login.password)),
                wants_reasons: properties.request_problem_info != Some(0)
                    && properties.max_packet_size.is_none_or(|size| size >= 512),
                asks_for_auth_method: properties.authentication_method.is_some(),
            }))
        }
        v5::Packet::ConnAck(ack) if ack.code == v5::ConnectReturnCode::Success => {
            let plain =
                ConnAckProperties { has_session: ack.session_present, ..ConnAckProperties::default() };
            Packet::ConnAck(Ok(ack.properties.map_or(plain, |properties| ConnAckProperties {
                keep_alive: properties.server_keep_alive.filter(|&seconds| seconds > 0),
                session_expiry: properties.session_expiry_interval,
                max_packet_size: properties.max_packet_size,
                lacks_shared_subscriptions: properties.shared_subscription_available == Some(0),
                ..plain
            })))
        }
        v5::Packet::ConnAck(ack) => Packet::ConnAck(Err(format!("{:?}", ack.code))),
        v5::Packet::PubAck(_) => Packet::PubAck,
        v5::Packet::PubRel(release) => Packet::PubRel(release.pkid),
        v5::Packet::Subscribe(asked) => {
            Packet::Subscribe(asked.pkid, asked.filters.iter().map(|filter| filter.qos as u8).collect())
        }
        v5::Packet::Unsubscribe(asked) => Packet::Unsubscribe(asked.pkid, asked.filters.len()),
        v5::Packet::SubAck(ack) => {
            let granted =
                |code| if let v5::SubscribeReasonCode::Success(qos) = code { Some(qos as u8) } else { None };
            Packet::SubAck(ack.pkid, ack.return_codes.into_iter().map(granted).collect())
        }
        v5::Packet::PingReq(_) => Packet::PingReq,
        v5::Packet::PingResp(_) => Packet::PingResp,
        _ => Packet::Unexpected,
    })
}

/// The topic and packet id are read apart from the rest, so that a message which is cut short
/// or has bad properties can still be acknowledged. Else it would come again for ever.
fn publish(frame: Frame, version: Version, now: Time, delay_header: Option<&str>) -> Result<Publish, String> {
    let (flags, mut rest) = (frame.bytes[0], frame.bytes.freeze().split_off(frame.header_size));
    let qos = flags >> 1 & 3;
    let mut take = |count: usize| (count <= rest.len()).then(|| rest.split_to(count));
    let number = |bytes: Bytes| u16::from_be_bytes([bytes[0], bytes[1]]);
    let topic = take(2).map(number).and_then(|length| take(length.into()));
    let id = if qos == 0 { Some(0) } else { take(2).map(number).filter(|&id| id != 0) };
    let (Some(topic), Some(id), ..=2) = (topic, id, qos) else { return Err("a PUBLISH is malformed".into()) };

    let mut message = Message { payload: rest.clone(), ..Message::default() };
    let mut decode_error = str::from_utf8(&topic).err().map(|_| "The topic is not UTF-8");
    if version == Version::V5 {
        match v5::PublishProperties::read(&mut rest) {
            Ok(properties) => {
                let properties = properties.unwrap_or_default();
                decode_error =
                    decode_error.or(properties.topic_alias.map(|_| "Topic aliases are not supported"));
                message = with_properties(rest, properties, now, delay_header);
            }
            Err(_) => decode_error = Some("The message's properties are malformed"),
        }
    }
    let incoming = IncomingMessage {
        message,
        topic: bytes_as_text(&topic),
        decode_error: decode_error.map(str::to_owned),
        ..IncomingMessage::default()
    };
    Ok(Publish { incoming, qos, id, retained: flags & 1 == 1 })
}

fn with_properties(
    payload: Bytes,
    properties: v5::PublishProperties,
    now: Time,
    delay_header: Option<&str>,
) -> Message {
    let encoding =
        properties.user_properties.iter().find(|(name, _)| name.eq_ignore_ascii_case("content-encoding"));
    let content_encoding = encoding.map(|(_, text)| text.clone());
    let fields = properties.user_properties.iter();
    let correlation = properties.correlation_data.map(|bytes| Correlation::Bytes(bytes.into()));
    Message {
        payload,
        fields: fields
            .filter_map(|(name, text)| {
                field::from_header(name, delay_header, || Some(FieldValue::Text(text.clone())))
            })
            .collect(),
        // A broker rounds what is left down, so zero still has a fraction to go.
        expires: properties
            .message_expiry_interval
            .map(|seconds| now + Duration::from_secs(seconds.max(1).into())),
        content_type: properties.content_type,
        content_encoding,
        properties: properties.user_properties.into_iter().map(|(name, text)| (name, text.into())).collect(),
        reply: properties.response_topic.map(|address| ReplyTo { address, correlation }),
        ..Message::default()
    }
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::*;

    proptest! {
        #![proptest_config(crate::seeded(30_000))]

        #[test]
        fn any_bytes_give_a_packet_or_an_error(
            first: u8,
            content in prop::collection::vec(prop_oneof![0..4u8, 0..43u8, any::<u8>()], 0..24),
            version in prop::sample::select(vec![Version::V3, Version::V5]),
        ) {
            let start: &[u8] = if first >> 4 == 1 { b"\0\x04MQTT\x05" } else { b"" };
            let bytes = [&[first, (start.len() + content.len()) as u8], start, &content].concat();
            let frame = Frame { bytes: bytes[..].into(), header_size: 2, size: bytes.len() };
            match decode(frame, version, Time(0), None) {
                Ok(Packet::Publish(publish)) => prop_assert!(content.ends_with(&publish.incoming.message.payload)),
                Ok(_) => prop_assert_ne!(first >> 4, PUBLISH),
                Err(error) => prop_assert!(error.ends_with("is malformed")),
            }
        }
    }
}
