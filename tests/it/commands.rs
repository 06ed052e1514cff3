//! `send`, `check`, `queues delete` and `sink`.

use std::fs::{self, File};
use std::io::{Read, Write};
use std::net::TcpStream;

use crate::support::process::Process;
use crate::support::rig::{Rig, harepost, run};
use crate::support::{eventually, free_port, unix_millis};

#[test]
#[ignore = "needs RabbitMQ"]
fn send_stores_a_job_before_any_service_runs() {
    let rig = Rig::new("");
    let (url, sent) = (rig.receiver.url("/hook"), unix_millis());
    let id = rig.ok(&format!(
        r#"send --config conf --url {url} --method put --headers {{"A":1}} --body -"b" --ttl 1m --after 1.5"#
    ));
    assert_eq!(
        rig.ok(&format!("send --config conf --url {url} --id mine --after 1h --json")),
        "{\"message_id\":\"mine\"}\n"
    );
    rig.wait_for_count("", 2);
    let _service = rig.start();
    let seen = rig.receiver.wait_for(1).remove(0);
    assert_eq!((seen.header("webhook-id"), seen.header("a")), (Some(id.trim()), Some("1")));
    assert!(seen.head.method == "PUT" && seen.body == "-\"b\"" && seen.at >= sent + 1500);
}

#[test]
fn send_fails_for_a_bad_job_or_an_absent_broker() {
    let folder = tempfile::tempdir().unwrap();
    fs::write(
        folder.path().join("conf"),
        format!("[Connection]\nRabbitmqURL = amqp://127.0.0.1:{}", free_port()),
    )
    .unwrap();
    for (url, cause) in [("nonsense", "Field 'url'"), ("http://127.0.0.1/", "Could not connect to RabbitMQ")]
    {
        let output = run(folder.path(), &["send", "--config", "conf", "--url", url]);
        assert!(
            output.code == Some(1) && output.stdout.is_empty() && output.stderr.contains(cause),
            "{output:?}"
        );
    }
}

#[test]
fn check_prints_the_settings_or_every_mistake() {
    let folder = tempfile::tempdir().unwrap();
    fs::write(folder.path().join("good"), "[Connection]\nRabbitmqURL = amqp://u:hunter2@h/").unwrap();
    let output = run(folder.path(), &["check", "good"]);
    assert!(output.code == Some(0) && output.stdout.contains("amqp://u:***@h:5672/\n"), "{output:?}");
    assert!(output.stdout.contains("PrefetchCount = 1000\n"));

    fs::write(
        folder.path().join("bad"),
        "[Connection]\nRabbitmqURL = amqp://h\nCertFile = nowhere\n[Http]\nTimout = 1",
    )
    .unwrap();
    let output = run(folder.path(), &["check", "bad"]);
    assert_eq!(output.code, Some(1));
    for mistake in
        ["bad:3: [Connection] CertFile cannot read nowhere", "needs KeyFile too", "bad:5: unknown key Timout"]
    {
        assert!(output.stderr.contains(mistake), "{output:?}");
    }
}

#[test]
#[ignore = "needs RabbitMQ of each version"]
fn queues_are_deleted_only_if_empty_and_unused_or_by_force() {
    for rig in [Rig::classic(""), Rig::new("")] {
        let refusal = || {
            Some(rig.run(&["queues", "delete", "conf"]))
                .filter(|output| output.code == Some(1))
                .unwrap()
                .stderr
        };
        let service = rig.start();
        assert!(refusal().contains("1 consumers"));
        rig.send("1", &serde_json::json!({"url": rig.receiver.url("/"), "deliver_after": "90m"}));
        rig.wait_for_count("_wait_1h", 1);
        service.stop();
        assert!(refusal().contains("_wait_1h has 1 messages") && rig.count("").is_some());
        rig.ok("queues delete --force conf");
        assert_eq!(["", "_wait", "_wait_1h", "_dead"].map(|suffix| rig.count(suffix)), [None; 4]);
        rig.create_queues();
        rig.ok("queues delete conf");
        assert_eq!(["", "_wait", "_wait_30d", "_dead"].map(|suffix| rig.count(suffix)), [None; 4]);
    }
}

#[test]
fn the_sink_prints_requests_and_answers_as_scripted() {
    let folder = tempfile::tempdir().unwrap();
    let (out, port) = (folder.path().join("out"), free_port());
    let _sink = Process::spawn(
        harepost(folder.path()).args(["sink", &port.to_string()]).stdout(File::create(&out).unwrap()),
    );
    for (request, status) in
        [("POST /post/503/0.1", "503"), ("PUT /post/200/0", "405"), ("PUT /anything", "200")]
    {
        let mut stream = eventually("the sink", || TcpStream::connect(("127.0.0.1", port)).ok());
        write!(
            stream,
            "{request} HTTP/1.1\r\nConnection: close\r\nAuthorization: hunter2\r\nContent-Length: 2\r\n\r\nhi"
        )
        .unwrap();
        let mut response = String::new();
        stream.read_to_string(&mut response).unwrap();
        assert!(response.starts_with(&format!("HTTP/1.1 {status}")), "{response}");
        let printed = fs::read_to_string(&out).unwrap();
        assert!(
            printed.contains(request) && printed.ends_with("| hi\n") && !printed.contains("hunter2"),
            "{printed}"
        );
    }
}
