//! The JSON envelope, the same on every protocol.

use std::borrow::Cow;
use std::fmt::Write;

use base64::Engine;
use base64::alphabet::{STANDARD, URL_SAFE};
use base64::engine::{DecodePaddingMode, GeneralPurpose, GeneralPurposeConfig};
use bytes::Bytes;
use bytesize::ByteSize;
use http::Method;
use http::header::{CONTENT_TYPE, HeaderMap, HeaderValue};
use md5::{Digest, Md5};
use serde_json::value::RawValue;

use crate::core::job::{Audience, Job, JobId, Request, parse_method};
use crate::core::message::{Field, Message, Value};
use crate::core::time::Time;
use crate::core::url::Url;

mod headers;
pub mod json;
mod terms;
#[cfg(test)]
mod tests;

pub use headers::RESERVED as RESERVED_HEADERS;

pub const MAX_ID: usize = 1024;
/// Room for what a route adds, or for a response in a callback.
const ALLOWANCE: usize = 512 * 1024;

#[derive(Clone, Debug, PartialEq)]
pub struct Settings {
    pub default_method: Method,
    pub max_size: usize,
}

#[derive(Debug, thiserror::Error)]
#[error("{cause}")]
pub struct Invalid {
    /// The best id that could be made out.
    pub id: JobId,
    pub cause: Cause,
    pub audience: Box<Audience>,
}

/// Never quotes a value, which may be a secret.
#[derive(Debug, thiserror::Error)]
pub enum Cause {
    #[error("The message is {size} bytes, more than MaxSize ({})", ByteSize(*.max as u64))]
    TooLarge { size: usize, max: usize },
    #[error("The message is not a JSON object in UTF-8: {0}")]
    NotJson(String),
    #[error("Field '{field}' {problem}")]
    Field { field: &'static str, problem: String },
}

fn bad(field: &'static str, problem: impl ToString) -> Cause {
    Cause::Field { field, problem: problem.to_string() }
}

/// The fields as written, not yet checked.
#[derive(Default)]
struct Envelope<'a> {
    url: Option<&'a RawValue>,
    method: Option<&'a RawValue>,
    headers: Option<&'a RawValue>,
    body: Option<&'a RawValue>,
    body_base64: Option<&'a RawValue>,
    fields: Vec<(Field, Value)>,
}

/// The fields that may come as headers or in the payload.
#[derive(Clone, Copy)]
struct Fields<'a> {
    headers: &'a [(Field, Value)],
    payload: &'a [(Field, Value)],
}

impl<'a> Fields<'a> {
    fn get(self, wanted: Field) -> Option<&'a Value> {
        let given = |value: &Value| !matches!(value, Value::Text(text) if text.is_empty());
        let mut all = self.headers.iter().chain(self.payload);
        all.find(|(field, value)| *field == wanted && given(value)).map(|(_, value)| value)
    }
}

pub fn read(message: &Message, settings: &Settings, now: Time) -> Result<Job, Invalid> {
    // A source has checked the size, and a route's envelope is larger than the payload in it.
    let grown = settings.max_size.saturating_mul(2) + ALLOWANCE;
    let max_size = if message.provenance.is_some() { grown } else { settings.max_size };
    let envelope = Envelope::split(&message.payload, max_size);
    let payload = envelope.as_ref().map_or(&[][..], |envelope| &envelope.fields);
    let fields = Fields { headers: &message.fields, payload };
    let own_id = own_id(fields);
    let id = match own_id.as_ref().ok().and_then(Option::as_ref).or(message.protocol_id.as_ref()) {
        Some(id) if !id.is_empty() => JobId::Own(id.clone()),
        _ => digest_id(message),
    };
    let terms = terms::read(fields, now);
    let (callback_url, trace_context) = (callback_url(fields), headers::trace_context(fields));
    let reply = message.provenance.as_ref().map_or(&message.reply, |provenance| &provenance.reply);
    let audience = Audience {
        callback_url: callback_url.as_ref().ok().cloned().flatten(),
        reply: reply.clone().map(Box::new),
    };
    let read = envelope.and_then(|envelope| {
        own_id.and(callback_url)?;
        Ok((envelope.request(&message.payload, settings)?, terms?))
    });
    match read {
        Ok((mut request, mut terms)) => {
            terms.expiration = terms.expiration.or(message.expires);
            trace_context
                .into_iter()
                .for_each(|(name, value)| _ = request.headers.entry(name).or_insert(value));
            if let Some(provenance) = &message.provenance {
                headers::forward(provenance, &mut request.headers);
            }
            Ok(Job { terms, provenance: message.provenance.clone(), audience, ..Job::new(id, request) })
        }
        Err(cause) => Err(Invalid { id, cause, audience: Box::new(audience) }),
    }
}

fn own_id(fields: Fields) -> Result<Option<String>, Cause> {
    let name = Field::MessageId.name();
    match fields.get(Field::MessageId) {
        Some(Value::Text(id)) if id.len() > MAX_ID => {
            Err(bad(name, format!("is longer than {MAX_ID} bytes")))
        }
        Some(Value::Text(id)) => Ok(Some(id.clone())),
        Some(Value::Integer(id)) => Ok(Some(id.to_string())),
        // rabbitmq-worker delivers such a job under the id that it makes up.
        Some(Value::Float(_) | Value::Other) | None => Ok(None),
    }
}

fn callback_url(fields: Fields) -> Result<Option<String>, Cause> {
    let name = Field::CallbackUrl.name();
    match fields.get(Field::CallbackUrl) {
        Some(Value::Text(url)) => {
            Url::parse(url).map(|_| Some(url.clone())).map_err(|error| bad(name, error))
        }
        Some(_) => Err(bad(name, "must be a string")),
        None => Ok(None),
    }
}

fn digest_id(message: &Message) -> JobId {
    let mut id = format!("{:032x}", u128::from_be_bytes(Md5::digest(&message.payload).into()));
    if let Some(timestamp @ 1..) = message.timestamp {
        let _ = write!(id, "-{timestamp}");
    }
    JobId::Digest(id)
}

impl<'a> Envelope<'a> {
    fn split(payload: &'a [u8], max: usize) -> Result<Self, Cause> {
        if payload.len() > max {
            return Err(Cause::TooLarge { size: payload.len(), max });
        }
        let mut envelope = Self::default();
        json::for_each_entry(json::text(payload).map_err(Cause::NotJson)?, |name, value| {
            let value = Some(value).filter(|value| value.get() != "null");
            let is = |known: &str| name.eq_ignore_ascii_case(known);
            match Field::named(name) {
                Some(field) => {
                    envelope.fields.retain(|(earlier, _)| *earlier != field);
                    envelope.fields.extend(value.map(|value| (field, json::scalar(value))));
                }
                None if is("url") => envelope.url = value,
                None if is("method") => envelope.method = value,
                None if is("headers") => envelope.headers = value,
                None if is("body") => envelope.body = value,
                None if is("body_base64") => envelope.body_base64 = value,
                None => {}
            }
        })
        .map_err(Cause::NotJson)?;
        Ok(envelope)
    }

    fn request(&self, payload: &Bytes, settings: &Settings) -> Result<Request, Cause> {
        let url = string("url", self.url)?.ok_or_else(|| bad("url", "is empty or missing"))?;
        let url = Url::parse(&url).map_err(|error| bad("url", error))?;
        let method = match string("method", self.method)? {
            Some(name) => {
                parse_method(name.trim()).ok_or_else(|| bad("method", "is not a recognized http method"))?
            }
            None => settings.default_method.clone(),
        };
        let mut headers = self.headers.map_or_else(|| Ok(HeaderMap::new()), headers::read)?;
        let text = self.body.map(|body| json::string(body).ok_or(body));
        let body = match (text, string("body_base64", self.body_base64)?) {
            (None, None) => Bytes::new(),
            (Some(Ok(Cow::Borrowed(text))), None) => payload.slice_ref(text.as_bytes()),
            (Some(Ok(Cow::Owned(text))), None) => Bytes::from(text),
            (Some(Err(value)), None) => {
                headers.entry(CONTENT_TYPE).or_insert(HeaderValue::from_static("application/json"));
                payload.slice_ref(value.get().as_bytes())
            }
            (None | Some(Ok(Cow::Borrowed(""))), Some(encoded)) => decode_base64(&encoded)?,
            (Some(_), Some(_)) => return Err(bad("body_base64", "cannot be given beside 'body'")),
        };
        Ok(Request { method, url, headers, body })
    }
}

/// An empty string counts as absent.
fn string<'a>(field: &'static str, value: Option<&'a RawValue>) -> Result<Option<Cow<'a, str>>, Cause> {
    let text = value.map(|value| json::string(value).ok_or_else(|| bad(field, "must be a string")));
    Ok(text.transpose()?.filter(|text| !text.is_empty()))
}

/// Takes either alphabet, with or without padding and line breaks.
fn decode_base64(text: &str) -> Result<Bytes, Cause> {
    let config = GeneralPurposeConfig::new().with_decode_padding_mode(DecodePaddingMode::Indifferent);
    let alphabet = if text.contains(['-', '_']) { &URL_SAFE } else { &STANDARD };
    let compact: Vec<u8> = text.bytes().filter(|byte| !byte.is_ascii_whitespace()).collect();
    let decoded = GeneralPurpose::new(alphabet, config).decode(compact);
    decoded.map(Bytes::from).map_err(|_| bad("body_base64", "is not valid base64"))
}
