//! An acknowledged job is never lost.

use std::collections::HashSet;
use std::sync::{Arc, Mutex};

use lapin::types::AMQPValue;

use crate::support::broker::{Broker, queue_term};
use crate::support::client::{Client, text};
use crate::support::receiver::{Reply, status};
use crate::support::rig::Rig;
use crate::support::until;

const JOBS: usize = 3000;

/// Fails every fifth job once, so that some are always on their way to or from a wait queue.
/// Gives the ids that have been answered 200.
fn flaky_receiver(rig: &Rig) -> Arc<Mutex<HashSet<usize>>> {
    let (failed, delivered) = (Mutex::new(HashSet::new()), Arc::new(Mutex::new(HashSet::new())));
    let record = Arc::clone(&delivered);
    rig.receiver.script(move |seen, _| {
        let id: usize = seen.header("webhook-id").unwrap().parse().unwrap();
        if id.is_multiple_of(5) && failed.lock().unwrap().insert(id) {
            return status(500);
        }
        record.lock().unwrap().insert(id);
        Reply { delay: std::time::Duration::from_millis(id as u64 % 20), ..status(200) }
    });
    delivered
}

#[test]
#[ignore = "needs RabbitMQ"]
fn kill_9_under_load_loses_nothing() {
    for rig in [Rig::classic("PrefetchCount = 100"), Rig::new("[Retry]\nSchedule = 700ms")] {
        let delivered = flaky_receiver(&rig);
        rig.create_queues();
        rig.send_many(0..JOBS, &rig.job("/"));
        for _ in 0..4 {
            let (before, _killed_here) = (rig.receiver.count(), rig.start());
            until("some load", || {
                rig.receiver.count() >= before + 300 || delivered.lock().unwrap().len() == JOBS
            });
        }
        let _service = rig.start();
        until("every job", || delivered.lock().unwrap().len() == JOBS);
        assert_eq!(rig.count("_dead"), Some(0));
    }
}

#[test]
#[ignore = "needs RabbitMQ"]
fn a_broker_that_restarts_crashes_or_runs_out_of_memory_loses_nothing() {
    let mut broker = Broker::started();
    broker.hurry();
    let slow = "PrefetchCount = 20\n[Connection]\nRetryDelay = 1";

    let rig = Rig::on(&broker, &format!("WaitDelay = 1\n{slow}"));
    let delivered = flaky_receiver(&rig);
    rig.create_queues();
    rig.send_many(0..JOBS, &rig.job("/"));
    let service = rig.start();
    rig.receiver.wait_for(100);
    broker.eval("rabbit:stop(), rabbit:start()");
    until("every job", || delivered.lock().unwrap().len() == JOBS);
    rig.wait_for_log("Broken RabbitMQ connection detected", 1);
    service.stop();

    let mut rig = Rig::on(&broker, &format!("{slow}\n[Retry]\nSchedule = 1s"));
    let delivered = flaky_receiver(&rig);
    let _service = rig.start();
    // The broker itself does not survive a crash just after it has created a quorum queue.
    broker.eval("[dets:sync(Table) || Table <- dets:all()]");
    rig.send_many(0..JOBS, &rig.job("/"));
    rig.receiver.wait_for(300);
    broker.kill();
    assert!(delivered.lock().unwrap().len() < JOBS);
    broker.start();
    until("every job", || delivered.lock().unwrap().len() == JOBS);

    // In an alarm a dead letter cannot be stored, but the jobs behind it still go out.
    rig.client = Client::connect(&broker.url());
    let rig = Rig::on(&broker, slow);
    rig.create_queues();
    rig.send("dies", &rig.job("/post/404/0"));
    rig.send_many(0..200, &rig.job("/"));
    broker.memory_alarm(true);
    let _service = rig.start();
    rig.receiver.wait_for_each(200);
    assert_eq!(rig.count("_dead"), Some(0));
    broker.memory_alarm(false);
    rig.wait_for_count("_dead", 1);
}

#[test]
#[ignore = "needs RabbitMQ of each version"]
fn a_dead_letter_that_the_broker_refuses_stays_until_it_is_taken() {
    let rig = Rig::classic("");
    let limit = [("x-max-length", AMQPValue::LongInt(1)), ("x-overflow", text("reject-publish"))];
    rig.client.declare(&rig.queue("_dead"), &limit).unwrap();
    let _service = rig.start();
    rig.send_many(0..2, &rig.job("/post/404/0"));
    rig.wait_for_log("The broker did not take 1 jobs", 1);
    rig.send("behind", &rig.job("/"));
    rig.story("behind");
    assert_ne!(rig.dead_letter().properties, rig.dead_letter().properties);
    assert_eq!(rig.receiver.count(), 3);
}

#[test]
#[ignore = "needs RabbitMQ"]
fn a_consumer_that_the_broker_drops_without_a_word_is_made_again() {
    let rig = Rig::new("Type = classic");
    let _service = rig.start();
    // The queue is told that its consumers' channels have ended, and the channels are told nothing.
    Broker::shared().eval(&format!(
        "Q = {}, [gen_server2:call(amqqueue:get_pid(Q), {{notify_down, element(1, C)}}) || C <- rabbit_amqqueue:consumers(Q)]",
        queue_term(&rig.name)
    ));
    rig.send_many(0..10, &rig.job("/"));
    rig.receiver.wait_for_each(10);
    rig.wait_for_error("The broker has lost the consumer");
}
