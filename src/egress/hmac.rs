//! Signatures in a receiver's own form, such as GitHub's, Stripe's or Slack's. They are HMAC-SHA256.

use std::fmt::Write;
use std::sync::Arc;

use aws_lc_rs::hmac;
use base64::prelude::{BASE64_STANDARD, Engine};
use http::{HeaderMap, HeaderName, HeaderValue};

/// One destination's `HmacSecret`, `HmacOver` and `HmacHeader`.
#[derive(Clone)]
pub struct HmacSigner {
    key: Arc<hmac::Key>,
    over: HmacTemplate,
    headers: Vec<HmacHeader>,
}

/// Text with placeholders.
#[derive(Clone)]
pub struct HmacTemplate(Vec<HmacPart>);

/// A header that holds the signature, or the time that was signed.
#[derive(Clone)]
pub struct HmacHeader {
    /// Its name as it was written.
    pub spelling: String,
    name: HeaderName,
    value: HmacTemplate,
}

#[derive(Clone, PartialEq)]
enum HmacPart {
    Text(String),
    Body,
    Timestamp,
    Hex,
    Base64,
}

impl HmacTemplate {
    /// Reads `HmacOver`.
    pub fn over(text: &str) -> Result<Self, String> {
        let template =
            Self::parse(text, &[("{body}", HmacPart::Body), ("{timestamp}", HmacPart::Timestamp)])?;
        if template.0.contains(&HmacPart::Body) { Ok(template) } else { Err("must have {body} in it".into()) }
    }

    pub fn body() -> Self {
        Self(vec![HmacPart::Body])
    }

    fn parse(mut text: &str, known: &[(&str, HmacPart)]) -> Result<Self, String> {
        let mut parts = Vec::new();
        while let Some(start) = text.find('{') {
            let Some((name, part)) = known.iter().find(|(name, _)| text[start..].starts_with(name)) else {
                let names: Vec<_> = known.iter().map(|(name, _)| *name).collect();
                return Err(format!("may only have these in braces: {}", names.join(", ")));
            };
            parts.extend([HmacPart::Text(text[..start].into()), part.clone()]);
            text = &text[start + name.len()..];
        }
        parts.push(HmacPart::Text(text.into()));
        Ok(Self(parts))
    }
}

impl HmacHeader {
    pub fn parse(name: HeaderName, spelling: String, value: &str) -> Result<Self, String> {
        let known =
            [("{hex}", HmacPart::Hex), ("{base64}", HmacPart::Base64), ("{timestamp}", HmacPart::Timestamp)];
        Ok(Self { spelling, name, value: HmacTemplate::parse(value, &known)? })
    }
}

impl HmacSigner {
    /// The error is about `HmacHeader`.
    pub fn new(secret: &str, over: HmacTemplate, headers: Vec<HmacHeader>) -> Result<Self, &'static str> {
        let is_sent = |part| headers.iter().any(|header| header.value.0.contains(&part));
        if !is_sent(HmacPart::Hex) && !is_sent(HmacPart::Base64) {
            return Err("must have {hex} or {base64}, as in X-Hub-Signature-256: sha256={hex}");
        }
        if over.0.contains(&HmacPart::Timestamp) && !is_sent(HmacPart::Timestamp) {
            return Err("must have {timestamp}, since HmacOver signs it");
        }
        Ok(Self { key: Arc::new(hmac::Key::new(hmac::HMAC_SHA256, secret.as_bytes())), over, headers })
    }

    pub fn spellings(&self) -> impl Iterator<Item = &str> {
        self.headers.iter().map(|header| header.spelling.as_str())
    }

    /// Sets its headers, in place of any that a job gave.
    pub fn sign(&self, body: &[u8], unix_seconds: i64, headers: &mut HeaderMap) -> Result<(), http::Error> {
        let (mut context, timestamp) = (hmac::Context::with_key(&self.key), unix_seconds.to_string());
        for part in &self.over.0 {
            context.update(match part {
                HmacPart::Text(text) => text.as_bytes(),
                HmacPart::Timestamp => timestamp.as_bytes(),
                _ => body,
            });
        }
        let tag = context.sign();
        for header in &self.headers {
            let mut value = String::new();
            for part in &header.value.0 {
                match part {
                    HmacPart::Text(text) => value.push_str(text),
                    HmacPart::Timestamp => value.push_str(&timestamp),
                    HmacPart::Hex => tag.as_ref().iter().for_each(|byte| _ = write!(value, "{byte:02x}")),
                    _ => BASE64_STANDARD.encode_string(tag, &mut value),
                }
            }
            headers.insert(&header.name, HeaderValue::from_bytes(value.as_bytes())?);
        }
        Ok(())
    }
}
