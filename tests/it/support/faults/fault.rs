//! Each fault. Where it can, a fault waits for the sign that it has taken effect.

use std::fs;
use std::thread::sleep;
use std::time::Duration;

use rustix::process::{Resource, Rlimit, getrlimit, prlimit};
use serde_json::json;

use super::stage::{LINK_QUEUE, QUEUE, SOURCE_QUEUE};
use super::{Layout, Length, Mood, Stage};
use crate::support::broker::{Broker, LEAST_PERMISSIONS, queue_term};
use crate::support::http::Caller;
use crate::support::process::Signal;
use crate::support::relay::Relay;
use crate::support::rig::Rig;
use crate::support::{unix_millis, until};

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Fault {
    Kill,
    /// STOP and CONT.
    Freeze,
    Reload,
    BadReload,
    FullDisk,
    FewFiles,
    ClockAhead,
    ClockBehind,
    /// In a cluster: the main queue's leader, and one copy with it.
    BrokerKill,
    /// One node of a cluster is lost for a long time: the leader of the main queue or of the
    /// stream, or the node that a copy uses.
    NodeKill,
    NodeFreeze,
    /// It hears nothing from the other nodes, and still serves its clients.
    Partition,
    Cut,
    StoreStall,
    SourceStall,
    MemoryAlarm,
    QueuesDeleted,
    ConsumerTimeout,
    /// The broker user loses its permission to publish.
    WritesForbidden,
    /// Policies on all of the store's queues. The first comes with more restarts and listings than it allows.
    DeliveryLimit,
    MaxLength,
    /// On the wait queues alone, which keep what they drop.
    DropHead,
    /// It lasts for longer than the policy's time.
    Expires,
    Receivers(Mood),
}

use Fault::*;

const CLOCK_STEP: i64 = 20;
const ALL_QUEUES: &str = "^hooks";
const WAIT_QUEUES: &str = "^hooks_wait";

impl Fault {
    pub const OF_RECEIVERS: [Self; 7] = [
        Receivers(Mood::Resets),
        Receivers(Mood::Hangs),
        Receivers(Mood::Drips),
        Receivers(Mood::Gigabyte),
        Receivers(Mood::ClosesConnections),
        Receivers(Mood::GoesAway),
        Receivers(Mood::BadCertificate),
    ];

    pub const OF_NODES: [Self; 3] = [NodeKill, NodeFreeze, Partition];

    pub fn all_for(layout: Layout) -> Vec<Self> {
        let anywhere = [
            Kill,
            Freeze,
            Reload,
            BadReload,
            FewFiles,
            ClockAhead,
            ClockBehind,
            BrokerKill,
            Cut,
            SourceStall,
        ];
        let own: &[_] = match layout {
            Layout::Embedded => &[FullDisk],
            _ => &[
                StoreStall,
                MemoryAlarm,
                QueuesDeleted,
                ConsumerTimeout,
                WritesForbidden,
                DeliveryLimit,
                MaxLength,
                DropHead,
                Expires,
            ],
        };
        [&anywhere, own, &Self::OF_RECEIVERS].concat()
    }

    /// The others need the process that they began with, or could keep a new one from starting.
    pub(super) fn can_meet_a_kill(self) -> bool {
        ![Kill, Freeze, FewFiles, BadReload].contains(&self) && !Self::OF_NODES.contains(&self)
    }

    pub(super) fn begin(self, stage: &mut Stage, random: &mut fastrand::Rng) {
        if self != Kill || stage.copies.iter().all(|copy| copy.process.is_some()) {
            stage.victim.0 = random.usize(..stage.copies.len());
        }
        if Self::OF_NODES.contains(&self) {
            // While a fence from an earlier fault stands, the copies must wait for the stream.
            let (client, fences) = (stage.client(), format!("{QUEUE}_fence"));
            until("the last fence to fall", || client.count(&fences) == Some(0));
            let node = &stage.brokers[0];
            stage.victim.1 = stage.node(&match random.u8(..3) {
                0 => node.leader(QUEUE),
                1 => node.leader(&format!("{QUEUE}_control")),
                _ => node
                    .eval(&format!("node(element(1, hd(rabbit_amqqueue:consumers({}))))", queue_term(QUEUE))),
            });
        }
        let copy = &stage.copies[stage.victim.0];
        match self {
            Kill => stage.copies[stage.victim.0].process = None,
            Freeze => {
                copy.running().signal(Signal::STOP);
                // At times for longer than the brokers wait for a heartbeat.
                sleep(Duration::from_secs(random.u64(..if stage.length == Length::Long { 40 } else { 10 })));
            }
            // A new PrefetchCount makes it open the store anew.
            Reload => reload(
                stage,
                &format!("[Queue]\nPrefetchCount = {}", random.u16(500..1500)),
                "Restarting...",
                "log",
            ),
            BadReload => reload(stage, "[Queue]\nNmae = x", "Keeping the previous configuration", "err"),
            FullDisk => awaiting(stage, "nearly full", || {
                assert!(fs::write(filler(stage), vec![0; 64 << 20]).is_err())
            }),
            FewFiles => awaiting(stage, "Too many open files", || {
                limit_files(stage, Some(8));
                cut(stage);
            }),
            ClockAhead => step_clock(&copy.rig, CLOCK_STEP),
            ClockBehind => step_clock(&copy.rig, -CLOCK_STEP),
            BrokerKill => {
                if stage.brokers.len() > 1 {
                    stage.victim.1 = stage.node(&stage.brokers[0].leader(QUEUE));
                    stage.copies[stage.victim.0].process = None;
                }
                stage.brokers[stage.victim.1].kill();
            }
            NodeKill => stage.brokers[stage.victim.1].kill(),
            NodeFreeze => stage.brokers[stage.victim.1].freeze(true),
            Partition => Broker::partition(&stage.brokers, stage.victim.1, true),
            Cut => awaiting(stage, "Reconnect will be attempted", || cut(stage)),
            StoreStall => stage.store_relays.iter().for_each(Relay::stall),
            SourceStall => stage.source_relays.iter().for_each(Relay::stall),
            MemoryAlarm => {
                stage.brokers[0].memory_alarm(true);
                sleep(Duration::from_secs(3));
            }
            QueuesDeleted => awaiting(stage, "cancelled the consumer", || {
                let client = stage.client();
                ["_dead", "_wait_500ms", "_wait_1s", ""]
                    .iter()
                    .for_each(|suffix| client.delete(&format!("{QUEUE}{suffix}")));
                [SOURCE_QUEUE, LINK_QUEUE].iter().for_each(|queue| client.delete(queue));
            }),
            ConsumerTimeout => {
                let cause = || {
                    time_out_consumers(stage, 1000, 300);
                    stage.receivers.set(Mood::Hangs);
                };
                // From 4.3 Harepost lifts it for its own consumers.
                if stage.brokers[0].version() < (4, 3) {
                    awaiting(stage, "delivery acknowledgement on channel", cause);
                } else {
                    cause();
                    sleep(Duration::from_secs(3));
                }
            }
            WritesForbidden => awaiting(stage, "may write to amq.default", || {
                permit(stage, "^$");
                cut(stage);
            }),
            DeliveryLimit => {
                stage.brokers[0].set_policy(ALL_QUEUES, &json!({"delivery-limit": 3}));
                stage.receivers.set(Mood::Hangs);
                for _ in 0..5 {
                    stage.copies[stage.victim.0].restart();
                    stage.dead_ids();
                    sleep(Duration::from_secs(1));
                }
                stage.receivers.set(Mood::Sound);
            }
            MaxLength => awaiting(stage, "is full", || {
                stage.brokers[0].set_policy(ALL_QUEUES, &json!({"max-length": 3}));
            }),
            DropHead => awaiting(stage, "drop-head", || {
                stage.brokers[0].set_policy(WAIT_QUEUES, &json!({"max-length": 3, "overflow": "drop-head"}));
            }),
            Expires => {
                stage.brokers[0].set_policy(ALL_QUEUES, &json!({"expires": 40_000}));
                sleep(Duration::from_secs(50));
            }
            Receivers(mood) => {
                stage.receivers.set(mood);
                until("the receivers to misbehave", || stage.receivers.have_misbehaved());
            }
        }
    }

    pub(super) fn end(self, stage: &mut Stage) {
        let copy = &mut stage.copies[stage.victim.0];
        match self {
            Kill | BrokerKill => {
                if self == BrokerKill {
                    stage.brokers[stage.victim.1].start();
                }
                stage.copies.iter_mut().filter(|copy| copy.process.is_none()).for_each(|copy| copy.start());
            }
            NodeKill => stage.brokers[stage.victim.1].start(),
            NodeFreeze => stage.brokers[stage.victim.1].freeze(false),
            Partition => Broker::partition(&stage.brokers, stage.victim.1, false),
            Freeze => copy.running().signal(Signal::CONT),
            BadReload => fs::write(copy.rig.path("conf"), &copy.config).unwrap(),
            FullDisk => fs::remove_file(filler(stage)).unwrap(),
            FewFiles => limit_files(stage, getrlimit(Resource::Nofile).maximum),
            ClockAhead | ClockBehind => stage.copies.iter().for_each(|copy| step_clock(&copy.rig, 0)),
            MemoryAlarm => stage.brokers[0].memory_alarm(false),
            WritesForbidden => permit(stage, LEAST_PERMISSIONS[1]),
            DeliveryLimit | MaxLength | Expires => stage.brokers[0].clear_policy(ALL_QUEUES),
            DropHead => stage.brokers[0].clear_policy(WAIT_QUEUES),
            QueuesDeleted => {
                stage.declare_link_queue();
                // RabbitMQ 3.10 does not survive a crash just after it has created a quorum queue.
                let client = stage.client();
                until("the queues", || {
                    [&format!("{QUEUE}_dead"), SOURCE_QUEUE].iter().all(|queue| client.count(queue).is_some())
                });
            }
            ConsumerTimeout => {
                stage.receivers.set(Mood::Sound);
                time_out_consumers(stage, 1_800_000, 60_000);
            }
            Receivers(_) => stage.receivers.set(Mood::Sound),
            // The stalled connections stay so. Harepost must notice by itself.
            Reload | Cut | StoreStall | SourceStall => {}
        }
    }
}

fn awaiting(stage: &Stage, error: &str, cause: impl FnOnce()) {
    let before = stage.errors(error);
    cause();
    until(&format!("{error:?} in the log"), || {
        sleep(Duration::from_millis(100));
        stage.errors(error) > before
    });
}

fn permit(stage: &Stage, write: &str) {
    let [configure, _, read] = LEAST_PERMISSIONS;
    stage.brokers[0].set_permissions("service", "/", [configure, write, read]);
}

fn cut(stage: &Stage) {
    stage.store_relays.iter().chain(&stage.source_relays).for_each(Relay::cut);
}

fn reload(stage: &Stage, more: &str, sign: &str, file: &str) {
    let copy = &stage.copies[stage.victim.0];
    // A signal that came before its handler would end the process.
    Caller::to(copy.rig.port).get("/healthz");
    let before = copy.rig.logged(file, sign);
    fs::write(copy.rig.path("conf"), format!("{}{more}\n", copy.config)).unwrap();
    copy.running().signal(Signal::HUP);
    until(sign, || copy.rig.logged(file, sign) > before);
}

fn filler(stage: &Stage) -> String {
    stage.copies[0].disk.as_ref().unwrap().proc_path("cwd/data/filler")
}

fn limit_files(stage: &Stage, current: Option<u64>) {
    let limit = Rlimit { current, ..getrlimit(Resource::Nofile) };
    prlimit(Some(stage.copies[stage.victim.0].running().id()), Resource::Nofile, limit).unwrap();
}

/// Returns once the instance shows the new time, since libfaketime reads its file only every second.
fn step_clock(rig: &Rig, seconds: i64) {
    fs::write(rig.path("clock"), format!("{seconds:+}")).unwrap();
    until("its clock to step", || {
        let head = Caller::to(rig.port).get("/healthz").head;
        let date = head.lines().find_map(|line| line.strip_prefix("date: ")).unwrap();
        let shown = jiff::fmt::rfc2822::parse(date).unwrap().timestamp().as_second();
        (shown - unix_millis() / 1000 - seconds).abs() < 5
    });
}

/// In milliseconds. Only new channels take these up.
fn time_out_consumers(stage: &Stage, after: u32, checked_every: u32) {
    let settings = format!("[{{consumer_timeout, {after}}}, {{channel_tick_interval, {checked_every}}}]");
    stage.brokers[0].eval(&format!("rpc:multicall(application, set_env, [[{{rabbit, {settings}}}]])"));
    cut(stage);
}
