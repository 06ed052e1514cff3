//! The proxy variables: which proxy an origin is reached through, and telling a proxy's own answers.

use std::net::IpAddr;

use base64::prelude::{BASE64_STANDARD, Engine};
use http::header::{PROXY_AUTHENTICATE, SERVER, VIA};
use http::{HeaderMap, HeaderValue, StatusCode};
use ipnet::IpNet;
use percent_encoding::percent_decode_str;

use crate::core::destination::HostPattern;
use crate::core::url::{Host, Origin, parse_host, split_port};

/// All that the proxy variables say.
#[derive(Clone, Default, PartialEq)]
pub struct Proxies {
    pub http: Option<Proxy>,
    pub https: Option<Proxy>,
    pub exceptions: Vec<Exception>,
    /// Whether they also apply to this machine's own addresses.
    pub for_loopback: bool,
}

/// One proxy, with its login.
#[derive(Clone, PartialEq)]
pub struct Proxy {
    pub kind: ProxyKind,
    pub host: Host,
    pub port: u16,
    pub login: Option<(String, String)>,
}

/// The protocol that a proxy speaks.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum ProxyKind {
    Http { tls: bool },
    Socks { version: u8, resolves_names: bool },
}

/// One item of `NO_PROXY`.
#[derive(Clone, PartialEq)]
pub enum Exception {
    Network(IpNet),
    /// A host, and all names below it.
    Domain([HostPattern; 2]),
    /// Names without a dot.
    Local,
}

impl Proxy {
    /// Reads a proxy's URL. The error follows the variable's name, and never quotes the URL.
    pub fn parse(text: &str) -> Result<Self, &'static str> {
        const SHAPE: &str = "is not a URL like http://user:password@proxy:3128";
        let (scheme, rest) = text.trim().split_once("://").unwrap_or(("http", text.trim()));
        let socks = |version, resolves_names| (ProxyKind::Socks { version, resolves_names }, 1080);
        let (kind, default_port) = match scheme.to_ascii_lowercase().as_str() {
            "http" => (ProxyKind::Http { tls: false }, 80),
            "https" => (ProxyKind::Http { tls: true }, 443),
            "socks4" => socks(4, false),
            "socks4a" => socks(4, true),
            "socks" | "socks5" => socks(5, false),
            "socks5h" => socks(5, true),
            _ => {
                return Err(
                    "must start with http://, https://, socks5://, socks5h://, socks4:// or socks4a://",
                );
            }
        };
        // Up to the last @, so that a password may hold anything.
        let (login, address) = rest.rsplit_once('@').unwrap_or(("", rest));
        let (host, port) = split_port(address.split('/').next().unwrap_or(address)).map_err(|_| SHAPE)?;
        let (user, password) = login.split_once(':').unwrap_or((login, ""));
        let decode = |text| percent_decode_str(text).decode_utf8_lossy().into_owned();
        Ok(Self {
            kind,
            host: parse_host(host).map_err(|_| SHAPE)?,
            port: port.unwrap_or(default_port),
            login: (!login.is_empty()).then(|| (decode(user), decode(password))),
        })
    }

    /// The value of `Proxy-Authorization`.
    pub fn basic_auth(&self) -> Option<HeaderValue> {
        let (user, password) = self.login.as_ref()?;
        let mut value: HeaderValue =
            format!("Basic {}", BASE64_STANDARD.encode(format!("{user}:{password}"))).parse().ok()?;
        value.set_sensitive(true);
        Some(value)
    }

    /// How errors name it.
    pub fn name(&self) -> String {
        format!("the proxy {}:{}", self.host, self.port)
    }
}

impl Exception {
    pub fn parse(item: &str) -> Option<Self> {
        let item = item.split_once("://").map_or(item, |(_, rest)| rest).trim_end_matches('/');
        if let Ok(network) =
            item.replace(['[', ']'], "").parse().or_else(|_| item.parse::<IpAddr>().map(IpNet::from))
        {
            return Some(Self::Network(network));
        }
        if item == "<local>" {
            return Some(Self::Local);
        }
        let name = item.strip_prefix("*.").unwrap_or(item).trim_start_matches('.');
        let own = HostPattern::parse(name).ok()?;
        Some(Self::Domain([HostPattern::parse(&format!("*.{name}")).unwrap_or_else(|_| own.clone()), own]))
    }

    fn covers(&self, origin: &Origin) -> bool {
        match (self, &origin.host) {
            (Self::Network(network), &Host::Ipv4(address)) => network.contains(&IpAddr::from(address)),
            (Self::Network(network), &Host::Ipv6(address)) => network.contains(&IpAddr::from(address)),
            (Self::Domain(patterns), _) => patterns.iter().any(|pattern| pattern.matches(origin)),
            (Self::Local, Host::Domain(name)) => !name.contains('.'),
            _ => false,
        }
    }
}

impl Proxies {
    pub fn for_origin(&self, origin: &Origin) -> Option<&Proxy> {
        let proxy = if origin.tls { &self.https } else { &self.http }.as_ref()?;
        let is_loopback = match &origin.host {
            Host::Domain(name) => name == "localhost",
            Host::Ipv4(address) => address.is_loopback(),
            Host::Ipv6(address) => address.is_loopback(),
        };
        let is_exempt =
            (is_loopback && !self.for_loopback) || self.exceptions.iter().any(|item| item.covers(origin));
        (!is_exempt).then_some(proxy)
    }
}

/// Whether an error that came through a proxy over plain HTTP is the proxy's own, and not the receiver's.
pub fn is_own_error(status: StatusCode, headers: &HeaderMap) -> bool {
    let has = |name: &str, part: &str| {
        headers
            .get_all(name)
            .iter()
            .any(|value| String::from_utf8_lossy(value.as_bytes()).to_lowercase().contains(part))
    };
    let is_marked = headers.contains_key(PROXY_AUTHENTICATE)
        || headers.contains_key("x-squid-error")
        || has("proxy-status", "error=")
        || ["squid", "tinyproxy", "privoxy"].iter().any(|name| has(SERVER.as_str(), name));
    // A proxy must add `Via` to what it passes on, and 403 is how most refuse a host.
    let is_refusal = status == StatusCode::FORBIDDEN && !headers.contains_key(VIA);
    !status.is_success() && (status == StatusCode::PROXY_AUTHENTICATION_REQUIRED || is_marked || is_refusal)
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::core::url::Url;

    #[test]
    fn a_login_may_hold_anything() {
        for (login, user, password) in
            [("u:p^s/#?@s", "u", "p^s/#?@s"), ("CORP\\u:a%20b:%", "CORP\\u", "a b:%")]
        {
            let proxy = Proxy::parse(&format!("{login}@proxy:3128/")).unwrap();
            assert_eq!((proxy.login, proxy.port), (Some((user.into(), password.into())), 3128));
        }
        assert!(["ftp://proxy", "http://u:p", "http://"].iter().all(|text| Proxy::parse(text).is_err()));
    }

    #[test]
    fn no_proxy_is_read_in_its_usual_forms() {
        let covers = |item, host: &str| {
            Exception::parse(item).unwrap().covers(&Url::parse(&format!("http://{host}")).unwrap().origin)
        };
        for item in
            ["*", "example.com", ".example.com", "*.EXAMPLE.com.", "example.com:81", "http://example.com/"]
        {
            assert!(covers(item, "a.example.com:81") && covers(item, "example.com.:81"), "{item}");
        }
        for (item, host) in [
            ("10.0.0.0/8", "10.1.1.1"),
            ("10.*", "10.1.1.1"),
            ("10.1.1.1:80", "10.1.1.1"),
            ("::1", "[::1]"),
            ("[::1]", "[::1]"),
            ("fd00::/8", "[fd00::1]"),
            ("*", "[::1]"),
            ("<local>", "wiki"),
        ] {
            assert!(covers(item, host), "{item}");
        }
        for (item, host) in
            [("example.com", "badexample.com"), ("example.com:81", "example.com"), ("10.0.0.0/8", "11.0.0.1")]
        {
            assert!(!covers(item, host), "{item}");
        }
    }
}
