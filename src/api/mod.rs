//! The HTTP API.

use std::convert::Infallible;
use std::rc::Rc;
use std::time::Duration;

use hyper::body::Incoming;
use hyper_util::rt::{TokioIo, TokioTimer};
use tokio::net::TcpListener;

use crate::ingress::Stop;
use crate::ingress::gate::Gate;
use crate::ingress::listener::{self, Visit};
use crate::net::Stream;

mod access;
mod charts;
mod console;
mod dead;
mod history;
mod input;
mod jobs;
mod metrics;
mod openapi;
mod reply;
mod routes;
mod status;
mod steer;

pub use console::{Change, Console, Refused, Request, SourceView};
use input::Parameters;
use reply::{Problem, Reply, json, text};
use routes::Op;

/// For a request's head, and so also for a connection that is idle between requests.
const HEAD_TIME: Duration = Duration::from_secs(30);
const MAX_HEAD: usize = 64 * 1024;

type Call = http::Request<Incoming>;

#[derive(Clone, PartialEq)]
pub struct Settings {
    pub listener: listener::Settings,
    /// Any one of them will do, so that a token can be rotated.
    pub tokens: Vec<String>,
    /// These may only hand in jobs and events.
    pub publish_tokens: Vec<String>,
}

struct Api {
    settings: Settings,
    gate: Rc<Gate>,
    console: Rc<Console>,
    stop: Stop,
}

pub async fn run(socket: &TcpListener, settings: Settings, gate: Rc<Gate>, console: Rc<Console>, stop: Stop) {
    let api =
        Rc::new(Api { settings: settings.clone(), gate: Rc::clone(&gate), console, stop: stop.clone() });
    listener::run(socket, settings.listener, gate, stop, move |stream, visit| {
        Rc::clone(&api).serve(stream, visit)
    })
    .await;
}

impl Api {
    async fn serve(self: Rc<Self>, stream: Stream, visit: Visit) -> Result<(), String> {
        let api = &*self;
        let service = hyper::service::service_fn(|request| async move {
            Ok::<_, Infallible>(api.answer(request).await.unwrap_or_else(Problem::into_reply))
        });
        let mut builder = hyper::server::conn::http1::Builder::new();
        builder.timer(TokioTimer::new()).header_read_timeout(HEAD_TIME).max_buf_size(MAX_HEAD);
        let mut connection = std::pin::pin!(builder.serve_connection(TokioIo::new(stream), service));
        // hyper has told the client what it could, and idle connections end in an error too.
        if visit.stop.run_until_cancelled(connection.as_mut()).await.is_none() {
            connection.as_mut().graceful_shutdown();
            let _ = connection.await;
        }
        Ok(())
    }

    async fn answer(&self, call: Call) -> Result<Reply, Problem> {
        let found = routes::find(call.method().as_str(), call.uri().path());
        access::check(
            &call,
            found.as_ref().is_ok_and(|(route, _)| matches!(route.op, Op::PostJobs | Op::PostEvent)),
            &self.settings,
        )?;
        let (route, name) = found?;
        let (query, console) = (Parameters::read(call.uri().query(), route)?, &*self.console);
        let body = match route.op {
            Op::PostJobs => json(jobs::post(call, &self.gate).await?),
            Op::PostEvent => json(jobs::post_event(call, &self.gate).await?),
            // Boxed, so that a new job's call does not carry the state of all these.
            op => Box::pin(self.operate(op, call.into_body(), name, query, console)).await?,
        };
        Ok(reply::new(route.answer.0, route.answer.1, body))
    }

    async fn operate(
        &self,
        op: Op,
        body: Incoming,
        name: String,
        query: Parameters,
        console: &Console,
    ) -> Result<reply::Body, Problem> {
        Ok(match op {
            Op::ListJobs => json(history::list(console, &query).await?),
            Op::GetJob => json(history::get(console, &name).await?),
            Op::ListDead => json(dead::list(console, &query).await?),
            Op::ReplayDead | Op::PurgeDead => {
                json(dead::remove(console, op == Op::ReplayDead, query, input::json(body).await?).await?)
            }
            Op::Status => json(status::gather(console).await?),
            Op::Events => history::events(console, &query, self.stop.clone())?,
            Op::Chart => text(charts::draw(console, &name, &query)?),
            Op::ListSources => json(steer::sources(console)),
            Op::GetSource => json(steer::source(console, &name)?),
            Op::PutSource => json(steer::put_source(console, name, input::json(body).await?).await?),
            Op::DeleteSource => json(steer::delete_source(console, name).await?),
            Op::Pause | Op::Resume => json(steer::pause(console, &name, op == Op::Pause).await?),
            Op::GetTrace => json(steer::tracing(console)),
            Op::PutTrace => json(steer::put_trace(console, input::json(body).await?).await?),
            Op::Health => json(status::Probe { status: "ok" }),
            Op::Ready => json(console.door.readiness().map(|()| status::Probe { status: "ready" })?),
            Op::Metrics => text(metrics::write(console, &status::gather(console).await?)),
            Op::OpenApi => json(openapi::describe()),
            Op::Page => text(include_str!("dashboard/index.html")),
            Op::Script => text(include_str!("dashboard/dashboard.js")),
            Op::Style => text(include_str!("dashboard/dashboard.css")),
            Op::PostJobs | Op::PostEvent => unreachable!("`answer` takes these"),
        })
    }
}
