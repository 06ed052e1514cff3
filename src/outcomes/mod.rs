//! Tells publishers and the operator what became of a job: by reply, callback and `[Notify]`.
//!
//! The `Notifier` is asked before a job is settled. A callback or a notification is a job of its own,
//! which the caller stores. A reply is published by a task for its source, and is given up after five
//! seconds. The job is settled only after both.

use std::cell::RefCell;
use std::collections::HashMap;
use std::sync::Arc;
use std::time::Duration;

use serde::Serialize;
use serde_json::json;

use crate::core::attempt::Response;
use crate::core::job::{Job, NotifyTargets};
use crate::core::message::{Field, FieldValue, JobKind, MAIN_SOURCE, Message, SourceInfo};
use crate::core::outcome::OutcomeSink;
use crate::core::scheduler::SHORTEST_STORED_WAIT;
use crate::core::store::{DeadLetterCause, Disposition, Entry, Wait};
use crate::core::time::Time;
use crate::id::new_id;
use replies::{ReplyBroker, ReplyQueue};

mod amqp091;
mod amqp10;
mod mqtt;
pub mod replies;

/// The keys of `[Notify]`, and the brokers that replies go to.
#[derive(Clone, Default, PartialEq)]
pub struct Settings {
    pub notify_url: Option<String>,
    pub late_after: Option<Duration>,
    /// Where each source's replies go.
    pub brokers: HashMap<String, ReplyBroker>,
}

/// Makes the callbacks and starts the replies about a job's outcome.
#[derive(Default)]
pub struct Notifier {
    settings: RefCell<Settings>,
    queues: RefCell<HashMap<String, ReplyQueue>>,
}

/// The callbacks and the reply that must be safe before their job may be settled.
#[derive(Default)]
pub struct Notifications {
    /// Jobs of their own.
    pub callbacks: Vec<Entry>,
    /// Ends once the reply is published, or given up.
    pub reply: Option<tokio::sync::oneshot::Receiver<()>>,
}

/// The JSON body of a callback, a reply or a notification.
#[derive(Serialize)]
struct Outcome<'a> {
    message_id: &'a str,
    outcome: &'a str,
    attempts: u32,
    status: Option<u16>,
    body: Option<std::borrow::Cow<'a, str>>,
    error: Option<&'a str>,
    #[serde(skip_serializing_if = "Option::is_none")]
    destination: Option<&'a str>,
}

impl<'a> Outcome<'a> {
    fn new(
        message_id: &'a str,
        outcome: &'a str,
        attempts: u32,
        response: Option<&'a Response>,
        error: Option<&'a str>,
    ) -> Self {
        let (status, body) = response
            .map(|response| (response.status.as_u16(), String::from_utf8_lossy(&response.body)))
            .unzip();
        Self { message_id, outcome, attempts, status, body, error, destination: None }
    }

    fn of(letter: &'a DeadLetterCause, response: Option<&'a Response>) -> Self {
        Self::new(&letter.id, letter.reason.name(), letter.attempts, response, Some(&letter.error))
    }
}

impl Notifications {
    pub fn is_empty(&self) -> bool {
        self.callbacks.is_empty() && self.reply.is_none()
    }
}

impl Notifier {
    pub fn reconfigure(&self, settings: Settings) {
        let old = self.settings.replace(settings);
        let brokers = &self.settings.borrow().brokers;
        self.queues.borrow_mut().retain(|source, _| brokers.get(source) == old.brokers.get(source));
    }

    /// The notifications about a job that is settled. It may change a wait, so that the job comes back
    /// when it turns late, and is reported only once.
    pub fn of_job(&self, job: &Job, disposition: &mut Disposition, now: Time) -> Notifications {
        let (id, response, from) = (job.id.as_str(), job.response.as_deref(), job.source_info.as_deref());
        match disposition {
            _ if job.kind() == JobKind::Callback => Notifications::default(),
            Disposition::Delivered if job.notify_targets == NotifyTargets::default() => {
                Notifications::default()
            }
            Disposition::Delivered => {
                let outcome =
                    Outcome::new(id, "delivered", job.progress.attempts.saturating_add(1), response, None);
                self.tell(&outcome, &job.notify_targets, from, false)
            }
            Disposition::ChangeKey(_) => Notifications::default(),
            Disposition::Cancelled | Disposition::Superseded => {
                let outcome = Outcome::new(id, disposition.name(), job.progress.attempts, response, None);
                self.tell(&outcome, &job.notify_targets, from, false)
            }
            Disposition::Dead(letter) => {
                self.tell(&Outcome::of(letter, response), &job.notify_targets, from, true)
            }
            Disposition::Wait(wait) => {
                if !self.turns_late(wait, now) {
                    return Notifications::default();
                }
                let outcome = Outcome::new(
                    id,
                    "late",
                    wait.progress.attempts,
                    response,
                    wait.progress.last_error.as_deref(),
                );
                self.tell(&outcome, &NotifyTargets::default(), None, true)
            }
        }
    }

    /// The notification that a job's attempt has had its named destination paused.
    pub fn of_pause(&self, job: &Job, reason: &str) -> Vec<Entry> {
        let attempts = job.progress.attempts.saturating_add(1);
        let outcome =
            Outcome::new(job.id.as_str(), "paused", attempts, job.response.as_deref(), Some(reason));
        let outcome = Outcome { destination: job.destination.as_deref(), ..outcome };
        self.tell(&outcome, &NotifyTargets::default(), None, true).callbacks
    }

    /// The notifications about a message that is no job.
    pub fn of_letter(
        &self,
        letter: &DeadLetterCause,
        notify_targets: &NotifyTargets,
        from: Option<&SourceInfo>,
    ) -> Notifications {
        if from.is_some_and(|from| from.kind == JobKind::Callback) {
            return Notifications::default();
        }
        self.tell(&Outcome::of(letter, None), notify_targets, from, true)
    }

    fn turns_late(&self, Wait { until, progress, .. }: &mut Wait, now: Time) -> bool {
        let late_at =
            progress.since.zip(self.settings.borrow().late_after).map(|(since, after)| since + after);
        let Some(late_at) = late_at.filter(|_| !progress.late) else { return false };
        progress.late = late_at <= now;
        if !progress.late {
            // A store may hand a job back this much early.
            *until = (late_at + SHORTEST_STORED_WAIT).min(*until);
        }
        progress.late
    }

    fn tell(
        &self,
        outcome: &Outcome,
        notify_targets: &NotifyTargets,
        from: Option<&SourceInfo>,
        notify: bool,
    ) -> Notifications {
        let (source, allow) = from.map_or((MAIN_SOURCE, ""), |from| (&from.source, &from.allow));
        let settings = self.settings.borrow();
        let operator = settings
            .notify_url
            .iter()
            .filter(|_| notify)
            .map(|url| (url, SourceInfo { host_from_config: true, ..SourceInfo::default() }));
        // The publisher chose this URL, so it has the publisher's address rules.
        let publisher = notify_targets.callback_url.iter().map(|url| {
            (url, SourceInfo { source: source.into(), allow: allow.into(), ..SourceInfo::default() })
        });
        let callbacks = publisher.chain(operator).map(|(url, source_info)| {
            Entry::job(Message {
                payload: json!({"url": url, "method": "POST", "body": outcome}).to_string().into(),
                fields: vec![(Field::MessageId, FieldValue::Text(new_id()))],
                source_info: Some(Arc::new(SourceInfo { kind: JobKind::Callback, ..source_info })),
                ..Message::default()
            })
        });
        let reply = notify_targets.reply.as_deref().zip(settings.brokers.get(source)).map(|(to, broker)| {
            let mut queues = self.queues.borrow_mut();
            let queue = queues.entry(source.to_owned()).or_insert_with(|| ReplyQueue::start(broker.clone()));
            queue.send(to.clone(), json!(outcome).to_string())
        });
        Notifications { callbacks: callbacks.collect(), reply }
    }
}

impl OutcomeSink for Notifier {
    fn report(
        &self,
        letter: &DeadLetterCause,
        notify_targets: &NotifyTargets,
        from: Option<&SourceInfo>,
    ) -> Vec<Entry> {
        self.of_letter(letter, notify_targets, from).callbacks
    }
}
