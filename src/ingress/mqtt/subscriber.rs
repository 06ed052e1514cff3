//! A persistent session on an MQTT broker.

use std::cell::Cell;
use std::time::Duration;

use rumqttc::mqttbytes::{self, v4};
use rumqttc::v5::mqttbytes::{QoS, v5};

use super::session::{MqttSession, MqttSubscription, SessionEnd};
use crate::ingress::source::SourceHandle;
use crate::ingress::subscriber::Subscriber;
use crate::protocol::mqtt::Error;
use crate::protocol::mqtt::Version;
use crate::protocol::mqtt::client::{KEEP_ALIVE, Settings};
use crate::protocol::mqtt::frames::Frames;
use crate::protocol::mqtt::packet::ConnAckProperties;
use crate::protocol::mqtt::writer::{Outgoing, PacketWriter};
use crate::protocol::url::BrokerUrl;
use crate::warnings::{Skip, WarningKind};

const CLOSE_TIMEOUT: Duration = Duration::from_secs(2);
/// AWS IoT closes the connection over more.
pub(super) const TOPICS_PER_SUBSCRIBE: usize = 8;
const TAKEN_OVER: u8 = v5::DisconnectReasonCode::SessionTakenOver as u8;

pub async fn run(settings: &Settings, subscriber: &Subscriber) {
    let has_had_session = Cell::new(false);
    let connect = async |url: &BrokerUrl| {
        let (mut frames, writer, mut granted) = settings.log_in(url, true).await?;
        granted.lacks_shared_subscriptions |= asks_in_vain_to_share(settings, url).await;
        report(settings, granted, has_had_session.replace(true), &subscriber.handle);
        let keep_alive = Duration::from_secs(granted.keep_alive.unwrap_or(KEEP_ALIVE).into());
        frames.read_timeout = keep_alive * 3 / 2;
        let subscription = MqttSubscription {
            subscriber,
            topics: &settings.topics,
            ping_every: keep_alive / 2,
            is_resumed: granted.has_session,
        };
        Ok((frames, writer, subscription))
    };
    let serve = async |(mut frames, mut writer, subscription): (Frames, PacketWriter, MqttSubscription)| {
        let advice = format!(
            "another client has ClientId \"{}\": give each copy of Harepost its own",
            settings.client_id
        );
        match MqttSession::new(&mut writer, &subscriber.handle, Some(subscription))
            .run(&mut frames, &subscriber.stop)
            .await
        {
            SessionEnd::Done => {
                let _ =
                    tokio::time::timeout(CLOSE_TIMEOUT, leave(&mut frames, &mut writer, subscriber)).await;
                Ok(())
            }
            SessionEnd::Left(Some(TAKEN_OVER)) => Err(format!("the session was taken over, since {advice}")),
            SessionEnd::Left(Some(code)) => {
                Err(format!("the broker ended the session with reason code {code:#04x}"))
            }
            // Version 3.1.1 gives no reason.
            SessionEnd::Left(None) => {
                Err(format!("the broker closed the connection. If that goes on, {advice}"))
            }
            SessionEnd::Failed(cause) if cause.is_reset() => {
                Err(format!("{cause}. If that goes on, {advice}"))
            }
            SessionEnd::Failed(cause) => Err(cause.into()),
        }
    };
    subscriber.run_with_reconnect(&settings.urls, connect, serve).await;
}

fn shares(settings: &Settings) -> bool {
    settings.topics.iter().any(|topic| topic.starts_with("$share/"))
}

/// RabbitMQ grants a shared subscription and sends nothing on it. It owns up only in version 5.
async fn asks_in_vain_to_share(settings: &Settings, url: &BrokerUrl) -> bool {
    if settings.version == Version::V5 || !shares(settings) {
        return false;
    }
    let asked = tokio::time::timeout(CLOSE_TIMEOUT, async {
        settings.for_a_second_connection().log_in(url, false).await
    })
    .await;
    let Ok(Ok((_frames, mut writer, granted))) = asked else { return false };
    let _ = writer.send([Outgoing::Disconnect]).await;
    granted.lacks_shared_subscriptions
}

/// Tells the operator where the broker keeps less than was asked of it.
fn report(settings: &Settings, granted: ConnAckProperties, has_had_session: bool, handle: &SourceHandle) {
    let name = &handle.name;
    if !granted.has_session && has_had_session {
        let text = format_args!(
            "Source \"{name}\": the broker has lost the session, and what was published for it meanwhile"
        );
        Skip::MqttSession.record(1, text);
    } else if !granted.has_session {
        tracing::info!("Source \"{name}\" begins a new session, so nothing published before now arrives");
    }
    let shortened = granted.session_expiry.filter(|&seconds| seconds < u32::MAX).map(|seconds| {
            format!(
                "the broker has shortened the session expiry to {seconds} seconds. If Harepost is away for longer, what \
                 is published meanwhile is lost. On RabbitMQ, set mqtt.max_session_expiry_interval_seconds = infinity"
            )
        });
    let unshared = (granted.lacks_shared_subscriptions && shares(settings)).then(|| {
            "the broker has no shared subscriptions, so nothing arrives on $share topics. On RabbitMQ, use an amqp091 source".to_owned()
        });
    match unshared.into_iter().chain(shortened).collect::<Vec<_>>().join(". Also, ") {
        detail if detail.is_empty() => _ = handle.warnings.clear(WarningKind::Subscription, name),
        detail => handle.warnings.raise(
            WarningKind::Subscription,
            name,
            format_args!("Source \"{name}\": {detail}"),
        ),
    }
}

pub(super) async fn subscribe(
    subscription: MqttSubscription<'_>,
    writer: &mut PacketWriter,
) -> Result<(), Error> {
    for (id, topics) in (1..).zip(subscription.topics.chunks(TOPICS_PER_SUBSCRIBE)) {
        send_subscribe(id, topics, subscription.qos() > 0, writer).await?;
    }
    Ok(())
}

async fn send_subscribe(
    pkid: u16,
    topics: &[String],
    is_acked: bool,
    writer: &mut PacketWriter,
) -> Result<(), Error> {
    let topics = topics.iter().cloned();
    if writer.version == Version::V3 {
        let qos = if is_acked { mqttbytes::QoS::AtLeastOnce } else { mqttbytes::QoS::AtMostOnce };
        let filters = topics.map(|topic| v4::SubscribeFilter::new(topic, qos)).collect();
        return writer.send_v3(v4::Packet::Subscribe(v4::Subscribe { pkid, filters })).await;
    }
    let qos = if is_acked { QoS::AtLeastOnce } else { QoS::AtMostOnce };
    let filter = |topic| v5::Filter {
        retain_forward_rule: v5::RetainForwardRule::Never,
        ..v5::Filter::new(topic, qos)
    };
    let subscribe = v5::Subscribe { pkid, filters: topics.map(filter).collect(), properties: None };
    writer.send_v5(v5::Packet::Subscribe(subscribe)).await
}

/// Closing a socket with unread data resets it, and the broker could lose the last acknowledgements.
async fn leave(frames: &mut Frames, writer: &mut PacketWriter, subscriber: &Subscriber) {
    if writer.send([Outgoing::Disconnect]).await.is_ok() {
        while let Ok(Some(_)) = frames.next(&subscriber.handle.limits).await {}
        writer.close().await;
    }
}
