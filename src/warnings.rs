//! What the operator must hear of, from any layer and any thread, as with the log.
//!
//! A warning stands for as long as its cause does, and shows in the status and the metrics.
//! A skip is one thing that was left out, and is counted. Both go to the log as well.

use std::collections::BTreeMap;
use std::fmt::Display;
use std::sync::atomic::{AtomicU64, Ordering};
use std::sync::{Mutex, MutexGuard, PoisonError};
use std::time::{Duration, Instant};

use schemars::JsonSchema;
use serde::Serialize;

use crate::core::named::named;

/// One kind of skip, or one warning that ends by itself, is logged this often at most.
const LOG_INTERVAL: Duration = Duration::from_secs(10);

named! {
    /// The cause of a warning. `docs/troubleshooting.md` explains each.
    WarningKind {
        Alarm = "alarm",
        BrokerLimit = "broker_limit",
        Cancellations = "cancellations",
        ConsumerTimeout = "consumer_timeout",
        ControlStream = "control_stream",
        DelayedRetry = "delayed_retry",
        DeliveryLimit = "delivery_limit",
        DropHead = "drop_head",
        DuplicateKeys = "duplicate_keys",
        Expires = "expires",
        ForeignQueue = "foreign_queue",
        JobsLeftBehind = "jobs_left_behind",
        NodeLost = "node_lost",
        Order = "order",
        Permission = "permission",
        QueueFull = "queue_full",
        SharedSecret = "shared_secret",
        Slots = "slots",
        StateLost = "state_lost",
        StateRestored = "state_restored",
        StateUnsaved = "state_unsaved",
        StoreLost = "store_lost",
        Subscription = "subscription",
        TooLarge = "too_large",
        UnsharedState = "unshared_state",
    }
}

named! {
    /// A kind of thing that can be left out. `docs/troubleshooting.md` explains each.
    Skip {
        CallbackUrl = "callback_url",
        ControlRecord = "control_record",
        DamagedJob = "damaged_job",
        DeadLetter = "dead_letter",
        Duplicate = "duplicate",
        DuplicateKey = "duplicate_key",
        Field = "field",
        Filtered = "filtered",
        HalfMessage = "half_message",
        Header = "header",
        Login = "login",
        MqttSession = "mqtt_session",
        MqttSubscription = "mqtt_subscription",
        NotAllowed = "not_allowed",
        Order = "order",
        Recall = "recall",
        RedirectBody = "redirect_body",
        Renewal = "renewal",
        Reply = "reply",
        RetainedMessage = "retained_message",
        SettledMessage = "settled_message",
        Unrouted = "unrouted",
        Will = "will",
    }
}

/// Something that puts jobs at risk or holds them up, for as long as it does.
#[derive(Clone, Serialize, JsonSchema)]
pub struct Warning {
    /// As in the metric `harepost_warnings`.
    pub kind: &'static str,
    /// The queue, source or store that it is about.
    subject: String,
    /// What is wrong, and what cures it.
    detail: String,
}

/// The warnings of one store or source. They end when this is dropped.
pub struct Warnings(u64);

/// How often one kind of thing was skipped, and when that was last logged.
#[derive(Default)]
struct SkipCount {
    total: u64,
    logged: Option<Instant>,
}

/// When a warning that ends by itself was last logged, and when it ends.
struct WarningTimes {
    logged: Instant,
    end: Instant,
}

static STANDING: Mutex<BTreeMap<(WarningKind, String, u64), String>> = Mutex::new(BTreeMap::new());
/// The owner of the warnings that end by themselves.
static TIMED: Warnings = Warnings(u64::MAX);
static TIMES: Mutex<BTreeMap<(WarningKind, String), WarningTimes>> = Mutex::new(BTreeMap::new());
static SKIPPED: Mutex<BTreeMap<Skip, SkipCount>> = Mutex::new(BTreeMap::new());

fn lock<T>(mutex: &Mutex<T>) -> MutexGuard<'_, T> {
    mutex.lock().unwrap_or_else(PoisonError::into_inner)
}

/// How long the warning stands that something was lost and has been put back. It is long enough for an alert.
const RESTORED_TIME: Duration = Duration::from_secs(3600);

/// Tells of something that was lost and has been put back.
pub fn report_restored(subject: &str, detail: impl Display) {
    TIMED.clear(WarningKind::StateRestored, subject);
    raise_for(RESTORED_TIME, WarningKind::StateRestored, subject, detail);
}

impl Warnings {
    /// Logs it, unless it stands already.
    pub fn raise(&self, kind: WarningKind, subject: &str, detail: impl Display) {
        let detail = detail.to_string();
        if lock(&STANDING).insert((kind, subject.to_owned(), self.0), detail.clone()).is_none() {
            tracing::warn!("{detail}");
        }
    }

    /// Says whether it stood.
    pub fn clear(&self, kind: WarningKind, subject: &str) -> bool {
        let mut standing = lock(&STANDING);
        !standing.is_empty() && standing.remove(&(kind, subject.to_owned(), self.0)).is_some()
    }
}

impl Default for Warnings {
    fn default() -> Self {
        static NEXT: AtomicU64 = AtomicU64::new(0);
        Self(NEXT.fetch_add(1, Ordering::Relaxed))
    }
}

impl Drop for Warnings {
    fn drop(&mut self) {
        lock(&STANDING).retain(|(.., owner), _| *owner != self.0);
    }
}

/// Raises a warning whose cause cannot be seen to end. It stands for this long after it was last raised.
/// Its text changes only with a new line in the log, so that no cause shows in the status alone.
pub fn raise_for(time: Duration, kind: WarningKind, subject: &str, detail: impl Display) {
    end_overdue();
    let (now, detail, mut all) = (Instant::now(), detail.to_string(), lock(&TIMES));
    let times = all.entry((kind, subject.to_owned())).or_insert(WarningTimes { logged: now, end: now });
    times.end = now + time;
    let is_other = lock(&STANDING).get(&(kind, subject.to_owned(), TIMED.0)).map(|shown| *shown != detail);
    if is_other.is_none_or(|is_other| is_other && now >= times.logged + LOG_INTERVAL) {
        times.logged = now;
        TIMED.clear(kind, subject);
        TIMED.raise(kind, subject, detail);
    }
}

fn end_overdue() {
    lock(&TIMES).retain(|(kind, subject), times| Instant::now() < times.end || !TIMED.clear(*kind, subject));
}

pub fn standing() -> Vec<Warning> {
    end_overdue();
    let standing = lock(&STANDING);
    let warnings = standing.iter().map(|((kind, subject, _), detail)| Warning {
        kind: kind.name(),
        subject: subject.clone(),
        detail: detail.clone(),
    });
    warnings.collect()
}

impl Skip {
    /// Counts so many, and logs why unless this kind has just been logged.
    pub fn record(self, count: usize, detail: impl Display) {
        let mut skipped = lock(&SKIPPED);
        let tally = skipped.entry(self).or_default();
        tally.total += count as u64;
        if count > 0 && tally.logged.is_none_or(|logged| logged.elapsed() >= LOG_INTERVAL) {
            tally.logged = Some(Instant::now());
            tracing::warn!("{detail} ({} so far)", tally.total);
        }
    }

    /// Counts so many, for a caller that logs them itself.
    pub fn count(self, count: usize) {
        lock(&SKIPPED).entry(self).or_default().total += count as u64;
    }

    pub fn total(self) -> u64 {
        lock(&SKIPPED).get(&self).map_or(0, |tally| tally.total)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_warning_stands_until_its_owner_clears_it_or_goes() {
        let count = || standing().iter().filter(|warning| warning.subject == "test").count();
        let (first, second) = (Warnings::default(), Warnings::default());
        for owner in [&first, &first, &second] {
            owner.raise(WarningKind::Alarm, "test", "text");
        }
        assert_eq!(count(), 2);
        assert!(first.clear(WarningKind::Alarm, "test") && !first.clear(WarningKind::Alarm, "test"));
        drop(second);
        assert_eq!(count(), 0);
    }

    #[test]
    fn a_warning_that_ends_by_itself_changes_its_text_only_when_it_is_logged_again() {
        let raise = |text| {
            raise_for(RESTORED_TIME, WarningKind::BrokerLimit, "timed", text);
            standing().into_iter().find(|warning| warning.subject == "timed").unwrap().detail
        };
        assert_eq!([raise("first"), raise("second")], ["first", "first"]);
        lock(&TIMES).get_mut(&(WarningKind::BrokerLimit, "timed".into())).unwrap().logged -= LOG_INTERVAL;
        assert_eq!([raise("third"), raise("fourth")], ["third", "third"]);
    }
}
