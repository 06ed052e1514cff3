//! A service's URL, with `:type`, `:message_type` and `:env` in it.

use percent_encoding::utf8_percent_encode;

use crate::core::destination::HostPattern;
use crate::core::url::Url;
use crate::ingress::routing::route::{ALL_BUT_UNRESERVED, has_dot_segment};

/// Last labels under which nobody can register a name.
const UNREGISTRABLE: [&str; 7] = ["localhost", "local", "internal", "test", "svc", "lan", "consul"];
const STAND_IN: &str = "any-env-0";

/// The URL template of one service in one environment.
#[derive(Clone, Debug, PartialEq)]
pub struct Endpoint {
    template: String,
    has_env_in_host: bool,
    /// Whether the host stays in one domain, whatever label the env is.
    keeps_domain: bool,
}

impl Endpoint {
    pub fn new(template: &str) -> Self {
        let after_scheme = template.split_once("://").map_or("", |(_, rest)| rest);
        let authority = after_scheme.split(['/', '?', '#']).next().unwrap_or("");
        let after_env = authority
            .rsplit_once(":env")
            .map(|(_, rest)| rest.replace(":message_type", "t").replace(":type", "t"));
        let keeps_domain = after_env.as_ref().is_none_or(|rest| {
            let host = rest.split(':').next().unwrap_or("").trim_end_matches('.');
            match host.split('.').skip(1).collect::<Vec<_>>()[..] {
                [last] => UNREGISTRABLE.contains(&last),
                [.., last] => last.starts_with(char::is_alphabetic),
                [] => false,
            }
        });
        Self { template: template.to_owned(), has_env_in_host: after_env.is_some(), keeps_domain }
    }

    /// The type is the manifest's own. The env is the publisher's, unless it `is_named` there too.
    pub fn url(&self, event_type: &str, env: &str, is_named: bool) -> Option<String> {
        let (text, url) = self.fill(event_type, env, is_named)?;
        // Punycode can scramble the label that holds the env, and so lead to a host that is not listed.
        let is_listed =
            is_named || !self.has_env_in_host || self.host(event_type, None)?.matches(&url.origin);
        is_listed.then_some(text)
    }

    fn fill(&self, event_type: &str, env: &str, is_named: bool) -> Option<(String, Url)> {
        let is_label = (1..=63).contains(&env.len())
            && env.bytes().all(|b| b.is_ascii_alphanumeric() || b"-_".contains(&b));
        let is_safe = if self.has_env_in_host {
            self.keeps_domain && is_label
        } else {
            !env.is_empty() && !has_dot_segment(env)
        };
        if (!is_named && !is_safe && self.template.contains(":env")) || has_dot_segment(event_type) {
            return None;
        }
        // Encoded, neither can hold another placeholder.
        let [event_type, env] =
            [event_type, env].map(|text| utf8_percent_encode(text, ALL_BUT_UNRESERVED).to_string());
        let url = self
            .template
            .replace(":message_type", &event_type)
            .replace(":type", &event_type)
            .replace(":env", &env);
        Url::parse(&url).ok().map(|parsed| (url, parsed))
    }

    /// Where this type can go: under a named env, or else under any other.
    pub fn host(&self, event_type: &str, env: Option<&str>) -> Option<HostPattern> {
        let (_, url) = self.fill(event_type, env.unwrap_or(STAND_IN), env.is_some())?;
        HostPattern::parse(&format!("{}:{}", url.origin.host, url.origin.port).replace(STAND_IN, "*")).ok()
    }
}
