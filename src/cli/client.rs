//! Calls an instance's HTTP API, for the commands that need a running one.

use std::net::{Ipv4Addr, Ipv6Addr, SocketAddr};
use std::time::Duration;

use bytes::Bytes;
use http::header::{AUTHORIZATION, HOST};
use http::{Method, StatusCode};
use http_body_util::{BodyExt, Full, Limited};
use hyper::body::Incoming;
use hyper_util::rt::TokioIo;
use serde_json::Value as Json;
use tokio::net::TcpStream;

use super::CliError;
use crate::config::{Config, Transport};
use crate::net::Stream;
use crate::{api, tls};

const RESPONSE_TIMEOUT: Duration = Duration::from_secs(5);
const MAX_RESPONSE: usize = 16 << 20;
/// How many times as long and as large a backup may be.
const LARGE_FACTOR: u32 = 10;

/// A client of a running instance's HTTP API.
pub struct ApiClient {
    pub address: SocketAddr,
    pub tls: Option<tls::ServerTls>,
    pub token: Option<String>,
    pub is_large: bool,
}

impl ApiClient {
    pub fn of(config: &Config) -> Result<Self, &'static str> {
        let api = config
            .sources
            .iter()
            .find_map(|source| if let Transport::Api(api) = &source.transport { Some(api) } else { None });
        let api::Settings { listener, tokens, .. } = api.ok_or("The config has no [Api] to ask.")?;
        let mut address = listener.address;
        if address.ip().is_unspecified() {
            address.set_ip(if address.is_ipv4() {
                Ipv4Addr::LOCALHOST.into()
            } else {
                Ipv6Addr::LOCALHOST.into()
            });
        }
        Ok(Self { address, tls: listener.tls.clone(), token: tokens.first().cloned(), is_large: false })
    }

    pub fn for_large_calls(self) -> Self {
        Self { is_large: true, ..self }
    }

    fn factor(&self) -> u32 {
        if self.is_large { LARGE_FACTOR } else { 1 }
    }

    /// The body of a success, still to be read.
    pub async fn open(
        &self,
        method: Method,
        path: &str,
        body: String,
    ) -> Result<(StatusCode, Incoming), CliError> {
        // A probe has no secret, and must pass between a certificate's renewal and the reload.
        let is_probe = !path.starts_with("/api");
        let call = async {
            let mut stream: Stream = Box::new(TcpStream::connect(self.address).await?);
            if let Some(server) = &self.tls {
                stream = Box::new(server.connect_to_own(stream, !is_probe).await?);
            }
            let (mut sender, connection) =
                hyper::client::conn::http1::handshake(TokioIo::new(stream)).await?;
            tokio::task::spawn_local(connection);
            let request =
                http::Request::builder().method(method).uri(path).header(HOST, self.address.to_string());
            let request = self
                .token
                .iter()
                .filter(|_| !is_probe)
                .fold(request, |request, token| request.header(AUTHORIZATION, format!("Bearer {token}")));
            Ok::<_, CliError>(
                sender.send_request(request.body(Full::new(Bytes::from(body)))?).await?.into_parts(),
            )
        };
        let answer = tokio::time::timeout(
            if is_probe { RESPONSE_TIMEOUT } else { 3 * self.factor() * RESPONSE_TIMEOUT },
            call,
        )
        .await
        .unwrap_or_else(|_| Err("no answer".into()));
        let (head, body) =
            answer.map_err(|error| format!("Cannot reach Harepost on {}: {error}", self.address))?;
        if head.status.is_success() {
            return Ok((head.status, body));
        }
        let problem: Json =
            serde_json::from_slice(&self.read(body).await.unwrap_or_default()).unwrap_or_default();
        Err(format!("Harepost answered {}: {}", head.status, problem["detail"].as_str().unwrap_or_default())
            .into())
    }

    pub async fn call(&self, method: Method, path: &str, body: String) -> Result<Json, CliError> {
        Ok(serde_json::from_slice(&self.call_for_bytes(method, path, body).await?)?)
    }

    pub async fn call_for_bytes(&self, method: Method, path: &str, body: String) -> Result<Bytes, CliError> {
        self.read(self.open(method, path, body).await?.1).await
    }

    async fn read(&self, body: Incoming) -> Result<Bytes, CliError> {
        let body = Limited::new(body, MAX_RESPONSE * self.factor() as usize).collect();
        let body = tokio::time::timeout(RESPONSE_TIMEOUT * self.factor(), body).await?;
        Ok(body.map_err(|error| error.to_string())?.to_bytes())
    }
}
