//! Which waiting jobs the operator's retry makes due, and how far it has come.

use schemars::JsonSchema;
use serde::Serialize;

use crate::core::destination::HostPattern;
use crate::core::job::Progress;
use crate::core::message::Message;
use crate::core::time::Time;
use crate::core::url::{BadUrl, Url};
use crate::envelope;

/// Whose jobs are retried.
#[derive(Clone)]
pub enum RetryTarget {
    Named(String),
    Hosts(HostPattern),
    Id(String),
}

/// Chooses the jobs of one retry.
pub struct RetryFilter<'a> {
    pub target: &'a RetryTarget,
    pub envelope: &'a envelope::Settings,
    pub began: Time,
}

/// How far a retry has come.
#[derive(Clone, Copy, Default, Serialize, JsonSchema)]
#[schemars(rename = "Retried")]
pub struct RetryProgress {
    /// The jobs that were made due.
    pub retried: u64,
    /// The waiting jobs, of any destination, that were looked at.
    pub read: u64,
    /// How many were waiting at the start.
    pub total: u64,
    /// On RabbitMQ: the ordered destinations whose waiting jobs were made due. Those jobs are not counted.
    #[serde(default, skip_serializing_if = "is_zero")]
    pub ordered: u64,
    /// The ordered destinations that were left out, since the broker has no streams.
    #[serde(default, skip_serializing_if = "is_zero")]
    pub ordered_left_out: u64,
}

fn is_zero(count: &u64) -> bool {
    *count == 0
}

impl RetryTarget {
    /// A destination's name wins over a host's.
    pub fn parse(text: &str, is_named: bool) -> Result<Self, BadUrl> {
        if is_named { Ok(Self::Named(text.into())) } else { HostPattern::parse(text).map(Self::Hosts) }
    }
}

impl RetryFilter<'_> {
    /// Whether it takes the jobs of an ordered destination, which is a name or `host:port`.
    pub(super) fn covers(&self, destination: &str) -> bool {
        match self.target {
            RetryTarget::Named(name) => name == destination,
            RetryTarget::Id(_) => false,
            RetryTarget::Hosts(hosts) => {
                let by_host = || destination.contains(':').then(|| format!("http://{destination}"));
                let url = self.envelope.urls.get(destination).cloned().or_else(by_host);
                url.and_then(|url| Url::parse(&url).ok()).is_some_and(|url| hosts.matches(&url.origin))
            }
        }
    }

    /// The progress with which a job goes now, if it is chosen.
    pub(super) fn choose(&self, message: &Message, progress: &Progress) -> Option<Progress> {
        // A job that has never been due waits for a time of its own. And one that fails again at once
        // must not be met again.
        let may_go = progress.since.is_some() && progress.retried < Some(self.began);
        let is_wanted = || {
            let job = envelope::read(message, self.envelope, self.began);
            job.is_ok_and(|job| match self.target {
                RetryTarget::Named(name) => job.destination.as_deref() == Some(name),
                RetryTarget::Id(id) => job.id.as_str() == id,
                RetryTarget::Hosts(hosts) => {
                    job.request.url.is_known() && hosts.matches(&job.request.url.origin)
                }
            })
        };
        (may_go && is_wanted()).then(|| Progress { due: None, retried: Some(self.began), ..progress.clone() })
    }
}
