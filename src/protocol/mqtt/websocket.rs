//! MQTT over WebSocket, as a plain stream of bytes.

use std::io;
use std::pin::Pin;
use std::sync::{Arc, LazyLock};
use std::task::{Context, Poll, ready};

use bytes::{Buf, Bytes};
use futures_util::{SinkExt, StreamExt};
use http::header::{HOST, ORIGIN, SEC_WEBSOCKET_PROTOCOL, USER_AGENT};
use http::{HeaderMap, HeaderValue, StatusCode};
use tokio::io::{AsyncRead, AsyncReadExt, AsyncWrite, ReadBuf};
use tokio::sync::{OwnedSemaphorePermit, Semaphore};
use tokio::time::{Sleep, sleep};
use tokio_tungstenite::WebSocketStream;
use tokio_tungstenite::tungstenite::handshake::server::{Callback, ErrorResponse, Request, Response};
use tokio_tungstenite::tungstenite::protocol::WebSocketConfig;
use tokio_tungstenite::tungstenite::{self, Message};
use tokio_util::sync::PollSemaphore;

use crate::core::text::{Escaped, clip};
use crate::net::Stream;
use crate::protocol::arrival::Arrival;
use crate::protocol::limits::{ARRIVAL_TIMEOUT, SMALL};

const SUBPROTOCOLS: [&str; 2] = ["mqtt", "mqttv3.1"];
/// tungstenite gathers each message whole, so only this many clients may be sending a large one at once.
static LARGE_MESSAGES: LazyLock<Arc<Semaphore>> = LazyLock::new(|| Arc::new(Semaphore::new(4)));

/// The payloads of a WebSocket's binary messages, one after the other.
struct WebSocketBytes {
    socket: WebSocketStream<MeteredStream>,
    unread: Bytes,
}

/// A connection of which only so much is read between two WebSocket messages without a permit.
struct MeteredStream {
    stream: Stream,
    /// What was read to tell the protocols apart.
    first: Option<u8>,
    read: usize,
    arrival: Arrival,
    permits: PollSemaphore,
    permit: Option<(OwnedSemaphorePermit, Pin<Box<Sleep>>)>,
}

/// Answers the HTTP request that opens a WebSocket.
struct Upgrade<'a> {
    allowed: &'a [String],
    refused_origin: &'a mut Option<String>,
}

/// Gives the MQTT stream of a client that may or may not speak WebSocket. Nothing if it leaves without a word.
pub async fn accept(
    mut stream: Stream,
    arrival: Arrival,
    allowed: &[String],
    max_size: usize,
) -> Result<Option<Stream>, String> {
    let Ok(first) = stream.read_u8().await else { return Ok(None) };
    if first != b'G' {
        let (read, write) = tokio::io::split(stream);
        return Ok(Some(Box::new(tokio::io::join(
            AsyncReadExt::chain(io::Cursor::new([first]), read),
            write,
        ))));
    }
    let permits = PollSemaphore::new(Arc::clone(&LARGE_MESSAGES));
    let stream = MeteredStream { stream, first: Some(first), read: 0, arrival, permits, permit: None };
    // Small buffers, because most devices are idle most of the time.
    let config = WebSocketConfig::default().read_buffer_size(2048).write_buffer_size(0);
    let config = config.max_message_size(Some(max_size)).max_frame_size(Some(max_size));
    let mut refused_origin = None;
    let upgrade = Upgrade { allowed, refused_origin: &mut refused_origin };
    match tokio_tungstenite::accept_hdr_async_with_config(stream, upgrade, Some(config)).await {
        Ok(socket) => Ok(Some(Box::new(WebSocketBytes { socket, unread: Bytes::new() }))),
        Err(error) => Err(match refused_origin {
            Some(origin) => format!(
                "it is a web page from {}, which AllowOrigin does not name",
                Escaped(clip(&origin, 200))
            ),
            None => format!("its WebSocket handshake failed: {error}"),
        }),
    }
}

/// The origin of the web page that a request is from, if it is from one.
fn page_origin(headers: &HeaderMap) -> Option<&str> {
    let text = |name| headers.get(name).map(|value: &HeaderValue| value.to_str().unwrap_or("?"));
    let origin = text(ORIGIN)?;
    // Paho and others name the server itself. A browser does that too if DNS misleads it, but says what it is.
    let names_server = origin.split_once("://").is_some_and(|(_, own)| Some(own) == text(HOST));
    (!names_server || headers.contains_key(USER_AGENT)).then_some(origin)
}

impl Callback for Upgrade<'_> {
    fn on_request(self, request: &Request, mut response: Response) -> Result<Response, ErrorResponse> {
        let is_allowed = |origin: &str| {
            self.allowed.iter().any(|allowed| allowed == "*" || allowed.eq_ignore_ascii_case(origin))
        };
        if let Some(origin) = page_origin(request.headers()).filter(|origin| !is_allowed(origin)) {
            *self.refused_origin = Some(origin.to_owned());
            let mut refusal = ErrorResponse::new(Some("AllowOrigin does not name this origin\n".into()));
            *refusal.status_mut() = StatusCode::FORBIDDEN;
            return Err(refusal);
        }
        let offered =
            request.headers().get_all(SEC_WEBSOCKET_PROTOCOL).iter().filter_map(|value| value.to_str().ok());
        let chosen = offered
            .flat_map(|list| list.split(','))
            .find_map(|name| SUBPROTOCOLS.into_iter().find(|&known| known == name.trim()));
        response
            .headers_mut()
            .extend(chosen.map(|name| (SEC_WEBSOCKET_PROTOCOL, HeaderValue::from_static(name))));
        Ok(response)
    }
}

fn to_io(error: tungstenite::Error) -> io::Error {
    match error {
        tungstenite::Error::Io(error) => error,
        // As with TLS, few peers end it politely.
        tungstenite::Error::Protocol(tungstenite::error::ProtocolError::ResetWithoutClosingHandshake) => {
            io::ErrorKind::UnexpectedEof.into()
        }
        other => io::Error::other(other),
    }
}

impl AsyncRead for WebSocketBytes {
    fn poll_read(
        mut self: Pin<&mut Self>,
        context: &mut Context<'_>,
        buffer: &mut ReadBuf<'_>,
    ) -> Poll<io::Result<()>> {
        while self.unread.is_empty() {
            let message = ready!(self.socket.poll_next_unpin(context)).transpose().map_err(to_io)?;
            match message {
                None | Some(Message::Close(_)) => return Poll::Ready(Ok(())),
                Some(Message::Binary(bytes)) => (self.unread, self.socket.get_mut().read) = (bytes, 0),
                Some(Message::Text(_)) => {
                    return Poll::Ready(Err(io::Error::other("it sent MQTT as WebSocket text")));
                }
                // A ping can come between the parts of a message, so it does not end the count.
                Some(other) => self.socket.get_mut().forget(other.len()),
            }
        }
        let count = self.unread.len().min(buffer.remaining());
        buffer.put_slice(&self.unread[..count]);
        self.unread.advance(count);
        if self.unread.is_empty() {
            (self.unread, self.socket.get_mut().permit) = (Bytes::new(), None);
        }
        Poll::Ready(Ok(()))
    }
}

impl AsyncWrite for WebSocketBytes {
    fn poll_write(
        mut self: Pin<&mut Self>,
        context: &mut Context<'_>,
        bytes: &[u8],
    ) -> Poll<io::Result<usize>> {
        ready!(self.socket.poll_ready_unpin(context)).map_err(to_io)?;
        self.socket.start_send_unpin(Message::binary(bytes.to_vec())).map_err(to_io)?;
        Poll::Ready(Ok(bytes.len()))
    }

    fn poll_flush(mut self: Pin<&mut Self>, context: &mut Context<'_>) -> Poll<io::Result<()>> {
        self.socket.poll_flush_unpin(context).map_err(to_io)
    }

    fn poll_shutdown(mut self: Pin<&mut Self>, context: &mut Context<'_>) -> Poll<io::Result<()>> {
        self.socket.poll_close_unpin(context).map_err(to_io)
    }
}

impl MeteredStream {
    /// Takes a control frame with so much payload out of the count.
    fn forget(&mut self, payload: usize) {
        const HEADER: usize = 6;
        self.read = self.read.saturating_sub(HEADER + payload);
        self.arrival.forget(HEADER + payload);
    }
}

impl AsyncRead for MeteredStream {
    fn poll_read(
        mut self: Pin<&mut Self>,
        context: &mut Context<'_>,
        buffer: &mut ReadBuf<'_>,
    ) -> Poll<io::Result<()>> {
        if let Some(first) = self.first.take_if(|_| buffer.remaining() > 0) {
            buffer.put_slice(&[first]);
            return Poll::Ready(Ok(()));
        }
        if self.read > SMALL && self.permit.is_none() {
            self.permit = ready!(self.permits.poll_acquire(context))
                .map(|permit| (permit, Box::pin(sleep(ARRIVAL_TIMEOUT))));
        }
        if self.permit.as_mut().is_some_and(|(_, deadline)| deadline.as_mut().poll(context).is_ready()) {
            return Poll::Ready(Err(io::Error::other(format!(
                "a message took more than {ARRIVAL_TIMEOUT:?} to arrive"
            ))));
        }
        let before = buffer.filled().len();
        ready!(Pin::new(&mut self.stream).poll_read(context, buffer))?;
        self.read += buffer.filled().len() - before;
        Poll::Ready(Ok(()))
    }
}

impl AsyncWrite for MeteredStream {
    fn poll_write(
        mut self: Pin<&mut Self>,
        context: &mut Context<'_>,
        bytes: &[u8],
    ) -> Poll<io::Result<usize>> {
        Pin::new(&mut self.stream).poll_write(context, bytes)
    }

    fn poll_flush(mut self: Pin<&mut Self>, context: &mut Context<'_>) -> Poll<io::Result<()>> {
        Pin::new(&mut self.stream).poll_flush(context)
    }

    fn poll_shutdown(mut self: Pin<&mut Self>, context: &mut Context<'_>) -> Poll<io::Result<()>> {
        Pin::new(&mut self.stream).poll_shutdown(context)
    }
}
