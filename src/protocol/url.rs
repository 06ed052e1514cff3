//! The URL of an MQTT or AMQP 1.0 broker.

use std::fmt;
use std::sync::Arc;

use percent_encoding::percent_decode_str;

use crate::core::url::{Host, parse_host};
use crate::net::{self, Stream};
use crate::tls::{self, Trust};

/// A broker's address, with its login and options.
#[derive(Clone, PartialEq)]
pub struct BrokerUrl {
    scheme: &'static str,
    pub tls: bool,
    pub host: Host,
    port: u16,
    pub login: Option<(String, String)>,
    options: Vec<(String, String)>,
}

impl BrokerUrl {
    /// `ports` are the defaults without and with TLS. The error never quotes the URL.
    pub fn parse(
        text: &str,
        scheme: &'static str,
        ports: [u16; 2],
        options: &[&str],
    ) -> Result<Self, String> {
        let malformed = || {
            format!(
                "is not a URL like {scheme}://user:password@host:{}; percent-encode any # / ? or @ in a password",
                ports[0]
            )
        };
        let url = url::Url::parse(text).map_err(|_| malformed())?;
        let Some(secure @ ("" | "s")) = url.scheme().strip_prefix(scheme) else {
            return Err(format!("must start with {scheme}:// or {scheme}s://"));
        };
        if !["", "/"].contains(&url.path()) || url.fragment().is_some() {
            return Err(malformed());
        }
        let given: Vec<_> = url.query_pairs().into_owned().collect();
        if given.iter().any(|(name, _)| !options.contains(&name.as_str())) {
            let known = if options.is_empty() { "none".into() } else { options.join(", ") };
            return Err(format!("has an unknown option; its options are: {known}"));
        }
        let decode = |text: &str| percent_decode_str(text).decode_utf8_lossy().into_owned();
        let login = (decode(url.username()), decode(url.password().unwrap_or("")));
        Ok(Self {
            scheme,
            tls: secure == "s",
            host: url.host_str().and_then(|host| parse_host(host).ok()).ok_or_else(malformed)?,
            port: url.port().unwrap_or(ports[usize::from(secure == "s")]),
            login: Some(login).filter(|(user, _)| !user.is_empty()),
            options: given,
        })
    }

    pub fn option(&self, name: &str) -> Option<&str> {
        self.options.iter().rfind(|(given, _)| given == name).map(|(_, value)| value.as_str())
    }

    pub async fn connect(&self, trust: &Trust) -> Result<Stream, String> {
        let stream = net::nodes::connect(&self.host, self.port).await.map_err(|error| error.to_string())?;
        if !self.tls {
            return Ok(stream);
        }
        match tls::handshake(&Arc::new(trust.client_config()), &self.host, stream).await {
            Ok(stream) => Ok(Box::new(stream)),
            Err(error) => Err(format!("TLS failed: {}", tls::describe(&error))),
        }
    }
}

/// With the password masked.
impl fmt::Display for BrokerUrl {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let user = self.login.as_ref().map(|(user, _)| format!("{user}:***@")).unwrap_or_default();
        write!(f, "{}{}://{user}{}:{}", self.scheme, if self.tls { "s" } else { "" }, self.host, self.port)?;
        let mut options = self.options.iter().enumerate();
        options
            .try_for_each(|(n, (name, value))| write!(f, "{}{name}={value}", if n == 0 { '?' } else { '&' }))
    }
}
