//! A config with the operator's changes on top, and its ports bound: all that can fail before
//! the service moves to it.

use std::collections::BTreeMap;

use super::overrides::Overrides;
use super::sources::{BindError, Sockets, Sources};
use crate::config::Config;

/// A config that is ready to take effect, with its sockets bound.
pub struct ReloadPlan {
    pub config: Config,
    pub sockets: Sockets,
    /// Each source from the API, with its settings as shown or why it cannot run.
    pub added: BTreeMap<String, Result<String, String>>,
}

impl ReloadPlan {
    /// A source from the API that cannot run is left out, and does not stop the rest.
    pub fn new(base: &Config, overrides: &Overrides, running: &Sources) -> Result<Self, BindError> {
        let mut plan =
            Self { sockets: running.bind(&base.sources)?, config: base.clone(), added: BTreeMap::new() };
        for (name, keys) in overrides.sources.iter().filter(|(name, _)| !base.has_source(name)) {
            let mut config = plan.config.clone();
            let added = config.add_source(name, keys).and_then(|shown| {
                plan.sockets.extend(
                    running
                        .bind(&config.sources[plan.config.sources.len()..])
                        .map_err(|error| error.cause())?,
                );
                plan.config = config;
                Ok(shown)
            });
            plan.added.insert(name.clone(), added);
        }
        plan.config.egress.policy.listeners =
            plan.sockets.values().filter_map(|socket| socket.local_addr().ok()).collect();
        Ok(plan)
    }
}
