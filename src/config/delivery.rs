//! `[Http]`, `[Retry]` and `[Destination]`. The classic preset is only other defaults for them.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::time::Duration;

use http::Method;

use super::contradictions;
use super::reader::{ConfigReader, Section};
use super::trust;
use super::values::{self, ValueType};
use crate::control::DestinationSpec;
use crate::core::address::{AddressPolicy, Rules};
use crate::core::batch::{Batch, BatchFormat};
use crate::core::destination::{Destination, Destinations, HostPattern};
use crate::core::order::Order;
use crate::core::retry::Retry;
use crate::core::scheduler;
use crate::egress;
use crate::store::rabbit;

const FOLLOW: ValueType<bool> = ValueType::new(
    |text| values::either(text, ["follow", "fail"]),
    |&follow| if follow { "follow" } else { "fail" }.into(),
);

const HTTP2: ValueType<bool> = ValueType::new(
    |text| values::either(text, ["auto", "1.1"]),
    |&http2| if http2 { "auto" } else { "1.1" }.into(),
);

const ORDER: ValueType<Option<Order>> = ValueType::new(
    |text| {
        let order = Order::ALL.iter().copied().find(|order| order.name().eq_ignore_ascii_case(text));
        let is_known = order.is_some() || text.eq_ignore_ascii_case("none");
        values::expect(is_known.then_some(order), "none, fifo or latest", text)
    },
    |order| order.map_or("none", Order::name).into(),
);

const BATCH_FORMAT: ValueType<BatchFormat> = ValueType::new(
    |text| Ok(if values::either(text, ["json", "lines"])? { BatchFormat::Json } else { BatchFormat::Lines }),
    |format| format.name().into(),
);

/// The named destinations of the config.
pub type NamedSpecs = BTreeMap<String, Arc<DestinationSpec>>;

pub fn read(
    reader: &ConfigReader,
    store: &rabbit::Settings,
    wait_delay: Option<Duration>,
    default_ttl: Duration,
) -> (scheduler::Settings, egress::Settings, Method, NamedSpecs) {
    let window = usize::from(store.prefetch);
    let classic = store.wait_delay.is_some();
    let mut default = match store.wait_delay {
        Some(delay) => classic_destination(delay, window),
        None => Destination::default(),
    };
    default.retry.initial = wait_delay.unwrap_or(default.retry.initial);

    let mut section = reader.section("Http");
    let default_method = section.or("DefaultMethod", values::METHOD, Method::POST);
    default.timeout = section.or("Timeout", values::DURATION, default.timeout);
    let usual = if classic { window } else { scheduler::Settings::default().concurrency };
    let concurrency = section.or("Concurrency", values::LIMIT, usual);
    let max_age = section.or("ConnectionAge", values::DURATION, Duration::from_secs(60));
    let trust = trust::roots(&mut section);
    let main = super::listeners::allow(&mut section, Rules::anywhere());
    let mut policy = AddressPolicy {
        main,
        deny: Rules::joined(section.all("Deny", values::RULES)),
        ..AddressPolicy::default()
    };
    drop(section);

    // Showing the section would end the classic preset for whoever saves the output.
    if !classic {
        let mut section = reader.section("Retry");
        default.retry = retry(&mut section, &default.retry);
        contradictions::retry(&section, &default.retry, default_ttl);
    }
    let (mut credentials, mut specs) = (Vec::new(), NamedSpecs::new());
    let by_host = reader.each_named("Destination", |name, section| {
        if section.holds("Url") || section.holds("UrlFile") {
            let spec = named(name, section, &default)?;
            contradictions::retry(section, &spec.settings.retry, default_ttl);
            contradictions::batch(section, &spec.settings, window);
            let oauth = spec.credentials.iter().filter_map(|own| own.oauth.as_ref());
            policy.configured_hosts.extend(oauth.map(|oauth| HostPattern::from(&*oauth.token_url.origin)));
            specs.insert(name.to_owned(), spec.into());
            return None;
        }
        section.refuse_unread(&["DisableAfter"], "needs Url: only a named destination is paused by itself");
        let pattern = HostPattern::parse(name);
        if pattern.is_err() {
            section
                .refuse(&format!("\"{name}\""), "must be a host, host:port or a glob such as *.example.com");
        }
        let mut destination = destination(section, &default);
        contradictions::retry(section, &destination.retry, default_ttl);
        contradictions::batch(section, &destination, window);
        if !classic {
            contradictions::destination(section, &destination, concurrency.min(window));
        }
        if let Some(own) = Some(super::credentials::read(name, section)).filter(|own| !own.is_empty()) {
            policy
                .configured_hosts
                .extend(own.oauth.iter().map(|oauth| HostPattern::from(&*oauth.token_url.origin)));
            destination.credentials = Some(credentials.len());
            credentials.push(own);
        }
        Some((pattern.ok()?, destination))
    });

    let destinations = Destinations::new(default, by_host);
    (
        scheduler::Settings {
            window,
            window_bytes: store.prefetch_bytes,
            concurrency,
            default_ttl,
            set_aside: !classic,
            attempt_after_ttl: classic,
            destinations: destinations.clone(),
            copies: 1,
        },
        // Go's client, which rabbitmq-worker uses, never sends loopback through a proxy.
        egress::Settings {
            trust,
            pool: egress::PoolLimits { max_idle: concurrency.saturating_mul(4).clamp(256, 4096), max_age },
            proxies: super::proxies::read(reader, !classic),
            policy,
            destinations,
            credentials: credentials.into(),
        },
        default_method,
        specs,
    )
}

/// Reads a `[Destination]` that is matched by its name alone.
pub fn named(name: &str, section: &mut Section, default: &Destination) -> Option<DestinationSpec> {
    super::sources::check_name(name, section);
    let url = section.get("Url", super::credentials::HTTP_URL);
    if !section.gave("Url") {
        section.refuse("Url", "is missing; write it as https://hooks.example.com/acme");
    }
    let settings = destination(section, &Destination { follow_redirects: false, ..default.clone() });
    let disable_after = section.get("DisableAfter", values::DURATION);
    let credentials = Some(super::credentials::read(name, section)).filter(|own| !own.is_empty());
    Some(DestinationSpec { url: url?.0, settings, disable_after, credentials, shown: section.shown() })
}

/// The ordered destinations whose names are known beforehand. Nothing if none has `Order`.
pub fn ordered(hosts: &Destinations, named: &NamedSpecs) -> Option<Vec<String>> {
    let names = named.iter().filter(|(_, spec)| spec.settings.order.is_some()).map(|(name, _)| name.clone());
    let mut known: Vec<_> = names.chain(hosts.ordered_hosts()).collect();
    known.sort_unstable();
    (hosts.has_order() || !known.is_empty()).then_some(known)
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
        concurrency: section.or("Concurrency", values::LIMIT, default.concurrency),
        rate: section.get("Rate", values::RATE),
        break_after: section.or("BreakAfter", values::COUNT, default.break_after),
        timeout: section.or("Timeout", values::DURATION, default.timeout),
        follow_redirects: section.or("Redirects", FOLLOW, default.follow_redirects),
        http2: section.or("HttpVersion", HTTP2, default.http2),
        retry: retry(section, &default.retry),
        credentials: None,
        paused: false,
        order: section.get("Order", ORDER).flatten(),
        batch: batch(section),
    }
}

fn batch(section: &mut Section) -> Option<Batch> {
    let size = section.get("Batch", values::LIMIT);
    let batch =
        size.map(|size| Batch { size, format: section.or("BatchFormat", BATCH_FORMAT, BatchFormat::Json) });
    section.refuse_unread(&["BatchFormat"], "needs Batch too");
    batch
}

fn retry(section: &mut Section, default: &Retry) -> Retry {
    let mut retry = default.clone();
    let backoff = ["Initial", "Factor", "Max"].iter().any(|key| section.holds(key));
    if section.holds("Schedule") || (!backoff && !default.schedule.is_empty()) {
        retry.schedule = section.or("Schedule", values::DELAYS, retry.schedule);
        retry.jitter = if default.schedule.is_empty() { 0.0 } else { default.jitter };
        retry.initial = section.get("Initial", values::DELAY).unwrap_or(retry.initial);
        retry.factor = section.get("Factor", values::FACTOR).unwrap_or(retry.factor);
        retry.max = section.get("Max", values::DELAY).unwrap_or(retry.max);
    } else {
        retry.schedule = section.get("Schedule", values::DELAYS).unwrap_or_default();
        retry.initial = section.or("Initial", values::DELAY, retry.initial);
        retry.factor = section.or("Factor", values::FACTOR, retry.factor);
        retry.max = section.or("Max", values::DELAY, retry.max.max(retry.initial));
    }
    retry.jitter = section.or("Jitter", values::SHARE, retry.jitter);
    retry.max_attempts = section.or("MaxAttempts", values::COUNT, retry.max_attempts);
    retry.also_retry = section.or("AlsoRetry", values::STATUSES, retry.also_retry);
    retry
}
