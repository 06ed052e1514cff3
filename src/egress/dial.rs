//! Opens a connection to an origin: directly or through a proxy, with TLS or without.

use std::rc::Rc;
use std::sync::Arc;

use bytes::Bytes;
use http::HeaderValue;
use http::header::{HOST, PROXY_AUTHORIZATION};
use http_body_util::Empty;
use hyper_util::client::proxy::matcher::{Intercept, Matcher};
use hyper_util::rt::TokioIo;
use rustls::ClientConfig;

use super::connection::{Connection, Form, http1_builder};
use super::{Failure, Settings};
use crate::core::url::{Host, Origin, Url};
use crate::net::{self, Stream};
use crate::tls;

pub struct Dialer {
    tls: Arc<ClientConfig>,
    /// Offers no HTTP/2, since a proxy is spoken to in HTTP/1.1.
    proxy_tls: Arc<ClientConfig>,
    proxies: Matcher,
    proxy_loopback: bool,
}

impl Dialer {
    pub fn new(settings: &Settings) -> Self {
        let proxy_tls = settings.trust.client_config();
        let mut tls = proxy_tls.clone();
        tls.alpn_protocols = vec![b"h2".to_vec(), b"http/1.1".to_vec()];
        Self {
            tls: Arc::new(tls),
            proxy_tls: Arc::new(proxy_tls),
            proxies: Matcher::from_env(),
            proxy_loopback: settings.proxy_loopback,
        }
    }

    pub(super) async fn dial(&self, origin: &Rc<Origin>) -> Result<Connection, Failure> {
        let stream = match self.proxy_for(origin) {
            None => reach(origin, "").await?,
            Some(proxy) => {
                let stream = self.reach_proxy(&proxy).await?;
                if !origin.tls {
                    return Connection::start(origin, stream, Form::Proxied(proxy.basic_auth().cloned()))
                        .await;
                }
                tunnel(stream, origin, proxy.basic_auth()).await?
            }
        };
        if !origin.tls {
            return Connection::start(origin, stream, Form::Direct).await;
        }
        let stream = tls::handshake(&self.tls, &origin.host, stream).await;
        let stream = stream.map_err(|source| Failure::Tls { peer: origin.to_string(), source })?;
        let form = if stream.get_ref().1.alpn_protocol() == Some(b"h2") { Form::Http2 } else { Form::Direct };
        Connection::start(origin, Box::new(stream), form).await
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
        let stream = reach(&url.origin, "the proxy ").await?;
        if !url.origin.tls {
            return Ok(stream);
        }
        match tls::handshake(&self.proxy_tls, &url.origin.host, stream).await {
            Ok(stream) => Ok(Box::new(stream)),
            Err(source) => Err(Failure::Tls { peer: format!("the proxy {}", url.origin), source }),
        }
    }
}

async fn reach(origin: &Origin, role: &str) -> Result<Stream, Failure> {
    let stream = net::connect(&origin.host, origin.port).await;
    stream.map_err(|source| Failure::Connect { peer: format!("{role}{origin}"), source })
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
