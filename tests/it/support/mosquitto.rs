//! A private Mosquitto, and its command-line publisher.

use std::process::Command;

use tempfile::TempDir;

use super::broker::PASSWORD;
use super::process::{Daemon, Tool};
use super::{free_port, http, pki};

/// Version 3.1.1, with a clean session and no login.
pub const MQTT_CONNECT: &[u8] = b"\x10\x0c\0\x04MQTT\x04\x02\0\0\0\0";

pub struct Mosquitto {
    daemon: Option<Daemon>,
    folder: TempDir,
    pub port: u16,
    /// Demands a client certificate, and the user `harepost`.
    pub tls_port: u16,
}

impl Mosquitto {
    pub fn started() -> Self {
        let (folder, port, tls_port) = (tempfile::tempdir().unwrap(), free_port(), free_port());
        pki::write_to(folder.path());
        let config = format!(
            "user root\nper_listener_settings true\npersistence true\nmax_queued_messages 0\nset_tcp_nodelay true\n\
             listener {port} 127.0.0.1\nallow_anonymous true\n\
             listener {tls_port} 127.0.0.1\npassword_file passwords\nrequire_certificate true\n\
             cafile ca.pem\ncertfile server.pem\nkeyfile server.key\n"
        );
        std::fs::write(folder.path().join("conf"), config).unwrap();
        let mut passwords = Command::new("mosquitto_passwd");
        assert!(
            passwords
                .args(["-b", "-c", "passwords", "harepost", PASSWORD])
                .current_dir(&folder)
                .status()
                .unwrap()
                .success()
        );
        let mut mosquitto = Self { daemon: None, folder, port, tls_port };
        mosquitto.start();
        mosquitto
    }

    pub fn start(&mut self) {
        let script = "PATH=$PATH:/usr/sbin mosquitto -c conf </dev/null &";
        self.daemon = Some(Daemon::start(self.folder.path(), script, "kill $!; wait $!", &[]));
        http::connect(self.tls_port);
    }

    /// It saves its sessions first.
    pub fn stop(&mut self) {
        self.daemon = None;
    }
}

/// `mosquitto_pub` with its debug lines. The options are split at spaces.
pub fn publisher(port: u16, options: &str, input: &[u8]) -> Tool {
    let mut command = Command::new("stdbuf");
    command
        .args(["-oL", "mosquitto_pub", "-d", "-h", "127.0.0.1", "-p", &port.to_string()])
        .args(options.split(' '));
    Tool::start(&mut command, input)
}

/// Publishes one message, and gives what `mosquitto_pub` printed.
pub fn publish(port: u16, options: &str, payload: impl AsRef<[u8]>) -> String {
    publisher(port, &format!("{options} -s"), payload.as_ref()).finish()
}

/// The numbers of the input lines, from 0, that were acknowledged.
pub fn acknowledged(output: &str) -> Vec<usize> {
    let id = |line: &str| {
        line.split_once("received PUBACK (Mid: ")?.1.split_once(", RC:0)")?.0.parse::<usize>().ok()
    };
    output.lines().filter_map(id).map(|id| id - 1).collect()
}
