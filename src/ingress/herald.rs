//! Tells publishers and the operator what became of a job: by reply, callback and `[Notify]`.

use std::cell::RefCell;
use std::collections::HashMap;
use std::sync::Arc;
use std::time::Duration;

use serde::Serialize;
use serde_json::json;

use super::reading::mint;
use super::replier::{Broker, Replier};
use crate::core::answer::Response;
use crate::core::job::{Audience, Job};
use crate::core::message::{Field, Kind, MAIN_SOURCE, Message, Provenance, Value};
use crate::core::scheduler::SHORTEST_STORED_WAIT;
use crate::core::store::{DeadLetter, Entry, Fate, Wait};
use crate::core::time::Time;

#[derive(Clone, Default, PartialEq)]
pub struct Settings {
    pub notify_url: Option<String>,
    pub late_after: Option<Duration>,
    /// Where each source's replies go.
    pub brokers: HashMap<String, Broker>,
}

#[derive(Default)]
pub struct Herald {
    settings: RefCell<Settings>,
    repliers: RefCell<HashMap<String, Replier>>,
}

/// What must be done before the job that it is about may be settled.
#[derive(Default)]
pub struct News {
    /// Jobs of their own.
    pub callbacks: Vec<Entry>,
    /// Ends once the reply is published, or given up.
    pub reply: Option<tokio::sync::oneshot::Receiver<()>>,
}

#[derive(Serialize)]
struct Outcome<'a> {
    message_id: &'a str,
    outcome: &'a str,
    attempts: u32,
    status: Option<u16>,
    body: Option<std::borrow::Cow<'a, str>>,
    error: Option<&'a str>,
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
        Self { message_id, outcome, attempts, status, body, error }
    }

    fn of(letter: &'a DeadLetter, response: Option<&'a Response>) -> Self {
        Self::new(&letter.id, letter.reason.name(), letter.attempts, response, Some(&letter.error))
    }
}

impl News {
    pub fn is_empty(&self) -> bool {
        self.callbacks.is_empty() && self.reply.is_none()
    }
}

impl Herald {
    pub fn reconfigure(&self, settings: Settings) {
        let old = self.settings.replace(settings);
        let brokers = &self.settings.borrow().brokers;
        self.repliers.borrow_mut().retain(|source, _| brokers.get(source) == old.brokers.get(source));
    }

    /// May change a wait, so that the job comes back when it turns late, and is reported only once.
    pub fn of_job(&self, job: &Job, fate: &mut Fate, now: Time) -> News {
        let (id, response, from) = (job.id.as_str(), job.response.as_deref(), job.provenance.as_deref());
        match fate {
            _ if job.kind() == Kind::Callback => News::default(),
            Fate::Delivered if job.audience == Audience::default() => News::default(),
            Fate::Delivered => {
                let outcome =
                    Outcome::new(id, "delivered", job.progress.attempts.saturating_add(1), response, None);
                self.tell(&outcome, &job.audience, from, false)
            }
            Fate::Dead(letter) => self.tell(&Outcome::of(letter, response), &job.audience, from, true),
            Fate::Wait(wait) => {
                if !self.turns_late(wait, now) {
                    return News::default();
                }
                let outcome = Outcome::new(
                    id,
                    "late",
                    wait.progress.attempts,
                    response,
                    wait.progress.last_error.as_deref(),
                );
                self.tell(&outcome, &Audience::default(), None, true)
            }
        }
    }

    /// For a message that is no job.
    pub fn of_letter(&self, letter: &DeadLetter, audience: &Audience, from: Option<&Provenance>) -> News {
        if from.is_some_and(|from| from.kind == Kind::Callback) {
            return News::default();
        }
        self.tell(&Outcome::of(letter, None), audience, from, true)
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

    fn tell(&self, outcome: &Outcome, audience: &Audience, from: Option<&Provenance>, notify: bool) -> News {
        let (source, allow) = from.map_or((MAIN_SOURCE, ""), |from| (&from.source, &from.allow));
        let settings = self.settings.borrow();
        let operator = settings
            .notify_url
            .iter()
            .filter(|_| notify)
            .map(|url| (url, Provenance { vouched: true, ..Provenance::default() }));
        // The publisher chose this URL, so it has the publisher's address rules.
        let publisher = audience.callback_url.iter().map(|url| {
            (url, Provenance { source: source.into(), allow: allow.into(), ..Provenance::default() })
        });
        let callbacks = publisher.chain(operator).map(|(url, provenance)| {
            Entry::job(Message {
                payload: json!({"url": url, "method": "POST", "body": outcome}).to_string().into(),
                fields: vec![(Field::MessageId, Value::Text(mint()))],
                provenance: Some(Arc::new(Provenance { kind: Kind::Callback, ..provenance })),
                ..Message::default()
            })
        });
        let reply = audience.reply.as_deref().zip(settings.brokers.get(source)).map(|(to, broker)| {
            let mut repliers = self.repliers.borrow_mut();
            let replier = repliers.entry(source.to_owned()).or_insert_with(|| Replier::start(broker.clone()));
            replier.send(to.clone(), json!(outcome).to_string())
        });
        News { callbacks: callbacks.collect(), reply }
    }
}
