//! TLS sessions are resumed, also among more hosts than rustls remembers by default.

use std::io::{Read, Write};
use std::net::TcpListener;
use std::sync::{Arc, mpsc};
use std::time::Duration;

use rustls::{HandshakeKind, ServerConfig, ServerConnection, StreamOwned};
use serde_json::json;

use crate::support::http::Caller;
use crate::support::rig::Rig;

#[test]
fn a_new_connection_to_a_known_host_resumes_its_session() {
    let hosts: Vec<_> = (1..=50).map(|host| format!("127.0.3.{host}")).collect();
    let certified = rcgen::generate_simple_self_signed(hosts.clone()).unwrap();
    let provider = Arc::new(rustls::crypto::aws_lc_rs::default_provider());
    let builder =
        ServerConfig::builder_with_provider(provider).with_safe_default_protocol_versions().unwrap();
    let config = builder
        .with_no_client_auth()
        .with_single_cert(vec![certified.cert.der().clone()], certified.signing_key.into());
    let (config, (kinds, handshakes)) = (Arc::new(config.unwrap()), mpsc::channel());
    let serve = |host: &String| {
        let listener = TcpListener::bind((host.as_str(), 0)).unwrap();
        let job = json!({"url": format!("https://{}/", listener.local_addr().unwrap())});
        let (config, kinds) = (Arc::clone(&config), kinds.clone());
        std::thread::spawn(move || {
            for socket in listener.incoming().take(2) {
                let mut stream =
                    StreamOwned::new(ServerConnection::new(Arc::clone(&config)).unwrap(), socket.unwrap());
                assert!(stream.read(&mut [0; 4096]).unwrap() > 0);
                stream.write_all(b"HTTP/1.1 204 No Content\r\nConnection: close\r\n\r\n").unwrap();
                kinds.send(stream.conn.handshake_kind()).unwrap();
            }
        });
        job
    };
    let jobs = hosts.iter().map(serve).collect();
    let rig = Rig::with_api("[Http]\nCaFile = own.pem");
    std::fs::write(rig.path("own.pem"), certified.cert.pem()).unwrap();
    let _service = rig.start();
    for (round, kind) in [(1, HandshakeKind::Full), (2, HandshakeKind::Resumed)] {
        Caller::to(rig.port).post(&jobs);
        rig.wait_for_log("Dropping", round * hosts.len());
        assert!(
            hosts.iter().all(|_| handshakes.recv_timeout(Duration::from_secs(30)) == Ok(Some(kind))),
            "{kind:?}"
        );
    }
}
