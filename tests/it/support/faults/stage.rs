//! What the faults happen to: brokers, the relays in front of them, and copies of Harepost.

use std::fs;
use std::process::Command;
use std::sync::Arc;

use serde_json::Value;

use super::Order;
use super::publishers::Way;
use super::receivers::Receivers;
use super::tally::Tally;
use crate::support::broker::{self, Broker};
use crate::support::client::{Client, text};
use crate::support::http::Caller;
use crate::support::mosquitto::Mosquitto;
use crate::support::process::{Process, Tool};
use crate::support::relay::Relay;
use crate::support::rig::{READY, Rig};
use crate::support::{faketime, free_port, until};

pub(super) const QUEUE: &str = "hooks";
pub(super) const ORDERED: &str = "ordered";
pub(super) const LINK_QUEUE: &str = "for_link";
pub(super) const SOURCE_QUEUE: &str = "for_source";

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Layout {
    /// One copy, whose store is on a small disk of its own.
    Embedded,
    OneNode,
    /// Three nodes and two copies.
    Cluster,
}

#[derive(Clone, Copy, PartialEq)]
#[allow(dead_code, reason = "the benchmark has the long runs")]
pub enum Length {
    /// A light load, on brokers that do not wait for minutes.
    Short,
    /// On RabbitMQ's defaults, and on Harepost's for its connections.
    Long,
}

pub struct Stage {
    pub copies: Vec<Copy>,
    pub(super) receivers: Receivers,
    /// Between the copies and their store, and between them and their sources' brokers.
    pub(super) store_relays: Vec<Relay>,
    pub(super) source_relays: Vec<Relay>,
    pub(super) brokers: Vec<Broker>,
    /// The copy and the node that the present fault has hit.
    pub(super) victim: (usize, usize),
    mosquitto: Mosquitto,
    layout: Layout,
    pub(super) length: Length,
}

pub struct Copy {
    pub process: Option<Process>,
    /// Holds the mount namespace that has the small disk.
    pub(super) disk: Option<Process>,
    pub(super) rig: Rig,
    pub(super) config: String,
    mqtt_port: u16,
    amqp_port: u16,
}

impl Stage {
    pub(super) fn start(layout: Layout, tally: &Arc<Tally>, length: Length, source_keys: &str) -> Self {
        let brokers = if layout == Layout::Cluster { Broker::cluster(3) } else { vec![Broker::started()] };
        if length == Length::Short {
            brokers.iter().for_each(Broker::hurry);
        }
        let (mosquitto, mut store_relays, mut source_relays) = (Mosquitto::started(), Vec::new(), Vec::new());
        let relay = |relays: &mut Vec<Relay>, to: u16| {
            let from = free_port();
            relays.push(Relay::start(from, to));
            from
        };
        let urls = |key: &str, user: &str, relays: &mut Vec<Relay>| -> String {
            brokers
                .iter()
                .map(|node| format!("{key} = {}\n", broker::url(user, relay(relays, node.port))))
                .collect()
        };
        let store = if layout == Layout::Embedded {
            String::new()
        } else {
            urls("RabbitmqURL", "service", &mut store_relays)
        };
        // A node that the store gives up is given up by the sources that have its address.
        let sources = match layout {
            Layout::Cluster => store.replace("RabbitmqURL", "Url").replace("//service:", "//harepost:"),
            _ => urls("Url", "harepost", &mut source_relays),
        };
        let mqtt = relay(&mut source_relays, mosquitto.port);
        let (links, connection) = match length {
            Length::Short => {
                (sources.replace("/\n", "?idle_time_out=6000\n"), "RetryDelay = 2\nHeartbeat = 3")
            }
            Length::Long => (sources.clone(), ""),
        };
        let receivers = Receivers::start(tally);
        let notify = format!("{}notify", receivers.urls[0]);
        let order = if tally.order == Order::Kept { "fifo" } else { "none" };
        let ordered = format!("[Destination \"{ORDERED}\"]\nUrl = {}\nOrder = {order}", receivers.urls[1]);
        let secret =
            if layout == Layout::Embedded { "" } else { "SharedSecret = the secret that all copies share!" };
        let copies = (0..if layout == Layout::Cluster { 2 } else { 1 }).map(|number| {
            let (rig, mqtt_port, amqp_port) = (Rig::embedded(""), free_port(), free_port());
            let (api_port, keys) = (rig.port, format!("Allow = loopback\n{source_keys}\nProtocol"));
            let config = format!(
                "[Log]\nLogFile = log\nErrFile = err\n[Store]\nPath = data\n{secret}\n[History]\nUrl = off\n[Queue]\nName = {QUEUE}\n\
                 [Connection]\n{store}{connection}\n\
                 [Http]\nTimeout = 5\nCaFile = ca.pem\n[Retry]\nSchedule = 500ms, 1500ms\n\
                 [Notify]\nUrl = {notify}\n{ordered}\n\
                 [Api]\nListen = 127.0.0.1:{api_port}\n\
                 [Source \"devices\"]\nProtocol = mqtt\nListen = 127.0.0.1:{mqtt_port}\n\
                 [Source \"publishers\"]\nProtocol = amqp10\nListen = 127.0.0.1:{amqp_port}\n\
                 [Source \"subscriber\"]\n{keys} = mqtt\nUrl = mqtt://127.0.0.1:{mqtt}\nTopic = $share/all/hooks/#\nClientId = copy{number}\n\
                 [Source \"link\"]\n{keys} = amqp10\n{links}Address = /queues/{LINK_QUEUE}\n\
                 [Source \"queue\"]\n{keys} = amqp091\n{sources}Queue = {SOURCE_QUEUE}\n"
            );
            Copy::new(rig, config, mqtt_port, amqp_port, layout == Layout::Embedded)
        });
        let mut stage = Self {
            copies: copies.collect(),
            receivers,
            store_relays,
            source_relays,
            brokers,
            victim: (0, 0),
            mosquitto,
            layout,
            length,
        };
        stage.declare_link_queue();
        for copy in &mut stage.copies {
            copy.start();
            // Mosquitto acknowledges and drops what nobody has subscribed to yet.
            copy.rig.wait_for_log("is subscribed", 3);
            until("the store", || Caller::to(copy.rig.port).get("/readyz").status == 200);
        }
        stage
    }

    pub(super) fn client(&self) -> Client {
        Client::connect(&self.brokers[0].url())
    }

    pub(super) fn node(&self, name: &str) -> usize {
        self.brokers.iter().position(|node| name.contains(&node.name)).expect(name)
    }

    /// Whether the other nodes still wait for the one that is lost, as they do for a minute unless it has died.
    pub(super) fn is_node_awaited(&self) -> bool {
        let (lost, other) =
            (&self.brokers[self.victim.1], &self.brokers[(self.victim.1 + 1) % self.brokers.len()]);
        other.eval("nodes()").contains(&lost.name)
    }

    /// A link only attaches, so its queue is its owner's to make.
    pub(super) fn declare_link_queue(&self) {
        self.client().declare(LINK_QUEUE, &[("x-queue-type", text("quorum"))]).unwrap();
    }

    /// Each way in, with its ports and, for RabbitMQ, its queue.
    pub(super) fn entrances(&self) -> Vec<(Way, Vec<u16>, String)> {
        let listener =
            |way, port: fn(&Copy) -> u16| (way, self.copies.iter().map(port).collect(), String::new());
        let queue =
            |way, queue: &str| (way, self.brokers.iter().map(|node| node.port).collect(), queue.to_owned());
        let mut entrances = vec![
            listener(Way::Http, |copy| copy.rig.port),
            listener(Way::MqttListener, |copy| copy.mqtt_port),
            listener(Way::Amqp10Listener, |copy| copy.amqp_port),
            (Way::MqttSubscriber, vec![self.mosquitto.port], String::new()),
            queue(Way::Amqp10Link, LINK_QUEUE),
            queue(Way::Amqp091Source, SOURCE_QUEUE),
        ];
        entrances.extend((self.layout != Layout::Embedded).then(|| queue(Way::MainQueue, QUEUE)));
        entrances
    }

    /// No fault may end a copy but a kill, nor make any of its threads panic.
    pub(super) fn check(&mut self) {
        for copy in &mut self.copies {
            assert!(copy.process.as_mut().is_some_and(Process::is_running), "a copy has exited");
            assert_eq!(copy.rig.read("stderr"), "");
        }
    }

    pub(super) fn dead_ids(&self) -> Vec<usize> {
        let listed =
            Tool::start(self.copies[0].command().args(["dead", "list", "--json", "--config", "conf"]), b"")
                .finish();
        // A long listing reports its progress first.
        let letters: Vec<Value> =
            serde_json::from_str(&listed[listed.find('[').unwrap_or(0)..]).expect(&listed);
        letters.iter().map(|letter| letter["message_id"].as_str().unwrap().parse().unwrap()).collect()
    }

    /// Each queue that is not empty, with how many it has, and how many of those are handed out.
    pub(super) fn held(&self) -> String {
        let queues = self.brokers[0].ctl(&["list_queues", "name", "messages", "messages_unacknowledged"]);
        let held = queues.lines().filter(|line| !line.ends_with("\t0\t0"));
        held.collect::<Vec<_>>().join("; ").replace('\t', " ")
    }

    /// Each instance's last errors, which can show why it holds jobs up.
    pub(super) fn last_errors(&self) -> String {
        let of_copy = |number: usize| {
            let rig = &self.copies[number].rig;
            let errors = std::fs::read_to_string(rig.path("err")).unwrap_or_default();
            let lines = Vec::from_iter(errors.lines());
            format!("Instance {number}:\n{}\n", lines[lines.len().saturating_sub(15)..].join("\n"))
        };
        (0..self.copies.len()).map(of_copy).collect()
    }

    pub(super) fn stop(&mut self) {
        self.check();
        self.copies.iter_mut().filter_map(|copy| copy.process.take()).for_each(Process::stop);
    }

    /// How often the copies have logged this as an error.
    pub(super) fn errors(&self, text: &str) -> usize {
        self.copies.iter().map(|copy| copy.rig.logged("err", text)).sum()
    }
}

impl Copy {
    fn new(rig: Rig, config: String, mqtt_port: u16, amqp_port: u16, has_small_disk: bool) -> Self {
        fs::write(rig.path("conf"), &config).and(fs::write(rig.path("clock"), "+0")).unwrap();
        let disk = has_small_disk.then(|| {
            let mount =
                "mkdir data && mount -t tmpfs -o size=64m tmpfs data && touch mounted && exec sleep 86400";
            let holder = Process::spawn(
                Command::new("unshare").args(["-rm", "sh", "-c", mount]).current_dir(rig.path("")),
            );
            until("the small disk", || rig.path("mounted").exists());
            holder
        });
        Self { process: None, disk, rig, config, mqtt_port, amqp_port }
    }

    fn command(&self) -> Command {
        let mut command = Command::new(if self.disk.is_some() { "nsenter" } else { "env" });
        if let Some(holder) = &self.disk {
            command.args(["--preserve-credentials", "-U", "-m", "-w", "-t", &holder.id().to_string()]);
        }
        command
            .arg(env!("CARGO_BIN_EXE_harepost"))
            .env_clear()
            .env("PATH", "/usr/bin:/bin")
            .current_dir(self.rig.path(""));
        command
    }

    /// Its wall clock is as far from the machine's as the file `clock` says.
    pub(super) fn start(&mut self) {
        let mut command = self.command();
        faketime::offset_by(&self.rig.path("clock"), command.arg("conf"));
        command.stderr(fs::File::options().create(true).append(true).open(self.rig.path("stderr")).unwrap());
        self.process = Some(Process::spawn(&mut command));
    }

    /// As after `kill -9`. Returns once it consumes again.
    pub(super) fn restart(&mut self) {
        self.process = None;
        let before = self.rig.logged("log", READY);
        self.start();
        self.rig.wait_for_log(READY, before + 1);
    }

    pub(super) fn running(&self) -> &Process {
        self.process.as_ref().unwrap()
    }
}
