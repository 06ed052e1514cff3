//! Runs lapin over a stream of our own. lapin takes its stream type from its reactor, so
//! that needs a reactor that differs from tokio's in this type alone.

use std::io::{self, Read, Write};
use std::net::SocketAddr;
use std::sync::{Arc, Mutex};
use std::time::{Duration, Instant};

use async_rs::traits::Reactor;
use async_rs::util::RuntimeParts;
use async_rs::{Runtime, Tokio};
use futures_io::{AsyncRead, AsyncWrite};
use lapin::uri::AMQPUri;
use lapin::{AsyncTcpStream, Connection, ConnectionProperties};
use tokio_util::compat::{Compat, TokioAsyncReadCompatExt};

use super::ReadAhead;
use super::sanitize::SanitizedStream;
use crate::net::Stream;

pub async fn open(
    uri: AMQPUri,
    stream: Stream,
    read_ahead: Arc<ReadAhead>,
    properties: ConnectionProperties,
) -> lapin::Result<Connection> {
    let runtime = Runtime::new(RuntimeParts::new(Tokio::current(), StreamReactor(Tokio::current())));
    let stream = Mutex::new(Some(SanitizedStream::new(stream, read_ahead).compat()));
    let hand_over = async move |_, _| {
        let stream = stream.lock().ok().and_then(|mut stream| stream.take());
        Ok(AsyncTcpStream::Plain(stream.ok_or(io::Error::from(io::ErrorKind::ConnectionAborted))?))
    };
    Connection::connector(uri, runtime, hand_over, properties).await
}

#[derive(Clone, Debug)]
struct StreamReactor(Tokio);

impl Reactor for StreamReactor {
    type TcpStream = Compat<SanitizedStream<Stream>>;
    type Sleep = <Tokio as Reactor>::Sleep;

    fn register<H: Read + Write + std::os::fd::AsFd + std::os::fd::AsRawFd + Send + 'static>(
        &self,
        socket: H,
    ) -> io::Result<impl AsyncRead + AsyncWrite + Send + Unpin + 'static> {
        self.0.register(socket)
    }

    fn sleep(&self, duration: Duration) -> Self::Sleep {
        self.0.sleep(duration)
    }

    fn interval(&self, duration: Duration) -> impl futures_util::Stream<Item = Instant> + Send + 'static {
        self.0.interval(duration)
    }

    fn tcp_connect_addr(
        &self,
        _: SocketAddr,
    ) -> impl Future<Output = io::Result<Self::TcpStream>> + Send + 'static {
        // Every stream is handed over ready-made.
        std::future::ready(Err(io::ErrorKind::Unsupported.into()))
    }
}
