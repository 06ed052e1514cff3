//! Instructions per job as valgrind counts them, which hardly depend on what else the machine does.

use std::path::Path;
use std::process::Command;

use crate::Options;
use crate::meter::{Counter, jobs};
use crate::support::broker::Broker;
use crate::support::process::Process;
use crate::support::receiver::Scheme;
use crate::support::rig::Rig;

/// With a larger prefetch, so slow a process would set jobs aside, and open more connections in a longer run.
const CONFIG: &str = "PrefetchCount = 32\n[Http]\nCaFile = ca.pem";
/// The difference between two runs leaves out the start and the handshakes.
const JOBS: [usize; 2] = [2_000, 12_000];

pub fn run(broker: &Broker, options: &Options) {
    let this = Path::new(env!("CARGO_BIN_EXE_harepost"));
    let mut rows = vec![("HTTPS", this, Scheme::Https), ("HTTPS, h2", this, Scheme::Http2)];
    rows.extend(options.earlier.as_deref().map(|earlier| ("earlier HTTPS", earlier, Scheme::Https)));
    for (name, program, scheme) in rows {
        let [few, many] = JOBS.map(|count| instructions(broker, program, scheme, count));
        println!("instructions, {name}: {} per job", (many - few) / (JOBS[1] - JOBS[0]));
    }
}

fn instructions(broker: &Broker, program: &Path, scheme: Scheme, count: usize) -> usize {
    let (rig, counter) = (Rig::on(broker, CONFIG), Counter::start(scheme));
    rig.create_queues();
    rig.client.publish(&rig.name, jobs(&counter.url, count));
    let mut valgrind = Command::new("valgrind");
    valgrind.args(["-q", "--tool=callgrind", "--callgrind-out-file=counts"]).arg(program).arg("conf");
    let process = Process::spawn(valgrind.env_clear().current_dir(rig.path("")));
    counter.wait_for(count);
    process.stop();
    rig.ok("queues delete --force conf");
    let counts = rig.read("counts");
    counts.lines().find_map(|line| line.strip_prefix("summary: ")?.parse().ok()).expect("valgrind's total")
}
