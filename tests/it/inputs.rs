//! Envelopes, configs and commands as people type them.

use serde_json::{Value, json};

use crate::support::http::Caller;
use crate::support::rig::Rig;
use crate::support::{unix_millis, until};

#[test]
fn near_misses_in_an_envelope_are_taken_or_named() {
    let rig = Rig::with_api("");
    let (_service, mut api, began) = (rig.start(), Caller::to(rig.port), unix_millis());
    let url = rig.receiver.url("/");
    let headers =
        json!([{"name": "X-A", "value": "1"}, {"key": "X-B", "value": 2}, ["X-C", "3"], {"X-D": "4"}]);
    let answer = api.post(&json!({"url": url, "messageId": "camel", "deliverAfter": 1, "headers": headers}));
    assert_eq!(answer.json(), json!({"message_id": "camel"}));
    let seen = rig.receiver.job("camel");
    assert_eq!(["x-a", "x-b", "x-c", "x-d"].map(|name| seen.header(name).unwrap()), ["1", "2", "3", "4"]);
    assert!(seen.at >= began + 1000 && seen.header("name").is_none());

    let both = format!(
        r#"{{"url": "{url}", "message_id": "own", "messageId": "other", "payload": 1, "heders": {{}}}}"#
    );
    let answer = api.try_post(&both).unwrap().json();
    let warnings = answer["warnings"].to_string();
    assert_eq!(answer["message_id"], "own");
    assert!(
        ["'messageId' is ignored", "Did you mean 'body'", "Did you mean 'headers'"]
            .iter()
            .all(|part| warnings.contains(part)),
        "{warnings}"
    );

    for (field, value, hint) in [
        ("deliver_at", json!("20261220"), "1970"),
        ("expiration", json!(3600), "not a duration"),
        ("deliver_at", json!("2026-12-20 10:00"), "offset"),
    ] {
        let answer = api.post(&json!({"url": url, field: value}));
        assert!(
            answer.status == 400 && answer.body.contains(field) && answer.body.contains(hint),
            "{answer:?}"
        );
    }
    assert_eq!(api.post(&json!({"url": url, "deliver_at": 0})).status, 202);
}

#[test]
fn ndjson_is_a_list() {
    let rig = Rig::with_api("");
    let (_service, mut api) = (rig.start(), Caller::to(rig.port));
    let lines = format!("{}\r\n\n{}\n", rig.job_with_id(0), rig.job_with_id(1));
    assert_eq!(api.try_post(&lines).unwrap().json(), json!({"message_ids": ["0", "1"]}));
    assert!(api.try_post(&format!("{lines}{{\"url\": 1")).unwrap().body.contains("index 2"));
    rig.receiver.wait_for_each(2);
}

#[test]
fn check_warns_of_what_is_surely_unmeant() {
    let rig = Rig::embedded("");
    assert_eq!(rig.run(&["check", "conf"]).stderr, "");
    let route = "[Source \"m\"]\nProtocol = mqtt\nUrl = mqtt://h\nTopic = a/#\n[Route \"r\"]\nSource = m\nUrl = http://h/";
    for (config, warning) in [
        (format!("{route}\nFilter = a = 1\nFilter = a = 2"), "two values"),
        (format!("{route}\nFilter = $.a[0] = 1"), "items.0.name"),
        (format!("{route}\nMatch = b/+"), "can never match"),
        ("[Http]\nConcurrency = 64".into(), "can hold up all others"),
        ("PrefetchBytes = 1MiB".into(), "MaxSize"),
        ("[Destination \"h\"]\nConcurrency = 600".into(), "can hold up all others"),
        ("[Retry]\nInitial = 1h\nMax = 1m".into(), "less than Initial"),
        ("[Api]\nListen = 1\nToken = $API_TOKEN".into(), "$(NAME)"),
    ] {
        rig.configure(&config);
        let output = rig.run(&["check", "conf"]);
        assert!(output.code == Some(0) && output.stderr.contains(warning), "{config}: {output:?}");
    }
    std::fs::create_dir(rig.path("conf.d")).unwrap();
    for file in ["conf.d/a.conf", "conf.d/b.conf"] {
        std::fs::write(rig.path(file), "[Store]\nPath =\n[Destination \"h\"]\nHeader = A: b").unwrap();
    }
    let said = rig
        .command()
        .env("HOME", ".")
        .args(["check", "conf.d"])
        .output()
        .map(|_| rig.read("stderr"))
        .unwrap();
    assert!(said.contains("[Destination \"h\"] is in both conf.d/a.conf:3 and conf.d/b.conf:3"), "{said}");
}

#[test]
fn check_prints_no_part_of_a_password_however_the_url_is_broken() {
    let rig = Rig::embedded("");
    let source = "[Source \"s\"]\nProtocol = mqtt\nTopic = t\nUrl = mqtt";
    for start in [
        "[Connection]\nRabbitmqURL = amqp",
        "[Connection]\nRabbitmqURL = ampq",
        source,
        "[Notify]\nUrl = https",
        "[History]\nUrl = postgres",
        "[Api]\nListen = http",
        "[Queue]\nName = amqp",
    ] {
        for password in [
            "7777#hunter",
            "7777;hunter",
            "7777/hunter",
            "7777?hunter",
            "a@hunter/7777",
            "hunter 7777",
            "hunter:7777",
        ] {
            rig.configure(&format!("{start}://ann:{password}@host/"));
            let output = rig.run(&["check", "conf"]);
            let said = output.stdout + &output.stderr;
            assert!(said.contains("conf:") || said.contains("***"), "{start} {password}: {said}");
            assert!(!said.contains("hunter") && !said.contains("7777"), "{start} {password}: {said}");
        }
    }
}

#[test]
fn a_variable_in_braces_is_not_taken_for_the_token() {
    let rig = Rig::embedded(&format!("{}\nToken = ${{API_TOKEN}}", crate::http_api::API));
    assert!(rig.run(&["check", "conf"]).stderr.contains("$(API_TOKEN)"));
    let _service = rig.start_with(rig.command().env("API_TOKEN", "real"));
    let status = |token| {
        Caller::to(rig.port).call("GET /api/v1/status", &format!("Authorization: Bearer {token}"), "")
    };
    assert_eq!(["real", "${API_TOKEN}"].map(|token| status(token).unwrap().status), [200, 401]);
}

#[test]
fn a_filter_chooses_the_same_jobs_everywhere() {
    let rig = Rig::with_api("");
    let (_service, mut api) = (rig.start(), Caller::to(rig.port));
    rig.send("a", &rig.job("/post/404/0"));
    rig.send(
        "b",
        &json!({"url": rig.receiver.url("/post/500/0").replace("127.0.0.1", "localhost"), "max_attempts": 1}),
    );
    rig.dead(2);
    let ids = |items: &Value| {
        let mut ids: Vec<_> =
            items.as_array().unwrap().iter().map(|item| item["message_id"].as_str().unwrap()).collect();
        ids.sort_unstable();
        ids.concat()
    };
    let with_port = format!("LOCALHOST.:{}", rig.receiver.address.port());
    for (name, value, chosen) in [
        ("host", "127.0.0.1", "a"),
        ("host", "local*", "b"),
        ("host", &with_port, "b"),
        ("host", "localhost:80", ""),
        ("outcome", "rejected", "a"),
        ("reason", "exhausted", "b"),
        ("source", "api", "ab"),
        ("source", "main", ""),
        ("since", "1h", "ab"),
        ("until", "1h", ""),
    ] {
        let by_routes = ["jobs", "dead"]
            .map(|route| ids(&api.get(&format!("/api/v1/{route}?{name}={value}")).json()["items"]));
        let by_command =
            ids(&serde_json::from_str(&rig.ok(&format!("dead list conf --json --{name} {value}"))).unwrap());
        assert_eq!([&by_routes[0], &by_routes[1], &by_command], [chosen; 3], "{name}={value}");
    }
    assert_eq!(ids(&api.get("/api/v1/jobs?id=a&id=b").json()["items"]), "ab");
    assert_eq!(api.get("/api/v1/dead?host=a&host=b").status, 400);
}

#[test]
fn commands_take_the_config_alike_and_name_their_store() {
    let rig = Rig::with_api("");
    let send = || rig.run(&["--config", "conf", "send", "--url", &rig.receiver.url("/")]).stderr;
    assert!(["the folder data", "no Harepost is running"].iter().all(|part| send().contains(part)));
    let _service = rig.start();
    assert_eq!(send(), "Using the store in the folder data.\n");
    assert!(rig.run(&["dead", "--config=conf", "list"]).stderr.contains("the folder data"));
    until("the API", || rig.run(&["health", "conf"]).code == Some(0));
    for command in ["check", "status", "health", "dead list", "trace off"] {
        for words in [
            format!("{command} conf"),
            format!("{command} --config conf"),
            format!("--config conf {command}"),
        ] {
            rig.ok(&words);
        }
    }
}
