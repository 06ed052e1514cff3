//! A job's request in the form that a given connection sends.

use std::borrow::Cow;

use bytes::Bytes;
use http::header::{ACCEPT, AUTHORIZATION, CONTENT_LENGTH, HOST, PROXY_AUTHORIZATION, USER_AGENT};
use http::{HeaderMap, HeaderName, HeaderValue, Method, Uri};
use http_body_util::Full;
use percent_encoding::{CONTROLS, utf8_percent_encode};

use super::connection::{Connection, Mode};
use crate::core::job::{Request, Spelling};

const AGENT: HeaderValue = HeaderValue::from_static(concat!("harepost/", env!("CARGO_PKG_VERSION")));
pub const WEBHOOK_ID: HeaderName = HeaderName::from_static("webhook-id");

/// A request as hyper takes it, and the header names that are not to be written in Title-Case.
pub struct OutgoingRequest {
    pub request: http::Request<Full<Bytes>>,
    pub spellings: Vec<Spelling>,
}

pub fn request(
    request: &Request,
    id: Option<&str>,
    connection: &Connection,
) -> Result<OutgoingRequest, http::Error> {
    let Request { method, url, body, .. } = request;
    let mut headers = HeaderMap::with_capacity(request.headers.len() + 5);
    if !matches!(connection.mode, Mode::Http2) {
        headers.insert(HOST, connection.authority.clone());
    }
    headers.extend(request.headers.iter().map(|(name, value)| (name.clone(), value.clone())));
    headers.entry(USER_AGENT).or_insert(AGENT);
    headers.entry(ACCEPT).or_insert(HeaderValue::from_static("*/*"));
    if let Some(credentials) = &url.basic_auth {
        headers.entry(AUTHORIZATION).or_insert_with(|| credentials.clone());
    }
    if let Some(id) = id {
        let id = Cow::from(utf8_percent_encode(id.trim_matches(' '), CONTROLS));
        headers.entry(WEBHOOK_ID).or_insert(HeaderValue::from_str(&id)?);
    }
    // Some servers answer 411 to an empty POST that does not say so.
    if !body.is_empty() || [Method::POST, Method::PUT, Method::PATCH].contains(method) {
        headers.insert(CONTENT_LENGTH, body.len().into());
    }
    if let Mode::Proxied(Some(credentials)) = &connection.mode {
        headers.insert(PROXY_AUTHORIZATION, credentials.clone());
    }
    let uri = match connection.mode {
        Mode::Direct => Uri::from(url.path.clone()),
        Mode::Http2 | Mode::Proxied(_) => Uri::builder()
            .scheme(url.origin.scheme())
            .authority(connection.authority.as_bytes())
            .path_and_query(url.path.clone())
            .build()?,
    };
    let mut outgoing = http::Request::new(Full::new(body.clone()));
    *outgoing.method_mut() = method.clone();
    *outgoing.uri_mut() = uri;
    *outgoing.headers_mut() = headers;
    let spellings =
        if matches!(connection.mode, Mode::Http2) { Vec::new() } else { request.spellings.clone() };
    Ok(OutgoingRequest { request: outgoing, spellings })
}
