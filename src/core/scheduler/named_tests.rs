//! Named destinations and cancellations.

use super::rig::{EPOCH, Rig};
use super::tests::{all_with, ending, secs, status};
use super::*;
use crate::core::destination::Rate;
use crate::core::job::{JobOptions, Progress};

pub fn set(rig: &mut Rig, name: &str, url: &str, settings: Destination) {
    let named = NamedDestination {
        name: name.into(),
        url: Url::parse(&format!("http://{url}")).unwrap(),
        settings: settings.into(),
        disable_after: None,
        api_rules: None,
        credentials: None,
    };
    rig.scheduler.set_named(name.into(), Some(named.into()), rig.clock());
}

pub fn every(millis: u64) -> Destination {
    Destination { rate: Some(Rate { interval: Duration::from_millis(millis) }), ..Destination::default() }
}

#[test]
fn each_has_its_own_limits_inside_those_of_its_host_and_copies_share_a_rate() {
    for copies in [1, 3] {
        let mut rig = Rig::new(all_with(every(5)), |_, _, _| (40, AttemptResult::status(200, None)));
        rig.scheduler.share_rates(copies, rig.clock());
        set(&mut rig, "rated", "h/rated", every(50));
        set(&mut rig, "narrow", "h/narrow", Destination { concurrency: 1, ..Destination::default() });
        set(&mut rig, "free", "h/free", Destination::default());
        ["rated", "narrow", "free"].into_iter().for_each(|name| rig.submit_named(name, 5000));
        rig.run_until(20_000);
        let [rated, narrow, free] =
            ["h/rated", "h/narrow", "h/free"].map(|url| rig.attempt_times(url).len() as u32);
        assert!((330..=402).contains(&(rated * copies)), "{rated}");
        assert!((330..=501).contains(&narrow), "{narrow}");
        assert!((3800..=4003).contains(&((rated + narrow + free) * copies)), "{free}");
    }
}

#[test]
fn a_correction_reaches_the_jobs_that_wait_at_once() {
    for corrected in ["h/new", "other/new"] {
        let mut rig =
            Rig::new(Settings::default(), |url, _, _| status(if url == "h/old" { 500 } else { 200 }));
        set(&mut rig, "a", "h/old", Destination::default());
        rig.submit_named("a", 5000);
        rig.run_until(100_000);
        set(&mut rig, "a", corrected, Destination::default());
        rig.run_until(102_000);
        assert!(rig.delivered() > 4900, "{corrected}: {}", rig.delivered());
        assert!(rig.attempt_times("h/old").iter().all(|&at| at <= 100_000));
    }
}

#[test]
fn a_paused_one_stalls_no_neighbour_and_the_jobs_of_one_that_is_gone_are_unrouted() {
    for set_aside in [true, false] {
        let mut rig = Rig::new(Settings { set_aside, ..Settings::default() }, |_, _, _| status(200));
        set(&mut rig, "a", "h/same", Destination { paused: true, ..Destination::default() });
        set(&mut rig, "b", "h/same", Destination::default());
        rig.submit_named("a", 3000);
        rig.submit_named("b", 100);
        rig.run_until(1000);
        assert_eq!(rig.delivered(), 100);
        rig.scheduler.set_named("a".into(), None, rig.clock());
        rig.run_until(2000);
        assert_eq!((rig.outcomes.len(), ending(&rig, 0)), (3100, Some((Reason::Unrouted, 0))));
    }
}

#[test]
fn a_cancelled_job_is_not_sent_again_wherever_it_is_but_a_later_one_is() {
    let destination = Destination { concurrency: 1, ..Destination::default() };
    let mut rig = Rig::new(all_with(destination), |_, _, now| {
        (1000, AttemptResult::status(if now == 0 { 404 } else { 200 }, None))
    });
    rig.submit("h", 2);
    rig.submit_with(
        "h",
        JobOptions { deliver_after: Some(secs(600)), ..JobOptions::default() },
        Progress::default(),
    );
    rig.submit_with("h", JobOptions::default(), Progress { generation: Some(EPOCH), ..Progress::default() });
    rig.run_until(500);
    rig.cancelled.0.borrow_mut().extend((0..4).map(|job| (job, EPOCH)));
    rig.run_until_idle();
    let errors = [0, 1, 2, 3].map(|job| rig.outcomes[&job].1.as_ref().map(|letter| letter.error.as_str()));
    assert_eq!(errors, [Some("cancelled"), Some("cancelled"), Some("cancelled"), None]);
    assert_eq!(rig.attempts["h"], [(0, 0), (1000, 3)]);
}
