//! The event hub: one published event becomes a job for each service that subscribes to it.

use std::collections::{BTreeMap, BTreeSet};

use bytes::Bytes;
use serde_json::json;

use crate::core::destination::HostPattern;
use crate::core::job::Reason;
use crate::core::message::FieldValue;
use crate::core::text::clip;
use crate::envelope::json;

mod endpoint;
mod manifest;
#[cfg(test)]
mod tests;

use endpoint::Endpoint;

const DEFAULT_ENV: &str = "default";
const ANY: &str = "*";
const DEFAULT_ATTEMPTS: i64 = 5;

/// The services of the manifest, and the events that each publishes and subscribes to.
#[derive(Clone, Debug, PartialEq)]
pub struct Hub {
    pub services: Vec<HubService>,
    /// The environments that the manifest itself names.
    envs: BTreeSet<String>,
    /// Every host that an event can be sent to.
    pub hosts: Vec<HostPattern>,
    /// What the operator should be told about the manifest.
    pub notices: Vec<String>,
}

/// One service of the manifest.
#[derive(Clone, Debug, PartialEq)]
pub struct HubService {
    pub name: String,
    pub publishes: Vec<String>,
    pub subscribes: Vec<String>,
    /// By environment.
    endpoints: BTreeMap<String, Endpoint>,
}

impl HubService {
    fn wants(&self, event_type: &str) -> bool {
        self.subscribes.iter().any(|wanted| wanted == event_type || wanted == ANY)
    }
}

impl Hub {
    /// Each subscriber's name and envelope, all but its body.
    pub fn envelopes(&self, payload: &[u8]) -> Result<Vec<(&str, Bytes)>, (Reason, String)> {
        let not_json = |cause| (Reason::Invalid, format!("The event is not a JSON object in UTF-8: {cause}"));
        let (text, mut fields) = (json::text(payload).map_err(not_json)?, [None, None, None]);
        json::for_each_entry(text, |name, value| {
            let index = ["messagetype", "env", "maxattempts"]
                .iter()
                .position(|known| name.replace('_', "").eq_ignore_ascii_case(known));
            if let Some(index) = index.filter(|_| value.get() != "null") {
                fields[index] = Some(json::scalar(value));
            }
        })
        .map_err(not_json)?;
        let bad = |field, problem| Err((Reason::Invalid, format!("Field '{field}' {problem}")));
        let (event_type, env, attempts) = match fields {
            [None, ..] => return bad("message_type", "is missing"),
            [Some(FieldValue::Text(event_type)), env, attempts] => (event_type, env, attempts),
            _ => return bad("message_type", "must be a string"),
        };
        let env = match env.unwrap_or(FieldValue::Text(DEFAULT_ENV.into())) {
            FieldValue::Text(env) => env,
            _ => return bad("env", "must be a string"),
        };
        let attempts = match attempts.unwrap_or(FieldValue::Integer(DEFAULT_ATTEMPTS)) {
            FieldValue::Integer(attempts @ 0..) => attempts,
            _ => return bad("max_attempts", "must be a whole number, 0 or more"),
        };
        if !self.services.iter().any(|service| service.publishes.contains(&event_type)) {
            return Err((
                Reason::Unrouted,
                format!("No service publishes the message_type \"{}\"", clip(&event_type, 200)),
            ));
        }

        let subscribers = self.services.iter().filter(|service| service.wants(&event_type));
        let envelopes = subscribers.map(|HubService { name, endpoints, .. }| {
            let endpoint = endpoints.get(&env).or(endpoints.get(ANY));
            let url = endpoint.and_then(|endpoint| endpoint.url(&event_type, &env, self.envs.contains(&env)));
            let no_endpoint = || {
                (
                    Reason::Unrouted,
                    format!("Service \"{name}\" has no endpoint for the env \"{}\"", clip(&env, 200)),
                )
            };
            let envelope = json!({
                "url": url.ok_or_else(no_endpoint)?, "method": "POST", "max_attempts": attempts,
                "headers": {"Content-Type": "application/json"},
            });
            Ok((name.as_str(), envelope.to_string().into()))
        });
        envelopes.collect()
    }
}
