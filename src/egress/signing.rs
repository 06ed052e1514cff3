//! Standard Webhooks signatures: `v1` is HMAC-SHA256, and `v1a` is ed25519.

use std::sync::Arc;

use aws_lc_rs::hmac;
use aws_lc_rs::signature::{Ed25519KeyPair, KeyPair};
use base64::Engine;
use base64::prelude::{BASE64_STANDARD, BASE64_STANDARD_NO_PAD};

const SHORTEST_SECRET: usize = 16;

/// One `SigningSecret`.
#[derive(Clone)]
pub enum Signer {
    Hmac(Arc<hmac::Key>),
    Ed25519(Arc<Ed25519KeyPair>),
}

impl Signer {
    /// The error never quotes the secret.
    pub fn parse(text: &str) -> Result<Self, String> {
        let decode =
            |encoded: &str| BASE64_STANDARD_NO_PAD.decode(encoded.trim_end_matches('=')).unwrap_or_default();
        if text.starts_with("whpk_") {
            return Err("is a public key; signing needs the one that begins with whsk_".into());
        }
        if let Some(key) = text.strip_prefix("whsk_").map(decode) {
            let pair = match key.split_at_checked(32) {
                Some((seed, [])) => Ed25519KeyPair::from_seed_unchecked(seed).ok(),
                Some((seed, public)) => Ed25519KeyPair::from_seed_and_public_key(seed, public).ok(),
                None => None,
            };
            let problem = "must be whsk_ and an ed25519 key in base64: 32 bytes, or 64 with its public key";
            return pair.map(|pair| Self::Ed25519(Arc::new(pair))).ok_or(problem.into());
        }
        match decode(text.strip_prefix("whsec_").unwrap_or(text)) {
            secret if secret.len() >= SHORTEST_SECRET => {
                Ok(Self::Hmac(Arc::new(hmac::Key::new(hmac::HMAC_SHA256, &secret))))
            }
            _ => Err(format!(
                "must be whsec_ and at least {SHORTEST_SECRET} bytes in base64, as from: openssl rand -base64 32"
            )),
        }
    }

    /// With the public key, which receivers need.
    pub fn masked(&self) -> String {
        match self {
            Self::Hmac(_) => "whsec_***".into(),
            Self::Ed25519(pair) => format!("whsk_*** (whpk_{})", BASE64_STANDARD.encode(pair.public_key())),
        }
    }
}

/// The value of `Webhook-Signature`.
pub fn signatures(signers: &[Signer], id: &[u8], timestamp: &[u8], body: &[u8]) -> String {
    let (parts, mut value) = ([id, b".", timestamp, b".", body], String::with_capacity(64));
    for signer in signers {
        value.push_str(if value.is_empty() { "" } else { " " });
        match signer {
            Signer::Hmac(key) => {
                let mut context = hmac::Context::with_key(key);
                parts.iter().for_each(|part| context.update(part));
                value.push_str("v1,");
                BASE64_STANDARD.encode_string(context.sign(), &mut value);
            }
            Signer::Ed25519(pair) => {
                value.push_str("v1a,");
                BASE64_STANDARD.encode_string(pair.sign(&parts.concat()), &mut value);
            }
        }
    }
    value
}
