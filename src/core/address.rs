//! Which addresses a job may reach. They are judged as they are connected to.

use std::collections::HashMap;
use std::net::{IpAddr, SocketAddr};

use super::destination::HostPattern;
use super::job::Job;
use super::message::{API_SOURCE, MAIN_SOURCE, Provenance};
use super::url::{Host, Origin};

mod class;
mod rules;
#[cfg(test)]
mod tests;

pub use class::Class;
pub use rules::Rules;
use rules::Target;

#[derive(Clone, Debug, Default, PartialEq)]
pub struct Policy {
    pub deny: Rules,
    /// For jobs that were published straight to the main queue.
    pub main: Rules,
    pub sources: HashMap<String, Rules>,
    /// The hosts that the config itself sends jobs to.
    pub written: Vec<HostPattern>,
    pub listeners: Vec<SocketAddr>,
}

/// The policy as it applies to one job.
#[derive(Clone, Copy)]
pub struct Guard<'a> {
    pub policy: &'a Policy,
    pub job: &'a Job,
    /// Whether an address is one of this machine's.
    pub is_local: fn(IpAddr) -> bool,
}

impl Guard<'_> {
    /// `address` is missing if only a proxy can look the name up. The error is for the operator.
    pub fn check(&self, origin: &Origin, address: Option<IpAddr>) -> Result<(), String> {
        let own = address.is_some_and(|address| self.is_listener(class::plain(address), origin.port));
        let target = Target { origin, address, own };
        if let Some(rule) = self.policy.deny.find(target) {
            return Err(format!("{origin} is blocked by \"Deny = {rule}\" in [Http]"));
        }
        let allowed = match &self.job.provenance {
            None => self.policy.main.allow(target),
            Some(provenance) => self.source_allows(provenance, target),
        };
        if allowed { Ok(()) } else { Err(self.advice(target)) }
    }

    fn source_allows(&self, provenance: &Provenance, target: Target) -> bool {
        let Policy { main, sources, written, .. } = self.policy;
        let vouched = provenance.vouched && *self.job.request.url.origin == *target.origin;
        let current =
            if provenance.source == MAIN_SOURCE { Some(main) } else { sources.get(&provenance.source) };
        if current.is_some_and(|rules| rules.allow(target))
            || (vouched && written.iter().any(|host| host.matches(target.origin)))
        {
            return true;
        }
        // The rules from when it was admitted. Whoever can publish to the main queue can forge
        // them, so they count only as far as the main queue's own.
        main.allow(target)
            && (vouched || Rules::parse(&provenance.allow).is_ok_and(|rules| rules.allow(target)))
    }

    fn is_listener(&self, address: IpAddr, port: u16) -> bool {
        self.policy.listeners.iter().filter(|listener| listener.port() == port).any(|listener| {
            let everywhere = listener.ip().is_unspecified();
            listener.ip() == address || (everywhere && (address.is_loopback() || (self.is_local)(address)))
        })
    }

    fn advice(&self, Target { origin, address, own }: Target) -> String {
        let (section, rules) = match self.job.provenance.as_deref().filter(|from| from.source != MAIN_SOURCE)
        {
            None => ("Http".to_owned(), self.policy.main.to_string()),
            Some(Provenance { source, allow, .. }) => (
                if source == API_SOURCE { "Api".to_owned() } else { format!("Source \"{source}\"") },
                self.policy.sources.get(source).map_or_else(|| allow.clone(), Rules::to_string),
            ),
        };
        let by_name = format!("{}:{}", origin.host, origin.port);
        let (what, wanted) = match address.map(|address| (class::plain(address), Class::of(address))) {
            _ if own => ("one of Harepost's own listeners".to_owned(), by_name),
            None => ("a name that cannot be looked up here".to_owned(), by_name),
            Some((address, class)) => {
                let wanted = if class == Class::Guarded || !matches!(origin.host, Host::Domain(_)) {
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
