//! Publishes replies to MQTT 5 response topics.

use rumqttc::v5::mqttbytes::{QoS, v5};

use super::replies::Reply;
use crate::clock;
use crate::core::message::Correlation;
use crate::protocol::mqtt::Version;
use crate::protocol::mqtt::client::Settings;
use crate::protocol::mqtt::frames::Frames;
use crate::protocol::mqtt::packet::{self, Packet};
use crate::protocol::mqtt::writer::{self, PacketWriter};
use crate::protocol::url::BrokerUrl;
use crate::warnings::Skip;

/// Below the receive maximum of any usual broker.
const AT_ONCE: usize = 10;

/// A connection that publishes replies over MQTT 5.
pub struct MqttPublisher {
    frames: Frames,
    writer: PacketWriter,
    /// Of a packet. The broker would end the connection over a larger one.
    max_size: usize,
}

impl MqttPublisher {
    pub async fn connect(settings: &Settings, url: &BrokerUrl) -> Result<Self, String> {
        let (frames, writer, granted) = settings.for_a_second_connection().log_in(url, false).await?;
        Ok(Self {
            frames,
            writer,
            max_size: granted.max_packet_size.map_or(usize::MAX, |size| size as usize),
        })
    }

    pub async fn send(&mut self, batch: &[Reply]) -> Result<(), String> {
        // A broker would end the connection over any other.
        let is_topic =
            |topic: &str| !topic.is_empty() && !topic.contains(|c: char| "+#".contains(c) || c.is_control());
        let packets = batch.iter().filter(|reply| is_topic(&reply.to.address)).map(packet_for);
        let packets: Vec<_> = packets.filter(|publish| publish.size() <= self.max_size).collect();
        let dropped = batch.len() - packets.len();
        Skip::Reply.record(
            dropped,
            "A reply is dropped: its response topic is not valid, or it is too large for the broker",
        );
        for some in packets.chunks(AT_ONCE) {
            for (id, publish) in (1..).zip(some) {
                self.writer.send_v5(v5::Packet::Publish(v5::Publish { pkid: id, ..publish.clone() })).await?;
            }
            for _ in some {
                let frame = self.frames.control().await?.ok_or("the broker closed the connection")?;
                if !matches!(packet::decode(frame, Version::V5, clock::time(), None)?, Packet::PubAck) {
                    return Err("the broker ended the connection".into());
                }
            }
        }
        Ok(())
    }

    pub async fn close(mut self) {
        let _ = self.writer.send([writer::Outgoing::Disconnect]).await;
    }
}

fn packet_for(Reply { to, outcome, .. }: &Reply) -> v5::Publish {
    let correlation_data = match &to.correlation {
        Some(Correlation::Bytes(id)) => Some(id.clone().into()),
        _ => None,
    };
    let properties = v5::PublishProperties {
        correlation_data,
        content_type: Some("application/json".into()),
        ..Default::default()
    };
    v5::Publish {
        pkid: 1,
        ..v5::Publish::new(&to.address, QoS::AtLeastOnce, outcome.clone(), Some(properties))
    }
}
