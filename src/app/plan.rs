//! A config with the operator's changes on top, and its ports bound: all that can fail before
//! the service moves to it.

use std::collections::BTreeMap;

use super::sources::{BindError, Sockets, Sources};
use super::steering::Steering;
use crate::config::Config;
use crate::core::destination::HostPattern;

pub struct Plan {
    pub config: Config,
    pub sockets: Sockets,
    /// Each source from the API, with its settings as shown or why it cannot run.
    pub added: BTreeMap<String, Result<String, String>>,
}

impl Plan {
    /// A source from the API that cannot run is left out, and does not stop the rest.
    pub fn new(base: &Config, steering: &Steering, running: &Sources) -> Result<Self, BindError> {
        let mut plan =
            Self { sockets: running.bind(&base.sources)?, config: base.clone(), added: BTreeMap::new() };
        plan.config.scheduler.destinations.paused =
            steering.paused.iter().filter_map(|text| HostPattern::parse(text).ok()).collect();
        for (name, keys) in steering.sources.iter().filter(|(name, _)| !base.has_source(name)) {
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
