//! Name look-up through the system's resolver, with a bound on the threads that it blocks.
//!
//! Names whose servers hang must not use up those threads. So names that have answered before have
//! threads of their own, and the others of any one domain get only a part of the rest.

use std::cell::RefCell;
use std::collections::{HashMap, HashSet};
use std::io;
use std::net::{IpAddr, ToSocketAddrs};
use std::rc::Rc;
use std::sync::{Arc, Weak};

use futures_util::FutureExt;
use futures_util::future::{LocalBoxFuture, Shared};
use tokio::sync::{OwnedSemaphorePermit, Semaphore};

use crate::core::url::Host;

const FOR_KNOWN_NAMES: usize = 16;
const FOR_NEW_NAMES: usize = 48;
const FOR_ONE_DOMAIN: usize = 16;
const MAX_KNOWN: usize = 8192;

type Lookup = Shared<LocalBoxFuture<'static, Result<Vec<IpAddr>, String>>>;
type Resolve = fn(&str) -> io::Result<Vec<IpAddr>>;

/// The look-ups of one thread.
struct Resolver {
    resolve: Resolve,
    /// Those for one name are shared while they last.
    running: RefCell<HashMap<Rc<str>, Lookup>>,
    /// The names whose last look-up succeeded.
    known: RefCell<HashSet<Rc<str>>>,
    for_known: Arc<Semaphore>,
    for_new: Arc<Semaphore>,
    domains: RefCell<HashMap<String, Weak<Semaphore>>>,
}

thread_local! {
    static RESOLVER: Rc<Resolver> =
        Resolver::new(|name| Ok((name, 0).to_socket_addrs()?.map(|found| found.ip()).collect()));
}

pub async fn resolve(host: &Host) -> io::Result<Vec<IpAddr>> {
    match host {
        Host::Ipv4(address) => Ok(vec![(*address).into()]),
        Host::Ipv6(address) => Ok(vec![(*address).into()]),
        Host::Domain(name) => RESOLVER.with(Rc::clone).look_up(name).await.map_err(io::Error::other),
    }
}

impl Resolver {
    fn new(resolve: Resolve) -> Rc<Self> {
        let [for_known, for_new] =
            [FOR_KNOWN_NAMES, FOR_NEW_NAMES].map(|count| Arc::new(Semaphore::new(count)));
        Rc::new(Self {
            resolve,
            running: RefCell::default(),
            known: RefCell::default(),
            for_known,
            for_new,
            domains: RefCell::default(),
        })
    }

    async fn look_up(self: Rc<Self>, name: &str) -> Result<Vec<IpAddr>, String> {
        let running = || self.running.borrow().get(name).cloned();
        let lookup = match running() {
            Some(lookup) => lookup,
            // Waiting for a thread ends with the caller, so nothing piles up.
            None => {
                let permits = self.permits_for(name).await;
                running().unwrap_or_else(|| self.start(name.into(), permits))
            }
        };
        lookup.await
    }

    async fn permits_for(&self, name: &str) -> Vec<OwnedSemaphorePermit> {
        let is_known = self.known.borrow().contains(name);
        let pools = if is_known {
            vec![Arc::clone(&self.for_known)]
        } else {
            vec![self.domain_of(name), Arc::clone(&self.for_new)]
        };
        let mut permits = Vec::new();
        for pool in pools {
            permits.extend(pool.acquire_owned().await);
        }
        permits
    }

    /// The pool of a name's last two labels.
    fn domain_of(&self, name: &str) -> Arc<Semaphore> {
        let name = name.trim_end_matches('.');
        let domain = name.rmatch_indices('.').nth(1).map_or(name, |(dot, _)| &name[dot + 1..]);
        let mut domains = self.domains.borrow_mut();
        domains.retain(|_, pool| pool.strong_count() > 0);
        domains.get(domain).and_then(Weak::upgrade).unwrap_or_else(|| {
            let pool = Arc::new(Semaphore::new(FOR_ONE_DOMAIN));
            domains.insert(domain.to_owned(), Arc::downgrade(&pool));
            pool
        })
    }

    fn start(self: &Rc<Self>, name: Rc<str>, permits: Vec<OwnedSemaphorePermit>) -> Lookup {
        let (resolver, key) = (Rc::clone(self), Rc::clone(&name));
        // A task of its own, since the thread stays blocked even if everyone has stopped waiting.
        let task = tokio::task::spawn_local(async move {
            let (resolve, text) = (resolver.resolve, name.to_string());
            resolver.known.borrow_mut().remove(&name);
            let found = tokio::task::spawn_blocking(move || resolve(&text))
                .await
                .unwrap_or_else(|error| Err(error.into()));
            drop(permits);
            resolver.running.borrow_mut().remove(&name);
            let mut known = resolver.known.borrow_mut();
            if known.len() >= MAX_KNOWN {
                known.retain(|_| fastrand::bool());
            }
            known.extend(found.is_ok().then_some(name));
            found.map(alternate_families).map_err(|error| error.to_string())
        });
        let lookup =
            task.map(|joined| joined.unwrap_or_else(|error| Err(error.to_string()))).boxed_local().shared();
        self.running.borrow_mut().insert(key, lookup.clone());
        lookup
    }
}

/// So that a broken IPv6 or IPv4 route costs one head start, not one for each address.
fn alternate_families(addresses: Vec<IpAddr>) -> Vec<IpAddr> {
    let mut seen = [0, 0];
    let mut ranked: Vec<(usize, IpAddr)> = Vec::new();
    for address in addresses {
        let rank = &mut seen[usize::from(address.is_ipv4())];
        ranked.push((*rank, address));
        *rank += 1;
    }
    ranked.sort_by_key(|&(rank, _)| rank);
    ranked.into_iter().map(|(_, address)| address).collect()
}

#[cfg(test)]
mod tests {
    use std::sync::Mutex;

    use super::*;

    /// Look-ups of names that begin with `hangs` wait for this.
    static ANSWER: Mutex<()> = Mutex::new(());

    #[test]
    fn names_that_hang_block_few_threads_and_hold_up_no_other() {
        let runtime = tokio::runtime::Builder::new_current_thread().build_local(Default::default()).unwrap();
        let _held = ANSWER.lock().unwrap();
        let resolver = Resolver::new(|name| {
            drop(name.starts_with("hangs").then(|| ANSWER.lock()));
            Ok(vec![[127, 0, 0, 1].into()])
        });
        let hang = async |name: fn(usize) -> String| {
            for name in (0..1000).map(name) {
                let resolver = Rc::clone(&resolver);
                tokio::task::spawn_local(async move { resolver.look_up(&name).await });
            }
            for _ in 0..100 {
                tokio::task::yield_now().await;
            }
            resolver.running.borrow().len()
        };
        runtime.block_on(async {
            assert_eq!(hang(|number| format!("hangs{number}.example.com")).await, FOR_ONE_DOMAIN);
            assert!(Rc::clone(&resolver).look_up("new.example.org").await.is_ok());
            assert_eq!(hang(|number| format!("hangs.example{number}.com")).await, FOR_NEW_NAMES);
            assert!(Rc::clone(&resolver).look_up("new.example.org").await.is_ok());
        });
    }
}
