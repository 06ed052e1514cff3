//! `Idempotency-Key`: a POST that is sent again gets its first answer, and stores nothing.

use std::cell::RefCell;
use std::collections::VecDeque;
use std::time::Duration;

use bytes::Bytes;
use http::StatusCode;

use super::ApiRequest;
use super::response::Problem;
use crate::clock;
use crate::core::duplicate::{self, DuplicateKey, KeptAnswer, KeyHash};
use crate::core::time::{Time, ticks};

const KEEP: Duration = Duration::from_secs(24 * 3600);
const MAX_KEY: usize = 255;
const MAX_UNFINISHED: usize = 1000;

thread_local! {
    /// The last requests that were refused and may be partly stored, each with the time of its first try.
    static UNFINISHED: RefCell<VecDeque<(KeyHash, Time)>> = RefCell::default();
}

/// A request's key, which belongs to its login.
pub struct IdempotencyKey {
    hash: KeyHash,
    route: String,
}

/// A request that has a key.
///
/// The ids that it is given follow from its key, its body and the day of its first try. So the jobs of a try
/// that was cut short have the same ids at the next, on any instance, while a key that is used again after
/// its 24 hours makes new ones.
pub struct KeyedRequest {
    key: KeyHash,
    request: KeyHash,
    first_try: Time,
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

    pub fn with_body(self, body: &[u8], now: Time) -> KeyedRequest {
        let is_own = |&&(key, at): &&(KeyHash, Time)| key == self.hash && now < at + KEEP;
        let first_try = UNFINISHED.with_borrow(|all| all.iter().find(is_own).map_or(now, |(_, at)| *at));
        KeyedRequest { key: self.hash, request: duplicate::hash(&[self.route.as_bytes(), body]), first_try }
    }
}

impl KeyedRequest {
    /// The id for the message at this place in the request: a UUID of version 7, like any other.
    pub fn made_id(&self, index: usize) -> String {
        let day = u64::try_from(self.first_try.0).unwrap_or(0) / ticks(KEEP) * ticks(KEEP);
        let hash =
            duplicate::hash(&[&self.key, &self.request, &day.to_be_bytes(), &(index as u64).to_be_bytes()]);
        uuid::Builder::from_unix_timestamp_millis(day, &std::array::from_fn(|at| hash[at]))
            .into_uuid()
            .to_string()
    }

    /// What the store records together with the request's jobs.
    pub fn record(&self, answer: &Bytes) -> DuplicateKey {
        let answer = KeptAnswer { request: self.request, body: answer.clone() };
        DuplicateKey { hash: self.key, until: clock::time() + KEEP, answer: Some(answer) }
    }

    /// Has the next try get the same ids, even if the day has changed by then.
    pub fn note_unfinished(&self) {
        UNFINISHED.with_borrow_mut(|all| {
            all.retain(|(key, _)| *key != self.key);
            all.truncate(MAX_UNFINISHED - 1);
            all.push_front((self.key, self.first_try));
        });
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

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_try_gets_the_ids_of_the_one_before_also_across_midnight_and_any_other_request_gets_its_own() {
        let request = |key, body: &[u8], minute: i64| {
            IdempotencyKey { hash: [key; 16], route: "jobs".into() }.with_body(body, Time(minute * 60_000))
        };
        let first = request(1, b"a", 1439);
        first.note_unfinished();
        assert_eq!(
            [request(1, b"a", 1441).made_id(0), request(2, b"a", 0).made_id(0)],
            [first.made_id(0), request(2, b"a", 1439).made_id(0)]
        );
        let others = [
            first.made_id(1),
            request(2, b"a", 1439).made_id(0),
            request(1, b"b", 1439).made_id(0),
            request(1, b"a", 2879).made_id(0),
        ];
        assert!(!others.contains(&first.made_id(0)));
    }
}
