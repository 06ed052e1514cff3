//! Fuzzes the readers of text and messages. `tests/it/fuzz.rs` has the listeners.

use http::Method;

use crate::config::Config;
use crate::core::message::Message;
use crate::core::time::{MAX_DELAY, Time};
use crate::core::url::Url;
use crate::ingress::envelope;
use crate::ingress::hub::Hub;
use crate::ingress::route::{Filter, HeaderTemplate, Pattern, Syntax, UrlTemplate};

#[path = "../tests/it/support/fuzzer.rs"]
mod fuzzer;

use fuzzer::fuzz;

const NOW: Time = Time(1_800_000_000_000);
const SETTINGS: envelope::Settings = envelope::Settings { default_method: Method::POST, max_size: 1 << 20 };

fn read_job(message: &Message) -> String {
    match envelope::read(message, &SETTINGS, NOW) {
        Ok(job) => {
            assert!(job.request.url.path.as_str().bytes().all(|byte| byte.is_ascii_graphic()));
            assert!(
                job.terms.deliver_after <= Some(MAX_DELAY) && job.terms.deliver_at <= Some(NOW + MAX_DELAY)
            );
            assert_eq!(
                Url::parse(&job.request.url.origin.to_string()).unwrap().origin,
                job.request.url.origin
            );
            format!("{:?}", job.terms)
        }
        Err(invalid) => invalid.to_string(),
    }
}

#[test]
fn an_envelope_is_refused_or_safe_to_send() {
    let samples = [
        r#"{"url": "http://u:p@h:80/a?b#c", "method": "get", "headers": [{"A": "b\u0041"}], "body": [1], "message_id": "m"}"#,
        r#"{"url": "https://[::1]/", "expiration": 1900000000, "deliver_after": "1m 5s", "max_attempts": 3, "body_base64": "AP/+"}"#,
        r#"{"URL": "http://bücher.example", "deliver_at": "2027-01-15T09:01:00+01:00", "callback_url": "http://0x7f.1", "headers": {"n": 1.5}}"#,
    ];
    fuzz(&samples.map(str::as_bytes), 20_000, |input| {
        read_job(&Message { payload: input.to_vec().into(), ..Message::default() })
    });
}

#[test]
fn a_redirect_is_refused_or_safe_to_follow() {
    let base = Url::parse("https://h/a/b?q").unwrap();
    fuzz(&[b"../c?u=http://x", b"//u:p@other:81/z#f", b"http://[::1]/x"], 20_000, |input| {
        match base.join(&String::from_utf8_lossy(input)) {
            Ok(url) => {
                assert!(
                    url.path.as_str().starts_with('/')
                        && url.path.as_str().bytes().all(|byte| byte.is_ascii_graphic())
                );
                "followed".into()
            }
            Err(error) => error.to_string(),
        }
    });
}

#[test]
fn a_config_is_refused_with_the_place_or_taken() {
    let samples = [
        include_str!("../conf/harepost.conf"),
        include_str!("../conf/rabbitmq-worker.conf"),
        include_str!("../tests/fixtures/v1/every-key.conf"),
    ];
    // Reading a file is no part of this.
    let samples = samples.map(|text| {
        text.lines()
            .filter(|line| !["File", "# ", "Hub", "Manifest"].iter().any(|word| line.contains(word)))
            .collect::<Vec<_>>()
            .join("\n")
    });
    fuzz(&samples.each_ref().map(String::as_bytes), 3000, |input| {
        match Config::parse("t.conf", &String::from_utf8_lossy(input)) {
            Ok(config) => {
                let destination =
                    config.scheduler.destinations.of(&Url::parse("https://a.example.com").unwrap().origin);
                assert!(
                    [0, 1, 99, u32::MAX]
                        .iter()
                        .all(|&attempts| NOW + destination.retry.delay(attempts, 0.99) >= NOW)
                );
                assert!(std::time::Instant::now().checked_add(destination.timeout).is_some());
                "taken".into()
            }
            Err(mistakes) => {
                assert!(mistakes.to_string().lines().all(|line| line.starts_with("t.conf")));
                mistakes.to_string()
            }
        }
    });
}

#[test]
fn no_topic_moves_a_routes_url_or_breaks_its_header() {
    let samples: [&[u8]; 2] = [
        b"http://h/d/{2}/x?t={topic}|a/b/c|X-A: {1} {|a/+/#|a.0.b = 5",
        b"https://u@h:8?{1}|a.b|X: {topic}|*.#|a ~ ^x+",
    ];
    fuzz(&samples, 20_000, |input| {
        let text = String::from_utf8_lossy(input);
        let [url, topic, header, pattern, filter] = text.split('|').collect::<Vec<_>>()[..] else {
            return String::new();
        };
        let syntax = if pattern.contains('*') { Syntax::Amqp } else { Syntax::Mqtt };
        let matches = Pattern::wildcards(pattern, syntax).map(|pattern| pattern.matches(topic, syntax));
        let holds = Filter::parse(filter).map(|filter| filter.holds(&serde_json::json!({"a": [{"b": 5}]})));
        if let Ok(value) = HeaderTemplate::parse(header).and_then(|header| header.value(topic, syntax)) {
            http::HeaderValue::try_from(value).unwrap();
        }
        let filled = UrlTemplate::parse(url).and_then(|template| {
            let url = Url::parse(&template.fill(topic, syntax)?).map_err(|error| error.to_string())?;
            assert_eq!(template.masked(), format!("{}/***", url.origin));
            Ok(())
        });
        format!("{} {} {filled:?}", matches.is_ok(), holds.is_ok())
    });
}

#[test]
fn no_manifest_or_event_reaches_a_host_that_the_hub_does_not_list() {
    let sample = r#"{"services": [{"name": "a", "publishes": ["t"]}, {"name": "b", "subscribes": ["*"],
        "endpoints": {"*": "http://:env.example.com:81/:type?e=:env", "dev": "http://h-:env/"}}]}|{"messageType": "t", "env": "dev", "max_attempts": 2}"#;
    fuzz(
        &[sample.as_bytes(), sample.replace(r#""env": "dev""#, r#""env": "qa""#).as_bytes()],
        20_000,
        |input| {
            let text = String::from_utf8_lossy(input);
            let (manifest, event) = text.split_once('|').unwrap_or((&text, ""));
            let checked = Hub::parse(manifest).and_then(|hub| {
                for (_, payload) in hub.envelopes(event.as_bytes()).map_err(|(_, cause)| cause)? {
                    let job = envelope::read(&Message { payload, ..Message::default() }, &SETTINGS, NOW)
                        .map_err(|error| error.to_string())?;
                    assert!(hub.hosts.iter().any(|host| host.matches(&job.request.url.origin)));
                }
                Ok(())
            });
            checked.err().unwrap_or_default()
        },
    );
}

#[test]
fn an_amqp10_message_is_refused_or_small() {
    let samples: [&[u8]; 2] = [
        b"\x00\x53\x70\xc0\x08\x03\x41\x40\x70\x00\x00\x13\x88\x00\x53\x73\xc0\x03\x01\x53\x07\
          \x00\x53\x74\xc1\x11\x02\xa1\x0cmax_attempts\x54\x03\x00\x53\x75\xa0\x02{}\x00\x53\x75\xa0\x01 ",
        b"\x00\x53\x77\xc1\x1c\x04\xa1\x03url\xa1\x08http://h\xa1\x04body\xe0\x04\x02\x54\x01\x02",
    ];
    fuzz(&samples, 20_000, |input| match crate::amqp10::message::read(input, Some(NOW)) {
        Ok(decoded) => {
            assert!(decoded.message.payload.len() < 2 << 20);
            read_job(&decoded.message)
        }
        Err(error) => error,
    });
}
