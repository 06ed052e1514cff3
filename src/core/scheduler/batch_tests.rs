//! Batches, and that they stall nobody.

use super::rig::Rig;
use super::tests::{all_with, status};
use super::*;
use crate::core::batch::BatchFormat;
use crate::core::destination::Rate;

fn batches(rate: Option<u64>) -> Destination {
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
