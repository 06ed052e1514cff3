//! Publishers and proxies as they really are.

use std::process::Command;

use serde_json::json;

use crate::support::client::text;
use crate::support::http::{Caller, connect};
use crate::support::mosquitto::{Mosquitto, publish};
use crate::support::process::{Daemon, Tool};
use crate::support::rig::Rig;
use crate::support::{free_port, peers, unix_millis, until};

#[test]
#[ignore = "needs Mosquitto"]
fn a_device_may_speak_mqtt_31_and_many_topics_go_in_several_packets() {
    let mosquitto = Mosquitto::started();
    let topics: String = (0..20).map(|number| format!("Topic = t/{number}\n")).collect();
    let subscriber = format!(
        "[Source \"s\"]\nProtocol = mqtt\nUrl = mqtt://127.0.0.1:{}\nAllow = loopback\n{topics}",
        mosquitto.port
    );
    let rig = Rig::embedded(&format!("{}\n{subscriber}", crate::mqtt_listener::LISTENER));
    let service = crate::mqtt_subscriber::subscribed(&rig);
    let long_login = format!("-V mqttv31 -q 1 -t t -u u -P {}", "p".repeat(200));
    publish(rig.port, &long_login, rig.job_with_id(0).to_string());
    for (id, topic) in [(1, 0), (2, 8), (3, 19)] {
        publish(mosquitto.port, &format!("-q 1 -t t/{topic}"), rig.job_with_id(id).to_string());
    }
    rig.receiver.wait_for_each(4);
    service.stop();
    assert_eq!(rig.read("log").matches("is subscribed").count(), 1);
}

#[test]
#[ignore = "needs Qpid Proton"]
fn jms_habits_end_only_their_link_and_delays_and_encodings_are_kept() {
    let route = "[Source \"a\"]\nProtocol = amqp10\nListen = 127.0.0.1:{port}\n[Route \"r\"]\nSource = a\nUrl = {receiver}";
    let rig = Rig::embedded(&format!("[Message]\nDelayHeader = x-delay\n{route}"));
    let (_service, began) = (rig.start(), unix_millis());
    let said =
        peers::script("proton_jms.py", &json!({"url": format!("amqp://127.0.0.1:{}", rig.port)})).finish();
    assert_eq!(
        [said.matches("no transactions").count(), said.matches("no temporary queues").count()],
        [1, 2],
        "{said}"
    );
    let at_once = rig.receiver.job("gzip");
    assert_eq!(
        (at_once.header("content-encoding"), rig.receiver.job("charset").header("content-encoding")),
        (Some("gzip"), None)
    );
    for id in ["time", "delay", "header"] {
        assert!(rig.receiver.job(id).at >= (began + 5000).max(at_once.at + 1000), "{id}");
    }
}

#[test]
#[ignore = "needs RabbitMQ"]
fn the_main_queue_takes_a_delay_header_and_refuses_a_time_decades_ago() {
    let rig = Rig::new("[Message]\nDelayHeader = x-delay");
    let (service, began) = (rig.start(), unix_millis());
    rig.send_with("later", &rig.job("/"), &[("x-delay", text("1500"))]);
    rig.send_with("served", &rig.job("/"), &[("x-delay", lapin::types::AMQPValue::LongInt(-60_000))]);
    rig.send("old", &json!({"url": rig.receiver.url("/"), "deliver_at": "20261220"}));
    (0..2).for_each(|id| rig.send(&id.to_string(), &json!({"url": rig.receiver.url("/"), "payload": 1})));
    assert!(rig.receiver.job("later").at >= began + 1500);
    rig.receiver.job("served");
    assert!(rig.story("old")[0].contains("'deliver_at' is 1970"));
    service.stop();
    assert_eq!(rig.read("err").matches("Field 'payload' is unknown").count(), 1);
}

#[test]
#[ignore = "needs nginx and curl"]
fn the_api_works_behind_nginx_under_a_path_and_other_origins_stay_out() {
    // With a slash after the address nginx takes the path off, and without one it does not.
    for ending in ["/", ""] {
        let (rig, port) = (Rig::embedded(""), free_port());
        let origin = format!("http://ops.test:{port}");
        rig.configure(&format!("{}\nToken = t\nPublicUrl = {origin}/hp/", crate::http_api::API));
        let temporary = ["client_body", "proxy", "fastcgi", "uwsgi", "scgi"]
            .map(|kind| format!("{kind}_temp_path temp;"));
        let location = format!(
            "location /hp/ {{ proxy_pass http://127.0.0.1:{}{ending}; proxy_set_header Host $host; }}",
            rig.port
        );
        let http = format!(
            "access_log off; {} server {{ listen 127.0.0.1:{port}; {location} }}",
            temporary.concat()
        );
        std::fs::write(
            rig.path("nginx.conf"),
            format!("daemon off; master_process off; pid pid; events {{}} http {{ {http} }}"),
        )
        .unwrap();
        let (_service, _nginx) =
            (rig.start(), Daemon::start(&rig.path(""), "nginx -p . -e nginx.log -c nginx.conf &", "", &[]));
        let call = |request: &str, origin: &str, body: &str| {
            let headers = format!("Host: ops.test:{port}\r\nOrigin: {origin}\r\nAuthorization: Bearer t");
            Caller::to(port).call(request, &headers, body).unwrap().status
        };
        assert_eq!(
            ["GET /hp/", "GET /hp/dashboard.js"].map(|request| call(request, &origin, "")),
            [200, 200]
        );
        let job = rig.job("/").to_string();
        assert_eq!(
            ["http://evil.test", "http://ops.test"].map(|other| call("POST /hp/api/v1/jobs", other, &job)),
            [403, 403]
        );
        assert_eq!(Caller::to(port).call("GET /hp/api/v1/status", "Host: ops.test", "").unwrap().status, 401);

        let mut curl = Command::new("curl");
        curl.args(["-sN", "--noproxy", "*", "-H", "Host: ops.test", "-H", "Authorization: Bearer t"]);
        let events = Tool::start(curl.arg(format!("http://127.0.0.1:{port}/hp/api/v1/events")), b"");
        until("the stream", || events.output().contains("listening"));
        assert_eq!(call("POST /hp/api/v1/jobs", &origin, &job), 202);
        until("an event", || events.output().contains("delivered"));
    }
}

#[test]
fn a_client_that_sends_too_much_or_a_compressed_body_can_read_the_answer() {
    use std::io::{Read, Write};
    let rig = Rig::with_api("");
    let _service = rig.start();
    // It writes all of the body before it reads.
    assert_eq!(Caller::to(rig.port).try_post(&"x".repeat(30 << 20)).unwrap().status, 413);
    let (mut stream, mut answer) = (connect(rig.port), String::new());
    let head = "POST /api/v1/jobs HTTP/1.0\r\nContent-Encoding: gzip\r\nContent-Length: 3\r\n\r\n";
    stream.write_all(&[head.as_bytes(), b"\x1f\x8b\x08"].concat()).unwrap();
    stream.read_to_string(&mut answer).unwrap();
    assert!(answer.contains(" 415 ") && answer.contains("compressed"), "{answer}");
}

#[test]
#[ignore = "needs PostgreSQL"]
fn a_postgres_url_as_psql_takes_it_works_or_names_the_cause() {
    let postgres = crate::support::postgres::Postgres::started();
    let url = postgres.url();
    let url = url.split('?').next().unwrap();
    let rig = Rig::with_api(&format!(
        "[History]\nUrl = {url}?sslmode=verify-full&sslrootcert=ca.pem&gssencmode=disable"
    ));
    let (_service, mut api) = (rig.start(), Caller::to(rig.port));
    rig.send("1", &rig.job("/"));
    until("the history", || {
        api.get("/api/v1/jobs?host=127.*&id=1").json()["items"][0]["state"] == "delivered"
    });
    for (options, cause) in [
        ("sslrootcert=none.pem", "cannot read none.pem"),
        ("krbsrvname=x", "krbsrvname"),
        ("sslmode=no", "sslmode"),
    ] {
        rig.configure(&format!("[History]\nUrl = {url}?{options}"));
        assert!(rig.run(&["check", "conf"]).stderr.contains(cause), "{options}");
    }
}
