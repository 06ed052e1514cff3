//! `[Http]`, `[Retry]` and `[Destination]`. The classic preset is only other defaults for them.

use std::time::Duration;

use http::Method;

use super::kinds::{self, Kind};
use super::reader::{Reader, Section};
use super::trust;
use crate::core::address::{Policy, Rules};
use crate::core::destination::{Destination, Destinations, HostPattern};
use crate::core::retry::Retry;
use crate::core::scheduler;
use crate::egress;
use crate::store::rabbit;

const FOLLOW: Kind<bool> = Kind::new(
    |text| kinds::either(text, ["follow", "fail"]),
    |&follow| if follow { "follow" } else { "fail" }.into(),
);

pub fn read(
    reader: &Reader,
    store: &rabbit::Settings,
    wait_delay: Option<Duration>,
    default_ttl: Duration,
) -> (scheduler::Settings, egress::Settings, Method) {
    let window = usize::from(store.prefetch);
    let classic = store.wait_delay.is_some();
    let mut default = match store.wait_delay {
        Some(delay) => classic_destination(delay, window),
        None => Destination::default(),
    };
    default.retry.initial = wait_delay.unwrap_or(default.retry.initial);

    let mut section = reader.section("Http");
    let default_method = section.or("DefaultMethod", kinds::METHOD, Method::POST);
    default.timeout = section.or("Timeout", kinds::DURATION, default.timeout);
    let usual = if classic { window } else { scheduler::Settings::default().concurrency };
    let concurrency = section.or("Concurrency", kinds::LIMIT, usual);
    let trust = trust::roots(&mut section);
    let main = super::listeners::allow(&mut section, Rules::anywhere());
    let mut policy =
        Policy { main, deny: Rules::joined(section.all("Deny", kinds::RULES)), ..Policy::default() };
    drop(section);

    // Showing the section would end the classic preset for whoever saves the output.
    if !classic {
        default.retry = retry(&mut reader.section("Retry"), &default.retry);
    }
    let mut credentials = Vec::new();
    let named = reader.each_named("Destination", |name, section| {
        let pattern = HostPattern::parse(name);
        if pattern.is_err() {
            section
                .refuse(&format!("\"{name}\""), "must be a host, host:port or a glob such as *.example.com");
        }
        let mut destination = destination(section, &default);
        if let Some(own) = Some(super::credentials::read(section)).filter(|own| !own.is_empty()) {
            policy.written.extend(own.oauth.iter().map(|oauth| HostPattern::from(&*oauth.token_url.origin)));
            destination.credentials = Some(credentials.len());
            credentials.push(own);
        }
        Some((pattern.ok()?, destination))
    });

    let destinations = Destinations::new(default, named);
    (
        scheduler::Settings {
            window,
            concurrency,
            default_ttl,
            set_aside: !classic,
            last_chance: classic,
            destinations: destinations.clone(),
        },
        // Go's client, which rabbitmq-worker uses, never sends loopback through a proxy.
        egress::Settings {
            trust,
            max_idle: concurrency.saturating_mul(4).clamp(256, 4096),
            proxy_loopback: !classic,
            policy,
            destinations,
            credentials,
        },
        default_method,
    )
}

fn classic_destination(delay: Duration, window: usize) -> Destination {
    let retry = Retry {
        schedule: vec![delay],
        jitter: 0.0,
        also_retry: Vec::new(),
        heed_retry_after: false,
        ..Retry::default()
    };
    Destination { concurrency: window, break_after: 0, retry, ..Destination::default() }
}

fn destination(section: &mut Section, default: &Destination) -> Destination {
    Destination {
        concurrency: section.or("Concurrency", kinds::LIMIT, default.concurrency),
        rate: section.get("Rate", kinds::RATE),
        break_after: section.or("BreakAfter", kinds::COUNT, default.break_after),
        timeout: section.or("Timeout", kinds::DURATION, default.timeout),
        follow_redirects: section.or("Redirects", FOLLOW, default.follow_redirects),
        retry: retry(section, &default.retry),
        credentials: None,
        paused: false,
    }
}

fn retry(section: &mut Section, default: &Retry) -> Retry {
    let mut retry = default.clone();
    let backoff = ["Initial", "Factor", "Max"].iter().any(|key| section.holds(key));
    if section.holds("Schedule") || (!backoff && !default.schedule.is_empty()) {
        retry.schedule = section.or("Schedule", kinds::DELAYS, retry.schedule);
        retry.jitter = if default.schedule.is_empty() { 0.0 } else { default.jitter };
        retry.initial = section.get("Initial", kinds::DELAY).unwrap_or(retry.initial);
        retry.factor = section.get("Factor", kinds::FACTOR).unwrap_or(retry.factor);
        retry.max = section.get("Max", kinds::DELAY).unwrap_or(retry.max);
    } else {
        retry.schedule = section.get("Schedule", kinds::DELAYS).unwrap_or_default();
        retry.initial = section.or("Initial", kinds::DELAY, retry.initial);
        retry.factor = section.or("Factor", kinds::FACTOR, retry.factor);
        retry.max = section.or("Max", kinds::DELAY, retry.max.max(retry.initial));
    }
    retry.jitter = section.or("Jitter", kinds::SHARE, retry.jitter);
    retry.max_attempts = section.or("MaxAttempts", kinds::COUNT, retry.max_attempts);
    retry.also_retry = section.or("AlsoRetry", kinds::STATUSES, retry.also_retry);
    retry
}
