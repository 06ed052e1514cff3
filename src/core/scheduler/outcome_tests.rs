//! What becomes of one job: by its kind, its answer and its place in a key.

use std::cell::Cell;
use std::sync::Arc;

use super::limit_tests::{breaking, in_turn};
use super::rig::{BreakerChanges, CancelledIds, EPOCH, Rig, job};
use super::tests::{all_with, ending, secs, status};
use super::*;
use crate::core::batch::BatchFormat;
use crate::core::destination::{Destinations, Rate};
use crate::core::job::{JobOptions, Progress};
use crate::core::message::SourceInfo;
use crate::core::order::{KeyMembership, Order, OrderKey};

const NOW: Now = Now { time: EPOCH, tick: 0 };

/// The receipt of a job that may be in a key.
struct KeyedReceipt {
    membership: Option<KeyMembership>,
    is_superseded: Rc<Cell<bool>>,
}

impl Receipt for KeyedReceipt {
    fn settle(self: Box<Self>, _: Disposition) {}

    fn is_live(&self) -> bool {
        true
    }

    fn size(&self) -> usize {
        0
    }

    fn membership(&self) -> Option<&KeyMembership> {
        self.membership.as_ref()
    }

    fn is_superseded(&self) -> bool {
        self.is_superseded.get()
    }
}

fn ordering(host: &str) -> Settings {
    let ordered = Destination { order: Some(Order::Latest), ..Destination::default() };
    let hosts = vec![(HostPattern::parse(host).unwrap(), ordered)];
    Settings { destinations: Destinations::new(Destination::default(), hosts), ..Settings::default() }
}

fn placement(destination: &str) -> Placement {
    Placement { key: OrderKey { destination: destination.into(), key: "".into() }, order: Order::Latest }
}

/// A scheduler for which `ordered` has `Order`, with one job that joined a key a minute ago.
fn with_job(job: Job, key: Option<&str>, is_superseded: &Rc<Cell<bool>>) -> Scheduler {
    let mut scheduler = Scheduler::new(ordering("ordered"), Rc::<CancelledIds>::default(), 7);
    let membership =
        key.map(|key| KeyMembership { placement: placement(key), joined: Time(EPOCH.0 - 60_000) });
    let receipt = Box::new(KeyedReceipt { membership, is_superseded: Rc::clone(is_superseded) });
    scheduler.accept(Box::new(LeasedJob { job, receipt }), NOW);
    scheduler
}

#[test]
fn the_copy_that_serves_an_ordered_destination_has_its_whole_rate_unless_its_host_gets_other_jobs_too() {
    let rate = Some(Rate { interval: Duration::from_millis(100) });
    let ordered = Destination { rate, order: Some(Order::Latest), ..Destination::default() };
    for (is_host_ordered, named_jobs, expected) in [(true, 0, 100), (true, 1, 300), (false, 10, 100)] {
        let [host, own] = [is_host_ordered, !is_host_ordered]
            .map(|is_ordered| if is_ordered { ordered.clone() } else { Destination::default() });
        let destinations =
            Destinations::new(Destination::default(), vec![(HostPattern::parse("a").unwrap(), host)]);
        let settings = Settings { destinations, copies: 3, ..Settings::default() };
        let mut scheduler = Scheduler::new(settings, Rc::<CancelledIds>::default(), 7);
        let named = NamedDestination {
            name: "named".into(),
            url: job("a", 0).request.url,
            settings: own.into(),
            disable_after: None,
            api_rules: None,
            credentials: None,
        };
        scheduler.set_named("named".into(), Some(named.into()), NOW);
        for number in 0..10 {
            let mut job =
                Job { destination: (number < named_jobs).then(|| "named".into()), ..job("a", number) };
            scheduler.look_up(&mut job);
            let membership =
                scheduler.placement(&job).map(|placement| KeyMembership { placement, joined: EPOCH });
            let receipt = Box::new(KeyedReceipt { membership, is_superseded: Rc::default() });
            scheduler.accept(Box::new(LeasedJob { job, receipt }), NOW);
        }
        let begins =
            |&tick: &Tick| matches!(scheduler.next_action(Now { tick, ..NOW }), Some(Action::Attempt(_)));
        let times = Vec::from_iter((0..2000).filter(begins));
        assert_eq!(times[4] - times[3], expected, "{times:?}");
    }
}

#[test]
fn an_ordered_job_is_sent_only_from_its_own_key_and_holds_none_before_it_is_due() {
    let cases = [
        ("ordered", Some("ordered:80"), 0, "attempt since -60000"),
        ("ordered", Some("other:80"), 0, "to ordered:80"),
        ("ordered", None, 0, "to ordered:80"),
        ("ordered", None, 60, "waiting"),
        ("ordered", Some("ordered:80"), 60, "waiting"),
        ("plain", Some("plain:80"), 0, "to no key"),
        ("plain", Some("plain:80"), 60, "to no key"),
        ("plain", None, 0, "attempt since 0"),
    ];
    for (host, key, due, expected) in cases {
        let options = JobOptions { deliver_at: Some(EPOCH + secs(due)), ..JobOptions::default() };
        let next = match with_job(Job { options, ..job(host, 0) }, key, &Rc::default()).next_action(NOW) {
            Some(Action::Attempt(attempt)) => {
                format!("attempt since {}", attempt.leased.job.progress.since.unwrap().0 - EPOCH.0)
            }
            Some(Action::Settle(_, Disposition::ChangeKey(change))) => {
                format!("to {}", change.placement.as_ref().map_or("no key", |to| &to.key.destination))
            }
            Some(Action::Settle(_, disposition)) => disposition.name().into(),
            _ => "nothing".into(),
        };
        assert_eq!(next, expected, "{host} {key:?} {due}");
    }
}

#[test]
fn a_superseded_job_is_not_sent_again_but_keeps_the_outcome_of_an_attempt_under_way() {
    let cases = [
        (None, "superseded"),
        (Some(AttemptResult::status(200, None)), "delivered"),
        (Some(AttemptResult::status(404, None)), "rejected"),
        (Some(AttemptResult::status(500, None)), "superseded"),
        (Some(AttemptResult::status(503, Some("900000"))), "superseded"),
    ];
    for (result, expected) in cases {
        let is_superseded = Rc::default();
        let mut scheduler = with_job(job("ordered", 0), Some("ordered:80"), &is_superseded);
        let attempt = result.as_ref().and_then(|_| scheduler.next_action(NOW));
        is_superseded.set(true);
        if let Some((Action::Attempt(attempt), result)) = attempt.zip(result) {
            scheduler.finish(attempt, &result, NOW, &BreakerChanges::default());
        }
        assert!(
            matches!(scheduler.next_action(NOW), Some(Action::Settle(_, ended)) if ended.name() == expected)
        );
    }
}

#[test]
fn a_batch_that_is_split_after_its_format_has_changed_is_judged_by_the_new_one() {
    let with =
        |format| all_with(Destination { batch: Some(Batch { size: 2, format }), ..Destination::default() });
    let mut scheduler = Scheduler::new(with(BatchFormat::Lines), Rc::<CancelledIds>::default(), 7);
    for mut job in [job("h", 0), job("h", 1)] {
        job.request.body = "no JSON".into();
        let receipt = Box::new(KeyedReceipt { membership: None, is_superseded: Rc::default() });
        scheduler.accept(Box::new(LeasedJob { job, receipt }), NOW);
    }
    let Some(Action::Attempt(attempt)) = scheduler.next_action(NOW) else { panic!("no attempt") };
    scheduler.reconfigure(with(BatchFormat::Json), NOW);
    scheduler.finish(attempt, &status(422).1, NOW, &BreakerChanges::default());
    assert!(
        matches!(scheduler.next_action(NOW), Some(Action::Settle(_, ended)) if ended.name() == "invalid")
    );
}

#[test]
fn a_reload_knows_whether_it_changes_which_hosts_have_order() {
    let named = vec![(HostPattern::parse("a").unwrap(), Destination::default())];
    let unordered =
        Settings { destinations: Destinations::new(Destination::default(), named), ..ordering("a") };
    let all = [Settings::default(), unordered, ordering("a"), ordering("b")];
    for (old, new) in (0..4).flat_map(|old| (0..4).map(move |new| (old, new))) {
        let scheduler = Scheduler::new(all[old].clone(), Rc::<CancelledIds>::default(), 7);
        assert_eq!(scheduler.has_same_orders(&all[new]), old == new || old + new == 1, "{old} {new}");
        assert_eq!(scheduler.placement(&job("a", 0)), (old == 2).then(|| placement("a:80")));
    }
}

#[test]
fn a_hub_subscribers_refusal_is_retried_and_its_later_is_free_and_neither_holds_another_event() {
    let later = |seconds| (1, AttemptResult::status(302, Some(seconds)));
    for (first, again, failed) in [(status(404), 5002, 1), (later("60"), 60_002, 0), (later("0"), 1002, 0)] {
        let retry = Retry { jitter: 0.0, max_attempts: 2, ..Retry::default() };
        let settings = all_with(Destination { retry, ..breaking(1, 1) });
        let mut answers = in_turn(vec![first, status(200)]);
        let mut rig = Rig::new(settings, move |url, has_failed, now| {
            assert_eq!(has_failed, if now > 1 { failed } else { 0 });
            answers(url, has_failed, now)
        });
        rig.submit("h", 2);
        let hub = Arc::new(SourceInfo { kind: JobKind::Hub, ..SourceInfo::default() });
        rig.last_submitted(2).for_each(|job| job.source_info = Some(Arc::clone(&hub)));
        rig.run_until_idle();
        assert_eq!((rig.attempt_times("h"), rig.delivered()), (vec![0, 1, again], 2));
    }
}

#[test]
fn an_attempt_may_begin_at_the_deadline_and_no_later() {
    for (attempt_after_ttl, late) in [(false, 0), (false, 1), (true, 0), (true, 1)] {
        let mut rig = Rig::new(Settings { attempt_after_ttl, ..Settings::default() }, |_, _, _| status(200));
        let options = JobOptions { expiration: Some(Time(EPOCH.0 - late)), ..JobOptions::default() };
        rig.submit_with("h", options, Progress::default());
        rig.run_until_idle();
        assert_eq!(ending(&rig, 0), (late > 0).then_some((Reason::Expired, 0)));
    }
}

#[test]
fn a_job_that_is_set_aside_expires_on_time() {
    for can_hold in [true, false] {
        let mut rig =
            Rig::new(all_with(Destination { paused: true, ..Destination::default() }), |_, _, _| status(200));
        rig.can_hold = can_hold;
        let options = JobOptions { expiration: Some(EPOCH + secs(100)), ..JobOptions::default() };
        (0..1200).for_each(|_| rig.submit_with("h", options.clone(), Progress::default()));
        rig.run_until_idle();
        assert!(rig.outcomes.values().all(|(at, _)| (100_000..101_000).contains(at)));
    }
}
