//! `harepost try`.

use std::io::{self, Read, Write};

use clap::Args;
use serde_json::{Map, Value as Json, json};

use super::{CliResult, InstanceArgs};
use crate::config::Config;
use crate::core::message::{FieldValue, IncomingMessage, Message, Sender};
use crate::core::store::Entry;
use crate::core::{field, mask};
use crate::ingress::routing::Routed;
use crate::warnings::Skip;
use crate::{clock, control, envelope};

/// The options of `harepost try`.
#[derive(Args)]
pub struct TryArgs {
    /// The name of a [Source], or api
    #[arg(long)]
    source: String,
    /// Its topic, routing key or subject
    #[arg(long, default_value = "")]
    topic: String,
    /// Who sends it
    #[arg(long)]
    user: Option<String>,
    #[arg(long)]
    client_id: Option<String>,
    #[arg(long)]
    content_type: Option<String>,
    /// One of the message's own; repeat for more
    #[arg(long, value_name = "NAME=VALUE", value_parser = property)]
    property: Vec<(String, String)>,
    #[command(flatten)]
    instance: InstanceArgs,
}

fn property(text: &str) -> Result<(String, String), &'static str> {
    text.split_once('=').map(|(name, value)| (name.into(), value.into())).ok_or("must look like name=value")
}

impl TryArgs {
    pub fn run(self) -> CliResult {
        let config = self.instance.load()?;
        let Some(source) = config.sources.iter().find(|source| source.router.source == self.source) else {
            let known: Vec<_> = config.sources.iter().map(|source| source.router.source.as_str()).collect();
            return Err(format!(
                "There is no source \"{}\". The config has: {}.",
                self.source,
                known.join(", ")
            )
            .into());
        };
        let mut payload = Vec::new();
        io::stdin().take(config.envelope.max_size as u64 + 1).read_to_end(&mut payload)?;
        let (incoming, router) = (self.message(payload, &config), &source.router);
        let routed = source
            .access
            .allows(&incoming.topic, &incoming.sender)
            .then(|| router.route(router.fallback, incoming, clock::time()));
        let (requests, reason) = match routed {
            Some(Routed::Jobs(jobs)) => {
                (jobs.iter().map(|job| request(job, &config)).collect::<Result<_, _>>()?, None)
            }
            None => (Vec::new(), Some("No Publish rule lets this sender publish to this topic".to_owned())),
            Some(Routed::Dropped(Skip::Filtered)) => {
                (Vec::new(), Some("It is dropped, since no route's When holds".into()))
            }
            Some(Routed::Dropped(_)) => {
                (Vec::new(), Some("It is dropped, since no route takes it and Unrouted = drop".into()))
            }
            Some(Routed::Rejected(rejected)) => (
                Vec::new(),
                Some(format!("It is {}: {}", rejected.letter.reason.name(), rejected.letter.error)),
            ),
        };
        let mut out = io::stdout().lock();
        match reason {
            _ if self.instance.json => writeln!(out, "{}", json!({"requests": requests, "reason": reason}))?,
            Some(reason) => writeln!(out, "No request. {reason}.")?,
            None => requests.iter().try_for_each(|request| print(&mut out, request))?,
        }
        Ok(())
    }

    fn message(&self, payload: Vec<u8>, config: &Config) -> IncomingMessage {
        let as_field = |(name, value): &(String, String)| {
            field::from_header(name, config.envelope.delay_header.as_deref(), || {
                Some(FieldValue::Text(value.clone()))
            })
        };
        let message = Message {
            payload: payload.into(),
            fields: self.property.iter().filter_map(as_field).collect(),
            content_type: self.content_type.clone(),
            properties: self
                .property
                .iter()
                .map(|(name, value)| (name.clone(), value.as_str().into()))
                .collect(),
            ..Message::default()
        };
        let sender = Sender {
            user: self.user.as_deref().map(Into::into),
            client_id: self.client_id.as_deref().map(Into::into),
        };
        IncomingMessage { message, topic: self.topic.clone(), ..IncomingMessage::default() }.sent_by(&sender)
    }
}

/// Without what a `[Destination]` adds to it, and with secrets masked.
fn request(entry: &Entry, config: &Config) -> Result<Json, envelope::InvalidEnvelope> {
    let urls = control::urls(&Default::default(), &config.destinations).into();
    let (message, settings) = (
        Message { payload: entry.payload(), ..entry.message.clone() },
        envelope::Settings { urls, ..config.envelope.clone() },
    );
    let job = envelope::read(&message, &settings, clock::time())?;
    let headers = job.request.headers.iter().map(|(name, value)| {
        let text = if mask::is_secret_name(name.as_str()) {
            "***".into()
        } else {
            String::from_utf8_lossy(value.as_bytes())
        };
        (name.to_string(), text.into())
    });
    Ok(json!({
        "message_id": job.id.as_str(),
        "ordering_key": job.ordering_key,
        "method": job.request.method.as_str(),
        "destination": job.destination,
        "url": job.request.url.is_known().then(|| mask::url(&job.request.url)),
        "headers": headers.collect::<Map<_, _>>(),
        "body": String::from_utf8_lossy(&job.request.body),
        "warnings": job.warnings,
    }))
}

fn print(out: &mut impl Write, request: &Json) -> io::Result<()> {
    let text = |name: &str| request[name].as_str().unwrap_or_default();
    for name in
        ["message_id", "ordering_key", "destination"].into_iter().filter(|name| !text(name).is_empty())
    {
        writeln!(out, "# {name}: {}", text(name))?;
    }
    for warning in request["warnings"].as_array().into_iter().flatten().filter_map(Json::as_str) {
        writeln!(out, "# Warning: {warning}")?;
    }
    writeln!(
        out,
        "{} {}",
        text("method"),
        request["url"].as_str().unwrap_or("(a URL that is set through the API)")
    )?;
    for (name, value) in request["headers"].as_object().into_iter().flatten() {
        writeln!(out, "{name}: {}", value.as_str().unwrap_or_default())?;
    }
    writeln!(out, "\n{}\n", text("body"))
}
