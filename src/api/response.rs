//! Responses: JSON, text, a stream, or a problem as in RFC 9457.

use std::convert::Infallible;

use bytes::Bytes;
use futures_util::stream::LocalBoxStream;
use http::header::{
    ALLOW, CACHE_CONTROL, CONTENT_SECURITY_POLICY, CONTENT_TYPE, RETRY_AFTER, X_CONTENT_TYPE_OPTIONS,
};
use http::{HeaderName, HeaderValue, StatusCode};
use http_body_util::{Either, Full, StreamBody};
use hyper::body::Frame;
use schemars::JsonSchema;
use serde::Serialize;

use crate::core::store::Unavailable;

const POLICY: &str = "default-src 'none'; script-src 'self'; style-src 'self'; connect-src 'self'; img-src data:; \
                      base-uri 'none'; form-action 'none'; frame-ancestors 'none'";

/// A body that is either whole or a stream of events.
pub type ResponseBody =
    Either<Full<Bytes>, StreamBody<LocalBoxStream<'static, Result<Frame<Bytes>, Infallible>>>>;
/// A response of the API.
pub type ApiResponse = http::Response<ResponseBody>;

/// Why a request failed, as in RFC 9457.
#[derive(Serialize, JsonSchema)]
pub struct Problem {
    title: &'static str,
    status: u16,
    /// The cause, with the field or parameter if there is one.
    detail: String,
    #[serde(skip)]
    header: Option<Box<(HeaderName, HeaderValue)>>,
}

pub fn new(status: u16, content_type: &'static str, body: ResponseBody) -> ApiResponse {
    let mut reply = ApiResponse::new(body);
    *reply.status_mut() = StatusCode::from_u16(status).unwrap_or_default();
    reply.headers_mut().insert(CONTENT_TYPE, HeaderValue::from_static(content_type));
    if content_type == "text/event-stream" {
        // Or nginx holds events back until a buffer is full.
        reply.headers_mut().insert("x-accel-buffering", HeaderValue::from_static("no"));
    }
    // Nothing that a browser could be led to show is in the answer to a new job.
    if status != 202 {
        let guards = [
            (X_CONTENT_TYPE_OPTIONS, "nosniff"),
            (CONTENT_SECURITY_POLICY, POLICY),
            (CACHE_CONTROL, "no-store"),
        ];
        reply.headers_mut().extend(guards.map(|(name, value)| (name, HeaderValue::from_static(value))));
    }
    reply
}

pub fn redirect(location: &str) -> ApiResponse {
    let mut response = new(308, "text/plain", text(""));
    response.headers_mut().extend(location.parse().ok().map(|value| (http::header::LOCATION, value)));
    response
}

pub fn text(text: impl Into<Bytes>) -> ResponseBody {
    Either::Left(Full::new(text.into()))
}

pub fn json(value: impl Serialize) -> ResponseBody {
    text(serde_json::to_string(&value).unwrap_or_default() + "\n")
}

impl Problem {
    pub fn new(status: StatusCode, detail: impl Into<String>) -> Self {
        Self {
            title: status.canonical_reason().unwrap_or_default(),
            status: status.as_u16(),
            detail: detail.into(),
            header: None,
        }
    }

    pub fn invalid(detail: impl Into<String>) -> Self {
        Self::new(StatusCode::BAD_REQUEST, detail)
    }

    pub fn not_found(detail: impl Into<String>) -> Self {
        Self::new(StatusCode::NOT_FOUND, detail)
    }

    pub fn unavailable(detail: impl ToString) -> Self {
        Self::new(StatusCode::SERVICE_UNAVAILABLE, detail.to_string()).with(RETRY_AFTER, "2")
    }

    pub fn wrong_method(allowed: &str) -> Self {
        Self::new(StatusCode::METHOD_NOT_ALLOWED, format!("This endpoint takes {allowed}"))
            .with(ALLOW, allowed)
    }

    pub fn with(self, name: HeaderName, value: &str) -> Self {
        Self { header: value.parse().ok().map(|value| Box::new((name, value))), ..self }
    }

    pub fn into_reply(self) -> ApiResponse {
        let mut reply = new(self.status, "application/problem+json", json(&self));
        reply.headers_mut().extend(self.header.map(|header| *header));
        reply
    }
}

impl From<Unavailable> for Problem {
    fn from(cause: Unavailable) -> Self {
        Self::unavailable(cause)
    }
}
