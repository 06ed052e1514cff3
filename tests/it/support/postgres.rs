//! A private PostgreSQL server, with TLS and a password.

use std::os::unix::fs::PermissionsExt;
use std::process::Command;

use tempfile::TempDir;

use super::broker::PASSWORD;
use super::process::Daemon;
use super::{free_port, pki, until};

pub struct Postgres {
    daemon: Option<Daemon>,
    folder: TempDir,
    port: u16,
}

/// PostgreSQL will not run as root.
fn unprivileged() -> &'static str {
    if rustix::process::geteuid().is_root() { "unshare --map-user=1000 --map-group=1000" } else { "" }
}

impl Postgres {
    pub fn started() -> Self {
        let folder = tempfile::tempdir().unwrap();
        pki::write_to(folder.path());
        std::fs::set_permissions(folder.path().join("server.key"), PermissionsExt::from_mode(0o600)).unwrap();
        std::fs::write(folder.path().join("password"), PASSWORD).unwrap();
        let init = format!(
            "{} initdb -N -E UTF8 --locale C -U harepost -A scram-sha-256 --pwfile password data",
            unprivileged()
        );
        let made = Command::new("sh").args(["-c", &init]).current_dir(&folder).output().unwrap();
        assert!(made.status.success(), "{made:?}");
        let mut postgres = Self { daemon: None, folder, port: free_port() };
        postgres.start();
        postgres
    }

    pub fn start(&mut self) {
        let tls = "-l --ssl_cert_file=../server.pem --ssl_key_file=../server.key";
        let script = format!(
            "{} postgres -D data -F -h 127.0.0.1 -p {} -k '' {tls} </dev/null &",
            unprivileged(),
            self.port
        );
        let starts = || {
            std::fs::read_to_string(self.folder.path().join("daemon.out"))
                .unwrap_or_default()
                .matches("ready to accept")
                .count()
        };
        let before = starts();
        self.daemon = Some(Daemon::start(self.folder.path(), &script, "kill -INT $!; wait $!", &[]));
        until("PostgreSQL to start", || starts() > before);
    }

    pub fn stop(&mut self) {
        self.daemon = None;
    }

    pub fn url(&self) -> String {
        format!("postgres://harepost:{PASSWORD}@localhost:{}/postgres", self.port)
    }
}
