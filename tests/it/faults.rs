//! The fault runner's short runs. `docs/guarantees.md` has the command for a long one.

use std::sync::{Mutex, MutexGuard};
use std::time::Duration;

use crate::support::faults::{Fault, Layout, Run, Way};

const SEED: u64 = 8670;
const PER_SECOND: u32 = 150;

/// Each has brokers of its own, and two cores are not enough for more.
fn one_at_a_time() -> MutexGuard<'static, ()> {
    static TURN: Mutex<()> = Mutex::new(());
    TURN.lock().unwrap_or_else(|poisoned| poisoned.into_inner())
}

fn loses_nothing(layout: Layout, faults: &[Fault]) {
    let _turn = one_at_a_time();
    let mut run = Run::start(layout, SEED, PER_SECOND, "");
    run.suffer_each(faults, true);
    let report = run.finish();
    println!("{report}");
    assert!(report.lost.is_empty() && report.acknowledged > 500 && report.dead > 0);
}

#[test]
#[ignore = "needs brokers and clients"]
fn no_fault_loses_a_job_on_rabbitmq() {
    loses_nothing(Layout::OneNode, &Fault::all_for(Layout::OneNode));
}

#[test]
#[ignore = "needs brokers and clients"]
fn no_fault_loses_a_job_on_the_embedded_store() {
    use Fault::*;
    loses_nothing(Layout::Embedded, &[Kill, Reload, FullDisk, FewFiles, ClockAhead, ClockBehind]);
}

#[test]
#[ignore = "needs brokers and clients"]
fn a_cluster_loses_no_job_with_its_leader_and_a_copy() {
    loses_nothing(Layout::Cluster, &[Fault::BrokerKill]);
}

#[test]
#[ignore = "needs brokers and clients"]
fn acknowledging_before_the_confirm_is_reported_as_a_loss() {
    let _turn = one_at_a_time();
    let mut run = Run::start(Layout::OneNode, SEED, PER_SECOND, "AckMode = on-publish");
    run.patience = Duration::from_secs(10);
    run.suffer(&[Fault::MemoryAlarm, Fault::Kill]);
    let report = run.finish();
    println!("{report}");
    assert!(!report.lost.is_empty());
    let early = [Way::MqttSubscriber, Way::Amqp10Link, Way::Amqp091Source];
    assert!(report.lost.iter().all(|(_, way)| early.contains(way)));
}
