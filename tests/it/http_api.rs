//! `POST /api/v1/jobs`, and who may call it.

use std::process::Command;

use serde_json::json;

use crate::support::broker::{self, Broker};
use crate::support::http::Caller;
use crate::support::process::Tool;
use crate::support::relay::Relay;
use crate::support::rig::Rig;
use crate::support::{free_port, until};

pub const API: &str = "[Api]\nListen = 127.0.0.1:{port}";

#[test]
fn one_job_or_many_are_stored_and_get_ids() {
    let rig = Rig::embedded(API);
    let (_service, mut api) = (rig.start(), Caller::to(rig.port));
    let one = api.post(&json!({"url": rig.receiver.url("/one"), "body": {"a": 1}}));
    assert_eq!(one.status, 202);
    assert_eq!(rig.receiver.job(one.json()["message_id"].as_str().unwrap()).body, r#"{"a":1}"#);

    let many = api.post(&json!([rig.job("/"), rig.job_with_id("own"), rig.job("/")])).json();
    let ids: Vec<_> = many["message_ids"].as_array().unwrap().iter().map(|id| id.as_str().unwrap()).collect();
    assert!(ids[0] != ids[2] && ids[1] == "own", "{ids:?}");
    ids.into_iter().for_each(|id| drop(rig.receiver.job(id)));
    assert_eq!(api.post(&json!([])).json(), json!({"message_ids": []}));
}

#[test]
fn bad_requests_get_a_problem_that_names_the_cause_and_store_nothing() {
    let rig = Rig::embedded(&format!("{API}\n[Message]\nMaxSize = 200KiB"));
    let _service = rig.start();
    for (body, status, cause) in [
        (json!([rig.job("/"), {"url": "ftp://h"}]).to_string(), 400, "index 1: Field 'url'"),
        (json!({"url": rig.receiver.url("/"), "deliver_at": "soon"}).to_string(), 400, "'deliver_at'"),
        ("[{".into(), 400, "not valid JSON"),
        (String::new(), 400, "it is empty"),
        (format!("[{}0]", "0,".repeat(10_000)), 413, "10000 jobs"),
        (" ".repeat(205_000), 413, "MaxSize"),
    ] {
        let answer = Caller::to(rig.port).try_post(&body).unwrap();
        assert_eq!(answer.status, status, "{answer:?}");
        assert!(
            answer.head.contains("application/problem+json") && answer.body.contains(cause),
            "{answer:?}"
        );
    }
    let mut api = Caller::to(rig.port);
    assert_eq!([api.get("/api/v1/messages").status, api.get("/nothing").status], [405, 404]);
    api.post(&rig.job_with_id("last"));
    rig.story("last");
    assert_eq!((rig.receiver.count(), rig.dead(0).len()), (1, 0));
}

#[test]
fn a_browser_on_another_site_and_a_caller_without_the_token_are_refused() {
    let rig = Rig::embedded(&format!("{API}\nToken = old#1\nToken = new"));
    let _service = rig.start();
    let job = rig.job("/").to_string();
    for (headers, status) in [
        ("Host: localhost", 401),
        ("Host: localhost\r\nAuthorization: Bearer old", 401),
        ("Host: localhost\r\nAuthorization: Bearer old#1", 202),
        ("Host: [::1]:1\r\nAuthorization: bearer new\r\nOrigin: http://[::1]:1", 202),
        ("Host: localhost\r\nAuthorization: Bearer new\r\nOrigin: http://localhost:81", 403),
        ("Host: localhost\r\nAuthorization: Bearer new\r\nOrigin: null", 403),
        ("Host: evil.example\r\nAuthorization: Bearer new\r\nOrigin: http://evil.example", 403),
    ] {
        assert_eq!(
            Caller::to(rig.port).call("POST /api/v1/jobs", headers, &job).unwrap().status,
            status,
            "{headers}"
        );
    }
    assert_eq!(Caller::to(rig.port).get("/healthz").status, 200);
}

#[test]
#[ignore = "needs clients"]
fn curl_posts_over_tls_whole_or_in_chunks() {
    let rig = Rig::embedded(&format!(
        "{API}\nCertFile = server.pem\nKeyFile = server.key\n[Message]\nMaxSize = 2MiB"
    ));
    let _service = rig.start();
    assert!(rig.ok("health --ready --config conf").contains("ready"));
    let curl = |size: usize| {
        let mut command = Command::new("curl");
        command.args([
            "-s",
            "--noproxy",
            "*",
            "--cacert",
            "ca.pem",
            "-X",
            "POST",
            "-T",
            "-",
            "-w",
            "%{http_code}",
        ]);
        command.arg(format!("https://localhost:{}/api/v1/jobs", rig.port)).current_dir(rig.path(""));
        Tool::start(
            &mut command,
            json!({"url": rig.receiver.url("/"), "body": "x".repeat(size)}).to_string().as_bytes(),
        )
        .finish()
    };
    assert!(curl(2_000_000).ends_with("202"));
    assert_eq!(rig.receiver.wait_for(1)[0].body.len(), 2_000_000);
    assert!(curl(2_100_000).ends_with("413"));
}

#[test]
#[ignore = "needs RabbitMQ"]
fn while_the_broker_is_away_callers_are_told_to_come_back() {
    let (mut rig, port) = (Rig::new(""), free_port());
    rig.url = broker::url("harepost", port);
    rig.configure(&format!("{API}\n[Connection]\nRetryDelay = 1"));
    let _service = crate::support::process::Process::spawn(rig.command().arg("conf"));
    let mut api = Caller::to(rig.port);
    for round in 0..2 {
        until("not to be ready", || api.get("/readyz").status == 503);
        let refused = api.post(&rig.job("/refused"));
        assert!(refused.status == 503 && refused.head.contains("retry-after: "), "{refused:?}");
        assert_eq!(api.get("/healthz").status, 200);
        let _relay = Relay::start(port, Broker::shared().port);
        until("the job to be taken", || api.post(&rig.job_with_id(round)).status == 202);
        rig.receiver.wait_for_ids(&[round]);
    }
    assert!(rig.receiver.seen().iter().all(|seen| seen.head.uri == "/"));
}
