//! What receivers see, and what their answers do.

use std::io::{BufRead, BufReader, Write};
use std::net::{TcpListener, TcpStream};
use std::process::Command;
use std::sync::atomic::{AtomicUsize, Ordering};
use std::sync::mpsc;

use http::{Method, Version};
use serde_json::json;

use crate::support::receiver::{Receiver, Reply, Scheme, status};
use crate::support::rig::Rig;

pub const ONCE: &str = "[Retry]\nMaxAttempts = 1\n[Http]\nCaFile = ca.pem";
pub const OK: &str = "Http request success: 200 OK";

/// Gives each request's head, byte for byte. `answer` is told how many came before on that
/// connection, and says whether to keep it open.
pub fn raw_server(
    answer: fn(usize, &mut TcpStream) -> std::io::Result<bool>,
) -> (String, mpsc::Receiver<String>) {
    let listener = TcpListener::bind("127.0.0.1:0").unwrap();
    let (address, (heads, received)) = (listener.local_addr().unwrap().to_string(), mpsc::channel());
    std::thread::spawn(move || {
        for mut stream in listener.incoming().take(10).flatten() {
            let mut lines = BufReader::new(stream.try_clone().unwrap()).lines().map_while(Result::ok);
            for count in 0..10 {
                let head: Vec<_> = lines.by_ref().take_while(|line| !line.is_empty()).collect();
                if head.is_empty()
                    || heads.send(head.join("\n")).is_err()
                    || !answer(count, &mut stream).unwrap_or(false)
                {
                    break;
                }
            }
        }
    });
    (address, received)
}

/// Sends a job and gives the line with its result.
#[track_caller]
pub fn result_of(rig: &Rig, url: &str) -> String {
    let id = fastrand::u64(..).to_string();
    rig.send(&id, &json!({"url": url}));
    rig.story(&id).swap_remove(1)
}

#[test]
fn a_request_goes_out_as_written() {
    let (address, heads) = raw_server(|_, stream| {
        stream.write_all(b"HTTP/1.1 200 Fine\r\nBad Header : x\r\n\r\n").map(|()| false)
    });
    let rig = Rig::with_api("");
    let _service = rig.start();
    let headers =
        json!([{"x-my-header": 5, "SOAPAction": "Café 世界"}, {"host": "evil"}, {"Content-Length": "99"}]);
    rig.send(
        "1",
        &json!({"url": format!("http://ann:pw@{address}/a/../b//%2F é?q=1#frag"), "headers": headers}),
    );
    assert_eq!(rig.story("1")[1], "Http request success: 200 Fine");
    let expected = [
        "POST /a/../b//%2F%20%C3%A9?q=1 HTTP/1.1",
        &format!("Host: {address}"),
        "SOAPAction: Café 世界",
        "x-my-header: 5",
        concat!("User-Agent: harepost/", env!("CARGO_PKG_VERSION")),
        "Accept: */*",
        "Authorization: Basic YW5uOnB3",
        "Webhook-Id: 1",
        "Content-Length: 0",
    ];
    assert_eq!(heads.recv().unwrap(), expected.join("\n"));
}

#[test]
fn every_method_and_a_large_binary_body_arrive() {
    use base64::Engine;
    let rig = Rig::with_api(ONCE);
    let _service = rig.start();
    let bytes: Vec<u8> = (0..=255).cycle().take(3 << 20).collect();
    rig.send("big", &json!({"url": rig.receiver.url("/"), "body_base64": base64::prelude::BASE64_STANDARD.encode(&bytes)}));
    assert!(rig.receiver.wait_for(1)[0].body == bytes);
    for method in ["GET", "HEAD", "PUT", "PATCH", "DELETE", "OPTIONS", "TRACE", "CONNECT"] {
        rig.send(method, &json!({"url": rig.receiver.url("/"), "method": method}));
        assert_eq!(rig.story(method)[1], OK, "{method}");
        assert_eq!(rig.receiver.seen().last().unwrap().head.method, method);
    }
}

#[test]
fn connections_are_reused_over_http_https_http2_and_ipv6() {
    let rig = Rig::with_api(&format!("{ONCE}\n[Destination \"*\"]\nConcurrency = 4"));
    let _service = rig.start();
    for (address, scheme, version, most) in [
        ("127.0.0.1:0", Scheme::Http, Version::HTTP_11, 4),
        ("[::1]:0", Scheme::Https, Version::HTTP_11, 4),
        ("127.0.0.1:0", Scheme::Http2, Version::HTTP_2, 1),
    ] {
        let receiver = Receiver::on(address, scheme);
        rig.send_many(
            0..100,
            &json!({"url": receiver.url("/hook").replace("127.0.0.1", "localhost"), "body": {"a": 1}}),
        );
        let seen = receiver.wait_for(100);
        assert!(seen.iter().all(|seen| seen.head.version == version && seen.body == r#"{"a":1}"#));
        assert!(receiver.connections() <= most, "{scheme:?}: {}", receiver.connections());
    }
}

#[test]
fn a_certificate_must_lead_to_a_trusted_root_and_name_the_host() {
    let rig = Rig::with_api("[Retry]\nMaxAttempts = 1");
    let receiver = Receiver::on("127.0.0.1:0", Scheme::Https);
    let service = rig.start();
    assert!(result_of(&rig, &receiver.url("/")).contains("invalid peer certificate: UnknownIssuer"));
    service.stop();
    let _service = rig.start_with(rig.command().env("SSL_CERT_FILE", "ca.pem"));
    assert_eq!(result_of(&rig, &receiver.url("/")), OK);
    let misnamed = Receiver::on("127.0.0.2:0", Scheme::Https);
    assert!(result_of(&rig, &misnamed.url("/")).contains("not valid for name"));
}

#[test]
fn redirects_keep_or_drop_method_body_and_credentials() {
    let (rig, other) = (Rig::with_api(ONCE), Receiver::start());
    let _service = rig.start();
    let elsewhere = other.url("/landed");
    rig.receiver.script(move |seen, _| match seen.head.uri.path().split('/').collect::<Vec<_>>()[..] {
        ["", code, "here"] => status(code.parse().unwrap()).with("location", "../landed"),
        ["", code, "away"] => status(code.parse().unwrap()).with("location", &elsewhere),
        _ => status(200),
    });
    let headers =
        json!({"Authorization": "x", "X-Hub-Signature": "x", "Content-Type": "a/b", "X-Trace": "t"});
    for (code, keeps) in [(301, true), (302, false), (303, false), (307, true), (308, true)] {
        for (place, receiver) in [("here", &rig.receiver), ("away", &other)] {
            let id = format!("{code}/{place}");
            rig.send(&id, &json!({"url": rig.receiver.url(&format!("/{id}")), "method": "PUT", "headers": headers, "body": "b"}));
            assert_eq!(rig.story(&id)[1], OK);
            let landed = receiver.seen().pop().unwrap();
            let has = |name| landed.header(name).is_some();
            assert_eq!(
                (landed.head.uri.path(), has("x-trace"), has("content-type")),
                ("/landed", true, keeps),
                "{id}"
            );
            assert_eq!(
                (&landed.head.method, landed.body.len()),
                if keeps { (&Method::PUT, 1) } else { (&Method::GET, 0) }
            );
            assert_eq!([has("authorization"), has("x-hub-signature")], [place == "here"; 2], "{id}");
        }
    }
}

#[test]
fn redirects_end_at_ten_hops_the_time_out_or_a_destinations_wish() {
    let rig = Rig::with_api(&format!(
        "{ONCE}\n[Destination \"localhost\"]\nRedirects = fail\n[Destination \"127.0.0.2\"]\nTimeout = 1"
    ));
    let _service = rig.start();
    rig.receiver.script(|_, _| status(307).with("location", "/again"));
    assert!(result_of(&rig, &rig.receiver.url("/")).ends_with("stopped after 10 redirects"));
    assert_eq!(rig.receiver.count(), 11);
    assert!(
        result_of(&rig, &rig.receiver.url("/").replace("127.0.0.1", "localhost"))
            .ends_with("307 Temporary Redirect")
    );

    let slow = Receiver::on("127.0.0.2:0", Scheme::Http);
    slow.script(|_, _| Reply {
        delay: std::time::Duration::from_millis(400),
        ..status(307).with("location", "/")
    });
    assert!(result_of(&rig, &slow.url("/")).contains("Timeout exceeded"));
}

#[test]
fn an_endless_or_stalled_body_does_not_undo_a_delivery() {
    static CUT_OFF: AtomicUsize = AtomicUsize::new(0);
    let endless = raw_server(|_, stream| {
        stream.write_all(b"HTTP/1.1 200 OK\r\n\r\n")?;
        // 64 MiB is more than the sockets' buffers hold.
        let written = (0..1024).try_for_each(|_| stream.write_all(&[b'x'; 65_536]));
        CUT_OFF.fetch_add(written.is_err().into(), Ordering::Relaxed);
        Ok(false)
    });
    let stalled = raw_server(|_, stream| {
        stream.write_all(b"HTTP/1.1 200 OK\r\nContent-Length: 9\r\n\r\n").map(|()| true)
    });
    let rig = Rig::with_api(&format!("{ONCE}\nTimeout = 600"));
    let _service = rig.start();
    for (address, _) in [&endless, &endless, &stalled] {
        assert_eq!(result_of(&rig, &format!("http://{address}")), OK);
    }
    crate::support::until("both endless bodies to be cut off", || CUT_OFF.load(Ordering::Relaxed) == 2);
}

pub const EMPTY_200: &[u8] = b"HTTP/1.1 200 OK\r\nContent-Length: 0\r\n\r\n";

#[test]
fn an_idle_connection_closed_under_a_request_costs_no_attempt() {
    // It closes as the next request comes, without reading it.
    let (address, heads) = raw_server(|_, stream| {
        stream.write_all(EMPTY_200)?;
        stream.peek(&mut [0]).map(|_| false)
    });
    let rig = Rig::with_api(ONCE);
    let _service = rig.start();
    (0..3).for_each(|_| assert_eq!(result_of(&rig, &format!("http://{address}")), OK));
    assert_eq!(heads.try_iter().count(), 3);
}

#[test]
fn a_request_that_the_receiver_has_read_is_not_sent_again_within_its_attempt() {
    let at_once =
        raw_server(
            |before, stream| if before == 0 { stream.write_all(EMPTY_200).map(|()| true) } else { Ok(false) },
        );
    let by_reset = raw_server(|before, stream| {
        if before == 0 {
            return stream.write_all(EMPTY_200).map(|()| true);
        }
        std::thread::sleep(std::time::Duration::from_secs(1));
        rustix::net::sockopt::set_socket_linger(stream, Some(std::time::Duration::ZERO))?;
        Ok(false)
    });
    let rig = Rig::with_api(ONCE);
    let _service = rig.start();
    for (address, heads) in [at_once, by_reset] {
        assert_eq!(result_of(&rig, &format!("http://{address}")), OK);
        assert!(result_of(&rig, &format!("http://{address}")).starts_with("Http request error"));
        assert_eq!(heads.try_iter().count(), 2);
    }
}

#[test]
fn many_hosts_do_not_pile_up_connections() {
    let rig = Rig::with_api("[Http]\nConcurrency = 16");
    let service = rig.start();
    let receivers: Vec<_> = (0..330).map(|_| Receiver::start()).collect();
    receivers.iter().for_each(|receiver| rig.send("1", &json!({"url": receiver.url("/")})));
    rig.wait_for_log(OK, receivers.len());
    assert!(service.open_files() < 290, "{} open files", service.open_files());
}

/// Sends two rounds of one job for each host. Gives the connections made, and the files then open.
fn visit_twice(hosts: usize, file_limit: usize) -> (usize, usize) {
    let rig = Rig::with_api("[Retry]\nMaxAttempts = 1\n[Http]\nConcurrency = 100");
    let limited = format!("ulimit -n {file_limit} && exec \"$0\" \"$@\"");
    let mut shell = Command::new("/bin/sh");
    shell.args(["-c", &limited, env!("CARGO_BIN_EXE_harepost")]).env_clear().current_dir(rig.path(""));
    let service = rig.start_with(&mut shell);
    let receivers: Vec<_> = (0..hosts).map(|_| Receiver::start()).collect();
    for round in 1..=2 {
        receivers.iter().for_each(|receiver| rig.send("1", &json!({"url": receiver.url("/")})));
        rig.wait_for_log(OK, round * hosts);
    }
    (receivers.iter().map(Receiver::connections).sum(), service.open_files())
}

#[test]
fn more_hosts_than_request_slots_keep_their_connections_as_far_as_files_allow() {
    assert_eq!(visit_twice(300, 2000).0, 300);
    let (connections, open_files) = visit_twice(300, 280);
    assert!(connections > 300 && open_files < 100, "{connections} connections, {open_files} open files");
}
