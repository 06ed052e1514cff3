//! Several copies, with and without `SharedSecret`.

use lapin::types::AMQPValue;
use serde_json::{Value, json};

use crate::destinations::{cancel, put};
use crate::http_api::API;
use crate::support::broker::Broker;
use crate::support::client::persistent;
use crate::support::http::Caller;
use crate::support::process::{Process, Signal};
use crate::support::rig::Rig;
use crate::support::{free_port, unix_millis, until};

const SECRET: &str = "the secret that all copies share!";
const NEW_SECRET: &str = "the secret that will follow that one";

/// A copy on the rig's queues, with an empty folder of its own.
struct OtherCopy {
    process: Process,
    port: u16,
}

impl OtherCopy {
    fn spawn(rig: &Rig, secret: &str) -> Self {
        let (port, mut command) = (free_port(), rig.command());
        command
            .arg("conf")
            .env("HAREPOST_API_LISTEN", port.to_string())
            .env("HAREPOST_STORE_SHAREDSECRET", secret);
        command
            .env("HAREPOST_STORE_PATH", format!("data{port}"))
            .env("HAREPOST_LOG_LOGFILE", format!("log{port}"));
        Self { process: Process::spawn(&mut command), port }
    }

    fn start(rig: &Rig, secret: &str) -> Self {
        let copy = Self::spawn(rig, secret);
        until("the copy to be ready", || copy.api().get("/readyz").status == 200);
        copy
    }

    fn api(&self) -> Caller {
        Caller::to(self.port)
    }

    fn state(&self) -> Value {
        let status = self.api().get("/api/v1/status").json();
        json!([status["named_destinations"], status["cancellations"], status["paused"]])
    }
}

#[test]
#[ignore = "needs RabbitMQ of each version"]
fn a_change_holds_on_every_copy_when_it_is_answered_and_a_new_copy_learns_it() {
    let rig = Rig::new(API);
    let [a, b] = [(); 2].map(|()| OtherCopy::start(&rig, SECRET));
    until("each to know the other", || [&a, &b].iter().all(|copy| copy.api().metric("copies") == Some(2.0)));
    let (mut at_a, mut at_b, due) = (a.api(), b.api(), unix_millis() + 6000);
    put(&mut at_a, "acme", json!({"Url": rig.receiver.url("/"), "Header": "X-Key: hunter2"}));
    for id in 0..100 {
        let job = |body| json!({"destination": "acme", "message_id": id, "body": body, "deliver_at": due.max(unix_millis() + 5000)});
        assert_eq!(at_b.post(&job("old")).status, 202);
        cancel(&mut at_a, &id.to_string());
        assert_eq!(at_b.post(&job("new")).status, 202);
    }
    at_b.send("PUT /api/v1/paused/example.com", &Value::Null);
    assert_eq!(a.state(), json!([1, 100, ["example.com"]]));
    [a, b].into_iter().for_each(|copy| copy.process.stop());

    let new = OtherCopy::start(&rig, SECRET);
    assert_eq!(new.state(), json!([1, 100, ["example.com"]]));
    rig.receiver.wait_for_each(100);
    assert!(
        rig.receiver.seen().iter().all(|seen| seen.body == "new" && seen.header("x-key") == Some("hunter2"))
    );
    let records = rig.client.read_stream(&rig.queue("_control"), 100);
    assert!(records.iter().all(|record| !String::from_utf8_lossy(record).contains("acme")));
    new.process.stop();
    assert_eq!(rig.read("err"), "");
}

#[test]
#[ignore = "needs RabbitMQ of each version"]
fn without_the_secret_several_copies_refuse_and_what_one_kept_is_shared_later() {
    let rig = Rig::new(API);
    let (service, mut api, keys) = (rig.start(), Caller::to(rig.port), json!({"Url": rig.receiver.url("/")}));
    put(&mut api, "acme", keys.clone());
    cancel(&mut api, "1");
    api.send("PUT /api/v1/paused/example.com", &Value::Null);
    assert_eq!(rig.client.count(&rig.queue("_control")), None);
    let other = OtherCopy::start(&rig, "");
    for request in ["PUT /api/v1/destinations/b", "DELETE /api/v1/destinations/acme", "DELETE /api/v1/jobs/2"]
    {
        let answer = api.send(request, &keys);
        assert!(answer.status == 409 && answer.body.contains("SharedSecret"), "{answer:?}");
    }
    assert!(rig.warning("unshared_state").contains("SharedSecret"));
    drop(other);

    rig.configure(&format!("{API}\n[Store]\nSharedSecret = {SECRET}"));
    service.signal(Signal::HUP);
    let other = OtherCopy::start(&rig, SECRET);
    until("the state to be shared", || other.state() == json!([1, 1, ["example.com"]]));
    until("the file to go", || !rig.path(&format!("data/control-{}.db", rig.name)).exists());
    assert_eq!(other.api().send("DELETE /api/v1/paused/example.com", &Value::Null).status, 200);
    until("the pause to end", || api.get("/api/v1/status").json()["paused"] == json!([]));
}

#[test]
#[ignore = "needs RabbitMQ"]
fn a_copy_with_the_wrong_secret_says_so_and_a_secret_can_be_rotated() {
    let rig = Rig::new(API);
    let first = OtherCopy::start(&rig, SECRET);
    put(&mut first.api(), "acme", json!({"Url": rig.receiver.url("/")}));
    first.process.stop();
    let wrong = OtherCopy::spawn(&rig, NEW_SECRET);
    until("its warning", || wrong.api().get("/api/v1/status").body.contains("another SharedSecret"));
    rig.send("1", &json!({"destination": "acme"}));
    assert_eq!([wrong.api().get("/readyz").status, wrong.api().post(&rig.job("/")).status], [503; 2]);
    assert_eq!(rig.count(""), Some(1));
    drop(wrong);

    let both = OtherCopy::start(&rig, &format!("{NEW_SECRET}\n{SECRET}"));
    rig.receiver.job("1");
    std::thread::sleep(std::time::Duration::from_millis(500));
    both.process.stop();
    assert_eq!(OtherCopy::start(&rig, NEW_SECRET).state(), json!([1, 0, []]));
}

#[test]
#[ignore = "needs RabbitMQ of each version"]
fn forged_damaged_and_replayed_records_are_skipped_and_a_flood_of_them_is_passed_over() {
    let rig = Rig::new(API);
    let (copy, stream) = (OtherCopy::start(&rig, SECRET), rig.queue("_control"));
    let mut api = copy.api();
    ["deleted", "kept"]
        .into_iter()
        .for_each(|name| _ = put(&mut api, name, json!({"Url": rig.receiver.url("/")})));
    let old = rig.client.read_stream(&stream, 4);
    api.send("DELETE /api/v1/destinations/deleted", &Value::Null);
    let damaged = old.iter().map(|record| [&record[..40], b"x", &record[41..]].concat());
    let bad: Vec<_> = damaged.chain(old[1..].to_vec()).chain([Vec::new(), b"{}".into()]).collect();
    let (count, offset) = (bad.len(), [("x-stream-offset", AMQPValue::LongLongInt(i64::MAX))]);
    rig.client.publish(&stream, bad.into_iter().map(|record| (record, persistent(&offset))));
    until("each to be counted", || {
        api.metric(r#"skipped_total{kind="control_record"}"#) >= Some(count as f64 - 1.0)
    });
    assert_eq!(
        (copy.state(), OtherCopy::start(&rig, SECRET).state()),
        (json!([1, 0, []]), json!([1, 0, []]))
    );

    // A snapshot follows, so that a new copy need not read them.
    rig.client.publish(&stream, std::iter::repeat_n((vec![b'x'; 100], persistent(&[])), 6000));
    until("a copy that starts from it", || {
        let new = OtherCopy::start(&rig, SECRET);
        assert_eq!(new.state(), json!([1, 0, []]));
        new.api().metric(r#"skipped_total{kind="control_record"}"#) < Some(1500.0)
    });

    rig.client.delete(&stream);
    until("the stream to be made again", || {
        rig.client.count(&stream).is_some() && api.get("/readyz").status == 200
    });
    until("the state to be put back", || OtherCopy::start(&rig, SECRET).state() == json!([1, 0, []]));
}

#[test]
#[ignore = "needs RabbitMQ"]
fn copies_share_a_rate_and_count_each_other_by_heartbeats() {
    let rig = Rig::new(&format!("{API}\n[Destination \"acme\"]\nUrl = {{receiver}}/\nRate = 50/s"));
    let [a, b, killed] = [(); 3].map(|()| OtherCopy::start(&rig, SECRET));
    until("each to know the others", || {
        [&a, &b, &killed].iter().all(|copy| copy.api().metric("copies") == Some(3.0))
    });
    let began = unix_millis();
    rig.send_many(0..150, &json!({"destination": "acme"}));
    let seen = rig.receiver.wait_for(150);
    assert!(seen.iter().enumerate().all(|(n, seen)| seen.at >= began + 20 * (n as i64 - 4)));
    drop(killed);
    until("the others to notice", || b.api().metric("copies") == Some(2.0));
}

#[test]
#[ignore = "needs RabbitMQ"]
fn deliveries_go_on_in_an_alarm_even_after_a_restart() {
    let broker = Broker::started();
    let rig = Rig::on(&broker, API);
    let first = OtherCopy::start(&rig, SECRET);
    put(&mut first.api(), "acme", json!({"Url": rig.receiver.url("/")}));
    first.process.stop();
    rig.send_many(0..10, &json!({"destination": "acme"}));
    broker.memory_alarm(true);
    let copy = OtherCopy::spawn(&rig, SECRET);
    rig.receiver.wait_for_each(10);
    assert_eq!(copy.api().send("DELETE /api/v1/jobs/1", &Value::Null).status, 503);
    broker.memory_alarm(false);
    until("changes to work again", || copy.api().send("DELETE /api/v1/jobs/1", &Value::Null).status == 202);
}
