//! How a dead letter is shown. Credentials in its headers and URL are masked.

use std::fmt::Write;

use base64::prelude::{BASE64_STANDARD, Engine};
use serde_json::{Value, json};

use crate::clock;
use crate::core::job::Request;
use crate::core::text::{Escaped, is_secret_header};
use crate::ingress::envelope;
use crate::store::Letter;

pub struct View {
    pub letter: Letter,
    pub id: String,
    /// Missing if the message cannot be read as a job.
    pub request: Option<Request>,
}

impl View {
    pub fn new(letter: Letter, settings: &envelope::Settings) -> Self {
        let (id, request) = match envelope::read(&letter.message, settings, clock::time()) {
            // A source's message that made no job may look like one.
            Ok(job) if job.provenance.as_ref().is_some_and(|from| from.raw.is_some()) => (job.id, None),
            Ok(job) => (job.id, Some(job.request)),
            Err(invalid) => (invalid.id, None),
        };
        Self { id: letter.epitaph.id.clone().unwrap_or_else(|| id.as_str().to_owned()), letter, request }
    }

    pub fn heading() -> String {
        columns(["ID", "DIED", "REASON", "ATTEMPTS", "HOST", "ERROR"].map(str::to_owned))
    }

    pub fn row(&self) -> String {
        let epitaph = &self.letter.epitaph;
        let (died, host) = (self.died().unwrap_or("-".into()), self.host().unwrap_or("-".into()));
        columns([
            self.id.clone(),
            died,
            epitaph.reason.clone(),
            epitaph.attempts.to_string(),
            host,
            epitaph.error.clone(),
        ])
    }

    pub fn json(&self, in_full: bool) -> Value {
        let epitaph = &self.letter.epitaph;
        let mut shown = json!({
            "message_id": self.id, "reason": epitaph.reason, "attempts": epitaph.attempts,
            "error": epitaph.error, "died_at": self.died(), "host": self.host(),
        });
        if let Some(provenance) = &self.letter.message.provenance {
            shown["source"] = provenance.source.as_str().into();
            shown["topic"] = provenance.topic.as_str().into();
        }
        if !in_full {
            return shown;
        }
        let mut content = ("payload", &self.letter.message.payload);
        if let Some(request) = &self.request {
            shown["method"] = request.method.as_str().into();
            shown["url"] = masked_url(request).into();
            shown["headers"] = masked_headers(request).collect();
            content = ("body", &request.body);
        }
        match str::from_utf8(content.1) {
            Ok(text) => shown[content.0] = text.into(),
            Err(_) => shown[format!("{}_base64", content.0)] = BASE64_STANDARD.encode(content.1).into(),
        }
        shown
    }

    pub fn text(&self) -> String {
        let epitaph = &self.letter.epitaph;
        let mut text = String::new();
        let mut put = |name: &str, value: &str| _ = writeln!(text, "{name:<10}{}", Escaped(value));
        put("ID", &self.id);
        put("Died", self.died().as_deref().unwrap_or("-"));
        put("Reason", &epitaph.reason);
        put("Attempts", &epitaph.attempts.to_string());
        put("Error", &epitaph.error);
        if let Some(provenance) = &self.letter.message.provenance {
            put("Source", &provenance.source);
            put("Topic", &provenance.topic);
        }
        match &self.request {
            Some(request) => {
                put("Request", &format!("{} {}", request.method, masked_url(request)));
                masked_headers(request).for_each(|(name, value)| put("Header", &format!("{name}: {value}")));
                put("Body", &String::from_utf8_lossy(&request.body));
            }
            None => put("Payload", &String::from_utf8_lossy(&self.letter.message.payload)),
        }
        text
    }

    fn died(&self) -> Option<String> {
        self.letter.epitaph.died.map(|time| time.to_string())
    }

    fn host(&self) -> Option<String> {
        self.request.as_ref().map(|request| request.url.origin.authority())
    }
}

fn columns(cells: [String; 6]) -> String {
    let [id, died, reason, attempts, host, error] = cells.map(|cell| Escaped(&cell).to_string());
    format!("{id:<36}  {died:<20}  {reason:<9}  {attempts:>8}  {host:<24}  {error}")
}

fn masked_headers(request: &Request) -> impl Iterator<Item = (&str, String)> {
    request.headers.iter().map(|(name, value)| {
        let name = name.as_str();
        (
            name,
            if is_secret_header(name) {
                "***".into()
            } else {
                String::from_utf8_lossy(value.as_bytes()).into_owned()
            },
        )
    })
}

fn masked_url(request: &Request) -> String {
    let url = &request.url;
    let mask = |pair: &str| match pair.split_once('=') {
        Some((name, _)) if name == "sig" || is_secret_header(&name.to_ascii_lowercase()) => {
            format!("{name}=***")
        }
        _ => pair.to_owned(),
    };
    let query = url
        .path
        .query()
        .map(|query| format!("?{}", query.split('&').map(mask).collect::<Vec<_>>().join("&")));
    let user = if url.basic_auth.is_some() { "***@" } else { "" };
    format!(
        "{}://{user}{}{}{}",
        url.origin.scheme(),
        url.origin.authority(),
        url.path.path(),
        query.unwrap_or_default()
    )
}
