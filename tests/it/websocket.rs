//! MQTT over WebSocket, from Paho, MQTT.js and a real browser.

use serde_json::json;

use crate::mqtt_listener::LISTENER;
use crate::support::mosquitto::publish;
use crate::support::peers::script;
use crate::support::receiver::Receiver;
use crate::support::rig::Rig;

const ROUTE: &str = "[Route \"r\"]\nSource = devices\nUrl = {receiver}/{2}";

#[test]
#[ignore = "needs clients"]
fn websocket_and_plain_clients_share_a_port_with_or_without_tls() {
    for is_secure in [false, true] {
        let tls = if is_secure { "CertFile = server.pem\nKeyFile = server.key" } else { "" };
        let rig = Rig::embedded(&format!("{LISTENER}\nWebSocket = true\n{tls}\n{ROUTE}"));
        let (service, ca) = (rig.start(), rig.path("ca.pem").display().to_string());
        let mut paho = json!({"port": rig.port, "payload": "hello"});
        if is_secure {
            paho["ca"] = ca.as_str().into();
        }
        assert_eq!(script("paho_send.py", &paho).finish(), "done\n");
        let url = format!("ws{}://127.0.0.1:{}/mqtt", if is_secure { "s" } else { "" }, rig.port);
        let plan =
            json!({"url": url, "version": 5, "sizes": [1, 2_000_000, 70_000, 2], "ca": rig.read("ca.pem")});
        assert_eq!(script("mqttjs_send.js", &plan).finish(), "done\n");
        publish(
            rig.port,
            &format!("-q 1 -t a/plain{}", if is_secure { format!(" --cafile {ca}") } else { String::new() }),
            "abc",
        );
        let mut sizes: Vec<_> = rig.receiver.wait_for(6).iter().map(|seen| seen.body.len()).collect();
        sizes.sort_unstable();
        assert_eq!(sizes, [1, 2, 3, 5, 70_000, 2_000_000]);
        service.stop();
        assert!(!rig.read("log").contains("closed the connection"), "{}", rig.read("log"));
    }
}

#[test]
#[ignore = "needs Chromium"]
fn only_a_page_that_is_named_may_connect() {
    let [named, other] = [(); 2].map(|()| Receiver::start());
    let rig =
        Rig::embedded(&format!("{LISTENER}\nWebSocket = true\nAllowOrigin = {}\n{ROUTE}", named.url("/")));
    let _service = rig.start();
    for (site, answer) in [(&other, "refused\n"), (&named, "done\n")] {
        site.script(|_, _| {
            crate::support::receiver::status(200).with("content-type", "text/html").saying("<p>")
        });
        let plan = json!({"page": site.url("/"), "url": format!("ws://127.0.0.1:{}", rig.port), "version": 4, "sizes": [3]});
        assert_eq!(script("mqttjs_send.js", &plan).finish(), answer);
    }
    assert_eq!(rig.receiver.wait_for(1).len(), 1);
    rig.wait_for_log("which AllowOrigin does not name", 1);
}

#[test]
fn it_is_off_by_default_and_a_page_under_the_servers_own_name_is_refused() {
    let upgrade = |rig: &Rig, more: &str| {
        let headers = format!(
            "Host: rebound:1\r\nUpgrade: websocket\r\nConnection: Upgrade\r\nSec-WebSocket-Version: 13\r\n\
             Sec-WebSocket-Key: dGhlIHNhbXBsZSBub25jZQ==\r\nOrigin: http://rebound:1{more}"
        );
        let mut stream = crate::support::http::connect(rig.port);
        std::io::Write::write_all(&mut stream, format!("GET / HTTP/1.1\r\n{headers}\r\n\r\n").as_bytes())
            .unwrap();
        let mut start = [0; 12];
        std::io::Read::read_exact(&mut stream, &mut start)
            .ok()
            .map(|()| String::from_utf8_lossy(&start[9..]).into_owned())
    };
    let (off, on) = (Rig::embedded(LISTENER), Rig::embedded(&format!("{LISTENER}\nWebSocket = true")));
    let _services = (off.start(), on.start());
    assert_eq!(upgrade(&off, ""), None);
    assert_eq!(
        [upgrade(&on, "").unwrap(), upgrade(&on, "\r\nUser-Agent: Mozilla/5.0").unwrap()],
        ["101", "403"]
    );
}
