//! The real binary in a folder of its own, with a queue name of its own and a receiver.

use std::fs::{self, File};
use std::path::{Path, PathBuf};
use std::process::{Command, Stdio};
use std::sync::atomic::{AtomicUsize, Ordering};

use lapin::message::Delivery;
use lapin::types::AMQPValue;
use serde_json::{Value, json};
use tempfile::TempDir;

use super::broker::{self, Broker};
use super::client::{Client, persistent, text};
use super::http::Caller;
use super::process::Process;
use super::receiver::Receiver;
use super::relay::Relay;
use super::{eventually, free_port, pki, until};

pub const READY: &str = "Consumer registered successfully";

pub struct Rig {
    pub name: String,
    /// What the next config gives as `RabbitmqURL`. Empty for the embedded store.
    pub url: String,
    pub client: Client,
    pub receiver: Receiver,
    /// What `{port}` stands for in a config.
    pub port: u16,
    folder: TempDir,
}

#[derive(Debug)]
pub struct Output {
    pub code: Option<i32>,
    pub stdout: String,
    pub stderr: String,
}

/// The binary, with none of this machine's proxy settings or overrides.
pub fn harepost(folder: &Path) -> Command {
    let mut command = Command::new(env!("CARGO_BIN_EXE_harepost"));
    command.env_clear().current_dir(folder).stdin(Stdio::null());
    command
}

pub fn run(folder: &Path, arguments: &[&str]) -> Output {
    let [stdout, stderr] = [(); 2].map(|()| tempfile::NamedTempFile::new().unwrap());
    let mut command = harepost(folder);
    command.args(arguments).stdout(stdout.reopen().unwrap()).stderr(stderr.reopen().unwrap());
    let code = Process::spawn(&mut command).exit_code();
    let [stdout, stderr] =
        [stdout, stderr].map(|file| String::from_utf8_lossy(&fs::read(file).unwrap()).into_owned());
    Output { code, stdout, stderr }
}

impl Rig {
    /// Under the classic preset, with a wait of one second. `more` starts in `[Queue]`.
    pub fn classic(more: &str) -> Self {
        Self::new(&format!("WaitDelay = 1\n{more}"))
    }

    pub fn new(more: &str) -> Self {
        Self::on(Broker::shared(), more)
    }

    pub fn on(broker: &Broker, more: &str) -> Self {
        Self::with(broker.url(), Client::connect(&broker.url()), more)
    }

    /// In a virtual host of its own on the shared broker, which has the rig's name. The options are
    /// those of `rabbitmqctl add_vhost`.
    pub fn in_vhost(options: &[&str], more: &str) -> Self {
        let (broker, mut rig) = (Broker::shared(), Self::embedded(""));
        broker.ctl(&[&["add_vhost", &rig.name], options].concat());
        broker.set_permissions("harepost", &rig.name, [".*"; 3]);
        rig.url = broker.url() + &rig.name;
        rig.client = Client::connect(&rig.url);
        rig.configure(more);
        rig
    }

    /// Its store is in the folder `data`.
    pub fn embedded(more: &str) -> Self {
        Self::with(String::new(), Client::default(), more)
    }

    /// On the embedded store, with the API through which `send` submits jobs there.
    pub fn with_api(more: &str) -> Self {
        Self::embedded(&format!("{more}\n[Api]\nListen = 127.0.0.1:{{port}}"))
    }

    fn with(url: String, client: Client, more: &str) -> Self {
        static NEXT: AtomicUsize = AtomicUsize::new(0);
        let rig = Self {
            name: format!("q{}", NEXT.fetch_add(1, Ordering::Relaxed)),
            url,
            client,
            port: free_port(),
            receiver: Receiver::start(),
            folder: tempfile::tempdir().unwrap(),
        };
        pki::write_to(rig.folder.path());
        rig.configure(more);
        rig
    }

    /// Has the next config reach the broker through a relay.
    pub fn add_relay(&mut self, broker: &Broker) -> Relay {
        let port = free_port();
        self.url = broker::url("harepost", port);
        Relay::start(port, broker.port)
    }

    /// `{port}`, `{name}` and `{receiver}` are filled in.
    pub fn configure(&self, more: &str) {
        let more = more
            .replace("{port}", &self.port.to_string())
            .replace("{name}", &self.name)
            .replace("{receiver}", &self.receiver.url(""));
        let (url, name) = (&self.url, &self.name);
        let log = "[Log]\nLogFile = log\nErrFile = err\n[Store]\nPath = data";
        fs::write(
            self.path("conf"),
            format!("{log}\n[Connection]\nRabbitmqURL = {url}\n[Queue]\nName = {name}\n{more}\n"),
        )
        .unwrap();
    }

    pub fn path(&self, name: &str) -> PathBuf {
        self.folder.path().join(name)
    }

    pub fn command(&self) -> Command {
        let mut command = harepost(self.folder.path());
        command.stderr(File::create(self.path("stderr")).unwrap());
        command
    }

    pub fn run(&self, arguments: &[&str]) -> Output {
        run(self.folder.path(), arguments)
    }

    /// Runs a command that must succeed, and gives what it printed.
    #[track_caller]
    pub fn ok(&self, arguments: &str) -> String {
        let output = self.run(&arguments.split(' ').collect::<Vec<_>>());
        assert_eq!(output.code, Some(0), "{output:?}");
        output.stdout
    }

    pub fn create_queues(&self) {
        self.ok("--queues-only conf");
    }

    /// Starts the service and waits until it consumes.
    #[track_caller]
    pub fn start(&self) -> Process {
        self.start_with(&mut self.command())
    }

    #[track_caller]
    pub fn start_with(&self, command: &mut Command) -> Process {
        let ready = if self.url.is_empty() { "Jobs are kept in the embedded store" } else { READY };
        let before = self.logged("log", ready);
        let mut process = Process::spawn(command.arg("conf"));
        until("the service to start", || {
            assert!(process.is_running(), "it exited");
            self.logged("log", ready) > before
        });
        process
    }

    pub fn queue(&self, suffix: &str) -> String {
        format!("{}{suffix}", self.name)
    }

    pub fn count(&self, suffix: &str) -> Option<u32> {
        // Twice, since Harepost holds a message for a moment when it keeps a queue in use.
        let first = self.client.count(&self.queue(suffix));
        std::thread::sleep(std::time::Duration::from_millis(30));
        first.max(self.client.count(&self.queue(suffix)))
    }

    #[track_caller]
    pub fn wait_for_count(&self, suffix: &str, count: u32) {
        until(&format!("{count} messages in {}", self.queue(suffix)), || self.count(suffix) == Some(count));
    }

    #[track_caller]
    pub fn dead_letter(&self) -> Delivery {
        self.client.take(&self.queue("_dead"))
    }

    /// Waits until there are just so many dead letters, and gives them as `dead show` does.
    #[track_caller]
    pub fn dead(&self, count: usize) -> Vec<Value> {
        eventually(&format!("{count} dead letters"), || {
            let shown: Vec<Value> =
                serde_json::from_str(&self.ok("dead show --all --json --config conf")).unwrap();
            (shown.len() == count).then_some(shown)
        })
    }

    /// An envelope for a path on the rig's receiver.
    pub fn job(&self, path: &str) -> Value {
        json!({"url": self.receiver.url(path)})
    }

    pub fn job_with_id(&self, id: impl ToString) -> Value {
        json!({"url": self.receiver.url("/"), "message_id": id.to_string()})
    }

    /// Envelopes with these ids, one on each line.
    pub fn job_lines(&self, ids: std::ops::Range<usize>) -> Vec<u8> {
        ids.flat_map(|id| format!("{}\n", self.job_with_id(id)).into_bytes()).collect()
    }

    pub fn send(&self, id: &str, envelope: &Value) {
        if self.url.is_empty() {
            return self.post([id.to_owned()].into_iter(), envelope);
        }
        self.send_with(id, envelope, &[]);
    }

    fn post(&self, ids: impl Iterator<Item = String>, envelope: &Value) {
        let with_id = |id: String| {
            let mut envelope = envelope.clone();
            envelope["message_id"] = id.into();
            envelope
        };
        let answer = Caller::to(self.port).post(&ids.map(with_id).collect());
        assert_eq!(answer.status, 202, "{}", answer.body);
    }

    pub fn send_with(&self, id: &str, envelope: &Value, headers: &[(&str, AMQPValue)]) {
        let headers = [&[("message_id", text(id))], headers].concat();
        self.client.publish(&self.name, [(envelope.to_string().into_bytes(), persistent(&headers))]);
    }

    /// One job for each number, which is its id.
    pub fn send_many(&self, ids: std::ops::Range<usize>, envelope: &Value) {
        if self.url.is_empty() {
            return self.post(ids.map(|id| id.to_string()), envelope);
        }
        let payload = envelope.to_string().into_bytes();
        self.client.publish(
            &self.name,
            ids.map(|id| (payload.clone(), persistent(&[("message_id", text(&id.to_string()))]))),
        );
    }

    /// A whole file. A log is written a moment after the fact, so a line that is not there yet
    /// proves nothing: a log can be read only once the service has stopped.
    #[track_caller]
    pub fn read(&self, file: &str) -> String {
        let is_log = file.starts_with("log") || file.starts_with("err");
        assert!(!(is_log && self.is_in_use()), "stop the service before reading {file}, or wait for a line");
        self.read_so_far(file)
    }

    fn read_so_far(&self, file: &str) -> String {
        fs::read_to_string(self.path(file)).unwrap_or_default()
    }

    /// Whether a Harepost runs in the rig's folder.
    fn is_in_use(&self) -> bool {
        let folder = self.folder.path().canonicalize().unwrap();
        fs::read_dir("/proc").unwrap().flatten().any(|process| {
            fs::read_link(process.path().join("cwd")).is_ok_and(|cwd| cwd == folder)
                && fs::read(process.path().join("comm")).is_ok_and(|name| name == b"harepost\n")
        })
    }

    /// How often a running service has written this text so far. It is for waiting, and no upper bound.
    pub fn logged(&self, file: &str, text: &str) -> usize {
        self.read_so_far(file).matches(text).count()
    }

    #[track_caller]
    pub fn wait_for_log(&self, text: &str, times: usize) {
        until(&format!("{times} of {text:?} in the log"), || self.logged("log", text) >= times);
    }

    /// Each file is written by a thread of its own, a moment after the fact.
    #[track_caller]
    pub fn wait_for_error(&self, text: &str) {
        until(&format!("{text:?} among the errors"), || self.logged("err", text) > 0);
    }

    /// Waits for a warning of this kind in the status, the metrics and the log, and gives its text.
    #[track_caller]
    pub fn warning(&self, kind: &str) -> String {
        let mut api = Caller::to(self.port);
        eventually(&format!("the warning {kind}"), || {
            let status = api.get("/api/v1/status").json();
            let warning = status["warnings"].as_array()?.iter().find(|warning| warning["kind"] == kind)?;
            let detail = warning["detail"].as_str()?;
            let is_counted = api.metric(&format!("warnings{{kind=\"{kind}\"}}")) >= Some(1.0);
            (is_counted && self.logged("err", detail) > 0).then(|| detail.to_owned())
        })
    }

    /// What a whole log says of one job, without time and id.
    #[track_caller]
    pub fn lines(&self, file: &str, id: &str) -> Vec<String> {
        lines_of_job(&self.read(file), id)
    }

    /// Waits for a job's last line, and gives them all.
    #[track_caller]
    pub fn story(&self, id: &str) -> Vec<String> {
        let over = |line: &String| line == "Dropping" || line == "EXPIRED";
        eventually(&format!("the end of job {id}"), || {
            Some(lines_of_job(&self.read_so_far("log"), id)).filter(|lines| lines.last().is_some_and(over))
        })
    }
}

fn lines_of_job(log: &str, id: &str) -> Vec<String> {
    let mark = format!(" - Message ID {id} - ");
    log.lines().filter_map(|line| Some(line.split_once(&mark)?.1.to_owned())).collect()
}

impl Drop for Rig {
    fn drop(&mut self) {
        if std::thread::panicking() {
            let log = self.read_so_far("log");
            let tail: Vec<_> = log.lines().rev().take(15).collect();
            tail.iter().rev().for_each(|line| eprintln!("log: {line}"));
            eprintln!("stderr: {}", self.read("stderr"));
        } else if let Some(broker) = Broker::shared_if_started().filter(|_| self.client.has_broker()) {
            // Even idle, a rig's 31 quorum queues would slow down every later test.
            broker.delete_queues(&self.name);
        }
    }
}
