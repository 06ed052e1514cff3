//! One HTTP/1.1 or HTTP/2 connection.

use std::net::IpAddr;
use std::rc::Rc;
use std::time::Duration;

use bytes::Bytes;
use http::HeaderValue;
use http_body_util::Full;
use hyper::body::Incoming;
use hyper::client::conn::{http1, http2};
use hyper_util::rt::{TokioExecutor, TokioIo, TokioTimer};

use super::Failure;
use super::wire::Outgoing;
use crate::core::url::Origin;
use crate::net::Stream;

/// Finds a shared connection that has died in silence, which would fail every attempt on it.
const PING: Duration = Duration::from_secs(10);

pub struct Connection {
    pub origin: Rc<Origin>,
    pub authority: HeaderValue,
    pub form: Form,
    /// Where it may lead: one address, or through a proxy all that the name had here, if any.
    pub addresses: Rc<[IpAddr]>,
    sender: Sender,
}

#[derive(Clone)]
pub enum Form {
    Direct,
    /// Plain HTTP by way of a proxy, with its credentials if any.
    Proxied(Option<HeaderValue>),
    Http2,
}

enum Sender {
    Http1(http1::SendRequest<Full<Bytes>>),
    /// The `Rc` tells the handles of one connection from those of another.
    Http2(Rc<http2::SendRequest<Full<Bytes>>>),
}

impl Connection {
    pub(super) async fn start(
        origin: &Rc<Origin>,
        stream: Stream,
        form: Form,
        addresses: Rc<[IpAddr]>,
    ) -> Result<Self, Failure> {
        let failed = |source| Failure::Exchange { peer: origin.to_string(), source };
        let sender = if matches!(form, Form::Http2) {
            let mut builder = http2::Builder::new(TokioExecutor::new());
            builder.timer(TokioTimer::new()).keep_alive_interval(PING).keep_alive_timeout(PING);
            let (sender, driver) = builder.handshake(TokioIo::new(stream)).await.map_err(failed)?;
            tokio::task::spawn_local(driver);
            Sender::Http2(Rc::new(sender))
        } else {
            let (sender, driver) = http1_builder().handshake(TokioIo::new(stream)).await.map_err(failed)?;
            tokio::task::spawn_local(driver);
            Sender::Http1(sender)
        };
        let authority = HeaderValue::try_from(origin.authority()).map_err(http::Error::from)?;
        Ok(Self { origin: Rc::clone(origin), authority, form, addresses, sender })
    }

    pub async fn send(&mut self, request: Outgoing) -> hyper::Result<http::Response<Incoming>> {
        match &mut self.sender {
            Sender::Http1(sender) => {
                sender.ready().await?;
                sender.send_request(request).await
            }
            Sender::Http2(sender) => http2::SendRequest::clone(sender).send_request(request).await,
        }
    }

    pub fn is_closed(&self) -> bool {
        match &self.sender {
            Sender::Http1(sender) => sender.is_closed(),
            Sender::Http2(sender) => sender.is_closed(),
        }
    }

    /// Another handle on it, if it can carry several requests at once.
    pub fn share(&self) -> Option<Self> {
        let Sender::Http2(sender) = &self.sender else { return None };
        let (origin, authority) = (Rc::clone(&self.origin), self.authority.clone());
        let (addresses, sender) = (Rc::clone(&self.addresses), Sender::Http2(Rc::clone(sender)));
        Some(Self { origin, authority, form: Form::Http2, addresses, sender })
    }

    pub fn is_shared_with(&self, other: &Self) -> bool {
        matches!((&self.sender, &other.sender), (Sender::Http2(a), Sender::Http2(b)) if Rc::ptr_eq(a, b))
    }
}

pub fn http1_builder() -> http1::Builder {
    let mut builder = http1::Builder::new();
    // A receiver that took the job must not get it again over a sloppy response header.
    builder
        .title_case_headers(true)
        .allow_obsolete_multiline_headers_in_responses(true)
        .allow_spaces_after_header_name_in_responses(true)
        .ignore_invalid_headers_in_responses(true)
        .max_buf_size(128 * 1024);
    builder
}
