//! `harepost sink`: a receiver that prints what it gets and answers as the path tells it to.

use std::convert::Infallible;
use std::fmt::Write as _;
use std::io::{self, Write};
use std::time::Duration;

use clap::Args;
use http::{Method, Request, Response, StatusCode};
use http_body_util::{BodyExt, Limited};
use hyper::body::Incoming;
use hyper_util::rt::{TokioIo, TokioTimer};
use tokio::net::TcpListener;
use tokio::signal::unix::{SignalKind, signal};

use super::CliResult;
use crate::clock;
use crate::core::job::parse_method;
use crate::core::text::{Escaped, clip};
use crate::core::time::parse_duration;

const MAX_BODY: usize = 16 << 20;
const MAX_SHOWN: usize = 4096;

#[derive(Args)]
#[command(after_help = "\
The path /{method}/{status}/{delay seconds} scripts the answer: /post/503/2 answers a POST
with 503 after two seconds, and any other method with 405. Other paths get 200.")]
/// The options of `harepost sink`.
pub struct SinkArgs {
    /// host:port, or a port on 127.0.0.1
    #[arg(default_value = "127.0.0.1:8000")]
    addr: String,
}

impl SinkArgs {
    pub async fn run(self) -> CliResult {
        let address = match self.addr.trim_start_matches(':').parse::<u16>() {
            Ok(port) => format!("127.0.0.1:{port}"),
            Err(_) => self.addr,
        };
        let (mut interrupt, mut terminate) =
            (signal(SignalKind::interrupt())?, signal(SignalKind::terminate())?);
        let listener = TcpListener::bind(&address).await;
        let listener = listener
            .map_err(|error| format!("Cannot listen on {address}: {error}. Give another address."))?;
        writeln!(io::stdout(), "Listening on http://{}", listener.local_addr()?)?;
        loop {
            let accepted = tokio::select! {
                accepted = listener.accept() => accepted,
                _ = interrupt.recv() => return Ok(()),
                _ = terminate.recv() => return Ok(()),
            };
            let Ok((stream, _)) = accepted else {
                // Out of file descriptors, most likely.
                tokio::time::sleep(Duration::from_millis(100)).await;
                continue;
            };
            let mut server = hyper::server::conn::http1::Builder::new();
            server.timer(TokioTimer::new());
            tokio::task::spawn_local(
                server.serve_connection(TokioIo::new(stream), hyper::service::service_fn(answer)),
            );
        }
    }
}

async fn answer(request: Request<Incoming>) -> Result<Response<String>, Infallible> {
    let (head, body) = request.into_parts();
    let body = Limited::new(body, MAX_BODY).collect().await.map(|body| body.to_bytes());
    let (status, delay) = match body {
        Ok(_) => script(&head.method, head.uri.path()),
        Err(_) => (StatusCode::PAYLOAD_TOO_LARGE, Duration::ZERO),
    };

    let mut text = format!("{} {} {} -> {status}\n", clock::time(), head.method, head.uri);
    for (name, value) in &head.headers {
        let masked = name.as_str().ends_with("authorization") || name == http::header::COOKIE;
        let value = if masked { "***".into() } else { String::from_utf8_lossy(value.as_bytes()) };
        let _ = writeln!(text, "  {name}: {}", Escaped(&value));
    }
    let body = body.unwrap_or_default();
    let shown = String::from_utf8_lossy(&body);
    clip(&shown, MAX_SHOWN).lines().for_each(|line| _ = writeln!(text, "  | {}", Escaped(line)));
    if shown.len() > MAX_SHOWN {
        let _ = writeln!(text, "  ({} bytes in all)", body.len());
    }
    let _ = io::stdout().write_all(text.as_bytes());

    tokio::time::sleep(delay).await;
    let mut response = Response::new(format!("{status}\n"));
    *response.status_mut() = status;
    Ok(response)
}

fn script(method: &Method, path: &str) -> (StatusCode, Duration) {
    let mut parts = path.split('/').skip(1);
    match parts.next().and_then(parse_method) {
        Some(wanted) if wanted != method => (StatusCode::METHOD_NOT_ALLOWED, Duration::ZERO),
        Some(_) => {
            let status = parts.next().and_then(|status| status.parse::<StatusCode>().ok());
            let status = status.filter(|status| !status.is_informational()).unwrap_or_default();
            (status, parts.next().and_then(parse_duration).unwrap_or_default())
        }
        None => (StatusCode::OK, Duration::ZERO),
    }
}
