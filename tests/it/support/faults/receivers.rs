//! Two receivers, one of HTTP/1.1 and one of HTTP/2 over TLS, that misbehave on request.

use std::convert::Infallible;
use std::pin::pin;
use std::sync::Arc;
use std::sync::atomic::AtomicUsize;
use std::sync::atomic::Ordering::SeqCst;
use std::time::Duration;

use bytes::Bytes;
use futures_util::{StreamExt, stream};
use http_body_util::combinators::UnsyncBoxBody;
use http_body_util::{BodyExt, StreamBody};
use hyper::body::{Frame, Incoming};
use hyper_util::rt::{TokioExecutor, TokioIo};
use hyper_util::server::conn::auto;
use serde_json::Value;
use tokio::io::{AsyncRead, AsyncWrite};
use tokio::net::{TcpListener, TcpStream};
use tokio::sync::watch;
use tokio::task::JoinSet;
use tokio::time::sleep;

use super::tally::Tally;
use crate::support::{RUNTIME, pki};

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Mood {
    Sound,
    Resets,
    /// Never answers.
    Hangs,
    /// Answers with a body that comes a byte at a time, for ever.
    Drips,
    Gigabyte,
    /// Closes each connection after a moment, in use or not.
    ClosesConnections,
    GoesAway,
    BadCertificate,
}

pub struct Receivers {
    pub urls: [String; 2],
    state: Arc<State>,
    _servers: JoinSet<()>,
}

struct State {
    tally: Arc<Tally>,
    mood: watch::Sender<Mood>,
    misdeeds: AtomicUsize,
}

impl Receivers {
    pub fn start(tally: &Arc<Tally>) -> Self {
        let state = Arc::new(State {
            tally: Arc::clone(tally),
            mood: watch::Sender::new(Mood::Sound),
            misdeeds: 0.into(),
        });
        let mut servers = JoinSet::new();
        let urls = ["http", "https"].map(|scheme| {
            let listener = RUNTIME.block_on(TcpListener::bind("127.0.0.1:0")).unwrap();
            let url = format!("{scheme}://{}/", listener.local_addr().unwrap());
            servers.spawn_on(Arc::clone(&state).listen(listener, scheme == "https"), RUNTIME.handle());
            url
        });
        Self { urls, state, _servers: servers }
    }

    pub fn set(&self, mood: Mood) {
        self.state.misdeeds.store(0, SeqCst);
        self.state.mood.send_replace(mood);
    }

    /// Whether the present mood has met a request or connection.
    pub fn have_misbehaved(&self) -> bool {
        self.state.misdeeds.load(SeqCst) > 0
    }
}

impl State {
    fn is(&self, mood: Mood) -> bool {
        (*self.mood.borrow() == mood).then(|| self.misdeeds.fetch_add(1, SeqCst)).is_some()
    }

    async fn listen(self: Arc<Self>, listener: TcpListener, is_tls: bool) {
        let acceptors = ["server", "client"].map(|role| pki::acceptor_as(role, "h2", false));
        let mut connections = JoinSet::new();
        while let Ok((stream, _)) = listener.accept().await {
            while connections.try_join_next().is_some() {}
            let tls = is_tls.then(|| acceptors[usize::from(self.is(Mood::BadCertificate))].clone());
            let state = Arc::clone(&self);
            connections.spawn(async move {
                let mut stream: TcpStream = stream;
                stream.set_nodelay(true).ok()?;
                match tls {
                    Some(tls) => state.serve(tls.accept(&mut stream).await.ok()?).await,
                    None => state.serve(&mut stream).await,
                }
                state.is(Mood::Resets).then(|| stream.set_zero_linger())
            });
        }
    }

    async fn serve(self: &Arc<Self>, stream: impl AsyncRead + AsyncWrite + Unpin + Send) {
        // hyper wants a stream of its own.
        let (mut stream, (mut near, far)) = (stream, tokio::io::duplex(1 << 16));
        let state = Arc::clone(self);
        let service = hyper::service::service_fn(move |request| Arc::clone(&state).answer(request));
        let builder = auto::Builder::new(TokioExecutor::new());
        let (mut connection, mut moods) =
            (pin!(builder.serve_connection(TokioIo::new(far), service)), self.mood.subscribe());
        let trouble = async {
            let ends_connections =
                [Mood::Resets, Mood::ClosesConnections, Mood::GoesAway, Mood::BadCertificate];
            drop(moods.wait_for(|mood| ends_connections.contains(mood)).await);
            sleep(Duration::from_millis(fastrand::u64(..40))).await;
        };
        let served = async {
            tokio::select! {
                _ = &mut connection => std::future::pending().await,
                () = trouble => {}
            }
            if !self.is(Mood::ClosesConnections) && self.is(Mood::GoesAway) {
                connection.as_mut().graceful_shutdown();
                let _ = connection.await;
                sleep(Duration::from_millis(100)).await;
            }
        };
        tokio::select! {
            _ = tokio::io::copy_bidirectional(&mut stream, &mut near) => {}
            () = served => {}
        }
    }

    async fn answer(
        self: Arc<Self>,
        request: http::Request<Incoming>,
    ) -> hyper::Result<http::Response<UnsyncBoxBody<Bytes, Infallible>>> {
        let (head, body) = request.into_parts();
        let body = body.collect().await?.to_bytes();
        if self.is(Mood::Hangs) || self.is(Mood::Resets) {
            std::future::pending::<()>().await;
        }
        static BLOCK: [u8; 1 << 16] = [b'x'; 1 << 16];
        let chunks = if self.is(Mood::Drips) {
            stream::repeat(Bytes::from_static(b"x"))
                .then(async |byte| (sleep(Duration::from_millis(100)).await, byte).1)
                .boxed()
        } else {
            stream::repeat(Bytes::from_static(&BLOCK))
                .take(if self.is(Mood::Gigabyte) { 1 << 14 } else { 0 })
                .boxed()
        };
        let told_of = || {
            serde_json::from_slice::<Value>(&body).unwrap()["message_id"].as_str().unwrap().parse().unwrap()
        };
        let status = match head.uri.path() {
            "/callback" => self.tally.receive_callback(told_of()),
            "/notify" => self.tally.receive_notification(told_of()),
            path => {
                let moves = path.strip_prefix("/moved/").map(|moves| moves.parse().unwrap());
                self.tally.receive(head.headers["webhook-id"].to_str().unwrap().parse().unwrap(), moves)
            }
        };
        let body = StreamBody::new(chunks.map(|chunk| Ok(Frame::data(chunk)))).boxed_unsync();
        Ok(http::Response::builder().status(status).body(body).unwrap())
    }
}
