//! The demo's publishers. Each sends one message, and gives the acknowledgement that it got.

use fe2o3_amqp::{Connection, Sender, Session};
use http::{Method, StatusCode};
use rumqttc::{AsyncClient, Event, MqttOptions, Packet, QoS};

use crate::cli::CliError;
use crate::cli::client::ApiClient;

fn address(url: &str) -> Result<std::net::SocketAddr, CliError> {
    Ok(url.split_once("://").map_or(url, |(_, address)| address).parse()?)
}

pub async fn http(url: &str, envelope: String) -> Result<StatusCode, CliError> {
    let api = ApiClient { address: address(url)?, tls: None, token: None, is_large: false };
    Ok(api.open(Method::POST, "/api/v1/jobs", envelope).await?.0)
}

pub async fn amqp10(url: &str, envelope: String) -> Result<&'static str, CliError> {
    let mut connection = Connection::open("demo", url).await?;
    let mut session = Session::begin(&mut connection).await?;
    let mut sender = Sender::attach(&mut session, "demo", "jobs").await?;
    let outcome = sender.send(envelope).await?;
    sender.close().await?;
    session.end().await?;
    connection.close().await?;
    if outcome.is_accepted() { Ok("accepted") } else { Err(format!("AMQP 1.0 answered {outcome:?}").into()) }
}

pub async fn mqtt(url: &str, topic: &str, payload: &str) -> Result<&'static str, CliError> {
    let address = address(url)?;
    let (client, mut events) =
        AsyncClient::new(MqttOptions::new("demo", address.ip().to_string(), address.port()), 1);
    client.try_publish(topic, QoS::AtLeastOnce, false, payload)?;
    while !matches!(events.poll().await?, Event::Incoming(Packet::PubAck(_))) {}
    Ok("PUBACK")
}
