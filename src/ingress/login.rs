//! Checks a client's login: off the delivery thread, and slowly after a failure.

use std::cell::{Cell, RefCell};
use std::collections::HashMap;
use std::hash::BuildHasher;
use std::net::IpAddr;
use std::rc::Rc;
use std::sync::Arc;
use std::time::Duration;

use tokio::sync::Semaphore;
use tokio::time::{Instant, sleep_until};

use super::Stop;
use super::password_file::{PasswordFile, PasswordHash};

/// A refusal takes this long, and so does the next try for that name from that address.
const FAILURE_DELAY: Duration = Duration::from_secs(1);
const MAX_FAILURES: usize = 20_000;

/// One hash at a time, over all listeners: Argon2 takes a core and tens of MiB.
static HASHING: Semaphore = Semaphore::const_new(1);

/// One listener's recent failures, and its clients from the password file.
#[derive(Default)]
pub struct Logins {
    /// By a hash of name and address: when the next try may begin.
    failures: RefCell<HashMap<u64, Instant>>,
    clients: RefCell<HashMap<u64, FileClient>>,
    last_number: Cell<u64>,
}

struct FileClient {
    name: Arc<str>,
    hash: Arc<PasswordHash>,
    stop: Stop,
}

/// A client that has logged in by the password file, for as long as this is kept.
pub struct FileLogin {
    logins: Rc<Logins>,
    number: u64,
}

impl Logins {
    /// Whether a login is right. It is if it `is_listed` in the config, or else if its `hash` agrees.
    pub async fn check(
        &self,
        (name, password): (&[u8], &[u8]),
        from: IpAddr,
        is_listed: bool,
        hash: Option<Arc<PasswordHash>>,
    ) -> bool {
        let (began, key) = (Instant::now(), self.failures.borrow().hasher().hash_one((name, from)));
        let next_try = || self.failures.borrow().get(&key).copied().filter(|&at| at > Instant::now());
        // Tries that came together are held up as well, so this is asked when their turn has come.
        let permit = loop {
            let permit = HASHING.acquire().await;
            let Some(at) = next_try() else { break permit };
            drop(permit);
            sleep_until(at).await;
        };
        let is_right = match hash.filter(|_| !is_listed) {
            None => (is_listed, permit).0,
            Some(hash) => {
                let password = password.to_vec();
                tokio::task::spawn_blocking(move || (hash.is_of(&password), permit).0).await.unwrap_or(false)
            }
        };
        self.note(key, is_right);
        if !is_right {
            sleep_until(began + FAILURE_DELAY).await;
        }
        is_right
    }

    fn note(&self, key: u64, is_right: bool) {
        let mut failures = self.failures.borrow_mut();
        if is_right {
            failures.remove(&key);
            return;
        }
        if failures.len() >= MAX_FAILURES {
            failures.retain(|_, at| *at > Instant::now());
        }
        if failures.len() < MAX_FAILURES {
            failures.insert(key, Instant::now() + FAILURE_DELAY);
        }
    }

    /// Has the client stopped once the password file no longer has this entry.
    pub fn register(self: &Rc<Self>, name: Arc<str>, hash: Arc<PasswordHash>, stop: Stop) -> FileLogin {
        let number = self.last_number.get() + 1;
        self.last_number.set(number);
        self.clients.borrow_mut().insert(number, FileClient { name, hash, stop });
        FileLogin { logins: Rc::clone(self), number }
    }

    /// Disconnects the clients whose user is gone or has a new password, and says how many.
    pub fn review(&self, file: Option<&PasswordFile>) -> usize {
        let is_gone = |_: &u64, client: &mut FileClient| {
            file.and_then(|file| file.hash_of(&client.name)) != Some(&client.hash)
        };
        self.clients.borrow_mut().extract_if(is_gone).inspect(|(_, client)| client.stop.cancel()).count()
    }
}

impl FileLogin {
    pub fn is_revoked(&self) -> bool {
        !self.logins.clients.borrow().contains_key(&self.number)
    }
}

impl Drop for FileLogin {
    fn drop(&mut self) {
        self.logins.clients.borrow_mut().remove(&self.number);
    }
}
