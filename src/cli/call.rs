//! Calls an instance's HTTP API, for the commands that need a running one.

use std::net::{Ipv4Addr, Ipv6Addr, SocketAddr};
use std::time::Duration;

use bytes::Bytes;
use http::header::HOST;
use http::{Method, StatusCode};
use http_body_util::{BodyExt, Full, Limited};
use hyper_util::rt::TokioIo;
use tokio::net::TcpStream;

use super::Failure;
use crate::config::{Config, Transport};
use crate::net::Stream;
use crate::tls;

const PATIENCE: Duration = Duration::from_secs(5);
const MAX_ANSWER: usize = 16 << 20;

pub struct Api {
    pub address: SocketAddr,
    pub tls: Option<tls::Server>,
}

impl Api {
    pub fn of(config: &Config) -> Result<Self, &'static str> {
        let api = config.sources.iter().find(|source| matches!(source.transport, Transport::Api(_)));
        let listener =
            api.and_then(|api| api.transport.listener()).ok_or("The config has no [Api] to ask.")?;
        let mut address = listener.address;
        if address.ip().is_unspecified() {
            address.set_ip(if address.is_ipv4() {
                Ipv4Addr::LOCALHOST.into()
            } else {
                Ipv6Addr::LOCALHOST.into()
            });
        }
        Ok(Self { address, tls: listener.tls.clone() })
    }

    pub async fn call(
        &self,
        method: Method,
        path: &str,
        body: String,
    ) -> Result<(StatusCode, Bytes), Failure> {
        let call = async {
            let mut stream: Stream = Box::new(TcpStream::connect(self.address).await?);
            if let Some(server) = &self.tls {
                stream = Box::new(server.visit(stream).await?);
            }
            let (mut sender, connection) =
                hyper::client::conn::http1::handshake(TokioIo::new(stream)).await?;
            tokio::task::spawn_local(connection);
            let request =
                http::Request::builder().method(method).uri(path).header(HOST, self.address.to_string());
            let (head, body) =
                sender.send_request(request.body(Full::new(Bytes::from(body)))?).await?.into_parts();
            let body = Limited::new(body, MAX_ANSWER).collect().await.map_err(|error| error.to_string())?;
            Ok::<_, Failure>((head.status, body.to_bytes()))
        };
        let answer = tokio::time::timeout(PATIENCE, call).await.unwrap_or_else(|_| Err("no answer".into()));
        answer.map_err(|error| format!("Cannot reach Harepost on {}: {error}", self.address).into())
    }
}
