//! Batches, and that they stall nobody.

use super::named_tests::set;
use super::rig::{EPOCH, Rig};
use super::tests::{all_with, ending, status};
use super::*;
use crate::core::batch::{BatchFormat, MAX_BATCH_BYTES};
use crate::core::destination::Rate;

pub fn batches(rate: Option<u64>) -> Destination {
    let rate = rate.map(|millis| Rate { interval: Duration::from_millis(millis) });
    Destination {
        batch: Some(Batch { size: 100, format: BatchFormat::Json }),
        rate,
        ..Destination::default()
    }
}

#[test]
fn a_batch_takes_what_stands_for_its_url_and_never_waits() {
    let mut rig = Rig::new(all_with(batches(None)), |_, _, _| status(200));
    [("h/a", 130), ("h/a?other", 2), ("h/b", 1), ("h/a", 20)]
        .into_iter()
        .for_each(|(url, count)| rig.submit(url, count));
    rig.run_until(0);
    assert_eq!(rig.batches.iter().map(Vec::len).collect::<Vec<_>>(), [100, 1, 50, 2]);
    rig.submit("h/a", 5000);
    rig.run_until_idle();
    assert!(rig.delivered() == 5153 && rig.batches.len() <= 60, "{}", rig.batches.len());
}

#[test]
fn a_batch_is_one_request_for_the_rate() {
    let mut rig = Rig::new(all_with(batches(Some(1000))), |_, _, _| status(200));
    rig.submit("h", 10_000);
    rig.run_until_idle();
    assert!(rig.attempt_times("h").windows(2).all(|pair| pair[1] - pair[0] >= 1000));
    assert!(rig.delivered() == 10_000 && rig.now < 115_000, "{}", rig.now);
}

#[test]
fn a_refused_job_sinks_no_other_however_slow_the_rate() {
    for (rate, most_requests) in [(None, 40), (Some(1000), 40), (Some(120_000), 120)] {
        let mut rig = Rig::new(all_with(batches(rate)), |_, _, _| status(200));
        rig.refused = vec![0, 163];
        rig.submit("h", 200);
        rig.run_until_idle();
        let dead = rig.outcomes.iter().filter_map(|(&number, (_, letter))| Some((number, letter.as_ref()?)));
        let dead: Vec<_> = dead.map(|(number, letter)| (number, letter.reason, letter.attempts)).collect();
        assert_eq!(dead, [(0, Reason::Rejected, 1), (163, Reason::Rejected, 1)]);
        assert!(rig.batches.len() <= most_requests, "{rate:?}: {}", rig.batches.len());
    }
}

#[test]
fn batches_that_hang_stall_no_other_host_or_url() {
    for hanging in [1, 3, 30] {
        let receiver = |url: &str, _, _| match url.ends_with("well") {
            true => status(200),
            false => (30_000, AttemptResult::Failure("timeout".into())),
        };
        let mut rig = Rig::new(all_with(batches(None)), receiver);
        (0..hanging).for_each(|host| rig.submit(&format!("h{host}/hangs"), 6000 / hanging));
        ["h0/well", "well"].into_iter().for_each(|url| rig.submit(url, 200));
        rig.run_until(2000 + 300 * hanging as Tick);
        assert_eq!(rig.delivered(), 400, "{hanging}");
    }
}

#[test]
fn a_batch_keeps_to_its_size_in_jobs_and_in_bytes() {
    // With its brackets and commas, a body of two such jobs has just the most bytes, or one more.
    for (second, sizes) in [(MAX_BATCH_BYTES / 2 - 3, vec![2, 1]), (MAX_BATCH_BYTES / 2 - 2, vec![1, 1, 1])] {
        let mut rig = Rig::new(all_with(batches(None)), |_, _, _| status(200));
        for bytes in [MAX_BATCH_BYTES / 2, second, MAX_BATCH_BYTES / 2 + 9] {
            rig.submit("h", 1);
            rig.last_submitted(1)
                .for_each(|job| job.request.body = format!("0{}", " ".repeat(bytes - 1)).into());
        }
        rig.run_until_idle();
        assert_eq!(rig.batches.iter().map(Vec::len).collect::<Vec<_>>(), sizes);
    }
}

#[test]
fn a_job_that_is_over_goes_in_no_batch_and_a_probe_goes_alone() {
    for (of_host, of_named) in [(1, 0), (0, 1)] {
        let host = Destination { break_after: of_host, ..Destination::default() };
        let mut rig = Rig::new(all_with(host), |_, _, now| status(if now == 0 { 500 } else { 200 }));
        set(&mut rig, "a", "h", Destination { break_after: of_named, concurrency: 1, ..batches(None) });
        rig.submit_named("a", 1);
        rig.run_until(900);
        rig.submit_named("a", 4);
        rig.run_until(1000);
        rig.cancelled.0.borrow_mut().insert(2, EPOCH);
        rig.run_until_idle();
        assert_eq!(rig.batches, [vec![0], vec![4], vec![1, 3], vec![0]]);
    }
}

#[test]
fn a_body_that_no_batch_can_take_is_invalid_even_if_batches_begin_while_it_is_queued() {
    let mut rig =
        Rig::new(all_with(Destination { paused: true, ..Destination::default() }), |_, _, _| status(200));
    rig.sizes.insert("h".into(), 10);
    for round in 0..2 {
        rig.submit("h", 3);
        rig.last_submitted(1).for_each(|job| job.request.body = "no JSON".into());
        rig.run_until(rig.now + 10);
        rig.scheduler.reconfigure(all_with(batches(None)), rig.clock());
        rig.run_until_idle();
        assert_eq!(ending(&rig, 3 * round + 2), Some((Reason::Invalid, 0)));
    }
    assert_eq!(rig.batches, [[0, 1], [3, 4]]);
}

#[test]
fn the_halves_of_a_split_batch_go_to_the_url_that_is_in_force() {
    let mut rig = Rig::new(Settings::default(), |url, _, _| status(if url == "h/old" { 422 } else { 200 }));
    set(&mut rig, "a", "h/old", batches(None));
    rig.submit_named("a", 4);
    rig.run_until(0);
    set(&mut rig, "a", "other/new", batches(None));
    rig.run_until_idle();
    assert_eq!((rig.attempt_times("h/old"), rig.delivered()), (vec![0], 4));
}
