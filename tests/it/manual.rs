//! The tutorials do what they say, and the manual's links lead somewhere.

use std::fs::{self, File};
use std::io::Write;
use std::path::Path;
use std::process::{Command, Stdio};

use regex_lite::Regex;

use crate::support::broker::Broker;
use crate::support::peers::ROOT;
use crate::support::{free_port, until};

/// Types a tutorial's `sh` blocks into one shell, and waits for each line of its `text` blocks. The
/// `changes` hold for the page and for the sample config.
fn follow(title: &str, changes: &[(&str, String)]) {
    let (folder, [sink, api, amqp, mqtt]) = (tempfile::tempdir().unwrap(), [(); 4].map(|()| free_port()));
    let ports = Regex::new(r"\b(8000|8670|8683)\b").unwrap();
    let adapt = |file: &str| {
        let text = fs::read_to_string(format!("{ROOT}/{file}"))
            .unwrap()
            .replace("harepost sink", "harepost sink 8000");
        let port = |found: &regex_lite::Captures| match &found[0] {
            "8000" => sink.to_string(),
            "8670" => api.to_string(),
            _ => mqtt.to_string(),
        };
        changes
            .iter()
            .fold(ports.replace_all(&text, port).into_owned(), |text, (from, to)| text.replace(from, to))
    };
    fs::create_dir(folder.path().join("conf")).unwrap();
    fs::write(folder.path().join("conf/harepost.conf"), adapt("conf/harepost.conf")).unwrap();
    std::os::unix::fs::symlink(format!("{ROOT}/examples"), folder.path().join("examples")).unwrap();

    let page = adapt("docs/tutorials.md") + &adapt("docs/state.md");
    let tutorial = page.split("\n## ").find(|section| section.starts_with(title)).unwrap();
    let programs = Path::new(env!("CARGO_BIN_EXE_harepost")).parent().unwrap().display();
    let mut shell = Command::new("bash");
    shell.env_clear().env("PATH", format!("{programs}:/usr/bin:/bin:/usr/sbin")).env("HOME", folder.path());
    if tutorial.contains("with no config") {
        let listeners = [("API", api), ("SOURCE_AMQP", amqp), ("SOURCE_MQTT", mqtt)];
        shell.envs(
            listeners.map(|(name, port)| (format!("HAREPOST_{name}_LISTEN"), format!("127.0.0.1:{port}"))),
        );
    }
    let output = || File::options().create(true).append(true).open(folder.path().join("output")).unwrap();
    let mut shell =
        shell.current_dir(&folder).stdin(Stdio::piped()).stdout(output()).stderr(output()).spawn().unwrap();
    // The shell ends when its input does, also after a failure here.
    let mut keyboard = shell.stdin.take().unwrap();
    writeln!(keyboard, "trap 'kill $(jobs -p); wait' EXIT").unwrap();
    let (blocks, mut checked) = (Regex::new(r"(?s)```(sh|text)\n(.*?)```").unwrap(), 0);
    for block in blocks.captures_iter(tutorial) {
        if &block[1] == "sh" {
            write!(keyboard, "{}", &block[2]).unwrap();
            continue;
        }
        for line in block[2].lines() {
            until(line, || fs::read_to_string(folder.path().join("output")).unwrap().contains(line));
            checked += 1;
        }
    }
    drop(keyboard);
    shell.wait().unwrap();
    assert!(checked >= 3);
}

#[test]
#[ignore = "needs RabbitMQ and clients"]
fn the_tutorial_beside_rabbitmq_works() {
    let url = Broker::shared().url();
    let publish = format!("amqp-publish --url {} -p -r q_tutorial", url.trim_end_matches('/'));
    // The log line comes a moment before the dead letter is stored, and this test types faster than a reader.
    let is_stored = "harepost dead list --config conf/harepost.conf | grep -q order-2";
    let replay =
        format!("for _ in $(seq 300); do {is_stored} && break; sleep 0.2; done; harepost dead replay");
    let changes = [
        ("harepost dead replay", replay),
        ("amqp://guest:guest@localhost:5672/", url),
        ("Name = harepost", "Name = q_tutorial".into()),
        ("amqp-publish -p -r harepost", publish),
    ];
    follow("Beside RabbitMQ", &changes);
}

#[test]
#[ignore = "needs clients"]
fn the_tutorial_from_devices_to_slack_works() {
    follow("From devices to Slack", &[]);
}

#[test]
#[ignore = "needs clients"]
fn the_tutorial_on_signed_webhooks_works() {
    follow("Signed webhooks", &[]);
}

#[test]
fn the_way_to_back_up_and_restore_works_on_the_embedded_store() {
    follow("Backing up and restoring", &[]);
}

#[test]
#[ignore = "needs RabbitMQ"]
fn the_way_to_back_up_and_restore_works_on_rabbitmq() {
    let url = Broker::shared().url();
    let store = format!("[Connection]\nRabbitmqURL = {url}\n[Queue]\nName = q_backup\n[Store]\nPath");
    follow("Backing up and restoring", &[("[Store]\nPath", store)]);
}

#[test]
fn every_link_leads_to_a_file_and_a_heading() {
    let anchor = |heading: &str| {
        let kept = heading.chars().filter(|&letter| letter.is_alphanumeric() || " -_".contains(letter));
        kept.collect::<String>().trim().to_lowercase().replace(' ', "-")
    };
    let (link, mut broken) = (Regex::new(r"\]\(([^):#]*)(?:#([^)]+))?\)").unwrap(), Vec::new());
    let docs = fs::read_dir(format!("{ROOT}/docs")).unwrap().map(|entry| entry.unwrap().path());
    for page in
        docs.chain([Path::new(ROOT).join("README.md")]).filter(|page| page.extension().unwrap() == "md")
    {
        for found in link.captures_iter(&fs::read_to_string(&page).unwrap()) {
            let target = if found[1].is_empty() { page.clone() } else { page.with_file_name(&found[1]) };
            let has_heading = |wanted: regex_lite::Match| {
                let text = fs::read_to_string(&target).unwrap();
                text.lines().any(|line| line.starts_with('#') && anchor(line) == wanted.as_str())
            };
            if !target.exists() || !found.get(2).is_none_or(has_heading) {
                broken.push(format!("{}: {}", page.display(), &found[0]));
            }
        }
    }
    assert_eq!(broken, [""; 0]);
}
