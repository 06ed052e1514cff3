//! Choosing jobs. Each condition means the same for the history, the dead letters and live events.

use std::ops::RangeInclusive;

use super::destination::HostPattern;
use super::mask;
use super::time::Time;
use super::url::{Origin, Url};

/// What a job's state can be: the first two, or an outcome. Those of dead letters come last.
pub const STATES: [&str; 11] = [
    "waiting",
    "sending",
    "delivered",
    "cancelled",
    "superseded",
    "rejected",
    "expired",
    "exhausted",
    "invalid",
    "blocked",
    "unrouted",
];

/// Conditions on jobs. All that is given must hold.
#[derive(Clone, Default, PartialEq)]
pub struct JobFilter {
    /// Any of these ids.
    pub ids: Vec<String>,
    pub id_prefix: Option<String>,
    pub source: Option<String>,
    /// A named destination.
    pub destination: Option<String>,
    /// Text that the path has in it, once its secrets are masked.
    pub path: Option<String>,
    /// Of the last answer.
    pub status: Option<RangeInclusive<u16>>,
    pub host: Option<HostPattern>,
    /// An outcome. In the history it may also be `waiting` or `sending`.
    pub outcome: Option<String>,
    /// The job's last change is at this time or later.
    pub since: Option<Time>,
    /// The job's last change is before this time.
    pub until: Option<Time>,
}

impl JobFilter {
    pub fn takes_id(&self, id: &str) -> bool {
        (self.ids.is_empty() || self.ids.iter().any(|wanted| wanted == id))
            && self.id_prefix.as_ref().is_none_or(|prefix| id.starts_with(prefix))
    }

    pub fn takes_destination(&self, name: Option<&str>) -> bool {
        self.destination.is_none() || self.destination.as_deref() == name
    }

    pub fn takes_path(&self, url: Option<&Url>) -> bool {
        self.path.as_ref().is_none_or(|part| url.is_some_and(|url| mask::path(url).contains(part)))
    }

    pub fn takes_status(&self, status: Option<u16>) -> bool {
        self.status.as_ref().is_none_or(|range| status.is_some_and(|status| range.contains(&status)))
    }

    pub fn takes_source(&self, source: &str) -> bool {
        self.source.as_ref().is_none_or(|wanted| wanted == source)
    }

    pub fn takes_origin(&self, origin: Option<&Origin>) -> bool {
        self.host.as_ref().is_none_or(|host| origin.is_some_and(|origin| host.matches(origin)))
    }

    pub fn takes_outcome(&self, outcome: Option<&str>) -> bool {
        self.outcome.is_none() || self.outcome.as_deref() == outcome
    }

    /// A job with no time counts as the oldest.
    pub fn takes_time(&self, time: Option<Time>) -> bool {
        self.since.is_none_or(|since| time >= Some(since))
            && self.until.is_none_or(|until| time < Some(until))
    }
}

/// Reads a status such as `404`, or a class such as `5xx`.
pub fn parse_statuses(text: &str) -> Result<RangeInclusive<u16>, &'static str> {
    let (digits, width) = text.strip_suffix("xx").map_or((text, 1), |class| (class, 100));
    let first = digits.parse::<u16>().ok().and_then(|number| number.checked_mul(width));
    let first = first.filter(|first| text.len() == 3 && (100..1000).contains(first));
    first
        .map(|first| first..=first + (width - 1))
        .ok_or("must be a status such as 404, or a class such as 5xx")
}
