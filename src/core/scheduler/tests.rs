use proptest::prelude::*;

use super::rig::{EPOCH, Rig};
use super::*;
use crate::core::breaker::BreakerState;
use crate::core::destination::{Destinations, Rate};
use crate::core::job::{JobOptions, Progress};
use crate::core::lane::MAX_STAY;
use crate::core::retry::Retry;

pub const fn secs(secs: u64) -> Duration {
    Duration::from_secs(secs)
}

pub fn status(code: u16) -> (Tick, AttemptResult) {
    (1, AttemptResult::status(code, None))
}

pub fn hang() -> (Tick, AttemptResult) {
    (30_000, AttemptResult::Failure("timed out".into()))
}

pub fn refuse() -> (Tick, AttemptResult) {
    (1, AttemptResult::Failure("connection refused".into()))
}

pub fn all_with(destination: Destination) -> Settings {
    Settings { destinations: Destinations::new(destination, Vec::new()), ..Settings::default() }
}

fn every(delay: Duration) -> Settings {
    all_with(Destination {
        retry: Retry { schedule: vec![delay], jitter: 0.0, ..Retry::default() },
        ..Destination::default()
    })
}

pub fn rated(interval: Duration) -> Settings {
    let limited = Destination { rate: Some(Rate { interval }), ..Destination::default() };
    let named = vec![(HostPattern::parse("rated").unwrap(), limited)];
    Settings { destinations: Destinations::new(Destination::default(), named), ..Settings::default() }
}

pub fn ending(rig: &Rig, job: usize) -> Option<(Reason, u32)> {
    rig.outcomes[&job].1.as_ref().map(|letter| (letter.reason, letter.attempts))
}

#[test]
fn throttled_job_waits_as_asked() {
    let throttle =
        |_: &str, failed, _| (0, AttemptResult::status(if failed == 0 { 429 } else { 200 }, Some("30")));
    let mut rig = Rig::new(Settings::default(), throttle);
    rig.submit("a", 1);
    rig.run_until_idle();
    assert_eq!(rig.attempt_times("a"), [0, 30_001]);
}

#[test]
fn retry_after_past_the_deadline_expires_the_job_at_once() {
    let mut rig = Rig::new(Settings::default(), |_, _, _| (1, AttemptResult::status(503, Some("90000"))));
    rig.submit("a", 1);
    rig.run_until_idle();
    assert_eq!((rig.outcomes[&0].0, ending(&rig, 0)), (1, Some((Reason::Expired, 1))));
}

#[test]
fn failing_job_is_retried_until_its_next_attempt_would_be_late() {
    let mut rig = Rig::new(Settings { default_ttl: secs(25), ..every(secs(10)) }, |_, _, _| status(500));
    rig.submit("a", 1);
    rig.run_until_idle();
    assert_eq!(rig.attempt_times("a"), [0, 10_002, 20_004]);
    assert_eq!(rig.outcomes[&0].1.as_ref().unwrap().error, "500 Internal Server Error");
}

#[test]
fn a_jobs_own_attempt_limit_wins() {
    let retry = Retry { max_attempts: 4, ..Retry::default() };
    let mut rig = Rig::new(all_with(Destination { retry, ..Destination::default() }), |_, _, _| status(500));
    rig.submit("a", 1);
    rig.submit_with("a", JobOptions { max_attempts: Some(2), ..JobOptions::default() }, Progress::default());
    rig.run_until_idle();
    assert_eq!(
        [0, 1].map(|job| ending(&rig, job)),
        [Some((Reason::Exhausted, 4)), Some((Reason::Exhausted, 2))]
    );
}

#[test]
fn delays_from_a_millisecond_to_a_year_are_kept_and_the_deadline_counts_from_their_end() {
    let delays = [MAX_DELAY, secs(3600), Duration::from_millis(700), Duration::from_millis(1)];
    let mut rig = Rig::new(Settings::default(), |_, _, _| status(200));
    for delay in delays {
        rig.submit_with(
            "a",
            JobOptions { deliver_after: Some(delay), ..JobOptions::default() },
            Progress::default(),
        );
    }
    rig.run_until_idle();
    assert_eq!(rig.attempt_times("a"), [2, 701, 3_600_001, ticks(MAX_DELAY) + 1]);
    assert!(rig.longest_hold <= 1001);
}

#[test]
fn job_that_is_due_after_its_deadline_expires_at_once() {
    let mut rig = Rig::new(Settings::default(), |_, _, _| status(200));
    let options = JobOptions {
        deliver_at: Some(EPOCH + secs(9)),
        expiration: Some(EPOCH + secs(5)),
        ..JobOptions::default()
    };
    rig.submit_with("a", options.clone(), Progress::default());
    rig.submit_with("a", options, Progress { replayed: true, ..Progress::default() });
    rig.run_until_idle();
    assert_eq!([0, 1].map(|job| ending(&rig, job)), [Some((Reason::Expired, 0)), None]);
    assert_eq!(rig.attempt_times("a"), [0]);
}

#[test]
fn only_the_classic_preset_attempts_a_job_past_its_default_deadline() {
    for (attempt_after_ttl, attempts) in [(false, 3), (true, 4)] {
        let mut rig = Rig::new(Settings { attempt_after_ttl, ..Settings::default() }, |_, _, _| status(500));
        rig.submit_with(
            "a",
            JobOptions::default(),
            Progress { attempts: 3, since: Some(Time(0)), ..Progress::default() },
        );
        rig.run_until_idle();
        assert_eq!(ending(&rig, 0), Some((Reason::Expired, attempts)));
    }
}

#[test]
fn hosts_that_hang_do_not_stall_a_healthy_one() {
    for (hosts, each, limit) in [(1, 5000, 300), (10, 500, 3000), (50, 100, 3000)] {
        let mut rig =
            Rig::new(Settings::default(), |host, _, _| if host == "ok" { status(200) } else { hang() });
        (0..hosts).for_each(|n| rig.submit(&format!("dead{n}"), each));
        rig.submit("ok", 200);
        rig.run_until(limit);
        assert_eq!(rig.delivered(), 200, "{hosts} hosts");
    }
}

#[test]
fn a_slow_or_limited_host_does_not_stall_a_healthy_one() {
    for busy in ["slow", "rated"] {
        let receiver =
            |host: &str, _, _| (if host == "slow" { 200 } else { 1 }, AttemptResult::status(200, None));
        let mut rig = Rig::new(rated(secs(1)), receiver);
        rig.submit(busy, 5000);
        rig.submit("ok", 200);
        rig.run_until(500);
        assert_eq!(rig.attempt_times("ok").len(), 200, "{busy}");
    }
}

#[test]
fn a_fast_host_with_a_deep_backlog_gets_plain_back_pressure() {
    let mut rig = Rig::new(Settings::default(), |_, _, _| (20, AttemptResult::status(200, None)));
    rig.submit("a", 20_000);
    rig.run_until_idle();
    assert_eq!((rig.delivered(), rig.publishes, rig.most_in_flight["a"]), (20_000, 0, 64));
}

#[test]
fn a_slow_host_is_kept_busy_although_its_backlog_is_set_aside() {
    let mut rig = Rig::new(Settings::default(), |_, _, _| (200, AttemptResult::status(200, None)));
    rig.submit("a", 32_000);
    rig.run_until_idle();
    let (last, _) = rig.outcomes.values().max_by_key(|(at, _)| *at).unwrap();
    assert!((100_000..105_000).contains(last), "took {last} ms");
}

#[test]
fn a_rate_limit_is_kept_and_used_in_full() {
    for (millis, jobs) in [(5, 3000), (1000, 200), (120_000, 40)] {
        let mut rig = Rig::new(rated(Duration::from_millis(millis)), |_, _, _| status(200));
        rig.submit("rated", jobs);
        rig.run_until_idle();
        let times = rig.attempt_times("rated");
        assert!(times.windows(2).all(|pair| pair[1] - pair[0] >= millis));
        assert!(times[jobs - 1] <= millis * jobs as u64 * 11 / 10, "{millis}: took {} ms", times[jobs - 1]);
        assert!(rig.longest_hold <= MAX_STAY + 1500);
    }
}

#[test]
fn breaker_opens_probes_and_ramps_up() {
    let receiver = |_: &str, _, now| (10, AttemptResult::status(if now < 10_000 { 503 } else { 200 }, None));
    let destination = Destination { concurrency: 8, break_after: 5, ..Destination::default() };
    let mut rig = Rig::new(all_with(destination), receiver);
    rig.submit("a", 100);
    rig.run_until_idle();
    let times = rig.attempt_times("a");
    assert_eq!(times[..6], [0; 6]);
    assert_eq!(times[6..10], [1010, 3020, 7030, 15_040]);
    let begun_at = |at| times.iter().filter(|&&time| time == at).count();
    assert_eq!([15_050, 15_060, 15_070].map(begun_at), [2, 4, 8]);
    assert_eq!(rig.breaker_changes.0.take(), [BreakerState::Open, BreakerState::Closed]);
    assert_eq!(rig.delivered(), 100);
}

#[test]
fn waiting_for_a_lane_costs_no_attempt() {
    let mut rig = Rig::new(rated(Duration::from_millis(100)), |_, _, _| status(200));
    for _ in 0..2000 {
        rig.submit_with(
            "rated",
            JobOptions { max_attempts: Some(1), ..JobOptions::default() },
            Progress::default(),
        );
    }
    rig.run_until_idle();
    assert!(rig.publishes > 0);
    assert_eq!(rig.delivered(), 2000);
}

#[test]
fn an_outage_costs_few_publishes_and_loses_nothing() {
    for down in [hang, refuse] {
        let mut rig =
            Rig::new(Settings::default(), move |_, _, now| if now < 300_000 { down() } else { status(200) });
        rig.submit("a", 50_000);
        // A probe that hangs must end before the next can find the host well.
        rig.run_until(312_000 + down().0);
        assert!(rig.publishes <= 5 * 50_000, "{} publishes", rig.publishes);
        // Those that have failed keep their own delays.
        assert!(rig.delivered() > 49_900, "{} delivered", rig.delivered());
        rig.run_until_idle();
        assert_eq!(rig.delivered(), 50_000);
    }
}

#[test]
fn idle_lanes_are_freed_but_a_pending_rate_limit_is_remembered() {
    let mut rig = Rig::new(rated(secs(600)), |_, _, _| status(200));
    rig.submit("rated", 1);
    (0..100_000).for_each(|n| rig.submit(&format!("host{n}"), 1));
    rig.submit("rated", 1);
    rig.run_until_idle();
    assert!(rig.scheduler.lanes.count().0 <= lanes::MAX_RESTED + 1000);
    assert_eq!(rig.attempt_times("rated"), [0, 600_000]);
}

#[test]
fn revoked_jobs_are_let_go() {
    let mut rig = Rig::new(rated(secs(1)), |_, _, _| status(200));
    rig.submit("rated", 5);
    rig.submit_with(
        "a",
        JobOptions { deliver_after: Some(secs(1) / 2), ..JobOptions::default() },
        Progress::default(),
    );
    rig.run_until(10);
    rig.revoke();
    rig.run_until(60_000);
    assert_eq!((rig.outcomes.len(), rig.scheduler.in_wheel), (1, 0));
}

prop_compose! {
    fn any_settings()(
        window in 1..60usize, concurrency in 1..30usize, per_host in 1..10usize,
        interval in prop::option::of(1..3000u64), break_after in 0..4u32, max_attempts in 0..5u32,
        ttl in 1..300u64, set_aside: bool, attempt_after_ttl: bool,
    ) -> Settings {
        let retry = Retry { max_attempts, initial: secs(1) / 10, ..Retry::default() };
        let rate = interval.map(|millis| Rate { interval: Duration::from_millis(millis) });
        let destination = Destination { concurrency: per_host, rate, break_after, retry, ..Destination::default() };
        Settings { window, concurrency, default_ttl: secs(ttl), set_aside, attempt_after_ttl, ..all_with(destination) }
    }
}

proptest! {
    #![proptest_config(crate::seeded(200))]

    #[test]
    fn every_job_ends_once_and_no_cap_is_exceeded(
        settings in any_settings(),
        can_hold: bool,
        jobs in prop::collection::vec((0..15u8, prop::option::of(0..9000u64), prop::option::of(0..99u64)), 1..150),
        seed: u64,
    ) {
        let mut random = fastrand::Rng::with_seed(seed);
        let mut rig = Rig::new(settings.clone(), move |host, _, _| match random.u8(0..8) {
            _ if host.starts_with("h0") || host == "h1/1" => hang(),
            0 => refuse(),
            1 => status(404),
            2 => (5, AttemptResult::status(429, Some("3"))),
            _ => (random.u64(0..400), AttemptResult::status(200, None)),
        });
        rig.can_hold = can_hold;
        for &(host, after, ttl) in &jobs {
            let deliver_at = after.map(|millis| EPOCH + Duration::from_millis(millis));
            let options = JobOptions { deliver_at, expiration: ttl.map(|ttl| EPOCH + secs(ttl)), ..JobOptions::default() };
            rig.submit_with(&format!("h{}/{}", host / 3, host % 3), options, Progress::default());
        }
        rig.run_until_idle();

        prop_assert!(rig.most_in_flight_overall <= settings.concurrency);
        prop_assert!(rig.longest_hold <= MAX_STAY + 30_000 + 1500);
        for host in rig.most_in_flight.keys() {
            let of_host = rig.attempts.iter().filter(|(target, _)| target.starts_with(host));
            let mut attempts: Vec<_> = of_host.flat_map(|(_, attempts)| attempts.clone()).collect();
            attempts.sort_unstable();
            let url = crate::core::url::Url::parse(&format!("http://{host}")).unwrap();
            let destination = settings.destinations.of(&url.origin);
            prop_assert!(rig.most_in_flight[host] <= destination.concurrency);
            let interval = destination.rate.map_or(0, |rate| ticks(rate.interval));
            for (n, &(at, job)) in attempts.iter().enumerate() {
                let (_, after, ttl) = jobs[job];
                prop_assert!(after.unwrap_or(0) <= at && at <= ttl.map_or(Tick::MAX, |ttl| ttl * 1000));
                for (gaps, &(later, _)) in attempts[n..].iter().enumerate() {
                    prop_assert!(later - at + 10 >= gaps as u64 * interval);
                }
            }
        }
    }
}

#[test]
fn large_jobs_for_hosts_that_hang_stall_no_other() {
    for (size, hosts) in [(200 << 10, 1), (1 << 20, 1), (1 << 20, 5), (8 << 20, 3)] {
        let mut rig =
            Rig::new(Settings::default(), |host, _, _| if host == "well" { status(200) } else { hang() });
        for host in (0..hosts).map(|number| format!("h{number}")) {
            rig.submit(&host, 500);
            rig.sizes.insert(host, size);
        }
        rig.submit("well", 100);
        rig.run_until(3000);
        assert_eq!(rig.delivered(), 100, "{hosts} hosts with jobs of {size} bytes");
    }
}
