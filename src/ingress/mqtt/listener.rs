//! A device's connection. It may only publish.

use std::time::Duration;

use rumqttc::mqttbytes::v4;
use rumqttc::v5::mqttbytes::v5::{self, ConnectReturnCode as Code, DisconnectReasonCode};

use super::presence::{Departure, WatchedDevice};
use super::session::{MqttSession, SessionEnd};
use crate::clock;
use crate::id::new_id;
use crate::ingress::listener::{Accepted, MAX_SENDER_NAME, REVOKED};
use crate::net::Stream;
use crate::protocol::limits::MAX_UNACKED;
use crate::protocol::mqtt::frames::{CONNECT, Frames};
use crate::protocol::mqtt::packet::{self, Connect, Packet};
use crate::protocol::mqtt::writer::PacketWriter;
use crate::protocol::mqtt::{Version, websocket};

/// For a client that asks for no keep-alive, and could else hold its place for ever.
const DEFAULT_KEEP_ALIVE: u16 = 3600;
const CLOSE_TIMEOUT: Duration = Duration::from_secs(1);

pub async fn serve(mut stream: Stream, client: Accepted) -> Result<(), String> {
    // Boxed, like all else that an idle connection has no use for.
    if let Some(origins) = &client.settings.websocket {
        let accept =
            websocket::accept(stream, client.arrival.clone(), origins, client.handle.limits.max_encoded());
        let Some(accepted) = Box::pin(client.in_time(accept)).await?? else { return Ok(()) };
        stream = accepted;
    }
    let (read, write) = tokio::io::split(stream);
    let (mut frames, mut writer) = (Frames::new(read, Duration::MAX), PacketWriter::new(write, Version::V3));
    frames.arrival = Some(client.arrival.clone());
    let Some(device) = Box::pin(client.in_time(greet(&mut frames, &mut writer, &client))).await?? else {
        return Ok(());
    };
    let arrival = match &device {
        Some(device) => Box::pin(async { device.arrive().await.map(Box::new) }).await,
        None => None,
    };
    let sender = client.sender.borrow().clone();
    let end = MqttSession::new(&mut writer, &client.handle, None)
        .of(sender, arrival)
        .run(&mut frames, &client.stop)
        .await;
    Box::pin(part(end, (frames, writer), device, &client)).await
}

/// Tells the client why its connection ends, and the routes that it has.
async fn part(
    end: SessionEnd,
    (frames, mut writer): (Frames, PacketWriter),
    device: Option<Box<WatchedDevice<'_>>>,
    client: &Accepted,
) -> Result<(), String> {
    let (departure, goodbye) = match end {
        SessionEnd::Left(Some(reason)) => (Departure::Left { wants_will: reason != 0 }, None),
        SessionEnd::Left(None) => (Departure::Lost, None),
        SessionEnd::Done if client.is_revoked() => {
            (Departure::Revoked, Some((DisconnectReasonCode::NotAuthorized, REVOKED.into())))
        }
        SessionEnd::Done => (
            Departure::Shutdown,
            Some((DisconnectReasonCode::ServerShuttingDown, "Harepost is stopping".into())),
        ),
        SessionEnd::Failed(cause) => {
            (Departure::Lost, Some((DisconnectReasonCode::UnspecifiedError, cause.to_string())))
        }
    };
    if let Some((code, cause)) = &goodbye {
        writer.disconnect(*code, cause).await;
    }
    if client.settings.websocket.is_some() {
        let _ = tokio::time::timeout(CLOSE_TIMEOUT, writer.close()).await;
    }
    drop((frames, writer));
    if let Some(device) = device {
        device.depart(departure).await;
    }
    goodbye.filter(|_| departure != Departure::Shutdown).map_or(Ok(()), |(_, cause)| Err(cause))
}

/// Answers the CONNECT. Nothing if the client left without sending one.
async fn greet<'a>(
    frames: &mut Frames,
    writer: &mut PacketWriter,
    client: &'a Accepted,
) -> Result<Option<Option<Box<WatchedDevice<'a>>>>, String> {
    let Some(frame) = frames.control().await? else { return Ok(None) };
    let Some(version) = packet::version_of(&frame).filter(|_| frame.kind() == CONNECT) else {
        writer
            .send_v3(v4::Packet::ConnAck(v4::ConnAck::new(
                v4::ConnectReturnCode::RefusedProtocolVersion,
                false,
            )))
            .await?;
        return Err("it speaks neither MQTT 3.1.1 nor 5, nor 3.1".into());
    };
    let Packet::Connect(connect) = packet::decode(frame, version, clock::time(), None)? else {
        return Ok(None);
    };
    (writer.version, writer.gives_reasons) = (version, connect.wants_reasons);
    let keep_alive = if connect.keep_alive == 0 { DEFAULT_KEEP_ALIVE } else { connect.keep_alive };
    frames.read_timeout = Duration::from_millis(1500) * keep_alive.into();

    let login = connect.login.as_ref().map(|(name, password)| (name.as_bytes(), password.as_bytes()));
    let client_id = match connect.client_id.as_str() {
        "" if version == Version::V5 => Some(new_id().into()),
        given => Some(given.into()).filter(|_| !given.is_empty()),
    };
    client.sender.borrow_mut().client_id = client_id;
    let (code, old_code) = match client.log_in(login).await {
        _ if connect.client_id.len() > MAX_SENDER_NAME => {
            (Code::ClientIdentifierNotValid, v4::ConnectReturnCode::BadClientId)
        }
        _ if connect.asks_for_auth_method => {
            (Code::BadAuthenticationMethod, v4::ConnectReturnCode::NotAuthorized)
        }
        true => (Code::Success, v4::ConnectReturnCode::Success),
        false if login.is_some() => (Code::BadUserNamePassword, v4::ConnectReturnCode::BadUserNamePassword),
        false => (Code::NotAuthorized, v4::ConnectReturnCode::NotAuthorized),
    };
    if version == Version::V3 {
        writer.send_v3(v4::Packet::ConnAck(v4::ConnAck::new(old_code, false))).await?;
    } else {
        let properties = (code == Code::Success).then(|| options(&connect, client));
        writer.send_v5(v5::Packet::ConnAck(v5::ConnAck { session_present: false, code, properties })).await?;
    }
    if code == Code::Success {
        Ok(Some(WatchedDevice::new(client, connect.will)))
    } else {
        Err("its login was refused".into())
    }
}

fn options(connect: &Connect, client: &Accepted) -> v5::ConnAckProperties {
    v5::ConnAckProperties {
        session_expiry_interval: Some(0),
        receive_max: Some(MAX_UNACKED),
        max_qos: None,
        // The flag is ignored, but a client that was told so would refuse to publish with it.
        retain_available: None,
        max_packet_size: u32::try_from(client.handle.limits.max_encoded()).ok(),
        assigned_client_identifier: client
            .sender
            .borrow()
            .client_id
            .as_deref()
            .filter(|_| connect.client_id.is_empty())
            .map(str::to_owned),
        topic_alias_max: None,
        reason_string: None,
        user_properties: Vec::new(),
        wildcard_subscription_available: None,
        subscription_identifiers_available: None,
        shared_subscription_available: None,
        server_keep_alive: (connect.keep_alive == 0).then_some(DEFAULT_KEEP_ALIVE),
        response_information: None,
        server_reference: None,
        authentication_method: None,
        authentication_data: None,
    }
}
