//! Connecting and logging in to an AMQP 1.0 broker.

use fe2o3_amqp::Connection;
use fe2o3_amqp::connection::ConnectionHandle;
use fe2o3_amqp::frames::sasl::Frame as Sasl;
use fe2o3_amqp::types::sasl::{SaslCode, SaslInit};
use tokio::io::{AsyncReadExt, AsyncWriteExt, DuplexStream};

use super::{BROKER_FRAME, SASL_HEADER, sasl};
use crate::core::text::describe;
use crate::id::new_id;
use crate::protocol::url::BrokerUrl;
use crate::tls::Trust;

const MECHANISMS: [&str; 5] = ["plain", "anon", "anonymous", "external", "none"];
const IDLE_MILLIS: u32 = 30_000;

/// The keys of an AMQP 1.0 source that connects to a broker.
#[derive(Clone, PartialEq)]
pub struct Settings {
    pub urls: Vec<BrokerUrl>,
    pub trust: Trust,
    pub address: String,
    pub subscription: Option<DurableSubscription>,
}

/// The two names by which a broker knows a durable subscription.
#[derive(Clone, PartialEq)]
pub struct DurableSubscription {
    pub container_id: String,
    pub name: String,
}

pub fn parse_url(text: &str) -> Result<BrokerUrl, String> {
    let url = BrokerUrl::parse(text, "amqp", [5672, 5671], &["sasl", "hostname", "idle_time_out"])?;
    if url.option("sasl").is_some_and(|name| !MECHANISMS.contains(&name)) {
        return Err("has a sasl option that is not plain, anon, external or none".into());
    }
    if url.option("idle_time_out").is_some_and(|millis| millis.parse::<u32>().is_err()) {
        return Err("has an idle_time_out that is not a number of milliseconds".into());
    }
    Ok(url)
}

/// With no `container_id` it makes one up.
pub async fn open(
    mut stream: DuplexStream,
    url: &BrokerUrl,
    container_id: Option<&str>,
) -> Result<ConnectionHandle<()>, String> {
    let host = url.host.to_string();
    let hostname = url.option("hostname").unwrap_or(&host);
    log_in(&mut stream, url, hostname).await?;
    let mut builder = Connection::builder()
        .container_id(container_id.map_or_else(|| format!("harepost-{}", new_id()), str::to_owned))
        .hostname(hostname)
        .max_frame_size(BROKER_FRAME);
    if let millis @ 1.. =
        url.option("idle_time_out").and_then(|millis| millis.parse().ok()).unwrap_or(IDLE_MILLIS)
    {
        builder = builder.idle_time_out(millis);
    }
    builder.open_with_stream(stream).await.map_err(|error| describe(&error))
}

async fn log_in(stream: &mut DuplexStream, url: &BrokerUrl, hostname: &str) -> Result<(), String> {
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
    let mut header = [0; 8];
    if stream.write_all(SASL_HEADER).await.and(stream.read_exact(&mut header).await).is_err()
        || &header != SASL_HEADER
    {
        return Err("it does not offer AMQP 1.0 with SASL".into());
    }
    let Some(Sasl::Mechanisms(offered)) = sasl::read(stream).await else {
        return Err("it offers no SASL mechanism".into());
    };
    match (sasl::write(stream, &init).await, sasl::read(stream).await) {
        (Some(()), Some(Sasl::Outcome(outcome))) if outcome.code == SaslCode::Ok => Ok(()),
        _ => {
            let offered: Vec<_> = offered.sasl_server_mechanisms.iter().map(|name| name.as_str()).collect();
            Err(format!("the {mechanism} login was refused; the broker offers {}", offered.join(", ")))
        }
    }
}
