//! A job's URL. The path and query stay as written, because signed URLs depend on it.

use std::cell::RefCell;
use std::fmt;
use std::sync::Arc;

use base64::prelude::{BASE64_STANDARD, Engine};
use foldhash::HashMap;
use http::HeaderValue;
use http::uri::PathAndQuery;
use percent_encoding::{AsciiSet, CONTROLS, percent_decode_str, utf8_percent_encode};
pub use url::Host;

const MAX_KNOWN_ORIGINS: usize = 2048;
const MAX_KNOWN_ADDRESS: usize = 260;
// What a request line cannot hold, beside non-ASCII bytes.
const NOT_IN_PATH: &AsciiSet = &CONTROLS.add(b' ').add(b'"').add(b'<').add(b'>').add(b'`');
const NOT_IN_QUERY: &AsciiSet = &NOT_IN_PATH.remove(b'`');

/// Scheme, host and port: what limits count against and connections are shared by.
#[derive(Debug, PartialEq, Eq, Hash)]
pub struct Origin {
    pub tls: bool,
    pub host: Host,
    pub port: u16,
}

/// An HTTP or HTTPS URL, split into the parts that a request needs.
#[derive(Clone, Debug, PartialEq)]
pub struct Url {
    pub origin: Arc<Origin>,
    pub path: PathAndQuery,
    /// The `Authorization` value made from `user:pass@`.
    pub basic_auth: Option<HeaderValue>,
}

/// What is wrong with a URL. It never quotes the URL, which may hold a secret.
#[derive(Debug, PartialEq, thiserror::Error)]
pub enum BadUrl {
    #[error("must start with http:// or https://")]
    Scheme,
    #[error("has no valid host")]
    Host,
    #[error("has no valid port")]
    Port,
    #[error("is longer than 64 KiB")]
    TooLong,
}

impl Url {
    pub fn parse(text: &str) -> Result<Self, BadUrl> {
        let (scheme, rest) = text.trim_ascii().split_once(':').ok_or(BadUrl::Scheme)?;
        let rest = rest.strip_prefix("//").ok_or(BadUrl::Scheme)?;
        let tls = scheme.eq_ignore_ascii_case("https");
        if !tls && !scheme.eq_ignore_ascii_case("http") {
            return Err(BadUrl::Scheme);
        }
        let (authority, path) = rest.split_at(rest.find(['/', '?', '#']).unwrap_or(rest.len()));
        let (user, address) = authority.rsplit_once('@').unwrap_or(("", authority));
        Ok(Self {
            origin: Origin::parse(tls, address)?,
            path: wire_path(path)?,
            basic_auth: basic_auth(user),
        })
    }

    /// Stands for the URL of a named destination until that is looked up. No name resolves to it.
    pub fn unknown() -> Self {
        thread_local!(static ORIGIN: Arc<Origin> = Arc::new(Origin { tls: true, host: Host::Domain("invalid".into()), port: 0 }));
        Self { origin: ORIGIN.with(Arc::clone), path: PathAndQuery::from_static("/"), basic_auth: None }
    }

    pub fn is_known(&self) -> bool {
        self.origin.port != 0
    }

    /// Resolves a redirect's `Location` against this URL.
    pub fn join(&self, location: &str) -> Result<Self, BadUrl> {
        let location = location.trim_ascii();
        let before_path = location.split(['/', '?', '#']).next().unwrap_or("");
        if before_path.contains(':') {
            return Self::parse(location);
        }
        if location.starts_with("//") {
            return Self::parse(&format!("{}:{location}", self.origin.scheme()));
        }
        let path = if location.starts_with('/') {
            wire_path(location)?
        } else {
            let base = url::Url::parse(&format!("http://base{}", self.path));
            let joined = base.and_then(|base| base.join(location)).map_err(|_| BadUrl::Host)?;
            wire_path(&joined[url::Position::BeforePath..])?
        };
        Ok(Self { path, ..self.clone() })
    }
}

impl Origin {
    /// Reading a host is costly, so the last few thousand are remembered.
    fn parse(tls: bool, address: &str) -> Result<Arc<Self>, BadUrl> {
        thread_local!(static KNOWN: RefCell<HashMap<Box<str>, Arc<Origin>>> = RefCell::default());
        KNOWN.with_borrow_mut(|known| {
            if let Some(origin) = known.get(address).filter(|origin| origin.tls == tls) {
                return Ok(Arc::clone(origin));
            }
            let (host, port) = split_port(address)?;
            let origin = Arc::new(Self {
                tls,
                host: parse_host(host)?,
                port: port.unwrap_or(if tls { 443 } else { 80 }),
            });
            if known.len() >= MAX_KNOWN_ORIGINS {
                known.clear();
            }
            known.extend((address.len() <= MAX_KNOWN_ADDRESS).then(|| (address.into(), Arc::clone(&origin))));
            Ok(origin)
        })
    }

    /// `example.com.` is looked up and sent as it is written, but shares the limits of `example.com`.
    pub fn without_dot(self: &Arc<Self>) -> Arc<Self> {
        match &self.host {
            Host::Domain(name) if name.ends_with('.') => {
                Arc::new(Self { host: Host::Domain(name.trim_end_matches('.').into()), ..**self })
            }
            _ => Arc::clone(self),
        }
    }

    pub fn scheme(&self) -> &'static str {
        if self.tls { "https" } else { "http" }
    }

    /// The `Host` header's value.
    pub fn authority(&self) -> String {
        match (self.tls, self.port) {
            (false, 80) | (true, 443) => self.host.to_string(),
            (_, port) => format!("{}:{port}", self.host),
        }
    }
}

impl fmt::Display for Origin {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{}://{}", self.scheme(), self.authority())
    }
}

/// Splits `host`, `host:80` or `[::1]:80`.
pub fn split_port(address: &str) -> Result<(&str, Option<u16>), BadUrl> {
    match address.rsplit_once(':') {
        Some((host, "")) => Ok((host, None)),
        Some((host, port)) if !port.ends_with(']') => match port.parse() {
            Ok(number @ 1..) if !port.starts_with('+') => Ok((host, Some(number))),
            _ => Err(BadUrl::Port),
        },
        _ => Ok((address, None)),
    }
}

/// Gives one form to every spelling of a host: letter case, IDNA, `0x7f.1`.
pub fn parse_host(text: &str) -> Result<Host, BadUrl> {
    let is_name = |name: &str| {
        name.len() <= 254 && name.bytes().all(|b| b.is_ascii_alphanumeric() || b"-._".contains(&b))
    };
    // Bounds the work of IDNA, which comes before the real length is known.
    if text.len() > 2048 {
        return Err(BadUrl::Host);
    }
    match Host::parse(text) {
        Ok(Host::Domain(name)) if !is_name(&name) => Err(BadUrl::Host),
        host => host.map_err(|_| BadUrl::Host),
    }
}

fn wire_path(written: &str) -> Result<PathAndQuery, BadUrl> {
    let written = written.split('#').next().unwrap_or("");
    let (path, query) = written.split_at(written.find('?').unwrap_or(written.len()));
    let mut wire = String::with_capacity(written.len() + 1);
    if path.is_empty() {
        wire.push('/');
    }
    wire.extend(utf8_percent_encode(path, NOT_IN_PATH));
    wire.extend(utf8_percent_encode(query, NOT_IN_QUERY));
    // Leaves room for the origin, which a proxy is sent on the same line.
    if wire.len() > 65_000 {
        return Err(BadUrl::TooLong);
    }
    PathAndQuery::try_from(wire).map_err(|_| BadUrl::TooLong)
}

fn basic_auth(user: &str) -> Option<HeaderValue> {
    if user.is_empty() {
        return None;
    }
    let mut pair: Vec<u8> = percent_decode_str(user).collect();
    if !user.contains(':') {
        pair.push(b':');
    }
    let mut value = HeaderValue::try_from(format!("Basic {}", BASE64_STANDARD.encode(pair))).ok()?;
    value.set_sensitive(true);
    Some(value)
}

#[cfg(test)]
mod tests {
    use super::*;

    fn shown(url: &Url) -> String {
        format!("{}{}", url.origin, url.path)
    }

    #[test]
    fn only_what_cannot_go_on_the_wire_changes() {
        for (written, sent) in [
            ("http://h/a/../b//c%2Fd?x=%zz&y=[1]", "http://h/a/../b//c%2Fd?x=%zz&y=[1]"),
            ("HTTPS://Example.COM:443", "https://example.com/"),
            ("http://h?q#frag", "http://h/?q"),
            ("http://h/a b/é\r\nX: 1", "http://h/a%20b/%C3%A9%0D%0AX:%201"),
            ("http://[::1]:8080/", "http://[::1]:8080/"),
            ("http://[::1]", "http://[::1]/"),
            ("http://bücher.example/", "http://xn--bcher-kva.example/"),
            ("http://0x7f.1/", "http://127.0.0.1/"),
            ("http://my_service:81/", "http://my_service:81/"),
        ] {
            assert_eq!(shown(&Url::parse(written).unwrap()), sent);
        }
    }

    #[test]
    fn every_character_can_stand_in_path_and_query() {
        for c in '\0'..='\u{ff}' {
            assert!(Url::parse(&format!("http://h/{c}x?{c}x")).is_ok(), "{c:?}");
        }
    }

    #[test]
    fn bad_urls_say_which_part_is_wrong() {
        for (written, error) in [
            ("example.com/hook", BadUrl::Scheme),
            ("ftp://h/", BadUrl::Scheme),
            ("http:///x", BadUrl::Host),
            ("http://a b/", BadUrl::Host),
            ("http://h:0/", BadUrl::Port),
            ("http://h:70000/", BadUrl::Port),
        ] {
            assert_eq!(Url::parse(written).unwrap_err(), error, "{written}");
        }
    }

    #[test]
    fn user_and_password_become_basic_authorization() {
        let url = Url::parse("http://ann:p%40ss@h/").unwrap();
        assert_eq!(url.basic_auth.unwrap(), "Basic YW5uOnBAc3M=");
    }

    #[test]
    fn locations_resolve_against_the_url() {
        let base = Url::parse("https://h/a/b?q").unwrap();
        for (location, resolved) in [
            ("c", "https://h/a/c"),
            ("../c?u=http://x", "https://h/c?u=http://x"),
            ("?r", "https://h/a/b?r"),
            ("/x/../y", "https://h/x/../y"),
            ("//other/z", "https://other/z"),
            ("http://other:81", "http://other:81/"),
        ] {
            assert_eq!(shown(&base.join(location).unwrap()), resolved);
        }
        assert_eq!(base.join("file:/etc/passwd").unwrap_err(), BadUrl::Scheme);
    }
}
