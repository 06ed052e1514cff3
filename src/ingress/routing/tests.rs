use std::time::Duration;

use super::route::{Filter, HeaderTemplate, Pattern, Syntax, UrlTemplate};
use super::*;
use crate::core::job::Job;

const NOW: Time = Time(1_800_000_000_000);

fn route(name: &str, pattern: &str) -> Route {
    Route {
        name: name.into(),
        syntax: Syntax::Mqtt,
        patterns: vec![Pattern::wildcards(pattern, Syntax::Mqtt).unwrap()],
        filters: Vec::new(),
        target: route::RouteTarget::Url(UrlTemplate::parse("http://h/{2}").unwrap()),
        method: None,
        headers: Vec::new(),
        expressions: Default::default(),
    }
}

fn router(routes: Vec<Route>) -> Router {
    Router {
        source: "s".into(),
        allow: "public".into(),
        fallback: if routes.is_empty() { Fallback::Envelope } else { Fallback::Nothing },
        hub: None,
        is_subscription: false,
        routes,
        forward_headers: false,
        drops_unrouted: false,
        drop_duplicates: None,
        envelope: envelope::Settings::new(http::Method::POST, 1000),
    }
}

fn incoming(topic: &str, payload: impl AsRef<[u8]>) -> IncomingMessage {
    let message = Message { payload: payload.as_ref().to_vec().into(), ..Message::default() };
    IncomingMessage { message, topic: topic.into(), ..IncomingMessage::default() }
}

/// As the dispatcher reads them, a minute later.
fn jobs(router: &Router, incoming: IncomingMessage) -> Vec<Job> {
    let read = |entry: Entry| {
        let message = Message { payload: entry.payload(), ..entry.message };
        envelope::read(&message, &router.envelope, NOW + Duration::from_secs(60)).unwrap()
    };
    router.read(incoming, NOW).unwrap().into_iter().map(read).collect()
}

#[test]
fn equal_envelopes_get_different_ids_and_delays_count_from_arrival() {
    let envelope = r#"{"url": "http://h/", "deliver_after": 90}"#;
    let [first, second] = [(); 2].map(|()| jobs(&router(vec![]), incoming("t", envelope)).remove(0));
    assert!(matches!(first.id, JobId::Own(_)) && first.id != second.id);
    assert_eq!(
        (first.options.deliver_at, first.options.deliver_after),
        (Some(Time(NOW.0 + 90_001)), Some(Duration::ZERO))
    );
}

#[test]
fn the_protocols_expiry_yields_to_the_envelopes() {
    for (envelope, deadline) in [
        (r#"{"url": "http://h/"}"#, NOW.0 + 5),
        (r#"{"url": "http://h/", "expiration": 1900000000}"#, 1_900_000_000_000),
    ] {
        let mut incoming = incoming("t", envelope);
        incoming.message.expires = Some(Time(NOW.0 + 5));
        assert_eq!(jobs(&router(vec![]), incoming)[0].options.expiration, Some(Time(deadline)));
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
        let job = jobs(&router(vec![route("r", "#")]), incoming("a/b", payload)).remove(0);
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
    let router = router(vec![route("all", "#"), high, route("other", "b/#")]);
    let ids = |payload| {
        let mut incoming = incoming("a/b", payload);
        incoming.message.protocol_id = Some("7".into());
        jobs(&router, incoming).iter().map(|job| job.id.as_str().to_owned()).collect::<Vec<_>>()
    };
    assert_eq!(ids(r#"{"level": "high"}"#), ["7-all", "7-high"]);
    assert_eq!(ids("level = high"), ["7"]);
    assert_eq!(
        jobs(&router, incoming("a/b", r#"{"level": "high"}"#))[1].request.headers["content-type"],
        "x/a"
    );
}

#[test]
fn json_that_cannot_be_read_is_not_taken_for_a_payload_that_lacks_the_field() {
    let when = Some(route::Expression::parse("payload.t is defined and payload.t > 80").unwrap());
    let expressions = route::RouteExpressions { when, ..Default::default() };
    let by_filter = Route { filters: vec![Filter::parse("t = 93").unwrap()], ..route("r", "#") };
    let deep = "[".repeat(200) + &"]".repeat(200);
    let [by_expression, by_filter] =
        [Route { expressions, ..route("r", "#") }, by_filter].map(|route| router(vec![route]));
    let message = |t: &str, other: &str| incoming("a/b", format!(r#"{{"t": {t}, "other": {other}}}"#));
    let is_kept = |router: &Router, message| {
        router
            .read(message, NOW)
            .is_err_and(|refusal| refusal.letter.error.contains("JSON that cannot be read"))
    };
    assert_eq!(jobs(&by_expression, message("93", "[[1]]")).len(), 1);
    for other in [&deep, "1e999", r#""\ud83d""#] {
        assert!(is_kept(&by_expression, message("93", other)), "{other}");
        // A filter reads only its own value.
        assert_eq!(jobs(&by_filter, message("93", other)).len(), 1);
    }
    assert!(is_kept(&by_filter, message("1e999", "1")));
}

#[test]
fn an_unrouted_message_can_be_read_again_but_a_cut_one_cannot() {
    let envelope = r#"{"url": "http://elsewhere/"}"#;
    let refusal = router(vec![route("r", "b/#")]).read(incoming("a/b", envelope), NOW).unwrap_err();
    assert_eq!(
        (refusal.letter.reason, &refusal.message.payload[..]),
        (Reason::Unrouted, envelope.as_bytes())
    );
    let later = router(vec![route("r", "#")]);
    let job = jobs(&later, IncomingMessage::from_raw(&refusal.message).unwrap()).remove(0);
    assert_eq!(
        (job.id.as_str(), job.request.url.origin.to_string().as_str()),
        (&*refusal.letter.id, "http://h")
    );

    let refusal = later.read(incoming(&"a/".repeat(600), ""), NOW).unwrap_err();
    let again = later.read(IncomingMessage::from_raw(&refusal.message).unwrap(), NOW).unwrap_err();
    assert_eq!(again.letter.error, "The topic is longer than 1024 bytes");
}

#[test]
fn the_jobs_of_one_message_share_its_body() {
    let entries = router(vec![route("a", "#"), route("b", "#")]).read(incoming("a/b", "text"), NOW).unwrap();
    assert_eq!(entries[0].body.as_ptr(), entries[1].body.as_ptr());
    assert_eq!(entries[0].size(), entries[0].payload().len());
}

#[test]
fn routes_that_make_the_same_large_body_share_it() {
    let body = Some(route::Expression::parse("payload.text").unwrap());
    let expressions = route::RouteExpressions { body, ..Default::default() };
    let routes = ["a", "b"].map(|name| Route { expressions: expressions.clone(), ..route(name, "t/#") });
    let payload = serde_json::json!({"text": "x".repeat(100_000)}).to_string();
    let router =
        Router { envelope: envelope::Settings::new(http::Method::POST, 1 << 20), ..router(routes.into()) };
    let entries = router.read(incoming("t/1", payload), NOW).ok().unwrap();
    assert_eq!(entries[0].body.as_ptr(), entries[1].body.as_ptr());
}
