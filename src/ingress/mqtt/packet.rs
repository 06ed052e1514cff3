//! Incoming packets, in one form for both versions.

use std::time::Duration;

use bytes::Bytes;
use rumqttc::mqttbytes::v4;
use rumqttc::v5::mqttbytes::v5;

use super::Version;
use super::frames::{Frame, PUBLISH};
use crate::core::message::{Correlation, Field, Message, ReplyTo, Value};
use crate::core::text::bytes_as_text;
use crate::core::time::Time;
use crate::ingress::reading::Arrival;

const CONNACK: u8 = 2;
const DISCONNECT: u8 = 14;

pub enum Packet {
    Connect(Connect),
    /// The keep-alive that the broker insists on, or why it refused.
    ConnAck(Result<Option<u16>, String>),
    Publish(Box<Publish>),
    PubAck,
    PubRel(u16),
    /// Each with its packet id and the number of topics.
    Subscribe(u16, usize),
    Unsubscribe(u16, usize),
    /// The QoS granted for each topic, if any.
    SubAck(Vec<Option<u8>>),
    PingReq,
    PingResp,
    /// With its reason code.
    Disconnect(u8),
    Unexpected,
}

pub struct Connect {
    pub keep_alive: u16,
    pub has_client_id: bool,
    pub login: Option<(String, String)>,
    /// Whether it may be sent reason strings.
    pub wants_reasons: bool,
    pub asks_for_auth_method: bool,
}

pub struct Publish {
    pub arrival: Arrival,
    pub qos: u8,
    pub id: u16,
    pub retained: bool,
}

/// The version that a CONNECT asks for, if it is one that is spoken here.
pub fn version_of(connect: &Frame) -> Option<Version> {
    match connect.bytes.get(connect.header_size..connect.header_size + 7)? {
        b"\0\x04MQTT\x04" => Some(Version::V3),
        b"\0\x04MQTT\x05" => Some(Version::V5),
        _ => None,
    }
}

pub fn decode(frame: Frame, version: Version, now: Time) -> Result<Packet, String> {
    let content = &frame.bytes[frame.header_size..];
    let decoded = match frame.kind() {
        PUBLISH => return publish(frame, version, now).map(|publish| Packet::Publish(Box::new(publish))),
        // The codec refuses the short forms.
        DISCONNECT => return Ok(Packet::Disconnect(content.first().copied().unwrap_or(0))),
        // A broker that has no version 5 says so in the older form.
        CONNACK if content.len() == 2 => from_v3(frame),
        _ if version == Version::V3 => from_v3(frame),
        _ => from_v5(frame),
    };
    decoded.ok_or_else(|| "a packet is malformed".into())
}

fn from_v3(mut frame: Frame) -> Option<Packet> {
    Some(match v4::Packet::read(&mut frame.bytes, usize::MAX).ok()? {
        v4::Packet::Connect(connect) => Packet::Connect(Connect {
            keep_alive: connect.keep_alive,
            has_client_id: true,
            login: connect.login.map(|login| (login.username, login.password)),
            wants_reasons: false,
            asks_for_auth_method: false,
        }),
        v4::Packet::ConnAck(ack) if ack.code == v4::ConnectReturnCode::Success => Packet::ConnAck(Ok(None)),
        v4::Packet::ConnAck(ack) => Packet::ConnAck(Err(format!("{:?}", ack.code))),
        v4::Packet::PubRel(release) => Packet::PubRel(release.pkid),
        v4::Packet::Subscribe(asked) => Packet::Subscribe(asked.pkid, asked.filters.len()),
        v4::Packet::Unsubscribe(asked) => Packet::Unsubscribe(asked.pkid, asked.topics.len()),
        v4::Packet::SubAck(ack) => {
            let granted =
                |code| if let v4::SubscribeReasonCode::Success(qos) = code { Some(qos as u8) } else { None };
            Packet::SubAck(ack.return_codes.into_iter().map(granted).collect())
        }
        v4::Packet::PingReq => Packet::PingReq,
        v4::Packet::PingResp => Packet::PingResp,
        _ => Packet::Unexpected,
    })
}

fn from_v5(mut frame: Frame) -> Option<Packet> {
    Some(match v5::Packet::read(&mut frame.bytes, None).ok()? {
        v5::Packet::Connect(connect, _, login) => {
            let properties = connect.properties.unwrap_or_default();
            Packet::Connect(Connect {
                keep_alive: connect.keep_alive,
                has_client_id: !connect.client_id.is_empty(),
                login: login.map(|login| (login.username, login.password)),
                wants_reasons: properties.request_problem_info != Some(0)
                    && properties.max_packet_size.is_none_or(|size| size >= 512),
                asks_for_auth_method: properties.authentication_method.is_some(),
            })
        }
        v5::Packet::ConnAck(ack) if ack.code == v5::ConnectReturnCode::Success => {
            Packet::ConnAck(Ok(ack.properties.and_then(|properties| properties.server_keep_alive)))
        }
        v5::Packet::ConnAck(ack) => Packet::ConnAck(Err(format!("{:?}", ack.code))),
        v5::Packet::PubAck(_) => Packet::PubAck,
        v5::Packet::PubRel(release) => Packet::PubRel(release.pkid),
        v5::Packet::Subscribe(asked) => Packet::Subscribe(asked.pkid, asked.filters.len()),
        v5::Packet::Unsubscribe(asked) => Packet::Unsubscribe(asked.pkid, asked.filters.len()),
        v5::Packet::SubAck(ack) => {
            let granted =
                |code| if let v5::SubscribeReasonCode::Success(qos) = code { Some(qos as u8) } else { None };
            Packet::SubAck(ack.return_codes.into_iter().map(granted).collect())
        }
        v5::Packet::PingReq(_) => Packet::PingReq,
        v5::Packet::PingResp(_) => Packet::PingResp,
        _ => Packet::Unexpected,
    })
}

/// The topic and packet id are read apart from the rest, so that a message which is cut short
/// or has bad properties can still be acknowledged. Else it would come again for ever.
fn publish(frame: Frame, version: Version, now: Time) -> Result<Publish, String> {
    let (flags, mut rest) = (frame.bytes[0], frame.bytes.freeze().split_off(frame.header_size));
    let qos = flags >> 1 & 3;
    let mut take = |count: usize| (count <= rest.len()).then(|| rest.split_to(count));
    let number = |bytes: Bytes| u16::from_be_bytes([bytes[0], bytes[1]]);
    let topic = take(2).map(number).and_then(|length| take(length.into()));
    let id = if qos == 0 { Some(0) } else { take(2).map(number).filter(|&id| id != 0) };
    let (Some(topic), Some(id), ..=2) = (topic, id, qos) else { return Err("a PUBLISH is malformed".into()) };

    let mut message = Message { payload: rest.clone(), ..Message::default() };
    let mut flaw = str::from_utf8(&topic).err().map(|_| "The topic is not UTF-8");
    if version == Version::V5 {
        match v5::PublishProperties::read(&mut rest) {
            Ok(properties) => {
                let properties = properties.unwrap_or_default();
                flaw = flaw.or(properties.topic_alias.map(|_| "Topic aliases are not supported"));
                message = with_properties(rest, properties, now);
            }
            Err(_) => flaw = Some("The message's properties are malformed"),
        }
    }
    let arrival = Arrival { message, topic: bytes_as_text(&topic), flaw: flaw.map(str::to_owned) };
    Ok(Publish { arrival, qos, id, retained: flags & 1 == 1 })
}

fn with_properties(payload: Bytes, properties: v5::PublishProperties, now: Time) -> Message {
    let fields = properties.user_properties.into_iter();
    let correlation = properties.correlation_data.map(|bytes| Correlation::Bytes(bytes.into()));
    Message {
        payload,
        fields: fields.filter_map(|(name, text)| Some((Field::named(&name)?, Value::Text(text)))).collect(),
        // A broker rounds what is left down, so zero still has a fraction to go.
        expires: properties
            .message_expiry_interval
            .map(|seconds| now + Duration::from_secs(seconds.max(1).into())),
        content_type: properties.content_type,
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
            match decode(frame, version, Time(0)) {
                Ok(Packet::Publish(publish)) => prop_assert!(content.ends_with(&publish.arrival.message.payload)),
                Ok(_) => prop_assert_ne!(first >> 4, PUBLISH),
                Err(error) => prop_assert!(error.ends_with("is malformed")),
            }
        }
    }
}
