//! Inputs within the stated limits that take far more memory, once read, than they have bytes.

use std::io::{Read, Write};
use std::net::{TcpListener, TcpStream};

use lapin::types::AMQPValue;
use serde_json::{Map, Value, json};

use super::client::persistent;
use super::http::{Caller, connect};
use super::rig::Rig;
use super::until;

/// One such input. It needs the API.
pub struct HeavyInput {
    pub name: &'static str,
    pub needs_rabbit: bool,
    /// What each of a hundred routes has as its `Body`, with `{n}` for its number.
    route_body: Option<&'static str>,
    /// Is given the URLs of receivers that hang. The connections that it returns stay open.
    send: fn(&Rig, &[String]) -> Vec<TcpStream>,
}

const fn input(name: &'static str, send: fn(&Rig, &[String]) -> Vec<TcpStream>) -> HeavyInput {
    HeavyInput { name, needs_rabbit: false, route_body: None, send }
}

pub const INPUTS: [HeavyInput; 7] = [
    input("jobs with 990 headers", envelope_headers),
    HeavyInput { needs_rabbit: true, ..input("messages with 8,000 AMQP headers", amqp_headers) },
    HeavyInput {
        route_body: Some("payload.text"),
        ..input("100 routes that make the same 7 MB", large_event)
    },
    HeavyInput {
        route_body: Some("[{n}, payload.text]"),
        ..input("100 routes that each make 7 MB", large_event)
    },
    input("a list that shares 9 KB of request headers", long_list),
    input("380 API calls that stop short of 1 MB", half_calls),
    input("9,000 connections that are kept after 60 KB", kept_connections),
];

impl HeavyInput {
    pub fn config(&self) -> String {
        let route = |n: usize| {
            let body = self.route_body?.replace("{n}", &n.to_string());
            Some(format!("[Route \"r{n}\"]\nSource = api\nMatch = t\nUrl = {{receiver}}/\nBody = {body}\n"))
        };
        (0..100).filter_map(route).collect()
    }

    /// Runs it against a new service, and gives that one's peak memory.
    pub fn peak_mib(&self, rig: &Rig) -> f64 {
        let hanging = [(); 40].map(|()| TcpListener::bind("127.0.0.1:0").unwrap());
        let urls = hanging.each_ref().map(|socket| format!("http://{}/", socket.local_addr().unwrap()));
        let service = rig.start();
        let _open = (self.send)(rig, &urls);
        rig.send("behind it", &rig.job("/"));
        rig.receiver.job("behind it");
        service.mib("VmHWM")
    }
}

fn wait_until_taken(rig: &Rig) {
    let mut api = Caller::to(rig.port);
    until("the jobs to be taken", || api.get("/api/v1/status").json()["jobs"]["backlog"] == 0);
}

fn envelope_headers(rig: &Rig, urls: &[String]) -> Vec<TcpStream> {
    let headers = Map::from_iter((0..990).map(|n| (format!("x-{n}"), json!("1"))));
    let list = Value::from_iter(urls.iter().map(|url| json!({"url": url, "headers": headers})));
    (0..40).for_each(|_| assert_eq!(Caller::to(rig.port).post(&list).status, 202));
    wait_until_taken(rig);
    Vec::new()
}

fn amqp_headers(rig: &Rig, urls: &[String]) -> Vec<TcpStream> {
    let names = Vec::from_iter((0..8000).map(|n| format!("{n:x}")));
    let properties =
        persistent(&Vec::from_iter(names.iter().map(|name| (&**name, AMQPValue::Boolean(true)))));
    for url in urls.iter().cycle().take(400) {
        rig.client.publish(&rig.name, [(json!({"url": url}).to_string().into_bytes(), properties.clone())]);
    }
    wait_until_taken(rig);
    Vec::new()
}

fn large_event(rig: &Rig, _: &[String]) -> Vec<TcpStream> {
    let answer = Caller::to(rig.port).send("POST /api/v1/topics/t", &json!({"text": "x".repeat(7_000_000)}));
    // On a busy machine the store may not take 700 MB in time.
    assert!([202, 503].contains(&answer.status), "{}", answer.body);
    Vec::new()
}

fn long_list(rig: &Rig, urls: &[String]) -> Vec<TcpStream> {
    let headers = format!(
        "Host: 127.0.0.1\r\ntraceparent: {0}\r\ntracestate: {0}\r\nOrdering-Key: {1}",
        "a".repeat(4000),
        "k".repeat(1000)
    );
    for (count, status) in [(10_000, 413), (3000, 202)] {
        let list = Value::from(vec![json!({"url": urls[0]}); count]).to_string();
        assert_eq!(Caller::to(rig.port).call("POST /api/v1/jobs", &headers, &list).unwrap().status, status);
    }
    Vec::new()
}

fn half_calls(rig: &Rig, _: &[String]) -> Vec<TcpStream> {
    let head = "PUT /api/v1/destinations/a HTTP/1.1\r\nHost: 127.0.0.1\r\nContent-Length: 1000000\r\n\r\n";
    let call = format!("{head}{}", " ".repeat(999_000));
    let begin = |_| {
        let mut client = connect(rig.port);
        client.set_nonblocking(true).unwrap();
        assert!(client.write(call.as_bytes()).unwrap() > head.len());
        client
    };
    (0..380).map(begin).collect()
}

fn kept_connections(rig: &Rig, _: &[String]) -> Vec<TcpStream> {
    let call =
        format!("POST /api/v1/jobs HTTP/1.1\r\nHost: 127.0.0.1\r\nContent-Length: 60000\r\n\r\n{:60000}", "");
    let keep = |_| {
        let (mut client, mut answer) = (connect(rig.port), [0; 1000]);
        client.write_all(call.as_bytes()).unwrap();
        assert!(client.read(&mut answer).unwrap() > 0);
        (!String::from_utf8_lossy(&answer).contains("connection: close")).then_some(client)
    };
    (0..9000).filter_map(keep).collect()
}
