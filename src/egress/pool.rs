//! Keeps connections for reuse. hyper-util's pool bounds them only per host, and a service
//! that calls any URL needs a bound on all of them.

use std::sync::Arc;

use std::cell::{Cell, RefCell};
use std::rc::{Rc, Weak};
use std::time::Duration;

use foldhash::HashMap;
use rustix::process::{Resource, getrlimit};
use tokio::sync::watch;
use tokio::time::{Instant, timeout_at};

use super::EgressError;
use super::connection::{Connection, Mode};
use super::dial::Dialer;
use super::recent::Recent;
use crate::core::address::AddressGuard;
use crate::core::url::Origin;

const IDLE_TIMEOUT: Duration = Duration::from_secs(30);
const HTTP1_ONLY_FOR: Duration = Duration::from_secs(3600);
/// An address that answers with server errors loses its connections this often at most.
const ROTATE_INTERVAL: Duration = Duration::from_secs(5);
const SWEEP_EVERY: Duration = Duration::from_secs(5);

/// One origin's connections, each with its last use, the latest last. An HTTP/2 connection stays here
/// while in use.
type IdleConnections = Vec<(Instant, Connection)>;

/// How many idle connections are kept, and how old one may be to take a request.
#[derive(Clone, Copy)]
pub struct PoolLimits {
    pub max_idle: usize,
    pub max_age: Duration,
}

/// The idle connections to all origins, and the dialer for new ones.
pub struct Pool {
    dialer: RefCell<Rc<Dialer>>,
    idle: RefCell<HashMap<Arc<Origin>, IdleConnections>>,
    /// Never less than the number of connections in `idle`.
    count: Cell<usize>,
    limits: Cell<PoolLimits>,
    /// The origins on which HTTP/2 has not worked.
    http1_only: Recent<Arc<Origin>>,
    /// TLS origins to which a first connection, or a further HTTP/2 one, is being made. It may turn out to serve everyone.
    first_connects: RefCell<HashMap<Arc<Origin>, watch::Receiver<()>>>,
}

/// Marks an origin's first connection as under way. Dropping it lets the others go on.
struct ConnectGuard<'a> {
    pool: &'a Pool,
    origin: &'a Arc<Origin>,
    _done: watch::Sender<()>,
}

impl Drop for ConnectGuard<'_> {
    fn drop(&mut self) {
        self.pool.first_connects.borrow_mut().remove(self.origin);
    }
}

impl Pool {
    pub fn new(dialer: Dialer, limits: PoolLimits) -> Rc<Self> {
        let pool = Rc::new(Self {
            dialer: RefCell::new(dialer.into()),
            idle: RefCell::default(),
            count: Cell::new(0),
            limits: within_file_limit(limits).into(),
            http1_only: Recent::new(HTTP1_ONLY_FOR),
            first_connects: RefCell::default(),
        });
        tokio::task::spawn_local(sweep_while_used(Rc::downgrade(&pool)));
        pool
    }

    /// Takes new settings, and keeps the connections that it has.
    pub fn reconfigure(&self, dialer: Dialer, limits: PoolLimits) {
        self.dialer.replace(dialer.into());
        self.limits.set(within_file_limit(limits));
    }

    /// A connection that is open already, or that another request is opening just now. Waiting for a
    /// further HTTP/2 connection, because all streams are in use, moves the deadline by as long.
    pub async fn reuse(
        &self,
        origin: &Arc<Origin>,
        http2: bool,
        deadline: &mut Instant,
    ) -> Option<Connection> {
        let mut has_waited = false;
        loop {
            if let Some(connection) = self.take(origin, http2) {
                return Some(connection);
            }
            let is_shared = |(_, connection): &(Instant, Connection)| matches!(connection.mode, Mode::Http2);
            let lacks_streams =
                http2 && self.idle.borrow().get(origin).is_some_and(|idle| idle.iter().any(is_shared));
            let mut connecting =
                self.first_connects.borrow().get(origin).filter(|_| lacks_streams || !has_waited)?.clone();
            let began = Instant::now();
            timeout_at(*deadline, connecting.changed()).await.ok()?.ok();
            if lacks_streams {
                *deadline += began.elapsed();
            }
            has_waited = true;
        }
    }

    pub(super) async fn connect(
        &self,
        origin: &Arc<Origin>,
        guard: AddressGuard<'_>,
        http2: bool,
    ) -> Result<Connection, EgressError> {
        let _guard = (origin.tls && !self.first_connects.borrow().contains_key(origin)).then(|| {
            let (done, waiting) = watch::channel(());
            self.first_connects.borrow_mut().insert(Arc::clone(origin), waiting);
            ConnectGuard { pool: self, origin, _done: done }
        });
        let dialer = Rc::clone(&self.dialer.borrow());
        let connection =
            dialer.dial(origin, guard, http2 && self.http1_only.marked_at(origin).is_none()).await?;
        if let Some(shared) = connection.share() {
            self.keep(shared);
        }
        Ok(connection)
    }

    pub fn release(&self, connection: Connection) {
        if !matches!(connection.mode, Mode::Http2) && !connection.is_closed() {
            self.keep(connection);
        }
    }

    /// Keeps others from using a shared connection that is closing.
    pub fn discard(&self, closing: &Connection) {
        self.close_where(&closing.origin, |connection| connection.is_shared_with(closing));
    }

    /// Closes all idle connections to an origin after a time-out. What has cut off one, such as a
    /// firewall that forgot it, has likely cut off the others.
    pub fn distrust(&self, timed_out: &Connection) {
        self.blame_address(timed_out, Duration::ZERO);
        self.close_where(&timed_out.origin, |_| true);
    }

    /// Sends the next requests to the name's other addresses, if it has any, after a server's error.
    pub fn rotate(&self, failed: &Connection) -> bool {
        self.blame_address(failed, ROTATE_INTERVAL)
    }

    pub fn fall_back_to_http1(&self, origin: &Arc<Origin>) {
        self.http1_only.mark(Arc::clone(origin));
        self.close_where(origin, |connection| matches!(connection.mode, Mode::Http2));
    }

    /// Says whether it has closed the idle connections to that address.
    fn blame_address(&self, failed: &Connection, interval: Duration) -> bool {
        let (&[address], true) = (&failed.peer.addresses[..], failed.peer.has_alternatives) else {
            return false;
        };
        let (dialer, socket) = (self.dialer.borrow(), (address, failed.origin.port).into());
        if dialer.failures.marked_at(&socket).is_some_and(|since| since.elapsed() < interval) {
            return false;
        }
        dialer.failures.mark(socket);
        self.close_where(&failed.origin, |connection| connection.peer.addresses[..] == [address]);
        true
    }

    fn close_where(&self, origin: &Arc<Origin>, is_closed: impl Fn(&Connection) -> bool) {
        if let Some(idle) = self.idle.borrow_mut().get_mut(origin) {
            idle.retain(|(_, connection)| !is_closed(connection));
        }
    }

    fn take(&self, origin: &Arc<Origin>, http2: bool) -> Option<Connection> {
        let mut idle = self.idle.borrow_mut();
        let (idle, now) = (idle.get_mut(origin)?, Instant::now());
        for index in (0..idle.len()).rev() {
            let (used, connection) = &mut idle[index];
            let is_shared = matches!(connection.mode, Mode::Http2);
            let is_usable = !connection.is_closed() && now - connection.opened < self.limits.get().max_age;
            if is_usable && is_shared {
                if http2 && !connection.is_full() {
                    *used = now;
                    return connection.share();
                }
                continue;
            }
            let (_, connection) = idle.remove(index);
            self.count.set(self.count.get() - 1);
            if is_usable {
                return Some(connection);
            }
        }
        None
    }

    fn keep(&self, connection: Connection) {
        let max_idle = self.limits.get().max_idle;
        if self.count.get() >= max_idle || self.idle.borrow().len() >= 2 * max_idle {
            self.sweep(max_idle * 3 / 4);
        }
        let origin = Arc::clone(&connection.origin);
        self.idle.borrow_mut().entry(origin).or_default().push((Instant::now(), connection));
        self.count.set(self.count.get() + 1);
    }

    /// Closes what has been idle too long, and the least recently used beyond `most`.
    fn sweep(&self, most: usize) {
        let mut idle = self.idle.borrow_mut();
        let mut uses: Vec<Instant> = idle.values().flatten().map(|&(used, _)| used).collect();
        let excess = uses.len().checked_sub(most + 1);
        let cutoff = excess.map(|excess| *uses.select_nth_unstable(excess).1);
        let now = Instant::now();
        idle.retain(|_, connections| {
            connections
                .retain(|(used, c)| Some(*used) > cutoff && now - *used < IDLE_TIMEOUT && !c.is_closed());
            !connections.is_empty()
        });
        self.count.set(idle.values().map(Vec::len).sum());
    }
}

/// Idle connections must leave files for requests and clients.
fn within_file_limit(limits: PoolLimits) -> PoolLimits {
    let files = getrlimit(Resource::Nofile).current.and_then(|files| usize::try_from(files).ok());
    PoolLimits { max_idle: files.map_or(limits.max_idle, |files| limits.max_idle.min(files / 4)), ..limits }
}

async fn sweep_while_used(pool: Weak<Pool>) {
    loop {
        tokio::time::sleep(SWEEP_EVERY).await;
        let Some(pool) = pool.upgrade() else { return };
        pool.sweep(pool.limits.get().max_idle);
    }
}
