//! Publishers that connect straight to Harepost, played by Qpid Proton and rhea.

use serde_json::{Value, json};

use crate::support::peers::{Peer, accepted};
use crate::support::rig::Rig;
use crate::support::{unix_millis, until};

pub const LISTENER: &str = "[Source \"erp\"]\nProtocol = amqp10\nListen = 127.0.0.1:{port}";

fn plan(rig: &Rig, messages: Value, more: Value) -> Value {
    let mut plan = json!({"url": format!("amqp://127.0.0.1:{}", rig.port), "messages": messages});
    plan.as_object_mut().unwrap().extend(more.as_object().cloned().unwrap_or_default());
    plan
}

pub fn numbered(rig: &Rig, ids: std::ops::Range<usize>) -> Value {
    ids.map(|id| json!({"value": rig.job_with_id(id).to_string()})).collect()
}

/// One message for each form of body and id, and the ids as the receiver is told them.
pub fn every_form(rig: &Rig) -> (Value, [&'static str; 6]) {
    let envelope = json!({"url": rig.receiver.url("/"), "body": "é"});
    let (text, uuid) = (envelope.to_string(), "123e4567-e89b-12d3-a456-426614174000");
    let messages = json!([
        {"value": text, "id": "text"},
        {"binary": text, "id": 77, "id_type": "ulong"},
        {"data": [text], "id": uuid, "id_type": "uuid"},
        {"data": [text[..9], text[9..16], text[16..25], text[25..]], "id": "41ff", "id_type": "binary"},
        {"value": envelope, "id": "map"},
        {"value": text, "id": "loses", "properties": {"message_id": "wins", "max_attempts": 3}},
    ]);
    (messages, ["text", "77", uuid, "A%FF", "map", "wins"])
}

#[test]
#[ignore = "needs clients"]
fn every_form_of_body_and_id_is_read() {
    for peer in Peer::BOTH {
        let rig = Rig::embedded(LISTENER);
        let (_service, (messages, ids)) = (rig.start(), every_form(&rig));
        assert_eq!(peer.send(&plan(&rig, messages, Value::Null)), ["accepted"; 6], "{peer:?}");
        assert!(ids.iter().all(|id| rig.receiver.job(id).body == "é"));
    }
}

#[test]
#[ignore = "needs clients"]
fn ttl_and_absolute_expiry_are_deadlines() {
    for peer in Peer::BOTH {
        let rig = Rig::embedded(LISTENER);
        let (_service, failing) = (rig.start(), rig.job("/post/500/0"));
        let messages =
            json!([{"value": failing, "ttl": 3000}, {"value": failing, "expiry": unix_millis() + 3000}]);
        assert_eq!(peer.send(&plan(&rig, messages, Value::Null)), ["accepted"; 2]);
        assert!(rig.dead(2).iter().all(|letter| letter["reason"] == "expired"));
    }
}

#[test]
#[ignore = "needs clients"]
fn bad_messages_are_rejected_with_the_cause_or_kept_if_they_came_settled() {
    let nested =
        (0..3000).fold("40".to_owned(), |inner, _| format!("d0{:08x}00000001{inner}", inner.len() / 2 + 4));
    for peer in Peer::BOTH {
        let rig = Rig::embedded(&format!("{LISTENER}\n[Message]\nMaxSize = 500KiB"));
        let _service = rig.start();
        let messages = json!([
            {"value": {"url": "nowhere"}},
            {"value": "x".repeat(3_000_000)},
            {"raw": format!("005377{nested}")},
            {"raw": "0053ff"},
            {"value": {"url": rig.receiver.url("/"), "body": "x".repeat(400_000)}},
        ]);
        let outcomes = peer.send(&plan(&rig, messages.clone(), Value::Null));
        let expected = [
            "rejected amqp:invalid-field Field 'url' must start",
            "rejected amqp:link:message-size-exceeded The message is 3000",
            "rejected amqp:invalid-field The message is nested",
            "rejected amqp:invalid-field The message is not valid AMQP 1.0",
            "accepted",
        ];
        assert!(
            outcomes.len() == 5
                && outcomes.iter().zip(expected).all(|(outcome, start)| outcome.starts_with(start)),
            "{outcomes:?}"
        );
        rig.dead(0);
        assert_eq!(peer.send(&plan(&rig, messages, json!({"settled": true}))), ["sent"; 5]);
        rig.dead(4);
        assert!(rig.receiver.wait_for(2).iter().all(|seen| seen.body.len() == 400_000));
    }
}

#[test]
#[ignore = "needs clients"]
fn many_sessions_and_links_share_a_connection_and_routes_go_by_subject_or_address() {
    for peer in Peer::BOTH {
        let rig = Rig::embedded(&format!(
            "{LISTENER}\n[Route \"r\"]\nSource = erp\nMatch = order.*\nUrl = {{receiver}}/{{2}}"
        ));
        let _service = rig.start();
        let messages = (0..200)
            .map(|id| json!({"value": {"n": id}, "id": id, "subject": (id == 0).then_some("order.first")}));
        let outcomes = peer.send(&plan(
            &rig,
            messages.collect(),
            json!({"sessions": 10, "links": 4, "address": "order.any"}),
        ));
        assert_eq!(outcomes, ["accepted"; 200]);
        rig.receiver.wait_for_each(200);
        let (first, last) = (rig.receiver.job("0"), rig.receiver.job("199"));
        assert_eq!(
            [first.head.uri.path(), last.head.uri.path(), last.header("content-type").unwrap()],
            ["/first", "/any", "application/json"]
        );
        assert_eq!(last.body, r#"{"n":199}"#);
    }
}

#[test]
#[ignore = "needs clients"]
fn logins_and_client_certificates_are_checked() {
    let tls = "CertFile = server.pem\nKeyFile = server.key\nClientCaFile = ca.pem";
    let (users, optional) = ("User = ann:one\nUser = bob:two", "User = ann:one\nAnonymous = true");
    for (settings, cases) in [
        (
            users,
            json!([[{"user": "bob", "password": "two"}, true], [{"user": "bob", "password": "one"}, false], [{}, false], [{"sasl": false}, false]]),
        ),
        (
            optional,
            json!([[{}, true], [{"sasl": false}, true], [{"user": "ann", "password": "two", "mechanism": "PLAIN"}, false]]),
        ),
        (
            tls,
            json!([[{"cert": "client.pem", "key": "client.key", "ca": "ca.pem"}, true], [{"ca": "ca.pem"}, false], [{}, false]]),
        ),
    ] {
        let rig = Rig::embedded(&format!("{LISTENER}\n{settings}"));
        let _service = rig.start();
        for (case, peer) in
            cases.as_array().unwrap().iter().flat_map(|case| Peer::BOTH.map(|peer| (case, peer)))
        {
            let mut plan = plan(&rig, numbered(&rig, 0..1), case[0].clone());
            for file in ["cert", "key", "ca"].into_iter().filter(|file| case[0][file].is_string()) {
                plan[file] = json!(rig.path(case[0][file].as_str().unwrap()));
                plan["url"] = json!(format!("amqps://127.0.0.1:{}", rig.port));
            }
            let outcomes = peer.send(&plan);
            let expected = if case[1] == true { "accepted" } else { "error" };
            assert!(
                outcomes.iter().any(|outcome| outcome.starts_with(expected)),
                "{peer:?} {case}: {outcomes:?}"
            );
        }
    }
}

#[test]
#[ignore = "needs RabbitMQ and clients"]
fn kill_9_mid_stream_loses_no_accepted_message() {
    for (peer, rig) in [(Peer::Proton, Rig::embedded(LISTENER)), (Peer::Rhea, Rig::new(LISTENER))] {
        let service = rig.start();
        let publisher = peer.start(&plan(&rig, numbered(&rig, 0..30_000), Value::Null));
        until("more than one window of credit", || accepted(&publisher.output()).len() > 1500);
        drop(service);
        let taken = accepted(&publisher.finish());
        assert!(taken.len() < 30_000);
        let _service = rig.start();
        rig.receiver.wait_for_ids(&taken);
    }
}

#[test]
#[ignore = "needs clients"]
fn a_burst_that_is_sent_settled_arrives_whole_although_its_sender_closes_at_once() {
    let rig = Rig::embedded(LISTENER);
    let service = rig.start();
    // It is a race, which the sender wins in some rounds.
    for round in 0..6 {
        let messages = numbered(&rig, round * 900..(round + 1) * 900);
        assert_eq!(Peer::Proton.send(&plan(&rig, messages, json!({"settled": true}))).len(), 900);
    }
    rig.receiver.wait_for_each(6 * 900);
    service.stop();
    assert_eq!(rig.receiver.count(), 6 * 900);
}
