//! What breakers, request slots and the window's bytes allow, and what they forbid.

use super::isolation_tests::{answer_after, throttle};
use super::named_tests::{every, set};
use super::rig::Rig;
use super::tests::{all_with, ending, hang, status};
use super::*;
use crate::core::breaker::BreakerState::{Closed, Open};
use crate::core::job::{JobOptions, Progress};

pub fn breaking(break_after: u32, concurrency: usize) -> Destination {
    Destination { break_after, concurrency, ..Destination::default() }
}

/// Gives these answers in turn, and then the last one for ever.
pub fn in_turn(answers: Vec<(Tick, AttemptResult)>) -> impl FnMut(&str, u32, Tick) -> (Tick, AttemptResult) {
    let mut answers = VecDeque::from(answers);
    move |_, _, _| if answers.len() > 1 { answers.pop_front().unwrap() } else { answers[0].clone() }
}

#[test]
fn a_breaker_opens_after_just_so_many_failures_and_zero_means_never() {
    for (break_after, attempts) in [(0, 30), (1, 1), (3, 3), (20, 20)] {
        for (set_aside, is_named) in [(true, false), (false, false), (true, true)] {
            let host = breaking(if is_named { 0 } else { break_after }, 1);
            let mut rig = Rig::new(Settings { set_aside, ..all_with(host) }, |_, _, _| status(500));
            set(&mut rig, "a", "h", breaking(break_after, 1));
            if is_named {
                rig.submit_named("a", 30)
            } else {
                rig.submit("h", 30)
            }
            rig.run_until(900);
            assert_eq!(rig.attempt_times("h").len(), attempts, "{break_after} {set_aside} {is_named}");
        }
    }
}

#[test]
fn a_probe_is_alone_although_an_older_attempt_fails_meanwhile() {
    let slow_failure = (3000, status(500).1);
    let mut rig =
        Rig::new(all_with(breaking(2, 4)), in_turn(vec![slow_failure, status(500), status(500), hang()]));
    rig.submit("h", 10);
    rig.run_until(20_000);
    assert_eq!(rig.attempt_times("h"), [0, 0, 0, 1001]);
}

#[test]
fn a_blocked_job_neither_opens_nor_closes_a_breaker() {
    let blocked = || (1, AttemptResult::Blocked("private".into()));
    let answers = vec![blocked(), blocked(), status(500), status(500), blocked(), blocked(), status(200)];
    let mut rig = Rig::new(all_with(breaking(2, 1)), in_turn(answers));
    rig.submit("h", 8);
    rig.run_until(1005);
    assert_eq!((rig.breaker_changes.0.take(), ending(&rig, 0)), (vec![Open], Some((Reason::Blocked, 1))));
    rig.run_until(1100);
    assert_eq!(rig.attempt_times("h"), [0, 1, 2, 3, 1004, 1005, 1006, 1007]);
    assert_eq!((rig.breaker_changes.0.take(), rig.breaker_changes.1.take()), (vec![Closed], vec![]));
}

#[test]
fn a_job_that_always_fails_keeps_no_breaker_open() {
    for is_host_down in [true, false] {
        let receiver = |_: &str, failed, _| status(if failed > 0 { 500 } else { 200 });
        let mut rig = Rig::new(all_with(breaking(2, 1)), receiver);
        rig.submit("h/other", usize::from(!is_host_down));
        rig.run_until(10);
        rig.now = 10;
        for attempts in [5, 5, 5, 0, 5] {
            rig.submit_with("h", JobOptions::default(), Progress { attempts, ..Progress::default() });
        }
        rig.run_until(1013);
        let changes = (rig.breaker_changes.0.take(), rig.breaker_changes.1.take());
        assert_eq!(if is_host_down { changes } else { (changes.1, changes.0) }, (vec![Open, Closed], vec![]));
    }
}

#[test]
fn a_new_url_is_tried_at_once_while_few_of_its_hosts_urls_are_to_blame() {
    let mut rig =
        Rig::new(all_with(breaking(2, 8)), |url, _, _| status(if url == "h/new" { 200 } else { 500 }));
    rig.submit("h/bad", 50);
    rig.run_until(100);
    rig.submit("h/new", 5);
    rig.run_until(110);
    assert_eq!((rig.delivered(), rig.breaker_changes.0.take()), (5, vec![Open, Closed]));
}

#[test]
fn a_retry_after_holds_nobody_where_it_is_not_heeded() {
    let retry = Retry { heed_retry_after: false, jitter: 0.0, ..Retry::default() };
    let settings = all_with(Destination { retry, ..breaking(0, 1) });
    let mut rig = Rig::new(settings, in_turn(vec![throttle("600"), status(200)]));
    rig.submit("h", 2);
    rig.run_until_idle();
    assert_eq!(rig.attempt_times("h"), [0, 1, 5002]);
}

#[test]
fn after_a_retry_after_the_attempts_ramp_up() {
    let mut rig = Rig::new(Settings::default(), in_turn(vec![throttle("1"), answer_after(10)]));
    rig.submit("h", 1);
    rig.run_until(10);
    rig.submit("h", 7);
    rig.run_until(2000);
    assert_eq!(rig.attempt_times("h"), [0, 1002, 1012, 1012, 1022, 1022, 1022, 1022]);
}

#[test]
fn a_rate_allows_no_burst_after_a_quiet_time() {
    for is_named in [false, true] {
        let host = if is_named { Destination::default() } else { every(5) };
        let mut rig = Rig::new(all_with(host), |_, _, _| status(200));
        set(&mut rig, "a", "h", every(5));
        for start in [0, 1000] {
            if is_named {
                rig.submit_named("a", 3)
            } else {
                rig.submit("h", 3)
            }
            rig.run_until(start + 999);
            rig.now = start + 1000;
        }
        assert_eq!(rig.attempt_times("h"), [0, 5, 10, 1000, 1005, 1010]);
    }
}

#[test]
fn a_host_that_is_alone_may_have_every_slot_if_it_answers_and_three_quarters_if_it_hangs() {
    for (concurrency, answer, slots) in
        [(500, answer_after(100), 500), (500, hang(), 375), (512, hang(), 384)]
    {
        let mut rig = Rig::new(all_with(breaking(0, concurrency)), move |_, _, _| answer.clone());
        rig.submit("h", 2000);
        rig.run_until(40_000);
        assert_eq!(rig.most_in_flight["h"], slots);
    }
    let mut rig = Rig::new(all_with(breaking(0, 500)), |_, _, _| hang());
    (0..900).for_each(|n| rig.submit(&format!("h/{n}"), 1));
    rig.run_until(1000);
    assert!(rig.most_in_flight["h"] <= 384, "a path for each job: {}", rig.most_in_flight["h"]);
}

#[test]
fn a_host_that_answers_may_have_most_of_the_bytes_under_way_and_one_that_hangs_half() {
    for (set_aside, answer, jobs) in [(true, answer_after(100), 43), (true, hang(), 24), (false, hang(), 64)]
    {
        let mut rig = Rig::new(Settings { set_aside, ..Settings::default() }, move |_, _, _| answer.clone());
        rig.sizes.insert("h".into(), 1 << 20);
        rig.submit("h", 200);
        rig.run_until(1000);
        assert_eq!(rig.most_in_flight["h"], jobs);
    }
}

#[test]
fn a_busy_url_leaves_its_neighbour_a_few_slots() {
    let mut rig = Rig::new(Settings::default(), |_, _, _| answer_after(100));
    rig.submit("h/quiet", 1);
    rig.submit("h/busy", 600);
    rig.run_until(450);
    rig.submit("h/quiet", 2);
    rig.run_until(500);
    assert_eq!(rig.attempt_times("h/quiet"), [0, 450, 500]);
    assert_eq!(rig.attempt_times("h/busy").iter().filter(|&&at| at == 400).count(), 58);
}

#[test]
fn jobs_that_are_due_soon_leave_most_of_the_window_to_those_that_are_due_now() {
    let mut rig = Rig::new(Settings::default(), |_, _, _| status(200));
    let options = JobOptions { deliver_after: Some(Duration::from_millis(900)), ..JobOptions::default() };
    (0..2000).for_each(|_| rig.submit_with("later", options.clone(), Progress::default()));
    rig.submit("now", 1);
    rig.run_until(0);
    assert_eq!((rig.attempt_times("now").len(), rig.scheduler.in_wheel), (1, 125));
}

#[test]
fn a_new_job_does_not_overtake_a_backlog_that_is_held() {
    let mut rig = Rig::new(all_with(every(10)), |_, _, _| status(200));
    rig.submit("h", 3000);
    rig.run_until(2000);
    rig.submit("h", 1);
    rig.run_until(2000);
    // The rig fails the test if this one is held too.
    rig.can_hold = false;
    rig.submit("h", 1);
    rig.run_until(2000);
    rig.can_hold = true;
    rig.run_until_idle();
    assert!(rig.outcomes[&3000].0 > 25_000, "{}", rig.outcomes[&3000].0);
}

#[test]
fn a_store_that_cannot_hold_jobs_still_keeps_a_host_busy_and_an_outage_cheap() {
    let mut rig = Rig::new(all_with(every(100)), |_, _, _| status(200));
    rig.can_hold = false;
    rig.submit("h", 1500);
    rig.run_until_idle();
    let last = *rig.attempt_times("h").last().unwrap();
    assert!(last < 155_000 && rig.publishes < 8000, "{last} ms, {} publishes", rig.publishes);

    let mut rig = Rig::new(Settings::default(), |_, _, now| status(if now < 200_000 { 503 } else { 200 }));
    rig.can_hold = false;
    rig.submit("h", 1500);
    rig.run_until(450_000);
    assert!(rig.delivered() > 1400 && rig.publishes < 20_000, "{}, {}", rig.delivered(), rig.publishes);
}
