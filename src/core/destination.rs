//! The settings of each destination, and which of them an origin gets.

use std::any::Any;
use std::cmp::Reverse;
use std::fmt;
use std::hash::BuildHasher;
use std::rc::Rc;
use std::sync::Arc;
use std::time::Duration;

use foldhash::HashMap;
use foldhash::fast::FixedState;

use super::address::Rules;
use super::batch::Batch;
use super::order::Order;
pub use super::rate::Rate;
use super::retry::Retry;
use super::text::glob_matches;
use super::url::{BadUrl, Origin, Url, parse_host, split_port};

/// The limits and retry policy for the requests to one origin.
#[derive(Clone, Debug, PartialEq)]
pub struct Destination {
    pub concurrency: usize,
    pub rate: Option<Rate>,
    /// Failures in a row that open the breaker. Zero: never.
    pub break_after: u32,
    pub retry: Retry,
    pub timeout: Duration,
    pub follow_redirects: bool,
    /// Whether HTTP/2 is offered.
    pub http2: bool,
    /// Which of the egress pool's credentials it has. The core never sees them.
    pub credentials: Option<usize>,
    pub paused: bool,
    pub order: Option<Order>,
    pub batch: Option<Batch>,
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
            http2: true,
            credentials: None,
            paused: false,
            order: None,
            batch: None,
        }
    }
}

impl Destination {
    /// The part of its rate that one of so many copies has. One copy sends all of an ordered destination's jobs.
    pub fn rate_share(&self, copies: u32) -> Option<Rate> {
        Some(self.rate?.shared_by(if self.order.is_some() { 1 } else { copies }))
    }
}

/// A destination that jobs name in place of a URL. It has limits of its own, inside those of its host.
#[derive(Clone)]
pub struct NamedDestination {
    pub name: Rc<str>,
    pub url: Url,
    pub settings: Arc<Destination>,
    /// How long it may do nothing but fail before it is paused.
    pub disable_after: Option<Duration>,
    /// If it was set through the API: the `Allow` of `[Api]` at that time.
    pub api_rules: Option<Rules>,
    /// Its secrets, in a form that only the egress knows.
    pub credentials: Option<Rc<dyn Any>>,
}

impl fmt::Debug for NamedDestination {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(&self.name)
    }
}

/// The longest name of a destination, a source or a route.
pub const MAX_NAME: usize = 100;

pub fn is_name(text: &str) -> bool {
    (1..=MAX_NAME).contains(&text.len()) && text.chars().all(|c| c.is_alphanumeric() || "-_.".contains(c))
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

    /// The host or glob, and the port if it has one.
    pub fn parts(&self) -> (&str, Option<u16>) {
        (&self.host, self.port)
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

/// Values by host pattern. Finding one takes as long for any number of hosts, and longer only for more globs.
#[derive(Debug, PartialEq)]
pub struct HostMap<T> {
    /// Those for one port come first.
    by_host: HashMap<String, Vec<(Option<u16>, T)>>,
    /// The most specific first.
    globs: Vec<(HostPattern, T)>,
}

impl<T> FromIterator<(HostPattern, T)> for HostMap<T> {
    fn from_iter<I: IntoIterator<Item = (HostPattern, T)>>(entries: I) -> Self {
        let mut entries = Vec::from_iter(entries);
        entries.sort_by_cached_key(|(pattern, _)| Reverse(pattern.specificity()));
        let mut map = Self { by_host: HashMap::default(), globs: Vec::new() };
        for (pattern, value) in entries {
            match pattern.host.contains('*') {
                true => map.globs.push((pattern, value)),
                false => map.by_host.entry(pattern.host).or_default().push((pattern.port, value)),
            }
        }
        map
    }
}

impl<T> Default for HostMap<T> {
    fn default() -> Self {
        Self::from_iter([])
    }
}

impl<T> HostMap<T> {
    /// The value of the most specific pattern that matches.
    pub fn get(&self, origin: &Origin) -> Option<&T> {
        if self.by_host.is_empty() && self.globs.is_empty() {
            return None;
        }
        let host = origin.host.to_string();
        let (host, has_port) =
            (host.trim_end_matches('.'), |port: Option<u16>| port.is_none_or(|port| port == origin.port));
        let exact = self.by_host.get(host).and_then(|ports| ports.iter().find(|(port, _)| has_port(*port)));
        let by_glob =
            || self.globs.iter().find(|(glob, _)| has_port(glob.port) && glob_matches(&glob.host, host));
        exact.map(|(_, value)| value).or_else(|| by_glob().map(|(_, value)| value))
    }
}

/// The settings of every destination, found by origin. A clone shares them.
#[derive(Clone, Debug, Default, PartialEq)]
pub struct Destinations {
    by_host: Arc<HostMap<Arc<Destination>>>,
    default: Arc<Destination>,
    /// A hash of which patterns have `Order` and which have not, if any has.
    orders: Option<u64>,
    /// By the operator, whatever their other settings.
    paused: Arc<HostMap<()>>,
}

impl Destinations {
    pub fn new(default: Destination, named: Vec<(HostPattern, Destination)>) -> Self {
        let orders =
            named.iter().map(|(pattern, destination)| (pattern.parts(), destination.order.is_some()));
        let orders = orders
            .clone()
            .any(|(_, has_order)| has_order)
            .then(|| FixedState::default().hash_one(Vec::from_iter(orders)));
        let by_host =
            named.into_iter().map(|(pattern, destination)| (pattern, Arc::new(destination))).collect();
        Self { by_host: Arc::new(by_host), default: Arc::new(default), orders, paused: Arc::default() }
    }

    /// Pauses these hosts, and no others.
    pub fn pause(&mut self, hosts: Vec<HostPattern>) {
        self.paused = Arc::new(hosts.into_iter().map(|host| (host, ())).collect());
    }

    /// Whether any host has `Order`.
    pub fn has_order(&self) -> bool {
        self.orders.is_some()
    }

    /// Whether the same hosts have `Order` in both.
    pub fn has_same_orders(&self, other: &Self) -> bool {
        self.orders == other.orders
    }

    /// Each `host:port` that has `Order` by a section of its own.
    pub fn ordered_hosts(&self) -> impl Iterator<Item = String> {
        let sections =
            self.by_host.by_host.iter().flat_map(|(host, ports)| ports.iter().map(move |port| (host, port)));
        sections.filter_map(|(host, (port, destination))| {
            destination.order.and(*port).map(|port| format!("{host}:{port}"))
        })
    }

    /// The settings of a destination that no section names.
    pub fn default_one(&self) -> &Destination {
        &self.default
    }

    pub fn names_every_host(&self) -> bool {
        self.by_host.globs.iter().any(|(pattern, _)| pattern.parts() == ("*", None))
    }

    pub fn of(&self, origin: &Origin) -> Arc<Destination> {
        let found = self.by_host.get(origin).unwrap_or(&self.default);
        if self.paused.get(origin).is_some() {
            return Arc::new(Destination { paused: true, ..Destination::clone(found) });
        }
        Arc::clone(found)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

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
