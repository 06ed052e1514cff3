//! What must hold for each parser, whatever its input.
//!
//! The unit tests run each target on seeded mutations of its samples, and the folder `fuzz` runs
//! it under libFuzzer. `tests/it/fuzz.rs` has the listeners as a whole.

use http::Method;

use crate::config::Config;
use crate::core::message::Message;
use crate::core::time::{MAX_DELAY, Time};
use crate::core::url::Url;
use crate::envelope;
use crate::ingress::routing::hub::Hub;
use crate::ingress::routing::route::{Filter, HeaderTemplate, Pattern, Placeholders, Syntax, UrlTemplate};

mod bypass;
mod frames;
#[cfg(test)]
mod tests;

pub use bypass::AMQP091_BYPASS;
pub use frames::{AMQP10_FRAMES, AMQP091_FRAMES, MQTT_FRAMES};

const NOW: Time = Time(1_800_000_000_000);
static SETTINGS: std::sync::LazyLock<envelope::Settings> =
    std::sync::LazyLock::new(|| envelope::Settings::new(Method::POST, 1 << 20));

/// One parser to fuzz.
pub struct Target {
    pub name: &'static str,
    /// Panics on a finding, and else describes the result.
    pub check: fn(&[u8]) -> String,
    pub samples: &'static [&'static [u8]],
}

impl Target {
    /// Puts the samples where `cargo fuzz` looks for this target's corpus.
    pub fn write_samples(&self) {
        let folder = std::path::Path::new(env!("CARGO_MANIFEST_DIR")).join("fuzz/corpus").join(self.name);
        std::fs::create_dir_all(&folder).unwrap();
        for (number, sample) in self.samples.iter().enumerate() {
            std::fs::write(folder.join(format!("sample-{number}")), sample).unwrap();
        }
    }
}

pub const ENVELOPE: Target = Target { name: "envelope", check: read_envelope, samples: &[r#"{"url": "http://u:p@h:80/a?b#c", "method": "get", "headers": [{"A": "b\u0041"}], "body": [1], "message_id": "m"}"#.as_bytes(), r#"{"url": "https://[::1]/", "expiration": 1900000000, "deliver_after": "1m 5s", "max_attempts": 3, "body_base64": "AP/+"}"#.as_bytes(), r#"{"URL": "http://bücher.example", "deliver_at": "2027-01-15T09:01:00+01:00", "callback_url": "http://0x7f.1", "headers": {"n": 1.5}}"#.as_bytes()] };

pub const REDIRECT: Target = Target {
    name: "redirect",
    check: redirect,
    samples: &[b"../c?u=http://x", b"//u:p@other:81/z#f", b"http://[::1]/x"],
};

pub const CONFIG: Target = Target {
    name: "config",
    check: config,
    samples: &[
        include_bytes!("../conf/harepost.conf"),
        include_bytes!("../conf/rabbitmq-worker.conf"),
        include_bytes!("../tests/fixtures/v1/every-key.conf"),
    ],
};

pub const ROUTE: Target = Target {
    name: "route",
    check: route,
    samples: &[
        b"http://h/d/{2}/x?t={topic}|a/b/c|X-A: {1} {|a/+/#|a.0.b = 5",
        b"https://u@h:8?{1}|a.b|X: {topic}|*.#|a ~ ^x+",
    ],
};

pub const HUB: Target = Target { name: "hub", check: hub, samples: &[r#"{"services": [{"name": "a", "publishes": ["t"]}, {"name": "b", "subscribes": ["*"],
        "endpoints": {"*": "http://:env.example.com:81/:type?e=:env", "dev": "http://h-:env/"}}]}|{"messageType": "t", "env": "dev", "max_attempts": 2}"#.as_bytes(), r#"{"services": [{"name": "a", "publishes": ["t"]}, {"name": "b", "subscribes": ["*"],
        "endpoints": {"*": "http://:env.example.com:81/:type?e=:env", "dev": "http://h-:env/"}}]}|{"messageType": "t", "env": "qa", "max_attempts": 2}"#.as_bytes()] };

pub const AMQP10_MESSAGE: Target = Target {
    name: "amqp10_message",
    check: amqp10_message,
    samples: &[
        b"\x00\x53\x70\xc0\x08\x03\x41\x40\x70\x00\x00\x13\x88\x00\x53\x73\xc0\x03\x01\x53\x07\
          \x00\x53\x74\xc1\x11\x02\xa1\x0cmax_attempts\x54\x03\x00\x53\x75\xa0\x02{}\x00\x53\x75\xa0\x01 ",
        b"\x00\x53\x77\xc1\x1c\x04\xa1\x03url\xa1\x08http://h\xa1\x04body\xe0\x04\x02\x54\x01\x02",
    ],
};

fn read_job(message: &Message) -> String {
    match envelope::read(message, &SETTINGS, NOW) {
        Ok(job) => {
            assert!(job.request.url.path.as_str().bytes().all(|byte| byte.is_ascii_graphic()));
            assert!(
                job.options.deliver_after <= Some(MAX_DELAY)
                    && job.options.deliver_at <= Some(NOW + MAX_DELAY)
            );
            assert_eq!(
                Url::parse(&job.request.url.origin.to_string()).unwrap().origin,
                job.request.url.origin
            );
            format!("{:?}", job.options)
        }
        Err(invalid) => invalid.to_string(),
    }
}

/// An envelope is refused or safe to send.
fn read_envelope(input: &[u8]) -> String {
    read_job(&Message { payload: input.to_vec().into(), ..Message::default() })
}

/// A redirect is refused or safe to follow.
fn redirect(input: &[u8]) -> String {
    let base = Url::parse("https://h/a/b?q").unwrap();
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
}

/// A config is refused with the place of each error, or taken.
fn config(input: &[u8]) -> String {
    // Reading a file is no part of this.
    let is_kept = |line: &&str| {
        !["file", "# ", "hub", "manifest"].iter().any(|word| line.to_lowercase().contains(word))
    };
    let text = String::from_utf8_lossy(input).lines().filter(is_kept).collect::<Vec<_>>().join("\n");
    match Config::parse("t.conf", &text) {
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
        Err(errors) => {
            assert!(errors.to_string().lines().all(|line| line.starts_with("t.conf")));
            errors.to_string()
        }
    }
}

/// No topic moves a route's URL to another host, or breaks its header.
fn route(input: &[u8]) -> String {
    let text = String::from_utf8_lossy(input);
    let [url, topic, header, pattern, filter] = text.split('|').collect::<Vec<_>>()[..] else {
        return String::new();
    };
    let syntax = if pattern.contains('*') { Syntax::Amqp } else { Syntax::Mqtt };
    let matches = Pattern::wildcards(pattern, syntax).map(|pattern| pattern.matches(topic, syntax));
    let payload = crate::envelope::json::WrittenJson::parse(r#"{"a": [{"b": 5}]}"#).unwrap();
    let holds = Filter::parse(filter).and_then(|filter| filter.holds(payload));
    let values = Placeholders { topic, syntax, named: &[("user", topic)] };
    if let Ok(value) = HeaderTemplate::parse(header).and_then(|header| header.value(values)) {
        http::HeaderValue::from_bytes(value.as_bytes()).unwrap();
    }
    let filled = UrlTemplate::parse(url).and_then(|template| {
        let url = Url::parse(&template.fill(values)?).map_err(|error| error.to_string())?;
        assert!(template.host.matches(&url.origin));
        Ok(())
    });
    format!("{} {} {filled:?}", matches.is_ok(), holds.is_ok())
}

/// No manifest or event reaches a host that the hub does not list.
fn hub(input: &[u8]) -> String {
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
}

/// An AMQP 1.0 message is refused, or makes a payload of bounded size.
fn amqp10_message(input: &[u8]) -> String {
    match crate::protocol::amqp10::message::read(input, Some(NOW), None) {
        Ok(decoded) => {
            assert!(decoded.message.payload.len() < 2 << 20);
            read_job(&decoded.message)
        }
        Err(error) => error,
    }
}
