//! Answers: JSON, or a problem as in RFC 9457.

use http::header::{ALLOW, CONTENT_TYPE, RETRY_AFTER, X_CONTENT_TYPE_OPTIONS};
use http::{HeaderName, HeaderValue, Method, StatusCode};
use serde_json::{Value as Json, json};

use crate::core::store::Unavailable;

pub type Reply = http::Response<String>;

pub struct Problem {
    status: StatusCode,
    detail: String,
    header: Option<Box<(HeaderName, HeaderValue)>>,
}

pub fn json(status: StatusCode, body: &Json) -> Reply {
    let mut reply = Reply::new(format!("{body}\n"));
    *reply.status_mut() = status;
    reply.headers_mut().insert(CONTENT_TYPE, HeaderValue::from_static("application/json"));
    reply.headers_mut().insert(X_CONTENT_TYPE_OPTIONS, HeaderValue::from_static("nosniff"));
    reply
}

impl Problem {
    pub fn new(status: StatusCode, detail: impl Into<String>) -> Self {
        Self { status, detail: detail.into(), header: None }
    }

    pub fn with(self, name: HeaderName, value: &str) -> Self {
        Self { header: value.parse().ok().map(|value| Box::new((name, value))), ..self }
    }

    pub fn wrong_method(allowed: &Method) -> Self {
        Self::new(StatusCode::METHOD_NOT_ALLOWED, format!("This route takes {allowed}"))
            .with(ALLOW, allowed.as_str())
    }

    pub fn into_reply(self) -> Reply {
        let Self { status, detail, header } = self;
        let mut reply = json(
            status,
            &json!({"title": status.canonical_reason(), "status": status.as_u16(), "detail": detail}),
        );
        reply.headers_mut().insert(CONTENT_TYPE, HeaderValue::from_static("application/problem+json"));
        reply.headers_mut().extend(header.map(|header| *header));
        reply
    }
}

impl From<Unavailable> for Problem {
    fn from(cause: Unavailable) -> Self {
        Self::new(StatusCode::SERVICE_UNAVAILABLE, cause.to_string()).with(RETRY_AFTER, "2")
    }
}
