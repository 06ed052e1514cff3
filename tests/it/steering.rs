//! Sources that are added at run time, and who may steer.

use std::io::Write;
use std::net::{TcpListener, TcpStream};

use serde_json::json;

use crate::http_api::API;
use crate::mqtt_listener::LISTENER;
use crate::support::http::{Caller, connect};
use crate::support::mosquitto::MQTT_CONNECT;
use crate::support::process::Signal;
use crate::support::rig::Rig;
use crate::support::{free_port, until};

#[test]
fn a_source_is_added_changed_and_removed_and_outlasts_reloads_and_restarts() {
    let (rig, ports) = (Rig::embedded(API), [free_port(), free_port()]);
    let publish = |port, id: usize| {
        let (job, mut device) = (rig.job_with_id(id).to_string(), connect(port));
        device
            .write_all(&[MQTT_CONNECT, &[0x30, 3 + job.len() as u8, 0, 1, b't'], job.as_bytes()].concat())
            .unwrap();
        rig.receiver.wait_for_ids(&[id]);
    };
    let is_closed = |port| TcpStream::connect(("127.0.0.1", port)).is_err();
    let (killed, mut api) = (rig.start(), Caller::to(rig.port));
    for (id, port) in ports.into_iter().enumerate() {
        assert_eq!(
            api.send(
                "PUT /api/v1/sources/new",
                &json!({"protocol": "mqtt", "listen": port, "forward_headers": true})
            )
            .status,
            200
        );
        publish(port, id);
    }
    until("the old port to close", || is_closed(ports[0]));
    let broker = json!({"Protocol": "mqtt", "Url": [format!("mqtt://u:hunter2@127.0.0.1:{}", ports[0])], "Topic": ["a/#", "b"]});
    api.send("PUT /api/v1/sources/away", &broker);
    killed.signal(Signal::HUP);
    rig.wait_for_log("Restarting...", 1);
    publish(ports[1], 2);
    drop(killed);

    let (service, mut api) = (rig.start(), Caller::to(rig.port));
    publish(ports[1], 3);
    until("its state", || api.get("/api/v1/sources/away").json()["state"] == "down");
    let listed = api.get("/api/v1/sources").body;
    assert!(
        listed.contains("Connection refused") && listed.contains("a/#") && !listed.contains("hunter2"),
        "{listed}"
    );
    assert_eq!([(); 2].map(|()| api.send("DELETE /api/v1/sources/away", &json!(null)).status), [200, 404]);
    service.stop();

    // One that can no longer run does not keep the service from starting.
    let _squatter = TcpListener::bind(("127.0.0.1", ports[1])).unwrap();
    let (_service, mut api) = (rig.start(), Caller::to(rig.port));
    assert_eq!(
        [
            api.get("/api/v1/sources/new").json()["state"].clone(),
            api.get("/api/v1/sources/away").status.into()
        ],
        [json!("down"), json!(404)]
    );
}

#[test]
fn the_api_reads_no_file_or_variable_and_changes_nothing_on_a_mistake() {
    let rig = Rig::embedded(&format!("{API}\n{}", LISTENER.replace("{port}", "0")));
    let _service =
        rig.start_with(rig.command().env("SECRET", "hunter2").env("HAREPOST_QUEUE_TYPE", "classic"));
    let mut api = Caller::to(rig.port);
    for (name, keys, status, said) in [
        ("s", json!({"Protocol": "mqtt", "Listen": 0, "User_File": "conf"}), 400, "UserFile names a file"),
        ("s", json!({"Protocol": "mqtt", "Listen": 0, "CERTFILE": "server.pem"}), 400, "names a file"),
        ("s", json!({"Protocol": "$(SECRET)"}), 400, "$(SECRET)"),
        ("s", json!({"Protocol": "mqtt", "Listen": 0, "Alow": "public"}), 400, "did you mean Allow?"),
        ("s", json!({"Protocol": "mqtt", "Listen": rig.port}), 400, "another listener's"),
        ("s", json!({"Protocol": "mqtt", "Listen": rig.receiver.address}), 400, "Cannot listen"),
        ("s", json!([]), 400, "The body"),
        ("a%20b", json!({"Protocol": "mqtt", "Listen": 0}), 400, "must be a name"),
        ("devices", json!({"Protocol": "mqtt", "Listen": 0}), 409, "in the config"),
    ] {
        let answer = api.send(&format!("PUT /api/v1/sources/{name}"), &keys);
        assert!(
            answer.status == status && answer.body.contains(said) && !answer.body.contains("hunter2"),
            "{answer:?}"
        );
    }
    assert_eq!(api.get("/api/v1/sources").json()["items"].as_array().unwrap().len(), 3);
}

#[test]
fn a_publish_token_can_only_hand_in_jobs() {
    let rig = Rig::embedded(&format!("{API}\nToken = admin\nPublishToken = app"));
    let _service = rig.start();
    let call = |request, token| {
        Caller::to(rig.port)
            .call(
                request,
                &format!("Host: localhost\r\nAuthorization: Bearer {token}"),
                &rig.job("/").to_string(),
            )
            .unwrap()
            .status
    };
    assert_eq!(
        [
            call("POST /api/v1/jobs", "app"),
            call("GET /api/v1/jobs", "app"),
            call("GET /api/v1/jobs", "admin")
        ],
        [202, 401, 200]
    );
}
