//! Sends a job's request: one attempt, with its redirects, under one time-out.

use std::borrow::Cow;
use std::rc::Rc;
use std::time::Duration;

use bytes::{Bytes, BytesMut};
use http::header::{LOCATION, RETRY_AFTER};
use http_body_util::BodyExt;
use hyper::body::Incoming;
use tokio::time::{Instant, timeout_at};

use crate::core::address::{Guard, Policy};
use crate::core::answer::{Answer, Response};
use crate::core::destination::Destination;
use crate::core::job::{Job, Request};
use crate::core::text::{clip, describe};
use crate::tls::Trust;

mod connection;
mod dial;
mod pool;
mod redirect;
mod wire;

use connection::Connection;
use pool::Pool;

const MAX_REDIRECTS: usize = 10;
/// A response is read to its end so that the connection can be used again, but only this far.
const MAX_BODY: usize = 64 * 1024;
/// The status has decided by then, so a body that drips does not get the whole time-out.
const BODY_TIME: Duration = Duration::from_secs(2);

#[derive(Clone, PartialEq)]
pub struct Settings {
    pub trust: Trust,
    pub max_idle: usize,
    /// Whether the proxy variables also apply to this machine's own addresses.
    pub proxy_loopback: bool,
    pub policy: Policy,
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
    Unvetted(String),
    #[error("cannot build the request")]
    Build(#[from] http::Error),
}

pub struct Egress {
    pool: Rc<Pool>,
    policy: Policy,
}

impl Egress {
    pub fn new(settings: &Settings) -> Self {
        Self {
            pool: Pool::new(dial::Dialer::new(settings), settings.max_idle),
            policy: settings.policy.clone(),
        }
    }

    pub async fn send(&self, job: &Job, destination: &Destination) -> Answer {
        let deadline = Instant::now() + destination.timeout;
        let (head, body, connection) =
            match timeout_at(deadline, self.follow(job, destination, deadline)).await {
                Ok(Ok(reply)) => reply,
                Ok(Err(Failure::Blocked(cause))) => return Answer::Blocked(cause),
                Ok(Err(failure)) => return Answer::Failure(describe(&failure)),
                Err(_) => {
                    let (origin, limit) =
                        (&job.request.url.origin, humantime::format_duration(destination.timeout));
                    return Answer::Failure(format!(
                        "Timeout exceeded: no response from {origin} within {limit}"
                    ));
                }
            };
        let phrase = head.extensions.get::<hyper::ext::ReasonPhrase>().map(|phrase| lossy(phrase.as_bytes()));
        Answer::Response(Response {
            status: head.status,
            phrase: phrase.filter(|phrase| !phrase.is_empty()),
            retry_after: head.headers.get(RETRY_AFTER).map(|value| lossy(value.as_bytes())),
            body: self.drain(body, connection, deadline).await,
        })
    }

    async fn follow(
        &self,
        job: &Job,
        destination: &Destination,
        deadline: Instant,
    ) -> Result<(http::response::Parts, Incoming, Connection), Failure> {
        let mut request = Cow::Borrowed(&job.request);
        for _ in 0..=MAX_REDIRECTS {
            let (response, connection) = self.exchange(&request, job).await?;
            let (head, body) = response.into_parts();
            let location = head.headers.get(LOCATION);
            let Some(location) =
                location.filter(|_| destination.follow_redirects && redirect::is_one(head.status))
            else {
                return Ok((head, body, connection));
            };
            let next = redirect::next(&request, head.status, location).map_err(|problem| {
                Failure::Location { status: head.status, peer: request.url.origin.to_string(), problem }
            })?;
            request = Cow::Owned(next);
            self.drain(body, connection, deadline).await;
        }
        Err(Failure::TooManyRedirects)
    }

    async fn exchange(
        &self,
        request: &Request,
        job: &Job,
    ) -> Result<(http::Response<Incoming>, Connection), Failure> {
        let (origin, id) = (&request.url.origin, &job.id);
        let guard = Guard { policy: &self.policy, job, is_local: crate::net::is_local };
        let mut kept = self.pool.reuse(origin).await;
        // It may have been made for a job with other rules.
        if let Some(barred) = kept.take_if(|kept| dial::vet(origin, &kept.addresses, guard).is_err()) {
            self.pool.release(barred);
        }
        // A server may close an idle connection just as it is used again. That says nothing
        // about the server, so the request goes out once more on a new one.
        if let Some(mut connection) = kept {
            match connection.send(wire::request(request, id, &connection)?).await {
                Ok(response) => return Ok((response, connection)),
                Err(source) if source.is_parse() => {
                    return Err(Failure::Exchange { peer: origin.to_string(), source });
                }
                Err(_) => self.pool.discard(&connection),
            }
        }
        // Boxed because a handshake's state is large, and every attempt would carry it.
        let mut connection = Box::pin(self.pool.connect(origin, guard)).await?;
        match connection.send(wire::request(request, id, &connection)?).await {
            Ok(response) => Ok((response, connection)),
            Err(source) => Err(Failure::Exchange { peer: origin.to_string(), source }),
        }
    }

    /// Returns the start of the body. The connection is kept only if the body was read whole.
    async fn drain(&self, mut body: Incoming, connection: Connection, deadline: Instant) -> Bytes {
        let mut start = BytesMut::new();
        let read = async {
            while let Some(frame) = body.frame().await {
                let data = frame.ok()?.into_data().unwrap_or_default();
                let room = MAX_BODY - start.len();
                start.extend_from_slice(&data[..data.len().min(room)]);
                (data.len() <= room).then_some(())?;
            }
            Some(())
        };
        if timeout_at(deadline.min(Instant::now() + BODY_TIME), read).await == Ok(Some(())) {
            self.pool.release(connection);
        }
        start.freeze()
    }
}

fn lossy(bytes: &[u8]) -> String {
    clip(&String::from_utf8_lossy(bytes), 100).to_owned()
}
