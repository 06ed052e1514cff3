//! A newcomer's first minutes: no config, the demo, the example configs and the docs' examples.

use std::fs;
use std::net::TcpListener;
use std::process::Command;

use crate::support::broker::Broker;
use crate::support::peers::{ROOT, python};
use crate::support::process::Tool;
use crate::support::receiver::Receiver;
use crate::support::rig::{Rig, harepost, run};
use crate::support::{eventually, free_port};

/// The service with no config, but on other ports than the usual ones.
fn without_config(home: &std::path::Path, [api, amqp, mqtt]: [u16; 3]) -> Command {
    let mut command = harepost(home);
    command.env("HOME", home);
    for (name, port) in [("API", api), ("SOURCE_AMQP", amqp), ("SOURCE_MQTT", mqtt)] {
        command.env(format!("HAREPOST_{name}_LISTEN"), format!("127.0.0.1:{port}"));
    }
    command
}

/// Each command in a page's `sh` blocks that begins with one of these programs.
fn commands(page: &str, programs: &[&str]) -> Vec<String> {
    let text = fs::read_to_string(format!("{ROOT}/{page}")).unwrap().replace("\\\n", "");
    let blocks = text.split("```sh\n").skip(1).map(|block| block.split("```").next().unwrap());
    blocks
        .flat_map(str::lines)
        .filter(|line| programs.iter().any(|program| line.starts_with(program)))
        .map(str::to_owned)
        .collect()
}

fn shell(command: &str, receiver: &Receiver) -> String {
    let command = command
        .replace("127.0.0.1:8000", &receiver.address.to_string())
        .replace("python3 ", &format!("{} ", python()));
    Tool::start(Command::new("sh").args(["-c", &command]).env("NO_PROXY", "*").current_dir(ROOT), b"")
        .finish()
}

#[test]
#[ignore = "needs clients"]
fn with_no_config_it_says_where_it_is_and_every_documented_publisher_works() {
    let (home, ports, receiver) =
        (tempfile::tempdir().unwrap(), [(); 3].map(|()| free_port()), Receiver::start());
    let service = Tool::start(&mut without_config(home.path(), ports), b"");
    let line = eventually("a line to paste", || {
        Some(format!("curl {}", service.output().split_once(" - curl ")?.1.lines().next()?))
    });
    let said = service.output();
    assert!(
        said.contains(&home.path().display().to_string())
            && ports.iter().all(|port| said.contains(&format!("://127.0.0.1:{port}"))),
        "{said}"
    );

    let pages = ["README.md", "docs/http.md", "docs/devices.md", "docs/amqp.md"];
    // A topic needs a route, and so a config.
    let examples = pages
        .map(|page| commands(page, &["curl http://127.0.0.1:8670/api/v1/jobs", "mosquitto_pub", "python3"]));
    assert!(examples[0].len() == 3 && examples.iter().all(|page| !page.is_empty()));
    for (done, example) in examples.concat().into_iter().chain([line]).enumerate() {
        let on_our_ports = ["8670", "8672", "8683"].iter().zip(ports).fold(example, |text, (usual, port)| {
            [":", " "].iter().fold(text, |text, before| {
                text.replace(&format!("{before}{usual}"), &format!("{before}{port}"))
            })
        });
        println!("{on_our_ports}\n{}", shell(&on_our_ports, &receiver));
        receiver.wait_for(done + 1);
    }
    let send =
        Tool::start(without_config(home.path(), ports).args(["send", "--url", &receiver.url("/")]), b"");
    let said = send.finish();
    let (store, id) = said.trim().split_once('\n').unwrap();
    assert!(store.starts_with("Using the store in the folder "), "{said}");
    receiver.job(id);
}

#[test]
#[ignore = "needs RabbitMQ and clients"]
fn the_documented_rabbitmq_publisher_works() {
    let rig = Rig::new("");
    let (_service, examples) = (rig.start(), commands("docs/amqp.md", &["amqp-publish"]));
    let example = examples[0].replace("-r harepost", &format!("-r {}", rig.name));
    shell(
        &example.replace("amqp://guest:guest@localhost:5672", Broker::shared().url().trim_end_matches('/')),
        &rig.receiver,
    );
    assert_eq!(rig.receiver.wait_for(1)[0].body, "hello");
}

#[test]
fn a_port_in_use_gets_a_message_that_says_what_to_change() {
    let (home, taken) = (tempfile::tempdir().unwrap(), TcpListener::bind("127.0.0.1:0").unwrap());
    let port = taken.local_addr().unwrap().port();
    let said = Tool::start(&mut without_config(home.path(), [free_port(), free_port(), port]), b"").finish();
    assert!(
        said.contains("Change Listen in [Source \"mqtt\"], or set HAREPOST_SOURCE_MQTT_LISTEN=127.0.0.1:"),
        "{said}"
    );
}

#[test]
fn the_demo_runs_to_its_end() {
    let demo = run(tempfile::tempdir().unwrap().path(), &["demo"]);
    assert_eq!((demo.code, demo.stdout.matches(": delivered").count()), (Some(0), 5), "{demo:?}");
}

#[test]
fn completions_and_the_version_are_printed() {
    for (arguments, expected) in [
        (&["completions", "bash"][..], "--queues-only"),
        (&["completions", "fish"], "-l queues-only"),
        (&["--version"], env!("CARGO_PKG_VERSION")),
    ] {
        let printed = run(ROOT.as_ref(), arguments).stdout;
        assert!(printed.contains(expected), "{arguments:?}");
    }
}

#[test]
fn every_example_config_loads() {
    let configs: Vec<_> = fs::read_dir(format!("{ROOT}/conf"))
        .unwrap()
        .map(|entry| entry.unwrap().path())
        .filter(|path| path.extension().is_some_and(|ending| ending == "conf"))
        .collect();
    assert_eq!(configs.len(), 4);
    for config in configs {
        let (text, mut command) = (fs::read_to_string(&config).unwrap(), harepost(ROOT.as_ref()));
        let value =
            |name: &str| if name.ends_with("URL") { "https://example.com/?key=hunter2" } else { "hunter2" };
        let names = text.split("$(").skip(1).map(|rest| rest.split(')').next().unwrap());
        command.envs(names.map(|name| (name, value(name))));
        command.envs(
            text.contains("PasswordFile").then_some(("HAREPOST_SOURCE_DEVICES_PASSWORDFILE", "/dev/null")),
        );
        let shown = Tool::start(command.arg("check").arg(&config), b"").finish();
        assert!(shown.starts_with("[Connection]") && !shown.contains("hunter2"), "{config:?}: {shown}");
    }
}
