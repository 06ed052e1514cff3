use std::time::Duration;

use proptest::prelude::*;
use serde_json::json;

use super::*;

const NOW: Time = Time(1_800_000_000_000);

fn message(payload: impl AsRef<[u8]>) -> Message {
    Message { payload: Bytes::copy_from_slice(payload.as_ref()), ..Message::default() }
}

fn try_read(message: &Message) -> Result<Job, InvalidEnvelope> {
    read(message, &Settings::new(Method::PUT, 100_000), NOW)
}

/// A job with a URL and these further fields.
fn with(fields: &str) -> Result<Job, InvalidEnvelope> {
    try_read(&message(format!(r#"{{"url": "http://h/", {fields}}}"#)))
}

#[test]
fn an_id_that_cannot_be_used_is_warned_of() {
    for id in ["1.5", "true", "[1]", r#"{"a": 1}"#] {
        let job = with(&format!(r#""message_id": {id}"#)).unwrap();
        assert!(matches!(job.id, JobId::Digest(_)), "{id}");
        assert_eq!(job.warnings, ["Field 'message_id' is ignored, since it is no string or whole number"]);
    }
    for id in ["7", r#""a""#, "null"] {
        assert_eq!(with(&format!(r#""message_id": {id}"#)).unwrap().warnings, [""; 0]);
    }
}

#[test]
fn the_workers_own_example_is_read() {
    let job = try_read(&message(
        r#"{"url": "http://localhost:8000/post/200/0", "method": "POST", "headers": [{"Content-Type": "application/json"}, {"Accept-Charset": "utf-8"}], "body": "{\"key\": \"1230789\"}"}"#,
    ))
    .unwrap();
    assert_eq!(job.request.method, Method::POST);
    assert_eq!(job.request.url.path, "/post/200/0");
    assert_eq!(job.request.headers["accept-charset"], "utf-8");
    assert_eq!(job.request.body, r#"{"key": "1230789"}"#);
}

#[test]
fn names_match_in_any_case_and_null_is_absent() {
    let payload = "\u{feff}{\"URL\": \"http://h\", \"Method\": null, \"BODY\": \"x\", \"headers\": null, \"other\": [1]}";
    let request = try_read(&message(payload)).unwrap().request;
    assert_eq!((request.method, &request.body[..], request.headers.len()), (Method::PUT, &b"x"[..], 0));
    assert_eq!(with(r#""method": "delete""#).unwrap().request.method, Method::DELETE);
    assert_eq!(with(r#""method": """#).unwrap().request.method, Method::PUT);
}

#[test]
fn headers_take_both_shapes_and_the_last_of_a_name_wins() {
    for written in [
        r#"{"A": "old", "n": 1.50, "b": true, "a": "new", "gone": null, "Host": "x", "Content-Length": 9}"#,
        r#"[{"A": "old", "n": 1.50}, null, [], {"b": true}, {"a": " new "}, {"Transfer-Encoding": "chunked"}]"#,
    ] {
        let headers = with(&format!(r#""headers": {written}"#)).unwrap().request.headers;
        let pairs: Vec<_> =
            headers.iter().map(|(name, value)| (name.as_str(), value.to_str().unwrap())).collect();
        assert_eq!(pairs, [("a", "new"), ("n", "1.50"), ("b", "true")]);
    }
}

#[test]
fn a_body_that_is_no_string_is_sent_as_written() {
    let request = with(r#""body": {"b" : 1.10,  "a":"\u00e9"}"#).unwrap().request;
    assert_eq!(request.body, r#"{"b" : 1.10,  "a":"\u00e9"}"#);
    assert_eq!(request.headers[CONTENT_TYPE], "application/json");
    let request = with(r#""body": 5, "headers": {"content-type": "text/plain"}"#).unwrap().request;
    assert_eq!(request.headers[CONTENT_TYPE], "text/plain");
    assert!(with(r#""body": "5""#).unwrap().request.headers.is_empty());
}

#[test]
fn half_a_surrogate_pair_is_replaced() {
    assert_eq!(with(r#""body": "\ud83d\ude00 \ud83d!""#).unwrap().request.body, "😀 \u{fffd}!");
}

#[test]
fn base64_is_read_in_its_usual_forms() {
    for written in ["AP/+AQ==", "AP_-AQ", r"AP/+\nAQ=="] {
        assert_eq!(
            with(&format!(r#""body_base64": "{written}""#)).unwrap().request.body,
            [0, 255, 254, 1][..]
        );
    }
}

#[test]
fn times_are_read_in_every_form() {
    for written in
        ["1800000060", "1800000060000", "1800000060.0", r#""1800000060""#, r#""2027-01-15T09:01:00+01:00""#]
    {
        let options = with(&format!(r#""expiration": {written}, "deliver_at": {written}"#)).unwrap().options;
        assert_eq!([options.expiration, options.deliver_at], [Some(Time(1_800_000_060_000)); 2], "{written}");
    }
    for written in ["90", r#""90""#, r#""1m 30s""#, "9e1"] {
        let options = with(&format!(r#""deliver_after": {written}"#)).unwrap().options;
        assert_eq!(options.deliver_after, Some(Duration::from_secs(90)));
    }
}

#[test]
fn the_id_comes_from_header_then_payload_then_property_then_digest() {
    let mut given = message(r#"{"url": "http://h", "message_id": 7}"#);
    given.protocol_id = Some("property".into());
    given.fields = vec![(Field::MessageId, FieldValue::Text("header".into()))];
    let id = |message: &Message| try_read(message).map_or_else(|invalid| invalid.id, |job| job.id);
    assert_eq!(id(&given), JobId::Own("header".into()));
    given.fields[0].1 = FieldValue::Text(String::new());
    assert_eq!(id(&given), JobId::Own("7".into()));
    given.payload = Bytes::from("abc");
    assert_eq!(id(&given), JobId::Own("property".into()));
    given.protocol_id = None;
    assert_eq!(id(&given), JobId::Digest("900150983cd24fb0d6963f7d28e17f72".into()));
    given.timestamp = Some(1_463_192_985);
    assert_eq!(id(&given), JobId::Digest("900150983cd24fb0d6963f7d28e17f72-1463192985".into()));
}

#[test]
fn an_invalid_job_names_its_field_and_quotes_no_value() {
    let long_id = format!(r#""{}""#, "hunter2".repeat(200));
    for (field, written) in [
        ("url", "null"),
        ("url", "5"),
        ("url", r#""ftp://u:hunter2@h""#),
        ("method", r#""hunter2""#),
        ("headers", r#""hunter2""#),
        ("headers", r#"["A: hunter2"]"#),
        ("headers", r#"{"A": "hunter2\r\nB: 1"}"#),
        ("headers", r#"{"A: hunter2": ""}"#),
        ("headers", r#"{"A": ["hunter2"]}"#),
        ("body_base64", r#""hunter2!""#),
        ("body_base64", r#""AA==", "body": "x""#),
        ("message_id", &long_id),
        ("expiration", r#""hunter2""#),
        ("expiration", "1800000000000000"),
        ("deliver_at", "1900000000"),
        ("deliver_at", r#""2027-01-15 09:01:00""#),
        ("deliver_after", "-1"),
        ("deliver_after", "1e300"),
        ("deliver_after", r#""2 years""#),
        ("max_attempts", "1.5"),
        ("max_attempts", "true"),
    ] {
        let cause = with(&format!(r#""{field}": {written}"#)).unwrap_err().to_string();
        assert!(
            cause.starts_with(&format!("Field '{field}' ")) && !cause.contains("hunter2"),
            "{written}: {cause}"
        );
    }
}

#[test]
fn what_is_no_envelope_says_why() {
    let deep = format!(r#"{{"body": {}"#, "[".repeat(50_000));
    for (payload, expected) in [
        (&b""[..], "it is empty"),
        (b"\"hunter2\"", "it does not begin with '{'"),
        (b"{\"url\": \"caf\xe9\"}", "byte 12 is not valid UTF-8"),
        (b"\xff\xfe{\0}\0", "UTF-16"),
        (b"{} {}", "trailing characters at line 1 column 4"),
        (deep.as_bytes(), "EOF while parsing"),
        (&[b' '; 100_001], "100001 bytes, more than MaxSize"),
    ] {
        let cause = try_read(&message(payload)).unwrap_err().to_string();
        assert!(cause.contains(expected), "{cause}");
    }
}

proptest! {
    #![proptest_config(crate::seeded(2000))]

    #[test]
    fn any_text_and_any_bytes_arrive_unchanged(text: String, bytes: Vec<u8>, value in "[!-~]{0,20}") {
        let envelope = json!({"url": "http://h", "headers": [{"X-A": value}], "body": text});
        let request = try_read(&message(envelope.to_string())).unwrap().request;
        prop_assert_eq!(&request.body, &text);
        prop_assert_eq!(&request.headers["x-a"], &value);
        let envelope = json!({"url": "http://h", "body_base64": base64::prelude::BASE64_STANDARD.encode(&bytes)});
        prop_assert_eq!(try_read(&message(envelope.to_string())).unwrap().request.body, bytes);
    }
}
