//! One HTTP/1.1 or HTTP/2 connection.

use std::cell::RefCell;
use std::error::Error as _;
use std::future::poll_fn;
use std::net::IpAddr;
use std::rc::Rc;
use std::sync::Arc;
use std::time::Duration;

use bytes::{Bytes, BytesMut};
use futures_util::FutureExt;
use http::{HeaderMap, HeaderValue, StatusCode};
use http_body_util::{BodyExt, Full};
use hyper::body::{Body, Incoming};
use hyper::client::conn::{http1, http2};
use hyper_util::rt::{TokioExecutor, TokioIo, TokioTimer};
use tokio::io::AsyncWriteExt;
use tokio::sync::oneshot;
use tokio::time::{Instant, sleep, timeout, timeout_at};

use super::http1::{Http1State, Http1Stream, MAX_HEAD};
use super::socket::CloseMonitor;
use super::wire::OutgoingRequest;
use super::{EgressError, head};
use crate::core::url::Origin;
use crate::net::Stream;

/// Finds a shared connection that has died in silence, which would fail every attempt on it.
const PING_INTERVAL: Duration = Duration::from_secs(10);
const CLOSE_TIMEOUT: Duration = Duration::from_secs(5);
/// How long a server that has answered early may go on reading the request.
const EARLY_ANSWER_GRACE: Duration = Duration::from_secs(30);
/// A response is read to its end so that the connection can be used again, but only this far.
const MAX_BODY: usize = 64 * 1024;
/// The status has decided by then, so a body that drips does not get the whole time-out.
const BODY_TIMEOUT: Duration = Duration::from_secs(2);

/// An open connection to an origin, or one handle on a shared HTTP/2 connection.
pub struct Connection {
    pub origin: Arc<Origin>,
    pub authority: HeaderValue,
    pub mode: Mode,
    pub peer: Peer,
    pub opened: Instant,
    sender: RequestSender,
}

/// Where a connection leads.
#[derive(Clone)]
pub struct Peer {
    /// One address, or through a proxy all that the name had here, if any.
    pub addresses: Rc<[IpAddr]>,
    /// Whether the name had other addresses that a new connection could try.
    pub has_alternatives: bool,
}

/// How requests are written on a connection.
#[derive(Clone)]
pub enum Mode {
    Direct,
    /// Plain HTTP by way of a proxy, with its credentials if any.
    Proxied(Option<HeaderValue>),
    Http2,
}

enum RequestSender {
    Http1(Http1Sender),
    /// Each handle but the pool's own stands for one stream.
    Http2(Rc<Http2Sender>),
}

struct Http1Sender {
    sender: http1::SendRequest<Full<Bytes>>,
    monitor: Arc<CloseMonitor>,
    state: Rc<Http1State>,
    /// Tells the connection's task, by being dropped, that nobody will use it again.
    _in_use: oneshot::Sender<()>,
}

struct Http2Sender {
    sender: http2::SendRequest<Full<Bytes>>,
    /// Shared with the task that drives it, since only this knows the server's limit on streams.
    driver: Rc<RefCell<Http2Driver>>,
}

type Http2Driver = http2::Connection<TokioIo<Stream>, Full<Bytes>, TokioExecutor>;

/// A response, with the start of its body.
pub struct Received {
    pub status: StatusCode,
    pub phrase: Option<hyper::ext::ReasonPhrase>,
    pub headers: HeaderMap,
    pub body: Bytes,
    /// Whether it was read to its end, so that its connection can take another request.
    pub is_whole: bool,
}

/// Why a request got no response.
pub enum SendError {
    Timeout,
    /// The connection was already closing, so the receiver cannot have worked on the request.
    Unseen(hyper::Error),
    /// The receiver has not worked on the request, and wants it over HTTP/1.1.
    Http1Required(hyper::Error),
    /// The receiver's answer breaks the rules of HTTP/2, so its status is not known.
    MalformedHttp2(hyper::Error),
    Failed(hyper::Error),
}

impl Connection {
    pub(super) async fn start(
        origin: &Arc<Origin>,
        stream: Stream,
        monitor: Arc<CloseMonitor>,
        mode: Mode,
        peer: Peer,
    ) -> Result<Self, EgressError> {
        let sender = match mode {
            Mode::Http2 => Http2Sender::start(stream).await.map(|sender| RequestSender::Http2(sender.into())),
            _ => Http1Sender::start(stream, monitor).await.map(RequestSender::Http1),
        };
        let sender = sender.map_err(|source| EgressError::Exchange { peer: origin.to_string(), source })?;
        let authority = HeaderValue::try_from(origin.authority()).map_err(http::Error::from)?;
        Ok(Self { origin: Arc::clone(origin), authority, mode, peer, opened: Instant::now(), sender })
    }

    pub async fn send(&mut self, request: OutgoingRequest, deadline: Instant) -> Result<Received, SendError> {
        match &mut self.sender {
            RequestSender::Http1(sender) => sender.send(request, deadline).await,
            RequestSender::Http2(sender) => sender.send(request, deadline).await,
        }
    }

    pub fn is_closed(&self) -> bool {
        match &self.sender {
            RequestSender::Http1(http1) => http1.sender.is_closed() || http1.state.is_unsent(),
            RequestSender::Http2(http2) => http2.sender.is_closed(),
        }
    }

    /// Another handle on it, if it is HTTP/2.
    pub fn share(&self) -> Option<Self> {
        let RequestSender::Http2(sender) = &self.sender else { return None };
        Some(Self {
            origin: Arc::clone(&self.origin),
            authority: self.authority.clone(),
            mode: Mode::Http2,
            peer: self.peer.clone(),
            opened: self.opened,
            sender: RequestSender::Http2(Rc::clone(sender)),
        })
    }

    /// Whether all the streams that the server allows are in use. To be asked of the pool's handle.
    pub fn is_full(&self) -> bool {
        matches!(&self.sender, RequestSender::Http2(http2) if Rc::strong_count(http2) > http2.max_streams())
    }

    pub fn is_shared_with(&self, other: &Self) -> bool {
        matches!((&self.sender, &other.sender), (RequestSender::Http2(a), RequestSender::Http2(b)) if Rc::ptr_eq(a, b))
    }
}

impl Http1Sender {
    async fn start(stream: Stream, monitor: Arc<CloseMonitor>) -> hyper::Result<Self> {
        let state = Rc::<Http1State>::default();
        let (sender, driver) =
            http1_builder().handshake(TokioIo::new(Http1Stream::new(stream, Rc::clone(&state)))).await?;
        let (_in_use, unused) = oneshot::channel();
        let watched = Arc::clone(&monitor);
        tokio::task::spawn_local(async move {
            let ended = tokio::select! {
                biased;
                ended = driver.without_shutdown() => ended,
                () = unused.then(|_| sleep(EARLY_ANSWER_GRACE)) => return,
            };
            // After a failed request, TLS's farewell would draw a reset from any server.
            if let Ok(parts) = ended
                && !watched.is_watched()
            {
                let _ = timeout(CLOSE_TIMEOUT, parts.io.into_inner().inner.shutdown()).await;
            }
        });
        Ok(Self { sender, monitor, state, _in_use })
    }

    async fn send(&mut self, outgoing: OutgoingRequest, deadline: Instant) -> Result<Received, SendError> {
        let sent = Instant::now();
        let exchange = async {
            self.sender.ready().await.map_err(SendError::Unseen)?;
            self.monitor.watch(true);
            self.state.begin(outgoing.spellings);
            self.sender.try_send_request(outgoing.request).await.map_err(|mut error| {
                match error.take_message() {
                    Some(_) => SendError::Unseen(error.into_error()),
                    None => SendError::Failed(error.into_error()),
                }
            })
        };
        let error = match timeout_at(deadline, exchange).await.unwrap_or(Err(SendError::Timeout)) {
            Ok(response) => {
                self.monitor.watch(false);
                self.state.end(|_| ());
                return Ok(read_body(response, deadline).await);
            }
            Err(error) => error,
        };
        match (self.state.end(head::salvage), error) {
            (_, error @ SendError::Unseen(_)) => Err(error),
            (Some((status, headers)), _) => {
                Ok(Received { status, phrase: None, headers, body: Bytes::new(), is_whole: false })
            }
            (None, SendError::Failed(cause)) => {
                match !cause.is_parse() && Box::pin(self.monitor.was_closing(sent)).await {
                    true => Err(SendError::Unseen(cause)),
                    false => Err(SendError::Failed(cause)),
                }
            }
            (None, error) => Err(error),
        }
    }
}

impl Http2Sender {
    async fn start(stream: Stream) -> hyper::Result<Self> {
        let mut builder = http2::Builder::new(TokioExecutor::new());
        builder.timer(TokioTimer::new()).keep_alive_interval(PING_INTERVAL).keep_alive_timeout(PING_INTERVAL);
        builder.max_header_list_size(MAX_HEAD as u32).initial_max_send_streams(0);
        let (sender, driver) = builder.handshake(TokioIo::new(stream)).await?;
        let http2 = Self { sender, driver: Rc::new(RefCell::new(driver)) };
        let driver = Rc::clone(&http2.driver);
        tokio::task::spawn_local(poll_fn(move |context| driver.borrow_mut().poll_unpin(context)));
        // The limit comes with the server's first frame, of which hyper gives no sign.
        let mut pause = Duration::from_millis(1);
        while http2.max_streams() == 0 && !http2.sender.is_closed() {
            sleep(pause).await;
            pause = pause.mul_f64(1.5).min(Duration::from_millis(50));
        }
        Ok(http2)
    }

    fn max_streams(&self) -> usize {
        self.driver.borrow().current_max_send_streams()
    }

    async fn send(&self, outgoing: OutgoingRequest, deadline: Instant) -> Result<Received, SendError> {
        let mut error =
            match timeout_at(deadline, self.sender.clone().try_send_request(outgoing.request)).await {
                Ok(Ok(response)) => return Ok(read_body(response, deadline).await),
                Ok(Err(error)) => error,
                Err(_) => return Err(SendError::Timeout),
            };
        let (was_unsent, cause) = (error.take_message().is_some(), error.into_error());
        let kind = match cause.source().and_then(|cause| cause.downcast_ref::<h2::Error>()) {
            Some(error) if error.reason() == Some(h2::Reason::HTTP_1_1_REQUIRED) => SendError::Http1Required,
            _ if was_unsent => SendError::Unseen,
            // A server has not begun on the requests after its GOAWAY, nor on those that it refuses.
            Some(error)
                if error.is_remote()
                    && (error.is_go_away() || error.reason() == Some(h2::Reason::REFUSED_STREAM)) =>
            {
                SendError::Unseen
            }
            Some(error) if error.is_library() && error.reason() != Some(h2::Reason::CANCEL) => {
                SendError::MalformedHttp2
            }
            _ => SendError::Failed,
        };
        Err(kind(cause))
    }
}

async fn read_body(response: http::Response<Incoming>, deadline: Instant) -> Received {
    let (mut head, mut body) = response.into_parts();
    let (mut start, is_empty) = (BytesMut::new(), body.is_end_stream());
    let read = async {
        while let Some(frame) = body.frame().await {
            let data = frame.ok()?.into_data().unwrap_or_default();
            let room = MAX_BODY - start.len();
            start.extend_from_slice(&data[..data.len().min(room)]);
            (data.len() <= room).then_some(())?;
        }
        Some(())
    };
    let is_whole =
        is_empty || timeout_at(deadline.min(Instant::now() + BODY_TIMEOUT), read).await == Ok(Some(()));
    Received {
        status: head.status,
        phrase: head.extensions.remove(),
        headers: head.headers,
        body: start.freeze(),
        is_whole,
    }
}

pub fn http1_builder() -> http1::Builder {
    let mut builder = http1::Builder::new();
    // With these, a sloppy header costs neither the response's body nor the connection.
    builder
        .title_case_headers(true)
        .allow_obsolete_multiline_headers_in_responses(true)
        .allow_spaces_after_header_name_in_responses(true)
        .ignore_invalid_headers_in_responses(true)
        .max_buf_size(MAX_HEAD);
    builder
}
