//! How one source's messages become jobs: by its routes, or as envelopes.

use std::cell::LazyCell;
use std::hash::BuildHasher;
use std::sync::Arc;
use std::time::Duration;

use bytes::Bytes;

use crate::core::duplicate::{self, DuplicateKey};
use crate::core::field::MILLIS_FROM;
use crate::core::job::{JobId, Reason};
use crate::core::message::IncomingMessage;
use crate::core::message::{API_SOURCE, Field, FieldValue, JobKind, Message, RawInfo, Sender, SourceInfo};
use crate::core::store::{DeadLetterCause, Entry};
use crate::core::time::Time;
use crate::envelope::{self, EnvelopeError, MAX_ID};
use crate::id::new_id;
use crate::protocol::limits::SMALL;
use crate::warnings::Skip;
use hub::Hub;
use route::{Route, RouteError, RouteInput, RouteResult, RoutedJob, body_member};

mod bounds;
pub mod hub;
pub mod route;
#[cfg(test)]
mod tests;

/// RabbitMQ 4 closes the channel over a message above 16 MiB, again at each try.
const STORABLE: usize = 15 << 20;
/// The different bodies that routes make of one message may take so many times `MaxSize`.
const MAX_BODIES: usize = 8;

/// One source's rules for turning messages into jobs.
#[derive(Clone, Debug, PartialEq)]
pub struct Router {
    pub source: String,
    /// The source's `Allow`, as it is stored with each job.
    pub allow: String,
    pub routes: Vec<Route>,
    pub fallback: Fallback,
    pub hub: Option<Arc<Hub>>,
    /// Whether its messages come from a broker, on which replies can be published.
    pub is_subscription: bool,
    pub forward_headers: bool,
    /// Whether a message that nothing takes is dropped, and not refused or kept.
    pub drops_unrouted: bool,
    /// For how long a job is dropped if one with its id has been stored.
    pub drop_duplicates: Option<Duration>,
    pub envelope: envelope::Settings,
}

/// What a message is read as if no route takes it.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Fallback {
    Envelope,
    Event,
    Nothing,
}

/// A message that made no job, in the form in which it can be kept.
#[derive(Debug)]
pub struct Rejected {
    pub letter: DeadLetterCause,
    pub message: Message,
    pub too_large: bool,
    /// Whether the config may be at fault, so that it is kept even if its sender could be told.
    pub must_keep: bool,
}

/// What becomes of a message.
pub enum Routed {
    Jobs(Vec<Entry>),
    /// As the config asks.
    Dropped(Skip),
    Rejected(Box<Rejected>),
}

/// Why a message makes no job.
enum NoJob {
    Dropped(Skip),
    /// With the id, if the envelope gave one.
    Rejected(Option<String>, Reason, String),
    Failed(String),
}

impl From<RouteError> for NoJob {
    fn from(error: RouteError) -> Self {
        match error {
            RouteError::Placeholder(error) => Self::Rejected(None, Reason::Invalid, error),
            RouteError::Expression(error) => Self::Failed(error),
        }
    }
}

impl Routed {
    /// Counts a message that is dropped, which then has no jobs.
    pub fn into_jobs(self) -> Result<Vec<Entry>, Box<Rejected>> {
        match self {
            Self::Jobs(jobs) => Ok(jobs),
            Self::Dropped(why) => {
                why.count(1);
                Ok(Vec::new())
            }
            Self::Rejected(rejected) => Err(rejected),
        }
    }
}

impl Router {
    pub fn read(&self, incoming: IncomingMessage, now: Time) -> Result<Vec<Entry>, Box<Rejected>> {
        self.route(self.fallback, incoming, now).into_jobs()
    }

    pub fn route(&self, fallback: Fallback, incoming: IncomingMessage, now: Time) -> Routed {
        let IncomingMessage { mut message, topic, login, sender, received, mut decode_error, made_id } =
            bounds::bounded(incoming);
        // The API takes envelopes and events on paths of their own.
        let fallback =
            if self.source == API_SOURCE && !topic.is_empty() { Fallback::Nothing } else { fallback };
        let received = received.unwrap_or(now);
        // A source that takes no envelopes lets no publisher choose a URL.
        let is_barred = |(field, _): &mut (Field, FieldValue)| {
            *field == Field::CallbackUrl && fallback == Fallback::Nothing
        };
        if message.fields.extract_if(.., is_barred).count() > 0 {
            let text =
                format_args!("Source \"{}\" takes no envelopes, so a callback_url is ignored", self.source);
            Skip::CallbackUrl.record(1, text);
        }
        if message.reply.take_if(|_| !self.is_subscription).is_some() {
            let text = format_args!(
                "Source \"{}\" is a listener, so it sends no reply where one is asked for",
                self.source
            );
            Skip::Reply.record(1, text);
        }
        let source_info = SourceInfo {
            source: self.source.clone(),
            allow: self.allow.clone(),
            topic,
            reply: message.reply.take(),
            forward: self.forward_headers.then_some(received.0),
            sender: if self.forward_headers { sender.clone() } else { Sender::default() },
            ..SourceInfo::default()
        };
        let (size, max) = (message.payload.len(), self.envelope.max_size);
        let invalid = |error| Err(NoJob::Rejected(None, Reason::Invalid, error));
        let jobs = match &decode_error {
            Some(decode_error) => invalid(decode_error.clone()),
            None if size > max => invalid(EnvelopeError::TooLarge { size, max }.to_string()),
            None => {
                let input = RouteInput::new(&source_info.topic, &message, &sender, received);
                let naming =
                    Naming { login: login.as_deref().unwrap_or_default(), made_id: made_id.as_deref() };
                self.jobs(fallback, &input, &message, &source_info, naming, now)
            }
        };
        let (id, reason, error, must_keep) = match jobs {
            Ok(jobs) => return Routed::Jobs(jobs),
            Err(NoJob::Dropped(why)) => return Routed::Dropped(why),
            Err(NoJob::Rejected(_, Reason::Unrouted, _)) if self.drops_unrouted => {
                return Routed::Dropped(Skip::Unrouted);
            }
            Err(NoJob::Rejected(id, reason, error)) => (id, reason, error, false),
            Err(NoJob::Failed(error)) => (None, Reason::Invalid, error, true),
        };
        let id = id.or_else(|| given_id(&message)).unwrap_or_else(new_id);
        set(&mut message, Field::MessageId, FieldValue::Text(id.clone()));
        if size > self.storable() {
            message.payload = Bytes::copy_from_slice(&message.payload[..SMALL]);
            decode_error = Some(cut_short(size, max));
        }
        let error = decode_error.clone().unwrap_or(error);
        let (properties, left_out) = message.kept_properties();
        Skip::Header.record(left_out, "A message that makes no job is kept without some of its properties");
        let raw = RawInfo { decode_error, properties, received: Some(received.0), ..message.raw_info() };
        (message.content_type, message.properties) = (None, Vec::new());
        message.source_info = Some(Arc::new(SourceInfo { raw: Some(raw), sender, ..source_info }));
        let letter = DeadLetterCause { id, reason, attempts: 0, error };
        Routed::Rejected(Box::new(Rejected { letter, message, too_large: size > max, must_keep }))
    }

    fn storable(&self) -> usize {
        STORABLE.max(self.envelope.max_size / 2 * 3)
    }

    fn jobs(
        &self,
        fallback: Fallback,
        input: &RouteInput,
        message: &Message,
        from: &SourceInfo,
        naming: Naming,
        now: Time,
    ) -> Result<Vec<Entry>, NoJob> {
        let (mut routed, mut large_bodies, mut is_filtered) = (Vec::new(), Vec::new(), false);
        for route in self.routes.iter().filter(|_| self.source != API_SOURCE || !from.topic.is_empty()) {
            match route.apply(input, self.envelope.max_size)? {
                RouteResult::NoMatch => {}
                RouteResult::Filtered => is_filtered = true,
                RouteResult::Job(mut job) => {
                    if let Some(body) = job.body.as_mut().filter(|body| body.len() > SMALL) {
                        share_or_count(
                            body,
                            &mut large_bodies,
                            MAX_BODIES * self.envelope.max_size.max(8 << 20),
                        )?;
                    }
                    routed.push((route.name.as_str(), job))
                }
            }
        }
        let unrouted = |error| Err(NoJob::Rejected(None, Reason::Unrouted, error));
        match (fallback, &self.hub) {
            _ if !routed.is_empty() => self.fan_out(routed, message, from.clone(), naming, now),
            _ if is_filtered => Err(NoJob::Dropped(Skip::Filtered)),
            (Fallback::Envelope, _) => {
                Ok(vec![self.job(message.clone(), Bytes::new(), from.clone(), Some(naming), now)?])
            }
            (Fallback::Event, Some(hub)) => {
                let envelopes = hub
                    .envelopes(&message.payload)
                    .map_err(|(why, error)| NoJob::Rejected(None, why, error))?;
                let jobs = envelopes
                    .into_iter()
                    .map(|(name, envelope)| (name, RoutedJob { envelope, ..RoutedJob::default() }));
                self.fan_out(
                    jobs.collect(),
                    message,
                    SourceInfo { kind: JobKind::Hub, ..from.clone() },
                    naming,
                    now,
                )
            }
            (Fallback::Event, None) => unrouted("There is no hub: set Manifest in [Hub]".into()),
            (Fallback::Nothing, _) => unrouted(format!(
                "No route of source \"{}\" takes this message on \"{}\"",
                self.source, from.topic
            )),
        }
    }

    /// Makes the jobs that routes or the hub have begun, each of which comes with its maker's name.
    fn fan_out(
        &self,
        begun: Vec<(&str, RoutedJob)>,
        message: &Message,
        from: SourceInfo,
        naming: Naming,
        now: Time,
    ) -> Result<Vec<Entry>, NoJob> {
        let (given, is_single) = (given_id(message), from.kind == JobKind::Plain && begun.len() == 1);
        let (shared_id, shared_body) = (
            LazyCell::new(|| given.clone().unwrap_or_else(|| naming.make_id())),
            LazyCell::new(|| body_member(&message.payload)),
        );
        let jobs = begun.iter().map(|(name, RoutedJob { envelope, body, id, ordering_key })| {
            let own_id = id.as_ref().filter(|id| !id.is_empty());
            // A receiver that gets two of them must not take the second for a repeat.
            let is_unique = is_single
                || (own_id.is_some() && begun.iter().filter(|(_, other)| other.id == *id).count() == 1);
            let id = own_id.unwrap_or_else(|| &shared_id);
            let mut job = Message { payload: envelope.clone(), ..message.clone() };
            set(
                &mut job,
                Field::MessageId,
                FieldValue::Text(if is_unique { id.clone() } else { format!("{id}-{name}") }),
            );
            ordering_key
                .iter()
                .for_each(|key| set(&mut job, Field::OrderingKey, FieldValue::Text(key.clone())));
            let (body, from) = (
                body.as_ref().unwrap_or_else(|| &shared_body),
                SourceInfo { host_from_config: true, ..from.clone() },
            );
            let naming = (own_id.is_some() || given.is_some()).then_some(naming);
            self.job(job, body.clone(), from, naming, now).map_err(|problem| match problem {
                // As when the id or the key is too long.
                NoJob::Rejected(.., error) if own_id.is_some() || ordering_key.is_some() => {
                    NoJob::Failed(error)
                }
                NoJob::Rejected(_, why, error) => NoJob::Rejected(None, why, error),
                other => other,
            })
        });
        jobs.collect()
    }

    /// Checks an envelope, and pins what must not change while it is stored. With no `naming`, its id is not the publisher's.
    fn job(
        &self,
        mut message: Message,
        body: Bytes,
        from: SourceInfo,
        naming: Option<Naming>,
        now: Time,
    ) -> Result<Entry, NoJob> {
        if message.payload.len() + body.len() > self.storable() {
            return Err(NoJob::Rejected(
                None,
                Reason::Invalid,
                format!("The job would take more than {} bytes", self.storable()),
            ));
        }
        let own = |id| if let JobId::Own(id) = id { Some(id) } else { None };
        message.source_info = Some(Arc::new(from));
        // Spares the digest that a message with no id would get.
        let made_id = message
            .protocol_id
            .as_ref()
            .is_none_or(String::is_empty)
            .then(|| naming.map_or_else(new_id, Naming::make_id));
        let has_made_id = made_id.is_some();
        message.protocol_id = made_id.or(message.protocol_id.take());
        let job = envelope::read(&message, &self.envelope, now).map_err(|invalid| {
            NoJob::Rejected(own(invalid.id), Reason::Invalid, invalid.cause.to_string())
        })?;
        envelope::check_times(&job.options, now)
            .map_err(|error| NoJob::Rejected(own(job.id.clone()), Reason::Invalid, error.to_string()))?;
        if let Some(delay) = job.options.deliver_after.filter(|delay| !delay.is_zero()) {
            let due = job.options.deliver_at.max(Some(Time(now.0 + 1) + delay));
            set(&mut message, Field::DeliverAfter, FieldValue::Integer(0));
            due.into_iter().for_each(|due| set(&mut message, Field::DeliverAt, time_value(due)));
        }
        if let Some(deadline) = job.options.expiration.filter(|_| message.expires.is_some()) {
            set(&mut message, Field::Expiration, time_value(deadline));
        }
        set(&mut message, Field::MessageId, FieldValue::Text(job.id.as_str().to_owned()));
        let is_given = !has_made_id || message.protocol_id.as_deref() != Some(job.id.as_str());
        let key =
            self.drop_duplicates.zip(naming).filter(|_| is_given).map(|(time, Naming { login, .. })| {
                let hash = duplicate::hash(&["id", &self.source, login, job.id.as_str()].map(str::as_bytes));
                Box::new(DuplicateKey { hash, until: now + time, answer: None })
            });
        let Message { payload, fields, source_info, .. } = message;
        let flow = (&self.source, &job.destination, &job.request.url.origin, job.request.url.path.path());
        Ok(Entry {
            flow: Some(foldhash::fast::FixedState::default().hash_one(flow)),
            body,
            warnings: job.warnings,
            destination: job.destination,
            has_ordering_key: job.ordering_key.is_some(),
            key,
            ..Entry::job(Message { payload, fields, source_info, ..Message::default() })
        })
    }
}

/// Whose ids a message's jobs have, and which id they get if it gives none.
#[derive(Clone, Copy)]
struct Naming<'a> {
    login: &'a str,
    made_id: Option<&'a str>,
}

impl Naming<'_> {
    fn make_id(self) -> String {
        self.made_id.map_or_else(new_id, str::to_owned)
    }
}

/// Says that only the start of a message was kept.
pub fn cut_short(size: usize, max: usize) -> String {
    format!("{}; only its start is kept", EnvelopeError::TooLarge { size, max })
}

fn given_id(message: &Message) -> Option<String> {
    let field = message.fields.iter().find_map(|entry| match entry {
        (Field::MessageId, FieldValue::Text(id)) => Some(id.clone()),
        (Field::MessageId, FieldValue::Integer(id)) => Some(id.to_string()),
        _ => None,
    });
    field.or_else(|| message.protocol_id.clone()).filter(|id| (1..=MAX_ID).contains(&id.len()))
}

fn set(message: &mut Message, field: Field, value: FieldValue) {
    message.fields.retain(|(other, _)| *other != field);
    message.fields.insert(0, (field, value));
}

/// In milliseconds, which the envelope reads as such from 1973 to the year 9999.
fn time_value(time: Time) -> FieldValue {
    FieldValue::Integer(time.0.clamp(MILLIS_FROM, 253_402_300_799_999))
}

/// Has a body share the memory of an equal one, or else adds it to those that are `made`.
fn share_or_count(body: &mut Bytes, made: &mut Vec<Bytes>, max: usize) -> Result<(), NoJob> {
    match made.iter().find(|other| *other == body) {
        Some(equal) => *body = equal.clone(),
        None => made.push(body.clone()),
    }
    match made.iter().map(Bytes::len).sum::<usize>() > max {
        true => Err(NoJob::Failed(format!(
            "The routes would make more than {max} bytes of different bodies of this message"
        ))),
        false => Ok(()),
    }
}
