//! A job's request in the form that a given connection sends.

use bytes::Bytes;
use http::header::{AUTHORIZATION, CONTENT_LENGTH, HOST, PROXY_AUTHORIZATION, USER_AGENT};
use http::{HeaderMap, HeaderName, HeaderValue, Method, Uri};
use http_body_util::Full;
use percent_encoding::{CONTROLS, utf8_percent_encode};

use super::connection::{Connection, Form};
use crate::core::job::Request;

const AGENT: HeaderValue = HeaderValue::from_static(concat!("harepost/", env!("CARGO_PKG_VERSION")));
pub const WEBHOOK_ID: HeaderName = HeaderName::from_static("webhook-id");

pub type Outgoing = http::Request<Full<Bytes>>;

pub fn request(
    request: &Request,
    id: Option<&str>,
    connection: &Connection,
) -> Result<Outgoing, http::Error> {
    let Request { method, url, body, .. } = request;
    let mut headers = HeaderMap::with_capacity(request.headers.len() + 4);
    if !matches!(connection.form, Form::Http2) {
        headers.insert(HOST, connection.authority.clone());
    }
    headers.extend(request.headers.iter().map(|(name, value)| (name.clone(), value.clone())));
    headers.entry(USER_AGENT).or_insert(AGENT);
    if let Some(credentials) = &url.basic_auth {
        headers.entry(AUTHORIZATION).or_insert_with(|| credentials.clone());
    }
    if let Some(id) = id {
        headers
            .entry(WEBHOOK_ID)
            .or_insert(utf8_percent_encode(id.trim_matches(' '), CONTROLS).to_string().try_into()?);
    }
    // Some servers answer 411 to an empty POST that does not say so.
    if !body.is_empty() || [Method::POST, Method::PUT, Method::PATCH].contains(method) {
        headers.insert(CONTENT_LENGTH, body.len().into());
    }
    if let Form::Proxied(Some(credentials)) = &connection.form {
        headers.insert(PROXY_AUTHORIZATION, credentials.clone());
    }
    let uri = match connection.form {
        Form::Direct => Uri::from(url.path.clone()),
        Form::Http2 | Form::Proxied(_) => Uri::builder()
            .scheme(url.origin.scheme())
            .authority(connection.authority.as_bytes())
            .path_and_query(url.path.clone())
            .build()?,
    };
    let mut outgoing = Outgoing::new(Full::new(body.clone()));
    *outgoing.method_mut() = method.clone();
    *outgoing.uri_mut() = uri;
    *outgoing.headers_mut() = headers;
    Ok(outgoing)
}
