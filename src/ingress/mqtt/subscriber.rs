//! A persistent session on an MQTT broker.

use std::time::Duration;

use rumqttc::mqttbytes::{self, v4};
use rumqttc::v5::mqttbytes::{QoS, v5};

use super::Version;
use super::frames::Frames;
use super::packet::{self, Packet};
use super::reply::{Reply, Writer};
use super::session::{End, Session, Subscription};
use crate::clock;
use crate::ingress::line::WINDOW;
use crate::ingress::remote::Remote;
use crate::ingress::tap::Tap;
use crate::tls::Trust;

const KEEP_ALIVE: u16 = 20;
const LINGER: Duration = Duration::from_secs(2);
const TAKEN_OVER: u8 = v5::DisconnectReasonCode::SessionTakenOver as u8;

#[derive(Clone, PartialEq)]
pub struct Settings {
    pub urls: Vec<Remote>,
    pub trust: Trust,
    pub version: Version,
    pub client_id: String,
    pub topics: Vec<String>,
}

pub fn parse_url(text: &str) -> Result<Remote, String> {
    Remote::parse(text, "mqtt", [1883, 8883], &[])
}

pub async fn run(settings: &Settings, tap: &Tap) {
    let connect = async |url: &Remote| {
        let (read, write) = tokio::io::split(url.connect(&settings.trust).await?);
        let (mut frames, mut writer) =
            (Frames::new(read, Duration::MAX), Writer::new(write, settings.version));
        let keep_alive =
            Duration::from_secs(settings.log_in(url, true, &mut frames, &mut writer).await?.into());
        frames.patience = keep_alive * 3 / 2;
        let subscription = Subscription { tap, topics: &settings.topics, ping_every: keep_alive / 2 };
        // Every time, since the broker may have lost the session or the topics may be new.
        subscribe(subscription, &mut writer).await?;
        Ok((frames, writer, subscription))
    };
    let serve = async |(mut frames, mut writer, subscription): (Frames, Writer, Subscription)| {
        let advice = format!(
            "another client has ClientId \"{}\": give each copy of Harepost its own",
            settings.client_id
        );
        match Session::new(&mut writer, &tap.gate, Some(subscription)).run(&mut frames, &tap.stop).await {
            End::Done => {
                let _ = tokio::time::timeout(LINGER, leave(&mut frames, &mut writer, tap)).await;
                Ok(())
            }
            End::Left(Some(TAKEN_OVER)) => Err(format!("the session was taken over, since {advice}")),
            End::Left(Some(code)) => {
                Err(format!("the broker ended the session with reason code {code:#04x}"))
            }
            // Version 3.1.1 gives no reason.
            End::Left(None) => Err(format!("the broker closed the connection. If that goes on, {advice}")),
            End::Failed(cause) if cause.contains("reset") => {
                Err(format!("{cause}. If that goes on, {advice}"))
            }
            End::Failed(cause) => Err(cause),
        }
    };
    tap.keep_up(&settings.urls, connect, serve).await;
}

impl Settings {
    /// Gives the keep-alive in seconds.
    pub(super) async fn log_in(
        &self,
        url: &Remote,
        is_persistent: bool,
        frames: &mut Frames,
        writer: &mut Writer,
    ) -> Result<u16, String> {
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
                receive_maximum: Some(WINDOW),
                ..Default::default()
            });
            let connect =
                v5::Connect { keep_alive: KEEP_ALIVE, client_id, clean_start: !is_persistent, properties };
            let login = login.map(|(user, password)| v5::Login::new(user, password));
            writer.send_v5(v5::Packet::Connect(connect, None, login)).await?;
        }
        let frame = frames.control().await?.ok_or("the broker closed the connection without an answer")?;
        match packet::decode(frame, self.version, clock::time())? {
            Packet::ConnAck(Ok(asked)) => Ok(asked.filter(|&seconds| seconds > 0).unwrap_or(KEEP_ALIVE)),
            Packet::ConnAck(Err(code)) => Err(format!("the broker refused the connection: {code}")),
            _ => Err("this is no MQTT broker".into()),
        }
    }
}

async fn subscribe(subscription: Subscription<'_>, writer: &mut Writer) -> Result<(), String> {
    let (topics, is_acked) = (subscription.topics.iter().cloned(), subscription.qos() > 0);
    if writer.version == Version::V3 {
        let qos = if is_acked { mqttbytes::QoS::AtLeastOnce } else { mqttbytes::QoS::AtMostOnce };
        let filters = topics.map(|topic| v4::SubscribeFilter::new(topic, qos)).collect();
        return writer.send_v3(v4::Packet::Subscribe(v4::Subscribe { pkid: 1, filters })).await;
    }
    let qos = if is_acked { QoS::AtLeastOnce } else { QoS::AtMostOnce };
    let filter = |topic| v5::Filter {
        retain_forward_rule: v5::RetainForwardRule::Never,
        ..v5::Filter::new(topic, qos)
    };
    let subscribe = v5::Subscribe { pkid: 1, filters: topics.map(filter).collect(), properties: None };
    writer.send_v5(v5::Packet::Subscribe(subscribe)).await
}

/// Closing a socket with unread data resets it, and the broker could lose the last acknowledgements.
async fn leave(frames: &mut Frames, writer: &mut Writer, tap: &Tap) {
    if writer.send([Reply::Goodbye]).await.is_ok() {
        while let Ok(Some(_)) = frames.next(&tap.gate).await {}
        writer.close().await;
    }
}
