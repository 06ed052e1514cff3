//! An `Allow` or `Deny` list.

use std::fmt;
use std::net::{IpAddr, SocketAddr};

use ipnet::IpNet;

use super::class::{AddressClass, plain};
use crate::core::destination::HostPattern;
use crate::core::url::{Host, Origin, parse_host};

const WORDS: [AddressClass; 3] = [AddressClass::Public, AddressClass::Private, AddressClass::Loopback];

/// The items of an `Allow` or `Deny` key.
#[derive(Clone, Debug, Default, PartialEq)]
pub struct Rules(Vec<Rule>);

#[derive(Clone, Debug, PartialEq)]
enum Rule {
    Class(AddressClass),
    Network(IpNet),
    Socket(SocketAddr),
    Host(HostPattern),
}

/// An address that is about to be connected to, and the name under which it was found.
#[derive(Clone, Copy)]
pub(super) struct Candidate<'a> {
    pub origin: &'a Origin,
    /// Unknown if only a proxy can look the name up.
    pub address: Option<IpAddr>,
    /// Whether one of Harepost's own listeners is there.
    pub own: bool,
}

impl Rules {
    pub fn public() -> Self {
        Self(vec![Rule::Class(AddressClass::Public)])
    }

    /// The rules that allow all but link-local and metadata addresses, and Harepost's own listeners.
    pub fn anywhere() -> Self {
        Self(WORDS.map(Rule::Class).to_vec())
    }

    /// Reads a list of rules. The error is the item that cannot be read.
    pub fn parse(text: &str) -> Result<Self, &str> {
        let items = text.split([',', ' ', '\t']).filter(|item| !item.is_empty());
        items.map(|item| Rule::parse(item).ok_or(item)).collect::<Result<_, _>>().map(Self)
    }

    pub fn joined(lists: Vec<Self>) -> Self {
        Self(lists.into_iter().flat_map(|list| list.0).collect())
    }

    pub fn is_empty(&self) -> bool {
        self.0.is_empty()
    }

    pub(super) fn allow(&self, Candidate { origin, address, own }: Candidate) -> bool {
        let class = address.map(AddressClass::of);
        if class.is_none() && WORDS.iter().all(|&word| self.0.contains(&Rule::Class(word))) {
            return true;
        }
        let guarded = class == Some(AddressClass::LinkLocalOrMetadata);
        self.0.iter().any(|rule| match rule {
            Rule::Socket(_) => rule.covers(origin, address),
            // A job that could call a listener would gain that listener's rules.
            Rule::Host(pattern) if own => pattern.is_exact() && pattern.matches(origin),
            _ if own => false,
            // A name is only as trustworthy as whoever answers for it.
            Rule::Host(_) if guarded => false,
            Rule::Network(network)
                if guarded && AddressClass::of(network.network()) != AddressClass::LinkLocalOrMetadata =>
            {
                false
            }
            rule => rule.covers(origin, address),
        })
    }

    /// The first rule that covers the target.
    pub(super) fn find(&self, target: Candidate) -> Option<impl fmt::Display> {
        self.0.iter().find(|rule| rule.covers(target.origin, target.address))
    }
}

impl Rule {
    fn parse(item: &str) -> Option<Self> {
        if let Some(class) = WORDS.into_iter().find(|class| class.name().eq_ignore_ascii_case(item)) {
            return Some(Self::Class(class));
        }
        if let Ok(socket) = item.parse::<SocketAddr>() {
            return Some(Self::Socket(SocketAddr::new(plain(socket.ip()), socket.port())));
        }
        let single = |address: IpAddr| Some(Self::Network(plain(address).into()));
        match (item.parse::<IpNet>(), item.parse(), parse_host(item)) {
            (Ok(network), ..) => Some(Self::Network(network.trunc())),
            (_, Ok(address), _) => single(address),
            (.., Ok(Host::Ipv4(address))) => single(address.into()),
            (.., Ok(Host::Ipv6(address))) => single(address.into()),
            _ => HostPattern::parse(item).ok().map(Self::Host),
        }
    }

    fn covers(&self, origin: &Origin, address: Option<IpAddr>) -> bool {
        match self {
            Self::Class(class) => address.map(AddressClass::of) == Some(*class),
            Self::Network(network) => {
                address.is_some_and(|a| network.contains(&a) || network.contains(&plain(a)))
            }
            Self::Socket(socket) => address.map(plain) == Some(socket.ip()) && origin.port == socket.port(),
            Self::Host(pattern) => pattern.matches(origin),
        }
    }
}

impl fmt::Display for Rule {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Class(class) => f.write_str(class.name()),
            Self::Network(one) if one.prefix_len() == one.max_prefix_len() => one.addr().fmt(f),
            Self::Network(network) => network.fmt(f),
            Self::Socket(socket) => socket.fmt(f),
            Self::Host(pattern) => pattern.fmt(f),
        }
    }
}

impl fmt::Display for Rules {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(&self.0.iter().map(Rule::to_string).collect::<Vec<_>>().join(", "))
    }
}
