//! What every listener does: accept, count, shake hands in time, and learn who the client is.

use std::cell::RefCell;
use std::io;
use std::net::SocketAddr;
use std::rc::Rc;
use std::sync::Arc;
use std::time::Duration;

use aws_lc_rs::{constant_time, digest};
use tokio::net::{TcpListener, TcpSocket};
use tokio::task::JoinSet;
use tokio::time::{Instant, timeout_at};

use super::Stop;
use super::login::FileLogin;
use super::source::SourceHandle;
use crate::core::message::Sender;
use crate::core::text::{Escaped, clip};
use crate::ingress::source::SourceState;
use crate::net::Stream;
use crate::protocol::arrival::Arrival;
use crate::tls;
use crate::warnings::Skip;

/// For TLS and the protocol's own login together.
const HANDSHAKE_TIMEOUT: Duration = Duration::from_secs(10);
/// The longest user name or client id. Both can be stored with each job.
pub const MAX_SENDER_NAME: usize = 512;
pub const REVOKED: &str = "its login is no longer valid";
const WARN_EVERY: Duration = Duration::from_secs(10);

/// The keys that every listener has.
#[derive(Clone, PartialEq)]
pub struct Settings {
    pub address: SocketAddr,
    pub tls: Option<tls::ServerTls>,
    /// With none, and no password file, any login will do.
    pub users: Vec<User>,
    /// Whether a client may also give no login at all.
    pub anonymous: bool,
    pub max_connections: usize,
    /// Set if MQTT may also come over WebSocket: the web origins that may use it.
    pub websocket: Option<Vec<String>>,
}

/// A login that a listener accepts.
#[derive(Clone, PartialEq)]
pub struct User {
    pub name: String,
    pub password: String,
}

/// A client whose TLS is done, and whose login must be done by `deadline`.
pub struct Accepted {
    pub settings: Rc<Settings>,
    pub handle: Rc<SourceHandle>,
    pub stop: Stop,
    pub deadline: Instant,
    pub peer: SocketAddr,
    /// The message that it is in the middle of.
    pub arrival: Arrival,
    /// Who it has shown itself to be so far.
    pub sender: RefCell<Sender>,
    file_login: RefCell<Option<FileLogin>>,
}

/// Compares secrets, in a time that gives away neither the secret nor its length.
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
    handle: Rc<SourceHandle>,
    stop: Stop,
    serve: impl Fn(Stream, Accepted) -> F + Clone + 'static,
) {
    let (acceptor, settings) = (settings.tls.as_ref().map(tls::ServerTls::acceptor), Rc::new(settings));
    let (mut clients, mut quiet_until) = (JoinSet::new(), Instant::now());
    let mut warn = |problem: &str| {
        if quiet_until <= Instant::now() {
            quiet_until = Instant::now() + WARN_EVERY;
            tracing::warn!("Source \"{}\" cannot take more connections: {problem}", handle.name);
        }
    };
    handle.state.replace((SourceState::Listening, None));
    loop {
        handle.connections.set(clients.len());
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
        let deadline = Instant::now() + HANDSHAKE_TIMEOUT;
        let client = Accepted {
            settings: Rc::clone(&settings),
            handle: Rc::clone(&handle),
            stop: stop.child_token(),
            deadline,
            peer,
            arrival: Arrival::default(),
            sender: RefCell::default(),
            file_login: RefCell::default(),
        };
        let (acceptor, serve, handle) = (acceptor.clone(), serve.clone(), Rc::clone(&handle));
        clients.spawn_local(async move {
            let served = async {
                let _ = stream.set_nodelay(true);
                let stream: Stream = match acceptor {
                    None => Box::new(stream),
                    Some(acceptor) => match client.in_time(Box::pin(acceptor.accept(stream))).await? {
                        Ok(stream) => {
                            let certificate = stream.get_ref().1.peer_certificates().and_then(<[_]>::first);
                            client.sender.borrow_mut().user =
                                certificate.and_then(tls::common_name).map(Into::into);
                            Box::new(stream)
                        }
                        // A probe that only opens the port.
                        Err(error) if error.kind() == io::ErrorKind::UnexpectedEof => return Ok(()),
                        Err(error) => return Err(format!("TLS failed: {}", tls::describe(&error))),
                    },
                };
                serve(client.arrival.watch(stream), client).await
            };
            if let Err(cause) = served.await {
                tracing::info!("Source \"{}\" closed the connection from {peer}: {cause}", handle.name);
            }
        });
    }
    while clients.join_next().await.is_some() {}
}

impl Accepted {
    fn has_passwords(&self) -> bool {
        !self.settings.users.is_empty() || self.handle.access.borrow().passwords.is_some()
    }

    pub fn needs_no_login(&self) -> bool {
        !self.has_passwords() || self.settings.anonymous
    }

    /// Checks a client's login, and notes its name. A name that no password backs does not replace a
    /// certificate's.
    pub async fn log_in(&self, given: Option<(&[u8], &[u8])>) -> bool {
        let is_admitted = match given {
            None => self.needs_no_login(),
            Some((name, _)) if name.len() > MAX_SENDER_NAME => false,
            Some(login) if self.has_passwords() => self.check_password(login).await,
            Some(_) => true,
        };
        let name = given.map(|(name, _)| Arc::from(String::from_utf8_lossy(name)));
        if !is_admitted {
            let shown = Escaped(clip(name.as_deref().unwrap_or_default(), 100));
            Skip::Login.record(
                1,
                format_args!(
                    "Source \"{}\" refused the login \"{shown}\" from {}",
                    self.handle.name,
                    self.peer.ip()
                ),
            );
        } else if name.is_some() && (self.has_passwords() || self.sender.borrow().user.is_none()) {
            self.sender.borrow_mut().user = name;
        }
        is_admitted
    }

    async fn check_password(&self, (name, password): (&[u8], &[u8])) -> bool {
        let is_user =
            |user: &User| user.name.as_bytes() == name && is_same_secret(user.password.as_bytes(), password);
        let is_listed = self.settings.users.iter().any(is_user);
        let in_file = || {
            let (name, access) =
                (str::from_utf8(name).ok().filter(|_| !is_listed)?, self.handle.access.borrow());
            Some((Arc::<str>::from(name), Arc::clone(access.passwords.as_ref()?.hash_of(name)?)))
        };
        let (logins, entry) = (&self.handle.logins, in_file());
        let hash = entry.as_ref().map(|(_, hash)| Arc::clone(hash));
        // A reload may have come meanwhile.
        let is_right =
            logins.check((name, password), self.peer.ip(), is_listed, hash).await && in_file() == entry;
        self.file_login.replace(
            entry.filter(|_| is_right).map(|(name, hash)| logins.register(name, hash, self.stop.clone())),
        );
        is_right
    }

    /// Whether it is being stopped because the password file no longer has its login.
    pub fn is_revoked(&self) -> bool {
        self.file_login.borrow().as_ref().is_some_and(FileLogin::is_revoked)
    }

    /// Runs a step of the handshake within its deadline.
    pub async fn in_time<T>(&self, step: impl Future<Output = T>) -> Result<T, String> {
        match self.stop.run_until_cancelled(timeout_at(self.deadline, step)).await {
            Some(Ok(done)) => Ok(done),
            Some(Err(_)) => Err(format!("no login within {HANDSHAKE_TIMEOUT:?}")),
            None => Err("Harepost is stopping".into()),
        }
    }
}
