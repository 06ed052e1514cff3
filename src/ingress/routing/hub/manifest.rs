//! `services.json`, as igorshapiro/serviceHub reads it.

use std::collections::{BTreeMap, BTreeSet};

use serde_json::{Map, Value as Json};

use super::{ANY, DEFAULT_ENV, Endpoint, Hub, HubService};

const MAX_NAME: usize = 200;
const KEYS: [&str; 4] = ["name", "publishes", "subscribes", "endpoints"];
/// serviceHub's keys for its own back ends, and what does that work here.
const BACK_ENDS: [(&str, &str); 3] =
    [("queue", "[Connection] RabbitmqURL"), ("intermediary", "[Retry]"), ("archive", "[History]")];

impl Hub {
    /// The error follows the file's name in a sentence, and never quotes a URL.
    pub fn parse(text: &str) -> Result<Self, String> {
        let manifest: Json =
            serde_json::from_str(text).map_err(|error| format!("is not valid JSON: {error}"))?;
        let written =
            manifest["services"].as_array().ok_or("must be an object with a list of \"services\"")?;
        let services = written.iter().enumerate().map(|(index, service)| read_service(index, service));
        let services = services.collect::<Result<Vec<_>, _>>()?;
        let (mut publishers, mut names) = (BTreeMap::new(), BTreeSet::new());
        for HubService { name, publishes, .. } in &services {
            if !names.insert(name) {
                return Err(format!("has two services named \"{name}\""));
            }
            for event_type in publishes {
                if let Some(other) = publishers.insert(event_type, name).filter(|&other| other != name) {
                    return Err(format!(
                        "has two services that publish \"{event_type}\": \"{other}\" and \"{name}\""
                    ));
                }
            }
        }

        let named = services.iter().flat_map(|service| service.endpoints.keys()).filter(|env| *env != ANY);
        let envs: BTreeSet<_> = named.cloned().chain([DEFAULT_ENV.to_owned()]).collect();
        let mut hosts = BTreeMap::new();
        for service in &services {
            for ((env, endpoint), event_type) in service
                .endpoints
                .iter()
                .flat_map(|entry| publishers.keys().map(move |event_type| (entry, event_type)))
            {
                let own_env = if env == ANY { DEFAULT_ENV } else { env };
                if !service.wants(event_type) {
                    continue;
                }
                if endpoint.host(event_type, Some(own_env)).is_none() {
                    return Err(format!(
                        "gives service \"{}\" an endpoint for \"{env}\" that is no http or https URL for \"{event_type}\"",
                        service.name
                    ));
                }
                let served = envs
                    .iter()
                    .map(|env| Some(env.as_str()))
                    .chain([None])
                    .filter(|served| env == ANY || *served == Some(env));
                hosts.extend(
                    served
                        .filter_map(|env| endpoint.host(event_type, env))
                        .map(|host| (host.to_string(), host)),
                );
            }
        }
        Ok(Self { envs, hosts: hosts.into_values().collect(), notices: notices(written), services })
    }
}

fn read_service(index: usize, service: &Json) -> Result<HubService, String> {
    let name = service["name"].as_str().filter(|name| (1..=MAX_NAME).contains(&name.len()));
    let name =
        name.ok_or(format!("has a service at index {index} without a \"name\" of up to {MAX_NAME} bytes"))?;
    let bad = |key, shape| format!("gives service \"{name}\" \"{key}\" that must be {shape}");
    let types = |key| match &service[key] {
        Json::Null => Some(Vec::new()),
        Json::String(one) => Some(vec![one.clone()]),
        list => list.as_array()?.iter().map(|item| Some(item.as_str()?.to_owned())).collect(),
    };
    let [publishes, subscribes] =
        ["publishes", "subscribes"].map(|key| types(key).ok_or_else(|| bad(key, "a list of types")));
    let entry = |env: &str, url: &Json| Some((env.to_owned(), Endpoint::new(url.as_str()?)));
    let endpoints: Option<BTreeMap<_, _>> = match &service["endpoints"] {
        Json::Null => Some(BTreeMap::new()),
        Json::Object(by_env) => by_env.iter().map(|(env, url)| entry(env, url)).collect(),
        Json::Array(list) => {
            list.iter().map(|item| entry(item["env"].as_str().unwrap_or(ANY), &item["url"])).collect()
        }
        url => entry(ANY, url).map(|entry| [entry].into()),
    };
    let (publishes, subscribes) = (publishes?, subscribes?);
    let endpoints = endpoints.filter(|endpoints| !endpoints.is_empty() || subscribes.is_empty());
    let endpoints = endpoints.ok_or_else(|| bad("endpoints", "a URL, or a map from environment to URL"))?;
    Ok(HubService { name: name.to_owned(), publishes, subscribes, endpoints })
}

fn notices(services: &[Json]) -> Vec<String> {
    let keys: BTreeSet<_> =
        services.iter().filter_map(Json::as_object).flat_map(Map::keys).map(String::as_str).collect();
    let replaced = BACK_ENDS
        .iter()
        .filter(|(key, _)| keys.contains(key))
        .map(|(key, setting)| format!("{setting} does the work of \"{key}\""));
    let unknown =
        keys.iter().filter(|key| !KEYS.contains(key) && BACK_ENDS.iter().all(|(known, _)| known != *key));
    let remarks: Vec<_> = replaced.chain(unknown.map(|key| format!("\"{key}\" is unknown"))).collect();
    Some(remarks)
        .filter(|remarks| !remarks.is_empty())
        .map(|remarks| format!("Some of the manifest's keys are ignored: {}", remarks.join("; ")))
        .into_iter()
        .collect()
}
