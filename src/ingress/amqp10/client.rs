//! A receiving link on an AMQP 1.0 broker.

use std::time::Duration;

use fe2o3_amqp::connection::ConnectionHandle;
use fe2o3_amqp::frames::sasl::Frame as Sasl;
use fe2o3_amqp::link::receiver::CreditMode;
use fe2o3_amqp::session::SessionHandle;
use fe2o3_amqp::types::definitions::SenderSettleMode;
use fe2o3_amqp::types::sasl::{SaslCode, SaslInit};
use fe2o3_amqp::{Connection, Receiver, Session};
use tokio::io::{AsyncReadExt, AsyncWriteExt, DuplexStream};

use super::link::Link;
use super::screen::Screen;
use super::{MAX_FRAME, SASL_HEADER};
use crate::core::text::describe;
use crate::ingress::reading::mint;
use crate::ingress::remote::Remote;
use crate::ingress::tap::{AckMode, Tap};
use crate::tls::Trust;

const MECHANISMS: [&str; 5] = ["plain", "anon", "anonymous", "external", "none"];
const IDLE_MILLIS: u32 = 30_000;
const PARTING: Duration = Duration::from_secs(2);

#[derive(Clone, PartialEq)]
pub struct Settings {
    pub urls: Vec<Remote>,
    pub trust: Trust,
    pub address: String,
}

struct Attached {
    connection: ConnectionHandle<()>,
    session: SessionHandle<()>,
    receiver: Receiver,
}

pub fn parse_url(text: &str) -> Result<Remote, String> {
    let url = Remote::parse(text, "amqp", [5672, 5671], &["sasl", "hostname", "idle_time_out"])?;
    if url.option("sasl").is_some_and(|name| !MECHANISMS.contains(&name)) {
        return Err("has a sasl option that is not plain, anon, external or none".into());
    }
    if url.option("idle_time_out").is_some_and(|millis| millis.parse::<u32>().is_err()) {
        return Err("has an idle_time_out that is not a number of milliseconds".into());
    }
    Ok(url)
}

pub async fn run(settings: &Settings, tap: &Tap) {
    let connect = async |url: &Remote| {
        let (mut screen, inner) = Screen::start(url.connect(&settings.trust).await?, &[], Some(&tap.gate));
        let attached = tokio::select! {
            attached = attach(inner, url, &settings.address, tap) => attached?,
            fault = screen.fault() => return Err(fault),
        };
        Ok((screen, attached))
    };
    let serve =
        async |(mut screen, Attached { mut connection, mut session, mut receiver }): (Screen, Attached)| {
            tap.announce();
            let (parcels, stop) = (screen.parcels.clone(), tap.stop.child_token());
            let link = Link {
                gate: &tap.gate,
                parcels: &parcels,
                tap: Some(tap),
                address: settings.address.clone(),
            };
            let mut fault = None;
            let watch = async {
                fault = Some(screen.fault().await);
                stop.cancel();
                std::future::pending().await
            };
            let ended = tokio::select! {
                ended = link.run(&mut receiver, &stop) => ended.map_err(|error| describe(&error)),
                never = watch => never,
            };
            let part = async {
                let _ = receiver.close().await;
                let _ = session.end().await;
                connection.close().await
            };
            let _ = tokio::time::timeout(PARTING, part).await;
            fault.map_or(ended, Err)
        };
    tap.keep_up(&settings.urls, connect, serve).await;
}

pub(super) async fn open(mut stream: DuplexStream, url: &Remote) -> Result<ConnectionHandle<()>, String> {
    let host = url.host.to_string();
    let hostname = url.option("hostname").unwrap_or(&host);
    log_in(&mut stream, url, hostname).await?;
    let mut builder = Connection::builder()
        .container_id(format!("harepost-{}", mint()))
        .hostname(hostname)
        .max_frame_size(MAX_FRAME);
    if let millis @ 1.. =
        url.option("idle_time_out").and_then(|millis| millis.parse().ok()).unwrap_or(IDLE_MILLIS)
    {
        builder = builder.idle_time_out(millis);
    }
    builder.open_with_stream(stream).await.map_err(|error| describe(&error))
}

async fn attach(stream: DuplexStream, url: &Remote, address: &str, tap: &Tap) -> Result<Attached, String> {
    let mut connection = open(stream, url).await?;
    let mut session = Session::begin(&mut connection).await.map_err(|error| describe(&error))?;
    let receiver = Receiver::builder()
        .name(format!("harepost-{}", tap.gate.name))
        .source(address)
        .credit_mode(CreditMode::Manual)
        .sender_settle_mode(if tap.ack_mode == AckMode::NoAck {
            SenderSettleMode::Settled
        } else {
            SenderSettleMode::Unsettled
        })
        .verify_incoming_source(false)
        .verify_incoming_target(false)
        .attach(&mut session)
        .await
        .map_err(|error| format!("cannot attach to {address}: {}", describe(&error)))?;
    Ok(Attached { connection, session, receiver })
}

/// fe2o3-amqp would do this itself, but allows EXTERNAL only over a TLS of its own.
async fn log_in(stream: &mut DuplexStream, url: &Remote, hostname: &str) -> Result<(), String> {
    let (user, password) = url.login.clone().unwrap_or_default();
    let (mechanism, response) =
        match url.option("sasl").unwrap_or(if url.login.is_some() { "plain" } else { "anon" }) {
            "none" => return Ok(()),
            "plain" => ("PLAIN", format!("\0{user}\0{password}")),
            "external" => ("EXTERNAL", String::new()),
            _ => ("ANONYMOUS", String::new()),
        };
    let init = SaslInit {
        mechanism: mechanism.into(),
        initial_response: Some(response.into_bytes().into()),
        hostname: Some(hostname.into()),
    };
    let init = serde_amqp::to_vec(&init).map_err(|error| error.to_string())?;
    let mut header = [0; 8];
    if stream.write_all(SASL_HEADER).await.and(stream.read_exact(&mut header).await).is_err()
        || &header != SASL_HEADER
    {
        return Err("it does not offer AMQP 1.0 with SASL".into());
    }
    let Some(Sasl::Mechanisms(offered)) = sasl_frame(stream).await else {
        return Err("it offers no SASL mechanism".into());
    };
    let frame = [&(8 + init.len() as u32).to_be_bytes(), &[2, 1, 0, 0], &init[..]].concat();
    match (stream.write_all(&frame).await, sasl_frame(stream).await) {
        (Ok(()), Some(Sasl::Outcome(outcome))) if outcome.code == SaslCode::Ok => Ok(()),
        _ => {
            let offered: Vec<_> = offered.sasl_server_mechanisms.iter().map(|name| name.as_str()).collect();
            Err(format!("the {mechanism} login was refused; the broker offers {}", offered.join(", ")))
        }
    }
}

/// The screen has checked its size and shape.
async fn sasl_frame(stream: &mut DuplexStream) -> Option<Sasl> {
    let size = stream.read_u32().await.ok().filter(|size| (8..=MAX_FRAME).contains(size))?;
    let mut rest = vec![0; size as usize - 4];
    stream.read_exact(&mut rest).await.ok()?;
    serde_amqp::from_slice(rest.get((usize::from(rest[0]) * 4).checked_sub(4)?..)?).ok()
}
