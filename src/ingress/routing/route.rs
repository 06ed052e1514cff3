//! Makes a job of a message that is no envelope. The body is its payload, or what `Body` makes of it.

use std::cell::OnceCell;

use base64::prelude::{BASE64_STANDARD, Engine};
use bytes::Bytes;
use http::Method;
use minijinja::Value;
use serde::Serialize;
use serde::de::{DeserializeOwned, IgnoredAny};
use serde_json::Value as Json;

use crate::core::message::{Message, Sender};
use crate::core::time::Time;
use crate::envelope::json::{self, WrittenJson};

mod cloud_event;
mod expression;
mod filter;
mod pattern;
mod syntax_tree;
mod template;

use cloud_event::EventHeaders;
pub use expression::{Expression, VARIABLES};
pub use filter::Filter;
pub use pattern::{Pattern, Regex, Syntax};
pub use template::{ALL_BUT_UNRESERVED, HeaderTemplate, Placeholders, UrlTemplate, has_dot_segment};

/// One `[Route]`: which messages it takes, and the request that it makes of them.
#[derive(Clone, Debug, PartialEq)]
pub struct Route {
    pub name: String,
    pub syntax: Syntax,
    /// A topic must match one of these, if there are any.
    pub patterns: Vec<Pattern>,
    pub filters: Vec<Filter>,
    pub target: RouteTarget,
    pub method: Option<Method>,
    pub headers: Vec<HeaderTemplate>,
    pub expressions: RouteExpressions,
}

/// A route's keys that are expressions.
#[derive(Clone, Debug, Default, PartialEq)]
pub struct RouteExpressions {
    pub when: Option<Expression>,
    pub body: Option<Expression>,
    pub ordering_key: Option<Expression>,
    pub id: Option<Expression>,
}

/// One message as its source's routes see it. Its payload is parsed only if one of them needs that.
pub struct RouteInput<'a> {
    topic: &'a str,
    message: &'a Message,
    sender: &'a Sender,
    received: Time,
    json: OnceCell<Option<WrittenJson<'a>>>,
    payload: OnceCell<Result<Value, String>>,
}

/// What one route makes of a message.
pub enum RouteResult {
    NoMatch,
    /// It matches, but `When` does not hold.
    Filtered,
    Job(RoutedJob),
}

/// The parts of a job that a route or the hub gives.
#[derive(Default)]
pub struct RoutedJob {
    /// All but the body.
    pub envelope: Bytes,
    /// The envelope's member for the body, unless that is the payload.
    pub body: Option<Bytes>,
    pub id: Option<String>,
    pub ordering_key: Option<String>,
}

/// Why a route that takes a message can make no job of it.
pub enum RouteError {
    Placeholder(String),
    Expression(String),
}

#[derive(Serialize)]
struct RoutedEnvelope<'a> {
    #[serde(skip_serializing_if = "Option::is_none")]
    url: Option<String>,
    #[serde(skip_serializing_if = "Option::is_none")]
    destination: Option<&'a str>,
    #[serde(skip_serializing_if = "Option::is_none")]
    method: Option<&'a str>,
    /// One object each, as rabbitmq-worker has them.
    headers: Vec<Json>,
}

/// Where a route's jobs go.
#[derive(Clone, Debug, PartialEq)]
pub enum RouteTarget {
    Url(UrlTemplate),
    Destination(String),
}

impl<'a> RouteInput<'a> {
    pub fn new(topic: &'a str, message: &'a Message, sender: &'a Sender, received: Time) -> Self {
        Self { topic, message, sender, received, json: OnceCell::new(), payload: OnceCell::new() }
    }

    fn json(&self) -> Option<WrittenJson<'a>> {
        *self.json.get_or_init(|| WrittenJson::parse(json::text(&self.message.payload).ok()?).ok())
    }

    fn variable(&self, name: &str, named: &[(&str, &str)]) -> Result<Value, String> {
        Ok(match name {
            "payload" => {
                self.payload.get_or_init(|| expression::payload_value(&self.message.payload)).clone()?
            }
            "topic" => self.topic.into(),
            "received" => self.received.precise().into(),
            "properties" => {
                let properties = self.message.properties.iter();
                Value::from_pairs(
                    properties
                        .map(|(name, value)| (name.as_str(), Value::from(minijinja::value::Serde(value)))),
                )
            }
            _ => named.iter().find(|(known, _)| *known == name).map(|&(_, value)| value).into(),
        })
    }
}

impl RouteExpressions {
    pub fn each(&self) -> impl Iterator<Item = (&'static str, &Expression)> {
        let Self { when, body, ordering_key, id } = self;
        let all = [("When", when), ("Body", body), ("OrderingKey", ordering_key), ("Id", id)];
        all.into_iter().filter_map(|(key, expression)| Some((key, expression.as_ref()?)))
    }
}

impl Route {
    /// A body may have `max_size` bytes.
    pub fn apply(&self, input: &RouteInput, max_size: usize) -> Result<RouteResult, RouteError> {
        let (topic, syntax) = (input.topic, self.syntax);
        let pattern = self.patterns.iter().find(|pattern| pattern.matches(topic, syntax));
        if (pattern.is_none() && !self.patterns.is_empty()) || !self.filters_hold(input)? {
            return Ok(RouteResult::NoMatch);
        }
        let mut named = pattern.map_or_else(Vec::new, |pattern| pattern.named_segments(topic, syntax));
        let Sender { user, client_id } = input.sender;
        named.extend(
            [("user", user), ("client_id", client_id)]
                .into_iter()
                .filter_map(|(name, value)| Some((name, value.as_deref()?))),
        );

        let RouteExpressions { when, body, ordering_key, id } = &self.expressions;
        if self.evaluate("When", when, input, &named, Expression::holds)? == Some(false) {
            return Ok(RouteResult::Filtered);
        }
        let body =
            self.evaluate("Body", body, input, &named, |body, context| body.body(context, max_size))?;
        let envelope = self.envelope(
            input.message,
            Placeholders { topic, syntax, named: &named },
            body.as_ref().map(|body| body.1),
        );
        Ok(RouteResult::Job(RoutedJob {
            envelope: envelope
                .map_err(|problem| RouteError::Placeholder(format!("Route \"{}\" {problem}", self.name)))?,
            body: body.map(|(bytes, _)| body_member(&bytes)),
            id: self.evaluate("Id", id, input, &named, Expression::text)?.flatten(),
            ordering_key: self
                .evaluate("OrderingKey", ordering_key, input, &named, Expression::text)?
                .flatten(),
        }))
    }

    fn filters_hold(&self, input: &RouteInput) -> Result<bool, RouteError> {
        self.filters.iter().try_fold(true, |holds, filter| match input.json().filter(|_| holds) {
            Some(payload) => filter.holds(payload).map_err(|cause| self.failure("Filter", &cause)),
            None => Ok(false),
        })
    }

    fn failure(&self, key: &str, cause: &str) -> RouteError {
        RouteError::Expression(format!("{key} of route \"{}\" failed: {cause}", self.name))
    }

    fn evaluate<T>(
        &self,
        key: &str,
        expression: &Option<Expression>,
        input: &RouteInput,
        named: &[(&str, &str)],
        read: impl FnOnce(&Expression, &Value) -> Result<T, String>,
    ) -> Result<Option<T>, RouteError> {
        let Some(expression) = expression else { return Ok(None) };
        let variables =
            expression.variables.iter().map(|name| Ok((name.as_str(), input.variable(name, named)?)));
        let context = variables.collect::<Result<Vec<_>, String>>().map(Value::from_pairs);
        let value = context.and_then(|context| read(expression, &context));
        value.map(Some).map_err(|cause| self.failure(key, &cause))
    }

    /// `body_type` is given if the payload is not the body.
    fn envelope(
        &self,
        message: &Message,
        values: Placeholders,
        body_type: Option<&str>,
    ) -> Result<Bytes, String> {
        let event = if body_type.is_some() {
            EventHeaders::of_either(message)
        } else {
            EventHeaders::of_binary(message)
        };
        let is_usable = |given: &&str| !given.is_empty() && !given.contains(char::is_control);
        let given = [&message.content_type, &event.content_type]
            .into_iter()
            .flatten()
            .map(String::as_str)
            .find(is_usable);
        let content_type =
            body_type.or(given).unwrap_or_else(|| guess_type(str::from_utf8(&message.payload).ok()));
        let header =
            |name: &str, value: String| Json::Object([(name.to_owned(), value.into())].into_iter().collect());
        // The last of a name wins, so the route's own come last.
        let mut headers = vec![header("Content-Type", content_type.into())];
        let encoding = message.compression().filter(|_| body_type.is_none());
        headers.extend(encoding.map(|encoding| header("Content-Encoding", encoding.into())));
        headers.extend(event.headers.into_iter().map(|(name, value)| header(&name, value)));
        for own in &self.headers {
            headers.push(header(own.name(), own.value(values)?));
        }
        let (url, destination) = match &self.target {
            RouteTarget::Url(url) => (Some(url.fill(values)?), None),
            RouteTarget::Destination(name) => (None, Some(name.as_str())),
        };
        let envelope =
            RoutedEnvelope { url, destination, method: self.method.as_ref().map(Method::as_str), headers };
        serde_json::to_vec(&envelope).map(Bytes::from).map_err(|error| error.to_string())
    }
}

/// An envelope's member for just these bytes: as text, unless its escapes would make that the larger.
pub fn body_member(payload: &[u8]) -> Bytes {
    let escapes: usize =
        payload.iter().map(|byte| if *byte < b' ' { 5 } else { usize::from(b"\"\\".contains(byte)) }).sum();
    match str::from_utf8(payload) {
        Ok(text) if escapes <= payload.len() / 3 + 256 => {
            let mut member = Vec::with_capacity(payload.len() + escapes + 16);
            member.extend_from_slice(b"\"body\":");
            serde_json::to_writer(&mut member, text).expect("a Vec takes any text");
            member.into()
        }
        _ => {
            let mut member = String::with_capacity(payload.len() / 3 * 4 + 24);
            member.push_str("\"body_base64\":\"");
            BASE64_STANDARD.encode_string(payload, &mut member);
            member.push('"');
            member.into()
        }
    }
}

/// Nothing if the text is not JSON. JSON can still be unreadable: too deep, or with a number out of range.
fn parse_json<T: DeserializeOwned>(text: &str) -> Result<Option<T>, String> {
    match serde_json::from_str(text) {
        Err(error) if is_json_object_or_list(text) => {
            Err(format!("the payload is JSON that cannot be read: {error}"))
        }
        parsed => Ok(parsed.ok()),
    }
}

fn is_json_object_or_list(text: &str) -> bool {
    text.trim_start().starts_with(['{', '[']) && serde_json::from_str::<IgnoredAny>(text).is_ok()
}

fn guess_type(text: Option<&str>) -> &'static str {
    match text {
        Some(text) if is_json_object_or_list(text) => "application/json",
        Some(text) if !text.contains('\0') => "text/plain; charset=utf-8",
        _ => "application/octet-stream",
    }
}
