//! Requests through HTTP and SOCKS proxies.

use std::io::Write;
use std::net::TcpStream;

use crate::egress::{EMPTY_200, OK, ONCE, raw_server, result_of};
use crate::support::http::connect;
use crate::support::process::Daemon;
use crate::support::receiver::{Receiver, Scheme};
use crate::support::rig::Rig;
use crate::support::{free_port, until};

#[test]
#[ignore = "needs RabbitMQ"]
fn the_proxy_variables_are_followed() {
    let (rig, port, secure) = (Rig::new(ONCE), free_port(), Receiver::on("127.0.0.1:0", Scheme::Http2));
    let config = format!("Port {port}\nListen 127.0.0.1\nBasicAuth ann pw\nLogLevel Connect\n");
    std::fs::write(rig.path("proxy.conf"), config).unwrap();
    let _proxy = Daemon::start(&rig.path(""), "tinyproxy -d -c proxy.conf &", "", &[]);
    until("the proxy", || TcpStream::connect(("127.0.0.1", port)).is_ok());
    let start = |login: &str| {
        let proxy = format!("http://{login}@127.0.0.1:{port}");
        rig.start_with(
            rig.command().env("HTTP_PROXY", &proxy).env("https_proxy", &proxy).env("NO_PROXY", "localhost"),
        )
    };
    let came_by_proxy = |url: &str| {
        assert_eq!(result_of(&rig, url), OK);
        rig.receiver.seen().pop().unwrap().header("via").is_some()
    };

    let service = start("ann:pw");
    assert!(came_by_proxy(&rig.receiver.url("/")));
    assert!(!came_by_proxy(&rig.receiver.url("/").replace("127.0.0.1", "localhost")));
    assert_eq!(result_of(&rig, &secure.url("/")), OK);
    assert_eq!(secure.seen()[0].header("proxy-authorization"), None);
    service.stop();

    let service = start("ann:wrong");
    assert!(result_of(&rig, &secure.url("/")).contains("the proxy answered 40"));
    assert!(result_of(&rig, &rig.receiver.url("/")).contains("the proxy answered 40"));
    service.stop();

    rig.configure("WaitDelay = 1");
    let _service = start("ann:pw");
    assert!(!came_by_proxy(&rig.receiver.url("/")));
}

#[test]
#[ignore = "needs microsocks"]
fn a_socks_proxy_is_spoken_to_with_its_login() {
    let (rig, port, secure) = (Rig::with_api(ONCE), free_port(), Receiver::on("127.0.0.1:0", Scheme::Http2));
    let _proxy = Daemon::start(
        &rig.path(""),
        &format!("microsocks -i 127.0.0.1 -p {port} -u ann -P 'p^s/s' &"),
        "",
        &[],
    );
    connect(port);
    for (start, result) in
        [("socks5://ann:p^s/s", OK), ("socks5h://ann:p%5Es%2Fs", OK), ("socks5://ann:no", "SOCKS")]
    {
        let service = rig.start_with(rig.command().env("ALL_PROXY", format!("{start}@127.0.0.1:{port}")));
        for url in [rig.receiver.url("/").replace("127.0.0.1", "localhost"), secure.url("/")] {
            assert!(result_of(&rig, &url).contains(result), "{start} {url}");
        }
        service.stop();
    }
}

#[test]
fn no_job_goes_around_a_proxy_and_its_refusal_is_not_final() {
    let (address, heads) = raw_server(|before, stream| {
        let refusal = b"HTTP/1.1 407 Who\r\nContent-Length: 0\r\n\r\n";
        stream.write_all(if before == 0 { EMPTY_200 } else { refusal }).map(|()| true)
    });
    let rig = Rig::with_api(ONCE);
    let service = rig.start_with(rig.command().env("http_proxy", format!("CORP\\ann:p^ss@{address}")));
    assert_eq!(result_of(&rig, &rig.receiver.url("/")), OK);
    assert!(heads.recv().unwrap().contains("Proxy-Authorization: Basic Q09SUFxhbm46cF5zcw=="));
    assert!(result_of(&rig, &rig.receiver.url("/")).contains("the proxy answered 407"));
    assert_eq!((&rig.dead(1)[0]["reason"], rig.receiver.count()), (&"exhausted".into(), 0));
    service.stop();

    let refused = rig.command().env("HTTPS_PROXY", "ftp://ann:hunter2@proxy").arg("conf").status().unwrap();
    let said = rig.read("stderr");
    assert!(!refused.success() && said.contains("HTTPS_PROXY") && !said.contains("hunter2"), "{said}");
}
