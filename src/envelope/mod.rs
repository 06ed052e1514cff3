//! The JSON envelope, the same on every protocol.

use std::borrow::Cow;
use std::collections::HashMap;
use std::fmt::Write;

use base64::Engine;
use base64::alphabet::{STANDARD, URL_SAFE};
use base64::engine::{DecodePaddingMode, GeneralPurpose, GeneralPurposeConfig};
use bytes::Bytes;
use bytesize::ByteSize;
use http::Method;
use http::header::{CONTENT_TYPE, HeaderValue};
use md5::{Digest, Md5};

use crate::core::destination::is_name;
use crate::core::field::RequestField;
use crate::core::job::{Job, JobId, NotifyTargets, Request, parse_method};
use crate::core::message::{Field, FieldValue, Message};
use crate::core::order::MAX_KEY;
use crate::core::text::hex;
use crate::core::time::Time;
use crate::core::url::Url;

mod headers;
pub mod json;
mod options;
mod retarget;
pub mod schema;
#[cfg(test)]
mod tests;
mod unknown;

use headers::Headers;
pub use headers::RESERVED as RESERVED_HEADERS;
use json::WrittenJson;
pub use options::check_times;
pub use retarget::NewTarget;

pub const MAX_ID: usize = 1024;
const MAX_WARNINGS: usize = 10;
/// Room for what a route adds, or for a response in a callback.
const ALLOWANCE: usize = 512 * 1024;

/// The defaults and limits under which envelopes are read.
#[derive(Clone, Debug, PartialEq)]
pub struct Settings {
    pub default_method: Method,
    pub max_size: usize,
    /// A message header that holds a delay in milliseconds.
    pub delay_header: Option<std::sync::Arc<str>>,
    /// Whether a job on the main queue may name a time decades ago, as it may for rabbitmq-worker.
    pub takes_old_times: bool,
    /// The URL of each named destination, for a reader with no scheduler to look them up.
    pub urls: std::sync::Arc<HashMap<String, String>>,
}

impl Settings {
    /// With no `DelayHeader`, and without the classic preset.
    pub fn new(default_method: Method, max_size: usize) -> Self {
        Self {
            default_method,
            max_size,
            delay_header: None,
            takes_old_times: false,
            urls: Default::default(),
        }
    }
}

/// A message that makes no job, with as much as could be read of it.
#[derive(Debug, thiserror::Error)]
#[error("{cause}")]
pub struct InvalidEnvelope {
    /// The best id that could be made out.
    pub id: JobId,
    pub cause: EnvelopeError,
    pub notify_targets: Box<NotifyTargets>,
}

/// What is wrong with an envelope. It never quotes a value, which may be a secret.
#[derive(Debug, thiserror::Error)]
pub enum EnvelopeError {
    #[error("The message is {size} bytes, more than MaxSize ({})", ByteSize(*.max as u64))]
    TooLarge { size: usize, max: usize },
    #[error("The message is not a JSON object in UTF-8: {0}")]
    NotJson(String),
    #[error("Field '{field}' {problem}")]
    Field { field: &'static str, problem: String },
}

fn bad(field: &'static str, problem: impl ToString) -> EnvelopeError {
    EnvelopeError::Field { field, problem: problem.to_string() }
}

fn warn(warnings: &mut Vec<String>, text: impl FnOnce() -> String) {
    warnings.extend((warnings.len() < MAX_WARNINGS).then(text));
}

/// The fields as written, not yet checked.
#[derive(Default)]
struct Envelope<'a> {
    /// In the order of `RequestField::ALL`.
    request: [Option<WrittenJson<'a>>; RequestField::ALL.len()],
    fields: Vec<(Field, FieldValue)>,
    warnings: Vec<String>,
}

/// The fields that may come as headers or in the payload.
#[derive(Clone, Copy)]
struct Fields<'a> {
    headers: &'a [(Field, FieldValue)],
    payload: &'a [(Field, FieldValue)],
}

impl<'a> Fields<'a> {
    fn get(self, wanted: Field) -> Option<&'a FieldValue> {
        let given = |value: &FieldValue| !matches!(value, FieldValue::Text(text) if text.is_empty());
        let mut all = self.headers.iter().chain(self.payload);
        all.find(|(field, value)| *field == wanted && given(value)).map(|(_, value)| value)
    }
}

pub fn read(message: &Message, settings: &Settings, now: Time) -> Result<Job, InvalidEnvelope> {
    // A source has checked the size, and a route's envelope is larger than the payload in it.
    let grown = settings.max_size.saturating_mul(2) + ALLOWANCE;
    let max_size = if message.source_info.is_some() { grown } else { settings.max_size };
    let envelope =
        Envelope::split(&message.payload, max_size).map_err(|error| match (error, message.compression()) {
            (EnvelopeError::NotJson(_), Some(encoding)) => EnvelopeError::NotJson(format!(
                "it is compressed with {encoding}, which only a route can pass on"
            )),
            (error, _) => error,
        });
    let payload = envelope.as_ref().map_or(&[][..], |envelope| &envelope.fields);
    let fields = Fields { headers: &message.fields, payload };
    let own_id = own_id(fields);
    let id = match own_id.as_ref().ok().and_then(Option::as_ref).or(message.protocol_id.as_ref()) {
        Some(id) if !id.is_empty() => JobId::Own(id.clone()),
        _ => digest_id(message),
    };
    let (options, ordering_key) = (options::read(fields, now), ordering_key(fields));
    let (callback_url, trace_context) = (callback_url(fields), headers::trace_context(fields));
    let reply = message.source_info.as_ref().map_or(&message.reply, |source_info| &source_info.reply);
    let notify_targets = NotifyTargets {
        callback_url: callback_url.as_ref().ok().cloned().flatten(),
        reply: reply.clone().map(Box::new),
    };
    let is_id_ignored = matches!(own_id, Ok(None)) && fields.get(Field::MessageId).is_some();
    let read = envelope.and_then(|mut envelope| {
        own_id.and(callback_url)?;
        let mut warnings = std::mem::take(&mut envelope.warnings);
        if is_id_ignored {
            warn(&mut warnings, || {
                "Field 'message_id' is ignored, since it is no string or whole number".into()
            });
        }
        let (url, destination) = envelope.target(settings, &mut warnings)?;
        Ok((
            envelope.request(url, &message.payload, settings, &mut warnings)?,
            destination,
            options?,
            ordering_key?,
            warnings,
        ))
    });
    match read {
        Ok((mut request, destination, mut options, ordering_key, warnings)) => {
            options.expiration = options.expiration.or(message.expires);
            trace_context
                .into_iter()
                .for_each(|(name, value)| _ = request.headers.entry(name).or_insert(value));
            if let Some(source_info) = &message.source_info {
                headers::forward(source_info, &mut request.headers);
            }
            Ok(Job {
                destination,
                ordering_key,
                app_id: message.app_id.clone(),
                options,
                warnings,
                source_info: message.source_info.clone(),
                notify_targets,
                ..Job::new(id, request)
            })
        }
        Err(cause) => Err(InvalidEnvelope { id, cause, notify_targets: Box::new(notify_targets) }),
    }
}

/// Who asked to be told the outcome of a message of any size, even one that makes no job.
pub fn notify_targets(message: &Message) -> NotifyTargets {
    let settings = Settings::new(Method::POST, message.payload.len());
    read(message, &settings, Time(0)).map_or_else(|invalid| *invalid.notify_targets, |job| job.notify_targets)
}

fn own_id(fields: Fields) -> Result<Option<String>, EnvelopeError> {
    let name = Field::MessageId.name();
    match fields.get(Field::MessageId) {
        Some(FieldValue::Text(id)) if id.len() > MAX_ID => {
            Err(bad(name, format!("is longer than {MAX_ID} bytes")))
        }
        Some(FieldValue::Text(id)) => Ok(Some(id.clone())),
        Some(FieldValue::Integer(id)) => Ok(Some(id.to_string())),
        // rabbitmq-worker delivers such a job under the id that it makes up.
        Some(FieldValue::Float(_) | FieldValue::Other) | None => Ok(None),
    }
}

fn ordering_key(fields: Fields) -> Result<Option<Box<str>>, EnvelopeError> {
    let name = Field::OrderingKey.name();
    match fields.get(Field::OrderingKey) {
        Some(FieldValue::Text(key)) if key.len() > MAX_KEY => {
            Err(bad(name, format!("is longer than {MAX_KEY} bytes")))
        }
        Some(FieldValue::Text(key)) => Ok(Some(key.as_str().into())),
        Some(FieldValue::Integer(key)) => Ok(Some(key.to_string().into())),
        Some(FieldValue::Float(_) | FieldValue::Other) => {
            Err(bad(name, "must be a string or a whole number"))
        }
        None => Ok(None),
    }
}

fn callback_url(fields: Fields) -> Result<Option<String>, EnvelopeError> {
    let name = Field::CallbackUrl.name();
    match fields.get(Field::CallbackUrl) {
        Some(FieldValue::Text(url)) => {
            Url::parse(url).map(|_| Some(url.clone())).map_err(|error| bad(name, error))
        }
        Some(_) => Err(bad(name, "must be a string")),
        None => Ok(None),
    }
}

fn digest_id(message: &Message) -> JobId {
    let mut id = hex(&Md5::digest(&message.payload));
    if let Some(timestamp @ 1..) = message.timestamp {
        let _ = write!(id, "-{timestamp}");
    }
    JobId::Digest(id)
}

impl<'a> Envelope<'a> {
    fn split(payload: &'a [u8], max: usize) -> Result<Self, EnvelopeError> {
        if payload.len() > max {
            return Err(EnvelopeError::TooLarge { size: payload.len(), max });
        }
        let mut envelope = Self::default();
        json::for_each_entry(json::text(payload).map_err(EnvelopeError::NotJson)?, |name, value| {
            let value = Some(value).filter(|value| value.get() != "null");
            let of_request = RequestField::named(name);
            // Beside a field's own name, its camelCase form does not count.
            match (of_request.map_or_else(|| Field::named(name), |_| None), of_request) {
                (Some(field), _)
                    if name.len() == field.name().len()
                        || envelope.fields.iter().all(|(earlier, _)| *earlier != field) =>
                {
                    envelope.fields.retain(|(earlier, _)| *earlier != field);
                    envelope.fields.extend(value.map(|value| (field, json::scalar(value))));
                }
                (_, Some(field)) if name.len() == field.name().len() || envelope.get(field).is_none() => {
                    envelope.request[field as usize] = value
                }
                _ if value.is_none() => {}
                _ => warn(&mut envelope.warnings, || unknown::describe(name)),
            }
        })
        .map_err(EnvelopeError::NotJson)?;
        Ok(envelope)
    }

    /// Its URL, or else the name that it gives in place of one.
    fn target(
        &self,
        settings: &Settings,
        warnings: &mut Vec<String>,
    ) -> Result<(Url, Option<Box<str>>), EnvelopeError> {
        if let Some(url) = self.string(RequestField::Url)? {
            if self.get(RequestField::Destination).is_some() {
                warn(warnings, || "Field 'destination' is ignored, since 'url' is given too".into());
            }
            return Ok((Url::parse(&url).map_err(|error| bad("url", error))?, None));
        }
        let name =
            self.string(RequestField::Destination)?.ok_or_else(|| bad("url", "is empty or missing"))?;
        if !is_name(&name) {
            return Err(bad(
                "destination",
                "must be a name of letters, digits, - _ and . (a URL belongs in 'url')",
            ));
        }
        let url = settings.urls.get(&*name).and_then(|url| Url::parse(url).ok());
        Ok((url.unwrap_or_else(Url::unknown), Some(name.into())))
    }

    fn request(
        &self,
        url: Url,
        payload: &Bytes,
        settings: &Settings,
        warnings: &mut Vec<String>,
    ) -> Result<Request, EnvelopeError> {
        let method = match self.string(RequestField::Method)? {
            Some(name) => {
                parse_method(name.trim()).ok_or_else(|| bad("method", "is not a recognized http method"))?
            }
            None => settings.default_method.clone(),
        };
        let headers = self.get(RequestField::Headers).map(|written| headers::read(written, warnings));
        let Headers { map: mut headers, spellings } = headers.transpose()?.unwrap_or_default();
        let text = self.get(RequestField::Body).map(|body| json::string(body).ok_or(body));
        let body = match (text, self.string(RequestField::BodyBase64)?) {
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
        Ok(Request { method, url, headers, spellings, body })
    }

    fn get(&self, field: RequestField) -> Option<WrittenJson<'a>> {
        self.request[field as usize]
    }

    /// The text of a field. An empty string counts as absent.
    fn string(&self, field: RequestField) -> Result<Option<Cow<'a, str>>, EnvelopeError> {
        let text = self
            .get(field)
            .map(|value| json::string(value).ok_or_else(|| bad(field.name(), "must be a string")));
        Ok(text.transpose()?.filter(|text| !text.is_empty()))
    }
}

/// Takes either alphabet, with or without padding and line breaks.
fn decode_base64(text: &str) -> Result<Bytes, EnvelopeError> {
    let config = GeneralPurposeConfig::new().with_decode_padding_mode(DecodePaddingMode::Indifferent);
    let alphabet = if text.contains(['-', '_']) { &URL_SAFE } else { &STANDARD };
    let compact: Vec<u8> = text.bytes().filter(|byte| !byte.is_ascii_whitespace()).collect();
    let decoded = GeneralPurpose::new(alphabet, config).decode(compact);
    decoded.map(Bytes::from).map_err(|_| bad("body_base64", "is not valid base64"))
}
