//! Sends a job's request: one attempt, with its redirects, under one time-out.

use std::borrow::Cow;
use std::rc::Rc;
use std::time::Duration;

use bytes::{Bytes, BytesMut};
use http::header::{LOCATION, RETRY_AFTER};
use http::{HeaderValue, Method, StatusCode};
use http_body_util::BodyExt;
use hyper::body::Incoming;
use tokio::time::{Instant, timeout_at};

use crate::core::address::{Guard, Policy};
use crate::core::answer::{Answer, Response};
use crate::core::destination::{Destination, Destinations};
use crate::core::job::{Job, Request};
use crate::core::message::Kind;
use crate::core::text::{clip, describe};
use crate::core::url::Origin;
use crate::tls::Trust;

mod connection;
pub mod credentials;
mod dial;
pub mod oauth;
mod pool;
mod redirect;
pub mod signing;
mod wire;

use connection::Connection;
use credentials::Credentials;
use pool::Pool;

const MAX_REDIRECTS: usize = 10;
/// A response is read to its end so that the connection can be used again, but only this far.
const MAX_BODY: usize = 64 * 1024;
/// The status has decided by then, so a body that drips does not get the whole time-out.
const BODY_TIME: Duration = Duration::from_secs(2);

#[derive(Clone)]
pub struct Settings {
    pub trust: Trust,
    pub max_idle: usize,
    /// Whether the proxy variables also apply to this machine's own addresses.
    pub proxy_loopback: bool,
    pub policy: Policy,
    pub destinations: Destinations,
    pub credentials: Vec<credentials::Settings>,
}

#[derive(Debug, thiserror::Error)]
enum Failure {
    #[error("cannot connect to {peer}")]
    Connect { peer: String, source: std::io::Error },
    #[error("TLS with {peer} failed")]
    Tls { peer: String, source: std::io::Error },
    #[error("the request to {peer} failed")]
    Exchange { peer: String, source: hyper::Error },
    #[error("the proxy {0}")]
    Proxy(String),
    #[error("{status} from {peer} has a Location that {problem}")]
    Location { status: http::StatusCode, peer: String, problem: crate::core::url::BadUrl },
    #[error("stopped after {MAX_REDIRECTS} redirects")]
    TooManyRedirects,
    #[error("{0}")]
    Blocked(String),
    #[error("{0}")]
    Other(String),
    #[error("cannot build the request")]
    Build(#[from] http::Error),
}

pub struct Egress {
    settings: Settings,
    pool: Rc<Pool>,
    credentials: Vec<Credentials>,
}

/// One request on its way, and what it may show.
#[derive(Clone, Copy)]
struct Hop<'a> {
    job: &'a Job,
    request: &'a Request,
    pool: &'a Pool,
    credentials: Option<&'a Credentials>,
    token: Option<&'a HeaderValue>,
}

type Exchanged = (http::Response<Incoming>, Connection);

/// A response whose body is still to be read.
struct Reply<'a> {
    head: http::response::Parts,
    body: Incoming,
    connection: Connection,
    pool: &'a Pool,
}

impl Egress {
    pub fn new(settings: &Settings) -> Self {
        Self {
            pool: Pool::new(dial::Dialer::new(&settings.trust, settings.proxy_loopback), settings.max_idle),
            credentials: settings.credentials.iter().map(Credentials::new).collect(),
            settings: settings.clone(),
        }
    }

    pub fn signs_for(&self, destination: &Destination) -> bool {
        self.credentials_of(destination).is_some_and(|credentials| !credentials.settings.signers.is_empty())
    }

    pub async fn send(&self, job: &Job, destination: &Destination) -> Answer {
        let deadline = Instant::now() + destination.timeout;
        match timeout_at(deadline, self.follow(job, destination, deadline)).await {
            Ok(reply) => answer(reply, deadline).await,
            Err(_) => {
                let (origin, limit) =
                    (&job.request.url.origin, humantime::format_duration(destination.timeout));
                Answer::Failure(format!("Timeout exceeded: no response from {origin} within {limit}"))
            }
        }
    }

    fn credentials_of(&self, destination: &Destination) -> Option<&Credentials> {
        self.credentials.get(destination.credentials?)
    }

    /// The pool of a host that a job was not addressed to: with that host's CA, if it has one.
    fn pool_for(&self, origin: &Origin, show_certificate: bool) -> Option<&Rc<Pool>> {
        self.credentials_of(&self.settings.destinations.of(origin))?.pool(show_certificate, &self.settings)
    }

    async fn follow(
        &self,
        job: &Job,
        destination: &Destination,
        deadline: Instant,
    ) -> Result<Reply<'_>, Failure> {
        // TRACE would echo them to whoever gets the outcome.
        let mut credentials =
            self.credentials_of(destination).filter(|_| job.request.method != Method::TRACE);
        let mut pool = self
            .credentials_of(destination)
            .and_then(|own| own.pool(true, &self.settings))
            .unwrap_or(&self.pool);
        let mut request = Cow::Borrowed(&job.request);
        for _ in 0..=MAX_REDIRECTS {
            let hop = Hop { job, request: &request, pool, credentials, token: None };
            let exchanged = match credentials.and_then(|credentials| credentials.tokens.as_ref()) {
                Some(tokens) => Box::pin(self.exchange_with_token(hop, tokens, deadline)).await?,
                None => self.exchange(hop).await?,
            };
            let reply = Reply::new(exchanged, pool);
            let status = reply.head.status;
            let means_later = job.kind() == Kind::Hub && status == StatusCode::FOUND;
            let is_followed = destination.follow_redirects && redirect::is_one(status) && !means_later;
            let Some(location) = reply.head.headers.get(LOCATION).filter(|_| is_followed) else {
                return Ok(reply);
            };
            let next = redirect::next(&request, status, location).map_err(|problem| Failure::Location {
                status,
                peer: request.url.origin.to_string(),
                problem,
            })?;
            if next.url.origin != request.url.origin {
                // For good, even if a later hop leads back.
                (credentials, pool) = (None, self.pool_for(&next.url.origin, false).unwrap_or(&self.pool));
            }
            request = Cow::Owned(next);
            reply.drain(deadline).await;
        }
        Err(Failure::TooManyRedirects)
    }

    /// A token can be revoked before it expires, so a 401 gets one new one.
    async fn exchange_with_token(
        &self,
        hop: Hop<'_>,
        tokens: &oauth::Tokens,
        deadline: Instant,
    ) -> Result<Exchanged, Failure> {
        let fetch = async |job: &Job| {
            let pool = self.pool_for(&job.request.url.origin, true).map_or(hop.pool, |pool| pool);
            let exchanged =
                self.exchange(Hop { job, request: &job.request, pool, credentials: None, token: None }).await;
            answer(exchanged.map(|exchanged| Reply::new(exchanged, pool)), deadline).await
        };
        let token = tokens.get(None, fetch).await.map_err(Failure::Other)?;
        let exchanged = self.exchange(Hop { token: Some(&token), ..hop }).await?;
        if exchanged.0.status() != StatusCode::UNAUTHORIZED {
            return Ok(exchanged);
        }
        Reply::new(exchanged, hop.pool).drain(deadline).await;
        let token = tokens.get(Some(&token), fetch).await.map_err(Failure::Other)?;
        self.exchange(Hop { token: Some(&token), ..hop }).await
    }

    async fn exchange(
        &self,
        Hop { job, request, pool, credentials, token }: Hop<'_>,
    ) -> Result<Exchanged, Failure> {
        let origin = &request.url.origin;
        let outgoing = |connection: &Connection| {
            let mut outgoing = wire::request(request, job.webhook_id(), connection)?;
            credentials
                .map_or(Ok(()), |own| own.present(token, outgoing.headers_mut(), &request.body))
                .map(|()| outgoing)
        };
        let guard = Guard { policy: &self.settings.policy, job, is_local: crate::net::is_local };
        let mut kept = pool.reuse(origin).await;
        // It may have been made for a job with other rules.
        if let Some(barred) = kept.take_if(|kept| dial::vet(origin, &kept.addresses, guard).is_err()) {
            pool.release(barred);
        }
        // A server may close an idle connection just as it is used again. That says nothing
        // about the server, so the request goes out once more on a new one.
        if let Some(mut connection) = kept {
            match connection.send(outgoing(&connection)?).await {
                Ok(response) => return Ok((response, connection)),
                Err(source) if source.is_parse() => {
                    return Err(Failure::Exchange { peer: origin.to_string(), source });
                }
                Err(_) => pool.discard(&connection),
            }
        }
        // Boxed because a handshake's state is large, and every attempt would carry it.
        let mut connection = Box::pin(pool.connect(origin, guard)).await?;
        match connection.send(outgoing(&connection)?).await {
            Ok(response) => Ok((response, connection)),
            Err(source) => Err(Failure::Exchange { peer: origin.to_string(), source }),
        }
    }
}

async fn answer(reply: Result<Reply<'_>, Failure>, deadline: Instant) -> Answer {
    let reply = match reply {
        Ok(reply) => reply,
        Err(Failure::Blocked(cause)) => return Answer::Blocked(cause),
        Err(failure) => return Answer::Failure(describe(&failure)),
    };
    let phrase =
        reply.head.extensions.get::<hyper::ext::ReasonPhrase>().map(|phrase| lossy(phrase.as_bytes()));
    Answer::Response(Response {
        status: reply.head.status,
        phrase: phrase.filter(|phrase| !phrase.is_empty()),
        retry_after: reply.head.headers.get(RETRY_AFTER).map(|value| lossy(value.as_bytes())),
        body: reply.drain(deadline).await,
    })
}

impl<'a> Reply<'a> {
    fn new((response, connection): Exchanged, pool: &'a Pool) -> Self {
        let (head, body) = response.into_parts();
        Self { head, body, connection, pool }
    }

    /// Returns the start of the body. The connection is kept only if the body was read whole.
    async fn drain(mut self, deadline: Instant) -> Bytes {
        let mut start = BytesMut::new();
        let read = async {
            while let Some(frame) = self.body.frame().await {
                let data = frame.ok()?.into_data().unwrap_or_default();
                let room = MAX_BODY - start.len();
                start.extend_from_slice(&data[..data.len().min(room)]);
                (data.len() <= room).then_some(())?;
            }
            Some(())
        };
        if timeout_at(deadline.min(Instant::now() + BODY_TIME), read).await == Ok(Some(())) {
            self.pool.release(self.connection);
        }
        start.freeze()
    }
}

fn lossy(bytes: &[u8]) -> String {
    clip(&String::from_utf8_lossy(bytes), 100).to_owned()
}
