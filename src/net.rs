//! Name look-up and TCP connections, shared by broker connections and the egress pool.

use std::io;
use std::net::{IpAddr, SocketAddr};
use std::time::{Duration, Instant};

use futures_util::StreamExt;
use futures_util::stream::FuturesUnordered;
use tokio::io::{AsyncRead, AsyncWrite};
use tokio::net::TcpStream;

use crate::core::url::Host;

mod lookup;
pub mod nodes;

pub use lookup::resolve;

/// How long one address has to itself before the next is tried beside it (RFC 8305).
const HEAD_START: Duration = Duration::from_millis(250);

const FIRST_PAUSE: Duration = Duration::from_millis(100);
/// A connection that lasted this long was healthy, and the next reconnect comes quickly.
pub const STABLE_AFTER: Duration = Duration::from_secs(10);

/// A two-way byte stream.
pub trait Io: AsyncRead + AsyncWrite + Send + Unpin {}

impl<T: AsyncRead + AsyncWrite + Send + Unpin> Io for T {}

/// A connection, with TLS or without.
pub type Stream = Box<dyn Io>;

/// A new TCP connection.
pub struct Connected {
    pub stream: TcpStream,
    /// The one that answered.
    pub address: IpAddr,
    /// How long its handshake took.
    pub round_trip: Duration,
}

pub async fn connect(host: &Host, port: u16) -> io::Result<Stream> {
    Ok(Box::new(connect_to(resolve(host).await?, port).await?.stream))
}

pub async fn connect_to(addresses: Vec<IpAddr>, port: u16) -> io::Result<Connected> {
    let attempt = async |address| {
        let began = Instant::now();
        let stream = TcpStream::connect(SocketAddr::new(address, port)).await?;
        stream.set_nodelay(true)?;
        Ok(Connected { address: stream.peer_addr()?.ip(), stream, round_trip: began.elapsed() })
    };
    let mut addresses = addresses.into_iter();
    let mut tries = FuturesUnordered::new();
    let mut last_error = io::Error::other("the name has no address");
    loop {
        tries.extend(addresses.next().map(attempt));
        tokio::select! {
            tried = tries.next() => match tried {
                Some(Ok(connected)) => return Ok(connected),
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
