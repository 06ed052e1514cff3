//! URLs that share a host, and backlogs that come back.

use proptest::prelude::*;

use super::named_tests::set;
use super::rig::{EPOCH, Rig};
use super::tests::{all_with, hang, rated, refuse, secs, status};
use super::*;
use crate::core::breaker::BreakerState;
use crate::core::destination::Rate;
use crate::core::job::{JobOptions, Progress};
use crate::core::retry::Retry;

pub fn throttle(seconds: &str) -> (Tick, AttemptResult) {
    (1, AttemptResult::status(429, Some(seconds)))
}

pub fn answer_after(took: Tick) -> (Tick, AttemptResult) {
    (took, AttemptResult::status(200, None))
}

/// Each way in which a URL can be in trouble.
const TROUBLES: [fn() -> (Tick, AttemptResult); 6] =
    [hang, refuse, || status(500), || status(429), || throttle("30"), || answer_after(20_000)];

fn requests(rig: &Rig) -> usize {
    rig.attempts.values().map(Vec::len).sum()
}

fn last_outcome(rig: &Rig) -> Tick {
    rig.outcomes.values().map(|(at, _)| *at).max().unwrap()
}

#[test]
fn a_url_in_trouble_does_not_stall_its_neighbour() {
    for (number, trouble) in TROUBLES.into_iter().enumerate() {
        let mut rig = Rig::new(
            Settings::default(),
            move |url, _, _| if url == "h/ok" { answer_after(50) } else { trouble() },
        );
        rig.submit("h/bad", 5000);
        for round in 1..=20 {
            rig.submit("h/ok", 200);
            rig.run_until(rig.now + 3000);
            assert_eq!(rig.attempt_times("h/ok").len(), round * 200, "trouble {number}");
            rig.run_until(rig.now + round as Tick * 3100);
        }
        assert!(rig.most_in_flight["h"] <= 64);
        let bad = rig.attempt_times("h/bad").len();
        assert!(number == 5 || bad < 250, "trouble {number}: {bad} requests");
    }
}

#[test]
fn a_customer_with_a_path_for_each_job_does_not_stall_another() {
    let mut rig = Rig::new(Settings::default(), |url, _, _| status(if url == "h/ok" { 200 } else { 500 }));
    (0..5000).for_each(|n| rig.submit(&format!("h/orders/{n}"), 1));
    rig.submit("h/ok", 200);
    rig.run_until(3000);
    assert_eq!(rig.delivered(), 200);
}

#[test]
fn a_host_that_is_down_is_spared_although_each_job_has_its_own_path() {
    let mut rig = Rig::new(Settings::default(), |_, _, now| status(if now < 120_000 { 503 } else { 200 }));
    (0..10_000).for_each(|n| rig.submit(&format!("h/{n}"), 1));
    rig.run_until(20_000);
    assert!(requests(&rig) < 120, "{} requests", requests(&rig));
    rig.run_until(132_000);
    assert!(rig.delivered() > 9800, "{} delivered", rig.delivered());
    assert_eq!(rig.breaker_changes.0.take(), [BreakerState::Open, BreakerState::Closed]);
}

#[test]
fn the_hosts_breaker_stays_closed_while_another_url_succeeds() {
    let mut rig = Rig::new(Settings::default(), |url, _, _| status(if url == "h/ok" { 200 } else { 500 }));
    for _ in 0..20 {
        rig.submit("h/ok", 1);
        rig.run_until(rig.now + 100);
        rig.submit("h/bad", 100);
        rig.run_until(rig.now + 10_000);
    }
    assert_eq!((rig.delivered(), rig.breaker_changes.0.take()), (20, vec![]));
    let [lane] = &rig.scheduler.busy_lanes(rig.clock())[..] else { panic!("one lane") };
    assert_eq!((lane.backlog, lane.troubled_urls), (2000, 1));
    assert_eq!((&*lane.urls[0].url, lane.urls[0].condition.name()), ("http://h/bad", "failing"));
    assert!(lane.next_attempt.is_some_and(|at| at.since(rig.clock().time) <= secs(10)));
}

#[test]
fn urls_share_their_hosts_rate_evenly() {
    let mut rig = Rig::new(rated(Duration::from_millis(10)), |_, _, _| status(200));
    rig.submit("rated/large", 20_000);
    rig.submit("rated./small", 1000);
    rig.run_until(25_000);
    assert_eq!(rig.attempt_times("rated/small").len(), 1000);
    rig.run_until_idle();
    assert!((209_990..215_000).contains(&last_outcome(&rig)), "{}", last_outcome(&rig));
    assert!(rig.publishes < 3 * 21_000, "{} publishes", rig.publishes);
}

#[test]
fn retry_after_holds_every_job_of_its_url_up_to_an_hour_and_costs_them_no_attempt() {
    for (asked, held) in [("60", 60_000), ("80000", 3_600_000)] {
        let retry = Retry { max_attempts: 1, ..Retry::default() };
        let settings = all_with(Destination { retry, ..Destination::default() });
        let mut rig =
            Rig::new(settings, move |_, _, now| if now == 0 { throttle(asked) } else { status(200) });
        rig.submit("h/a?1", 1);
        rig.run_until(10);
        rig.submit("h/a?2", 3000);
        rig.submit("h/b", 1);
        rig.run_until_idle();
        let times = rig.attempt_times("h/a");
        assert!(times[1] > held && times[3000] < held + 3000, "{} to {}", times[1], times[3000]);
        assert_eq!((rig.attempt_times("h/b"), rig.delivered()), (vec![10], 3001));
    }
}

#[test]
fn a_url_that_throttles_all_the_time_is_drained_with_little_churn() {
    let mut last = None;
    let mut rig = Rig::new(Settings::default(), move |_, _, now| {
        if last.is_some_and(|last| now < last + 1000) {
            return throttle("1");
        }
        last = Some(now);
        status(200)
    });
    rig.submit("h/a", 5000);
    rig.run_until(280_000);
    assert!(rig.delivered() > 200 && requests(&rig) < 1000, "{} of {}", rig.delivered(), requests(&rig));
    assert!(rig.publishes < 8000, "{} publishes", rig.publishes);
}

#[test]
fn no_job_expires_unsent_once_its_receiver_is_back() {
    let mut rig = Rig::new(Settings::default(), |_, _, now| {
        (200, AttemptResult::status(if now > 70_000 { 200 } else { 503 }, None))
    });
    let options = JobOptions { expiration: Some(EPOCH + secs(110)), ..JobOptions::default() };
    (0..3000).for_each(|_| rig.submit_with("h", options.clone(), Progress::default()));
    rig.run_until_idle();
    assert_eq!(rig.delivered(), 3000);
}

#[test]
fn a_backlog_comes_back_at_once_when_a_pause_ends_or_a_limit_is_raised() {
    let slow = Destination { rate: Some(Rate { interval: secs(1) }), ..Destination::default() };
    let narrow = Destination { concurrency: 1, ..Destination::default() };
    for before in [slow, narrow, Destination { paused: true, ..Destination::default() }] {
        let mut rig = Rig::new(all_with(before.clone()), |_, _, _| answer_after(20));
        rig.submit("h", 10_000);
        rig.run_until(100_000);
        rig.scheduler.reconfigure(Settings::default(), rig.clock());
        rig.run_until_idle();
        assert!(last_outcome(&rig) < 105_000, "{before:?}: {}", last_outcome(&rig));
    }
}

#[test]
fn the_pause_of_more_hosts_than_are_remembered_ends_at_once_too() {
    let mut rig = Rig::new(Settings::default(), |_, _, _| status(200));
    rig.scheduler.pause(vec![HostPattern::parse("*").unwrap()], rig.clock());
    (0..10_000).for_each(|n| rig.submit(&format!("h{n}"), 1));
    rig.run_until(5000);
    rig.scheduler.pause(Vec::new(), rig.clock());
    rig.run_until(7000);
    assert_eq!(rig.delivered(), 10_000);
}

#[test]
fn jobs_that_another_copy_held_are_recalled_once_the_first_is_back() {
    let mut rig = Rig::new(Settings::default(), |_, _, _| status(200));
    rig.scheduler.pause(vec![HostPattern::parse("h").unwrap()], rig.clock());
    for _ in 0..2 {
        rig.submit("h", 1000);
        rig.run_until(rig.now + 100_000);
    }
    rig.scheduler.pause(Vec::new(), rig.clock());
    rig.restart();
    rig.run_until(303_000);
    assert_eq!(rig.delivered(), 2000);
}

#[test]
fn many_limited_hosts_keep_their_pace_although_they_share_the_hold_queues() {
    let limited = Destination { rate: Some(Rate { interval: secs(1) / 10 }), ..Destination::default() };
    let mut rig = Rig::new(all_with(limited), |_, _, _| status(200));
    (0..20).for_each(|n| rig.submit(&format!("h{n}"), 1000));
    rig.run_until_idle();
    assert!(last_outcome(&rig) < 115_000, "{}", last_outcome(&rig));
    assert!(rig.publishes < 25 * 20_000, "{} publishes", rig.publishes);
}

#[test]
fn a_retried_job_ends_the_waits_of_its_url_once() {
    let mut rig = Rig::new(Settings::default(), |_, _, _| throttle("600"));
    rig.submit("h", 1);
    rig.run_until(1000);
    let retried = Progress { retried: Some(rig.clock().time), ..Progress::default() };
    for _ in 0..3 {
        rig.submit_with("h", JobOptions::default(), retried.clone());
        rig.run_until(rig.now + 1000);
    }
    assert_eq!(rig.attempt_times("h"), [0, 1000]);
}

#[test]
fn only_so_many_urls_in_trouble_are_remembered_and_first_those_that_still_wait() {
    let receiver = |url: &str, _, _| match url {
        "h/throttled" | "h/queued" => throttle("3000"),
        _ => status(if url.ends_with('0') { 200 } else { 500 }),
    };
    let retry = Retry { max_attempts: 1, ..Retry::default() };
    let mut rig =
        Rig::new(all_with(Destination { retry, break_after: 0, ..Destination::default() }), receiver);
    ["h/throttled", "h/queued"].into_iter().for_each(|url| rig.submit(url, 1));
    rig.run_until(10);
    rig.submit("h/queued", 1);
    (0..30_000).for_each(|n| rig.submit(&format!("h/{n}"), 1));
    rig.submit("h/throttled", 1);
    rig.run_until_idle();
    assert!(rig.scheduler.lanes.count().1 <= lanes::MAX_IDLE);
    assert!(["h/throttled", "h/queued"].iter().all(|url| rig.attempt_times(url)[1] > 3_000_000));
}

#[test]
fn a_url_that_works_is_not_remembered() {
    let mut rig = Rig::new(Settings::default(), |_, _, _| status(200));
    (0..100).for_each(|n| rig.submit(&format!("h/{n}"), 1));
    rig.run_until_idle();
    assert_eq!(rig.scheduler.lanes.count(), (1, 1));
}

#[test]
fn a_named_destination_does_not_wait_behind_the_held_jobs_of_its_host() {
    let mut rig = Rig::new(rated(Duration::from_millis(10)), |_, _, _| status(200));
    set(&mut rig, "a", "rated/named", Destination::default());
    (0..4000).for_each(|n| rig.submit(&format!("rated/{n}"), 1));
    rig.run_until(2000);
    rig.submit_named("a", 1);
    rig.run_until(12_000);
    assert_eq!(rig.attempt_times("rated/named").len(), 1);
}

#[test]
fn the_classic_preset_keeps_one_queue_for_a_host() {
    let destination = Destination { concurrency: 4, break_after: 0, ..Destination::default() };
    let mut rig =
        Rig::new(Settings { set_aside: false, ..all_with(destination) }, |_, _, _| answer_after(100));
    rig.submit("h/a", 8);
    rig.submit("h/b", 1);
    rig.run_until_idle();
    assert_eq!(rig.attempt_times("h/a"), [0, 0, 0, 0, 100, 100, 100, 100]);
    assert_eq!(rig.attempt_times("h/b"), [200]);
}

proptest! {
    #![proptest_config(crate::seeded(60))]

    #[test]
    fn whatever_one_url_does_a_healthy_ones_wait_is_bounded(
        concurrency in 2..100usize,
        can_hold: bool,
        phases in prop::collection::vec((0..7usize, 0..1500usize, 1..20_000u64), 1..8),
    ) {
        let mut ends = Vec::new();
        phases.iter().for_each(|&(trouble, _, length)| ends.push((ends.last().map_or(0, |(end, _)| *end) + 2000 + length, trouble)));
        let settings = all_with(Destination { concurrency, ..Destination::default() });
        let mut rig = Rig::new(settings, move |url, _, now| {
            let trouble = ends.iter().find(|(end, _)| now < *end).and_then(|&(_, trouble)| TROUBLES.get(trouble));
            trouble.filter(|_| url == "h/bad").map_or_else(|| answer_after(5), |trouble| trouble())
        });
        rig.can_hold = can_hold;
        for (phase, &(_, jobs, length)) in phases.iter().enumerate() {
            rig.submit("h/bad", jobs);
            rig.submit("h/ok", 5);
            rig.run_until(rig.now + 2000);
            prop_assert_eq!(rig.attempt_times("h/ok").len(), 5 * (phase + 1));
            rig.run_until(rig.now + length);
        }
        rig.run_until_idle();
        prop_assert!(rig.most_in_flight["h"] <= concurrency);
    }
}
