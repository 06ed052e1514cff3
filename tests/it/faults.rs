//! The fault runner's short runs. `docs/guarantees.md` has the command for a long one.

use std::time::Duration;

use crate::support::faults::{Fault, Layout, Length, Run, Way};

const SEED: u64 = 8670;

/// One test, since two cores have room for one run's brokers, and tests that took turns would
/// keep the harness's threads from the others.
#[test]
#[ignore = "needs brokers and clients"]
fn no_fault_loses_a_job_unless_it_is_acknowledged_early() {
    use Fault::*;
    loses_nothing(Layout::OneNode, &Fault::all_for(Layout::OneNode));
    loses_nothing(Layout::Embedded, &[Kill, Reload, FullDisk, FewFiles, ClockAhead, ClockBehind]);
    loses_nothing(Layout::Cluster, &[BrokerKill]);
    acknowledging_before_the_confirm_is_reported_as_a_loss();
}

fn loses_nothing(layout: Layout, faults: &[Fault]) {
    let mut run = Run::start(layout, SEED, Length::Short, "");
    run.suffer_each(faults, true);
    let report = run.finish();
    println!("{layout:?}: {report}");
    assert!(report.lost.is_empty() && report.acknowledged > 500 && report.dead > 0);
}

fn acknowledging_before_the_confirm_is_reported_as_a_loss() {
    let mut run = Run::start(Layout::OneNode, SEED, Length::Short, "AckMode = on-publish");
    run.patience = Duration::from_secs(10);
    run.suffer(&[Fault::MemoryAlarm, Fault::Kill]);
    let report = run.finish();
    println!("on-publish: {report}");
    assert!(!report.lost.is_empty());
    let early = [Way::MqttSubscriber, Way::Amqp10Link, Way::Amqp091Source];
    assert!(report.lost.iter().all(|(_, way)| early.contains(way)));
}
