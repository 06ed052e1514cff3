//! What an operator's changes do to the jobs that the scheduler has, and what the status shows of them.

use proptest::prelude::*;

use super::batch_tests::batches;
use super::isolation_tests::{answer_after, throttle};
use super::limit_tests::{breaking, in_turn};
use super::named_tests::{every, set};
use super::rig::{EPOCH, Rig};
use super::tests::{all_with, hang, refuse, secs, status};
use super::*;
use crate::core::breaker::BreakerState;
use crate::core::job::{JobOptions, Progress};

fn host(pattern: &str) -> HostPattern {
    HostPattern::parse(pattern).unwrap()
}

#[test]
fn a_retry_ends_the_waits_of_just_its_hosts() {
    for (destination, failure) in [(breaking(1, 1), status(500)), (breaking(0, 1), throttle("600"))] {
        let receiver = move |_: &str, _, now| if now == 0 { failure.clone() } else { status(200) };
        let mut rig = Rig::new(all_with(destination), receiver);
        ["retried", "other"].into_iter().for_each(|host| rig.submit(host, 2));
        rig.run_until(400);
        rig.scheduler.retry(&host("retried"), rig.clock());
        rig.run_until(900);
        assert_eq!([rig.attempt_times("retried"), rig.attempt_times("other")], [vec![0, 400], vec![0]]);
    }
}

#[test]
fn retried_jobs_bring_one_early_probe_between_them() {
    let mut rig = Rig::new(all_with(breaking(1, 1)), |_, _, _| status(500));
    rig.submit("h", 1);
    rig.run_until(100);
    let retried = Progress { retried: Some(rig.clock().time), ..Progress::default() };
    for _ in 0..3 {
        rig.submit_with("h", JobOptions::default(), retried.clone());
        rig.run_until(rig.now + 100);
    }
    assert_eq!(rig.attempt_times("h"), [0, 100]);
}

#[test]
fn a_reload_that_changes_nothing_resets_no_rate_and_no_breaker() {
    let cases = [(every(1000), 200, [0, 1000, 2000]), (breaking(1, 1), 500, [0, 1001, 3002])];
    for (destination, code, times) in cases {
        let mut rig = Rig::new(all_with(destination.clone()), move |_, _, _| status(code));
        rig.submit("h", 3);
        for step in 1..40 {
            rig.run_until(step * 100);
            rig.scheduler.reconfigure(all_with(destination.clone()), rig.clock());
        }
        assert_eq!(rig.attempt_times("h"), times);
    }
}

#[test]
fn a_looser_limit_is_in_force_at_once() {
    let cases = [(every(600_000), every(10), status(200)), (breaking(1, 1), breaking(0, 1), status(500))];
    for ((before, after, first), is_named) in cases.iter().flat_map(|case| [(case, false), (case, true)]) {
        let mut rig = Rig::new(all_with(breaking(0, 64)), in_turn(vec![first.clone(), status(200)]));
        let change = |rig: &mut Rig, destination: &Destination| match is_named {
            true => set(rig, "a", "h", destination.clone()),
            false => rig.scheduler.reconfigure(all_with(destination.clone()), rig.clock()),
        };
        change(&mut rig, before);
        if is_named {
            rig.submit_named("a", 2)
        } else {
            rig.submit("h", 2)
        }
        rig.run_until(100);
        change(&mut rig, after);
        rig.run_until(150);
        assert_eq!(rig.attempt_times("h"), [0, 100], "{before:?} {is_named}");
    }
}

#[test]
fn an_edit_ends_a_retry_after_only_with_a_new_url_and_resets_no_rate() {
    for (url, first, times) in
        [("h?new", throttle("5"), [0, 1000]), ("h", throttle("5"), [0, 5002]), ("h", status(200), [0, 1000])]
    {
        let mut rig = Rig::new(Settings::default(), in_turn(vec![first, status(200)]));
        set(&mut rig, "a", "h", every(1000));
        rig.submit_named("a", 2);
        rig.run_until(100);
        set(&mut rig, "a", url, Destination { concurrency: 3, ..every(1000) });
        rig.run_until_idle();
        assert_eq!(rig.attempt_times("h")[..2], times);
    }
}

#[test]
fn a_queued_job_that_is_cancelled_or_expires_ends_without_waiting_for_its_turn() {
    let mut rig = Rig::new(all_with(every(10_000)), |_, _, _| status(200));
    rig.submit("h", 1);
    let expiring = JobOptions { expiration: Some(EPOCH + secs(1)), ..JobOptions::default() };
    rig.submit_with("h", expiring, Progress::default());
    rig.submit("h", 1);
    rig.run_until(100);
    rig.cancelled.0.borrow_mut().insert(2, EPOCH);
    rig.scheduler.end_withdrawn(rig.clock());
    rig.run_until(2000);
    assert!(rig.outcomes[&2].0 == 100 && (1000..1600).contains(&rig.outcomes[&1].0));
}

#[test]
fn the_status_tells_each_kind_of_trouble_with_its_backlog_and_its_next_attempt() {
    let paused = Destination { paused: true, ..breaking(0, 1) };
    // The jobs that are queued or held, those that wait after a failure, and when the next goes.
    let cases = [
        (paused, status(200), Some(UrlCondition::Paused), (1500, 0), None),
        (breaking(0, 1), throttle("60"), Some(UrlCondition::Throttled), (1499, 1), Some(60_002)),
        (breaking(2, 1), status(500), Some(UrlCondition::Failing), (1498, 2), Some(1002)),
        (breaking(0, 1), hang(), Some(UrlCondition::Hanging), (1499, 0), Some(900)),
        (every(1000), status(200), None, (1499, 0), Some(1000)),
    ];
    for (destination, answer, condition, (ready, failed), next) in cases {
        let mut rig = Rig::new(all_with(breaking(0, 64)), move |_, _, _| answer.clone());
        set(&mut rig, "a", "h/path?secret", destination);
        rig.submit_named("a", 1500);
        rig.run_until(900);
        let [lane] = &rig.scheduler.busy_lanes(rig.clock())[..] else { panic!("one lane") };
        let (named, next) = (&lane.named[0], next.map(|millis| Time(EPOCH.0 + millis)));
        assert_eq!((named.condition, named.backlog, named.next_attempt), (condition, ready + failed, next));
        assert_eq!((lane.backlog, lane.next_attempt, lane.queued), (ready + failed, next, named.queued));
        let urls = lane.urls.iter().map(|url| (&*url.url, url.condition, url.backlog, url.next_attempt));
        assert_eq!(
            Vec::from_iter(urls),
            Vec::from_iter(condition.map(|condition| ("http://h/path", condition, ready, next)))
        );
    }
}

#[test]
fn the_status_lists_a_host_for_as_long_as_it_has_jobs_or_is_down() {
    let retry = Retry { max_attempts: 2, jitter: 0.0, ..Retry::default() };
    let answers = vec![answer_after(500), status(500)];
    let mut rig = Rig::new(all_with(Destination { retry, ..breaking(2, 1) }), in_turn(answers));
    let shown = |rig: &mut Rig, at| {
        rig.run_until(at);
        let lane = rig.scheduler.busy_lanes(rig.clock()).pop()?;
        let seconds = lane.next_attempt.map(|at| at.since(EPOCH).as_secs());
        Some((lane.in_flight, lane.backlog, lane.troubled_urls, lane.breaker, seconds))
    };
    rig.submit("h", 1);
    assert_eq!(shown(&mut rig, 400), Some((1, 0, 0, BreakerState::Closed, None)));
    assert_eq!(shown(&mut rig, 500), None);
    rig.submit("h", 1);
    assert_eq!(shown(&mut rig, 2000), Some((0, 1, 0, BreakerState::Closed, Some(5))));
    rig.run_until_idle();
    rig.now += 1000;
    assert_eq!(shown(&mut rig, Tick::MAX), Some((0, 0, 1, BreakerState::Open, None)));
}

#[test]
fn the_status_shows_a_named_destination_whose_jobs_all_wait_in_the_store() {
    let answers = vec![status(500), status(200), throttle("60")];
    let mut rig = Rig::new(Settings::default(), in_turn(answers));
    let retry = Retry { jitter: 0.0, ..Retry::default() };
    set(&mut rig, "a", "h/a", Destination { retry, ..breaking(0, 1) });
    rig.submit_named("a", 2);
    rig.run_until(10);
    rig.submit("h/b", 1);
    rig.run_until(1000);
    let LaneState { named, urls, .. } = rig.scheduler.busy_lanes(rig.clock()).remove(0);
    let seconds = named[0].next_attempt.map(|at| at.since(EPOCH).as_secs());
    assert_eq!((named[0].backlog, seconds, &*urls[0].url), (1, Some(5), "http://h/b"));
}

fn any_destination(random: &mut fastrand::Rng) -> Destination {
    let rate = random.bool().then(|| random.u64(1..500));
    let batch = batches(None).batch.filter(|_| random.bool());
    Destination { batch, concurrency: random.usize(1..8), break_after: random.u32(..4), ..batches(rate) }
}

/// Does one thing at random. `paused` has the paths, or the host, that must get no attempt.
fn act(rig: &mut Rig, random: &mut fastrand::Rng, paused: &mut [bool; 3]) {
    let (which, now) = (random.usize(..2), rig.clock());
    let name = ["a", "b"][which];
    match random.u8(..11) {
        0 | 1 => rig.submit_named(name, random.usize(..40)),
        2 | 3 => rig.submit(&format!("h{which}/{}", random.u8(..3)), random.usize(..40)),
        4 => {
            paused[which] = random.bool();
            let settings = Destination { paused: paused[which], ..any_destination(random) };
            set(rig, name, &format!("h{}/{name}", random.u8(..2)), settings);
        }
        5 => rig.scheduler.set_named(name.into(), None, now),
        6 => {
            paused[2] = random.bool();
            let destinations = all_with(any_destination(random)).destinations;
            rig.scheduler.reconfigure(Settings { destinations, ..rig.scheduler.settings.clone() }, now);
            rig.scheduler.pause(Vec::from_iter(paused[2].then(|| host("h0"))), now);
        }
        7 => {
            rig.cancelled.0.borrow_mut().extend((0..20).map(|_| (random.usize(..200), now.time)));
            rig.scheduler.end_withdrawn(now);
        }
        8 => rig.scheduler.retry(&host("*"), now),
        9 => rig.scheduler.retain(|_| true, now),
        _ => rig.revoke(),
    }
}

proptest! {
    #![proptest_config(crate::seeded(60))]

    #[test]
    fn whatever_the_operator_does_each_job_ends_once_and_none_that_is_paused_or_cancelled_is_sent(seed: u64) {
        let (mut random, mut answers) = (fastrand::Rng::with_seed(seed), fastrand::Rng::with_seed(!seed));
        let settings = Settings { window: 60, window_bytes: 20_000, default_ttl: secs(120), ..Settings::default() };
        let mut rig = Rig::new(settings, move |_, _, _| match answers.u8(..12) {
            0 => hang(),
            1 => refuse(),
            2 => throttle("2"),
            3 => status(422),
            _ => answer_after(answers.u64(..300)),
        });
        rig.can_hold = random.bool();
        rig.sizes.extend([("h0".into(), 700), ("h1".into(), 30), ("unused".into(), 100)]);
        let mut paused = [false; 3];
        for _ in 0..40 {
            act(&mut rig, &mut random, &mut paused);
            rig.attempts.clear();
            rig.run_until(rig.now + random.u64(..1500));
            for (url, attempts) in &rig.attempts {
                let is_paused = [url.ends_with('a'), url.ends_with('b'), url.starts_with("h0")];
                prop_assert!(!paused.iter().zip(is_paused).any(|(&is, is_its)| is && is_its), "{url}");
                prop_assert!(!attempts.iter().any(|(_, job)| rig.cancelled.0.borrow().contains_key(job)));
            }
        }
        rig.run_until_idle();
    }
}
