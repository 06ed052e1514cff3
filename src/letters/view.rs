//! How a dead letter is shown. Credentials in its headers and URL are masked.

use std::collections::BTreeMap;
use std::fmt::Write;
use std::sync::LazyLock;

use base64::prelude::{BASE64_STANDARD, Engine};
use regex_lite::{Captures, Regex};
use schemars::JsonSchema;
use serde::Serialize;

use crate::clock;
use crate::core::event::Subject;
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

/// A dead letter. What follows `topic` is given only in full: its request, or else its payload.
#[derive(Serialize, JsonSchema)]
#[schemars(rename = "DeadLetter")]
pub struct Shown {
    message_id: String,
    reason: String,
    attempts: u32,
    error: String,
    died_at: Option<String>,
    host: Option<String>,
    source: String,
    #[serde(skip_serializing_if = "Option::is_none")]
    topic: Option<String>,
    #[serde(skip_serializing_if = "Option::is_none")]
    method: Option<String>,
    #[serde(skip_serializing_if = "Option::is_none")]
    url: Option<String>,
    #[serde(skip_serializing_if = "Option::is_none")]
    headers: Option<BTreeMap<String, String>>,
    #[serde(skip_serializing_if = "Option::is_none")]
    body: Option<String>,
    #[serde(skip_serializing_if = "Option::is_none")]
    body_base64: Option<String>,
    #[serde(skip_serializing_if = "Option::is_none")]
    payload: Option<String>,
    #[serde(skip_serializing_if = "Option::is_none")]
    payload_base64: Option<String>,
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

    pub fn shown(&self, in_full: bool) -> Shown {
        let Letter { epitaph, message, .. } = &self.letter;
        let request = self.request.as_ref().filter(|_| in_full);
        let payload = (in_full && request.is_none()).then(|| self.masked_payload());
        let ((body, body_base64), (payload, payload_base64)) =
            (text_or_base64(request.map(|request| &request.body[..])), text_or_base64(payload.as_deref()));
        Shown {
            message_id: self.id.clone(),
            reason: epitaph.reason.clone(),
            attempts: epitaph.attempts,
            error: epitaph.error.clone(),
            died_at: self.died(),
            host: self.host(),
            source: Subject::new("", message.provenance.as_deref()).source.to_owned(),
            topic: message
                .provenance
                .as_ref()
                .map(|from| from.topic.clone())
                .filter(|topic| !topic.is_empty()),
            method: request.map(|request| request.method.to_string()),
            url: request.map(masked_url),
            headers: request.map(|request| {
                masked_headers(request).map(|(name, value)| (name.to_owned(), value)).collect()
            }),
            body,
            body_base64,
            payload,
            payload_base64,
        }
    }

    /// An envelope that cannot be read may still hold credentials.
    fn masked_payload(&self) -> Vec<u8> {
        static SECRETS: LazyLock<[Regex; 3]> = LazyLock::new(|| {
            [r#"("([\w-]+)"\s*:\s*")(?:[^"\\]|\\.)*"#, r#"([?&]([\w-]+)=)[^&"\s]*"#, r#"(:\\?/\\?/)[^"\s]*@"#]
                .map(|pattern| Regex::new(pattern).expect("these are fixed"))
        });
        // A character for each byte, so that any encoding comes out as it went in.
        let text: String = self.letter.message.payload.iter().copied().map(char::from).collect();
        let mask = |found: &Captures| match found.get(2).map(|name| name.as_str().to_ascii_lowercase()) {
            None => format!("{}***@", &found[1]),
            Some(name) if is_secret_name(&name) => format!("{}***", &found[1]),
            Some(_) => found[0].to_owned(),
        };
        let masked = SECRETS.iter().fold(text, |text, secrets| secrets.replace_all(&text, mask).into_owned());
        masked.chars().map(|byte| byte as u8).collect()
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
            None => put("Payload", &String::from_utf8_lossy(&self.masked_payload())),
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

fn is_secret_name(name: &str) -> bool {
    name == "sig" || is_secret_header(name)
}

fn text_or_base64(bytes: Option<&[u8]>) -> (Option<String>, Option<String>) {
    let text = bytes.and_then(|bytes| str::from_utf8(bytes).ok());
    (text.map(str::to_owned), bytes.filter(|_| text.is_none()).map(|bytes| BASE64_STANDARD.encode(bytes)))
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
        Some((name, _)) if is_secret_name(&name.to_ascii_lowercase()) => {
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
