//! What every listener does: accept, count, shake hands in time, and check passwords.

use std::io;
use std::net::SocketAddr;
use std::rc::Rc;
use std::time::Duration;

use aws_lc_rs::{constant_time, digest};
use tokio::net::{TcpListener, TcpSocket};
use tokio::task::JoinSet;
use tokio::time::{Instant, timeout_at};

use super::Stop;
use super::gate::Gate;
use crate::net::Stream;
use crate::tls;

/// For TLS and the protocol's own login together.
const HANDSHAKE_TIME: Duration = Duration::from_secs(10);
const WARN_EVERY: Duration = Duration::from_secs(10);

#[derive(Clone, PartialEq)]
pub struct Settings {
    pub address: SocketAddr,
    pub tls: Option<tls::Server>,
    /// With none, any login will do.
    pub users: Vec<User>,
    /// Whether a client may also give no login at all.
    pub anonymous: bool,
    pub max_connections: usize,
}

#[derive(Clone, PartialEq)]
pub struct User {
    pub name: String,
    pub password: String,
}

/// A client whose TLS is done, and whose login must be done by `deadline`.
pub struct Visit {
    pub settings: Rc<Settings>,
    pub gate: Rc<Gate>,
    pub stop: Stop,
    pub deadline: Instant,
}

impl Settings {
    pub fn admits(&self, login: Option<(&[u8], &[u8])>) -> bool {
        let Some((name, password)) = login.filter(|_| !self.users.is_empty()) else {
            return self.users.is_empty() || self.anonymous;
        };
        self.users
            .iter()
            .any(|user| user.name.as_bytes() == name && is_same_secret(user.password.as_bytes(), password))
    }
}

/// Takes a time that gives away neither the secret nor its length.
pub fn is_same_secret(secret: &[u8], given: &[u8]) -> bool {
    let [secret, given] = [secret, given].map(|bytes| digest::digest(&digest::SHA256, bytes));
    constant_time::verify_slices_are_equal(secret.as_ref(), given.as_ref()).is_ok()
}

pub fn bind(address: SocketAddr) -> io::Result<TcpListener> {
    let socket = if address.is_ipv4() { TcpSocket::new_v4() } else { TcpSocket::new_v6() }?;
    socket.set_reuseaddr(true)?;
    socket.bind(address)?;
    // A whole fleet of devices comes back at once after a restart.
    socket.listen(4096)
}

/// Serves each client in a task of its own. An error from `serve` is logged.
pub async fn run<F: Future<Output = Result<(), String>> + 'static>(
    socket: &TcpListener,
    settings: Settings,
    gate: Rc<Gate>,
    stop: Stop,
    serve: impl Fn(Stream, Visit) -> F + Clone + 'static,
) {
    let (acceptor, settings) = (settings.tls.as_ref().map(tls::Server::acceptor), Rc::new(settings));
    let (mut clients, mut quiet_until) = (JoinSet::new(), Instant::now());
    let mut warn = |problem: &str| {
        if quiet_until <= Instant::now() {
            quiet_until = Instant::now() + WARN_EVERY;
            tracing::warn!("Source \"{}\" cannot take more connections: {problem}", gate.name);
        }
    };
    gate.state.replace(("listening", None));
    loop {
        gate.connections.set(clients.len());
        let accepted = tokio::select! {
            biased;
            () = stop.cancelled() => break,
            Some(_) = clients.join_next() => continue,
            accepted = socket.accept() => accepted,
        };
        let (stream, peer) = match accepted {
            Ok(_) if clients.len() >= settings.max_connections => {
                warn("MaxConnections is reached");
                continue;
            }
            Ok(accepted) => accepted,
            Err(error) => {
                warn(&error.to_string());
                tokio::time::sleep(Duration::from_millis(50)).await;
                continue;
            }
        };
        let deadline = Instant::now() + HANDSHAKE_TIME;
        let visit = Visit {
            settings: Rc::clone(&settings),
            gate: Rc::clone(&gate),
            stop: stop.child_token(),
            deadline,
        };
        let (acceptor, serve, gate) = (acceptor.clone(), serve.clone(), Rc::clone(&gate));
        clients.spawn_local(async move {
            let served = async {
                let _ = stream.set_nodelay(true);
                let stream: Stream = match acceptor {
                    None => Box::new(stream),
                    Some(acceptor) => match visit.in_time(Box::pin(acceptor.accept(stream))).await? {
                        Ok(stream) => Box::new(stream),
                        // A probe that only opens the port.
                        Err(error) if error.kind() == io::ErrorKind::UnexpectedEof => return Ok(()),
                        Err(error) => return Err(format!("TLS failed: {error}")),
                    },
                };
                serve(stream, visit).await
            };
            if let Err(cause) = served.await {
                tracing::info!("Source \"{}\" closed the connection from {peer}: {cause}", gate.name);
            }
        });
    }
    while clients.join_next().await.is_some() {}
}

impl Visit {
    /// For a step of the handshake.
    pub async fn in_time<T>(&self, step: impl Future<Output = T>) -> Result<T, String> {
        match self.stop.run_until_cancelled(timeout_at(self.deadline, step)).await {
            Some(Ok(done)) => Ok(done),
            Some(Err(_)) => Err(format!("no login within {HANDSHAKE_TIME:?}")),
            None => Err("Harepost is stopping".into()),
        }
    }
}
