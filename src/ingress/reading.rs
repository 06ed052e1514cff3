//! How one source's messages become jobs: by its routes, or as envelopes.

use std::cell::LazyCell;
use std::rc::Rc;
use std::sync::Arc;

use bytes::Bytes;
use serde_json::Value as Json;

use super::budget::SMALL;
use super::envelope::{self, Cause, MAX_ID};
use super::hub::Hub;
use super::route::Route;
use crate::core::job::{JobId, Reason};
use crate::core::message::{Correlation, Field, Kind, Message, Provenance, Raw, ReplyTo, Value};
use crate::core::store::DeadLetter;
use crate::core::text::clip;
use crate::core::time::Time;

#[cfg(test)]
mod tests;

// These are stored as headers, of which a broker takes only so much.
const MAX_TOPIC: usize = 1024;
const MAX_FIELD: usize = 4096;
const MAX_CONTENT_TYPE: usize = 255;
/// RabbitMQ 4 closes the channel over a message above 16 MiB, again at each try.
const STORABLE: usize = 15 << 20;

#[derive(Clone, Debug, PartialEq)]
pub struct Reading {
    pub source: String,
    /// The source's `Allow`, as it is stored with each job.
    pub allow: String,
    pub routes: Vec<Route>,
    pub fallback: Fallback,
    pub hub: Option<Rc<Hub>>,
    /// Whether its messages come from a broker, on which replies can be published.
    pub is_subscription: bool,
    pub forward_headers: bool,
    pub envelope: envelope::Settings,
}

/// What a message is read as if no route takes it.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Fallback {
    Envelope,
    Event,
    Nothing,
}

/// What an adapter hands over.
#[derive(Clone, Debug, Default)]
pub struct Arrival {
    pub message: Message,
    /// The topic, routing key or subject.
    pub topic: String,
    /// Set if the adapter found it unusable whatever its payload says.
    pub flaw: Option<String>,
}

/// A message that made no job, in the form in which it can be kept.
#[derive(Debug)]
pub struct Refusal {
    pub letter: DeadLetter,
    pub message: Message,
    pub too_large: bool,
}

/// The id, if the envelope gave one, and why there is no job.
type Problem = (Option<String>, Reason, String);

impl Reading {
    pub fn read(&self, arrival: Arrival, now: Time) -> Result<Vec<Message>, Box<Refusal>> {
        self.read_as(self.fallback, arrival, now)
    }

    pub fn read_as(
        &self,
        fallback: Fallback,
        arrival: Arrival,
        now: Time,
    ) -> Result<Vec<Message>, Box<Refusal>> {
        let Arrival { mut message, topic, mut flaw } = bounded(arrival);
        // A source that takes no envelopes lets no publisher choose a URL.
        message.fields.retain(|(field, _)| *field != Field::CallbackUrl || fallback != Fallback::Nothing);
        let provenance = Provenance {
            source: self.source.clone(),
            allow: self.allow.clone(),
            topic,
            reply: message.reply.take().filter(|_| self.is_subscription),
            forward: self.forward_headers.then_some(now.0),
            ..Provenance::default()
        };
        let (size, max) = (message.payload.len(), self.envelope.max_size);
        let (id, reason, error) = match &flaw {
            Some(flaw) => (None, Reason::Invalid, flaw.clone()),
            None if size > max => (None, Reason::Invalid, Cause::TooLarge { size, max }.to_string()),
            None => match self.jobs(fallback, &message, &provenance, now) {
                Ok(jobs) => return Ok(jobs),
                Err(problem) => problem,
            },
        };
        let id = id.or_else(|| given_id(&message)).unwrap_or_else(mint);
        set(&mut message, Field::MessageId, Value::Text(id.clone()));
        if size > self.storable() {
            message.payload = Bytes::copy_from_slice(&message.payload[..SMALL]);
            flaw = Some(cut_short(size, max));
        }
        let error = flaw.clone().unwrap_or(error);
        let raw = Raw { content_type: message.content_type.take(), flaw };
        message.provenance = Some(Arc::new(Provenance { raw: Some(raw), ..provenance }));
        let letter = DeadLetter { id, reason, attempts: 0, error };
        Err(Box::new(Refusal { letter, message, too_large: size > max }))
    }

    fn storable(&self) -> usize {
        STORABLE.max(self.envelope.max_size / 2 * 3)
    }

    fn jobs(
        &self,
        fallback: Fallback,
        message: &Message,
        from: &Provenance,
        now: Time,
    ) -> Result<Vec<Message>, Problem> {
        let text = || envelope::json::text(&message.payload).ok();
        let json =
            LazyCell::new(|| text().and_then(|text| serde_json::from_str(text).ok()).unwrap_or(Json::Null));
        let routes = self.routes.iter().filter(|route| route.matches(&from.topic, || &json));
        let envelopes = routes.map(|route| {
            let envelope = route.envelope(&from.topic, &message.payload, message.content_type.as_deref());
            Ok((route.name.as_str(), envelope.map_err(|error| (None, Reason::Invalid, error))?))
        });
        let routed = envelopes.collect::<Result<Vec<_>, Problem>>()?;
        let (kind, envelopes) = match (fallback, &self.hub) {
            _ if !routed.is_empty() => (Kind::Plain, routed),
            (Fallback::Envelope, _) => return Ok(vec![self.job(message.clone(), from.clone(), now)?]),
            (Fallback::Event, Some(hub)) => {
                (Kind::Hub, hub.envelopes(&message.payload).map_err(|(why, error)| (None, why, error))?)
            }
            (Fallback::Event, None) => {
                return Err((None, Reason::Unrouted, "There is no hub: set Manifest in [Hub]".into()));
            }
            (Fallback::Nothing, _) => {
                let error = format!(
                    "No route of source \"{}\" takes this message on \"{}\"",
                    self.source, from.topic
                );
                return Err((None, Reason::Unrouted, error));
            }
        };
        let (id, is_single) =
            (given_id(message).unwrap_or_else(mint), kind == Kind::Plain && envelopes.len() == 1);
        let jobs = envelopes.into_iter().map(|(name, payload)| {
            let mut job = Message { payload, ..message.clone() };
            // A receiver that gets two of them must not take the second for a repeat.
            set(
                &mut job,
                Field::MessageId,
                Value::Text(if is_single { id.clone() } else { format!("{id}-{name}") }),
            );
            self.job(job, Provenance { vouched: true, kind, ..from.clone() }, now)
                .map_err(|(_, why, error)| (None, why, error))
        });
        jobs.collect()
    }

    /// Checks an envelope, and pins what must not change while it is stored.
    fn job(&self, mut message: Message, from: Provenance, now: Time) -> Result<Message, Problem> {
        if message.payload.len() > self.storable() {
            return Err((
                None,
                Reason::Invalid,
                format!("The job would take more than {} bytes", self.storable()),
            ));
        }
        let own = |id| if let JobId::Own(id) = id { Some(id) } else { None };
        message.provenance = Some(Arc::new(from));
        // Spares the digest that a message with no id would get.
        let minted = message.protocol_id.as_ref().is_none_or(String::is_empty).then(mint);
        message.protocol_id = minted.or(message.protocol_id.take());
        let job = envelope::read(&message, &self.envelope, now)
            .map_err(|invalid| (own(invalid.id), Reason::Invalid, invalid.cause.to_string()))?;
        if let Some(delay) = job.terms.deliver_after.filter(|delay| !delay.is_zero()) {
            let due = job.terms.deliver_at.max(Some(Time(now.0 + 1) + delay));
            set(&mut message, Field::DeliverAfter, Value::Integer(0));
            due.into_iter().for_each(|due| set(&mut message, Field::DeliverAt, time_value(due)));
        }
        if let Some(deadline) = job.terms.expiration.filter(|_| message.expires.is_some()) {
            set(&mut message, Field::Expiration, time_value(deadline));
        }
        set(&mut message, Field::MessageId, Value::Text(job.id.as_str().to_owned()));
        let Message { payload, fields, provenance, .. } = message;
        Ok(Message { payload, fields, provenance, ..Message::default() })
    }
}

impl Arrival {
    /// A dead letter that its source could make no job of, to be read again.
    pub fn from_raw(message: &Message) -> Option<Self> {
        let provenance = message.provenance.as_deref()?;
        let Raw { content_type, flaw } = provenance.raw.clone()?;
        let message =
            Message { content_type, reply: provenance.reply.clone(), provenance: None, ..message.clone() };
        Some(Self { message, topic: provenance.topic.clone(), flaw })
    }
}

/// Says that only the start of a message was kept.
pub fn cut_short(size: usize, max: usize) -> String {
    format!("{}; only its start is kept", Cause::TooLarge { size, max })
}

/// The id of a message that `read` has seen.
pub fn id_of(message: &Message) -> &str {
    let id = message.fields.iter().find_map(|entry| match entry {
        (Field::MessageId, Value::Text(id)) => Some(id.as_str()),
        _ => None,
    });
    id.unwrap_or_default()
}

pub fn mint() -> String {
    uuid::Uuid::now_v7().to_string()
}

fn given_id(message: &Message) -> Option<String> {
    let field = message.fields.iter().find_map(|entry| match entry {
        (Field::MessageId, Value::Text(id)) => Some(id.clone()),
        (Field::MessageId, Value::Integer(id)) => Some(id.to_string()),
        _ => None,
    });
    field.or_else(|| message.protocol_id.clone()).filter(|id| (1..=MAX_ID).contains(&id.len()))
}

fn set(message: &mut Message, field: Field, value: Value) {
    message.fields.retain(|(other, _)| *other != field);
    message.fields.insert(0, (field, value));
}

/// In milliseconds, which the envelope reads as such from 1973 to the year 9999.
fn time_value(time: Time) -> Value {
    Value::Integer(time.0.clamp(100_000_000_000, 253_402_300_799_999))
}

/// Keeps the first of each field, and cuts what is too long to store.
fn bounded(mut arrival: Arrival) -> Arrival {
    let Arrival { message, topic, flaw } = &mut arrival;
    let mut cut = |what: &str, text: &mut String, max| {
        if text.len() > max {
            flaw.get_or_insert(format!("{what} is longer than {max} bytes"));
            text.truncate(clip(text, max).len());
        }
    };
    cut("The topic", topic, MAX_TOPIC);
    message.protocol_id.iter_mut().for_each(|id| cut("The message id", id, MAX_ID));
    message.content_type.iter_mut().for_each(|name| cut("The content type", name, MAX_CONTENT_TYPE));
    let mut seen = Vec::new();
    message.fields.retain_mut(|(field, value)| {
        if seen.contains(field) || *value == Value::Text(String::new()) {
            return false;
        }
        seen.push(*field);
        if let Value::Text(text) = value {
            cut(&format!("Field '{}'", field.name()), text, MAX_FIELD);
        }
        true
    });
    let is_too_long = |ReplyTo { address, correlation }: &mut ReplyTo| match correlation {
        Some(Correlation::Text(id)) if id.len() > MAX_ID => true,
        Some(Correlation::Bytes(id)) if id.len() > MAX_ID => true,
        _ => address.len() > MAX_TOPIC,
    };
    if message.reply.take_if(is_too_long).is_some() {
        flaw.get_or_insert(format!("The reply address or correlation id is longer than {MAX_ID} bytes"));
    }
    arrival
}
