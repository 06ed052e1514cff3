//! Receivers that bend the rules, move, or fail in part.

use std::io::Write;
use std::process::Command;
use std::time::Duration;

use serde_json::json;
use tokio::io::{AsyncReadExt, AsyncWriteExt};

use crate::egress::{EMPTY_200, OK, ONCE, raw_server, result_of};
use crate::support::http::Caller;
use crate::support::process::Process;
use crate::support::receiver::{Receiver, Scheme, status};
use crate::support::rig::Rig;
use crate::support::{pki, until};

#[test]
fn the_status_line_decides_whatever_follows_it() {
    let rig = Rig::with_api(&format!("{ONCE}\nTimeout = 2"));
    let _service = rig.start();
    let (address, heads) = raw_server(|_, stream| {
        static NEXT: std::sync::atomic::AtomicUsize = std::sync::atomic::AtomicUsize::new(0);
        let (answer, is_kept_open) = match NEXT.fetch_add(1, std::sync::atomic::Ordering::Relaxed) {
            0 => (format!("HTTP/1.1 200 OK\r\n{}\r\n", "Set-Cookie: a=1\r\n".repeat(120)), false),
            1 => (format!("HTTP/1.1 200 OK\r\nX: {}\r\n\r\n", "x".repeat(1 << 20)), false),
            2 => ("HTTP/1.1 200 OK\r\nContent-Length: 5\r\nContent-Length: 2\r\n\r\nok".into(), false),
            3 => ("HTTP/1.0 200 OK\r\nTransfer-Encoding: chunked\r\n\r\n0\r\n\r\n".into(), false),
            4 => ("HTTP/1.1 100 Continue\r\n\r\nHTTP/1.1  200 OK\r\n\r\n".into(), false),
            5 => ("HTTP/1.1 200 OK\r\nCut: sho".into(), false),
            _ => ("HTTP/1.1 200 OK\r\nNever: ends\r\n".into(), true),
        };
        stream.write_all(answer.as_bytes()).map(|()| is_kept_open)
    });
    (0..7).for_each(|case| assert_eq!(result_of(&rig, &format!("http://{address}")), OK, "{case}"));
    assert_eq!(heads.try_iter().count(), 7);

    let large = Receiver::on("127.0.0.1:0", Scheme::Http2);
    large.script(|_, _| status(200).with("set-cookie", "x".repeat(100_000)));
    assert_eq!(result_of(&rig, &large.url("/")), OK);
}

#[test]
fn an_answer_that_comes_before_the_body_was_sent_counts() {
    let closes = raw_server(|_, stream| stream.write_all(EMPTY_200).map(|()| false));
    let stops_reading = raw_server(|_, stream| {
        stream.write_all(EMPTY_200)?;
        let kept = stream.try_clone()?;
        std::thread::spawn(move || (std::thread::sleep(Duration::from_secs(20)), kept));
        Ok(false)
    });
    let rig = Rig::with_api(&format!("{ONCE}\nTimeout = 10"));
    let _service = rig.start();
    for (id, (address, _)) in [&closes, &closes, &stops_reading, &stops_reading].into_iter().enumerate() {
        rig.send(&id.to_string(), &json!({"url": format!("http://{address}"), "body": "x".repeat(7 << 20)}));
        assert_eq!(rig.story(&id.to_string())[1], OK, "{id}");
    }
}

#[test]
fn signatures_have_the_lower_case_names_that_php_and_ruby_look_for() {
    let (address, heads) = raw_server(|_, stream| stream.write_all(EMPTY_200).map(|()| true));
    let keys = "SigningSecret = whsec_YmVuY2htYXJrLWJlbmNobWFyay1iZW5j\nHeader = X-API-KEY: é";
    let rig = Rig::with_api(&format!("[Destination \"127.0.0.1\"]\n{keys}"));
    let _service = rig.start();
    rig.send(
        "1",
        &json!({"url": format!("http://{address}"), "headers": {"x-api-key": "no", "accept": "a/b"}}),
    );
    let head = heads.recv().unwrap();
    let lines = [
        "\nwebhook-id: 1",
        "\nwebhook-timestamp: ",
        "\nwebhook-signature: v1,",
        "\nX-API-KEY: é",
        "\naccept: a/b",
    ];
    assert!(lines.iter().all(|line| head.contains(line)) && !head.contains("*/*"), "{head}");
}

/// Serves HTTP/2 with four streams at most, and answers 200 over HTTP/1.1. With no `delay` it demands HTTP/1.1.
fn http2_server(delay: Option<Duration>) -> String {
    let listener = std::net::TcpListener::bind("127.0.0.1:0").unwrap();
    let url = format!("https://{}", listener.local_addr().unwrap());
    let serve = move |stream| async move {
        let mut stream = pki::acceptor("h2,http/1.1", false).accept(stream).await.ok()?;
        if stream.get_ref().1.alpn_protocol() != Some(b"h2") {
            while stream.read(&mut [0; 4096]).await.ok()? > 0 {
                stream.write_all(EMPTY_200).await.ok()?;
            }
            return None;
        }
        let mut connection =
            h2::server::Builder::new().max_concurrent_streams(4).handshake::<_, &[u8]>(stream).await.ok()?;
        while let Some(Ok((_, mut respond))) = connection.accept().await {
            let Some(delay) = delay else {
                respond.send_reset(h2::Reason::HTTP_1_1_REQUIRED);
                continue;
            };
            tokio::spawn(async move {
                tokio::time::sleep(delay).await;
                respond.send_response(http::Response::new(()), true)
            });
        }
        Some(())
    };
    listener.set_nonblocking(true).unwrap();
    std::thread::spawn(move || {
        tokio::runtime::Builder::new_current_thread().enable_all().build().unwrap().block_on(async {
            let listener = tokio::net::TcpListener::from_std(listener).unwrap();
            while let Ok(Ok((stream, _))) =
                tokio::time::timeout(Duration::from_secs(20), listener.accept()).await
            {
                tokio::spawn(serve(stream));
            }
        })
    });
    url
}

#[test]
fn http2_gives_way_to_http1_and_a_wait_for_a_stream_is_not_the_receivers_time() {
    let rig = Rig::with_api(&format!("{ONCE}\nTimeout = 5\n[Destination \"localhost\"]\nHttpVersion = 1.1"));
    let service = rig.start();
    rig.send_many(0..40, &json!({"url": http2_server(Some(Duration::from_secs(1)))}));
    rig.wait_for_log(OK, 40);
    let demanding = http2_server(None);
    (0..2).for_each(|_| assert_eq!(result_of(&rig, &demanding), OK));
    let hanging_on_http2 = http2_server(Some(Duration::from_secs(60)));
    assert_eq!(result_of(&rig, &hanging_on_http2.replace("127.0.0.1", "localhost")), OK);
    service.stop();
    assert_eq!(rig.read("err"), "");
}

/// Starts the service where `/etc/hosts` is the rig's file `hosts`.
fn start_with_hosts(rig: &Rig, hosts: &str) -> Process {
    std::fs::write(rig.path("hosts"), hosts).unwrap();
    let mut command = Command::new("unshare");
    let script = "mount --bind hosts /etc/hosts && exec env -i \"$0\" \"$@\"";
    rig.start_with(
        command.args(["-rm", "sh", "-c", script, env!("CARGO_BIN_EXE_harepost")]).current_dir(rig.path("")),
    )
}

#[test]
#[ignore = "needs unshare"]
fn a_name_is_followed_to_its_new_address_and_past_a_bad_one() {
    let rig = Rig::with_api("[Retry]\nSchedule = 300ms\n[Http]\nConnectionAge = 1\nCaFile = ca.pem");
    let port = rig.receiver.address.port();
    let (new, secure) = (
        Receiver::on(&format!("127.0.0.2:{port}"), Scheme::Http),
        Receiver::on("127.0.0.2:0", Scheme::Https),
    );
    let _not_tls = Receiver::on(&format!("127.0.0.1:{}", secure.address.port()), Scheme::Http);
    let _service = start_with_hosts(&rig, "127.0.0.1 hooks.test\n");
    let url = format!("http://hooks.test:{port}");
    assert_eq!(result_of(&rig, &url), OK);
    std::fs::write(rig.path("hosts"), "127.0.0.2 hooks.test\n").unwrap();
    until("the new address", || result_of(&rig, &url) == OK && new.count() > 0);

    std::fs::write(rig.path("hosts"), "127.0.0.1 localhost two.test\n127.0.0.2 localhost two.test\n")
        .unwrap();
    assert_eq!(result_of(&rig, &format!("https://localhost:{}", secure.address.port())), OK);
    rig.receiver.script(|_, _| status(502));
    rig.send("1", &json!({"url": format!("http://two.test:{port}"), "max_attempts": 2}));
    new.job("1");
}

#[test]
fn a_time_out_closes_the_other_idle_connections_to_its_host() {
    let rig = Rig::with_api(&format!("{ONCE}\nTimeout = 2"));
    let _service = rig.start();
    rig.send_many(0..5, &rig.job("/post/200/0.5"));
    rig.wait_for_log(OK, 5);
    let before = rig.receiver.connections();
    assert!(result_of(&rig, &rig.receiver.url("/post/200/9")).contains("Timeout exceeded"));
    assert_eq!(
        (result_of(&rig, &rig.receiver.url("/")).as_str(), rig.receiver.connections()),
        (OK, before + 1)
    );
}

#[test]
fn oauth_sends_its_parameters_and_notices_a_lapsed_token_however_that_is_said() {
    let issuer = Receiver::start();
    issuer.script(|seen, before| {
        match (seen.header("authorization"), seen.body.ends_with(b"&audience=a%3Db")) {
            (Some("Basic aWQ6YStifg=="), true) => {
                status(200).saying(json!({"access_token": format!("t{}", before.len())}))
            }
            _ => status(401),
        }
    });
    let keys = format!(
        "OAuthTokenUrl = {}\nOAuthClientId = id\nOAuthClientSecret = a+b~\nOAuthParam = audience=a=b",
        issuer.url("/")
    );
    let rig = Rig::with_api(&format!("{ONCE}\n[Destination \"127.0.0.1\"]\n{keys}"));
    let _service = rig.start();
    rig.receiver.script(|seen, before| {
        let is_old = before.iter().any(|old| old.header("authorization") == seen.header("authorization"));
        match seen.head.uri.path() {
            "/403" if is_old => status(403),
            "/400" if is_old => status(400).saying("{\"error\": \"Token has expired\"}"),
            "/302" if is_old => status(302).with("www-authenticate", "Bearer error=\"invalid_token\""),
            "/never" => status(403),
            _ => status(200),
        }
    });
    ["/", "/403", "/400", "/302"]
        .iter()
        .for_each(|path| assert_eq!(result_of(&rig, &rig.receiver.url(path)), OK, "{path}"));
    let before = issuer.count();
    (0..3).for_each(|_| assert!(result_of(&rig, &rig.receiver.url("/never")).contains("403")));
    assert_eq!(issuer.count(), before + 1);
}

#[test]
fn a_redirect_shows_in_the_history_and_a_dropped_body_is_counted() {
    let rig = Rig::with_api("");
    let (_service, mut api) = (rig.start(), Caller::to(rig.port));
    rig.receiver.script(|seen, _| {
        if seen.head.uri == "/" { status(302).with("location", "/login?code=hunter2") } else { status(200) }
    });
    rig.send("1", &json!({"url": rig.receiver.url("/"), "body": "x"}));
    assert_eq!(rig.story("1")[1], OK);
    let redirect =
        json!({"status": 302, "location": rig.receiver.url("/login?code=***"), "body_dropped": true});
    assert_eq!(api.get("/api/v1/jobs/1").json()["attempts"][0]["redirects"], json!([redirect]));
    assert_eq!(api.metric("skipped_total{kind=\"redirect_body\"}"), Some(1.0));
    rig.wait_for_error("Redirects = fail");
}

#[test]
fn a_secret_in_a_path_is_masked_and_the_rest_is_shown() {
    const PATH: &str = "/post/404/0?hook=Secret0123456789abcd&code=Secret";
    let rig = Rig::with_api(
        "[Source \"m\"]\nProtocol = mqtt\nListen = 127.0.0.1:0\n[Route \"r\"]\nSource = m\nUrl = {receiver}/T0/Secret0123456789abcd/{1}",
    );
    let (_service, mut api) = (rig.start(), Caller::to(rig.port));
    rig.send("1", &rig.job(PATH));
    rig.dead(1);
    for shown in [api.get("/api/v1/dead?full=true").body, rig.ok("dead show 1 --config conf")] {
        assert!(shown.contains("/post/404/0?hook=***&code=***") && !shown.contains("Secret"), "{shown}");
    }
    assert!(rig.ok("check conf").contains("/T0/***/{1}"));
}
