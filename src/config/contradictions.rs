//! Limits that are each legal, but together cannot be what was meant.

use std::time::Duration;

use super::reader::{ConfigReader, Section};
use super::values::{show_duration, show_size};
use crate::core::destination::Destination;
use crate::core::retry::Retry;
use crate::core::scheduler;
use crate::store::rabbit;
use crate::{control, envelope, outcomes};

/// RabbitMQ's default.
const CONSUMER_TIMEOUT: Duration = Duration::from_secs(30 * 60);

/// Checks the general sections against each other.
pub fn check(
    reader: &ConfigReader,
    store: &rabbit::Settings,
    scheduler: &scheduler::Settings,
    envelope: &envelope::Settings,
    notifier: &outcomes::Settings,
) {
    let default = scheduler.destinations.default_one();
    let slots = scheduler.concurrency.min(scheduler.window);
    // The classic preset has no isolation to lose.
    if scheduler.set_aside && slots <= default.concurrency && !scheduler.destinations.names_every_host() {
        let key = if slots == scheduler.concurrency { "[Http] Concurrency" } else { "[Queue] PrefetchCount" };
        reader.warn(format!(
            "{key} is {slots}, and one destination may have {} requests under way, so one that hangs can hold up all others. \
             Raise it, or lower Concurrency in [Destination \"*\"]",
            default.concurrency
        ));
    }
    if store.prefetch_bytes < envelope.max_size {
        let (window, job) = (show_size(&store.prefetch_bytes), show_size(&envelope.max_size));
        reader.warn(format!("[Queue] PrefetchBytes ({window}) is less than [Message] MaxSize ({job}), so one large job can hold up all others"));
    }
    if notifier.late_after >= Some(scheduler.default_ttl) {
        reader.warn(
            "[Notify] LateAfter is no shorter than [Message] DefaultTTL, so jobs expire before they are late"
                .into(),
        );
    }
    if !store.broker.urls.is_empty() && default.timeout >= CONSUMER_TIMEOUT {
        reader.warn(
            "[Http] Timeout is no shorter than RabbitMQ's usual consumer time-out of 30 minutes".into(),
        );
    }
}

/// Checks a `[Destination]` against the limit on all requests together.
pub fn destination(section: &Section, destination: &Destination, slots: usize) {
    if section.gave("Concurrency") && destination.concurrency >= slots {
        let problem = format!(
            "is no less than the {slots} requests that [Http] Concurrency and [Queue] PrefetchCount allow in all, \
             so this destination can hold up all others"
        );
        section.warn("Concurrency", &problem);
    }
}

pub fn batch(section: &Section, destination: &Destination, window: usize) {
    if destination.batch.is_some_and(|batch| batch.size > 1 && batch.size * 5 > window * 2) {
        section.warn("Batch", &format!("may never be reached, since [Queue] PrefetchCount is only {window}. Make that three times Batch, or more"));
    }
}

/// Checks the retry keys of one section.
pub fn retry(section: &Section, retry: &Retry, default_ttl: Duration) {
    let backoff = ["Initial", "Factor", "Max"].into_iter().find(|key| section.gave(key));
    if let Some(key) = backoff.filter(|_| !retry.schedule.is_empty()) {
        section.warn(key, "has no effect beside Schedule");
    } else if backoff.is_some() && retry.initial > retry.max {
        section
            .warn("Max", &format!("is less than Initial, so every delay is {}", show_duration(&retry.max)));
    }
    let first = retry.schedule.first().copied().unwrap_or(retry.initial.min(retry.max));
    if let Some(key) =
        ["Schedule", "Initial"].into_iter().find(|key| section.gave(key) && first > default_ttl)
    {
        section.warn(
            key,
            "begins with a delay longer than [Message] DefaultTTL, so jobs expire instead of being retried",
        );
    }
}

/// Warns of what needs a stream, on a broker whose name says that it has none.
pub fn streams(reader: &ConfigReader, store: &rabbit::Settings, control: &control::Settings) {
    if !store.broker.urls.iter().any(|url| url.is_amazon_mq()) {
        return;
    }
    if !control.secrets.is_empty() {
        reader.warn("[Store] SharedSecret needs a stream, which Amazon MQ does not support. Run one instance without it".into());
    }
    if store.ordered.is_some() {
        reader.warn(
            "Amazon MQ does not support streams. Order then works on one instance, whose [Store] Path must outlast it, \
             and `harepost retry` does not reach ordered jobs"
                .into(),
        );
    }
}
