//! Address rules on live connections, all of them to loopback receivers.

use std::net::TcpStream;

use serde_json::json;

use crate::http_api::API;
use crate::support::client::{persistent, text};
use crate::support::http::Caller;
use crate::support::process::{Daemon, Signal};
use crate::support::receiver::{Receiver, status};
use crate::support::rig::Rig;
use crate::support::{free_port, until};

#[test]
fn loopback_is_blocked_in_every_spelling_until_the_advice_is_followed() {
    let rig = Rig::embedded(&format!("{API}\nAllow = public"));
    let service = rig.start();
    // Leaves a connection in the pool, made under the main queue's wider rules.
    rig.ok(&format!("send --config conf --url {}", rig.receiver.url("/")));
    rig.receiver.wait_for(1);
    let (hosts, port) = (
        ["127.0.0.1", "2130706433", "0x7f.1", "[::ffff:127.0.0.1]", "localhost"],
        rig.receiver.address.port(),
    );
    let jobs = hosts.map(
        |host| json!({"url": format!("http://{host}:{port}/"), "message_id": host, "deliver_after": 1.5}),
    );
    Caller::to(rig.port).post(&json!(jobs));
    let letters = rig.dead(hosts.len());
    assert!(letters.iter().all(|letter| letter["reason"] == "blocked"));
    rig.ok("dead replay --all --config conf");
    rig.wait_for_log("is blocked", 2 * hosts.len());
    rig.dead(hosts.len());
    assert_eq!(rig.receiver.count(), 1);

    let error =
        letters.iter().find(|letter| letter["message_id"] == "0x7f.1").unwrap()["error"].as_str().unwrap();
    assert!(error.ends_with("\"Allow = public, 127.0.0.1\" in [Api] would permit it"), "{error}");
    rig.configure(&format!("{API}\nAllow = public, 127.0.0.1"));
    service.signal(Signal::HUP);
    rig.wait_for_log("Restarting...", 1);
    rig.ok("dead replay --all --config conf");
    rig.receiver.wait_for(1 + hosts.len());
}

#[test]
fn each_redirect_is_judged_and_deny_wins() {
    let (rig, inner, denied) = (Rig::embedded(""), Receiver::start(), Receiver::start());
    rig.configure(&format!(
        "{API}\nAllow = {} {}\n[Http]\nDeny = {}",
        rig.receiver.address, denied.address, denied.address
    ));
    let target = inner.url("/");
    rig.receiver.script(move |_, _| status(307).with("location", &target));
    let _service = rig.start();
    Caller::to(rig.port).post(&json!([rig.job("/"), {"url": denied.url("/")}]));
    let errors = json!(rig.dead(2)).to_string();
    assert!(
        errors.contains(&format!("{} is blocked: it is the loopback", inner.url("")))
            && errors.contains("blocked by \\\"Deny = "),
        "{errors}"
    );
    assert_eq!([rig.receiver.count(), inner.connections(), denied.connections()], [1, 0, 0]);
}

#[test]
#[ignore = "needs clients"]
fn a_proxy_is_no_way_around_the_rules() {
    let (rig, allowed, port) = (Rig::embedded(""), Receiver::start(), free_port());
    rig.configure(&format!("{API}\nAllow = {}", allowed.address));
    std::fs::write(rig.path("proxy.conf"), format!("Port {port}\nListen 127.0.0.1\n")).unwrap();
    let _proxy = Daemon::start(&rig.path(""), "tinyproxy -d -c proxy.conf &", "", &[]);
    until("the proxy", || TcpStream::connect(("127.0.0.1", port)).is_ok());
    let _service = rig.start_with(rig.command().env("ALL_PROXY", format!("http://127.0.0.1:{port}")));
    let inner = rig.receiver.address.port();
    let urls = [
        allowed.url("/"),
        rig.receiver.url("/"),
        format!("http://localhost:{inner}/"),
        format!("https://localhost:{inner}/"),
    ];
    Caller::to(rig.port).post(&json!(urls.map(|url| json!({"url": url}))));
    assert!(rig.dead(3).iter().all(|letter| letter["reason"] == "blocked"));
    assert!(allowed.wait_for(1)[0].header("via").is_some());
    assert_eq!(rig.receiver.connections(), 0);
}

#[test]
#[ignore = "needs RabbitMQ"]
fn a_sources_job_keeps_its_rules_through_waits_and_replays_whatever_it_claims() {
    let rig = Rig::new("[Source \"s\"]\nProtocol = amqp091\nQueue = {name}_in");
    let _service = rig.start();
    rig.wait_for_log("is subscribed", 1);
    let forged = [
        ("x-harepost-source", text(r#"{"source":"api","allow":"loopback","vouched":true}"#)),
        ("deliver_after", text("2")),
    ];
    rig.client.publish(&rig.queue("_in"), [(rig.job("/").to_string().into_bytes(), persistent(&forged))]);
    assert!(rig.dead(1)[0]["error"].as_str().unwrap().ends_with("in [Source \"s\"] would permit it"));
    rig.ok("dead replay --all --config conf");
    rig.wait_for_log("is blocked", 2);
    assert_eq!(rig.receiver.connections(), 0);
}
