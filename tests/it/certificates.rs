//! Certificates as people make them with openssl, against openssl's own server and curl.

use std::process::Command;

use crate::egress::{OK, result_of};
use crate::support::free_port;
use crate::support::http::connect;
use crate::support::process::Daemon;
use crate::support::rig::Rig;

/// Makes `own-ca`; `self`, which is self-signed; `bare`, which is that with no subjectAltName; and
/// from the CA `old` of version 1, and `nameless` with no subjectAltName.
fn make_certificates(rig: &Rig) {
    let script = r#"
        key='-newkey ec -pkeyopt ec_paramgen_curve:P-256 -nodes -days 2'
        openssl req -x509 $key -keyout own-ca.key -out own-ca.pem -subj /CN=ca
        openssl req -x509 -newkey rsa:2048 -nodes -keyout self.key -out self.pem -subj /CN=x -addext subjectAltName=DNS:localhost
        openssl req -x509 $key -keyout bare.key -out bare.pem -subj /CN=localhost
        for name in old nameless; do openssl req $key -keyout $name.key -out $name.csr -subj /CN=localhost; done
        sign='openssl x509 -req -CA own-ca.pem -CAkey own-ca.key -days 2'
        $sign -in old.csr -out old.pem
        echo basicConstraints=CA:FALSE > ext
        $sign -in nameless.csr -out nameless.pem -extfile ext"#;
    let made = Command::new("sh").args(["-ec", script]).current_dir(rig.path("")).output().unwrap();
    assert!(made.status.success(), "{made:?}");
}

fn server(rig: &Rig, name: &str, options: &str) -> (Daemon, String) {
    let port = free_port();
    let script = format!(
        "openssl s_server -www -accept 127.0.0.1:{port} -cert {name}.pem -key {name}.key {options} </dev/null &"
    );
    let daemon = Daemon::start(&rig.path(""), &script, "", &[]);
    connect(port);
    (daemon, format!("https://localhost:{port}"))
}

#[test]
#[ignore = "needs openssl"]
fn a_receivers_certificate_is_accepted_if_that_is_safe_and_else_the_error_says_what_to_do() {
    let rig = Rig::with_api("");
    make_certificates(&rig);
    for (name, trusted, options, result) in [
        ("self", "self", "", OK),
        ("bare", "bare", "", OK),
        ("old", "old", "", OK),
        ("old", "old", "-tls1_2", OK),
        ("self", "self", "-Verify 1 -CAfile own-ca.pem -verify_return_error", OK),
        ("self", "bare", "", "Name that very certificate in CaFile"),
        ("old", "own-ca", "", "subjectAltName=DNS:HOST"),
        ("nameless", "own-ca", "", "has no subjectAltName"),
        ("self", "self", "-tls1_2 -cipher AES128-SHA", "no CBC ciphers"),
    ] {
        let keys = format!("CaFile = {trusted}.pem\nCertFile = old.pem\nKeyFile = old.key\nMaxAttempts = 1");
        rig.configure(&format!(
            "{}\n[Http]\nDefaultMethod = GET\n[Destination \"*\"]\n{keys}",
            crate::http_api::API
        ));
        let (service, (_server, url)) = (rig.start(), server(&rig, name, options));
        let said = result_of(&rig, &url);
        assert!(said.to_lowercase().contains(&result.to_lowercase()), "{name} {trusted} {options}: {said}");
        if result == OK {
            let misnamed = result_of(&rig, &url.replace("localhost", "127.0.0.1"));
            assert!(misnamed.contains("not valid for name"), "{misnamed}");
        }
        service.stop();
    }
}

#[test]
#[ignore = "needs openssl and curl"]
fn a_listener_can_have_and_can_trust_such_certificates() {
    let rig = Rig::with_api("");
    make_certificates(&rig);
    std::fs::write(rig.path("clients.pem"), rig.read("own-ca.pem") + &rig.read("self.pem")).unwrap();
    rig.configure(&format!(
        "{}\nCertFile = old.pem\nKeyFile = old.key\nClientCaFile = clients.pem",
        crate::http_api::API
    ));
    let _service = rig.start();
    connect(rig.port);
    for (name, is_let_in) in
        [("old", true), ("self", true), ("nameless", true), ("bare", false), ("client", false)]
    {
        let call = format!(
            "curl -sf --noproxy '*' --cacert own-ca.pem --cert {name}.pem --key {name}.key https://localhost:{}/healthz",
            rig.port
        );
        let called = Command::new("sh").args(["-c", &call]).current_dir(rig.path("")).output().unwrap();
        assert_eq!(called.status.success(), is_let_in, "{name}");
    }
    assert_eq!(rig.ok("health conf"), "ok\n");
}
