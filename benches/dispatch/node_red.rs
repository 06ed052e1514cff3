//! From Mosquitto to HTTP, beside Node-RED.

use std::path::Path;
use std::process::{Command, Stdio};
use std::time::Instant;

use serde_json::json;

use crate::meter::{Counter, Sample, compare};
use crate::support::mosquitto::Mosquitto;
use crate::support::process::Process;
use crate::support::receiver::Scheme;
use crate::support::rig::Rig;
use crate::support::until;
use crate::{Options, load};

pub fn run(options: &Options) {
    let mut rows = vec![("Harepost, embedded store", None)];
    rows.extend(options.node_red.as_deref().map(|script| ("Node-RED, nothing stored", Some(script))));
    // Node-RED opens a connection for each message that it has not sent yet, and runs out of files with many more.
    compare("peers", options, options.jobs / 8, &rows, |node_red, count| {
        let (mosquitto, counter) = (Mosquitto::started(), Counter::start(Scheme::Http));
        let rig = Rig::embedded(&format!(
            "[History]\nUrl = off\n[Source \"s\"]\nProtocol = mqtt\nUrl = mqtt://127.0.0.1:{}\nTopic = hooks/#\n\
             [Route \"r\"]\nSource = s\nUrl = {}",
            mosquitto.port, counter.url
        ));
        let process = match node_red {
            Some(script) => start_node_red(script, &rig, mosquitto.port, &counter.url),
            None => rig.start(),
        };
        until("the subscription", || {
            ["is subscribed", "Connected to broker"].iter().any(|sign| rig.logged("log", sign) > 0)
        });
        std::thread::sleep(std::time::Duration::from_millis(500));
        let began = Instant::now();
        load::run(load::mqtt(mosquitto.port, &[b'x'; 256], count));
        Sample::of(&process, count, counter.wait_for(count)[count - 1] - began)
    });
}

/// An MQTT node wired to an HTTP node that keeps its connections, with no editor and no port of its own.
fn start_node_red(script: &Path, rig: &Rig, port: u16, url: &str) -> Process {
    let flows = json!([
        {"id": "tab", "type": "tab"},
        {"id": "broker", "type": "mqtt-broker", "broker": "127.0.0.1", "port": port, "autoConnect": true},
        {"id": "in", "z": "tab", "type": "mqtt in", "broker": "broker", "topic": "hooks/#", "qos": "1", "datatype": "utf8", "wires": [["out"]]},
        {"id": "out", "z": "tab", "type": "http request", "method": "POST", "url": url, "persist": true, "wires": [[]]},
    ]);
    let settings = json!({"httpAdminRoot": false, "httpNodeRoot": false, "flowFile": "flows.json", "telemetry": {"enabled": false}});
    std::fs::write(rig.path("flows.json"), flows.to_string()).unwrap();
    std::fs::write(rig.path("settings.js"), format!("module.exports = {settings};")).unwrap();
    let mut node = Command::new("node");
    node.arg(script)
        .arg("--userDir")
        .arg(rig.path(""))
        .env_clear()
        .env("PATH", std::env::var_os("PATH").unwrap());
    Process::spawn(node.stdin(Stdio::null()).stdout(std::fs::File::create(rig.path("log")).unwrap()))
}
