//! Metrics, logs, the trace, the API's description and the dashboard.

use std::process::Command;

use serde_json::{Value, json};

use crate::http_api::API;
use crate::support::client::text;
use crate::support::http::Caller;
use crate::support::peers::{ROOT, script};
use crate::support::process::Tool;
use crate::support::rig::Rig;
use crate::support::{free_port, until};

#[test]
#[ignore = "needs clients"]
fn metrics_count_what_happened_and_pass_promtool() {
    let down = format!("http://127.0.0.1:{}", free_port());
    let rig = Rig::embedded(&format!(
        "{API}\n[Destination \"*\"]\nBreakAfter = 2\nSchedule = 1h\n[Source \"s\"]\nProtocol = mqtt\nUrl = mqtt{}\nTopic = t",
        &down[4..]
    ));
    let (_service, mut api) = (rig.start(), Caller::to(rig.port));
    api.post(&json!([rig.job("/"), rig.job("/post/200/0.3"), rig.job("/post/404/0"), rig.job("/post/200/600"), {"url": down}, {"url": down}]));
    for (series, value) in [
        ("attempt_duration_seconds_count", 5.0),
        ("jobs_waiting", 2.0),
        ("jobs_accepted_total{source=\"api\"}", 6.0),
        ("jobs_total{source=\"api\",outcome=\"delivered\"}", 2.0),
        ("jobs_total{source=\"api\",outcome=\"rejected\"}", 1.0),
        ("attempts_total{class=\"4xx\"}", 1.0),
        ("attempts_total{class=\"error\"}", 2.0),
        ("lateness_seconds_bucket{le=\"+Inf\"}", 6.0),
        ("attempts_in_flight", 1.0),
        ("source_up{source=\"s\"}", 0.0),
        (&format!("breaker_open{{destination=\"{down}\"}}"), 1.0),
    ] {
        api.wait_for_metric(series, value);
    }
    let (metrics, rules) =
        (api.get("/metrics").body, std::fs::read_to_string(format!("{ROOT}/conf/alerts.yaml")).unwrap());
    let promtool = |what: &[&str], input: &str| {
        Tool::start(Command::new("promtool").arg("check").args(what), input.as_bytes()).finish()
    };
    assert_eq!(promtool(&["metrics"], &metrics), "");
    assert!(promtool(&["rules", "/dev/stdin"], &rules).contains("SUCCESS: 10 rules"));
    for used in rules.split("harepost_").skip(1).map(|rest| rest.split(['{', '[', ' ']).next().unwrap()) {
        assert!(metrics.contains(&format!("# TYPE harepost_{used} ")), "{used}");
    }
    let table = rig.ok("status --config conf");
    assert!(
        table.lines().any(|line| line.starts_with(&down) && line.contains("open") && line.contains("100%")),
        "{table}"
    );
}

#[test]
#[ignore = "needs RabbitMQ"]
fn logs_can_be_json_and_a_traceparent_reaches_the_receiver() {
    const PARENT: &str = "00-0af7651916cd43dd8448eb211c80319c-b7ad6b7169203331-01";
    let rig = Rig::new(&format!("{API}\n[Log]\nFormat = json"));
    let service = rig.start();
    rig.send_with("a\"\n", &rig.job("/"), &[("traceparent", text(PARENT)), ("tracestate", text("a=b"))]);
    assert_eq!(rig.receiver.wait_for(1)[0].header("tracestate"), Some("a=b"));
    Caller::to(rig.port)
        .call(
            "POST /api/v1/jobs",
            &format!("Host: localhost\r\nTraceparent: {PARENT}"),
            &rig.job("/").to_string(),
        )
        .unwrap();
    assert!(rig.receiver.wait_for(2).iter().all(|seen| seen.header("traceparent") == Some(PARENT)));
    rig.wait_for_log("Dropping", 2);
    service.stop();
    let lines: Vec<Value> = rig.read("log").lines().map(|line| serde_json::from_str(line).unwrap()).collect();
    let story: Vec<_> = lines
        .iter()
        .filter(|line| line["message_id"] == "a\"\n")
        .map(|line| line["message"].clone())
        .collect();
    assert_eq!(story, ["Parsed successfully", "Http request success: 200 OK", "Dropping"]);
}

#[test]
#[ignore = "needs RabbitMQ"]
fn the_trace_is_published_only_while_it_is_on() {
    let rig = Rig::new(API);
    let (_service, queue) = (rig.start(), rig.queue("_seen"));
    assert_eq!(Caller::to(rig.port).get("/api/v1/trace").json()["enabled"], false);
    assert!(rig.ok("trace on --config conf").contains(&rig.queue("_trace")));
    rig.client.declare(&queue, &[]).unwrap();
    rig.client.bind(&queue, &rig.queue("_trace"), "#");
    let keys = |id: &str, path| {
        rig.send(id, &rig.job(path));
        let events = [(); 3].map(|()| rig.client.take(&queue));
        assert!(
            events
                .iter()
                .all(|event| serde_json::from_slice::<Value>(&event.data).unwrap()["message_id"] == id)
        );
        events.map(|event| event.routing_key.to_string())
    };
    assert_eq!(keys("1", "/post/404/0"), ["accept.main", "attempt.127.0.0.1", "done.rejected"]);
    rig.ok("trace off --config conf");
    rig.send("unseen", &rig.job("/"));
    rig.story("unseen");
    rig.ok("trace on --config conf");
    assert_eq!(keys("2", "/")[2], "done.delivered");
}

#[test]
fn tail_shows_what_its_filters_let_through_and_does_not_hold_up_a_stop() {
    let rig = Rig::embedded(&format!("{API}\nToken = t"));
    let service = rig.start();
    let tails = ["--id b", "--json --outcome rejected", "--host other"].map(|options| {
        Tool::start(rig.command().args(["tail", "--config", "conf"]).args(options.split(' ')), b"")
    });
    until("all to listen", || tails.iter().all(|tail| tail.output().starts_with("Listening")));
    for (id, path) in [("a", "/post/404/0"), ("b", "/?key=hunter2")] {
        rig.ok(&format!("send --config conf --id {id} --url {}", rig.receiver.url(path)));
    }
    until("the events", || tails[0].output().contains("delivered") && tails[1].output().contains("rejected"));
    service.stop();
    let [by_id, by_outcome, by_host] =
        tails.map(|tail| tail.finish().lines().skip(1).map(str::to_owned).collect::<Vec<_>>());
    assert_eq!([by_id.len(), by_outcome.len(), by_host.len()], [4, 2, 1]);
    assert!(by_id[1].contains(&format!("  b  attempt 1 on {}: 200 in ", rig.receiver.address)), "{by_id:?}");
    assert_eq!(serde_json::from_str::<Value>(&by_outcome[0]).unwrap()["error"], "404 Not Found");
    assert!(!rig.read("err").contains("not stored in time"));
}

#[test]
#[ignore = "needs clients"]
fn every_route_answers_as_openapi_json_says() {
    let route = "[Route \"r\"]\nSource = api\nUrl = {receiver}";
    let rig = Rig::embedded(&format!("{API}\n[Hub]\nManifest = services.json\n{route}"));
    std::fs::write(rig.path("services.json"), r#"{"services": [{"name": "a", "publishes": ["t"]}]}"#)
        .unwrap();
    let (_service, mut api) = (rig.start(), Caller::to(rig.port));
    api.post(&json!([{"url": rig.receiver.url("/post/404/0"), "message_id": "x"}, rig.job("/post/200/600")]));
    rig.dead(1);
    let (described, mut cases) = (api.get("/openapi.json").json(), Vec::new());
    let methods = ["put", "patch", "get", "post", "delete"];
    for (method, (path, operations)) in methods
        .iter()
        .flat_map(|method| described["paths"].as_object().unwrap().iter().map(move |entry| (method, entry)))
    {
        let Some(operation) = operations.get(method) else { continue };
        let body = match (*method, path.trim_start_matches("/api/v1/")) {
            ("post", "jobs") => rig.job("/"),
            ("post", "messages" | "topics/{topic}") => json!({"message_type": "t"}),
            ("post", "dead/replay") | ("delete", "dead") => json!({"host": "nowhere"}),
            ("put" | "patch", "destinations/{name}") => json!({"Url": rig.receiver.url("/")}),
            ("post", "state") => api.get("/api/v1/state").json(),
            ("put", "trace") => json!({"enabled": true}),
            ("put", "sources/{name}") => json!({"Protocol": "mqtt", "Listen": "127.0.0.1:0"}),
            _ => Value::Null,
        };
        let filled = path
            .replace("{topic}", "t")
            .replace("{file}", "api.js")
            .replace("{name}", "latency")
            .replace("{id}", "x")
            .replace("{host}", "h");
        let request = format!("{} {filled}", method.to_uppercase());
        let answer = Caller::to(rig.port).send(&request, &body);
        let content = operation["responses"][answer.status.to_string()]["content"]
            .as_object()
            .unwrap_or_else(|| panic!("{request}: {answer:?}"));
        let (content_type, shape) = content.iter().next().unwrap();
        assert!(answer.head.contains(&format!("content-type: {content_type}\r\n")), "{request}: {answer:?}");
        cases.extend(
            (content_type == "application/json")
                .then(|| json!({"name": request, "schema": shape["schema"], "value": answer.json()})),
        );
        cases.extend((!body.is_null()).then(|| json!({"name": request, "schema": operation["requestBody"]["content"]["application/json"]["schema"], "value": body})));

        for name in operation["parameters"]
            .as_array()
            .unwrap()
            .iter()
            .filter(|parameter| parameter["in"] == "query")
            .map(|parameter| parameter["name"].as_str().unwrap())
        {
            let is_free_text = ["id", "id_prefix", "path", "for_destination", "source", "all"]
                .contains(&name)
                || (name == "destination" && *method == "get")
                || (path == "/api/v1/keys" && name != "limit")
                || [("host", "/api/v1/jobs"), ("cursor", "/api/v1/destinations")].contains(&(name, path));
            if !is_free_text {
                let refused = Caller::to(rig.port).send(&format!("{request}?{name}=%3C"), &json!({}));
                assert!(
                    refused.status == 400 && refused.body.contains(&format!("'{name}'")),
                    "{request} {name}: {refused:?}"
                );
            }
        }
    }
    let problem = api.get("/api/v1/status?verbose=1");
    assert!(problem.body.contains("'verbose' is unknown"));
    cases.push(json!({"name": "problem", "schema": {"$ref": "#/components/schemas/Problem"}, "value": problem.json()}));
    assert_eq!(
        script("validate.js", &json!({"components": described["components"], "cases": cases})).finish(),
        "checked 43\n"
    );
}

#[test]
#[ignore = "needs RabbitMQ"]
fn the_counts_go_on_when_the_channel_numbers_come_round() {
    let mut rig = Rig::new("");
    rig.url += "%2f?channel_max=40";
    rig.configure(API);
    let (_service, mut api) = (rig.start(), Caller::to(rig.port));
    for dead in 1..=4 {
        api.post(&rig.job("/post/404/0"));
        until("a new count", || api.metric("dead_letters").expect("a count") == f64::from(dead));
    }
}
