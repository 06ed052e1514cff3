//! A PostgreSQL URL as psql takes it. tokio-postgres knows only some of its options.

use std::path::Path;

use percent_encoding::percent_decode_str;
use tokio_postgres::Config;

use crate::core::text::clip;
use crate::tls::{self, Identity, Trust};

/// Options that change nothing here.
const HARMLESS: [&str; 4] = ["client_encoding", "fallback_application_name", "sslcompression", "sslsni"];

/// Reads the URL, and the certificate files that it names. The error follows the key's name, and never quotes a login.
pub fn parse(url: &str) -> Result<(Config, Trust), String> {
    let after_login =
        url.rfind('@').filter(|&at| !url[..at].contains('=') || !url[..at].contains('?')).unwrap_or(0);
    let (base, query) = url.split_at(url[after_login..].find('?').map_or(url.len(), |at| after_login + at));
    let (mut kept, mut trust, mut chain, mut key) = (Vec::new(), Trust::default(), None, None);
    for option in query.trim_start_matches('?').split('&').filter(|option| !option.is_empty()) {
        let (name, value) = option.split_once('=').unwrap_or((option, ""));
        let value = percent_decode_str(value).decode_utf8_lossy();
        let (file, in_option) = (Path::new(&*value), |cause| format!("has the option {name}, but {cause}"));
        match (name, &*value) {
            // Here `require` verifies the certificate and its name too.
            ("sslmode", "verify-ca" | "verify-full") | ("ssl", "true") => kept.push("sslmode=require"),
            ("sslmode", "allow") => kept.push("sslmode=prefer"),
            ("sslrootcert", "system") => kept.insert(0, "sslmode=require"),
            ("sslrootcert", _) => trust.roots = tls::read_roots(file).map_err(in_option)?,
            ("sslcert", _) => chain = Some(tls::read_certificates(file).map_err(in_option)?),
            ("sslkey", _) => key = Some(tls::read_key(file).map_err(in_option)?),
            ("gssencmode", "disable" | "prefer") => {}
            _ if HARMLESS.contains(&name) => {}
            _ if format!("postgres://h?{option}").parse::<Config>().is_ok() => kept.push(option),
            _ => {
                return Err(format!(
                    "has the option {}, which Harepost does not take, or not with that value",
                    clip(name, 40)
                ));
            }
        }
    }
    trust.identity = match (chain, key) {
        (Some(chain), Some(key)) => {
            Some(Identity::new(chain, key).map_err(|problem| format!("has an sslkey that {problem}"))?)
        }
        (None, None) => None,
        _ => return Err("needs both sslcert and sslkey, or neither".into()),
    };
    let mut config: Config = format!("{base}?{}", kept.join("&")).parse().map_err(|_| {
        "is not a URL like postgres://user:password@host:5432/database?sslmode=require; percent-encode any / ? or @ in a password"
    })?;
    if config.get_hosts().is_empty() && config.get_hostaddrs().is_empty() {
        config.host("/var/run/postgresql").host("/tmp");
    }
    Ok((config, trust))
}
