//! Publishes replies to MQTT 5 response topics.

use std::time::Duration;

use rumqttc::v5::mqttbytes::{QoS, v5};

use super::Version;
use super::frames::Frames;
use super::packet::{self, Packet};
use super::reply::{self, Writer};
use super::subscriber::Settings;
use crate::clock;
use crate::core::message::Correlation;
use crate::ingress::reading::mint;
use crate::ingress::remote::Remote;
use crate::ingress::replier::Reply;

/// Below the receive maximum of any usual broker.
const AT_ONCE: usize = 10;

pub struct Outlet {
    frames: Frames,
    writer: Writer,
}

impl Outlet {
    pub async fn connect(settings: &Settings, url: &Remote) -> Result<Self, String> {
        let (read, write) = tokio::io::split(url.connect(&settings.trust).await?);
        let (mut frames, mut writer) = (Frames::new(read, Duration::MAX), Writer::new(write, Version::V5));
        let settings =
            Settings { client_id: format!("{}-{}", settings.client_id, &mint()[24..]), ..settings.clone() };
        settings.log_in(url, false, &mut frames, &mut writer).await?;
        Ok(Self { frames, writer })
    }

    pub async fn send(&mut self, batch: &[Reply]) -> Result<(), String> {
        // A broker would end the connection over any other.
        let is_topic =
            |topic: &str| !topic.is_empty() && !topic.contains(|c: char| "+#".contains(c) || c.is_control());
        let replies: Vec<_> = batch.iter().filter(|reply| is_topic(&reply.to.address)).collect();
        for some in replies.chunks(AT_ONCE) {
            for (id, Reply { to, outcome, .. }) in (1..).zip(some) {
                let properties = v5::PublishProperties {
                    correlation_data: if let Some(Correlation::Bytes(id)) = &to.correlation {
                        Some(id.clone().into())
                    } else {
                        None
                    },
                    content_type: Some("application/json".into()),
                    ..Default::default()
                };
                let publish =
                    v5::Publish::new(&to.address, QoS::AtLeastOnce, outcome.clone(), Some(properties));
                self.writer.send_v5(v5::Packet::Publish(v5::Publish { pkid: id, ..publish })).await?;
            }
            for _ in some {
                let frame = self.frames.control().await?.ok_or("the broker closed the connection")?;
                if !matches!(packet::decode(frame, Version::V5, clock::time())?, Packet::PubAck) {
                    return Err("the broker ended the connection".into());
                }
            }
        }
        Ok(())
    }

    pub async fn close(mut self) {
        let _ = self.writer.send([reply::Reply::Goodbye]).await;
    }
}
