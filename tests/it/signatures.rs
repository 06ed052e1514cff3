//! Signatures in a receiver's own form.

use serde_json::{Map, json};

use crate::support::peers::script;
use crate::support::receiver::Receiver;
use crate::support::rig::Rig;

const SECRET: &str = "s3cret/with=signs";

#[test]
#[ignore = "needs Node"]
fn github_stripe_and_slack_verify_their_forms() {
    let forms = [
        ("github", "HmacHeader = X-Hub-Signature-256: sha256={hex}"),
        ("stripe", "HmacHeader = Stripe-Signature: t={timestamp},v1={hex}\nHmacOver = {timestamp}.{body}"),
        (
            "slack",
            "HmacHeader = X-Slack-Signature: v0={hex}\nHmacHeader = X-Slack-Request-Timestamp: {timestamp}\n\
             HmacOver = v0:{timestamp}:{body}",
        ),
    ]
    .map(|(vendor, keys)| (vendor, keys, Receiver::start()));
    let section = |(_, keys, receiver): &(_, _, Receiver)| {
        format!("[Destination \"{}\"]\nHmacSecret = {SECRET}\n{keys}\n", receiver.address)
    };
    let rig = Rig::with_api(&forms.iter().map(section).collect::<String>());
    let _service = rig.start();
    for (vendor, _, receiver) in &forms {
        let forged = json!({"X-Hub-Signature-256": "forged"});
        rig.send(
            vendor,
            &json!({"url": receiver.url("/"), "headers": forged, "body": {"text": "Grüße {body}"}}),
        );
        let seen = receiver.job(vendor);
        let headers: Map<_, _> = seen
            .head
            .headers
            .iter()
            .map(|(name, value)| (name.to_string(), value.to_str().unwrap().into()))
            .collect();
        let holds = |secret: &str| {
            let body = String::from_utf8_lossy(&seen.body);
            let request = json!({"vendor": vendor, "secret": secret, "headers": headers, "body": body});
            script("verify_vendor.js", &request).finish().trim().to_owned()
        };
        assert_eq!(holds(SECRET), "true", "{vendor}");
        assert_ne!(holds("another"), "true", "{vendor}");
    }
    assert!(!rig.ok("check conf").contains(SECRET));
}

#[test]
fn base64_is_as_in_rfc_4231_and_a_form_that_cannot_be_verified_is_refused() {
    let rig = Rig::with_api("[Destination \"*\"]\nHmacSecret = Jefe\nHmacHeader = X-Signature: {base64}");
    let _service = rig.start();
    rig.send("1", &json!({"url": rig.receiver.url("/"), "body": "what do ya want for nothing?"}));
    assert_eq!(
        rig.receiver.job("1").header("x-signature"),
        Some("W9zBRr9gdU5qBCQmCJV1x1oAPwidJzmDnexYuWTsOEM=")
    );
    for (keys, said) in [
        ("HmacSecret = s", "needs HmacHeader"),
        ("HmacHeader = A: {hex}", "needs HmacSecret"),
        ("HmacSecret = s\nHmacHeader = A: {timestamp}", "must have {hex} or {base64}"),
        ("HmacSecret = s\nHmacHeader = A: {HEX}", "may only have these in braces"),
        ("HmacSecret = s\nHmacHeader = A: {hex}\nHmacOver = {timestamp}.{body}", "must have {timestamp}"),
        ("HmacSecret = s\nHmacHeader = A: {hex}\nHmacOver = body", "must have {body}"),
    ] {
        rig.configure(&format!("[Destination \"*\"]\n{keys}"));
        let output = rig.run(&["check", "conf"]);
        assert!(output.code == Some(1) && output.stderr.contains(said), "{keys}: {output:?}");
    }
}
