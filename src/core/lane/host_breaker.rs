//! A host's breaker, which must not make one URL pay for another.
//!
//! It stays closed while a few URLs fail and another has lately succeeded. Once it is open, a URL that
//! has not failed still gets a trial beside the probes: at once while few URLs are to blame, and ever
//! more rarely as they turn out to be many.

use super::AttemptReport;
use super::url_lane::UrlKey;
use crate::core::breaker::Breaker;
use crate::core::share::HANGING_AFTER;
use crate::core::time::Tick;

/// How long one URL's success speaks for its host.
const TRUST_TIME: Tick = 60_000;
/// Up to so many URLs can fail before trials are spaced out.
const FEW_URLS: u32 = 4;
const TRIAL_SPACING_PER_URL: Tick = 100;
const LONGEST_TRIAL_SPACING: Tick = 2000;

/// A breaker, with what is known of the URLs that are to blame.
pub struct HostBreaker {
    pub breaker: Breaker,
    /// The URLs that have begun to fail, or were given a trial, since the last success.
    suspects: u32,
    /// The last URL to succeed and when, unless it has failed since.
    last_good: Option<(UrlKey, Tick)>,
    next_trial: Tick,
}

impl HostBreaker {
    pub const HEALTHY: Self = Self { breaker: Breaker::HEALTHY, suspects: 0, last_good: None, next_trial: 0 };

    pub fn admits_trial(&self, now: Tick) -> bool {
        !self.breaker.is_closed() && self.next_trial <= now
    }

    /// When the breaker next lets an attempt begin, if time alone decides that. An untried URL can have a trial.
    pub fn next_chance(&self, is_untried: bool) -> Option<Tick> {
        let probe = self.breaker.admits(0, Tick::MAX).then(|| self.breaker.next_probe_at());
        probe.into_iter().chain(is_untried.then_some(self.next_trial)).min()
    }

    pub fn is_last_good(&self, url: UrlKey) -> bool {
        self.last_good.is_some_and(|(good, _)| good == url)
    }

    /// The URL that should go out of turn, to show that the host is up although many others fail.
    pub fn url_to_check(&self) -> Option<UrlKey> {
        self.last_good.filter(|_| self.suspects >= FEW_URLS).map(|(good, _)| good)
    }

    /// Notes that an attempt begins, and says whether it is a probe.
    pub fn begin(&mut self, now: Tick) -> bool {
        if self.breaker.is_closed() || self.breaker.admits(0, now) {
            return self.breaker.begin();
        }
        self.suspects = self.suspects.saturating_add(1);
        self.space_trials(now);
        false
    }

    pub fn succeed(&mut self, url: UrlKey, in_flight: usize, now: Tick) {
        self.breaker.succeed(in_flight);
        (self.suspects, self.last_good) = (0, Some((url, now)));
    }

    /// `is_first` says that the URL had not been failing.
    pub fn fail(&mut self, report: &AttemptReport, is_first: bool, break_after: u32, now: Tick) {
        let was_closed = self.breaker.is_closed();
        self.last_good.take_if(|(good, at)| *good == report.ticket.url || *at + TRUST_TIME <= now);
        self.suspects = self.suspects.saturating_add(u32::from(is_first && was_closed));
        // However many attempts time out together, the host is up if it has answered another meanwhile.
        let has_answered =
            |at: Tick| !report.responded && report.took >= HANGING_AFTER && at + report.took > now;
        let is_up =
            self.last_good.is_some_and(|(_, at)| self.suspects < break_after.max(2) || has_answered(at));
        self.breaker.fail(report.ticket.probes_host, if is_up { 0 } else { break_after }, now);
        if was_closed {
            self.space_trials(now);
        }
    }

    fn space_trials(&mut self, now: Tick) {
        let spacing = Tick::from(self.suspects.saturating_sub(FEW_URLS)) * TRIAL_SPACING_PER_URL;
        self.next_trial = now + spacing.min(LONGEST_TRIAL_SPACING);
    }
}
