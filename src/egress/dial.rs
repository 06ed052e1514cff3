//! Opens a connection to an origin: directly or through a proxy, with TLS or without.

use std::net::{IpAddr, SocketAddr};
use std::rc::Rc;
use std::sync::Arc;
use std::time::Duration;

use rustls::ClientConfig;
use rustls::client::Resumption;

use super::connection::{Connection, Mode, Peer};
use super::proxy::{Proxies, Proxy, ProxyKind};
use super::recent::Recent;
use super::socket::{CloseMonitor, Socket};
use super::{EgressError, tunnel};
use crate::core::address::AddressGuard;
use crate::core::url::Origin;
use crate::net::{self, Stream};
use crate::tls::{self, Trust};

/// How long a look-up may take if the job can do without it.
const OPTIONAL_LOOKUP_TIMEOUT: Duration = Duration::from_secs(1);
/// How long an address that has failed comes after a name's others.
const FAILURE_MEMORY: Duration = Duration::from_secs(300);
/// rustls counts eight for each host, so its own default of 256 remembers only 32 hosts.
const MAX_SESSIONS: usize = 8 * 1024;

/// Opens connections under one set of certificates and proxy variables.
pub struct Dialer {
    tls: Arc<ClientConfig>,
    http1_tls: Arc<ClientConfig>,
    /// Offers no HTTP/2, and shows no client certificate.
    proxy_tls: Arc<ClientConfig>,
    proxies: Proxies,
    pub failures: Recent<SocketAddr>,
}

/// Marks an address as failed unless it is cleared first, so that a time-out counts too.
struct FailureGuard<'a>(&'a Recent<SocketAddr>, Option<SocketAddr>);

impl Drop for FailureGuard<'_> {
    fn drop(&mut self) {
        self.1.into_iter().for_each(|address| self.0.mark(address));
    }
}

impl Dialer {
    pub fn new(trust: &Trust, proxies: &Proxies) -> Self {
        let mut config = trust.client_config();
        config.resumption = Resumption::in_memory_sessions(MAX_SESSIONS);
        let proxy_tls = match trust.identity {
            Some(_) => Trust { identity: None, ..trust.clone() }.client_config(),
            None => config.clone(),
        };
        let offering = |protocols: &[&[u8]]| {
            let mut config = config.clone();
            config.alpn_protocols = protocols.iter().map(|name| name.to_vec()).collect();
            Arc::new(config)
        };
        Self {
            tls: offering(&[b"h2", b"http/1.1"]),
            http1_tls: offering(&[b"http/1.1"]),
            proxy_tls: Arc::new(proxy_tls),
            proxies: proxies.clone(),
            failures: Recent::new(FAILURE_MEMORY),
        }
    }

    pub(super) async fn dial(
        &self,
        origin: &Arc<Origin>,
        guard: AddressGuard<'_>,
        http2: bool,
    ) -> Result<Connection, EgressError> {
        let Some(proxy) = self.proxies.for_origin(origin) else {
            return self.dial_directly(origin, guard, http2).await;
        };
        let peer = Peer { addresses: vet_for_proxy(origin, guard).await?, has_alternatives: false };
        let (stream, monitor) = self.reach_proxy(proxy).await?;
        if matches!(proxy.kind, ProxyKind::Http { .. }) && !origin.tls {
            return Connection::start(origin, stream, monitor, Mode::Proxied(proxy.basic_auth()), peer).await;
        }
        let stream = tunnel::open(stream, proxy, origin, &peer.addresses).await?;
        self.start(origin, stream, monitor, peer, http2).await
    }

    /// Connects only to addresses that were checked, so a name cannot change in between.
    async fn dial_directly(
        &self,
        origin: &Arc<Origin>,
        guard: AddressGuard<'_>,
        http2: bool,
    ) -> Result<Connection, EgressError> {
        let failed = |source| EgressError::Connect { peer: origin.to_string(), source };
        let mut addresses = net::resolve(&origin.host).await.map_err(failed)?;
        let mut objection = None;
        addresses.retain(|&address| {
            guard.check(origin, Some(address)).map_err(|cause| objection = Some(cause)).is_ok()
        });
        if let (Some(cause), []) = (objection, &addresses[..]) {
            return Err(EgressError::Blocked(cause));
        }
        addresses.sort_by_key(|&address| self.failures.marked_at(&(address, origin.port).into()));
        let (has_alternatives, mut tls_error) = (addresses.len() > 1, None);
        loop {
            let connected = match net::connect_to(addresses.clone(), origin.port).await {
                Ok(connected) => connected,
                // A failed handshake says more than a refusal by the addresses that were left.
                Err(error) => return Err(tls_error.unwrap_or_else(|| failed(error))),
            };
            let address = connected.address;
            let mut failure =
                FailureGuard(&self.failures, has_alternatives.then(|| (address, origin.port).into()));
            let (stream, monitor) = Socket::wrap(connected);
            match self
                .start(
                    origin,
                    stream,
                    monitor,
                    Peer { addresses: Rc::new([address]), has_alternatives },
                    http2,
                )
                .await
            {
                Ok(connection) => {
                    failure.1 = None;
                    return Ok(connection);
                }
                Err(error) => tls_error = tls_error.or(Some(error)),
            }
            let tried = addresses.iter().position(|&other| other == address).unwrap_or(0);
            addresses.remove(tried);
        }
    }

    async fn start(
        &self,
        origin: &Arc<Origin>,
        stream: Stream,
        monitor: Arc<CloseMonitor>,
        peer: Peer,
        http2: bool,
    ) -> Result<Connection, EgressError> {
        if !origin.tls {
            return Connection::start(origin, stream, monitor, Mode::Direct, peer).await;
        }
        let stream =
            tls::handshake(if http2 { &self.tls } else { &self.http1_tls }, &origin.host, stream).await;
        let stream = stream.map_err(|source| EgressError::Tls { peer: origin.to_string(), source })?;
        let mode = if stream.get_ref().1.alpn_protocol() == Some(b"h2") { Mode::Http2 } else { Mode::Direct };
        Connection::start(origin, Box::new(stream), monitor, mode, peer).await
    }

    async fn reach_proxy(&self, proxy: &Proxy) -> Result<(Stream, Arc<CloseMonitor>), EgressError> {
        let connect = async { net::connect_to(net::resolve(&proxy.host).await?, proxy.port).await };
        let (stream, monitor) = Socket::wrap(
            connect.await.map_err(|source| EgressError::Connect { peer: proxy.name(), source })?,
        );
        if proxy.kind != (ProxyKind::Http { tls: true }) {
            return Ok((stream, monitor));
        }
        match tls::handshake(&self.proxy_tls, &proxy.host, stream).await {
            Ok(stream) => Ok((Box::new(stream), monitor)),
            Err(source) => Err(EgressError::Tls { peer: proxy.name(), source }),
        }
    }
}

/// A proxy may choose any of a name's addresses. Behind some proxies no name can be looked up.
async fn vet_for_proxy(origin: &Origin, guard: AddressGuard<'_>) -> Result<Rc<[IpAddr]>, EgressError> {
    let unseen = guard.check(origin, None);
    let limit =
        if unseen.is_ok() && guard.policy.deny.is_empty() { OPTIONAL_LOOKUP_TIMEOUT } else { Duration::MAX };
    let found = match (tokio::time::timeout(limit, net::resolve(&origin.host)).await, unseen) {
        (Ok(Ok(addresses)), _) => addresses,
        // Not final, since the look-up may work next time.
        (Ok(Err(error)), Err(advice)) => return Err(EgressError::Other(format!("{advice} ({error})"))),
        _ => Vec::new(),
    };
    vet(origin, &found, guard).map_err(EgressError::Blocked)?;
    Ok(found.into())
}

pub(super) fn vet(origin: &Origin, addresses: &[IpAddr], guard: AddressGuard<'_>) -> Result<(), String> {
    if addresses.is_empty() {
        return guard.check(origin, None);
    }
    addresses.iter().try_for_each(|&address| guard.check(origin, Some(address)))
}
