//! Signatures, fixed headers, certificates and OAuth.

use serde_json::{Value, json};

use crate::http_api::API;
use crate::support::client::persistent;
use crate::support::http::Caller;
use crate::support::peers::script;
use crate::support::process::Signal;
use crate::support::receiver::{Receiver, Scheme, Seen, status};
use crate::support::rig::Rig;

const OLD: &str = "whsec_b2xkLW9sZC1vbGQtb2xkLW9sZC1vbGQh";
const NEW: &str = "whsec_bmV3LW5ldy1uZXctbmV3LW5ldy1uZXc=";
const ED25519: &str = "whsk_c2VlZC1zZWVkLXNlZWQtc2VlZC1zZWVkLXNlZWQtISE=";

fn verifies(seen: &Seen, secret: &str) -> bool {
    let headers: Value =
        seen.head.headers.keys().map(|name| (name.as_str(), seen.header(name.as_str()))).collect();
    let said = script(
        "verify.js",
        &json!({"secret": secret, "headers": headers, "body": str::from_utf8(&seen.body).unwrap()}),
    )
    .finish();
    assert!(["true\n", "No matching signature found\n"].contains(&said.as_str()), "{said}");
    said == "true\n"
}

#[test]
#[ignore = "needs RabbitMQ and clients"]
fn each_attempt_is_signed_anew_with_the_secrets_of_its_time_under_one_id() {
    for preset in ["WaitDelay = 2", "[Retry]\nSchedule = 2"] {
        let config = |secrets: &[&str]| {
            format!(
                "{preset}\n[Destination \"127.0.0.1\"]\nSigningSecret = {}",
                secrets.join("\nSigningSecret = ")
            )
        };
        let rig = Rig::new(&config(&[OLD]));
        rig.receiver.script(|_, before| status(if before.len() < 4 { 500 } else { 404 }));
        let service = rig.start();
        let envelope = format!(r#"{{"url": "{}", "body": {{ "é" : 1.0 }}}}"#, rig.receiver.url("/"));
        rig.client.publish(&rig.name, [(); 2].map(|()| (envelope.clone().into_bytes(), persistent(&[]))));
        rig.receiver.wait_for(2);
        rig.configure(&config(&[NEW, OLD, ED25519]));
        service.signal(Signal::HUP);
        let seen = rig.receiver.wait_for(6);
        let id = seen[0].header("webhook-id");
        let first: Vec<_> = seen.iter().filter(|seen| seen.header("webhook-id") == id).collect();
        assert!(
            first.len() == 3 && first[0].header("webhook-timestamp") < first[1].header("webhook-timestamp")
        );
        assert_eq!([OLD, NEW].map(|secret| verifies(first[0], secret)), [true, false]);
        let shown = rig.ok("check conf");
        let public = shown.split_once("(whpk_").unwrap().1.split_once(')').unwrap().0;
        assert!([OLD, NEW, &format!("whpk_{public}")].iter().all(|secret| verifies(first[2], secret)));
        let letter = rig.dead_letter();
        service.stop();
        let stored = format!("{letter:?}{}{shown}", rig.read("log"));
        assert!([OLD, NEW, ED25519].iter().all(|secret| !stored.contains(&secret[6..20])));
    }
}

#[test]
fn credentials_follow_a_redirect_only_within_their_origin() {
    let (rig, other) = (Rig::embedded(""), Receiver::start());
    rig.configure(&format!(
        "{API}\n[Destination \"127.0.0.1\"]\nSigningSecret = {OLD}\nHeader = X-Tenant: a;b#c"
    ));
    let (away, back) = (other.url("/"), rig.receiver.url("/back"));
    rig.receiver.script(move |seen, _| match seen.head.uri.path() {
        "/" => status(307).with("location", "/same"),
        "/same" => status(307).with("location", &away),
        _ => status(200),
    });
    other.script(move |_, _| status(307).with("location", &back));
    let _service = rig.start();
    Caller::to(rig.port).post(&json!({"url": rig.receiver.url("/"), "headers": {"x-tenant": "forged"}}));
    let hops = [rig.receiver.wait_for(3), other.seen()].concat();
    let shown: Vec<_> = hops
        .iter()
        .map(|seen| (seen.header("x-tenant").unwrap(), seen.header("webhook-signature").is_some()))
        .collect();
    assert_eq!(shown, [("a;b#c", true), ("a;b#c", true), ("forged", false), ("forged", false)]);
}

#[test]
fn a_private_ca_and_a_client_certificate_count_only_for_their_destination() {
    let (rig, mutual, other) = (
        Rig::embedded(""),
        Receiver::on("127.0.0.1:0", Scheme::Mutual),
        Receiver::on("127.0.0.1:0", Scheme::Https),
    );
    let config = |more| {
        format!(
            "{API}\n[Retry]\nMaxAttempts = 1\n[Destination \"{}\"]\nCaFile = ca.pem\n{more}",
            mutual.address
        )
    };
    rig.configure(&config(""));
    let (service, mut api) = (rig.start(), Caller::to(rig.port));
    api.post(&json!({"url": mutual.url("/"), "message_id": "0"}));
    rig.dead(1);

    rig.configure(&config("CertFile = client.pem\nKeyFile = client.key"));
    service.signal(Signal::HUP);
    rig.wait_for_log("Restarting...", 1);
    rig.ok("dead replay 0 --config conf");
    mutual.wait_for_each(1);
    let target = mutual.url("/");
    rig.receiver.script(move |_, _| status(307).with("location", &target));
    api.post(&json!([{"url": other.url("/")}, rig.job("/")]));
    let errors = json!(rig.dead(2)).to_string();
    assert!(
        errors.contains("invalid peer certificate: UnknownIssuer")
            && !errors.contains(&format!("TLS with {} failed: invalid", mutual.url(""))),
        "{errors}"
    );
    assert_eq!(mutual.count(), 1);
}

fn with_oauth(issuer: &Receiver) -> Rig {
    let keys = format!(
        "OAuthTokenUrl = {}\nOAuthClientId = a b\nOAuthClientSecret = hunter#2\nOAuthScope = x y",
        issuer.url("/token")
    );
    Rig::embedded(&format!("{API}\n[Retry]\nSchedule = 1500ms\n[Destination \"127.0.0.1\"]\n{keys}"))
}

#[test]
fn a_token_is_fetched_once_for_all_and_once_more_after_a_401() {
    let issuer = Receiver::start();
    issuer.script(|_, before| {
        status(200).saying(json!({"access_token": format!("t{}", before.len()), "expires_in": "3600"}))
    });
    let rig = with_oauth(&issuer);
    let (service, mut api) = (rig.start(), Caller::to(rig.port));
    api.post(&(0..100).map(|id| rig.job_with_id(id)).collect());
    rig.wait_for_log("Http request success", 100);
    let asked = issuer.seen();
    assert_eq!((asked.len(), &asked[0].body[..]), (1, &b"grant_type=client_credentials&scope=x+y"[..]));
    assert_eq!(asked[0].header("authorization"), Some("Basic YStiOmh1bnRlciUyMzI="));

    rig.receiver.script(|seen, _| {
        status(if seen.header("authorization") == Some("Bearer t1") && seen.head.uri == "/" {
            200
        } else {
            401
        })
    });
    api.post(&(100..200).map(|id| rig.job_with_id(id)).collect());
    rig.wait_for_log("Http request success", 200);
    assert_eq!(issuer.count(), 2);
    api.post(&json!({"url": rig.receiver.url("/never"), "message_id": "never"}));
    assert_eq!((&rig.dead(1)[0]["reason"], issuer.count()), (&json!("rejected"), 3));
    service.stop();
    assert_eq!([rig.read("err").lines().count(), rig.lines("err", "never").len()], [1, 1]);
}

#[test]
fn with_no_token_the_attempt_fails_and_a_token_is_not_used_past_its_life() {
    let issuer = Receiver::start();
    issuer.script(|seen, before| match (before.len(), seen.body.ends_with(b"client_secret=hunter%232")) {
        (2.., true) => {
            status(200).saying(json!({"access_token": format!("t{}", before.len()), "expires_in": 1}))
        }
        _ => status(401).saying(json!({"error": "invalid_client", "error_description": "hunter#2 is wrong"})),
    });
    let rig = with_oauth(&issuer);
    rig.receiver.script(|_, before| status(if before.is_empty() { 500 } else { 200 }));
    let service = rig.start();
    Caller::to(rig.port).post(&rig.job_with_id(0));
    assert!(rig.story("0")[1].ends_with("401 Unauthorized (invalid_client)"));
    service.stop();
    assert!(!rig.read("log").contains("hunter"));
    let seen = rig.receiver.seen();
    assert_eq!([0, 1].map(|n| seen[n].header("authorization")), [Some("Bearer t4"), Some("Bearer t5")]);
}

#[test]
fn check_reports_a_bad_key_certificate_or_manifest() {
    let rig = Rig::embedded(
        "[Destination \"h\"]\nSigningSecret = hunter2\nSigningSecret = whsk_aHVudGVyMg==\nCertFile = client.pem\nKeyFile = server.key\nOAuthClientId = a\n[Hub]\nManifest = ca.pem",
    );
    let said = rig.run(&["check", "conf"]).stderr;
    for mistake in [
        "must be whsec_",
        "must be whsk_",
        "KeyFile does not fit",
        "needs OAuthTokenUrl",
        "ca.pem is not valid JSON",
    ] {
        assert!(said.contains(mistake) && !said.contains("hunter2"), "{said}");
    }
}

#[test]
fn a_pause_or_a_reload_keeps_the_connections_and_tokens_that_it_does_not_concern() {
    let issuer = Receiver::start();
    issuer.script(|_, _| status(200).saying(json!({"access_token": "t"})));
    let rig = with_oauth(&issuer);
    let (service, mut api) = (rig.start(), Caller::to(rig.port));
    let mut deliver_after = |id: &str, change: &dyn Fn(&mut Caller)| {
        change(&mut api);
        api.post(&rig.job_with_id(id));
        rig.story(id);
        (rig.receiver.connections(), issuer.count())
    };
    let reload = |times: usize, from: &str, to: &str| {
        std::fs::write(rig.path("conf"), rig.read("conf").replace(from, to)).unwrap();
        service.signal(Signal::HUP);
        rig.wait_for_log("Restarting...", times);
    };
    assert_eq!(deliver_after("1", &|_| {}), (1, 1));
    assert_eq!(
        deliver_after("2", &|api| assert_eq!(api.send("PUT /api/v1/paused/other", &Value::Null).status, 200)),
        (1, 1)
    );
    assert_eq!(deliver_after("3", &|_| reload(1, "1500ms", "2s")), (1, 1));
    assert_eq!(deliver_after("4", &|_| reload(2, "hunter#2", "new")), (1, 2));
    assert_eq!(deliver_after("5", &|_| reload(3, "[Retry]", "[Http]\nCaFile = ca.pem\n[Retry]")), (2, 2));
}
