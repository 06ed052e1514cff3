//! `Idempotency-Key` and `DropDuplicates`.

use std::io::{Read, Write};

use serde_json::{Value, json};

use crate::contract::on_both_stores;
use crate::destinations::cancel;
use crate::http_api::API;
use crate::support::broker::Broker;
use crate::support::http::{Answer, Caller, connect};
use crate::support::rig::Rig;
use crate::support::{eventually, free_port};

on_both_stores!(
    a_repeated_request_gets_its_first_answer_and_stores_nothing,
    a_repeated_id_is_dropped_for_its_source_and_login
);

fn post(rig: &Rig, token: &str, key: &str, body: &Value) -> Answer {
    let headers = format!("Host: localhost\r\nAuthorization: Bearer {token}\r\nIdempotency-Key: {key}");
    Caller::to(rig.port).call("POST /api/v1/jobs", &headers, &body.to_string()).unwrap()
}

/// The requests so far, once a job that is stored after them has come too.
fn settled_count(rig: &Rig) -> usize {
    let id = rig.ok(&format!("send --url {} --after 500ms conf", rig.receiver.url("/last")));
    rig.receiver.job(id.trim());
    rig.receiver.seen().iter().filter(|seen| seen.head.uri != "/last").count()
}

fn a_repeated_request_gets_its_first_answer_and_stores_nothing(rig: Rig) {
    rig.configure(&format!("{API}\nToken = ann\nToken = bob"));
    let (killed, jobs) = (rig.start(), json!([rig.job("/"), rig.job("/")]));
    let answers: Vec<_> = std::thread::scope(|scope| {
        let calls: Vec<_> = (0..16).map(|_| scope.spawn(|| post(&rig, "ann", "k1", &jobs))).collect();
        calls.into_iter().map(|call| call.join().unwrap()).collect()
    });
    assert!(answers.iter().all(|answer| answer.status == 202 && answer.body == answers[0].body));
    assert_eq!(settled_count(&rig), 2);
    drop(killed);

    let _service = rig.start();
    assert_eq!(post(&rig, "ann", "\"k1\"", &jobs).body, answers[0].body);
    assert_eq!(post(&rig, "ann", "k1", &rig.job("/")).status, 422);
    assert_ne!(post(&rig, "bob", "k1", &jobs).body, answers[0].body);
    // A request that stores nothing uses up no key.
    assert_eq!([json!({}), rig.job("/")].map(|body| post(&rig, "ann", "k2", &body).status), [400, 202]);
    assert_eq!(post(&rig, "ann", &"k".repeat(256), &jobs).status, 400);
    assert_eq!(settled_count(&rig), 5);
}

fn publish(port: u16, user: &str, job: &Value) {
    let (mut packets, mut connect_packet) = (bytes::BytesMut::new(), rumqttc::Connect::new("device"));
    connect_packet.set_login(user, "p").write(&mut packets).unwrap();
    let publish = rumqttc::Publish::new("t", rumqttc::QoS::AtLeastOnce, job.to_string());
    rumqttc::Publish { pkid: 1, ..publish }.write(&mut packets).unwrap();
    let (mut device, mut answers) = (connect(port), [0; 8]);
    device.write_all(&packets).and_then(|()| device.read_exact(&mut answers)).unwrap();
    assert_eq!(answers, *b"\x20\x02\0\0\x40\x02\0\x01");
}

fn a_repeated_id_is_dropped_for_its_source_and_login(rig: Rig) {
    let mqtt = free_port();
    rig.configure(&format!(
        "{API}\nDropDuplicates = 10m\n[Source \"devices\"]\nProtocol = mqtt\nListen = 127.0.0.1:{mqtt}\n\
         User = ann:p\nUser = bob:p\nDropDuplicates = 10m"
    ));
    let (killed, mut api, job) = (rig.start(), Caller::to(rig.port), rig.job_with_id("same"));
    assert_eq!(api.post(&json!([job, job, rig.job("/"), rig.job("/")])).status, 202);
    ["ann", "ann", "bob"].into_iter().for_each(|user| publish(mqtt, user, &job));
    assert_eq!((settled_count(&rig), api.metric(r#"skipped_total{kind="duplicate"}"#)), (5, Some(2.0)));
    drop(killed);

    let (_service, mut api) = (rig.start(), Caller::to(rig.port));
    assert_eq!(api.post(&job).json(), json!({"message_id": "same"}));
    publish(mqtt, "bob", &job);
    assert_eq!(settled_count(&rig), 5);
    cancel(&mut api, "same");
    (0..2).for_each(|_| assert_eq!(api.post(&job).status, 202));
    assert_eq!(settled_count(&rig), 6);
}

#[test]
fn an_id_is_forgotten_after_its_time() {
    let rig = Rig::embedded(&format!("{API}\nDropDuplicates = 400ms"));
    let _service = rig.start();
    for count in 1..=2 {
        rig.send("same", &rig.job("/"));
        assert_eq!(settled_count(&rig), count);
    }
}

#[test]
#[ignore = "needs RabbitMQ"]
fn keys_that_cannot_be_saved_are_kept_in_memory_with_a_warning() {
    let rig = Rig::new(API);
    std::fs::create_dir_all(rig.path(&format!("data/keys-{}.db", rig.name))).unwrap();
    let _service = rig.start();
    let [first, second] = [(); 2].map(|()| post(&rig, "", "k", &rig.job("/")));
    assert!(first.status == 202 && first.body == second.body);
    assert!(rig.warning("duplicate_keys").contains("only in memory"));
}

#[test]
#[ignore = "needs RabbitMQ"]
fn a_list_that_was_partly_stored_keeps_its_ids_and_only_the_rest_is_stored_even_after_a_restart() {
    let (broker, rig) = (Broker::shared(), Rig::new(&format!("Type = classic\nPrefetchCount = 10\n{API}")));
    broker.set_policy(&format!("^{}$", rig.name), &json!({"max-length": 20, "overflow": "reject-publish"}));
    let list: Value =
        (0..100).map(|n| json!({"url": rig.receiver.url("/"), "body": n.to_string()})).collect();
    let service = rig.start();
    assert_eq!(post(&rig, "", "k", &list).status, 503);
    service.stop();
    let _service = rig.start();
    let answer = eventually("the whole list", || {
        Some(post(&rig, "", "k", &list)).filter(|answer| answer.status == 202)
    });
    let ids = &answer.json()["message_ids"];
    (0..100).for_each(|n| assert_eq!(rig.receiver.job(ids[n].as_str().unwrap()).body, n.to_string()));
    assert_eq!(rig.receiver.count(), 100);
}
