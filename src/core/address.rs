//! Which addresses a job may reach. They are judged as they are connected to.

use std::collections::HashMap;
use std::net::{IpAddr, SocketAddr};

use super::destination::{HostPattern, NamedDestination};
use super::job::Job;
use super::message::{API_SOURCE, MAIN_SOURCE, SourceInfo};
use super::url::{Host, Origin};

mod class;
mod rules;
#[cfg(test)]
mod tests;

pub use class::AddressClass;
use rules::Candidate;
pub use rules::Rules;

/// All `Allow` and `Deny` rules of a config.
#[derive(Clone, Debug, Default, PartialEq)]
pub struct AddressPolicy {
    pub deny: Rules,
    /// For jobs that were published straight to the main queue.
    pub main: Rules,
    pub sources: HashMap<String, Rules>,
    /// The hosts that the config itself sends jobs to.
    pub configured_hosts: Vec<HostPattern>,
    pub listeners: Vec<SocketAddr>,
}

/// The policy as it applies to one job.
#[derive(Clone, Copy)]
pub struct AddressGuard<'a> {
    pub policy: &'a AddressPolicy,
    pub job: &'a Job,
    /// The named destination that the request, or its token, is for.
    pub named: Option<&'a NamedDestination>,
    /// Whether an address is one of this machine's.
    pub is_local: fn(IpAddr) -> bool,
}

impl AddressGuard<'_> {
    /// Checks one address of an origin. `address` is missing if only a proxy can look the name up. The
    /// error is for the operator.
    pub fn check(&self, origin: &Origin, address: Option<IpAddr>) -> Result<(), String> {
        let own = address.is_some_and(|address| self.is_listener(class::plain(address), origin.port));
        let target = Candidate { origin, address, own };
        if let Some(rule) = self.policy.deny.find(target) {
            return Err(format!("{origin} is blocked by \"Deny = {rule}\" in [Http]"));
        }
        let allowed = match &self.job.source_info {
            // Its URL is a customer's text, whichever way the job came.
            _ if self.api_rules().is_some() => self.api_rules().is_some_and(|rules| rules.allow(target)),
            _ if self.named.is_some_and(|named| *named.url.origin == *origin) => true,
            None => self.policy.main.allow(target),
            Some(source_info) => self.source_allows(source_info, target),
        };
        if allowed { Ok(()) } else { Err(self.advice(target)) }
    }

    /// The rules for a destination that was set through the API. A copy with no API has those of that time.
    fn api_rules(&self) -> Option<&Rules> {
        let then = self.named?.api_rules.as_ref()?;
        Some(self.policy.sources.get(API_SOURCE).unwrap_or(then))
    }

    fn source_allows(&self, source_info: &SourceInfo, target: Candidate) -> bool {
        let AddressPolicy { main, sources, configured_hosts, .. } = self.policy;
        let host_from_config = source_info.host_from_config && *self.job.request.url.origin == *target.origin;
        let current =
            if source_info.source == MAIN_SOURCE { Some(main) } else { sources.get(&source_info.source) };
        if current.is_some_and(|rules| rules.allow(target))
            || (host_from_config && configured_hosts.iter().any(|host| host.matches(target.origin)))
        {
            return true;
        }
        // The rules from when it was admitted. Whoever can publish to the main queue can forge
        // them, so they count only as far as the main queue's own.
        main.allow(target)
            && (host_from_config || Rules::parse(&source_info.allow).is_ok_and(|rules| rules.allow(target)))
    }

    fn is_listener(&self, address: IpAddr, port: u16) -> bool {
        self.policy.listeners.iter().filter(|listener| listener.port() == port).any(|listener| {
            let everywhere = listener.ip().is_unspecified();
            listener.ip() == address || (everywhere && (address.is_loopback() || (self.is_local)(address)))
        })
    }

    fn advice(&self, Candidate { origin, address, own }: Candidate) -> String {
        let (section, rules) = match self.job.source_info.as_deref().filter(|from| from.source != MAIN_SOURCE)
        {
            _ if self.api_rules().is_some() => {
                ("Api".to_owned(), self.api_rules().map(Rules::to_string).unwrap_or_default())
            }
            None => ("Http".to_owned(), self.policy.main.to_string()),
            Some(SourceInfo { source, allow, .. }) => (
                if source == API_SOURCE { "Api".to_owned() } else { format!("Source \"{source}\"") },
                self.policy.sources.get(source).map_or_else(|| allow.clone(), Rules::to_string),
            ),
        };
        let by_name = format!("{}:{}", origin.host, origin.port);
        let (what, wanted) = match address.map(|address| (class::plain(address), AddressClass::of(address))) {
            _ if own => ("one of Harepost's own listeners".to_owned(), by_name),
            None => ("a name that cannot be looked up here".to_owned(), by_name),
            Some((address, class)) => {
                let wanted = if class == AddressClass::LinkLocalOrMetadata
                    || !matches!(origin.host, Host::Domain(_))
                {
                    address.to_string()
                } else {
                    origin.host.to_string()
                };
                (format!("the {} address {address}", class.name()), wanted)
            }
        };
        let comma = if rules.is_empty() { "" } else { ", " };
        format!(
            "{origin} is blocked: it is {what}. \"Allow = {rules}{comma}{wanted}\" in [{section}] would permit it"
        )
    }
}
