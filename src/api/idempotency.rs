//! `Idempotency-Key`: a POST that is sent again gets its first answer, and stores nothing.

use std::time::Duration;

use bytes::Bytes;
use http::StatusCode;

use super::ApiRequest;
use super::response::Problem;
use crate::clock;
use crate::core::duplicate::{self, DuplicateKey, KeptAnswer, KeyHash};

const KEEP: Duration = Duration::from_secs(24 * 3600);
const MAX_KEY: usize = 255;

/// A request's key, which belongs to its login.
pub struct IdempotencyKey {
    hash: KeyHash,
    route: String,
}

impl IdempotencyKey {
    pub fn read(request: &ApiRequest, route: &str, login: Option<&str>) -> Result<Option<Self>, Problem> {
        let Some(value) = request.headers().get("idempotency-key") else { return Ok(None) };
        let value = value.as_bytes().trim_ascii();
        let key = value.strip_prefix(b"\"").and_then(|rest| rest.strip_suffix(b"\"")).unwrap_or(value);
        if !(1..=MAX_KEY).contains(&key.len()) {
            return Err(Problem::invalid(format!("Idempotency-Key must have 1 to {MAX_KEY} bytes")));
        }
        Ok(Some(Self {
            hash: duplicate::hash(&[b"request", login.unwrap_or_default().as_bytes(), key]),
            route: route.to_owned(),
        }))
    }

    /// What the store records together with the request's jobs.
    pub fn record(&self, body: &[u8], answer: &Bytes) -> DuplicateKey {
        let answer =
            KeptAnswer { request: duplicate::hash(&[self.route.as_bytes(), body]), body: answer.clone() };
        DuplicateKey { hash: self.hash, until: clock::time() + KEEP, answer: Some(answer) }
    }
}

/// The first answer, if this request is the same as the first.
pub fn repeat(first: KeptAnswer, own: Option<DuplicateKey>) -> Result<Bytes, Problem> {
    if own.and_then(|own| own.answer).is_some_and(|own| own.request == first.request) {
        return Ok(first.body);
    }
    Err(Problem::new(
        StatusCode::UNPROCESSABLE_ENTITY,
        "This Idempotency-Key was used for another request. Nothing was stored",
    ))
}
