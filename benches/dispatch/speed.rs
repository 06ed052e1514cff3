//! Draining a full queue, beside a consumer that only acknowledges.

use std::process::Command;
use std::time::{Duration, Instant};

use futures_util::StreamExt;
use lapin::options::BasicAckOptions;

use crate::Options;
use crate::meter::{Counter, cpu_time, jobs, peak_mib, quantile};
use crate::support::broker::Broker;
use crate::support::client;
use crate::support::process::Process;
use crate::support::receiver::Scheme;
use crate::support::rig::Rig;

const CLASSIC: &str = "Type = classic\n[Http]\nCaFile = ca.pem";
const QUORUM: &str = "Type = quorum\n[Http]\nCaFile = ca.pem";
/// rabbitmq-worker wants every key, and is at its fastest near this prefetch count.
const WORKER: &str = "WaitDelay = 30\nPrefetchCount = 100\n[Connection]\nRetryDelay = 30\n\
                      [Message]\nDefaultTTL = 86400\n[Http]\nDefaultMethod = POST\nTimeout = 30";

#[derive(Clone, Copy)]
enum Consumer<'a> {
    Ceiling,
    Harepost(Scheme),
    Peer(&'a str, Scheme),
}

struct Sample {
    per_second: f64,
    cpu_per_job: Duration,
    peak_mib: Option<f64>,
}

pub fn run(broker: &Broker, options: &Options) {
    let mut columns = vec![
        ("ceiling", CLASSIC, Consumer::Ceiling),
        ("HTTP", CLASSIC, Consumer::Harepost(Scheme::Http)),
        ("HTTPS", CLASSIC, Consumer::Harepost(Scheme::Https)),
        ("HTTPS, h2", CLASSIC, Consumer::Harepost(Scheme::Http2)),
        ("HTTP, quorum", QUORUM, Consumer::Harepost(Scheme::Http)),
    ];
    if let Some(peer) = &options.peer {
        columns.push(("peer HTTP", WORKER, Consumer::Peer(peer, Scheme::Http)));
        columns.push(("peer HTTPS", WORKER, Consumer::Peer(peer, Scheme::Https)));
    }
    // Each round runs every column, so that a slow minute hits them alike.
    let rounds = (1..=options.rounds).map(|round| {
        let samples: Vec<_> = columns
            .iter()
            .map(|&(_, config, consumer)| measure(broker, config, consumer, options.jobs))
            .collect();
        eprintln!(
            "round {round}: {:.0?}",
            samples.iter().map(|sample| sample.per_second).collect::<Vec<_>>()
        );
        samples
    });
    let rounds: Vec<_> = rounds.collect();

    println!("speed: medians of {} rounds of {} jobs", options.rounds, options.jobs);
    println!("{:16}{}", "", columns.iter().map(|(name, ..)| format!("{name:>14}")).collect::<String>());
    let row = |name: &str, digits: usize, value: &dyn Fn(&Sample, &Sample) -> Option<f64>| {
        let cells = (0..columns.len()).map(|column| {
            let values: Option<Vec<_>> =
                rounds.iter().map(|round| value(&round[column], &round[0])).collect();
            values.map_or(format!("{:>14}", "-"), |values| format!("{:>14.digits$}", quantile(values, 0.5)))
        });
        println!("{name:16}{}", cells.collect::<String>());
    };
    row("jobs/s", 0, &|sample, _| Some(sample.per_second));
    row("of the ceiling", 2, &|sample, ceiling| Some(sample.per_second / ceiling.per_second));
    row("CPU µs per job", 1, &|sample, _| Some(sample.cpu_per_job.as_secs_f64() * 1e6));
    row("peak MiB", 1, &|sample, _| sample.peak_mib);
}

fn measure(broker: &Broker, config: &str, consumer: Consumer, count: usize) -> Sample {
    let rig = Rig::on(broker, config);
    // A peer can be a hundred times slower over HTTPS.
    let count = if matches!(consumer, Consumer::Peer(..)) { count / 8 } else { count };
    let (scheme, command) = match consumer {
        Consumer::Ceiling => (Scheme::Http, None),
        Consumer::Harepost(scheme) => (scheme, Some(rig.command())),
        Consumer::Peer(peer, scheme) => {
            let mut shell = Command::new("sh");
            shell
                .args(["-c", &format!("exec {peer} \"$0\"")])
                .current_dir(rig.path(""))
                .env("SSL_CERT_FILE", "ca.pem");
            (scheme, Some(shell))
        }
    };
    let counter = Counter::start(scheme);
    rig.create_queues();
    rig.client.publish(&rig.name, jobs(&counter.url, count));
    // Lets the broker finish writing.
    std::thread::sleep(Duration::from_secs(1));
    let sample = match command {
        None => ceiling(&rig, count),
        Some(mut command) => {
            let process = Process::spawn(command.arg("conf"));
            let times = counter.wait_for(count);
            let per_second = count as f64 / (times[count - 1] - times[0]).as_secs_f64();
            Sample {
                per_second,
                cpu_per_job: cpu_time(&process.proc_path("stat")) / count as u32,
                peak_mib: Some(peak_mib(&process)),
            }
        }
    };
    rig.ok("queues delete --force conf");
    sample
}

/// lapin on one thread, with Harepost's prefetch count, acknowledging a hundred at a time.
fn ceiling(rig: &Rig, count: usize) -> Sample {
    let cpu_before = cpu_time("/proc/self/stat");
    let consume = async {
        let connection = client::connect(&rig.url).await;
        let channel = connection.create_channel().await?;
        channel.basic_qos(1000, Default::default()).await?;
        let mut deliveries = channel
            .basic_consume(rig.name.as_str().into(), "".into(), Default::default(), Default::default())
            .await?;
        let mut first = None;
        for number in 1..=count {
            let delivery = deliveries.next().await.unwrap()?;
            first.get_or_insert_with(Instant::now);
            if number % 100 == 0 {
                channel.basic_ack(delivery.delivery_tag, BasicAckOptions { multiple: true }).await?;
            }
        }
        let took = first.unwrap().elapsed();
        connection.close(200, "OK".into()).await.map(|()| took)
    };
    let took = tokio::runtime::Builder::new_current_thread()
        .enable_all()
        .build()
        .unwrap()
        .block_on(consume)
        .unwrap();
    Sample {
        per_second: count as f64 / took.as_secs_f64(),
        cpu_per_job: (cpu_time("/proc/self/stat") - cpu_before) / count as u32,
        peak_mib: None,
    }
}
