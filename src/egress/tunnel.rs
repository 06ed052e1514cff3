//! Asks a proxy for a connection to an origin: by HTTP CONNECT, or by SOCKS.

use std::net::IpAddr;

use bytes::Bytes;
use http::header::{HOST, PROXY_AUTHORIZATION};
use http_body_util::Empty;
use hyper_util::rt::TokioIo;
use tokio_socks::TargetAddr;
use tokio_socks::tcp::{Socks4Stream, Socks5Stream};

use super::EgressError;
use super::connection::http1_builder;
use super::proxy::{Proxy, ProxyKind};
use crate::core::url::{Host, Origin};
use crate::net::Stream;

/// `stream` leads to the proxy. `addresses` are those that the origin has here, if any.
pub(super) async fn open(
    stream: Stream,
    proxy: &Proxy,
    to: &Origin,
    addresses: &[IpAddr],
) -> Result<Stream, EgressError> {
    let ProxyKind::Socks { version, resolves_names } = proxy.kind else {
        return connect(stream, proxy, to).await;
    };
    let address = addresses.iter().find(|address| address.is_ipv4()).or(addresses.first());
    let target = match address {
        Some(&address) if !resolves_names || !matches!(to.host, Host::Domain(_)) => {
            TargetAddr::Ip((address, to.port).into())
        }
        _ => TargetAddr::Domain(to.host.to_string().into(), to.port),
    };
    let opened = match (version, &proxy.login) {
        (4, None) => Socks4Stream::connect_with_socket(stream, target).await.map(Socks4Stream::into_inner),
        (4, Some((user, _))) => Socks4Stream::connect_with_userid_and_socket(stream, target, user)
            .await
            .map(Socks4Stream::into_inner),
        (_, None) => Socks5Stream::connect_with_socket(stream, target).await.map(Socks5Stream::into_inner),
        (_, Some((user, password))) => {
            Socks5Stream::connect_with_password_and_socket(stream, target, user, password)
                .await
                .map(Socks5Stream::into_inner)
        }
    };
    opened.map_err(|error| {
        EgressError::Proxy(format!("gave no SOCKS connection to {}:{}: {error}", to.host, to.port))
    })
}

async fn connect(stream: Stream, proxy: &Proxy, to: &Origin) -> Result<Stream, EgressError> {
    let failed = |source| EgressError::Exchange { peer: proxy.name(), source };
    let address = format!("{}:{}", to.host, to.port);
    let mut request = http::Request::connect(&address).header(HOST, &address);
    if let Some(credentials) = proxy.basic_auth() {
        request = request.header(PROXY_AUTHORIZATION, credentials);
    }
    let (mut sender, driver) = http1_builder().handshake(TokioIo::new(stream)).await.map_err(failed)?;
    tokio::task::spawn_local(driver.with_upgrades());
    let response = sender.send_request(request.body(Empty::<Bytes>::new())?).await.map_err(failed)?;
    if !response.status().is_success() {
        return Err(EgressError::Proxy(format!("answered {} when asked for {address}", response.status())));
    }
    Ok(Box::new(TokioIo::new(hyper::upgrade::on(response).await.map_err(failed)?)))
}
