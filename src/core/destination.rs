//! The settings of each destination, and which of them an origin gets.

use std::cmp::Reverse;
use std::fmt;
use std::rc::Rc;
use std::time::Duration;

pub use super::rate::Rate;
use super::retry::Retry;
use super::text::glob_matches;
use super::url::{BadUrl, Origin, parse_host, split_port};

#[derive(Clone, Debug, PartialEq)]
pub struct Destination {
    pub concurrency: usize,
    pub rate: Option<Rate>,
    /// Failures in a row that open the breaker. Zero: never.
    pub break_after: u32,
    pub retry: Retry,
    pub timeout: Duration,
    pub follow_redirects: bool,
    /// Which of the egress pool's credentials it has. The core never sees them.
    pub credentials: Option<usize>,
    pub paused: bool,
}

impl Default for Destination {
    fn default() -> Self {
        Self {
            concurrency: 64,
            rate: None,
            break_after: 20,
            retry: Retry::default(),
            timeout: Duration::from_secs(30),
            follow_redirects: true,
            credentials: None,
            paused: false,
        }
    }
}

/// A host or a glob of hosts, with or without a port.
#[derive(Clone, Debug, PartialEq)]
pub struct HostPattern {
    host: String,
    port: Option<u16>,
}

impl HostPattern {
    pub fn parse(text: &str) -> Result<Self, BadUrl> {
        let (host, port) = split_port(text.strip_suffix(":*").unwrap_or(text))?;
        let host = if host.contains('*') {
            let allowed = |b: u8| b.is_ascii_alphanumeric() || b"-._*".contains(&b);
            host.bytes().all(allowed).then(|| host.to_ascii_lowercase()).ok_or(BadUrl::Host)?
        } else {
            parse_host(host)?.to_string()
        };
        Ok(Self { host: host.trim_end_matches('.').to_owned(), port })
    }

    pub fn matches(&self, origin: &Origin) -> bool {
        self.port.is_none_or(|port| port == origin.port)
            && glob_matches(&self.host, origin.host.to_string().trim_end_matches('.'))
    }

    /// Whether it names just one host and port.
    pub fn is_exact(&self) -> bool {
        self.port.is_some() && !self.host.contains('*')
    }

    /// An exact host beats a glob, a longer glob a shorter one, and then a port decides.
    fn specificity(&self) -> (bool, usize, bool) {
        let literal = self.host.bytes().filter(|&b| b != b'*').count();
        (literal == self.host.len(), literal, self.port.is_some())
    }
}

impl From<&Origin> for HostPattern {
    fn from(origin: &Origin) -> Self {
        Self { host: origin.host.to_string().trim_end_matches('.').to_owned(), port: Some(origin.port) }
    }
}

impl fmt::Display for HostPattern {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(&self.host)?;
        self.port.map_or(Ok(()), |port| write!(f, ":{port}"))
    }
}

#[derive(Clone, Debug, Default, PartialEq)]
pub struct Destinations {
    /// The most specific first.
    named: Vec<(HostPattern, Rc<Destination>)>,
    default: Rc<Destination>,
    /// By the operator, whatever their other settings.
    pub paused: Vec<HostPattern>,
}

impl Destinations {
    pub fn new(default: Destination, named: Vec<(HostPattern, Destination)>) -> Self {
        let mut named: Vec<_> = named.into_iter().map(|(pattern, d)| (pattern, Rc::new(d))).collect();
        named.sort_by_key(|(pattern, _)| Reverse(pattern.specificity()));
        Self { named, default: Rc::new(default), paused: Vec::new() }
    }

    pub fn of(&self, origin: &Origin) -> Rc<Destination> {
        let found = self.named.iter().find(|(pattern, _)| pattern.matches(origin));
        let found = found.map_or(&self.default, |(_, destination)| destination);
        if self.paused.iter().any(|pattern| pattern.matches(origin)) {
            return Rc::new(Destination { paused: true, ..Destination::clone(found) });
        }
        Rc::clone(found)
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::core::url::Url;

    #[test]
    fn the_most_specific_pattern_wins() {
        let patterns =
            ["*", "*.example.com", "*.eu.example.com", "A.example.com", "a.example.com:8443", "[::1]"];
        let named = patterns.iter().enumerate().map(|(concurrency, pattern)| {
            (HostPattern::parse(pattern).unwrap(), Destination { concurrency, ..Destination::default() })
        });
        let destinations = Destinations::new(Destination::default(), named.collect());
        let urls = [
            "http://other.org",
            "http://b.example.com",
            "http://b.eu.example.com",
            "https://a.example.com.",
            "https://a.example.com:8443",
            "http://[0::1]:9",
        ];
        let chosen = urls.map(|url| destinations.of(&Url::parse(url).unwrap().origin).concurrency);
        assert_eq!(chosen, [0, 1, 2, 3, 4, 5]);
    }
}
