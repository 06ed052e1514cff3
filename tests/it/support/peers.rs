//! AMQP 1.0 clients that are not fe2o3-amqp. `tests/run` installs them.

use std::process::Command;

use serde_json::Value;

use super::process::Tool;

pub const ROOT: &str = env!("CARGO_MANIFEST_DIR");

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Peer {
    Proton,
    Rhea,
}

pub fn python() -> String {
    std::env::var("PEER_PYTHON").unwrap_or_else(|_| "/usr/bin/python3".into())
}

pub fn script(name: &str, input: &Value) -> Tool {
    let mut command = Command::new(if name.ends_with(".py") { python() } else { "node".into() });
    command
        .args([&format!("{ROOT}/tests/peers/{name}"), "/dev/stdin"])
        .env("NODE_PATH", format!("{ROOT}/target/peers/node_modules"));
    Tool::start(&mut command, input.to_string().as_bytes())
}

impl Peer {
    pub const BOTH: [Self; 2] = [Self::Proton, Self::Rhea];

    /// The plan is what the scripts in `tests/peers` read.
    pub fn start(self, plan: &Value) -> Tool {
        script(if self == Self::Proton { "proton_send.py" } else { "rhea_send.js" }, plan)
    }

    /// Each message's outcome in the plan's order, after any line about an error.
    pub fn send(self, plan: &Value) -> Vec<String> {
        let output = self.start(plan).finish();
        let numbered = |line: &str| {
            line.split_once(' ')
                .and_then(|(index, outcome)| Some((Some(index.parse::<usize>().ok()?), outcome.to_owned())))
        };
        let mut lines: Vec<_> =
            output.lines().map(|line| numbered(line).unwrap_or((None, line.to_owned()))).collect();
        lines.sort_by_key(|(index, _)| *index);
        lines.into_iter().map(|(_, outcome)| outcome).collect()
    }
}

/// The numbers of the messages that were accepted.
pub fn accepted(output: &str) -> Vec<usize> {
    output.lines().filter_map(|line| line.strip_suffix(" accepted")?.parse().ok()).collect()
}
