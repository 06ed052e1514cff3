//! A request's parameters and small JSON body. Each error names what is wrong.

use std::fmt::Display;
use std::ops::RangeInclusive;
use std::time::Duration;

use bytes::Bytes;
use http_body_util::{BodyExt, Limited};
use hyper::body::{Body, Incoming};
use serde::de::DeserializeOwned;
use tokio::sync::Semaphore;

use super::response::Problem;
use super::routes::ApiRoute;
use crate::clock;
use crate::core::destination::HostPattern;
use crate::core::filter::{JobFilter, parse_statuses};
use crate::core::job::Reason;
use crate::core::text::clip;
use crate::core::time::Time;
use crate::protocol::limits::SMALL;

const MAX_BODY: usize = 1 << 20;
const BODY_TIMEOUT: Duration = Duration::from_secs(30);
/// So many large bodies are read at once.
static LARGE_BODIES: Semaphore = Semaphore::const_new(16);

/// A request's query parameters. An empty value counts as absent.
pub struct Parameters(pub Vec<(String, String)>);

impl Parameters {
    pub fn read(query: Option<&str>, route: &ApiRoute) -> Result<Self, Problem> {
        let given: Vec<_> =
            url::form_urlencoded::parse(query.unwrap_or("").as_bytes()).into_owned().collect();
        let is_unknown =
            |name: &str| route.path.starts_with("/api") && route.query.iter().all(|known| known.name != name);
        match given.iter().find(|(name, _)| is_unknown(name)) {
            Some((name, _)) => Err(Problem::invalid(format!("Parameter '{}' is unknown", clip(name, 100)))),
            None => Ok(Self(given)),
        }
    }

    pub fn all(&self, name: &str) -> impl Iterator<Item = String> {
        self.0
            .iter()
            .filter(move |(given, value)| given == name && !value.is_empty())
            .map(|(_, value)| value.clone())
    }

    pub fn text(&self, name: &str) -> Option<String> {
        self.all(name).last()
    }

    pub fn get<T, E: Display>(
        &self,
        name: &str,
        parse: impl FnOnce(&str) -> Result<T, E>,
    ) -> Result<Option<T>, Problem> {
        let text = self.text(name);
        if self.all(name).any(|other| Some(other) != text) {
            return Err(Problem::invalid(format!("Parameter '{name}' is given twice, and takes one value")));
        }
        text.map(|text| {
            parse(&text).map_err(|problem| Problem::invalid(format!("Parameter '{name}' {problem}")))
        })
        .transpose()
    }

    pub fn one_of(&self, name: &str, words: &[&str]) -> Result<Option<String>, Problem> {
        self.get(name, |text| {
            words
                .contains(&text)
                .then(|| text.to_owned())
                .ok_or_else(|| format!("must be one of {}", words.join(", ")))
        })
    }

    pub fn flag(&self, name: &str) -> Result<bool, Problem> {
        Ok(self.one_of(name, &["true", "false"])?.is_some_and(|word| word == "true"))
    }

    pub fn number(&self, name: &str, range: RangeInclusive<usize>, default: usize) -> Result<usize, Problem> {
        let problem = || format!("must be a whole number from {} to {}", range.start(), range.end());
        Ok(self
            .get(name, |text| text.parse().ok().filter(|number| range.contains(number)).ok_or_else(problem))?
            .unwrap_or(default))
    }

    pub fn limit(&self) -> Result<usize, Problem> {
        self.number("limit", 1..=500, 50)
    }

    pub fn time(&self, name: &str) -> Result<Option<Time>, Problem> {
        self.get(name, |text| clock::time().back_to(text))
    }

    /// The conditions on jobs that are given. `states` are the outcomes that may be named beside those of dead letters.
    pub fn filter(&self, states: &[&str]) -> Result<JobFilter, Problem> {
        let mut outcomes = Vec::new();
        for name in ["outcome", "reason", "state"] {
            outcomes.extend(self.one_of(name, &[states, &Reason::ALL.map(Reason::name)].concat())?);
        }
        outcomes.dedup();
        if outcomes.len() > 1 {
            return Err(Problem::invalid(
                "Parameters 'outcome', 'reason' and 'state' are one filter: give one",
            ));
        }
        Ok(JobFilter {
            ids: self.all("id").collect(),
            id_prefix: self.get("id_prefix", str::parse)?,
            source: self.get("source", str::parse)?,
            destination: self.get("destination", str::parse)?,
            path: self.get("path", str::parse)?,
            status: self.get("status", parse_statuses)?,
            host: self.get("host", HostPattern::parse)?,
            outcome: outcomes.pop(),
            since: self.time("since")?,
            until: self.time("until")?,
        })
    }
}

/// A body of `most` bytes or fewer.
pub async fn bytes(body: Incoming, most: usize) -> Result<Bytes, Problem> {
    let size = body.size_hint().upper().map_or(most, |size| size.min(most as u64) as usize);
    let read = async {
        let _room = if size > SMALL { LARGE_BODIES.acquire().await.ok() } else { None };
        Limited::new(body, most).collect().await
    };
    let read = tokio::time::timeout(BODY_TIMEOUT, read).await.ok().and_then(Result::ok);
    let unread = || Problem::invalid(format!("The body is cut short, or larger than {} MiB", most >> 20));
    Ok(read.ok_or_else(unread)?.to_bytes())
}

/// An empty body is an empty object.
pub async fn json<T: DeserializeOwned>(body: Incoming) -> Result<T, Problem> {
    let bytes = bytes(body, MAX_BODY).await?;
    let bytes = bytes.strip_prefix("\u{feff}".as_bytes()).unwrap_or(&bytes);
    let mut parser = serde_json::Deserializer::from_slice(if bytes.is_empty() { b"{}" } else { bytes });
    let value = serde_path_to_error::deserialize(&mut parser)
        .map_err(|error| Problem::invalid(format!("The body is not as it should be: {error}")))?;
    parser
        .end()
        .map(|()| value)
        .map_err(|error| Problem::invalid(format!("The body is not valid JSON: {error}")))
}
