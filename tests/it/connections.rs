//! Reaching the broker, and healing when that fails.

use crate::support::broker::{self, Broker, PASSWORD};
use crate::support::client::header;
use crate::support::free_port;
use crate::support::process::Process;
use crate::support::receiver::status;
use crate::support::relay::Relay;
use crate::support::rig::{READY, Rig};

const CERTIFICATES: &str = "[Connection]\nCaFile = ca.pem\nCertFile = client.pem\nKeyFile = client.key";

#[track_caller]
fn assert_delivers(rig: &Rig, id: &str) {
    rig.send(id, &rig.job("/"));
    assert!(rig.story(id).ends_with(&["Http request success: 200 OK".into(), "Dropping".into()]));
    rig.receiver.job(id);
}

#[track_caller]
fn assert_refused(rig: &Rig, cause: &str) {
    let output = rig.run(&["conf"]);
    assert!(output.code == Some(1) && output.stderr.contains(cause), "{output:?}");
    assert!(rig.read("err").contains(cause) && !(output.stderr + &rig.read("log")).contains(PASSWORD));
}

#[test]
#[ignore = "needs RabbitMQ"]
fn amqps_works_with_a_private_ca_and_a_client_certificate() {
    let port = Broker::shared().tls_port;
    for url in [
        broker::url("harepost", port).replace("amqp:", "amqps:"),
        format!("amqps://localhost:{port}?auth_mechanism=external"),
    ] {
        let mut rig = Rig::new("");
        rig.url = url;
        rig.configure(CERTIFICATES);
        let _service = rig.start();
        assert_delivers(&rig, "1");
    }
}

#[test]
#[ignore = "needs RabbitMQ of each version"]
fn a_refusal_at_start_exits_with_the_cause() {
    let mut rig = Rig::new("");
    let (plain, tls) =
        (rig.url.clone(), broker::url("harepost", Broker::shared().tls_port).replace("amqp:", "amqps:"));
    for (url, more, cause) in [
        (plain.replace("harepost:", "nobody:"), "", "ACCESS_REFUSED"),
        (format!("{plain}nowhere"), "", "vhost nowhere not found"),
        (plain.replace("harepost:", "worker:"), "", "may not create"),
        (tls.clone(), "", "UnknownIssuer"),
        (tls, "[Connection]\nCaFile = ca.pem", "CertificateRequired"),
    ] {
        rig.url = url;
        rig.configure(more);
        assert_refused(&rig, cause);
    }
}

#[test]
#[ignore = "needs RabbitMQ"]
fn a_broker_that_is_not_up_yet_is_waited_for() {
    let (mut rig, port) = (Rig::new(""), free_port());
    rig.url = broker::url("harepost", port);
    rig.configure("");
    let _service = Process::spawn(rig.command().arg("conf"));
    rig.wait_for_log("Could not connect to RabbitMQ", 2);
    let _relay = Relay::start(port, Broker::shared().port);
    rig.wait_for_log(READY, 1);
    assert_delivers(&rig, "1");
}

#[test]
#[ignore = "needs RabbitMQ"]
fn the_next_url_takes_over() {
    let mut rig = Rig::new("");
    let (second, relay) = (rig.url.clone(), rig.add_relay(Broker::shared()));
    rig.configure(&format!("[Connection]\nRabbitmqURL = {second}"));
    let _service = rig.start();
    drop(relay);
    rig.wait_for_log(READY, 2);
    assert_delivers(&rig, "1");
}

#[test]
#[ignore = "needs RabbitMQ"]
fn a_cut_or_silent_connection_heals() {
    let mut rig = Rig::new("");
    let relay = rig.add_relay(Broker::shared());
    rig.configure("[Connection]\nHeartbeat = 2");
    let _service = rig.start();
    for (round, fault) in [Relay::cut, Relay::stall].into_iter().enumerate() {
        // A dead letter needs the publishing connection too.
        rig.send("before", &rig.job("/post/404/0"));
        rig.wait_for_count("_dead", 2 * round as u32 + 1);
        assert_delivers(&rig, &round.to_string());
        fault(&relay);
        rig.wait_for_log(READY, round + 2);
        rig.send("after", &rig.job("/post/404/0"));
        rig.wait_for_count("_dead", 2 * round as u32 + 2);
    }
}

#[test]
#[ignore = "needs RabbitMQ"]
fn steady_deliveries_stand_in_for_the_brokers_heartbeats() {
    let rig = Rig::new("[Connection]\nHeartbeat = 3");
    let (service, began) = (rig.start(), std::time::Instant::now());
    for number in (0..).take_while(|_| began.elapsed().as_secs() < 10) {
        assert_delivers(&rig, &number.to_string());
        std::thread::sleep(std::time::Duration::from_millis(200));
    }
    service.stop();
    assert_eq!(rig.read("log").matches(READY).count(), 1);
}

#[test]
#[ignore = "needs RabbitMQ of each version"]
fn a_deleted_main_queue_is_made_again() {
    for rig in [Rig::classic(""), Rig::new("")] {
        let _service = rig.start();
        rig.client.delete(&rig.name);
        rig.wait_for_log(READY, 2);
        assert_delivers(&rig, "1");
    }
}

#[test]
#[ignore = "needs RabbitMQ of each version"]
fn a_deleted_wait_queue_or_dead_queue_loses_nothing() {
    for (rig, wait) in [(Rig::classic(""), "_wait"), (Rig::new("[Retry]\nSchedule = 1s"), "_wait_1s")] {
        rig.receiver.script(|_, before| status(if before.len() % 2 == 0 { 500 } else { 404 }));
        let _service = rig.start();
        for id in ["1", "2"] {
            rig.send(id, &rig.job("/"));
            let letter = rig.dead_letter();
            assert_eq!([header(&letter, "x-harepost-id"), header(&letter, "x-harepost-attempts")], [id, "2"]);
            rig.client.delete(&rig.queue(wait));
            rig.client.delete(&rig.queue("_dead"));
        }
    }
}
