//! Makes a job of a message that is no envelope: its payload is the body.

use base64::prelude::{BASE64_STANDARD, Engine};
use bytes::Bytes;
use http::Method;
use serde_json::{Map, Value as Json, json};

mod filter;
mod pattern;
mod template;

pub use filter::Filter;
pub use pattern::{Pattern, Regex, Syntax};
pub use template::{ALL_BUT_UNRESERVED, HeaderTemplate, UrlTemplate, climbs};

#[derive(Clone, Debug, PartialEq)]
pub struct Route {
    pub name: String,
    pub syntax: Syntax,
    /// A topic must match one of these, if there are any.
    pub patterns: Vec<Pattern>,
    pub filters: Vec<Filter>,
    pub url: UrlTemplate,
    pub method: Option<Method>,
    pub headers: Vec<HeaderTemplate>,
}

impl Route {
    /// `json` gives the payload parsed, which is only asked for if a filter needs it.
    pub fn matches<'a>(&self, topic: &str, json: impl Fn() -> &'a Json) -> bool {
        (self.patterns.is_empty() || self.patterns.iter().any(|pattern| pattern.matches(topic, self.syntax)))
            && self.filters.iter().all(|filter| filter.holds(json()))
    }

    pub fn envelope(&self, topic: &str, payload: &[u8], content_type: Option<&str>) -> Result<Bytes, String> {
        let in_route = |problem| format!("Route \"{}\" {problem}", self.name);
        let text = str::from_utf8(payload).ok();
        let given = content_type.filter(|given| !given.is_empty() && !given.contains(char::is_control));
        // The last of a name wins, so the route's own come second.
        let mut headers = vec![json!({"Content-Type": given.unwrap_or_else(|| guess_type(text))})];
        for header in &self.headers {
            headers.push(json!({header.name(): header.value(topic, self.syntax).map_err(in_route)?}));
        }
        let mut envelope = Map::new();
        envelope.insert("url".into(), self.url.fill(topic, self.syntax).map_err(in_route)?.into());
        envelope.extend(self.method.as_ref().map(|method| ("method".into(), method.as_str().into())));
        envelope.insert("headers".into(), headers.into());
        envelope.extend([body_field(payload)]);
        Ok(Json::Object(envelope).to_string().into())
    }
}

/// An envelope's field for just these bytes: as text, unless its escapes would make that the larger.
pub fn body_field(payload: &[u8]) -> (String, Json) {
    let escapes: usize =
        payload.iter().map(|byte| if *byte < b' ' { 5 } else { usize::from(b"\"\\".contains(byte)) }).sum();
    match str::from_utf8(payload) {
        Ok(text) if escapes <= payload.len() / 3 + 256 => ("body".into(), text.into()),
        _ => ("body_base64".into(), BASE64_STANDARD.encode(payload).into()),
    }
}

fn guess_type(text: Option<&str>) -> &'static str {
    let is_json = |text: &str| {
        text.trim_start().starts_with(['{', '['])
            && serde_json::from_str::<serde::de::IgnoredAny>(text).is_ok()
    };
    match text {
        Some(text) if is_json(text) => "application/json",
        Some(text) if !text.contains('\0') => "text/plain; charset=utf-8",
        _ => "application/octet-stream",
    }
}
