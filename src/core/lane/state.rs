//! A lane's figures, for the status.

use std::cmp::Reverse;
use std::rc::Rc;
use std::sync::Arc;

use super::{Lane, UrlLane};
use crate::core::breaker::BreakerState;
use crate::core::named::named;
use crate::core::time::{Now, Tick, Time};
use crate::core::url::Origin;

const MAX_LISTED_URLS: usize = 10;

/// One lane's figures.
pub struct LaneState {
    pub origin: Arc<Origin>,
    pub queued: usize,
    pub in_flight: usize,
    /// The jobs beyond the first in each batch under way.
    pub batched: usize,
    pub breaker: BreakerState,
    /// The jobs that are queued, or that this copy has set aside or made to wait after a failure.
    pub backlog: usize,
    /// Nothing if it is paused, or has no backlog.
    pub next_attempt: Option<Time>,
    pub troubled_urls: usize,
    /// Those of them with the largest backlogs.
    pub urls: Vec<UrlState>,
    /// Its named destinations that have jobs or are in trouble.
    pub named: Vec<NamedState>,
}

/// A named destination's figures within its host's lane.
pub struct NamedState {
    pub name: Rc<str>,
    pub condition: Option<UrlCondition>,
    pub breaker: BreakerState,
    pub queued: usize,
    pub in_flight: usize,
    /// Counted as its host's is.
    pub backlog: usize,
    pub next_attempt: Option<Time>,
}

/// The figures of a URL that is in trouble.
pub struct UrlState {
    /// Without its query, and with any secret masked.
    pub url: Box<str>,
    /// Its name, if it is a named destination.
    pub name: Option<Rc<str>>,
    pub condition: UrlCondition,
    /// Its jobs that are queued or held.
    pub backlog: usize,
    pub next_attempt: Option<Time>,
}

named! {
    /// The trouble that a URL is in.
    UrlCondition {
        Paused = "paused",
        Throttled = "throttled",
        Failing = "failing",
        Hanging = "hanging",
    }
}

fn condition(url: &UrlLane, now: Tick) -> Option<UrlCondition> {
    match url.is_down(now) {
        true if url.is_paused() => Some(UrlCondition::Paused),
        true if url.is_throttled(now) => Some(UrlCondition::Throttled),
        true if !url.breaker.is_closed() => Some(UrlCondition::Failing),
        // One slow request is not yet trouble.
        true if backlog(url) > 0 => Some(UrlCondition::Hanging),
        _ => None,
    }
}

fn backlog(url: &UrlLane) -> usize {
    url.queued() + url.backlog.as_ref().map_or(0, |backlog| backlog.held())
}

impl Lane {
    /// Its figures, unless there is nothing to tell.
    pub fn state(&self, now: Now) -> Option<LaneState> {
        let time = |at: Tick| Time(now.time.0 + at.max(self.opens_at()).saturating_sub(now.tick) as i64);
        let unless_paused = |at: Option<Tick>| at.filter(|_| !self.destination.paused).map(time);
        let urls = || self.urls.all().map(|(_, url)| url);
        let held = self.backlog.as_ref().map_or(0, |backlog| backlog.held());
        let total = urls().map(backlog).sum::<usize>() + held + self.returns.count(now.tick);
        let mut troubled: Vec<_> = urls()
            .filter(|url| self.urls.is_apart(url))
            .filter_map(|url| Some((url, condition(url, now.tick)?)))
            .collect();
        if total == 0 && troubled.is_empty() && self.is_idle() && !self.is_broken() {
            return None;
        }
        let ready = urls()
            .filter(|url| backlog(url) > 0 && !url.is_paused())
            .map(UrlLane::opens_at)
            .chain((held > 0).then_some(0));
        troubled.sort_unstable_by_key(|(url, _)| Reverse(backlog(url)));
        let listed = troubled.iter().filter_map(|&(url, condition)| {
            let next_attempt = unless_paused((!url.is_paused()).then(|| url.opens_at()));
            let name = url.named.as_ref().map(|named| Rc::clone(&named.name));
            Some(UrlState { url: url.label()?, name, condition, backlog: backlog(url), next_attempt })
        });
        let named = urls().filter_map(|url| {
            let next = if backlog(url) > 0 { Some(0) } else { url.next_return(now.tick) };
            Some(NamedState {
                name: Rc::clone(&url.named.as_ref()?.name),
                condition: condition(url, now.tick),
                breaker: url.breaker.state(),
                queued: url.queued(),
                in_flight: url.activity.in_flight,
                backlog: backlog(url) + url.returns.as_ref().map_or(0, |returns| returns.count(now.tick)),
                next_attempt: unless_paused(
                    next.filter(|_| !url.is_paused()).map(|at| at.max(url.opens_at())),
                ),
            })
        });
        Some(LaneState {
            named: named.collect(),
            origin: Arc::clone(&self.origin),
            queued: self.queued(),
            in_flight: self.in_flight(),
            batched: self.activity.batched,
            breaker: self.host.breaker.state(),
            backlog: total,
            next_attempt: unless_paused(ready.chain(self.returns.next(now.tick)).min()),
            troubled_urls: troubled.len(),
            urls: listed.take(MAX_LISTED_URLS).collect(),
        })
    }
}
