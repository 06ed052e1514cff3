//! Draining a full queue, beside a consumer that only acknowledges.

use std::cell::RefCell;
use std::path::Path;
use std::process::Command;
use std::time::{Duration, Instant};

use futures_util::StreamExt;
use http_body_util::Full;

use crate::meter::{Counter, Sample, compare, cpu_time, jobs};
use crate::support::broker::Broker;
use crate::support::http::Caller;
use crate::support::process::Process;
use crate::support::receiver::Scheme;
use crate::support::rig::Rig;
use crate::{Options, load};

pub const DEFAULT: &str = "[Http]\nCaFile = ca.pem";
const CLASSIC: &str = "Type = classic\n[Http]\nCaFile = ca.pem";
const BATCHES: &str = "[Http]\nCaFile = ca.pem\n[Destination \"*\"]\nBatch = 100";
const SIGNED: &str = "[Destination \"*\"]\nSigningSecret = whsec_YmVuY2htYXJrLWJlbmNobWFyay1iZW5j";
const METRICS: &str = "[Api]\nListen = 127.0.0.1:{port}";
const HISTORY: &str = "[History]\nUrl = sqlite://history.db\n[Api]\nListen = 127.0.0.1:{port}";
/// rabbitmq-worker wants every key, and is at its fastest near this prefetch count.
const WORKER: &str = "WaitDelay = 30\nPrefetchCount = 100\n[Connection]\nRetryDelay = 30\n\
                      [Message]\nDefaultTTL = 86400\n[Http]\nDefaultMethod = POST\nTimeout = 30";

#[derive(Clone, Copy)]
enum Consumer<'a> {
    Ceiling,
    Prototype,
    Harepost(Scheme),
    /// Another build of Harepost.
    Earlier(&'a Path, Scheme),
    Peer(&'a str, Scheme),
}

pub fn run(broker: &Broker, options: &Options) {
    let mut columns = vec![
        ("ceiling", DEFAULT, Consumer::Ceiling),
        ("HTTPS", DEFAULT, Consumer::Harepost(Scheme::Https)),
        ("HTTPS, h2", DEFAULT, Consumer::Harepost(Scheme::Http2)),
        ("HTTPS, batches", BATCHES, Consumer::Harepost(Scheme::Https)),
        ("HTTP", DEFAULT, Consumer::Harepost(Scheme::Http)),
        ("HTTPS, classic queue", CLASSIC, Consumer::Harepost(Scheme::Https)),
        ("bare lapin and hyper", DEFAULT, Consumer::Prototype),
    ];
    if let Some(earlier) = &options.earlier {
        columns.insert(2, ("earlier HTTPS", DEFAULT, Consumer::Earlier(earlier, Scheme::Https)));
    }
    if let Some(peer) = &options.peer {
        columns.push(("peer HTTP", WORKER, Consumer::Peer(peer, Scheme::Http)));
        columns.push(("peer HTTPS", WORKER, Consumer::Peer(peer, Scheme::Https)));
    }
    let rows: Vec<_> =
        columns.into_iter().map(|(name, config, consumer)| (name, (config, consumer))).collect();
    compare("speed", options, options.jobs, &rows, |(config, consumer), count| {
        measure(broker, config, consumer, count)
    });
}

/// What each feature costs. Every job has an id of its own here, as history needs.
pub fn features(broker: &Broker, options: &Options) {
    let rows =
        [("plain", ""), ("signed", SIGNED), ("metrics", METRICS), ("metrics, SQLite history", HISTORY)];
    compare("features", options, options.jobs, &rows, |config, count| {
        let (rig, counter) = (Rig::on(broker, config), Counter::start(Scheme::Http));
        rig.create_queues();
        let id = |properties: lapin::BasicProperties| {
            properties.with_message_id(uuid::Uuid::now_v7().to_string().into())
        };
        rig.client.publish(
            &rig.name,
            jobs(&counter.url, count).map(|(payload, properties)| (payload, id(properties))),
        );
        std::thread::sleep(Duration::from_secs(1));
        let (service, mut api) = (rig.start(), config.contains("[Api]").then(|| Caller::to(rig.port)));
        api.iter_mut().for_each(|api| _ = api.metric("uptime_seconds"));
        let times = counter.wait_for(count);
        if let Some(api) = &mut api {
            // Waits for the history to be written, so that all of its work is counted.
            api.get("/api/v1/jobs/none");
            assert_eq!(api.metric("history_skipped_total"), Some(0.0));
        }
        let sample = Sample::of(&service, count, times[count - 1] - times[0]);
        drop(service);
        rig.ok("queues delete --force conf");
        sample
    });
}

fn measure(broker: &Broker, config: &str, consumer: Consumer, count: usize) -> Sample {
    let rig = Rig::on(broker, config);
    // A peer can be a hundred times slower over HTTPS.
    let count = if matches!(consumer, Consumer::Peer(..)) { count / 8 } else { count };
    let (scheme, command) = match consumer {
        Consumer::Ceiling | Consumer::Prototype => (Scheme::Http, None),
        Consumer::Harepost(scheme) => (scheme, Some(rig.command())),
        Consumer::Earlier(program, scheme) => {
            let mut command = Command::new(program);
            command.env_clear().current_dir(rig.path(""));
            (scheme, Some(command))
        }
        Consumer::Peer(peer, scheme) => {
            // rabbitmq-worker refuses a section that it does not know.
            std::fs::write(rig.path("conf"), rig.read("conf").replace("[Store]\nPath = data\n", "")).unwrap();
            let mut shell = Command::new("sh");
            shell
                .args(["-c", &format!("exec {peer} \"$0\"")])
                .current_dir(rig.path(""))
                .env("SSL_CERT_FILE", "ca.pem");
            (scheme, Some(shell))
        }
    };
    let counter = if config == BATCHES { Counter::of_batches(scheme) } else { Counter::start(scheme) };
    rig.create_queues();
    rig.client.publish(&rig.name, jobs(&counter.url, count));
    // Lets the broker finish writing.
    std::thread::sleep(Duration::from_secs(1));
    let sample = match command {
        None => bare(&rig, count, matches!(consumer, Consumer::Prototype).then_some(&counter.url)),
        Some(mut command) => {
            let process = Process::spawn(command.arg("conf"));
            let times = counter.wait_for(count);
            Sample::of(&process, count, times[count - 1] - times[0])
        }
    };
    rig.ok("queues delete --force conf");
    sample
}

/// lapin on one thread, acknowledging a hundred at a time. With a URL it also posts each message
/// there as it is, over 64 hyper connections, and neither parses nor logs nor retries.
pub fn bare(rig: &Rig, count: usize, url: Option<&str>) -> Sample {
    let cpu_before = cpu_time("/proc/self/stat");
    let consume = async {
        let (connection, channel, mut deliveries) = load::consume(rig).await;
        let (mut first, mut senders) = (None, Vec::new());
        for _ in 0..url.map_or(0, |_| 64) {
            senders.push(load::http_sender(url.unwrap()).await);
        }
        let senders = RefCell::new(senders);
        let posts = deliveries.by_ref().take(count).map(|delivery| {
            let (delivery, sender) = (delivery.unwrap(), senders.borrow_mut().pop());
            first.get_or_insert_with(Instant::now);
            let senders = &senders;
            async move {
                if let Some(mut sender) = sender {
                    let request = http::Request::post("/hook")
                        .header("host", "localhost")
                        .body(Full::from(delivery.data));
                    sender.ready().await.unwrap();
                    assert_eq!(sender.send_request(request.unwrap()).await.unwrap().status(), 204);
                    senders.borrow_mut().push(sender);
                }
            }
        });
        let mut posts = posts.buffer_unordered(if url.is_some() { 64 } else { 1 });
        for done in 1..=count as u64 {
            posts.next().await.unwrap();
            load::acknowledge_hundredth(&channel, done).await;
        }
        drop(posts);
        let took = first.unwrap().elapsed();
        connection.close(200, "OK".into()).await.map(|()| took)
    };
    let took = load::run(consume).unwrap();
    // With a URL the process's time would include the receiver's.
    let cpu_per_job = url.is_none().then(|| (cpu_time("/proc/self/stat") - cpu_before) / count as u32);
    Sample { per_second: count as f64 / took.as_secs_f64(), cpu_per_job, peak_mib: None }
}
