//! How an attempt ended, and what that means. Choosing the next delay is `retry`'s job.

use std::fmt;
use std::time::Duration;

use bytes::Bytes;
use http::StatusCode;

/// How an attempt ended.
#[derive(Clone, Debug)]
pub enum AttemptResult {
    Response(Response),
    /// No usable response: a time-out, a network or TLS error, a bad redirect.
    Failure(String),
    /// The address rules forbid it.
    Blocked(String),
}

/// What is kept of a receiver's response.
#[derive(Clone, Debug)]
pub struct Response {
    pub status: StatusCode,
    /// The receiver's own reason phrase, where it is not the usual one.
    pub phrase: Option<String>,
    /// How long the receiver asked to be left alone.
    pub retry_after: Option<Duration>,
    /// The start of the body.
    pub body: Bytes,
}

/// A redirect that was followed.
pub struct Redirect {
    pub status: StatusCode,
    /// The URL that it led to, with its secrets masked.
    pub location: String,
    /// Whether the request's body was left behind, as after a 302 or a 303.
    pub body_dropped: bool,
}

/// What an attempt's result means for its job.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Verdict {
    Delivered,
    Rejected,
    Failed,
    Blocked,
    /// A hub subscriber asked for the event again later.
    Later,
    /// The receiver has refused its batch, perhaps because of another job.
    Split,
}

impl AttemptResult {
    pub fn verdict(&self, also_retry: &[u16]) -> Verdict {
        match self {
            Self::Response(Response { status, .. }) if status.is_success() => Verdict::Delivered,
            Self::Response(Response { status, .. })
                if status.is_client_error() && !also_retry.contains(&status.as_u16()) =>
            {
                Verdict::Rejected
            }
            Self::Blocked(_) => Verdict::Blocked,
            _ => Verdict::Failed,
        }
    }

    pub fn response(&self) -> Option<&Response> {
        if let Self::Response(response) = self { Some(response) } else { None }
    }

    /// A hub subscriber's 302 means "later", and none of its answers is final.
    pub fn hub_verdict(&self) -> Verdict {
        match (self, self.verdict(&[])) {
            (Self::Response(Response { status: StatusCode::FOUND, .. }), _) => Verdict::Later,
            (_, Verdict::Rejected) => Verdict::Failed,
            (_, verdict) => verdict,
        }
    }

    pub fn retry_after(&self) -> Option<Duration> {
        self.response()?.retry_after
    }
}

impl fmt::Display for AttemptResult {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Failure(cause) | Self::Blocked(cause) => f.write_str(cause),
            Self::Response(Response { status, phrase, .. }) => {
                f.write_str(status.as_str())?;
                match phrase.as_deref().or(status.canonical_reason()) {
                    Some(phrase) => f.write_str(" ").and_then(|()| f.write_str(phrase)),
                    None => Ok(()),
                }
            }
        }
    }
}

#[cfg(test)]
impl AttemptResult {
    pub fn status(code: u16, retry_after: Option<&str>) -> Self {
        Self::Response(Response {
            status: StatusCode::from_u16(code).unwrap(),
            phrase: None,
            retry_after: retry_after
                .and_then(|text| super::retry_after::read(text, None, super::time::Time(0))),
            body: Bytes::new(),
        })
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_unlisted_4xx_are_final() {
        let verdict = |code| AttemptResult::status(code, None).verdict(&[429]);
        assert_eq!([200, 204, 299].map(verdict), [Verdict::Delivered; 3]);
        assert_eq!([400, 404, 408].map(verdict), [Verdict::Rejected; 3]);
        assert_eq!([101, 304, 429, 500, 999].map(verdict), [Verdict::Failed; 5]);
    }
}
