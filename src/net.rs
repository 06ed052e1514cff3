//! Name look-up and TCP connections, shared by broker connections and the egress pool.

use std::cell::RefCell;
use std::collections::HashMap;
use std::io;
use std::net::{IpAddr, SocketAddr};
use std::rc::Rc;
use std::time::Duration;

use futures_util::future::{LocalBoxFuture, Shared};
use futures_util::stream::FuturesUnordered;
use futures_util::{FutureExt, StreamExt};
use tokio::io::{AsyncRead, AsyncWrite};
use tokio::net::TcpStream;

use crate::core::url::Host;

/// How long one address has to itself before the next is tried beside it (RFC 8305).
const HEAD_START: Duration = Duration::from_millis(250);

const FIRST_PAUSE: Duration = Duration::from_millis(100);
/// A connection that lasted this long was healthy, and the next reconnect comes quickly.
pub const STABLE: Duration = Duration::from_secs(10);

pub trait Io: AsyncRead + AsyncWrite + Send + Unpin {}

impl<T: AsyncRead + AsyncWrite + Send + Unpin> Io for T {}

pub type Stream = Box<dyn Io>;

type Lookup = Shared<LocalBoxFuture<'static, Result<Vec<IpAddr>, String>>>;

thread_local! {
    /// Each look-up blocks a thread, so those for one name are shared while they last.
    static LOOKUPS: RefCell<HashMap<Rc<str>, Lookup>> = RefCell::default();
}

pub async fn connect(host: &Host, port: u16) -> io::Result<Stream> {
    Ok(connect_to(resolve(host).await?, port).await?.0)
}

/// Also says which of the addresses answered.
pub async fn connect_to(addresses: Vec<IpAddr>, port: u16) -> io::Result<(Stream, IpAddr)> {
    let mut addresses = addresses.into_iter();
    let mut tries = FuturesUnordered::new();
    let mut last_error = io::Error::other("the name has no address");
    loop {
        tries.extend(addresses.next().map(|address| TcpStream::connect(SocketAddr::new(address, port))));
        tokio::select! {
            tried = tries.next() => match tried {
                Some(Ok(stream)) => {
                    stream.set_nodelay(true)?;
                    let address = stream.peer_addr()?.ip();
                    return Ok((Box::new(stream), address));
                }
                Some(Err(error)) => last_error = error,
                None => return Err(last_error),
            },
            () = tokio::time::sleep(HEAD_START), if addresses.len() > 0 => {}
        }
    }
}

/// The pause after so many failures in a row: short at first, and spread so that copies
/// do not all return at once.
pub fn backoff(failures: u32, longest: Duration) -> Duration {
    let pause = FIRST_PAUSE.saturating_mul(2u32.saturating_pow(failures)).min(longest);
    pause.mul_f64(0.75 + fastrand::f64() / 4.0)
}

/// Whether an address is one of this machine's own.
pub fn is_local(address: IpAddr) -> bool {
    let bound = std::net::UdpSocket::bind((address, 0));
    bound.err().is_none_or(|error| error.kind() != io::ErrorKind::AddrNotAvailable)
}

pub async fn resolve(host: &Host) -> io::Result<Vec<IpAddr>> {
    let name: Rc<str> = match host {
        Host::Ipv4(address) => return Ok(vec![(*address).into()]),
        Host::Ipv6(address) => return Ok(vec![(*address).into()]),
        Host::Domain(name) => name.as_str().into(),
    };
    let lookup = LOOKUPS.with_borrow_mut(|lookups| {
        lookups.entry(Rc::clone(&name)).or_insert_with(|| start_lookup(name)).clone()
    });
    lookup.await.map_err(io::Error::other)
}

fn start_lookup(name: Rc<str>) -> Lookup {
    // A task of its own, so that the entry goes even if everyone has stopped waiting.
    let task = tokio::task::spawn_local(async move {
        let found = tokio::net::lookup_host((&*name, 0)).await;
        LOOKUPS.with_borrow_mut(|lookups| lookups.remove(&name));
        found.map(|found| alternate_families(found.map(|a| a.ip()).collect())).map_err(|e| e.to_string())
    });
    task.map(|joined| joined.unwrap_or_else(|error| Err(error.to_string()))).boxed_local().shared()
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
