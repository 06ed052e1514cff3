//! Further AMQP 0-9-1 queues and exchanges.

use crate::amqp10_broker::fill;
use crate::mqtt_subscriber::subscribed;
use crate::support::broker::{Broker, PASSWORD};
use crate::support::client::persistent;
use crate::support::mosquitto::publisher;
use crate::support::process::Process;
use crate::support::rig::Rig;

const SOURCE: &str = "[Source \"s\"]\nProtocol = amqp091\nAllow = loopback";

#[test]
#[ignore = "needs RabbitMQ of each version"]
fn an_exchange_is_made_and_bound_and_a_deleted_queue_is_made_again() {
    let route = "[Route \"r\"]\nSource = s\nMatchRegex = ^order\\.\\w+$\nFilter = total ~ ^\\d{3}\nUrl = {receiver}/{2}";
    let rig = Rig::new(&format!("{SOURCE}\nExchange = {{name}}_x\nKey = order.#\nKey = #.urgent\n{route}"));
    let _service = subscribed(&rig);
    let send = |key, payload: &str| {
        rig.client.publish_to(&rig.queue("_x"), key, [(payload.into(), persistent(&[]))])
    };
    send("unbound", "{}");
    send("a.urgent", "{}");
    send("order.small", r#"{"total": 99}"#);
    send("order.large", r#"{"total": 100}"#);
    assert_eq!(rig.receiver.wait_for(1)[0].head.uri, "/large");
    assert!(rig.dead(2).iter().all(|letter| letter["reason"] == "unrouted"));

    rig.client.delete(&rig.queue("_source_s"));
    rig.wait_for_log("is subscribed", 2);
    send("order.again", r#"{"total": 100}"#);
    assert_eq!(rig.receiver.wait_for(2)[1].head.uri, "/again");
}

#[test]
#[ignore = "needs RabbitMQ of each version"]
fn a_checked_queue_is_waited_for_and_not_made() {
    let rig = Rig::new(&format!("{SOURCE}\nQueue = {{name}}_in\nDeclare = check"));
    let _service = rig.start();
    rig.wait_for_log("NOT_FOUND", 2);
    assert_eq!(rig.count("_in"), None);
    rig.client.declare(&rig.queue("_in"), &[]).unwrap();
    fill(&rig, 0..1);
    rig.receiver.wait_for_each(1);
}

#[test]
#[ignore = "needs RabbitMQ"]
fn delete_after_takes_just_so_many_in_every_ack_mode() {
    let rig = Rig::new("");
    rig.client.declare(&rig.queue("_in"), &[]).unwrap();
    fill(&rig, 0..1500);
    let rounds = [("7", "on-confirm", 7), ("3", "on-publish", 10), ("queue-length", "no-ack", 1500)];
    for (round, (end, mode, total)) in rounds.into_iter().enumerate() {
        rig.configure(&format!(
            "{SOURCE}\nQueue = {{name}}_in\nDeclare = skip\nDeleteAfter = {end}\nAckMode = {mode}"
        ));
        let service = rig.start();
        rig.wait_for_log("has taken what DeleteAfter allows", round + 1);
        rig.receiver.wait_for(total);
        service.stop();
        rig.wait_for_count("_in", 1500 - total as u32);
    }
    rig.receiver.wait_for_each(1500);
    assert_eq!(rig.receiver.count(), 1500);
}

#[test]
#[ignore = "needs RabbitMQ and clients"]
fn two_copies_share_rabbitmqs_mqtt_traffic() {
    let rig = Rig::new(&format!("{SOURCE}\nExchange = amq.topic\nKey = {{name}}.*\nForwardHeaders = true"));
    let copies = [subscribed(&rig), subscribed(&rig)];
    let options = format!("-u harepost -P {PASSWORD} -q 1 -t {}/a -l", rig.name);
    publisher(Broker::shared().mqtt_port, &options, &rig.job_lines(0..200)).finish();
    rig.receiver.wait_for_each(200);
    copies.into_iter().for_each(Process::stop);
    assert_eq!(rig.receiver.count(), 200);
    assert_eq!(rig.receiver.job("0").header("harepost-topic"), Some(&*format!("{}.a", rig.name)));
}
