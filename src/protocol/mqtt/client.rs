//! Connecting and logging in to an MQTT broker.

use std::time::Duration;

use rumqttc::mqttbytes::v4;
use rumqttc::v5::mqttbytes::v5;

use super::Version;
use super::frames::Frames;
use super::packet::{self, ConnAckProperties, Packet};
use super::writer::PacketWriter;
use crate::clock;
use crate::id::new_id;
use crate::protocol::limits::MAX_UNACKED;
use crate::protocol::url::BrokerUrl;
use crate::tls::Trust;

pub const KEEP_ALIVE: u16 = 20;

/// The keys of an MQTT source that connects to a broker.
#[derive(Clone, PartialEq)]
pub struct Settings {
    pub urls: Vec<BrokerUrl>,
    pub trust: Trust,
    pub version: Version,
    pub client_id: String,
    pub topics: Vec<String>,
}

pub fn parse_url(text: &str) -> Result<BrokerUrl, String> {
    BrokerUrl::parse(text, "mqtt", [1883, 8883], &[])
}

impl Settings {
    /// The settings for a second connection. It has another client id, so that it does not evict the
    /// subscriber.
    pub fn for_a_second_connection(&self) -> Self {
        Self {
            client_id: format!("{}-{}", self.client_id, &new_id()[24..]),
            version: Version::V5,
            ..self.clone()
        }
    }

    pub async fn log_in(
        &self,
        url: &BrokerUrl,
        is_persistent: bool,
    ) -> Result<(Frames, PacketWriter, ConnAckProperties), String> {
        let (read, write) = tokio::io::split(url.connect(&self.trust).await?);
        let (mut frames, mut writer) =
            (Frames::new(read, Duration::MAX), PacketWriter::new(write, self.version));
        let (client_id, login) = (self.client_id.clone(), url.login.clone());
        if self.version == Version::V3 {
            let login = login.map(|(user, password)| v4::Login::new(user, password));
            let connect = v4::Connect {
                keep_alive: KEEP_ALIVE,
                clean_session: !is_persistent,
                login,
                ..v4::Connect::new(client_id)
            };
            writer.send_v3(v4::Packet::Connect(connect)).await?;
        } else {
            // No maximum packet size: a broker would drop a larger message in silence.
            let properties = Some(v5::ConnectProperties {
                session_expiry_interval: is_persistent.then_some(u32::MAX),
                receive_maximum: Some(MAX_UNACKED),
                ..Default::default()
            });
            let connect =
                v5::Connect { keep_alive: KEEP_ALIVE, client_id, clean_start: !is_persistent, properties };
            let login = login.map(|(user, password)| v5::Login::new(user, password));
            writer.send_v5(v5::Packet::Connect(connect, None, login)).await?;
        }
        let frame = frames.control().await?.ok_or("the broker closed the connection without an answer")?;
        match packet::decode(frame, self.version, clock::time(), None)? {
            Packet::ConnAck(Ok(granted)) => Ok((frames, writer, granted)),
            Packet::ConnAck(Err(code)) => Err(format!("the broker refused the connection: {code}")),
            _ => Err("this is no MQTT broker".into()),
        }
    }
}
