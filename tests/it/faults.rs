//! The fault runner's short runs. `docs/architecture.md` has the command for a long one.

use std::time::Duration;

use crate::support::faults::{Fault, Layout, Length, Order, Run, Way};

const SEED: u64 = 8670;

/// One of three runs that go side by side, and between them have each fault once.
fn one_node_loses_nothing(third: usize) {
    // That one takes a minute, and `policies` has a test of it.
    let short = Fault::all_for(Layout::OneNode).into_iter().filter(|&fault| fault != Fault::Expires);
    loses_nothing(Layout::OneNode, Order::Unused, &Vec::from_iter(short.skip(third).step_by(3)));
}

#[test]
#[ignore = "needs RabbitMQ and clients"]
fn no_fault_loses_a_job_on_one_node_1_of_3() {
    one_node_loses_nothing(0);
}

#[test]
#[ignore = "needs RabbitMQ and clients"]
fn no_fault_loses_a_job_on_one_node_2_of_3() {
    one_node_loses_nothing(1);
}

#[test]
#[ignore = "needs RabbitMQ and clients"]
fn no_fault_loses_a_job_on_one_node_3_of_3() {
    one_node_loses_nothing(2);
}

#[test]
#[ignore = "needs RabbitMQ of each version, and clients"]
fn no_fault_mixes_up_a_key_on_one_node() {
    use Fault::*;
    loses_nothing(Layout::OneNode, Order::Kept, &[Kill, Reload, BrokerKill, Cut]);
}

#[test]
#[ignore = "needs RabbitMQ and clients"]
fn leaving_order_off_is_reported_as_a_violation() {
    let mut run = Run::start(Layout::Embedded, SEED, Length::Short, Order::LeftOff, "");
    run.suffer(&[Fault::Kill]);
    std::thread::sleep(Duration::from_secs(3));
    let report = run.finish();
    assert!(report.lost.is_empty() && !report.out_of_order.is_empty(), "{report}");
}

#[test]
#[ignore = "needs RabbitMQ and clients"]
fn no_fault_loses_a_job_on_the_embedded_store() {
    use Fault::*;
    loses_nothing(
        Layout::Embedded,
        Order::Kept,
        &[Kill, Reload, FullDisk, FewFiles, ClockAhead, ClockBehind],
    );
}

#[test]
#[ignore = "needs RabbitMQ and clients"]
fn no_fault_loses_a_job_on_a_cluster() {
    loses_nothing(Layout::Cluster, Order::Kept, &[Fault::Partition, Fault::BrokerKill]);
}

fn loses_nothing(layout: Layout, order: Order, faults: &[Fault]) {
    let mut run = Run::start(layout, SEED, Length::Short, order, "");
    run.suffer_each(faults, true);
    let report = run.finish();
    println!("{layout:?}: {report}");
    assert!(report.is_sound() && report.acknowledged > 500 && report.dead > 0 && report.cancelled > 0);
    assert!(report.answers > 50 && report.replayed > 0 && (report.ordered > 100 || order == Order::Unused));
}

#[test]
#[ignore = "needs RabbitMQ and clients"]
fn acknowledging_before_the_confirm_is_reported_as_a_loss() {
    let mut run = Run::start(Layout::OneNode, SEED, Length::Short, Order::Unused, "AckMode = on-publish");
    run.patience = Duration::from_secs(10);
    run.suffer(&[Fault::MemoryAlarm, Fault::Kill]);
    let report = run.finish();
    println!("on-publish: {report}");
    assert!(!report.lost.is_empty());
    let early = [Way::MqttSubscriber, Way::Amqp10Link, Way::Amqp091Source];
    assert!(report.lost.iter().all(|(_, way)| early.contains(way)));
}
