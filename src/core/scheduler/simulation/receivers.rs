//! The simulated destinations, and the promises that each request to them must keep.

use std::collections::HashMap;
use std::rc::Rc;

use crate::core::attempt::AttemptResult;
use crate::core::destination::{Destination, NamedDestination};
use crate::core::time::{Tick, ticks};
use crate::core::url::Url;

/// How much sooner than its interval a `Rate` lets an attempt follow a late one.
const RATE_TOLERANCE: Tick = 11;

/// What a receiver does with a request.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Behaviour {
    /// After so long.
    Answers(Tick),
    Fails,
    Throttles,
    Hangs,
}

/// One destination, with its receiver.
pub struct Receiver {
    pub host: usize,
    pub url: Url,
    /// Without this its jobs give the URL, and have only their host's settings.
    pub named: Option<Rc<NamedDestination>>,
    pub behaviour: Behaviour,
    /// When its last request ends.
    pub busy_until: Tick,
}

/// What one instance is doing with one host or named destination.
#[derive(Default)]
pub struct Usage {
    in_flight: usize,
    /// When the last attempt began, and the interval that was in force.
    last: Option<(Tick, Tick)>,
}

/// Tells one instance's hosts and named destinations apart.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub enum Limited {
    Host(usize),
    Named(usize),
}

/// The limits in use on one instance.
#[derive(Default)]
pub struct Usages(HashMap<Limited, Usage>);

impl Behaviour {
    /// How long the request takes, and its result.
    pub fn answer(self, timeout: Tick) -> (Tick, AttemptResult) {
        match self {
            Self::Answers(after) if after < timeout => (after, AttemptResult::status(200, None)),
            Self::Fails => (2, AttemptResult::status(503, None)),
            Self::Throttles => (2, AttemptResult::status(429, Some("7"))),
            Self::Answers(_) | Self::Hangs => (timeout, AttemptResult::Failure("timed out".into())),
        }
    }
}

impl Usages {
    pub fn begin(&mut self, limited: Limited, settings: &Destination, copies: usize, now: Tick) {
        let usage = self.0.entry(limited).or_default();
        usage.in_flight += 1;
        assert!(!settings.paused, "{limited:?} is paused");
        assert!(usage.in_flight <= settings.concurrency, "{limited:?} is over its Concurrency");
        let interval = settings.rate.map_or(0, |rate| ticks(rate.interval) * copies as Tick);
        if let Some((last, _)) = usage.last.replace((now, interval)).filter(|&(_, old)| old == interval) {
            assert!(now - last + RATE_TOLERANCE >= interval, "{limited:?} is over its Rate");
        }
    }

    pub fn end(&mut self, limited: Limited) {
        self.0.get_mut(&limited).unwrap().in_flight -= 1;
    }

    /// An edit may change the rate and change it back.
    pub fn forget_rate(&mut self, limited: Limited) {
        self.0.entry(limited).or_default().last = None;
    }
}
