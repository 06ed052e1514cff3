//! A device's connection. It may only publish.

use std::time::Duration;

use rumqttc::mqttbytes::v4;
use rumqttc::v5::mqttbytes::v5::{self, ConnectReturnCode as Code, DisconnectReasonCode};

use super::Version;
use super::frames::{CONNECT, Frames};
use super::packet::{self, Connect, Packet};
use super::reply::Writer;
use super::session::{End, Session};
use crate::clock;
use crate::ingress::line::WINDOW;
use crate::ingress::listener::Visit;
use crate::ingress::reading::mint;
use crate::net::Stream;

/// For a client that asks for no keep-alive, and could else hold its place for ever.
const DEFAULT_KEEP_ALIVE: u16 = 3600;

pub async fn serve(stream: Stream, visit: Visit) -> Result<(), String> {
    let (read, write) = tokio::io::split(stream);
    let (mut frames, mut writer) = (Frames::new(read, Duration::MAX), Writer::new(write, Version::V3));
    // Boxed, like all else that an idle connection has no use for.
    if !Box::pin(visit.in_time(greet(&mut frames, &mut writer, &visit))).await?? {
        return Ok(());
    }
    let (code, cause, ended) = match Session::new(&mut writer, &visit.gate, None)
        .run(&mut frames, &visit.stop)
        .await
    {
        End::Left(_) => return Ok(()),
        End::Done => (DisconnectReasonCode::ServerShuttingDown, "Harepost is stopping".to_owned(), Ok(())),
        End::Failed(cause) => (DisconnectReasonCode::UnspecifiedError, cause.clone(), Err(cause)),
    };
    Box::pin(writer.dismiss(code, &cause)).await;
    ended
}

/// False if the client left without a word.
async fn greet(frames: &mut Frames, writer: &mut Writer, visit: &Visit) -> Result<bool, String> {
    let Some(frame) = frames.control().await? else { return Ok(false) };
    let Some(version) = packet::version_of(&frame).filter(|_| frame.kind() == CONNECT) else {
        writer
            .send_v3(v4::Packet::ConnAck(v4::ConnAck::new(
                v4::ConnectReturnCode::RefusedProtocolVersion,
                false,
            )))
            .await?;
        return Err("it speaks neither MQTT 3.1.1 nor 5".into());
    };
    let Packet::Connect(connect) = packet::decode(frame, version, clock::time())? else { return Ok(false) };
    (writer.version, writer.gives_reasons) = (version, connect.wants_reasons);
    let keep_alive = if connect.keep_alive == 0 { DEFAULT_KEEP_ALIVE } else { connect.keep_alive };
    frames.patience = Duration::from_millis(1500) * keep_alive.into();

    let login = connect.login.as_ref().map(|(name, password)| (name.as_bytes(), password.as_bytes()));
    let (code, old_code) = match visit.settings.admits(login) {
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
        let properties = (code == Code::Success).then(|| terms(&connect, visit));
        writer.send_v5(v5::Packet::ConnAck(v5::ConnAck { session_present: false, code, properties })).await?;
    }
    if code == Code::Success { Ok(true) } else { Err("its login was refused".into()) }
}

fn terms(connect: &Connect, visit: &Visit) -> v5::ConnAckProperties {
    v5::ConnAckProperties {
        session_expiry_interval: Some(0),
        receive_max: Some(WINDOW),
        max_qos: None,
        // The flag is ignored, but a client that was told so would refuse to publish with it.
        retain_available: None,
        max_packet_size: u32::try_from(visit.gate.max_encoded()).ok(),
        assigned_client_identifier: (!connect.has_client_id).then(mint),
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
