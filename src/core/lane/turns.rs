//! Which of a host's URLs begins the next attempt.

use super::{Lane, UrlKey, UrlLane};
use crate::core::share::{Capacity, Claim, Class, Demand};
use crate::core::time::Tick;

/// While fewer of a host's URLs than this have attempts under way, their hanging says nothing of another.
const FEW_BUSY_URLS: usize = 4;

/// What a lane would do with a turn.
pub enum Turn {
    /// It would begin an attempt for this URL.
    Begin(UrlKey, Demand),
    /// It would, if what all hosts share had room for this claim.
    Wait(Claim),
    /// Its own limits allow no attempt, or it has no job.
    Pass,
}

impl Lane {
    pub fn next_turn(&mut self, capacity: &Capacity, now: Tick) -> Turn {
        if self.queued() == 0 || self.destination.paused || now < self.limiter.opens_at() {
            return Turn::Pass;
        }
        self.urls.wake(now);
        let is_admitted = self.host.breaker.admits(self.in_flight(), now);
        let mut best: Option<Claim> = None;
        let mut try_url = |lane: &Self, key: UrlKey| {
            let url = lane.urls.get(key).filter(|url| lane.has_slot(url, now))?;
            let demand = lane.demand(url, capacity, now);
            if capacity.admits(&demand, lane.destination.concurrency, now) {
                return Some(Turn::Begin(key, demand));
            }
            best = best.into_iter().chain([capacity.claim(&demand)]).min();
            None
        };
        let mut turn = self.out_of_turn(is_admitted, now).and_then(|key| try_url(self, key));
        let mut place = 0;
        while let Some((claim, head)) = self.urls.pool.head(place).filter(|_| is_admitted && turn.is_none()) {
            if let Some(&key) = head {
                turn = try_url(self, key);
                let is_refused = turn.is_none() && !self.urls.pool.has_slot(claim, now);
                if is_refused && self.urls.pool.refuse(claim, now) && self.urls.isolates {
                    self.urls.common.note_shortage(claim.class, Some(self.origin.clone()), now);
                }
            }
            place += 1;
        }
        turn.or(best.map(Turn::Wait)).unwrap_or(Turn::Pass)
    }

    /// The URL that is the likeliest to show that the host is up, if that is in doubt.
    fn out_of_turn(&self, is_admitted: bool, now: Tick) -> Option<UrlKey> {
        let can_check = |url: &UrlLane| {
            url.queued() > 0
                && url.rests_until(now).is_none()
                && (is_admitted || url.activity.in_flight == 0)
                && self.has_slot(url, now)
        };
        let to_check = self.host.url_to_check().filter(|&key| self.urls.get(key).is_some_and(can_check));
        if to_check.is_some() || !self.is_broken() || !(is_admitted || self.host.admits_trial(now)) {
            return to_check;
        }
        // It has not failed yet, and has succeeded before or has many jobs.
        let untried = self.urls.in_turn().filter(|(_, url)| {
            self.urls.isolates && url.activity.in_flight == 0 && !url.breaker.has_failed() && can_check(url)
        });
        let likeliest = untried.max_by_key(|&(key, url)| {
            (self.host.is_last_good(key), url.activity.record.is_known, url.backlog.is_some(), url.queued())
        });
        likeliest.map(|(key, _)| key)
    }

    /// Whether the host's `Concurrency` has a slot for one of its URLs.
    pub(super) fn has_slot(&self, url: &UrlLane, now: Tick) -> bool {
        match self.urls.isolates {
            true => self.urls.pool.has_slot(self.urls.claim(url, now), now),
            false => self.in_flight() < self.destination.concurrency,
        }
    }

    /// What a URL's next attempt needs of what all hosts share. A new URL goes by what is known of its host.
    pub(super) fn demand(&self, url: &UrlLane, capacity: &Capacity, now: Tick) -> Demand {
        let is_newcomer = url.activity.in_flight == 0
            && self.urls.totals.busy < FEW_BUSY_URLS
            && !self.activity.record.has_hung;
        let Claim { class, is_busy, .. } = match url.activity.claim(&capacity.pool, now) {
            own @ Claim { class: Class::New, .. } => match self.activity.claim(&capacity.pool, now) {
                Claim { class: Class::New | Class::Hanging, .. } if is_newcomer => own,
                of_host => of_host,
            },
            own => own,
        };
        // While it has batches under way, it waits for room for a whole one.
        let batch =
            url.own_settings().unwrap_or(&self.destination).batch.filter(|_| url.activity.batched > 0);
        let jobs = batch.map_or(1, |batch| batch.size.min(url.queued()));
        Demand { class, is_busy, bytes: url.oldest().map_or(0, |(_, job)| job.receipt.size()), jobs }
    }
}
