//! The HTTP API and the dashboard.
//!
//! Each connection is a task on the delivery thread. A request is matched against the table in `routes`,
//! passes `access`, and goes to its handler. New jobs go through a `SourceHandle`, as on any other
//! source, and get their 202 once they are stored. All else reads the `ApiState`, or asks the service
//! through it.

use std::convert::Infallible;
use std::rc::Rc;
use std::sync::Arc;
use std::time::Duration;

use hyper::body::Incoming;
use hyper_util::rt::{TokioIo, TokioTimer};
use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio::net::TcpListener;

use crate::core::url::Url;
use crate::ingress::Stop;
use crate::ingress::listener::{self, Accepted};
use crate::ingress::source::SourceHandle;
use crate::net::Stream;
use crate::protocol::arrival::Arrival;

mod access;
mod backup;
mod charts;
mod dashboard;
mod dead;
mod destinations;
mod health;
mod history;
mod idempotency;
mod input;
mod jobs;
mod keys;
mod metrics;
mod openapi;
mod overrides;
mod parameters;
mod response;
mod retry;
mod routes;
mod state;
mod status;
mod store_thread;
mod topics;

use input::Parameters;
use response::{ApiResponse, Problem, json, text};
use routes::Operation;
pub use state::{
    ApiState, ChangeError, OverrideChange, OwnSettings, ServiceRequest, ServiceView, SourceView,
};

/// For a request's head, and so also for a connection that is idle between requests.
const HEAD_TIMEOUT: Duration = Duration::from_secs(30);
/// How long a refused client may go on sending, and how long it may pause in that.
const DISCARD_TIMEOUT: Duration = Duration::from_secs(30);
const DISCARD_SILENCE: Duration = Duration::from_secs(2);
const MAX_HEAD: usize = 64 * 1024;
/// An idle connection keeps the buffers of its largest request, so further ones are closed after each.
const MAX_KEPT_ALIVE: usize = 1000;

type ApiRequest = http::Request<Incoming>;

/// The keys of `[Api]`.
#[derive(Clone, PartialEq)]
pub struct Settings {
    pub listener: listener::Settings,
    /// Any one of them will do, so that a token can be rotated.
    pub tokens: Vec<String>,
    /// These may only hand in jobs and events.
    pub publish_tokens: Vec<String>,
    /// Where a reverse proxy shows the API.
    pub public_url: Option<Url>,
}

/// What the connections of the API's listener share.
struct ApiServer {
    settings: Settings,
    handle: Rc<SourceHandle>,
    state: Rc<ApiState>,
    stop: Stop,
}

pub async fn run(
    socket: &TcpListener,
    settings: Settings,
    handle: Rc<SourceHandle>,
    state: Rc<ApiState>,
    stop: Stop,
) {
    let observers = Rc::clone(&state.observers);
    let api = Rc::new(ApiServer {
        settings: settings.clone(),
        handle: Rc::clone(&handle),
        state,
        stop: stop.clone(),
    });
    let serve = move |stream, client| Rc::clone(&api).serve(stream, client);
    tokio::select! {
        () = listener::run(socket, settings.listener, handle, stop, serve) => {}
        never = observers.stalls.watch() => match never {},
    }
}

/// Closing a socket with unread data resets it, and a client that is still sending its body would
/// never read why it was refused.
async fn discard_rest(mut stream: Stream, arrival: &Arrival) {
    let _ = stream.shutdown().await;
    let mut buffer = vec![0; 4096];
    arrival.finish(0);
    while let Ok(Ok(1..)) = tokio::time::timeout(DISCARD_SILENCE, stream.read(&mut buffer)).await {
        arrival.finish(0);
    }
}

impl Settings {
    /// The path of `PublicUrl`, with no slash at its end.
    fn prefix(&self) -> &str {
        self.public_url.as_ref().map_or("", |url| url.path.path().trim_end_matches('/'))
    }

    /// A request's path below the prefix. A proxy may have taken that off already, or not.
    fn local_path<'a>(&self, request: &'a ApiRequest) -> &'a str {
        let path = request.uri().path();
        let below = path.strip_prefix(self.prefix()).filter(|rest| rest.is_empty() || rest.starts_with('/'));
        below
            .filter(|rest| rest.is_empty() || routes::has_path(rest) || !routes::has_path(path))
            .unwrap_or(path)
    }
}

impl ApiServer {
    async fn serve(self: Rc<Self>, mut stream: Stream, client: Accepted) -> Result<(), String> {
        let (api, login) = (&*self, &client.sender.take().user);
        let arrival = &client.arrival;
        arrival.lift_time_limit();
        let service = hyper::service::service_fn(|mut request: ApiRequest| async move {
            if hyper::body::Body::is_end_stream(request.body()) {
                arrival.finish(0);
            }
            request.extensions_mut().insert(arrival.clone());
            let answer = api.answer(request, login).await;
            arrival.finish(0);
            let mut reply = answer.unwrap_or_else(Problem::into_reply);
            if api.handle.connections.get() > MAX_KEPT_ALIVE {
                reply.headers_mut().insert(http::header::CONNECTION, http::HeaderValue::from_static("close"));
            }
            Ok::<_, Infallible>(reply)
        });
        let mut builder = hyper::server::conn::http1::Builder::new();
        builder.timer(TokioTimer::new()).header_read_timeout(HEAD_TIMEOUT).max_buf_size(MAX_HEAD);
        {
            let mut connection = std::pin::pin!(builder.serve_connection(TokioIo::new(&mut stream), service));
            // hyper has told the client what it could, and idle connections end in an error too.
            if client.stop.run_until_cancelled(connection.as_mut()).await.is_none() {
                connection.as_mut().graceful_shutdown();
                let _ = connection.await;
            }
        }
        client
            .stop
            .run_until_cancelled(Box::pin(tokio::time::timeout(
                DISCARD_TIMEOUT,
                discard_rest(stream, arrival),
            )))
            .await;
        Ok(())
    }

    async fn answer(&self, call: ApiRequest, certified: &Option<Arc<str>>) -> Result<ApiResponse, Problem> {
        let path = self.settings.local_path(&call);
        // The dashboard's links are relative, and need the slash.
        if path.is_empty() {
            return Ok(response::redirect(&format!("{}/", self.settings.prefix())));
        }
        let found = routes::find(call.method().as_str(), path);
        access::check(
            &call,
            found.as_ref().is_ok_and(|(route, _)| {
                matches!(route.op, Operation::PostJobs | Operation::PostEvent | Operation::PostTopic)
            }),
            &self.settings,
        )?;
        let (route, name) = found?;
        let (query, state) = (Parameters::read(call.uri().query(), route)?, &*self.state);
        let login = access::token(&call, &self.settings).map(Arc::from).or_else(|| certified.clone());
        let body = match route.op {
            Operation::PostJobs => text(jobs::post(call, login, &self.handle, state).await?),
            Operation::PostEvent => text(jobs::post_event(call, login, &self.handle).await?),
            Operation::PostTopic => {
                text(Box::pin(topics::post(call, name, login, certified.clone(), &self.handle)).await?)
            }
            // Boxed, so that a new job's call does not carry the state of all these.
            op => Box::pin(self.operate(op, call.into_body(), name, query, state)).await?,
        };
        Ok(response::new(route.answer.0, route.answer.1, body))
    }

    async fn operate(
        &self,
        op: Operation,
        body: Incoming,
        name: String,
        query: Parameters,
        state: &ApiState,
    ) -> Result<response::ResponseBody, Problem> {
        if op.reads_control_state() {
            state.control.until_current().await?;
        }
        Ok(match op {
            Operation::ListJobs => json(history::list(state, &query).await?),
            Operation::GetJob => json(history::get(state, &name).await?),
            Operation::CancelJob => json(destinations::cancel(state, name).await?),
            Operation::ListDestinations => json(destinations::list(state, &query)?),
            Operation::GetDestination => json(destinations::get(state, &name)?),
            Operation::PutDestination => {
                json(destinations::put(state, &name, input::json(body).await?).await?)
            }
            Operation::PatchDestination => {
                json(destinations::patch(state, &name, input::json(body).await?).await?)
            }
            Operation::GetDestinationHealth => json(health::get(state, name).await?),
            Operation::DeleteDestination => json(destinations::delete(state, name).await?),
            Operation::ExportState => text(backup::export(state).await?),
            Operation::ImportState => json(backup::import(state, &query, body).await?),
            Operation::ListKeys => json(keys::list(state, &query).await?),
            Operation::ListDead => json(dead::list(state, &query).await?),
            Operation::ReplayDead | Operation::PurgeDead => {
                json(dead::remove(state, op == Operation::ReplayDead, query, input::json(body).await?).await?)
            }
            Operation::Status => json(status::gather(state).await?),
            Operation::Events => history::events(state, &query, self.stop.clone())?,
            Operation::Chart => text(charts::draw(state, &name, &query)?),
            Operation::ListSources => json(overrides::sources(state)),
            Operation::GetSource => json(overrides::source(state, &name)?),
            Operation::PutSource => json(overrides::put_source(state, name, input::json(body).await?).await?),
            Operation::DeleteSource => json(overrides::delete_source(state, name).await?),
            Operation::Pause | Operation::Resume => {
                json(overrides::pause(state, &name, op == Operation::Pause).await?)
            }
            Operation::Retry => json(retry::of_destination(state, name).await?),
            Operation::RetryJob => json(retry::of_job(state, name).await?),
            Operation::GetTrace => json(overrides::tracing(state)),
            Operation::PutTrace => json(overrides::put_trace(state, input::json(body).await?).await?),
            Operation::Health => json(status::ProbeStatus { status: "ok" }),
            Operation::Ready => {
                json(state.control.readiness().map(|()| status::ProbeStatus { status: "ready" })?)
            }
            Operation::Metrics => text(metrics::write(state, &status::gather(state).await?)),
            Operation::OpenApi => json(openapi::describe(self.settings.prefix())),
            Operation::Page => text(include_str!("dashboard/index.html")),
            Operation::Script => text(include_str!("dashboard/dashboard.js")),
            Operation::ScriptModule => text(dashboard::module(&name)?),
            Operation::Style => text(include_str!("dashboard/dashboard.css")),
            Operation::PostJobs | Operation::PostEvent | Operation::PostTopic => {
                unreachable!("`answer` takes these")
            }
        })
    }
}
