//! A private RabbitMQ node, with its own folder, ports and port mapper.

use std::fs::Permissions;
use std::net::TcpStream;
use std::os::unix::fs::PermissionsExt;
use std::path::Path;
use std::process::Command;
use std::sync::{Arc, OnceLock};

use rustix::process::Pid;
use serde_json::json;
use tempfile::TempDir;

use super::process::{Daemon, Signal};
use super::{WAIT_TIMEOUT, free_port, pki, until, within};

mod admin;

pub use admin::queue_term;

pub const PASSWORD: &str = "s3cr3t-pw";
/// What `docs/rabbitmq.md` asks for: configure, write and read.
pub const LEAST_PERMISSIONS: [&str; 3] = [OWN_QUEUES, "^amq\\.default$", OWN_QUEUES];
const OWN_QUEUES: &str = "^(hooks|q[0-9]+)(_.*)?$";

/// Where the RabbitMQ under test is unpacked, unless it is the system's.
static ROOT: OnceLock<Option<String>> = OnceLock::new();
static SHARED: OnceLock<Broker> = OnceLock::new();

/// Fetches this version, and makes every broker of this process one of it.
#[allow(dead_code, reason = "the benchmark has the option; tests/run sets the variable")]
pub fn choose_version(version: &str) {
    let fetch = format!("{}/tests/fetch-rabbitmq", super::peers::ROOT);
    let fetched = Command::new(fetch).arg(version).stderr(std::process::Stdio::inherit()).output().unwrap();
    assert!(fetched.status.success());
    ROOT.set(Some(String::from_utf8(fetched.stdout).unwrap().trim().into())).unwrap();
}

pub struct Broker {
    daemon: Option<Daemon>,
    folder: TempDir,
    variables: Vec<(String, String)>,
    cleanup: &'static str,
    /// A cluster's port mapper, which must outlive any one node.
    mapper: Option<Arc<Daemon>>,
    /// Where other nodes and the admin tools connect.
    erlang_port: u16,
    /// Its process, while that is stopped and cannot be asked.
    frozen: Option<Pid>,
    pub name: String,
    pub port: u16,
    /// Demands a client certificate.
    pub tls_port: u16,
    pub mqtt_port: u16,
}

impl Broker {
    /// One node for every test that does not disturb it.
    pub fn shared() -> &'static Self {
        SHARED.get_or_init(|| {
            let mut broker = Broker::prepare("test", free_port(), "");
            // A static is never dropped.
            broker.cleanup = "kill -9 $!; rm -rf \"$PWD\"";
            broker.start();
            broker
        })
    }

    /// The same, if a test has asked for it.
    pub fn shared_if_started() -> Option<&'static Self> {
        SHARED.get()
    }

    pub fn started() -> Self {
        Self::configured("")
    }

    /// With these lines in its `rabbitmq.conf`.
    pub fn configured(config: &str) -> Self {
        let mut broker = Self::prepare("test", free_port(), config);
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
        let script = format!("{} &", shell_words("epmd"));
        let mapper = Arc::new(Daemon::start(nodes[0].folder.path(), &script, "", &nodes[0].variables));
        super::http::connect(mapper_port);
        for node in &mut nodes {
            node.mapper = Some(Arc::clone(&mapper));
            node.start();
        }
        assert_eq!(nodes[0].eval("length(rabbit_nodes:all_running())"), size.to_string());
        nodes
    }

    fn prepare(name: &str, mapper_port: u16, more_config: &str) -> Self {
        let name = format!("{name}@localhost");
        let folder = tempfile::tempdir().unwrap();
        let (port, tls_port, path) = (free_port(), free_port(), folder.path().display().to_string());
        let (mqtt_port, erlang_port) = (free_port(), free_port());
        pki::write_to(folder.path());
        let write = |name: &str, text: &str| std::fs::write(folder.path().join(name), text).unwrap();
        write("enabled_plugins", "[rabbitmq_auth_mechanism_ssl, rabbitmq_amqp1_0, rabbitmq_mqtt].");
        write("definitions.json", &definitions());
        write("env.conf", "");
        // The MQTT plugin does not start with a limit above `max_message_size`, which a test may lower.
        write("advanced.config", "[{rabbitmq_mqtt, [{max_packet_size_authenticated, 65536}]}].");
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
            ("LC_ALL", "C.UTF-8".into()),
            ("ERL_EPMD_PORT", mapper_port.to_string()),
            ("ERL_EPMD_ADDRESS", "127.0.0.1".into()),
            ("RABBITMQ_NODENAME", name.clone()),
            ("RABBITMQ_DIST_PORT", erlang_port.to_string()),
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
        Self {
            daemon: None,
            folder,
            variables,
            cleanup: "",
            mapper: None,
            erlang_port,
            frozen: None,
            name,
            port,
            tls_port,
            mqtt_port,
        }
    }

    pub fn start(&mut self) {
        let script = format!("{} &\n{} </dev/null &", shell_words("epmd"), shell_words("rabbitmq-server"));
        std::fs::write(self.folder.path().join("daemon.out"), "").unwrap();
        self.daemon = Some(Daemon::start(self.folder.path(), &script, self.cleanup, &self.variables));
        // A node that rejoins a busy cluster on the same cores can take over a minute.
        within(WAIT_TIMEOUT * 2, "RabbitMQ to start (tests/run installs it)", || {
            let output = std::fs::read_to_string(self.folder.path().join("daemon.out")).unwrap();
            assert!(!output.contains("BOOT FAILED") && !output.contains("not found"), "{output}");
            let is_open = |port| TcpStream::connect(("127.0.0.1", port)).is_ok();
            // It listens sooner, but until then takes its own queues for down.
            let has_started = output.contains("completed with");
            (has_started && [self.port, self.tls_port, self.mqtt_port].into_iter().all(is_open)).then_some(())
        });
    }

    /// Shortens, for good, the minutes for which RabbitMQ holds messages after its own crash, for a
    /// lost node, and for an AMQP 1.0 connection that has fallen silent.
    pub fn hurry(&self) {
        let settings = "[{rabbit, [{dead_letter_worker_publisher_confirm_timeout, 5000}, {heartbeat, 5},
                         {consumer_disconnected_timeout, 5000}]}]";
        std::fs::write(self.folder.path().join("advanced.config"), format!("{settings}.")).unwrap();
        self.eval(&format!("application:set_env({settings})"));
    }

    /// As `kill -9`.
    pub fn kill(&mut self) {
        self.daemon = None;
        until("RabbitMQ to die", || TcpStream::connect(("127.0.0.1", self.port)).is_err());
    }

    /// STOP and CONT.
    pub fn freeze(&mut self, is_frozen: bool) {
        let id = self.frozen.take().unwrap_or_else(|| {
            Pid::from_raw(self.eval("list_to_integer(os:getpid())").parse().unwrap()).unwrap()
        });
        rustix::process::kill_process(id, if is_frozen { Signal::STOP } else { Signal::CONT }).unwrap();
        self.frozen = is_frozen.then_some(id);
    }

    /// Parts one node from the others in silence, or joins it again. Both sides stop reading their
    /// connections to the other, and have a wrong cookie for any new one.
    pub fn partition(nodes: &[Self], lone: usize, is_parted: bool) {
        let cookie = if is_parted { "wrong" } else { PASSWORD };
        for (number, node) in nodes.iter().enumerate() {
            let others = nodes.iter().enumerate().filter(|&(other, _)| (other == lone) != (number == lone));
            let names = Vec::from_iter(others.map(|(_, other)| format!("'{}'", other.name))).join(", ");
            node.eval(&format!(
                "[erlang:set_cookie(N, '{cookie}{suffix}') || N <- [{names}]],
                 [inet:setopts(P, [{{active, {}}}]) || {{N, P}} <- erlang:system_info(dist_ctrl), lists:member(N, [{names}])]",
                !is_parted,
                suffix = if is_parted { number.to_string() } else { String::new() },
            ));
        }
    }

    pub fn url(&self) -> String {
        url("harepost", self.port)
    }

    /// A queue's AMQP 1.0 address.
    pub fn address(&self, queue: &str) -> String {
        format!("{}{queue}", if self.version() < (4, 0) { "/amq/queue/" } else { "/queues/" })
    }
}

pub fn url(user: &str, port: u16) -> String {
    format!("amqp://{user}:{PASSWORD}@127.0.0.1:{port}/")
}

/// The command line that runs one of RabbitMQ's programs.
fn words(program: &str) -> Vec<String> {
    let root = ROOT.get_or_init(|| std::env::var("RABBITMQ_ROOT").ok());
    // Debian's commands of these names switch to the system's own user and node.
    let own = format!("/usr/lib/rabbitmq/bin/{program}");
    let is_there = Path::new(&format!("{}{own}", root.as_deref().unwrap_or(""))).exists();
    let program = if is_there { &own } else { program };
    // An unpacked one needs its own Erlang and C library, so it gets its own `/usr`.
    let enter = r#"mount --bind "$0/usr" /usr && exec "$@""#;
    let enter = root.iter().flat_map(|root| ["unshare", "-rm", "sh", "-c", enter, root]);
    enter.chain([program]).map(str::to_owned).collect()
}

fn shell_words(program: &str) -> String {
    words(program).iter().map(|word| format!("'{word}' ")).collect()
}

fn definitions() -> String {
    const WORKER: &str = "^(q[0-9]+(_wait)?|amq\\.default)$";
    let users = [
        ("harepost", [".*"; 3]),
        (pki::CLIENT_NAME, [".*"; 3]),
        // It may touch only what rabbitmq-worker needs.
        ("worker", [WORKER; 3]),
        ("service", LEAST_PERMISSIONS),
        // Its queues are made for it, and it can only publish to all but the main one.
        ("restricted", ["^$", LEAST_PERMISSIONS[1], "^q[0-9]+$"]),
    ];
    let permissions = users.map(|(user, [configure, write, read])| {
        json!({"user": user, "vhost": "/", "configure": configure, "write": write, "read": read})
    });
    json!({
        "vhosts": [{"name": "/"}],
        "users": users.map(|(name, _)| json!({"name": name, "password": PASSWORD, "tags": ""})),
        "permissions": permissions,
    })
    .to_string()
}
