//! `[Source]`, `[Route]` and `[Api]`: each way in, and how its messages are read.

use std::rc::Rc;

use super::kinds::{self, Kind};
use super::reader::{Reader, Section};
use super::{listeners, subscriptions};
use crate::api;
use crate::core::address::{Policy, Rules};
use crate::core::message::{API_SOURCE, MAIN_NAME};
use crate::ingress::hub::Hub;
use crate::ingress::reading::{Fallback, Reading};
use crate::ingress::route::{Filter, HeaderTemplate, Pattern, Regex, Route, Syntax, UrlTemplate};
use crate::ingress::{Listener, Subscription, envelope, listener, tap};
use crate::store::rabbit;

/// A source's rules are stored with each job, if they are no longer than this.
const MAX_STORED_RULES: usize = 4096;
const MAX_NAME: usize = 100;

/// All that some kind of source has and another has not.
const SPECIAL_KEYS: [&str; 18] = [
    "Url",
    "Listen",
    "User",
    "Anonymous",
    "MaxConnections",
    "CaFile",
    "ClientCaFile",
    "Topic",
    "ClientId",
    "Version",
    "Address",
    "Queue",
    "Exchange",
    "ExchangeType",
    "Key",
    "Declare",
    "AckMode",
    "DeleteAfter",
];

#[derive(Clone, PartialEq)]
pub struct Source {
    pub reading: Reading,
    pub transport: Transport,
}

#[derive(Clone, PartialEq)]
pub enum Transport {
    Api(api::Settings),
    Listener(Listener, listener::Settings),
    Broker(Subscription, tap::Settings),
}

#[derive(Clone, Copy, PartialEq)]
enum Protocol {
    Amqp091,
    Amqp10,
    Mqtt,
}

const PROTOCOLS: [(&str, Protocol); 3] =
    [("amqp091", Protocol::Amqp091), ("amqp10", Protocol::Amqp10), ("mqtt", Protocol::Mqtt)];
const PROTOCOL: Kind<Protocol> = Kind::as_written(|text| kinds::choice(text, &PROTOCOLS));

/// A `[Source]` as written. Its transport is missing after a mistake.
struct Draft {
    name: String,
    syntax: Option<Syntax>,
    transport: Option<Transport>,
    rules: Rules,
    /// Unless it is given, it depends on whether there are routes.
    fallback: Option<Fallback>,
    forward_headers: bool,
    routes: Vec<Route>,
}

impl Transport {
    pub fn protocol(&self) -> &'static str {
        match self {
            Self::Api(_) => "http",
            Self::Listener(Listener::Mqtt, _) | Self::Broker(Subscription::Mqtt(_), _) => "mqtt",
            Self::Listener(Listener::Amqp10, _) | Self::Broker(Subscription::Amqp10(_), _) => "amqp10",
            Self::Broker(Subscription::Amqp091(_), _) => "amqp091",
        }
    }

    pub fn listener(&self) -> Option<&listener::Settings> {
        match self {
            Self::Api(api::Settings { listener, .. }) | Self::Listener(_, listener) => Some(listener),
            Self::Broker(..) => None,
        }
    }
}

/// Also enters each source's rules, and each route's host, in the policy.
pub fn read(
    reader: &Reader,
    rabbit: &rabbit::Settings,
    envelope: &envelope::Settings,
    hub: Option<&Rc<Hub>>,
    policy: &mut Policy,
) -> Vec<Source> {
    let api = listeners::api(reader).map(|(settings, rules)| Draft {
        transport: Some(Transport::Api(settings)),
        rules,
        ..Draft::new(API_SOURCE)
    });
    let mut taken: Vec<_> =
        api.iter().filter_map(|api| Some(api.transport.as_ref()?.listener()?.address)).collect();
    let mut drafts = reader.each_named("Source", |name, section| {
        let draft = source(name, section, rabbit);
        if draft.fallback == Some(Fallback::Event) && hub.is_none() && !reader.has_mistakes() {
            section.refuse("Hub", "needs Manifest in [Hub]");
        }
        if let Some(listener) = draft.transport.as_ref().and_then(Transport::listener) {
            if listener.address.port() != 0 && taken.contains(&listener.address) {
                section.refuse("Listen", "is another listener's address too");
            }
            taken.push(listener.address);
        }
        Some(draft)
    });
    reader.each_named("Route", |name, section| route(name, section, &mut drafts));

    let finish = |Draft { name, transport, rules, fallback, forward_headers, routes, .. }| {
        let allow = Some(rules.to_string()).filter(|text| text.len() <= MAX_STORED_RULES).unwrap_or_default();
        policy.written.extend(routes.iter().map(|route| route.url.host.clone()));
        policy.sources.insert(name.clone(), rules);
        let fallback =
            fallback.unwrap_or(if routes.is_empty() { Fallback::Envelope } else { Fallback::Nothing });
        let (hub, is_subscription) = (hub.cloned(), matches!(transport, Some(Transport::Broker(..))));
        let reading = Reading {
            source: name,
            allow,
            routes,
            fallback,
            hub,
            is_subscription,
            forward_headers,
            envelope: envelope.clone(),
        };
        Some(Source { reading, transport: transport? })
    };
    api.into_iter().chain(drafts).filter_map(finish).collect()
}

impl Draft {
    fn new(name: &str) -> Self {
        let (name, rules) = (name.to_owned(), Rules::public());
        Self {
            name,
            syntax: None,
            transport: None,
            rules,
            fallback: None,
            forward_headers: false,
            routes: Vec::new(),
        }
    }
}

fn check_name(name: &str, section: &Section) {
    if name.is_empty()
        || name.len() > MAX_NAME
        || !name.chars().all(|c| c.is_alphanumeric() || "-_.".contains(c))
    {
        section.refuse(
            &format!("\"{name}\""),
            &format!("must be a name of up to {MAX_NAME} letters, digits, - _ and ."),
        );
    }
}

fn source(name: &str, section: &mut Section, rabbit: &rabbit::Settings) -> Draft {
    check_name(name, section);
    if [API_SOURCE, MAIN_NAME].contains(&name) {
        section
            .refuse(&format!("\"{name}\""), "is the name of the HTTP API or the main queue; choose another");
    }
    let Some(protocol) = section.get("Protocol", PROTOCOL) else {
        if !section.gave("Protocol") {
            section.refuse("Protocol", "is missing; write amqp091, amqp10 or mqtt");
        }
        section.abandon();
        return Draft::new(name);
    };
    let listens = protocol != Protocol::Amqp091 && section.holds("Listen");
    let transport = if listens {
        let listener = if protocol == Protocol::Mqtt { Listener::Mqtt } else { Listener::Amqp10 };
        listeners::with_users(section).map(|settings| Transport::Listener(listener, settings))
    } else {
        let subscription = match protocol {
            Protocol::Amqp091 => subscriptions::amqp091(section, name, rabbit),
            Protocol::Amqp10 => subscriptions::amqp10(section),
            Protocol::Mqtt => subscriptions::mqtt(section, name, rabbit),
        };
        Some(Transport::Broker(subscription, subscriptions::tap(section, rabbit)))
    };
    let role = if listens { "has Listen" } else { "connects to a broker" };
    let problem =
        format!("does not apply to an {} source that {role}", kinds::word_for(&protocol, &PROTOCOLS));
    section.refuse_unread(&SPECIAL_KEYS, &problem);
    let default =
        transport.as_ref().and_then(Transport::listener).map_or_else(Rules::public, listeners::default_rules);
    Draft {
        syntax: Some(if protocol == Protocol::Mqtt { Syntax::Mqtt } else { Syntax::Amqp }),
        transport,
        rules: listeners::allow(section, default),
        fallback: fallback(section),
        forward_headers: section.or("ForwardHeaders", kinds::FLAG, false),
        ..Draft::new(name)
    }
}

fn fallback(section: &mut Section) -> Option<Fallback> {
    match (section.get("Hub", kinds::FLAG), section.get("Envelopes", kinds::FLAG)) {
        (Some(true), envelopes) => {
            if envelopes == Some(true) {
                section.refuse("Envelopes", "cannot be true beside Hub = true");
            }
            Some(Fallback::Event)
        }
        (_, envelopes) => {
            envelopes.map(|is_read| if is_read { Fallback::Envelope } else { Fallback::Nothing })
        }
    }
}

fn route(name: &str, section: &mut Section, drafts: &mut [Draft]) -> Option<()> {
    const URL: Kind<UrlTemplate> =
        Kind { secret: true, parse: UrlTemplate::parse, show: UrlTemplate::masked };
    const HEADER: Kind<HeaderTemplate> =
        Kind { secret: true, parse: HeaderTemplate::parse, show: HeaderTemplate::masked };
    check_name(name, section);
    let source = section.get("Source", kinds::TEXT);
    let wildcards = section.all("Match", kinds::TEXT);
    let regexes = section.all("MatchRegex", Kind::as_written(Regex::parse));
    let (filters, url) = (section.all("Filter", Kind::as_written(Filter::parse)), section.get("Url", URL));
    let (method, headers) = (section.get("Method", kinds::METHOD), section.all("Header", HEADER));
    if !section.gave("Url") {
        section.refuse("Url", "is missing; write it as https://example.com/devices/{2}");
    }
    let Some(index) = drafts.iter().position(|draft| Some(&draft.name) == source.as_ref()) else {
        let known: Vec<_> = drafts.iter().map(|draft| draft.name.as_str()).collect();
        let known = if known.is_empty() {
            "there is none".into()
        } else {
            format!("there are: {}", known.join(", "))
        };
        section.refuse("Source", &format!("must name a [Source]; {known}"));
        return None;
    };
    let syntax = drafts[index].syntax?;
    let wildcards = wildcards.iter().map(|text| Pattern::wildcards(text, syntax));
    let wildcards =
        wildcards.filter_map(|pattern| pattern.inspect_err(|problem| section.refuse("Match", problem)).ok());
    let patterns = wildcards.chain(regexes.into_iter().map(Pattern::Regex)).collect();
    drafts[index].routes.push(Route {
        name: name.to_owned(),
        syntax,
        patterns,
        filters,
        url: url?,
        method,
        headers,
    });
    Some(())
}
