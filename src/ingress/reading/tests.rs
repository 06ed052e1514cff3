use std::time::Duration;

use super::*;
use crate::core::job::Job;
use crate::ingress::route::{Filter, HeaderTemplate, Pattern, Syntax, UrlTemplate};

const NOW: Time = Time(1_800_000_000_000);

fn route(name: &str, pattern: &str) -> Route {
    Route {
        name: name.into(),
        syntax: Syntax::Mqtt,
        patterns: vec![Pattern::wildcards(pattern, Syntax::Mqtt).unwrap()],
        filters: Vec::new(),
        url: UrlTemplate::parse("http://h/{2}").unwrap(),
        method: None,
        headers: Vec::new(),
    }
}

fn reading(routes: Vec<Route>) -> Reading {
    Reading {
        source: "s".into(),
        allow: "public".into(),
        fallback: if routes.is_empty() { Fallback::Envelope } else { Fallback::Nothing },
        hub: None,
        is_subscription: false,
        routes,
        forward_headers: false,
        envelope: envelope::Settings { default_method: http::Method::POST, max_size: 1000 },
    }
}

fn arrival(topic: &str, payload: impl AsRef<[u8]>) -> Arrival {
    let message = Message { payload: payload.as_ref().to_vec().into(), ..Message::default() };
    Arrival { message, topic: topic.into(), flaw: None }
}

/// As the dispatcher reads them, a minute later.
fn jobs(reading: &Reading, arrival: Arrival) -> Vec<Job> {
    let read = |message| envelope::read(&message, &reading.envelope, NOW + Duration::from_secs(60)).unwrap();
    reading.read(arrival, NOW).unwrap().into_iter().map(read).collect()
}

#[test]
fn equal_envelopes_get_different_ids_and_delays_count_from_arrival() {
    let envelope = r#"{"url": "http://h/", "deliver_after": 90}"#;
    let [first, second] = [(); 2].map(|()| jobs(&reading(vec![]), arrival("t", envelope)).remove(0));
    assert!(matches!(first.id, JobId::Own(_)) && first.id != second.id);
    assert_eq!(
        (first.terms.deliver_at, first.terms.deliver_after),
        (Some(Time(NOW.0 + 90_001)), Some(Duration::ZERO))
    );
}

#[test]
fn the_protocols_expiry_yields_to_the_envelopes() {
    for (envelope, deadline) in [
        (r#"{"url": "http://h/"}"#, NOW.0 + 5),
        (r#"{"url": "http://h/", "expiration": 1900000000}"#, 1_900_000_000_000),
    ] {
        let mut arrival = arrival("t", envelope);
        arrival.message.expires = Some(Time(NOW.0 + 5));
        assert_eq!(jobs(&reading(vec![]), arrival)[0].terms.expiration, Some(Time(deadline)));
    }
}

#[test]
fn any_payload_up_to_the_limit_is_the_body_byte_for_byte() {
    for (payload, content_type) in [
        (&b"{\"a\": 1}\n"[..], "application/json"),
        (b"21.5", "text/plain; charset=utf-8"),
        (b"", "text/plain; charset=utf-8"),
        (&[b'"'; 1000], "text/plain; charset=utf-8"),
        (&[0; 1000], "application/octet-stream"),
        (&[0xff; 1000], "application/octet-stream"),
    ] {
        let job = jobs(&reading(vec![route("r", "#")]), arrival("a/b", payload)).remove(0);
        assert_eq!((&job.request.body[..], job.request.url.path.as_str()), (payload, "/b"));
        assert_eq!(job.request.headers["content-type"], content_type);
    }
}

#[test]
fn each_matching_route_makes_a_job_with_its_own_id() {
    let high = Route {
        filters: vec![Filter::parse("level = high").unwrap()],
        headers: vec![HeaderTemplate::parse("Content-Type: x/{1}").unwrap()],
        ..route("high", "a/+")
    };
    let reading = reading(vec![route("all", "#"), high, route("other", "b/#")]);
    let ids = |payload| {
        let mut arrival = arrival("a/b", payload);
        arrival.message.protocol_id = Some("7".into());
        jobs(&reading, arrival).iter().map(|job| job.id.as_str().to_owned()).collect::<Vec<_>>()
    };
    assert_eq!(ids(r#"{"level": "high"}"#), ["7-all", "7-high"]);
    assert_eq!(ids("level = high"), ["7"]);
    assert_eq!(
        jobs(&reading, arrival("a/b", r#"{"level": "high"}"#))[1].request.headers["content-type"],
        "x/a"
    );
}

#[test]
fn an_unrouted_message_can_be_read_again_but_a_cut_one_cannot() {
    let envelope = r#"{"url": "http://elsewhere/"}"#;
    let refusal = reading(vec![route("r", "b/#")]).read(arrival("a/b", envelope), NOW).unwrap_err();
    assert_eq!(
        (refusal.letter.reason, &refusal.message.payload[..]),
        (Reason::Unrouted, envelope.as_bytes())
    );
    let later = reading(vec![route("r", "#")]);
    let job = jobs(&later, Arrival::from_raw(&refusal.message).unwrap()).remove(0);
    assert_eq!(
        (job.id.as_str(), job.request.url.origin.to_string().as_str()),
        (&*refusal.letter.id, "http://h")
    );

    let refusal = later.read(arrival(&"a/".repeat(600), ""), NOW).unwrap_err();
    let again = later.read(Arrival::from_raw(&refusal.message).unwrap(), NOW).unwrap_err();
    assert_eq!(again.letter.error, "The topic is longer than 1024 bytes");
}
