//! Sends a job's request: one attempt, with its redirects, under one time-out.
//!
//! The dispatcher calls `Egress::send` in a task for each attempt. That takes a connection from the
//! `Pool`, or has the `Dialer` make one to an address that the job's rules allow. It adds the
//! destination's credentials, and returns an `AttemptResult`. What that result means, and any retry, is
//! for the core to decide.

use std::borrow::Cow;
use std::cell::Cell;
use std::rc::Rc;
use std::sync::Arc;
use std::time::Duration;

use http::header::{DATE, LOCATION, RETRY_AFTER};
use http::{HeaderValue, Method, StatusCode};
use tokio::time::{Instant, timeout_at};

use crate::clock;
use crate::core::address::{AddressGuard, AddressPolicy};
use crate::core::attempt::{AttemptResult, Redirect, Response};
use crate::core::destination::{Destination, Destinations, NamedDestination};
use crate::core::job::{Job, Request};
use crate::core::message::JobKind;
use crate::core::text::clip;
use crate::core::url::Origin;
use crate::core::{mask, retry_after};
use crate::tls::{self, Trust};
use crate::warnings::Skip;

mod connection;
pub mod credentials;
mod dial;
mod head;
pub mod hmac;
mod http1;
pub mod oauth;
mod pool;
pub mod proxy;
mod recent;
mod redirect;
pub mod signing;
mod socket;
mod tunnel;
mod wire;

use connection::{Connection, Mode, Received, SendError};
use credentials::Credentials;
use pool::Pool;
pub use pool::PoolLimits;

const MAX_REDIRECTS: usize = 10;

/// All that the config says about sending requests.
#[derive(Clone)]
pub struct Settings {
    pub trust: Trust,
    pub pool: PoolLimits,
    pub proxies: proxy::Proxies,
    pub policy: AddressPolicy,
    pub destinations: Destinations,
    pub credentials: Arc<[credentials::Settings]>,
}

/// Why an attempt got no usable response.
#[derive(Debug, thiserror::Error)]
enum EgressError {
    #[error("cannot connect to {peer}")]
    Connect { peer: String, source: std::io::Error },
    #[error("TLS with {peer} failed")]
    Tls { peer: String, source: std::io::Error },
    #[error("the request to {peer} failed")]
    Exchange { peer: String, source: hyper::Error },
    #[error(
        "the answer from {peer} is not valid HTTP/2, so HTTP/1.1 is used next (HttpVersion = 1.1 does so from the start)"
    )]
    MalformedHttp2 { peer: String, source: hyper::Error },
    #[error("no response in time")]
    Timeout,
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

/// The HTTP client: its pools, and each destination's credentials.
pub struct Egress {
    settings: Settings,
    pool: Rc<Pool>,
    credentials: Vec<Credentials>,
}

/// One request on its way, and what it may show.
#[derive(Clone, Copy)]
struct Hop<'a> {
    job: &'a Job,
    named: Option<&'a NamedDestination>,
    request: &'a Request,
    pool: &'a Pool,
    credentials: Option<&'a Credentials>,
    token: Option<&'a HeaderValue>,
    http2: bool,
    /// The end of the attempt's time. Only a wait that is not the receiver's fault moves it.
    deadline: &'a Cell<Instant>,
}

impl Egress {
    pub fn new(settings: &Settings) -> Self {
        Self {
            pool: Pool::new(dial::Dialer::new(&settings.trust, &settings.proxies), settings.pool),
            credentials: settings.credentials.iter().map(Credentials::new).collect(),
            settings: settings.clone(),
        }
    }

    /// The client for a new config. It keeps the connections and tokens that the changes do not concern.
    /// New connections check against the system's roots as they are now.
    pub fn reconfigured(&self, settings: &Settings) -> Self {
        let keeps_connections =
            settings.trust == self.settings.trust && settings.proxies == self.settings.proxies;
        let dialer = dial::Dialer::new(&settings.trust, &settings.proxies);
        let pool = if keeps_connections {
            self.pool.reconfigure(dialer, settings.pool);
            Rc::clone(&self.pool)
        } else {
            Pool::new(dialer, settings.pool)
        };
        let mut credentials: Vec<_> = settings.credentials.iter().map(Credentials::new).collect();
        let before: std::collections::HashMap<_, _> =
            self.credentials.iter().map(|old| (&old.settings.hosts, old)).collect();
        for own in &mut credentials {
            before
                .get(&own.settings.hosts)
                .into_iter()
                .for_each(|old| own.inherit(old, keeps_connections, settings));
        }
        Self { pool, credentials, settings: settings.clone() }
    }

    pub fn signs_for(&self, job: &Job, destination: &Destination) -> bool {
        self.credentials_for(job, destination)
            .is_some_and(|credentials| !credentials.settings.signers.is_empty())
    }

    /// Makes one attempt. Gives its result, and the redirects that were followed.
    pub async fn send(&self, job: &Job, destination: &Destination) -> (AttemptResult, Vec<Redirect>) {
        let (deadline, mut redirects) = (Cell::new(Instant::now() + destination.timeout), Vec::new());
        let result = match self.follow(job, destination, &deadline, &mut redirects).await {
            Err(EgressError::Timeout) => {
                let (origin, limit) =
                    (&job.request.url.origin, humantime::format_duration(destination.timeout));
                AttemptResult::Failure(format!("Timeout exceeded: no response from {origin} within {limit}"))
            }
            received => attempt_result(received),
        };
        (result, redirects)
    }

    /// A named destination has only its own, and none of its host's.
    fn credentials_for<'a>(&'a self, job: &'a Job, destination: &Destination) -> Option<&'a Credentials> {
        match &job.named {
            Some(named) => named.credentials.as_ref()?.downcast_ref(),
            None => self.credentials_of(destination),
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
        deadline: &Cell<Instant>,
        redirects: &mut Vec<Redirect>,
    ) -> Result<Received, EgressError> {
        let (own, named) = (self.credentials_for(job, destination), job.named.as_deref());
        // TRACE would echo them to whoever gets the outcome.
        let mut credentials = own.filter(|_| job.request.method != Method::TRACE);
        let of_its_host = || self.pool_for(&named?.url.origin, false);
        let mut pool =
            own.and_then(|own| own.pool(true, &self.settings)).or_else(of_its_host).unwrap_or(&self.pool);
        let (mut request, mut http2) = (Cow::Borrowed(&job.request), destination.http2);
        loop {
            let hop = Hop { job, named, request: &request, pool, credentials, token: None, http2, deadline };
            let received = match credentials.and_then(|credentials| credentials.tokens.as_ref()) {
                Some(tokens) => Box::pin(self.exchange_with_token(hop, tokens)).await?,
                None => self.exchange(hop).await?,
            };
            let status = received.status;
            let means_later = job.kind() == JobKind::Hub && status == StatusCode::FOUND;
            let is_followed = destination.follow_redirects && redirect::is_one(status) && !means_later;
            let Some(location) = is_followed.then(|| received.headers.get(LOCATION)).flatten() else {
                return Ok(received);
            };
            if redirects.len() == MAX_REDIRECTS {
                return Err(EgressError::TooManyRedirects);
            }
            let next = redirect::next(&request, status, location).map_err(|problem| {
                EgressError::Location { status, peer: request.url.origin.to_string(), problem }
            })?;
            let body_dropped = next.body.len() < request.body.len();
            if body_dropped {
                let text = format_args!(
                    "{} answered a request with {status}, which is followed by a GET without the body, as to a login page. \
                     Redirects = fail in its [Destination] makes that a failed attempt",
                    request.url.origin
                );
                Skip::RedirectBody.record(1, text);
            }
            redirects.push(Redirect { status, location: mask::url(&next.url), body_dropped });
            if next.url.origin != request.url.origin {
                // For good, even if a later hop leads back.
                (credentials, pool) = (None, self.pool_for(&next.url.origin, false).unwrap_or(&self.pool));
                http2 = self.settings.destinations.of(&next.url.origin).http2;
            }
            request = Cow::Owned(next);
        }
    }

    /// A token can be revoked before it expires, so an answer that says so gets one new one.
    async fn exchange_with_token(
        &self,
        hop: Hop<'_>,
        tokens: &oauth::TokenCache,
    ) -> Result<Received, EgressError> {
        let fetch = async |job: &Job| {
            let origin = &job.request.url.origin;
            let is_from_config = hop.named.is_none_or(|named| named.api_rules.is_none());
            let pool = self.pool_for(origin, is_from_config).map_or(hop.pool, |pool| pool);
            let http2 = self.settings.destinations.of(origin).http2;
            attempt_result(
                self.exchange(Hop { job, request: &job.request, pool, credentials: None, http2, ..hop })
                    .await,
            )
        };
        let token = async |refused| match timeout_at(hop.deadline.get(), tokens.get(refused, fetch)).await {
            Ok(token) => token.map_err(EgressError::Other),
            Err(_) => Err(EgressError::Other(tokens.failure("no response in time"))),
        };
        let first = token(None).await?;
        let received = self.exchange(Hop { token: Some(&first), ..hop }).await?;
        if !tokens.may_have_lapsed(&received) {
            return Ok(received);
        }
        let second = token(Some(&first)).await?;
        let received = self.exchange(Hop { token: Some(&second), ..hop }).await?;
        tokens.note_answer_to_new_token(received.status);
        Ok(received)
    }

    /// Sends one request. It goes out again only if the receiver cannot have worked on it.
    async fn exchange(&self, hop: Hop<'_>) -> Result<Received, EgressError> {
        let Hop { job, named, request, pool, credentials, token, mut http2, deadline } = hop;
        let origin = &request.url.origin;
        let guard =
            AddressGuard { policy: &self.settings.policy, job, named, is_local: crate::net::is_local };
        let mut until = deadline.get();
        let mut kept = pool.reuse(origin, http2, &mut until).await;
        deadline.set(until);
        // It may have been made for a job with other rules.
        if let Some(barred) = kept.take_if(|kept| dial::vet(origin, &kept.peer.addresses, guard).is_err()) {
            pool.release(barred);
        }
        loop {
            let is_reused = kept.is_some();
            let mut connection = match kept.take() {
                Some(connection) => connection,
                // Boxed because a handshake's state is large, and every attempt would carry it.
                None => Box::pin(timeout_at(until, pool.connect(origin, guard, http2)))
                    .await
                    .map_err(|_| EgressError::Timeout)??,
            };
            if Instant::now() >= until {
                pool.release(connection);
                return Err(EgressError::Timeout);
            }
            let mut outgoing = wire::request(request, job.webhook_id(), &connection)?;
            if let Some(credentials) = credentials {
                credentials.present(token, &mut outgoing, &request.body)?;
            }
            match connection.send(outgoing, until).await {
                Ok(received) => return conclude(received, connection, pool),
                // A server may close an idle connection just as it is used again, which says nothing about it.
                Err(SendError::Unseen(_)) if is_reused => pool.discard(&connection),
                Err(SendError::Http1Required(_)) if http2 => {
                    pool.fall_back_to_http1(origin);
                    http2 = false;
                }
                Err(error) => return Err(give_up(error, &connection, pool)),
            }
        }
    }
}

/// Gives a connection back to its pool after a response, if it is fit for more.
fn conclude(received: Received, connection: Connection, pool: &Pool) -> Result<Received, EgressError> {
    if matches!(connection.mode, Mode::Proxied(_)) && proxy::is_own_error(received.status, &received.headers)
    {
        return Err(EgressError::Proxy(format!(
            "answered {} when asked for {}",
            received.status, connection.origin
        )));
    }
    if !(received.status.is_server_error() && pool.rotate(&connection)) && received.is_whole {
        pool.release(connection);
    }
    Ok(received)
}

/// Keeps later requests from failing in the same way, as far as that is possible.
fn give_up(error: SendError, connection: &Connection, pool: &Pool) -> EgressError {
    let peer = connection.origin.to_string();
    match error {
        SendError::Timeout => {
            pool.distrust(connection);
            EgressError::Timeout
        }
        SendError::MalformedHttp2(source) => {
            pool.fall_back_to_http1(&connection.origin);
            EgressError::MalformedHttp2 { peer, source }
        }
        SendError::Unseen(source) | SendError::Http1Required(source) | SendError::Failed(source) => {
            pool.discard(connection);
            pool.rotate(connection);
            EgressError::Exchange { peer, source }
        }
    }
}

fn attempt_result(received: Result<Received, EgressError>) -> AttemptResult {
    let Received { status, phrase, headers, body, .. } = match received {
        Ok(received) => received,
        Err(EgressError::Blocked(cause)) => return AttemptResult::Blocked(cause),
        Err(failure) => return AttemptResult::Failure(tls::describe(&failure)),
    };
    let text = |name: &str| headers.get(name)?.to_str().ok();
    let asked = || {
        // Azure and OpenAI write it in milliseconds.
        let millis =
            ["retry-after-ms", "x-ms-retry-after-ms"].into_iter().find_map(|name| text(name)?.parse().ok());
        let usual = text(RETRY_AFTER.as_str())
            .and_then(|asked| retry_after::read(asked, text(DATE.as_str()), clock::time()));
        usual.or(millis.map(Duration::from_millis))
    };
    let retry_after = if status.is_success() { None } else { asked() };
    let phrase = phrase.map(|phrase| clip(&String::from_utf8_lossy(phrase.as_bytes()), 100).to_owned());
    AttemptResult::Response(Response {
        status,
        phrase: phrase.filter(|phrase| !phrase.is_empty()),
        retry_after,
        body,
    })
}
