//! `[Source]` and `[Api]`: each way in, and how its messages are read.

use std::sync::Arc;
use std::time::Duration;

use super::protocols::{Protocol, Subscription};
use super::reader::{ConfigReader, Section};
use super::values::{self, ValueType};
use super::{listeners, routes, subscriptions};
use crate::core::address::{AddressPolicy, Rules};
use crate::core::destination::{MAX_NAME, is_name};
use crate::core::message::{API_SOURCE, MAIN_NAME};
use crate::ingress::access::Access;
use crate::ingress::routing::hub::Hub;
use crate::ingress::routing::route::{Route, RouteTarget, Syntax};
use crate::ingress::routing::{Fallback, Router};
use crate::ingress::{listener, subscriber};
use crate::store::rabbit;
use crate::{api, envelope};

/// A source's rules are stored with each job, if they are no longer than this.
const MAX_STORED_RULES: usize = 4096;

/// All that some kind of source has and another has not.
const SPECIAL_KEYS: [&str; 24] = [
    "Url",
    "Listen",
    "User",
    "PasswordFile",
    "Publish",
    "WebSocket",
    "AllowOrigin",
    "Presence",
    "Subscription",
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

/// One way in: how its messages arrive, and how they become jobs.
#[derive(Clone, PartialEq)]
pub struct Source {
    pub router: Router,
    pub transport: Transport,
    pub access: Access,
}

/// How a source's messages arrive.
#[derive(Clone, PartialEq)]
pub enum Transport {
    Api(api::Settings),
    Listener(Protocol, listener::Settings),
    Broker(Subscription, subscriber::Settings),
}

const PROTOCOL: ValueType<Protocol> = ValueType::as_written(|text| {
    values::choice(
        text,
        &Protocol::ALL.iter().map(|&protocol| (protocol.name(), protocol)).collect::<Vec<_>>(),
    )
});

const UNROUTED: ValueType<bool> = ValueType::new(
    |text| values::either(text, ["drop", "keep"]),
    |&drops| if drops { "drop" } else { "keep" }.into(),
);

/// A `[Source]` as written. Its transport is missing after an error.
pub struct SourceDraft {
    pub name: String,
    pub syntax: Option<Syntax>,
    pub transport: Option<Transport>,
    access: Access,
    rules: Rules,
    /// Unless it is given, it depends on whether there are routes.
    fallback: Option<Fallback>,
    forward_headers: bool,
    drop_duplicates: Option<Duration>,
    drops_unrouted: bool,
    pub routes: Vec<Route>,
}

impl Transport {
    pub fn protocol(&self) -> &'static str {
        match self {
            Self::Api(_) => "http",
            Self::Listener(protocol, _) => protocol.name(),
            Self::Broker(subscription, _) => subscription.protocol().name(),
        }
    }

    pub fn listener(&self) -> Option<&listener::Settings> {
        match self {
            Self::Api(api::Settings { listener, .. }) | Self::Listener(_, listener) => Some(listener),
            Self::Broker(..) => None,
        }
    }
}

/// Reads every source with its routes. Also enters each source's rules, and each route's host, in the
/// policy.
pub fn read(
    reader: &ConfigReader,
    rabbit: &rabbit::Settings,
    envelope: &envelope::Settings,
    hub: Option<&Arc<Hub>>,
    is_destination: &dyn Fn(&str) -> bool,
    policy: &mut AddressPolicy,
) -> Vec<Source> {
    let api = reader.optional("Api").map(|mut section| api_source(reader, &mut section));
    let mut taken: Vec<_> =
        api.iter().filter_map(|api| Some(api.transport.as_ref()?.listener()?.address)).collect();
    let mut drafts = reader.each_named("Source", |name, section| {
        let draft = source(name, section, rabbit);
        if draft.fallback == Some(Fallback::Event) && hub.is_none() && !reader.has_errors() {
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
    drafts.splice(..0, api);
    reader.each_named("Route", |name, section| routes::read(name, section, &mut drafts, is_destination));

    let finish = |draft: SourceDraft| {
        let SourceDraft {
            name,
            transport,
            access,
            rules,
            fallback,
            forward_headers,
            drop_duplicates,
            drops_unrouted,
            routes,
            ..
        } = draft;
        let allow = Some(rules.to_string()).filter(|text| text.len() <= MAX_STORED_RULES).unwrap_or_default();
        policy.configured_hosts.extend(routes.iter().filter_map(|route| match &route.target {
            RouteTarget::Url(url) => Some(url.host.clone()),
            RouteTarget::Destination(_) => None,
        }));
        policy.sources.insert(name.clone(), rules);
        let fallback =
            fallback.unwrap_or(if routes.is_empty() { Fallback::Envelope } else { Fallback::Nothing });
        let (hub, is_subscription) = (hub.cloned(), matches!(transport, Some(Transport::Broker(..))));
        let router = Router {
            source: name,
            allow,
            routes,
            fallback,
            hub,
            is_subscription,
            forward_headers,
            drop_duplicates,
            drops_unrouted,
            envelope: envelope.clone(),
        };
        Some(Source { router, transport: transport?, access })
    };
    drafts.into_iter().filter_map(finish).collect()
}

impl SourceDraft {
    fn new(name: &str) -> Self {
        let (name, rules) = (name.to_owned(), Rules::public());
        Self {
            name,
            syntax: None,
            transport: None,
            rules,
            fallback: None,
            forward_headers: false,
            drop_duplicates: None,
            drops_unrouted: false,
            access: Access::default(),
            routes: Vec::new(),
        }
    }
}

pub fn check_name(name: &str, section: &Section) {
    if !is_name(name) {
        section.refuse(
            &format!("\"{name}\""),
            &format!("must be a name of up to {MAX_NAME} letters, digits, - _ and ."),
        );
    }
}

fn api_source(reader: &ConfigReader, section: &mut Section) -> SourceDraft {
    let (settings, rules) = listeners::api(reader, section).unzip();
    SourceDraft {
        syntax: Some(Syntax::Mqtt),
        transport: settings.map(Transport::Api),
        rules: rules.unwrap_or_else(Rules::public),
        fallback: Some(Fallback::Envelope),
        drop_duplicates: section.get("DropDuplicates", values::DELAY),
        forward_headers: section.get("ForwardHeaders", values::FLAG).unwrap_or(false),
        drops_unrouted: section.get("Unrouted", UNROUTED).unwrap_or(false),
        ..SourceDraft::new(API_SOURCE)
    }
}

fn source(name: &str, section: &mut Section, rabbit: &rabbit::Settings) -> SourceDraft {
    check_name(name, section);
    if [API_SOURCE, MAIN_NAME].contains(&name) {
        section
            .refuse(&format!("\"{name}\""), "is the name of the HTTP API or the main queue; choose another");
    }
    let Some(protocol) = section.get("Protocol", PROTOCOL) else {
        if !section.gave("Protocol") {
            let mut names: Vec<_> = Protocol::ALL.iter().map(|protocol| protocol.name()).collect();
            let last = names.pop().unwrap_or_default();
            section.refuse("Protocol", &format!("is missing; write {} or {last}", names.join(", ")));
        }
        section.abandon();
        return SourceDraft::new(name);
    };
    let listens = protocol.listener().is_some() && section.holds("Listen");
    let (transport, access) = if listens {
        let (settings, access) = listeners::of_source(section, protocol);
        (settings.map(|settings| Transport::Listener(protocol, settings)), access)
    } else {
        let subscription = protocol.subscription(section, name, rabbit);
        (Some(Transport::Broker(subscription, subscriptions::subscriber(section, rabbit))), Access::default())
    };
    let role = if listens { "has Listen" } else { "connects to a broker" };
    let problem = format!("does not apply to an {} source that {role}", protocol.name());
    section.refuse_unread(&SPECIAL_KEYS, &problem);
    let default =
        transport.as_ref().and_then(Transport::listener).map_or_else(Rules::public, listeners::default_rules);
    SourceDraft {
        syntax: Some(protocol.syntax()),
        transport,
        access,
        rules: listeners::allow(section, default),
        fallback: fallback(section),
        forward_headers: section.or("ForwardHeaders", values::FLAG, false),
        drop_duplicates: section.get("DropDuplicates", values::DELAY),
        drops_unrouted: section.get("Unrouted", UNROUTED).unwrap_or(false),
        ..SourceDraft::new(name)
    }
}

fn fallback(section: &mut Section) -> Option<Fallback> {
    match (section.get("Hub", values::FLAG), section.get("Envelopes", values::FLAG)) {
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
