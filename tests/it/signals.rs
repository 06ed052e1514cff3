//! Stopping and reloading.

use crate::support::broker::{self, PASSWORD};
use crate::support::free_port;
use crate::support::process::{Process, Signal};
use crate::support::rig::{READY, Rig};

#[test]
#[ignore = "needs RabbitMQ"]
fn term_and_int_finish_the_requests_under_way_and_start_no_more() {
    for signal in [Signal::TERM, Signal::INT] {
        let rig = Rig::new("[Http]\nConcurrency = 2");
        let mut service = rig.start();
        rig.send("dies", &rig.job("/post/404/2"));
        rig.send_many(0..4, &rig.job("/post/200/2"));
        rig.receiver.wait_for(2);
        service.signal(signal);
        assert_eq!(service.exit_code(), Some(0));
        rig.wait_for_count("", 3);
        assert_eq!((rig.receiver.count(), rig.count("_dead")), (2, Some(1)));
    }
}

#[test]
fn a_stop_on_the_embedded_store_keeps_what_ends_meanwhile_and_starts_no_more() {
    let rig = Rig::with_api("[Http]\nConcurrency = 2");
    let service = rig.start();
    rig.send_many(0..4, &rig.job("/post/200/2"));
    rig.receiver.wait_for(2);
    service.stop();
    let ended = rig.receiver.count();
    let service = rig.start();
    rig.receiver.wait_for_each(4);
    service.stop();
    assert_eq!((ended, rig.receiver.count()), (2, 4));
}

#[test]
#[ignore = "needs RabbitMQ"]
fn a_second_signal_exits_at_once_and_the_job_stays() {
    let rig = Rig::classic("[Http]\nTimeout = 600");
    let service = rig.start();
    rig.send("1", &rig.job("/post/200/600"));
    rig.receiver.wait_for(1);
    service.signal(Signal::TERM);
    rig.wait_for_log("Graceful shutdown requested", 1);
    service.stop();
    rig.wait_for_count("", 1);
}

#[test]
#[ignore = "needs RabbitMQ"]
fn a_signal_ends_the_wait_for_a_broker() {
    let mut rig = Rig::classic("");
    rig.url = broker::url("harepost", free_port());
    rig.configure("");
    let service = Process::spawn(rig.command().arg("conf"));
    rig.wait_for_log("Reconnect will be attempted", 1);
    service.stop();
}

#[test]
#[ignore = "needs RabbitMQ"]
fn hup_with_a_bad_config_or_login_keeps_the_old_one() {
    let mut rig = Rig::classic("");
    let service = rig.start();
    rig.configure("Bogus = 1");
    service.signal(Signal::HUP);
    rig.wait_for_log("Keeping the previous configuration", 1);
    rig.wait_for_log("conf:10: unknown key Bogus", 1);

    rig.url = rig.url.replace(PASSWORD, "wrong");
    rig.configure("[Http]\nDefaultMethod = GET");
    service.signal(Signal::HUP);
    rig.wait_for_log("Keeping the previous configuration", 2);
    rig.send("1", &rig.job("/post/200/0"));
    assert_eq!(rig.story("1")[1], "Http request success: 200 OK");
}

#[test]
#[ignore = "needs RabbitMQ"]
fn hup_under_load_neither_loses_nor_repeats() {
    let rig = Rig::new("PrefetchCount = 50");
    let service = rig.start();
    rig.send_many(0..1000, &rig.job("/post/200/0.1"));
    for round in 1..=3 {
        rig.receiver.wait_for(round * 100);
        rig.configure(&format!("PrefetchCount = {}", 50 + round));
        service.signal(Signal::HUP);
        rig.wait_for_log(READY, round + 1);
    }
    rig.receiver.wait_for_each(1000);
    service.stop();
    assert_eq!((rig.receiver.count(), rig.count("")), (1000, Some(0)));
}
