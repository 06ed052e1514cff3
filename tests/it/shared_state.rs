//! Several copies, with and without `SharedSecret`.

use lapin::types::AMQPValue;
use serde_json::{Value, json};

use crate::destinations::{cancel, put};
use crate::http_api::API;
use crate::support::broker::{self, Broker};
use crate::support::client::{persistent, text};
use crate::support::http::Caller;
use crate::support::process::{Process, Signal};
use crate::support::relay::Relay;
use crate::support::rig::{READY, Rig};
use crate::support::{free_port, unix_millis, until};

const SECRET: &str = "the secret that all copies share!";
const NEW_SECRET: &str = "the secret that will follow that one";
/// With these, only the control stream's own time limits notice a connection that has stalled.
const RARE_HEARTBEATS: &str = "[Connection]\nHeartbeat = 600\nRetryDelay = 1";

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
#[ignore = "needs RabbitMQ"]
fn a_change_is_answered_only_once_a_copy_that_is_cut_off_has_stopped_working() {
    let mut rig = Rig::new(API);
    let (near, relay) = (OtherCopy::start(&rig, SECRET), rig.add_relay(Broker::shared()));
    rig.configure(API);
    let far = OtherCopy::start(&rig, SECRET);
    until("the far copy to be known", || near.api().metric("copies") == Some(2.0));
    put(&mut near.api(), "acme", json!({"Url": rig.receiver.url("/")}));
    relay.stall();
    assert_eq!(near.api().send("DELETE /api/v1/destinations/acme", &Value::Null).status, 200);
    assert_eq!(far.api().get("/readyz").status, 503);

    relay.cut();
    until("it to be back", || far.api().get("/readyz").status == 200);
    assert_eq!([far.state(), near.state()], [json!([0, 0, []]), json!([0, 0, []])]);
}

#[test]
#[ignore = "needs RabbitMQ"]
fn a_copy_whose_stream_falls_silent_refuses_a_change_and_connects_again() {
    let mut rig = Rig::new("");
    let relay = rig.add_relay(Broker::shared());
    rig.configure(&format!("{API}\n{RARE_HEARTBEATS}"));
    let copy = OtherCopy::start(&rig, SECRET);
    let pause = |host: &str| copy.api().send(&format!("PUT /api/v1/paused/{host}"), &Value::Null).status;
    relay.stall();
    assert_eq!(pause("refused.example"), 503);
    rig.wait_for_error("no answer within 10s");
    until("changes to work again", || pause("taken.example") == 200);
    assert_eq!(OtherCopy::start(&rig, SECRET).state(), json!([0, 0, ["taken.example"]]));
}

#[test]
#[ignore = "needs RabbitMQ"]
fn a_copy_puts_back_what_a_stream_has_lost_from_its_end() {
    let mut rig = Rig::new("");
    let (stream, relay) = (rig.queue("_control"), rig.add_relay(Broker::shared()));
    rig.configure(API);
    let survivor = OtherCopy::start(&rig, SECRET);
    // These records make the stream longer than the one that takes its place.
    rig.client.publish(&stream, std::iter::repeat_n((vec![b'x'], persistent(&[])), 2000));
    put(&mut survivor.api(), "acme", json!({"Url": rig.receiver.url("/")}));
    relay.stall();
    rig.client.delete(&stream);
    let new = OtherCopy::start(&rig, SECRET);
    relay.cut();
    until("the state to be put back", || new.state() == json!([1, 0, []]));
    assert_eq!(survivor.state(), json!([1, 0, []]));
}

#[test]
#[ignore = "needs RabbitMQ"]
fn a_copy_whose_first_record_is_lost_joins_anew_although_it_hears_the_others() {
    let (broker, mut rig) = (Broker::shared(), Rig::new(API));
    let _first = OtherCopy::start(&rig, SECRET);
    broker.ctl(&["add_user", &rig.name, broker::PASSWORD]);
    broker.set_permissions(&rig.name, "/", [".*", "^$", ".*"]);
    rig.url = broker::url(&rig.name, broker.port);
    rig.configure(API);
    let second = OtherCopy::spawn(&rig, SECRET);
    rig.wait_for_error("Reconnect will be attempted");
    broker.set_permissions(&rig.name, "/", [".*"; 3]);
    until("the copy to be ready", || second.api().get("/readyz").status == 200);
}

#[test]
#[ignore = "needs RabbitMQ"]
fn a_copy_waits_for_its_broker_but_stops_if_it_may_not_use_the_stream() {
    let (mut rig, port) = (Rig::classic(""), free_port());
    let secret = format!("WaitDelay = 1\n[Connection]\nRetryDelay = 1\n[Store]\nSharedSecret = {SECRET}");
    rig.url = broker::url("harepost", port);
    rig.configure(&secret);
    let service = Process::spawn(rig.command().arg("conf"));
    rig.wait_for_log("Reconnect will be attempted", 2);
    let _relay = Relay::start(port, Broker::shared().port);
    rig.wait_for_log(READY, 1);
    service.stop();

    rig.url = broker::url("worker", port);
    rig.configure(&secret);
    let refused = rig.run(&["conf"]);
    assert!(refused.code == Some(1) && refused.stderr.contains("which SharedSecret needs"), "{refused:?}");
}

#[test]
#[ignore = "needs RabbitMQ"]
fn a_stream_that_has_lost_its_start_is_made_whole_by_a_copy_that_runs_or_else_is_reported() {
    let rig = Rig::new(API);
    let (stream, bytes) = (rig.queue("_control"), AMQPValue::LongLongInt);
    let limits = [("x-max-length-bytes", bytes(500_000)), ("x-stream-max-segment-size-bytes", bytes(50_000))];
    rig.client.declare(&stream, &[&[("x-queue-type", text("stream"))], &limits[..]].concat()).unwrap();
    let push_out = || {
        until("the stream to lose its start", || {
            rig.client.publish(&stream, [(vec![b'x'; 60_000], persistent(&[]))]);
            rig.client.read_stream(&stream, 1)[0].starts_with(b"xxx")
        });
        (0..12).for_each(|_| rig.client.publish(&stream, [(vec![b'x'; 60_000], persistent(&[]))]));
    };
    let warnings = |copy: &OtherCopy| copy.api().get("/api/v1/status").json()["warnings"].to_string();
    let first = OtherCopy::start(&rig, SECRET);
    // So large that a snapshot has two parts.
    let url = rig.receiver.url(&format!("/{}", "x".repeat(7000)));
    (0..20).for_each(|n| _ = put(&mut first.api(), &format!("d{n}"), json!({"Url": url})));
    push_out();
    let second = OtherCopy::start(&rig, SECRET);
    assert_eq!((second.state(), warnings(&second).contains("state_lost")), (json!([20, 0, []]), false));

    [first, second].into_iter().for_each(|copy| copy.process.stop());
    push_out();
    assert!(warnings(&OtherCopy::start(&rig, SECRET)).contains("state_lost"));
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

    rig.configure(&format!("[Store]\nSharedSecret = {NEW_SECRET}"));
    assert!(rig.ok("queues delete --force --config conf").contains(&rig.queue("_control")));
    assert_eq!(rig.client.count(&rig.queue("_control")), None);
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
fn a_copy_works_through_an_alarm_even_after_a_restart_and_needs_its_lease_again_afterwards() {
    let broker = Broker::started();
    let mut rig = Rig::on(&broker, "");
    let relay = rig.add_relay(&broker);
    rig.configure(&format!("{API}\n{RARE_HEARTBEATS}"));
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
    relay.stall();
    until("the lease to end", || copy.api().get("/readyz").body.contains("has not caught up"));
}
