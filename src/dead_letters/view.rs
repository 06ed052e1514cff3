//! How a dead letter is shown. Credentials in its headers and URL are masked.

use std::collections::BTreeMap;
use std::sync::LazyLock;

use base64::prelude::{BASE64_STANDARD, Engine};
use regex_lite::{Captures, Regex};
use schemars::JsonSchema;
use serde::Serialize;

use crate::core::event::Subject;
use crate::core::job::Request;
use crate::core::mask::{self, is_secret_name};
use crate::core::url::Url;
use crate::store::DeadLetter;
use crate::{clock, envelope};

/// A dead letter, with its envelope read as far as that is possible.
pub struct DecodedDeadLetter {
    pub letter: DeadLetter,
    pub id: String,
    /// Missing if the message cannot be read as a job.
    pub request: Option<Request>,
    pub destination: Option<Box<str>>,
}

/// A dead letter. What follows `topic` is given only in full: its request, or else its payload.
#[derive(Serialize, JsonSchema)]
#[schemars(rename = "DeadLetter")]
pub struct DeadLetterJson {
    message_id: String,
    reason: String,
    attempts: u32,
    error: String,
    died_at: Option<String>,
    host: Option<String>,
    /// With its secrets masked.
    path: Option<String>,
    /// Of the last answer.
    status: Option<u16>,
    source: String,
    #[serde(skip_serializing_if = "Option::is_none")]
    destination: Option<String>,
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

impl DecodedDeadLetter {
    pub fn new(letter: DeadLetter, settings: &envelope::Settings) -> Self {
        let (id, request, destination) = match envelope::read(&letter.message, settings, clock::time()) {
            // A source's message that made no job may look like one.
            Ok(job) if job.source_info.as_ref().is_some_and(|from| from.raw.is_some()) => {
                (job.id, None, None)
            }
            Ok(job) => (job.id, Some(job.request), job.destination),
            Err(invalid) => (invalid.id, None, None),
        };
        Self {
            id: letter.meta.id.clone().unwrap_or_else(|| id.as_str().to_owned()),
            letter,
            request,
            destination,
        }
    }

    pub fn shown(&self, in_full: bool) -> DeadLetterJson {
        let DeadLetter { meta, message, .. } = &self.letter;
        let request = self.request.as_ref().filter(|_| in_full);
        let payload = (in_full && request.is_none()).then(|| self.masked_payload());
        let ((body, body_base64), (payload, payload_base64)) =
            (text_or_base64(request.map(|request| &request.body[..])), text_or_base64(payload.as_deref()));
        DeadLetterJson {
            message_id: self.id.clone(),
            reason: meta.reason.clone(),
            attempts: meta.attempts,
            error: meta.error.clone(),
            died_at: self.died(),
            host: self.host(),
            path: self.url().map(mask::path),
            status: status_in(&meta.error),
            source: Subject::new("", message.source_info.as_deref()).source.to_owned(),
            destination: self.destination.as_deref().map(str::to_owned),
            topic: message
                .source_info
                .as_ref()
                .map(|from| from.topic.clone())
                .filter(|topic| !topic.is_empty()),
            method: request.map(|request| request.method.to_string()),
            url: self.url().filter(|_| in_full).map(mask::url),
            headers: request.map(|request| {
                mask::headers(request).map(|(name, value)| (name.to_owned(), value)).collect()
            }),
            body,
            body_base64,
            payload,
            payload_base64,
        }
    }

    /// An envelope that cannot be read may still hold credentials.
    pub fn masked_payload(&self) -> Vec<u8> {
        static SECRETS: LazyLock<[Regex; 6]> = LazyLock::new(|| {
            let patterns = [
                r#"(?i)(?<before>"(?:name|key)"\s*:\s*"(?<name>[\w-]+)"[^{}]*?"value"\s*:\s*")TEXT"#,
                r#"(?i)(?<before>"value"\s*:\s*")TEXT(?<after>"[^{}]*?"(?:name|key)"\s*:\s*"(?<name>[\w-]+))"#,
                r#"(?<before>\[\s*"(?<name>[\w-]+)"\s*,\s*")TEXT"#,
                r#"(?<before>"(?<name>[\w-]+)"\s*:\s*")TEXT"#,
                r#"(?<before>[?&](?<name>[\w-]+)=)[^&"\s]*"#,
                r#"(?<before>:\\?/\\?/)[^"\s]*(?<after>@)"#,
            ];
            patterns.map(|pattern| {
                Regex::new(&pattern.replace("TEXT", r#"(?:[^"\\]|\\.)*"#)).expect("these are fixed")
            })
        });
        // A character for each byte, so that any encoding comes out as it went in.
        let text: String = self.letter.message.payload.iter().copied().map(char::from).collect();
        let mask = |found: &Captures| match found.name("name") {
            Some(name) if !is_secret_name(&name.as_str().to_ascii_lowercase()) => found[0].to_owned(),
            _ => format!("{}***{}", &found["before"], found.name("after").map_or("", |after| after.as_str())),
        };
        let masked = SECRETS.iter().fold(text, |text, secrets| secrets.replace_all(&text, mask).into_owned());
        static URLS: LazyLock<Regex> =
            LazyLock::new(|| Regex::new(r#"(?i)https?:\\?/\\?/[!#-~]+[!#-\[\]-~]"#).expect("it is fixed"));
        let mask_url =
            |found: &Captures| match Url::parse(&found[0].replace("\\/", "/")).map(|url| mask::url(&url)) {
                Ok(url) if url.matches("***").count() > found[0].matches("***").count() => url,
                _ => found[0].to_owned(),
            };
        URLS.replace_all(&masked, mask_url).chars().map(|byte| byte as u8).collect()
    }

    pub fn died(&self) -> Option<String> {
        self.letter.meta.died.map(|time| time.to_string())
    }

    pub fn host(&self) -> Option<String> {
        self.url().map(|url| url.origin.authority())
    }

    /// Missing also if it names a destination that there is not.
    pub fn url(&self) -> Option<&Url> {
        self.request.as_ref().map(|request| &request.url).filter(|url| url.is_known())
    }
}

/// The error of an attempt that got an answer begins with its status.
pub fn status_in(error: &str) -> Option<u16> {
    error.split(' ').next().filter(|word| word.len() == 3)?.parse().ok()
}

fn text_or_base64(bytes: Option<&[u8]>) -> (Option<String>, Option<String>) {
    let text = bytes.and_then(|bytes| str::from_utf8(bytes).ok());
    (text.map(str::to_owned), bytes.filter(|_| text.is_none()).map(|bytes| BASE64_STANDARD.encode(bytes)))
}
