//! Keeps connections for reuse. hyper-util's pool bounds them only per host, and a service
//! that calls any URL needs a bound on all of them.

use std::cell::{Cell, RefCell};
use std::rc::{Rc, Weak};
use std::time::Duration;

use foldhash::HashMap;
use rustix::process::{Resource, getrlimit};
use tokio::sync::watch;
use tokio::time::Instant;

use super::Failure;
use super::connection::{Connection, Form};
use super::dial::Dialer;
use crate::core::address::Guard;
use crate::core::url::Origin;

const IDLE_TIME: Duration = Duration::from_secs(30);
const SWEEP_EVERY: Duration = Duration::from_secs(5);

/// Each with its last use, the latest last. An HTTP/2 connection stays here while in use.
type Idle = Vec<(Instant, Connection)>;

pub struct Pool {
    dialer: Dialer,
    idle: RefCell<HashMap<Rc<Origin>, Idle>>,
    /// Never less than the number of connections in `idle`.
    count: Cell<usize>,
    max_idle: usize,
    /// TLS origins whose first connection is being made. It may turn out to serve everyone.
    pioneers: RefCell<HashMap<Rc<Origin>, watch::Receiver<()>>>,
}

/// Lets the others go on, however the first connection ends.
struct Pioneer<'a> {
    pool: &'a Pool,
    origin: &'a Rc<Origin>,
    _done: watch::Sender<()>,
}

impl Drop for Pioneer<'_> {
    fn drop(&mut self) {
        self.pool.pioneers.borrow_mut().remove(self.origin);
    }
}

impl Pool {
    pub fn new(dialer: Dialer, max_idle: usize) -> Rc<Self> {
        // Idle connections must leave files for requests and clients.
        let files = getrlimit(Resource::Nofile).current.and_then(|files| usize::try_from(files).ok());
        let max_idle = files.map_or(max_idle, |files| max_idle.min(files / 4));
        let (idle, pioneers) = Default::default();
        let pool = Rc::new(Self { dialer, idle, count: Cell::new(0), max_idle, pioneers });
        tokio::task::spawn_local(sweep_while_used(Rc::downgrade(&pool)));
        pool
    }

    pub async fn reuse(&self, origin: &Rc<Origin>) -> Option<Connection> {
        if let Some(connection) = self.take(origin) {
            return Some(connection);
        }
        let mut pioneer = self.pioneers.borrow().get(origin)?.clone();
        let _ = pioneer.changed().await;
        self.take(origin)
    }

    pub(super) async fn connect(&self, origin: &Rc<Origin>, guard: Guard<'_>) -> Result<Connection, Failure> {
        let _pioneer = (origin.tls && !self.pioneers.borrow().contains_key(origin)).then(|| {
            let (done, waiting) = watch::channel(());
            self.pioneers.borrow_mut().insert(Rc::clone(origin), waiting);
            Pioneer { pool: self, origin, _done: done }
        });
        let connection = self.dialer.dial(origin, guard).await?;
        if let Some(shared) = connection.share() {
            self.keep(shared);
        }
        Ok(connection)
    }

    pub fn release(&self, connection: Connection) {
        if !matches!(connection.form, Form::Http2) && !connection.is_closed() {
            self.keep(connection);
        }
    }

    /// Keeps others from using a shared connection that has failed.
    pub fn discard(&self, failed: &Connection) {
        if let Some(idle) = self.idle.borrow_mut().get_mut(&failed.origin) {
            idle.retain(|(_, connection)| !connection.is_shared_with(failed));
        }
    }

    fn take(&self, origin: &Rc<Origin>) -> Option<Connection> {
        let mut idle = self.idle.borrow_mut();
        let idle = idle.get_mut(origin)?;
        loop {
            let (used, connection) = idle.last_mut()?;
            if let Some(shared) = connection.share().filter(|shared| !shared.is_closed()) {
                *used = Instant::now();
                return Some(shared);
            }
            let (_, connection) = idle.pop()?;
            self.count.set(self.count.get() - 1);
            if !connection.is_closed() {
                return Some(connection);
            }
        }
    }

    fn keep(&self, connection: Connection) {
        if self.count.get() >= self.max_idle || self.idle.borrow().len() >= 2 * self.max_idle {
            self.sweep(self.max_idle * 3 / 4);
        }
        let origin = Rc::clone(&connection.origin);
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
            connections.retain(|(used, c)| Some(*used) > cutoff && now - *used < IDLE_TIME && !c.is_closed());
            !connections.is_empty()
        });
        self.count.set(idle.values().map(Vec::len).sum());
    }
}

async fn sweep_while_used(pool: Weak<Pool>) {
    loop {
        tokio::time::sleep(SWEEP_EVERY).await;
        let Some(pool) = pool.upgrade() else { return };
        pool.sweep(pool.max_idle);
    }
}
