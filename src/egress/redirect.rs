//! The request that follows a redirect.

use bytes::Bytes;
use http::{HeaderValue, Method, StatusCode};
use percent_encoding::{CONTROLS, percent_encode};

use crate::core::job::Request;
use crate::core::text::is_secret_header;
use crate::core::url::BadUrl;

pub fn is_one(status: StatusCode) -> bool {
    matches!(status.as_u16(), 301 | 302 | 303 | 307 | 308)
}

pub fn next(from: &Request, status: StatusCode, location: &HeaderValue) -> Result<Request, BadUrl> {
    let mut url = from.url.join(&percent_encode(location.as_bytes(), CONTROLS).to_string())?;
    let same_origin = url.origin == from.url.origin;
    if same_origin && url.basic_auth.is_none() {
        url.basic_auth.clone_from(&from.url.basic_auth);
    }
    let keeps_body = !matches!(status, StatusCode::FOUND | StatusCode::SEE_OTHER);
    let headers = from.headers.iter().filter(|(name, _)| {
        (same_origin || !is_secret_header(name.as_str()))
            && (keeps_body || !name.as_str().starts_with("content-"))
    });
    Ok(Request {
        method: if keeps_body || from.method == Method::HEAD { from.method.clone() } else { Method::GET },
        url,
        spellings: from.spellings.clone(),
        headers: headers.map(|(name, value)| (name.clone(), value.clone())).collect(),
        body: if keeps_body { from.body.clone() } else { Bytes::new() },
    })
}
