//! The HTTP API.

use std::convert::Infallible;
use std::rc::Rc;
use std::time::Duration;

use http::{Method, StatusCode};
use hyper::body::Incoming;
use hyper_util::rt::{TokioIo, TokioTimer};
use serde_json::json;
use tokio::net::TcpListener;

use crate::ingress::Stop;
use crate::ingress::gate::Gate;
use crate::ingress::listener::{self, Visit};
use crate::net::Stream;
use crate::store::Door;

mod access;
mod jobs;
mod reply;

use reply::{Problem, Reply};

/// For a request's head, and so also for a connection that is idle between requests.
const HEAD_TIME: Duration = Duration::from_secs(30);
const MAX_HEAD: usize = 64 * 1024;

type Request = http::Request<Incoming>;

#[derive(Clone, PartialEq)]
pub struct Settings {
    pub listener: listener::Settings,
    /// Any one of them will do, so that a token can be rotated.
    pub tokens: Vec<String>,
}

struct Api {
    settings: Settings,
    gate: Rc<Gate>,
    door: Rc<Door>,
}

pub async fn run(socket: &TcpListener, settings: Settings, gate: Rc<Gate>, door: Rc<Door>, stop: Stop) {
    let api = Rc::new(Api { settings: settings.clone(), gate: Rc::clone(&gate), door });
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

    async fn answer(&self, request: Request) -> Result<Reply, Problem> {
        access::check(&request, &self.settings)?;
        let only = |method: Method| match request.method() {
            given if given == method || (given == Method::HEAD && method == Method::GET) => Ok(()),
            _ => Err(Problem::wrong_method(&method)),
        };
        match request.uri().path() {
            "/api/v1/jobs" => {
                only(Method::POST)?;
                jobs::post(request, &self.gate).await
            }
            "/api/v1/messages" => {
                only(Method::POST)?;
                jobs::post_event(request, &self.gate).await
            }
            "/healthz" => only(Method::GET).map(|()| reply::json(StatusCode::OK, &json!({"status": "ok"}))),
            "/readyz" => {
                only(Method::GET)?;
                self.door.readiness()?;
                Ok(reply::json(StatusCode::OK, &json!({"status": "ready"})))
            }
            _ => Err(Problem::new(
                StatusCode::NOT_FOUND,
                "There is no such route. Jobs go to POST /api/v1/jobs",
            )),
        }
    }
}
