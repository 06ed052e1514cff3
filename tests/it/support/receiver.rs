//! An HTTP server that records what it gets and answers as a test tells it to.

use std::convert::Infallible;
use std::net::SocketAddr;
use std::sync::atomic::{AtomicUsize, Ordering::SeqCst};
use std::sync::{Arc, Mutex};
use std::time::Duration;

use bytes::Bytes;
use http::{Request, Response};
use http_body_util::BodyExt;
use hyper::body::Incoming;
use hyper_util::rt::{TokioExecutor, TokioIo};
use hyper_util::server::conn::auto;
use tokio::net::TcpSocket;
use tokio::sync::watch;
use tokio::task::{JoinHandle, JoinSet};

use super::{RUNTIME, pki, unix_millis, until};

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Scheme {
    Http,
    Https,
    Http2,
    /// Demands a client certificate.
    Mutual,
}

#[derive(Clone, Debug)]
pub struct Seen {
    /// Unix milliseconds.
    pub at: i64,
    pub head: http::request::Parts,
    pub body: Bytes,
}

pub struct Reply {
    pub status: u16,
    pub delay: Duration,
    pub headers: Vec<(&'static str, String)>,
    pub body: String,
}

type Script = dyn Fn(&Seen, &[Seen]) -> Reply + Send + Sync;

pub struct Receiver {
    pub address: SocketAddr,
    scheme: Scheme,
    state: Arc<State>,
    server: JoinHandle<()>,
}

struct State {
    script: Mutex<Box<Script>>,
    seen: Mutex<Vec<Seen>>,
    is_holding: watch::Sender<bool>,
    connections: AtomicUsize,
    busy: AtomicUsize,
    most_busy: AtomicUsize,
}

pub fn status(status: u16) -> Reply {
    Reply { status, delay: Duration::ZERO, headers: Vec::new(), body: String::new() }
}

impl Reply {
    pub fn after(self, seconds: u64) -> Self {
        Self { delay: Duration::from_secs(seconds), ..self }
    }

    pub fn saying(self, body: impl ToString) -> Self {
        Self { body: body.to_string(), ..self }
    }

    pub fn with(mut self, name: &'static str, value: impl ToString) -> Self {
        self.headers.push((name, value.to_string()));
        self
    }
}

impl Seen {
    #[track_caller]
    pub fn json(&self) -> serde_json::Value {
        serde_json::from_slice(&self.body).unwrap()
    }

    pub fn header(&self, name: &str) -> Option<&str> {
        self.head.headers.get(name).map(|value| value.to_str().unwrap())
    }
}

/// `/{method}/{status}/{delay seconds}`, as rabbitmq-worker's test server; else 200.
fn by_path(seen: &Seen, _: &[Seen]) -> Reply {
    match seen.head.uri.path().split('/').collect::<Vec<_>>()[..] {
        ["", method @ ("get" | "post" | "put"), ..]
            if !method.eq_ignore_ascii_case(seen.head.method.as_str()) =>
        {
            status(405)
        }
        ["", "get" | "post" | "put", code, delay] => {
            Reply { delay: Duration::from_secs_f64(delay.parse().unwrap()), ..status(code.parse().unwrap()) }
        }
        _ => status(200),
    }
}

/// Serves each connection on loopback until the returned task is aborted.
pub fn serve<F: Future<Output = Response<String>> + Send + 'static>(
    address: &str,
    scheme: Scheme,
    on_connection: impl Fn() + Send + 'static,
    answer: impl Fn(Request<Incoming>) -> F + Clone + Send + Sync + 'static,
) -> (SocketAddr, JoinHandle<()>) {
    let _runtime = RUNTIME.enter();
    let address: SocketAddr = address.parse().unwrap();
    let socket = if address.is_ipv4() { TcpSocket::new_v4() } else { TcpSocket::new_v6() }.unwrap();
    socket.set_reuseaddr(true).unwrap();
    socket.bind(address).unwrap();
    let listener = socket.listen(4096).unwrap();
    let tls =
        pki::acceptor(if scheme == Scheme::Http2 { "h2" } else { "http/1.1" }, scheme == Scheme::Mutual);
    let address = listener.local_addr().unwrap();
    let server = RUNTIME.spawn(async move {
        let mut connections = JoinSet::new();
        while let Ok((stream, _)) = listener.accept().await {
            on_connection();
            while connections.try_join_next().is_some() {}
            let (tls, answer) = (tls.clone(), answer.clone());
            connections.spawn(async move {
                stream.set_nodelay(true).ok()?;
                let service = hyper::service::service_fn(|request| {
                    let answer = answer(request);
                    async { Ok::<_, Infallible>(answer.await) }
                });
                let server = auto::Builder::new(TokioExecutor::new());
                match scheme {
                    Scheme::Http => server.serve_connection(TokioIo::new(stream), service).await.ok(),
                    _ => server
                        .serve_connection(TokioIo::new(tls.accept(stream).await.ok()?), service)
                        .await
                        .ok(),
                }
            });
        }
    });
    (address, server)
}

impl Receiver {
    pub fn start() -> Self {
        Self::on("127.0.0.1:0", Scheme::Http)
    }

    pub fn on(address: &str, scheme: Scheme) -> Self {
        let (seen, is_holding, connections, busy, most_busy) = Default::default();
        let script = Mutex::<Box<Script>>::new(Box::new(by_path));
        let state = Arc::new(State { script, seen, is_holding, connections, busy, most_busy });
        let (counter, answerer) = (Arc::clone(&state), Arc::clone(&state));
        let count = move || _ = counter.connections.fetch_add(1, SeqCst);
        let (address, server) =
            serve(address, scheme, count, move |request| Arc::clone(&answerer).answer(request));
        Self { address, scheme, state, server }
    }

    /// The script is given the request and those before it.
    pub fn script(&self, script: impl Fn(&Seen, &[Seen]) -> Reply + Send + Sync + 'static) {
        *self.state.script.lock().unwrap() = Box::new(script);
    }

    /// While it holds its answers, requests stay under way.
    pub fn hold_answers(&self, is_holding: bool) {
        self.state.is_holding.send_replace(is_holding);
    }

    /// Closes the port and every connection.
    pub fn stop_serving(&self) {
        self.server.abort();
    }

    pub fn url(&self, path: &str) -> String {
        format!("http{}://{}{path}", if self.scheme == Scheme::Http { "" } else { "s" }, self.address)
    }

    pub fn seen(&self) -> Vec<Seen> {
        self.state.seen.lock().unwrap().clone()
    }

    /// Each request's id, in the order in which they came.
    pub fn ids(&self) -> Vec<String> {
        let seen = self.state.seen.lock().unwrap();
        seen.iter().map(|seen| seen.header("webhook-id").unwrap().to_owned()).collect()
    }

    pub fn count(&self) -> usize {
        self.state.seen.lock().unwrap().len()
    }

    #[track_caller]
    pub fn wait_for(&self, count: usize) -> Vec<Seen> {
        until(&format!("{count} requests"), || self.count() >= count);
        self.seen()
    }

    /// Waits until each of the ids `0..count` has come at least once.
    #[track_caller]
    pub fn wait_for_each(&self, count: usize) {
        self.wait_for_ids(&(0..count).collect::<Vec<_>>());
    }

    #[track_caller]
    pub fn wait_for_ids(&self, wanted: &[usize]) {
        until(&format!("each of {} jobs", wanted.len()), || {
            let seen = self.state.seen.lock().unwrap();
            seen.len() >= wanted.len() && {
                let ids = seen.iter().filter_map(|seen| seen.header("webhook-id")?.parse().ok());
                let ids: std::collections::HashSet<usize> = ids.collect();
                wanted.iter().all(|id| ids.contains(id))
            }
        });
    }

    /// Waits for the first request with this id.
    #[track_caller]
    pub fn job(&self, id: &str) -> Seen {
        super::eventually(&format!("job {id}"), || {
            self.state.seen.lock().unwrap().iter().find(|seen| seen.header("webhook-id") == Some(id)).cloned()
        })
    }

    pub fn connections(&self) -> usize {
        self.state.connections.load(SeqCst)
    }

    pub fn most_at_once(&self) -> usize {
        self.state.most_busy.load(SeqCst)
    }
}

impl State {
    async fn answer(self: Arc<Self>, request: Request<Incoming>) -> Response<String> {
        let (at, (head, body)) = (unix_millis(), request.into_parts());
        let seen =
            Seen { at, head, body: body.collect().await.map(|body| body.to_bytes()).unwrap_or_default() };
        let reply = {
            let mut before = self.seen.lock().unwrap();
            let reply = self.script.lock().unwrap()(&seen, &before);
            before.push(seen);
            reply
        };
        self.most_busy.fetch_max(self.busy.fetch_add(1, SeqCst) + 1, SeqCst);
        drop(self.is_holding.subscribe().wait_for(|is_holding| !is_holding).await);
        if !reply.delay.is_zero() {
            tokio::time::sleep(reply.delay).await;
        }
        self.busy.fetch_sub(1, SeqCst);
        let response = reply
            .headers
            .iter()
            .fold(Response::builder(), |response, (name, value)| response.header(*name, value));
        response.status(reply.status).body(reply.body).unwrap()
    }
}

impl Drop for Receiver {
    fn drop(&mut self) {
        self.stop_serving();
    }
}
