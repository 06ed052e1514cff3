//! How an attempt ended, and what that means. Choosing the next delay is `retry`'s job.

use std::fmt;
use std::time::{Duration, UNIX_EPOCH};

use bytes::Bytes;
use http::StatusCode;

use super::time::Time;

#[derive(Clone, Debug)]
pub enum Answer {
    Response(Response),
    /// No usable response: a time-out, a network or TLS error, a bad redirect.
    Failure(String),
    /// The address rules forbid it.
    Blocked(String),
}

#[derive(Clone, Debug)]
pub struct Response {
    pub status: StatusCode,
    /// The receiver's own reason phrase, where it is not the usual one.
    pub phrase: Option<String>,
    pub retry_after: Option<String>,
    /// The start of the body.
    pub body: Bytes,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Verdict {
    Delivered,
    Rejected,
    Failed,
    Blocked,
    /// A hub subscriber asked for the event again later.
    Later,
}

impl Answer {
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

    /// How long the receiver asked to be left alone. Nonsense is ignored.
    pub fn retry_after(&self, now: Time) -> Option<Duration> {
        let Self::Response(response) = self else { return None };
        let text = response.retry_after.as_deref()?.trim();
        if !text.is_empty() && text.bytes().all(|b| b.is_ascii_digit()) {
            return Some(Duration::from_secs(text.parse().unwrap_or(u64::MAX)));
        }
        let date = httpdate::parse_http_date(text).ok()?.duration_since(UNIX_EPOCH).ok()?;
        Some((Time(0) + date).since(now))
    }
}

impl fmt::Display for Answer {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Failure(cause) | Self::Blocked(cause) => f.write_str(cause),
            Self::Response(Response { status, phrase, .. }) => {
                f.write_str(status.as_str())?;
                match phrase.as_deref().or(status.canonical_reason()) {
                    Some(phrase) => write!(f, " {phrase}"),
                    None => Ok(()),
                }
            }
        }
    }
}

#[cfg(test)]
impl Answer {
    pub fn status(code: u16, retry_after: Option<&str>) -> Self {
        Self::Response(Response {
            status: StatusCode::from_u16(code).unwrap(),
            phrase: None,
            retry_after: retry_after.map(str::to_owned),
            body: Bytes::new(),
        })
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_unlisted_4xx_are_final() {
        let verdict = |code| Answer::status(code, None).verdict(&[429]);
        assert_eq!([200, 204, 299].map(verdict), [Verdict::Delivered; 3]);
        assert_eq!([400, 404, 408].map(verdict), [Verdict::Rejected; 3]);
        assert_eq!([101, 304, 429, 500, 999].map(verdict), [Verdict::Failed; 5]);
    }

    #[test]
    fn retry_after_is_seconds_or_a_date() {
        let now = Time::from_rfc3339("2030-01-01T00:00:00Z").unwrap();
        let asked = |text| Answer::status(503, Some(text)).retry_after(now).map(|d| d.as_secs());
        assert_eq!(asked(" 120"), Some(120));
        assert_eq!(asked("Tue, 01 Jan 2030 00:01:00 GMT"), Some(60));
        assert_eq!(asked("Mon, 01 Jan 2001 00:00:00 GMT"), Some(0));
        assert_eq!(asked("99999999999999999999999"), Some(u64::MAX));
        assert_eq!(["", "-5", "1.5", "soon"].map(asked), [None; 4]);
    }
}
