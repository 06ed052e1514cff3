//! A private RabbitMQ node, with its own folder, ports and port mapper.

use std::fs::Permissions;
use std::net::TcpStream;
use std::os::unix::fs::PermissionsExt;
use std::path::{Path, PathBuf};
use std::process::Command;
use std::sync::{Arc, LazyLock};

use serde_json::json;
use tempfile::TempDir;

use super::process::Daemon;
use super::{PATIENCE, free_port, pki, until, within};

pub const PASSWORD: &str = "s3cr3t-pw";

pub struct Broker {
    daemon: Option<Daemon>,
    folder: TempDir,
    variables: Vec<(String, String)>,
    cleanup: &'static str,
    /// A cluster's port mapper, which must outlive any one node.
    mapper: Option<Arc<Daemon>>,
    pub name: String,
    pub port: u16,
    /// Demands a client certificate.
    pub tls_port: u16,
    pub mqtt_port: u16,
}

impl Broker {
    /// One node for every test that does not disturb it.
    pub fn shared() -> &'static Self {
        static SHARED: LazyLock<Broker> = LazyLock::new(|| {
            let mut broker = Broker::prepare("test", free_port(), "");
            // A static is never dropped.
            broker.cleanup = "kill -9 $!; rm -rf \"$PWD\"";
            broker.start();
            broker
        });
        &SHARED
    }

    pub fn started() -> Self {
        let mut broker = Self::prepare("test", free_port(), "");
        broker.start();
        broker
    }

    pub fn cluster(size: usize) -> Vec<Self> {
        let members =
            (0..size).map(|n| format!("cluster_formation.classic_config.nodes.{n} = node{n}@localhost\n"));
        let config = "cluster_formation.peer_discovery_backend = classic_config\ncluster_formation.discovery_retry_limit = 1\n".to_owned() + &members.collect::<String>();
        let mapper_port = free_port();
        let mut nodes: Vec<_> =
            (0..size).map(|n| Self::prepare(&format!("node{n}"), mapper_port, &config)).collect();
        let mapper = Arc::new(Daemon::start(nodes[0].folder.path(), "epmd &", "", &nodes[0].variables));
        super::http::connect(mapper_port);
        for node in &mut nodes {
            node.mapper = Some(Arc::clone(&mapper));
            node.start();
        }
        assert_eq!(nodes[0].ctl(&["eval", "length(rabbit_nodes:all_running())."]).trim(), size.to_string());
        nodes
    }

    fn prepare(name: &str, mapper_port: u16, more_config: &str) -> Self {
        let name = format!("{name}@localhost");
        let folder = tempfile::tempdir().unwrap();
        let (port, tls_port, path) = (free_port(), free_port(), folder.path().display().to_string());
        let mqtt_port = free_port();
        pki::write_to(folder.path());
        let write = |name: &str, text: &str| std::fs::write(folder.path().join(name), text).unwrap();
        write("enabled_plugins", "[rabbitmq_auth_mechanism_ssl, rabbitmq_amqp1_0, rabbitmq_mqtt].");
        write("definitions.json", &definitions());
        write("env.conf", "");
        write(".erlang.cookie", PASSWORD);
        std::fs::set_permissions(folder.path().join(".erlang.cookie"), Permissions::from_mode(0o400))
            .unwrap();
        write(
            "rabbitmq.conf",
            &format!(
                "listeners.tcp.1 = 127.0.0.1:{port}
listeners.ssl.1 = 127.0.0.1:{tls_port}
ssl_options.cacertfile = {path}/ca.pem
ssl_options.certfile = {path}/server.pem
ssl_options.keyfile = {path}/server.key
ssl_options.verify = verify_peer
ssl_options.fail_if_no_peer_cert = true
ssl_cert_login_from = common_name
auth_mechanisms.1 = PLAIN
auth_mechanisms.2 = EXTERNAL
mqtt.listeners.tcp.1 = 127.0.0.1:{mqtt_port}
distribution.listener.interface = 127.0.0.1
load_definitions = {path}/definitions.json
{more_config}"
            ),
        );
        let variables = [
            ("HOME", path.clone()),
            ("ERL_EPMD_PORT", mapper_port.to_string()),
            ("ERL_EPMD_ADDRESS", "127.0.0.1".into()),
            ("RABBITMQ_NODENAME", name.clone()),
            ("RABBITMQ_DIST_PORT", free_port().to_string()),
            ("RABBITMQ_CONF_ENV_FILE", format!("{path}/env.conf")),
            ("RABBITMQ_CONFIG_FILE", format!("{path}/rabbitmq.conf")),
            ("RABBITMQ_ADVANCED_CONFIG_FILE", format!("{path}/advanced.config")),
            ("RABBITMQ_ENABLED_PLUGINS_FILE", format!("{path}/enabled_plugins")),
            ("RABBITMQ_MNESIA_BASE", format!("{path}/data")),
            ("RABBITMQ_LOG_BASE", format!("{path}/log")),
            // Makes the start script exec the node, so that `$!` is the node itself.
            ("RUNNING_UNDER_SYSTEMD", "true".into()),
        ];
        let variables = variables.map(|(name, value)| (name.to_owned(), value)).to_vec();
        Self { daemon: None, folder, variables, cleanup: "", mapper: None, name, port, tls_port, mqtt_port }
    }

    pub fn start(&mut self) {
        let script = format!("epmd &\n{} </dev/null &", tool("rabbitmq-server").display());
        self.daemon = Some(Daemon::start(self.folder.path(), &script, self.cleanup, &self.variables));
        // A node that rejoins a busy cluster on the same cores can take over a minute.
        within(PATIENCE * 4, "RabbitMQ to start (tests/run installs it)", || {
            let output = std::fs::read_to_string(self.folder.path().join("daemon.out")).unwrap();
            assert!(!output.contains("BOOT FAILED") && !output.contains("not found"), "{output}");
            [self.port, self.tls_port, self.mqtt_port]
                .iter()
                .all(|&port| TcpStream::connect(("127.0.0.1", port)).is_ok())
                .then_some(())
        });
    }

    /// Shortens, for good, the minutes for which RabbitMQ holds messages after its own crash, and
    /// for an AMQP 1.0 connection that has fallen silent.
    pub fn hurry(&self) {
        let settings = "[{rabbit, [{dead_letter_worker_publisher_confirm_timeout, 5000}, {heartbeat, 5}]}]";
        std::fs::write(self.folder.path().join("advanced.config"), format!("{settings}.")).unwrap();
        self.ctl(&["eval", &format!("application:set_env({settings}).")]);
    }

    /// As `kill -9`.
    pub fn kill(&mut self) {
        self.daemon = None;
        until("RabbitMQ to die", || TcpStream::connect(("127.0.0.1", self.port)).is_err());
    }

    pub fn ctl(&self, arguments: &[&str]) -> String {
        let output = Command::new(tool("rabbitmqctl"))
            .arg("-q")
            .args(arguments)
            .envs(self.variables.clone())
            .output()
            .unwrap();
        assert!(output.status.success(), "rabbitmqctl {arguments:?}: {output:?}");
        String::from_utf8(output.stdout).unwrap()
    }

    pub fn url(&self) -> String {
        url("harepost", self.port)
    }
}

pub fn url(user: &str, port: u16) -> String {
    format!("amqp://{user}:{PASSWORD}@127.0.0.1:{port}/")
}

/// Debian's commands of these names switch to the system's own user and node.
fn tool(name: &str) -> PathBuf {
    Some(Path::new("/usr/lib/rabbitmq/bin").join(name)).filter(|path| path.exists()).unwrap_or(name.into())
}

fn definitions() -> String {
    // `worker` may touch only what rabbitmq-worker needs.
    let users =
        [("harepost", ".*"), (pki::CLIENT_NAME, ".*"), ("worker", "^(q[0-9]+(_wait)?|amq\\.default)$")];
    json!({
        "vhosts": [{"name": "/"}],
        "users": users.map(|(name, _)| json!({"name": name, "password": PASSWORD, "tags": ""})),
        "permissions": users.map(|(user, may)| json!({"user": user, "vhost": "/", "configure": may, "write": may, "read": may})),
    })
    .to_string()
}
