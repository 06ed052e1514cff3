//! A lone instance on a cluster that loses the node which it uses. The fault runner has the shared state's part.

use serde_json::json;

use crate::http_api::API;
use crate::order::{assert_in_order, config, job, post};
use crate::order_on_rabbit::publish;
use crate::support::broker::{self, Broker};
use crate::support::http::Caller;
use crate::support::process::Process;
use crate::support::rig::{READY, Rig};
use crate::support::{free_port, until};

const SHARED: &str = "[Store]\nSharedSecret = the secret that all copies share!";

#[test]
#[ignore = "needs RabbitMQ"]
fn with_its_node_frozen_an_instance_moves_on_and_does_not_take_its_own_consumers_for_others() {
    let mut nodes = Broker::cluster(3);
    let others = format!("RabbitmqURL = {}\nRabbitmqURL = {}", nodes[1].url(), nodes[2].url());
    // So no heartbeat can find the frozen node, and the other nodes never give it up.
    nodes.iter().for_each(|node| _ = node.eval("net_kernel:set_net_ticktime(600, 1)"));
    let rig = Rig::on(&nodes[0], &format!("{API}\n[Connection]\n{others}\nHeartbeat = 600"));
    let _service = rig.start();
    let mut api = Caller::to(rig.port);
    let (put, keys) = ("PUT /api/v1/destinations/a", json!({"Url": rig.receiver.url("/")}));
    assert_eq!(api.send(put, &keys).status, 200);

    nodes[0].freeze(true);
    assert!(rig.warning("node_lost").contains(&format!("{} does not answer", nodes[0].port)));
    // The queue goes on handing some to the consumer on the frozen node.
    until("a job to come through", || {
        api.post(&json!({"destination": "a"})).status == 202 && rig.receiver.count() > 0
    });
    until("a change to be made", || {
        let answer = api.send(put, &keys);
        assert!([200, 503].contains(&answer.status), "{answer:?}");
        answer.status == 200
    });

    nodes[0].freeze(false);
    until("the node to be used again", || !api.get("/api/v1/status").body.contains("node_lost"));

    // No queue has a majority now.
    nodes[1..].iter_mut().for_each(|node| node.freeze(true));
    std::thread::scope(|scope| {
        for command in [["dead", "list", "conf"], ["retry", "a", "conf"]] {
            let rig = &rig;
            scope.spawn(move || {
                let output = rig.run(&command);
                assert!(output.code == Some(1) && output.stderr.contains("leader"), "{output:?}");
            });
        }
    });
}

#[test]
#[ignore = "needs RabbitMQ"]
fn a_node_that_refuses_the_login_is_reported_and_is_no_proof_against_another() {
    let (broker, mut rig) = (Broker::shared(), Rig::new(""));
    let good_node = rig.add_relay(broker);
    let refused = broker::url("nobody", broker.port);
    rig.configure(&format!("{API}\n[Connection]\nRabbitmqURL = {refused}\nHeartbeat = 600"));
    let _service = rig.start();
    let warning = rig.warning("node_lost");
    assert!(warning.contains(&broker.port.to_string()) && warning.contains("ACCESS_REFUSED"), "{warning}");

    good_node.hold(&["harepost"]);
    std::thread::sleep(std::time::Duration::from_secs(7));
    good_node.hold(&[]);
    assert_eq!(Caller::to(rig.port).post(&rig.job("/")).status, 202);
    assert_eq!(rig.logged("log", READY), 1);
}

#[test]
#[ignore = "needs RabbitMQ"]
fn a_start_says_which_node_and_which_stream_it_waits_for() {
    let (broker, mut rig) = (Broker::shared(), Rig::new(""));
    let (relay, dead_port) = (rig.add_relay(broker), free_port());
    let dead_node = broker::url("harepost", dead_port);
    rig.url += "?connection_timeout=3000";
    rig.configure(&format!("{API}\n{SHARED}\n[Connection]\nRabbitmqURL = {dead_node}"));
    relay.hold(&["harepost control"]);
    let _service = Process::spawn(rig.command().arg("conf"));
    assert!(rig.warning("node_lost").contains(&format!("{dead_port} does not answer")));
    assert!(rig.warning("control_stream").contains("changes are refused"));

    relay.hold(&[]);
    rig.wait_for_log(READY, 1);
    assert!(!Caller::to(rig.port).get("/api/v1/status").body.contains("control_stream"));
    relay.hold(&["harepost control"]);
    rig.wait_for_error("takes in and sends no jobs");
}

#[test]
#[ignore = "needs RabbitMQ"]
fn a_consumer_that_begins_after_it_was_given_up_holds_no_job() {
    // The relay stands for the node that is lost, and queues that do not answer for those without a leader.
    let (broker, mut rig) = (Broker::shared(), Rig::new(""));
    let lost_node = rig.add_relay(broker);
    rig.configure(&config("fifo", &format!("[Connection]\nRabbitmqURL = {}", broker.url())));
    let _service = rig.start();
    post(&rig, [job(&rig, "k", 0)]);
    assert_in_order(&rig.receiver, 1, 1);
    let (main, order) = (rig.queue(""), rig.queue("_order_"));
    let on_each_queue = |call: &str| {
        broker.eval(&format!(
            r#"[{call} || Q <- rabbit_amqqueue:list(),
                re:run(element(4, amqqueue:get_name(Q)), "^({main}$|{order})") /= nomatch]"#
        ))
    };

    on_each_queue("sys:suspend(element(1, amqqueue:get_pid(Q)))");
    drop(lost_node);
    rig.wait_for_error(&format!("Could not consume from queue {main}: the queue's leader"));
    rig.wait_for_error(&format!("Could not consume from queue {order}"));
    on_each_queue("sys:resume(element(1, amqqueue:get_pid(Q)))");

    until("one consumer on each queue", || {
        on_each_queue("length(rabbit_amqqueue:consumers(Q)) == 1") == "[true, true]"
    });
    publish(&rig, "", (1..100).map(|number| job(&rig, "k", number)));
    assert_in_order(&rig.receiver, 1, 100);
}
