//! Opens a connection to an origin: directly or through a proxy, with TLS or without.

use std::net::IpAddr;
use std::rc::Rc;
use std::sync::Arc;
use std::time::Duration;

use bytes::Bytes;
use http::HeaderValue;
use http::header::{HOST, PROXY_AUTHORIZATION};
use http_body_util::Empty;
use hyper_util::client::proxy::matcher::{Intercept, Matcher};
use hyper_util::rt::TokioIo;
use rustls::ClientConfig;

use super::Failure;
use super::connection::{Connection, Form, http1_builder};
use crate::core::address::Guard;
use crate::core::url::{Host, Origin, Url};
use crate::net::{self, Stream};
use crate::tls::{self, Trust};

/// How long a look-up may take if the job can do without it.
const BRIEF_LOOKUP: Duration = Duration::from_secs(1);

pub struct Dialer {
    tls: Arc<ClientConfig>,
    /// Offers no HTTP/2, since a proxy is spoken to in HTTP/1.1.
    proxy_tls: Arc<ClientConfig>,
    proxies: Matcher,
    proxy_loopback: bool,
}

impl Dialer {
    pub fn new(trust: &Trust, proxy_loopback: bool) -> Self {
        let mut tls = trust.client_config();
        // A destination's client certificate is not for the proxy.
        let proxy_tls = match trust.identity {
            Some(_) => Trust { identity: None, ..trust.clone() }.client_config(),
            None => tls.clone(),
        };
        tls.alpn_protocols = vec![b"h2".to_vec(), b"http/1.1".to_vec()];
        Self {
            tls: Arc::new(tls),
            proxy_tls: Arc::new(proxy_tls),
            proxies: Matcher::from_env(),
            proxy_loopback,
        }
    }

    pub(super) async fn dial(&self, origin: &Rc<Origin>, guard: Guard<'_>) -> Result<Connection, Failure> {
        let (stream, addresses) = match self.proxy_for(origin) {
            None => reach(origin, guard).await?,
            Some(proxy) => {
                let addresses = vet_for_proxy(origin, guard).await?;
                let stream = self.reach_proxy(&proxy).await?;
                if !origin.tls {
                    let form = Form::Proxied(proxy.basic_auth().cloned());
                    return Connection::start(origin, stream, form, addresses).await;
                }
                (tunnel(stream, origin, proxy.basic_auth()).await?, addresses)
            }
        };
        if !origin.tls {
            return Connection::start(origin, stream, Form::Direct, addresses).await;
        }
        let stream = tls::handshake(&self.tls, &origin.host, stream).await;
        let stream = stream.map_err(|source| Failure::Tls { peer: origin.to_string(), source })?;
        let form = if stream.get_ref().1.alpn_protocol() == Some(b"h2") { Form::Http2 } else { Form::Direct };
        Connection::start(origin, Box::new(stream), form, addresses).await
    }

    fn proxy_for(&self, origin: &Origin) -> Option<Intercept> {
        let loopback = match &origin.host {
            Host::Domain(name) => name == "localhost",
            Host::Ipv4(address) => address.is_loopback(),
            Host::Ipv6(address) => address.is_loopback(),
        };
        if loopback && !self.proxy_loopback {
            return None;
        }
        self.proxies.intercept(&origin.to_string().parse().ok()?)
    }

    async fn reach_proxy(&self, proxy: &Intercept) -> Result<Stream, Failure> {
        let url = Url::parse(&proxy.uri().to_string())
            .map_err(|problem| Failure::Proxy(format!("URL {problem}")))?;
        let stream = net::connect(&url.origin.host, url.origin.port).await;
        let stream = stream
            .map_err(|source| Failure::Connect { peer: format!("the proxy {}", url.origin), source })?;
        if !url.origin.tls {
            return Ok(stream);
        }
        match tls::handshake(&self.proxy_tls, &url.origin.host, stream).await {
            Ok(stream) => Ok(Box::new(stream)),
            Err(source) => Err(Failure::Tls { peer: format!("the proxy {}", url.origin), source }),
        }
    }
}

/// Connects only to addresses that were checked, so a name cannot change in between.
async fn reach(origin: &Origin, guard: Guard<'_>) -> Result<(Stream, Rc<[IpAddr]>), Failure> {
    let failed = |source| Failure::Connect { peer: origin.to_string(), source };
    let mut addresses = net::resolve(&origin.host).await.map_err(failed)?;
    let mut objection = None;
    addresses.retain(|&address| {
        guard.check(origin, Some(address)).map_err(|cause| objection = Some(cause)).is_ok()
    });
    if let (Some(cause), []) = (objection, &addresses[..]) {
        return Err(Failure::Blocked(cause));
    }
    let (stream, address) = net::connect_to(addresses, origin.port).await.map_err(failed)?;
    Ok((stream, Rc::new([address])))
}

/// A proxy may choose any of a name's addresses. Behind some proxies no name can be looked up.
async fn vet_for_proxy(origin: &Origin, guard: Guard<'_>) -> Result<Rc<[IpAddr]>, Failure> {
    let unseen = guard.check(origin, None);
    let limit = if unseen.is_ok() && guard.policy.deny.is_empty() { BRIEF_LOOKUP } else { Duration::MAX };
    let found = match (tokio::time::timeout(limit, net::resolve(&origin.host)).await, unseen) {
        (Ok(Ok(addresses)), _) => addresses,
        // Not final, since the look-up may work next time.
        (Ok(Err(error)), Err(advice)) => return Err(Failure::Other(format!("{advice} ({error})"))),
        _ => Vec::new(),
    };
    vet(origin, &found, guard).map_err(Failure::Blocked)?;
    Ok(found.into())
}

pub(super) fn vet(origin: &Origin, addresses: &[IpAddr], guard: Guard<'_>) -> Result<(), String> {
    if addresses.is_empty() {
        return guard.check(origin, None);
    }
    addresses.iter().try_for_each(|&address| guard.check(origin, Some(address)))
}

async fn tunnel(stream: Stream, to: &Origin, credentials: Option<&HeaderValue>) -> Result<Stream, Failure> {
    let failed = |source| Failure::Exchange { peer: "the proxy".into(), source };
    let address = format!("{}:{}", to.host, to.port);
    let mut request = http::Request::connect(&address).header(HOST, &address);
    if let Some(credentials) = credentials {
        request = request.header(PROXY_AUTHORIZATION, credentials);
    }
    let (mut sender, driver) = http1_builder().handshake(TokioIo::new(stream)).await.map_err(failed)?;
    tokio::task::spawn_local(driver.with_upgrades());
    let response = sender.send_request(request.body(Empty::<Bytes>::new())?).await.map_err(failed)?;
    if !response.status().is_success() {
        return Err(Failure::Proxy(format!("answered {} when asked for {address}", response.status())));
    }
    Ok(Box::new(TokioIo::new(hyper::upgrade::on(response).await.map_err(failed)?)))
}
