//! Starts and stops the sources. A reload disturbs only those whose connection settings changed.

use std::collections::HashMap;
use std::io;
use std::net::SocketAddr;
use std::rc::Rc;
use std::time::Duration;

use futures_util::FutureExt;
use tokio::net::TcpListener;
use tokio::task::JoinSet;

use crate::api::{self, Console, SourceView};
use crate::config::{Source, Transport};
use crate::core::message::API_SOURCE;
use crate::ingress::gate::{Gate, Shared};
use crate::ingress::{Stop, listener};

/// How long a source that is stopping gets to have its last messages stored.
const GRACE: Duration = Duration::from_secs(5);

#[derive(Debug, thiserror::Error)]
#[error("Cannot listen on {address}: {source}. {advice}")]
pub struct BindError {
    address: SocketAddr,
    source: io::Error,
    advice: String,
}

/// Each listener's socket, by its source's name.
pub type Sockets = HashMap<String, Rc<TcpListener>>;

pub struct Sources {
    console: Rc<Console>,
    shared: Shared,
    running: HashMap<String, Running>,
    pub tasks: JoinSet<()>,
}

struct Running {
    transport: Transport,
    socket: Option<Rc<TcpListener>>,
    gate: Rc<Gate>,
    stop: Stop,
    stopped: Stop,
}

impl Sources {
    pub fn new(console: Rc<Console>, shared: Shared) -> Self {
        Self { console, shared, running: HashMap::new(), tasks: JoinSet::new() }
    }

    /// Changes nothing yet, so that a config whose port is taken can still be turned down.
    pub fn bind(&self, sources: &[Source]) -> Result<Sockets, BindError> {
        let mut sockets = Sockets::new();
        for Source { reading, transport } in sources {
            let (name, Some(&listener::Settings { address, .. })) = (&reading.source, transport.listener())
            else {
                continue;
            };
            let has_it = |(old_name, old): &(&String, &Running)| {
                old.transport.listener().is_some_and(|old| old.address == address)
                    && (address.port() != 0 || *old_name == name)
            };
            let socket = match self.running.iter().find(has_it).and_then(|(_, old)| old.socket.clone()) {
                Some(socket) => socket,
                None => {
                    Rc::new(listener::bind(address).map_err(|source| BindError::new(name, address, source))?)
                }
            };
            sockets.insert(name.clone(), socket);
        }
        Ok(sockets)
    }

    pub fn switch_to(&mut self, sources: &[Source], mut sockets: Sockets) {
        let mut before = std::mem::take(&mut self.running);
        for Source { reading, transport } in sources {
            let (name, old) = (&reading.source, before.remove(&reading.source));
            let running = match old {
                Some(old) if old.transport == *transport => old,
                old => {
                    let gate = Gate::new(reading.clone(), self.shared.clone());
                    self.start(transport.clone(), sockets.remove(name), gate, old)
                }
            };
            running.gate.reconfigure(reading.clone());
            self.running.insert(name.clone(), running);
        }
    }

    pub fn views(&self) -> impl Iterator<Item = SourceView> {
        self.running.iter().map(|(name, running)| SourceView {
            name: name.clone(),
            protocol: running.transport.protocol(),
            listen: running.socket.as_ref().and_then(|socket| url(&running.transport, socket)),
            gate: Ok(Rc::clone(&running.gate)),
            settings: None,
        })
    }

    /// Returns once each has had its last messages stored and acknowledged, or has run out of time.
    pub async fn stop(mut self) {
        self.running.clear();
        if tokio::time::timeout(GRACE, self.tasks.join_all()).await.is_err() {
            tracing::error!(
                "Some messages were not stored in time. Any that needed no acknowledgement, or got theirs early, are lost"
            );
        }
    }

    fn start(
        &mut self,
        transport: Transport,
        socket: Option<Rc<TcpListener>>,
        gate: Rc<Gate>,
        old: Option<Running>,
    ) -> Running {
        let running = Running { transport, socket, gate, stop: Stop::new(), stopped: Stop::new() };
        if let Some(url) = running.socket.as_ref().and_then(|socket| url(&running.transport, socket)) {
            tracing::info!("Source \"{}\" is listening on {url}", running.gate.name);
        }
        let (gate, console, stop) =
            (Rc::clone(&running.gate), Rc::clone(&self.console), running.stop.clone());
        let work = match (running.transport.clone(), running.socket.clone()) {
            (Transport::Api(settings), Some(socket)) => {
                async move { api::run(&socket, settings, gate, console, stop).await }.boxed_local()
            }
            (Transport::Listener(protocol, settings), Some(socket)) => {
                async move { protocol.run(&socket, settings, gate, stop).await }.boxed_local()
            }
            (Transport::Broker(subscription, settings), _) => {
                async move { subscription.run(settings, gate, stop).await }.boxed_local()
            }
            (_, None) => unreachable!("`bind` gives each listener a socket"),
        };
        // Two at once could evict each other from an MQTT broker.
        let predecessor = old.map(|old| old.stopped.clone());
        let stopped = running.stopped.clone().drop_guard();
        self.tasks.spawn_local(async move {
            let _stopped = stopped;
            if let Some(predecessor) = predecessor {
                let _ = tokio::time::timeout(GRACE, predecessor.cancelled()).await;
            }
            work.await;
        });
        running
    }
}

impl Drop for Running {
    fn drop(&mut self) {
        self.stop.cancel();
    }
}

/// Where a listener can be reached.
fn url(transport: &Transport, socket: &TcpListener) -> Option<String> {
    let scheme = if let Transport::Listener(protocol, _) = transport { protocol.scheme() } else { "http" };
    let secure = if transport.listener()?.tls.is_some() { "s" } else { "" };
    Some(format!("{scheme}{secure}://{}", socket.local_addr().ok()?))
}

impl BindError {
    pub fn cause(&self) -> String {
        format!("Cannot listen on {}: {}", self.address, self.source)
    }

    fn new(name: &str, address: SocketAddr, source: io::Error) -> Self {
        let (section, variable) = match name {
            API_SOURCE => ("Api".to_owned(), "API".to_owned()),
            _ => (
                format!("Source \"{name}\""),
                format!("SOURCE_{}", name.to_uppercase().replace(['-', '.'], "_")),
            ),
        };
        let other = SocketAddr::new(address.ip(), address.port().checked_add(100).unwrap_or(8000));
        let advice = format!("Change Listen in [{section}], or set HAREPOST_{variable}_LISTEN={other}");
        Self { address, source, advice }
    }
}
