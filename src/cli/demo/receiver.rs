//! The demo's receiver: it notes each request, and answers 200 unless told otherwise.

use std::cell::RefCell;
use std::collections::VecDeque;
use std::rc::Rc;

use http_body_util::{BodyExt, Limited};
use hyper::body::Incoming;
use hyper_util::rt::TokioIo;
use tokio::net::TcpListener;

/// An HTTP server that records its requests.
#[derive(Clone)]
pub struct DemoReceiver {
    pub url: String,
    requests: Rc<RefCell<Vec<String>>>,
    statuses: Rc<RefCell<VecDeque<u16>>>,
}

impl DemoReceiver {
    pub async fn start() -> std::io::Result<Self> {
        let listener = TcpListener::bind("127.0.0.1:0").await?;
        let receiver = Self {
            url: format!("http://{}", listener.local_addr()?),
            requests: Rc::default(),
            statuses: Rc::default(),
        };
        let handle = receiver.clone();
        tokio::task::spawn_local(async move {
            while let Ok((stream, _)) = listener.accept().await {
                let receiver = receiver.clone();
                let service = hyper::service::service_fn(move |request| receiver.clone().answer(request));
                tokio::task::spawn_local(
                    hyper::server::conn::http1::Builder::new()
                        .serve_connection(TokioIo::new(stream), service),
                );
            }
        });
        Ok(handle)
    }

    pub fn answer_next_with(&self, statuses: &[u16]) {
        self.statuses.borrow_mut().extend(statuses);
    }

    pub fn take_requests(&self) -> Vec<String> {
        self.requests.take()
    }

    async fn answer(self, request: http::Request<Incoming>) -> http::Result<http::Response<String>> {
        let (head, body) = request.into_parts();
        let body = Limited::new(body, 1024).collect().await.map(|body| body.to_bytes()).unwrap_or_default();
        self.requests.borrow_mut().push(format!("{} {}", head.uri, String::from_utf8_lossy(&body)));
        http::Response::builder()
            .status(self.statuses.borrow_mut().pop_front().unwrap_or(200))
            .body(String::new())
    }
}
