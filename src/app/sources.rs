//! Starts and stops the sources. A reload disturbs only those whose connection settings changed.

use std::collections::HashMap;
use std::io;
use std::net::SocketAddr;
use std::rc::Rc;
use std::time::Duration;

use futures_util::FutureExt;
use tokio::net::TcpListener;
use tokio::task::JoinSet;

use crate::api::{self, ApiState, SourceView};
use crate::config::{Source, Transport};
use crate::core::message::API_SOURCE;
use crate::ingress::source::{SharedContext, SourceHandle};
use crate::ingress::subscriber::Subscriber;
use crate::ingress::{Stop, listener};

/// How long a source that is stopping gets to have its last messages stored.
const STOP_TIMEOUT: Duration = Duration::from_secs(5);

/// A port that cannot be listened on, with advice.
#[derive(Debug, thiserror::Error)]
#[error("Cannot listen on {address}: {source}. {advice}")]
pub struct BindError {
    address: SocketAddr,
    source: io::Error,
    advice: String,
}

/// Each listener's socket, by its source's name.
pub type Sockets = HashMap<String, Rc<TcpListener>>;

/// The sources that run, by name.
pub struct Sources {
    state: Rc<ApiState>,
    shared: SharedContext,
    running: HashMap<String, RunningSource>,
    pub tasks: JoinSet<()>,
}

/// One source's task and socket. Dropping it stops the source.
struct RunningSource {
    transport: Transport,
    socket: Option<Rc<TcpListener>>,
    handle: Rc<SourceHandle>,
    stop: Stop,
    stopped: Stop,
}

impl Sources {
    pub fn new(state: Rc<ApiState>, shared: SharedContext) -> Self {
        Self { state, shared, running: HashMap::new(), tasks: JoinSet::new() }
    }

    /// Finds or binds a socket for each listener. It changes nothing yet, so that a config whose port is
    /// taken can still be turned down.
    pub fn bind(&self, sources: &[Source]) -> Result<Sockets, BindError> {
        let mut sockets = Sockets::new();
        for Source { router, transport, .. } in sources {
            let (name, Some(&listener::Settings { address, .. })) = (&router.source, transport.listener())
            else {
                continue;
            };
            let has_it = |(old_name, old): &(&String, &RunningSource)| {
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
        for Source { router, transport, access } in sources {
            let (name, old) = (&router.source, before.remove(&router.source));
            let running = match old {
                Some(old) if old.transport == *transport => old,
                old => {
                    let handle = SourceHandle::new(router.clone(), self.shared.clone());
                    self.start(transport.clone(), sockets.remove(name), handle, old)
                }
            };
            running.handle.reconfigure(router.clone(), access.clone());
            self.running.insert(name.clone(), running);
        }
    }

    pub fn views(&self) -> impl Iterator<Item = SourceView> {
        self.running.iter().map(|(name, running)| SourceView {
            name: name.clone(),
            protocol: running.transport.protocol(),
            listen: running.socket.as_ref().and_then(|socket| url(&running.transport, socket)),
            handle: Ok(Rc::clone(&running.handle)),
            settings: None,
        })
    }

    /// Returns once each has had its last messages stored and acknowledged, or has run out of time.
    pub async fn stop(mut self) {
        self.running.clear();
        if tokio::time::timeout(STOP_TIMEOUT, self.tasks.join_all()).await.is_err() {
            tracing::error!(
                "Some messages were not stored in time. Any that needed no acknowledgement, or got theirs early, are lost"
            );
        }
    }

    fn start(
        &mut self,
        transport: Transport,
        socket: Option<Rc<TcpListener>>,
        handle: Rc<SourceHandle>,
        old: Option<RunningSource>,
    ) -> RunningSource {
        let running = RunningSource { transport, socket, handle, stop: Stop::new(), stopped: Stop::new() };
        if let Some(url) = running.socket.as_ref().and_then(|socket| url(&running.transport, socket)) {
            tracing::info!("Source \"{}\" is listening on {url}", running.handle.name);
        }
        let (handle, state, stop) =
            (Rc::clone(&running.handle), Rc::clone(&self.state), running.stop.clone());
        let work = match (running.transport.clone(), running.socket.clone()) {
            (Transport::Api(settings), Some(socket)) => {
                async move { api::run(&socket, settings, handle, state, stop).await }.boxed_local()
            }
            (Transport::Listener(protocol, settings), Some(socket)) => {
                let listener = protocol.listener().expect("only such a protocol takes `Listen`");
                async move { (listener.run)(&socket, settings, handle, stop).await }.boxed_local()
            }
            (Transport::Broker(subscription, settings), _) => {
                async move { subscription.run(&Subscriber::new(settings, handle, stop)).await }.boxed_local()
            }
            (_, None) => unreachable!("`bind` gives each listener a socket"),
        };
        // Two at once could evict each other from an MQTT broker.
        let predecessor = old.map(|old| old.stopped.clone());
        let stopped = running.stopped.clone().drop_guard();
        self.tasks.spawn_local(async move {
            let _stopped = stopped;
            if let Some(predecessor) = predecessor {
                let _ = tokio::time::timeout(STOP_TIMEOUT, predecessor.cancelled()).await;
            }
            work.await;
        });
        running
    }
}

impl Drop for RunningSource {
    fn drop(&mut self) {
        self.stop.cancel();
    }
}

/// Where a listener can be reached.
fn url(transport: &Transport, socket: &TcpListener) -> Option<String> {
    let scheme =
        if let Transport::Listener(protocol, _) = transport { protocol.listener()?.scheme } else { "http" };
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
