//! An `amqp://` or `amqps://` URL.

use std::fmt;

use lapin::uri::{AMQPScheme, AMQPUri};

use crate::core::url::{Host, parse_host};

const OPTIONS: [&str; 5] = ["heartbeat", "connection_timeout", "auth_mechanism", "channel_max", "frame_max"];

/// The URL of one RabbitMQ node, with its login, virtual host and options.
#[derive(Clone, PartialEq)]
pub struct Amqp091Url {
    pub(super) uri: AMQPUri,
    pub host: Host,
    /// Whether its host and virtual host may really be parts of a password with @ and / in it.
    is_ambiguous: bool,
}

impl Amqp091Url {
    /// Reads a URL. The error never quotes it, since it holds a password.
    pub fn parse(text: &str) -> Result<Self, String> {
        let malformed = |cause: &str| {
            format!(
                "is not a URL like amqp://user:password@host:5672/vhost ({cause}); percent-encode any # / ? or @ in a password"
            )
        };
        // The second would be taken for the virtual host, which the broker's refusal quotes.
        if text.matches("://").count() > 1 {
            return Err("has several URLs in it; repeat the key, and give each a line of its own".into());
        }
        let mut uri: AMQPUri =
            text.parse().map_err(|_| malformed("its scheme, host, port or an option is not valid"))?;
        // Else a password with a slash in it would be shown as part of the virtual host.
        let rest = text.split_once("://").map_or("", |(_, rest)| rest);
        let (authority, path) = rest.split_at(rest.find(['/', '?', '#']).unwrap_or(rest.len()));
        if path.contains('@') && !authority.contains('@') {
            return Err(malformed("it has an @ after the host"));
        }
        let query = text.split_once('?').map_or("", |(_, query)| query);
        let mut names = query.split('&').filter_map(|option| option.split('=').next());
        // lapin would ignore them, and connect without the certificates that the user expects.
        if names.any(|name| ["cacertfile", "certfile", "keyfile"].contains(&name)) {
            return Err(format!(
                "names TLS files; set CaFile, CertFile and KeyFile instead (its options are {})",
                OPTIONS.join(", ")
            ));
        }
        if uri.vhost.is_empty() {
            uri.vhost = "/".into();
        }
        // A frame size below the broker's would make some messages impossible to receive.
        uri.query.frame_max = None;
        let host = match uri.authority.host.parse() {
            Ok(address) => Host::Ipv6(address),
            Err(_) => parse_host(&uri.authority.host).map_err(|_| malformed("no valid host"))?,
        };
        Ok(Self { uri, host, is_ambiguous: path.contains('@') })
    }

    /// Whether both name one virtual host of one node.
    pub fn is_same_place(&self, other: &Self) -> bool {
        (&self.host, self.uri.authority.port, &self.uri.vhost)
            == (&other.host, other.uri.authority.port, &other.uri.vhost)
    }

    /// Says why a list of URLs is unlikely to be the nodes of one cluster.
    pub fn doubt(urls: &[Self]) -> Option<String> {
        if urls.iter().any(|url| url.uri.vhost != urls[0].uri.vhost) {
            return Some(
                "names several virtual hosts. Each has queues of its own, so a failover would leave jobs behind".into(),
            );
        }
        let mut seen = std::collections::HashSet::new();
        let twice = urls.iter().find(|url| !seen.insert(url.node()))?;
        Some(format!("names {} twice; each URL should be another node", twice.node()))
    }

    /// Its host and port.
    pub fn node(&self) -> String {
        format!("{}:{}", if self.is_ambiguous { "***".into() } else { self.host.to_string() }, self.port())
    }

    /// A broker's refusal, without what may be a part of the password.
    pub(super) fn mask(&self, refusal: &str) -> String {
        if self.is_ambiguous { refusal.replace(&self.uri.vhost, "***") } else { refusal.into() }
    }

    /// Amazon MQ has no streams, and by its own documents can lose data if one is made.
    pub fn is_amazon_mq(&self) -> bool {
        let host = self.host.to_string();
        host.contains(".mq.") && [".amazonaws.com", ".on.aws"].iter().any(|end| host.ends_with(end))
    }

    pub fn port(&self) -> u16 {
        self.uri.authority.port
    }

    pub fn is_tls(&self) -> bool {
        self.uri.scheme == AMQPScheme::AMQPS
    }
}

/// With the password masked.
impl fmt::Display for Amqp091Url {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let AMQPUri { scheme, authority, vhost, .. } = &self.uri;
        if self.is_ambiguous {
            return write!(f, "{scheme}://{}:***", authority.userinfo.username);
        }
        let vhost = if vhost == "/" { "" } else { vhost };
        write!(f, "{scheme}://{}:***@{}:{}/{vhost}", authority.userinfo.username, self.host, authority.port)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_bare_trailing_slash_is_the_default_virtual_host() {
        for (text, vhost) in
            [("amqp://h/", "/"), ("amqp://h", "/"), ("amqp://h/%2f", "/"), ("amqp://h/a", "a")]
        {
            assert_eq!(Amqp091Url::parse(text).unwrap().uri.vhost, vhost);
        }
    }

    #[test]
    fn the_password_is_never_shown() {
        assert_eq!(
            Amqp091Url::parse("amqps://u:hunter2@[::1]/v").unwrap().to_string(),
            "amqps://u:***@[::1]:5671/v"
        );
        let ambiguous = Amqp091Url::parse("amqp://u:a@h/hunter2@broker/").unwrap();
        assert_eq!(ambiguous.mask("vhost hunter2@broker/ not found"), "vhost *** not found");
        for text in ["u:hunter2@h", "amqp://u:12/hunter2@h/", "amqp://u:hunter2#@h/", "amqp://u:hunter2@h:x/"]
        {
            assert!(!Amqp091Url::parse(text).err().unwrap().contains("hunter2"), "{text}");
        }
    }
}
