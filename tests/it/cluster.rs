//! A lone instance on a cluster that loses the node which it uses. The fault runner has the shared state's part.

use serde_json::json;

use crate::http_api::API;
use crate::support::broker::Broker;
use crate::support::http::Caller;
use crate::support::rig::Rig;
use crate::support::until;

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
}
